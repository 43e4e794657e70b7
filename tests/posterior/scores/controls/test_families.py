"""Every control has mean zero given the quantity, and the single-precision fit equals plain least squares."""

import numpy as np
import pytest

from postmarg.core.batches import fold_slices
from postmarg.posterior.scores.controls import families, loops
from postmarg.posterior.scores.controls.regressors import Regressors
from postmarg.posterior.tables.regression import best_fit

COUNT = 20_000


@pytest.fixture
def fitted(monkeypatch):
    """The design of a fit in which every family takes part: three coordinates whose law depends on z, and a pool."""
    rng = np.random.default_rng(0)
    z, noise = rng.normal(size=COUNT), rng.normal(size=(4, COUNT))
    sd = np.exp(0.3 * np.tanh(z))
    a, g = np.sin(z) + sd * noise[:3], -noise[:3] / sd
    regressors = Regressors(a, g, np.arange(3), -noise[3:], np.ones(3, dtype=bool), pools=1)
    ends = []
    monkeypatch.setattr(families, "best_fit", lambda grams, own, ridge: ends.extend(own) or best_fit(grams, own, ridge))
    residual = z * g[0] + a[1] * g[2] + 0.1 * rng.normal(size=COUNT)
    basic, factors = families.basic_controls(regressors, np.arange(COUNT))
    found = families.refit(regressors, basic[:-1], factors, z, residual, np.zeros(COUNT), np.ones(COUNT))
    prediction = loops.combination(a, g, np.arange(3), -noise[3:], z, np.zeros((4, 2, 7)), *found)[2]
    every = families._families(regressors, *families._signals(factors, regressors, np.float32(residual / found.unit)))[
        0
    ]
    design = np.array([factors[j] * factors[k] for family in every for j, k in family], dtype=float)
    return z, residual, prediction, design, ends


def largest_z(controls, z):
    """The worst z-score of a control's mean within a quarter of the range of z."""
    parts = np.array_split(np.argsort(z), 4)
    return max(
        np.abs(controls[:, part].sum(axis=1) / (np.linalg.norm(controls[:, part], axis=1) + 1e-30)).max()
        for part in parts
    )


def test_every_control_has_mean_zero_given_the_quantity(fitted):
    z, _, _, design, ends = fitted
    assert len(ends) == 7
    assert largest_z(design, z) < 4.5
    assert largest_z(design + 0.1 * design.std(axis=1, keepdims=True), z) > 4.5


def test_the_fit_equals_the_best_of_the_nested_regressions_in_double_precision(fitted):
    _, residual, prediction, design, ends = fitted
    slow = np.empty((len(ends), COUNT))
    for row, end in zip(slow, ends, strict=True):
        for fold in fold_slices(COUNT):
            rest = np.delete(np.arange(COUNT), fold)
            row[fold] = np.linalg.lstsq(design[:end, rest].T, residual[rest], rcond=1e-6)[0] @ design[:end, fold]
    assert prediction == pytest.approx(slow[((slow - residual) ** 2).sum(axis=1).argmin()], abs=2e-3)
    assert np.std(residual - prediction) == pytest.approx(0.1, rel=0.03)
