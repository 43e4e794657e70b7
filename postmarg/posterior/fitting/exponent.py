"""How a density behaves at a bound. At the distance d it goes like d^(α − 1), and is finite and positive if α = 1."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from postmarg.core.jit import compiled
from postmarg.core.support import Support
from postmarg.core.types import Array
from postmarg.posterior.density.scale import QUARTILE
from postmarg.posterior.fitting.layout import Sample

# Where α = 1, Hill's estimate from the nearest draws passes this once in a thousand.
NEAREST, OUT_OF_REACH = 15, 2.7
NEAR = 1.5  # standard deviations, over which a density can still be extrapolated to a bound
NEAR_A_CUT = 3.0  # the same for an angle, whose density is known to be smooth there
FEWEST_FOR_EXPONENT = 12  # three draws for each coefficient of a cubic
EXPONENT_SD = 0.5  # the prior sd of α, if it is not one
EXPONENT_FLOOR = 1e-3  # stored digits and numerical gradients allow no smaller error
NEAREST_ONE_IN, MOST_FOR_EXPONENT = 8, 1000  # the widest fit: a quadratic holds only near the bound
LEAST_RESIDUAL_SHARE = 0.1  # one minus the leverage: a lone far draw must not make the error infinite


@dataclass(frozen=True)
class Exponent:
    """α − 1, as the score samples measure it."""

    excess: float
    stderr: float

    @property
    def probability_not_one(self) -> float:
        """The probability that α is not one, from even prior odds."""
        wide = math.hypot(self.stderr, EXPONENT_SD)
        log_odds = math.log(self.stderr / wide) + self.excess**2 * (self.stderr**-2 - wide**-2) / 2
        return float(special.expit(log_odds))


def exponent_at(sample: Sample, score: Array, sign: int) -> Exponent:
    """Extrapolate the score samples of u, which tend to ±α, to the lower (+1) or the upper (−1) bound.

    A quadratic in the distance is fitted to ever fewer draws. The widest fit that agrees with all
    narrower ones is kept (Lepski's rule).
    """
    if sample.is_angle:  # the circle goes on past its cut
        return Exponent(0.0, 1e-9)
    order = sample.order
    fits, count = [], min(max(len(order.starts) // NEAREST_ONE_IN, FEWEST_FOR_EXPONENT), MOST_FOR_EXPONENT)
    ranks = order.starts[::sign][:count]  # a repeated draw tells nothing new
    log_distance = _log_distance(sample.support, sign * order.values[ranks])
    target = np.clip(sign * score[order.rows[ranks]], -1e100, 1e100)
    while count >= FEWEST_FOR_EXPONENT:
        distance = np.exp(log_distance[:count] - log_distance[:count][-1])
        quadratic, cubic = _intercepts(distance, target[:count])
        # The cubic shows how far the quadratic is from the true trend.
        fits.append(Exponent(quadratic[0] - 1, math.hypot(quadratic[1], quadratic[0] - cubic[0], EXPONENT_FLOOR)))
        count //= 3
    agreeing = (
        wide for k, wide in enumerate(fits) if all(abs(wide.excess - e.excess) <= 3 * e.stderr for e in fits[k:])
    )
    return next(agreeing, Exponent(0.0, 1.0))  # gradients that overflow say nothing


@compiled
def _intercepts(x: Array, y: Array) -> Array:
    """Return the least-squares quadratic at zero, then the cubic, each with its jackknife (HC3) standard error.

    The polynomials are made orthogonal over the draws by their three-term recurrence, so each degree adds a term.
    """
    out, before, own, residual = np.zeros((4, 2)), np.zeros(len(x)), np.ones(len(x)), y.copy()
    leverage, solver, at_zero, before_at_zero, last_norm = np.zeros(len(x)), np.zeros(len(x)), 1.0, 0.0, 1.0
    for degree in range(4):
        norm, centre, coefficient = 1e-300, 0.0, 0.0
        for i in range(len(x)):
            norm, centre, coefficient = (
                norm + own[i] ** 2,
                centre + x[i] * own[i] ** 2,
                coefficient + own[i] * residual[i],
            )
        for i in range(len(x)):
            residual[i] -= coefficient / norm * own[i]
            leverage[i] += own[i] ** 2 / norm
            solver[i] += at_zero * own[i] / norm
            out[degree, 0] += solver[i] * y[i]
            out[degree, 1] += (solver[i] * residual[i] / max(1 - leverage[i], LEAST_RESIDUAL_SHARE)) ** 2
            before[i], own[i] = own[i], (x[i] - centre / norm) * own[i] - norm / last_norm * before[i]
        before_at_zero, at_zero = at_zero, -centre / norm * at_zero - norm / last_norm * before_at_zero
        out[degree, 1], last_norm = math.sqrt(out[degree, 1]), norm
    return out[2:]


def _log_distance(support: Support, u: Array) -> Array:
    """Return the log distance from a bound, up to a constant, for u signed so that it grows away from that bound."""
    return special.log_expit(u) if all(support.finite) else u


def near_bounds(sample: Sample) -> tuple[bool, bool]:
    """Say whether each bound lies within a few standard deviations of the outermost draw."""
    if not any(sample.support.finite):
        return False, False
    u = sample.order.quantiles([0, 0.25, 0.75, 1])
    lowest, low, high, highest = sample.support.constrain(u)
    gaps = np.array([lowest - sample.support.lower, sample.support.upper - highest])
    below, above = gaps < (NEAR_A_CUT if sample.is_angle else NEAR) * (high - low) / (2 * QUARTILE)
    return bool(below), bool(above)


def reachable_bounds(sample: Sample) -> tuple[bool, bool]:
    """Say whether the draws come near enough to each bound for the density to be positive there."""
    if not any(sample.support.finite):
        return False, False
    distinct = sample.order.distinct
    nearest = np.array([distinct[:NEAREST], -distinct[::-1][:NEAREST]])
    log_distance = _log_distance(sample.support, nearest)
    hill = 1 / np.maximum(np.mean(log_distance[:, -1:] - log_distance[:, :-1], axis=1), 1e-300)
    below, above = np.array(sample.support.finite) & (hill < OUT_OF_REACH)
    return bool(below), bool(above)
