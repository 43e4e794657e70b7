"""Take the noise out of score samples with control variates.

For j ≠ i and smooth φ, Z = φ(u) g_j + ∂φ/∂u_j has E[Z | u_i] = 0. So h = g_i − Zβ is a score
sample for any β, and least squares finds the β that leaves it the least noise.
"""

import threading
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.linalg import lapack

from postmarg.core.batches import FOLDS, fold_slices
from postmarg.core.types import Array
from postmarg.posterior.density.mesh import Mesh, Scores, training

NEGLIGIBLE_VARIANCE = 1e-8
CROSSED = 7  # coordinates that get the controls a_k g_j
LOCAL = 5
KEPT_SCRATCH = 2**20
_LOCAL = threading.local()
SEGMENT = 2**15
SIGNAL = 24.0  # a score test on 7 degrees of freedom passes this once in a thousand
BUMPS = np.linspace(-2.4, 2.4, 7, dtype=np.float32)  # centres of hat functions of the normal score


@dataclass(frozen=True, eq=False)
class Surroundings:
    """What the controls of one quantity are made from; each array has a column per draw.

    Attributes
    ----------
    position, gradient : ndarray
        The other coordinates that matter most, standardised, the closest first.
    combined, pooled : ndarray
        Controls that bring in further coordinates, and that sum over those of one named variable.
    unpooled : ndarray of bool
        Which rows of `position` are in no pooled control, and so may multiply one.
    """

    position: Array
    gradient: Array
    combined: Array
    pooled: Array
    unpooled: Array

    def take(self, draws: Array | slice) -> "Surroundings":
        """Return the columns of some draws."""
        tables = (self.position, self.gradient, self.combined, self.pooled)
        position, gradient, combined, pooled = (table[:, draws] for table in tables)
        return Surroundings(position, gradient, combined, pooled, self.unpooled)


def denoise(mesh: Mesh, score: Array, around: Surroundings) -> tuple[Scores, Array]:
    """Return score samples with the same mean given x and less noise, and each one's self-influence.

    Controls are uncorrelated with every function of x, so the trend of h in x can be removed
    beforehand. A first fit with few controls finds that trend and the local noise; a second
    fit uses many.

    The self-influence is how far a sample would move if its own fold took part in the fit.
    It measures the error that the folds share through each other's fits.
    """
    if len(score) > SEGMENT:  # that many draws pin the coefficients down; more would only cost memory
        edges = np.linspace(0, len(score), -(-len(score) // SEGMENT) + 1).astype(np.intp)
        parts = (
            denoise(mesh.take(slice(*ends)), score[slice(*ends)], around.take(slice(*ends))) for ends in pairwise(edges)
        )
        samples, influence = np.concatenate([(scores.samples, influence) for scores, influence in parts], axis=1)
        return mesh.scores(samples), influence
    raw, count = mesh.scores(score), len(around.position)
    basic = np.concatenate([around.gradient, around.combined, around.pooled, around.position * around.gradient + 1])
    if not len(basic) or _is_quiet(mesh, raw):
        return raw, np.zeros_like(score)
    # Where the noise is far above its usual level, as next to some bounds, the controls are scaled up with it.
    sd = np.sqrt(raw.variance)
    unit = np.maximum(sd / (3 * np.sort(sd)[len(sd) // 2] + 1e-300), 1)[mesh.interval]
    explained, influence = cross_fit(
        [basic[: len(basic) - count], basic[len(basic) - count :]], raw.residual / unit, mesh.weights
    )
    first = mesh.scores(score / unit - explained)
    if not _is_quiet(mesh, first):
        # Noisy stretches count for less, but not much less: they are also where the error is made.
        weights = mesh.weights * ((first.variance + NEGLIGIBLE_VARIANCE) ** -0.25)[mesh.interval]
        # What all folds' first fits have in common is taken out in double precision. The second fit holds
        # those controls again, so it only corrects them, and single precision is enough.
        common = explained + influence * (FOLDS - 1) / FOLDS
        rest, influence = _second_fit(mesh.normal_score, around, basic, first.residual, explained - common, weights)
        explained = common + rest
    return mesh.scores(score - explained * unit), influence * unit


def _is_quiet(mesh: Mesh, scores: Scores) -> bool:
    return bool(scores.squares.sum() < NEGLIGIBLE_VARIANCE * len(mesh.x) / mesh.spread**2)


def _second_fit(z: Array, around: Surroundings, basic: Array, residual: Array, apart: Array, weights: Array) -> Array:
    """Fit the richer sets, the safest first. Any function of x may multiply a control."""
    root = np.sqrt(weights / weights.max())
    size = np.abs(residual).max() + np.abs(apart).max() + 1e-300
    z, single_root, target = (row.astype(np.float32) for row in (z, root, (residual + apart) * root / size))
    scales = np.abs(basic[:, ::64]).max(axis=1, keepdims=True) + 1e-10  # keeps single precision in range
    basic, a, count = (
        basic.astype(np.float32) * (1 / scales).astype(np.float32) * single_root,
        around.position.astype(np.float32),
        len(around.position),
    )
    g = basic[:count] * scales[:count].astype(np.float32)

    bumps = np.maximum(1 - np.abs(z - BUMPS[:, None]) / (BUMPS[1] - BUMPS[0]), 0)
    local = bumps * (residual * root / size).astype(np.float32)
    strength = ((basic @ local.T) ** 2 / (basic**2 @ (local**2).T + 1e-30)).sum(axis=1)
    per_coordinate = strength[:count] + strength[len(basic) - count :]

    # The fit costs the square of its size, so controls that show no signal are left out. In few
    # dimensions it is all or none, since a weak control may be what is left once the strong are gone.
    pooled = np.arange(len(basic) - count - len(around.pooled), len(basic) - count)
    active = np.flatnonzero((per_coordinate > 1.5 * SIGNAL) | (around.unpooled & bool(len(pooled))))
    pull = a[:CROSSED] * local.sum(axis=0)
    crossing = (g[:CROSSED] @ pull.T) ** 2 / (g[:CROSSED] ** 2 @ (pull**2).T + 1e-30)
    np.fill_diagonal(crossing, 0)
    active = np.union1d(active, np.flatnonzero((crossing + crossing.T > SIGNAL).any(axis=1)))
    sets: list[list[tuple[Array, Array]]] = []
    if len(active) or strength.max() > SIGNAL:
        active = active if count >= CROSSED else np.arange(count)
        rows = np.concatenate([active, np.arange(count, len(basic) - count), len(basic) - count + active])
        crossed, varying = active[:CROSSED], basic[rows]
        # Each set is a list of outer products of rows.
        sets = [
            [(varying, z[None])],
            [(g[[j]], a[crossed[crossed != j]]) for j in crossed],
            [(varying, (z**2 - 1)[None])],
        ]
        # The controls that correlate most with the residual somewhere get a coefficient that varies freely.
        sets.append([(varying[np.argsort(-strength[rows])[:LOCAL]], bumps[1:-1])])
    if len(active):
        # The strongest coordinate also gets φ = 1/(1 + a²) and a/(1 + a²), which follow a curved ridge.
        top = np.argmax(per_coordinate)
        r = 1 / (1 + a[top] ** 2)
        bent = np.array(
            [r * g[top] - 2 * a[top] * r**2 * single_root, a[top] * r * g[top] + (2 * r - 1) * r * single_root]
        )
        sets.append([(bent, bumps)])
    if sets and len(pooled) and around.unpooled.any():
        # A hyperparameter moves its whole group with it, by an amount that depends on where it is.
        top = np.argmax(around.unpooled * per_coordinate)
        steered = a[top] * np.vstack([basic[pooled], a[top] * g[top] + 2 * single_root])
        sets.append([(steered, np.array([np.ones_like(z), z]))])

    ends = np.cumsum([len(basic), *(sum(len(left) * len(right) for left, right in products) for products in sets)])
    design, row = _scratch(ends[-1] + 1, len(z)), len(basic)
    design[:row], design[-1] = basic, target
    for left, right in (product for products in sets for product in products):
        block = design[row : row + len(left) * len(right)]
        np.multiply(left[:, None], right, out=block.reshape(len(left), len(right), len(z)))
        row += len(block)
    return _nested_fit(design, ends, ridge=2e-6) * (size / root)


def _scratch(rows: int, columns: int) -> Array:
    """Return this thread's reusable matrix. Getting fresh pages from the system costs as much as filling them."""
    if rows * columns > KEPT_SCRATCH:
        return np.empty((rows, columns), dtype=np.float32)
    if not hasattr(_LOCAL, "buffer"):
        _LOCAL.buffer = np.empty(KEPT_SCRATCH, dtype=np.float32)
    return _LOCAL.buffer[: rows * columns].reshape(rows, columns)


def cross_fit(sets: list[Array], target: Array, weights: Array) -> Array:
    """Predict `target` in each fold from a fit to the others, using as many of `sets` as help.

    The second row returned is the self-influence.
    """
    root = np.sqrt(weights)
    design = np.concatenate([*sets, target[None]])
    design *= root
    return _nested_fit(design, np.cumsum([0, *map(len, sets)]), ridge=1e-10) / root


def _nested_fit(design: Array, ends: Array, ridge: float) -> Array:
    """Regress the last row on the first `ends[k]` rows, and let the held-out error pick k.

    One Cholesky factor per fold solves all the nested regressions.
    """
    size, folds = len(design) - 1, fold_slices(design.shape[1])
    held_out = np.empty((FOLDS, size + 1, size + 1), dtype=design.dtype)
    for fold, gram in zip(folds, held_out, strict=True):
        np.matmul(design[:, fold], design[:, fold].T, out=gram)
    total = held_out.sum(axis=0)
    total.flat[:: size + 2] += ridge * total.diagonal() + np.finfo(design.dtype).tiny
    cholesky, triangular = lapack.get_lapack_funcs(("potrf", "trtrs"), (design,))

    included = np.arange(size + 1)[:, None] < ends
    coefficients = np.empty((FOLDS, size + 1, len(ends)), dtype=design.dtype)
    for index in range(FOLDS):
        # With the target as the last row, the factor's last row is the forward solve.
        factor, failed = cholesky((total - held_out[index]).T, lower=True, overwrite_a=True, clean=False)
        if failed:
            return np.zeros((2, design.shape[1])) if ridge > 1e-3 else _nested_fit(design, ends, 30 * ridge)
        coefficients[index] = triangular(factor, factor[-1, :, None] * included, lower=True, trans=1)[0]
    coefficients[:, -1] = -1
    best = np.argmin((coefficients * (held_out @ coefficients)).sum(axis=(0, 1)))
    chosen = coefficients[:, :size, best]
    pairs = np.stack([chosen, training(chosen) / (FOLDS - 1) - chosen], axis=1)
    return np.concatenate([pair @ design[:size, fold] for pair, fold in zip(pairs, folds, strict=True)], axis=1)
