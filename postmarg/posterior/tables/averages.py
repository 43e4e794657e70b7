"""The means of many terms at once, each with control variates and an honest error."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, chain
from statistics import median

import numpy as np
from scipy.linalg import lapack

from postmarg.core.batches import BATCHES, FOLDS, batch_starts, fold_slices, mean_and_deviations, stderr_of
from postmarg.core.jit import compiled
from postmarg.core.types import Array
from postmarg.posterior.tables.regression import fold_grams, nested_solutions, predicted

# Controls are scaled so that their largest value is one. The sizes below were set with benchmarks/calibration.py.
# Large coefficients can cancel among the draws and yet move mass to beyond them, where no residual shows it. So the
# ridge is one such largest draw for noisy controls, and falls to nothing for exact ones.
RIDGE, LEAST_RIDGE = 1.0, 1e-9
# The error of that mass, in such draws: a part that is always there, and one for controls that are not exact.
UNSEEN_ALWAYS, UNSEEN_IF_INEXACT = 0.06, 2.0
LARGEST_RESIDUAL = 3.0  # a sample usually lacks its largest residuals, so the one that it has counts this many times
# A set of controls must lower the held-out error by this share to be chosen, since a useless one does so by chance.
LEAST_GAIN = 0.02
ROUNDING = {kind: 10 * float(np.finfo(kind).eps) for kind in "fd"}  # of a Gram matrix, in each precision
PER_FOLD = BATCHES // FOLDS
_FOLD_BEFORE = np.arange(BATCHES) - PER_FOLD


@dataclass(frozen=True, eq=False)
class Sums:
    """Terms and controls, reduced to their sums by batch and their products by fold.

    The terms are centred, the first control is the intercept, and every row carries the square root of the weights.
    """

    terms: Array
    controls: Array
    root: Array
    plain: Array
    sizes: Array
    of_terms: Array
    of_controls: Array
    squares: Array
    grams: Array
    cross: Array
    is_finite: Array  # for each control. Any other has been zeroed

    @cached_property
    def _times(self) -> list[float]:
        """The autocorrelation time of each term."""
        mean_square = float(np.mean(self.root**4)) if len(self.root) > 1 else 1.0
        errors = stderr_of(mean_and_deviations(self.of_terms, self.sizes)[1]) * self.sizes.sum()
        return list(errors**2 / self.squares / mean_square)

    def means(self, chosen: slice, sets: Sequence[Sequence[int]], ridge: float) -> tuple[Array, Array, Array]:
        """Return what `controlled_means` does, for some of the terms, and sets of rows of the controls."""
        totals, squares, total = self.of_terms[:, chosen], self.squares[chosen], self.sizes.sum()
        time, residuals, shared, unseen = max(median(self._times[chosen]), 1.0), self.terms[chosen], np.zeros(()), 0.0
        if sets:
            rows, ends = np.array([0, *chain(*sets)]), np.array(list(accumulate(map(len, sets), initial=1))[1:])
            found = np.zeros((FOLDS, len(self.controls), len(squares)))
            grams, cross = self.grams.take(rows, axis=1).take(rows, axis=2), self.cross[:, rows, chosen]
            found[:, rows], left = _coefficients(
                grams, cross, squares, ends, ridge * time, ROUNDING[self.terms.dtype.char]
            )
            found[:, 0] = 0  # the intercept is fitted, but not subtracted
            residuals = residuals - predicted(found.mT.astype(residuals.dtype), self.controls)
            totals = totals - (self.of_controls.reshape(FOLDS, PER_FOLD, -1) @ found).reshape(totals.shape)
            # The folds share an error through each other's coefficients, which batch means count only once.
            mean = found.sum(axis=0) / FOLDS
            shared = self._deviations @ ((mean - found) * (FOLDS / (FOLDS - 1)))
            shared = shared.reshape(totals.shape)[_FOLD_BEFORE]
            unseen = (UNSEEN_ALWAYS + UNSEEN_IF_INEXACT * left**0.25) * stderr_of(mean) * (time / total)
        shift, deviations = mean_and_deviations(totals, self.sizes)
        if len(self.root) > 1:
            largest = np.abs((residuals - shift[:, None].astype(residuals.dtype) * self.root) * self.root).max(axis=1)
        else:
            largest = np.maximum(residuals.max(axis=1) - shift, shift - residuals.min(axis=1))
        unseen = np.hypot(unseen, LARGEST_RESIDUAL * time**0.5 / total * largest)
        return self.plain[chosen] + shift, deviations + shared, unseen

    @cached_property
    def _deviations(self) -> Array:
        return mean_and_deviations(self.of_controls, self.sizes)[1].reshape(FOLDS, PER_FOLD, -1)


def sums_of(terms: Array, controls: Array, weights: Array) -> Sums:
    """Reduce some terms and controls. `controls` has a spare first row, and is overwritten."""
    starts, root = batch_starts(len(weights)), np.sqrt(weights).astype(terms.dtype, copy=False)
    plain = terms @ (weights / weights.sum()).astype(terms.dtype, copy=False)
    terms, controls[0] = terms - plain[:, None], 1
    of_terms, of_controls = _weighted_sums(terms, root, len(terms))[0], _weighted_sums(controls, root, 1)
    cross = np.array([controls[:, fold] @ terms[:, fold].T for fold in fold_slices(len(weights))], dtype=float)
    return Sums(
        terms,
        controls,
        root if weights.min() < weights.max() else root[:1],
        plain,
        np.add.reduceat(weights, starts),
        of_terms,
        of_controls[0],
        np.vecdot(terms, terms) + 1e-35,
        fold_grams(controls).astype(float, copy=False),
        cross,
        of_controls[1],
    )


def controlled_means(
    terms: Array, sets: list[Array], weights: Array, ridge: float = RIDGE
) -> tuple[Array, Array, Array]:
    """Return the mean of each row of `terms`, less its regression on as many of the sets of controls as help.

    Each fold is corrected with coefficients from the others, so the means stay unbiased. The work is done in the
    precision of `terms`.

    Returns
    -------
    mean : ndarray, shape (terms,)
    deviations : ndarray, shape (batches, terms)
    unseen : ndarray, shape (terms,)
        A further error, from the rare draws that the sample lacks.
    """
    controls, ends = np.concatenate([terms[:1], *sets], dtype=terms.dtype), 1 + np.cumsum([0, *map(len, sets)])
    return sums_of(np.ascontiguousarray(terms), controls, weights).means(
        slice(None), list(map(range, ends, ends[1:])), ridge
    )


def _coefficients(
    grams: Array, cross: Array, squares: Array, ends: Array, ridge: float, rounding: float
) -> tuple[Array, Array]:
    """Return coefficients shaped (folds, controls, targets), and the share of each target's variance that is left."""
    gram, product, is_control = grams.sum(axis=0), cross.sum(axis=0), np.arange(grams.shape[1]) > 0
    # Each diagonal entry must also grow by more than the rounding of the Gram matrix.
    least_ridge = (LEAST_RIDGE + rounding * gram.diagonal()) * is_control
    gram.flat[:: len(gram) + 1] += least_ridge
    left = max(median((1 - (lapack.dgesv(gram, product)[2] * product).sum(axis=0) / squares).tolist()), 0)
    found, gains = nested_solutions(grams, cross, ends, least_ridge + ridge * left**0.5 * is_control)
    best, least = np.zeros_like(cross), squares.astype(float)
    for k, error in enumerate(np.maximum(squares - gains, 0)):
        better = error < (1 - LEAST_GAIN) * least - (LEAST_RIDGE + rounding) * squares
        best, least = np.where(better, found[:, :, k], best), np.where(better, error, least)
    return best, least / squares


@compiled
def _weighted_sums(rows: Array, root: Array, unscaled: int) -> tuple[Array, Array]:
    """Multiply rows by the root of the weights, and return their weighted sums by batch, and which are finite.

    All but the first few are scaled too, so that their largest weighted value is one.
    """
    out, is_finite, count = np.empty((BATCHES, len(rows))), np.ones(len(rows), np.bool_), len(root)
    for j in range(len(rows)):
        row, scale = rows[j], 1.0
        if j >= unscaled:
            # Sizes are compared by their bits, which vectorises, and puts NaN above every number.
            largest = np.int64(0)
            for i in range(count):
                largest = np.maximum(largest, np.float64(abs(row[i] * root[i] * root[i])).view(np.int64))
            scale = 1 / (np.int64(largest).view(np.float64) + 1e-35)
            is_finite[j] = scale > 0
        for batch in range(BATCHES):
            start, stop = -(-batch * count // BATCHES), -(-(batch + 1) * count // BATCHES)
            own, weights, total = row[start:stop], root[start:stop], 0.0
            for i in range(len(own)):
                own[i] = own[i] * weights[i] * scale if scale > 0 else 0.0
                total += own[i] * weights[i]
            out[batch, j] = total
    return out, is_finite
