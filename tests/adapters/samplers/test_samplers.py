"""One regression with exact marginals, through each real sampler."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import postmarg
from models.reference import Exact, normal_mixture
from tests.helpers import assert_agrees, flagged

RNG = np.random.default_rng(5)
X = RNG.normal(2, 1, 40)
Y = 1 + 0.5 * X + RNG.normal(size=40)
SAMPLING = {"draws": 1000, "tune": 400, "chains": 4, "cores": 1, "random_seed": 1, "progressbar": False}


def exact_marginals():
    """Priors: N(0, 5) on the centred intercept and the slope, half-normal(2) on σ. Given σ all is normal."""
    design = np.column_stack([np.ones(40), X - X.mean()])

    def given(sigma):
        precision = (design**2).sum(0) / sigma[:, None] ** 2 + 1 / 25  # the columns are orthogonal
        mean = Y @ design / sigma[:, None] ** 2 / precision
        twice_log = (mean**2 * precision - np.log(precision)).sum(1) - Y @ Y / sigma**2 - sigma**2 / 4
        return np.exp(twice_log / 2 - 40 * np.log(sigma)), mean, 1 / precision

    sigma = np.linspace(0.3, 4, 2000)
    weights, mean, variance = given(sigma)
    intercept = normal_mixture(weights, mean @ [1, -X.mean()], np.sqrt(variance @ [1, X.mean() ** 2]))
    return {
        "Intercept": Exact(intercept, -4, 6),
        "x": Exact(normal_mixture(weights, mean[:, 1], np.sqrt(variance[:, 1])), -2, 3),
        "sigma": Exact(lambda s: given(s)[0] / np.trapezoid(weights, sigma), 0.3, 4),
    }


EXACT = exact_marginals()


def check(result, names=tuple(EXACT)):
    for name in names:
        marginal, x = result[name], EXACT[name].central_grid(40)
        assert (marginal.method, marginal.reliable) == ("stein", True), marginal.notes
        assert_agrees(marginal.pdf(x), EXACT[name].pdf(x), 0.03)
        ours, kde = (np.mean((m.pdf(x).value - EXACT[name].pdf(x)) ** 2) for m in (marginal, marginal.kde()))
        assert kde > 100 * ours


@pytest.fixture(scope="module")
def model():
    with pm.Model() as model:
        centred, slope, sigma = pm.Normal("centred", 0, 5), pm.Normal("x", 0, 5), pm.HalfNormal("sigma", 2)
        intercept = pm.Deterministic("Intercept", centred - slope * X.mean())
        pm.Normal("y", intercept + slope * X, sigma, observed=Y)
    return model


@pytest.mark.parametrize("sampler", ["pymc", "numpyro", "nutpie"])
def test_pymc_with_each_nuts_sampler(model, sampler):
    check(postmarg.marginals(pm.sample(model=model, nuts_sampler=sampler, **SAMPLING), model=model))


def test_pymc_with_a_sampler_that_uses_no_gradients(model):
    check(postmarg.marginals(pm.sample(model=model, step=pm.Slice(model=model), **SAMPLING), model=model))


@pytest.mark.parametrize("positions", [True, False])
def test_nutpie_from_the_trace_alone_and_through_files(model, positions, tmp_path):
    import nutpie

    options = {"chains": 4, "seed": 1, "progress_bar": False, "save_warmup": False, "store_unconstrained": positions}
    trace = nutpie.sample(nutpie.compile_pymc_model(model), store_gradient=True, **options)
    result = postmarg.marginals(trace)
    check(result, ["x", "sigma"])
    assert list(result) == [name for name in trace["posterior"].data_vars if name != "sigma_log__"]
    assert result["Intercept"].method == "smooth"
    assert "draws alone" in result["Intercept"].notes[0]
    trace.to_netcdf(tmp_path / "trace.nc")
    tree = trace if isinstance(trace, xr.DataTree) else trace.to_datatree()
    tree.to_zarr(tmp_path / "trace.zarr", consolidated=False, zarr_format=2)
    for name in ("trace.nc", "trace.zarr"):
        assert float(postmarg.marginals(tmp_path / name)["sigma"].pdf(1)) == float(result["sigma"].pdf(1))


def test_nutpie_transforms_are_recovered_and_verified():
    import nutpie

    with pm.Model() as model:
        pm.Normal("x", shape=(2, 2))
        low = pm.Normal("x_0", 5)
        pm.Uniform("box", [1, 2], 7.3)
        pm.TruncatedNormal("upper", 0, 1, upper=0.5)
        pm.Uniform("moving", low, low + 1)
    options = {"chains": 4, "seed": 1, "progress_bar": False, "store_gradient": True, "store_unconstrained": True}
    trace = nutpie.sample(nutpie.compile_pymc_model(model), target_accept=0.95, **options)
    with pytest.warns(postmarg.PostmargWarning, match="gradients of moving go unused"):
        result = postmarg.marginals(trace)
    laws = {
        "x[1, 0]": stats.norm(),
        "x_0": stats.norm(5),
        "box[1]": stats.uniform(2, 5.3),
        "upper": stats.truncnorm(-99, 0.5),
    }
    for label, law in laws.items():
        assert_agrees(result[label].pdf(law.ppf([0.2, 0.9])), law.pdf(law.ppf([0.2, 0.9])), 3e-3)
    assert (result["box[1]"].support.lower, result["box[1]"].support.upper) == (2, 7.3)
    assert result["moving"].method == "smooth"  # its bounds are not constant, so no fixed transform fits


def test_numpyro():
    import jax
    import numpyro
    from numpyro import distributions as dist

    jax.config.update("jax_enable_x64", False)  # NumPyro's default, which PyMC's JAX samplers change

    def regression(x, y=None):  # its data come both as arguments and from outside
        centred, slope = numpyro.sample("centred", dist.Normal(0, 5)), numpyro.sample("x", dist.Normal(0, 5))
        intercept = numpyro.deterministic("Intercept", centred - slope * x.mean())
        numpyro.sample(
            "y", dist.Normal(intercept + slope * (x + X) / 2, numpyro.sample("sigma", dist.HalfNormal(2))), obs=y
        )
        numpyro.sample("share", dist.Dirichlet(np.array([2.0, 3, 4])))

    kernel = numpyro.infer.NUTS(regression)
    mcmc = numpyro.infer.MCMC(
        kernel, num_warmup=400, num_samples=1000, num_chains=4, chain_method="vectorized", progress_bar=False
    )
    with pytest.raises(postmarg.InputError, match="run"):
        postmarg.marginals(mcmc)
    mcmc.run(jax.random.key(1), X, y=Y, extra_fields=("potential_energy",))
    result = postmarg.marginals(mcmc)
    check(result)
    assert_agrees(result["share[2]"].pdf([0.3, 0.6]), stats.beta(4, 5).pdf([0.3, 0.6]), 0.01)
    for name, null, prior in (
        ("sigma", 1, stats.halfnorm(0, 2)),
        ("Intercept", 1, stats.norm(0, 5 * np.hypot(1, X.mean()))),
    ):
        truth = prior.pdf(null) / EXACT[name].pdf(np.array([null], dtype=float))[0]
        assert_agrees(postmarg.bayes_factor(mcmc, name, ref_val=null, rng=0).bf10, truth, 0.02)


def test_bambi():
    import bambi as bmb

    priors = {name: bmb.Prior("Normal", mu=0, sigma=5) for name in ("Intercept", "x")}
    model = bmb.Model(
        "y ~ x", pd.DataFrame({"x": X, "y": Y}), priors=priors | {"sigma": bmb.Prior("HalfNormal", sigma=2)}
    )
    check(postmarg.marginals(model.fit(**SAMPLING), model=model))


@pytest.mark.filterwarnings("ignore::postmarg.PostmargWarning")  # a short run may diverge
def test_bambi_with_group_effects_and_factors():
    import bambi as bmb

    data = pd.DataFrame(
        {"x": X, "y": Y + np.tile([-2, 0, 2, 1, -1], 8), "g": list("abcde") * 8, "c": list("uvwu") * 10}
    )
    model = bmb.Model("y ~ x + c + (1|g)", data)
    trace = model.fit(**SAMPLING, target_accept=0.95)  # with five groups, a shorter or coarser run can stick
    result = postmarg.marginals(trace, model=model)
    assert {name.partition("[")[0] for name in result} == set(trace["posterior"].data_vars)
    # The stored log density matches only if the offsets and the centring were both restored.
    assert {result[name].method for name in ("Intercept", "c[v]", "1|g_sigma")} <= {"stein", "conditional"}
    assert result["Intercept"].draws.tolist() == trace["posterior"]["Intercept"].to_numpy().ravel().tolist()


def test_discrete_variables_and_missing_data():
    with pm.Model():
        switch = pm.Bernoulli("switch", 0.3)
        pm.Normal("mixed", 1.5 * switch, 1)
        pm.Normal("y", pm.Normal("mu"), 1, observed=np.ma.masked_invalid([1.0, np.nan, 2.0]))
        result = postmarg.marginals(pm.sample(**SAMPLING))
    x = np.array([0, 1.5])
    assert_agrees(result["mixed"].pdf(x), 0.7 * stats.norm.pdf(x) + 0.3 * stats.norm.pdf(x, 1.5), 0.04)
    for label in ("y_unobserved[0]", "y[1]"):
        assert_agrees(result[label].pdf(x), stats.norm.pdf(x, 1, np.sqrt(4 / 3)), 1e-3)
    assert (result["mixed"].method, result.skipped["switch"], result.skipped["y[0]"]) == (
        "stein",
        "discrete",
        "constant",
    )


def test_a_trace_without_its_free_variables_uses_draws_alone_inside_a_model_block(model):
    with model:
        assert flagged({"x": RNG.normal(size=(4, 500))})["x"].method == "smooth"
