"""Weights, and moving a run to another posterior. The draws are N(0, 1), and a tilt of t x makes them N(t, 1)."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from getdist import MCSamples
from scipy import special, stats

import postmarg
from tests.helpers import assert_agrees, normals

pytestmark = pytest.mark.filterwarnings("ignore::postmarg.PostmargWarning")
X, Y = normals(0), normals(1)
DRAWS, GRADIENTS, LP = {"x": X, "y": Y}, {"x": -X, "y": -Y}, -(X * X + Y * Y) / 2
OTHER_NAMES = ["weights_norm", "is_weight", "nested_weight", "log10_weight", "weight_1", "wgt"]


def mean_of(source, **options):
    marginal = postmarg.marginals(source, var_names="x", **options)["x"]
    assert marginal.reliable
    return marginal.mean(), marginal.method


def model(tilt=0.0):
    with pm.Model() as built:
        pm.Normal("x", tilt), pm.Normal("y")
    return built


def trace():
    dims = ("chain", "draw")
    posterior = xr.Dataset({name: (dims, values) for name, values in DRAWS.items()})
    return xr.DataTree.from_dict({"posterior": posterior, "sample_stats": xr.Dataset({"lp": (dims, LP)})})


@pytest.mark.parametrize("tilt", [0.01, 0.04, 0.5])
@pytest.mark.parametrize("of_the_target", [False, True])
@pytest.mark.parametrize("kind", ["gradients", "log_density"])
def test_weights_change_the_answer_whichever_posterior_the_gradients_belong_to(tilt, of_the_target, kind):
    given = GRADIENTS | {"x": tilt * of_the_target - X} if kind == "gradients" else LP + of_the_target * tilt * X
    mean, method = mean_of(DRAWS, log_weights=tilt * X + 5000, **{kind: given})
    assert abs(mean.value - tilt) < 4 * mean.stderr < 0.12
    if tilt == 0.5 and (of_the_target or kind == "log_density"):
        assert (method != "smooth", mean.stderr < 2e-3) == (True, True)


@pytest.mark.parametrize("tilt", [0, 0.02])
def test_the_stored_log_density_shows_which_model_was_passed(tilt):
    mean, _ = mean_of(trace(), model=model(tilt), weights=np.exp(0.02 * X))
    assert_agrees(mean, 0.02, 0.02)


@pytest.mark.parametrize("options", [{"gradients": GRADIENTS}, {"log_density": LP}, {"model": model()}], ids=range(3))
def test_reweight_keeps_the_gain(options):
    mean, method = mean_of(DRAWS, reweight=lambda p: 0.3 * p["x"] - p["x"] ** 2 / 2, **options)
    assert method != "smooth"
    assert_agrees(mean, 0.15, 3e-3)


def test_reweight_on_a_bounded_scale_and_in_pairs():
    tau = np.random.default_rng(0).gamma(3, size=X.shape)
    options = {"gradients": {"x": -X, "tau": 2 / tau - 1}, "bounds": {"tau": (0, None)}}
    joint = postmarg.pairs({"x": X, "tau": tau}, reweight=lambda p: -p["tau"] / 2, **options)
    assert_agrees(joint["x", "tau"].pdf(0, 2), stats.norm.pdf(0) * stats.gamma(3, scale=2 / 3).pdf(2), 0.01)


def test_a_new_prior_on_a_stored_column_of_a_run_with_its_own_weights():
    x, y = 1.2 * X.ravel(), Y.ravel()
    own, table = np.exp(x * x * (1 / 1.44 - 1) / 2), np.column_stack([x, y, x + y])
    run = MCSamples(samples=table, weights=own, loglikes=(x * x + y * y) / 2, names=["x", "y", "h*"])
    for options in ({"reweight": lambda p: 0.3 * p["h"]}, {"weights": np.exp(0.3 * x)}):
        assert_agrees(mean_of(run, **options)[0], 0.3, 3e-3)
    assert_agrees(postmarg.marginals(run, weights=2 * own, var_names="x")["x"].sd(), 1, 1e-3)  # not counted twice


@pytest.mark.parametrize("height", [-0.1, -np.inf])
@pytest.mark.parametrize("options", [{"gradients": GRADIENTS}, {"log_density": LP}], ids=range(2))
def test_a_step_or_a_new_cut_is_not_lost(height, options):
    mean, _ = mean_of(DRAWS, reweight=lambda p: height if p["x"] + p["y"] > 0 else 0.0, **options)
    assert abs(mean.value - np.tanh(height / 2) / np.sqrt(np.pi)) < 4 * mean.stderr < 0.1


def test_too_few_effective_draws_are_flagged_and_bad_arguments_refused():
    marginal = postmarg.marginals(DRAWS, gradients=GRADIENTS, reweight=lambda p: 3 * p["x"])["x"]
    assert (marginal.reliable, "dominated by few draws" in " ".join(marginal.notes)) == (False, True)
    for options, message in (
        ({"reweight": X}, "as log_weights="),
        ({"reweight": lambda p: np.log(p["x"])}, "NaN"),
        ({"reweight": lambda p: p["x"] > 0}, "return 0 or -np.inf"),
        ({"reweight": lambda p: -np.inf}, "weight zero"),
        ({"weights": X}, "log_weights="),
        ({"log_weights": X * np.nan}, "NaN"),
    ):
        with pytest.raises(postmarg.InputError, match=message):
            postmarg.marginals(DRAWS, **options)


def test_a_bayes_factor_after_reweighting_needs_the_prior():
    options = {"model": model(), "reweight": lambda p: -(p["x"] ** 2) / 2, "rng": 0}
    assert not postmarg.bayes_factor(trace(), "x", **options).reliable
    assert_agrees(postmarg.bayes_factor(trace(), "x", prior=stats.norm(0, 2), **options).bf01, 8**0.5, 1e-3)


@pytest.mark.parametrize(
    "name", ["weight", "Weights", "importance_weight", "log_weight", "logw", "lnWeight", *OTHER_NAMES]
)
def test_a_column_named_like_a_weight_is_one(name):
    column = 0.5 * X.ravel() / np.log(10) ** ("10" in name) if name.startswith("l") else np.exp(0.5 * X.ravel())
    for source in (table := pd.DataFrame({"x": X.ravel(), name: column}), {"x": X.ravel(), name: column}):
        result = postmarg.marginals(source)
        assert (list(result), list(result.skipped), "weights=False" in result.cautions[0]) == (["x"], [name], True)
        assert_agrees(result["x"].mean(), 0.5, 0.06)
    assert list(postmarg.marginals(table, weights=False)) == ["x", name]


def test_a_column_that_spans_hundreds_of_decades_has_a_summary():
    logs = np.concatenate([-np.geomspace(2000, 9, 2000), -8 - np.random.default_rng(0).exponential(0.5, 2000)])
    assert not postmarg.marginals({"tiny": np.exp(logs)[None]}).summary()["reliable"].any()


def test_bounds_and_angles_of_derived_quantities():
    derived = {"w": lambda p: np.arctan2(p["y"], p["x"] + 4) % (2 * np.pi), "r": lambda p: np.hypot(p["x"], p["y"])}
    result = postmarg.marginals(DRAWS, gradients=GRADIENTS, derived=derived, circular="w", bounds={"r": (0, None)})
    assert_agrees(result["w"].cdf(np.pi), 0.5, 0.02)
    assert abs(np.sin(result["w"].mean().value)) < 4 * result["w"].mean().stderr < 0.02
    assert (result["r"].support.lower, float(result["r"].pdf(-1))) == (0, 0)
    assert_agrees(result["r"].pdf([0.3, 2]), stats.rayleigh.pdf([0.3, 2]), 0.02)


def test_bounds_and_angles_of_contrasts():
    contrasts = {"turn": "0.3 * x - 0.3 * y", "sum": "x + y"}
    result = postmarg.marginals(DRAWS, contrasts=contrasts, circular="turn", bounds={"sum": (-9, 9)})
    assert_agrees(result["turn"].pdf(2 * np.pi), stats.norm(0, 0.18**0.5).pdf(0), 0.05)
    assert result["sum"].support.upper == 9


@pytest.mark.parametrize("options", [{"gradients": GRADIENTS}, {"log_density": LP}], ids=range(2))
def test_bounds_that_only_the_new_posterior_has(options):
    options = options | {"bounds": {"x": (0, None)}}
    mean, _ = mean_of(DRAWS, reweight=lambda p: 0.0 if p["x"] > 0 else -np.inf, **options)
    assert_agrees(mean, np.sqrt(2 / np.pi), 0.03 if "gradients" in options else 0.003)
    with pytest.raises(postmarg.InputError, match="outside its bounds"):
        postmarg.marginals(DRAWS, reweight=lambda p: p["x"], **options)


def test_slight_weights_count_though_they_are_rounded_or_in_a_column():
    weights = np.round(100 * np.exp(0.08 * X))
    assert_agrees(mean_of(DRAWS, weights=weights, log_density=LP)[0], 0.08, 0.03)
    table = pd.DataFrame({"x": X.ravel(), "grad_x": -X.ravel(), "weight": np.exp(0.08 * X.ravel())})
    assert_agrees(mean_of(table)[0], 0.08, 0.25)


def test_the_weights_of_a_mixture_are_parameters():
    assert len(postmarg.marginals({"weight_1": special.expit(X), "weight_2": special.expit(Y)})) == 2
