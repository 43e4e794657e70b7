"""A joint density with its errors: the marginal of x, times the law of v given x from a tensor log-spline.

So it keeps every kink and cusp that the marginal has resolved, and integrates to that marginal exactly.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import interpolate, special

from postmarg.core.batches import stderr_of
from postmarg.core.types import Array
from postmarg.posterior.density import skew
from postmarg.posterior.density.curve import LARGEST_LOG_DENSITY, LOG_NOTHING, Curve
from postmarg.posterior.density.stored import ArrayReader, ArrayWriter, Entry
from postmarg.posterior.pairs.plane import Plane
from postmarg.posterior.pairs.tensor import Axis, Tensor, gauss_rule, subdivided

POINTS_AT_ONCE = 2**14
NORMALISER_CELLS = 6  # for each knot interval of x, at which the integral over v is tabulated
BOX_CELLS = 4  # the same for the quadrature of a box
ROUNDING = 1e-9  # on the plane
FAR = 1e12  # stands for an infinite v
# The other marginal's local error knows of features that the tensor is too coarse for, so this share of it is added,
# but no more of it than the rest of the error: a funnel has a cusp in that marginal, and none in the plane.
OTHER_SHARE = 0.6


def _distinct(knots: Array, more: Array) -> Array:
    """Add further knots, but none that is another but for rounding."""
    more = np.unique(np.round(more, 9))
    return np.union1d(knots, more[np.abs(more[:, None] - knots).min(axis=1) > 1e-8])


def _relative(curve: Curve, x: Array) -> tuple[Array, Array, Array]:
    """Return a marginal's log density at working points, its relative deviations, and its relative local error."""
    cell, t = curve.locate(x)
    rows = np.vstack(
        [curve.ratio, 0 * curve.ratio if curve.local_error is None else curve.local_error, curve.deviations]
    )
    rows = rows[:, cell] * (1 - t) + rows[:, cell + 1] * t
    ratio = np.maximum(rows[0], 1e-300)
    relative = np.clip(rows[1:], -ratio * 1e3, ratio * 1e3) / ratio
    return np.maximum(curve.log_q(x) + np.log(ratio), LOG_NOTHING), relative[1:], relative[0]


@dataclass(frozen=True, eq=False)
class Surface:
    """A density of mass one on the plane. It is zero beyond the knots of v, and beyond any wall.

    Attributes
    ----------
    curves : (Curve, Curve)
        The marginals, in the plane's order.
    deviations : ndarray, shape (rows, *coefficients.shape)
        Independent errors of the log density of v given x, as coefficients.
    local_error : ndarray
        The coefficients of a further error, which averages out of any probability.
    least_seen : float
        The least log density, on the plane, at any draw. Below that it is extrapolated.
    """

    plane: Plane
    curves: tuple[Curve, Curve]
    tensor: Tensor
    coefficients: Array
    deviations: Array
    local_error: Array
    least_seen: float = -np.inf

    @cached_property
    def _columns(self) -> Array:
        """A column for the coefficients, one for the local error, and one for each row of deviations."""
        rows = np.concatenate([[self.coefficients, self.local_error], self.deviations])
        return np.ascontiguousarray(rows.reshape(len(rows), -1).T)

    @cached_property
    def _log_normaliser(self) -> interpolate.CubicSpline:
        first, second = self.tensor.first, self.tensor.second
        if not self.plane.has_walls:
            x = subdivided(first.knots, NORMALISER_CELLS)
            table = first.splines(x) @ self.coefficients @ second.on_rule[0].T
            return interpolate.CubicSpline(x, special.logsumexp(table, b=second.rule[1], axis=1))
        x = subdivided(_distinct(first.knots, self.held(self.plane.bends)), NORMALISER_CELLS)
        v, heights = gauss_rule(self.slices(x, second.knots))
        table = np.where(heights > 0, self.tensor.on_slices(self.coefficients, x, v), -np.inf)
        return interpolate.CubicSpline(x, np.maximum(special.logsumexp(table, b=heights, axis=1), LOG_NOTHING))

    def slices(self, x: Array, edges: Array) -> Array:
        """Return a row for each x: some increasing values of v, held between the walls."""
        low, high = np.clip(self.plane.walls(x), edges[0], edges[-1])[..., None]
        return np.clip(edges, low, high)

    @cached_property
    def knots(self) -> Array:
        """Those of x, from the tensor, the marginal and the plane."""
        return _distinct(np.union1d(self.tensor.first.knots, self.curves[0].log_q.knots), self.held(self.plane.bends))

    def held(self, x: Array) -> Array:
        """Return the x at which the law of v is taken: beyond the tensor, that stays as it is at the end."""
        return np.clip(x, *self.tensor.first.knots[[0, -1]])

    def along_x(self, x: Array) -> tuple[Array, Array, Array]:
        """Return what is added to the spline to give the log density, with its deviations and its local error."""
        log_density, deviations, local_error = _relative(self.curves[0], x)
        return log_density - self._log_normaliser(self.held(x)), deviations, local_error

    def _on_the_plane(self, y: Array) -> tuple[Array, Array, Array]:
        """Say which points lie within the knots and the walls, and return x and v for those."""
        with np.errstate(all="ignore"):
            x, v = self.plane.forward(y)
            low, high = np.clip(self.plane.walls(x), *self.tensor.second.knots[[0, -1]])
        inside = (x >= self.knots[0] - ROUNDING) & (x <= self.knots[-1] + ROUNDING)
        inside &= (v >= low - ROUNDING) & (v <= high + ROUNDING)
        return inside, x[inside], v[inside]

    def log_value(self, y: Array, without: Array | None = None) -> Array:
        """Return log f at points shaped (2, n). With a batch for each, it is about what a fit `without` that gives."""
        (inside, x, v), curve = self._on_the_plane(y), self.curves[0]
        design, found = self.tensor.design(np.array([self.held(x), v])), np.full(len(inside), -np.inf)
        own = design.evaluate(self.coefficients)[0] - self._log_normaliser(self.held(x)) - self.plane.inverse(x, v)[1]
        cell, t = curve.locate(x)
        ratio = np.maximum(curve.ratio[cell] * (1 - t) + curve.ratio[cell + 1] * t, 1e-300)
        if without is not None:
            batch = without[inside]
            own -= design.evaluate_each(self.deviations, batch)
            own -= np.clip(
                (curve.deviations[batch, cell] * (1 - t) + curve.deviations[batch, cell + 1] * t) / ratio, -1, 1
            )
        found[inside] = own + np.maximum(curve.log_q(x) + np.log(ratio), LOG_NOTHING)
        return found

    def log_density(self, y: Array) -> tuple[Array, Array, Array]:
        """Return log f at points shaped (2, n), its deviations with the local error last, and which are unseen."""
        (inside, x, v), other = self._on_the_plane(y), self.curves[1]
        own = (self.tensor.design(np.array([self.held(x), v])).matrices[0] @ self._columns).T
        offset, of_marginal, local_error = self.along_x(x)
        of_other = _relative(other, other.scale.forward(self.plane.in_order(y)[1, inside]))[2]
        local_error = np.hypot(own[1], local_error)
        so_far = stderr_of(np.vstack([own[2:], of_marginal, local_error]))
        local_error = np.hypot(local_error, OTHER_SHARE * np.minimum(of_other, so_far))

        log_density, deviations = (
            np.full(len(inside), -np.inf),
            np.zeros((len(own) - 1 + len(of_marginal), len(inside))),
        )
        log_density[inside], deviations[:, inside] = own[0] + offset, np.vstack([own[2:], of_marginal, local_error])
        unseen = log_density < self.least_seen
        with np.errstate(all="ignore"):
            for curve, row in zip(self.curves, self.plane.in_order(y), strict=True):
                unseen |= curve.unseen(row)
        log_density[inside] -= self.plane.inverse(x, v)[1]
        return np.minimum(log_density, LARGEST_LOG_DENSITY), deviations, unseen

    def pdf(self, y: Array) -> tuple[Array, Array, Array]:
        """Return the density, its standard error, and which points are unseen."""
        parts = []
        for part in np.array_split(y, y.shape[1] // POINTS_AT_ONCE + 1, axis=1):
            log_density, deviations, unseen = self.log_density(part)
            relative = stderr_of(deviations)
            parts.append([np.exp(log_density), np.exp(log_density) * relative * skew.widening(relative), unseen])
        value, stderr, unseen = np.concatenate(parts, axis=1)
        return value, stderr, unseen > 0

    def box(self, lower: Array, upper: Array) -> Array:
        """Return the mass between two corners on the user's scale, and then its deviations."""
        return self._box(lower, upper) / self._whole

    @cached_property
    def _whole(self) -> float:
        """The mass by the same rule, which is one to about 1e-5."""
        return float(self._box(np.full(2, -np.inf), np.full(2, np.inf))[0])

    def _box(self, lower: Array, upper: Array) -> Array:
        plane, second = self.plane, self.tensor.second.knots
        lead, other = plane.in_order(np.transpose([lower, upper]))
        ends = plane.first.forward(np.clip(lead, plane.first.support.lower, plane.first.support.upper))

        def sides(x: Array) -> Array:
            with np.errstate(all="ignore"):
                places = plane.edge.place(plane.first.inverse(x), other[:, None]) if plane.edge else other[:, None]
                return plane.standardised(x, np.clip(places, plane.second.support.lower, plane.second.support.upper))

        # On a thin ridge a side cuts across all of v within one cell, so cells also end where it crosses a knot.
        edges = np.unique(np.clip(subdivided(self.knots, BOX_CELLS), *ends))
        distances = np.clip(sides(edges), -FAR, FAR)[:, None] - second[:, None]
        side, knot, cell = np.nonzero(np.diff(distances > 0))
        before, after = distances[side, knot, cell], distances[side, knot, cell + 1]
        x, widths = gauss_rule(np.union1d(edges, edges[cell] + np.diff(edges)[cell] * before / (before - after)))
        low, high = sides(x)
        v, heights = gauss_rule(np.clip(second, *(np.clip(end, second[0], second[-1])[:, None] for end in (low, high))))
        (column, row), (offset, of_marginal, _) = np.nonzero(heights > 0), self.along_x(x)
        matrix = self.tensor.design(np.array([self.held(x)[column], v[column, row]])).matrices[0]
        masses = widths[column] * heights[column, row] * np.exp(matrix @ self.coefficients.ravel() + offset[column])
        own = masses @ matrix @ self._columns[:, 2:]
        return np.concatenate([[masses.sum()], own, of_marginal @ np.bincount(column, masses, len(x))])

    def stored(self, arrays: ArrayWriter) -> Entry:
        """Return the entries that a saved result holds. The marginals are saved on their own."""
        own = {"first": self.tensor.first.knots, "second": self.tensor.second.knots, "coefficients": self.coefficients}
        own |= {"deviations": self.deviations, "local_error": self.local_error}
        places = {name: arrays.put(array) for name, array in own.items()}
        return places | {"plane": self.plane.stored(arrays), "least_seen": self.least_seen}

    @classmethod
    def from_stored(cls, entry: Entry, arrays: ArrayReader, curves: tuple[Curve, Curve]) -> "Surface":
        """Undo `stored`, given the marginals in the pair's order."""
        tensor = Tensor(Axis(arrays.get(entry["first"])), Axis(arrays.get(entry["second"])))
        coefficients, deviations, local_error = (
            arrays.get(entry[name]) for name in ("coefficients", "deviations", "local_error")
        )
        plane = Plane.from_stored(entry["plane"], arrays)
        return cls(
            plane,
            curves[::-1] if plane.swapped else curves,
            tensor,
            coefficients,
            deviations,
            local_error,
            entry["least_seen"],
        )
