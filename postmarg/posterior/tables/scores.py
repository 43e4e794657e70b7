"""Score samples h on a grid: their straight line in each knot interval, their noise r about it, and their table."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from postmarg.core.batches import BATCHES
from postmarg.core.jit import compiled
from postmarg.core.types import Array
from postmarg.posterior.tables.grid import CELLS
from postmarg.posterior.tables.order import Order
from postmarg.posterior.tables.table import LAST_PLACE, Table

# Exact score samples leave errors that come from a few outer draws, and batch means cannot
# measure those. This floor keeps enough well-behaved count noise in the estimate for the band to hold.
# It is a noise of 7% of the standardised score, whose coverage benchmarks/calibration.py checks.
LEAST_NOISE_VARIANCE = 5e-3
LEAST_SPARE = 0.05  # of an interval's draws, where fitting a line has used up all of them
LARGEST_BORROWED = 30  # times an interval's own variance: one wild neighbour must not drown it
HILL_ONE_IN, FEWEST_FOR_HILL = 100, 10  # a tail index is estimated from the largest 1% of the residuals


@dataclass(frozen=True, eq=False)
class Scores:
    """Score samples, with their residuals. The rest is by knot interval: a + b t, Σ w r², and a smoothed variance."""

    samples: Array
    residual: Array
    lines: Array
    squares: Array
    variance: Array


@dataclass(frozen=True, eq=False)
class Places:
    """The knot interval of each draw, and its place t in it, in the order of the run."""

    table: Table
    interval: Array
    fraction: Array
    weights: Array

    @cached_property
    def normal_score(self) -> Array:
        """A smooth normal score of each draw."""
        scores = self.table.knot_scores
        return _along(scores, self.interval, self.fraction)

    def scores(self, samples: Array) -> Scores:
        """Split score samples into their trend and the rest."""
        intervals, samples = self.table.grid.intervals, np.ascontiguousarray(samples)
        residual, lines, (squares, counts) = _detrend(self.interval, self.fraction, self.weights, samples, intervals)
        # The straight line has used up two draws.
        return Scores(
            samples, residual, lines, squares, local_variance(squares, np.maximum(counts - 2, LEAST_SPARE * counts))
        )


@dataclass(frozen=True, eq=False)
class ScoreTable:
    """The sums of score samples that a fit needs, beside those of a `Table`.

    Attributes
    ----------
    lines, squares, variance : ndarray
        As in `Scores`.
    by_cell : ndarray, shape (4, batches, cells)
        Σ w t, Σ w t², Σ w r, and the weighted sum of the samples' self-influence.
    by_interval : ndarray, shape (5, batches, intervals)
        Σ w t³, Σ w t⁴, Σ w r t, Σ w r t² and Σ w r².
    standardised : ndarray
        The largest few values of r² over its variance, which show its tail. The least comes first.
    """

    lines: Array
    squares: Array
    variance: Array
    by_cell: Array
    by_interval: Array
    standardised: Array


def places_of(table: Table, order: Order) -> Places:
    """Place the draws that a table was made from."""
    return Places(table, *_locate(table.grid.filled, order.values, order.weights, order.rows))


def score_table(places: Places, scores: Scores, influence: Array) -> ScoreTable:
    """Make one pass over the score samples."""
    precision = 1 / (scores.variance + LEAST_NOISE_VARIANCE / places.table.spread**2)
    largest = np.zeros(max(len(influence) // HILL_ONE_IN, FEWEST_FOR_HILL) + 1)
    sums = _tabulate(places.interval, places.fraction, places.weights, scores.residual, influence, precision, largest)
    return ScoreTable(scores.lines, scores.squares, scores.variance, *sums, largest)


def local_variance(squares: Array, counts: Array) -> Array:
    """Return a variance for each knot interval from sums of squared residuals, on the last axis.

    Each interval borrows from its neighbours, and a sparse one from farther away. What it borrows
    is capped, so that one interval with enormous noise does not drown the rest.
    """
    own, count = squares / np.maximum(counts, 1e-300), counts.shape[-1]
    return _borrow(own.reshape(-1, count), counts.reshape(-1, count), np.sort(own).reshape(-1, count)).reshape(
        own.shape
    )


@compiled
def _borrow(variances: Array, all_counts: Array, ranked: Array) -> Array:
    out, size = np.empty(variances.shape), variances.shape[1]
    halvings = np.ones(2 * size)  # the share falls by half at each step
    for k in range(1, size):
        halvings[size + k] = halvings[size - k] = halvings[size + k - 1] / 2
    for row in range(len(out)):
        own, counts, sparse = variances[row], all_counts[row], 0.0
        for k in range(size):
            sparse += counts[k] / size / 4
        for k in range(size):
            cap, total, weight, shares = (
                LARGEST_BORROWED * max(own[k], ranked[row, size * 2 // 3]),
                0.0,
                1e-300,
                halvings[size - k :],
            )
            if counts[k] < sparse:  # its own few draws may have missed the noise that its neighbours show
                for j in range(max(k - 2, 0), min(k + 3, size)):
                    cap = max(cap, own[j])
            for j in range(size):
                total += counts[j] * shares[j] * min(own[j], cap)
                weight += counts[j] * shares[j]
            out[row, k] = total / weight
    return out


@compiled
def _along(at_knots: Array, interval: Array, fraction: Array) -> Array:
    out = np.empty(len(interval))
    for i in range(len(out)):
        out[i] = at_knots[interval[i]] * (1 - fraction[i]) + at_knots[1:][interval[i]] * fraction[i]
    return out


@compiled
def _locate(knots: Array, x: Array, weights: Array, rows: Array) -> tuple[Array, Array, Array]:
    interval, fraction, own, k = np.empty(len(x), np.uint16), np.empty(len(x)), np.empty(len(x)), 0
    for i in range(len(x)):
        while k < len(knots) - 2 and knots[k + 1] <= x[i]:
            k += 1
        t, row = (x[i] - knots[k]) / (knots[k + 1] - knots[k]), np.uint64(rows[i])
        interval[row], fraction[row], own[row] = k, min(t, LAST_PLACE) if t > 0 else 0.0, weights[i]
    return interval, fraction, own


@compiled
def _detrend(interval: Array, fraction: Array, weights: Array, h: Array, intervals: int) -> tuple[Array, Array, Array]:
    sums, lines, totals = np.zeros((intervals, 5)), np.empty((intervals, 2)), np.zeros((2, intervals))
    for i in range(len(h)):
        k, t, w = interval[i], fraction[i], weights[i]
        sums[k, 0] += w
        sums[k, 1] += w * t
        sums[k, 2] += w * h[i]
        sums[k, 3] += w * t * t
        sums[k, 4] += w * t * h[i]
    for k in range(intervals):
        total = max(sums[k, 0], 1e-300)
        centre, mean = sums[k, 1] / total, sums[k, 2] / total
        slope = (sums[k, 4] - total * centre * mean) / (abs(sums[k, 3] - total * centre * centre) + 1e-10 * total)
        lines[k, 0], lines[k, 1], totals[1, k] = mean - slope * centre, slope, sums[k, 0]
    residual = np.empty(len(h))
    for i in range(len(h)):
        k = interval[i]
        residual[i] = h[i] - lines[k, 0] - lines[k, 1] * fraction[i]
        totals[0, k] += weights[i] * residual[i] * residual[i]
    return residual, lines, totals


@compiled
def _tabulate(
    interval: Array,
    fraction: Array,
    weights: Array,
    residual: Array,
    influence: Array,
    precision: Array,
    largest: Array,
) -> tuple[Array, Array]:
    count, intervals = len(residual), len(precision)
    cells, higher = np.zeros((4, BATCHES, intervals * CELLS)), np.zeros((5, BATCHES, intervals))
    for batch in range(BATCHES):
        for signed in range(-(-batch * count // BATCHES), -(-(batch + 1) * count // BATCHES)):
            i = np.uint64(signed)
            k, t, w, r = interval[i], fraction[i], weights[i], residual[i]
            cell = np.uint64(k * CELLS + int(t * CELLS))
            cells[0, batch, cell] += w * t
            cells[1, batch, cell] += w * t * t
            cells[2, batch, cell] += w * r
            cells[3, batch, cell] += w * influence[i]
            higher[0, batch, k] += w * t * t * t
            higher[1, batch, k] += w * t * t * t * t
            higher[2, batch, k] += w * r * t
            higher[3, batch, k] += w * r * t * t
            higher[4, batch, k] += w * r * r
            if r * r * precision[k] > largest[0]:
                _replace_least(largest, r * r * precision[k])
    return cells, higher


@compiled
def _replace_least(heap: Array, value: float) -> None:
    at, child = 0, 1
    while child < len(heap):
        child += child + 1 < len(heap) and heap[child + 1] < heap[child]
        if heap[child] >= value:
            break
        heap[at], at, child = heap[child], child, 2 * child + 1
    heap[at] = value
