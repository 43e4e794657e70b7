"""Each fault is flagged with a remedy, and sound input is not."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import postmarg
from postmarg.posterior.arviz_compat import arviz
from tests.helpers import SHAPE, assert_agrees, banana, correlated_normal, flagged, normals


def faults():
    rng = np.random.default_rng(0)
    x, positive = normals(0), rng.gamma(3, size=SHAPE)
    jumpy = np.abs(x) * np.where(rng.random(SHAPE) < 0.67, 1, -1)
    return {
        "wrong sign": (x, x),
        "missing Jacobian": (np.log(positive), 2 - positive),
        "out of step": (x, -np.roll(x, 1, axis=1)),
        "undeclared bound": (np.abs(x), -np.abs(x)),
        "undeclared bounds, flat": (rng.random(SHAPE), np.zeros(SHAPE)),
        "jump": (jumpy, -jumpy),
        "wrong scale": (x, -1.3 * x),
    }


@pytest.mark.parametrize("fault", faults())
@pytest.mark.parametrize(("method", "used"), [("auto", "smooth"), ("stein", "stein"), ("sensitivity", "sensitivity")])
def test_wrong_gradients_are_flagged(fault, method, used):
    x, gradient = faults()[fault]
    marginal = flagged({"x": x}, gradients={"x": gradient}, method=method)["x"]
    assert (marginal.reliable, marginal.pdf(0.5).reliable, marginal.method) == (False, False, used)
    assert "Check their sign" in marginal.notes[0]


def test_a_jump_that_both_simple_moments_miss_is_flagged():
    """Jumps up at ±a and down at ±b, with a f(a) = b f(b), leave E[g] and E[x g + 1] at zero."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=20_000)
    x = x[(rng.random(x.size) < 0.4) | ((np.abs(x) > 0.5) & (np.abs(x) < 1.62))][:4000].reshape(SHAPE)
    assert not flagged({"x": x}, gradients={"x": -x})["x"].reliable


def test_gradients_that_overflow_are_flagged():
    x = normals(0)
    assert not flagged({"x": x}, gradients={"x": -1e200 * x})["x"].reliable


def test_the_fallback_finds_an_undeclared_bound():
    x = np.abs(normals(0))
    assert_agrees(flagged({"x": x}, gradients={"x": -x})["x"].pdf([0.1, 1]), stats.halfnorm.pdf([0.1, 1]), 0.06)


def test_one_wrong_gradient_does_not_spoil_the_others():
    draws, gradients = correlated_normal(0)
    gradients["x"][..., 1] += 2
    result = flagged(draws, gradients=gradients)
    assert [marginal.reliable for marginal in result.values()] == [True, False, True]
    assert_agrees(result["x[0]"].pdf([-1, 0, 1]), stats.norm.pdf([-1, 0, 1]), 0.04)


def test_a_random_walk_shifted_by_one_step_is_flagged(pima_trace):
    beta, gradient = (pima_trace[group]["beta"].to_numpy() for group in ("posterior", "gradients"))
    result = flagged({"beta": beta[:, 1:]}, gradients={"beta": gradient[:, :-1]}, coords={"beta_dim_0": [3]})
    assert "out of step" in result["beta[3]"].notes[0]


def spoiled(kind):
    x = normals(0, autocorrelation=0.995 if kind == "ESS" else 0)
    if kind == "R-hat":
        x[0] += 0.5
    if kind == "stuck":
        x[2, 400:500] = x[2, 400]
    if kind == "equal 0 exactly":
        x = np.maximum(x, 0)
    return x


@pytest.mark.parametrize("kind", ["R-hat", "ESS", "stuck", "equal 0 exactly"])
@pytest.mark.parametrize("method", ["auto", "kde"])
def test_bad_chains_are_flagged(kind, method):
    x = spoiled(kind)
    marginal = flagged({"x": x}, gradients={"x": -x}, method=method)["x"]
    assert not marginal.reliable
    assert any(kind in note for note in marginal.notes)


def test_divergences_are_flagged():
    x, dims = normals(0), ("chain", "draw")
    groups = {"posterior": xr.Dataset({"x": (dims, x)}), "sample_stats": xr.Dataset({"diverging": (dims, x > 3)})}
    marginal = flagged(xr.DataTree.from_dict(groups), gradients={"x": -x})["x"]
    assert not marginal.reliable
    assert f"{(x > 3).sum()} divergences" in marginal.notes[0]


@pytest.mark.parametrize("keep_stats", [True, False])
def test_tau_of_centered_eight_is_flagged(keep_stats):
    from models.hierarchical import EFFECTS, ERRORS, hierarchy_model

    trace = arviz().load_arviz_data("centered_eight")
    trace = trace if keep_stats else {name: trace["posterior"][name].to_numpy() for name in ("mu", "tau", "theta")}
    tau = flagged(trace, model=hierarchy_model(EFFECTS, ERRORS, centred=True), var_names="tau")["tau"]
    assert not tau.reliable
    assert not any("does not belong" in note for note in tau.notes)


@pytest.mark.filterwarnings("ignore::postmarg.PostmargWarning")
def test_under_one_percent_of_sound_marginals_are_flagged():
    draws, gradients = correlated_normal(0, 500, autocorrelation=0.5)
    verdicts = [marginal.reliable for marginal in postmarg.marginals(draws, gradients=gradients).values()]
    for seed in range(100):
        draws, gradients = banana(seed, autocorrelation=0.6)
        verdicts += [marginal.reliable for marginal in postmarg.marginals(draws, gradients=gradients).values()]
    assert np.mean(verdicts) > 0.99


def test_no_gradients_is_one_warning_that_says_how_to_get_them():
    with pytest.warns(postmarg.PostmargWarning, match="model=.*gradients=") as caught:
        result = postmarg.marginals({"x": normals(0, 3)})
    assert [warning.filename for warning in caught] == [__file__]
    assert all(marginal.reliable for marginal in result.values())
