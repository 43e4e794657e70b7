"""What the sampler's behaviour holds against a marginal, or against the run as a whole."""

from functools import lru_cache

import numpy as np
from scipy import special

from postmarg import arviz_compat
from postmarg.core.batches import BATCHES, FOLDS, batch_starts
from postmarg.core.jit import compiled
from postmarg.core.types import Array
from postmarg.posterior.checks import shape
from postmarg.posterior.inputs.reweighting import FEWEST_EFFECTIVE
from postmarg.posterior.tables.order import Order

# A run that loses less than this factor to autocorrelation mixes well, however short it is.
WELL_MIXED = 5
# By chance, R-hat − 1 reaches about 10 / ESS once in a thousand runs. This is for an ESS of 40% of the draws.
R_HAT_BY_CHANCE = 25
WALKERS_APART = 1.2  # an R-hat at which each walker has seen too little of the posterior to forget its start
MANY_DIVERGENCES = 0.01  # of the draws
EPISODE = 5  # draws; divergences closer than this share their place, and count once
GATHERED = 1e-3  # the chance that divergences which fall anywhere lie as far out in a given tail
SUSPICIOUS = 0.05  # the same, for a quantity that also mixes slowly
OUTER = 0.02  # of the draws, in each tail
# A ratio of widths from tail to tail, set above that of a regression's sd and below that of a centred hierarchy.
FUNNEL = 6.0
LONG_STALLS = 0.02  # of the draws
STALL_IN_TAIL = 0.25  # of the draws at or beyond its value
STALL_RUNS = 20  # a geometric run is this many times its mean twice in 10⁹
FEWEST_OUTER = 10  # draws, whose mean gradient is then good to a quarter
SHORTEST_CHAIN = 20  # draws that R-hat and the ESS can be computed from
R_HAT_STRICT, R_HAT_LOOSE = 1.01, 1.05  # ArviZ's and Stan's usual limits; the first if the folds disagree too
TAIL_ONE_IN = 20  # the tail ESS is that of the 5% and 95% points
FOLDS_DIFFER = 9  # an F(3, 28) statistic passes this once in 4,000
STRETCHES = 16  # of each chain, half of them in each of its halves
# The halves differ from this t, which 14 degrees of freedom pass once in 30,000, and by this share of the sd.
HALVES_DIFFER, WORTH_A_FLAG = 6.0, 0.1
FEWEST_WALKERS = 16  # for the spread among them to give that t an error too

DRIFTS = (
    "The first and the second half of the run disagree, by {:.1g} sd. If it was still drifting, drop more burn-in with "
    "discard=. If it was resumed with another likelihood or prior, keep one part."
)
REMEDY = "Raise target_accept or reparametrise the model, and sample again."


def divergence_caution(diverging: Array | None) -> str:
    """Describe the divergences of a run, if there are any."""
    count = 0 if diverging is None else int(np.count_nonzero(diverging))
    if diverging is None or not count:
        return ""
    if count > MANY_DIVERGENCES * len(diverging):
        return f"The sampler reported {count} divergences, so many that every marginal is flagged. {REMEDY}"
    return (
        f"The sampler reported {_counted(count)}. A marginal is flagged if divergences "
        "gather in its tail. To be rid of them, raise target_accept or reparametrise the model."
    )


def _counted(divergences: int) -> str:
    return "1 divergence" if divergences == 1 else f"{divergences} divergences"


def divergence_note(values: Array, ordered: Array, diverging: Array | None, chain_lengths: tuple[int, ...]) -> str:
    """Describe divergences that are many, or that gather in a tail of these values."""
    if diverging is None or not len(rows := diverging.nonzero()[0]):
        return ""
    if len(rows) > MANY_DIVERGENCES * len(values):
        return f"The sampler reported {len(rows)} divergences, so it may have missed part of the posterior. {REMEDY}"
    episodes = values[rows[np.diff(rows, prepend=-EPISODE) >= EPISODE]]
    at_or_below = np.searchsorted(ordered, episodes, side="right") / len(values)
    at_or_above = 1 - np.searchsorted(ordered, episodes, side="left") / len(values)
    for side, shares in (("lower", at_or_below), ("upper", at_or_above)):
        # Fisher's method: for uniform shares, the sum of their negative logs has a gamma law.
        chance = special.gammaincc(len(episodes), -np.log(shares).sum())
        if (chance < GATHERED and len(episodes) > 1) or (chance < SUSPICIOUS and _mixes_slowly(values, chain_lengths)):
            return (
                f"The sampler reported {_counted(len(rows))}, gathered in the {side} tail, so it has probably missed "
                f"some of the mass there. {REMEDY}"
            )
    return ""


def stalls(values: Array, chain_lengths: tuple[int, ...]) -> tuple[Array, Array]:
    """Return the first draw and the length of each run of one value that is far longer than the usual rejections."""
    starts, lengths = shape.runs(values)
    shortest = min(chain_lengths)
    stalled = (lengths > max(STALL_RUNS * lengths.mean(), LONG_STALLS * shortest)) | (
        lengths >= max(shortest, STALL_RUNS + 1)
    )
    return starts[stalled], lengths[stalled]


def stall_caution(length: int) -> str:
    """Describe the longest stall of a run, if there is one."""
    caution = f"A chain stalled for {length} draws. A marginal is flagged if stalls are long, or lie in its tail."
    return caution if length else ""


def stall_note(values: Array, ordered: Array, chain_lengths: tuple[int, ...]) -> str:
    """Describe stalls that hold many of the draws, or much of a tail."""
    starts, lengths = stalls(values, chain_lengths)
    if not len(starts):
        return ""
    beyond = np.minimum(
        np.searchsorted(ordered, values[starts], side="right"), len(values) - np.searchsorted(ordered, values[starts])
    )
    in_tail = lengths > STALL_IN_TAIL * beyond
    if lengths.sum() < LONG_STALLS * len(values) and not in_tail.any():
        return ""
    where = f"in a tail for {lengths[in_tail].max()}" if in_tail.any() else f"for {lengths.max()}"
    return (
        f"A chain is stuck at one value {where} draws. Reparametrise the model or use a smaller step, and sample again."
    )


def funnel_note(order: Order, gradients: Array, nearest: Array, chain_lengths: tuple[int, ...]) -> str:
    """Describe a tail in which the posterior narrows sharply, if the chains also mix slowly.

    The `nearest` rows of `gradients` belong to some other coordinates, and their size is the inverse of the local
    width. A sampler with one step size stops short of a funnel's neck, often without a single divergence,
    and the draws that it does take look sound.
    """
    if not len(nearest):
        return ""
    log_ratios = _log_size_ratios(gradients, nearest, order.rows, max(int(OUTER * len(order)), FEWEST_OUTER))
    log_ratios.sort()
    log_ratio = (log_ratios[(len(nearest) - 1) // 2] + log_ratios[len(nearest) // 2]) / 2
    if abs(log_ratio) < np.log(FUNNEL) or not _mixes_slowly(order.in_run_order(), chain_lengths):
        return ""
    return (
        f"The posterior is a funnel, about {np.exp(abs(log_ratio)):.0f} times narrower in the "
        f"{'lower' if log_ratio > 0 else 'upper'} tail than in the other, and the chains mix slowly. "
        "They have probably missed its neck. Reparametrise the model, for example as a non-centred one."
    )


@compiled
def _log_size_ratios(gradients: Array, nearest: Array, rows: Array, count: int) -> Array:
    out = np.empty(len(nearest))
    for j in range(len(nearest)):
        own, lower, upper = gradients[nearest[j]], 1e-300, 1e-300
        for i in range(count):
            lower, upper = lower + abs(own[rows[i]]), upper + abs(own[rows[len(rows) - 1 - i]])
        out[j] = np.log(lower) - np.log(upper)
    return out


def _mixes_slowly(values: Array, chain_lengths: tuple[int, ...]) -> bool:
    chains = _by_chain(values, chain_lengths)
    return arviz_compat.convergence(chains)[1] < chains.size / WELL_MIXED


def _by_chain(values: Array, chain_lengths: tuple[int, ...]) -> Array:
    """Return a row per chain, cut to the shortest. Chains too short to judge one by one are read as one."""
    starts, length = np.cumsum([0, *chain_lengths[:-1]]), min(chain_lengths)
    return values[starts[:, None] + np.arange(length)] if length >= SHORTEST_CHAIN else values[None]


def mixing_notes(values: Array, ordered: Array, chain_lengths: tuple[int, ...]) -> list[str]:
    """Describe a poor R-hat or a poor ESS. `ordered` is `values`, sorted."""
    notes: list[str] = []
    edges, in_batch, in_stretch = _segments(chain_lengths)
    n = len(values)
    sums = _indicator_sums(values, ordered[n // TAIL_ONE_IN], ordered[n // 2], ordered[-1 - n // TAIL_ONE_IN], edges)
    totals = sums.sum(axis=1) / n
    variance = totals[[5, 5, 3, 4]] - totals[1:5] ** 2
    effective, disagreement = _screen(sums @ in_batch, variance)
    drift = min(chain_lengths) >= STRETCHES and _drift(np.add.reduceat(sums[:3], in_stretch, axis=1), variance[:2])
    drifts = [DRIFTS.format(drift)] if drift else []
    if effective > 4 * FEWEST_EFFECTIVE and not disagreement and len(chain_lengths) <= BATCHES // 4:
        return drifts
    chains = _by_chain(values, chain_lengths)
    r_hat, ess = arviz_compat.convergence(chains)
    if len(chains) > BATCHES // 4 and r_hat < WALKERS_APART:
        r_hat = arviz_compat.convergence(_in_groups(chains))[0]
    if r_hat > max(R_HAT_STRICT if disagreement else R_HAT_LOOSE, 1 + R_HAT_BY_CHANCE / len(values)):
        unordered = " If these are independent draws in sorted order, shuffle them." if len(chains) == 1 else ""
        notes.append(
            f"R-hat is {r_hat:.2f}: the chains disagree. Run them longer, or reparametrise the model.{unordered}"
        )
    ess, needed = ess * len(values) / chains.size, min(FEWEST_EFFECTIVE, len(values) // WELL_MIXED)
    if ess < needed:
        notes.append(f"The effective sample size (ESS) is {ess:.0f}, under {needed}. Take more draws.")
    return notes + drifts


def _in_groups(chains: Array) -> Array:
    """Pool many chains into four, with all their first halves before their second.

    Short walkers differ from each other even in equilibrium, but groups of them do not. A drift that they share
    still shows between the halves.
    """
    size, half = len(chains) // FOLDS, chains.shape[1] // 2
    return chains[: FOLDS * size, : 2 * half].reshape(FOLDS, size, 2, half).transpose(0, 2, 1, 3).reshape(FOLDS, -1)


@lru_cache(maxsize=4)
def _segments(chain_lengths: tuple[int, ...]) -> tuple[Array, Array, Array]:
    """Cut a run at each batch and each stretch of a chain. Return the cuts, their batches, and each stretch's first."""
    lengths, batches = np.array(chain_lengths), batch_starts(sum(chain_lengths))
    starts = ((lengths.cumsum() - lengths)[:, None] + lengths[:, None] * np.arange(STRETCHES) // STRETCHES).ravel()
    edges = np.union1d(batches, starts)
    in_batch = np.eye(BATCHES)[np.searchsorted(batches, edges, side="right") - 1]
    return np.append(edges, lengths.sum()), in_batch, np.searchsorted(edges, starts)


@compiled
def _indicator_sums(values: Array, low: float, middle: float, high: float, edges: Array) -> Array:
    """Count the draws between edges, and sum four bounded terms that show the centre, the spread and the two tails.

    The last row sums the square of the first term.
    """
    out, unit = np.empty((6, len(edges) - 1)), high - low if high > low else 1.0
    for k in range(len(edges) - 1):
        own, centre, spread, lower, upper, square = values[edges[k] : edges[k + 1]], 0.0, 0.0, 0.0, 0.0, 0.0
        for i in range(len(own)):
            bulk = (min(max(own[i], low), high) - middle) / unit
            centre, spread, square = centre + bulk, spread + abs(bulk), square + bulk * bulk
            lower, upper = lower + (own[i] <= low), upper + (own[i] >= high)
        out[0, k], out[1, k], out[2, k], out[3, k], out[4, k], out[5, k] = (
            len(own),
            centre,
            spread,
            lower,
            upper,
            square,
        )
    return out


def _mean_and_variance(terms: Array) -> tuple[Array, Array]:
    """Along the last axis. NumPy's own functions take four times as long on so few numbers."""
    mean = terms.sum(axis=-1) / terms.shape[-1]
    centred = terms - mean[..., None]
    return mean, np.vecdot(centred, centred) / (terms.shape[-1] - 1)


def _drift(sums: Array, variance: Array) -> float:
    """Return how far the halves of the chains are apart, in sds of some terms; or zero if chance explains it."""
    sums = sums.reshape(len(sums), -1, 2, STRETCHES // 2)
    pooled = sums.sum(axis=1)
    halves, within = _mean_and_variance(pooled[1:] / pooled[0])
    gaps, errors = np.abs(halves[:, 1] - halves[:, 0]), np.sqrt(within.sum(axis=1) / (STRETCHES // 2))
    if sums.shape[1] >= FEWEST_WALKERS:  # a steady drift inflates the spread along the run, but not that among walkers
        among = _mean_and_variance(np.diff(sums[1:].sum(axis=3) / sums[0].sum(axis=2))[..., 0])[1]
        errors = np.minimum(errors, np.sqrt(among / sums.shape[1]))
    if not (is_clear := gaps > HALVES_DIFFER * errors).any():
        return 0.0
    size = float((gaps / (np.sqrt(np.abs(variance)) + 1e-300))[is_clear].max())
    return size if size > WORTH_A_FLAG else 0.0


def _screen(sums: Array, variance: Array) -> tuple[float, bool]:
    """Return a rough ESS, and whether the folds differ by more than their batches explain.

    ArviZ's diagnostics cost more than the density, so they run only when this raises a doubt.
    """
    means = sums[1:5] / sums[0]
    effective = BATCHES * variance / (_mean_and_variance(means)[1] + 1e-300)
    folds, within = _mean_and_variance(means[:2].reshape(2, FOLDS, -1))
    differ = BATCHES * _mean_and_variance(folds)[1] > FOLDS_DIFFER * within.sum(axis=1)
    return float(effective.min()), bool(differ.any())
