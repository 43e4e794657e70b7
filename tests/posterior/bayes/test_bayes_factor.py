import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import postmarg
from models.regression import logistic_model
from postmarg.adapters.traces.trace import dataset_from_arrays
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
        ({"prior": stats.norm([0, 1])}, "array parameters"),
        ({"prior": "normal"}, "prior must be"),
        ({"prior": stats.uniform(5, 1), "ref_val": 0.6, "bounds": {"mu": (0, 2)}}, "no mass within its bounds"),
        ({"prior": PRIOR, "method": "kde"}, "no argument of bayes_factor named .method"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(postmarg.InputError, match=message):
        postmarg.bayes_factor({"mu": MU}, "mu", **options)


CUT = stats.truncnorm(-0.5, np.inf, 0.2, 0.4)  # what 5.25 observations with mean 0.238 leave of a half-normal prior
POSITIVE = CUT.rvs(SHAPE, random_state=0)


def cut_model(**options):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", initval=1.0, **options), 5.25**-0.5, observed=1.25 / 5.25)
    return model


@pytest.mark.parametrize("transform", [pm.distributions.transforms.log, pm.distributions.transforms.Interval(0, None)])
def test_a_transform_cuts_the_models_prior(transform):
    model = cut_model(default_transform=transform)
    for null in (0, 0.3):
        result = postmarg.bayes_factor({"x": POSITIVE}, "x", model=model, ref_val=null)
        assert_log_agrees(result, stats.halfnorm.logpdf(null) - CUT.logpdf(null), 1e-3)
    doubled = postmarg.bayes_factor({"x": POSITIVE}, "2 * x", model=model, ref_val=0.6, rng=0)
    assert_log_agrees(doubled, stats.halfnorm.logpdf(0.3) - CUT.logpdf(0.3), 0.04)


@pytest.mark.parametrize(("prior", "precision"), [(PRIOR, 1e-3), (stats.halfnorm(), 1e-3), (normals(3, 5), 0.05)])
def test_bounds_cut_a_given_prior(prior, precision):
    options = {"gradients": {"x": (0.2 - POSITIVE) / 0.16}, "bounds": {"x": (0, None)}, "prior": prior}
    result = postmarg.bayes_factor({"x": POSITIVE}, "x", ref_val=0.3, **options)
    assert_log_agrees(result, stats.halfnorm.logpdf(0.3) - CUT.logpdf(0.3), precision)
    result = postmarg.bayes_factor({"x": POSITIVE}, "x", ref_val=(None, 0.3), **options)
    assert_log_agrees(result, log_odds(CUT, 0, 0.3) - log_odds(stats.halfnorm(), 0, 0.3), precision)


def test_an_undeclared_bound_that_would_cut_the_prior_is_flagged():
    with pytest.warns(postmarg.PostmargWarning, match="stop abruptly where the prior goes on"):
        postmarg.bayes_factor({"x": POSITIVE}, "x", ref_val=0.3, prior=PRIOR)


def test_a_cut_that_changes_a_hyperparameters_prior_is_refused():
    with pm.Model() as model:
        pm.Normal("x", pm.Normal("mu"), 1, default_transform=pm.distributions.transforms.log, initval=1.0)
    x = np.sqrt(2) * np.abs(normals(0))
    with pytest.raises(postmarg.InputError, match="not known"):
        postmarg.bayes_factor({"x": x, "mu": x / 2 + normals(1) / np.sqrt(2)}, "mu", model=model)


# The last has the right density at the null, but not beside it.
@pytest.mark.parametrize("prior", [stats.norm(0, 9), 0.02, 9 * normals(3), 50 + normals(3), stats.uniform(-2.7, 5.6)])
@pytest.mark.parametrize("label", ["b[0] - b[1]", "b[1]"])
def test_every_form_of_prior_that_contradicts_the_model_is_flagged(prior, label):
    model, draws, *_ = two_groups()
    with pytest.warns(postmarg.PostmargWarning, match="differs from the model's prior"):
        assert not postmarg.bayes_factor(
            draws, label, model=model, prior=prior, ref_val=-1 if label == "b[1]" else 2.4, rng=0
        ).reliable


@pytest.mark.parametrize("prior", [stats.norm(0, 2), float(stats.norm.pdf(-1, 0, 2)), 2 * normals(3)])
def test_a_prior_that_agrees_with_the_model_is_not_flagged(prior):
    model, draws, *_ = two_groups()
    assert postmarg.bayes_factor(draws, "b[1]", model=model, prior=prior, ref_val=-1).reliable


def test_no_bound_is_invented_for_a_quantity_far_from_zero():
    with pm.Model() as model:
        a, b = pm.Normal("a", 300), pm.Normal("b")
        pm.Deterministic("shifted", 1e6 + b)
        pm.Deterministic("positive", pm.math.exp(b) + pm.math.exp(a - 300))
    draws = {"a": 300 + normals(0), "b": normals(1)}
    draws |= {"shifted": 1e6 + draws["b"], "positive": np.exp(draws["b"]) + np.exp(draws["a"] - 300)}
    result = postmarg.marginals(draws, model=model, var_names=["a - b", "shifted", "positive"])
    assert [marginal.support.lower for marginal in result.values()] == [-np.inf, -np.inf, 0]
    evidence = postmarg.bayes_factor(draws, "a - b", model=model, ref_val=290, prior=stats.norm(300, 2**0.5), rng=0)
    assert_log_agrees(evidence, 0, 0.01)


def test_posterior_equal_to_a_prior_of_six_decades():
    law = stats.loguniform(1e-6, 1)
    x = law.rvs(SHAPE, random_state=0)
    options = {"gradients": {"x": -1 / x}, "bounds": {"x": (1e-6, 1)}, "prior": law}
    assert_log_agrees(postmarg.bayes_factor({"x": x}, "x", ref_val=(None, 1e-5), **options), 0, 5e-3)


def test_the_cautions_of_the_run_are_warned_of_once():
    with pytest.warns(postmarg.PostmargWarning, match="are distinct") as caught:
        result = postmarg.bayes_factor(
            {"mu": np.tile(MU[0], 3)[np.random.default_rng(0).permutation(3000)]}, "mu", ref_val=0.5, prior=PRIOR
        )
    assert (len(caught), len(result.cautions), result.reliable) == (1, 1, True)


@pytest.mark.parametrize("prior", [stats.uniform(0.5, 3), np.random.default_rng(0).uniform(0, 0.6, 5000)])
def test_a_prior_that_cannot_have_given_the_draws_is_flagged(prior):
    with pytest.warns(postmarg.PostmargWarning, match="where the prior has no mass"):
        postmarg.bayes_factor({"mu": MU}, "mu", ref_val=0.55, gradients=ARRAYS["gradients"], prior=prior)
