"""The working plane of a pair, on which a ridge is straight and a funnel is even.

One quantity keeps the working scale x of its marginal. The other, on a scale w, is standardised given the first:

    v = (w − m(x)) / s(x).

The map is triangular, so its Jacobian, and the score samples on the plane, have closed forms. A bound that the
second scale keeps is then a *wall*: a curve across the plane, beyond which the density is zero.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import interpolate

from postmarg.core.types import Array
from postmarg.posterior.density.scale import Scale
from postmarg.posterior.density.stored import ArrayReader, ArrayWriter, Entry
from postmarg.posterior.scores.edges import Edge

# The plane goes on past the draws by this share of their range. For a normal law that leaves out 1e-8 of the mass.
MARGIN = 0.3
NO_SHEAR = np.array([[-1.0, 1], [0, 0], [0, 0]])
WALL_LEVELS = np.arange(
    -3.0, 4
)  # values of v. Between them, the share of a slice that a wall cuts off changes smoothly
TOWARDS_A_BOUND = 4.0 ** -np.arange(3, 7)  # of the range of x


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
        if self.shear is NO_SHEAR:
            return np.zeros((2, *np.shape(x)))
        return self._splines(np.clip(x, self.shear[0, 0], self.shear[0, -1]), derivative)

    @cached_property
    def has_walls(self) -> bool:
        """Whether a kept bound of the other quantity runs across the plane, and not along its side."""
        return bool(np.isfinite(self.second.ends).any() and self.shear[1:].any())

    @property
    def ends(self) -> tuple[tuple[float, float], tuple[float, float]]:
        """The bounds of x and of v."""
        return self.first.ends, (-np.inf, np.inf) if self.has_walls else self.second.ends

    def walls(self, x: Array) -> Array:
        """Return the least and the greatest v at each x."""
        centre, log_width = self._shear_at(x)
        return (np.array(self.second.ends)[:, None] - centre) * np.exp(-log_width)

    @cached_property
    def bends(self) -> Array:
        """Values of x between which the map and the walls change smoothly."""
        table, found = self.shear[0], [np.empty(0)]
        for end, sign in zip(self.first.ends, (1, -1), strict=True):
            if end in table and np.ptp(self.shear[2]) > 1:
                found.append(end + sign * np.ptp(table) * TOWARDS_A_BOUND)
        if self.has_walls:
            x = np.interp(np.arange(8 * len(table) - 7) / 8, np.arange(len(table)), table)
            distances = np.clip(self.walls(x), -1e3, 1e3)[:, None] - WALL_LEVELS[:, None]
            side, level, cell = np.nonzero(np.diff(distances > 0))
            before, after = distances[side, level, cell], distances[side, level, cell + 1]
            found.append(x[cell] + np.diff(x)[cell] * before / (before - after))
        return np.concatenate(found)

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
            "has_walls": self.has_walls,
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
