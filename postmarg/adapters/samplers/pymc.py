"""A trace with its PyMC model, which gives the gradients whatever sampler ran."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace

from postmarg.adapters.samplers.model_based import model_draws, without_infinities
from postmarg.adapters.samplers.pymc_batched import batched
from postmarg.adapters.samplers.pymc_prior import why_prior_draws_differ, with_priors
from postmarg.adapters.traces.alignment import in_model_order, in_trace_order
from postmarg.adapters.traces.bounds import with_angles
from postmarg.adapters.traces.trace import Trace
from postmarg.core.errors import InputError, listing
from postmarg.core.progress import progress_bar
from postmarg.core.types import Array
from postmarg.posterior.inputs.draws import Draws, Variable

Shape = tuple[int, ...]

ROWS_AT_ONCE = 1024  # between two steps of the progress bar

_COMPILED: WeakKeyDictionary[Any, dict[Any, Any]] = WeakKeyDictionary()


def from_pymc(trace: Trace, model: Any, progress: bool | None, prior: bool = False) -> Draws:
    """Return the draws on the sampler's scale, with the gradients there of the model's posterior, or of its prior."""
    if prior and (reason := why_prior_draws_differ(model)):
        return Draws(trace.variables(), trace.chain_lengths, advice=reason)
    return aligned(trace, model, lambda ordered: from_ordered(ordered, model, progress, prior))


def aligned(trace: Trace, model: Any, read: Callable[[Trace], Draws]) -> Draws:
    """Call `read` with the dimensions and labels in the model's order, and return the result in the trace's."""
    groups, orders = dict(trace.groups), dict[str, Array]()
    for name in ("prior", "posterior"):
        if name in groups:
            groups[name], orders = in_model_order(groups[name], model.named_vars_to_dims, model.coords)
    draws = read(replace(trace, groups=groups))
    return in_trace_order(draws, trace.variables(), orders) if orders else draws


def from_ordered(trace: Trace, model: Any, progress: bool | None, prior: bool = False) -> Draws:
    """Do the work of `from_pymc` on a trace that is in the model's order."""
    variables = trace.variables()
    _check_variables(model, variables)
    discrete = [rv for rv in model.free_RVs if rv.dtype not in pytensor.tensor.type.float_dtypes]
    continuous = [rv for rv in model.free_RVs if rv not in discrete]
    if not continuous:
        return Draws(variables, trace.chain_lengths, advice="The model has no continuous parameters.")

    data = _data_as_sampled(model, trace)
    positions, shapes = _unconstrained(model, continuous, variables, data)
    held = np.hstack([np.empty((len(positions[0]), 0)), *(variables[rv.name].values for rv in discrete)])
    inputs = [model.rvs_to_values[rv] for rv in continuous + discrete]
    shapes += [variables[rv.name].shape for rv in discrete]

    def evaluated(count: int) -> tuple[Callable[..., Array], Array]:
        """Compile the log density with its gradient along the first `count` inputs, and run it on the draws."""
        key = ("gradient", count, prior, *shapes)
        function = _remembered(model, key, data, lambda: _gradient(model, inputs, shapes, count, data, prior))
        with progress_bar(len(held), "Gradients" if count else "Log density", "draw", progress) as bar:
            return function, function(np.hstack([*positions, held]), bar)

    try:
        evaluate, table = evaluated(len(continuous))
    except (NotImplementedError, pytensor.gradient.NullTypeGradError):  # a black-box likelihood
        evaluate, table = evaluated(0)

    @cache
    def compiled(name: str | None) -> Callable[..., Array]:
        if name is None:
            return evaluate  # slower per draw than the log density alone, but already compiled
        return _remembered(
            model,
            (model[name], *shapes),
            data,
            lambda: compile_for_tables(inputs, shapes, model.replace_rvs_by_values([model[name]]), data),
        )

    draws = model_draws(
        trace,
        variables,
        {rv.name: position for rv, position in zip(continuous, positions, strict=True)},
        table,
        lambda name, at, rows: compiled(name)(np.hstack([at, held[rows]])),
        [node.name for node in continuous + model.deterministics],
    )
    draws = with_priors(draws, trace, model, data)
    angles = [rv.name for rv in continuous if getattr(model.rvs_to_transforms[rv], "name", "") == "circular"]
    # With discrete variables, the stored log density is from before their update.
    return with_angles(replace(draws, gradient_fault="") if discrete else draws, angles)


def _gradient(
    model: Any, inputs: list[Any], shapes: list[Shape], continuous: int, data: dict[Any, Any], prior: bool
) -> Callable[..., Array]:
    # The rewrite keeps the gradient of a numerically stable form, as PyMC's own samplers do.
    log_p = pm.pytensorf.rewrite_pregrad(model.logp(vars=model.free_RVs if prior else None))
    slopes = pt.grad(log_p, inputs[:continuous], disconnected_inputs="ignore") if continuous else []
    return compile_for_tables(inputs, shapes, [log_p, *slopes], data)


def _remembered(model: Any, key: tuple[Any, ...], data: dict[Any, Any], build: Callable[[], Any]) -> Any:
    """Compile once for each state of a model. Its data are shared variables, which a function reads afresh."""
    state = (*model.basic_RVs, *model.potentials, *model.value_vars)
    known = _COMPILED.setdefault(model, {})
    if data:
        return build()
    if (key, state) not in known:
        known[key, state] = build()
    return known[key, state]


def _check_variables(model: Any, variables: dict[str, Variable]) -> None:
    missing = [rv.name for rv in model.free_RVs if rv.name not in variables]
    if missing:
        raise InputError(
            f"The trace lacks the model's {listing(map(repr, missing))}, so gradients cannot be computed. Pass the "
            "model that was sampled, sample again without var_names=, or leave out model= to use the draws alone."
        )
    for rv in model.free_RVs:
        expected, shape = rv.type.shape, variables[rv.name].shape
        # A dimension that the trace names may have been resized since sampling. One that it does not name cannot.
        for axis, dim in enumerate(model.named_vars_to_dims.get(rv.name, ())):
            if model.coords.get(dim) is not None and dim not in variables[rv.name].coords:
                expected = (*expected[:axis], len(model.coords[dim]), *expected[axis + 1 :])
        if len(expected) != len(shape) or any(e not in (None, s) for e, s in zip(expected, shape, strict=True)):
            raise InputError(
                f"{rv.name!r} has shape {shape} in the trace, but {expected} in the model. "
                "Pass the model that was sampled, and the whole trace; select elements with coords=."
            )


def _data_as_sampled(model: Any, trace: Trace) -> dict[Any, Any]:
    """Return stand-ins for data that `pm.set_data` changed after sampling. The model is left alone."""
    stored = {}
    for name, array in trace.groups.get("constant_data", {}).items():
        if name in model.named_vars:
            stored[model[name]] = array.to_numpy()
    observed: Any = trace.groups.get("observed_data", {})
    for rv in model.observed_RVs:
        value = model.rvs_to_values[rv]
        while (
            value.owner is not None
            and len(value.owner.inputs) == 1
            and isinstance(value.owner.op, pt.elemwise.Elemwise)
        ):
            if not isinstance(value.owner.op.scalar_op, pytensor.scalar.Cast):
                break
            value = value.owner.inputs[0]
        if rv.name in observed:
            stored.setdefault(value, observed[rv.name].to_numpy())
    for dim, length in model.dim_lengths.items():
        sizes = (group.sizes[dim] for group in trace.groups.values() if dim in group.sizes)
        if (size := next(sizes, None)) is not None:
            stored[length] = np.array(size)

    stand_ins = {}
    for shared, values in stored.items():
        if isinstance(shared, pytensor.compile.SharedVariable):
            values = values.reshape(()) if shared.ndim == 0 else values
            if not np.array_equal(shared.get_value(), values):
                stand_ins[shared] = pytensor.shared(values.astype(shared.dtype), shape=shared.type.shape)
    return stand_ins


def _unconstrained(
    model: Any, continuous: Sequence[Any], variables: dict[str, Variable], data: dict[Any, Any]
) -> tuple[list[Array], list[Shape]]:
    """Return each continuous variable on the sampler's scale, as a table, and its shape there."""
    positions = {rv: np.array(variables[rv.name].values, dtype=float) for rv in continuous}
    shapes = {rv: variables[rv.name].shape for rv in continuous}
    transformed = [rv for rv in continuous if model.rvs_to_transforms[rv] is not None]
    if transformed:
        given = {rv: rv.type() for rv in model.free_RVs}
        forward = [model.rvs_to_transforms[rv].forward(given[rv], *rv.owner.inputs) for rv in transformed]
        # Without this, a bound that depends on another variable would be drawn from its prior.
        observed = {
            rv: _as_type_of(rv, pt.as_tensor(_plain(model.rvs_to_values[rv])).astype(rv.dtype))
            for rv in model.observed_RVs
        }
        forward = graph_replace(forward, given | observed, strict=False)
        outputs = [*(pt.cast(_plain(u).shape, "float64") for u in forward), *forward]
        sizes = [variables[rv.name].shape for rv in given]
        function = _remembered(
            model, ("forward", *sizes), data, lambda: compile_for_tables(list(given.values()), sizes, outputs, data)
        )
        table = function(np.hstack([np.asarray(variables[rv.name].values) for rv in given]))
        start = 0
        for rv, u in zip(transformed, forward, strict=True):
            shapes[rv], start = tuple(table[0, start : start + u.ndim].astype(int).tolist()), start + u.ndim
        for rv in transformed:
            size = int(np.prod(shapes[rv]))
            positions[rv], start = without_infinities(table[:, start : start + size]), start + size
    return list(positions.values()), list(shapes.values())


def _plain(variable: Any) -> Any:
    """Return the tensor under a variable of `pymc.dims`, whose axes have names."""
    return variable.values if hasattr(variable.type, "dims") else variable


def _as_type_of(variable: Any, tensor: Any) -> Any:
    if hasattr(variable.type, "dims"):
        from pytensor.xtensor import as_xtensor

        return as_xtensor(pt.specify_shape(tensor, variable.type.shape), dims=variable.type.dims)
    return variable.type.filter_variable(tensor)


def compile_for_tables(
    inputs: Sequence[Any], shapes: Sequence[Shape], outputs: Sequence[Any], data: dict[Any, Any]
) -> Callable[..., Array]:
    """Return a function from a table of flattened inputs to a table of flattened outputs.

    NumPy runs it where that is quick. Otherwise it is compiled, for one draw at a time: a vectorised graph would be no
    faster, and take far longer to compile.
    """
    flat = pt.dvector("draw")
    pieces, start = {}, 0
    for variable, shape in zip(inputs, shapes, strict=True):
        size = int(np.prod(shape))
        piece = flat[start : start + size].reshape(shape) if shape else flat[start]
        pieces[variable], start = _as_type_of(variable, piece.astype(variable.dtype)), start + size
    joined = pt.concatenate([pt.cast(_plain(output), "float64").ravel() for output in outputs])
    joined = graph_replace(graph_replace(joined, pieces, strict=False), data, strict=False)
    interpreted = batched(flat, joined)

    @cache
    def compiled() -> Any:
        function = pm.pytensorf.compile([flat], joined, on_unused_input="ignore")
        function.trust_input = True
        return function

    def evaluate(table: Array, bar: Any = None) -> Array:
        table = np.ascontiguousarray(table, dtype=float)
        finite = np.flatnonzero(np.isfinite(table).all(axis=1))
        parts = []
        with np.errstate(all="ignore"):
            for rows in np.array_split(finite if len(finite) else [0], len(finite) // ROWS_AT_ONCE + 1):
                found = interpreted(table[rows])
                parts.append(np.array([compiled()(row) for row in table[rows]]) if found is None else found)
                if bar is not None:
                    bar.update(len(rows))
        if len(finite) == len(table):
            return np.concatenate(parts)
        out = np.full((len(table), parts[0].shape[1]), np.nan)
        out[finite] = np.concatenate(parts)[: len(finite)]
        return out

    return evaluate
