"""The frame of a corner plot: its panels, their ticks and titles, and the legend."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter, NullLocator

from postmarg.core.errors import InputError
from postmarg.core.types import Array
from postmarg.plots.ticks import Labels, Ticks, Unit, text_width

PANEL_INCHES, SMALLEST_INCHES, LARGEST_INCHES = 1.7, 4.6, 24.0
# A large figure is shrunk to fit a page, so its type grows with it: points, and points for each inch of its side.
FONT, FONT_PER_INCH, FONT_PER_PANEL_INCH = 8.0, 0.5, 8.5
TICK_FONT, SMALL_FONT = 0.75, 0.75  # of the font of the axis titles
GAP = 0.09  # of a panel
RIM, LINE, PAD = 0.6, 1.7, 0.35  # in font sizes: around the figure, from one line to the next, and beside a tick label
HANDLE = 3.6  # font sizes that an entry of the legend takes beside its text
NARROW_LOG = 4.0  # a ratio of limits, under which a logarithmic axis is labelled as a plain one is
TITLE = "postmarg-title"
SMALLEST_TITLE = 0.55  # of the font, for a title that is too long for its panel


@dataclass(frozen=True)
class Side:
    """What one row, and the column of the same number, show."""

    text: str
    is_math: bool
    limits: tuple[float, float]
    is_logarithmic: bool

    def unit(self, room: float) -> Unit | None:
        """Return that of the tick labels, or None for an axis that spans decades. `room` is in their font sizes."""
        if self.is_logarithmic and max(self.limits) > NARROW_LOG * min(self.limits):
            return None
        return Unit.of(*self.limits, room)


def lower_triangle(count: int) -> list[tuple[int, int]]:
    """Return the row and the column of each panel."""
    return [(row, column) for row in range(count) for column in range(row + 1)]


def panels(count: int, ax: Any, figsize: tuple[float, float] | None) -> Array:
    """Return the caller's axes as a square, or those of a new figure."""
    if ax is not None:
        axes = np.array(ax, dtype=object)
        if axes.size != count * count or not all(
            isinstance(own, Axes) for own in axes.reshape(count, count)[np.tril_indices(count)]
        ):
            raise InputError(f"A corner plot of {count} quantities needs {count} × {count} axes, but got {axes.size}.")
        axes = axes.reshape(count, count)
        for spare in filter(None, axes[np.triu_indices(count, 1)]):
            spare.set_axis_off()
        return axes
    side = float(np.clip(PANEL_INCHES * count, SMALLEST_INCHES, LARGEST_INCHES))
    # An automatic layout would space the panels unevenly, to suit their tick labels.
    figure = plt.figure(figsize=figsize or (side, side), layout="none")
    cells, axes = figure.add_gridspec(count, count, wspace=GAP, hspace=GAP), np.full((count, count), None)
    for row, column in lower_triangle(count):
        axes[row, column] = figure.add_subplot(cells[row, column])
    return axes


def font_size(axes: Array) -> float:
    """Return that of the axis titles, in points."""
    figure = axes[0, 0].figure
    side = min(figure.bbox.width, figure.bbox.height) / figure.dpi
    return float(min(FONT + FONT_PER_INCH * side, FONT_PER_PANEL_INCH * side / len(axes)))


def frame(axes: Array, sides: Sequence[Side]) -> None:
    """Set the ranges, the ticks and the axis titles."""
    font, room = font_size(axes), _points(axes[0, 0])
    units = [side.unit(room / (TICK_FONT * font)) for side in sides]
    for row, column in lower_triangle(len(axes)):
        panel, is_bottom, is_left = axes[row, column], row == len(axes) - 1, column == 0 and row > 0
        _scale(panel.xaxis, sides[column], units[column], font)
        panel.set_xlim(sides[column].limits)
        if row > column:
            _scale(panel.yaxis, sides[row], units[row], font)
            panel.set_ylim(sides[row].limits)
        else:
            panel.yaxis.set_major_locator(NullLocator())
        shown = {"labelbottom": is_bottom, "labelleft": is_left, "top": row > column, "right": row > column}
        panel.tick_params(which="both", direction="in", labelsize=TICK_FONT * font, pad=PAD * font, **shown)
        for axis, k, is_named in ((panel.xaxis, column, is_bottom), (panel.yaxis, row, is_left)):
            if is_named:
                text = sides[k].text if sides[k].is_math else _wrapped(sides[k].text, room / font / SMALL_FONT)
                text, is_math = (units[k] or Unit()).title(text, sides[k].is_math)
                axis.set_label_text(text, parse_math=is_math, fontsize=_fitted(text, is_math, font, room))


def _wrapped(text: str, room: float) -> str:
    """Break plain text into even lines, each at most about `room` font sizes long."""
    lines = math.ceil(text_width(text) / room)
    return text if lines < 2 else textwrap.fill(text, math.ceil(1.1 * len(text) / lines))


def _scale(axis: Any, side: Side, unit: Unit | None, font: float) -> None:
    if axis.get_scale() != (scale := "log" if side.is_logarithmic else "linear"):
        axis.axes.set(**{f"{axis.axis_name}scale": scale})
    labels = Labels(unit)
    axis.set(major_formatter=labels, major_locator=Ticks(labels, TICK_FONT * font), minor_formatter=NullFormatter())


def _points(panel: Axes) -> float:
    return float(panel.bbox.width * 72 / panel.figure.dpi)


def _widest(text: str, is_math: bool) -> float:
    return max(text_width(line, is_math and "$" in line) for line in text.split("\n"))


def _fitted(text: str, is_math: bool, font: float, room: float) -> float:
    """Return the font size at which a text has room. Measuring mathematics is slow, so a short text is not measured."""
    if len(text) * font < room:
        return font
    return float(np.clip(room / _widest(text, is_math), SMALLEST_TITLE * font, font))


def set_margins(axes: Array, title_lines: int, foot_inches: float) -> None:
    """Leave just the room that the labels need, in a figure of our own, and line up the axis titles."""
    figure, font, count = axes[0, 0].figure, font_size(axes), len(axes)
    width, height = figure.get_size_inches() * 72
    cells, below = axes[0, 0].get_gridspec(), (PAD + TICK_FONT * LINE) * font
    lines = 1 + max(own.get_xlabel().count("\n") for own in axes[-1])
    cells.update(
        bottom=(below + (LINE * lines + RIM) * font + 72 * foot_inches) / height,
        top=1 - (RIM + LINE * title_lines) * font / height,
        right=1 - RIM * font / width,
    )
    texts = [text for own in axes[1:, 0] for text in own.yaxis.get_major_formatter().format_ticks(own.get_yticks())]
    beside = (2 * PAD + TICK_FONT * max((text_width(text, "$" in text) for text in texts), default=0)) * font
    cells.update(left=(beside + (LINE * lines + RIM) * font) / width)
    box = axes[-1, 0].get_position()
    for k in range(count):
        axes[-1, k].xaxis.set_label_coords(0.5, -below / (box.height * height))
        axes[k, 0].yaxis.set_label_coords(-beside / (box.width * width), 0.5)


def write_titles(axes: Array, titles: Sequence[Sequence[tuple[str, str, str]]]) -> None:
    """Write some lines above each panel of the diagonal. Most panels share one size.

    A line is its text, a shorter one for when any has no room, and its colour.
    """
    font, room = font_size(axes), _points(axes[0, 0])
    is_long = max(_widest(own[0], True) for lines in titles for own in lines) * SMALLEST_TITLE * font > room
    chosen = [[(short if is_long else text, colour) for text, short, colour in lines] for lines in titles]
    sizes = [min(_fitted(text, True, font, room) for text, _ in lines) for lines in chosen]
    place: dict[str, Any] = {"xycoords": "axes fraction", "textcoords": "offset points", "ha": "center", "gid": TITLE}
    for panel, lines, size in zip(axes.diagonal(), chosen, np.minimum(sizes, np.quantile(sizes, 0.3)), strict=True):
        for earlier in [own for own in panel.texts if own.get_gid() == TITLE]:
            earlier.remove()
        pads = [size * (2 * PAD + LINE * k) for k in range(len(lines))][::-1]
        panel.set_title(lines[0][0], color=lines[0][1], fontsize=size, pad=pads[0], y=1, parse_math=True)
        for (text, colour), pad in zip(lines[1:], pads[1:], strict=True):
            panel.annotate(text, (0.5, 1), (0, pad), color=colour, fontsize=size, parse_math=True, **place)


def write_legend(axes: Array, handles: Sequence[Any], texts: Sequence[tuple[str, bool]], title: str) -> None:
    """Put the legend in the empty corner, in type that is small enough to stay there."""
    figure, count = axes[0, 0].figure, len(axes)
    room = _points(axes[0, 0]) * max(count // 2, 1)
    fits = room / (SMALLEST_TITLE * font_size(axes)) - HANDLE
    texts = [(text if is_math else _wrapped(text, fits), is_math) for text, is_math in texts]
    widest, lines = (
        max(text_width(title), *(_widest(*own) + HANDLE for own in texts)),
        sum(own[0].count("\n") + 1 for own in texts),
    )
    size = min(
        (1 if len(texts) > 2 else SMALL_FONT) * font_size(axes),
        room / widest,
        room / (LINE * (lines + 1)),
    )
    corner = axes[-1, -1].get_position().x1, max(axes[0, 0].get_position().y1, 0.98 if count == 2 else 0)
    style = {"fontsize": size, "title_fontsize": size, "frameon": False, "alignment": "left", "borderaxespad": 0}
    box = figure.legend(handles, ["entry"] * len(texts), title=title, loc="upper right", bbox_to_anchor=corner, **style)
    for entry, (text, is_math) in zip(box.get_texts(), texts, strict=True):  # it would hide a name that starts with _
        entry.set(text=text, parse_math=is_math)
