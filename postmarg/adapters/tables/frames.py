"""A table of draws: a column per scalar, with optional chain, draw and gradient columns."""

import itertools
import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from postmarg.adapters.tables.columns import (
    CHAIN,
    COBAYA,
    DIVERGING,
    DRAW,
    LOG_WEIGHT,
    WARM_UP,
    is_bookkeeping,
    is_statistic,
)
from postmarg.adapters.tables.long_tables import Element, widened
from postmarg.adapters.tables.tempering import cooled, temperature_of
from postmarg.adapters.traces import alignment
from postmarg.adapters.traces.trace import ADDED, LOG_DENSITY, SAMPLE_DIMS, WEIGHT, Trace
from postmarg.adapters.traces.weights import AS_WEIGHTS
from postmarg.core.errors import InputError, listing, unknown_name, warn
from postmarg.core.types import Array

OURS = (LOG_DENSITY, *ADDED.values())  # columns that were joined to the table, to be sorted with it
_GRADIENT = re.compile(r"grad(?:ient)?[_ ](.+)", re.IGNORECASE)
_ELEMENT = re.compile(r"([^\[\]]+)\[(.+)\]")

LIKE_WARM_UP = "The column {!r} seems to mark warm-up draws, which were kept. Drop those rows."
LIKE_A_STATISTIC = (
    "The column {0!r} looks like one of the sampler's statistics, but was taken for a parameter. "
    'To leave it out, pass var_names="~{0}".'
)


def with_columns(draws: pd.DataFrame, gradients: Any, by_name: dict[str, Any]) -> tuple[pd.DataFrame, Any, set[str]]:
    """Join gradients, and statistics that have a value per row, to the table.

    Return it, what is left of the gradients, and the names of the statistics that were joined.
    """
    added = {}
    if isinstance(gradients, pd.DataFrame | dict) and all(np.ndim(gradients[c]) == 1 and c in draws for c in gradients):
        added = {f"grad_{c}": by_row(gradients[c], draws, "gradients") for c in gradients if not is_bookkeeping(str(c))}
        gradients = None
    elif isinstance(gradients, pd.DataFrame):
        raise unknown_name(next(c for c in gradients if c not in draws), draws.columns, "column, named in gradients=,")
    joined = {name for name, given in by_name.items() if np.shape(given) == (len(draws),)}
    added |= {
        name: by_row(by_name[name], draws, "log densities" if name == LOG_DENSITY else "weights") for name in joined
    }
    return pd.concat([draws, pd.DataFrame(added, index=draws.index)], axis=1) if added else draws, gradients, joined


def by_row(column: Any, draws: pd.DataFrame, what: str) -> Array:
    """Return a value for each row of the draws: by the index, if the column has one."""
    values = np.asarray(column)
    if isinstance(column, pd.Series) and not column.index.equals(draws.index):
        rows = alignment.places(column.index, draws.index)
        if rows is None:
            raise InputError(f"The {what} have another index than the draws. Give both the same rows.")
        return values[rows]
    if len(values) != len(draws):
        raise InputError(f"There are {len(values)} {what}, but {len(draws)} rows of draws. Pass one for each row.")
    return values


def from_frame(frame: pd.DataFrame, source: str, drop_text: bool = False) -> Trace:
    """Read a wide or a long table. `source` names it in errors."""
    if any(str(name).casefold() in CHAIN + DRAW and name not in frame for name in frame.index.names):
        frame = frame.reset_index([name for name in frame.index.names if name not in frame])
    frame = frame.set_axis([_column_name(name) for name in frame.columns], axis=1)
    if frame.columns.has_duplicates:
        raise InputError(
            f"{source} has two columns named {frame.columns[frame.columns.duplicated()][0]!r}. Rename one."
        )
    if frame.empty:
        raise InputError(f"{source} has no draws.")
    # tidybayes leaves .chain and .iteration empty in its predictions, and numbers the draws in .draw alone.
    frame = frame.drop(columns=[name for name in frame if is_bookkeeping(name) and frame[name].isna().all()])
    keys, elements = [name for name in frame if name.casefold() in CHAIN + DRAW], dict[str, Element]()
    if any(name.casefold() in DRAW for name in keys):
        others = [name for name in frame if not is_bookkeeping(name)]
        frame, elements = widened(frame, keys, others, source) or (frame, elements)
    order, lengths = _row_order(frame, source)
    shape = (len(lengths), lengths[0]) if len(set(lengths)) == 1 else (1, len(order))
    # Rows that are in order already need no copy.
    rows = slice(None) if (np.diff(order) == 1).all() else order
    columns = {name: values[rows].reshape(shape) for name, values in _numbers(frame, source, drop_text)}

    statistics, weighted_by = _take_statistics(columns)
    gradients = _take_gradients(columns)
    groups = {"posterior": _dataset(columns, gradients, columns, elements), "sample_stats": statistics}
    if gradients:
        groups["gradients"] = _dataset(columns, gradients, gradients, elements)
    # A name such as energy may be a parameter's, so only a known format or Stan's suffix rules a column out.
    own = [name for name in columns if is_statistic(name) and (weighted_by == COBAYA[0] or name.endswith("__"))]
    suspects = {name: LIKE_WARM_UP.format(name) for name in columns if _marks_warm_up(name, columns[name])}
    suspects |= {name: LIKE_A_STATISTIC.format(name) for name in columns if is_statistic(name) and name not in own}
    suspects = {name: caution for name, caution in suspects.items() if name not in gradients}
    omitted = {name: _role(name, frame, weighted_by) for name in frame if name not in columns and name not in OURS}
    omitted |= {name: "a statistic of the sampler" for name in columns if name.endswith("__")}
    lengths = lengths if shape[0] != len(lengths) else []
    return Trace(groups, tuple(lengths), tuple(own), suspects, weighted_by, omitted=omitted)


def _role(name: str, frame: pd.DataFrame, weighted_by: str) -> str:
    """Say what a column is that holds no draws."""
    if is_bookkeeping(name):
        return "a label of the rows"
    if name == weighted_by:
        return AS_WEIGHTS
    if not pd.api.types.is_numeric_dtype(frame[name]):
        return "text"
    return "a gradient" if _GRADIENT.fullmatch(name) else "a statistic of the sampler"


def gathered(columns: dict[str, Array]) -> xr.Dataset:
    """Return columns shaped (chain, draw) as variables, with names such as "b[1]" and "b[2]" as one array."""
    return _dataset(columns, {}, columns, {})


def _marks_warm_up(name: str, values: Array) -> bool:
    return name.casefold().strip("._") in WARM_UP and bool(values.any())


def _column_name(name: Any) -> str:
    """Return a name as text. ArviZ's own tables have tuples, such as ("posterior", "theta[0]", "Choate")."""
    if isinstance(name, tuple) and len(name) > 1 and name[0] in ("posterior", "sample_stats"):
        return str(name[1])
    return str(name).strip()


def _numbers(frame: pd.DataFrame, source: str, drop_text: bool) -> Iterator[tuple[str, Array]]:
    """Yield the columns of draws."""
    names = [name for name in frame if not is_bookkeeping(name)]
    text = [name for name in names if not pd.api.types.is_numeric_dtype(frame[name])]
    if text and not drop_text:
        raise InputError(f"{source}: column {text[0]!r} holds {frame[text[0]].dtype} values, not numbers. Drop it.")
    if text:
        warn(f"{source}: left out the column(s) of text {listing(map(repr, text))}.")
    for name in names:
        if name not in text:
            plain = isinstance(frame[name].dtype, np.dtype)
            yield name, frame[name].to_numpy() if plain else frame[name].to_numpy(float, na_value=np.nan)


def _take_statistics(columns: dict[str, Array]) -> tuple[xr.Dataset, str]:
    """Remove the divergences and the weights. Return them, and the name of the column that held the weights."""
    diverging = [columns.pop(name) for name in list(columns) if name.casefold() in DIVERGING]
    found = {"diverging": np.any(np.array(diverging) > 0, axis=0)} if diverging else {}
    weighted_by = ""
    if LOG_WEIGHT in columns:
        logs, weighted_by = columns.pop(LOG_WEIGHT), LOG_WEIGHT
        with np.errstate(invalid="ignore"):  # a NaN is reported later, with its count
            found[WEIGHT] = np.exp(logs - np.fmax.reduce(logs, axis=None))
    elif set(COBAYA) <= set(columns):
        found[WEIGHT], weighted_by = columns.pop(COBAYA[0]), COBAYA[0]
        if (temperature := temperature_of(columns, log_p := -columns[COBAYA[1]]) or 1) != 1:
            found[WEIGHT], log_p = cooled(found[WEIGHT], log_p, temperature)
            columns[COBAYA[1]] = -log_p
    found |= {name: columns.pop(name) for name in OURS if name in columns}
    return xr.Dataset({name: (SAMPLE_DIMS, values) for name, values in found.items()}), weighted_by


def _row_order(frame: pd.DataFrame, source: str) -> tuple[Array, list[int]]:
    """Return the rows chain after chain, each in the order of its draws, and the chains' lengths."""
    chain, draw = (next((name for name in frame if name.casefold() in names), None) for names in (CHAIN, DRAW))
    chains = pd.factorize(frame[chain], sort=True)[0] if chain else np.zeros(len(frame), dtype=int)
    if (chains < 0).any():
        raise InputError(f"{source}: column {chain!r} is empty in {(chains < 0).sum()} row(s). Fill it in.")
    if draw is None:
        return np.argsort(chains, kind="stable"), np.bincount(chains).tolist()
    numbers = pd.to_numeric(frame[draw], errors="coerce").to_numpy(float)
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


def _dataset(
    columns: dict[str, Array], gradients: dict[str, Array], values: dict[str, Array], elements: dict[str, Element]
) -> xr.Dataset:
    """Gather `values`, making an array of names such as "beta[a]" and "beta[b]" where they fill a grid."""
    families: dict[str, dict[tuple[Any, ...], str]] = {}
    for name in columns:
        element = elements.get(name) or _element(name)
        families.setdefault(element.variable, {})[element.labels] = name
    data: dict[str, Any] = {}
    coords: dict[str, Any] = {}
    for base, members in families.items():
        axes = [list(dict.fromkeys(axis)) for axis in zip(*members, strict=False)]
        fills_a_grid = len(set(map(len, members))) == 1 and math.prod(map(len, axes)) == len(members)
        if not axes or not fills_a_grid or len({name in gradients for name in members.values()}) > 1:
            data.update({name: (SAMPLE_DIMS, values[name]) for name in members.values() if name in values})
        elif (first := next(iter(members.values()))) in values:
            named = elements[first].dims if first in elements else [""] * len(axes)
            dims = [
                dim if dim and dim not in families and coords.get(dim, axis) == axis else f"{base}_dim_{index}"
                for index, (dim, axis) in enumerate(zip(named, axes, strict=True))
            ]
            stacked = np.stack([values[members[labels]] for labels in itertools.product(*axes)], axis=-1)
            data[base] = ((*SAMPLE_DIMS, *dims), stacked.reshape(*stacked.shape[:2], *map(len, axes)))
            for dim, axis in zip(dims, axes, strict=True):
                is_whole = all(re.fullmatch(r"0|[1-9]\d*", str(label)) for label in axis)
                coords[dim] = [int(label) for label in axis] if is_whole else axis
    return xr.Dataset(data, coords)


def _element(name: str) -> Element:
    match = _ELEMENT.fullmatch(name)
    return Element(match[1], tuple(map(str.strip, match[2].split(",")))) if match else Element(name)
