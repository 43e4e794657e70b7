"""Axes, colours and labels that all figures share."""

import math
import textwrap
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.font_manager import FontProperties

from postmarg.core.errors import InputError
from postmarg.core.estimate import Estimate
from postmarg.core.files import replacing
from postmarg.core.types import Array
from postmarg.plots.labels import own_text
from postmarg.plots.ticks import text_width

# The colour-blind-safe palette of Okabe and Ito.
BLUE, ORANGE, GREEN, PURPLE, RED, SKY = "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#D55E00", "#56B4E9"
PALETTE = (BLUE, GREEN, PURPLE, SKY, RED, ORANGE)
CAUTIONS = "postmarg-cautions"
CHARACTERS_PER_INCH, LINES_PER_INCH = 17, 8  # of extra small text
ENTRY = 4.8  # font sizes that an entry of a legend takes beside its text


def panels(count: int, ax: Any, figsize: tuple[float, float] | None = None) -> Array:
    """Return `count` axes as a flat array: the caller's, or those of a new figure."""
    if ax is not None:
        given = np.array(ax, dtype=object).ravel()
        if len(given) < count:
            raise InputError(f"There are {count} panels to draw but {len(given)} axes. Pass more, or select fewer.")
        return given[:count]
    columns = count if count <= 3 else 2 if count == 4 else 3 if count <= 9 else 4
    rows = math.ceil(count / columns)
    size = figsize or (max(3.3 * columns, 5.0), 2.4 * rows + 0.7)
    _, grid = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
    for spare in grid.ravel()[count:]:
        spare.remove()
    for axes in grid.ravel()[:count]:
        axes.spines[["top", "right"]].set_visible(False)
    for axes in grid[:, 0]:
        axes.set_ylabel("density")
    return grid.ravel()[:count]


def draw_band(ax: Axes, x: Array, estimate: Estimate, prob: float, colour: str, label: str) -> None:
    """Draw a density with its pointwise band, neither going below zero."""
    lower, upper = estimate.interval(prob)
    ax.fill_between(x, np.maximum(lower, 0), np.maximum(upper, 0), color=colour, alpha=0.25, linewidth=0)
    ax.plot(x, np.maximum(estimate.value, 0), color=colour, linewidth=1.5, label=label, zorder=3)


def name_axis(ax: Axes, label: str, reliable: bool = True, title: str = "") -> None:
    """Write a name under the axis, and mark an unreliable result."""
    text, is_math = own_text(label, title)
    ax.set_xlabel(text, parse_math=is_math)
    if not reliable:
        ax.set_title("unreliable: see notes", color=RED, fontsize="small", loc="right")


def legend(axes: Sequence[Axes] | Array, own_figure: bool) -> None:
    """Give the panels one legend: above a figure of our own, or inside the caller's first axes."""
    entries = {label: handle for ax in axes for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)}
    if own_figure:
        figure, font = axes[0].figure, FontProperties(size=plt.rcParams["legend.fontsize"]).get_size_in_points()
        widths = np.sort([text_width(text) + ENTRY for text in entries])[::-1].cumsum() * font / 72
        columns = max(int(widths.searchsorted(figure.bbox.width / figure.dpi)), 1)
        box = axes[0].figure.legend(entries.values(), entries, loc="outside upper center", ncols=columns, frameon=False)
    else:
        box = axes[0].legend(entries.values(), entries, frameon=False, fontsize="small")
    for text in box.get_texts():
        text.set_parse_math(False)


def _wrapped(figure: Any, cautions: Iterable[str]) -> list[str]:
    width = int(CHARACTERS_PER_INCH * figure.bbox.width / figure.dpi)
    return [textwrap.fill(f"Caution: {caution}", width) for caution in dict.fromkeys(cautions)]


def caution_inches(figure: Any, cautions: Iterable[str]) -> float:
    """Return the height that `show_cautions` needs."""
    return sum(text.count("\n") + 1 for text in _wrapped(figure, cautions)) / LINES_PER_INCH


def show_cautions(axes: Sequence[Axes] | Array, cautions: Iterable[str], own_figure: bool) -> None:
    """Write each caution once at the foot of the figure, even if the caller draws on it several times."""
    figure = axes[0].figure
    earlier = next((text for text in figure.texts if text.get_gid() == CAUTIONS), None)
    shown, lines = earlier.get_text() if earlier else "", _wrapped(figure, cautions)
    text = "\n".join(filter(None, [shown, *(line for line in lines if line not in shown)]))
    style: dict[str, Any] = {"fontsize": "x-small", "color": "0.3", "gid": CAUTIONS, "parse_math": False}
    if earlier:
        earlier.set_text(text)
    elif text and own_figure:
        figure.supxlabel(text, **style)  # the layout makes room for this one
    elif text:
        figure.text(0.5, 0.002, text, ha="center", va="bottom", **style)


def check_image_suffix(path: Path) -> None:
    """Refuse a name that ends in no image format."""
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"Cannot tell the image format of {path}. End the name in .png, .pdf or .svg.")


def save_figure(figure: Any, path: Path) -> None:
    """Write a figure whole or not at all, in the format that its suffix names."""
    check_image_suffix(path)
    with replacing(path) as scratch:
        figure.savefig(scratch, dpi=200)
