"""A file per source of draws. Each gives `Draws`."""

import os
import sys
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from postmarg.adapters import stan
from postmarg.adapters.files.stan import files_of
from postmarg.adapters.formats import anesthetic, bilby, cobaya, emcee, getdist, reading
from postmarg.adapters.samplers import arrays, nutpie
from postmarg.adapters.samplers import log_density as stored
from postmarg.adapters.tables import frames
from postmarg.adapters.traces import stacked
from postmarg.adapters.traces.bounds import Angles, with_angles, with_bounds
from postmarg.adapters.traces.description import described
from postmarg.adapters.traces.trace import ADDED, LOG_DENSITY, Trace, as_trace
from postmarg.adapters.traces.warm_up import without_warm_up
from postmarg.adapters.traces.weights import attached, with_guessed_weights, with_statistic, with_weights
from postmarg.core.errors import InputError, first_line
from postmarg.posterior.inputs.draws import Draws
from postmarg.posterior.inputs.validation import check_count

NOT_EVALUATED = (
    "The model could not be evaluated on this trace ({}). Check that it is the model, with the data, "
    "that was sampled, and that the trace is whole: select elements with coords=. Or pass gradients= instead."
)
NO_BURN_IN = (
    "discard= was not applied: these rows are no chain, so their start is no burn-in and their weights need it."
)
CENTRED = "Bambi's prior draws hold the centred intercept, which is not the posterior's. Pass model= to uncentre it."
OTHER_GROUP = "The model's gradients belong to the posterior, not to this group. Pass gradients= to use your own."


def to_draws(
    source: Any,
    *,
    model: Any = None,
    gradients: Any = None,
    bounds: Mapping[str, Any] | None = None,
    circular: Angles = None,
    weights: Any = None,
    log_weights: Any = None,
    log_density: Any = None,
    thinning: Mapping[str, Any] | None = None,
    progress: bool | None = None,
    group: str = "posterior",
    discard: float = 0,
    thin: int = 1,
    data: Any = None,
) -> Draws:
    """Read any supported source. The arguments are those of `postmarg.marginals` and `postmarg.bayes_factor`."""
    if model is not None and (gradients is not None or log_density is not None):
        other = "log_density" if gradients is None else "gradients"
        raise InputError(f"Both model= and {other}= were given. Pass only one: a model gives its own.")
    added = {"weights": weights, "log_weights": log_weights}
    if isinstance(source, Draws):
        return with_bounds(with_angles(_weighted(source, added), circular), bounds)
    if comes_from(source, "numpyro") and gradients is None and log_density is None:
        model = source
    will_be_thinned = bool(thinning or discard) or thin != 1
    trace, gradients, log_density = _trace(source, gradients, added, log_density, group, will_be_thinned)
    # Where a model named the columns, one that is called weight is a parameter.
    is_plain = type(source) is dict or isinstance(source, pd.DataFrame) or trace.format == "a table"
    if (is_plain or trace.derived) and weights is not False and model is None and not callable(gradients):
        parameters = [*(trace.gradients or ()), *(bounds if isinstance(bounds, Mapping) else ())]
        parameters += [] if is_plain else [name for name in trace.posterior if name not in trace.derived]
        trace = trace if _enclosing_model(trace) else with_guessed_weights(trace, list(map(str, parameters)))
    trace = trace.thinned(thinning)
    rows = sum(trace.chain_lengths)
    if discard and trace.independent and trace.weights() is not None:
        trace, discard = replace(trace, cautions=(*trace.cautions, NO_BURN_IN)), 0
    trace = (trace if discard else without_warm_up(trace)).shortened(discard, thin)
    check_count(sum(trace.chain_lengths), "The trace")
    has_own = gradients is not None or trace.gradients is not None
    may_be_stans = not has_own and log_density is None and (model is None or stan.is_stans(model))
    if data is not None and not may_be_stans:
        raise InputError(stan.DATA_ALONE)
    if may_be_stans and group == "posterior" and (found := stan.from_stan(trace, source, model, data)):
        draws = replace(found, describes_the_run=True)
    elif log_density is not None and not has_own:
        draws = stored.from_log_density(trace, log_density, progress)
    else:
        draws = _with_gradients(trace, model, gradients, progress, group)
        draws = arrays.with_log_density(draws, log_density) if callable(log_density) else draws
    is_a_column = isinstance(log_density, str) and log_density in trace.posterior and not has_own
    suspects = [text for name, text in trace.suspects.items() if name != log_density]
    draws = replace(
        draws,
        diverging=trace.diverging(),
        gradients_from_model=model is not None or not has_own,
        statistics=trace.statistics,
        cautions=(*trace.cautions, *draws.cautions, *suspects),
        problems=(*trace.problems, *draws.problems),
        source=described(trace, draws, rows),
        omitted={**trace.omitted, **({log_density: "the log density"} if is_a_column else {})},
        independent=trace.independent,
    )
    if "prior" in trace.groups and draws.prior_draws is None:
        draws = replace(draws, prior_draws=lambda rng: _stored_prior(trace))
    if group == "prior" and model is None and _centred_intercepts(trace):
        draws = replace(draws, cautions=(*draws.cautions, CENTRED))
    draws = with_angles(with_angles(with_weights(draws, trace), circular), trace.periods)
    own = {name: pair for name, pair in trace.bounds.items() if not _is_angle(draws, name)}
    return with_bounds(draws, {**own, **(bounds or {})} if isinstance(bounds, Mapping | None) else bounds)


def _centred_intercepts(trace: Trace) -> list[str]:
    is_bambi = trace.posterior.attrs.get("modeling_interface") == "bambi"
    return [str(name) for name in trace.posterior if is_bambi and str(name).endswith("Intercept")]


def _stored_prior(trace: Trace) -> dict[str, Any]:
    return {name: table for name, table in trace.prior_tables().items() if name not in _centred_intercepts(trace)}


def _is_angle(draws: Draws, name: str) -> bool:
    return name in draws.variables and draws.variables[name].wraps_at is not None


def _weighted(draws: Draws, added: Mapping[str, Any]) -> Draws:
    """Add arrays of weights to draws that have been read already."""
    lengths = draws.chain_lengths
    shape = (len(lengths), lengths[0]) if len(set(lengths)) == 1 else (1, draws.count)
    trace = Trace({"posterior": xr.Dataset({"": (("chain", "draw"), np.broadcast_to(0.0, shape))})})
    for argument, given in added.items():
        trace = attached(trace, given, argument)
    return with_weights(draws, trace)


def _trace(
    source: Any, gradients: Any, added: Mapping[str, Any], log_density: Any, group: str, will_be_thinned: bool
) -> tuple[Trace, Any, Any]:
    """Open a source, and put into it whatever has a value for each draw. Return it, and what is left of the rest."""
    source = source.to_frame("x" if source.name is None else source.name) if isinstance(source, pd.Series) else source
    is_array = not (isinstance(log_density, str | None) or callable(log_density))
    given = {ADDED[argument]: own for argument, own in added.items()} | ({LOG_DENSITY: log_density} if is_array else {})
    given = {name: stacked.labelled_like(source, None, own)[1] for name, own in given.items()}
    gradients, joined = stacked.labelled_like(source, gradients, None)[0], set[str]()
    if isinstance(source, pd.DataFrame) and not anesthetic.owns(source):
        # Its rows will be sorted, so whatever belongs to them must travel with them.
        source, gradients, joined = frames.with_columns(source, gradients, given)
    trace = as_trace(_opened(source, group, will_be_thinned), gradients, group)
    for argument, name in ADDED.items():
        trace = trace if name in joined else attached(trace, given[name], argument)
    if is_array and LOG_DENSITY not in joined:
        trace = with_statistic(trace, LOG_DENSITY, given[LOG_DENSITY], "log_density")
    return trace, gradients, LOG_DENSITY if is_array else log_density


def _opened(source: Any, group: str, will_be_thinned: bool) -> Any:
    """Turn files, tables and samplers' own objects into something that `as_trace` reads."""
    if comes_from(source, "numpyro"):
        from postmarg.adapters.samplers.numpyro import trace_of

        return trace_of(source)
    if comes_from(source, "emcee"):
        return emcee.from_sampler(source)
    if comes_from(source, "cobaya") and hasattr(source, "to_getdist"):
        return cobaya.from_collection(source)
    if comes_from(source, "bilby"):
        return bilby.from_result(source)
    if isinstance(source, pd.DataFrame) and anesthetic.owns(source):
        return anesthetic.from_frame(source)
    if comes_from(source, "getdist"):
        return getdist.from_samples(source)
    if comes_from(source, "cmdstanpy"):
        source = files_of(source)
    if isinstance(source, str | os.PathLike):
        source = [source]
    if isinstance(source, list | tuple) and source and all(isinstance(path, str | os.PathLike) for path in source):
        return reading.read(source, group, will_be_thinned)
    return frames.from_frame(source, "The DataFrame") if isinstance(source, pd.DataFrame) else source


def _with_gradients(trace: Trace, model: Any, gradients: Any, progress: bool | None, group: str) -> Draws:
    """Take gradients from the user, else from a model, else from the trace; or else a known log density."""
    if gradients is None and trace.gradients is None:
        model = _enclosing_model(trace) if model is None else model
        if model is None and "gradient" in trace.stats:
            return replace(nutpie.from_stored_gradients(trace), describes_the_run=True)
        if model is None and (name := stored.found_in(trace)):
            draws = stored.from_log_density(trace, name, progress)
            return replace(draws, describes_the_run=True, assumption=trace.assumption)
        if model is None:
            note = f"Estimated from draws alone. {trace.advice}" if trace.advice else ""
            variables = {name: replace(variable, note=note) for name, variable in trace.variables().items()}
            return Draws(variables, trace.chain_lengths, advice=trace.advice or stored.advice(trace))
    if model is None:
        return arrays.from_arrays(trace, gradients if callable(gradients) else None, progress)
    try:
        return _from_model(trace, model, progress, group)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # the model is another library's code, and the draws are still of use
        advice = NOT_EVALUATED.format(f"{type(error).__name__}: {first_line(error)}")
        return Draws(trace.variables(), trace.chain_lengths, advice=advice)


def _from_model(trace: Trace, model: Any, progress: bool | None, group: str) -> Draws:
    """Heavy libraries load only here."""
    if comes_from(model, "pymc") and group in ("posterior", "prior"):
        from postmarg.adapters.samplers.pymc import from_pymc

        return from_pymc(trace, model, progress, prior=group == "prior")
    if not (stan.is_stans(model) or any(comes_from(model, package) for package in ("pymc", "numpyro", "bambi"))):
        raise InputError(
            "model must be a PyMC or Bambi model, NumPyro's MCMC object, or Stan's executable or program, "
            f"but got a {type(model).__name__}. "
            "A function that gives gradients goes in gradients=."
        )
    if group == "prior" and comes_from(model, "bambi"):
        from postmarg.adapters.samplers.bambi import prior_of_bambi

        return Draws(prior_of_bambi(trace, model), trace.chain_lengths, advice=OTHER_GROUP)
    if group != "posterior":
        return Draws(trace.variables(), trace.chain_lengths, advice=OTHER_GROUP)
    if stan.is_stans(model):
        raise InputError("The trace has gradients of its own. Leave out model=.")
    if comes_from(model, "numpyro"):
        from postmarg.adapters.samplers.numpyro import from_numpyro

        return from_numpyro(trace, model)
    from postmarg.adapters.samplers.bambi import from_bambi

    return from_bambi(trace, model, progress)


def comes_from(thing: Any, package: str) -> bool:
    """Say whether an object is of one of a package's classes, without importing that."""
    return any(kind.__module__.partition(".")[0] == package for kind in type(thing).__mro__)


def _enclosing_model(trace: Trace) -> Any:
    """Return the model of an enclosing `with model:` block, if the trace has all its variables."""
    pymc = sys.modules.get("pymc")
    model = pymc.Model.get_context(error_if_none=False) if pymc else None
    return model if model is not None and all(rv.name in trace.posterior for rv in model.free_RVs) else None
