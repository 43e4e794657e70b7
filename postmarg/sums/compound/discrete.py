"""A discrete law as a table, from SciPy or from probabilities."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from postmarg.core.errors import InputError
from postmarg.core.types import Array
from postmarg.sums.margins.scipy_laws import checked_support, frozen, is_discrete

LONGEST_TABLE = 2**21


@dataclass(frozen=True, eq=False)
class Discrete:
    """Increasing `values` with positive `probabilities`. A heavy tail leaves `missing` mass beyond the last."""

    values: Array
    probabilities: Array
    mean: float
    missing: float = 0.0

    @cached_property
    def _below(self) -> Array:
        return np.concatenate([[0], np.cumsum(self.probabilities)])

    @cached_property
    def _above(self) -> Array:
        return np.cumsum(np.append(self.probabilities, self.missing)[::-1])[::-1]

    @cached_property
    def _mean_above(self) -> Array:
        parts = self.values * self.probabilities
        return np.cumsum(np.append(parts, self.mean - parts.sum() if self.missing else 0)[::-1])[::-1]

    def pmf(self, x: Any) -> Array:
        """Return P(X = x)."""
        index = np.minimum(np.searchsorted(self.values, x), len(self.values) - 1)
        return np.where(self.values[index] == x, self.probabilities[index], 0.0)

    def tail(self, x: Any, upper: bool) -> Array:
        """Return P(X > x) if `upper`, and otherwise P(X ≤ x)."""
        return (self._above if upper else self._below)[np.searchsorted(self.values, x, side="right")]

    def mean_above(self, x: Any) -> Array:
        """Return E[X; X > x]."""
        return self._mean_above[np.searchsorted(self.values, x, side="right")]

    def quantile(self, u: Array) -> Array:
        """Return the smallest value whose cdf reaches u."""
        return self.values[np.clip(np.searchsorted(self._below, u) - 1, 0, len(self.values) - 1)]

    def reweighted(self, weights: Array) -> "Discrete":
        """Return the law with probabilities proportional to `weights` times these."""
        masses = weights * self.probabilities
        values, masses = self.values[masses > 0], masses[masses > 0] / masses.sum()
        return Discrete(values, masses, float(values @ masses))


def is_table(law: Any) -> bool:
    """Say whether a law is given as probabilities, or is a discrete SciPy law."""
    return isinstance(law, Mapping | Sequence | np.ndarray) or is_discrete(frozen(law))


def as_discrete(law: Any, what: str) -> Discrete:
    """Tabulate a discrete SciPy law, a dict {value: probability}, or the probabilities of 0, 1, 2, ..."""
    if isinstance(law, Mapping):
        return _from_probabilities(list(law), list(law.values()), what)
    if isinstance(law, Sequence | np.ndarray):
        return _from_probabilities(np.arange(np.size(law)), law, what)
    law = frozen(law)
    support = checked_support(law, what)
    if hasattr(getattr(law, "dist", None), "xk"):
        return _from_probabilities(law.dist.xk + (support.lower - law.dist.xk.min()), law.dist.pk, what)

    # Grow a window around the median until the probabilities at both its ends have underflowed.
    centre, reach = float(law.median()), 64
    while True:
        values = np.arange(max(centre - reach, support.lower), min(centre + reach, support.upper) + 1)
        with np.errstate(all="ignore"):
            probabilities = law.pmf(values)
        open_below = values[0] > support.lower and probabilities[:8].any()
        open_above = values[-1] < support.upper and probabilities[-8:].any()
        if not (open_below or open_above):
            return _from_probabilities(values, probabilities, what)
        if len(values) >= LONGEST_TABLE:
            break
        reach *= 4 if reach < LONGEST_TABLE // 8 else 2
    missing = 1 - math.fsum(probabilities)
    if open_below or not -1e-8 < missing < 1e-3:
        raise InputError(
            f"{what} spreads over more than {LONGEST_TABLE:,} values, or its probabilities do not sum to one. "
            "Use a coarser unit, or a continuous law for claims."
        )
    kept = probabilities > 0
    # Rounding in the sum hides a small tail, which is at least as long as the table times its last entry.
    missing = missing if missing > 1e-13 else len(values) * probabilities[-1]
    return Discrete(
        values[kept], probabilities[kept], float(np.nan_to_num(law.mean(), nan=np.inf, posinf=np.inf)), missing
    )


def _from_probabilities(values: Any, probabilities: Any, what: str) -> Discrete:
    try:
        values, probabilities = np.asarray(values, dtype=float), np.asarray(probabilities, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{what} must be one SciPy distribution, or hold numbers: values and probabilities."
        ) from error
    if (
        values.shape != probabilities.shape
        or not np.isfinite(values + probabilities).all()
        or (probabilities < 0).any()
    ):
        raise InputError(f"{what} needs finite values, each with a probability that is not negative.")
    total = math.fsum(probabilities)
    if abs(total - 1) > 1e-7:
        raise InputError(
            f"The probabilities of {what} sum to {total:.9g}, not to one. Correct them, or divide by their sum."
        )
    order = np.argsort(values)
    order = order[probabilities[order] > 0]
    values, probabilities = values[order], probabilities[order] / total
    return Discrete(values, probabilities, math.fsum(values * probabilities))


def on_lattice(law: Discrete, what: str) -> tuple[Discrete, float]:
    """Return the law in whole multiples of its largest common unit, and that unit."""
    denominator = 1
    for value in law.values[law.values != np.round(law.values)]:
        fraction = Fraction(value).limit_denominator(10**6)
        denominator = math.lcm(denominator, fraction.denominator)
        if abs(fraction - value) > 1e-14 * abs(value) or denominator > 10**6:
            raise InputError(f"The values of {what}, such as {value!r}, share no common unit. Round them to one.")
    whole = np.round(law.values * denominator).astype(np.int64)
    step = int(np.gcd.reduce(whole)) or 1
    unit = step / denominator
    return Discrete((whole // step).astype(float), law.probabilities, law.mean / unit, law.missing), unit
