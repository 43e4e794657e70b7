"""A count and a claim law, as the compound methods see them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from postmarg.core.types import Array
from postmarg.sums.compound.counts import Count
from postmarg.sums.compound.discrete import Discrete
from postmarg.sums.findings import Findings
from postmarg.sums.margins.base import Margin
from postmarg.sums.margins.tails import has_mean, stop_loss_of
from postmarg.sums.options import Options
from postmarg.sums.simulation import Request


@dataclass(frozen=True, eq=False)
class Portfolio:
    """S = X₁ + ... + X_N. Discrete claims are in whole units, and for them the "pdf" of a request is the pmf."""

    count: Count
    claims: Margin | Discrete

    @property
    def discrete(self) -> bool:
        """Whether the claims are discrete."""
        return isinstance(self.claims, Discrete)

    @cached_property
    def claim_range(self) -> tuple[float, float]:
        """The smallest and the largest claim."""
        if isinstance(self.claims, Margin):
            return self.claims.support.lower, self.claims.support.upper
        endless = self.claims.missing or self.claims.probabilities[-1] < 1e-300
        return self.claims.values[0], np.inf if endless else self.claims.values[-1]

    @cached_property
    def support(self) -> tuple[float, float]:
        """The smallest and the largest value of the sum."""
        table = self.count.table
        # A table ends where its probabilities underflow; the law may go on.
        fewest = 0 if table.probabilities[0] < 1e-300 else table.values[0]
        most = np.inf if table.missing or table.probabilities[-1] < 1e-300 else table.values[-1]
        corners = [n * x if n and x else 0.0 for n in (fewest, most) for x in self.claim_range]
        return min(corners), max(corners)

    @cached_property
    def claim_mean(self) -> float:
        """E X, which is +∞ if the upper tail has no mean."""
        finite = isinstance(self.claims, Discrete) or has_mean(self.claims, upper=True)
        return self.claims.mean if finite else np.inf

    @property
    def mean(self) -> float:
        """E S."""
        return self.count.table.mean * self.claim_mean if self.count.table.mean and self.claim_mean else 0.0

    @property
    def no_loss(self) -> float:
        """The probability that there is no claim, or none but zeros."""
        return float(np.exp(self._log_no_loss))

    @property
    def some_loss(self) -> float:
        """The complement of `no_loss`, with its own digits."""
        return float(-np.expm1(self._log_no_loss))

    @cached_property
    def _log_no_loss(self) -> Array:
        return self.count.log_pgf(np.array(self.claims.pmf(0) if isinstance(self.claims, Discrete) else 0.0))

    @cached_property
    def typical_claims(self) -> Array:
        """Claims at evenly spaced quantiles, whose moments exist even if the true ones do not."""
        return self.claims.quantile((np.arange(256) + 0.5) / 256)

    @cached_property
    def centre(self) -> float:
        """A rough middle of the sum."""
        return float(self.count.table.quantile(np.array(0.5)) * self.typical_claims.mean())

    @cached_property
    def width(self) -> float:
        """A rough width of the sum's bulk."""
        low, high = self.count.table.quantile(np.array([0.16, 0.84]))
        return float(np.sqrt(np.mean(self.typical_claims**2) * (1 + high + (high - low) ** 2 / 4))) or 1.0

    @cached_property
    def claim_excess(self) -> Callable[[Array], Array]:
        """E(X − t)⁺ as a function of t."""
        claims = self.claims
        if isinstance(claims, Margin):
            return stop_loss_of(claims)
        return lambda t: claims.mean_above(t) - t * claims.tail(t, upper=True)


@dataclass(frozen=True)
class Method:
    """One `method=`: `obstacle` says why it does not apply or would take too long, and `run` answers a request."""

    name: str
    obstacle: Callable[[Portfolio, Request, Options], str]
    run: Callable[[Portfolio, Request, Options], Findings]


def needs_nonnegative_claims(portfolio: Portfolio) -> str:
    """Refuse claims of either sign."""
    return "it needs claims that are never negative" if portfolio.claim_range[0] < 0 else ""
