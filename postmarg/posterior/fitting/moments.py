"""The mean and the standard deviation, by control variates.

For a score sample h and any smooth b that grows slowly enough, b h + b′ has mean zero. So y and y² are regressed on a
few such terms. Polynomials b make the result exact for the Pearson laws: normal, gamma, beta, Student's t and others.
Bumps then take up what is left. Integrating the fitted curve would be far worse, since its tails are extrapolated.
"""

import math
from dataclasses import asdict, dataclass, replace
from itertools import accumulate, chain, pairwise

import numpy as np

from postmarg.core.batches import stderr_of
from postmarg.core.support import TURN, Support
from postmarg.core.threads import single_threaded
from postmarg.core.types import Array
from postmarg.posterior.checks.tails import exponent_from_scores
from postmarg.posterior.density import skew
from postmarg.posterior.density.stored import Entry
from postmarg.posterior.scores.controls.bumps import bumps, standardised
from postmarg.posterior.tables.averages import Sums, sums_of
from postmarg.posterior.tables.order import Order

BUMPS = (4, 9)  # in a coarse and a fine set
LEAST_ERROR = 1e-5  # of the sd: no gradient can speak for what lies beyond the draws, however exact it is
CLEARLY = 0.5  # a ratio of standard errors that their own noise does not give
RIDGE = 0.1  # with so few controls, a tenth of the usual ridge keeps the coverage in benchmarks/calibration.py
_ROWS = list(accumulate(BUMPS, initial=5))  # where each set of bumps starts, after a spare row and four polynomials
_SETS = [[list(range(1, end)), *(list(range(*rows)) for rows in pairwise(_ROWS))] for end in (4, 5)]  # for each moment


@dataclass(frozen=True)
class Moments:
    """The mean and the standard deviation with their standard errors.

    `exponents` holds, for the lower and the upper tail, the power α in P(|y| > t) ∝ t^−α that the gradients show, and
    its standard error. It is None without gradients.
    """

    mean: float
    mean_error: float
    sd: float
    sd_error: float
    exponents: list[list[float]] | None = None

    def lacking(self, missed: float) -> "Moments":
        """Allow for a share of the posterior that the chains missed, which may lie a standard deviation away."""
        error = missed * self.sd
        return replace(self, mean_error=math.hypot(self.mean_error, error), sd_error=math.hypot(self.sd_error, error))

    def stored(self) -> Entry:
        """Return the entries that a saved result holds."""
        return asdict(self)


def more_precise(usual: Moments, other: Moments) -> Moments:
    """Return the usual moments, but each of the others that is clearly more precise."""
    if other.mean_error < CLEARLY * usual.mean_error:
        usual = replace(usual, mean=other.mean, mean_error=other.mean_error)
    if other.sd_error < CLEARLY * usual.sd_error:
        usual = replace(usual, sd=other.sd, sd_error=other.sd_error)
    return usual


@dataclass(frozen=True, eq=False)
class PendingMoments:
    """What `from_scores` needs beside the draws. It costs a third as much as the density, so it waits until needed."""

    u: Array | None  # None if it equals the draws
    score: Array
    support: Support
    period: float | None

    def computed(self, order: Order, y: Array, weights: Array) -> Moments:
        """Return the moments."""
        with single_threaded():
            return from_scores(
                order, y, y if self.u is None else self.u, self.score, self.support, weights, self.period
            )


@dataclass(frozen=True)
class Targets:
    """The two functions whose means give the moments: w and w², or for an angle sin w and cos w.

    Here w = (y − centre) / unit.
    """

    centre: float
    unit: float
    is_angle: bool

    def __call__(self, y: Array) -> Array:
        """Return the two targets, a row each."""
        w = (y - self.centre) / self.unit
        return np.array([np.sin(w), np.cos(w)] if self.is_angle else [w, w**2])

    def moments(self, means: Array, deviations: Array) -> Moments:
        """Turn the means of the targets, and a column of deviations for each, into moments by the delta method."""
        (first, second), (first_rows, second_rows) = means, deviations.T
        if self.is_angle:  # the direction of the mean vector, and √(−2 log R) for its length R
            square = np.clip(first**2 + second**2, 1e-300, 1 - 1e-16)
            mean, sd = np.arctan2(first, second), np.sqrt(-np.log(square))
            mean_error = stderr_of(second * first_rows - first * second_rows) / square
            sd_error = stderr_of(first * first_rows + second * second_rows) / (square * sd)
        else:
            mean, sd = first, np.sqrt(max(second - first**2, 1e-300))
            mean_error, sd_error = stderr_of(first_rows), stderr_of(second_rows - 2 * first * first_rows) / (2 * sd)
            sd_error = sd_error * skew.widening(2 * sd_error / sd)  # a variance from few draws is skewed
        mean_error, sd_error = np.hypot([mean_error, sd_error], LEAST_ERROR * sd)
        numbers = self.unit * np.array([mean, mean_error, sd, sd_error]) + [self.centre, 0, 0, 0]
        return Moments(float(numbers[0]), float(numbers[1]), float(numbers[2]), float(numbers[3]))


def targets_of(y: Array, weights: Array, period: float | None) -> Targets:
    """Centre the targets on the mean of the draws, and scale them so that nothing overflows."""
    centre = float(y @ weights / weights.sum())
    return Targets(centre, float(np.abs(y - centre).max()) if period is None else period / TURN, period is not None)


def from_draws(y: Array, weights: Array, period: float | None) -> Moments:
    """Return the moments of the sample. With a `period` they are the circular ones."""
    targets = targets_of(y, weights, period)
    return targets.moments(*_means(sums_of(targets(y), np.empty((1, len(y))), weights), slice(None), []))


def from_scores(
    order: Order, y: Array, u: Array, score: Array, support: Support, weights: Array, period: float | None
) -> Moments:
    """Return the moments of draws y, given their order, and score samples on the unconstrained scale u."""
    targets = targets_of(y, weights, period)
    with np.errstate(all="ignore"):
        controls = _controls(order, y, u, score, support)
        sums = sums_of(targets(y), controls, weights)
        means, deviations = _means(sums, slice(None), [])
        for index, sets in enumerate(_SETS):
            if sums.is_finite[list(chain(*sets))].all():
                mean, own = _means(sums, slice(index, index + 1), sets)
                # Antithetic draws can beat a poor control, which least squares cannot know.
                if stderr_of(own) < stderr_of(deviations[:, index]):
                    means[index], deviations[:, index] = mean[0], own[:, 0]
        exponents = exponent_from_scores(order, support.constrained_score(u, score) if any(support.finite) else score)
    return replace(targets.moments(means, deviations), exponents=exponents)


def _controls(order: Order, y: Array, u: Array, score: Array, support: Support) -> Array:
    """Return a spare row, the polynomial controls, and those of each set of bumps."""
    (v, spread), (w, unit), controls = (
        standardised(u, order.rows),
        standardised(y, order.rows),
        np.empty((_ROWS[-1], len(y))),
    )
    h, slope = (
        score * spread,
        np.exp(support.log_jacobian(u)) * (spread / unit) if any(support.finite) else spread / unit,
    )
    controls[0], controls[1], controls[2] = 0, h, v * h + 1
    # A degree higher than these would have no mean unless a higher moment exists. A bound's Jacobian counts for one.
    for row, degree in enumerate((1, 2) if any(support.finite) else (2, 3), 3):
        controls[row] = w ** (degree - 1) * (w * h + degree * slope)
    for start, stop in pairwise(_ROWS):
        bumps(v, order.rows, h, controls[start:stop])
    return controls


def _means(sums: Sums, chosen: slice, sets: list[list[int]]) -> tuple[Array, Array]:
    means, deviations, unseen = sums.means(chosen, sets, RIDGE)
    return means, np.concatenate([deviations, unseen[None]])
