"""The screening, which reads in chunks and sums by batch, against the same facts computed whole."""

import numpy as np
import pytest

from postmarg.adapters import to_draws
from postmarg.core.batches import batch_of, fold_slices
from postmarg.posterior.scores.change import ChangeOfVariables
from postmarg.posterior.scores.controls import screening
from tests.helpers import correlated_normal

SIZE, COUNT = 30, 2000


@pytest.fixture(params=[0, 1])
def case(request):
    """Weighted draws far from the origin, with their positions and gradients as rows."""
    values, gradients = correlated_normal(request.param, SIZE, shape=(4, COUNT // 4))
    weights = np.random.default_rng(request.param).uniform(0.5, 2, (4, COUNT // 4))
    draws = to_draws({"x": 100 + 3 * values["x"]}, gradients={"x": gradients["x"] / 3}, weights=weights)
    return draws, *draws.read(np.arange(SIZE))


def moments(position, weights):
    mean = np.average(position, axis=1, weights=weights)
    return mean, np.sqrt(np.average((position - mean[:, None]) ** 2, axis=1, weights=weights))


def z_score(terms, weights):
    mean = np.average(terms, weights=weights)
    totals = np.bincount(batch_of(COUNT), weights * (terms - mean))
    return abs(mean) / np.sqrt(32 / 31 * totals @ totals) * weights.sum()


def regressors_of(case, j):
    draws, position, gradient = case
    (found,) = screening.screen(draws).regressors([ChangeOfVariables((j,), position[j], gradient[j])])
    return found


def test_moments_and_identities(case):
    draws, position, gradient = case
    fast, (mean, sd) = screening.screen(draws), moments(position, draws.weights)
    assert np.array([fast.mean, fast.sd]) == pytest.approx(np.array([mean, sd]), rel=1e-10)
    slow = [
        max(z_score(g, draws.weights), z_score((u - centre) * g + 1, draws.weights))
        for u, g, centre in zip(position, gradient, mean, strict=True)
    ]
    assert fast.z == pytest.approx(slow, rel=1e-6)


def test_pooled_controls_leave_out_the_quantity_and_each_draws_own_fold(case):
    draws, position, gradient = case
    slow, others = np.empty((4, COUNT)), np.delete(np.arange(SIZE), 7)
    origin = np.average(position[0], weights=draws.weights)
    for fold in fold_slices(COUNT):
        rest = np.delete(np.arange(COUNT), fold)
        mean, sd = moments(position[others][:, rest], draws.weights[rest])
        u, g = position[others, fold], gradient[others, fold]
        slow[:, fold] = g.sum(axis=0), sd @ g, (mean - origin) @ g, ((u - mean[:, None]) * g + 1).sum(axis=0)
    assert regressors_of(case, 7).further[-4:] == pytest.approx(slow, abs=1e-8)


def test_the_combined_control_is_a_regression_on_the_other_folds(case):
    draws, position, gradient = case
    target, slow = position[7] - position[7].mean(), np.empty(COUNT)
    target /= np.abs(target).max()
    for fold in fold_slices(COUNT):
        rest = np.delete(np.arange(COUNT), fold)
        root = np.sqrt(draws.weights[rest])
        coefficients = np.linalg.lstsq((gradient[:, rest] * root).T, target[rest] * root)[0]
        slow[fold] = np.delete(coefficients, 7) @ np.delete(gradient[:, fold], 7, axis=0)
    assert regressors_of(case, 7).wide[0] == pytest.approx(slow, abs=1e-7)


def test_the_nearest_coordinates_of_a_markov_chain_are_its_neighbours(case):
    chosen = regressors_of(case, 7).nearest.tolist()
    assert set(chosen[:2]) == {6, 8}
    assert 7 not in chosen
