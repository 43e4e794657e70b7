"""The pilot q: a penalised log-spline fitted to the draws and their score samples.

It minimises, with each sum divided by its autocorrelation time,

    −Σ log q(x) + n ∫ q + ½ Σ (h − ψ(x))² / σ²(x) + ½ λ Σ (Δ³ (log q)‴)²,

where ψ = (log q)′ and Δ is the knot spacing. The penalty leaves a normal density alone. λ is
set by the Laplace approximation to the evidence. All sums are taken over cells.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from postmarg.core.batches import autocorrelation_time, mean_and_noise
from postmarg.core.types import Array
from postmarg.posterior.mesh import CELLS, Mesh, by_fold, training
from postmarg.posterior.spline import AT_CELL_CENTRES, basis_cubics

VARIANCE_FLOOR = 1e-6  # without it, exact score samples would outweigh the draws past rounding
LOG_PENALTIES = np.linspace(-10, 32, 64)


@dataclass(frozen=True, eq=False)
class Pilot:
    """The fitting problem on cells, and its solution `theta` for all the draws.

    Attributes
    ----------
    basis : ndarray, shape (splines, intervals, 4)
    values, slopes : ndarray, shape (splines, cells)
        Each spline at the cell's centre, and its mean derivative over the cell's draws.
    counts, precision, pull : ndarray, shape (batches, cells)
        Sums of 1, of 1/σ² and of h/σ², each over its autocorrelation time.
    time_ratio : float
        The autocorrelation time of the score noise over that of the draws.
    """

    basis: Array
    values: Array
    slopes: Array
    widths: Array
    counts: Array
    precision: Array
    pull: Array
    penalty: Array
    theta: Array
    time_ratio: float

    def cubics(self, theta: Array) -> Array:
        """Return log q for coefficients on the last axis."""
        return np.tensordot(theta, self.basis, 1)


def fit_pilot(mesh: Mesh, score: Array | None) -> Pilot:
    """Fit the pilot to all the draws; without score samples it is a penalised likelihood fit."""
    basis = basis_cubics(mesh.knots)
    spacing = np.diff(mesh.knots)
    values = (basis @ AT_CELL_CENTRES).reshape(len(basis), -1)
    z = mesh.normal_score
    shapes = np.stack([z, np.abs(z), np.cos(2.5 * z), np.sin(2.5 * z)])
    count_times = np.maximum(autocorrelation_time(shapes, mesh.weights), 0.5)
    counts, score_time = mesh.counts / count_times.mean(), 1.0
    slopes, precision, pull = np.zeros_like(values), np.zeros_like(counts), np.zeros_like(counts)
    if score is not None:
        slopes, precision, pull, score_time = _score_terms(mesh, basis, score)
    roughness = basis[:, :, 3] @ basis[:, :, 3].T

    widths = np.repeat(spacing / CELLS, CELLS)
    total = counts.sum(axis=0)
    problem = _Problem(values, slopes, widths, total[None], precision.sum(0)[None], pull.sum(0)[None])
    histogram = np.repeat((mesh.interval_counts + 0.3) / spacing / mesh.interval_counts.sum(), CELLS)
    start = (values * (total + 0.05)) @ np.column_stack([values.T, np.log(histogram)])
    theta = np.linalg.solve(start[:, :-1] + roughness, start[:, -1])[None]
    strength = 1.0
    for _ in range(2):
        theta = problem.minimise(theta, strength * roughness, tolerance=1.0)
        strength = problem.best_strength(theta, roughness, strength)
    theta = problem.minimise(theta, strength * roughness, tolerance=1e-2)
    return Pilot(
        basis,
        values,
        slopes,
        widths,
        counts,
        precision,
        pull,
        strength * roughness,
        theta[0],
        score_time / count_times.max(),
    )


def refit_without_each_fold(pilot: Pilot) -> Array:
    """Return the coefficients fitted to the other folds, a row per fold."""
    sums = [training(by_fold(sums)) for sums in (pilot.counts, pilot.precision, pilot.pull)]
    problem = _Problem(pilot.values, pilot.slopes, pilot.widths, *sums)
    return problem.minimise(np.tile(pilot.theta, (len(sums[0]), 1)), pilot.penalty, tolerance=1.0)


def pilot_noise(pilot: Pilot) -> Array:
    """Return independent errors of the coefficients, as rows.

    The first rows are sampling error, from batch means of the estimating equations. The rest
    are the smoothing bias that the penalty, read as a prior, expects.
    """
    sums = [sums.sum(axis=0)[None] for sums in (pilot.counts, pilot.precision, pilot.pull)]
    hessian = _Problem(pilot.values, pilot.slopes, pilot.widths, *sums).derivatives(pilot.theta[None])[1][0]
    batches = _Problem(pilot.values, pilot.slopes, pilot.widths, pilot.counts, pilot.precision, pilot.pull)
    sizes = pilot.counts.sum(axis=1)
    equations = batches.derivatives(np.tile(pilot.theta, (len(sizes), 1)))[0]
    sampling = mean_and_noise(equations, sizes)[1] * sizes.sum()
    strengths, directions = np.linalg.eigh(pilot.penalty)
    bias = (directions * np.sqrt(np.maximum(strengths, 0)))[:, 3:]
    return np.linalg.solve(hessian + pilot.penalty, np.column_stack([sampling.T, bias])).T


def _score_terms(mesh: Mesh, basis: Array, score: Array) -> tuple[Array, Array, Array, float]:
    """Return the `slopes`, `precision` and `pull` of a `Pilot`, and the scores' autocorrelation time."""
    residual = mesh.detrend(score)
    variance = mesh.noise_variance(residual)
    # The typical variance is mixed in so that a misfit in one place cannot be pushed onto another.
    typical = np.average(np.minimum(variance, mesh.spread**-2), weights=mesh.interval_counts)
    variance += typical + VARIANCE_FLOOR / mesh.spread**2
    time = max(float(autocorrelation_time(residual / np.sqrt(variance)[mesh.interval], mesh.weights)), 1.0)
    inverse = np.repeat(1 / (variance * time), CELLS)

    total = np.maximum(mesh.counts.sum(axis=0), 1e-300)
    first, second = (
        (np.bincount(mesh.cell, mesh.weights * mesh.fraction**power, len(total)) / total).reshape(-1, CELLS)
        for power in (1, 2)
    )
    slopes = basis[..., 1:2] + 2 * basis[..., 2:3] * first + 3 * basis[..., 3:4] * second
    slopes = (slopes / np.diff(mesh.knots)[:, None]).reshape(len(basis), -1)
    # Each batch's sum is moved to the cell's mean position along the local trend of the scores.
    mean_score = np.bincount(mesh.cell, mesh.weights * (score - residual), len(total)) / total
    return slopes, mesh.counts * inverse, (mesh.counts * mean_score + mesh.cell_sums(residual)) * inverse, time


class _Problem:
    """Several convex fits that share a basis, a row of sums each."""

    def __init__(self, values: Array, slopes: Array, widths: Array, counts: Array, precision: Array, pull: Array):
        self.values = values
        self.exposure = counts.sum(axis=1, keepdims=True) * widths
        self.quadratic = (slopes * precision[:, None]) @ slopes.T
        self.linear = counts @ values.T + pull @ slopes.T

    def expected(self, theta: Array) -> Array:
        return self.exposure * np.exp(np.minimum(theta @ self.values, 200))

    def derivatives(self, theta: Array) -> tuple[Array, Array]:
        """Return the gradient and the Hessian, without the penalty."""
        expected = self.expected(theta)
        gradient = expected @ self.values.T + (self.quadratic @ theta[..., None])[..., 0] - self.linear
        return gradient, (self.values * expected[:, None]) @ self.values.T + self.quadratic

    def minimise(self, theta: Array, penalty: Array, tolerance: float) -> Array:
        """Run Newton's method, shortening any step that would raise q by much."""
        for _ in range(60):
            gradient, hessian = self.derivatives(theta)
            gradient += theta @ penalty
            hessian += penalty
            diagonal = np.einsum("fii->fi", hessian)
            diagonal *= 1 + 1e-13
            step = -np.linalg.solve(hessian, gradient[..., None])[..., 0]
            # Where next to no mass is expected, q may rise freely until some is.
            room = 2 + np.maximum(-np.log(self.expected(theta) + 1e-300) - 3, 0)
            theta = theta + step / np.maximum((step @ self.values / room).max(axis=1, keepdims=True), 1)
            if np.abs((step * gradient).sum(axis=1)).max() < tolerance:
                break
        return theta

    def best_strength(self, theta: Array, roughness: Array, current: float) -> float:
        """Return the posterior mean of log λ, exponentiated, with the fit taken as quadratic about `theta`."""
        gradient, hessian = (part[0] for part in self.derivatives(theta))
        # In this basis the penalty is diag(rough), and the data's Hessian diag(1 − current · rough).
        total = hessian + current * roughness
        rough, directions = linalg.eigh(roughness, total + 1e-13 * np.diag(np.diag(total)), check_finite=False)
        rough, directions = np.maximum(rough[3:], 1e-300), directions[:, 3:]
        data = np.maximum(1 - current * rough, 1e-12)
        signal = directions.T @ (hessian @ theta[0] - gradient)
        prior = np.exp(LOG_PENALTIES)[:, None] * rough
        log_evidence = 0.5 * (signal**2 * -prior / (data * (data + prior)) - np.log1p(data / prior)).sum(axis=1)
        # A flat prior on 1/√λ keeps some flexibility when the draws cannot rule it out.
        log_evidence -= LOG_PENALTIES / 2
        weights = np.exp(log_evidence - log_evidence.max())
        return float(np.exp(weights @ LOG_PENALTIES / weights.sum()))
