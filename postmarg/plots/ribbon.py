"""Predictions along one predictor."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from postmarg import arviz_compat
from postmarg.core.errors import InputError, listing, unknown_name
from postmarg.plots.panels import PALETTE, RED, legend, panels, show_cautions
from postmarg.plots.protocols import Marginal

LINES = ("-", "--", "-.", ":")  # so that the curves can be told apart in grey
MOST_CURVES = 24


def plot_ribbon(
    data: pd.DataFrame,
    marginals: Sequence[Marginal | None],
    x: str,
    by: str | Sequence[str] | None,
    prob: float | None,
    ci_kind: str,
    ax: Any,
    figsize: tuple[float, float] | None,
) -> Any:
    """Draw the median and the interval at each row of `data`. `Marginals.plot_ribbon` describes the arguments."""
    if ci_kind not in ("hdi", "eti"):
        raise unknown_name(ci_kind, ("hdi", "eti"), "ci_kind")
    prob, data = arviz_compat.default_probability(prob), data.reset_index(drop=True)
    columns = _columns_of_curves(data, x, by)
    by_number = all(data[name].dtype.kind in "iuf" for name in columns)
    curves = list(data.groupby(columns, sort=by_number, observed=True, dropna=False)) if columns else [((), data)]
    axes = panels(1, ax, figsize or (6.0, 3.8))[0]
    is_ordered = data[x].dtype.kind in "iufmM"
    levels = list(
        data[x].cat.remove_unused_categories().cat.categories if data[x].dtype == "category" else data[x].unique()
    )
    styles = zip(cycle(PALETTE), cycle(LINES))
    for number, ((key, rows), (colour, line)) in enumerate(zip(curves, styles, strict=False)):
        rows = rows.sort_values(x) if is_ordered else rows
        own = [marginals[row] for row in rows.index]
        median, low, high, is_reliable = np.array([_numbers(marginal, ci_kind, prob) for marginal in own]).T
        name = " " + ", ".join(f"{column} = {_text(value)}" for column, value in zip(columns, key, strict=True))
        style: dict[str, Any] = {"color": colour, "label": name if columns else None}
        if is_ordered and len(rows) > 1:
            at = rows[x].to_numpy()
            axes.fill_between(at, low, high, color=colour, alpha=0.18, linewidth=0)
            axes.plot(at, median, linewidth=1.6, linestyle=line, **style)
        else:
            offset = 0.6 * (number - (len(curves) - 1) / 2) / max(len(curves), 3)
            at = rows[x].to_numpy() if is_ordered else np.array([levels.index(level) for level in rows[x]]) + offset
            axes.vlines(at, low, high, color=colour, linewidth=1.4)
            axes.plot(at, median, "o", **style)
        if (is_flagged := is_reliable == 0).any():
            axes.plot(at[is_flagged], median[is_flagged], "x", color=RED, label="unreliable: see notes")
    _finish(axes, x, None if is_ordered else levels, f"median and {100 * prob:g}% {ci_kind.upper()}")
    if axes.get_legend_handles_labels()[0]:
        legend([axes], own_figure=ax is None)
    show_cautions([axes], [text for own in marginals if own for text in own.cautions], own_figure=ax is None)
    return axes


def _columns_of_curves(data: pd.DataFrame, x: str, by: str | Sequence[str] | None) -> list[str]:
    """Return the columns that tell the curves apart: those given, or as few as leave one row at each x."""
    columns = [by] if isinstance(by, str) else list(by or ())
    for name in (x, *columns):
        if name not in data:
            raise unknown_name(name, map(str, data), "column of the data")
    # A column that x determines, such as its square, tells no two rows apart.
    for name in sorted(data, key=lambda name: data[name].nunique()) if by is None else ():
        if name != x and len(data[[x, *columns, name]].drop_duplicates()) > len(data[[x, *columns]].drop_duplicates()):
            columns.append(name)
    others = [name for name in data if name not in (x, *columns) and data[name].nunique() > 1]
    if len(data.drop_duplicates()) > len(data[[x, *columns]].drop_duplicates()):
        raise InputError(f"Several rows have the same {x!r}. Name what differs with by=, from: {listing(others)}.")
    if columns and len(data[columns].drop_duplicates()) > MOST_CURVES:
        raise InputError(
            f"{listing(columns)} would make over {MOST_CURVES} curves. Predict on a grid in which fewer vary."
        )
    return columns


def _numbers(marginal: Marginal | None, ci_kind: str, prob: float) -> tuple[float, float, float, float]:
    """Return the median, the interval's outer ends, and whether they are reliable. NaN stands for no density."""
    if marginal is None:
        return np.nan, np.nan, np.nan, np.nan
    median, interval = marginal.quietly("median"), marginal.quietly(ci_kind, prob)
    return float(median), interval.value.flat[0], interval.value.flat[-1], median.reliable and interval.reliable


def _text(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _finish(ax: Axes, x: str, levels: list[Any] | None, what: str) -> None:
    ax.set_xlabel(str(x), parse_math=False)
    ax.set_ylabel(what)
    if levels is None:
        ax.margins(x=0.01)
    else:
        ax.set_xticks(range(len(levels)), list(map(str, levels)), parse_math=False)
        ax.set_xlim(-0.5, len(levels) - 0.5)
