"""Fit a tensor log-spline η to the draws and to their score samples h. It maximises

    [Σ w η − n ∫ exp η] / τ₁  −  Σ w (h − ∇η)′ Ω (h − ∇η) / 2τ₂  −  λ c′Pc / 2,

where Ω is the local precision of h, and each τ is an autocorrelation time. λ maximises the Laplace evidence.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage, optimize

from postmarg.core.batches import BATCHES, FOLDS, batch_starts, mean_and_deviations
from postmarg.core.types import Array
from postmarg.posterior.pairs.tensor import LARGEST_LOG, Design, Tensor, times

UNPENALISED = 6  # coefficients: those of a quadratic
# Draws cannot rule out a small departure from a normal law. So λ stops at this share of their information, where the
# penalty expects half the skewness that they could just detect.
STIFFEST = 1e-2
LOOSEST = 1e-12  # of that λ, under which the solve has no digits left in the empty corners
FIRST_SEARCH, LATER_SEARCH, SEARCH_STEPS = 14.0, 2.5, 7  # the reach of a search over log λ, and its length
SETTLED = 0.7  # a change of log λ that makes no visible difference
MOST_ROUNDS, MOST_NEWTON_STEPS, MOST_HALVINGS = 4, 40, 30
CONVERGED = 0.05  # a gain in log likelihood, far under its noise
# With too little penalty, a spline can put a spike where no point of the quadrature sees it. A fit whose mass by a
# finer rule is off by this much is made again, with λ larger by the second number.
HIDDEN_MASS, STIFFENING = 0.02, 8.0
# Exact score samples leave errors that batch means cannot measure. As in one dimension, a floor keeps some count noise.
LEAST_NOISE_VARIANCE = 3e-4
NEAR_CELLS, FAR_CELLS, BORROWED_DRAWS = 2.5, 6.0, 4.0  # the noise is averaged nearby, with a few draws from farther off
KEPT_CORRELATION = 0.5  # of the noise of the two score samples. A nearly singular Ω would trust its own error


@dataclass(frozen=True, eq=False)
class PairSample:
    """Draws on the plane, shaped (2, n), with weights of mean one."""

    tensor: Tensor
    x: Array
    weights: Array
    design: Design

    @cached_property
    def counts(self) -> Array:
        """The weighted sum of each product, by batch."""
        return self.design.totals(self.weights[None])

    @cached_property
    def batch_sizes(self) -> Array:
        """The weight in each batch."""
        return np.add.reduceat(self.weights, batch_starts(len(self.weights)))

    @cached_property
    def count_time(self) -> float:
        """τ₁: the variance of the counts by batch means, over that of independent draws."""
        n, counts = len(self.weights), self.counts.sum(axis=0)
        independent = self.weights @ np.sum(self.design.entries[0] ** 2, axis=1) - np.sum(counts**2) / n
        return self.time(self.counts, independent)

    @property
    def effective_draws(self) -> float:
        """The number of independent draws that these are worth."""
        return len(self.weights) / self.count_time

    def deviations(self, totals: Array) -> Array:
        """Return the batch-mean deviations of a sum over the draws."""
        return mean_and_deviations(totals, self.batch_sizes)[1] * len(self.weights)

    def time(self, totals: Array, independent: float) -> float:
        """Return an autocorrelation time. One under one is not trusted."""
        return max(float(np.sum(self.deviations(totals) ** 2) / (independent + 1e-300)), 1.0)


@dataclass(frozen=True, eq=False)
class PairScores:
    """Score samples shaped (2, n), with w Ω / τ₂ for each, and their self-influence through the controls."""

    samples: Array
    influence: Array
    precision: Array
    gram: Array

    def weighted(self, residuals: Array) -> Array:
        """Return w Ω r / τ₂."""
        return np.einsum("jkn,kn->jn", self.precision, residuals)


@dataclass(frozen=True, eq=False)
class TensorFit:
    """A fit. `curvature` and `slope` are those of the objective without its penalty, and `factor` is of the whole."""

    coefficients: Array
    smoothing: float
    curvature: Array
    slope: Array
    factor: Array


def with_noise(sample: PairSample, samples: Array, residuals: Array, influence: Array) -> PairScores:
    """Weigh score samples by the local covariance of their residuals."""
    design, (a, b) = sample.design, residuals
    cell, shape = design.i * design.shape[1] + design.j, design.shape
    terms = sample.weights * np.array([np.ones_like(a), a * a, b * b, a * b])
    sums = np.array([np.bincount(cell, row, shape[0] * shape[1]) for row in terms]).reshape(4, *shape)
    near, far = (
        ndimage.gaussian_filter(sums, (0, width, width), mode="constant").reshape(4, -1)
        for width in (NEAR_CELLS, FAR_CELLS)
    )
    local = 2 * np.pi * NEAR_CELLS**2 * near + BORROWED_DRAWS * far / np.maximum(far[0], 1e-300)
    first, second, both = (local[1:] / np.maximum(local[0], 1e-300))[:, cell]
    floors = LEAST_NOISE_VARIANCE / sample.x.var(axis=1)
    first, second, both = first + floors[0], second + floors[1], KEPT_CORRELATION * both
    precision = np.array([[second, -both], [-both, first]]) * (sample.weights / (first * second - both**2))
    weighted = np.einsum("jkn,kn->jn", precision, residuals)
    independent = np.sum(np.einsum("jn,jna->na", weighted, design.entries[1:]) ** 2, axis=1) / (sample.weights + 1e-300)
    if not np.isfinite(precision).all() or not np.isfinite(independent).all():
        raise FloatingPointError("The score samples overflow.")
    precision /= sample.time(design.totals(weighted, 1), independent.sum())
    return PairScores(samples, influence, precision, design.gram(precision, 1))


def fit(
    sample: PairSample, scores: PairScores | None, start: TensorFit | None = None, rounds: int = MOST_ROUNDS
) -> TensorFit:
    """Alternate Newton's method with the choice of λ, until that settles."""
    information = sample.effective_draws
    if scores:
        information += np.einsum("jjn->", scores.precision) / 2
    stiffest = STIFFEST * information
    if start:
        found = _newton(sample, scores, start.coefficients, min(start.smoothing, stiffest))
    else:
        found = _newton(sample, scores, _normal(sample), stiffest * np.exp(-FIRST_SEARCH / 2))
    for number in range(rounds):
        reach = FIRST_SEARCH / 2 if number == 0 else LATER_SEARCH
        smoothing = best_smoothing(sample.tensor, found, reach, (LOOSEST * stiffest, stiffest))
        found, before = _newton(sample, scores, found.coefficients, smoothing), found.smoothing
        if abs(np.log(smoothing / before)) < (SETTLED if scores is None else reach - SETTLED):
            break
    while found.smoothing < stiffest and not abs(sample.tensor.fine_mass(found.coefficients) - 1) < HIDDEN_MASS:
        found = _newton(sample, scores, _normal(sample), STIFFENING * found.smoothing)
    return found


def best_smoothing(tensor: Tensor, found: TensorFit, reach: float, limits: tuple[float, float]) -> float:
    """Return the λ with the highest evidence, if the objective is quadratic about a fit."""
    roughness, pull = tensor.roughness(found.coefficients)

    def cost(log_smoothing: float) -> float:
        smoothing = np.exp(log_smoothing)
        factor, slope = tensor.factor(found.curvature + smoothing * tensor.penalty), found.slope - smoothing * pull
        misfit = smoothing * roughness - np.sum(slope * tensor.solve(factor, slope))
        return float(misfit + 2 * np.log(factor[0]).sum() - (pull.size - UNPENALISED) * log_smoothing)

    bounds = np.log(np.clip(found.smoothing * np.exp([-reach, reach]), *limits))
    options = {"maxiter": SEARCH_STEPS, "xatol": SETTLED / 2}
    return float(np.exp(optimize.minimize_scalar(cost, bounds=bounds, options=options).x))


def _normal(sample: PairSample) -> Array:
    """Return the coefficients of a normal law with independent coordinates."""
    parts = []
    for axis, x in zip((sample.tensor.first, sample.tensor.second), sample.x, strict=True):
        log_density = -(((axis.rule[0] - x.mean()) / x.std()) ** 2) / 2 - np.log(np.sqrt(2 * np.pi) * x.std())
        parts.append(np.linalg.lstsq(axis.on_rule[0], log_density)[0])
    return np.add.outer(*parts)


def _newton(sample: PairSample, scores: PairScores | None, coefficients: Array, smoothing: float) -> TensorFit:
    tensor, design = sample.tensor, sample.design
    counts, size = sample.counts.sum(axis=0) / sample.count_time, sample.effective_draws
    if scores:  # their term is a quadratic, so one pass over the draws gives it for all the steps
        start = coefficients
        residuals = scores.samples - [own @ start.ravel() for own in design.matrices[1:]]
        at_start = design.totals(scores.weighted(residuals), 1).sum(axis=0)

    def state(c: Array) -> tuple[float, Array, Array, Array]:
        """Return the objective up to a constant, the grid's masses, and the slopes of the fit and of the penalty."""
        masses = size * tensor.areas * np.exp(np.minimum(tensor.on_grid(c), LARGEST_LOG))
        roughness, pull = tensor.roughness(c)
        value, slope = np.sum(counts * c) - masses.sum() - smoothing * roughness / 2, counts - tensor.integrals(masses)
        if scores:
            change = times(scores.gram, c - start)
            value, slope = value + np.sum((c - start) * (at_start - change / 2)), slope + at_start - change
        return value, masses, slope, smoothing * pull

    value, masses, slope, pull = state(coefficients)
    for _ in range(MOST_NEWTON_STEPS):
        curvature = tensor.gram(masses) + (scores.gram if scores else 0)
        factor = tensor.factor(curvature + smoothing * tensor.penalty)
        step = tensor.solve(factor, slope - pull)
        if np.sum(step * (slope - pull)) < CONVERGED:
            break
        for _ in range(MOST_HALVINGS):
            if (trial := state(coefficients + step))[0] > value:
                break
            step /= 2
        else:
            break
        coefficients, (value, masses, slope, pull) = coefficients + step, trial
    return TensorFit(coefficients, smoothing, curvature, slope, factor)


def sampling_deviations(sample: PairSample, scores: PairScores | None, found: TensorFit) -> Array:
    """Return the batch-mean deviations of the coefficients, by the sandwich formula."""
    rows = sample.deviations(sample.counts) / sample.count_time
    if scores:
        residuals = scores.samples - sample.design.evaluate(found.coefficients)[1:]
        own, shared = (sample.design.totals(scores.weighted(terms), 1) for terms in (residuals, scores.influence))
        # The folds share an error through each other's controls, which batch means count only once.
        rows += sample.deviations(own) + np.roll(sample.deviations(shared), BATCHES // FOLDS, axis=0)
    return sample.tensor.solve(found.factor, rows)


def loosened(sample: PairSample, scores: PairScores | None, found: TensorFit, factor: float) -> TensorFit:
    """Return one Newton step towards the fit with a smaller λ."""
    tensor, smoothing = sample.tensor, found.smoothing / factor
    slope = found.slope - smoothing * tensor.roughness(found.coefficients)[1]
    step = tensor.solve(tensor.factor(found.curvature + smoothing * tensor.penalty), slope)
    return replace(found, coefficients=found.coefficients + step, smoothing=smoothing)
