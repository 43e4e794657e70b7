"""The parts that need no CmdStan: a model with BridgeStan's interface, the searches, and programs that fail."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from scipy import special, stats

import postmarg
from postmarg.adapters.stan import columns, from_stan, jumps, pursuit, transforms
from postmarg.adapters.stan.recipes import Formula, calculator
from postmarg.adapters.traces.trace import as_trace
from tests.helpers import assert_agrees, normals

pytestmark = pytest.mark.filterwarnings("ignore::postmarg.PostmargWarning")
NAMES = ["mu", "tau", "theta", "odds", "branch", "replicate"]


class Bridged:
    """mu ~ N(centre, 1), log(tau − 2) ~ N(0, 0.3²), and theta, with an offset and a multiplier, ~ N(mu, tau²)."""

    def __init__(self, centre=0.0):
        self.centre, self.sds = np.array([centre, 0, 0]), np.array([1, 0.3, 1])

    def param_names(self, *, include_tp=False, include_gq=False):
        return NAMES if include_gq else NAMES[:3]

    def param_unc_names(self):
        return NAMES[:3]

    def new_rng(self, seed):
        return np.random.default_rng(seed)

    def param_unconstrain(self, theta):
        return np.array([theta[0], np.log(theta[1] - 2), (theta[2] - theta[0]) / theta[1]])

    def param_constrain(self, u, *, include_tp, include_gq, rng):
        tau = 2 + np.exp(u[1])
        branch = np.minimum(u[0], np.sort(normals(0), axis=None)[-3])  # a kink that only two draws pass
        return np.array([u[0], tau, u[0] + tau * u[2], np.exp(0.5 * u[0] + 1), branch, rng.normal(u[0])])

    def log_density_gradient(self, u):
        z = (u - self.centre) / self.sds
        return -z @ z / 2, -z / self.sds


def fit(digits=8):
    u = np.array([normals(0), 0.3 * normals(1), normals(2)])
    values = Bridged().param_constrain(u, include_tp=True, include_gq=True, rng=np.random.default_rng(9))
    rounded = np.vectorize(lambda y: float(f"{y:.{digits}g}"))
    lp = -(u[0] ** 2 + (u[1] / 0.3) ** 2 + u[2] ** 2) / 2
    groups = {"posterior": dict(zip(NAMES, values, strict=True)), "sample_stats": {"lp": lp}}
    return xr.DataTree.from_dict(
        {name: xr.Dataset({k: (("chain", "draw"), rounded(y)) for k, y in own.items()}) for name, own in groups.items()}
    )


def test_a_bridgestan_model():
    result = postmarg.marginals(fit(), model=Bridged())
    assert_agrees(result["tau"].pdf([2.7, 3.2]), stats.lognorm(0.3, 2).pdf([2.7, 3.2]), 0.002)
    assert_agrees(result["theta"].sd(), np.sqrt(1 + stats.lognorm(0.3, 2).moment(2)), 0.003)
    assert_agrees(result["odds"].pdf([2, 4]), stats.lognorm(0.5, scale=np.e).pdf([2, 4]), 0.002)
    assert (result["replicate"].method, "at random" in result["replicate"].notes[0]) == ("smooth", True)
    assert (result["branch"].method, "no formula" in result["branch"].notes[0]) == ("smooth", True)


@pytest.mark.parametrize(("height", "place"), [(0.02, 0.5), (0.15, 1), (0, 0.5)])
def test_a_jump_in_the_target_is_found_and_a_kink_is_not_taken_for_one(height, place):
    def evaluate(u):
        gradient = -u - 3 * np.sign(u) - u**3
        return height * (u[2] > place) - np.sum(u * u / 2 + 3 * np.abs(u) + u**4 / 4, axis=0), gradient

    assert jumps.has_a_jump(evaluate, np.random.default_rng(0).normal(size=(10, 4000)), np.ones(10)) == (height > 0)


def test_a_model_with_a_jump_uses_the_draws():
    class Stepped(Bridged):
        def log_density_gradient(self, u):
            log_p, gradient = super().log_density_gradient(u)
            return log_p + 0.15 * (u[0] > 0.5), gradient

    draws = {name: own.to_numpy() for name, own in fit()["posterior"].items()}
    marginal = postmarg.marginals(draws, model=Stepped(), var_names="mu")["mu"]
    assert (marginal.method, "has a jump" in marginal.notes[0]) == ("smooth", True)


def test_the_scale_of_a_regularised_horseshoe():
    rng = np.random.default_rng(0)
    table = np.exp(rng.normal(size=(4, 160)) * [[3], [1], [1], [0]])
    table[3] = np.sqrt(4 * table[2] * (table[0] * table[1]) ** 2 / (4 * table[2] + (table[0] * table[1]) ** 2))
    formulas = (pursuit.formula_among(*own, table, 3) for own in columns._searches([0, 1, 2], [0, 1, 2]))
    fresh = np.exp(rng.normal(size=(5, 3)))
    found = calculator({3: next(filter(None, formulas))}, [3], range(3), np.zeros(3))(fresh)
    assert found[:, 0] == pytest.approx(((fresh[:, 0] * fresh[:, 1]) ** -2 + 1 / (4 * fresh[:, 2])) ** -0.5)


def test_lp_shows_other_data_and_too_few_digits():
    with pytest.raises(postmarg.InputError, match="data or the program has changed"):
        postmarg.marginals(fit(), model=Bridged(0.001))
    with pytest.raises(postmarg.InputError, match="2 significant digits"):
        postmarg.marginals(fit(2), model=Bridged())
    assert postmarg.marginals(fit(5), model=Bridged(), var_names="tau")["tau"].method == "stein"


@pytest.mark.parametrize("shape", [(2,), (5,), (3, 3), (4, 2), (2, 4)])
def test_each_transform_is_undone_by_its_inverse(shape):
    for transform in (own for own in transforms.candidates(shape) if own.name != "unit_vector"):
        u = np.random.default_rng(0).normal(size=(6, 2, transform.size))
        with np.errstate(all="ignore"):
            assert transform.inverse(y := transform.forward(u)) == pytest.approx(u), transform.name
        assert y.shape == (6, 2, *transform.shape)


@pytest.mark.parametrize("seed", range(5))
def test_a_random_formula_is_found_and_computed_as_by_hand(seed):
    rng = np.random.default_rng(seed)
    table = rng.normal(size=(8, 1)) + 0.3 * rng.normal(size=(8, 200))
    terms = [(("plain", i), ("plain", j)) for i in range(7) for j in range(i + 1)]
    chosen, coefficients = rng.choice(len(terms), 4, replace=False), rng.normal(0, 0.5, 4)
    by_hand = sum(c * table[terms[k][0][1]] * table[terms[k][1][1]] for c, k in zip(coefficients, chosen, strict=True))
    table[7] = special.expit(0.3 + by_hand)
    formula = pursuit.formula_among(terms, ["plain", "log", "logit"], table, 7)
    assert (formula.link, set(formula.terms)) == ("logit", {(), *(terms[k] for k in chosen)})
    doubled = Formula("plain", ((("plain", 7),),), np.array([2.0]))
    computed = calculator({7: formula, 8: doubled}, [8, 9], range(7), np.zeros(7))(table[:7].T)
    assert computed[:, 0] == pytest.approx(2 * table[7])
    assert np.isnan(computed[:, 1]).all()
    table[7] += 1e-6 * rng.random(200)
    assert pursuit.formula_among(terms, ["plain", "log", "logit"], table, 7) is None


@pytest.mark.parametrize("dimension", [50, 1500])
def test_inputs_are_found_from_fewer_steps_than_coordinates(dimension):
    rng = np.random.default_rng(0)
    steps, inputs = rng.normal(size=(400, dimension)), [np.sort(rng.choice(dimension, k, False)) for k in (1, 5, 30)]
    changes = np.column_stack([*(steps[:, own] @ np.geomspace(1, 0.01, len(own)) for own in inputs), rng.random(400)])
    found = pursuit.inputs_of(steps, changes)
    assert [own.tolist() for own in found[:3]] == [own.tolist() for own in inputs]
    assert found[3] is None


def script(path, body):
    path.write_text(f"#!{sys.executable}\nimport sys, pathlib\n{body}\n")
    path.chmod(0o755)
    return path


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("sys.exit('Exception: no luck')", "status 1. Stan said:\n    Exception: no luck"),
        ("print('log_prob is either mistyped or misplaced.'); sys.exit(64)", "(?s)mistyped.*2.33 or later"),
        ("pass", "did not write what CmdStan does"),
    ],
)
def test_an_executable_that_fails(body, message, tmp_path):
    with pytest.raises(postmarg.InputError, match=message):
        postmarg.marginals(fit(), model=script(tmp_path / "a model; $(x)", body))


def test_bad_arguments(tmp_path):
    (tmp_path / "text").write_text("words")
    for options, message in (
        ({"model": "python"}, "There is no file 'python'"),
        ({"model": tmp_path / "text"}, "Cannot run"),
        ({"model": tmp_path / "text", "data": "lost.json"}, "no data file 'lost.json'"),
        ({"model": tmp_path / "text", "data": {"x": object()}}, "must hold numbers"),
        ({"data": {}}, "goes with a CmdStan executable"),
        ({"model": Bridged(), "data": {}}, "holds its own data"),
    ):
        with pytest.raises(postmarg.InputError, match=message):
            postmarg.marginals(fit(), **options)


def test_a_program_that_only_a_file_names_is_not_run(tmp_path):
    named = str(script(tmp_path / "model", f"pathlib.Path({str(tmp_path / 'ran')!r}).touch()"))
    for name, runs in ((named, False), ("model", True)):  # CmdStanPy's from_csv gives both the name in the header
        source = SimpleNamespace(runset=SimpleNamespace(_args=SimpleNamespace(model_exe=named, model_name=name)))
        from_stan(as_trace(fit()), source, None, None)
        assert (tmp_path / "ran").exists() == runs


class Beside(Bridged):
    """The same, but with a bound on theta that no formula gives, and a step in the density of tau."""

    def param_unconstrain(self, theta):
        return np.array([theta[0], np.log(theta[1] - 2), np.log(theta[2] - abs(theta[0]))])

    def param_constrain(self, u, **options):
        return np.array([u[0], 2 + np.exp(u[1]), abs(u[0]) + np.exp(u[2]), *super().param_constrain(u, **options)[3:]])

    def log_density_gradient(self, u):
        log_p, gradient = super().log_density_gradient(u)
        return log_p + 0.08 * (u[1] > 0.1), gradient


def test_a_jump_is_sought_beside_a_constraint_that_is_not_known():
    trace = fit(15)
    del trace["sample_stats"]
    trace["posterior"]["theta"] = abs(trace["posterior"]["mu"]) + np.exp(normals(2))
    result = postmarg.marginals(trace, model=Beside(), var_names="tau")
    assert ("has a jump" in result["tau"].notes[0], "searched for a jump in mu" in result.cautions[0]) == (True, True)


@pytest.mark.parametrize(("edge", "is_found"), [(0.1, True), (2, False)])
def test_a_reject_just_past_the_draws(edge, is_found):
    u = np.random.default_rng(0).normal(size=(3, 4000))

    def evaluate(points):
        return np.where(points[1] > u[1].max() + edge, -np.inf, 0), 0 * points

    assert jumps.ends_beyond_the_draws(evaluate, u, np.ones(3)) == is_found
