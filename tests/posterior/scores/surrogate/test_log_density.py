"""Marginals from the log density alone, against exact ones."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.graph import Op
from scipy import stats

import postmarg
from models import effects
from models.generated import generate_with_log_density, judge
from postmarg.demo.pima import pima
from postmarg.posterior.scores.surrogate import fit
from tests.helpers import SHAPE, assert_agrees, flagged, misfitted, normals

X = np.array([-1.5, 0, 0.8])


def normal_and_gamma(seed=0):
    """τ ~ gamma(3), and x ~ N(0, 1/τ) in three dimensions, so that each x is Student's t on 6 degrees of freedom."""
    tau = np.random.default_rng(seed).gamma(3, 1 / 3, SHAPE)
    x = normals(seed + 1, 3) / np.sqrt(tau)[..., None]
    return {"tau": tau, "x": x}, log_density({"tau": tau, "x": x})


def log_density(p):
    return 3.5 * np.log(p["tau"]) - p["tau"] * (3 + np.sum(p["x"] ** 2, axis=-1) / 2)


BOUNDS = {"tau": (0, None)}


@pytest.mark.parametrize("form", ["array", "name", "function", "table"])
def test_every_form_of_the_log_density(form):
    draws, lp = normal_and_gamma()
    given = {"array": lp, "name": "lp", "function": log_density, "table": lp.ravel()[::-1]}[form]
    source = draws | {"lp": lp} if form == "name" else draws
    if form == "table":
        columns = {"chain": np.repeat(range(4), 1000), "draw": np.tile(range(1000), 4), "tau": draws["tau"].ravel()}
        source = pd.DataFrame(columns | {f"x[{j}]": draws["x"][..., j].ravel() for j in range(3)})[::-1]
    result = postmarg.marginals(source, log_density=given, bounds=BOUNDS)
    assert [(m.method, m.reliable) for m in result.values()] == [("surrogate", True)] * 4
    assert "from the log density" in result["tau"].notes[0]
    assert_agrees(result["x[1]"].pdf(X), stats.t(6).pdf(X), 3e-3)
    assert_agrees(result["tau"].pdf([0.4, 2]), stats.gamma(3, scale=1 / 3).pdf([0.4, 2]), 3e-3)
    assert_agrees(result["tau"].sd(), 3**-0.5, 0.012)  # the tail beyond the draws is in doubt


def test_contrasts_derived_quantities_weights_and_a_bayes_factor(tmp_path):
    x = 1.3 * normals(0, 3)
    lp = -np.sum(x**2, axis=-1) / 2
    options = {"log_density": lp, "weights": np.exp(lp * (1 - 1 / 1.69))}
    derived = {"norm": lambda p: np.linalg.norm(p["x"]), "product": lambda p: p["x"][0] * p["x"][1]}
    result = postmarg.marginals({"x": x}, var_names="x[0] - x[1]", derived=derived, **options)
    assert {marginal.method for marginal in result.values()} == {"surrogate"}
    assert_agrees(result["x[0] - x[1]"].pdf(X), stats.norm(0, 2**0.5).pdf(X), 1e-3)
    assert_agrees(result["norm"].mean(), stats.chi(3).mean(), 1e-3)
    assert_agrees(result["product"].pdf(1), 0.421024 / np.pi, 0.03)
    result.save(tmp_path / "result.nc")
    assert postmarg.load(tmp_path / "result.nc").report() == result.report()
    assert_agrees(postmarg.bayes_factor({"x": x}, "x[0]", prior=stats.norm(0, 3), **options).bf01, 3, 1e-3)


def test_a_far_null_by_a_function_without_gradients():
    options = {"log_density": lambda p: -np.sum(p["x"] ** 2) / 2, "prior": stats.norm(0, 3), "ref_val": 6}
    factor = postmarg.bayes_factor({"x": normals(0, 2)}, "x[0]", **options)
    assert factor.method == "sliding"
    assert_agrees(factor.log_bf10, 16 - np.log(3), 1e-3)


def test_a_poor_surrogate_costs_no_bias(monkeypatch):
    """The surrogate is made to miss by a ripple along x and by one along another coordinate."""
    monkeypatch.setattr(
        fit, "best_surrogate", misfitted(lambda z: 0.1 * np.sin(3 * z).sum(1), lambda z: 0.3 * np.cos(3 * z))
    )
    found = [
        postmarg.marginals({"x": (x := normals(k, 2))}, log_density=-(x**2).sum(-1) / 2)["x[0]"] for k in range(20)
    ]
    points = np.linspace(-2, 2, 21)
    z = np.array([(m.pdf(points).value - stats.norm.pdf(points)) / m.pdf(points).stderr for m in found])
    assert {marginal.method for marginal in found} == {"surrogate"}
    assert 0.4 < np.sqrt(np.mean(z**2)) < 1.2
    assert_agrees(found[0].pdf(X), stats.norm.pdf(X), 0.015)
    assert_agrees(found[0].sd(), 1, 5e-3)
    monkeypatch.setattr("postmarg.posterior.fitting.way_back._divided", lambda curve, *_: curve)
    monkeypatch.setattr("postmarg.posterior.methods.judge._audited", lambda *_: None)
    uncorrected = postmarg.marginals({"x": x}, log_density=-(x**2).sum(-1) / 2)["x[0]"]
    with pytest.raises(AssertionError):  # a negative control
        assert_agrees(uncorrected.pdf(X), stats.norm.pdf(X), 1)


def test_heavy_tails_and_a_hierarchy():
    x = normals(0, 5) / np.sqrt(np.random.default_rng(1).chisquare(3, (*SHAPE, 1)) / 3)
    marginal = postmarg.marginals({"x": x}, log_density=-4 * np.log1p((x**2).sum(-1) / 3), var_names="x[0]")["x[0]"]
    assert_agrees(marginal.pdf(X), stats.t(3).pdf(X), 3e-3)
    y, errors = np.array([2.0, 0, -1.1, -0.1, -0.9, 1]), np.array([1.5, 1, 1.6, 1.1, 0.9, 1])
    hierarchy = effects.normal_groups(y, errors, "half-normal")
    p = hierarchy.draw(normals(0, hierarchy.dimension))
    misses = (y - p["mu"][..., None] - p["tau"][..., None] * p["z"]) / errors
    lp = -((misses**2 + p["z"] ** 2).sum(-1) + p["tau"] ** 2 + p["mu"] ** 2) / 2
    effect = postmarg.marginals(p, log_density=lp, bounds=BOUNDS, derived={"x": hierarchy.effect})["x"]
    assert_agrees(effect.pdf(X + 0.1), hierarchy.law.pdf(X + 0.1), 0.02)


def test_the_papers_random_walk_needs_no_gradient():
    model = pima()
    result = postmarg.marginals(postmarg.random_walk(model.log_density, np.zeros(6), proposal_variance=7.5e-3, rng=0))
    for index, marginal in enumerate(result.values()):
        x = np.linspace(*np.quantile(marginal.draws, [0.005, 0.995]), 50)
        ours, kde = (
            np.mean((m.pdf(x).value - model.exact_marginal(index)(x)) ** 2) for m in (marginal, marginal.kde())
        )
        assert (marginal.method, kde > 10_000 * ours) == ("surrogate", True)


WRONG = {
    "chi-square": (lambda p, lp: (p, -2 * lp), "-2 times|unrelated"),
    "temperature": (lambda p, lp: (p, lp / 1.5), r"0\.6\d times"),
    "no prior": (lambda p, lp: (p, lp + 3 * p["tau"] - 2 * np.log(p["tau"])), "does not fit"),
    "a Jacobian too many": (lambda p, lp: (p, lp + np.log(p["tau"])), "does not fit"),
    "a missing Jacobian": (lambda p, lp: (p, lp - np.log(p["tau"])), "does not fit"),
    "out of step": (lambda p, lp: (p, np.roll(lp, 1)), "out of step"),
    "other chains": (lambda p, lp: (p, lp[::-1]), "unrelated|not among"),
    "a missing coordinate": (lambda p, lp: (p | {"x": p["x"][..., :2]}, lp), "not among the draws"),
}


@pytest.mark.parametrize("fault", WRONG)
def test_a_wrong_log_density_is_flagged_and_not_used(fault):
    draws, lp = WRONG[fault][0](*normal_and_gamma())
    with pytest.warns(postmarg.PostmargWarning, match=WRONG[fault][1]):
        marginal = postmarg.marginals(draws, log_density=lp, bounds=BOUNDS)["x[0]"]
    assert (marginal.method, marginal.reliable) == ("smooth", False)
    assert_agrees(marginal.pdf(X), stats.t(6).pdf(X), 0.1)


def test_derived_columns_are_not_taken_for_parameters():
    draws, lp = normal_and_gamma()
    more = {"sigma": draws["tau"] ** -0.5, "sum": draws["x"].sum(-1), "chi2": -2 * lp, "count": np.ones(SHAPE, int)}
    with pytest.warns(postmarg.PostmargWarning, match="If 'sigma' was the one sampled"):
        result = postmarg.marginals(draws | more, log_density=lp, bounds=BOUNDS)
    assert [result[name].method for name in ("tau", "x[0]", "sigma", "sum")] == ["surrogate"] * 4
    assert_agrees(result["sum"].pdf(X), stats.t(6, scale=3**0.5).pdf(X), 5e-3)


@pytest.mark.parametrize(("size", "count", "reason"), [(60, 1000, "60 dimensions"), (10, 50, "distinct draws")])
def test_where_no_surrogate_can_fit_the_draws_serve_alone(size, count, reason):
    x = normals(0, size, shape=(4, count))
    with pytest.warns(postmarg.PostmargWarning, match=reason):
        marginal = postmarg.marginals({"x": x}, log_density=-(x**2).sum(-1) / 2, var_names="x[0]")["x[0]"]
    assert (marginal.method, marginal.reliable) == ("smooth", True)
    with pytest.raises(postmarg.InputError, match=reason):
        postmarg.marginals({"x": x}, log_density=-(x**2).sum(-1) / 2, method="surrogate")


def test_a_stored_value_is_not_guessed_at():
    draws, lp = normal_and_gamma()
    with pytest.warns(postmarg.PostmargWarning, match='pass log_density="lp"'):
        assert postmarg.marginals(draws | {"lp": lp}, var_names="x[0]")["x[0]"].method == "smooth"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"log_density": "lq"}, "no variable or statistic 'lq'"),
        ({"log_density": "x"}, "3 values for each draw"),
        ({"log_density": np.ones(7)}, "log_density has shape"),
        ({"log_density": lambda p: p["y"]}, "failed at draw 0 with KeyError"),
        ({"discard": 1000}, "leaves nothing"),
        ({"discard": 1.5}, "discard must"),
        ({"thin": 0}, "thin must"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(postmarg.InputError, match=message):
        postmarg.marginals(normal_and_gamma()[0], **options)


class BlackBox(Op):
    itypes, otypes = (pt.dvector,), (pt.dscalar,)

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.array(-np.sum(inputs[0] ** 2) / 2)


@pytest.mark.filterwarnings("ignore:Numba will use object mode")
def test_a_pymc_likelihood_without_a_gradient():
    with pm.Model() as model:
        x, scale = pm.Flat("x"), pm.HalfFlat("scale")
        pm.Potential("likelihood", BlackBox()(pt.stack([x, scale])))
        pm.Deterministic("variance", scale**2)
    scale = np.abs(normals(1))
    result = postmarg.marginals({"x": normals(0), "scale": scale, "variance": scale**2}, model=model)
    assert {marginal.method for marginal in result.values()} == {"surrogate"}
    assert_agrees(result["scale"].pdf([0.1, 1]), stats.halfnorm.pdf([0.1, 1]), 2e-3)
    assert_agrees(result["variance"].pdf([0.1, 1]), stats.chi2(1).pdf([0.1, 1]), 2e-3)


def test_a_slice_of_the_benchmark():
    outcomes = [judge(generate_with_log_density(seed, longest=4000)) for seed in range(4_000_000, 4_000_040)]
    assert sum(outcome.worst > 6 or not outcome.reliable for outcome in outcomes) <= 1
    assert 0.93 < np.nanmean([outcome.covered for outcome in outcomes]) < 0.999
    assert np.mean([outcome.method == "surrogate" for outcome in outcomes]) > 0.5


def test_discard_and_thin_reach_the_log_density_and_the_weights():
    draws, lp = normal_and_gamma()
    lp[:, :100] = np.nan
    assert "NaN" in flagged(draws, log_density=lp, bounds=BOUNDS)["tau"].notes[0]
    marginal = postmarg.marginals(draws, log_density=lp, bounds=BOUNDS, weights=np.ones(SHAPE), discard=0.1, thin=2)[
        "tau"
    ]
    assert (marginal.method, marginal.draws.tolist()) == ("surrogate", draws["tau"][:, 100::2].ravel().tolist())


def test_a_line_on_uncentred_dates_has_two_free_parameters():
    slope, level = normals(0), normals(1)
    draws = {"slope": slope, "intercept": level - 60_000 * slope}
    marginal = postmarg.marginals(draws, log_density=-(slope**2 + level**2) / 2)["slope"]
    assert marginal.reliable
    assert_agrees(marginal.pdf(X), stats.norm.pdf(X), 0.06)


def test_warm_up_that_was_left_in_is_named():
    x = normals(0, 2)
    x[:, :3] += 30
    assert "discard=" in flagged({"x": x}, log_density=-(x**2).sum(-1) / 2).cautions[0]


@pytest.mark.parametrize(
    "seed",
    [5_106_142, 5_106_264, 5_106_101, 5_106_325, 5_106_272, 5_107_316],
    ids=["a cusp", "a sliver", "a tail that is lacking", "its moments", "a bulging spline", "a bump between draws"],
)
def test_the_band_holds_where_the_draws_cannot_check_the_surrogate(seed):
    outcome = judge(generate_with_log_density(seed))
    assert outcome.reliable
    assert outcome.worst < 5


@pytest.mark.parametrize("seed", [0, 2, 5])
def test_a_funnel_whose_neck_the_simulated_chains_seldom_enter(seed):
    z, at = normals(seed, 9), np.array([-1.5, 0, 1.5])
    draws, log_density = {"x": z[..., 0], "y": z[..., 1:] * np.exp(z[..., :1])}, -(z * z).sum(-1) / 2 - 8 * z[..., 0]
    result = postmarg.marginals(draws, log_density=log_density, var_names="x")
    assert_agrees(result["x"].pdf(at), stats.norm.pdf(at), 2e-3)


def test_a_slow_run_in_forty_dimensions_is_not_taken_for_narrower_than_its_law():
    z = normals(0, 40, shape=(4, 2000), autocorrelation=0.9)
    result = postmarg.marginals({"x": z}, log_density=-(z * z).sum(-1) / 2, var_names="x[20]")
    assert_agrees(result["x[20]"].pdf([-1, 0]), stats.norm.pdf([-1, 0]), 2e-3)
