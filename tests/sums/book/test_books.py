"""Large books against slow recursions and closed forms."""

import pickle
import tracemalloc

import numpy as np
import pytest
from scipy import special, stats

from models.sums.books import defaults, one_factor_law
from postmarg import InputError, PostmargWarning, sums
from tests.helpers import assert_agrees


def loans(n, seed=0):
    rng = np.random.default_rng(seed)
    return rng.uniform(0.002, 0.04, n), rng.uniform(0.2, 0.6, n), rng.integers(1, 8, n)


CHANCES, LOADINGS, EXPOSURES = loans(200)
LAW = one_factor_law(CHANCES, LOADINGS, EXPOSURES)
ABOVE = np.append(np.cumsum(LAW[::-1])[::-1][1:], 0)
BOOK = sums.Sum(stats.bernoulli(CHANCES), sums.Gaussian.from_loadings(LOADINGS), EXPOSURES)


def test_independent_loans_are_exact_in_both_far_tails():
    chances = np.linspace(0.01, 0.2, 1500)
    law, book = defaults(chances[None], np.ones(1500, int))[0], sums.Sum(stats.bernoulli(chances))
    assert_agrees(book.sf([200, 400, 650]), [law[k + 1 :].sum() for k in (200, 400, 650)], 1e-9)
    assert_agrees(book.cdf([0, 30]), [law[0], law[:31].sum()], 1e-9)
    assert_agrees(book.pmf([150, 300]), law[[150, 300]], 1e-9)
    assert book.pmf([-1, 0.5, np.inf]).value.tolist() == [0, 0, 0]


def test_one_factor_is_exact():
    at = np.array([0, 20, 150, 500])
    assert BOOK.sf(at).method == "convolution"
    assert_agrees(BOOK.sf(at), ABOVE[at], 1e-6)
    assert_agrees(BOOK.stop_loss(at + 0.5), [LAW @ np.maximum(np.arange(len(LAW)) - x - 0.5, 0) for x in at], 1e-6)
    assert BOOK.quantile([0.5, 0.999]).value.tolist() == np.searchsorted(np.cumsum(LAW), [0.5, 0.999]).tolist()
    mean = LAW @ np.arange(len(LAW))
    assert_agrees(BOOK.sd(), np.sqrt(LAW @ (np.arange(len(LAW)) - mean) ** 2), 1e-5)


def test_negative_control_slightly_other_loadings_are_told_apart():
    other = sums.Sum(stats.bernoulli(CHANCES), sums.Gaussian.from_loadings(1.0001 * LOADINGS), EXPOSURES)
    with pytest.raises(AssertionError):
        assert_agrees(other.sf(150), ABOVE[150], 1e-6)


def test_a_full_matrix_of_one_factor_is_recognised():
    book = sums.Sum(stats.bernoulli(CHANCES), sums.Gaussian(BOOK.copula.correlation), EXPOSURES)
    assert_agrees(book.sf(150), ABOVE[150], 1e-6)


def test_exposures_with_no_common_unit_are_spread_with_an_honest_error():
    rng = np.random.default_rng(1)
    chances, loadings, exposures = rng.uniform(0.05, 0.3, 12), rng.uniform(0.2, 0.6, 12), rng.lognormal(0, 1, 12)
    outcomes, z = (np.arange(2**12)[:, None] >> np.arange(12)) & 1, np.linspace(-9, 9, 91)
    given = special.ndtr((special.ndtri(chances) + loadings * z[:, None]) / np.sqrt(1 - loadings**2))
    masses = 0.2 * stats.norm.pdf(z) @ np.where(outcomes[None], given[:, None], 1 - given[:, None]).prod(axis=2)
    book, at = sums.Sum(stats.bernoulli(chances), sums.Gaussian.from_loadings(loadings), exposures), [0, 1.234, 7.7]
    assert_agrees(book.sf(at), [masses @ (outcomes @ exposures > x) for x in at], 3e-3, truth_error=1e-9)


@pytest.mark.parametrize(
    "copula", [sums.StudentT(0.2, 5), sums.Clayton(0.3), sums.Survival(sums.Clayton(0.3)), sums.Gumbel(1.2), None]
)
def test_sampling_the_factors_agrees_with_integrating_them(copula):
    book = sums.Sum(stats.bernoulli(CHANCES[:40] * 4), copula, EXPOSURES[:40] * np.where(np.arange(40) % 9, 1, -1))
    atoms = book.quantile([0.01, 0.5, 0.999], method="convolution").value
    for name, at in (("sf", atoms - 0.5), ("stop_loss", atoms - 0.5), ("pmf", atoms)):
        exact = getattr(book, name)(at, method="convolution", rel_error=1e-4)
        assert_agrees(getattr(book, name)(at, method="factor", replications=2**14, rng=0), exact.value, 0.15, 1e-4)


def test_the_errors_of_sampled_factors_are_the_right_size():
    runs = [BOOK.sf(150, method="factor", replications=4096, rng=seed) for seed in range(40)]
    z = np.array([(run.value - ABOVE[150]) / run.stderr for run in runs])
    assert abs(z.mean()) < 0.5
    assert 0.75 < z.std() < 1.3


def test_many_factors_with_long_and_short_positions():
    rng = np.random.default_rng(0)
    loadings, weights = rng.normal(0.05, 0.15, (1200, 6)), rng.normal(0.3, 1, 1200)
    sd = np.sqrt(((weights @ loadings) ** 2).sum() + weights**2 @ (1 - (loadings**2).sum(axis=1)))
    book, law = sums.Sum([stats.t(4)] * 1200, sums.StudentT.from_loadings(loadings, 4), weights), stats.t(4, scale=sd)
    at = law.ppf([1e-4, 0.999])
    assert_agrees(book.quantile([1e-4, 0.999], replications=4096, rng=0), at, 0.04)
    assert_agrees(book.pdf(at[1], replications=4096, rng=0), law.pdf(at[1]), 0.12)


def test_a_heavy_stop_loss_in_a_book_has_an_honest_error():
    book, law = sums.Sum([stats.lomax(1.5)] * 130, sums.Survival(sums.Clayton(2 / 3))), stats.betaprime(130, 1.5)
    at = law.ppf(0.995)
    exact = 130 / 0.5 * stats.betaprime(131, 0.5).sf(at) - at * 0.005
    for seed in range(5):
        assert_agrees(book.stop_loss(at, replications=4096, rng=seed), exact, 0.03)


def test_one_large_term_among_many_is_found():
    book = sums.Sum([stats.lomax(1.5)] * 200, weights=np.linspace(1, 2, 200).round(1))
    assert_agrees(book.sf(1e6, method="factor", replications=4096, rng=0), book.sf(1e6).value, 0.1)
    assert book.sf(1e6, method="importance", replications=4096, rng=0).method == "factor"


def test_more_than_200_different_continuous_terms_are_transformed():
    scales = np.linspace(1, 2, 210)
    found = sums.Sum(stats.weibull_min(1, scale=scales)).sf(420)
    assert found.method == "fft"
    assert_agrees(found, sums.Sum(stats.expon(scale=scales)).sf(420).value, 1e-3)


def test_a_factor_model_holds_no_matrix():
    chances, loadings, exposures = loans(6000)
    tracemalloc.start()
    copula = sums.Gaussian.from_loadings(np.column_stack([loadings, loadings[::-1], loadings / 2]))
    book = sums.Sum(stats.bernoulli(chances), copula, exposures)
    found = book.quantile(0.99, replications=1024, rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 6000**2 / 4
    assert found.stderr < 0.02 * found.value


def test_a_book_pickles_and_repeats_itself():
    first = BOOK.quantile(0.999, method="factor", replications=2048, rng=3)
    again = pickle.loads(pickle.dumps(BOOK)).quantile(0.999, method="factor", replications=2048, rng=3)
    assert (first.value, first.stderr) == (again.value, again.stderr)


def test_plain_draws_of_a_book_have_its_law():
    for copula in (sums.Gaussian(0.2), sums.Survival(sums.Clayton(0.3)), None):
        book = sums.Sum(stats.bernoulli(CHANCES), copula, EXPOSURES)
        assert_agrees(book.sf(20, method="crude", replications=2**13, rng=0), book.sf(20).value, 0.03)


def test_a_count_that_one_coordinate_decides_keeps_an_error():
    laws, tails = [stats.lognorm(1), stats.gamma(2)], np.array([0.4, 0.3, 0.2, 0.1, 0.05, 0.03, 0.02, 0.01])
    found = sums.Sum(laws, sums.Gaussian(1)).sf(sum(law.isf(tails) for law in laws), method="crude", rng=1)
    assert_agrees(found, tails, 0.01)


def test_a_moment_with_a_useless_error_is_flagged():
    with pytest.warns(PostmargWarning, match="over 1%"):
        assert not sums.Sum([stats.t(2.1)] * 3, sums.StudentT(0.5, 2.1)).sd().reliable


@pytest.mark.parametrize(
    ("loadings", "message"),
    [([[0.8, 0.8]], "sum to at most 1"), ([0.1, np.nan], "NaN"), (0.3, "a row per term"), (["a"], "numbers alone")],
)
def test_bad_loadings_are_refused(loadings, message):
    with pytest.raises(InputError, match=message):
        sums.Gaussian.from_loadings(loadings)


@pytest.mark.parametrize(("chance", "exposure"), [(1e-5, 1000), (1e-7, 10**6)])
def test_a_rare_huge_loan_counts_in_the_shortfall(chance, exposure):
    loadings = np.zeros((201, 3))
    loadings[:200, 0], loadings[200] = 0.4, [0, 0.3, 0.3]
    book = sums.Sum(
        stats.bernoulli([0.01] * 200 + [chance]), sums.Gaussian.from_loadings(loadings), [1] * 200 + [exposure]
    )
    law, values = one_factor_law(np.full(200, 0.01), np.full(200, 0.4), np.ones(200, int)), np.arange(201)
    masses, values = np.append(law * (1 - chance), law * chance), np.append(values, values + exposure)
    exact = min(x + masses @ np.maximum(values - x, 0) / 0.001 for x in range(60))
    shares = book.allocate(0.999, method="factor", replications=2**13, rng=2)
    assert_agrees(shares.total, exact, 0.01)
    assert_agrees(shares[200], chance * exposure / 0.001, 0.01)


def test_loans_that_never_or_always_default_keep_an_exact_top():
    found = sums.Sum(stats.bernoulli([0, 1, 0.5, 0.5])).logsf(3)
    assert (found.value, found.stderr, found.reliable) == (-np.inf, 0, True)
