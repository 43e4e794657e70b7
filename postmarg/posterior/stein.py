"""Correct the pilot, so that the estimate is unbiased however poor the pilot is.

Let r = f/q. In a cell of width Δ that holds mass m under q, the draws measure r twice:

    E[1{cell}] / m = r,            E[1{cell} (h − ψ(x))] / m = r′,

with variances in the ratio 1 : σ²(x). The best linear unbiased combination solves

    m r − (m r′ / σ²)′ = counts − (residuals / σ²)′,

a tridiagonal system. Its Green's function is the weight w of the identity f(s) = E[w h + w′]:
it narrows to a local count where h is noisy, and has no variance where h = ψ.
"""

import numpy as np
from scipy.linalg import lapack

from postmarg.core.batches import BATCHES, FOLDS, batch_of, mean_and_noise
from postmarg.core.types import Array
from postmarg.posterior.mesh import CELLS, Mesh, by_fold, local_variance, training
from postmarg.posterior.pilot import Pilot, refit_without_each_fold
from postmarg.posterior.spline import at_nodes, gauss_masses, tail_rates

# Exact score samples leave errors that come from a few outer draws, and batch means cannot
# measure those. This floor keeps enough well-behaved count noise in the estimate for the band to hold.
VARIANCE_FLOOR = 5e-3
SPARSE = 10  # draws in a knot interval


def correct(mesh: Mesh, score: Array, influence: Array, pilot: Pilot) -> tuple[Array, Array]:
    """Return f/q at the cell edges, and its noise. Each fold is corrected with fits to the others."""
    cubics = pilot.cubics(refit_without_each_fold(pilot))
    spacing = np.diff(mesh.knots)
    slope = (cubics[..., 1:] * [1, 2, 3] / spacing[:, None]).reshape(-1, 3)
    slot = batch_of(len(score)) // (BATCHES // FOLDS) * mesh.intervals + mesh.interval
    residual = score - (slope[slot, 0] + mesh.fraction * (slope[slot, 1] + mesh.fraction * slope[slot, 2]))

    squares = np.bincount(slot, mesh.weights * residual**2, FOLDS * mesh.intervals).reshape(FOLDS, -1)
    counts = by_fold(mesh.counts).reshape(FOLDS, -1, CELLS).sum(axis=2)
    variance = local_variance(np.maximum(training(squares), 0), training(counts)) * pilot.time_ratio
    variance += VARIANCE_FLOOR / mesh.spread**2
    allowance = _tail_allowance(residual**2 / variance.ravel()[slot])
    trust = np.repeat(~_valleys(mesh) / variance, CELLS, axis=1) / np.diff(mesh.nodes)

    log_q = at_nodes(cubics)
    mass = np.maximum(gauss_masses(mesh.knots, cubics).sum(axis=-1), 1e-100)
    conductance = mass * trust / np.diff(mesh.nodes)
    diagonal = _to_nodes(mass / 2 + conductance, 1)
    diagonal[:, [0, -1]] += np.exp(log_q[:, [0, -1]]) / tail_rates(mesh.knots, cubics) * ~np.array(mesh.closed)
    coupling = np.column_stack([-conductance, np.zeros(FOLDS)]).ravel()[:-1]

    shape = (FOLDS, BATCHES // FOLDS, -1)
    sources = _to_nodes(mesh.cell_sums(residual).reshape(shape) * trust[:, None], -1)
    sources += _to_nodes(mesh.counts.reshape(shape) / 2, 1)
    shared = _to_nodes(mesh.cell_sums(influence + allowance * residual).reshape(shape) * trust[:, None], -1)
    # The four folds' systems are solved as one, with a right-hand side for each batch of a fold.
    sides = np.stack([sources, shared]).transpose(0, 2, 1, 3)
    solved = lapack.dptsv(diagonal.ravel(), coupling, sides.reshape(-1, diagonal.size).T)[2]
    to_full = np.exp(np.clip(log_q - at_nodes(pilot.cubics(pilot.theta)), -200, 30))
    totals = (solved.T.reshape(sides.shape) * to_full).transpose(2, 1, 0, 3).reshape(BATCHES, 2, -1)
    mean, noise = mean_and_noise(totals, mesh.counts.sum(axis=1))
    # Batch means count the error that folds share once, though it enters twice. Adding it to the
    # rows of another fold adds its variance without adding rows.
    return mean[0], noise[:, 0] + np.roll(noise[:, 1], BATCHES // FOLDS, axis=0)


def _tail_allowance(squares: Array) -> float:
    """Return the extra noise, relative to the residuals, that heavy-tailed residuals call for.

    A sample usually lacks their largest values, and so understates the error. For Pareto terms of
    index α from 1.75 to 6, a t interval on 32 batches of 16 covers 95% once widened by about
    1 + 0.36 / (α − 1)^1.8. α is Hill's estimate from the largest 1%.
    """
    count = max(len(squares) // 100, 10)
    largest = np.partition(squares, -count - 1)[-count - 1 :] + 1e-300
    index = 2 / max(np.log(largest[1:] / largest[0]).mean(), 1e-3)
    return float(np.sqrt((1 + 0.36 / max(index - 1, 1) ** 1.8) ** 2 - 1))


def _to_nodes(per_cell: Array, sign: int) -> Array:
    """Add each cell's value to its upper edge, and `sign` times it to its lower edge."""
    out = np.zeros((*per_cell.shape[:-1], per_cell.shape[-1] + 1))
    out[..., 1:] = per_cell
    out[..., :-1] += sign * per_cell
    return out


def _valleys(mesh: Mesh) -> Array:
    """Find nearly empty intervals between masses, across which gradients say nothing."""
    counts = mesh.interval_counts
    beside = np.minimum(np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1])
    return (counts < SPARSE) & (beside > 4 * SPARSE)
