"""Joint densities against exact ones, and what a user can ask of them."""

import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import postmarg
from models import pairs as exact
from postmarg.posterior.pairs import checks
from tests.helpers import SHAPE, assert_agrees, misfitted, normals

pytestmark = pytest.mark.filterwarnings("ignore:There are no gradients:postmarg.PostmargWarning")

RHO = 0.6
LAW = stats.multivariate_normal(cov=[[1, RHO], [RHO, 1]])
X, Y = np.array([-1, 0, 0.5, 1.2]), np.array([-1.2, 0.3, -0.4, 1.5])


def normal_draws(seed=0):
    z = normals(seed, 3)
    draws = {"a": z[..., 0], "b": RHO * z[..., 0] + 0.8 * z[..., 1], "c": z[..., 2] + z[..., 1]}
    across = (z[..., 2] - z[..., 1]) / 0.8
    return draws, {"a": -z[..., 0] - RHO * across, "b": across, "c": -z[..., 2]}


@pytest.fixture(scope="module")
def joint():
    draws, gradients = normal_draws()
    return postmarg.pairs(draws, gradients=gradients)


@pytest.mark.parametrize("build", exact.PAIRS, ids=lambda build: build.__name__)
def test_an_exact_pair(build):
    posterior = build()
    points = posterior.points(40_000)
    few, truth, errors = points[:, :1000], posterior.pdf(*points[:, :1000]), {}
    for with_gradients, method in ((True, "stein"), (False, "smooth")):
        found = [posterior.estimate(seed, with_gradients) for seed in range(50_000, 50_003)]
        assert {(pair.method, pair.reliable) for pair in found} == {(method, True)}
        densities = [pair.quiet_pdf(*few) for pair in found]
        assert np.mean([np.abs(own.value - truth) < 2 * own.stderr for own in densities]) > 0.8
        errors[method] = np.median([own.stderr / truth for own in densities])
        assert found[0].hdr(0.95).contains(*points).mean() == pytest.approx(
            0.95, abs=0.005 if with_gradients else 0.012
        )
    assert (errors["stein"] < (0.03 if build is exact.two_modes else 0.008), errors["smooth"] < 0.15) == (True, True)


def test_every_answer_for_a_normal_pair(joint):
    pair = joint["a", "b"]
    assert (list(joint), ("b", "a") in joint, pair.method) == ([("a", "b"), ("a", "c"), ("b", "c")], True, "stein")
    assert_agrees(pair.pdf(X[:, None] / 2, Y / 2), LAW.pdf(np.dstack(np.meshgrid(X, Y, indexing="ij")) / 2), 2e-3)
    assert_agrees(pair.correlation(), RHO, 3e-3)
    assert_agrees(pair.probability((0, None), (0, None)), 0.25 + np.arcsin(RHO) / (2 * np.pi), 2e-3)
    assert_agrees(pair.probability(y=(-1, 0.5)), stats.norm.cdf(0.5) - stats.norm.cdf(-1), 2e-3)
    assert_agrees(pair.level(X, Y), 1 - LAW.pdf(np.transpose([X, Y])) / LAW.pdf([0, 0]), 0.01)
    region = pair.hdr(0.9)
    assert_agrees(region.density, 0.1 * LAW.pdf([0, 0]), 5e-3)
    (ring,) = region.outline
    assert LAW.pdf(ring) == pytest.approx(0.1 * LAW.pdf([0, 0]), rel=0.01)
    assert joint["c", "a"].pdf(0.3, 1).value == joint["a", "c"].pdf(1, 0.3).value


@pytest.mark.parametrize("with_gradients", [True, False])
def test_the_errors_of_levels_boxes_and_correlations_cover(with_gradients):
    posterior, scores = exact.student(), []
    law = stats.multivariate_t(shape=[[1, 0.5], [0.5, 1]], df=4)
    level = 1 - (law.pdf([1, -0.5]) / law.pdf([0, 0])) ** (4 / 6)
    for seed in range(16):
        pair = posterior.estimate(seed, with_gradients, (4, 400))
        found = pair.level(1, -0.5), pair.probability((0, None), (0, None)), pair.hdr(level).density
        truths = level, 1 / 3, law.pdf([1, -0.5])
        scores.append([(own.value - truth) / own.stderr for own, truth in zip(found, truths, strict=True)])
    spread = np.sqrt(np.mean(np.square(scores), axis=0))
    assert ((spread > 0.3) & (spread < 1.5)).all(), spread


@pytest.mark.parametrize("build", [exact.ridge, exact.corner, exact.shares])
def test_it_integrates_to_one_and_to_both_marginals(build):
    pair = build().estimate(1)
    assert pair.surface._whole == pytest.approx(1, abs=1e-4)
    for own in (pair, pair.transposed()):
        first, second = own.marginals
        y = np.linspace(max(second.support.lower, -20), min(second.support.upper, 40), 20_001)
        for x in np.quantile(first.draws, [0.1, 0.5, 0.9]):
            density = own.quiet_pdf(x, y).value
            assert density.min() >= 0
            assert_agrees(first.pdf(x), integrate.simpson(density, x=y), 0.05, truth_error=2e-3)


def test_a_box_equals_quadrature_of_the_density():
    pair = exact.shares().estimate(2)
    x, y = np.linspace(0.1, 0.6, 801), np.linspace(0.3, 0.7, 801)
    slow = integrate.simpson(integrate.simpson(pair.quiet_pdf(x[:, None], y).value, x=y), x=x)
    assert pair.probability((0.1, 0.6), (0.3, 0.7)).value == pytest.approx(slow, abs=1e-5)
    assert (pair.pdf(-0.1, 0.5).value, pair.pdf(-0.1, 0.5).reliable, pair.probability(x=(2, 3)).value) == (0, True, 0)


DERIVED = {
    "a coordinate and a contrast": ({"u": lambda p: p["a"] - p["b"], "w": lambda p: p["a"]}, [[1, -1, 0], [1, 0, 0]]),
    "two contrasts": (
        {"u": lambda p: p["a"] + p["b"], "w": lambda p: p["a"] - p["b"] + p["c"]},
        [[1, 1, 0], [1, -1, 1]],
    ),
    "apart": ({"u": lambda p: 2 * p["a"], "w": lambda p: p["b"] + p["c"]}, [[2, 0, 0], [0, 1, 1]]),
}


@pytest.mark.parametrize("name", DERIVED)
def test_derived_quantities_use_the_gradients(name):
    (functions, weights), (draws, gradients) = DERIVED[name], normal_draws()
    derived = {"u": lambda p: np.exp(functions["u"](p) / 2), "w": functions["w"]}
    pair = postmarg.pairs(draws, gradients=gradients, derived=derived, var_names=["u", "w"])["u", "w"]
    mixing = weights @ np.array([[1, 0, 0], [RHO, 0.8, 0], [0, 1, 1]])
    truth = stats.multivariate_normal(cov=mixing @ mixing.T).pdf(np.transpose([X, Y]) / 2) * 2 * np.exp(-X / 4)
    assert pair.method == "stein"
    assert_agrees(pair.pdf(np.exp(X / 4), Y / 2), truth, 0.01)


def test_a_contrast_beside_each_of_its_terms():
    draws, gradients = normal_draws()
    result = postmarg.pairs(draws, gradients=gradients, var_names=["a", "b", "a - b"])
    assert_agrees(result["a", "a - b"].pdf(X, X - Y), LAW.pdf(np.transpose([X, Y])), 5e-3)
    assert_agrees(result["a - b", "b"].pdf(X - Y, Y), LAW.pdf(np.transpose([X, Y])), 5e-3)


def test_a_log_density_with_weights_and_bounds():
    x, y = np.random.default_rng(0).gamma(3, 1.2, (2, *SHAPE))
    lp, proposal = 2 * np.log(x * y) - x - y - x * y / 20, 2 * np.log(x * y) - (x + y) / 1.2
    bounds = dict.fromkeys("xy", (0, None))
    pair = postmarg.pairs({"x": x, "y": y}, log_density=lp, weights=np.exp(lp - proposal), bounds=bounds)["x", "y"]
    mass = integrate.quad(lambda t: 2 * t**2 * np.exp(-t) / (1 + t / 20) ** 3, 0, np.inf)[0]
    a, b = X + 2, Y + 2
    assert pair.method == "surrogate"
    assert_agrees(pair.pdf(a, b), (a * b) ** 2 * np.exp(-a - b - a * b / 20) / mass, 0.01)


def test_a_poor_surrogate_is_corrected(monkeypatch):
    twisted = misfitted(lambda z: 0.05 * np.sin(z).prod(axis=1), lambda z: 0.05 * np.cos(z) * np.sin(z[:, ::-1]))
    monkeypatch.setattr("postmarg.posterior.scores.surrogate.fit.best_surrogate", twisted)
    x = normals(0, 2)
    pair = postmarg.pairs({"x": x}, log_density=-(x**2).sum(-1) / 2)["x[0]", "x[1]"]
    assert_agrees(pair.pdf(X, Y), stats.norm.pdf(X) * stats.norm.pdf(Y), 5e-3)


def test_an_angle_wraps():
    phase, noise = np.random.default_rng(0).vonmises(0, 2, SHAPE), normals(1)
    draws = {"phase": np.degrees(phase) % 360, "y": np.sin(phase) + noise}
    gradients = {"phase": (noise * np.cos(phase) - 2 * np.sin(phase)) * np.pi / 180, "y": -noise}
    pair = postmarg.pairs(draws, gradients=gradients, circular={"phase": 360})["phase", "y"]
    angles = np.radians(at := np.array([350, 10, -40, 420]))
    assert_agrees(
        pair.pdf(at, Y), stats.vonmises(2).pdf(angles) * np.pi / 180 * stats.norm.pdf(Y - np.sin(angles)), 0.02
    )
    assert_agrees(pair.probability(x=(330, 30)), 2 * stats.vonmises(2).cdf(np.pi / 6) - 1, 5e-3)
    assert_agrees(pair.probability(x=(30, 330)), 2 * stats.vonmises(2).sf(np.pi / 6), 5e-3)
    with pytest.warns(postmarg.PostmargWarning, match="is an angle"):
        pair.correlation()


def test_two_ordered_values_have_no_mass_across_their_edge():
    pair = postmarg.pairs({"x": np.sort(normals(0, 2), axis=-1)})["x[0]", "x[1]"]
    assert_agrees(pair.pdf([-1, 0], [0, 0.5]), 2 * stats.norm.pdf([-1, 0]) * stats.norm.pdf([0, 0.5]), 0.1)
    assert pair.quiet_pdf(0.1, 0).value == 0


@pytest.mark.parametrize("function", [np.exp, np.square, lambda a: np.round(3 * a + 1, 5), np.sin])
def test_functions_of_each_other_are_skipped_and_the_rest_is_drawn(function):
    with pytest.warns(postmarg.PostmargWarning, match=r"No joint density for \(a, f\)"):
        result = postmarg.pairs({"a": normals(0), "f": function(normals(0)), "b": normals(1)})
    assert (list(result), list(result.skipped)) == ([("a", "b"), ("f", "b")], [("a", "f")])
    with pytest.raises(postmarg.InputError, match="functions of each other"):
        result["f", "a"]
    assert result.plot()[1, 0].texts[0].get_text() == "no joint density"


def test_the_audit_rejects_a_wrong_dependence(joint):
    pair = joint["a", "b"]
    draws, weights = np.array([marginal.draws for marginal in pair.marginals]), np.ones(4000)
    assert checks.misfit(checks.rosenblatt(pair.surface, draws), draws, weights) == ""
    other = np.array([draws[0], 0.8 * draws[0] + 0.6 * normals(9).ravel()])  # the same marginals
    assert "of the draws, where the surface has" in checks.misfit(
        checks.rosenblatt(pair.surface, other), other, weights
    )


def test_a_thin_ring_holds_its_draws_and_three_are_flagged():
    angle, radius = np.random.default_rng(0).uniform(0, 2 * np.pi, SHAPE), 1 + 0.01 * normals(1)
    pair = postmarg.pairs({"x": radius * np.cos(angle), "y": radius * np.sin(angle)})["x", "y"]
    fresh = np.exp(2j * np.pi * np.random.default_rng(1).random(20_000)) * (1 + 0.01 * normals(2, shape=(1, 20_000))[0])
    assert pair.hdr(0.68).contains(fresh.real, fresh.imag).mean() == pytest.approx(0.68, abs=0.03)
    radius += np.random.default_rng(2).integers(3, size=SHAPE) * 0.4 - 0.007 * normals(1)
    with pytest.warns(postmarg.PostmargWarning, match="does not match the draws"):
        assert not postmarg.pairs({"x": radius * np.cos(angle), "y": radius * np.sin(angle)})["x", "y"].reliable


def test_a_flag_on_a_marginal_is_one_on_its_pairs():
    draws, gradients = normal_draws()
    with pytest.warns(postmarg.PostmargWarning, match="Unreliable: c"):
        result = postmarg.pairs(draws, gradients=gradients | {"c": 2 * gradients["c"]})
    assert [(pair.method, pair.reliable) for pair in result.values()] == [("stein", True)] + [("smooth", False)] * 2


def test_generated_pairs_are_covered():
    cases = pd.DataFrame([exact.judge(exact.generate(seed, 4000)) for seed in range(7_000_000, 7_000_040)])
    assert (cases["flagged"].sum() <= 3, 0.92 < cases["covered"].mean() < 0.99, cases["far"].mean() < 0.01) == (
        True,
    ) * 3


def test_bad_requests(joint):
    for call, message in [
        (lambda: postmarg.pairs({"x": normals(0, 41)}), "820 pairs, past the limit of 40"),
        (lambda: postmarg.pairs({"x": normals(0), "k": np.ones(SHAPE, int)}), "needs two continuous"),
        (lambda: joint["a"], "two different labels"),
        (lambda: joint["a", "z"], "no marginal 'z'"),
        (lambda: joint["a", "b"].pdf([1, 2], [1, 2, 3]), "do not broadcast"),
        (lambda: joint["a", "b"].probability(1), r"must be \(lower, upper\)"),
        (lambda: joint["a", "b"].probability((1, 2, 3)), r"must be \(lower, upper\)"),
        (lambda: joint["a", "b"].probability((1, 0)), "Swap them"),
        (lambda: joint["a", "b"].hdr(95), "Write 95% as 0.95"),
        (lambda: joint.plot(ref_val={"z": 0}), "no marginal 'z'"),
        (lambda: joint.save("pairs.json"), ".nc or .csv"),
    ]:
        with pytest.raises(postmarg.InputError, match=message):
            call()
    with pytest.warns(postmarg.PostmargWarning, match="beyond the draws"):
        assert not joint["a", "b"].pdf(3, -3).reliable


def answers(result):
    pair = result["y", "x"]
    found = pair.pdf(0.4, 0.3), pair.level(0.4, 0.3), pair.probability((0, 0.5), (0.2, 1)), pair.hdr().density
    return [(float(own.value), float(own.stderr)) for own in found]


def shares_result():
    draws, gradients = exact.shares().draw(np.random.default_rng(0), (4, 100))
    with pytest.warns(postmarg.PostmargWarning, match="No joint density"):
        return postmarg.pairs(draws | {"twice": 2 * draws["x"]}, gradients=gradients, bounds=exact.shares().bounds)


def test_saving_and_tables(tmp_path):
    result = shares_result()
    result.save(tmp_path / "pairs.nc")
    for again in (postmarg.load(tmp_path / "pairs.nc"), pickle.loads(pickle.dumps(result))):
        assert (answers(again), again.report(), again.skipped) == (answers(result), result.report(), result.skipped)
    grids = result.to_xarray(20).isel(pair=0)
    assert grids["density"][7, 9] == result["x", "y"].pdf(grids["x"][7], grids["y"][9]).value
    result.save(tmp_path / "pairs.csv")
    table = pd.read_csv(tmp_path / "pairs.csv")
    row = table.loc[table["density"].idxmax()]
    assert result[row["x_label"], row["y_label"]].quiet_pdf(row["x"], row["y"]).value == pytest.approx(row["density"])


def test_pairs_saved_in_format_3_still_open():
    result = postmarg.load(Path(__file__).parents[2] / "format-3-pairs.nc")
    assert_agrees(result["x", "y"].pdf(0.3, 0.4), exact.shares().pdf(0.3, 0.4), 0.02)
    assert list(result.skipped) == [("x", "twice")]


def test_the_corner_plot(joint):
    import matplotlib.pyplot as plt

    axes = joint.plot("kde", ref_val={"a": 0.5}, labels={"b": r"$\beta$"}, limits={"c": (-2, 2)})
    assert (axes[0, 1], axes[1, 0].get_ylabel(), axes[2, 2].get_xlim()) == (None, r"$\beta$", (-2, 2))
    outer = [own for own in axes[1, 0].collections if not own.filled][1].get_paths()[0].vertices
    assert LAW.pdf(outer) == pytest.approx(0.05 * LAW.pdf([0, 0]), rel=0.02)
    kde = axes[1, 0].collections[-1].get_paths()[0].vertices
    assert np.median(LAW.pdf(kde)) == pytest.approx(0.04 * LAW.pdf([0, 0]), rel=0.3)
    axes[0, 0].figure.canvas.draw()
    own = plt.subplots(3, 3)[1]
    fewer = replace(joint, pairs={("a", "b"): joint["a", "b"]})
    assert postmarg.plot_corner({"one": joint, "two": fewer}, ax=own)[1, 0] is own[1, 0]
    assert len(own[1, 0].collections) == 2 * len(own[2, 0].collections)
    with pytest.raises(postmarg.InputError, match="3 × 3 axes"):
        joint.plot(ax=own[:2])


def test_the_corner_plot_takes_lists(joint):
    axes = postmarg.plot_corner([joint, joint], var_names=["c", "a"], ref_val=[None, 0.5], labels=["C", "A"])
    assert (axes.shape, axes[1, 0].get_xlabel(), [line.get_ydata()[0] for line in axes[1, 0].lines]) == (
        (2, 2),
        "C",
        [0.5],
    )
    dates = postmarg.pairs({"day": 2459000.5 + 1e-3 * normals(0), "b": normals(1)}).plot()
    assert dates[1, 0].get_xlabel() == "day − 2459000.5"


@pytest.mark.parametrize("width", [0.05, 0.002])
def test_a_box_that_cuts_across_a_thin_ridge(width):
    x, noise = normals(0), normals(1)
    pair = postmarg.pairs({"x": x, "y": x + width * noise}, gradients={"x": noise / width - x, "y": -noise / width})[
        "x", "y"
    ]
    found = pair.probability((0, 1), (None, 0.5)).value - pair.probability((0, 0.5)).value
    assert found == pytest.approx(0, abs=width**2)
    mass = pair.surface.box(np.array([0, -np.inf]), np.array([np.inf, 0]))[0]
    assert mass == pytest.approx(np.arctan(width) / (2 * np.pi), rel=5e-3)


def test_any_straight_edge_is_followed_and_a_curved_one_is_flagged():
    x = normals(0, 2, shape=(1, 12_000))[0]
    cut, disc = (x[inside][:4000].reshape(*SHAPE, 2) for inside in (x @ [1, 2] < 1, (x**2).sum(-1) < 1))
    pair = postmarg.pairs({"x": cut})["x[0]", "x[1]"]
    assert_agrees(pair.pdf(0.5, 0.24), stats.norm.pdf([0.5, 0.24]).prod() / stats.norm.cdf(5**-0.5), 0.12)
    assert pair.quiet_pdf(0.5, 0.27).value == 0
    with pytest.warns(postmarg.PostmargWarning, match="stop abruptly along an edge|does not match"):
        assert not postmarg.pairs({"x": disc})["x[0]", "x[1]"].reliable


def test_the_components_of_a_simplex_and_of_an_ordered_vector_use_the_model():
    import pymc as pm

    with pm.Model() as model:
        pm.Dirichlet("w", [2, 3, 2])
        pm.Normal("o", shape=2, transform=pm.distributions.transforms.ordered, initval=[0, 1])
    draws = {"w": np.random.default_rng(0).dirichlet([2, 3, 2], SHAPE), "o": np.sort(normals(1, 2), axis=-1)}
    result = postmarg.pairs(draws, model=model)
    assert {pair.method for pair in result.values()} == {"stein"}
    assert_agrees(
        result["w[0]", "w[1]"].pdf([0.3, 0.1], [0.4, 0.6]),
        exact.shares().pdf(*np.array([[0.3, 0.1], [0.4, 0.6]])),
        0.01,
    )
    assert_agrees(result["o[0]", "o[1]"].pdf(0, [0, 1]), 2 * stats.norm.pdf(0) * stats.norm.pdf([0, 1]), 0.02)


def test_score_samples_that_overflow_leave_the_draws_alone():
    from postmarg.posterior.pairs import fit, pipeline

    draws, gradients = normal_draws()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pipeline, "estimate", lambda job: fit.estimate(replace(job, scores=job.scores * 1e200)))
        pair = postmarg.pairs(draws, gradients=gradients, var_names=["a", "b"])["a", "b"]
    assert pair.method == "smooth"
    assert_agrees(pair.pdf(X, Y), LAW.pdf(np.transpose([X, Y])), 0.1)
