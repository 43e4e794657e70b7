"""Aggregate covers, and losses net of them."""

import numpy as np
import pytest
from scipy import integrate, stats

from postmarg import PostmargWarning, sums
from tests.helpers import assert_agrees

LOANS = stats.bernoulli(np.linspace(0.01, 0.1, 150))
FEW_LOANS = stats.bernoulli(np.linspace(0.03, 0.2, 30))
BOOKS = {
    "independent": (sums.Sum([stats.expon(), stats.lognorm(0.5)]), 1e-5),
    "compound": (sums.Compound(stats.poisson(3), stats.expon()), 1e-5),
    "one factor": (sums.Sum(LOANS, sums.Gaussian(0.2)), 1e-5),
    "three factors": (sums.Sum(FEW_LOANS, sums.Gaussian.from_loadings(0.5 * np.eye(3).repeat(10, axis=0))), 0.02),
    "heavy": (sums.Sum([stats.lomax(2)] * 3, sums.Gaussian(0.5)), 0.01),
    "with atoms": (sums.Sum([sums.Layer(stats.lomax(3), 0.3)] * 3, sums.Gaussian(0.5)), 0.03),
}


@pytest.mark.parametrize("name", BOOKS)
def test_a_cover_of_a_sum_costs_the_difference_of_two_stop_losses(name):
    book, precision = BOOKS[name]
    low, high = book.quantile([0.7, 0.99], replications=2**14, rng=0).value
    premiums = book.stop_loss([low, high], rng=0)
    exact, error = -np.diff(premiums.value)[0], premiums.stderr.sum()
    assert_agrees(sums.Sum([sums.Layer(book, low, high - low)]).mean(), exact, precision, error / exact)
    assert_agrees(sums.Sum([sums.Layer(book, low)]).mean(), premiums.value[0], precision, error / exact)
    retained = sums.Sum([book, sums.Layer(book, low, high - low)], sums.Gaussian(1), [1, -1])
    assert_agrees(retained.mean(), book.mean().value - exact, 2 * precision, error / exact)


@pytest.mark.parametrize("index", [1.5, 0.9])
def test_a_loss_net_of_an_unlimited_cover_is_bounded(index):
    gross = stats.lomax(index)
    net = sums.Sum([gross, sums.Layer(gross, deductible=10)], sums.Gaussian(1.0), weights=[1, -1])
    mean = integrate.quad(gross.sf, 0, 10)[0]
    assert_agrees(net.mean(), mean, 1e-8, 1e-10)
    assert_agrees(net.sd(), np.sqrt(integrate.quad(lambda x: 2 * x * gross.sf(x), 0, 10)[0] - mean**2), 1e-8, 1e-10)
    assert_agrees(net.sf([5, 10]), [gross.sf(5), 0], 1e-9)
    assert net.quantile(0.9999).value == 10


def test_two_lines_each_net_of_a_shared_cover():
    gross, matrix = stats.lomax(0.9), np.kron([[1, 0.4], [0.4, 1]], np.ones((2, 2)))
    net = sums.Sum([gross, sums.Layer(gross, 10)] * 2, sums.Gaussian(matrix), [1, -1, 2, -2])
    plain = sums.Sum([sums.Layer(gross, 0, 10)] * 2, sums.Gaussian(0.4), [1, 2])
    assert_agrees(net.expected_shortfall(0.9), plain.expected_shortfall(0.9).value, 1e-6)


def test_a_layer_beyond_a_simulated_law_is_flagged():
    book = sums.Sum(LOANS, sums.Gaussian.from_loadings(0.5 * np.eye(3).repeat(50, axis=0)))
    with pytest.warns(PostmargWarning, match="far out"):
        assert not sums.Sum([sums.Layer(book, 149)]).mean().reliable


def test_infinite_moments_that_may_cancel_are_flagged():
    with pytest.warns(PostmargWarning, match="may cancel"):
        assert not sums.Sum([stats.lomax(0.9), stats.pareto(0.9)], sums.Gaussian(1), [1, -1]).mean().reliable


@pytest.mark.parametrize("loc", [0.1, 0.5])
def test_a_discrete_law_may_be_shifted_by_a_fraction(loc):
    assert_agrees(sums.Sum([stats.poisson(3, loc=loc), stats.poisson(2)]).cdf(4.9), stats.poisson(5).cdf(4), 1e-10)
    assert_agrees(
        sums.Compound({2: 1}, stats.binom(5, 0.5, loc=loc)).cdf(5 + 2 * loc), stats.binom(10, 0.5).cdf(5), 1e-10
    )


@pytest.mark.parametrize("x", [[0.1, 0.2, 0.25, 0.3, 0.35, 0.4, 0.6], np.linspace(0.02, 0.98, 25)])
def test_two_limited_layers_are_right_whichever_points_share_a_grid(x):
    both, none = sums.Sum([sums.Layer(stats.expon(), 1, 1)] * 2), -np.expm1(-1)

    def density(s):
        return (2 * none / np.e + s / np.e**2) * np.exp(-s)

    assert_agrees(both.pdf(x), density(np.array(x)), 1e-6)
    assert_agrees(both.cdf(x), [none**2 + integrate.quad(density, 0, own)[0] for own in x], 1e-6)
