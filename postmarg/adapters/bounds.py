"""Bounds and angles that the user declares."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from postmarg.core.errors import InputError, unknown_name
from postmarg.core.support import TURN, Support
from postmarg.core.types import Array
from postmarg.posterior.draws import Draws, Function, Variable, read_columns


def with_bounds(draws: Draws, bounds: Mapping[str, Any] | None) -> Draws:
    """Give variables their declared bounds, and transform the coordinates that had none."""
    if not bounds:
        return draws
    if not isinstance(bounds, Mapping):
        raise InputError(f'bounds must be a dict such as {{"tau": (0, None)}}, but got {bounds!r}.')
    variables = dict(draws.variables)
    pending = np.tile([-np.inf, np.inf], (draws.dimension, 1))
    for name, given in bounds.items():
        if name not in variables:
            raise unknown_name(name, variables, "variable, named in bounds=,")
        variable = variables[name]
        declared = _per_element(variable, given)
        transformed = (variable.coordinates >= 0) & np.isfinite(variable.bounds).any(axis=1)
        if not np.allclose(declared[transformed], variable.bounds[transformed]):
            raise InputError(
                f"bounds= for {name!r} differs from the bounds that its sampler used, "
                f"{tuple(variable.bounds[transformed][0].tolist())}. Leave it out."
            )
        free = (variable.coordinates >= 0) & ~transformed
        pending[variable.coordinates[free]] = declared[free]
        variables[name] = replace(variable, bounds=np.where(transformed[:, None], variable.bounds, declared))
    return _transformed(replace(draws, variables=variables), pending)


def with_angles(draws: Draws, names: str | Sequence[str] | None) -> Draws:
    """Treat variables as angles in radians: cut each one's circle opposite its mean, and bound it there."""
    variables, blocks = dict(draws.variables), list(draws.blocks)
    pending = np.tile([-np.inf, np.inf], (draws.dimension, 1))
    for name in [names] if isinstance(names, str) else names or []:
        if name not in variables:
            raise unknown_name(name, variables, "variable, named in circular=,")
        variable = variables[name]
        if variable.wraps_at is not None:
            continue
        y = read_columns(variable.values, np.arange(variable.size)).T
        with np.errstate(invalid="ignore"):  # a NaN is reported later, with its count
            cut = np.angle(np.nansum(np.exp(1j * y) * draws.weights[:, None], axis=0)) - np.pi
            unwrapped, bounds = cut + (y - cut) % TURN, np.column_stack([cut, cut + TURN])
        coordinates = variable.coordinates if (variable.coordinates >= 0).all() else np.full(variable.size, -1)
        if coordinates[0] >= 0:
            index = int(np.searchsorted(draws.offsets, coordinates[0], side="right")) - 1
            if np.isfinite(variable.bounds).any():
                continue  # its sampler has already cut the circle, and the density on each end is estimated
            blocks[index], pending[coordinates] = replace(blocks[index], position=unwrapped), bounds
        start = 0.0 if np.nanmin(y) >= 0 and np.nanmax(y) > np.pi else -np.pi
        variables[name] = Variable(name, variable.coords, unwrapped, bounds, coordinates, wraps_at=start)
    return _transformed(replace(draws, variables=variables, blocks=tuple(blocks)), pending)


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
    return replace(draws, variables=variables, blocks=tuple(blocks), log_density=log_density)


def _per_element(variable: Variable, given: Any) -> Array:
    try:
        lower, upper = given
        sides = [-np.inf if lower is None else lower, np.inf if upper is None else upper]
        pairs = np.stack([np.broadcast_to(np.asarray(side, float), variable.shape).ravel() for side in sides], 1)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The bounds of {variable.name!r} must be (lower, upper), each None, a number or an array of "
            f"shape {variable.shape}, but got {given!r}."
        ) from error
    if not (pairs[:, 0] < pairs[:, 1]).all():
        raise InputError(f"The bounds of {variable.name!r} must have lower < upper, but got {given!r}.")
    return pairs
