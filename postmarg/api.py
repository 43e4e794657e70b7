"""The entry point for posteriors: from any source to its marginals."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from postmarg.adapters import to_draws
from postmarg.adapters.traces.bounds import Angles, periods_of, with_angles, with_bounds
from postmarg.core.cluster import check_client
from postmarg.core.errors import InputError, listing, unknown_name, warn
from postmarg.core.jit import must_compile
from postmarg.core.progress import tell
from postmarg.core.types import Seed
from postmarg.core.workers import count_workers
from postmarg.posterior.checks.arrangement import arranged
from postmarg.posterior.inputs.contrasts import Contrasts, select_with_contrasts, sums_among
from postmarg.posterior.inputs.draws import Draws
from postmarg.posterior.inputs.functions import with_constraint, with_derived
from postmarg.posterior.inputs.reweighting import reweighted, settled, with_checked_weights
from postmarg.posterior.inputs.selection import Selection
from postmarg.posterior.inputs.validation import validated
from postmarg.posterior.marginal.marginals import Marginals
from postmarg.posterior.marginal.pipeline import plan_of, run
from postmarg.posterior.methods.table import METHODS

# The keywords that say what to read and what to select. Every entry point passes them on to `read_selected`.
READING = (
    *("model", "data", "gradients", "log_density", "bounds", "circular", "constraint"),
    *("weights", "log_weights", "reweight", "group", "discard", "thin", "nan_policy", "progress"),
    *("derived", "contrasts", "var_names", "filter_vars", "coords"),
)
COMPILING = "postmarg is compiling its inner loops. That takes up to half a minute, and happens once after installing."
NO_SEED = "rng= has no effect on marginals, which always give the same result for the same trace. Leave it out."


def marginals(
    trace: Any,
    *,
    model: Any = None,
    gradients: Any = None,
    bounds: Mapping[str, Any] | None = None,
    circular: str | Sequence[str] | Mapping[str, float] | None = None,
    weights: Any = None,
    contrasts: Contrasts = None,
    var_names: str | Sequence[str] | None = None,
    filter_vars: str | None = None,
    coords: Mapping[str, Any] | None = None,
    method: str = "auto",
    shift: float | str = "auto",
    nan_policy: str = "raise",
    progress: bool | None = None,
    client: Any = None,
    rng: Seed = None,
    group: str = "posterior",
    derived: Mapping[str, Any] | None = None,
    log_density: Any = None,
    discard: float = 0,
    thin: int = 1,
    workers: int | None = None,
    constraint: Callable[..., Any] | None = None,
    log_weights: Any = None,
    reweight: Callable[..., Any] | None = None,
    data: Any = None,
) -> Marginals:
    """Estimate posterior marginal densities from draws and their gradients.

    Every gradient method rests on f(s) = E[w(x) h + w′(x)], where h is the gradient of the log
    posterior along x and w drops by one at s (Laub, Salomone and Botev, equation 5).

    Parameters
    ----------
    trace : InferenceData, any xarray object, dict, DataFrame, path, list of paths, or a sampler's own object
        A dict holds arrays shaped (chain, draw, ...). Files are .nc, .zarr, Parquet or CSV, or a sampler's own:
        those may be named by their root or their folder.
    model : PyMC, Bambi, CmdStanPy or BridgeStan model, or path, optional
        Gives the gradients and the bounds. An enclosing ``with model:`` block is found. A path is that of a CmdStan
        executable, which is run, or of a .stan program.
    gradients : dict or callable, optional
        The gradient of the log density of the values as given: arrays shaped like the draws,
        or a function from one draw, as a dict, to a dict of gradients.
    bounds : dict, optional
        ``(lower, upper)`` by variable or by label. Either may be None, a number or an array.
    circular : dict, str or list of str, optional
        Variables that are angles, each with its period, as in ``{"phase": 360}``. Names alone mean radians.
    weights : array or str, optional
        Importance weights shaped (chain, draw), or the name of the variable that holds them. They multiply any that
        the source has. False says that a column with a name such as "weight" is a parameter.
    contrasts : list or dict, optional
        Weighted sums to add, such as ``["beta[a] - beta[b]"]`` or ``{"total": {"a": 1, "b": 0.5}}``.
        `pairwise` gives all those of a factor.
    var_names, filter_vars, coords : optional
        Select variables and elements, as in ArviZ. `var_names` may also hold labels and contrasts.
    method : {"auto", "stein", "conditional", "surrogate", "smooth", "sensitivity", "kde"}
        "auto" is "stein" where gradients exist and pass the checks, and otherwise "smooth" on
        the draws alone. For a group effect such as τ·z it is "conditional" if that is more precise.
        With a log density in place of gradients it is "surrogate", where that beats the draws alone.
        "sensitivity" is the published estimator.
    shift : float or "auto"
        The linear shift of "sensitivity". "auto" is the limit of a large shift.
    nan_policy : {"raise", "omit"}
        "omit" drops every draw that holds a NaN or an infinite value.
    progress : bool, optional
        By default a bar appears on a terminal or in a notebook, after a second.
    client : dask.distributed.Client, optional
        Fit the marginals on a cluster. The result is the same.
    rng : optional
        Deprecated. It has no effect: no marginal method is random, so the same trace always gives the same result.
    group : str
        The group of the trace to read, such as "prior". A PyMC model then gives the gradients of its prior.
    derived : dict, optional
        Functions of one draw to add, such as ``{"ratio": lambda p: p["a"] / p["b"]}``. Each gets a mapping
        from names and labels to NumPy values, and returns a number or an array. A Series, a DataArray or a dict
        gives its labels. They use the gradients where they can.
    log_density : array, str or callable, optional
        Without gradients: the log posterior of the values as given, up to a constant. It is an array shaped
        (chain, draw), the name of a variable or a statistic, or a function of one draw. Every continuous variable
        is then taken for a sampled parameter.
    discard : int or float
        The draws to drop from the start of each chain: a number, or a fraction under one.
    thin : int
        Keep one draw in this many.
    workers : int, optional
        The processes to use, here and in `summary`. By default there is one for each core, up to eight, or as many as
        the environment variable POSTMARG_WORKERS says. The result is the same for any number.
    constraint : callable, optional
        A cut in the prior that `bounds` cannot state, as in ``lambda p: p["w0"] + p["wa"] < 0``. It is a function of
        one draw, and is true where the prior allows that.
    log_weights : array or str, optional
        As `weights`, but their logarithms, at any offset.
    reweight : callable, optional
        Moves the run to a new prior or new data, and keeps the gain. It is a function of one draw, and gives the log
        of the new density over the old.
    data : path or dict, optional
        The data that a CmdStan executable was sampled with.

    Returns
    -------
    Marginals

    Raises
    ------
    InputError
        If the input cannot be used. A doubtful result is returned with ``reliable=False``.
        That, and any `cautions` about the run as a whole, make one warning.

    References
    ----------
    Laub, Salomone and Botev (2017), Monte Carlo estimation of the density of the sum of dependent random variables.

    Examples
    --------
    >>> x = np.random.default_rng(0).normal(size=(4, 1000))
    >>> result = postmarg.marginals({"x": x}, gradients={"x": -x})
    >>> print(result["x"].method, np.round(result["x"].pdf(0).value, 3))
    stein 0.399
    """
    if not isinstance(method, str) or method not in METHODS:
        raise unknown_name(method, METHODS, "method")
    check_client(client)
    offset, processes = _shift(shift, method), count_workers(workers)
    if rng is not None:
        warnings.warn(NO_SEED, DeprecationWarning, stacklevel=2)
    draws, selections = read_selected(trace, **reading(locals()))
    plan = plan_of(draws, METHODS[method], offset, processes)
    draws = plan.draws
    if METHODS[method].needs_gradients and not draws.blocks:
        needs = "a log density that it can use" if METHODS[method].uses_log_density else "gradients"
        raise InputError(f'method="{method}" needs {needs}. {draws.advice} Or use method="auto".')
    result = run(plan, selections, progress, client)
    if parts := doubts(result, draws, method):
        warn(" ".join(parts))
    return result


def reading(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return those of a call's arguments that say what to read."""
    return {name: arguments[name] for name in READING}


def read_selected(
    trace: Any,
    *,
    contrasts: Contrasts = None,
    var_names: str | Sequence[str] | None = None,
    filter_vars: str | None = None,
    coords: Mapping[str, Any] | None = None,
    nan_policy: str = "raise",
    derived: Mapping[str, Callable[..., Any]] | None = None,
    adds_derived: bool = True,
    constraint: Callable[..., Any] | None = None,
    reweight: Callable[..., Any] | None = None,
    bounds: Mapping[str, Any] | None = None,
    circular: Angles = None,
    **source: Any,
) -> tuple[Draws, list[Selection]]:
    """Read a source, select from it, refuse what cannot be used, and put the draws in order.

    Derived quantities are selected even if `var_names` leaves them out, unless `adds_derived` is false.
    """
    coords = dict(coords or {})
    thinning: dict[str, Any] = {dim: coords.pop(dim) for dim in ("chain", "draw") if dim in coords}
    names = list(derived) if isinstance(derived, Mapping) else []
    (bounds, later_bounds), (circular, later_angles) = _split(bounds, names), _split(periods_of(circular), names)
    sums = sums_among(contrasts)
    (bounds, last_bounds), (circular, last_angles) = _split(bounds, sums), _split(circular, sums)
    draws = to_draws(trace, thinning=thinning, bounds=bounds, circular=circular, **source)
    if must_compile():
        tell(COMPILING, source.get("progress"))
    draws = with_derived(draws, derived, source.get("progress"))
    draws = with_bounds(with_angles(draws, later_angles), later_bounds)
    draws, selections = select_with_contrasts(
        draws, contrasts, var_names, filter_vars, coords, names if adds_derived else []
    )
    draws, is_final = with_bounds(with_angles(draws, last_angles), last_bounds), reweight is None
    draws = settled(validated(with_checked_weights(draws, flags=is_final), selections, nan_policy, is_final))
    if not is_final:
        draws = with_checked_weights(reweighted(draws, reweight, source.get("progress")))
        draws = validated(draws, selections, nan_policy)
    if draws.source and (draws.is_reweighted or draws.unsettled is not None):
        worth = draws.count / float(np.mean(draws.weights**2))
        draws = replace(draws, source=f"{draws.source} Reweighted, its rows are worth {worth:,.0f} equal ones.")
    return with_constraint(arranged(draws, selections), constraint), selections


def _split(by_name: Any, derived: Sequence[str]) -> tuple[Any, dict[str, Any]]:
    """Return the entries that concern the source's variables, and those that concern derived quantities."""
    if not isinstance(by_name, Mapping):
        return by_name, {}
    later = {name: own for name, own in by_name.items() if name in derived or str(name).partition("[")[0] in derived}
    return {name: own for name, own in by_name.items() if name not in later}, later


def _shift(shift: float | str, method: str) -> float:
    if shift == "auto":
        return math.inf
    if not METHODS[method].takes_shift:
        raise InputError(f'shift= belongs to method="sensitivity", not to "{method}". Remove one or change the other.')
    if isinstance(shift, str) or math.isnan(shift):
        raise InputError(f'shift must be a number or "auto", but got {shift!r}.')
    return float(shift)


def doubts(result: Marginals, draws: Draws, method: str) -> list[str]:
    """Return the sentences of a call's one warning."""
    parts = []
    if not draws.blocks and method == "auto" and result:
        parts.append(f"There are no gradients, so these densities are little better than a KDE. {draws.advice}")
    # A sampler's stored gradients are tied to a variable only if a standard transform gives its values.
    sampled = {block.name for block in draws.blocks}
    unused = [
        s.name
        for s in result.selections
        if s.name in sampled
        and draws.log_values is None
        and METHODS[method].uses_gradients
        and not ((own := draws.variables[s.name]).function or own.note)
        and any(
            own.coordinates[element] < 0 and label in result
            for label, element in zip(s.labels, s.elements, strict=True)
        )
    ]
    if unused:
        parts.append(
            f"The stored gradients of {listing(unused)} go unused, wholly or in part, because no transform of a single "
            "coordinate gives those values. With a PyMC model, pass model= to use them."
        )
    unreliable = [marginal for marginal in result.values() if not marginal.reliable]
    if unreliable:
        first = unreliable[0]
        parts.append(f"Unreliable: {listing(m.label for m in unreliable)}. {first.label}: {first.notes[0]}")
    # Discrete and constant variables are ordinary, unless they are all there is.
    odd = [f"{label} ({why})" for label, why in result.skipped.items() if label in result.stuck or not result]
    if odd:
        parts.append(f"No density for {listing(odd)}.")
    return [*parts, *result.cautions]
