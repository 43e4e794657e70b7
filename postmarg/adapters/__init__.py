"""A file per source of draws. Each gives `Draws`."""

import sys
from collections.abc import Mapping
from typing import Any

from postmarg.adapters import arrays
from postmarg.adapters.bounds import with_bounds
from postmarg.adapters.trace import Trace, as_trace
from postmarg.core.errors import InputError
from postmarg.posterior.draws import Draws


def to_draws(
    source: Any,
    *,
    model: Any = None,
    gradients: Any = None,
    bounds: Mapping[str, Any] | None = None,
    thinning: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> Draws:
    """Read any supported source. The arguments are those of `postmarg.marginals`."""
    if model is not None and gradients is not None:
        raise InputError("Both model= and gradients= were given. Pass only one.")
    if isinstance(source, Draws):
        return with_bounds(source, bounds)
    trace = as_trace(source, gradients).thinned(thinning)
    if model is None and gradients is None and trace.gradients is None:
        model = _enclosing_model(trace)
    if model is None:
        draws = arrays.from_arrays(trace, gradients if callable(gradients) else None, progress)
    else:
        from postmarg.adapters.pymc import from_pymc

        draws = from_pymc(trace, model, progress)
    return with_bounds(draws, bounds)


def _enclosing_model(trace: Trace) -> Any:
    """Return the model of an enclosing `with model:` block, if the trace has its variables."""
    pymc = sys.modules.get("pymc")
    model = pymc.Model.get_context(error_if_none=False) if pymc else None
    return model if model is not None and any(rv.name in trace.posterior for rv in model.free_RVs) else None
