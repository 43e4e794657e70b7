"""Monte Carlo error of correlated draws, by batch means.

The draws, chain after chain, are cut into contiguous batches. Batches much longer than the
autocorrelation time are nearly independent, so the spread of their means measures the error.
"""

import math
from functools import lru_cache

import numpy as np

from postmarg.core.types import Array

BATCHES = 32
FOLDS = 4  # contiguous quarters of the draws, so whole chains when there are four
# A t statistic from 32 batches passes this five times in a million, and real faults score 10 to 100.
Z_LIMIT = 5.5


@lru_cache(maxsize=4)
def batch_of(n: int) -> Array:
    """Return the batch number of each of `n` draws."""
    batch = np.arange(n) * BATCHES // n
    batch.flags.writeable = False
    return batch


def batch_starts(n: int) -> Array:
    """Return the index of the first draw in each batch."""
    return -(-np.arange(BATCHES) * n // BATCHES)


@lru_cache(maxsize=16)
def fold_slices(n: int) -> tuple[slice, ...]:
    """Return the draws of each fold, which is a run of whole batches."""
    return tuple(slice(-(-fold * n // FOLDS), -(-(fold + 1) * n // FOLDS)) for fold in range(FOLDS))


def by_fold(batch_sums: Array) -> Array:
    """Add up the batches of each fold."""
    return batch_sums.reshape(FOLDS, BATCHES // FOLDS, *batch_sums.shape[1:]).sum(axis=1)


def out_of_fold(fold_sums: Array) -> Array:
    """Return, for each fold, the sum over the other folds."""
    return fold_sums.sum(axis=0) - fold_sums


def mean_and_deviations(totals: Array, sizes: Array) -> tuple[Array, Array]:
    """Turn batch totals into a mean and its batch-mean deviations.

    Parameters
    ----------
    totals : ndarray, shape (batches, ...)
        Weighted sum of the terms in each batch.
    sizes : ndarray, shape (batches,)
        Sum of the weights in each batch.

    Returns
    -------
    mean : ndarray, shape (...)
    deviations : ndarray, shape (batches, ...)
        (total − size · mean) / Σ size · √(B / (B − 1)). The standard error of any linear
        function of the mean is the root sum of squares of that function over these rows.
    """
    count, total = len(sizes), sizes.sum()
    mean = totals.sum(axis=0) / total
    deviations = totals - sizes.reshape(-1, *(1,) * mean.ndim) * mean
    deviations *= math.sqrt(count / (count - 1)) / total
    return mean, deviations


def stderr_of(deviations: Array) -> Array:
    """Return the root sum of squares over the rows of `deviations`."""
    return np.sqrt(np.einsum("i...,i...->...", deviations, deviations, dtype=float))


def batch_mean(terms: Array, weights: Array) -> tuple[Array, Array]:
    """Return the weighted mean over the last axis of `terms`, and its deviations."""
    starts = batch_starts(len(weights))
    totals = np.add.reduceat(terms * weights, starts, axis=-1)
    return mean_and_deviations(np.moveaxis(totals, -1, 0), np.add.reduceat(weights, starts))
