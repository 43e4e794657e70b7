"""The draws of one quantity in increasing order. They are sorted once, and every monotone scale keeps that order."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from postmarg.core.jit import compiled
from postmarg.core.types import Array

ONE_SD = [0.16, 0.84]  # the levels of the standard normal law's quantiles at ±1
PROBED, WIDE = 256, 1.5  # the draws that lay out the bins of a sort, and their scale in mean deviations
MOST_MOVES = 8  # for each draw, past which a general sort is faster


@dataclass(frozen=True, eq=False)
class Order:
    """Sorted draws.

    Attributes
    ----------
    values, weights : ndarray
        The weights have mean one.
    rows : ndarray of int
        The place of each in the run.
    levels : ndarray or None
        Of each among the quantiles, from 0 to 1. None if the weights are equal, and the levels evenly spaced.
    """

    values: Array
    weights: Array
    rows: Array
    levels: Array | None

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def starts(self) -> Array:
        """The rank of the first draw of each distinct value."""
        return run_starts(self.values)

    @property
    def has_ties(self) -> bool:
        """Whether any two draws are equal."""
        return len(self.starts) < len(self)

    @property
    def distinct(self) -> Array:
        """Each value once."""
        return self.values[self.starts] if self.has_ties else self.values

    def in_run_order(self) -> Array:
        """Return the draws as they came."""
        values = np.empty(len(self))
        values[self.rows] = self.values
        return values

    def quantiles(self, levels: Array | list[float]) -> Array:
        """Return quantiles that run from the smallest draw at level 0 to the largest at level 1."""
        if self.levels is not None:
            return np.interp(levels, self.levels, self.values)
        return _between_ranks(self.values, np.asarray(levels, dtype=float))

    def mapped(self, values: Array) -> "Order":
        """Return the draws on another scale, given an increasing function of `self.values`."""
        return Order(values, self.weights, self.rows, self.levels)

    def of(self, values: Array) -> "Order":
        """Return the order of other values of the same draws. It is this one, unless rounding has moved some."""
        found = values[self.rows]
        if (found[1:] >= found[:-1]).all():
            return self.mapped(found)
        again = np.argsort(found)
        return _order(found[again], self.weights[again], self.rows[again])

    def part(self, start: int, stop: int) -> tuple["Order", Array | slice]:
        """Return the draws between two ranks as a run of their own, and their rows in this one."""
        if stop - start == len(self):
            return self, slice(None)
        rows, weights = np.sort(self.rows[start:stop]), self.weights[start:stop]
        places = np.searchsorted(rows, self.rows[start:stop])
        return _order(self.values[start:stop], weights / weights.mean(), places), rows

    def counts(self, ranks: Array, blocks: int) -> Array:
        """Return the weight between each two ranks, and in each of some equal blocks of the run."""
        return _counts(self.rows, self.weights, ranks, blocks)


def order_of(values: Array, weights: Array) -> Order:
    """Sort some draws."""
    ordered, rows, is_sorted = _sorted(np.ascontiguousarray(values, dtype=float))
    if not is_sorted:
        ordered = values[rows := np.argsort(values)]
    return _order(ordered, weights if weights.min() == weights.max() else weights[rows], rows)


def _order(values: Array, weights: Array, rows: Array) -> Order:
    if weights.min() == weights.max():
        return Order(values, weights, rows, None)
    mass = np.cumsum(weights) - weights / 2
    return Order(values, weights, rows, (mass - mass[0]) / (mass[-1] - mass[0]))


def run_starts(values: Array) -> Array:
    """Return the first index of each run of equal values."""
    is_new = np.ones(len(values), dtype=bool)
    np.not_equal(values[1:], values[:-1], out=is_new[1:])
    return is_new.nonzero()[0]


@compiled
def _sorted(x: Array) -> tuple[Array, Array, bool]:
    """Deal the draws into as many bins, which a smooth law fills about evenly, and finish by insertion.

    That is several times faster than a general sort. It gives up on draws that crowd into a few bins.
    """
    count, centre, spread, step = len(x), 0.0, 1e-300, max(len(x) // PROBED, 1)
    for i in range(0, count, step):
        centre += x[i] * step / count
    for i in range(0, count, step):
        spread += WIDE * abs(x[i] - centre) * step / count
    bins, starts = np.empty(count, np.uint32), np.zeros(count + 2, np.uint32)
    ordered, rows, moves = np.empty(count), np.empty(count, np.intp), 0
    for i in range(count):
        level = 0.5 + 0.5 * (x[i] - centre) / (spread + abs(x[i] - centre))
        bins[i] = int(level * count) if 0 < level < 1 else count * (level >= 1)
    for i in range(count):
        starts[1:][bins[i]] += 1
    for i in range(count):
        starts[i + 1] += starts[i]
    for i in range(count):
        ordered[starts[bins[i]]], rows[starts[bins[i]]] = x[i], i
        starts[bins[i]] += 1
    for i in range(1, count):
        if ordered[i - 1] > ordered[i]:
            value, row, j = ordered[i], rows[i], i
            while j > 0 and ordered[j - 1] > value:
                ordered[j], rows[j], j = ordered[j - 1], rows[j - 1], j - 1
            ordered[j], rows[j], moves = value, row, moves + i - j
            if moves > MOST_MOVES * count:
                break
    return ordered, rows, moves <= MOST_MOVES * count and math.isfinite(spread)


@compiled
def _between_ranks(values: Array, levels: Array) -> Array:
    out = np.empty(len(levels))
    for i in range(len(levels)):
        place = levels[i] * (len(values) - 1)
        below = min(int(place), len(values) - 2)
        out[i] = values[below] + (place - below) * (values[below + 1] - values[below])
    return out


@compiled
def _counts(rows: Array, weights: Array, ranks: Array, blocks: int) -> Array:
    out = np.zeros((len(ranks) - 1, blocks))
    per_row = blocks / len(rows)
    for k in range(len(out)):
        for i in range(ranks[k], ranks[k + 1]):
            out[k, np.uint64(rows[np.uint64(i)] * per_row + 1e-9)] += weights[np.uint64(i)]
    return out
