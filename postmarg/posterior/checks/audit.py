"""Compare a finished curve with the draws as the user stored them.

The audit takes only a cdf on the user's scale, and the sorted values with their weights. It shares no scale, grid or
gradient with the fit, so a fault in any of those cannot hide itself.

The draws are cut into bins that narrow to single draws in the tails, and every much repeated value gets a
bin of its own. Runs of 1, 2, 4, ... bins form windows, as does each tail. In a window that holds the share p̂ of
the weight and the mass p of the curve,

    z² = 2 (n / d) KL(p̂ ‖ p),

the binomial deviance, which holds for rare events too. d is the design effect: the variance of p̂ by batch
means over its variance for n independent draws. It allows for weights and autocorrelation.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from postmarg.core.jit import compiled
from postmarg.core.types import Array
from postmarg.posterior.tables.order import Order

BLOCKS = 24  # of consecutive draws, for the design effect
MOST_BINS = 128  # of equal counts
SMALLEST_BIN = 8
TIES = 3  # the most repeated values that get bins of their own
WELL_FILLED = 2 * BLOCKS  # draws that a window needs to measure its own design effect


@dataclass(frozen=True)
class Discrepancy:
    """The window in which the curve and the draws differ most: the outer draws in it, and its two shares."""

    z: float
    low: float
    high: float
    observed: float
    expected: float

    @property
    def is_empty_tail(self) -> bool:
        """Whether the draws fall short of the curve in a tail."""
        return self.observed < min(self.expected, 0.5) and bool(np.isinf([self.low, self.high]).any())

    def __str__(self) -> str:
        place = f"at {self.low:g}" if self.low == self.high else f"from {self.low:g} to {self.high:g}"
        return f"{place} lie {100 * self.observed:.2g}% of the draws, where the curve has {100 * self.expected:.2g}%"


def audit(cdf: Callable[[Array], Array], order: Order, variance_allowed: float = 0.0) -> Discrepancy:
    """Return the worst discrepancy.

    `cdf` gives a row of values, then rows of deviations. The curve's own variance counts up to
    `variance_allowed` times that of the draws, so that a curve cannot pass merely by being vague.
    """
    ordered, count, ranks = order.values, len(order), _ranks(order)
    # A cut lies midway between two distinct draws, so that a rounded value keeps its whole rounding interval.
    before, after = ordered[ranks - 1], ordered[ranks]
    inner = np.maximum(before / 2 + after / 2, before)
    inner = np.where(inner < after, inner, before)
    cuts = np.concatenate([[2 * ordered[0] - inner[0]], inner, [2 * ordered[-1] - inner[-1]]])
    edges, windows = np.concatenate([[0, 0], ranks, [count, count]]), _windows(len(cuts) + 1)
    start, stop = windows.start, windows.stop

    drawn, fitted = _shares_below(order.counts(edges, BLOCKS)), np.zeros((len(edges), len(rows := cdf(cuts))))
    fitted[1:-1], fitted[-1, 0] = rows.T, 1
    # A noisy curve may dip to zero around a lone draw, where a smooth one must not.
    observed, variance = _in_windows(drawn, start, stop, 0.0)
    expected, allowed = _in_windows(fitted, start, stop, 0.5 / count if variance_allowed else 1e-12)

    fewest = np.minimum(np.minimum(edges[start], count - edges[stop]), edges[stop] - edges[start])
    effect = _design_effects(count * variance / np.maximum(observed * (1 - observed), 1e-300), fewest, windows)
    worst, z = _worst(observed, expected, effect / count, allowed, float(variance_allowed))
    low = ordered[edges[start[worst]]] if start[worst] and edges[start[worst]] < count else -np.inf
    high = ordered[edges[stop[worst]] - 1] if stop[worst] <= len(cuts) and edges[stop[worst]] else np.inf
    if edges[start[worst]] == edges[stop[worst]]:  # the window lies wholly beyond the draws
        low, high = (ordered[-1], np.inf) if start[worst] else (-np.inf, ordered[0])
    return Discrepancy(z, float(low), float(high), float(observed[worst]), float(expected[worst]))


def _ranks(order: Order) -> Array:
    """Return the number of draws below each cut. No cut parts equal values."""
    wanted, starts = _usual_ranks(len(order)), order.starts
    if not order.has_ties:
        return wanted
    repeats = np.diff(starts, append=len(order))
    tied = np.flatnonzero(repeats > 1)
    tied = tied[np.argsort(-repeats[tied], kind="stable")[:TIES]]
    wanted = np.concatenate([wanted, starts[tied], starts[tied] + repeats[tied]])
    return np.unique(starts[np.clip(np.searchsorted(starts, wanted), 1, len(starts) - 1)])


@lru_cache(maxsize=8)
def _usual_ranks(count: int) -> Array:
    even = np.linspace(0, count, min(MOST_BINS, count // SMALLEST_BIN) + 1).astype(np.intp)
    outer = 2 ** np.arange(int(np.log2(even[1])) + 1)
    return np.unique(np.concatenate([even[1:-1], outer, count - outer]).clip(1, count - 1))


@dataclass(frozen=True, eq=False)
class _Windows:
    """Each window's first bin, the bin after its last, and its kind: zero for a tail, and then one for each size."""

    start: Array
    stop: Array
    kind: Array
    counts: Array  # of each kind


@cache
def _windows(bins: int) -> _Windows:
    windows = [(0, edge, 0) for edge in range(1, bins // 2)] + [(edge, bins, 0) for edge in range(bins // 2, bins)]
    for k in range((bins - 2).bit_length()):
        windows += [(first, first + 2**k, k + 1) for first in range(1, bins - 2**k, max(2**k // 4, 1))]
    start, stop, kind = np.array(windows).T.copy()
    return _Windows(start, stop, kind, np.bincount(kind))


@compiled
def _in_windows(below: Array, start: Array, stop: Array, least: float) -> tuple[Array, Array]:
    """Return each window's share and its variance, from the share below each edge and its deviations."""
    shares, variances = np.empty(len(start)), np.empty(len(start))
    for w in range(len(start)):
        lower, upper, total = below[start[w], 1:], below[stop[w], 1:], 0.0
        for k in range(len(lower)):
            total += (upper[k] - lower[k]) ** 2
        share = below[stop[w], 0] - below[start[w], 0]
        shares[w], variances[w] = least if share < least else 1 - least if share > 1 - least else share, total
    return shares, variances


@compiled
def _shares_below(counts: Array) -> Array:
    """Return the share of the weight below each edge, and its deviations by block."""
    out = np.zeros((len(counts) + 1, 1 + BLOCKS))
    for j in range(len(counts)):
        for block in range(BLOCKS):
            out[j + 1, 1 + block] = out[j, 1 + block] + counts[j, block]
            out[j + 1, 0] += out[j + 1, 1 + block]
    for j in range(len(out)):
        share = out[j, 0] / out[-1, 0]
        for k in range(1, 1 + BLOCKS):
            out[j, k] = (out[j, k] - share * out[-1, k]) * (math.sqrt(BLOCKS / (BLOCKS - 1)) / out[-1, 0])
        out[j, 0] = share
    return out


@compiled
def _worst(observed: Array, expected: Array, effects: Array, variances: Array, allowed: float) -> tuple[int, float]:
    """Return the window with the largest z, and that z. `effects` are over n. NaN counts as infinite."""
    worst, largest = 0, 0.0
    for w in range(len(observed)):
        p, q = observed[w], expected[w]
        if math.isnan(q):
            return w, math.inf
        own = variances[w] / max(p * (1 - p), q * (1 - q))
        effect = effects[w] + (own if own < allowed * effects[w] else allowed * effects[w])
        if 2 * (p - q) ** 2 > largest * effect * q * (1 - q):  # Pearson's statistic bounds the divergence
            divergence = (p * math.log(p / q) if p > 0 else 0) + ((1 - p) * math.log((1 - p) / (1 - q)) if p < 1 else 0)
            worst, largest = (w, 2 * divergence / effect) if 2 * divergence > largest * effect else (worst, largest)
    return worst, math.sqrt(largest)


def _design_effects(own: Array, fewest: Array, windows: _Windows) -> Array:
    """Return each window's own design effect, but no less than is typical of windows of its size.

    A chain may linger in a tail, or stay away for long, and a window with few draws cannot reveal that. So
    a window with few draws below, in or above it (`fewest`) gets the largest effect that any tail shows.
    """
    counts = windows.counts
    ranked = np.full((len(counts), counts.max()), np.inf)
    ranked[np.arange(counts.max()) < counts[:, None]] = own
    ranked.sort(axis=1)
    kinds = np.arange(len(counts))
    typical = np.maximum((ranked[kinds, (counts - 1) // 2] + ranked[kinds, counts // 2]) / 2, 1)
    of_tails = (fewest < WELL_FILLED * typical[0]) * ranked[0, counts[0] - 1]
    return np.maximum(np.maximum(own, typical[windows.kind]), of_tails)
