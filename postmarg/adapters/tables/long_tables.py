"""A long table, which has several rows for each draw: xarray's `to_dataframe()`, tidybayes or ggmcmc."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from postmarg.core.errors import InputError, listing
from postmarg.core.types import Array

NAME_COLUMNS = (".variable", "variable", "parameter", "name", "param", "term")
VALUE_COLUMNS = (".value", "value")


@dataclass(frozen=True)
class Element:
    """The variable that a column belongs to, with its labels and the names of their dimensions, if known."""

    variable: str
    labels: tuple[Any, ...] = ()
    dims: tuple[str, ...] = ()


def widened(
    frame: pd.DataFrame, keys: list[str], others: list[str], source: str
) -> tuple[pd.DataFrame, dict[str, Element]] | None:
    """Return a row per draw and what each new column is, or None if the table is not long.

    `keys` are the columns that name a draw, and `others` those that hold labels or values. A column holds labels
    if it varies within a draw, and runs through the same values in every draw.
    """
    draw = frame.groupby(keys, sort=True, dropna=False).ngroup().to_numpy()
    rows = np.bincount(draw)
    if rows.max() == 1:
        return None
    order = np.argsort(draw, kind="stable")
    grid = order.reshape(len(rows), -1) if np.ptp(rows) == 0 else order[:0].reshape(0, 1)
    codes = {name: pd.factorize(frame[name], use_na_sentinel=False)[0] for name in others} if len(grid) > 1 else {}
    labels = [name for name, code in codes.items() if _is_label(np.sort(code[grid], axis=1))]
    if not labels:
        if np.mean(np.diff(draw) == 0) < 0.25 and not any(_tells_rows_apart(frame[name], draw) for name in others):
            return None  # runs that were joined end to end, each counting its draws afresh
        raise InputError(
            f"{source} has several rows for one draw, so it looks like a long table, but no column runs through the "
            "same labels in every draw. Give every draw the same rows, or pivot it to a column per scalar."
        )
    grid = np.lexsort([*(codes[name] for name in labels[::-1]), draw]).reshape(len(rows), -1)
    slots = frame[labels].iloc[grid[0]].reset_index(drop=True)
    if slots.duplicated().any() or any(np.ptp(codes[name][grid], axis=0).any() for name in labels):
        raise InputError(f"{source}: the labels in {listing(labels)} do not name each row of a draw once. Pivot it.")

    columns, elements = {key: frame[key].to_numpy()[grid[:, 0]] for key in keys}, {}
    named_by = next((name for name in labels if name.casefold() in NAME_COLUMNS), None)
    for column in (name for name in others if name not in labels):
        values = frame[column].to_numpy()[grid]
        is_gathered = named_by is not None and column.casefold() in VALUE_COLUMNS
        for variable, mine in slots.groupby(named_by, sort=False, observed=True) if is_gathered else [(column, slots)]:
            mine = mine.drop(columns=[named_by] if is_gathered else []).dropna(axis=1, how="all")
            mine = _without_repeats(mine, codes[column][grid], keep_all=is_gathered)
            for slot, own in zip(mine.index, mine.to_numpy(dtype=object), strict=True):
                own = tuple(int(label) if isinstance(label, float) and label.is_integer() else label for label in own)
                name = f"{variable}[{', '.join(map(str, own))}]" if own else str(variable)
                columns[name] = values[:, slot]
                if own:
                    elements[name] = Element(str(variable), own, tuple(mine.columns))
    return pd.DataFrame(columns), elements


def _is_label(sorted_codes: Array) -> bool:
    return bool(np.ptp(sorted_codes[0]) > 0 and (sorted_codes == sorted_codes[0]).all())


def _tells_rows_apart(column: pd.Series, draw: Array) -> bool:
    """Say whether a column would hold labels, if no rows were missing."""
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    is_few = len(distinct) <= 2 * int(np.bincount(draw).max())
    return is_few and not pd.MultiIndex.from_arrays([draw, codes]).has_duplicates


def _without_repeats(slots: pd.DataFrame, codes: Array, keep_all: bool) -> pd.DataFrame:
    """Drop the label columns along which the values are mere copies, and keep one of each copy."""
    for name in [] if keep_all else list(slots.columns):
        rest = [other for other in slots.columns if other != name]
        group = slots.groupby(rest, sort=False, dropna=False).ngroup().to_numpy() if rest else np.zeros(len(slots), int)
        first = np.unique(group, return_index=True)[1]
        if (codes[:, slots.index] == codes[:, slots.index[first[group]]]).all():
            slots = slots.iloc[first].drop(columns=name)
    return slots
