"""Models as people write them: each gets gradients or a plain warning, and is left as it was."""

import threading

import bambi as bmb
import jax
import numpy as np
import numpyro
import nutpie
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpyro import distributions as dist
from scipy import stats
from threadpoolctl import threadpool_info, threadpool_limits

import postmarg
from postmarg.core.threads import single_threaded
from tests.helpers import SHAPE, assert_agrees, normals

MEANS = np.array([[0.0, 1, 2], [3, 4, 5]])
COORDS = {"g": ["a", "b"], "t": [1, 2, 3]}


def test_dims_and_labels_are_matched_to_the_models_by_name():
    with pm.Model(coords=COORDS) as model:
        pm.Deterministic("double", 2 * pm.Normal("x", MEANS, dims=("g", "t")), dims=("g", "t"))
    x = xr.DataArray(MEANS + normals(0, 2, 3), COORDS, ("chain", "draw", "g", "t"))
    turned = xr.Dataset({"x": x, "double": 2 * x}).transpose("t", "chain", "g", "draw").isel(t=[2, 0, 1])
    result = postmarg.marginals(turned, model=model)
    assert list(result)[:3] == ["x[3, a]", "x[3, b]", "x[1, a]"]
    for (i, j), mean in np.ndenumerate(MEANS):
        place = f"[{COORDS['t'][j]}, {COORDS['g'][i]}]"
        assert_agrees(result[f"x{place}"].pdf(mean + 1), stats.norm.pdf(1), 1e-3)
        assert_agrees(result[f"double{place}"].pdf(2 * mean), stats.norm.pdf(0) / 2, 1e-3)
    assert_agrees(postmarg.bayes_factor(turned, "x[3, b]", model=model, ref_val=5.5).bf10, 1, 1e-3)


def test_a_model_of_pymc_dims():
    import pymc.dims as pmd

    with pm.Model(coords=COORDS) as model:
        scale = pmd.HalfNormal("s", 1, dims="g")
        pmd.Deterministic("twice", 2 * scale)
        pmd.Normal("y", pmd.Normal("m", dims="t"), 1, observed=pmd.as_xtensor(np.zeros(3), dims=("t",)), dims="t")
    s = np.abs(normals(0, 2))
    result = postmarg.marginals({"s": s, "twice": 2 * s, "m": normals(1, 3) / np.sqrt(2)}, model=model)
    assert_agrees(result["s[1]"].pdf([0, 1]), stats.halfnorm.pdf([0, 1]), 1e-3)
    assert_agrees(result["twice[0]"].pdf(2), stats.halfnorm.pdf(1) / 2, 1e-3)
    assert_agrees(result["m[2]"].pdf(0), 1 / np.sqrt(np.pi), 1e-3)


def test_the_prior_group_gets_the_gradients_of_the_prior():
    with pm.Model() as model:
        pm.Normal("y", 0, pm.HalfNormal("s"), observed=[0.1, 0.2])
    tree = xr.DataTree.from_dict({"prior": xr.Dataset({"s": (("chain", "draw"), np.abs(normals(0)))})})
    assert_agrees(
        postmarg.marginals(tree, model=model, group="prior")["s"].pdf([0, 1]), stats.halfnorm.pdf([0, 1]), 1e-3
    )


def test_a_model_that_cannot_be_evaluated_leaves_the_draws():
    def broken(value):
        raise RuntimeError("no density")

    with pm.Model() as model:
        pm.CustomDist("x", logp=broken)
    with pytest.warns(postmarg.PostmargWarning, match="could not be evaluated.*no density"):
        assert_agrees(postmarg.marginals({"x": normals(0)}, model=model)["x"].pdf(0), stats.norm.pdf(0), 0.06)


@pytest.mark.filterwarnings("ignore::postmarg.PostmargWarning")  # a divergence or two
def test_bambi_with_a_varying_slope_on_a_factor_and_aliases():
    rng = np.random.default_rng(0)
    g, c = np.repeat(np.arange(8), 18), np.tile(np.arange(3), 48)
    data = {
        "g": g.astype(str),
        "c": np.array(["ctl", "lo", "hi"])[c],
        "y": rng.normal(size=(8, 3))[g, c] + rng.normal(size=144),
    }
    model = bmb.Model("y ~ c + (c|g)", pd.DataFrame(data))
    model.set_alias({"sigma": "sd", "c": "dose"})
    trace = model.fit(chains=2, cores=1, target_accept=0.95, random_seed=1, progressbar=False)
    result = postmarg.marginals(trace, model=model, var_names=["sd", "dose", "Intercept"])
    assert all(marginal.reliable and marginal.method in ("stein", "conditional") for marginal in result.values())


def test_nutpies_unlabelled_gradients():
    with pm.Model() as model:
        pm.Normal("x", MEANS)
        pm.Gamma("s", 3, 1)
    options = {"store_gradient": True, "store_unconstrained": True, "progress_bar": False}
    trace = nutpie.sample(nutpie.compile_pymc_model(model), chains=4, cores=1, seed=1, **options)
    posterior, statistics = (xr.Dataset(dict(trace[name].data_vars)) for name in ("posterior", "sample_stats"))
    bare = statistics[["gradient", "unconstrained_draw"]].drop_vars("unconstrained_parameter")
    result = postmarg.marginals(xr.DataTree.from_dict({"posterior": posterior[["s", "x"]], "sample_stats": bare}))
    assert_agrees(result["x[1, 0]"].pdf(3), stats.norm.pdf(0), 1e-3)
    assert_agrees(result["s"].pdf(2), stats.gamma.pdf(2, 3), 1e-3)


GROUP = np.arange(300) % 6


def test_numpyro_with_numpy_indices_leaves_jax_as_it_was():
    y, traced = np.random.default_rng(0).normal(size=300), []

    def model(y):
        with numpyro.plate("groups", 6):
            a = numpyro.sample("a", dist.Normal(0, 5))
        numpyro.deterministic("odds", jax.numpy.exp(a[0]))
        numpyro.sample("y", dist.Normal(a[GROUP], 1), obs=y)

    own = jax.jit(lambda x: traced.append(x) or x[GROUP])
    own(jax.numpy.ones(6))
    mcmc = numpyro.infer.MCMC(numpyro.infer.NUTS(model), num_warmup=300, num_samples=2000, progress_bar=False)
    mcmc.run(jax.random.key(0), y)
    result, variance = postmarg.marginals(mcmc), 1 / (50 + 1 / 25)
    mean, sd = variance * y[GROUP == 0].sum(), np.sqrt(variance)
    assert_agrees(result["a[0]"].pdf(mean), stats.norm.pdf(0, 0, sd), 1e-3)
    assert_agrees(result["odds"].pdf(np.exp(mean)), stats.norm.pdf(0, 0, sd) / np.exp(mean), 2e-3)
    assert (own(jax.numpy.ones(6)).dtype, len(traced)) == (np.float32, 1)
    assert numpyro.infer.Predictive(model, mcmc.get_samples())(jax.random.key(1), None)["y"].shape == (2000, 300)


def test_a_numpyro_run_that_subsamples_falls_back_on_its_draws():
    def model(y):
        mu = numpyro.sample("mu", dist.Normal())
        with numpyro.plate("rows", 100, subsample_size=50):
            numpyro.sample("y", dist.Normal(mu, 10), obs=numpyro.subsample(y, 0))

    kernel = numpyro.infer.HMCECS(numpyro.infer.NUTS(model))
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=200, num_samples=SHAPE[1], progress_bar=False)
    mcmc.run(jax.random.key(0), jax.numpy.zeros(100))
    with pytest.warns(postmarg.PostmargWarning, match="no gradients"):
        assert_agrees(postmarg.marginals(mcmc)["mu"].pdf(0), 1 / np.sqrt(np.pi), 0.15)


def test_two_threads_that_overlap_restore_the_limit():
    def limits():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    entered, may_leave = threading.Event(), threading.Event()

    def second():
        with single_threaded():
            entered.set()
            may_leave.wait(10)

    with threadpool_limits(2, "blas"):
        before, thread = limits(), threading.Thread(target=second)
        with single_threaded():
            thread.start()
            entered.wait(10)
            assert 1 in limits()
        may_leave.set()
        thread.join()
        assert limits() == before == {2}


def test_a_numpyro_trace_is_matched_to_its_run_by_value():
    def model(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("b", dist.Normal(np.zeros((2, 2)))), 1), obs=y)

    y = np.array([[0.1, 0.2], [0.3, 0.4]])
    mcmc = numpyro.infer.MCMC(numpyro.infer.NUTS(model), num_warmup=200, num_samples=2000, progress_bar=False)
    mcmc.run(jax.random.key(0), y)
    coords = {"g": ["z", "a"], "k": ["u", "v"]}
    posterior = xr.Dataset({"b": (("chain", "draw", "g", "k"), mcmc.get_samples(group_by_chain=True)["b"])}, coords)
    result = postmarg.marginals(posterior.sortby("g").transpose(..., "k", "g").isel(draw=slice(500, None)), model=mcmc)
    for label, mean in {"b[u, z]": 0.05, "b[v, z]": 0.1, "b[u, a]": 0.15, "b[v, a]": 0.2}.items():
        assert_agrees(result[label].quantile(0.5), mean, 0.01)

    trace = xr.DataTree.from_dict({"posterior": posterior, "observed_data": xr.Dataset({"y": (("g", "k"), y)})})
    mcmc.run(jax.random.key(1), y)
    assert postmarg.marginals(trace, model=mcmc)["b[z, u]"].method == "stein"
    mcmc.run(jax.random.key(1), 2 * y)
    with pytest.warns(postmarg.PostmargWarning, match="other data"):
        assert postmarg.marginals(trace, model=mcmc)["b[z, u]"].method == "smooth"
    with pytest.warns(postmarg.PostmargWarning, match="not those of the MCMC object"):
        postmarg.marginals(posterior, model=mcmc)


@pytest.mark.parametrize("cause", ["observed variable", "transform of 'b'"])
def test_prior_draws_that_the_models_gradients_do_not_fit(cause):
    with pm.Model() as model:
        seen = pm.Normal("seen", pm.Normal("a"), 1, observed=[0.5])
        if cause == "observed variable":
            pm.Normal("b", 0.1 * seen[0], 1)
        else:
            pm.Normal("b", [0, 0.1], 1, transform=pm.distributions.transforms.ordered)
        trace = pm.sample_prior_predictive(1000, random_seed=1)
    with pytest.warns(postmarg.PostmargWarning, match=cause):
        assert_agrees(postmarg.marginals(trace, model=model, group="prior")["a"].cdf(0), 0.5, 0.05)


def test_a_gradient_that_overflows_leaves_the_draws():
    with pm.Model() as model:
        a = pm.Normal("a")
        pm.Potential("nothing", 1e-30 * pm.math.sqrt(abs(a + 2) + a + 2))
    with pytest.warns(postmarg.PostmargWarning, match="gradient of 'a' is NaN"):
        assert_agrees(postmarg.marginals({"a": normals(0)}, model=model)["a"].cdf(0), 0.5, 0.03)


def test_bambi_with_a_categorical_response_and_a_factor():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": rng.choice(list("zam"), 150, p=[0.2, 0.3, 0.5]), "k": rng.choice(list("qrp"), 150)})
    model = bmb.Model("k ~ g", data.astype("category"), family="categorical")
    trace = model.fit(draws=1000, tune=400, chains=2, cores=1, progressbar=False, random_seed=1)
    for m in postmarg.marginals(trace, model=model).values():
        assert (m.method, m.reliable) == ("stein", True)
        assert float(m.cdf(np.median(m.draws))) == pytest.approx(0.5, abs=0.06)
