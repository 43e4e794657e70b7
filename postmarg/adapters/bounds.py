"""Bounds that the user declares."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from postmarg.core.errors import InputError, unknown_name
from postmarg.core.types import Array
from postmarg.posterior.draws import Draws, Variable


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
    if not np.isfinite(pending).any():
        return replace(draws, variables=variables)

    blocks = []
    for block, start in zip(draws.blocks, draws.offsets, strict=False):
        mine = pending[start : start + block.size]
        earlier = mine if block.bounds is None else block.bounds
        blocks.append(replace(block, bounds=np.where(np.isfinite(mine), mine, earlier)))
    # The model's functions take the sampler's own coordinates, which these no longer are.
    variables = {name: replace(variable, derivable=False) for name, variable in variables.items()}
    return replace(draws, variables=variables, blocks=tuple(blocks), constrain=None, log_density=None)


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
