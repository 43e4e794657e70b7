"""The working scale, on which a marginal has light tails and no singularity.

A bound is sent to infinity, unless the density is finite and positive there. Such a bound
is *touched*: it stays, as the end of the working scale, so the density on it is estimated
like any other value. Heavy tails are then pulled in with asinh.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from postmarg.core.support import Support
from postmarg.core.types import Array

# The 99.5% quantile lies 3.8 half interquartile ranges from the median for a normal law, 6.6 for
# a Laplace one and 7.6 for Student's t with 3 degrees of freedom.
HEAVY_TAIL = 7.0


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

    def _unsquashed(self, x: Array) -> Array:
        return self.centre + self.spread * (np.sinh(np.clip(x, -700, 700)) if self.squash else x)


def working_scale(support: Support, u: Array, score: Array | None, weights: Array) -> tuple[Scale, Array, Array | None]:
    """Choose the scale for unconstrained draws `u`; return it, with the draws and score samples on it."""
    below, above = support.finite
    touches = (
        below and _touches(u, score, +1),
        above and _touches(u, score, -1),
    )
    opened = Support(-math.inf if touches[0] else support.lower, math.inf if touches[1] else support.upper)
    v = u
    if any(touches):
        v = _reopened(support, touches, u)
        if score is not None:
            user_score = (score - support.log_jacobian_slope(u)) * np.exp(-support.log_jacobian(u))
            score = opened.unconstrained_score(v, user_score)

    far_low, low, centre, high, far_high = weighted_quantiles(v, weights, [0.005, 0.25, 0.5, 0.75, 0.995])
    spread = (high - low) / 1.349 or v.std()
    squash = (
        max(far_high - centre, centre - far_low) > HEAVY_TAIL * 0.6745 * spread
        or np.abs(v - centre).max() > 12 * spread
    )
    spread *= 2 if squash else 1
    x = (v - centre) / spread
    score = None if score is None else score * spread
    if squash:
        x = np.arcsinh(x)
        score = None if score is None else score * np.cosh(x) + np.tanh(x)
    return Scale(support, opened, float(centre), float(spread), bool(squash)), x, score


def weighted_quantiles(x: Array, weights: Array, levels: Array | list[float]) -> Array:
    """Return quantiles that run from the smallest draw at level 0 to the largest at level 1."""
    if not (weights != weights[0]).any():
        ordered, place = np.sort(x), np.multiply(levels, len(x) - 1)
        below = np.minimum(place.astype(np.intp), len(x) - 2)
        return ordered[below] + (place - below) * (ordered[below + 1] - ordered[below])
    order = np.argsort(x)
    mass = np.cumsum(weights[order]) - weights[order] / 2
    return np.interp(mass[0] + np.multiply(levels, mass[-1] - mass[0]), mass, x[order])


def _reopened(support: Support, touches: tuple[bool, bool], u: Array) -> Array:
    """Map u to the scale that keeps the touched bounds, without rounding near the other one."""
    if touches == support.finite:
        return support.constrain(u)
    sign = 1 if touches[0] else -1
    return -sign * (special.log_expit(-sign * u) + math.log(support.upper - support.lower))


def _touches(u: Array, score: Array | None, sign: int) -> bool:
    """Say whether the density is finite and positive at the lower (+1) or the upper (−1) bound.

    Near a bound the density goes like d^(α − 1), with d = exp(sign · u). The score samples
    tend to α there. Without precise ones, Hill's estimator of α decides.
    """
    count = max(20, min(len(u) // 20, int(2.5 * math.sqrt(len(u)))))
    nearest = np.argpartition(sign * u, count)[:count]
    log_distance = sign * u[nearest] - np.max(sign * u[nearest])
    if log_distance.min() > -1:
        return False
    hill = -1 / log_distance.mean()
    if score is not None:
        design = np.vander(np.exp(log_distance), 3, increasing=True)
        solver = np.linalg.pinv(design)
        fit = solver @ (sign * score[nearest])
        stderr = np.linalg.norm(solver[0] * (sign * score[nearest] - design @ fit))
        if stderr < 0.05:
            return bool(abs(fit[0] - 1) < max(5 * stderr, 0.01))
    return bool(0.68 < hill < 1.5)
