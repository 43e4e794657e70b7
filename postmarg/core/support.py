"""An interval, and the increasing map between it and the real line."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from postmarg.core.types import Array

TURN = 2 * math.pi


@dataclass(frozen=True)
class Support:
    """Where a quantity y lives, with u = log(y − lower) − log(upper − y) over the finite bounds."""

    lower: float = -math.inf
    upper: float = math.inf

    @cached_property
    def finite(self) -> tuple[bool, bool]:
        """Whether the lower and the upper bound exist."""
        return math.isfinite(self.lower), math.isfinite(self.upper)

    def clip(self, y: Array) -> Array:
        """Move points outside onto the nearer bound."""
        return np.minimum(np.maximum(y, self.lower), self.upper) if any(self.finite) else y

    def inside(self, y: Array) -> Array:
        """Move draws that were rounded onto a bound just inside it."""
        if not any(self.finite):
            return y
        at_lower, at_upper = y <= self.lower, y >= self.upper
        if not (at_lower.any() or at_upper.any()):
            return y
        interior = y[~(at_lower | at_upper) & np.isfinite(y)]
        if not interior.size:
            return y
        near_lower = max((self.lower + interior.min()) / 2, np.nextafter(self.lower, np.inf))
        near_upper = min((self.upper + interior.max()) / 2, np.nextafter(self.upper, -np.inf))
        return np.where(at_lower, near_lower, np.where(at_upper, near_upper, y))

    def unconstrain(self, y: Array) -> Array:
        """Return u, which is infinite on a bound and NaN outside."""
        if not any(self.finite):
            return y
        with np.errstate(divide="ignore", invalid="ignore"):
            match self.finite:
                case True, True:
                    return np.log(y - self.lower) - np.log(self.upper - y)
                case True, False:
                    return np.log(y - self.lower)
            return -np.log(self.upper - y)

    def constrain(self, u: Array) -> Array:
        """Return y."""
        if not any(self.finite):
            return u
        with np.errstate(over="ignore"):
            match self.finite:
                case True, True:
                    gap = (self.upper - self.lower) * special.expit(-np.abs(u))
                    return np.where(u < 0, self.lower + gap, self.upper - gap)
                case True, False:
                    return self.lower + np.exp(u)
            return self.upper - np.exp(-u)

    def log_jacobian(self, u: Array) -> Array:
        """Return log dy/du."""
        if all(self.finite):
            return math.log(self.upper - self.lower) + special.log_expit(u) + special.log_expit(-u)
        return self.log_jacobian_slope(u) * u if any(self.finite) else np.zeros_like(u)

    def log_jacobian_slope(self, u: Array) -> Array:
        """Return the derivative of `log_jacobian`."""
        below, above = self.finite
        return -np.tanh(u / 2) if below and above else np.full_like(u, float(below) - float(above))

    def unconstrained_score(self, u: Array, score: Array) -> Array:
        """Turn the gradient of a log density in y into that of the log density of u."""
        if not any(self.finite):
            return score
        return score * np.exp(self.log_jacobian(u)) + self.log_jacobian_slope(u)

    def constrained_score(self, u: Array, score: Array) -> Array:
        """Turn the gradient of the log density of u into that of the log density of y."""
        return (score - self.log_jacobian_slope(u)) * np.exp(-self.log_jacobian(u))
