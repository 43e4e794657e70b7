"""Means and standard deviations against closed forms."""

import numpy as np
import pytest
from scipy import stats

import postmarg
from models.generated import generate, judge
from postmarg.core.batches import fold_slices
from postmarg.posterior.checks.tails import extreme_value_index
from postmarg.posterior.tables import averages
from tests.helpers import SHAPE, assert_agrees, banana, flagged, normals, one_variable

LAWS = {
    "normal": (stats.norm(3, 2), lambda x: (3 - x) / 4),
    "t5": (stats.t(5, 1), lambda x: -6 * (x - 1) / (5 + (x - 1) ** 2)),
    "gamma": (stats.gamma(0.7), lambda x: -0.3 / x - 1),
    "beta": (stats.beta(1, 13), lambda x: -12 / (1 - x)),
    "gumbel": (stats.gumbel_r(), lambda x: np.expm1(-x)),
    "lognormal": (stats.lognorm(0.4), lambda x: -(np.log(x) / 0.16 + 1) / x),
}


@pytest.mark.parametrize("method", ["auto", "smooth", "sensitivity"])
@pytest.mark.parametrize("name", LAWS)
def test_known_moments(name, method):
    law, score = LAWS[name]
    marginal = one_variable(law, score, method=method)
    assert_agrees(marginal.mean(), law.mean(), 2e-3)
    assert_agrees(marginal.sd(), law.std(), 3e-3)
    assert marginal.equivalent_draws == pytest.approx((marginal.sd().value / marginal.mean().stderr) ** 2)


def test_negative_control_the_moments_of_the_sample_fail():
    marginal = one_variable(*LAWS["gumbel"])
    with pytest.raises(AssertionError):
        assert_agrees(marginal.mean(), marginal.draws.mean(), 1)


def test_a_banana_gains_over_the_sample_and_its_errors_are_honest():
    found = [postmarg.marginals(x, gradients=g, var_names="y")["y"] for x, g in map(banana, range(40))]
    truth = np.array([0.5, np.sqrt(0.75)])
    errors = np.array([[m.mean().value, m.sd().value] for m in found]) - truth
    plain = np.array([[m.draws.mean(), m.draws.std()] for m in found]) - truth
    assert (np.mean(plain**2, axis=0) > np.array([10, 2]) * np.mean(errors**2, axis=0)).all()
    z = errors / [[m.mean().stderr, m.sd().stderr] for m in found]
    assert 0.3 < np.sqrt(np.mean(z**2)) < 1.3


def test_draws_alone_give_the_weighted_sample_moments_and_their_worth():
    x, weights = normals(0, autocorrelation=0.8), np.random.default_rng(1).uniform(0.9, 1.1, SHAPE)
    marginal = flagged({"x": x}, weights=weights)["x"]
    assert marginal.mean().value == pytest.approx(np.average(x, weights=weights))
    assert marginal.sd().value ** 2 == pytest.approx(np.cov(x.ravel(), aweights=weights.ravel(), ddof=0))
    assert marginal.equivalent_draws == pytest.approx(4000 / 9, rel=0.5)


@pytest.mark.parametrize("with_gradients", [True, False])
@pytest.mark.parametrize(("df", "exist"), [(1, [False, False]), (2, [None, False]), (8, [True, True])])
def test_a_moment_that_may_not_exist_is_flagged_and_leaves_the_row_alone(df, exist, with_gradients):
    x = stats.t(df).rvs(SHAPE, random_state=0)
    options = {"gradients": {"x": -(df + 1) * x / (df + x**2)}} if with_gradients else {"method": "smooth"}
    result = postmarg.marginals({"x": x}, **options)
    row = result.summary().loc["x"]
    assert row["reliable"]
    assert all(wanted in (None, row[f"{name}_reliable"]) for name, wanted in zip(("mean", "sd"), exist, strict=True))
    assert ("(?)" in result.report()) == (df < 8)
    if df == 1:
        with pytest.warns(postmarg.PostmargWarning, match="mean may not exist"):
            assert not result["x"].mean().reliable
        assert np.isnan(row["equivalent_draws"])


def test_an_angle_has_its_circular_moments():
    angle = np.degrees(np.random.default_rng(0).vonmises(0.1, 2, SHAPE)) % 360
    gradient = -2 * np.sin(np.radians(angle) - 0.1) * np.pi / 180
    marginal = postmarg.marginals({"a": angle}, gradients={"a": gradient}, circular={"a": 360})["a"]
    assert_agrees(marginal.mean(), np.degrees(0.1), 0.02)
    assert_agrees(marginal.sd(), np.degrees(np.sqrt(-2 * np.log(1.590636855 / 2.279585302))), 2e-3)  # I₁(2) / I₀(2)
    even = np.random.default_rng(0).uniform(0, 360, SHAPE)
    with pytest.warns(postmarg.PostmargWarning, match="no mean direction"):
        assert not postmarg.marginals({"a": even}, circular={"a": 360}, method="smooth")["a"].mean().reliable


def test_the_survival_function():
    marginal = one_variable(*LAWS["normal"])
    assert_agrees(marginal.sf([0, 3, 8]), stats.norm(3, 2).sf([0, 3, 8]), 5e-3)


@pytest.mark.parametrize("shape", [-0.2, 0.0, 0.5, 1.0])
def test_the_tail_index_is_scipys_fit(shape):
    y = np.sort(stats.genpareto(shape).rvs(40_000, random_state=0))
    slow = stats.genpareto.fit(y[-600:] - y[-601], floc=0)[0]
    assert extreme_value_index(y[::-1], np.ones(len(y))) == pytest.approx(slow, abs=0.02)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_controlled_means_equal_least_squares_on_the_other_folds(dtype):
    rng = np.random.default_rng(0)
    useful, useless, weights = rng.normal(size=(3, 800)), rng.normal(size=(40, 800)), rng.uniform(0.5, 1.5, 800)
    terms = 5 + rng.normal(size=(2, 3)) @ useful + 0.1 * rng.normal(size=(2, 800))
    slow = terms.copy()
    for fold in fold_slices(800):
        rest = np.delete(np.arange(800), fold)
        design = np.vstack([np.ones(800), useful])[:, rest] * np.sqrt(weights[rest])
        slow[:, fold] -= (
            np.linalg.lstsq(design.T, (terms[:, rest] * np.sqrt(weights[rest])).T)[0][1:].T @ useful[:, fold]
        )
    fast = averages.controlled_means(terms.astype(dtype), [useful, useless], weights, ridge=0)[0]
    assert fast == pytest.approx(np.average(slow, axis=1, weights=weights), abs=1e-5)


def test_a_moment_that_a_few_far_draws_carry_is_flagged_though_their_shape_looks_light():
    x = stats.expon.ppf((np.arange(100) + 0.5) / 100)
    x[-12:] = np.linspace(6, 12, 12)
    assert extreme_value_index(x[::-1], np.ones(100)) < 0
    draws = {"x": np.random.default_rng(0).permutation(x)[None]}
    marginal = postmarg.marginals(draws, bounds={"x": (0, None)}, method="smooth")["x"]
    with pytest.warns(postmarg.PostmargWarning, match="rests on a few outer draws"):
        assert not marginal.sd().reliable


@pytest.mark.parametrize("seed", [5_003_880, 5_002_376])
def test_repeated_draws_of_a_heavy_tail_give_no_confident_wrong_moment(seed):
    outcome = judge(generate(seed))
    assert outcome.reliable
    assert not np.any(np.abs(outcome.z[-2:]) > 4.5)
