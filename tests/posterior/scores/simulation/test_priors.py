"""Prior boxes, cuts, derived columns and noise, against exact marginals."""

import warnings

import numpy as np
import pytest
from click.testing import CliRunner
from getdist import MCSamples
from scipy import integrate, special, stats

import postmarg
from models.generated import judge
from models.priors import generate_published
from postmarg.cli import main
from tests.helpers import SHAPE, assert_agrees, flagged, normals

X = np.array([-1.5, 0, 0.8])


def within(allowed, size=2, seed=0):
    x = normals(seed, size, shape=(1, 12_000))[0]
    x = x[allowed(*x.T[:2])][:4000].reshape(*SHAPE, size)
    return {"a": x[..., 0], "b": x[..., 1]} | ({"rest": x[..., 2:]} if size > 2 else {}), -(x**2).sum(-1) / 2


def under_a_line(a, edge):
    """The density of a, where a + b < edge."""
    return stats.norm.pdf(a) * special.ndtr(edge - a) / special.ndtr(edge / 2**0.5)


def in_a_circle(a, radius=2.0):
    return stats.norm.pdf(a) * special.erf(np.sqrt((radius**2 - a**2) / 2)) / -np.expm1(-(radius**2) / 2)


def cosmology(columns, log_p, **options):
    table = np.column_stack([values.ravel() for values in columns.values()])
    return MCSamples(samples=table, loglikes=-log_p.ravel(), names=list(columns), **options)


def test_a_thin_ridge_in_a_box_and_its_pair():
    x = np.random.default_rng(0).uniform(-1, 1, (3, 100_000))
    log_p = -((x.sum(axis=0) / 0.05) ** 2) / 2
    kept = np.flatnonzero(log_p > -np.random.default_rng(1).standard_exponential(len(log_p)))[:4000]
    joint = postmarg.pairs(
        {"x": x.T[None, kept]}, log_density=log_p[None, kept], bounds={"x": (-1, 1)}, var_names=["x[0]", "x[1]"]
    )

    def height(a):
        return integrate.quad(lambda s: max(2 - abs(s - a), 0) * stats.norm.pdf(s, 0, 0.05), -0.5, 0.5, points=[0])[0]

    at, mass = np.array([-1, -0.5, 0.3, 0.9]), integrate.quad(height, -1, 1, points=[0])[0]
    assert_agrees(joint.marginals["x[0]"].pdf(at), np.array(list(map(height, at))) / mass, 0.01)
    assert joint["x[0]", "x[1]"].method == "surrogate"
    assert_agrees(joint["x[0]", "x[1]"].pdf([0, 0.3], [0.2, -0.5]), np.ones(2) / mass, 0.025)


def test_forty_parameters_of_which_some_reach_their_walls():
    x = normals(0, 40)
    x[..., :3] = np.abs(x[..., :3])
    bounds = {f"x[{j}]": (0, None) for j in range(3)}
    result = postmarg.marginals({"x": x}, log_density=-(x**2).sum(-1) / 2, bounds=bounds, var_names=["x[0]", "x[39]"])
    assert_agrees(result["x[0]"].pdf([0, 1]), stats.halfnorm.pdf([0, 1]), 2e-3)
    assert_agrees(result["x[39]"].pdf(X), stats.norm.pdf(X), 1e-3)


def test_a_stored_column_gains_unless_it_has_noise_of_its_own():
    a, b, c, noise = np.moveaxis(normals(0, 4), -1, 0)
    columns = {"a": a, "b": b, "c": c, "h*": 70 * np.exp(0.06 * a - 0.08 * b), "noisy*": a + 0.2 * noise}
    result = postmarg.marginals(cosmology(columns, -(a**2 + b**2 + c**2) / 2), derived={"half": lambda p: p["h"] / 2})
    law, at = stats.lognorm(0.1, scale=70), np.array([60, 70, 78])
    assert_agrees(result["h"].pdf(at), law.pdf(at), 1e-3)
    assert_agrees(result["half"].sd(), law.std() / 2, 1e-3)
    assert result["noisy"].method == "smooth"
    assert "noisy: Estimated from draws alone: no smooth function" in repr(result.summary())


def test_the_range_of_a_derived_column_is_a_cut():
    draws, log_p = within(lambda a, b: a + b < 1, 3)
    columns = {"a": draws["a"], "b": draws["b"], "c": draws["rest"], "h*": np.sinh((draws["a"] + draws["b"]) / 2)}
    result = postmarg.marginals(cosmology(columns, log_p, ranges={"h": (None, np.sinh(0.5))}))
    assert_agrees(result["a"].pdf(X), under_a_line(X, 1), 3e-3)
    assert_agrees(result["h"].cdf(0), 0.5 / special.ndtr(0.5**0.5), 1e-3)


@pytest.mark.parametrize(
    ("allowed", "truth", "precision"),
    [(lambda a, b: a + b < 0.5, under_a_line(X, 0.5), 3e-3), (lambda a, b: a * a + b * b < 4, in_a_circle(X), 0.02)],
)
def test_a_declared_cut(allowed, truth, precision):
    draws, log_p = within(allowed)
    options = {"constraint": lambda p: allowed(p["a"], p["b"]), "var_names": "a"}
    assert_agrees(postmarg.marginals(draws, log_density=log_p, **options)["a"].pdf(X), truth, precision)
    with pytest.warns(postmarg.PostmargWarning, match="reach the constraint"):
        alone = postmarg.marginals(draws, gradients={name: -x for name, x in draws.items()}, **options)["a"]
    assert (alone.method, alone.reliable) == ("smooth", True)


def test_a_constraint_that_the_draws_never_near_costs_nothing():
    draws, _ = within(lambda a, b: a < 99)
    options = {"gradients": {name: -x for name, x in draws.items()}, "constraint": lambda p: p["a"] + p["b"] < 30}
    assert postmarg.marginals(draws, **options)["a"].method == "stein"


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        ("a < 0", "must be a function"),
        (lambda p: p["a"] < 0, r"false at 1,9\d\d of the 4,000"),
        (lambda p: 9 - p["a"], "True or False"),
        (lambda p: p["c"] < 0, "constraint failed"),
    ],
)
def test_a_bad_constraint(constraint, message):
    with pytest.raises(postmarg.InputError, match=message):
        postmarg.marginals({"a": normals(0)}, log_density=-(normals(0) ** 2) / 2, constraint=constraint)


def test_a_constraint_on_the_command_line(tmp_path):
    draws, log_p = within(lambda a, b: a + b < 0.5)
    np.savetxt(
        tmp_path / "run.csv",
        np.reshape([*draws.values(), log_p], (3, -1)).T,
        delimiter=",",
        header="a,b,lp",
        comments="",
    )
    (tmp_path / "prior.py").write_text("def allowed(p):\n    return p['a'] + p['b'] < 0.5\n")
    options = ["--log-density", "lp", "--constraint", f"{tmp_path / 'prior.py'}:allowed", "--var", "a"]
    done = CliRunner().invoke(main, ["density", str(tmp_path / "run.csv"), *options])
    assert (done.exit_code, "surrogate" in done.stdout, "abruptly" in done.output) == (0, True, False)


@pytest.mark.parametrize(
    ("allowed", "truth", "named"),
    [
        (lambda a, b: a + b < 1.5, under_a_line(X, 1.5), r"a \+ b stop abruptly near 1.49"),
        (lambda a, b: a - b > -2.6, under_a_line(-X, 2.6), "a − b stop abruptly near -2.5[89]"),
        (lambda a, b: a * a + b * b < 6.25, in_a_circle(X, 2.5), "a, b stop abruptly along an edge"),
    ],
)
def test_an_undeclared_cut_is_fenced_off_or_with_gradients_flagged(allowed, truth, named, monkeypatch):
    draws, log_p = within(allowed, 4)
    with pytest.warns(postmarg.PostmargWarning, match=named):
        marginal = postmarg.marginals(draws, log_density=log_p, var_names="a")["a"]
    assert (marginal.method, marginal.reliable) == ("surrogate", True)
    assert_agrees(marginal.pdf(X), truth, 0.03)
    assert not flagged(draws, gradients={name: -x for name, x in draws.items()})["a"].reliable
    with pytest.raises(AssertionError):  # a negative control: the uncut answer is far outside that band
        assert_agrees(marginal.pdf(X), stats.norm.pdf(X), 1)


@pytest.mark.parametrize(("size", "edge"), [(4, 2.3), (27, 1.9)])
def test_a_slight_cut_across_all_the_parameters(size, edge):
    x = normals(0, size, shape=(1, 9000))
    x = x[:, x[0].sum(-1) < edge * size**0.5]
    with pytest.warns(postmarg.PostmargWarning, match="stop abruptly"):
        found = postmarg.marginals({"x": x}, log_density=-(x**2).sum(-1) / 2, var_names="x[0]")["x[0]"].mean()
    assert_agrees(found, -stats.norm.pdf(edge) / special.ndtr(edge) / size**0.5, 0.3)


@pytest.mark.filterwarnings("ignore::postmarg.PostmargWarning")
@pytest.mark.parametrize("allowed", [lambda a, b, c: abs(a + b - 0.5) > 0.06, lambda a, b, c: a * b * c < 2])
def test_an_excluded_band_and_a_cut_in_a_product_do_not_give_the_uncut_answer(allowed):
    x, many = (own[:, allowed(*own[0].T)] for own in (normals(2, 3, shape=(1, 8000)), normals(9, 3, shape=(1, 10**6))))
    found = postmarg.marginals({"x": x}, log_density=-(x**2).sum(-1) / 2, var_names="x[0]")["x[0]"].cdf(-1)
    assert abs(found.value - np.mean(many[..., 0] < -1)) < 4 * np.hypot(found.stderr, 4e-4) < 0.03


VOIDS = {
    "a corner": (4, lambda x: ~(x[..., :2] > 1.2).all(-1), 1.5, "hole in x[0], x[1]"),
    "a corner of three": (4, lambda x: ~(x[..., :3] > 0.5).all(-1), 0.5, "hole in x[0], x[1], x[2]"),
    "a hole": (4, lambda x: np.hypot(x[..., 0], x[..., 1]) > 0.16, 0.1, "hole in x[0], x[1]"),
    "a level": (16, lambda x: (x**2).sum(-1) < stats.chi2.ppf(0.98, 16), 2, "below some level"),
}


@pytest.mark.filterwarnings("ignore::postmarg.PostmargWarning")
@pytest.mark.parametrize("name", VOIDS)
def test_a_void_that_no_fence_follows_is_named_and_the_draws_serve_alone(name):
    size, allowed, at, named = VOIDS[name]
    x, many = (own[:, allowed(own[0])] for own in (normals(0, size, shape=(1, n)) for n in (8000, 400_000)))
    marginal = postmarg.marginals({"x": x}, log_density=-(x**2).sum(-1) / 2, var_names="x[0]")["x[0]"]
    assert named in " ".join(marginal.notes)
    assert_agrees(marginal.cdf(at), np.mean(many[..., 0] < at), 0.02, truth_error=1.5e-3)


def test_the_band_has_no_notch_at_the_jump_of_a_declared_corner():
    draws, log_p = within(lambda a, b: (a < 1) | (b < 1), 3)
    found = postmarg.marginals(draws, log_density=log_p, constraint=lambda p: min(p["a"], p["b"]) < 1, var_names="a")
    at = np.linspace(0.9, 1.1, 40)
    truth = stats.norm.pdf(at) * (1 - (at > 1) * stats.norm.sf(1)) / (1 - stats.norm.sf(1) ** 2)
    assert_agrees(found["a"].pdf(at), truth, 0.1, z=6)


@pytest.mark.filterwarnings("ignore::postmarg.PostmargWarning")
def test_a_ripple_beside_a_step_is_not_given_as_a_sure_mode():
    x = normals(0, 2, shape=(4, 2000))
    source = cosmology(
        {"a": x[..., 0], "b": x[..., 1], "s*": x[..., 0] + 0.04 * (x[..., 0] > 0.5)}, -(x**2).sum(-1) / 2
    )
    mode = postmarg.marginals(source, var_names="s")["s"].mode()
    assert not mode.reliable or abs(mode.value) < 5 * mode.stderr


@pytest.mark.filterwarnings("ignore::postmarg.PostmargWarning")
@pytest.mark.parametrize(
    ("digits", "error", "said"),
    [
        (2, 0, "through a surrogate"),
        (15, np.array([[0], [0], [5], [0]]), "chain 2 is about 5 higher"),
        (15, -3.0 * (normals(5) > 2.5), "scattered draws"),
    ],
)
def test_the_reason_for_a_lost_gain_is_the_true_one(digits, error, said):
    x = normals(0, 3)
    found = postmarg.marginals({"x": x.round(digits)}, log_density=error - (x**2).sum(-1) / 2, var_names="x[0]")
    assert said in found["x[0]"].notes[0]


def test_a_ripple_in_a_stored_column_is_followed():
    a, b = np.moveaxis(normals(0, 2, shape=(4, 2000)), -1, 0)
    source = cosmology({"a": a, "b": b, "m*": a + 0.003 * np.sin(20 * a)}, -(a * a + b * b) / 2)
    at = np.array([-0.63, 0, 0.47])
    found = postmarg.marginals(source, var_names="m")["m"].pdf(at + 0.003 * np.sin(20 * at))
    assert_agrees(found, stats.norm.pdf(at) / (1 + 0.06 * np.cos(20 * at)), 0.02)


def test_a_thin_parabola():
    a, z = normals(0), normals(1)
    marginal = postmarg.marginals({"a": a, "b": a * a + 0.1 * z}, log_density=-(a * a + z * z) / 2, var_names="a")["a"]
    assert_agrees(marginal.pdf(X), stats.norm.pdf(X), 0.02)


def test_a_derived_column_that_passes_for_a_parameter_is_named():
    a, b = normals(0), normals(1)
    result = flagged({"a": a, "b": b, "c": np.exp(a + b)}, log_density=-(a * a + b * b) / 2, var_names="a")
    assert result["a"].notes[0].startswith("'c' is nearly a function")


def test_the_limit_of_one_element_is_named_and_can_be_declared():
    x = normals(0, 3, shape=(1, 6000))[0]
    x = x[x[:, 0] > -2].reshape(1, -1, 3)
    with pytest.warns(postmarg.PostmargWarning, match=r"x\[0\] stop abruptly near -1.99.*bounds="):
        result = postmarg.marginals({"x": x}, log_density=-(x**2).sum(-1) / 2)
    assert [marginal.method for marginal in result.values()] == ["smooth", "surrogate", "surrogate"]
    for bounds in ({"x[0]": (-2, None)}, {"x": ([-2, None, None], None)}):
        marginal = postmarg.marginals({"x": x}, log_density=-(x**2).sum(-1) / 2, bounds=bounds, var_names="x[0]")[
            "x[0]"
        ]
        assert_agrees(marginal.pdf(X), stats.truncnorm(-2, np.inf).pdf(X), 2e-3)


def test_sound_gradients_show_no_cut():
    from postmarg.adapters import to_draws
    from postmarg.posterior.checks.cuts import undeclared_cut
    from tests.helpers import banana, correlated_normal

    for seed in range(60):
        for draws, gradients in (banana(seed), correlated_normal(seed, 4, 0.95, autocorrelation=0.9 * (seed % 2))):
            assert not undeclared_cut(to_draws(draws, gradients=gradients))


def test_noise_in_the_log_density_costs_gain_and_not_coverage():
    errors, z = [], []
    for seed in range(12):
        x, noise = normals(seed, 2), (0.01, 0.2)[seed % 2]
        log_p = -(x**2).sum(-1) / 2 + noise * normals(100 + seed)
        found = postmarg.marginals({"x": x}, log_density=log_p, var_names="x[0]")["x[0]"].pdf(X)
        errors.append(found.stderr.mean())
        z.append((found.value - stats.norm.pdf(X)) / found.stderr)
    assert np.mean(errors[1::2]) > 8 * np.mean(errors[::2])
    assert 0.3 < np.sqrt(np.mean(np.square(z))) < 1.3


def test_parameters_that_a_file_leaves_out_are_named_as_the_cause_without_a_flag():
    x = normals(0, 26)
    with pytest.warns(postmarg.PostmargWarning):
        result = postmarg.marginals(cosmology({f"p{j}": x[..., j] for j in range(6)}, -(x**2).sum(-1) / 2))
    assert (result["p0"].method, result["p0"].reliable) == ("smooth", True)
    assert "If the run sampled others" in " ".join(repr(result.summary()).split())


def test_the_answer_does_not_depend_on_the_cores_or_on_the_selection():
    draws, log_p = within(lambda a, b: a > 0, 12)
    options = {"log_density": log_p - np.cos(draws["b"]) / 100, "bounds": {"a": (0, None)}}
    one, two = (
        postmarg.marginals(draws, **options, **own)["a"]
        for own in ({"var_names": "a", "workers": 1}, {"var_names": ["b", "a"], "workers": 2})
    )
    assert one.pdf(1).value == two.pdf(1).value


def test_a_slice_of_the_benchmark():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", postmarg.PostmargWarning)
        outcomes = [judge(generate_published(seed, longest=2000)) for seed in range(4_000_000, 4_000_008)]
    assert max(outcome.worst for outcome in outcomes) < 6
    assert np.nanmean([outcome.covered for outcome in outcomes]) > 0.9
    assert np.nanmedian(np.abs([outcome.z for outcome in outcomes])) > 0.1  # nor are the bands absurdly wide
    assert np.mean([outcome.method == "surrogate" and outcome.reliable for outcome in outcomes]) > 0.5


def test_what_a_straight_fence_leaves_of_a_curved_cut_is_in_the_band():
    assert judge(generate_published(5_107_474)).worst < 4
