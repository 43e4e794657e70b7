import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import postmarg
from models.regression import logistic_model
from postmarg.adapters.trace import dataset_from_arrays
from postmarg.demo.pima import PREDICTORS, pima
from tests.helpers import SHAPE, assert_agrees, normals
from tests.pima_reference import PIMA

PRIOR, POSTERIOR = stats.norm(), stats.norm(0.6, 0.1)
MU = 0.6 + 0.1 * normals(0)
ARRAYS = {"gradients": {"mu": (0.6 - MU) / 0.01}, "prior": PRIOR}


def log_density(draw):
    return -50 * (draw["mu"] - 0.6) ** 2


def assert_log_agrees(result, truth, stderr_below):
    assert result.reliable, result.notes
    assert abs(result.log_bf10.value - truth) < 4.5 * result.log_bf10.stderr + 1e-6
    assert result.log_bf10.stderr < stderr_below


def test_the_five_pima_slopes():
    model = logistic_model(pima())
    trace = pm.sample(1000, tune=400, chains=4, cores=1, model=model, random_seed=1, progressbar=False)
    for name in PREDICTORS:
        result = postmarg.bayes_factor(trace, f"beta[{name}]", model=model, ref_val=0)
        assert float(result.log_bf10) == pytest.approx(PIMA[name]["log_bf10"], abs=0.03)
        assert abs(float(result.log_bf10) - PIMA[name]["log_bf10"]) < 4.5 * result.log_bf10.stderr + 2e-4
        assert result.notes == ("The prior comes from the model.",)


def test_a_far_null_slides_or_is_flagged():
    result = postmarg.bayes_factor({"mu": MU}, "mu", log_density=log_density, **ARRAYS)
    assert_log_agrees(result, 15.697415, 1e-3)
    assert (result.method, float(result.bf10) * float(result.bf01)) == ("sliding", pytest.approx(1))
    with pytest.warns(postmarg.PostmargWarning, match="far tail"):
        assert not postmarg.bayes_factor({"mu": MU}, "mu", **ARRAYS).reliable


def test_degenerate_sliding_is_flagged():
    x, noise = normals(0), normals(1)
    draws = {"x": x, "y": np.exp(x) * noise}  # a funnel: sliding x alone leaves y far too wide
    gradients = {"x": noise**2 - 1 - x, "y": -noise * np.exp(-x)}

    def funnel(draw):
        return -(draw["x"] ** 2) / 2 - draw["x"] - (draw["y"] * np.exp(-draw["x"])) ** 2 / 2

    with pytest.warns(postmarg.PostmargWarning, match="few slid draws"):
        postmarg.bayes_factor(draws, "x", ref_val=-7, gradients=gradients, log_density=funnel, prior=1.0)


def test_a_null_on_a_bound():
    with pm.Model() as model:
        pm.Binomial("successes", 19, pm.Uniform("p"), observed=0)
    result = postmarg.bayes_factor({"p": stats.beta(1, 20).rvs(SHAPE, random_state=0)}, "p", model=model)
    assert_agrees(result.bf01, 20, 1e-3)


def log_odds(law, low, high):
    return np.log((law.cdf(low) + law.sf(high)) / (law.cdf(high) - law.cdf(low)))


@pytest.mark.parametrize("null", [(0.5, 0.55), (0.4, 0.85), (None, 0.5), (0.7, None), (None, 0), (-0.1, 0.1), (0, 1.3)])
def test_interval_nulls(null):
    low, high = -np.inf if null[0] is None else null[0], np.inf if null[1] is None else null[1]
    result = postmarg.bayes_factor({"mu": MU}, "mu", ref_val=null, log_density=log_density, **ARRAYS)
    assert_log_agrees(result, log_odds(POSTERIOR, low, high) - log_odds(PRIOR, low, high), 0.01)


@pytest.mark.parametrize(("alternative", "tail"), [("greater", "logsf"), ("less", "logcdf")])
def test_one_sided_alternatives(alternative, tail):
    truth = PRIOR.logpdf(0.5) - POSTERIOR.logpdf(0.5) + getattr(POSTERIOR, tail)(0.5) - getattr(PRIOR, tail)(0.5)
    assert_log_agrees(
        postmarg.bayes_factor({"mu": MU}, "mu", ref_val=0.5, alternative=alternative, **ARRAYS), truth, 1e-3
    )


def test_each_source_of_the_prior():
    truth, options = PRIOR.logpdf(0.5) - POSTERIOR.logpdf(0.5), {"ref_val": 0.5, "gradients": ARRAYS["gradients"]}
    for prior in (stats.Normal(), float(PRIOR.pdf(0.5))):
        assert_log_agrees(postmarg.bayes_factor({"mu": MU}, "mu", prior=prior, **options), truth, 1e-3)
    groups = {"posterior": dataset_from_arrays({"mu": MU}), "prior": dataset_from_arrays({"mu": normals(1)})}
    for result in (
        postmarg.bayes_factor({"mu": MU}, "mu", prior=normals(1), **options),
        postmarg.bayes_factor(xr.DataTree.from_dict(groups), "mu", **options),
    ):
        assert_log_agrees(result, truth, 0.04)
        assert result.log_bf10.stderr > 0.005


def two_groups():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("b", 0, [1, 2]), 0.2, observed=[1.5, -1])
    variance = 1 / (25 + np.array([1, 0.25]))
    mean = 25 * variance * [1.5, -1]
    return model, {"b": mean + np.sqrt(variance) * normals(0, 2)}, mean, variance


def test_a_models_prior_for_an_element_an_interval_and_a_contrast():
    model, draws, mean, variance = two_groups()
    second, prior = stats.norm(mean[1], variance[1] ** 0.5), stats.norm(0, 2)
    result = postmarg.bayes_factor(draws, "b[1]", model=model, ref_val=(-0.9, 3))
    assert_log_agrees(result, log_odds(second, -0.9, 3) - log_odds(prior, -0.9, 3), 3e-3)
    truth = stats.norm.logpdf(0, 0, 5**0.5) - stats.norm.logpdf(0, mean[0] - mean[1], variance.sum() ** 0.5)
    assert_log_agrees(postmarg.bayes_factor(draws, "b[0] - b[1]", model=model, rng=0), truth, 0.02)
    with pytest.warns(postmarg.PostmargWarning, match="differs from the model's prior"):
        postmarg.bayes_factor(draws, "b[1]", model=model, prior=stats.norm())


def test_an_improper_prior_is_refused():
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("mu"), 0.1, observed=0.6)
    with pytest.raises(postmarg.InputError, match="proper"):
        postmarg.bayes_factor({"mu": MU}, "mu", model=model)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "prior of 'mu' is not known"),
        ({"prior": stats.gamma(2, loc=0.6), "ref_val": 0.6}, "not positive and finite"),
        ({"prior": 0.0}, "not positive and finite"),
        ({"prior": PRIOR, "ref_val": (1, 0)}, "low < high"),
        ({"prior": PRIOR, "ref_val": (None, None)}, r"inside \(0, 1\)"),
        ({"prior": PRIOR, "ref_val": -1, "bounds": {"mu": (0, None)}}, "outside the bounds"),
        ({"prior": "normal"}, "prior must be"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(postmarg.InputError, match=message):
        postmarg.bayes_factor({"mu": MU}, "mu", **options)
