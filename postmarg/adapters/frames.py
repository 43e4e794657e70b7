"""A table of draws: a column per scalar, with optional chain, draw and gradient columns."""

import itertools
import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from postmarg.adapters.trace import SAMPLE_DIMS, Trace
from postmarg.core.errors import InputError
from postmarg.core.types import Array

CHAIN = ("chain", ".chain", "chain__")
DRAW = ("draw", ".draw", "draw__", "iteration", ".iteration", "iter", "iter__")
DIVERGING = ("diverging", "divergent__")
_GRADIENT = re.compile(r"grad(?:ient)?[_ ](.+)", re.IGNORECASE)
_ELEMENT = re.compile(r"([^\[\]]+)\[(.+)\]")


def is_bookkeeping(name: str) -> bool:
    """Say whether a column labels the rows instead of holding draws."""
    return name.casefold() in (*CHAIN, *DRAW, "") or name.startswith("Unnamed: ")


def with_gradient_columns(draws: pd.DataFrame, gradients: pd.DataFrame) -> pd.DataFrame:
    """Join a table of gradients to the draws with the same index."""
    if not draws.index.equals(gradients.index):
        raise InputError("The DataFrame of gradients has another index than the draws. Give both the same rows.")
    return draws.assign(**{f"grad_{c}": gradients[c].to_numpy() for c in gradients if not is_bookkeeping(str(c))})


def from_frame(frame: pd.DataFrame, source: str) -> Trace:
    """Read a table. `source` names it in errors."""
    if any(str(name).casefold() in CHAIN + DRAW and name not in frame for name in frame.index.names):
        frame = frame.reset_index()
    frame = frame.set_axis([str(name).strip() for name in frame.columns], axis=1)
    if frame.columns.has_duplicates:
        raise InputError(
            f"{source} has two columns named {frame.columns[frame.columns.duplicated()][0]!r}. Rename one."
        )
    if frame.empty:
        raise InputError(f"{source} has no draws.")
    order, lengths = _row_order(frame, source)
    shape = (len(lengths), lengths[0]) if len(set(lengths)) == 1 else (1, len(order))

    columns: dict[str, Array] = {}
    for name in frame:
        if not is_bookkeeping(name):
            if not pd.api.types.is_numeric_dtype(frame[name]):
                raise InputError(f"{source}: column {name!r} holds {frame[name].dtype} values, not numbers. Drop it.")
            plain = isinstance(frame[name].dtype, np.dtype)
            values = frame[name].to_numpy() if plain else frame[name].to_numpy(float, na_value=np.nan)
            columns[name] = values[order].reshape(shape)
    diverging = [columns.pop(name) for name in list(columns) if name.casefold() in DIVERGING]
    statistics = {"diverging": (SAMPLE_DIMS, diverging[0])} if diverging else {}
    gradients = _take_gradients(columns)
    groups = {"posterior": _dataset(columns, gradients, columns), "sample_stats": xr.Dataset(statistics)}
    if gradients:
        groups["gradients"] = _dataset(columns, gradients, gradients)
    return Trace(groups, tuple(lengths) if shape[0] != len(lengths) else ())


def _row_order(frame: pd.DataFrame, source: str) -> tuple[Array, list[int]]:
    """Return the rows chain after chain, each in the order of its draws, and the chains' lengths."""
    chain, draw = (next((name for name in frame if name.casefold() in names), None) for names in (CHAIN, DRAW))
    chains = pd.factorize(frame[chain], sort=True)[0] if chain else np.zeros(len(frame), dtype=int)
    if (chains < 0).any():
        raise InputError(f"{source}: column {chain!r} is empty in {(chains < 0).sum()} row(s). Fill it in.")
    numbers = pd.to_numeric(frame[draw], errors="coerce").to_numpy(float) if draw else np.zeros(len(frame))
    # Draw numbers that repeat mean several chains without a chain column: the rows then stay as they are.
    unique = not pd.MultiIndex.from_arrays([chains, numbers]).has_duplicates
    return np.lexsort([numbers * unique, chains]), np.bincount(chains).tolist()


def _take_gradients(columns: dict[str, Array]) -> dict[str, Array]:
    """Remove the columns grad_<name>, and return them by name."""
    gradients, folded = {}, {name.casefold(): name for name in columns}
    for name in list(columns):
        if match := _GRADIENT.fullmatch(name):
            owner = match[1] if match[1] in columns else folded.get(match[1].casefold())
            if owner is not None:  # otherwise it is a variable with an unlucky name, such as grad_rate
                gradients[owner] = columns.pop(name)
    return gradients


def _dataset(columns: dict[str, Array], gradients: dict[str, Array], values: dict[str, Array]) -> xr.Dataset:
    """Gather `values`, making an array of names such as "beta[a]" and "beta[b]" where they fill a grid."""
    families: dict[str, dict[tuple[str, ...], str]] = {}
    for name in columns:
        match = _ELEMENT.fullmatch(name)
        base, index = (match[1], tuple(map(str.strip, match[2].split(",")))) if match else (name, ())
        families.setdefault(base, {})[index] = name
    data: dict[str, Any] = {}
    coords: dict[str, Any] = {}
    for base, members in families.items():
        axes = [list(dict.fromkeys(axis)) for axis in zip(*members, strict=False)]
        grid = list(itertools.product(*axes))
        if set(grid) != set(members) or len({name in gradients for name in members.values()}) > 1:
            data.update({name: (SAMPLE_DIMS, values[name]) for name in members.values() if name in values})
        elif members[grid[0]] in values:
            dims = [f"{base}_dim_{axis}" for axis in range(len(axes))]
            stacked = np.stack([values[members[index]] for index in grid], axis=-1)
            data[base] = ((*SAMPLE_DIMS, *dims), stacked.reshape(*stacked.shape[:2], *map(len, axes)))
            for dim, axis in zip(dims, axes, strict=True):
                coords[dim] = (
                    [int(label) for label in axis] if all(re.fullmatch(r"0|[1-9]\d*", i) for i in axis) else axis
                )
    return xr.Dataset(data, coords)
