"""The number of claims: its table, its generating function G, and its size-biased forms."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from postmarg.core.errors import InputError
from postmarg.core.types import Array
from postmarg.sums.margins.discrete import Discrete
from postmarg.sums.margins.laws import as_margin
from postmarg.sums.margins.scipy_laws import family, frozen
from postmarg.sums.numerics.logs import log_sum

NEGLIGIBLE = 1e-19


@dataclass(frozen=True, eq=False)
class Count:
    """N = `offset` + a law of Panjer's class, if `name` is set; otherwise only the table is known.

    The class has P(n) / P(n − 1) = a + b/n: from n = 1 on, or from n = 2 for the logarithmic law.
    """

    table: Discrete
    name: str = ""
    a: float = 0.0
    b: float = 0.0
    offset: int = 0

    def log_pgf(self, z: Array) -> Array:
        """Return log G(z). For real z it is +∞ beyond the radius of convergence; complex z need a closed form."""
        if not self.name:
            exponents = special.xlogy(self.table.values[:, None], np.ravel(z))
            return log_sum(np.log(self.table.probabilities)[:, None] + exponents).reshape(np.shape(z))
        if self.name == "poisson":
            value = self.b * (z - 1)
        elif self.name == "logser":
            value = np.log(special.log1p(-self.a * z) / np.log1p(-self.a))
        else:
            value = -(1 + self.b / self.a) * special.log1p(self.a * (1 - z) / (1 - self.a))
        value = value + self.offset * np.log(z) if self.offset else value
        return value if np.iscomplexobj(z) else np.where(np.isnan(value), np.inf, value)

    @cached_property
    def is_fixed(self) -> bool:
        """Whether the count has one value."""
        return len(self.table.values) == 1

    @cached_property
    def range(self) -> tuple[float, float]:
        """The fewest and the most. A table ends where its probabilities underflow, but the law may go on."""
        table = self.table
        fewest = 0 if table.probabilities[0] < 1e-300 else table.values[0]
        return float(fewest), math.inf if table.missing or table.probabilities[-1] < 1e-300 else float(table.values[-1])

    def cumulant(self, log_z: Array) -> Array:
        """Return log G(z) from log z."""
        if self.is_fixed:
            return self.table.mean * log_z if self.table.mean else np.zeros_like(log_z)
        if not self.name:
            return _log_series(self.table.values, np.log(self.table.probabilities), log_z)
        unshifted = replace(self, offset=0).log_pgf(np.exp(np.clip(log_z, -700, 700)))
        return np.where(log_z > 700, np.inf, unshifted + (self.offset * log_z if self.offset else 0))

    def log_slope(self, log_z: Array) -> Array:
        """Return log G′(z) from log z. G′ / E N generates the count of the others, as one claim sees it."""
        if not self.name:
            n, p = (column[self.table.values > 0] for column in (self.table.values, self.table.probabilities))
            return _log_series(n - 1, np.log(n * p), log_z) if len(n) else np.full_like(log_z, -np.inf)
        unshifted, pole = replace(self, offset=0).cumulant(log_z), np.log1p(-self.a * np.exp(np.minimum(log_z, 700)))
        value = np.log(-self.a / np.log1p(-self.a)) if self.name == "logser" else unshifted + np.log(self.a + self.b)
        value = value - pole
        if self.offset:
            others = (self.offset - 1) * log_z if self.offset > 1 else 0
            value = others + np.logaddexp(np.log(self.offset) + unshifted, log_z + value)
        return np.where(np.isnan(value), np.inf, value)

    def tilted_pgf(self, log_mass: float, transform: Array) -> Array:
        """Return G(mass · transform) / G(mass), for a transform of modulus at most one."""
        mass = math.exp(min(max(log_mass, -700), 700))
        if self.name:
            # The log of an exact zero is −∞, which complex products turn into NaN.
            return np.nan_to_num(np.exp(self.log_pgf(mass * transform) - self.log_pgf(np.array(mass))))
        weights = special.softmax(np.log(self.table.probabilities) + self.table.values * log_mass)
        counts, weights = self.table.values[weights > NEGLIGIBLE], weights[weights > NEGLIGIBLE]
        # Most frequencies are wiped out by the smallest count that matters.
        live = np.abs(transform) ** counts[0] > NEGLIGIBLE
        z, total = transform[live], np.zeros(live.sum(), dtype=complex)
        for gap, weight in zip(np.diff(counts, prepend=0)[::-1], weights[::-1], strict=True):
            total += weight
            total *= z if gap == 1 else z ** int(gap)
        out = np.zeros_like(transform)
        out[live] = total
        return out

    def size_biased_chain(self, depth: int, zero: float) -> tuple[Array, Array]:
        """Return log E N_j and log G_j(`zero`) for j < depth, where N_0 = N and N_(j+1) + 1 is N_j size-biased.

        These are the parameter steps of Peköz and Ross, section 3. The table serves any law, the
        hypergeometric and negative hypergeometric ones included, since P(N_j = n) ∝ P(N = n + j) (n + j)! / n!.
        """
        j = np.arange(depth)
        if self.name in ("poisson", "nbinom", "binom") and not self.offset:
            # Each step adds a to b: it raises a negative binomial's r, and lowers a binomial's.
            steps = [Count(self.table, self.name, self.a, self.b + self.a * k) for k in j]
            means = np.maximum(self.a + self.b + self.a * j, 0) / (1 - self.a)
            return np.log(means), np.array([step.log_pgf(np.array(zero)) for step in steps])
        values, log_weights = self.table.values, np.log(self.table.probabilities)
        log_means, log_zeros = np.empty((2, depth))
        for k in j:
            log_zeros[k] = log_sum(log_weights + special.xlogy(values, zero))
            values, log_weights = values[values > 0] - 1, log_weights[values > 0] + np.log(values[values > 0])
            log_means[k] = log_sum(log_weights) if len(values) else -np.inf
            log_weights -= log_means[k]
        return log_means, log_zeros


def _log_series(powers: Array, log_coefficients: Array, log_z: Array) -> Array:
    """Return the log of a power series with positive coefficients, in which 0⁰ is 1."""
    exponents = np.where(powers[:, None] == 0, 0, np.multiply.outer(powers, np.ravel(log_z)))
    return log_sum(log_coefficients[:, None] + exponents).reshape(np.shape(log_z))


@lru_cache(maxsize=256)
def fixed_count(n: int) -> Count:
    """Return the count that is always n."""
    return Count(Discrete(np.array([float(n)]), np.ones(1)))


def poisson_rate(law: Any) -> float | None:
    """Return the mean of a plain Poisson law, and None for any other law, or one whose table might be refused."""
    match family(law):
        case "poisson", (mean,), 0.0, _ if 0 <= mean < 1e6:
            return mean
    return None


def as_count(law: Any) -> Count:
    """Return the count for a law on 0, 1, 2, ..."""
    if isinstance(law, Real):
        raise InputError(
            f"The count must be a SciPy distribution such as stats.poisson({law}), or {{{law}: 1}} if it is fixed."
        )
    table = as_margin(law, "the count")
    if not table.is_discrete:
        raise InputError("The count is continuous, but it must be discrete, such as stats.poisson(10). It comes first.")
    table = table if isinstance(table, Discrete) else Discrete(table.atoms.values, table.atoms.masses)
    if table.values[0] < 0 or (table.values % 1).any():
        kind = "negative" if table.values[0] < 0 else "not a whole number"
        raise InputError(f"The count can be {kind}. Use a law on 0, 1, 2, ..., such as stats.poisson(10).")
    match family(frozen(law)):
        case "poisson", (mean,), loc, _:
            return Count(table, "poisson", 0, mean, int(loc))
        case "nbinom", (r, p), loc, _ if p < 1:
            return Count(table, "nbinom", 1 - p, (r - 1) * (1 - p), int(loc))
        case "geom", (p,), loc, _ if p < 1:
            return Count(table, "nbinom", 1 - p, 0, int(loc) + 1)
        case "binom", (n, p), loc, _ if 0 < p < 1:
            return Count(table, "binom", -p / (1 - p), (n + 1) * p / (1 - p), int(loc))
        case "logser", (p,), loc, _ if loc >= 0:
            return Count(table, "logser", p, -p, int(loc))
    return Count(table)
