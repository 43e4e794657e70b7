"""Logarithms past underflow, against series that are summed in logs."""

import numpy as np
import pytest
from scipy import special, stats

from postmarg import PostmargWarning, sums
from tests.helpers import assert_agrees


def log_gamma_tail(shape, x):
    return special.logsumexp(stats.poisson.logpmf(np.arange(shape), x))


def test_ordinary_values_and_the_larger_tail():
    loss = sums.Sum([stats.expon()] * 3)
    assert_agrees(loss.logsf([1e-3, 2, 50]), stats.gamma(3).logsf([1e-3, 2, 50]), 1e-7, 1e-9)
    assert_agrees(loss.logcdf([2, 50]), np.log1p(-stats.gamma(3).sf([2, 50])), 1e-7, 1e-12)
    assert loss.logsf([-1, np.inf]).value.tolist() == [0, -np.inf]
    assert loss.logcdf([-1, 0]).value.tolist() == loss.logpdf([-1, np.inf]).value.tolist() == [-np.inf] * 2


@pytest.mark.parametrize("law", [stats.expon(), stats.weibull_min(1), stats.gengamma(1, 1)])
def test_light_tails(law):
    loss = sums.Sum([law] * 4)
    assert_agrees(loss.logsf([600, 3000]), [log_gamma_tail(4, x) for x in (600, 3000)], 1e-4, 1e-13)
    assert_agrees(loss.logpdf(3000), stats.gamma(4).logpdf(3000), 1e-4, 1e-13)
    assert_agrees(loss.logcdf(1e-120), 4 * np.log(1e-120) - np.log(24), 1e-4, 1e-13)


def test_a_heavy_tail_is_that_of_one_large_term():
    assert_agrees(sums.Sum([stats.lognorm(1)] * 5).logsf(1e25), np.log(5) + stats.lognorm(1).logsf(1e25), 1e-4)
    assert_agrees(
        sums.Sum([stats.t(200)] * 2).logcdf(-1e4), np.log(2 * 1e4 / 200) + stats.t(200).logpdf(1e4), 1e-4, 1e-5
    )


def test_compound_sums():
    n = np.arange(1, 900)
    loss, counts = sums.Compound(stats.poisson(10), stats.expon()), stats.poisson.logpmf(n, 10)
    assert_agrees(loss.logsf(2000), special.logsumexp(counts + [log_gamma_tail(k, 2000) for k in n]), 1e-4)
    assert_agrees(loss.logpdf(2000), special.logsumexp(counts + stats.gamma.logpdf(2000, n)), 1e-4)
    assert_agrees(sums.Compound(stats.poisson(1000), stats.expon()).logcdf(0), -1000, 1e-12)
    exact = special.logsumexp(stats.poisson.logpmf(np.arange(501, 900), 3))
    assert_agrees(sums.Compound(stats.poisson(3), {0.1: 1}).logsf(50), exact, 1e-10)


def test_discrete_terms_beyond_their_tables():
    exact = special.logsumexp(stats.poisson.logpmf(np.arange(1001, 1200), 5))
    assert_agrees(sums.Sum([stats.poisson(3), stats.poisson(2)]).logsf(1000), exact, 1e-10)
    exact = special.logsumexp(stats.binom.logpmf(np.arange(11), 4000, 0.5))
    assert_agrees(sums.Sum([stats.binom(2000, 0.5)] * 2).logcdf([0, 10]), [4000 * np.log(0.5), exact], 1e-10)


def test_books_of_loans():
    chances, logs = np.linspace(0.01, 0.2, 600), np.zeros(1)
    for chance in chances:
        logs = np.logaddexp(np.append(logs + np.log1p(-chance), -np.inf), np.append(-np.inf, logs + np.log(chance)))
    book = sums.Sum(stats.bernoulli(chances))
    assert_agrees(book.logsf([500, 599]), [special.logsumexp(logs[501:]), logs[600]], 1e-10)
    z = np.linspace(-10, 100, 4001)
    given = special.log_ndtr((special.ndtri(chances)[:, None] + 0.03 * z) / np.sqrt(1 - 0.03**2)).sum(axis=0)
    book = sums.Sum(stats.bernoulli(chances), sums.Gaussian(0.03**2))
    assert_agrees(book.logsf(599), special.logsumexp(given + stats.norm.logpdf(z)) + np.log(z[1] - z[0]), 1e-7)


def test_what_is_out_of_reach_is_flagged():
    with pytest.warns(PostmargWarning, match="underflows"):
        assert not sums.Sum([stats.expon()] * 2, sums.Gaussian(0.3)).logsf(1e4, rng=0).reliable
