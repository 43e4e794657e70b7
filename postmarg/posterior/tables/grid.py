"""The knots of one marginal, the cells between them, and the splines on them. A grid holds no draws."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy import special

from postmarg.core.jit import compiled
from postmarg.core.types import Array
from postmarg.posterior.tables.order import Order

CELLS = 8  # per knot interval, which makes about 200 in all
# The knots have a density ∝ f^DENSITY_POWER, and number KNOTS_PER_ROOT · n^¼. In benchmarks/constants.py the
# error is flat in the power from 0.2 to 0.7, and fewer knots raise it while more gain next to nothing.
DENSITY_POWER, KNOTS_PER_ROOT = 0.38, 2.8
FEWEST_INTERVALS, MOST_INTERVALS = 6, 48  # reached at 20 and at 86,000 draws
DRAWS_PER_LEVEL, MOST_LEVELS = 16, 512  # for the quantiles that place the knots: their gaps are then good to 25%
WIDEST_STEP = 6  # no one gap between those may take more than the rest over this
_ONES = np.ones(CELLS)


@compiled
def subdivide(knots: Array) -> Array:
    """Return the cell edges between `knots`."""
    nodes = np.empty((len(knots) - 1) * CELLS + 1)
    for j in range(len(nodes) - 1):
        nodes[j] = knots[j // CELLS] + j % CELLS / CELLS * (knots[j // CELLS + 1] - knots[j // CELLS])
    nodes[-1] = knots[-1]
    return nodes


def by_interval(cell_sums: Array) -> Array:
    """Add up the cells of each knot interval, on the last axis. A product is faster than so short a sum."""
    return cell_sums.reshape(-1, CELLS).dot(_ONES).reshape(*cell_sums.shape[:-1], -1)


@dataclass(frozen=True, eq=False)
class Grid:
    """Knots. `closed` says whether each outer one is the end of the support; if not, its interval is empty."""

    knots: Array
    closed: tuple[bool, bool]

    @property
    def intervals(self) -> int:
        """The number of knot intervals."""
        return len(self.knots) - 1

    @property
    def filled(self) -> Array:
        """The knots up to the last interval that can hold a draw."""
        return self.knots if self.closed[1] else self.knots[:-1]

    @cached_property
    def spacing(self) -> Array:
        """The width of each knot interval."""
        return self.knots[1:] - self.knots[:-1]

    @cached_property
    def widths(self) -> Array:
        """The width of each cell."""
        return (self.spacing / CELLS).repeat(CELLS)

    @cached_property
    def nodes(self) -> Array:
        """The edges of the cells."""
        return subdivide(self.knots)

    @cached_property
    def basis(self) -> Array:
        """Each cubic B-spline in powers of the fraction t of each interval, shaped (splines, intervals, 4)."""
        return _b_splines(self.knots)


def grid_of(order: Order, ends: tuple[float, float], closed: tuple[bool, bool], knot_factor: int = 1) -> Grid:
    """Place knots with a density that is a low power of f, and so reaches well into the tails.

    A closed end is the outer knot. An open one only limits the room: there, one empty interval
    is added beyond the outer draw, so that the fit sees the emptiness. `knot_factor` multiplies the knots.
    """
    even, levels, by_mass = _knot_levels(len(order), knot_factor, KNOTS_PER_ROOT, DENSITY_POWER)
    quantiles = order.quantiles(levels)
    quantiles[0], quantiles[-1] = ends[0] if closed[0] else quantiles[0], ends[1] if closed[1] else quantiles[-1]

    steps, measure = by_mass * np.abs(quantiles[1:] - quantiles[:-1]) ** (1 - DENSITY_POWER), np.zeros(len(levels))
    # The cap keeps a far outlier from drawing the knots away from the bulk.
    np.minimum(steps, np.sort(steps)[:-4].sum() / WIDEST_STEP).cumsum(out=measure[1:])
    knots = np.interp(even * measure[-1], measure, quantiles)
    knots[0], knots[-1] = quantiles[0], quantiles[-1]
    below = [] if closed[0] else [max(2 * knots[0] - knots[1], (knots[0] + ends[0]) / 2)]
    above = [] if closed[1] else [min(2 * knots[-1] - knots[-2], (knots[-1] + ends[1]) / 2)]
    grid = Grid(np.concatenate([below, knots, above]), closed)
    if not grid.spacing.min() > 0:
        raise FloatingPointError("The draws span too many decades for this scale.")
    return grid


@cache
def _knot_levels(n: int, knot_factor: int, per_root: float, power: float) -> tuple[Array, Array, Array]:
    """Return the knots' shares of the measure, the levels at which the draws are ranked, and their part of it."""
    count = knot_factor * int(np.clip(round(per_root * n**0.25), FEWEST_INTERVALS, MOST_INTERVALS))
    in_tails = special.ndtr(special.ndtri(1 / n) * np.linspace(1, -1, 2 * count)[1:-1])
    levels = np.union1d(in_tails, np.linspace(0, 1, min(n // DRAWS_PER_LEVEL, MOST_LEVELS) + 2))
    return np.linspace(0, 1, count + 1), levels, np.diff(levels) ** power


@compiled
def _b_splines(knots: Array) -> Array:
    """De Boor's recursion on the polynomials themselves, with each outer knot counted four times."""
    last = len(knots) - 1
    out = np.zeros((last + 3, last, 4))
    for k in range(last):
        out[k, k, 0] = 1.0
        for degree in range(1, 4):
            for r in range(degree - 1, -1, -1):  # each spline of the degree below feeds two
                low, high = knots[max(k + r + 1 - degree, 0)], knots[min(k + r + 1, last)]
                start, slope = (knots[k] - low) / (high - low), (knots[k + 1] - knots[k]) / (high - low)
                for power in range(degree, -1, -1):
                    rising = start * out[k + r, k, power] + (slope * out[k + r, k, power - 1] if power else 0.0)
                    out[k + r + 1, k, power] += rising
                    out[k + r, k, power] -= rising
    return out
