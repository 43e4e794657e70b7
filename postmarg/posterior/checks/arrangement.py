"""Put draws that are not a tidy chain into an order that batch means can use.

Batch means need draws that depend on each other to lie together, and every stretch of the run to be like
every other. Three common kinds of output break that, and a new order mends each. No draw is added or dropped.

- Interleaved walkers show as an autocorrelation at one lag and at no shorter one, and become a chain each.
- Resampled draws have more ties than rounding explains, and are read as independent, with their copies together.
- Weights in nested-sampling order rise and fall once, over a hundredfold. Those draws are read as independent.
"""

from dataclasses import replace

import numpy as np
from scipy import fft

from postmarg.core.types import Array
from postmarg.posterior.checks import shape
from postmarg.posterior.inputs.draws import Draws, read_columns
from postmarg.posterior.inputs.selection import Selection
from postmarg.posterior.tables.order import order_of

PROBES = 4  # columns that are looked at
PROBED_DRAWS = 2**18  # enough for the autocorrelations of several thousand walkers
FEWEST_WALKERS = 4  # an antithetic chain peaks at lag 2, and so few walkers do batch means no harm
FEWEST_STEPS = 4  # per walker
# An autocorrelation of independent draws has a standard deviation of 1/√n, and passes six of those once in 10⁹.
SIGNIFICANT = 6.0
STRETCHES = 16  # of a chain, whose mean log weights trace its shape
UNEVEN = 100.0  # the ratio of weights between stretches that no stationary run shows
# Repeats that are fewer than this change a standard error by under 1%. A point mass repeats just one value.
FEWEST_REPEATS, FEWEST_REPEATED_VALUES = 0.01, 10
COPIED = 0.99  # of the draws: a rejected move repeats far fewer
CLIPPED_AT = [0.1, 0.9]  # quantiles, so that heavy tails do not swamp an autocorrelation
ONE_HUMP = 2.5  # a hump rises and falls by twice its height. The margin is for a change in the live points

WALKERS = "The draws are {} interleaved walkers, so each walker was read as a chain."
COPIES = "The chains are copies of each other, and count as one. Give each chain its own seed."
SORTED = (
    "The weights rise and fall along the run, as those of nested sampling do, so the draws were read as independent. "
    "The errors leave out that of the weights themselves."
)
RESAMPLED = (
    "Only {:,} of the {:,} draws are distinct, as after resampling, and the errors allow for that. "
    "The draws and weights from before the resampling would be more accurate."
)


def arranged(draws: Draws, selections: list[Selection]) -> Draws:
    """Return the draws in a usable order, with a caution if it is not the one they came in."""
    probes = _probes(draws, selections)
    if not len(probes):
        return draws
    if not draws.independent and (walkers := _walkers(probes[:, :PROBED_DRAWS])):
        walker = np.arange(draws.count) % walkers
        copied = np.mean((probes[:, walkers:] == probes[:, :-walkers]).all(axis=0)) > COPIED
        lengths = tuple(np.bincount(walker).tolist())
        return _reordered(
            draws, np.argsort(walker, kind="stable"), lengths, COPIES if copied else WALKERS.format(walkers)
        )
    origin, caution = _scattered_repeats(probes), SORTED
    if origin is not None:
        caution = RESAMPLED.format(origin.max() + 1, draws.count)
    elif draws.independent:  # the line on what was read has said so
        origin, caution = np.arange(draws.count), ""
    elif draws.importance is not None and _is_sorted(draws.importance, draws.chain_lengths):
        origin = np.arange(draws.count)
    else:
        return draws
    # The seed is fixed, so that the same trace always gives the same result.
    places = np.random.default_rng(0).permutation(origin.max() + 1)
    return _reordered(draws, np.argsort(places[origin], kind="stable"), (draws.count,), caution)


def _reordered(draws: Draws, rows: Array, chain_lengths: tuple[int, ...], caution: str) -> Draws:
    return replace(draws.take(rows, chain_lengths), cautions=(*draws.cautions, caution))


def _probes(draws: Draws, selections: list[Selection]) -> Array:
    """Return the first few selected columns that have a density, a row each."""
    found: list[Array] = []
    for selection in selections:
        table = draws.variables[selection.name].values
        rows = read_columns(table, selection.elements[: PROBES - len(found)])
        found += [
            row
            for row in rows
            if not shape.why_no_density(order_of(row, draws.weights).values, table.dtype.kind in "biu")
        ]
        if len(found) == PROBES:
            break
    return np.array(found)


def _walkers(probes: Array) -> int:
    """Return the lag at which draws are correlated though they are not at any shorter one, or zero."""
    count = probes.shape[1]
    low, high = np.quantile(probes, CLIPPED_AT, axis=1, keepdims=True)
    bulk = (np.clip(probes, low, high) - low) / np.where(high > low, high - low, 1)
    size = fft.next_fast_len(count + count // FEWEST_STEPS + 1, real=True)
    power = np.abs(fft.rfft(bulk - bulk.mean(axis=1, keepdims=True), size)) ** 2
    covariance = fft.irfft(power, size)[:, : count // FEWEST_STEPS + 1]
    correlations = covariance[:, 1:] / np.maximum(covariance[:, :1], 1e-300)
    correlation = correlations.mean(axis=0)
    walkers = int(np.argmax(correlation)) + 1
    if walkers < FEWEST_WALKERS:
        return 0
    # Each column on its own: an antithetic one and a slow one would cancel at short lags.
    between = np.abs(correlations[:, : walkers - 1]).max(axis=1).mean()
    deviations = np.sqrt((1 + 2 * np.sum(correlation[: walkers - 1] ** 2)) / count)  # Bartlett's formula
    return walkers if correlation[walkers - 1] > max(SIGNIFICANT * deviations, 2 * between) else 0


def _scattered_repeats(probes: Array) -> Array | None:
    """Return the distinct draw that each draw is a copy of, if copies lie apart and rounding is not the cause."""
    count = probes.shape[1]
    if any(len(np.unique(row)) > (1 - FEWEST_REPEATS) * count for row in probes):
        return None
    origin = np.zeros(count, dtype=np.intp)
    for row in probes:
        origin = np.unique(origin * count + np.unique(row, return_inverse=True)[1], return_inverse=True)[1]
    visits = np.bincount(origin[np.diff(origin, prepend=-1) != 0])
    returns = (visits - 1).sum()
    if returns < FEWEST_REPEATS * count or np.count_nonzero(visits > 1) < FEWEST_REPEATED_VALUES:
        return None
    by_chance = np.prod([shape.chance_of_a_tie(row) for row in np.sort(probes, axis=1)]) * visits.sum() ** 2 / 2
    return origin if returns > 3 * by_chance else None


def _is_sorted(weights: Array, chain_lengths: tuple[int, ...]) -> bool:
    """Say whether the weights of each chain rise to one peak and fall, by orders of magnitude."""
    for chain in np.split(weights, np.cumsum(chain_lengths)[:-1]):
        if len(chain) < 4 * STRETCHES:
            return False
        levels = np.array([np.log(stretch).mean() for stretch in np.array_split(chain, STRETCHES)])
        if np.ptp(levels) < np.log(UNEVEN) or np.abs(np.diff(levels)).sum() > ONE_HUMP * np.ptp(levels):
            return False
    return True
