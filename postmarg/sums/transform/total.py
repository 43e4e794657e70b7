"""A sum of independent blocks, each a count of claims from one law. Equal terms of a fixed sum make one block."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from postmarg.core.support import Support
from postmarg.core.types import Array
from postmarg.sums.margins.base import Gammas, Margin
from postmarg.sums.margins.derived import moved
from postmarg.sums.margins.tails import StopLoss, has_mean, mean_and_variance, stop_loss_of
from postmarg.sums.transform.counts import Count


def times(n: float, x: float) -> float:
    """Multiply, with 0 · ∞ = 0."""
    return n * x if n and x else 0.0


@dataclass(frozen=True, eq=False)
class Block:
    """X₁ + ... + X_N, on the event that each claim falls in a part of its law that has probability `share`."""

    count: Count
    law: Margin
    share: float = 1.0

    def cumulant(self, log_mass: Array) -> Array:
        """Return the block's log transform, given that of `law`."""
        return self.count.cumulant(log_mass + np.log(self.share))

    def log_slope(self, log_mass: Array) -> Array:
        """Return the log of the derivative of the block's transform with respect to that of `law`."""
        return self.count.log_slope(log_mass + np.log(self.share)) + np.log(self.share)

    @property
    def claims(self) -> float:
        """E N."""
        return self.count.table.mean

    @cached_property
    def support(self) -> Support:
        """The smallest and the largest value."""
        corners = [times(n, x) for n in self.count.range for x in (self.law.support.lower, self.law.support.upper)]
        return Support(min(corners), max(corners))

    def log_mass_at_end(self, upper: bool) -> float:
        """Return the log probability of the largest value, or of the smallest."""
        end, claim = (
            (self.support.upper, self.law.support.upper) if upper else (self.support.lower, self.law.support.lower)
        )
        if end == 0:
            return float(self.cumulant(np.log(self.law.atoms.mass_at(np.zeros(1))))[0])
        if math.isinf(end):
            return -math.inf
        n = round(end / claim)
        return float(np.log(self.count.table.pmf(n)) + n * np.log(self.share * self.law.atoms.mass_at(claim)))

    @cached_property
    def claim_moments(self) -> tuple[float, float]:
        """The mean and the variance of one claim."""
        return mean_and_variance(self.law)

    @cached_property
    def excess(self) -> StopLoss:
        """E(X − t)⁺ for one claim."""
        return stop_loss_of(self.law)

    @cached_property
    def typical_claims(self) -> Array:
        """Claims at evenly spaced quantiles, whose moments exist even if the true ones do not."""
        return self.law.quantile((np.arange(256) + 0.5) / 256)

    @cached_property
    def centre(self) -> float:
        """A rough middle."""
        return float(self.count.table.median * self.typical_claims.mean())

    @cached_property
    def width(self) -> float:
        """A rough standard deviation."""
        low, high = self.count.table.quantile(np.array([0.16, 0.84]))
        spread = max(self.typical_claims.std(), self.law.spread)
        wobble = 0 if self.count.is_fixed else max((high - low) / 2, 1) * self.typical_claims.mean()
        return math.hypot(math.sqrt(max(high, 1)) * spread, wobble)


@dataclass(frozen=True, eq=False)
class Total:
    """`shift` plus the blocks. Everything but `shift` itself describes the blocks alone."""

    blocks: tuple[Block, ...]
    shift: float = 0.0

    def facing(self, upper: bool) -> "Total":
        """Return S or −S, so that every question is about an upper tail. Fixed terms are measured from an end."""
        return self._as_it_is if upper else self._reflected

    @cached_property
    def _as_it_is(self) -> "Total":
        return self._anchored(1)

    @cached_property
    def _reflected(self) -> "Total":
        return self._anchored(-1)

    def _anchored(self, sign: int) -> "Total":
        blocks, shift = [], sign * self.shift
        for block in self.blocks:
            law, origin = moved(block.law, 0, sign), 0.0
            if block.count.is_fixed:
                ends = [end for end in (law.support.upper, law.support.lower) if math.isfinite(end)]
                origin = ends[0] if ends else law.gammas.mean if law.gammas else law.median
            blocks.append(replace(block, law=moved(law, -origin, 1)))
            shift += origin * block.claims
        return Total(tuple(blocks), shift)

    @cached_property
    def support(self) -> Support:
        """The smallest and the largest value."""
        return Support(sum(b.support.lower for b in self.blocks), sum(b.support.upper for b in self.blocks))

    def log_mass_at_end(self, upper: bool) -> float:
        """Return the log probability of the largest value, or of the smallest."""
        return sum(block.log_mass_at_end(upper) for block in self.blocks)

    @cached_property
    def claims(self) -> float:
        """The expected number of claims in all."""
        return sum(block.claims for block in self.blocks)

    @cached_property
    def mean(self) -> float:
        """The mean, which may be infinite or NaN."""
        return sum(times(block.claims, block.claim_moments[0]) for block in self.blocks)

    @cached_property
    def variance(self) -> float:
        """Σ E N · Var X + Var N · (E X)²."""
        return sum(
            times(b.claims, b.claim_moments[1]) + times(b.count.table.variance, b.claim_moments[0] ** 2)
            for b in self.blocks
        )

    def has_mean(self, upper: bool) -> bool:
        """Say whether one tail has a finite mean."""
        return all(
            block.support.finite[upper] or (block.claims < math.inf and has_mean(block.law, upper))
            for block in self.blocks
        )

    @cached_property
    def centre(self) -> float:
        """A rough middle."""
        return sum(block.centre for block in self.blocks)

    @cached_property
    def width(self) -> float:
        """A rough standard deviation, which is never zero."""
        return math.hypot(*(block.width for block in self.blocks)) or abs(self.centre) or 1.0

    @cached_property
    def gammas(self) -> Gammas | None:
        """The sum as normal and gamma terms, if it is made of those."""
        parts = [(block.claims, block.law.gammas) for block in self.blocks if block.count.is_fixed and block.law.gammas]
        if len(parts) < len(self.blocks):
            return None
        return Gammas(
            sum(n * own.mean for n, own in parts),
            sum(n * own.variance for n, own in parts),
            tuple((n * shape, scale) for n, own in parts for shape, scale in own.terms),
        )

    @cached_property
    def is_discrete(self) -> bool:
        """Whether the sum has atoms alone."""
        return all(block.law.is_discrete or not block.claims for block in self.blocks)
