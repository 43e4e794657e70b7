"""Margins, weights and correlations are paired by their labels."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from postmarg import InputError, PostmargWarning, sums
from tests.helpers import assert_agrees

NAMES = ["bonds", "credit", "equity"]
SDS, WEIGHTS = pd.Series([1.0, 2.0, 5.0], NAMES), pd.Series([10.0, 3.0, 1.0], NAMES)
MARGINS = pd.Series({name: stats.norm(0, SDS[name]) for name in NAMES})
LOADINGS = pd.DataFrame([[0.9, 0], [0.7, -0.4], [0, 0.6]], NAMES, ["rates", "stocks"])
MATRIX = (LOADINGS @ LOADINGS.T).where(~np.eye(3, dtype=bool), 1.0)
SD = np.sqrt((WEIGHTS * SDS) @ MATRIX @ (WEIGHTS * SDS))


@pytest.mark.parametrize("margins", [MARGINS, MARGINS.to_dict(), stats.norm(0, SDS)])
@pytest.mark.parametrize(
    "copula",
    [
        sums.Gaussian(MATRIX.iloc[[2, 0, 1], [1, 2, 0]]),
        sums.Survival(sums.Gaussian.from_loadings(LOADINGS[::-1])),
        sums.Gaussian.from_tau(2 / np.pi * np.arcsin(MATRIX[::-1])),
    ],
)
def test_any_order_gives_the_same_sum(margins, copula):
    book = sums.Sum(margins, copula, WEIGHTS.iloc[[1, 2, 0]])
    assert book.labels.tolist() == NAMES
    assert_agrees(book.sd(), SD, 1e-4)


def test_correlated_factors_are_paired_by_label_too():
    loadings = LOADINGS.assign(oil=[0.1, 0, 0.2])
    factors = pd.DataFrame([[1, 0.2, 0], [0.2, 1, -0.5], [0, -0.5, 1]], loadings.columns, loadings.columns)
    found = sums.StudentT.from_loadings(loadings, 4, factors.iloc[::-1, ::-1]).correlation
    assert found == pytest.approx(np.where(np.eye(3), 1, loadings @ factors @ loadings.T))


def test_labels_that_do_not_match_are_named():
    with pytest.raises(InputError, match="only in margins: 'equity'; only in weights: 'stocks'"):
        sums.Sum(MARGINS, weights=WEIGHTS.rename({"equity": "stocks"}))
    with pytest.raises(InputError, match="only in margins: 'equity'"):
        sums.Sum(MARGINS, sums.Gaussian(MATRIX.iloc[:2, :2]))
    with pytest.raises(InputError, match="only in margins: 0; only in weights: 3"):
        sums.Sum(MARGINS.reset_index(drop=True), weights=WEIGHTS.set_axis([3, 2, 1]))
    with pytest.raises(InputError, match="repeat"):
        sums.Sum(MARGINS.set_axis(list("aab")), weights=WEIGHTS.set_axis(list("baa")))
    with pytest.raises(InputError, match="Give margins labels too"):
        sums.Sum(list(MARGINS), sums.Gaussian(MATRIX), WEIGHTS[::-1])


def test_row_numbers_are_paired_by_position_with_a_warning():
    with pytest.warns(PostmargWarning, match="paired by position"):
        book = sums.Sum(MARGINS, weights=WEIGHTS.reset_index(drop=True))
    assert book.weights.tolist() == WEIGHTS.tolist()
    assert sums.Sum(MARGINS.reset_index(drop=True), weights=WEIGHTS.reset_index(drop=True)[::-1]).weights[0] == 10


@pytest.mark.parametrize("stored", [lambda m: m.astype("f4"), lambda m: m.round(6), lambda m: m.round(4)])
def test_a_rounded_matrix_of_low_rank_is_accepted(stored):
    exact = np.corrcoef(np.random.default_rng(0).normal(size=(20, 8)))
    copula = sums.Gaussian(stored(exact))
    assert np.abs(copula.correlation - exact).max() < 2e-4
    assert np.linalg.eigvalsh(copula.correlation)[0] > -1e-12
    with pytest.raises(InputError, match="negative eigenvalue"):
        sums.Gaussian(exact.round(2))
