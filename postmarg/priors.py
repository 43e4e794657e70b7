"""The entry point for drawing priors against posteriors."""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from postmarg.api import READING, doubts, read_selected
from postmarg.core.errors import InputError, listing, unknown_name, warn
from postmarg.core.threads import single_threaded
from postmarg.core.types import Array, Seed
from postmarg.core.workers import count_workers
from postmarg.plots.marginals import capped, plot_priors
from postmarg.posterior.bayes.prior import prior_of_model
from postmarg.posterior.marginal.pipeline import owners_of, plan_of, run
from postmarg.posterior.methods.surrogate import AUTO

NO_PRIOR = "Pass a model whose prior is proper and can be sampled, or a trace with a prior group."


def plot_prior_posterior(
    trace: Any,
    *,
    ax: Any = None,
    prob: float = 0.95,
    figsize: tuple[float, float] | None = None,
    log: Any = None,
    rng: Seed = 0,
    workers: int | None = None,
    **source: Any,
) -> Array:
    """Draw each posterior marginal with the prior of the same quantity, on the posterior's axis.

    The prior is exact where the model states it, and otherwise from the trace's prior draws or the model's.
    Contrasts and derived quantities get theirs too, and Bambi's intercept is uncentred in both.

    Parameters
    ----------
    trace
        Anything that `marginals` reads.
    ax, prob, figsize, log
        As in `Marginals.plot`.
    rng : optional
        Seeds prior draws from the model, if they are needed.
    workers : int, optional
        As in `marginals`.
    **source
        `model`, `var_names`, `coords`, `contrasts`, `derived` and the other keywords with which `marginals` reads.

    Returns
    -------
    ndarray of Axes

    Examples
    --------
    >>> import xarray as xr
    >>> x = np.random.default_rng(0).normal(size=(4, 1000))
    >>> groups = {"posterior": x, "prior": 3 * x}
    >>> trace = xr.DataTree.from_dict({k: xr.Dataset({"x": (("chain", "draw"), v)}) for k, v in groups.items()})
    >>> len(postmarg.plot_prior_posterior(trace, gradients={"x": -x}))
    1
    """
    for keyword in source.keys() - set(READING) | source.keys() & {"group"}:
        raise unknown_name(keyword, set(READING) - {"group"}, "argument of plot_prior_posterior named")
    draws, selections = read_selected(trace, **source)
    plan = plan_of(draws, AUTO, workers=count_workers(workers))
    result, sample = run(plan, selections, source.get("progress")), plan.draws.prior_draws
    tables = cache(lambda: sample(rng) if sample else {})
    draws, owners = replace(plan.draws, prior_draws=lambda _: tables()), owners_of(plan.draws, selections)
    labels = capped(result)
    with single_threaded(), np.errstate(all="ignore"):
        priors = {label: prior_of_model(draws, *owners[label], result[label], rng) for label in labels}
    unknown = [label for label, prior in priors.items() if prior is None]
    if len(unknown) == len(labels):
        raise InputError(f"The prior of {listing(unknown)} is not known. {NO_PRIOR}")
    parts = doubts(result, draws, "auto") + [f"The prior of {listing(unknown)} is not known. {NO_PRIOR}"] * bool(
        unknown
    )
    if draws.is_reweighted:
        parts.append("The run was reweighted, and the prior that is drawn is that of the model that was sampled.")
    if parts:
        warn(" ".join(parts))
    return plot_priors({label: result[label] for label in labels}, priors, ax, prob, figsize, log)
