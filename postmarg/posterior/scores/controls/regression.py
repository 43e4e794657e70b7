"""Take the noise out of score samples with control variates.

For j ≠ i and smooth φ, Z = φ(u) g_j + ∂φ/∂u_j has E[Z | u_i] = 0. So h = g_i − Zβ is a score
sample for any β, and least squares finds the β that leaves it the least noise.
"""

import numpy as np

from postmarg.core.batches import FOLDS
from postmarg.core.jit import compiled
from postmarg.core.types import Array
from postmarg.posterior.scores.controls import loops
from postmarg.posterior.scores.controls.families import NO_PRODUCTS, Products, basic_controls, refit
from postmarg.posterior.scores.controls.latent import refit_on_everything
from postmarg.posterior.scores.controls.regressors import Regressors
from postmarg.posterior.tables.regression import DOUBLE_RIDGE, best_fit, fold_grams, predicted
from postmarg.posterior.tables.scores import Places, Scores

NEGLIGIBLE_VARIANCE = 1e-8  # of standardised score samples: far under the floor that the correction keeps
# The draws that the coefficients are fitted on: all of a short run, and a share that falls as a longer one grows.
FITTED, FITTED_POWER = 2000, 0.4
WORTH_THINNING = 1.3  # times that many draws
# How far out a draw lies is its squared distance in the quantity and its nearest coordinate. Its chance to be fitted
# doubles at the first value, and grows no more past the second multiple of that.
OUTER, MOST_OUTER = 2.0, 5.0
CAPPING_ROUNDS = 6  # after which few draws are taken twice
UNUSUAL_NOISE = 3  # times the median sd
STILL_NOISY = 0.05  # the variance of standardised score samples above which the gain over a KDE is under about 100
VERY_NOISY = 20.0  # the same before any controls, as for the mean of a large group: even their trend is mostly noise
CLEARLY_LESS = 0.5  # of that variance. A smaller gain is lost to the error of hundreds of coefficients


def subtract_controls(places: Places, score: Array, regressors: Regressors) -> tuple[Scores, Array]:
    """Return score samples with the same mean given x and less noise, and each one's self-influence.

    Controls are uncorrelated with every function of x, so the trend of h in x can be removed
    beforehand. A first fit with few controls finds that trend and the local noise; a second
    fit uses many.

    The self-influence is how far a sample would move if its own fold took part in the fit.
    It measures the error that the folds share through each other's fits.
    """
    few, draws = _fitted_draws(places, regressors)
    raw = few.scores(score if few is places else score[draws])
    if not regressors.size or _variance(few, raw) < NEGLIGIBLE_VARIANCE:
        return raw if few is places else places.scores(score), np.zeros(len(score))
    # Where the noise is far above its usual level, as next to some bounds, the controls are scaled up with it.
    sd = np.sqrt(raw.variance)
    units = np.maximum(sd / (UNUSUAL_NOISE * np.sort(sd)[len(sd) // 2] + 1e-300), 1)
    unit, own = (units[places.interval], units[few.interval]) if units.max() > 1 else (1.0, 1.0)
    rounds = 1 + (_variance(few, raw) > VERY_NOISY)
    coefficients, products = _fitted(few, raw.samples / own, raw.residual / own, regressors, draws, rounds)

    position, gradient, z = regressors.position, regressors.gradient, places.normal_score
    basic, influence, rest = loops.combination(
        position, gradient, regressors.nearest, regressors.further, z, coefficients, *products
    )
    scores = places.scores(score - (basic + rest) * unit)
    if regressors.everything is not None and _variance(places, scores) > STILL_NOISY:
        second = places.scores(scores.samples / unit)
        if (noise := _variance(places, second)) > STILL_NOISY:
            target, weights = second.residual + rest, _weights(places, second)
            more, moved = refit_on_everything(z, regressors, target, weights)
            if _variance(places, places.scores(score / unit - basic - more)) < CLEARLY_LESS * noise:
                return places.scores(score - (basic + more) * unit), moved * unit
    return scores, influence * unit


def _fitted_draws(places: Places, regressors: Regressors) -> tuple[Places, Array]:
    """Return the draws that the coefficients are fitted on, as many from each fold, with weights that undo the choice.

    The controls are polynomials, so a fit errs most where it has to reach beyond its own draws. Outer draws are
    therefore taken more often.
    """
    count = len(places.weights)
    each = int(FITTED * (count / FITTED) ** FITTED_POWER) // FOLDS
    if count < WORTH_THINNING * FOLDS * each:
        return places, np.arange(count)
    other = regressors.position[regressors.nearest[0]] if len(regressors.nearest) else places.normal_score
    draws, weights = _systematic_sample(places.normal_score, other, places.weights, each)
    return Places(places.table, places.interval[draws], places.fraction[draws], weights), draws


@compiled
def _systematic_sample(z: Array, other: Array, weights: Array, each: int) -> tuple[Array, Array]:
    """Take `each` draws from each fold. One whose chance would pass one is taken for certain, and only once."""
    draws, found, appeal = np.empty(FOLDS * each, np.intp), np.empty(FOLDS * each), np.empty(len(z))
    for i in range(len(z)):
        appeal[i] = weights[i] * (1 + min((z[i] ** 2 + other[i] ** 2) / OUTER, MOST_OUTER) ** 2)
    for fold in range(FOLDS):
        start, stop = -(-fold * len(z) // FOLDS), -(-(fold + 1) * len(z) // FOLDS)
        own, step, total = appeal[start:stop], np.inf, 0.0
        for _ in range(CAPPING_ROUNDS):
            cap, total = step, 0.0
            for i in range(len(own)):
                total += min(own[i], cap)
            step = total / each
        taken, below = fold * each, step / 2
        for i in range(len(own)):
            below += min(own[i], cap)
            while below >= step and taken < (fold + 1) * each:
                draws[taken], found[taken] = start + i, weights[start + i] * step / min(own[i], cap)
                taken, below = taken + 1, below - step
    return draws, found


def _fitted(
    places: Places, score: Array, residual: Array, regressors: Regressors, draws: Array, rounds: int
) -> tuple[Array, Products]:
    """Return the coefficients of the basic controls, and the products that correct them.

    The trend that `residual` lacks holds some of the noise. Each further round takes a cleaner trend out instead.
    """
    basic, factors = basic_controls(regressors, draws)
    basic[-1], is_weighted = residual, places.weights.min() < places.weights.max()
    ends = np.array([0, regressors.size - len(regressors.nearest), regressors.size])
    for _ in range(rounds):
        coefficients = best_fit(
            fold_grams(basic * np.sqrt(places.weights) if is_weighted else basic), ends, DOUBLE_RIDGE
        )
        explained, influence = predicted(coefficients, basic)
        first = places.scores(score - explained)
        if rounds > 1:
            basic[-1] = first.residual + explained
    if _variance(places, first) < NEGLIGIBLE_VARIANCE:
        return coefficients, NO_PRODUCTS
    # What all folds' first fits have in common is taken out in double precision. The second fit holds
    # those controls again, so it only corrects them, and single precision is enough.
    common, offset = np.zeros_like(coefficients), influence * -((FOLDS - 1) / FOLDS)
    common[:, 0] = coefficients[:, 0].sum(axis=0) / FOLDS
    weights = _weights(places, first)
    return common, refit(regressors, basic[:-1], factors, places.normal_score, first.residual, offset, weights)


def _weights(places: Places, scores: Scores) -> Array:
    """Noisy stretches count for less, but only by the fourth root of their variance: the error is made there."""
    return places.weights * ((scores.variance + NEGLIGIBLE_VARIANCE) ** -0.25)[places.interval]


def _variance(places: Places, scores: Scores) -> float:
    """Return the variance of the noise, for a quantity of unit spread."""
    return float(scores.squares.sum() / places.table.size * places.table.spread**2)
