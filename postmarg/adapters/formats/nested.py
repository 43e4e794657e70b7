"""Nested sampling: the weights of dead points, and what the first live points show of the prior."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import stats

from postmarg.adapters.formats.runs import NO_PRIOR, Range, Run, weights_from_logs
from postmarg.core.types import Array

LOG_ZERO = -1e29  # PolyChord and MultiNest write −∞ as a number below this
FEWEST_FROM_THE_PRIOR = 100  # fewer could not tell a flat prior from a normal one
UNEVEN = 1e-3  # the chance that any parameter of a flat prior fails its test
AT_THE_EDGE, REACH = 10, 7.0  # points that give the spacing there, and the spacings within which the edge lies
ROUND = 10.0  # a round number must be this many times rarer than that reach
ENOUGH_ROWS = 100_000  # to show that order
SORTED = 0.9  # the share of the steps along which the likelihood rises, in a file of dead points

# A run that lists its last live points has all of them above its last contour. One that was cut has about √n there.
STILL_ALIVE = 1 / 3
LAST_WEIGHT = 0.05  # of the posterior, in as many last deaths as there were live points: more leaves a hole that shows
SAME_WEIGHTS = 2e-3  # the total difference between two ways to weigh the same dead points
# Over a narrow range a flat prior and one that is flat in the log both fit, and the first is by far the more usual.
FLAT_IS_USUAL, DECIDED = math.log(100), 2.0  # log prior odds, and the log posterior odds that settle it

EVEN_PRIOR = (
    "The run does not store its prior. Its first live points are evenly spread{}, so the prior was taken to be flat. "
    "They cannot show a gentle slope or bend, and the bands do not allow for one. If the prior is not flat, pass "
    "log_density=lambda p: p[{!r}] + your_log_prior(p)."
)
UNFINISHED = (
    "The nested run stops short of the peak, and its last live points are missing. Let it finish, or put the file "
    "of its live points beside it."
)


def weights_of(log_l: Array, births: Array) -> Array:
    """Return the posterior weight of each dead point, from the contour that it was born within.

    With n points alive, a death leaves n / (n + 1) of the prior's volume X on average, and a point's weight is
    L (X_before − X_after) / 2 (Skilling, 2006, Nested sampling for general Bayesian computation).
    """
    valid = np.flatnonzero(log_l > births)
    order = valid[np.argsort(log_l[valid], kind="stable")]
    alive = _alive(log_l[order], births[order])
    log_x = np.concatenate([[0], np.cumsum(np.log(alive / (alive + 1))), [-np.inf]])
    logs = np.full(len(log_l), -np.inf)
    logs[order] = log_l[order] + log_x[:-2] + np.log1p(-np.exp(log_x[2:] - log_x[:-2]))
    return weights_from_logs(logs)


def are_its_own(weights: Array, log_l: Array, births: Array) -> bool:
    """Say whether weights are those of the dead points, and have not been changed since."""
    own = weights_of(log_l, births)
    return bool(np.abs(own / own.sum() - weights / weights.sum()).sum() < SAME_WEIGHTS)


def _alive(deaths: Array, births: Array) -> Array:
    """Return the number of live points just before each of the sorted deaths."""
    return np.searchsorted(np.sort(births), deaths, side="left") - np.arange(len(deaths))


def stops_short(log_l: Array, births: Array) -> bool:
    """Say whether the last live points are missing, while the deaths before them still held much of the posterior."""
    live = min(np.sum(births == births.min()), int(np.median(_alive(np.sort(log_l), births))))
    if np.sum(log_l > births.max()) >= STILL_ALIVE * live:
        return False
    weights = weights_of(log_l, births)[np.argsort(log_l)]
    return bool(weights[-live:].sum() > LAST_WEIGHT * weights.sum())


def is_in_order_of_death(log_l: Array) -> bool:
    """Say whether the likelihood rises, or falls, from row to row as in no Markov chain."""
    steps = np.diff(log_l[np.isfinite(log_l)][:ENOUGH_ROWS])
    return bool(len(steps) and max(np.mean(steps > 0), np.mean(steps < 0)) > SORTED)


def without_prior(run: Run, likelihood: str) -> Run:
    """Mark a run as independent draws whose column `likelihood` lacks the prior."""
    facts = {**run.facts, "independent": True, "advice": NO_PRIOR.format(likelihood)}
    return replace(run, log_p=None, statistics=(*run.statistics, likelihood), facts=facts)


def with_prior_from_births(run: Run, likelihood: str, births: Array) -> Run:
    """Add the prior, if the points that were drawn from all of it are even in each parameter or in its log."""
    run, first = without_prior(run, likelihood), births < LOG_ZERO
    if stops_short(run.columns[likelihood], births):
        return replace(run, facts={**run.facts, "problems": (UNFINISHED,)})
    sampled = [name for name in run.columns if name not in (*run.derived, *run.statistics)]
    if first.sum() < FEWEST_FROM_THE_PRIOR or not sampled:
        return run
    log_p, bounds, in_logs = run.columns[likelihood], dict[str, Range](), list[str]()
    for name in sampled:
        y = run.columns[name]
        chances = [_evenness(own, first) for own in ([y, np.log(y)] if y.min() > 0 else [y])]
        odds = _odds_of_flat(y, first) if y.min() > 0 and np.ptp(y) else math.inf
        if not (abs(odds) > DECIDED and chances[0 if odds > 0 else -1] > UNEVEN / len(sampled)):
            return run
        if odds < 0:
            log_p, in_logs = log_p - np.log(y), [*in_logs, name]
        bounds[name] = _edge(np.sort(y)), _edge(np.sort(y)[::-1])
    where = f" ({', '.join(in_logs)} on a log scale)" if in_logs else ""
    return with_assumed_prior(run, log_p, bounds, EVEN_PRIOR.format(where, likelihood))


def with_assumed_prior(run: Run, log_p: Array, bounds: Mapping[str, Range], assumption: str) -> Run:
    """Give a run a log posterior that rests on an assumption. Bounds that its files state come first."""
    return replace(run, log_p=log_p, bounds={**bounds, **run.bounds}, facts={**run.facts, "assumption": assumption})


def _odds_of_flat(y: Array, first: Array) -> float:
    """Return the log odds that the first points are even in y, and not in its log."""
    return FLAT_IS_USUAL + float(np.sum(np.log(y[first] * np.log(y.max() / y.min()) / np.ptp(y))))


def _evenness(y: Array, first: Array) -> float:
    """Return the chance of so large a distance from the flat law over the range of all points.

    Cramér and von Mises's test is weak against a broad bell, the likeliest other prior, so the spread has its own.
    """
    if not (np.isfinite(y).all() and np.ptp(y)):
        return 0.0
    u = (y[first] - y.min()) / np.ptp(y)
    spread = (np.mean((u - 0.5) ** 2) - 1 / 12) * math.sqrt(180 * len(u))  # standard normal if u is uniform
    return float(min(stats.cramervonmises(u, "uniform").pvalue, stats.norm.cdf(spread)))


def _edge(ordered: Array) -> float | None:
    """Return the round number, or the multiple of π / 2, that lies just beyond the first of some sorted values."""
    reach = REACH * (ordered[0] - ordered[AT_THE_EDGE]) / AT_THE_EDGE
    if not reach:
        return None
    finest = math.ceil(math.log10(ROUND * abs(reach)))
    steps: Sequence[float] = [10.0 ** (finest + 1), 5 * 10.0**finest, 10.0**finest, math.pi / 2]
    for step in (step for step in steps if step >= ROUND * abs(reach)):
        edge = step * (math.ceil if reach > 0 else math.floor)(ordered[0] / step)
        if abs(edge - ordered[0]) <= abs(reach):
            return edge if step == math.pi / 2 else float(f"{edge:.12g}")
    return None
