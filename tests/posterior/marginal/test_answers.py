"""Probabilities, quantiles, modes, HDIs and the summary."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import postmarg
from models.laws import Law, Mixture
from postmarg import arviz_compat
from tests.helpers import SHAPE, assert_agrees, banana, extrapolated, flagged, normals, one_variable
from tests.posterior.methods.test_accuracy import LAWS, banana_density

GAMMA = stats.gamma(3), lambda x: 2 / x - 1


def shortest(law, prob):
    low = optimize.brentq(
        lambda p: law.pdf(law.ppf(p)) - law.pdf(law.ppf(p + prob)), 1e-12, 1 - prob - 1e-12, xtol=1e-15
    )
    return law.ppf([[low, low + prob]])


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize(("method", "precision"), [("stein", 5e-3), ("smooth", 0.01), ("sensitivity", 0.4)])
def test_probabilities_and_quantiles(name, method, precision):
    law, p = LAWS[name][0], np.array([0.025, 0.3, 0.975])
    marginal = one_variable(*LAWS[name], method=method)
    assert_agrees(marginal.cdf(law.ppf(p)), p, precision)
    assert_agrees(marginal.probability(*law.ppf(p[1:])), 0.675, precision)
    assert_agrees(marginal.quantile(p), law.ppf(p), 2 * precision)
    assert marginal.cdf(marginal.quantile(p).value).value == pytest.approx(p, abs=1e-7)
    assert marginal.cdf([-np.inf, np.inf]).value.tolist() == [0, 1]


def test_the_cdf_integrates_the_plotted_curve():
    marginal = postmarg.marginals(banana(0)[0], gradients=banana(0)[1])["y"]
    x = np.linspace(-0.77, 2.13, 20_001)
    assert float(marginal.probability(x[0], x[-1])) == pytest.approx(np.trapezoid(marginal.pdf(x).value, x), abs=1e-7)


@pytest.mark.parametrize(("method", "precision"), [("stein", 2e-3), ("smooth", 2e-3), ("sensitivity", 0.2)])
def test_mode_and_hdi_of_a_skewed_law(method, precision):
    marginal = one_variable(*GAMMA, method=method)
    assert_agrees(marginal.mode(), 2, precision)
    assert_agrees(marginal.hdi(0.9), shortest(GAMMA[0], 0.9), precision)


def test_on_a_bound():
    exponential = one_variable(*LAWS["exponential"])
    assert (exponential.mode().value, exponential.hdi(0.9).value[0, 0]) == (0, 0)
    assert_agrees(exponential.hdi(0.9), [[0, 2.302585]], 1e-3)
    spike = one_variable(*LAWS["gamma with a spike"])
    assert spike.mode().value == 0
    assert_agrees(spike.hdi(0.9), [[0, stats.gamma(0.5).ppf(0.9)]], 1e-3)
    assert_agrees(one_variable(*LAWS["mirrored beta"]).hdi(0.9), [[0.1 ** (1 / 3), 1]], 1e-3)


def test_two_modes_give_two_pieces():
    side = 50 * (np.random.default_rng(0).random(SHAPE) < 0.5)
    x = normals(1) + side
    marginal = postmarg.marginals({"x": x}, gradients={"x": side - x})["x"]
    assert_agrees(marginal.hdi(0.9), np.add.outer([0, 50], [-1.644854, 1.644854]), 0.01)
    assert marginal.quantile(0.5).stderr > 10  # the median could be on either side of the gap
    with pytest.warns(postmarg.PostmargWarning, match="not unique"):
        assert not marginal.mode().reliable


def test_a_flat_density_has_no_unique_region():
    marginal = one_variable(*LAWS["uniform"])
    with pytest.warns(postmarg.PostmargWarning):
        region = marginal.hdi(0.5)
    assert (region.reliable, np.diff(region.value).sum()) == (False, pytest.approx(1.5, abs=0.01))


def test_an_angle_across_its_seam():
    law = stats.vonmises(4)
    angle = stats.vonmises(4, 3).rvs(SHAPE, random_state=0)
    marginal = postmarg.marginals({"a": angle}, gradients={"a": -4 * np.sin(angle - 3)}, circular="a")["a"]
    half = law.ppf(0.95)
    assert_agrees(marginal.mode(), 3, 1e-3)
    assert_agrees(marginal.hdi(0.9), [[-np.pi, 3 + half - 2 * np.pi], [3 - half, np.pi]], 1e-3, truth_error=1e-12)
    assert_agrees(marginal.cdf([3, np.pi]), [1.5 - law.cdf(np.pi - 3), 1], 1e-3, truth_error=1e-12)
    assert float(marginal.cdf(marginal.quantile(0.2).value)) == pytest.approx(0.2)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.filterwarnings("ignore::postmarg.PostmargWarning")
def test_the_region_holds_its_probability_and_the_mode(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(rng.normal(0, 2, 3), rng.uniform(0.3, 1.5, 3), (4, 300, 3)).reshape(4, -1)
    noisy = {"x": -x + 2 * normals(seed, shape=x.shape)}
    for options in ({}, {"method": "kde"}, {"method": "stein", "gradients": noisy}):
        marginal = postmarg.marginals({"x": x}, **options)["x"]
        for prob in (0.005, 0.5, 0.94):
            low, high = marginal.hdi(prob).value.T
            assert marginal.probability(low, high).value.sum() == pytest.approx(prob, abs=2e-3)
            assert ((low <= marginal.mode().value) & (marginal.mode().value <= high)).any()


def test_intervals_of_the_answers_cover():
    grid = np.linspace(-3, 14, 17_001)
    density = banana_density(grid)
    quantiles = np.interp([0.025, 0.975], integrate.cumulative_simpson(density, x=grid, initial=0), grid)
    fine = grid[density.argmax()] + np.linspace(-1e-3, 1e-3, 201)
    level = optimize.brentq(lambda c: density[density > c].sum() / 1000 - 0.9, 0.01, 0.4)
    truth = [fine[banana_density(fine).argmax()], *grid[density > level][[0, -1]], *quantiles]
    covered = []
    for seed in range(80):
        draws, gradients = banana(seed)
        y = postmarg.marginals(draws, gradients=gradients, var_names="y")["y"]
        bounds = np.hstack(
            [np.reshape(e.interval(0.95), (2, -1)) for e in (y.mode(), y.hdi(0.9), y.quantile([0.025, 0.975]))]
        )
        covered.append((bounds[0] - 5e-4 <= truth) & (truth <= bounds[1] + 5e-4))  # the truth's own grid
    assert np.mean(covered, axis=0).min() > 0.87
    assert 0.9 < np.mean(covered) < 0.995


@pytest.mark.parametrize("method", ["stein", "smooth", "sensitivity", "kde"])
def test_answers_beyond_the_draws_are_flagged(method):
    marginal = one_variable(*LAWS["normal"], method=method)
    for answer, argument in ((marginal.quantile, 1e-7), (marginal.pdf, [3, 20]), (marginal.probability, 20)):
        extrapolated(answer, argument)
    far = extrapolated(marginal.cdf, -20)
    assert far.value < far.stderr < 1e-3
    assert all(answer.reliable for answer in (marginal, marginal.pdf(8), marginal.cdf(8), marginal.quantile(0.002)))


def test_a_region_that_reaches_the_outermost_draws_is_flagged():
    extrapolated(one_variable(*LAWS["normal"]).hdi, 0.999999)


def test_a_far_reference_value_does_not_flag_the_summary():
    row = postmarg.marginals({"x": normals(0)}, gradients={"x": -normals(0)}).summary(ref_val=-10).loc["x"]
    assert (row["reliable"], row["p_above_-10"]) == (True, pytest.approx(1))


def test_a_bound_that_was_only_guessed_gives_no_confident_zero():
    marginal = flagged({"x": np.abs(normals(0))})["x"]
    assert (marginal.support.lower, marginal.pdf(0).reliable) == (0, True)
    assert extrapolated(marginal.pdf, -0.1).stderr > 0
    assert extrapolated(marginal.cdf, -0.1).stderr > 0


@pytest.mark.parametrize("seed", range(0, 40, 2))
def test_the_region_of_a_u_shape_holds_both_peaks(seed):
    marginal = flagged({"x": np.random.default_rng(seed).beta(0.5, 0.5, SHAPE)}, bounds={"x": (0, 1)})["x"]
    assert marginal.quietly("hdi", 0.89).value == pytest.approx(np.array([[0, 0.414], [0.586, 1]]), abs=0.1)


def test_the_default_probability_is_arviz_setting(monkeypatch):
    marginal = one_variable(*LAWS["normal"])
    monkeypatch.setitem(arviz_compat.arviz().rcParams, "stats.ci_prob", 0.5)
    assert marginal.hdi().value.tolist() == marginal.hdi(0.5).value.tolist()


def test_summary():
    x = normals(0)
    draws = {"<b>": x, "plain": normals(1), "wrong": normals(2), "one": 0 * x}
    result = flagged(draws, gradients={"<b>": -x, "wrong": draws["wrong"]})
    table = result.summary(prob=0.9, ref_val=1)
    assert isinstance(table, pd.DataFrame)
    assert table["reliable"].to_dict() == {"<b>": True, "plain": True, "wrong": False}
    row = table.loc["<b>"]
    assert (row["hdi90_upper"], row["p_above_1"]) == pytest.approx((1.644854, 0.158655), abs=3e-4)
    assert (row["mode"], row["mode_se"]) == (result["<b>"].mode().value, result["<b>"].mode().stderr)
    assert row["kde_gain"] > 1e4 > 20 > table["kde_gain"]["plain"] > 0.3
    assert "&lt;b&gt;" in table._repr_html_()
    assert max(map(len, repr(result.summary()).splitlines())) <= 120
    assert "one: No density: constant." in result.report()


def spiked(share, mean, sd):
    return Law("", Mixture((stats.norm(), stats.norm(mean, sd)), np.array([1 - share, share])))


def marginal_of(law, seed):
    x = law.quantile(np.random.default_rng(seed).random(4000))
    return postmarg.marginals({"x": x}, gradients={"x": law.score(x)}, bounds={"x": law.bounds})["x"]


@pytest.mark.parametrize(
    "law", [spiked(0.02, 1, 0.02), Law("", stats.skewnorm(10)), Law("", stats.laplace_asymmetric(3))], ids=range(3)
)
def test_the_mode_of_a_narrow_or_lopsided_peak(law):
    grid = np.linspace(-1, 2, 600_001)
    for seed in range(6):
        mode = marginal_of(law, seed).mode()
        assert abs(mode.value - grid[law.pdf(grid).argmax()]) < 6 * mode.stderr < 0.4


def test_a_region_that_may_leave_out_a_narrow_peak_holds_it_or_is_flagged():
    for seed in range(5):
        region = marginal_of(spiked(0.01, 2.5, 0.02), seed).quietly("hdi", 0.9)
        assert not region.reliable or region.value[-1, 0] < 2.5 < region.value[-1, 1]
