"""The user's own functions of one draw, against the laws that they are known to have."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import postmarg
from tests.adapters.samplers.test_pymc import exact_draws
from tests.helpers import assert_agrees, correlated_normal, flagged, normals

DRAWS = {"a": normals(0), "b": normals(1), "v": normals(2, 3), "w": normals(3, 50), "big": normals(4, 300)}
LEVELS = [0.03, 0.2, 0.45, 0.8, 0.97]


def marginal_of(function, **options):
    gradients = {name: -values for name, values in DRAWS.items()}
    return postmarg.marginals(DRAWS, gradients=gradients, derived={"x": function}, var_names="x", **options)["x"]


SMOOTH = {
    "ratio": (lambda p: p["a"] / p["b"], stats.cauchy(), 0.04),
    "square": (lambda p: p["a"] ** 2, stats.chi2(1), 2e-3),
    "short norm": (lambda p: np.linalg.norm(p["v"]), stats.chi(3), 2e-3),
    "long norm": (lambda p: np.linalg.norm(p["big"]), stats.chi(300), 2e-3),
    "distance from a point": (lambda p: np.sum((p["w"] - 0.5) ** 2), stats.ncx2(50, 12.5), 3e-3),
    "share of variance": (lambda p: 1 / (1 + p["big"] @ p["big"] / (p["w"] @ p["w"])), stats.beta(25, 150), 2e-3),
    "mean": (lambda p: p["big"].mean(), stats.norm(0, 300**-0.5), 5e-3),
    "exponential of a mean": (lambda p: np.exp(p["w"].mean()), stats.lognorm(50**-0.5), 2e-3),
    "kink beside a straight line": (lambda p: p["a"] + abs(p["b"]), stats.skewnorm(1, 0, 2**0.5), 0.03),
}


@pytest.mark.parametrize("name", SMOOTH)
def test_a_smooth_function_uses_the_gradients(name):
    function, law, precision = SMOOTH[name]
    marginal = marginal_of(function)
    assert (marginal.method in ("stein", "conditional"), marginal.reliable) == (True, True)
    assert_agrees(marginal.pdf(law.ppf(LEVELS)), law.pdf(law.ppf(LEVELS)), precision)


def test_a_prediction_averaged_over_the_data():
    """The truth is a plain simulation of 400,000 draws, on 40 correlated coefficients."""
    x = np.random.default_rng(0).normal(0.1, 0.2, (30, 40))
    draws, gradients = correlated_normal(0, 40)
    derived = {"p": lambda p: special.expit(1 + x @ p["x"] / 3).mean()}
    marginal = postmarg.marginals(draws, gradients=gradients, derived=derived, var_names="p")["p"]
    many = special.expit(1 + correlated_normal(1, 40, shape=(1, 400_000))[0]["x"][0] @ x.T / 3).mean(axis=1)
    assert marginal.method == "stein"
    assert_agrees(marginal.cdf(np.quantile(many, [0.2, 0.5, 0.8])), [0.2, 0.5, 0.8], 3e-3, truth_error=3e-3)


KINKED = {
    "absolute value": (lambda p: abs(p["a"]), stats.halfnorm()),
    "maximum": (lambda p: max(p["a"], p["b"]), stats.skewnorm(1)),
    "slight kink": (lambda p: p["a"] + 0.02 * max(p["a"] - 2.5, 0), stats.norm()),
    "slight jump": (lambda p: p["a"] + 0.01 * (p["a"] > 2.5), stats.norm()),
}


@pytest.mark.parametrize("name", KINKED)
def test_a_function_with_a_kink_gets_an_honest_curve_from_the_draws(name):
    function, law = KINKED[name]
    marginal = marginal_of(function)
    assert (marginal.method, marginal.reliable, "kink" in marginal.notes[0]) == ("smooth", True, True)
    assert_agrees(marginal.pdf(law.ppf(LEVELS)), law.pdf(law.ppf(LEVELS)), 0.15)


def test_an_atom_is_flagged():
    with pytest.warns(postmarg.PostmargWarning, match="equal -1 exactly"):
        assert not marginal_of(lambda p: max(p["a"], -1.0)).reliable


def test_a_stored_function_of_the_parameters_is_never_held_fixed():
    a, rng = normals(0), np.random.default_rng(0)
    derived = {
        "x": lambda p: p["twice"] + p["a"],
        "noisy": lambda p: p["a"] + rng.normal(),
    }
    result = postmarg.marginals({"a": a, "twice": 2 * a}, gradients={"a": -a}, derived=derived)
    assert "uses 'twice'" in result["x"].notes[0]
    assert "does not reproduce" in result["noisy"].notes[0]
    assert_agrees(result["x"].pdf([0, 3]), stats.norm(0, 3).pdf([0, 3]), 0.05)


def test_a_function_that_fails_only_away_from_the_draws_falls_back():
    known = dict.fromkeys(DRAWS["a"].ravel(), 1.0)
    assert "cannot be computed" in marginal_of(lambda p: known[p["a"]] * p["a"]).notes[0]


def test_arrays_chains_of_functions_selection_and_contrasts():
    x = np.random.default_rng(0).gamma(3, size=(4, 1000, 2))

    def logarithm(p):
        own = p["x"]
        own[:] = np.log(own)  # in place, which must not reach the draws
        return own

    options = {"gradients": {"x": 2 / x - 1}, "bounds": {"x": (0, None)}}
    options["derived"] = {"log": logarithm, "share": lambda p: special.expit(p["log"][0] - p["log"][1])}
    result = postmarg.marginals({"x": x}, var_names=["x[0]", "log[1]"], **options)
    assert list(result) == ["x[0]", "log[1]", "share"]
    assert_agrees(result["share"].pdf([0.2, 0.5]), stats.beta(3, 3).pdf([0.2, 0.5]), 5e-3)
    assert_agrees(result["log[1]"].mean(), special.digamma(3), 1e-3)
    assert list(postmarg.marginals({"x": x}, var_names="~log", **options)) == ["x[0]", "x[1]", "share"]
    factor = postmarg.bayes_factor({"x": x}, "share", ref_val=0.5, prior=stats.uniform(), **options)
    assert_agrees(factor.bf01, 1.875, 2e-3)


def test_draws_in_another_order_and_a_table_without_gradients():
    x = normals(0, 2).reshape(-1, 2)[np.random.default_rng(0).integers(0, 2000, 4000)][None]
    draws = {"a": x[..., 0], "b": x[..., 1], "one": np.ones((1, 4000))}
    derived = {"x": lambda p: p["one"] * np.hypot(p["a"], p["b"])}
    marginal = flagged(draws, gradients={"a": -draws["a"], "b": -draws["b"]}, derived=derived)["x"]
    assert_agrees(marginal.pdf([0.5, 2]), stats.chi(2).pdf([0.5, 2]), 3e-3)
    table = pd.DataFrame({name: values.ravel() for name, values in DRAWS.items() if values.ndim == 2})
    assert_agrees(flagged(table, derived={"x": lambda p: p["a"] + p["b"]})["x"].sd(), 2**0.5, 0.02)


def test_a_model_with_many_inputs_and_a_function_of_its_deterministics():
    rows = np.random.default_rng(0).normal(size=(20, 60)) / 8
    with pm.Model() as model:
        beta = pm.Normal("beta", shape=60)
        pm.Deterministic("line", pm.math.dot(rows, beta))
        pm.Deterministic("bent", pm.math.sinh(pm.math.dot(rows[:10], beta)))
        pm.Dirichlet("share", [2, 3, 4])
    derived = {"odds": lambda p: p["share"][0] / p["share"][1]}
    result = postmarg.marginals(exact_draws(model), model=model, var_names=["line", "bent"], derived=derived)
    assert {marginal.method for marginal in result.values()} == {"stein"}
    sd = np.linalg.norm(rows[3])
    assert_agrees(result["line[3]"].pdf([0, 1]), stats.norm(0, sd).pdf([0, 1]), 1e-3)
    assert_agrees(result["bent[3]"].pdf([0, 1]), stats.johnsonsu(0, 1 / sd).pdf([0, 1]), 5e-3)
    assert_agrees(result["odds"].pdf([0.3, 1]), stats.betaprime(2, 3).pdf([0.3, 1]), 5e-3)


@pytest.mark.parametrize(
    ("derived", "message"),
    [
        ([abs], "must map names"),
        ({"a": abs}, "name of a variable"),
        ({"x": lambda p: p["aa"]}, "failed at draw 0.*Did you mean 'a'"),
        ({"x": lambda p: None}, "must give a real number"),
        ({"x": lambda p: np.ones(2 if p["a"] > 0 else 3)}, "one shape"),
        ({"x": lambda p: np.log(p["a"])}, "NaN or infinite"),
    ],
)
def test_bad_functions(derived, message):
    with pytest.raises(postmarg.InputError, match=message):
        postmarg.marginals({"a": DRAWS["a"]}, derived=derived)
