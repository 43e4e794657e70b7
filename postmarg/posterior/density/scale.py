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
ONE_SD = [0.16, 0.84]  # the levels of its quantiles at ±1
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
        low, high = self.forward(np.array([self.support.lower, self.support.upper]))
        return float(low), float(high)

    def forward(self, y: Array) -> Array:
        """Return x."""
        x = (self.transformed.unconstrain(y) - self.centre) / self.spread
        return np.arcsinh(x) if self.asinh else x

    def inverse(self, x: Array) -> Array:
        """Return y."""
        y = self.transformed.constrain(self._before_asinh(x))
        return np.clip(y, self.support.lower, self.support.upper)

    def log_jacobian(self, x: Array) -> Array:
        """Return log dy/dx."""
        log_cosh = np.logaddexp(x, -x) - math.log(2) if self.asinh else 0.0
        return self.transformed.log_jacobian(self._before_asinh(x)) + math.log(self.spread) + log_cosh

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
        cosh = np.hypot(1, (v - self.centre) / self.spread)
        return score * self.spread * cosh + (v - self.centre) / self.spread / cosh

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
        dv_du = np.exp(self.support.log_jacobian(u) - self.transformed.log_jacobian(v))
        return dv_du / (np.hypot(self.spread, v - self.centre) if self.asinh else self.spread)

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


def weighted_quantiles(x: Array, weights: Array, levels: Array | list[float]) -> Array:
    """Return quantiles that run from the smallest draw at level 0 to the largest at level 1."""
    if not (weights != weights[0]).any():
        ordered, place = np.sort(x), np.multiply(levels, len(x) - 1)
        below = np.minimum(place.astype(np.intp), len(x) - 2)
        return ordered[below] + (place - below) * (ordered[below + 1] - ordered[below])
    order = np.argsort(x)
    mass = np.cumsum(weights[order]) - weights[order] / 2
    return np.interp(mass[0] + np.multiply(levels, mass[-1] - mass[0]), mass, x[order])


def to_transformed(support: Support, transformed: Support, u: Array) -> Array:
    """Map unconstrained draws to the scale that keeps the kept bounds, without rounding near the other one."""
    if transformed == support:
        return u
    if not any(transformed.finite):
        return support.constrain(u)
    sign = 1 if transformed.finite[1] else -1
    return -sign * (special.log_expit(-sign * u) + math.log(support.upper - support.lower))
