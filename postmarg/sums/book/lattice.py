"""Add discrete terms one at a time on a lattice (Andersen, Sidenius and Basu, 2003).

Only positive numbers are added, so every probability keeps its relative accuracy however small it is.
Cells below a floor are dropped from both ends, which keeps the work near that of the sum's bulk.
"""

from dataclasses import dataclass

import numpy as np

from postmarg.core.jit import compiled
from postmarg.core.types import Array
from postmarg.sums.book.ladders import Ladders

MOST_STORED = 2**25  # cells, for the contributions


@dataclass(frozen=True, eq=False)
class Lattice:
    """Terms as moves of `offsets` cells from `origin`. A move has a `share` of the mass of one of the `rungs`."""

    origin: float
    step: float
    starts: Array
    offsets: Array
    rungs: Array
    shares: Array
    size: int

    @classmethod
    def of(cls, ladders: Ladders, step: float, is_exact: bool) -> "Lattice":
        """Put terms on a lattice. Unless it `is_exact`, each value is split between two cells with its mean kept."""
        place = (ladders.values - ladders.lows[ladders.owners]) / step
        cell = np.round(place) if is_exact else np.floor(place)
        upward = np.zeros(len(place)) if is_exact else place - cell
        shares = np.column_stack([1 - upward, upward]).ravel()
        kept = np.flatnonzero(shares > 0)
        rungs = kept // 2
        offsets = (cell[rungs] + kept % 2).astype(np.intp)
        starts = np.searchsorted(rungs, ladders.starts)
        size = int(np.maximum.reduceat(offsets, starts[:-1]).sum()) + 1
        return cls(float(ladders.lows.sum()), step, starts, offsets, rungs, shares[kept], size)

    def moves(self, masses: Array) -> Array:
        """Return the moves' masses from the rungs', with a row per node of the factors."""
        return np.ascontiguousarray(masses[:, self.rungs] * self.shares)

    def mixed(self, moves: Array, weights: Array, floor: float) -> tuple[Array, float]:
        """Return the weighted sum of the laws that some rows of `moves` give, and the mass that was dropped."""
        return _mixed(moves, weights, self.offsets, self.starts, self.size, floor)

    def expectations(self, masses: Array, weights: Array, payoff: Array, floor: float) -> Array:
        """Return E[payoff(S); the term is on the rung] for each rung, summed as above; NaN if there is no room."""
        found = _expectations(self.moves(masses), weights, self.offsets, self.starts, payoff, floor)
        return np.bincount(self.rungs, found, masses.shape[1])


@compiled
def _add_term(
    source: Array, low: int, high: int, moves: Array, offsets: Array, target: Array, floor: float
) -> tuple[int, int, float]:
    """Convolve the cells from `low` up to `high` with one term. Return the new cells' range, and the mass dropped."""
    first, last, dropped = len(target), -1, 0.0
    for move in range(len(moves)):
        if moves[move] > floor:
            first, last = min(first, offsets[move]), max(last, offsets[move])
        else:
            dropped += moves[move]
    start, stop, old = low + first, high + last, source[low:high]
    target[start:stop] = 0.0
    for move in range(len(moves)):
        if moves[move] > floor:
            new, mass = target[low + offsets[move] : high + offsets[move]], moves[move]
            for cell in range(len(old)):
                new[cell] += mass * old[cell]
    while stop - start > 1 and target[start] < floor:
        dropped, start = dropped + target[start], start + 1
    while stop - start > 1 and target[stop - 1] < floor:
        dropped, stop = dropped + target[stop - 1], stop - 1
    return start, stop, dropped


@compiled
def _mixed(moves: Array, weights: Array, offsets: Array, starts: Array, size: int, floor: float) -> tuple[Array, float]:
    total, source, target, dropped = np.zeros(size), np.zeros(size), np.zeros(size), 0.0
    for node in range(len(weights)):
        source[0], low, high = weights[node], 0, 1
        for term in range(len(starts) - 1):
            a, b = starts[term], starts[term + 1]
            low, high, lost = _add_term(source, low, high, moves[node, a:b], offsets[a:b], target, floor)
            source, target, dropped = target, source, dropped + lost
        for cell in range(low, high):
            total[cell] += source[cell]
    return total, dropped


@compiled
def _expectations(moves: Array, weights: Array, offsets: Array, starts: Array, payoff: Array, floor: float) -> Array:
    """Keep the law of the terms before each, and carry back the expected payoff given their sum."""
    n, found, store = len(starts) - 1, np.zeros(len(offsets)), np.empty(MOST_STORED)
    source, target = np.zeros(len(payoff)), np.zeros(len(payoff))
    lows, highs, places = np.zeros(n + 1, np.intp), np.ones(n + 1, np.intp), np.zeros(n + 1, np.intp)
    for node in range(len(weights)):
        source[0] = weights[node]
        for term in range(n):
            low, high, a, b = lows[term], highs[term], starts[term], starts[term + 1]
            places[term + 1] = places[term] + high - low
            if places[term + 1] > MOST_STORED:
                return found * np.nan
            for cell in range(high - low):
                store[places[term] + cell] = source[low + cell]
            lows[term + 1], highs[term + 1], _ = _add_term(
                source, low, high, moves[node, a:b], offsets[a:b], target, floor
            )
            source, target = target, source
        for cell in range(lows[n], highs[n]):
            source[cell] = payoff[cell]
        for term in range(n - 1, -1, -1):
            target[lows[term] : highs[term]] = 0.0
            for move in range(starts[term], starts[term + 1]):
                low = max(lows[term], lows[term + 1] - offsets[move])
                high = max(min(highs[term], highs[term + 1] - offsets[move]), low)
                before = store[places[term] + low - lows[term] : places[term] + high - lows[term]]
                after, back = source[low + offsets[move] : high + offsets[move]], target[low:high]
                mass, inner = moves[node, move], 0.0
                for cell in range(high - low):
                    inner += before[cell] * after[cell]
                    back[cell] += mass * after[cell]
                found[move] += mass * inner
            source, target = target, source
    return found
