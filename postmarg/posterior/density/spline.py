"""The logarithm of a density as a piecewise cubic."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from postmarg.core.jit import compiled
from postmarg.core.types import Array
from postmarg.posterior.tables.grid import CELLS, subdivide

# Three-point Gauss–Legendre rule on [0, 1].
GAUSS_POINTS = 0.5 + np.sqrt(0.15) * np.array([-1, 0, 1])
GAUSS_WEIGHTS = np.array([5, 8, 5]) / 18
LARGEST_LOG = 200.0  # exponents are capped here, so that even the cube of a result is finite
LEAST_DROP = 0.25  # in log density, over the last interval of an open end
ROOM_USED = 0.9  # of the way to the next mode's stretch, so that the knots of the two stay apart
TAIL_DROP = 24.0  # in log density, over the interval that continues an open end


def powers(fractions: Array) -> Array:
    """Return 1, t, t² and t³ as rows."""
    return np.vander(np.ravel(fractions), 4, increasing=True).T


AT_CELL_STARTS = powers(np.arange(CELLS) / CELLS)
AT_CELL_CENTRES = powers((np.arange(CELLS) + 0.5) / CELLS)


def at_nodes(cubics: Array) -> Array:
    """Evaluate piecewise cubics, shaped (..., intervals, 4), at the cell edges."""
    starts = (cubics @ AT_CELL_STARTS).reshape(*cubics.shape[:-2], -1)
    return np.concatenate([starts, cubics[..., -1, :].sum(axis=-1, keepdims=True)], axis=-1)


@compiled
def edge_masses(knots: Array, cubics: Array) -> Array:
    """Return two rows: the mass that each cell gets from a unit ratio at its lower edge, and at its upper edge."""
    out = np.zeros((2, len(cubics) * CELLS))
    for cell in range(out.shape[1]):
        k = cell // CELLS
        out[0, cell], out[1, cell] = masses_in_a_cell(cubics, cell, 0.0, 1.0, (knots[k + 1] - knots[k]) / CELLS)
    return out


@compiled
def masses_in_a_cell(cubics: Array, cell: int, start: float, length: float, width: float) -> tuple[float, float]:
    """Return the same over part of one cell, given in shares of its width."""
    k, to_lower, to_upper = cell // CELLS, 0.0, 0.0
    for g in range(len(GAUSS_POINTS)):
        s = start + length * GAUSS_POINTS[g]
        t = (cell % CELLS + s) / CELLS
        log_q = cubics[k, 0] + t * (cubics[k, 1] + t * (cubics[k, 2] + t * cubics[k, 3]))
        term = math.exp(min(log_q, LARGEST_LOG)) * GAUSS_WEIGHTS[g] * length * width
        to_lower, to_upper = to_lower + term * (1 - s), to_upper + term * s
    return to_lower, to_upper


@compiled
def tail_rates(knots: Array, cubics: Array) -> tuple[float, float]:
    """Return how fast the log density falls beyond each end.

    An end that does not fall is made to, by a quarter over its last interval.
    """
    rise, fall = cubics[0, 1], -cubics[-1, 1] - 2 * cubics[-1, 2] - 3 * cubics[-1, 3]
    return max(rise, LEAST_DROP) / (knots[1] - knots[0]), max(fall, LEAST_DROP) / (knots[-1] - knots[-2])


@dataclass(frozen=True, eq=False)
class LogSpline:
    """log q, as a cubic in the fraction t of each knot interval. The outer pieces extend outwards."""

    knots: Array
    cubics: Array

    def __call__(self, x: Array) -> Array:
        x = np.asarray(x, dtype=float)
        return _evaluate(self.knots, self.cubics, x.ravel()).reshape(x.shape)

    @cached_property
    def nodes(self) -> Array:
        """The edges of the cells."""
        return subdivide(self.knots)

    @cached_property
    def edge_masses(self) -> Array:
        """See `edge_masses`."""
        return edge_masses(self.knots, self.cubics)

    @cached_property
    def node_masses(self) -> Array:
        """The mass that a unit ratio at each node adds to the curve."""
        masses = np.zeros(self.edge_masses.shape[1] + 1)
        masses[:-1] = self.edge_masses[0]
        masses[1:] += self.edge_masses[1]
        return masses

    def with_tails(self, ends: tuple[float, float], closed: tuple[bool, bool]) -> "LogSpline":
        """Continue each open end by a straight line, until no mass or no room is left."""
        knots, cubics = np.empty(len(self.knots) + 2), np.zeros((len(self.cubics) + 2, 4))
        knots[1:-1], cubics[1:-1], (rise, fall) = self.knots, self.cubics, tail_rates(self.knots, self.cubics)
        below = min(TAIL_DROP / rise, ROOM_USED * abs(knots[1] - ends[0]))
        above = min(TAIL_DROP / fall, ROOM_USED * abs(knots[-2] - ends[1]))
        knots[0], cubics[0, :2] = knots[1] - below, (cubics[1, 0] - rise * below, rise * below)
        knots[-1], cubics[-1, :2] = knots[-2] + above, (cubics[-2].sum(), -fall * above)
        kept = slice(int(closed[0]), -1 if closed[1] else None)
        return LogSpline(knots[kept], cubics[kept])


@compiled
def interval_of(edges: Array, x: float) -> int:
    """Return the interval that holds a point, or the nearest one."""
    low, high = 0, len(edges) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if edges[middle] <= x else (low, middle)
    return low


@compiled
def _evaluate(knots: Array, cubics: Array, x: Array) -> Array:
    out, k = np.empty(len(x)), 0
    for i in range(len(x)):
        if not knots[k] <= x[i] < knots[k + 1]:
            k = interval_of(knots, x[i])
        t = (x[i] - knots[k]) / (knots[k + 1] - knots[k])
        out[i] = cubics[k, 0] + t * (cubics[k, 1] + t * (cubics[k, 2] + t * cubics[k, 3]))
    return out
