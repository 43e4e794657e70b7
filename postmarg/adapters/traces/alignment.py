"""Line up labelled arrays by the names of their dimensions and by their labels, never by position."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from postmarg.core.errors import InputError, listing
from postmarg.core.types import Array, Seed
from postmarg.posterior.inputs.draws import Draws, Table, Variable


def like(given: xr.DataArray, template: xr.DataArray, what: str) -> xr.DataArray:
    """Return `given` with the template's order of dimensions and of labels. Unlabelled axes stay as they are."""
    if set(given.dims) != set(template.dims):
        return given
    picks = {}
    for dim in set(given.indexes) & set(template.indexes) & set(given.dims):
        if not given.indexes[dim].equals(template.indexes[dim]):
            picks[dim] = places(given.indexes[dim], template.indexes[dim])
            if picks[dim] is None:
                raise InputError(
                    f"Along {dim!r}, {what} have the labels {listing(given.indexes[dim], 4)}, but the draws have "
                    f"{listing(template.indexes[dim], 4)}. Give both the same labels, or pass a plain array."
                )
    return given.isel(picks).transpose(*template.dims)


def places(labels: pd.Index, wanted: pd.Index) -> Array | None:
    """Return where each wanted label is, or None if one is missing. Labels may have become text in a file."""
    for have, want in ((labels, wanted), (labels.map(str), wanted.map(str))):
        if have.is_unique and (found := have.get_indexer(want)).min(initial=0) >= 0:
            return found
    return None


def in_model_order(
    posterior: xr.Dataset, dims: Mapping[str, Sequence[Hashable]], coords: Mapping[str, Any]
) -> tuple[xr.Dataset, dict[str, Array]]:
    """Return the posterior as a model orders it, and for each variable that moved, the new place of each element."""
    moved, orders = {}, {}
    for name, array in posterior.data_vars.items():
        own = [dim for dim in array.dims if dim not in ("chain", "draw")]
        wanted = dims.get(str(name), ())
        if set(wanted) != set(own) or len(wanted) != len(own) or not own:
            continue
        picks = {}
        for dim in own:
            if coords.get(str(dim)) is not None and dim in array.indexes:
                found = places(array.indexes[dim], pd.Index(list(coords[str(dim)])))
                if found is not None and len(found) == array.sizes[dim]:
                    picks[dim] = found
        numbers = xr.DataArray(
            np.arange(np.prod([array.sizes[dim] for dim in own])).reshape([array.sizes[dim] for dim in own]), dims=own
        )
        order = numbers.isel(picks).transpose(*wanted).to_numpy().ravel()
        if list(wanted) != own or (np.diff(order) != 1).any():
            # A bare variable, since xarray would otherwise put the labels back in the old order.
            moved[name] = array.variable.isel(picks).transpose("chain", "draw", *wanted)
            orders[str(name)] = np.argsort(order)
    return posterior.assign(moved), orders


def in_trace_order(draws: Draws, reported: Mapping[str, Variable], orders: Mapping[str, Array]) -> Draws:
    """Undo `in_model_order`: give the user's own variables what the model found out about them."""
    if not orders:
        return draws
    variables = dict(draws.variables)
    for name, order in orders.items():
        if name in variables:
            variables[name] = _reordered(variables[name], reported[name], order)
    if (sample := draws.prior_draws) is None:
        return replace(draws, variables=variables)

    def prior_draws(rng: Seed) -> dict[str, Table]:
        tables = sample(rng)
        return {name: table[:, orders[name]] if name in orders else table for name, table in tables.items()}

    return replace(draws, variables=variables, prior_draws=prior_draws)


def _reordered(found: Variable, reported: Variable, order: Array) -> Variable:
    function: Callable[[Array, Array], Array] | None = found.function
    log_prior: Callable[[int, Array], Array] | None = found.log_prior
    return replace(
        found,
        coords=reported.coords,
        values=found.values[:, order],
        bounds=found.bounds[order],
        coordinates=found.coordinates[order],
        levels={level: weights[order] for level, weights in found.levels.items() if len(weights) == len(order)},
        function=function and (lambda at, rows: function(at, rows)[:, order]),
        log_prior=log_prior and (lambda element, x: log_prior(int(order[element]), x)),
    )
