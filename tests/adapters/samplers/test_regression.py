"""Predictions, contrasts and priors of Bambi and PyMC regressions. The draws are exact, so nothing is sampled."""

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import special, stats

import postmarg
from postmarg import InputError, PostmargWarning, arviz_compat
from postmarg.posterior.marginal import jobs
from tests.helpers import assert_agrees

RNG, SITES = np.random.default_rng(0), 6
SITE, ARM, X = np.repeat(np.arange(SITES), 8), RNG.integers(3, size=48), RNG.normal(3, 1, 48)
Y = 0.5 * X + (ARM == 1) + RNG.normal(size=SITES)[SITE] + RNG.normal(size=48)
ARMS, NAMES = np.array(["control", "high", "low"]), np.array(list("abcdef"))
DATA = pd.DataFrame({"y": Y, "x": X, "arm": ARMS[ARM], "site": NAMES[SITE]})
GRID = pd.DataFrame({"x": [1.0, 3, 5, 1, 3, 5], "arm": np.repeat(["control", "high"], 3), "site": "b"}, list("uvwxyz"))


def design(arm, x, site):
    """The columns of the centred intercept, the two arms, the slope and the sites."""
    common = np.column_stack([arm == 1, arm == 2, x]) - [np.mean(ARM == 1), np.mean(ARM == 2), X.mean()]
    return np.column_stack([np.ones(len(x)), common, np.eye(SITES)[site]])


# Given the sites' sd the posterior is normal, so it is a mixture over a fine grid of that.
SDS, DESIGN = np.linspace(0.001, 5, 2500), design(ARM, X, SITE)
PRIORS = np.column_stack([np.full((len(SDS), 4), 4.0), np.tile(SDS[:, None] ** 2, SITES)])
COVARIANCES = np.linalg.inv(DESIGN.T @ DESIGN + np.eye(10) / PRIORS[:, None])
MEANS = COVARIANCES @ DESIGN.T @ Y
CHANCES = special.softmax(
    (np.linalg.slogdet(COVARIANCES)[1] - np.log(PRIORS).sum(axis=1) + MEANS @ DESIGN.T @ Y - SDS**2) / 2
)
PICKS = RNG.choice(len(SDS), 4000, p=CHANCES)
DRAWS = (MEANS[PICKS] + (np.linalg.cholesky(COVARIANCES[PICKS]) @ RNG.normal(size=(4000, 10, 1)))[..., 0]).reshape(
    4, 1000, 10
)
SD = SDS[PICKS].reshape(4, 1000)


def assert_is_the_law_of(marginal, weights, precision):
    means, sds = MEANS @ weights, np.sqrt(weights @ COVARIANCES @ weights)
    at = CHANCES @ means + CHANCES @ sds * np.array([-1.5, 0, 1])
    assert_agrees(marginal.pdf(at), stats.norm.pdf(at[:, None], means, sds) @ CHANCES, precision)


def trace_of(variables, coords):
    arrays = {name: (("chain", "draw", *dims), values) for name, (dims, values) in variables.items()}
    return arviz_compat.trace_of(xr.Dataset(arrays, {"chain": range(4), "draw": range(1000), **coords}))


@pytest.fixture(scope="module")
def bambi():
    normal = bmb.Prior("Normal", mu=0, sigma=2)
    group = bmb.Prior("Normal", mu=0, sigma=bmb.Prior("HalfNormal", sigma=1))
    priors = {"Intercept": normal, "arm": normal, "x": normal, "1|site": group, "sigma": 1.0}
    model = bmb.Model("y ~ arm + x + (1|site)", DATA, priors=priors)
    model.build()
    intercept = DRAWS[..., :4] @ design(np.zeros(1), np.zeros(1), [0])[0, :4]
    variables = {
        "Intercept": ((), intercept),
        "arm": (("arm_dim",), DRAWS[..., 1:3]),
        "x": ((), DRAWS[..., 3]),
        "1|site_sigma": ((), SD),
        "1|site": (("site__factor_dim",), DRAWS[..., :3:-1]),  # in another order than the model's
    }
    return trace_of(variables, {"arm_dim": ARMS[1:], "site__factor_dim": NAMES[::-1]}), model


@pytest.fixture(scope="module")
def fitted(bambi):
    return postmarg.predictions(bambi[0], model=bambi[1], data=GRID)


@pytest.fixture(scope="module")
def pymc():
    with pm.Model() as model:
        x, arm, site = pm.Data("x", X), pm.Data("arm", ARM), pm.Data("site", SITE)
        b, effects = pm.Normal("b", 0, 2, shape=4), pm.HalfNormal("sd", 1) * pm.Normal("z", shape=SITES)
        arms = b[1] * (pm.math.eq(arm, 1) - np.mean(ARM == 1)) + b[2] * (pm.math.eq(arm, 2) - np.mean(ARM == 2))
        mu = b[0] + arms + b[3] * (x - X.mean()) + effects[site]
        pm.Deterministic("growth", pm.math.exp(mu / 4))
        pm.Normal("y", mu, 1, observed=Y)
    variables = {"b": (("k",), DRAWS[..., :4]), "sd": ((), SD), "z": (("j",), DRAWS[..., 4:] / SD[..., None])}
    return trace_of(variables, {}), model


def test_bambis_predictions_are_in_order_and_precise(fitted):
    assert list(fitted) == [f"prediction[{row}]" for row in GRID.index]
    for marginal, weights in zip(fitted.values(), design(np.repeat([0, 1], 3), GRID["x"], [1] * 6), strict=True):
        assert_is_the_law_of(marginal, weights, 2e-3)


def test_negative_control_a_slightly_other_row_is_told_apart(fitted):
    with pytest.raises(AssertionError):
        assert_is_the_law_of(fitted["prediction[u]"], design(np.zeros(1), np.full(1, 1.02), [1])[0], 2e-3)


def test_moving_all_the_effects_beats_moving_one(bambi, fitted, monkeypatch):
    monkeypatch.setattr(jobs, "latent_of", lambda draws: None)
    plain = postmarg.predictions(bambi[0], model=bambi[1], data=GRID[1:2])["prediction[v]"]
    at = plain.quantile([0.1, 0.5, 0.9]).value
    assert np.median(plain.pdf(at).stderr / fitted["prediction[v]"].pdf(at).stderr) > 2


def test_a_typical_group_and_a_new_one(bambi):
    trace, model = bambi
    typical = postmarg.predictions(trace, model=model, data={"x": [2.0], "arm": "low"}, group_effects=False)
    assert_is_the_law_of(
        typical["prediction[0]"], design(np.full(1, 2), np.full(1, 2.0), [0])[0] * (np.arange(10) < 4), 0.01
    )
    assert "mu" not in trace.posterior
    with pytest.raises(InputError, match="levels that the model has seen"):
        postmarg.predictions(trace, model=model, data=GRID.assign(site="new"))


def test_pymcs_predictions_leave_the_model_alone(pymc):
    trace, model = pymc
    grid = pd.DataFrame({"x": [1.0, 4.0], "arm": [0, 2], "site": [5, 0]})
    mean, weights = postmarg.predictions(trace, model=model, data=grid), design(grid["arm"], grid["x"], grid["site"])
    assert_is_the_law_of(mean["prediction[1]"], weights[1], 2e-3)
    with model:
        growth = postmarg.predictions(trace, data=grid, var_name="growth")
    assert_agrees(growth["prediction[0]"].median(), np.exp(mean["prediction[0]"].median().value / 4), 1e-3)
    assert np.array_equal(model["x"].get_value(), X)
    for bad, message in (
        (grid.drop(columns="site"), "no column 'site'"),
        (grid.assign(arm=0.5), "cannot"),
        (grid.assign(site=9), "in range"),
        (grid.assign(site=-1), "unknown level"),
        (grid.rename(columns={"site": "Site"}), "pm.Data is 'site'"),
    ):
        with pytest.raises(InputError, match=message):
            postmarg.predictions(trace, model=model, data=bad)


def test_all_pairs_of_levels_include_the_reference(bambi):
    gain = {"gain": lambda p: pd.Series({arm: p[f"arm[{arm}]"] + p["x"] for arm in ("control", "low")})}
    result = postmarg.marginals(bambi[0], model=bambi[1], contrasts=postmarg.pairwise("arm"), var_names=[])
    assert list(result) == ["arm[high] - arm[control]", "arm[low] - arm[control]", "arm[low] - arm[high]"]
    assert_is_the_law_of(result["arm[high] - arm[control]"], np.eye(10)[1], 2e-3)
    assert_is_the_law_of(result["arm[low] - arm[high]"], np.eye(10)[2] - np.eye(10)[1], 2e-3)
    labelled = postmarg.marginals(bambi[0], model=bambi[1], derived=gain, var_names="gain", thin=4)
    assert_is_the_law_of(labelled["gain[control]"], np.eye(10)[3], 0.01)


def test_a_ribbon_follows_the_quantiles_and_survives_saving(fitted, tmp_path):
    fitted.save(tmp_path / "fitted.nc")
    axes = postmarg.load(tmp_path / "fitted.nc").plot_ribbon("x", prob=0.9)
    assert [line.get_label().strip() for line in axes.lines] == ["arm = control", "arm = high"]
    assert axes.lines[1].get_ydata() == pytest.approx([fitted[f"prediction[{row}]"].median().value for row in "xyz"])
    heights = axes.collections[0].get_paths()[0].vertices[:, 1]
    assert heights.min() == pytest.approx(fitted["prediction[u]"].quantile(0.05).value)
    assert len(fitted.sel(coords={"row": ["u", "x"]}).plot_ribbon("arm").get_xticks()) == 2
    with pytest.raises(InputError, match="Several rows"):
        fitted.plot_ribbon("x", by="site")


def test_the_prior_of_bambis_intercept_is_the_uncentred_one(bambi):
    trace, model = bambi
    law = stats.norm(0, 2 * np.linalg.norm(design(np.zeros(1), np.zeros(1), [0])[0, :4]))
    axes = postmarg.plot_prior_posterior(trace, model=model, var_names=["Intercept", "x"], contrasts=["2 * x"])
    for panel, prior in zip(axes, (law, stats.norm(0, 2), stats.norm(0, 4)), strict=True):
        x, height = panel.lines[1].get_data()
        assert height == pytest.approx(prior.pdf(x), rel=0.04)
        assert panel.get_xlim()[1] < 6
    draws = model.prior_predictive(draws=2000, random_seed=1)
    with pytest.warns(PostmargWarning, match="no gradients"):
        found = postmarg.marginals(draws, model=model, group="prior", var_names="Intercept")
    assert_agrees(found["Intercept"].sd(), law.std(), 0.03)
    with pytest.warns(PostmargWarning, match="centred intercept"):
        postmarg.marginals(draws, group="prior", var_names="Intercept")


def test_bayes_factors_of_a_derived_quantity_and_at_a_pole(bambi):
    trace, model = bambi
    plain = postmarg.bayes_factor(trace, "arm[low]", model=model).log_bf10
    ratio = postmarg.bayes_factor(
        trace, "ratio", model=model, derived={"ratio": lambda p: np.exp(p["arm[low]"] / 4)}, ref_val=1, rng=0
    )
    assert abs(ratio.log_bf10.value - plain.value) < 4 * ratio.log_bf10.stderr < 0.1
    with pytest.warns(PostmargWarning, match="pole"):
        assert not postmarg.bayes_factor(trace, "1|site[b]", model=model, rng=0).reliable


def test_an_inflated_count_and_a_categorical_response():
    data, grid = DATA.assign(count=np.round(np.abs(Y)).astype(int)), pd.DataFrame({"x": [1.0, 2.0]})
    counts, slope = bmb.Model("count ~ 0 + x", data, family="zero_inflated_poisson"), RNG.normal(0.2, 0.02, (4, 1000))
    choice, slopes = bmb.Model("arm ~ 0 + x", data, family="categorical"), RNG.normal(0, 0.1, (4, 1000, 2))
    counts.build(), choice.build()
    trace = trace_of({"x": ((), slope), "psi": ((), psi := RNG.beta(80, 20, (4, 1000)))}, {})
    found = postmarg.predictions(trace, model=counts, data=grid, method="kde")
    assert found["prediction[1]"].draws == pytest.approx((psi * np.exp(2 * slope)).ravel())
    trace = trace_of({"x": (("arm_reduced_dim",), slopes)}, {"arm_reduced_dim": ARMS[1:]})
    found = postmarg.predictions(trace, model=choice, data=grid, method="kde")
    assert found["prediction[0, control]"].draws == pytest.approx(1 / (1 + np.exp(slopes).sum(axis=2).ravel()))
    assert len(found.plot_ribbon("x").lines) == 3


def test_rows_can_be_compared_and_picked_by_label(bambi, fitted):
    result = postmarg.predictions(bambi[0], model=bambi[1], data=GRID, contrasts="prediction[x] - prediction[u]")
    assert_is_the_law_of(result["prediction[x] - prediction[u]"], np.eye(10)[1], 2e-3)
    assert len(result.plot_ribbon("x").lines) == 2
    assert list(fitted.sel(["prediction[w]", "prediction[u]"]).data["x"]) == [5, 1]
    with pytest.raises(InputError, match=r"data\['x'\] is missing in row 'v'"):
        postmarg.predictions(bambi[0], model=bambi[1], data=GRID.replace(3.0, np.nan))


def quickly(formula, variables, coords=None, **options):
    model = bmb.Model(formula, DATA.assign(y=np.abs(Y), wet=np.where(X > 3, "yes", "no")), **options)
    model.build()
    return {"trace": trace_of(variables, coords or {}), "model": model, "method": "kde"}


def test_the_expected_response_of_a_skewed_family_and_of_a_truncated_one():
    slope, scale, grid = DRAWS[..., 3], SD + 0.1, pd.DataFrame({"x": [2.0]})
    given = quickly("y ~ 0 + x", {"x": ((), slope), "b": ((), scale)}, family="asymmetriclaplace", priors={"kappa": 2})
    exact = stats.laplace_asymmetric(2, 2 * slope.ravel(), 1 / scale.ravel()).mean()
    assert postmarg.predictions(**given, data=grid)["prediction[0]"].draws == pytest.approx(exact)
    given = quickly("truncated(y, 0) ~ 0 + x", {"x": ((), slope)}, priors={"x": bmb.Prior("Normal"), "sigma": 1.0})
    with pytest.raises(InputError, match=r"truncated response is not known.*var_name='mu'"):
        postmarg.predictions(**given, data=grid)
    assert postmarg.predictions(**given, data=grid, var_name="mu")["prediction[0]"].draws == pytest.approx(
        2 * slope.ravel()
    )


def test_a_predictor_that_the_model_centres_afresh_is_refused():
    slope, grid = DRAWS[..., 3], {"x": [4.0]}
    with pytest.raises(InputError, match="depends on the other rows"):
        postmarg.predictions(
            **quickly("y ~ 0 + I(x - np.mean(x))", {"I(x - np.mean(x))": ((), slope)}, priors={"sigma": 1.0}), data=grid
        )
    with pm.Model():
        x, b = pm.Data("x", X), pm.Normal("b")
        pm.Deterministic("running", b * x.cumsum())
        pm.Normal("y", b * (x - x.mean()), 1, observed=Y)
        with pytest.raises(InputError, match="depends on the other rows"):
            postmarg.predictions({"b": slope}, data=grid, method="kde")
        running = postmarg.predictions({"b": slope}, data={"x": [1.0, 2.0]}, var_name="running", method="kde")
    assert running["prediction[1]"].draws == pytest.approx(3 * slope.ravel())


def test_the_columns_of_a_design_matrix_are_matched_by_name():
    with pm.Model(coords={"row": range(48), "column": ["x", "arm"]}):
        matrix = pm.Data("matrix", np.column_stack([X, ARM]), dims=("row", "column"))
        pm.Normal("y", matrix @ pm.Normal("b", shape=2), 1, observed=Y)
        data = {"matrix": pd.DataFrame({"arm": [0.0], "x": [2.0]})}
        found = postmarg.predictions({"b": DRAWS[..., :2]}, data=data, method="kde")
    assert found["prediction[0]"].draws == pytest.approx(2 * DRAWS[..., 0].ravel())


@pytest.mark.parametrize(
    ("formula", "options", "name", "dims", "label"),
    [
        ("y ~ 0 + x + x:arm", {}, "x:arm", ("x:arm_dim",), "x:arm[low] - x:arm[control]"),
        (
            "y ~ (arm|site)",
            {},
            "arm|site",
            ("site__factor_dim", "arm__expr_dim"),
            "arm|site[a, low] - arm|site[a, control]",
        ),
        (
            "wet ~ arm",
            {"family": "categorical"},
            "arm",
            ("wet_reduced_dim", "arm_dim"),
            "arm[yes, low] - arm[yes, control]",
        ),
    ],
)
def test_pairs_of_levels_in_interactions_group_slopes_and_categorical_responses(formula, options, name, dims, label):
    model = quickly(formula, {}, **options)["model"]
    graph = model.backend.model
    variables = {
        own.name: (graph.named_vars_to_dims.get(own.name, ()), RNG.uniform(1, 2, (4, 1000, *own.shape.eval())))
        for own in graph.unobserved_RVs
        if own.name not in ("mu", "p")
    }
    coords = {dim: list(labels) for dim, labels in graph.coords.items() if dim != "__obs__"}
    posterior = trace_of(variables, coords).posterior
    posterior = xr.Dataset(dict(posterior.data_vars)).transpose("chain", "draw", *dims, ...)
    result = postmarg.marginals(posterior, model=model, contrasts=postmarg.pairwise(name), var_names=[], method="kde")
    assert result[label].draws == pytest.approx(posterior[name].to_numpy().reshape(4000, -1)[:, 1])
    assert len(result) == 3 * posterior[name][0, 0].size // 2


def test_pairs_of_levels_without_the_model_say_that_the_reference_is_missing(bambi):
    trace, model = bambi
    with pytest.warns(PostmargWarning, match="lack its reference level"):
        found = postmarg.marginals(trace, contrasts=postmarg.pairwise("arm"), var_names=[])
    assert list(found) == ["arm[low] - arm[high]"]
    assert not postmarg.marginals(trace, model=model, contrasts=postmarg.pairwise("arm"), var_names=[]).cautions
    with pytest.warns(PostmargWarning, match="no gradients"):
        assert not postmarg.marginals(trace, contrasts=postmarg.pairwise("1|site"), var_names=[]).cautions
