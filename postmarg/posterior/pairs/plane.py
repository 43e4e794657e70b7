"""The working plane of a pair, on which a ridge is straight and a funnel is even.

One quantity keeps the working scale x of its marginal. The other, on a scale w, is standardised given the first:

    v = (w − m(x)) / s(x).

The map is triangular, so its Jacobian, and the score samples on the plane, have closed forms.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import interpolate, linalg

from postmarg.core.support import Support
from postmarg.core.types import Array
from postmarg.posterior.density.curve import Curve
from postmarg.posterior.density.scale import Scale
from postmarg.posterior.density.stored import ArrayReader, ArrayWriter, Entry
from postmarg.posterior.scores.edges import Edge, edge_of, is_abrupt

FITTED_DRAWS = 1000  # m and s need only be roughly right
TABULATED = 96  # points at which they are kept
# m and log s are regressed on 1, x and soft hinges, which go on as straight lines. m also has x², for a banana.
HINGE_PLACES = np.array([0.5, 0.25, 0.75, 0.375, 0.625, 0.125, 0.875])  # across the draws, in the order of entry
HINGE_WIDTH = 0.1  # of that range
COST_OF_A_TERM = 15.0  # in deviance: chance passes this once in 10,000, or once in 20 if the draws are worth a quarter
ROUNDS = 3  # of fitting s and then m
RUN_ON = 10.0  # how far log s may go on past any residual, so that it stays finite
SMALLEST_RESIDUAL = 0.1  # of s, which keeps the log of a residual from being very negative
# The plane goes on past the draws by this share of their range. For a normal law that leaves out 1e-8 of the mass.
MARGIN = 0.3
FARTHEST = 25.0  # in v: a plane that leaves any draw farther out is a last resort


@dataclass(frozen=True, eq=False)
class Plane:
    """The map from a pair y, shaped (2, ...), to the working plane.

    Attributes
    ----------
    swapped : bool
        Whether x belongs to the second quantity of the pair.
    first, second : Scale
        The maps to x and to w.
    edge : Edge or None
        A bound of the other quantity that moves with the first. `second` then maps the place within that bound.
    shear : ndarray, shape (3, points)
        Values of x, with m and log s there.
    """

    swapped: bool
    first: Scale
    second: Scale
    edge: Edge | None
    shear: Array

    @cached_property
    def _splines(self) -> interpolate.CubicSpline:
        return interpolate.CubicSpline(self.shear[0], self.shear[1:], axis=1)

    def _shear_at(self, x: Array, derivative: int = 0) -> Array:
        return self._splines(np.clip(x, self.shear[0, 0], self.shear[0, -1]), derivative)

    def in_order(self, pair: Sequence[Array] | Array) -> Array:
        """Put the rows of a pair in the plane's order, or back."""
        return np.asarray(pair[::-1] if self.swapped else pair)

    def forward(self, y: Array) -> Array:
        """Return x and v, which are NaN outside the support."""
        lead, other = self.in_order(y)
        x = self.first.forward(lead)
        return np.array([x, self.standardised(x, self.edge.place(lead, other) if self.edge else other)])

    def standardised(self, x: Array, place: Array) -> Array:
        """Return v for values of the other quantity, or for its places within the edge."""
        centre, log_width = self._shear_at(x)
        return (self.second.forward(place) - centre) * np.exp(-log_width)

    def inverse(self, x: Array, v: Array) -> tuple[Array, Array]:
        """Return y, and log |∂y / ∂(x, v)|. The arguments broadcast."""
        (centre, log_width), lead = self._shear_at(x), self.first.inverse(x)
        w = centre + np.exp(log_width) * v
        other, log_jacobian = (
            self.second.inverse(w),
            self.first.log_jacobian(x) + self.second.log_jacobian(w) + log_width,
        )
        if self.edge:
            other, log_jacobian = self.edge.value(lead, other), log_jacobian + np.log(self.edge.width(lead))
        return self.in_order(np.broadcast_arrays(lead, other)), log_jacobian

    def draws(self, u: Array) -> Array:
        """Return x and v for draws on their unconstrained scales."""
        lead, other = self.in_order(u)
        x = self.first.draws(lead)
        centre, log_width = self._shear_at(x)
        w = self.second.draws(self.edge.unconstrained(lead, other) if self.edge else other)
        return np.array([np.clip(x, *self.first.ends), (np.clip(w, *self.second.ends) - centre) * np.exp(-log_width)])

    def scores(self, u: Array, scores: Array) -> Array:
        """Turn joint score samples on the unconstrained scales into those on the plane."""
        (x, v), (lead, other), (along, across) = self.draws(u), self.in_order(u), self.in_order(scores)
        if self.edge:
            along, across = self.edge.scores(lead, other, along, across)
            other = self.edge.unconstrained(lead, other)
        along, across = self.first.scores(lead, along), self.second.scores(other, across)
        width, (drift, growth) = np.exp(self._shear_at(x)[1]), self._shear_at(x, 1)
        return np.array([along + (drift + growth * width * v) * across + growth, width * across])

    def stored(self, arrays: ArrayWriter) -> Entry:
        """Return the entries that a saved result holds."""
        scales = {"first": self.first.stored(), "second": self.second.stored()}
        return scales | {
            "swapped": self.swapped,
            "edge": self.edge and self.edge.stored(),
            "shear": arrays.put(self.shear),
        }

    @classmethod
    def from_stored(cls, entry: Entry, arrays: ArrayReader) -> "Plane":
        """Undo `stored`."""
        scales = Scale.from_stored(entry["first"]), Scale.from_stored(entry["second"])
        edge = Edge.from_stored(entry["edge"]) if entry["edge"] else None
        return cls(entry["swapped"], *scales, edge, arrays.get(entry["shear"]))


def reach(x: Array, ends: tuple[float, float]) -> tuple[float, float]:
    """Return the stretch that the plane covers along one axis."""
    return max(x.min() - MARGIN * np.ptp(x), ends[0]), min(x.max() + MARGIN * np.ptp(x), ends[1])


def best_plane(curves: Sequence[Curve], u: Array, weights: Array) -> Plane:
    """Return the plane on which the draws are likeliest, if x follows its marginal and v is normal."""
    few = slice(None, None, -(-len(weights) // FITTED_DRAWS))
    found = [_sheared(plane, curves[plane.swapped], u, weights, few) for plane in _candidates(curves, u)]
    return max(found, key=lambda pair: (-max(np.abs(pair[1].draws(u)[1]).max(), FARTHEST), pair[0]))[1]


def _candidates(curves: Sequence[Curve], u: Array) -> Iterator[Plane]:
    """Yield planes that are not yet sheared. A kept bound must stay a side of the box, so its quantity goes first."""
    scales, flat = [curve.scale for curve in curves], np.array([[-1.0, 1], [0, 0], [0, 0]])
    keeps = [bool(np.isfinite(scale.ends).any()) for scale in scales]
    for swapped in (False, True) if not any(keeps) else (keeps[1] and not keeps[0],):
        (first, second), (lead, other) = (scales[::-1], u[::-1]) if swapped else (scales, u)
        if edge := edge_of(first.support, second.support, lead, other):
            yield Plane(swapped, first, _scale_within(edge, lead, other), edge, flat)
            continue
        yield Plane(swapped, first, second, None, flat)
        # The tails of a funnel's marginal are heavy, but not those of its slices.
        if second.asinh and not all(keeps):
            yield Plane(swapped, first, replace(second, asinh=False), None, flat)


def _scale_within(edge: Edge, lead: Array, other: Array) -> Scale:
    """Return the scale of the places within an edge. As for a marginal, it keeps a bound at which the density jumps."""
    places, u = edge.places, np.unique(edge.unconstrained(lead, other))
    r = places.constrain(u)
    lower = -np.inf if places.finite[0] and is_abrupt(r - places.lower) else places.lower
    upper = np.inf if places.finite[1] and is_abrupt(places.upper - r) else places.upper
    w = Scale(places, Support(lower, upper), 0.0, 1.0, False).draws(u)
    return Scale(places, Support(lower, upper), float(w.mean()), float(w.std()), False)


def _sheared(plane: Plane, marginal: Curve, u: Array, weights: Array, few: slice) -> tuple[float, Plane]:
    """Fit m and s. Return the log likelihood, less the cost of their terms, with the plane."""
    if np.isfinite(plane.second.ends).any():
        return np.inf, plane
    (x, w), weights = plane.draws(u[:, few]), weights[few] / weights[few].mean()
    table = np.linspace(*reach(plane.first.draws(plane.in_order(u)[0]), plane.first.ends), TABULATED)
    features = _features(np.append(x, table), *np.quantile(x, [0.01, 0.99]))
    straight, at = np.delete(features, 2, axis=0), slice(len(x))
    centre = np.full(features.shape[1], np.median(w))
    log_width = np.full_like(centre, np.log(np.median(np.abs(w - np.median(w))) + 1e-300))
    for _ in range(ROUNDS):
        sizes = np.log(np.abs(w - centre[at]) + SMALLEST_RESIDUAL * np.exp(log_width[at]))
        log_width, width_terms = _regression(straight, sizes, weights, 1)
        log_width = np.clip(log_width, sizes.min() - RUN_ON, sizes.max() + RUN_ON)
        centre, centre_terms = _regression(features, w, weights * np.exp(2 * (log_width[at].min() - log_width[at])), 2)
    log_width += np.log(np.average(((w - centre[at]) * np.exp(-log_width[at])) ** 2, weights=weights) + 1e-300) / 2
    plane = replace(plane, shear=np.array([table, centre[len(x) :], log_width[len(x) :]]))
    log_marginal = marginal.log_q(x) + np.log(np.interp(x, marginal.nodes, marginal.ratio) + 1e-300)
    log_jacobian = plane.inverse(x, (w - centre[at]) * np.exp(-log_width[at]))[1]
    return float(weights @ (log_marginal - log_jacobian) - COST_OF_A_TERM * (width_terms + centre_terms) / 2), plane


def _features(x: Array, low: float, high: float) -> Array:
    t = (x - low) / (high - low)
    return np.vstack([np.ones_like(t), t, t * t, np.hypot(HINGE_WIDTH, t - HINGE_PLACES[:, None])])


def _regression(features: Array, target: Array, weights: Array, fewest: int) -> tuple[Array, int]:
    """Fit the target on as many leading features as pay their cost. Later columns of `features` are only predicted."""
    design = np.vstack([features[:, : len(target)], target]) * np.sqrt(weights)
    gram = design @ design.T
    factor = np.linalg.cholesky(gram + np.diag(1e-12 * gram.diagonal() + 1e-300))
    # The last row of the factor holds what each feature explains, after those before it.
    left = np.cumsum(factor[-1, ::-1] ** 2)[::-1]
    size = fewest + int(np.argmin((len(target) * np.log(left) + COST_OF_A_TERM * np.arange(len(left)))[fewest:]))
    return linalg.solve_triangular(factor[:size, :size].T, factor[-1, :size], check_finite=False) @ features[
        :size
    ], size
