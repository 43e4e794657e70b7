"""The working scale, on which a marginal has light tails and no singularity.

A bound is sent to infinity, unless the density is finite and positive there. Such a bound
is *kept*: it stays, as the end of the working scale, so the density on it is estimated
like any other value. asinh then pulls in heavy tails, or spreads out a sharp peak.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from postmarg.core.support import Support
from postmarg.core.types import Array
from postmarg.posterior.density.stored import Entry

QUARTILE = 0.6745  # of the standard normal law
LARGEST_SINH = 700  # the argument that double precision allows
ROUNDING_STEPS = 1e3  # a width of fewer floating-point steps than this is not resolved


@dataclass(frozen=True)
class Scale:
    """The map y → x = (transformed.unconstrain(y) − centre) / spread, then perhaps asinh.

    `transformed` has the bounds of `support` that are sent to infinity, and not those that are kept.
    """

    support: Support
    transformed: Support
    centre: float
    spread: float
    asinh: bool

    @cached_property
    def ends(self) -> tuple[float, float]:
        """The support on the working scale: finite where a bound is kept."""
        if self.transformed == self.support:
            return -math.inf, math.inf
        low, high = self.forward(np.array([self.support.lower, self.support.upper]))
        return float(low), float(high)

    def forward(self, y: Array) -> Array:
        """Return x."""
        x = (self.transformed.unconstrain(y) - self.centre) / self.spread
        return np.arcsinh(x) if self.asinh else x

    def inverse(self, x: Array) -> Array:
        """Return y."""
        return self.support.clip(self.transformed.constrain(self._before_asinh(x)))

    def log_jacobian(self, x: Array) -> Array:
        """Return log dy/dx."""
        found = (
            np.logaddexp(x, -x) + math.log(self.spread / 2)
            if self.asinh
            else np.full(np.shape(x), math.log(self.spread))
        )
        return found + self.transformed.log_jacobian(self._before_asinh(x)) if any(self.transformed.finite) else found

    def draws(self, u: Array) -> Array:
        """Return x for draws on the support's unconstrained scale, which keeps more digits near a bound than y."""
        x = (to_transformed(self.support, self.transformed, u) - self.centre) / self.spread
        return np.arcsinh(x) if self.asinh else x

    def scores(self, u: Array, score: Array) -> Array:
        """Turn score samples for u into score samples for x."""
        support, transformed = self.support, self.transformed
        v = to_transformed(support, transformed, u)
        if transformed != support:
            du_dv = np.exp(transformed.log_jacobian(v) - support.log_jacobian(u))
            score = (score - support.log_jacobian_slope(u)) * du_dv + transformed.log_jacobian_slope(v)
        if not self.asinh:
            return score * self.spread
        cosh = _cosh(sinh := (v - self.centre) / self.spread)
        return score * self.spread * cosh + sinh / cosh

    def unconstrained(self, x: Array) -> Array:
        """Undo `draws`."""
        v = self._before_asinh(x)
        if self.transformed == self.support:
            return v
        if not any(self.transformed.finite):
            return self.support.unconstrain(self.support.inside(v))
        sign = 1 if self.transformed.finite[1] else -1
        log_share = np.minimum(-sign * v - math.log(self.support.upper - self.support.lower), -1e-16)
        return sign * (np.log(-np.expm1(log_share)) - log_share)

    def unconstrained_scores(self, u: Array, score: Array) -> Array:
        """Undo `scores`."""
        return (score - self.scores(u, np.zeros_like(u))) * self.stretch(u)

    def stretch(self, u: Array) -> Array:
        """Return dx/du."""
        v = to_transformed(self.support, self.transformed, u)
        found = (
            1 / (self.spread * _cosh((v - self.centre) / self.spread))
            if self.asinh
            else np.full(np.shape(u), 1 / self.spread)
        )
        if self.transformed == self.support:
            return found
        return found * np.exp(self.support.log_jacobian(u) - self.transformed.log_jacobian(v))

    def stored(self) -> Entry:
        """Return the entries that a saved result holds."""
        return {
            "support": [self.support.lower, self.support.upper],
            "opened": [self.transformed.lower, self.transformed.upper],
            "scale": [self.centre, self.spread, self.asinh],
        }

    @classmethod
    def from_stored(cls, entry: Entry) -> "Scale":
        """Undo `stored`."""
        return cls(Support(*entry["support"]), Support(*entry["opened"]), *entry["scale"])

    def _before_asinh(self, x: Array) -> Array:
        return self.centre + self.spread * (np.sinh(np.clip(x, -LARGEST_SINH, LARGEST_SINH)) if self.asinh else x)


def _cosh(sinh: Array) -> Array:
    """Return √(1 + sinh²). `np.hypot` takes ten times as long."""
    with np.errstate(over="ignore"):
        cosh = np.sqrt(1 + sinh * sinh)
    return cosh if np.isfinite(cosh).all() else np.hypot(1, sinh)


def to_transformed(support: Support, transformed: Support, u: Array) -> Array:
    """Map unconstrained draws to the scale that keeps the kept bounds, without rounding near the other one."""
    if transformed == support:
        return u
    if not any(transformed.finite):
        return support.constrain(u)
    sign = 1 if transformed.finite[1] else -1
    return -sign * (special.log_expit(-sign * u) + math.log(support.upper - support.lower))
