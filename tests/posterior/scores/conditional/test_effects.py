"""Conditional Monte Carlo against exact marginals."""

import numpy as np
import pymc as pm
import pytest
from scipy import integrate, special, stats

import postmarg
from models import effects
from models.generated import generate_effect, judge
from postmarg.adapters import to_draws
from postmarg.posterior.scores.conditional import approximation
from postmarg.posterior.scores.conditional.laws import SCORE_NODES, Standardised
from tests.adapters.samplers.test_pymc import exact_draws
from tests.helpers import assert_agrees, normals

Y, ERRORS = np.array([2.0, 0, -1.1, -0.1, -0.9, -0.7, 1, 0.4]), np.array([1.5, 1, 1.6, 1.1, 0.9, 1.1, 1, 1.8])
SCHOOLS = effects.normal_groups(Y, ERRORS, "half-normal")


def effect_of(hierarchy, seed, stored=True, **options):
    draws = hierarchy.draw(normals(seed, hierarchy.dimension))
    gradients = hierarchy.gradient(draws) if stored else hierarchy.gradient
    keywords = {"bounds": hierarchy.bounds, "derived": {"x": hierarchy.effect}, "var_names": "x"}
    return postmarg.marginals(draws, gradients=gradients, **keywords, **options)["x"]


def product_density(x):
    """That of a half-normal or a normal value times a standard normal one."""
    return special.k0(np.abs(x)) / np.pi


def test_a_group_effect_gains_a_hundredfold_and_its_band_covers_next_to_zero():
    x, near = np.linspace(*SCHOOLS.law.quantile(np.array([0.005, 0.995])), 100), np.array([-0.03, -0.005, 0.01, 0.05])
    found, truth = [effect_of(SCHOOLS, seed) for seed in range(60)], SCHOOLS.law.pdf(x)
    assert {(marginal.method, marginal.reliable) for marginal in found} == {("conditional", True)}
    assert "Conditional Monte Carlo" in found[0].notes[0]
    ours, kde = (
        np.mean([(f(m).quietly("pdf", x).value - truth) ** 2 for m in found]) for f in (lambda m: m, lambda m: m.kde())
    )
    assert kde > 100 * ours
    for points in (x, near):
        lower, upper = np.transpose([m.quietly("pdf", points).interval() for m in found], (1, 0, 2))
        assert 0.9 < np.mean((lower < SCHOOLS.law.pdf(points)) & (SCHOOLS.law.pdf(points) < upper)) < 0.995


def test_the_pole_is_the_mode_and_its_height_is_flagged(tmp_path):
    draws = SCHOOLS.draw(normals(0, SCHOOLS.dimension))
    result = postmarg.marginals(
        draws, gradients=SCHOOLS.gradient(draws), bounds=SCHOOLS.bounds, derived={"x": SCHOOLS.effect}
    )
    result.save(tmp_path / "result.nc")
    assert postmarg.load(tmp_path / "result.nc").report() == result.report()
    assert result.summary()["reliable"]["x"]
    assert result.summary()["kde_gain"]["x"] > 100
    assert_agrees(result["x"].mode(), 0, 3e-3)
    assert_agrees(result["x"].mean(), SCHOOLS.law.moments()[0], 0.01)
    assert_agrees(result["x"].sd(), SCHOOLS.law.moments()[1], 0.005)
    with pytest.warns(postmarg.PostmargWarning, match="cusp or a pole"):
        assert not result["x"].pdf(0).reliable


@pytest.mark.parametrize("stored", [True, False])
@pytest.mark.parametrize(
    "hierarchy",
    [
        effects.binomial_groups(np.array([9, 1, 4, 0]), np.array([12, 10, 9, 7]), "half-normal"),
        effects.horseshoe(np.array([1.0, 0.1, -0.4]), np.full(3, 0.4), "half-t"),
    ],
    ids=["binomial", "horseshoe"],
)
def test_laws_that_are_not_normal_and_shrinkage(hierarchy, stored):
    marginal, x = effect_of(hierarchy, 0, stored), hierarchy.law.quantile(np.array([0.03, 0.3, 0.6, 0.95]))
    assert marginal.method == "conditional"
    assert_agrees(marginal.pdf(x), hierarchy.law.pdf(x), 0.03)
    with pytest.raises(AssertionError):  # a negative control
        assert_agrees(marginal.pdf(x), hierarchy.law.pdf(1.1 * x) * 1.1, 1)


def test_a_slice_of_the_benchmark():
    outcomes = [judge(generate_effect(seed, longest=1000)) for seed in range(4_000_000, 4_000_060)]
    assert sum(outcome.worst > 6 or not outcome.reliable for outcome in outcomes) <= 1
    assert 0.93 < np.nanmean([outcome.covered for outcome in outcomes]) < 0.99
    # In a short run, weights can be too slight to show which posterior the gradients belong to.
    others = [outcome for outcome in outcomes if outcome.method not in ("conditional", "stein")]
    assert len(others) <= 2
    assert all("too slight" in outcome.notes[0] for outcome in others)


def test_pymc_groups_share_their_evaluations(monkeypatch):
    with pm.Model() as model:
        tau, z = pm.HalfNormal("tau"), pm.Normal("z", shape=(2, 30))
        pm.Deterministic("effect", tau * z[0])
        pm.Deterministic("rate", pm.math.exp(tau * z[1]))
        pm.Deterministic("row", tau * (0.6 * z[0] + 0.8 * z[1]))
        pm.Deterministic("flat", tau * pm.Uniform("bounded", -1, 1))
    calls, original = [], approximation._laws_of_group
    monkeypatch.setattr(approximation, "_laws_of_group", lambda f, z, g: calls.append(len(z)) or original(f, z, g))
    result = postmarg.marginals(exact_draws(model), model=model, var_names=["effect", "rate[0]", "row[0]"])
    assert calls == [30, 1, 1]
    x = np.array([-1, 0.05, 0.4])
    assert {marginal.method for marginal in result.values()} == {"conditional"}
    assert_agrees(result["effect[7]"].pdf(x), product_density(x), 0.01)
    assert_agrees(result["row[0]"].pdf(x), product_density(x), 0.03)
    assert_agrees(result["rate[0]"].pdf(np.exp(x)), product_density(x) / np.exp(x), 0.01)
    flat = postmarg.marginals(exact_draws(model), model=model, var_names="flat")["flat"]
    assert_agrees(flat.pdf(x), special.exp1(x**2 / 2) / np.sqrt(8 * np.pi), 0.08)


def test_a_quantity_that_bends_along_its_line():
    a, b = normals(0), normals(1)
    derived = {"x": lambda p: np.sinh(p["a"]) * np.tanh(p["b"])}
    marginal = postmarg.marginals({"a": a, "b": b}, gradients={"a": -a, "b": -b}, derived=derived)["x"]

    def exact(x):
        return 2 * integrate.quad(lambda t: stats.norm.pdf(t) * stats.johnsonsu.pdf(x, 0, 1, 0, np.tanh(t)), 0, 9)[0]

    assert marginal.method == "conditional"
    assert_agrees(marginal.pdf([-2, 0.1, 0.6]), list(map(exact, [-2, 0.1, 0.6])), 0.02)


def test_numpyro_in_single_precision():
    import jax
    import numpyro
    from numpyro import distributions as dist

    def model():
        tau = numpyro.sample("tau", dist.HalfNormal())
        effect = numpyro.deterministic("x", tau * numpyro.sample("z", dist.Normal().expand([8])))
        numpyro.sample("y", dist.Normal(numpyro.sample("mu", dist.Normal()) + effect, ERRORS), obs=Y)

    mcmc = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model, target_accept_prob=0.95), num_warmup=500, num_samples=4000, progress_bar=False
    )
    mcmc.run(jax.random.key(0))
    marginal, x = postmarg.marginals(mcmc, var_names="x")["x[0]"], np.array([-0.5, 0.05, 1])
    assert marginal.method == "conditional"
    assert_agrees(marginal.pdf(x), SCHOOLS.law.pdf(x), 0.02)


def test_the_gradient_elsewhere_is_on_the_scale_of_the_draws():
    draws = to_draws(SCHOOLS.draw(normals(0, 10, shape=(1, 200))), gradients=SCHOOLS.gradient, bounds=SCHOOLS.bounds)
    position, gradient = draws.read(np.arange(10))
    assert draws.gradient(position.T, draws.source_rows) == pytest.approx(gradient.T)


def test_many_coupled_coefficients_thin_the_draws(monkeypatch):
    monkeypatch.setattr(approximation, "MOST_GROUPS", 1)
    precision, tau = np.linalg.inv(0.7 * np.eye(3) + 0.3), np.abs(normals(0))
    z = normals(1, 3) @ np.linalg.cholesky(np.linalg.inv(precision)).T
    options = {"bounds": {"tau": (0, None)}, "derived": {"x": lambda p: p["tau"] * p["z"]}, "var_names": "x"}
    result = postmarg.marginals(
        {"tau": tau, "z": z}, gradients=lambda p: {"tau": -p["tau"], "z": -precision @ p["z"]}, **options
    )
    assert result["x[1]"].method == "conditional"
    assert_agrees(result["x[1]"].pdf([-1, 0.2]), product_density(np.array([-1, 0.2])), 0.03)


@pytest.mark.parametrize("polynomial", [False, True])
def test_a_wrong_conditional_law_costs_no_bias(polynomial):
    """The true law is Gumbel's. The terms are averaged over it by quadrature."""
    t = np.linspace(-3.5, 14, 70_001)
    law = Standardised(0 * t, 1 + 0 * t, t, np.expm1(-t))
    law = law.with_scores(np.outer(np.expm1(-SCORE_NODES), 1 + 0 * t)) if polynomial else law
    points = np.array([-1, 0.3, 2])
    terms = law.terms(points[:, None] + 0 * t)
    assert integrate.trapezoid(terms * stats.gumbel_r.pdf(t), t) == pytest.approx(stats.gumbel_r.pdf(points), rel=1e-3)
    assert polynomial or stats.norm.pdf(points) != pytest.approx(stats.gumbel_r.pdf(points), rel=0.05)


def scaled(scale, z, gradients, bound, function=lambda p: p["t"] * p["z"], **more):
    options = {"gradients": gradients, "bounds": {"t": (0, bound)}, "derived": {"x": function}, "var_names": "x"}
    return postmarg.marginals({"t": scale, "z": z, **more}, **options)["x"]


def test_a_rough_law_does_not_fatten_a_thin_tail():
    """A normal q has far more mass below zero than this z, and the correction takes it away only on average."""
    law, x, grid = stats.skewnorm(8), np.array([-0.1, -0.02, 0]), (np.arange(4000) + 0.5) / 4000
    scores = []
    for rng in map(np.random.default_rng, range(100, 116)):
        t, z = rng.uniform(size=(4, 1000)), law.rvs((4, 1000), random_state=rng)
        score = 8 * np.exp(stats.norm.logpdf(8 * z) - stats.norm.logcdf(8 * z)) - z
        found = scaled(t, z, {"t": 0 * t, "z": score}, 1).sf(x)
        scores.append((found.value - law.sf(x[:, None] / grid).mean(axis=1)) / found.stderr)
        assert found.stderr.max() < 0.03
    assert np.abs(np.mean(scores, axis=0)).max() < 1


def test_a_law_with_two_humps_says_why_it_is_not_used():
    t, z = np.abs(normals(0)), normals(1) + 4 * np.sign(normals(2))
    marginal = scaled(t, z, {"t": -t, "z": 4 * np.tanh(4 * z) - z}, None)
    assert (marginal.method, "too far from normal" in marginal.notes[0]) == ("smooth", True)


def test_an_effect_two_sds_from_zero_has_a_mean():
    t, z = np.abs(normals(0)), normals(1) + 2
    assert_agrees(scaled(t, z, {"t": -t, "z": 2 - z}, None).mean(), 2 * np.sqrt(2 / np.pi), 1e-3)


def test_narrow_laws_with_scattered_centres_give_way_to_score_samples():
    t, z, mu = np.abs(normals(0)), normals(1), 0.4 * normals(2)
    marginal = scaled(t, z, {"t": -t, "z": -z, "mu": -mu / 0.16}, None, lambda p: p["mu"] + p["t"] * p["z"], mu=mu)
    assert marginal.method == "stein"


def test_a_kink_just_beyond_the_draws_is_found():
    t, z = np.abs(normals(0)), normals(1)
    kink = z.max() + 0.1
    marginal = scaled(t, z, {"t": -t, "z": -z}, None, lambda p: p["t"] + 10 * max(p["z"] - kink, 0))
    assert_agrees(marginal.mean(), np.sqrt(2 / np.pi) + 10 * (stats.norm.pdf(kink) - kink * stats.norm.sf(kink)), 0.02)


@pytest.mark.parametrize("seed", [5_000_141, 5_000_187])
def test_a_tail_keeps_its_mass_where_the_draws_reach_as_far_as_the_laws(seed):
    case = generate_effect(seed)
    marginal = postmarg.marginals(case.parameters, **case.keywords)["x"]
    levels = np.array([0.001, 0.005, 0.025])
    assert marginal.method == "conditional"
    assert_agrees(marginal.cdf(case.law.quantile(levels)), levels, 3e-3)
