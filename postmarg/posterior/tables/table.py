"""Sums of the draws by batch and cell. Whatever fits a curve is given these, and no draws.

Below, t is a draw's place in its knot interval, from 0 to 1, and w its weight.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from postmarg.core.batches import BATCHES
from postmarg.core.jit import compiled
from postmarg.core.types import Array
from postmarg.posterior.tables.grid import CELLS, Grid, by_interval
from postmarg.posterior.tables.order import ONE_SD, Order

THREE_SD = 0.00135  # the normal tail beyond 3
LAST_PLACE = 1 - 1e-12
BITS = 57  # a row's batch is found in fixed point, which is exact below 2²⁸ draws and spares a division
_EITHER_SIDE = np.array([[-1.0], [1.0]])


@dataclass(frozen=True, eq=False)
class Table:
    """Draws on a grid.

    Attributes
    ----------
    size : int
        Their number, which is also their total weight.
    extent : (float, float)
        The least and the greatest.
    mean_square_weight : float
    counts : ndarray, shape (batches, cells)
        Σ w.
    cell_counts, mean_place, mean_square : ndarray, shape (cells,)
        Σ w over all batches, and the means of t and of t².
    """

    grid: Grid
    size: int
    extent: tuple[float, float]
    mean_square_weight: float
    counts: Array
    cell_counts: Array
    mean_place: Array
    mean_square: Array

    @cached_property
    def batch_sizes(self) -> Array:
        """The weight in each batch."""
        return self.counts.sum(axis=1)

    @cached_property
    def interval_counts(self) -> Array:
        """The weight in each knot interval."""
        return by_interval(self.cell_counts)

    @cached_property
    def levels(self) -> Array:
        """The share of the weight below each knot."""
        below = np.concatenate([[0], self.interval_counts.cumsum()])
        return below / below[-1]

    @cached_property
    def spread(self) -> float:
        """A robust standard deviation of the draws."""
        low, high = np.interp(ONE_SD, self.levels, self.grid.knots)
        return float(high - low) / 2

    def quadrature(self) -> tuple[Array, Array]:
        """Return two points in each filled cell, with the mean and the variance of its draws, and their weights.

        They never leave the cell, however skewed it is: past the outer knot a spline may be anything.
        """
        cells = self.cell_counts.nonzero()[0]
        mean, intervals = self.mean_place[cells], cells // CELLS
        room = 0.5 / CELLS - np.abs(mean - (cells % CELLS + 0.5) / CELLS)
        t = mean + _EITHER_SIDE * np.minimum(np.sqrt(np.abs(self.mean_square[cells] - mean * mean)), room)
        return self.grid.knots[intervals] + t * self.grid.spacing[intervals], self.cell_counts[cells] / 2

    @cached_property
    def knot_scores(self) -> Array:
        """Φ⁻¹ of the share below each knot, held within ±3."""
        return special.ndtri(np.minimum(np.maximum(self.levels, THREE_SD), 1 - THREE_SD))


def table_of(grid: Grid, order: Order) -> Table:
    """Make one pass over sorted draws."""
    counts, sums = _tabulate(grid.filled, grid.intervals, order.values, order.weights, order.rows)
    mean_square = 1.0 if order.levels is None else float(order.weights @ order.weights) / len(order)
    return Table(grid, len(order), (order.values[0], order.values[-1]), mean_square, counts, *sums)


@compiled
def _tabulate(knots: Array, intervals: int, x: Array, weights: Array, rows: Array) -> tuple[Array, Array]:
    counts, sums = np.zeros((BATCHES, intervals * CELLS)), np.zeros((3, intervals * CELLS))
    i, per_row, cells = np.uint64(0), np.uint64(-(-(BATCHES << BITS) // len(x))), (len(knots) - 1) * CELLS
    for cell in range(cells):
        start, width = knots[cell // CELLS], knots[cell // CELLS + 1] - knots[cell // CELLS]
        total, first, second, inverse = 0.0, 0.0, 0.0, 1 / width
        end = (cell % CELLS + 1) / CELLS if cell < cells - 1 else np.inf
        while i < np.uint64(len(x)):
            t = (x[i] - start) * inverse
            if t >= end:
                break
            counts[(np.uint64(rows[i]) * per_row) >> np.uint64(BITS), np.uint64(cell)] += weights[i]
            total, first, second = total + weights[i], first + weights[i] * t, second + weights[i] * t * t
            i += np.uint64(1)
        if total > 0:
            sums[0, cell], sums[1, cell], sums[2, cell] = total, first / total, second / total
    return counts, sums
