"""Weights on the draws: the source's own, and those that the caller adds to them."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from postmarg.adapters.traces import alignment
from postmarg.adapters.traces.stacked import unstacked
from postmarg.adapters.traces.trace import ADDED, SAMPLE_DIMS, WEIGHT, Trace, table
from postmarg.adapters.traces.weight_names import is_log_weight, is_numbered_weight, is_weight, log_weight_unit
from postmarg.core.errors import InputError, listing, unknown_name
from postmarg.core.types import Array
from postmarg.posterior.inputs.draws import Draws
from postmarg.posterior.inputs.reweighting import with_log_weights

AS_WEIGHTS = "the weight of each row"
SAME = 1e-6  # in logs: weights that are this close to proportional are one set, given twice
AS_COMMON = 0.5  # as the commonest count: a chain that seldom moves has about as many twos as ones

TAKEN_FOR_WEIGHTS = "The column {!r} was taken for the {} of the draws. If it is a parameter, pass weights=False."
GIVEN_TWICE = "The weights that were passed are the source's own, so they count once. Leave them out."
NOT_WEIGHTS = (
    "The column {0!r} is named like a weight, but has negative values, so it was left out. If it holds log weights, "
    'pass log_weights="{0}". If it is a parameter, pass weights=False.'
)


def logs_of(weights: Array, argument: str = "weights") -> Array:
    """Return the logs of weights, which must be finite and not negative."""
    bad = ~(np.isfinite(weights) & (weights >= 0))
    if bad.any() or not weights.any():
        raise InputError(
            f"{argument} must be finite, not negative and not all zero, but {bad.sum() or weights.size} are not. "
            "Pass log weights as log_weights=."
        )
    with np.errstate(divide="ignore"):
        return np.log(weights)


def attached(trace: Trace, given: Any, argument: str) -> Trace:
    """Put `weights` or `log_weights`, an array or a name, among the statistics, to be selected with the draws."""
    if given is None or given is False or (isinstance(given, str) and given == trace.weighted_by):
        return trace
    if isinstance(given, str):
        trace, given = _without(trace, given, argument)
    return with_statistic(trace, ADDED[argument], given, argument)


def _without(trace: Trace, name: str, argument: str) -> tuple[Trace, Array]:
    """Take out a variable that holds weights."""
    group = trace.posterior if name in trace.posterior else trace.stats
    if name not in group or not set(SAMPLE_DIMS) <= set(group[name].dims):
        raise unknown_name(name, trace.posterior.data_vars, f"variable, named in {argument}=,")
    groups = {**trace.groups, "posterior": trace.posterior.drop_vars(name, errors="ignore")}
    statistics = tuple(own for own in trace.statistics if own != name)
    shorter = replace(trace, groups=groups, statistics=statistics, omitted={**trace.omitted, name: AS_WEIGHTS})
    return shorter, np.asarray(table(group[name]), dtype=float).ravel()


def with_guessed_weights(trace: Trace, parameters: Collection[str]) -> Trace:
    """Take a column that is named like a weight for one, unless it is among those known to be `parameters`."""
    scalars = [str(name) for name, array in trace.posterior.items() if array.ndim == 2 and array.dtype.kind in "iuf"]
    # Several numbered weights are a mixture's.
    numbered, found = [name for name in scalars if is_numbered_weight(name)], {}
    for name in (name for name in scalars if (is_weight(name) or [name] == numbered) and name not in parameters):
        trace, values = _without(trace, name, "weights")
        if is_log_weight(name):
            found[name] = values * log_weight_unit(name)
        elif np.nanmin(values) < 0:
            omitted = {**trace.omitted, name: "named like a weight"}
            trace = replace(trace, omitted=omitted, cautions=(*trace.cautions, NOT_WEIGHTS.format(name)))
        else:
            found[name] = logs_of(values, f"The weights in the column {name!r}")
    given = [own for own in (_own_logs(trace), added_log_weights(trace)) if own is not None]
    others = {name: logs for name, logs in found.items() if not any(_are_alike(logs, own) for own in given)}
    if not others:
        return trace
    name, logs = next(iter(others.items()))
    has_own = (own := trace.weights()) is not None and np.ptp(own) > 0
    if has_own or not all(_are_alike(logs, other) for other in others.values()):
        names = listing(map(repr, filter(None, [trace.weighted_by, *others])))
        raise InputError(
            f"Several columns look like weights, and differ: {names}. Keep one, and drop or rename the rest."
        )
    with np.errstate(invalid="ignore"):  # a NaN is reported later, with its count
        trace = with_statistic(trace, WEIGHT, np.exp(logs - np.fmax.reduce(logs)), "weights")
    caution = TAKEN_FOR_WEIGHTS.format(name, "log weights" if is_log_weight(name) else "weights")
    return replace(trace, weighted_by=name, guessed=True, cautions=(*trace.cautions, caution))


def _are_alike(first: Array, second: Array) -> bool:
    with np.errstate(invalid="ignore"):
        return bool(np.allclose(np.exp(first - first.max()), np.exp(second - second.max()), rtol=SAME, atol=1e-14))


def _own_logs(trace: Trace) -> Array | None:
    own = trace.weights()
    return None if own is None else logs_of(own, "The source's own weights")


def added_log_weights(trace: Trace) -> Array | None:
    """Return the logs of the weights that the caller has added, if any."""
    parts = []
    if ADDED["weights"] in trace.stats:
        parts.append(logs_of(table(trace.stats[ADDED["weights"]])[:, 0]))
    if ADDED["log_weights"] in trace.stats:
        parts.append(logs := table(trace.stats[ADDED["log_weights"]])[:, 0])
        if (bad := np.isnan(logs) | np.isposinf(logs)).any():
            raise InputError(f"log_weights must be numbers or −inf, but {bad.sum()} are NaN or +inf. Mend those.")
    return np.sum(parts, axis=0) if parts else None


def with_statistic(trace: Trace, name: str, given: Any, argument: str) -> Trace:
    """Put an array with a value for each draw among the trace's statistics. `argument` names it in errors."""
    posterior = trace.posterior
    shape = (posterior.sizes["chain"], posterior.sizes["draw"])
    coords = {dim: posterior[dim] for dim in SAMPLE_DIMS if dim in posterior.coords}
    template = xr.DataArray(np.broadcast_to(0.0, shape), coords, SAMPLE_DIMS)
    if isinstance(given, xr.DataArray):
        given = alignment.like(unstacked(given), template, f"the {argument}")
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{argument} must be an array of numbers or the name of a variable, but got {given!r}."
        ) from error
    if values.shape not in (shape, (template.size,)):
        raise InputError(f"{argument} has shape {values.shape}, but the draws have (chain, draw) shape {shape}.")
    statistics = trace.stats.assign({name: template.copy(data=values.reshape(shape))})
    return replace(trace, groups={**trace.groups, "sample_stats": statistics})


def _count_repeats(logs: Array) -> bool:
    """Say whether weights count the repeats of a Metropolis chain, which leave its target as it was.

    Those are whole numbers, and one is the commonest. Importance weights that were rounded have no such ones.
    """
    if not np.isfinite(logs).all():
        return False
    counts = np.exp(np.minimum(logs, 50))
    values, times = np.unique(np.round(counts), return_counts=True)
    is_whole = np.allclose(counts, np.round(counts), rtol=1e-9, atol=0)
    return bool(is_whole and values[0] == 1 and times[0] > AS_COMMON * times.max())


def with_weights(draws: Draws, trace: Trace) -> Draws:
    """Attach the source's own weights, times any that the caller has added. Only their ratios matter."""
    own, added = _own_logs(trace), added_log_weights(trace)
    if own is not None and added is not None and _are_alike(own, added):
        added, draws = None, replace(draws, cautions=(*draws.cautions, GIVEN_TWICE if np.ptp(own) else ""))
    if own is not None and trace.guessed and not _count_repeats(own - max(own.min(), -1e300)):
        own, added = None, own if added is None else own + added
    if own is not None:
        draws = with_log_weights(draws, own)
    if added is None:
        return draws
    may_repeat = own is None and ADDED["log_weights"] not in trace.stats and not draws.describes_the_run
    if (may_repeat and _count_repeats(added)) or np.ptp(np.maximum(added, -1e300)) < SAME:
        return with_log_weights(draws, added)
    return replace(with_log_weights(draws, added), unsettled=None if draws.describes_the_run is False else added)
