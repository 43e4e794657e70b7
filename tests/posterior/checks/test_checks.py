"""Each fault is flagged with a remedy, and sound input is not."""

import itertools

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import postmarg
from postmarg.adapters.traces.trace import dataset_from_arrays
from postmarg.arviz_compat import arviz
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


def with_divergences(x, diverging):
    dims = ("chain", "draw")
    posterior = xr.Dataset({"x": ((*dims, "i"), x)})
    groups = {
        "posterior": posterior,
        "gradients": -posterior,
        "sample_stats": xr.Dataset({"diverging": (dims, diverging)}),
    }
    return flagged(xr.DataTree.from_dict(groups))


@pytest.mark.parametrize("count", [1, 10, 30])
def test_a_few_scattered_divergences_are_one_caution(count):
    result = with_divergences(normals(0, 50), np.random.default_rng(1).permutation(4000).reshape(SHAPE) < count)
    assert all(marginal.reliable for marginal in result.values())
    (caution,) = result.cautions
    assert f"{count} divergence" in caution
    assert repr(result.summary()).count("Caution:") == result.summary()._repr_html_().count("Caution:") == 1


def test_divergences_flag_the_marginal_in_whose_tail_they_gather():
    x = normals(0, 3)
    result = with_divergences(x, x[..., 1] > 3)
    assert [marginal.reliable for marginal in result.values()] == [True, False, True]
    assert f"{(x[..., 1] > 3).sum()} divergences, gathered in the upper tail" in result["x[1]"].notes[0]


def test_many_divergences_flag_every_marginal():
    result = with_divergences(normals(0, 3), np.random.default_rng(1).random(SHAPE) < 0.03)
    assert not any(marginal.reliable for marginal in result.values())


def test_a_short_stall_is_a_caution_and_flags_only_a_tail():
    x = normals(0, 2)
    x[2, 400:440] = [0.3, -2.6]
    result = flagged({"x": x}, gradients={"x": -x})
    assert ([marginal.reliable for marginal in result.values()], len(result.cautions)) == ([True, False], 1)
    assert ("stalled for 40 draws" in result.cautions[0], "in a tail" in result["x[1]"].notes[0]) == (True, True)


@pytest.mark.parametrize("method", ["auto", "kde"])
def test_a_small_point_mass_is_flagged(method):
    x = np.where(np.random.default_rng(1).random(SHAPE) < 0.005, 0.7, normals(0))
    assert "equal 0.7 exactly" in flagged({"x": x}, method=method)["x"].notes[0]


def test_when_the_model_gave_the_gradients_the_draws_are_blamed():
    with pm.Model() as model:
        pm.Normal("x")
    note = flagged({"x": 0.7 * normals(0)}, model=model)["x"].notes[0]
    assert (note.startswith("These draws do not follow this posterior"), "their sign" in note) == (True, False)


@pytest.mark.parametrize("target_accept", [0.8, 0.95, 0.99])
def test_tau_of_the_centred_eight_schools_is_flagged_with_or_without_its_divergences(target_accept):
    from models.hierarchical import EFFECTS, ERRORS, hierarchy_model

    model = hierarchy_model(EFFECTS, ERRORS, centred=True)
    trace = pm.sample(
        1000, chains=8, cores=1, model=model, target_accept=target_accept, random_seed=1, progressbar=False
    )
    bare = {name: trace["posterior"][name].to_numpy() for name in ("mu", "tau", "theta")}
    for source, chains in itertools.product(
        (trace, dataset_from_arrays(bare).assign_coords(chain=range(8))), ([0, 1, 2, 3], [4, 5, 6, 7])
    ):
        assert not flagged(source, model=model, var_names="tau", coords={"chain": chains})["tau"].reliable


def test_a_funnel_that_was_sampled_exactly_is_not_flagged():
    v, z = 1.5 * normals(0), normals(1, 4)
    gradients = {"v": (z**2).sum(-1) - 4 - v / 2.25, "y": -z * np.exp(-v[..., None])}
    marginal = postmarg.marginals({"v": v, "y": z * np.exp(v[..., None])}, gradients=gradients, var_names="v")["v"]
    assert_agrees(marginal.pdf([-3, 0, 3]), stats.norm.pdf([-3, 0, 3], 0, 1.5), 0.03)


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


@pytest.mark.parametrize("seed", range(2))
def test_values_on_an_uneven_lattice_give_a_smooth_curve(seed):
    """A bisection stops at one depth for most draws, and goes one halving further for a few."""
    rng, step = np.random.default_rng(seed), 2.0**-13
    cells = rng.power(3, 50_000) // step + np.where(rng.random(50_000) < 0.05, rng.choice([0.25, 0.75], 50_000), 0.5)
    marginal = postmarg.marginals({"x": step * cells.reshape(4, -1)}, bounds={"x": (0, 1)}, method="smooth")["x"]
    x = np.linspace(0.8, 0.998, 3000)
    assert (marginal.reliable, len(marginal.hdi(0.9).value)) == (True, 1)
    assert marginal.pdf(x).value == pytest.approx(3 * x**2, rel=0.06)
