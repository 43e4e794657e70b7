"""Cross-fitted least squares over nested sets of regressors: each fold is predicted from a fit to the others.

Every such regression in postmarg is solved here, from a Gram matrix for each fold.
"""

import numpy as np
from scipy.linalg import lapack

from postmarg.core.batches import FOLDS, fold_slices, out_of_fold
from postmarg.core.types import Array

# Ridges, relative to the diagonal: some way above the rounding of a Gram matrix in each precision.
DOUBLE_RIDGE, SINGLE_RIDGE = 1e-10, 2e-6
RIDGE_GROWTH, LARGEST_RIDGE = 30, 1e-3  # if a factor still fails at the largest, the regressors are not finite
_CHOLESKY = {"f": (lapack.spotrf, lapack.strtrs), "d": (lapack.dpotrf, lapack.dtrtrs)}


def fold_grams(design: Array) -> Array:
    """Return the Gram matrix of some rows in each fold."""
    grams = np.empty((FOLDS, len(design), len(design)), dtype=design.dtype)
    for fold, gram in zip(fold_slices(design.shape[1]), grams, strict=True):
        np.matmul(design[:, fold], design[:, fold].T, out=gram)
    return grams


def nested_solutions(grams: Array, cross: Array, ends: Array, ridge: Array) -> tuple[Array, Array]:
    """Regress some targets on the first `ends[k]` regressors, for each k, without each fold.

    One Cholesky factor per fold solves all the nested regressions.

    Parameters
    ----------
    grams, cross : ndarray
        Each fold's products of the regressors with themselves, and with the targets.
    ridge : ndarray
        What is added to the diagonal.

    Returns
    -------
    coefficients : ndarray, shape (folds, regressors, ends, targets)
    gains : ndarray, shape (ends, targets)
        By how much each lowers the held-out sum of squares.
    """
    size, (cholesky, triangular) = len(ridge), _CHOLESKY[grams.dtype.char]
    total, included = grams.sum(axis=0), (np.arange(size)[:, None] < ends)[..., None]
    total.flat[:: size + 1] += ridge
    found = np.empty((FOLDS, size, len(ends) * cross.shape[2]), dtype=grams.dtype)
    for fold, others in enumerate(out_of_fold(cross)):
        factor, failed = cholesky((total - grams[fold]).T, lower=True, overwrite_a=True, clean=False)
        if failed:
            raise np.linalg.LinAlgError("The regressors are not finite, or depend on each other.")
        forward = triangular(factor, others, lower=True)[0][:, None] * included
        found[fold] = triangular(factor, forward.reshape(size, -1), lower=True, trans=1)[0]
    fitted, found = (own.reshape(FOLDS, size, len(ends), -1) for own in (grams @ found, found))
    return found, (found * (2 * cross[:, :, None] - fitted)).sum(axis=(0, 1))


def best_fit(grams: Array, ends: Array, ridge: float) -> Array:
    """Regress the last row of a design on as many of the nested sets as help, by the held-out error.

    Returns an array shaped (folds, 2, regressors): the coefficients, and how far they would move if their own fold took
    part in the fit. The second give the self-influence, which measures the error that the folds share.
    """
    own, diagonal = grams[:, :-1, :-1], np.einsum("fii->i", grams)[:-1]
    try:
        found, gains = nested_solutions(own, grams[:, :-1, -1:], ends, ridge * diagonal + np.finfo(grams.dtype).tiny)
    except np.linalg.LinAlgError:
        nothing = np.zeros((FOLDS, 2, len(diagonal)), dtype=grams.dtype)
        return nothing if ridge > LARGEST_RIDGE else best_fit(grams, ends, RIDGE_GROWTH * ridge)
    chosen = np.empty((FOLDS, 2, len(diagonal)), dtype=grams.dtype)
    chosen[:, 0] = found[:, :, np.argmax(gains), 0]
    chosen[:, 1] = out_of_fold(chosen[:, 0]) / (FOLDS - 1) - chosen[:, 0]
    return chosen


def predicted(coefficients: Array, design: Array) -> Array:
    """Return the prediction in each fold from its own coefficients."""
    folds = zip(coefficients, fold_slices(design.shape[1]), strict=True)
    return np.concatenate([own @ design[: own.shape[-1], fold] for own, fold in folds], axis=-1)


def cross_fit(sets: list[Array], target: Array, weights: Array) -> Array:
    """Predict `target` in each fold from a fit to the others, using as many of `sets` as help."""
    root, design = np.sqrt(weights), np.concatenate([*sets, target[None]])
    design *= root
    found = best_fit(fold_grams(design), np.cumsum([0, *map(len, sets)]), DOUBLE_RIDGE)
    return predicted(found[:, 0], design) / root
