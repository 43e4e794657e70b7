"""Real PyMC models. Prior draws are exact posterior draws of a model without data, and need no sampler."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import integrate, stats

import postmarg
from tests.helpers import SHAPE, assert_agrees, flagged


def exact_draws(model, seed=0):
    nodes = model.free_RVs + model.deterministics
    values = pm.draw(nodes, draws=4000, random_seed=seed)
    return {node.name: value.reshape(*SHAPE, *value.shape[1:]) for node, value in zip(nodes, values, strict=True)}


def check(marginal, law, precision):
    x = law.ppf([0.1, 0.5, 0.9])
    assert (marginal.method, marginal.reliable) == ("stein", True), marginal.notes
    assert_agrees(marginal.pdf(x), law.pdf(x), precision)


def test_every_elementwise_transform():
    with pm.Model() as model:
        pm.HalfNormal("log", 2)
        pm.Beta("logodds", 2, 5)
        pm.Uniform("interval", [-1, 0.1], [2, np.pi])
        pm.TruncatedNormal("lower", 0, 1, lower=0.5)
        pm.TruncatedNormal("upper", 0, 1, upper=1)
        pm.Gamma("softplus", 3, 1, default_transform=pm.distributions.transforms.log_exp_m1)
        pm.Beta("rounded", 1, 0.15)  # a few draws round to exactly 1
        result = postmarg.marginals(exact_draws(model))  # finds the enclosing model
    laws = {
        "log": stats.halfnorm(scale=2),
        "logodds": stats.beta(2, 5),
        "interval[0]": stats.uniform(-1, 3),
        "interval[1]": stats.uniform(0.1, np.pi - 0.1),
        "lower": stats.truncnorm(0.5, np.inf),
        "upper": stats.truncnorm(-np.inf, 1),
        "softplus": stats.gamma(3),
    }
    for label, law in laws.items():
        check(result[label], law, 2e-3)
        assert (result[label].support.lower, result[label].support.upper) == pytest.approx(law.support())
    assert_agrees(result["interval[1]"].pdf([0.1, np.pi]), [1 / (np.pi - 0.1)] * 2, 2e-3)


def test_bounds_that_depend_on_other_variables():
    with pm.Model() as model:
        top, start = pm.Gamma("top", 3, 1), pm.Normal("start")
        pm.Uniform("below", 0, top)
        pm.Uniform("window", start, start + 1)
    result = postmarg.marginals(exact_draws(model), model=model)
    check(result["top"], stats.gamma(3), 2e-3)
    x = np.array([0.2, 1, 2])
    below = [integrate.quad(lambda a: stats.gamma.pdf(a, 3) / a, s, np.inf)[0] for s in x]
    assert_agrees(result["below"].pdf(x), below, 0.04)
    assert_agrees(result["window"].pdf(x), stats.norm.cdf(x) - stats.norm.cdf(x - 1), 2e-3)


Y = np.array([[0.3, 1.9, 1.1, 0.8], [-1.0, 0.2, -0.4, 0.1]])


def two_means(prior_sd=1.0):
    with pm.Model(coords={"arm": ["new", "old"], "patient": range(4)}) as model:
        mu = pm.Normal("mu", 0, prior_sd, dims="arm")
        dose, y = pm.Data("dose", np.ones(4), dims="patient"), pm.Data("y_data", Y, dims=("arm", "patient"))
        pm.Normal("y", mu[:, None] * dose, 1, observed=y, dims=("arm", "patient"))
    return model


@pytest.fixture(scope="module")
def sampled():
    with two_means():
        return pm.sample(1000, tune=300, chains=4, cores=1, nuts_sampler="pymc", random_seed=0, progressbar=False)


def test_a_sampled_trace_with_dims_and_coords(sampled):
    result = postmarg.marginals(sampled, model=two_means())
    check(result["mu[old]"], stats.norm(Y[1].sum() / 5, 5**-0.5), 1e-3)
    assert result.to_xarray()["mu"]["arm"].to_numpy().tolist() == ["new", "old"]


def test_a_slightly_wrong_model_is_flagged_by_the_stored_log_density(sampled):
    marginal = flagged(sampled, model=two_means(prior_sd=1.02))["mu[new]"]
    assert (marginal.reliable, marginal.method) == (False, "smooth")
    assert "does not belong" in marginal.notes[0]


def test_data_changed_after_sampling(sampled):
    model = two_means()
    pm.set_data({"dose": np.arange(3.0), "y_data": np.zeros((2, 3))}, model=model, coords={"patient": range(3)})
    check(postmarg.marginals(sampled, model=model)["mu[new]"], stats.norm(Y[0].sum() / 5, 5**-0.5), 1e-3)
    assert model["dose"].get_value().tolist() == [0, 1, 2]


def test_a_trace_that_cannot_be_the_models():
    draws = np.zeros((*SHAPE, 3))
    with pytest.raises(postmarg.InputError, match="lacks the model's 'mu'"):
        postmarg.marginals({"nu": draws}, model=two_means())
    with pytest.raises(postmarg.InputError, match="model"):
        postmarg.marginals({"mu": draws}, model=two_means())
    with pytest.raises(postmarg.InputError, match="model must be"):
        postmarg.marginals(xr.Dataset({"mu": (("chain", "draw"), draws[..., 0])}), model="model.py")
