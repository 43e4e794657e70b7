"""A count and a claim law, as the compound methods see them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from postmarg.core.types import Array
from postmarg.sums.margins.base import Margin
from postmarg.sums.margins.tails import has_mean
from postmarg.sums.transform.counts import Count
from postmarg.sums.transform.total import Block, Total, times


@dataclass(frozen=True, eq=False)
class Portfolio:
    """S = X₁ + ... + X_N. `discrete` claims are in whole units, and for them the "pdf" of a request is the pmf."""

    count: Count
    claims: Margin
    discrete: bool = False

    @cached_property
    def total(self) -> Total:
        """The sum as the transform sees it."""
        return Total((Block(self.count, self.claims),))

    @property
    def claim_range(self) -> tuple[float, float]:
        """The smallest and the largest claim."""
        return self.claims.support.lower, self.claims.support.upper

    @property
    def support(self) -> tuple[float, float]:
        """The smallest and the largest value of the sum."""
        return self.total.support.lower, self.total.support.upper

    @property
    def claim_mean(self) -> float:
        """E X, which is +∞ if the upper tail has no mean."""
        return self.total.blocks[0].claim_moments[0] if has_mean(self.claims, upper=True) else np.inf

    @property
    def mean(self) -> float:
        """E S."""
        return times(self.count.table.mean, self.claim_mean)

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
        return self.count.log_pgf(self.claims.atoms.mass_at(0.0))

    @property
    def typical_claims(self) -> Array:
        """Claims at evenly spaced quantiles."""
        return self.total.blocks[0].typical_claims

    @property
    def centre(self) -> float:
        """A rough middle of the sum."""
        return self.total.centre

    @property
    def width(self) -> float:
        """A rough width of the sum's bulk."""
        return self.total.width

    def claim_excess(self, t: Array) -> Array:
        """Return E(X − t)⁺."""
        return self.total.blocks[0].excess(t)


def needs_nonnegative_claims(portfolio: Portfolio) -> str:
    """Refuse claims of either sign."""
    return "it needs claims that are never negative" if portfolio.claim_range[0] < 0 else ""
