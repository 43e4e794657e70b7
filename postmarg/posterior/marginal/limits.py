"""A marginal as a journal quotes it: a value with its interval, or a limit on one side."""

import math
import re
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
from scipy import special

from postmarg.core.errors import InputError
from postmarg.core.estimate import Estimate

KINDS = ("eti", "hdi")
DIGITS = 2  # of an interval's half width
LEEWAY = 3  # see `_place`
SYMMETRIC = 0.1  # of that: two sides that differ by less are given as one ±
PLAIN = (-3, 5)  # the powers of ten between which no power is factored out
BESIDE_A_BOUND = 0.002  # the mass whose mean density stands for that on a bound, which may be zero or infinite
WINDOWS = np.linspace(0.05, 0.95, 19)  # levels between which the mean density stands for that of the peak
UNCONSTRAINED = "unconstrained"
IN_PIECES = "Its HDI has several pieces, and the limits are the outer ends."


@dataclass(frozen=True)
class Limit:
    """What is quoted, as LaTeX for mathematics mode, or "" if the posterior runs up to both its bounds.

    `doubt` says why it should not be trusted.
    """

    formula: str
    doubt: str

    @property
    def text(self) -> str:
        """The same within text."""
        return f"${self.formula}$" if self.formula else UNCONSTRAINED

    def about(self, name: str) -> str:
        """Return a statement about a quantity with that name."""
        if not self.formula:
            return f"{name} {UNCONSTRAINED}"
        relation = self.formula if self.formula[0] in "<>" else f"= {self.formula}"
        return f"{name[:-1]} {relation}$" if re.search(r"(?<!\\)\$$", name) else f"{name}${{}}{relation}$"


def check_kind(ci_kind: object) -> None:
    """Refuse an unknown kind of interval."""
    if ci_kind not in KINDS:
        raise InputError(f'ci_kind must be "eti" or "hdi", but got {ci_kind!r}.')


def limit_of(marginal: Any, prob: float, ci_kind: str) -> Limit:
    """Return the median with its interval, or the one-sided limit that holds `prob`."""
    below, above = _against_bounds(marginal, prob)
    if below and above:
        return Limit("", "" if marginal.reliable else marginal.notes[0])
    if below or above:
        end, bound = marginal.quietly("quantile", prob if below else 1 - prob), marginal.support
        place = _place(abs(end.value - (bound.lower if below else bound.upper)), end.stderr)
        power = _power(end.value, place)
        return Limit(f"{'<' if below else '>'} {_number(end.value, place, power)}{_times(power)}", _doubt(end))
    centre, ends = marginal.quietly("median"), marginal.quietly("eti" if ci_kind == "eti" else "arcs", prob)
    (low, high), errors = np.ravel(ends.value)[[0, -1]], np.ravel(ends.stderr)[[0, -1]]
    sides = np.array([centre.value - low, high - centre.value])
    sides = sides if marginal.wraps_at is None else sides % marginal.period
    doubt = _doubt(centre) or _doubt(ends) or (IN_PIECES if np.size(ends.value) > 2 else "")
    return Limit(_two_sided(float(centre.value), float(centre.stderr), sides, errors), doubt)


def _doubt(estimate: Estimate) -> str:
    return "" if estimate.reliable else estimate.notes[0]


def _against_bounds(marginal: Any, prob: float) -> tuple[bool, bool]:
    """Say at which bounds the density is higher, against its peak, than a normal law's at the end of its interval.

    That is the rule of GetDist (Lewis, 2019). It must stay so all the way to the peak, or a small spike at a bound
    would turn a detection into a limit. An angle has no bound, but may be that high all the way round.
    """
    support = marginal.support
    if not any(support.finite):
        return False, False
    levels = np.array([0, BESIDE_A_BOUND, *WINDOWS, 1 - BESIDE_A_BOUND, 1])
    inner = marginal.quietly("quantile", levels[1:-1]).value
    is_angle = marginal.wraps_at is not None
    ends = (marginal.wraps_at, marginal.wraps_at + marginal.period) if is_angle else (support.lower, support.upper)
    heights = np.diff(levels) / np.maximum(np.diff([ends[0], *inner, ends[1]]), 1e-300)
    is_high = heights > math.exp(-(special.ndtri(0.5 + prob / 2) ** 2) / 2) * heights[1:-1].max()
    peak = 1 + int(np.argmax(heights[1:-1]))
    return (bool(is_high.all()),) * 2 if is_angle else (bool(is_high[:peak].all()), bool(is_high[peak:].all()))


def _two_sided(centre: float, error: float, sides: Any, errors: Any) -> str:
    """Round all three alike. Only if that would leave the shorter side no digit does the longer get fewer."""
    size = float(np.abs(sides).min()) or float(sides.max())
    if abs(sides[1] - sides[0]) < SYMMETRIC * sides.mean():
        sides, errors, size = np.full(2, sides.mean()), np.full(2, errors.max()), sides.mean()
    place = _place(size, max(error, errors.max()))
    places = [
        max(place, min(_place(side, own), _first(side)) if own > LEEWAY * 10.0**place else place)
        for side, own in zip(sides, errors, strict=True)
    ]
    power = _power(max(abs(centre), *sides), place)
    middle, down, up = (
        _number(value, own, power) for value, own in zip((centre, *sides), (place, *places), strict=True)
    )
    # The median may lie outside an HDI of little mass.
    signed = [f"{sign}{own}".replace("+-", "-").replace("--", "+") for sign, own in (("+", up), ("-", down))]
    formula = rf"{middle} \pm {up}" if up == down else f"{middle}^{{{signed[0]}}}_{{{signed[1]}}}"
    return f"({formula}){_times(power)}" if power else formula


def _first(value: float) -> int:
    """Return the power of ten of the first digit, once the value is rounded."""
    return int(f"{abs(value):.{DIGITS - 1}e}".partition("e")[2])


def _place(size: float, error: float) -> int:
    """Return the power of ten of the last digit to show: none that is finer than the error, but at least one."""
    # Rounding 12 to 10 errs by more than an error of up to three in its last digit does.
    error /= LEEWAY if abs(size) < LEEWAY * 10.0 ** _first(size) else 1
    supported = math.ceil(math.log10(error)) if 0 < error < math.inf else -400
    return min(max(_first(size) + 1 - DIGITS, supported), _first(size))


def _power(largest: float, place: int) -> int:
    first = max(_first(largest), place)
    return 0 if PLAIN[0] <= first < PLAIN[1] or (first > 0 and place <= 0) else first


def _number(value: float, place: int, power: int) -> str:
    rounded = round(Decimal(float(value)).scaleb(-place))
    return f"{Decimal(rounded).scaleb(place - power):f}" if rounded or place <= power else "0"


def _times(power: int) -> str:
    return rf" \times 10^{{{power}}}" if power else ""
