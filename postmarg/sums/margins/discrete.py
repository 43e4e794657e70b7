"""A discrete law as a table, from SciPy or from probabilities."""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from postmarg.core.errors import InputError
from postmarg.core.support import Support
from postmarg.core.types import Array
from postmarg.sums.margins.base import Atoms, Link, Margin, link_of_tails, smaller_tail
from postmarg.sums.margins.scipy_laws import checked_support, family, frozen, is_discrete, unshifted

LONGEST_TABLE = 2**21
FINEST_UNIT = 10**6  # parts of the largest value. Any float is within rounding of some fraction with many more
MOST_DECIMALS = 6
ROUNDING = 4e-15  # of the largest value


class Discrete(Margin):
    """Increasing `values` with positive `probabilities`.

    A heavy tail leaves `missing` mass beyond the last value, and its `moments` must then be given.
    """

    is_discrete = True
    source: tuple[Any, float] | None = None  # SciPy's law and its shift, which know what underflows in the table

    def __init__(
        self, values: Array, probabilities: Array, missing: float = 0.0, moments: tuple[float, float] | None = None
    ) -> None:
        self.values, self.probabilities, self.missing = values, probabilities, missing
        self.name, self.key, self.atoms = "discrete", self, Atoms(values, probabilities)
        self.support = Support(float(values[0]), math.inf if missing else float(values[-1]))
        self.horizon = float(values[-1]) if missing else math.inf
        self.mean = moments[0] if moments else math.fsum(values * probabilities)
        self.variance = moments[1] if moments else float((values - self.mean) ** 2 @ probabilities)
        self.moments = self.mean, self.variance

    @cached_property
    def _mean_above(self) -> Array:
        parts = self.values * self.probabilities
        return np.cumsum(np.append(parts, self.mean - parts.sum() if self.missing else 0)[::-1])[::-1]

    def pmf(self, x: Any) -> Array:
        """Return P(X = x)."""
        return self.atoms.mass_at(x)

    def tail(self, x: Any, upper: bool) -> Array:
        return self.atoms.tail(x, upper) + (self.missing if upper else 0)

    def mean_above(self, x: Any) -> Array:
        """Return E[X; X > x]."""
        return self._mean_above[np.searchsorted(self.values, x, side="right")]

    def quantile(self, u: Array) -> Array:
        return self.values[np.clip(np.searchsorted(self.atoms.below, u) - 1, 0, len(self.values) - 1)]

    def to_link(self, link: Link, x: Array) -> Array:
        return link_of_tails(link, self.tail, x)

    def from_link(self, link: Link, value: Array) -> Array:
        small, upper = smaller_tail(link, value)
        from_above = np.searchsorted(-self.atoms.above, self.missing - small) - 1
        return np.where(upper, self.values[np.clip(from_above, 0, len(self.values) - 1)], self.quantile(small))

    def logpdf(self, x: Array) -> Array:
        return np.full(np.shape(x), -np.inf)

    def reweighted(self, weights: Array) -> "Discrete":
        """Return the law with probabilities proportional to `weights` times these."""
        masses = weights * self.probabilities
        return Discrete(self.values[masses > 0], masses[masses > 0] / masses.sum())


def is_table(law: Any) -> bool:
    """Say whether a law is given as probabilities, or is a discrete SciPy law."""
    return isinstance(law, Mapping | Sequence | np.ndarray) or is_discrete(frozen(law))


def as_discrete(law: Any, what: str) -> Discrete:
    """Tabulate a discrete SciPy law, a dict {value: probability}, or the probabilities of 0, 1, 2, ..."""
    if isinstance(law, Mapping):
        return from_probabilities(list(law), list(law.values()), what)
    if isinstance(law, Sequence | np.ndarray):
        return from_probabilities(np.arange(np.size(law)), law, what)
    law = frozen(law)
    known = family(law)
    if known and known[0] == "bernoulli" and 0 < (p := known[1][0]) < 1 and math.isfinite(known[2]):
        # A book has thousands, and each call of SciPy takes longer than all that we do with one.
        table = Discrete(np.array([known[2], known[2] + 1]), np.array([1 - p, p]))
    else:
        checked_support(law, what)
        law, loc = unshifted(law)
        if hasattr(getattr(law, "dist", None), "xk"):
            return from_probabilities(law.dist.xk + loc, law.dist.pk, what)
        table = _from_pmf(law, what)
        if loc:
            table = Discrete(table.values + loc, table.probabilities, table.missing, (table.mean + loc, table.variance))
        table.source = law, loc
    table.key = known or table
    return table


def _from_pmf(law: Any, what: str) -> Discrete:
    """Grow a window around the median until the probabilities at both its ends have underflowed."""
    centre, reach, support = float(law.median()), 64, checked_support(law, what)
    while True:
        values = np.arange(max(centre - reach, support.lower), min(centre + reach, support.upper) + 1)
        with np.errstate(all="ignore"):
            probabilities = law.pmf(values)
        open_below = values[0] > support.lower and probabilities[:8].any()
        open_above = values[-1] < support.upper and probabilities[-8:].any()
        if not (open_below or open_above):
            return from_probabilities(values, probabilities, what)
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
    variance = law.var() if hasattr(law, "var") else law.variance()
    mean, variance = np.nan_to_num([law.mean(), variance], nan=np.inf, posinf=np.inf)
    return Discrete(values[kept], probabilities[kept], missing, (float(mean), float(variance)))


def from_probabilities(values: Any, probabilities: Any, what: str) -> Discrete:
    """Return the law of some values, in any order, with their probabilities."""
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
            f"The probabilities of {what} sum to {total:.9g}, not to one. Correct them, or divide by their sum. "
            "For observed values, use sums.Empirical."
        )
    atoms = Atoms.merged(values, probabilities / total)
    return Discrete(atoms.values, atoms.masses)


def common_unit(values: Array) -> float | None:
    """Return the largest number of which all values are whole multiples, to rounding; None if there is none."""
    sizes = np.abs(values[values != 0])
    if not len(sizes):
        return 1.0
    for power in 10.0 ** np.arange(MOST_DECIMALS + 1):
        scaled = sizes * power
        if scaled.max() < 2**53 and (np.abs(scaled - np.round(scaled)) <= min(ROUNDING * scaled.max(), 1e-6)).all():
            return float(np.gcd.reduce(np.round(scaled).astype(np.int64)) / power) or None
    ratios, parts = sizes / sizes.max(), 1
    while (off := np.abs(ratios * parts - np.round(ratios * parts)) > ROUNDING * parts).any():
        finer = math.lcm(parts, Fraction(ratios[off.argmax()]).limit_denominator(FINEST_UNIT).denominator)
        if finer == parts or finer > FINEST_UNIT:
            return None
        parts = finer
    return float(sizes.max() / parts)


def in_units(law: Discrete, unit: float) -> Discrete:
    """Return the law in whole multiples of a unit."""
    atoms = Atoms.merged(np.round(law.values / unit), law.probabilities)
    return Discrete(atoms.values, atoms.masses, law.missing, (law.mean / unit, law.variance / unit**2))
