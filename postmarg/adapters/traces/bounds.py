"""Bounds and angles that the user declares."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from postmarg.core.errors import InputError, unknown_name
from postmarg.core.support import TURN, Support
from postmarg.core.types import Array
from postmarg.posterior.inputs.draws import Draws, Function, Variable, read_columns
from postmarg.posterior.inputs.selection import labels_of

Angles: TypeAlias = str | Sequence[str] | Mapping[str, float] | None
SECTORS = 16  # places to cut the circle; few enough that a short run can show which is emptiest
ROUNDING = 1e-4  # of a period: π may have been stored as 3.1416
OUT_OF_REACH = 1e7  # times the largest draw, which then keeps nine digits
WINDING = 0.2  # a mean resultant length that 100 even angles pass once in 50, and 400 once in ten million


def with_bounds(draws: Draws, bounds: Mapping[str, Any] | None) -> Draws:
    """Give variables their declared bounds, and transform the coordinates that had none."""
    if not bounds:
        return draws
    if not isinstance(bounds, Mapping):
        raise InputError(f'bounds must be a dict such as {{"tau": (0, None)}}, but got {bounds!r}.')
    variables = dict(draws.variables)
    pending = np.tile([-np.inf, np.inf], (draws.dimension, 1))
    for name, declared in _by_variable(variables, bounds).items():
        variable = variables[name]
        if variable.wraps_at is not None:
            if not (np.diff(declared) >= (1 - ROUNDING) * variable.period).all():
                raise InputError(
                    f"{name!r} has bounds within one turn, so it does not wrap. Leave it out of circular=."
                )
            continue  # they only name the turn that it was stored in
        transformed = (variable.coordinates >= 0) & np.isfinite(variable.bounds).any(axis=1)
        if not np.allclose(declared[transformed], variable.bounds[transformed]):
            raise InputError(
                f"bounds= for {name!r} differs from the bounds that its sampler used, "
                f"{tuple(variable.bounds[transformed][0].tolist())}. Leave it out."
            )
        declared = _within_reach(variable, declared)
        free = (variable.coordinates >= 0) & ~transformed
        pending[variable.coordinates[free]] = declared[free]
        variables[name] = replace(variable, bounds=np.where(transformed[:, None], variable.bounds, declared))
    return _transformed(replace(draws, variables=variables), pending)


def _within_reach(variable: Variable, bounds: Array) -> Array:
    """Open bounds such as ±1e30, which stand for none: a distance from one would lose the digits of the draws."""
    nearest = np.abs(bounds).min(axis=1)
    for element in np.flatnonzero(np.isfinite(nearest) & (nearest > 0)):
        if nearest[element] > OUT_OF_REACH * np.abs(read_columns(variable.values, np.array([element]))).max() > 0:
            bounds[element] = np.where(bounds[element] * [1, -1] < 0, [-np.inf, np.inf], bounds[element])
    return bounds


def _by_variable(variables: Mapping[str, Variable], bounds: Mapping[str, Any]) -> dict[str, Array]:
    """Return the bounds of every element of each variable that is named, whole or by a label such as "x[0]"."""
    found = {name: _per_element(variables[name], given) for name, given in bounds.items() if name in variables}
    for label in (label for label in bounds if label not in variables):
        name = str(label).partition("[")[0]
        labels = labels_of(variables[name]) if name in variables else tuple(variables)
        if label not in labels:
            raise unknown_name(label, labels, "variable, named in bounds=,")
        one = replace(variables[name], name=label, coords={})
        found.setdefault(name, variables[name].bounds.copy())[labels.index(label)] = _per_element(one, bounds[label])
    return found


def with_angles(draws: Draws, angles: Angles) -> Draws:
    """Treat variables as angles: cut each one's circle where its draws are sparse, and bound it there."""
    variables, blocks = dict(draws.variables), list(draws.blocks)
    pending = np.tile([-np.inf, np.inf], (draws.dimension, 1))
    for name, period in periods_of(angles).items():
        if name not in variables:
            raise unknown_name(name, variables, "variable, named in circular=,")
        variable = variables[name]
        if variable.wraps_at is not None:
            if not np.isclose(period, variable.period):
                raise InputError(f"The model makes {name!r} an angle in radians. Leave it out of circular=.")
            continue
        y = read_columns(variable.values, np.arange(variable.size)).T
        start = _start_of_range(name, y, period)
        coordinates = variable.coordinates if (variable.coordinates >= 0).all() else np.full(variable.size, -1)
        transformed = coordinates[0] >= 0 and np.isfinite(variable.bounds).any()
        if transformed and not np.allclose(np.diff(variable.bounds), period, rtol=ROUNDING):
            continue  # its sampler kept it to part of the circle, so it has bounds like any other variable
        with np.errstate(invalid="ignore"):  # a NaN is reported later, with its count
            mean = np.angle(np.nansum(np.exp(1j * TURN / period * y) * draws.weights[:, None], axis=0))
            cut = (
                np.array([_cut(*pair, draws.weights) for pair in zip(y.T / period, mean / TURN - 0.5, strict=True)])
                * period
            )
            unwrapped, bounds = cut + (y - cut) % period, np.column_stack([cut, cut + period])
        if coordinates[0] >= 0 and not transformed:
            index = int(np.searchsorted(draws.offsets, coordinates[0], side="right")) - 1
            blocks[index], pending[coordinates] = replace(blocks[index], position=unwrapped), bounds
        variables[name] = replace(
            variable,
            values=unwrapped,
            bounds=bounds,
            coordinates=coordinates,
            function=_unwrapping(variable.function, cut, period) if variable.function and variable.in_python else None,
            wraps_at=float(variable.bounds[0, 0]) if transformed else start,
            period=period,
            sampled_bounds=variable.bounds if transformed else None,
        )
    return _transformed(replace(draws, variables=variables, blocks=tuple(blocks)), pending)


def _unwrapping(function: Function, cut: Array, period: float) -> Function:
    return lambda at, rows: cut + (function(at, rows) - cut) % period


def _cut(turns: Array, opposite: float, weights: Array) -> float:
    """Return where to cut the circle, in turns: opposite the mean, unless another sector is far emptier."""
    sector = np.nan_to_num((turns - opposite) * SECTORS + 0.5).astype(float) // 1 % SECTORS
    counts = np.bincount(sector.astype(np.intp), weights, SECTORS)
    emptiest = int(np.argmin(counts))
    is_far_emptier = counts[0] > 2 * counts[emptiest] + 3 * np.sqrt(counts[0])
    return opposite + emptiest / SECTORS if is_far_emptier else opposite


def periods_of(angles: Angles) -> dict[str, float]:
    """Return the period of each angle by name."""
    if not isinstance(angles, Mapping):
        return dict.fromkeys([angles] if isinstance(angles, str) else angles or [], TURN)
    for name, period in angles.items():
        if isinstance(period, bool) or not (isinstance(period, Real) and 0 < float(period) < np.inf):
            raise InputError(
                f"The period of {name!r} in circular= must be a positive number, such as 360 for degrees, "
                f"but got {period!r}."
            )
    return {name: float(period) for name, period in angles.items()}


def _start_of_range(name: str, y: Array, period: float) -> float:
    """Return where the turn that holds the stored values begins: at a multiple of half a turn, if one will do."""
    finite = y[np.isfinite(y)]
    low, high, slack = finite.min(initial=np.inf), finite.max(initial=-np.inf), ROUNDING * period
    if high - low > period + 2 * slack:
        if _winds(y * (TURN / period)):
            return -period / 2 if low < 0 else 0.0
        raise InputError(
            f"The angle {name!r} runs from {low:g} to {high:g}, which is more than its period of {period:g}. "
            f"Give the period of its unit, as in circular={{{name!r}: 360}} for degrees. If the draws do wind "
            "around the circle, reduce them modulo the period first."
        )
    for start in (-period / 2, 0.0, np.floor(2 * low / period) * period / 2):
        if start - slack <= low and high <= start + period + slack:
            return float(start)
    return float(low)


def _winds(radians: Array) -> bool:
    """Say whether each column that spans several turns keeps to the same part of the circle in all of them.

    Values in a smaller unit do not. Their resultant length is that of a normal law with their variance.
    """
    wide = radians[:, np.nanmax(radians, axis=0) - np.nanmin(radians, axis=0) > TURN]
    resultant = np.abs(np.nanmean(np.exp(1j * wide), axis=0))
    return bool(wide.size and (resultant > np.exp(-np.nanvar(wide, axis=0) / 2) + WINDING).all())


def _transformed(draws: Draws, pending: Array) -> Draws:
    """Move the coordinates that have finite `pending` bounds to their unconstrained scale."""
    supports = {int(j): Support(*pending[j].tolist()) for j in np.flatnonzero(np.isfinite(pending).any(axis=1))}
    if not supports:
        return draws
    blocks = []
    for block, start in zip(draws.blocks, draws.offsets, strict=False):
        mine = pending[start : start + block.size]
        blocks.append(
            replace(block, bounds=np.where(np.isfinite(mine), mine, mine if block.bounds is None else block.bounds))
        )

    def rescaled(function: Function, inputs: Array, jacobian: bool) -> Function:
        """Let a function of the old coordinates take the new ones."""

        def call(at: Array, rows: Array) -> Array:
            old, extra = at.copy(), np.zeros(len(at))
            for column in np.flatnonzero(np.isin(inputs, list(supports))):
                old[:, column] = supports[inputs[column]].constrain(at[:, column])
                extra += supports[inputs[column]].log_jacobian(at[:, column])
            return function(old, rows) + extra if jacobian else function(old, rows)

        return call

    variables = {
        name: replace(var, function=rescaled(var.function, draws.inputs_of(var), False)) if var.function else var
        for name, var in draws.variables.items()
    }
    log_density = draws.log_density and rescaled(draws.log_density, np.arange(draws.dimension), True)
    old_gradient = draws.gradient and rescaled(draws.gradient, np.arange(draws.dimension), False)

    def gradient(at: Array, rows: Array) -> Array:
        assert old_gradient is not None
        table = old_gradient(at, rows)
        for j, support in supports.items():
            table[:, j] = support.unconstrained_score(at[:, j], table[:, j])
        return table

    draws = replace(draws, log_density=log_density, gradient=old_gradient and gradient)
    return replace(draws, variables=variables, blocks=tuple(blocks))


def _per_element(variable: Variable, given: Any) -> Array:
    try:
        lower, upper = given
        sides = [np.where(np.equal(side, None), end, side) for side, end in ((lower, -np.inf), (upper, np.inf))]  # type: ignore[call-overload]
        pairs = np.stack([np.broadcast_to(np.asarray(side, float), variable.shape).ravel() for side in sides], 1)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The bounds of {variable.name!r} must be (lower, upper), each None, a number or an array of "
            f"shape {variable.shape}, but got {given!r}."
        ) from error
    if not (pairs[:, 0] < pairs[:, 1]).all():
        raise InputError(f"The bounds of {variable.name!r} must have lower < upper, but got {given!r}.")
    return pairs
