"""Correct the log-spline, so that the estimate has no smoothing bias however poor the log-spline is.

Let r = f/q. In a cell of width Δ that holds mass m under q, the draws measure r twice:

    E[1{cell}] / m = r,            E[1{cell} (h − ψ(x))] / m = r′,

with variances in the ratio 1 : σ²(x). The best linear unbiased combination solves

    m r − (m r′ / σ²)′ = counts − (residuals / σ²)′,

a tridiagonal system. Its Green's function is the weight w of the identity f(s) = E[w h + w′]:
it narrows to a local count where h is noisy, and has no variance where h = ψ.
"""

import math
from functools import cache

import numpy as np

from postmarg.core.batches import BATCHES, FOLDS, by_fold, mean_and_deviations, out_of_fold
from postmarg.core.jit import compiled
from postmarg.core.types import Array
from postmarg.posterior.density.spline import LARGEST_LOG, at_nodes, edge_masses, tail_rates
from postmarg.posterior.fitting.penalised import SplineFit, refit_without_each_fold
from postmarg.posterior.tables.grid import CELLS, by_interval
from postmarg.posterior.tables.scores import LEAST_NOISE_VARIANCE, ScoreTable, local_variance
from postmarg.posterior.tables.table import Table

LEAST_RATIO = 0.05  # noise can take the ratio below zero, even where there are draws
SPARSE = 10  # independent draws in a knot interval
VALLEY = 3.0  # times lower than the density on both its sides
LARGEST_UNDERSTATEMENT = 3.0  # a variance from three folds is seldom this far below that from all four
# Set with benchmarks/calibration.py: the share of a sparse interval's variance that is added to what its draws
# show; and the change of slope across a gap of one draw, which falls off as a run grows past SHORT_RUN.
SPARSE_SHARE = 0.4
BEND, SHORT_RUN, BEND_DECAY = 0.07, 150, 1.3
LARGEST_LOG_RATIO = 30  # of one fold's log-spline to that of all the draws: a guard against overflow in a far tail
# Pareto terms of index α need a t interval that is 1 + 0.36 / (α − 1)^1.8 times wider. See benchmarks/constants.py.
WIDENING, WIDENING_POWER = 0.36, 1.8
PER_FOLD = BATCHES // FOLDS
_FOLD_BEFORE = np.arange(BATCHES) - PER_FOLD


def correct(table: Table, scores: ScoreTable, spline: SplineFit) -> tuple[Array, Array]:
    """Return f/q at the cell edges, and its deviations. Each fold is corrected with fits to the others."""
    grid, time = table.grid, max(spline.autocorrelation_time, 1)
    cubics = spline.cubics(np.concatenate([refit_without_each_fold(spline), spline.theta[None]]))
    log_q, cubics = at_nodes(cubics), cubics[:FOLDS]
    residuals, squares = _residuals(
        table.counts, scores.by_cell, scores.by_interval, scores.lines, cubics, grid.spacing
    )

    variance = _noise_variance(table, squares) * spline.autocorrelation_ratio
    precision = (1 / (variance + LEAST_NOISE_VARIANCE / table.spread**2)).repeat(CELLS, axis=1) / grid.widths
    precision[:, CELLS // 2 :: CELLS] *= ~empty_valleys(table, log_q[FOLDS], time)

    mass = np.maximum(np.add(*np.array([edge_masses(grid.knots, own) for own in cubics]).swapaxes(0, 1)), 1e-100)
    unmeasured = sparse_noise(table, log_q[FOLDS], variance.sum(axis=0) / FOLDS, mass.sum(axis=0) / FOLDS, time)
    unmeasured += scores.by_cell[3] + heavy_residuals(scores.standardised) * residuals
    beyond = _beyond(grid.knots, cubics, log_q, bool(grid.closed[0]), bool(grid.closed[1]))
    to_full = np.exp(np.minimum(log_q[:FOLDS] - log_q[FOLDS], LARGEST_LOG_RATIO))
    found = _solve(
        mass, mass * precision / grid.widths, beyond, precision, to_full, table.counts, residuals, unmeasured
    )
    mean, deviations = mean_and_deviations(found, table.batch_sizes)
    # Batch means count the error that folds share once, though it enters twice. Adding it to the
    # rows of another fold adds its variance without adding rows.
    return np.maximum(mean[0], LEAST_RATIO), deviations[:, 0] + deviations[_FOLD_BEFORE, 1]


@compiled
def _beyond(knots: Array, cubics: Array, log_q: Array, below: bool, above: bool) -> Array:
    """Return each fold's mass beyond each end."""
    out = np.zeros((FOLDS, 2))
    for fold in range(FOLDS):
        rise, fall = tail_rates(knots, cubics[fold])
        out[fold, 0] = 0 if below else math.exp(min(log_q[fold, 0], LARGEST_LOG)) / rise
        out[fold, 1] = 0 if above else math.exp(min(log_q[fold, -1], LARGEST_LOG)) / fall
    return out


@compiled
def _residuals(
    counts: Array, by_cell: Array, higher: Array, lines: Array, cubics: Array, spacing: Array
) -> tuple[Array, Array]:
    """Sum h − ψ(x) by batch and cell, under each fold's own log-spline, and its square by fold and interval.

    It is the residual r about the straight line, plus the quadratic a + b t + c t² by which that line exceeds ψ.
    """
    residuals, squares = np.empty(counts.shape), np.zeros((FOLDS, len(spacing)))
    for batch in range(BATCHES):
        for k in range(len(spacing)):
            own = cubics[batch // PER_FOLD, k]
            a, b, c = lines[k, 0] - own[1] / spacing[k], lines[k, 1] - 2 * own[2] / spacing[k], -3 * own[3] / spacing[k]
            total = higher[4, batch, k] + 2 * (b * higher[2, batch, k] + c * higher[3, batch, k])
            total += c * (2 * b * higher[0, batch, k] + c * higher[1, batch, k])
            for j in range(k * CELLS, (k + 1) * CELLS):
                count, first, second, rest = (
                    counts[batch, j],
                    by_cell[0, batch, j],
                    by_cell[1, batch, j],
                    by_cell[2, batch, j],
                )
                residuals[batch, j] = rest + a * count + b * first + c * second
                total += a * (2 * rest + a * count + 2 * b * first + 2 * c * second) + b * b * second
            squares[batch // PER_FOLD, k] += max(total, 0.0)
    return residuals, squares


@compiled
def _solve(
    mass: Array,
    coupling: Array,
    beyond: Array,
    precision: Array,
    to_full: Array,
    counts: Array,
    residuals: Array,
    unmeasured: Array,
) -> Array:
    """Solve each fold's tridiagonal system for each of its batches: for counts and residuals, and for the shared error.

    Elimination from the left is written without subtractions, since the couplings between cells can dwarf their masses.
    """
    cells = mass.shape[1]
    out, inverse = np.empty((BATCHES, 2, cells + 1)), np.empty(cells + 1)
    for fold in range(FOLDS):
        left = beyond[fold, 0]
        for j in range(cells):
            left += mass[fold, j] / 2
            inverse[j] = 1 / (left + coupling[fold, j])
            left = left * coupling[fold, j] * inverse[j] + mass[fold, j] / 2
        inverse[cells] = 1 / (left + beyond[fold, 1])
        for batch in range(fold * PER_FOLD, (fold + 1) * PER_FOLD):
            found, shared, value, other = out[batch, 0], out[batch, 1], 0.0, 0.0
            for j in range(cells):
                half, term, rest = (
                    counts[batch, j] / 2,
                    residuals[batch, j] * precision[fold, j],
                    unmeasured[batch, j] * precision[fold, j],
                )
                found[j], shared[j] = (value + half - term) * inverse[j], (other - rest) * inverse[j]
                value, other = half + term + coupling[fold, j] * found[j], rest + coupling[fold, j] * shared[j]
            value *= float(inverse[cells])
            other *= float(inverse[cells])
            found[cells], shared[cells] = value * to_full[fold, cells], other * to_full[fold, cells]
            for j in range(cells - 1, -1, -1):
                carried = coupling[fold, j] * inverse[j]
                value, other = found[j] + carried * value, shared[j] + carried * other
                found[j], shared[j] = value * to_full[fold, j], other * to_full[fold, j]
    return out


def heavy_residuals(largest: Array) -> float:
    """Return the extra noise, relative to the residuals, that a heavy tail calls for, given their largest squares.

    A sample usually lacks their largest values, and so understates the error. Their tail index is Hill's estimate.
    """
    logs = np.log(largest + 1e-300)
    index = 2 / max(logs[1:].sum() / (len(logs) - 1) - logs[0], 1e-12)
    return float(np.sqrt((1 + WIDENING / max(index - 1, 1) ** WIDENING_POWER) ** 2 - 1))


def _noise_variance(table: Table, squares: Array) -> Array:
    """Return the variance of the residuals by fold and knot interval, from the other folds where that is safe."""
    counts = np.maximum(table.interval_counts - by_interval(by_fold(table.counts)), 0)
    variance = local_variance(np.maximum(out_of_fold(squares), 0), counts)
    # One wild residual that the other folds know nothing of would otherwise be trusted, and wreck the curve.
    return np.maximum(variance, squares.sum(axis=0) / np.maximum(table.interval_counts, 1) / LARGEST_UNDERSTATEMENT)


def empty_valleys(table: Table, log_q: Array, autocorrelation_time: float) -> Array:
    """Find the nearly empty knot intervals between masses, across which gradients say nothing."""
    nodes, (low, high) = table.grid.nodes, table.extent
    among_draws = np.where((nodes >= low) & (nodes <= high), log_q, log_q.min())
    lower_side = np.minimum(np.maximum.accumulate(among_draws), np.maximum.accumulate(among_draws[::-1])[::-1])
    is_deep = (lower_side - log_q > np.log(VALLEY))[1:].reshape(-1, CELLS).any(axis=1)
    return is_deep & (table.interval_counts < SPARSE * autocorrelation_time)


def sparse_noise(table: Table, log_q: Array, variance: Array, mass: Array, autocorrelation_time: float) -> Array:
    """Return stand-ins for the residuals, by batch and cell, where the draws are too few to show their own noise.

    They have part of the variance that the neighbouring draws suggest, plus that of a bend in the log density
    that falls between draws. A bend matters most in a short run, whose outer draws are not yet far in a tail.
    """
    effective_draws, at_knots = table.size / autocorrelation_time, log_q[::CELLS]
    draws = np.maximum(by_interval(mass) * effective_draws, 1)
    slope = np.maximum(np.abs(at_knots[1:] - at_knots[:-1]) / table.grid.spacing, 1 / table.spread)
    bend = BEND * min(SHORT_RUN / effective_draws, 1) ** BEND_DECAY * slope / draws
    per_draw = SPARSE_SHARE * variance / (1 + (draws / SPARSE) ** 2) + bend**2
    return _fixed_normals(len(mass)) * np.sqrt(
        per_draw.repeat(CELLS) * mass * (table.size * autocorrelation_time / BATCHES)
    )


@cache
def _fixed_normals(cells: int) -> Array:
    """The seed is fixed, so that the same trace always gives the same result."""
    return np.random.default_rng(0).standard_normal((BATCHES, cells))
