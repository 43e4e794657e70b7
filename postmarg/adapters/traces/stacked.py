"""Draws whose chain and draw dimensions were stacked into one, as `arviz.extract` returns them."""

from collections.abc import Hashable, Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from postmarg.core.errors import InputError

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)
STACKED = ("sample", "__sample__")


def stacked_dim(data: xr.Dataset | xr.DataArray) -> Hashable | None:
    """Return the dimension that numbers the draws of all chains, if there is one."""
    if "draw" in data.dims:
        return None
    numbers = data.coords.get("draw")
    if numbers is not None and numbers.ndim == 1:
        return numbers.dims[0]
    return next((dim for dim in STACKED if dim in data.dims), None)


def labelled_like(source: Any, gradients: Any, weights: Any) -> tuple[Any, Any]:
    """Give the companions of stacked draws the same samples in the same order, so that they are sorted together."""
    if isinstance(source, xr.DataArray):
        source = {"x" if source.name is None else source.name: source}
    arrays = dict(source) if isinstance(source, Mapping) and not isinstance(source, xr.DataTree | xr.Dataset) else {}
    arrays = dict(source.data_vars) if isinstance(source, xr.Dataset) else arrays
    arrays = {name: a for name, a in arrays.items() if isinstance(a, xr.DataArray) and stacked_dim(a)}
    if not arrays:
        return gradients, weights
    first = next(iter(arrays.values()))
    samples = first.isel({dim: 0 for dim in first.dims if dim != stacked_dim(first)}, drop=True)
    if isinstance(gradients, xr.DataArray):
        gradients = _like(gradients, samples)
    elif isinstance(gradients, Mapping) and not isinstance(gradients, xr.DataTree):
        gradients = {name: _like(given, arrays.get(name, samples)) for name, given in gradients.items()}
    return gradients, weights if isinstance(weights, str | None) else _like(weights, samples)


def _like(given: Any, template: xr.DataArray) -> Any:
    """Label a plain array as the template is, or pick the template's samples from a labelled one."""
    if not isinstance(given, xr.DataArray):
        return template.copy(data=np.asarray(given)) if np.shape(given) == template.shape else given
    if not all(name in array.coords for name in ("chain", "draw") for array in (given, template)):
        return given
    dim = stacked_dim(template)
    given = given.stack({STACKED[1]: ("chain", "draw")}) if {"chain", "draw"} <= set(given.dims) else given
    if (own := stacked_dim(given)) is None:
        return given
    have, wanted = (
        pd.MultiIndex.from_arrays(np.broadcast_arrays(array["chain"], array["draw"])) for array in (given, template)
    )
    if have.equals(wanted) or not have.is_unique:
        return given
    if (rows := have.get_indexer(wanted)).min() < 0:
        raise InputError(
            f"The weights or gradients lack (chain, draw) = {wanted[int(rows.argmin())]}, which the draws have. "
            "Extract both from the same trace, with the same seed."
        )
    picked = given.drop_vars([name for name, coord in given.coords.items() if own in coord.dims]).isel({own: rows})
    return picked.rename({own: "sample"}).assign_coords(
        {name: ("sample", np.broadcast_to(template[name], template.sizes[dim])) for name in ("chain", "draw")}
    )


def unstacked(data: Labelled) -> Labelled:
    """Return the data with chain and draw dimensions. A subset that fills no grid becomes one chain, in order."""
    dim = stacked_dim(data)
    if dim is None:
        return data
    count = data.sizes[dim]
    chain, draw = (
        data[name].to_numpy() if name in data.coords and data[name].dims == (dim,) else default
        for name, default in (("chain", np.zeros(count, dtype=int)), ("draw", np.arange(count)))
    )
    order, chains, draws = np.lexsort([draw, chain]), np.unique(chain), np.unique(draw)
    labels = [name for name, coord in data.coords.items() if dim in coord.dims or name in ("chain", "draw")]
    data = data.drop_vars(labels).isel({dim: order})
    is_grid = np.array_equal(draw[order], np.tile(draws, len(chains)))
    if not is_grid:
        chains, draws = np.zeros(1, dtype=int), np.arange(count)
    if "chain" in data.dims:
        raise InputError(f"The draws have both 'chain' and {dim!r} dimensions. Rename {dim!r} to 'draw'.")
    pieces = data.coarsen({dim: len(draws)}).construct({dim: ("chain", "draw")})
    return pieces.assign_coords(chain=chains, draw=draws)
