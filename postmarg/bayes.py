"""The entry point for Bayes factors."""

import math
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from postmarg.api import READING, read_selected
from postmarg.core.errors import InputError, listing, unknown_name, warn
from postmarg.core.threads import single_threaded
from postmarg.core.types import Seed
from postmarg.posterior.bayes.conditional import conditional_density
from postmarg.posterior.bayes.prior import Null, find_prior
from postmarg.posterior.bayes.savage_dickey import BayesFactor, savage_dickey_ratio
from postmarg.posterior.marginal.pipeline import plan_of, run
from postmarg.posterior.methods.surrogate import AUTO

OLD_PRIOR = (
    "The run was reweighted, and this uses the prior of the model that was sampled. Pass the prior that now holds as "
    "prior=, even if it is the same."
)
SIDES = {"two-sided": 0, "greater": 1, "less": -1}
SOURCE = [name for name in READING if name not in ("log_density", "var_names", "group")]


def bayes_factor(
    trace: Any,
    var_name: str,
    *,
    ref_val: float | tuple[float | None, float | None] = 0,
    alternative: str = "two-sided",
    prior: Any = None,
    log_density: Any = None,
    rng: Seed = None,
    **source: Any,
) -> BayesFactor:
    """Weigh the evidence against a null hypothesis about one scalar.

    For a point null this is the Savage–Dickey ratio, BF10 = prior density / posterior density at
    the null. It is a Bayes factor if the null model's prior on the other parameters is the full
    prior conditioned on the null. For an interval it is the ratio of posterior to prior odds.

    Parameters
    ----------
    trace
        Anything that `marginals` reads.
    var_name : str
        A label such as "beta[bmi]", or a contrast.
    ref_val : float or (low, high)
        The null: a point, which may be a bound, or an interval. None leaves a side open.
    alternative : {"two-sided", "greater", "less"}
        Restricts the alternative of a point null.
    prior : SciPy distribution, float or array, optional
        Needed only if neither the model nor the trace gives the prior. A number is the prior density
        at a point null, or the prior probability of an interval. An array holds prior draws.
        A distribution or draws are cut to the bounds. Whatever contradicts the model is flagged.
    log_density : array, str or callable, optional
        Without a model: the log posterior, as in `marginals`. A function of one draw also
        gives the density at a null far beyond the draws, by conditional Monte Carlo.
    rng : optional
        Seeds prior draws from the model, if they are needed.
    **source
        `model`, `data`, `gradients`, `bounds`, `circular`, `weights`, `log_weights`, `reweight`, `derived`,
        `constraint`, `coords`, `discard`, `thin`, `nan_policy` and `progress`, as in `marginals`.

    Returns
    -------
    BayesFactor

    Examples
    --------
    >>> x = np.random.default_rng(0).normal(size=(4, 1000))
    >>> evidence = postmarg.bayes_factor({"x": x}, "x", gradients={"x": -x}, prior=stats.norm(0, 3))
    >>> print(np.round(evidence.bf01.value, 2))
    3.0
    """
    if alternative not in SIDES:
        raise unknown_name(alternative, SIDES, "alternative")
    for keyword in source:
        if keyword not in SOURCE:
            raise unknown_name(keyword, SOURCE, "argument of bayes_factor named")
    null = _null(ref_val, SIDES[alternative])
    draws, selections = read_selected(trace, var_names=var_name, log_density=log_density, adds_derived=False, **source)
    labels = [label for selection in selections for label in selection.labels]
    if len(labels) != 1:
        raise InputError(
            f"A Bayes factor is about one scalar, but {var_name!r} has several. Choose from: {listing(labels)}."
        )
    plan = plan_of(draws, AUTO)
    draws, posterior = plan.draws, run(plan, selections, source.get("progress"))[labels[0]]
    variable, element = draws.variables[selections[0].name], int(selections[0].elements[0])
    support = posterior.declared_support
    if draws.is_reweighted and prior is not None:  # the model's own prior may be the old one
        draws, variable = replace(draws, prior_draws=None), replace(variable, log_prior=None)
    if posterior.wraps_at is not None:
        null = _within_the_turn(null, posterior.wraps_at, posterior.period)
    if not isinstance(null, tuple) and posterior.wraps_at is None and not support.lower <= null <= support.upper:
        raise InputError(
            f"The null {null:g} lies outside the bounds of {var_name!r}, ({support.lower:g}, {support.upper:g})."
        )

    with single_threaded(), np.errstate(all="ignore"):
        law, conflict = find_prior(draws, variable, element, posterior, prior, null, rng)
        ready = cache(
            lambda: (
                None
                if draws.gradient_fault
                else conditional_density(draws, variable, element, posterior, plan.source.control_weights)
            )
        )
        result = savage_dickey_ratio(posterior, law, null, SIDES[alternative], ready)
    if conflict := conflict or (OLD_PRIOR if draws.is_reweighted and prior is None else ""):
        result = replace(result, log_bf10=replace(result.log_bf10, reliable=False, notes=(conflict, *result.notes)))
    doubts = [] if result.reliable else [f"{result.label}: {result.notes[0]}"]
    if doubts or result.cautions:
        warn(" ".join([*doubts, *result.cautions]))
    return result


def _within_the_turn(null: Null, start: float, period: float) -> Null:
    """Move a point into an angle's stored range. An interval must lie there already."""
    if not isinstance(null, tuple):
        return null if start <= null <= start + period else start + (null - start) % period
    if any(math.isfinite(end) and not start <= end <= start + period for end in null):
        raise InputError(
            f"The null {null} crosses the seam of this angle, whose range is ({start:g}, {start + period:g}). "
            "Store the draws in a range that holds the whole interval."
        )
    return null


def _null(ref_val: Any, side: int) -> Null:
    try:
        if np.ndim(ref_val) == 0 and math.isfinite(ref_val):
            return float(ref_val)
        low, high = ref_val
        interval = (-math.inf if low is None else float(low), math.inf if high is None else float(high))
    except (TypeError, ValueError) as error:
        raise InputError(f"ref_val must be a finite number or (low, high), but got {ref_val!r}.") from error
    if not interval[0] < interval[1] or side:
        raise InputError(f"An interval null needs low < high, and takes no alternative=, but got {ref_val!r}.")
    return interval
