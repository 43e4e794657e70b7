"""Contributions to the expected shortfall, against enumeration and closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from postmarg import InputError, sums
from tests.helpers import assert_agrees

RNG = np.random.default_rng(2)
CHANCES, LOADINGS, EXPOSURES = RNG.uniform(0.01, 0.2, 10), RNG.uniform(0.2, 0.7, 10), RNG.integers(1, 9, 10)


def by_enumeration(exposures, level, loadings=LOADINGS):
    outcomes, z = (np.arange(2**10)[:, None] >> np.arange(10)) & 1, np.linspace(-9, 9, 181)
    given = special.ndtr((special.ndtri(CHANCES) + loadings * z[:, None]) / np.sqrt(1 - loadings**2))
    masses = 0.1 * stats.norm.pdf(z) @ np.where(outcomes[None], given[:, None], 1 - given[:, None]).prod(axis=2)
    losses = outcomes @ exposures
    point = min(x for x in losses if masses @ (losses > x) <= 1 - level)
    share = (1 - level - masses @ (losses > point)) / (masses @ (losses == point))
    return masses * ((losses > point) + share * (losses == point)) @ outcomes * exposures / (1 - level)


@pytest.mark.parametrize("level", [0.2, 0.999])
@pytest.mark.parametrize(("method", "precision"), [("auto", 1e-5), ("factor", 0.05)])
@pytest.mark.parametrize("loadings", [LOADINGS, 0 * LOADINGS])
def test_loans_with_an_atom_on_the_value_at_risk(level, method, precision, loadings):
    exposures = EXPOSURES * np.where(np.arange(10) == 3, -1, 1)
    book = sums.Sum(stats.bernoulli(CHANCES), sums.Gaussian.from_loadings(loadings), exposures)
    found = book.allocate(level, method=method, replications=2**15, rng=0)
    assert_agrees(found, by_enumeration(exposures, level, loadings), precision * (1 + 3 * (method == "factor")), 1e-9)
    total = book.expected_shortfall(level, method=method, replications=2**15, rng=0)
    assert found.value.sum() == pytest.approx(total.value, rel=1e-12) == found.total.value


def test_exposures_with_no_common_unit():
    exposures = EXPOSURES * RNG.uniform(0.9, 1.1, 10)
    found = sums.Sum(stats.bernoulli(CHANCES), sums.Gaussian.from_loadings(LOADINGS), exposures).allocate(0.99, rng=0)
    assert_agrees(found, by_enumeration(exposures, 0.99), 0.02)


def test_negative_control_shares_by_expected_loss_are_told_apart():
    found = sums.Sum(stats.bernoulli(CHANCES), sums.Gaussian.from_loadings(LOADINGS), EXPOSURES).allocate(0.999)
    with pytest.raises(AssertionError):
        assert_agrees(found, found.total.value * CHANCES * EXPOSURES / (CHANCES @ EXPOSURES), 1e-5)


@pytest.mark.parametrize("df", [None, 4])
@pytest.mark.parametrize("n", [4, 300])
def test_elliptical_terms_share_by_their_covariance_with_the_sum(n, df):
    rng = np.random.default_rng(n)
    loadings, weights = rng.uniform(0.3, 0.6, (n, 2)), rng.uniform(0.5, 2, n)
    copula = sums.StudentT.from_loadings(loadings, df) if df else sums.Gaussian.from_loadings(loadings)
    law, covariances = stats.t(df) if df else stats.norm(), weights * (copula.correlation @ weights)
    shortfall = law.expect(lb=law.ppf(0.99), conditional=True)
    found = sums.Sum([law] * n, copula, weights).allocate(0.99, replications=2**14, rng=0)
    assert_agrees(found, shortfall * covariances / np.sqrt(covariances.sum()), 0.05)


def test_independent_gammas_share_by_their_shapes():
    shapes = np.array([0.5, 2, 6])
    found = sums.Sum(stats.gamma(shapes), weights=None).allocate([0.9, 0.9999], replications=2**14, rng=0)
    assert_agrees(found, np.outer(found.total.value, shapes / shapes.sum()), 0.05)
    assert found.to_frame().shape == (6, 3)


def test_heavy_tails_and_equal_terms():
    found = sums.Sum([stats.lomax(1.3), stats.lomax(1.3), stats.expon()]).allocate(0.999, replications=2**14, rng=0)
    assert found.value[0] == found.value[1]
    assert_agrees(found[2], 1.0, 0.3, truth_error=0.01)
    equal = sums.Sum([stats.expon()] * 4).allocate(0.99)
    assert_agrees(equal, [stats.gamma(4).expect(lb=stats.gamma(4).ppf(0.99), conditional=True) / 4] * 4, 1e-8, 1e-8)


def test_labels_come_back_and_a_weight_of_zero_gets_nothing():
    laws = pd.Series({"a": stats.bernoulli(0.1), "b": stats.bernoulli(0.2), "c": stats.expon()})
    found = sums.Sum(laws, weights=pd.Series({"c": 0, "b": 1, "a": 10})).allocate(0.9)
    assert found.value.to_dict() == pytest.approx({"a": 10, "b": 0.2, "c": 0})
    assert found.stderr.index.tolist() == found.to_frame().index.tolist() == ["a", "b", "c"]
    assert float(found["b"]) == float(found[1]) == list(found)[1].value
    assert found.to_frame()["share"].sum() == pytest.approx(1)
    assert found.interval()[0]["a"] <= 10
    assert "b " in repr(found)


def test_an_infinite_mean_is_refused():
    with pytest.raises(InputError, match="infinite mean"):
        sums.Sum([stats.lomax(0.9), stats.expon()]).allocate(0.9)


def test_exposures_that_nearly_tie_get_an_honest_error():
    book = sums.Sum(stats.bernoulli(np.full(60, 0.05)), weights=np.repeat([100001, 250000], 30))
    assert_agrees(book.allocate(0.99, replications=2**14, rng=0), np.repeat([8401.941, 43893.148], 30), 0.03)
