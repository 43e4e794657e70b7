"""One shared correlation, which needs no matrix, against the matrix."""

import tracemalloc

import numpy as np
import pytest

from postmarg.sums.copulas.factors import FactorModel, Factors


@pytest.mark.parametrize(("correlation", "n"), [(0.0, 4), (0.6, 1), (0.6, 5), (-0.2, 5)])
def test_a_shared_correlation_has_the_factors_of_its_matrix(correlation, n):
    matrix = np.full((n, n), correlation) + (1 - correlation) * np.eye(n)
    values = np.random.default_rng(0).normal(size=(n, 3))
    for factors in (Factors(correlation, n), Factors(matrix, n)):
        assert factors.log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1])
        assert factors.root @ factors.root.T == pytest.approx(matrix)
        assert factors.solve(values) == pytest.approx(np.linalg.solve(matrix, values))
        assert factors.precision == pytest.approx(np.linalg.inv(matrix))
        assert factors.inverse_diagonal == pytest.approx(np.diag(np.linalg.inv(matrix)))


@pytest.mark.parametrize("first", [0.3, 1.0])
def test_loadings_have_the_factors_of_their_matrix(first):
    rng = np.random.default_rng(0)
    loadings, values = np.vstack([[first, 0], rng.uniform(-0.6, 0.6, (11, 2))]), rng.normal(size=(12, 3))
    factors, matrix = FactorModel(None, 12, loadings), np.where(np.eye(12), 1, loadings @ loadings.T)
    assert factors.log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1])
    assert factors.solve(values) == pytest.approx(np.linalg.solve(matrix, values))
    assert factors.inverse_diagonal == pytest.approx(np.diag(np.linalg.inv(matrix)))
    assert factors.mix(np.eye(14)) @ factors.mix(np.eye(14)).T == pytest.approx(matrix)
    found, residuals = Factors(matrix, 12).split
    assert found.shape == (12, 2)
    assert found @ found.T + np.diag(residuals**2) == pytest.approx(matrix)


def test_a_shared_correlation_draws_without_its_matrix():
    factors = Factors(0.3, 200)
    for root in (factors.mix(np.eye(200)), factors.mix_evenly(np.eye(200))):
        assert root @ root.T == pytest.approx(factors.matrix)


@pytest.mark.parametrize("correlation", [1.0, -0.25])
def test_a_singular_matrix_has_a_root_and_no_inverse(correlation):
    factors = Factors(correlation, 5)
    assert factors.precision is None
    assert factors.root @ factors.root.T == pytest.approx(factors.matrix)


def test_a_large_portfolio_holds_no_matrix():
    tracemalloc.start()
    factors = Factors(0.3, 5000)
    found = factors.solve(np.ones(5000)), factors.log_determinant, factors.inverse_diagonal
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found[0] == pytest.approx(1 / (1 + 4999 * 0.3))
    assert peak < 8 * 5000 * 50
