import numpy as np
import pytest
from scipy import stats

import postmarg
from postmarg.demo.pima import COEFFICIENTS, pima
from tests.helpers import assert_agrees
from tests.pima_reference import PIMA


def test_the_papers_run(pima_trace):
    assert pima_trace["posterior"]["beta"].shape == (1, 25_000, 6)
    assert float(pima_trace["sample_stats"]["accepted"].mean()) == pytest.approx(0.4, abs=0.03)


@pytest.mark.parametrize(("method", "precision"), [("auto", 1e-3), ("sensitivity", 0.25)])
def test_pima_agrees_with_the_reference(pima_trace, method, precision):
    result = postmarg.marginals(pima_trace, method=method)
    for name, exact in PIMA.items():
        assert_agrees(result[f"beta[{name}]"].pdf(exact["at"]), exact["pdf"], precision, truth_error=1e-4)


def test_the_quadrature_agrees_with_the_reference():
    for index in (0, 3):
        exact = PIMA[COEFFICIENTS[index]]
        assert pima().exact_marginal(index)(np.array(exact["at"])) == pytest.approx(exact["pdf"], rel=3e-4)


def exponential_run(seed):
    options = {"proposal_variance": 3, "gradient": lambda x: -1.0, "draws": 4000, "chains": 2, "rng": seed}
    return postmarg.random_walk(lambda x: -x if x > 0 else -np.inf, 1.0, **options)


def test_a_bounded_scalar_target():
    marginal = postmarg.marginals(exponential_run(0), bounds={"x": (0, None)})["x"]
    assert_agrees(marginal.pdf([0, 1]), stats.expon.pdf([0, 1]), 1e-3)
    assert exponential_run(0).equals(exponential_run(0))
    assert not exponential_run(0).equals(exponential_run(1))


@pytest.mark.parametrize(
    ("log_density", "variance", "message"),
    [
        (lambda x: -np.inf, 1, "not finite at start"),
        (lambda x: 0.0, -1, "positive"),
        (lambda x: np.log(x) - x, 9, "is nan at"),
    ],
)
@pytest.mark.filterwarnings("ignore:invalid value")
def test_bad_input(log_density, variance, message):
    with pytest.raises(postmarg.InputError, match=message):
        postmarg.random_walk(log_density, 1.0, proposal_variance=variance, rng=0)
