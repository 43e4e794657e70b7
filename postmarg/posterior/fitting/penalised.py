"""q: a penalised log-spline fitted to the draws and their score samples.

It minimises, with each sum divided by its autocorrelation time,

    −Σ log q(x) + n ∫ q + ½ Σ (h − ψ(x))² / σ²(x) + ½ λ Σ (Δ³ (log q)‴)²,

where ψ = (log q)′ and Δ is the knot spacing. The penalty leaves a normal density alone. λ is
set by the Laplace approximation to the evidence. All sums are taken over cells.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from postmarg.core.batches import FOLDS, by_fold, mean_and_deviations, out_of_fold
from postmarg.core.jit import compiled
from postmarg.core.types import Array
from postmarg.posterior.density.spline import AT_CELL_CENTRES
from postmarg.posterior.fitting import newton
from postmarg.posterior.tables.grid import CELLS
from postmarg.posterior.tables.scores import ScoreTable
from postmarg.posterior.tables.table import Table

LEAST_SCORE_VARIANCE = 1e-6  # without it, exact score samples would outweigh the draws past rounding
# Of the bias that the penalty expects. The rest is measured, by the rivals and the looser fit in `error_terms`.
EXPECTED_BIAS = 0.7
PSEUDO_COUNT = 0.3  # keeps the log of an empty interval finite in the starting histogram
FREQUENCY = 2.5  # of a wave in the normal score: about two periods over the draws
_SMOOTHINGS = np.exp(newton.LOG_SMOOTHINGS)


@dataclass(frozen=True, eq=False)
class SplineFit:
    """The fitting problem on cells, and its solution `theta` for all the draws.

    Attributes
    ----------
    basis : ndarray, shape (splines, intervals, 4)
    design, third : ndarray
        The splines on cells, in the layout of `postmarg.posterior.fitting.newton`.
    sums : ndarray, shape (4, cells)
        Of 1, of 1/σ² and of h/σ², each over its autocorrelation time; then the exposure, n · width.
    batches : ndarray, shape (batches, 4, cells), or (batches, 1, cells) from draws alone
        The same by batch. From draws alone it holds only the plain counts.
    autocorrelation_time : float
        The autocorrelation time of the draws, with the loss from unequal weights.
    autocorrelation_ratio : float
        The autocorrelation time of the score noise over that of the draws.
    """

    basis: Array
    design: Array
    third: Array
    sums: Array
    batches: Array
    smoothing: float
    theta: Array
    autocorrelation_time: float
    autocorrelation_ratio: float

    def cubics(self, theta: Array) -> Array:
        """Return log q for coefficients on the last axis."""
        return (theta @ self.basis.reshape(len(self.basis), -1)).reshape(*theta.shape[:-1], -1, 4)

    @property
    def roughness(self) -> Array:
        """R, for the penalty's matrix R R′."""
        return np.sqrt(self.smoothing) * self.basis[:, :, 3]

    @cached_property
    def precision(self) -> Array:
        """The Hessian of the penalised objective."""
        return newton.precision(self.design, self.third, self.sums, self.smoothing, self.theta)


def fit_log_spline(table: Table, scores: ScoreTable | None) -> SplineFit:
    """Fit the log-spline to all the draws; without score samples it is a penalised likelihood fit."""
    grid = table.grid
    design, third = newton.design_of(grid.basis, grid.spacing, table.mean_place, table.mean_square)
    time, longest = _autocorrelation_times(table.counts, table.knot_scores, table.batch_sizes, table.cell_counts)
    if scores is None:
        batches, score_time, sums = table.counts[:, None], 1.0, np.zeros((4, len(design)))
        sums[0], sums[3] = table.cell_counts / time, table.size / time * grid.widths
    else:
        precision, score_time = _score_precision(table, scores)
        batches = _batches(
            table.counts, scores.by_cell[2], scores.lines, table.mean_place, precision, grid.widths, time
        )
        sums = batches.sum(axis=0)

    # B-spline coefficients lie near the function's values, so a histogram is a fair start.
    histogram, theta = (
        np.log((table.interval_counts + PSEUDO_COUNT) / (grid.spacing * table.size)),
        np.empty(len(grid.basis)),
    )
    theta[:2], theta[2:-2], theta[-2:] = histogram[0], (histogram[1:] + histogram[:-1]) / 2, histogram[-1]
    smoothing = newton.fit(design, third, sums, _SMOOTHINGS, theta)
    return SplineFit(grid.basis, design, third, sums, batches, smoothing, theta, time, score_time / longest)


def refit_without_each_fold(spline: SplineFit) -> Array:
    """Return the coefficients of a fit with score samples, fitted to the other folds, a row per fold."""
    thetas = np.repeat(spline.theta[None], FOLDS, axis=0)
    for sums, theta in zip(out_of_fold(by_fold(spline.batches)), thetas, strict=True):
        newton.minimise(spline.design, spline.third, sums, spline.smoothing, newton.ROUGH_FIT, theta)
    return thetas


def loosened(spline: SplineFit, factor: float) -> SplineFit:
    """Return the fit with its penalty divided by `factor`."""
    theta = spline.theta.copy()
    newton.minimise(spline.design, spline.third, spline.sums, spline.smoothing / factor, newton.FINAL_FIT, theta)
    return replace(spline, smoothing=spline.smoothing / factor, theta=theta)


def coefficient_deviations(spline: SplineFit) -> Array:
    """Return independent errors of the coefficients, as rows.

    The first rows are sampling error, from batch means of the estimating equations. The rest
    are the smoothing bias that the penalty, read as a prior, expects.
    """
    batches, size = spline.batches, len(spline.theta)
    if batches.shape[1] == 1:  # the exposure of a batch follows its size, and so leaves no deviation
        equations = batches[:, 0] @ (spline.basis @ AT_CELL_CENTRES).reshape(size, -1).T / -spline.autocorrelation_time
    else:
        equations, band, expected = np.empty((len(batches), size)), np.empty((size, 4)), np.empty(len(spline.design))
        for sums, gradient in zip(batches, equations, strict=True):
            newton.derivatives(spline.design, sums, spline.theta, gradient, band, expected)
    sizes = batches[:, 0].sum(axis=1)
    sampling = mean_and_deviations(equations, sizes)[1] * sizes.sum()
    return np.linalg.solve(spline.precision, np.concatenate([sampling.T, EXPECTED_BIAS * spline.roughness], axis=1)).T


def occam_penalty(spline: SplineFit) -> float:
    """Return the log likelihood at the fit minus the log evidence, by Laplace's approximation.

    It is ½ θ′Pθ − ½ log det(P / (H + P)), for the penalty P and the Hessian H, over the directions that P
    restrains. The three that it leaves free cost the same on every scale.
    """
    rough = spline.roughness
    solved, bends = lapack.dposv(spline.precision, rough)[1], spline.theta @ rough
    factor, failed = lapack.dpotrf(rough.T @ solved, overwrite_a=True, clean=False)
    return math.inf if failed else float(bends @ bends / 2 - np.log(factor.diagonal()).sum())


@compiled
def _autocorrelation_times(counts: Array, knot_scores: Array, sizes: Array, cell_counts: Array) -> tuple[float, float]:
    """Return the mean and the longest of the autocorrelation times of four smooth functions of the rank."""
    shapes, size, total, longest = np.empty((4, len(cell_counts))), 0.0, 0.0, 0.0
    for j in range(len(cell_counts)):
        k, t = j // CELLS, (j % CELLS + 0.5) / CELLS
        z, size = knot_scores[k] * (1 - t) + knot_scores[k + 1] * t, size + cell_counts[j]
        shapes[0, j], shapes[1, j], shapes[2, j], shapes[3, j] = (
            z,
            abs(z),
            math.cos(FREQUENCY * z),
            math.sin(FREQUENCY * z),
        )
    for k in range(len(shapes)):
        shape, mean, square, between = shapes[k], 0.0, 0.0, 0.0
        for j in range(len(shape)):
            mean, square = mean + shape[j] * cell_counts[j] / size, square + shape[j] ** 2 * cell_counts[j] / size
        for batch in range(len(counts)):
            deviation = -mean * sizes[batch]
            for j in range(len(shape)):
                deviation += counts[batch, j] * shape[j]
            between += deviation**2 * len(counts) / (len(counts) - 1)
        time = max(between / size / max(square - mean**2, 1e-12), 0.5)
        total, longest = total + time, max(longest, time)
    return total / len(shapes), longest


def _score_precision(table: Table, scores: ScoreTable) -> tuple[Array, float]:
    """Return 1/σ² in each knot interval, over the scores' autocorrelation time; and that time."""
    # The typical variance is mixed in so that a misfit in one place cannot be pushed onto another.
    typical = np.minimum(scores.variance, table.spread**-2) @ table.interval_counts / table.size
    precision = 1 / (scores.variance + (typical + LEAST_SCORE_VARIANCE / table.spread**2))
    deviations = mean_and_deviations(scores.by_cell[2] @ np.sqrt(precision).repeat(CELLS), table.batch_sizes)[1]
    time = max(float(deviations @ deviations * table.size**2 / (scores.squares @ precision + 1e-300)), 1.0)
    return precision / time, time


@compiled
def _batches(
    counts: Array, residuals: Array, lines: Array, mean_place: Array, precision: Array, widths: Array, time: float
) -> Array:
    """Each batch's sum of the scores is moved to the cell's mean position along their local trend."""
    out = np.empty((len(counts), 4, len(widths)))
    for batch in range(len(counts)):
        size = 0.0
        for j in range(len(widths)):
            size += counts[batch, j] / time
        for j in range(len(widths)):
            k, count = j // CELLS, counts[batch, j]
            out[batch, 0, j], out[batch, 1, j], out[batch, 3, j] = count / time, count * precision[k], size * widths[j]
            out[batch, 2, j] = (count * (lines[k, 0] + lines[k, 1] * mean_place[j]) + residuals[batch, j]) * precision[
                k
            ]
    return out
