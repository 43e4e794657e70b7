"""Draws whose chain and draw dimensions were stacked into one, as `arviz.extract` returns them."""

from typing import TypeVar

import numpy as np
import xarray as xr

from postmarg.core.errors import InputError

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)
STACKED = ("sample", "__sample__")


def unstacked(data: Labelled) -> Labelled:
    """Return the data with chain and draw dimensions. A subset that fills no grid becomes one chain, in order."""
    if "draw" in data.dims:
        return data
    numbers = data.coords.get("draw")
    dim = (
        numbers.dims[0]
        if numbers is not None and numbers.ndim == 1
        else next((d for d in STACKED if d in data.dims), None)
    )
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
