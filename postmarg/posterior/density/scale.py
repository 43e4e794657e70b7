"""The working scale, on which a marginal has light tails and no singularity.

A bound is sent to infinity, unless the density is finite and positive there. Such a bound
is *touched*: it stays, as the end of the working scale, so the density on it is estimated
like any other value. asinh then pulls in heavy tails, or spreads out a sharp peak.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from postmarg.core.support import Support
from postmarg.core.types import Array

QUARTILE = 0.6745  # of the standard normal law


@dataclass(frozen=True)
class Scale:
    """The map y → x = (opened.unconstrain(y) − centre) / spread, then asinh if `squash`."""

    support: Support
    opened: Support
    centre: float
    spread: float
    squash: bool

    @cached_property
    def ends(self) -> tuple[float, float]:
        """The support on the working scale: finite where a bound is touched."""
        low, high = self.forward(np.array([self.support.lower, self.support.upper]))
        return float(low), float(high)

    def forward(self, y: Array) -> Array:
        """Return x."""
        x = (self.opened.unconstrain(y) - self.centre) / self.spread
        return np.arcsinh(x) if self.squash else x

    def inverse(self, x: Array) -> Array:
        """Return y."""
        y = self.opened.constrain(self._unsquashed(x))
        return np.clip(y, self.support.lower, self.support.upper)

    def log_jacobian(self, x: Array) -> Array:
        """Return log dy/dx."""
        log_cosh = np.logaddexp(x, -x) - math.log(2) if self.squash else 0.0
        return self.opened.log_jacobian(self._unsquashed(x)) + math.log(self.spread) + log_cosh

    def draws(self, u: Array) -> Array:
        """Return x for draws on the support's unconstrained scale, which keeps more digits near a bound than y."""
        x = (reopened(self.support, self.opened, u) - self.centre) / self.spread
        return np.arcsinh(x) if self.squash else x

    def scores(self, u: Array, score: Array) -> Array:
        """Turn score samples for u into score samples for x."""
        support, opened = self.support, self.opened
        v = reopened(support, opened, u)
        if opened != support:
            du_dv = np.exp(opened.log_jacobian(v) - support.log_jacobian(u))
            score = (score - support.log_jacobian_slope(u)) * du_dv + opened.log_jacobian_slope(v)
        if not self.squash:
            return score * self.spread
        cosh = np.hypot(1, (v - self.centre) / self.spread)
        return score * self.spread * cosh + (v - self.centre) / self.spread / cosh

    def _unsquashed(self, x: Array) -> Array:
        return self.centre + self.spread * (np.sinh(np.clip(x, -700, 700)) if self.squash else x)


def weighted_quantiles(x: Array, weights: Array, levels: Array | list[float]) -> Array:
    """Return quantiles that run from the smallest draw at level 0 to the largest at level 1."""
    if not (weights != weights[0]).any():
        ordered, place = np.sort(x), np.multiply(levels, len(x) - 1)
        below = np.minimum(place.astype(np.intp), len(x) - 2)
        return ordered[below] + (place - below) * (ordered[below + 1] - ordered[below])
    order = np.argsort(x)
    mass = np.cumsum(weights[order]) - weights[order] / 2
    return np.interp(mass[0] + np.multiply(levels, mass[-1] - mass[0]), mass, x[order])


def reopened(support: Support, opened: Support, u: Array) -> Array:
    """Map unconstrained draws to the scale that keeps the touched bounds, without rounding near the other one."""
    if opened == support:
        return u
    if not any(opened.finite):
        return support.constrain(u)
    sign = 1 if opened.finite[1] else -1
    return -sign * (special.log_expit(-sign * u) + math.log(support.upper - support.lower))
