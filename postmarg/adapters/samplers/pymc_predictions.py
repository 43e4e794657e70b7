"""A PyMC model's expected response at new data, as a function of its free variables. The model is left alone."""

import difflib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pytensor
import xarray as xr
from pymc.distributions.moments.means import mean
from pytensor.compile import Mode
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.basic import Alloc

from postmarg.adapters.samplers.pymc import compile_for_tables
from postmarg.adapters.traces.alignment import in_model_order
from postmarg.core.errors import InputError, first_line, listing, unknown_name
from postmarg.core.types import Array
from postmarg.posterior.inputs.draws import Variable
from postmarg.posterior.inputs.functions import OfTables

ROUNDING = 1e-5  # relative, and enough for a model in single precision
MISSPELT = 0.85  # difflib's likeness of two names


def of_pymc(
    model: Any, variables: Mapping[str, Variable], data: Mapping[str, Any], rows: int, var_name: str | None
) -> OfTables:
    """Return a Deterministic at the new data, or the mean of an observed variable."""
    output = _output(model, var_name)
    found = set(ancestors([output], blockers=[*model.free_RVs, *model.observed_RVs]))
    if observed := [rv.name for rv in model.observed_RVs if rv in found]:
        raise InputError(f"The prediction depends on the observed {listing(observed)}. Put those values in a pm.Data.")
    needed = [rv for rv in model.free_RVs if rv in found]
    containers = {
        own.name: own
        for own in found
        if isinstance(own, pytensor.compile.SharedVariable) and own.name in model.named_vars
    }
    unused = {str(key).lower(): key for key in data if key not in model.named_vars}
    for name in containers.keys() - data.keys():
        for near in difflib.get_close_matches(name.lower(), unused, 1, MISSPELT):
            raise InputError(f"data has {unused[near]!r}, but the model's pm.Data is {name!r}. Rename or drop it.")
    stand_ins = {
        own: _stand_in(own, _by_label(model, name, data[name])) for name, own in containers.items() if name in data
    }
    if not (stand_ins and needed):
        raise InputError(
            f"The prediction reads {listing(map(repr, containers)) or 'no pm.Data'}, but data has "
            f"{listing(map(repr, data))}. Wrap each predictor in pm.Data, and give data a column of the same name."
        )
    for own in (own for name, own in containers.items() if name not in data and own.ndim):
        if any(len(own.get_value()) == len(given.get_value()) > 1 for given in stand_ins if given.ndim):
            raise InputError(f"data has no column {own.name!r}, which the prediction reads for each row. Add it.")
    inputs = [rv.type() for rv in needed]
    graph = graph_replace(output, dict(zip(needed, inputs, strict=True)), strict=False)
    orders, shapes = zip(*(_in_model_order(model, variables[rv.name]) for rv in needed), strict=True)

    first = [
        np.asarray(variables[rv.name].values[:1])[0, order].reshape(own).astype(rv.dtype)
        for rv, order, own in zip(needed, orders, shapes, strict=True)
    ]

    def evaluated(replacements: Mapping[Any, Any]) -> Array:
        # In plain Python, since compiled code would read past the end of an array without a word.
        function = pytensor.function(inputs, graph_replace(graph, replacements), mode=Mode("py", None))
        return np.atleast_1d(function(*first))

    try:
        shape = (alone := evaluated(stand_ins)).shape
    except Exception as error:
        raise InputError(
            f"The model cannot be evaluated at these data ({type(error).__name__}: {first_line(error)}). Whatever has "
            "a value for each observation must be a pm.Data that data replaces, the observed variable "
            "needs its shape= from one, and indices must be in range."
        ) from error
    if shape[0] != rows:
        raise InputError(f"data has {rows} rows, but the prediction has shape {shape}. Name another with var_name=.")
    try:
        longer = evaluated({own: _before_the_old(own, new) for own, new in stand_ins.items()})
    except Exception:  # the model takes no other number of rows
        longer = alone
    check_rows_apart(alone, longer[:rows])
    dims = model.named_vars_to_dims.get(output.name, ())[1:]
    labels = [model.coords.get(dim) for dim in dims] if len(dims) == len(shape) - 1 else [None] * (len(shape) - 1)
    coords = {
        dims[k] if own is not None else f"level_{k}": np.arange(length) if own is None else np.array(own)
        for k, (own, length) in enumerate(zip(labels, shape[1:], strict=True))
    }
    function, names = compile_for_tables(inputs, shapes, [graph], stand_ins), [rv.name for rv in needed]
    return OfTables(
        lambda tables: function(np.hstack([tables[n][:, k] for n, k in zip(names, orders, strict=True)])), coords
    )


def check_rows_apart(alone: Array, before_others: Array) -> None:
    """Refuse predictions that change when more rows follow them. A lag or a running sum does not."""
    if not np.allclose(alone, before_others, rtol=ROUNDING, atol=ROUNDING * np.abs(alone).max(), equal_nan=True):
        raise InputError(
            "The prediction at a row depends on the other rows, so the model centres or scales a predictor by the data "
            "that it is given, and would do so afresh with the new ones. Do that with fixed numbers instead. In Bambi, "
            "center(x) and scale(x) remember theirs."
        )


def _before_the_old(container: Any, new: Any) -> Any:
    if not container.ndim:
        return new
    return pytensor.shared(np.concatenate([new.get_value(), container.get_value()]), shape=container.type.shape)


def _by_label(model: Any, name: str, given: Any) -> Any:
    """Put a DataFrame's columns in the model's order, if the model names them."""
    dims = list(model.named_vars_to_dims.get(name) or ())
    labels = model.coords.get(dims[1]) if len(dims) == 2 else None
    if not isinstance(given, pd.DataFrame) or labels is None or set(labels).isdisjoint(given.columns):
        return given
    if lacking := [label for label in labels if label not in given.columns]:
        raise InputError(f"data[{name!r}] lacks the columns {listing(map(repr, lacking))}. Add them.")
    return given[list(labels)]


def _output(model: Any, var_name: str | None) -> Any:
    observed = {rv.name: rv for rv in model.observed_RVs}
    known = {own.name: own for own in model.deterministics} | observed
    if var_name is None and len(observed) != 1:
        raise InputError(
            f"The model has {len(observed)} observed variables. Choose with var_name= from: {listing(known)}."
        )
    if (name := var_name or next(iter(observed))) not in known:
        raise unknown_name(name, known, "observed variable or Deterministic")
    if name not in observed:
        return known[name]
    rv = observed[name]
    if type(rv.owner.op).__name__ == "CategoricalRV":  # its categories have no mean, so each gets its probability
        return rv.owner.op.dist_params(rv.owner)[0]
    try:
        found = mean(rv)
    except Exception as error:
        raise InputError(
            f"PyMC gives no mean for {name!r}. Wrap what you want in a pm.Deterministic, and name it in var_name=."
        ) from error
    # It has been broadcast to the size of the old data.
    return found.owner.inputs[0] if found.owner and isinstance(found.owner.op, Alloc) else found


def _stand_in(container: Any, given: Any) -> Any:
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"data[{container.name!r}] must hold numbers, coded as the model's pm.Data is.") from error
    values = values.ravel()[0] if not container.ndim and np.ptp(values) == 0 else values
    if not np.isfinite(values).all() or (container.dtype.startswith(("int", "uint", "bool")) and (values % 1).any()):
        raise InputError(
            f"data[{container.name!r}] holds values that a pm.Data of type {container.dtype} cannot. "
            "Remove any NaN, and build the model from floats if the predictor is continuous."
        )
    if container.dtype.startswith("int") and np.min(values) == -1 < np.min(container.get_value()):
        raise InputError(f"data[{container.name!r}] holds -1, pandas' code for an unknown level. Use known levels.")
    if np.ndim(values) != container.ndim:
        raise InputError(
            f"data[{container.name!r}] has shape {np.shape(values)}, but the model's has {container.ndim} axes."
        )
    return pytensor.shared(np.asarray(values).astype(container.dtype), shape=container.type.shape)


def _in_model_order(model: Any, variable: Variable) -> tuple[Array, tuple[int, ...]]:
    """Return a variable's elements as the model orders them, and its shape there."""
    numbers = np.arange(variable.size).reshape(1, 1, *variable.shape)
    coords = {dim: pd.Index(labels, tupleize_cols=False) for dim, labels in variable.coords.items()}
    own = xr.Dataset({variable.name: (("chain", "draw", *variable.coords), numbers)}, coords)
    moved = in_model_order(own, model.named_vars_to_dims, model.coords)[0][variable.name]
    return moved.to_numpy().ravel(), moved.shape[2:]
