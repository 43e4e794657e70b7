"""Integrals over the tails of a margin, and how heavy those tails are."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from postmarg.core.types import Array
from postmarg.sums.margins.base import Margin

_POINTS, _WEIGHTS = special.roots_sh_legendre(5)
BORDERLINE = 1 + 1e-4  # a measured tail index this close to a moment's order counts as equal to it


def _outer_pair(margin: Margin, upper: bool) -> tuple[Array, Array]:
    """Return two far quantiles as distances from the median, and −log of their tail probabilities."""
    ladder = margin.ladder
    depth = abs(ladder.z[-1] if upper else ladder.z[0])
    # The last stretch of a table is the least accurate.
    z = (1 if upper else -1) * depth * np.array([0.85, 0.95])
    return np.abs(margin.from_link("normal", z) - margin.median), -special.log_ndtr(-np.abs(z))


def tail_index(margin: Margin, upper: bool) -> float:
    """Return α in P(|X| > x) ∝ x^(−α), measured as far out as the quantiles reach."""
    if margin.support.finite[upper]:
        return math.inf
    distance, depth = _outer_pair(margin, upper)
    return float(np.diff(depth)[0] / np.log(distance[1] / distance[0]))


def has_mean(margin: Margin, upper: bool) -> bool:
    """Say whether one tail has a finite mean."""
    if margin.moments is not None:
        return margin.moments[0] != (math.inf if upper else -math.inf)
    return tail_index(margin, upper) > BORDERLINE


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


def integrals(function: Callable[[Array], Array], left: Array, right: Array) -> Array:
    """Integrate over intervals on which the function is smooth."""
    return np.tensordot(_WEIGHTS, function(left + np.multiply.outer(_POINTS, right - left)), 1) * (right - left)


def _beyond_the_knots(margin: Margin, upper: bool, power: int) -> float:
    """Return E[|X − median|^power − |end − median|^power] beyond the last knot, taking the tail for a power law."""
    end = margin.knots[[-1 if upper else 0]]
    if margin.support.finite[upper]:
        return 0.0
    index, mass = tail_index(margin, upper), margin.tail(end, upper)[0]
    if index <= power * BORDERLINE:
        return math.inf
    return float(abs(end[0] - margin.median) ** power * mass * power / (index - power))


def mean_and_variance(margin: Margin) -> tuple[float, float]:
    """Return the mean, which may be infinite or NaN, and the variance: by formula, or by integrating both tails."""
    if margin.moments is not None:
        return margin.moments
    centre, knots = margin.median, np.union1d(margin.knots, margin.median)

    def moment(power: int, upper: bool) -> float:
        own = knots[knots >= centre] if upper else knots[knots <= centre]
        parts = integrals(lambda x: np.abs(x - centre) ** (power - 1) * margin.tail(x, upper), own[:-1], own[1:])
        return power * math.fsum(parts) + _beyond_the_knots(margin, upper, power)

    offset = moment(1, True) - moment(1, False)
    return centre + offset, moment(2, True) + moment(2, False) - offset**2 if math.isfinite(offset) else math.inf


@dataclass(frozen=True, eq=False)
class StopLoss:
    """m(t) = E(X − t)⁺: its `values` at the margin's knots, and a quadrature from t up to the next one."""

    margin: Margin
    values: Array

    def __call__(self, t: Array) -> Array:
        knots = self.margin.knots
        k, within = np.minimum(np.searchsorted(knots, t), len(knots) - 1), np.clip(t, knots[0], knots[-1])
        value = self.values[k] + integrals(partial(self.margin.tail, upper=True), within, knots[k])
        # Beyond the knots, m is taken for zero, which can only understate a tiny number.
        return np.where(t > knots[-1], 0, value + np.maximum(knots[0] - t, 0))


def stop_loss_of(margin: Margin) -> StopLoss:
    """Tabulate m by adding positive pieces from the top down, so that no digits cancel."""
    knots = margin.knots
    pieces = integrals(partial(margin.tail, upper=True), knots[:-1], knots[1:])
    beyond = _beyond_the_knots(margin, True, 1)
    if margin.horizon < math.inf and margin.moments is not None and not margin.support.finite[1]:
        beyond = max(margin.moments[0] - knots[0] - math.fsum(pieces), 0)
    return StopLoss(margin, np.cumsum(np.append(pieces, beyond)[::-1])[::-1])
