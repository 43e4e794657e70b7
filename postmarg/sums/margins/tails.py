"""Integrals over the tails of a margin, and how heavy those tails are."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import interpolate, special

from postmarg.core.logs import log_normal_pdf
from postmarg.core.types import Array
from postmarg.sums.margins.base import Margin

_POINTS, _WEIGHTS = special.roots_sh_legendre(5)


def _outer_pair(margin: Margin, upper: bool) -> tuple[Array, Array]:
    """Return two far quantiles as distances from the median, and −log of their tail probabilities."""
    ladder = margin.ladder
    z = (ladder.z[-1] if upper else ladder.z[0]) * np.array([0, 0.7, 1])
    x = margin.from_link("normal", z)
    return np.abs(x[1:] - x[0]), -special.log_ndtr(-np.abs(z[1:]))


def tail_index(margin: Margin, upper: bool) -> float:
    """Return α in P(|X| > x) ∝ x^(−α), measured as far out as the quantiles reach."""
    if margin.support.finite[upper]:
        return math.inf
    distance, depth = _outer_pair(margin, upper)
    return float(np.diff(depth)[0] / np.log(distance[1] / distance[0]))


def has_mean(margin: Margin, upper: bool) -> bool:
    """Say whether one tail has a finite mean."""
    return tail_index(margin, upper) > 1 + 1e-4


def has_spike(margin: Margin) -> bool:
    """Say whether ∫ f² is infinite at a bound, as it is when f ∝ d^(α − 1) with α ≤ 1/2."""
    z = np.array([2.0, 3.0])
    for sign, bound in ((-1, margin.support.lower), (1, margin.support.upper)):
        if math.isfinite(bound):
            near, nearer = np.abs(margin.from_link("normal", sign * z) - bound)
            if nearer <= near * (special.ndtr(-z[1]) / special.ndtr(-z[0])) ** 1.95:
                return True
    return False


def tilt_limit(margin: Margin, upper: bool) -> float:
    """Return how far the law can be tilted towards one side: the hazard rate far out, or 0 for a heavy tail."""
    if margin.support.finite[upper]:
        return math.inf
    ladder = margin.ladder
    z = (ladder.z[-1] if upper else ladder.z[0]) * np.array([0.7, 1])
    hazard = np.exp(margin.logpdf(margin.from_link("normal", z)) - special.log_ndtr(-np.abs(z)))
    return float(hazard[1]) if hazard[1] > 0.98 * hazard[0] else 0.0


@dataclass(frozen=True, eq=False)
class StopLoss:
    """m(t) = E(X − t)⁺, interpolated in logs against the normal score of t."""

    margin: Margin
    log_m: Any

    def __call__(self, t: Array) -> Array:
        first, last = self.log_m.x[[0, -1]]
        z = self.margin.to_link("normal", t)
        lowest = self.margin.ladder.x[0]
        within = np.exp(self.log_m(np.clip(z, first, last))) + np.maximum(lowest - t, 0)
        # Beyond the table, m is taken to fall with the tail probability, which can only understate a tiny number.
        return np.where(z > last, within * np.exp(special.log_ndtr(-z) - special.log_ndtr(-last)), within)


def stop_loss_of(margin: Margin) -> StopLoss:
    """Tabulate m by adding positive pieces from the top down, so that no digits cancel."""
    z, x = margin.ladder.z, margin.ladder.x
    step, sf = z[1] - z[0], special.ndtr(-z)
    inner = z[:-1, None] + step * _POINTS
    with np.errstate(all="ignore"):
        excess = (margin.from_link("normal", inner) - x[:-1, None]) * np.exp(log_normal_pdf(inner))
    pieces = step * excess @ _WEIGHTS + np.diff(x) * sf[1:]
    if margin.support.finite[1]:
        beyond = (margin.support.upper - x[-1]) * sf[-1] / 2
    else:
        beyond = (x[-1] - np.interp(0, z, x)) * sf[-1] / (tail_index(margin, upper=True) - 1)
    m = np.cumsum(np.append(pieces, beyond)[::-1])[::-1]
    return StopLoss(margin, interpolate.CubicSpline(z[m > 0], np.log(m[m > 0])))
