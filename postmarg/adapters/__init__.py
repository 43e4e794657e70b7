"""A file per source of draws. Each gives `Draws`."""

import os
import sys
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from postmarg.adapters import arrays, files, frames, nutpie, stan
from postmarg.adapters.bounds import Angles, with_angles, with_bounds
from postmarg.adapters.trace import Trace, as_trace
from postmarg.adapters.weights import with_weights
from postmarg.core.errors import InputError
from postmarg.posterior.draws import Draws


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
) -> Draws:
    """Read any supported source. The arguments are those of `postmarg.marginals` and `postmarg.bayes_factor`."""
    if model is not None and gradients is not None:
        raise InputError("Both model= and gradients= were given. Pass only one.")
    if isinstance(source, Draws):
        draws = source
    else:
        if _comes_from(source, "numpyro") and gradients is None:
            model = source
        if isinstance(source, pd.DataFrame) and isinstance(gradients, pd.DataFrame):
            source, gradients = frames.with_gradient_columns(source, gradients), None
        trace = as_trace(_opened(source), gradients).thinned(thinning)
        from_user = model is None and (gradients is not None or trace.gradients is not None)
        draws = _with_gradients(trace, model, gradients, progress)
        draws = replace(draws, diverging=trace.diverging(), gradients_from_model=not from_user)
        if "prior" in trace.groups and draws.prior_draws is None:
            draws = replace(draws, prior_draws=lambda rng: trace.prior_tables())
    if log_density is not None:
        if gradients is None:
            raise InputError("log_density= goes with gradients=. A model gives its own.")
        draws = arrays.with_log_density(draws, log_density)
    draws = with_angles(with_weights(draws, weights), circular)
    return with_bounds(draws, bounds)


def _opened(source: Any) -> Any:
    """Turn files, tables and samplers' own objects into something that `as_trace` reads."""
    if _comes_from(source, "numpyro"):
        from postmarg.adapters.numpyro import trace_of

        return trace_of(source)
    if _comes_from(source, "cmdstanpy"):
        source = stan.files_of(source)
    if isinstance(source, str | os.PathLike):
        source = [source]
    if isinstance(source, list | tuple) and source and all(isinstance(path, str | os.PathLike) for path in source):
        return files.read(source)
    return frames.from_frame(source, "The DataFrame") if isinstance(source, pd.DataFrame) else source


def _with_gradients(trace: Trace, model: Any, gradients: Any, progress: bool | None) -> Draws:
    """Take gradients from the user, else from a model, else from the trace. Heavy libraries load only here."""
    if gradients is None and model is None and trace.gradients is None:
        if "stan_position" in trace.groups:
            return stan.from_diagnostics(trace)
        model = _enclosing_model(trace)
        if model is None and "gradient" in trace.stats:
            return nutpie.from_stored_gradients(trace)
    if model is None:
        return arrays.from_arrays(trace, gradients if callable(gradients) else None, progress)
    if _comes_from(model, "numpyro"):
        from postmarg.adapters.numpyro import from_numpyro

        return from_numpyro(trace, model)
    if _comes_from(model, "bambi"):
        from postmarg.adapters.bambi import from_bambi

        return from_bambi(trace, model, progress)
    if not _comes_from(model, "pymc"):
        raise InputError(
            f"model must be a PyMC or Bambi model, or NumPyro's MCMC object, but got a {type(model).__name__}. "
            "A function that gives gradients goes in gradients=."
        )
    from postmarg.adapters.pymc import from_pymc

    return from_pymc(trace, model, progress)


def _comes_from(thing: Any, package: str) -> bool:
    return any(kind.__module__.partition(".")[0] == package for kind in type(thing).__mro__)


def _enclosing_model(trace: Trace) -> Any:
    """Return the model of an enclosing `with model:` block, if the trace has all its variables."""
    pymc = sys.modules.get("pymc")
    model = pymc.Model.get_context(error_if_none=False) if pymc else None
    return model if model is not None and all(rv.name in trace.posterior for rv in model.free_RVs) else None
