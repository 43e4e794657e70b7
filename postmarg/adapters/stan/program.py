"""Stan's output with only the text of its program.

`lp__` is the log density of the unconstrained parameters, so it can be used once the program has told their transforms.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

from postmarg.adapters.samplers.model_based import without_infinities
from postmarg.adapters.stan.declarations import (
    Declaration,
    UnknownTransformError,
    declarations,
    evaluate,
    names_in,
    widened,
)
from postmarg.adapters.traces.trace import Trace, table
from postmarg.core.errors import InputError, first_line
from postmarg.core.support import Support
from postmarg.core.types import Array
from postmarg.posterior.inputs.draws import Block, Draws, Variable

Tables = Mapping[str, Array]
ELEMENTWISE = ("real", "vector", "row_vector", "matrix")
ROUNDING = 1e-4  # relative, in a sum of values that have six digits

NOT_WORKED_OUT = "Stan's lp__ was not used, because {}. Pass the executable as model=, and its data as data=."


@dataclass(frozen=True)
class _Transform:
    """Maps between tables of values and of coordinates, given the earlier parameters, and any fixed support."""

    forward: Callable[[Array, Tables], Array]
    inverse: Callable[[Array, Tables], Array]
    support: Support | None = None


def beside(executable: str) -> Path | None:
    """Return the program that lies beside an executable, unless it has changed since that was built."""
    built, program = Path(executable), Path(executable).with_suffix(".stan")
    is_current = program.is_file() and built.is_file() and program.stat().st_mtime <= built.stat().st_mtime
    return program if is_current else None


def from_program(trace: Trace, path: Any) -> Draws:
    """Return the draws on an unconstrained scale on which `lp__` is their log density."""
    variables = trace.variables()
    try:
        program = Path(path).read_text(encoding="utf-8-sig", errors="replace")
    except OSError as error:
        raise InputError(f"Cannot read the Stan program {path} ({first_line(error)}). Check the path.") from error
    if "lp" not in trace.stats:
        raise InputError("The trace has no lp__, so the Stan program is of no use. Pass Stan's own output files.")
    try:
        return _draws(trace, variables, declarations(program))
    except UnknownTransformError as error:
        return Draws(variables, trace.chain_lengths, advice=NOT_WORKED_OUT.format(error))


def _draws(trace: Trace, variables: dict[str, Variable], declared: list[Declaration]) -> Draws:
    transforms, blocks, values, start = {}, [], dict[str, Array](), 0
    for own in declared:
        if own.name not in variables:
            raise UnknownTransformError(f"the output lacks the program's parameter {own.name!r}")
        variable = variables[own.name]
        transform, y = (
            _transform(own, variable.shape, {name: variables[name].shape for name in values}),
            np.asarray(variable.values, dtype=float),
        )
        with np.errstate(all="ignore"):
            u = without_infinities(transform.forward(y, values))
            if not np.allclose(transform.inverse(u, values), y, ROUNDING, ROUNDING * np.ptp(y)):
                raise UnknownTransformError(
                    f"the draws of {own.name!r} break its declaration, so it may be another program"
                )
        transforms[own.name], values[own.name] = (transform, slice(start, start + u.shape[1])), y
        blocks += [Block(own.name, u, np.broadcast_to(0.0, u.shape))] if u.size else []
        start += u.shape[1]

    def function(name: str, at: Array, rows: Array) -> Array:
        found: dict[str, Array] = {}
        for own, (transform, columns) in transforms.items():
            found[own] = transform.inverse(at[:, columns], found)
        return found[name]

    for name, (transform, columns) in transforms.items():
        variable = variables[name]
        if transform.support is None:
            variables[name] = replace(variable, function=partial(function, name))
        else:
            bounds = np.tile([transform.support.lower, transform.support.upper], (variable.size, 1))
            variables[name] = replace(variable, bounds=bounds, coordinates=np.arange(columns.start, columns.stop))
    log_p = table(trace.stats["lp"])[:, 0].astype(float)
    return Draws(variables, trace.chain_lengths, tuple(blocks), log_values=log_p, single_precision=True)


def _transform(own: Declaration, shape: tuple[int, ...], earlier: Mapping[str, tuple[int, ...]]) -> _Transform:
    """Return a transform whose Jacobian is Stan's, up to a constant."""

    def by_element(text: str, values: Tables) -> Any:
        found = evaluate(text, {name: rows.reshape(len(rows), *earlier[name]) for name, rows in values.items()})
        try:
            found = widened(found, 1 + len(shape))
            return np.broadcast_to(found, (len(found), *shape)).reshape(len(found), -1) if np.ndim(found) else found
        except ValueError:
            raise UnknownTransformError(f"{text.strip()!r} does not have the shape of {own.name!r}") from None

    if own.kind in ELEMENTWISE:
        return (_bounded if {"lower", "upper"} & set(own.constraints) else _affine)(own, set(earlier), by_element)
    if own.kind not in _VECTORS:
        raise UnknownTransformError(f"{own.name!r} is a {own.kind}, whose transform is not known here")
    (forward, inverse, lost), count = _VECTORS[own.kind], math.prod(shape[:-1])

    def by_vector(function: Callable[[Array], Array], length: int) -> Callable[[Array, Tables], Array]:
        return lambda rows, _: function(rows.reshape(len(rows), count, length)).reshape(len(rows), -1)

    return _Transform(by_vector(forward, shape[-1]), by_vector(inverse, shape[-1] - lost))


def _bounded(own: Declaration, earlier: set[str], by_element: Callable[[str, Tables], Any]) -> _Transform:
    texts = own.constraints.get("lower", "negative_infinity()"), own.constraints.get("upper", "positive_infinity()")
    if not any(names_in(text) & earlier for text in texts):
        support = Support(*(float(evaluate(text, {})) for text in texts))
        return _Transform(lambda y, _: support.unconstrain(y), lambda u, _: support.constrain(u), support)
    unit = (
        Support(0, 1) if len(own.constraints) == 2 else Support(0) if "lower" in own.constraints else Support(upper=0)
    )

    def line(values: Tables) -> tuple[Any, Any]:
        lower, upper = (by_element(text, values) for text in texts)
        return (lower, upper - lower) if all(unit.finite) else (lower if unit.finite[0] else upper, 1.0)

    return _Transform(
        lambda y, values: unit.unconstrain((y - line(values)[0]) / line(values)[1]),
        lambda u, values: line(values)[0] + line(values)[1] * unit.constrain(u),
    )


def _affine(own: Declaration, earlier: set[str], by_element: Callable[[str, Tables], Any]) -> _Transform:
    """An offset or a multiplier that only the data set changes the Jacobian by a constant, and is left out."""
    offset, multiplier = (
        text if names_in(text := own.constraints.get(key, "")) & earlier else default
        for key, default in (("offset", "0"), ("multiplier", "1"))
    )
    return _Transform(
        lambda y, values: (y - by_element(offset, values)) / by_element(multiplier, values),
        lambda u, values: by_element(offset, values) + by_element(multiplier, values) * u,
        Support() if (offset, multiplier) == ("0", "1") else None,
    )


def _joined(first: Array, second: Array) -> Array:
    return np.concatenate([first, second], axis=-1)


# For each type: to the coordinates, back again, and how many fewer those are. Log ratios have the Jacobian Π y_k, as
# both of the transforms that Stan has used for a simplex do.
_VECTORS: dict[str, tuple[Callable[[Array], Array], Callable[[Array], Array], int]] = {
    "ordered": (
        lambda y: _joined(y[..., :1], np.log(np.diff(y))),
        lambda u: np.cumsum(_joined(u[..., :1], np.exp(u[..., 1:])), axis=-1),
        0,
    ),
    "positive_ordered": (lambda y: np.log(np.diff(y, prepend=0)), lambda u: np.cumsum(np.exp(u), axis=-1), 0),
    "simplex": (
        lambda y: np.log(y[..., :-1] / y[..., -1:]),
        lambda u: special.softmax(_joined(u, np.zeros((*u.shape[:-1], 1))), axis=-1),
        1,
    ),
    "sum_to_zero_vector": (lambda y: y[..., :-1], lambda u: _joined(u, -u.sum(axis=-1, keepdims=True)), 1),
}
