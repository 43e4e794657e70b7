"""A file per source of draws. Each gives `Draws`."""

import os
import sys
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from postmarg.adapters.files import reading, stan
from postmarg.adapters.samplers import arrays, nutpie
from postmarg.adapters.tables import frames
from postmarg.adapters.traces import stacked
from postmarg.adapters.traces.bounds import Angles, with_angles, with_bounds
from postmarg.adapters.traces.trace import Trace, as_trace
from postmarg.adapters.traces.weights import attached, with_weights
from postmarg.core.errors import InputError, first_line
from postmarg.posterior.inputs.draws import Draws
from postmarg.posterior.inputs.validation import check_count

NOT_EVALUATED = (
    "The model could not be evaluated on this trace ({}). Check that it is the model, with the data, "
    "that was sampled, and that the trace is whole: select elements with coords=. Or pass gradients= instead."
)
OTHER_GROUP = "The model's gradients belong to the posterior, not to this group. Pass gradients= to use your own."


def to_draws(
    source: Any,
    *,
    model: Any = None,
    gradients: Any = None,
    bounds: Mapping[str, Any] | None = None,
    circular: Angles = None,
    weights: Any = None,
    log_density: Callable[[dict[str, Any]], float] | None = None,
    thinning: Mapping[str, Any] | None = None,
    progress: bool | None = None,
    group: str = "posterior",
) -> Draws:
    """Read any supported source. The arguments are those of `postmarg.marginals` and `postmarg.bayes_factor`."""
    if model is not None and gradients is not None:
        raise InputError("Both model= and gradients= were given. Pass only one.")
    if isinstance(source, Draws):
        draws = source
    else:
        if _comes_from(source, "numpyro") and gradients is None:
            model = source
        source = source.to_frame("x" if source.name is None else source.name) if type(source) is pd.Series else source
        gradients, weights = stacked.labelled_like(source, gradients, weights)
        if isinstance(source, pd.DataFrame):
            # Its rows will be sorted, so whatever belongs to them must travel with them.
            source, gradients, weights = frames.with_columns(source, gradients, weights)
        trace = as_trace(_opened(source, group, bool(thinning)), gradients, group)
        trace, weights = attached(trace, weights)
        trace = trace.thinned(thinning)
        check_count(sum(trace.chain_lengths), "The trace")
        from_user = model is None and (gradients is not None or trace.gradients is not None)
        draws = _with_gradients(trace, model, gradients, progress, group)
        draws = replace(
            draws,
            diverging=trace.diverging(),
            gradients_from_model=not from_user,
            statistics=trace.statistics,
            cautions=draws.cautions + tuple(caution for name, caution in trace.suspects.items() if name != weights),
        )
        weights = trace.weights() if weights is None else weights
        if "prior" in trace.groups and draws.prior_draws is None:
            draws = replace(draws, prior_draws=lambda rng: trace.prior_tables())
    if log_density is not None:
        if gradients is None:
            raise InputError("log_density= goes with gradients=. A model gives its own.")
        draws = arrays.with_log_density(draws, log_density)
    draws = with_angles(with_weights(draws, weights), circular)
    return with_bounds(draws, bounds)


def _opened(source: Any, group: str, will_be_thinned: bool) -> Any:
    """Turn files, tables and samplers' own objects into something that `as_trace` reads."""
    if _comes_from(source, "numpyro"):
        from postmarg.adapters.samplers.numpyro import trace_of

        return trace_of(source)
    if _comes_from(source, "cmdstanpy"):
        source = stan.files_of(source)
    if isinstance(source, str | os.PathLike):
        source = [source]
    if isinstance(source, list | tuple) and source and all(isinstance(path, str | os.PathLike) for path in source):
        return reading.read(source, group, will_be_thinned)
    return frames.from_frame(source, "The DataFrame") if isinstance(source, pd.DataFrame) else source


def _with_gradients(trace: Trace, model: Any, gradients: Any, progress: bool | None, group: str) -> Draws:
    """Take gradients from the user, else from a model, else from the trace."""
    if gradients is None and model is None and trace.gradients is None:
        if "stan_position" in trace.groups:
            return stan.from_diagnostics(trace)
        model = _enclosing_model(trace)
        if model is None and "gradient" in trace.stats:
            return nutpie.from_stored_gradients(trace)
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
    if _comes_from(model, "pymc") and group in ("posterior", "prior"):
        from postmarg.adapters.samplers.pymc import from_pymc

        return from_pymc(trace, model, progress, prior=group == "prior")
    if not any(_comes_from(model, package) for package in ("pymc", "numpyro", "bambi")):
        raise InputError(
            f"model must be a PyMC or Bambi model, or NumPyro's MCMC object, but got a {type(model).__name__}. "
            "A function that gives gradients goes in gradients=."
        )
    if group != "posterior":
        return Draws(trace.variables(), trace.chain_lengths, advice=OTHER_GROUP)
    if _comes_from(model, "numpyro"):
        from postmarg.adapters.samplers.numpyro import from_numpyro

        return from_numpyro(trace, model)
    from postmarg.adapters.samplers.bambi import from_bambi

    return from_bambi(trace, model, progress)


def _comes_from(thing: Any, package: str) -> bool:
    return any(kind.__module__.partition(".")[0] == package for kind in type(thing).__mro__)


def _enclosing_model(trace: Trace) -> Any:
    """Return the model of an enclosing `with model:` block, if the trace has all its variables."""
    pymc = sys.modules.get("pymc")
    model = pymc.Model.get_context(error_if_none=False) if pymc else None
    return model if model is not None and all(rv.name in trace.posterior for rv in model.free_RVs) else None
