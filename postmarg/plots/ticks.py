"""Ticks for small panels that nearly touch: as many round values as have room for their labels."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np
from matplotlib import rcParams
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.ticker import Formatter, Locator, NullFormatter

from postmarg.core.types import Array

MOST_TICKS, MOST_ON_A_PANEL = 5, 8  # in a corner plot, and on a panel that stands alone
SPACE, OVERHANG = 0.6, 0.25  # in font sizes: between two labels, and how far one may reach past its panel
STEPS = (1, 2, 2.5, 3, 4, 5)  # times a power of ten
QUARTERS = np.array([0.25, 0.18, 0.32])  # of an axis, or nearly
USUAL_STEPS = (1, 2, 5)
PLAIN = (1e-3, 1e5)  # a largest value outside these has its power of ten moved to the axis title
# The ratio of a value to the range of its axis, past which its first digits are moved there too. It is less if two
# labels have no room, where each digit takes so many font sizes, and a label has so many more than that ratio has.
LONGEST, DIGIT, FURTHER_DIGITS = 1e5, 0.64, 3.5
MINUS = "\N{MINUS SIGN}"


@lru_cache(maxsize=4096)
def text_width(text: str, is_math: bool = False) -> float:
    """Return the width of a text, in font sizes."""
    if not is_math and len(text) > 1:  # the characters are few, and measuring one is slow
        return sum(map(text_width, text))
    padded, font = (text if is_math else f"0{text}0"), FontProperties(size=100)
    width = text_to_path.get_text_width_height_descent(padded, font, is_math)[0]
    return (width - (0 if is_math else text_to_path.get_text_width_height_descent("00", font, False)[0])) / 100


@dataclass(frozen=True)
class Unit:
    """An axis that shows (value − origin) / 10^power."""

    origin: float = 0.0
    power: int = 0

    @classmethod
    def of(cls, low: float, high: float, room: float) -> "Unit":
        """Return the one that keeps the labels of a range short, on an axis that is `room` font sizes long."""
        origin, span = 0.0, abs(high - low)
        if (
            max(abs(low), abs(high))
            > np.clip(10 ** min((room - SPACE) / 2 / DIGIT - FURTHER_DIGITS, 9), 30, LONGEST) * span
        ):
            origin = round((low + high) / 2, -math.ceil(math.log10(span)))
        largest = max(abs(low - origin), abs(high - origin))
        return cls(origin, 0 if PLAIN[0] * 3 <= largest < PLAIN[1] else math.floor(math.log10(largest)))

    def title(self, text: str, is_math: bool) -> tuple[str, bool]:
        """Return an axis title that says so."""
        if self.origin:
            text = f"{text} {'+' if self.origin < 0 else MINUS} {abs(self.origin):.15g}"
        if not self.power:
            return text, is_math
        text = text if is_math else text.replace("$", r"\$")
        return (f"({text})" if self.origin else text) + f" / $10^{{{self.power}}}$", True

    def labels(self, values: Any) -> list[str]:
        """Return labels with the fewest decimals that show all the values."""
        shown = (np.asarray(values, dtype=float) - self.origin) / 10.0**self.power
        slack = 1e-3 * (np.ptp(shown) if len(shown) > 1 else 1e-4 * np.abs(shown).max(initial=0))
        decimals = next((k for k in range(15) if np.abs(np.round(shown, k) - shown).max(initial=0) <= slack), 15)
        return [f"{round(value, decimals) + 0:.{decimals}f}".replace("-", MINUS) for value in shown.tolist()]


def _log_labels(values: Any) -> list[str]:
    """Return plain numbers if all are short, or else powers of ten."""
    if all(PLAIN[0] * 0.99 <= value <= PLAIN[1] / 9 for value in values):
        return [f"{value:.6g}" for value in values]
    parts = (f"{value:.5e}".split("e") for value in values)
    return [rf"${float(a):g}{{\times}}10^{{{int(b)}}}$".replace(r"$1{\times}", "$") for a, b in parts]


class Labels(Formatter):
    """The labels of `Ticks`, or of any that the user sets later."""

    def __init__(self, unit: Unit | None) -> None:
        self.unit = unit

    def format_ticks(self, values: Any) -> list[str]:
        """Return a label for each value. No unit stands for an axis that spans decades."""
        return _log_labels(values) if self.unit is None else self.unit.labels(values)

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.format_ticks([x])[0]


class Ticks(Locator):
    """The most round values whose labels neither meet nor reach a neighbouring panel, at the axis's present size."""

    def __init__(self, labels: Labels, font_size: float, most: int = MOST_TICKS) -> None:
        self.labels, self.font_size, self.most = labels, font_size, most
        self._latest: tuple[Any, Array] = (None, np.empty(0))

    def __call__(self) -> Any:
        axis: Any = self.axis
        is_across, box = axis.axis_name == "x", axis.axes.bbox
        length = (box.width if is_across else box.height) * 72 / axis.figure.dpi / self.font_size
        if (state := (*sorted(axis.get_view_interval()), length, is_across)) != self._latest[0]:
            self._latest = state, self._best(*state)
        return self._latest[1]

    def _best(self, low: float, high: float, length: float, is_across: bool) -> Array:
        best, along = np.empty(0), np.log if self.axis.get_scale() == "log" else np.asarray  # type: ignore[union-attr]
        for values in self._choices(low, high):
            places = (along(values) - along(low)) / (along(high) - along(low)) * length
            texts = self.labels.format_ticks(values)
            halves = np.array([text_width(text, "$" in text) if is_across else 1.0 for text in texts]) / 2
            kept = (places > np.maximum(halves - OVERHANG, 0)) & (places < length - np.maximum(halves - OVERHANG, 0))
            # Every axis would lose its tick at a bound, so the lower end keeps one that is short.
            kept |= (np.abs(places) < 1e-9) & (halves <= 0.5 + OVERHANG)
            values, places, halves = values[kept], places[kept], halves[kept]
            if len(values) <= self.most and (np.diff(places) > halves[1:] + halves[:-1] + SPACE).all():
                if len(values) > 1:
                    return values
                best = best if len(best) else values
        return best

    def _choices(self, low: float, high: float) -> Iterator[Array]:
        """Yield sets of ticks, from the densest down, and the less round ones last."""
        if (unit := self.labels.unit) is None:
            decades = np.arange(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
            if self.most > MOST_TICKS and 3 * low < high < 20 * low:
                yield np.outer(10.0**decades, (1, 1.5, 2, 3, 5, 7)).ravel()
            if high > 4 * low:
                yield from (np.outer(10.0**decades, own).ravel() for own in ((1, 2, 5), (1, 3)) if len(decades) < 5)
                yield from (10.0 ** decades[decades % every == 0] for every in range(1, len(decades)))
            unit = Unit()
        power = math.floor(math.log10((high - low) / (self.most + 1)))
        for factors in (USUAL_STEPS, STEPS):
            for step in (factor * 10.0**own for own in (power, power + 1) for factor in factors):
                first, last = math.ceil((low - unit.origin) / step - 1e-9), math.floor((high - unit.origin) / step)
                if 0 <= last - first <= self.most + 1:
                    yield unit.origin + step * np.arange(first, last + 1)
        # Two long labels have room only near the quarters of the axis.
        for step in (10.0 ** (power + 1), 5 * 10.0**power, 10.0**power, 10.0 ** (power - 1)):
            for places in product(QUARTERS, 1 - QUARTERS):
                yield unit.origin + step * np.round((low - unit.origin + (high - low) * np.array(places)) / step)


def use_logarithms(ax: Any) -> None:
    """Give a panel a logarithmic x axis. Under a decade, Matplotlib's own labels would run into each other."""
    labels, font = Labels(None), FontProperties(size=rcParams["xtick.labelsize"]).get_size_in_points()
    ax.set_xscale("log")
    ax.xaxis.set(
        major_formatter=labels, major_locator=Ticks(labels, font, MOST_ON_A_PANEL), minor_formatter=NullFormatter()
    )
