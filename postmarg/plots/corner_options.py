"""Read a corner plot's options, and choose the range of each axis."""

import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from postmarg.core.errors import InputError, unknown_name
from postmarg.plots.protocols import Marginal

SHOWN = [0.002, 0.998]  # quantiles: a normal law's 95% region reaches to 0.7%
PADDING = 0.06  # of the range


def by_label(given: Any, shown: Sequence[str], known: Iterable[str], name: str) -> dict[str, Any]:
    """Read an option that is given by label, or for each row in turn. None stands for nothing."""
    if given is not None and not hasattr(given, "items"):
        if isinstance(given, str) or not hasattr(given, "__len__") or len(given) != len(shown):
            raise InputError(f"{name} must be a dict by label, or a list with an entry for each of {list(shown)}.")
        given = dict(zip(shown, given, strict=True))
    found = {} if given is None else dict(given.items())
    for label in found:
        if label not in known:
            raise unknown_name(label, sorted(known), f"marginal, named in {name}=,")
    return {label: value for label, value in found.items() if value is not None}


def references(given: Any, shown: Sequence[str], known: Iterable[str]) -> dict[str, float]:
    """Return the value to mark on each axis. NaN stands for none."""
    found = by_label(dict.fromkeys(shown, given) if isinstance(given, Real) else given, shown, known, "ref_val")
    for label, value in found.items():
        if not isinstance(value, Real):
            raise InputError(f"ref_val must be one number for each quantity, but that of {label!r} is {value!r}.")
    return {label: float(value) for label, value in found.items() if math.isfinite(value)}


def range_of(marginals: Sequence[Marginal], reached: Sequence[float], is_logarithmic: bool) -> tuple[float, float]:
    """Return limits that show the bulk of each result, any bound that it nearly reaches, and the values `reached`."""
    ends = [end for end in reached if end > 0 or not is_logarithmic]
    for own in marginals:
        grid = own.grid()
        ends += list(
            grid[[0, -1]] if own.wraps_at is not None else own.quietly("quantile", SHOWN).value.clip(grid[0], grid[-1])
        )
    low, high = min(ends), max(ends)
    bounds = [(own.support.lower, own.support.upper) if own.wraps_at is None else (low, high) for own in marginals]
    if is_logarithmic:
        padded = low * (low / high) ** PADDING, high * (high / low) ** PADDING
    else:
        padded = low - PADDING * (high - low), high + PADDING * (high - low)
    return max(padded[0], min(low, *(own[0] for own in bounds))), min(padded[1], max(high, *(own[1] for own in bounds)))


def within(
    asked: Mapping[str, Any], label: str, usual: tuple[float, float], is_logarithmic: bool
) -> tuple[float, float]:
    """Return the limits that were asked for, with the usual one on a side that is left open. They may be reversed."""
    try:
        ends = np.array(asked.get(label, (None, None)), dtype=float).reshape(2)
    except (TypeError, ValueError):
        raise InputError(f"The limits of {label!r} must be (lower, upper), but got {asked[label]!r}.") from None
    low, high = np.where(np.isfinite(ends) & ~(is_logarithmic & (ends == 0)), ends, usual).tolist()
    if low == high or (is_logarithmic and min(low, high) < 0) or (low > high and not np.isfinite(ends).all()):
        raise InputError(
            f"The limits of {label!r} leave nothing to show: its bulk runs from {usual[0]:g} to {usual[1]:g}."
        )
    return low, high
