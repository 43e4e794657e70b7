"""The entry point for pairs: from any source to its two-dimensional marginals."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from postmarg.api import doubts, read_selected, reading
from postmarg.core.cluster import check_client
from postmarg.core.errors import listing, warn
from postmarg.core.workers import count_workers
from postmarg.posterior.marginal.pipeline import plan_of
from postmarg.posterior.methods.surrogate import AUTO
from postmarg.posterior.pairs.collection import Pairs
from postmarg.posterior.pairs.pipeline import estimate_pairs


def pairs(
    trace: Any,
    *,
    model: Any = None,
    gradients: Any = None,
    log_density: Any = None,
    bounds: Mapping[str, Any] | None = None,
    circular: str | Sequence[str] | Mapping[str, float] | None = None,
    weights: Any = None,
    contrasts: Sequence[str] | Mapping[str, Any] | None = None,
    derived: Mapping[str, Callable[..., Any]] | None = None,
    var_names: str | Sequence[str] | None = None,
    filter_vars: str | None = None,
    coords: Mapping[str, Any] | None = None,
    group: str = "posterior",
    discard: float = 0,
    thin: int = 1,
    nan_policy: str = "raise",
    progress: bool | None = None,
    client: Any = None,
    workers: int | None = None,
    constraint: Callable[..., Any] | None = None,
    log_weights: Any = None,
    reweight: Callable[..., Any] | None = None,
    data: Any = None,
) -> Pairs:
    """Estimate the joint density of every pair of the selected quantities, and their marginals.

    The log density is a tensor spline, fitted to the draws and to the two gradients, from which Stein control
    variates have taken the noise. Without gradients, a stored log density or the draws alone serve.

    Parameters
    ----------
    trace, model, data, gradients, log_density, bounds, circular, weights, log_weights, reweight, constraint
        The source, as in `marginals`.
    contrasts, derived, var_names, filter_vars, coords, group, discard, thin
        The selection, as in `marginals`. It may hold up to 40 continuous quantities.
    nan_policy, progress, client, workers
        As in `marginals`.

    Returns
    -------
    Pairs

    Raises
    ------
    InputError
        If the input cannot be used. A doubtful pair is returned with ``reliable=False``, and a warning.

    References
    ----------
    The section "Pairs" of the method page.

    Examples
    --------
    >>> x = np.random.default_rng(0).normal(size=(4, 1000, 2))
    >>> joint = postmarg.pairs({"x": x}, gradients={"x": -x})
    >>> print(np.round(joint["x[0]", "x[1]"].pdf(0, 0).value, 3))
    0.159
    """
    check_client(client)
    processes = count_workers(workers)
    draws, selections = read_selected(trace, **reading(locals()))
    plan = plan_of(draws, AUTO, workers=processes)
    result = estimate_pairs(plan, selections, progress, client)
    parts = doubts(result.marginals, plan.draws, "auto")
    flagged = [key for key, pair in result.items() if not pair.reliable and all(m.reliable for m in pair.marginals)]
    if flagged:
        parts.append(f"Unreliable: {listing(f'({a}, {b})' for a, b in flagged)}. {result[flagged[0]].notes[0]}")
    for reason in dict.fromkeys(result.skipped.values()):
        names = listing(f"({a}, {b})" for (a, b), own in result.skipped.items() if own == reason)
        parts.append(f"No joint density for {names}: {reason}.")
    if parts:
        warn(" ".join(parts))
    return result
