"""Take the noise out of joint score samples, in two passes: one for their trend, and one about that trend."""

from collections.abc import Sequence

import numpy as np

from postmarg.core.types import Array
from postmarg.posterior.scores.controls.regression import subtract_controls
from postmarg.posterior.scores.controls.regressors import Regressors
from postmarg.posterior.tables.regression import cross_fit
from postmarg.posterior.tables.scores import Places

TREND_DEGREE = 3  # of the polynomial that stands in for the scores' trend in the first pass
CROSSED = 4  # coordinates whose controls are also multiplied by the other quantity


def first_pass(x: Array, weights: Array, scores: Array, regressors: Sequence[Regressors]) -> tuple[Array, Array]:
    """Return score samples less the basic controls, and their residuals about a polynomial trend."""
    a, b = (np.vander(row, TREND_DEGREE + 1, increasing=True).T for row in x)
    trend = np.array([a[j] * b[k] for j in range(TREND_DEGREE + 1) for k in range(TREND_DEGREE + 1 - j)])
    solver = np.linalg.pinv((trend * weights) @ trend.T, hermitian=True) @ (trend * weights)
    samples = scores.copy()
    for row, own in zip(samples, regressors, strict=True):
        basic = np.concatenate([*own.basic(), own.further])
        for _ in range(2 if len(basic) else 0):  # the second starts from a trend that is less noisy
            row -= cross_fit([basic], row - solver @ row @ trend, weights)
    return samples, samples - samples @ solver.T @ trend


def second_pass(places: Sequence[Places], residuals: Array, regressors: Sequence[Regressors]) -> tuple[Array, Array]:
    """Return what the controls leave of residuals about a good trend, and its self-influence."""
    found = []
    for along, other, row, own in zip(places, places[::-1], residuals, regressors, strict=True):
        crossed = np.concatenate([*own.basic(CROSSED), own.wide[:2]]) * other.normal_score
        scores, influence = subtract_controls(along, row, own.with_more(crossed))
        found.append((scores.samples, influence))
    samples, influence = np.transpose(found, (1, 0, 2))
    return samples, influence
