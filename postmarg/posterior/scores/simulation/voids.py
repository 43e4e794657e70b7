"""Find a void that no fence can follow: a corner, a hole, or all that lies below some level of the log density.

A void is a region that holds much of the surrogate's sample and none of the draws. A box inside it proves that it is
there, but says little of its shape. So a slight one is doubted, with its surroundings, and a clear one ends the
surrogate.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np
from scipy import special

from postmarg.core.types import Array
from postmarg.posterior.scores.simulation import fences

# By the number of coordinates: the bins along each, which are even in normal score, and the widths of the windows.
BINS, WIDTHS = {2: 48, 3: 16}, {2: (1, 3, 8, 20), 3: (4, 6, 8)}
REACH = 2.7  # the normal score of the outer bins
GROWN = 4  # windows of each kind that are grown into boxes
THINNED, THINNED_PAIRS = 4.5, 2  # the z-score of a window's shortfall, for a third coordinate to be tried with its two
SURROUNDINGS = 0.3  # sds around a box


@dataclass(frozen=True, eq=False)
class Void:
    """A box in some coordinates, with its surroundings. With no coordinates, it is one in the log density.

    `share` is that of the sample in it, and `evidence` what it should hold of the draws, over what chance allows.
    """

    coordinates: tuple[int, ...]
    box: Array
    share: float
    evidence: float

    def near(self, points: Array, levels: Array) -> Array:
        """Say which points lie in or around it, given their coordinates and their log density."""
        return _inside(self.box, points[list(self.coordinates)] if self.coordinates else levels[None])


def clearest_void(
    drawn: Array, weights: Array, simulated: Array, counted: Array, levels: tuple[Array, Array], worth: float
) -> Void:
    """Return the void with the most evidence, from the simulated draws that are `counted`.

    Both tables have a row for each coordinate. `levels` holds the surrogate's log density at each set of draws.
    """
    search, weights = fences.Search(drawn, simulated, worth), fences.relative(weights)

    def void(coordinates: tuple[int, ...], box: Array, theirs: Array, ours: Array) -> Void:
        box = _grown(box, theirs, ours)
        wider, inside = box + SURROUNDINGS * ours.std(axis=1, keepdims=True) * [-1, 1], _inside(box, ours)
        limit = fences.EMPTY + fences.PER_COEFFICIENT * np.isfinite(box).sum()
        limit += math.log(math.comb(len(drawn), len(coordinates)))
        missing, around = search.held(inside & counted), weights[_inside(wider, theirs)]
        # A chain that sticks nearby has put the region's mass on a few draws, so the typical unit of mass counts.
        credit = search.credit(theirs, around @ around / around.sum()) if missing > limit and around.any() else 0.0
        return Void(coordinates, wider, float(inside.mean()), missing * credit / limit)

    found = [void((), np.array([[-np.inf, levels[0].min()]]), levels[0][None], levels[1][None])]
    for own, box in _empty_windows(drawn, simulated[:, counted]):
        found.append(void(own, box, drawn[list(own)], simulated[list(own)]))
    return max(found, key=lambda own: own.evidence)


def _inside(box: Array, rows: Array) -> Array:
    return np.asarray(((box[:, :1] < rows) & (rows < box[:, 1:])).all(axis=0))


def _grown(box: Array, drawn: Array, simulated: Array) -> Array:
    """Push each side of an empty box out to the first draw that it meets, the most rewarding side first."""
    sides = list(product(range(len(box)), (0, 1)))
    while sides:
        tries = [box.copy() for _ in sides]
        for wider, side in zip(tries, sides, strict=True):
            wider[side] = np.inf if side[1] else -np.inf
            met = drawn[side[0], _inside(wider, drawn)]
            wider[side] = met.min(initial=np.inf) if side[1] else met.max(initial=-np.inf)
        best = int(np.argmax([np.count_nonzero(_inside(wider, simulated)) for wider in tries]))
        box = tries[best]
        del sides[best]
    return box


def _empty_windows(drawn: Array, simulated: Array) -> Iterator[tuple[tuple[int, ...], Array]]:
    """Yield the fullest windows of the sample that have no draws: in any two coordinates, and in likely threes."""
    subsets: list[tuple[int, ...]] = list(combinations(range(len(drawn)), 2))
    for bins in BINS.values():
        if not subsets or simulated.shape[1] < bins:
            return
        inner = np.quantile(simulated, special.ndtr(np.linspace(-REACH, REACH, bins - 1)), axis=1).T
        edges = np.pad(inner, ((0, 0), (1, 1)), constant_values=((0, 0), (-np.inf, np.inf)))
        places = [np.array(list(map(np.searchsorted, inner, rows))) for rows in (simulated, drawn)]
        held, shortfall, windows = _scanned(*(_cumulative(own, subsets, bins) for own in places))
        for k in np.argsort(-held)[:GROWN]:
            if held[k]:
                yield subsets[k], edges[np.array(subsets[k])[:, None], windows[k]]
        thinned = [subsets[k] for k in np.argsort(-shortfall)[:THINNED_PAIRS] if shortfall[k] > THINNED]
        subsets = sorted({tuple(sorted([*own, j])) for own in thinned for j in range(len(drawn)) if j not in own})


def _cumulative(places: Array, subsets: list[tuple[int, ...]], bins: int) -> Array:
    """Return, for each subset of the coordinates, the draws that lie below each corner of its grid."""
    shape = (bins + 1,) * len(subsets[0])
    strides = (bins + 1) ** np.arange(len(shape))[::-1]
    cells = (sum(places[j] * stride for j, stride in zip(own, strides, strict=True)) for own in subsets)
    counts = np.array([np.bincount(own + strides.sum(), minlength=math.prod(shape)) for own in cells], np.float32)
    counts = counts.reshape(-1, *shape)
    for axis in range(len(shape)):
        counts = counts.cumsum(axis=axis + 1)
    return counts


def _scanned(simulated: Array, drawn: Array) -> tuple[Array, Array, Array]:
    """Return for each subset what its best empty window holds, its worst shortfall, and that window's bins."""
    count, size = len(drawn), drawn.ndim - 1
    held, shortfall, windows = np.zeros(count), np.zeros(count), np.zeros((count, size, 2), dtype=np.intp)
    ratio = drawn.max() / simulated.max()
    for widths in product(WIDTHS[size], repeat=size):
        sums = np.array([simulated, drawn])
        for axis, width in enumerate(widths, 2):
            before = (slice(None),) * axis
            sums = sums[(*before, slice(width, None))] - sums[(*before, slice(-width))]
        ours, theirs = sums.reshape(2, count, -1)
        z = (ratio * ours - theirs) / np.sqrt(ratio * (1 + ratio) * (ours + 1))
        shortfall, empty = np.maximum(shortfall, z.max(axis=1)), ours * (theirs == 0)
        is_better, first = (
            empty.max(axis=1) > held,
            np.transpose(np.unravel_index(empty.argmax(axis=1), sums.shape[2:])),
        )
        held[is_better] = empty.max(axis=1)[is_better]
        windows[is_better] = np.stack([first, first + widths], axis=-1)[is_better]
    return held, shortfall, windows
