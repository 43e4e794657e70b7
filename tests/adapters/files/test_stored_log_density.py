"""Real emcee and Cobaya runs from their files, GetDist's own chains, and Stan's output with its program."""

import logging

import emcee
import numpy as np
import pytest
from click.testing import CliRunner
from scipy import special, stats

import postmarg
from postmarg.adapters import to_draws
from postmarg.adapters.stan.declarations import UnknownTransformError, declarations, evaluate
from postmarg.cli import main
from tests.helpers import assert_agrees, flagged, normals

X = np.array([-1, 0.3, 1.2])


def test_emcee_from_its_sampler_its_backend_and_its_file(tmp_path):
    backend = emcee.backends.HDFBackend(tmp_path / "run.h5")
    sampler = emcee.EnsembleSampler(
        24, 2, lambda x: stats.gumbel_r.logpdf(x).sum(axis=1), vectorize=True, backend=backend
    )
    sampler.random_state = np.random.RandomState(0).get_state()
    sampler.run_mcmc(np.random.default_rng(0).normal(8, 0.1, (24, 2)), 900)
    backend.grow(100, None)  # as if the run had been cut short
    found = [postmarg.marginals(own, discard=200, thin=2)["x[0]"] for own in (sampler, backend, tmp_path / "run.h5")]
    assert_agrees(found[0].pdf(X), stats.gumbel_r.pdf(X), 2e-3)
    assert len({(m.method, m.draws.size, float(m.pdf(0))) for m in found}) == 1
    done = CliRunner().invoke(main, ["density", str(tmp_path / "run.h5"), "--discard", "200"])
    assert (done.exit_code, "surrogate" in done.stdout) == (0, True)
    with pytest.raises(postmarg.InputError, match="no steps"):
        postmarg.marginals(emcee.EnsembleSampler(24, 2, abs))


def likelihood(a, width, phase):
    return -(a**2) / 2 - width + 2 * np.cos(phase - 0.3)


@pytest.fixture(scope="module")
def cobaya_root(tmp_path_factory):
    import cobaya

    root = tmp_path_factory.mktemp("cobaya") / "run"
    parameters = {
        "a": {"prior": {"dist": "norm", "loc": 0, "scale": 1}, "proposal": 1, "latex": r"\alpha_s"},
        "width": {"prior": {"min": 0, "max": 3}, "proposal": 1},
        "phase": {"prior": {"min": 0, "max": 2 * np.pi}, "proposal": 1, "periodic": True},
        "mixed": {"derived": "lambda a, width: a * np.exp(width / 3)"},
    }
    sampler = {"mcmc": {"max_samples": 5000, "Rminus1_stop": 0, "learn_proposal": False, "seed": 1}}
    level = logging.root.level, logging.root.handlers[:]
    info = {"likelihood": {"toy": likelihood}, "params": parameters, "sampler": sampler, "debug": logging.ERROR}
    cobaya.run(info | {"output": str(root)})
    logging.root.level, logging.root.handlers = level
    return root


def test_a_cobaya_run(cobaya_root):
    before = sorted(cobaya_root.parent.iterdir())
    result = postmarg.marginals(cobaya_root, discard=0.05)
    assert {label: m.method for label, m in result.items()} == dict.fromkeys(
        ["a", "width", "phase", "mixed"], "surrogate"
    )
    assert_agrees(result["mixed"].sd(), (stats.truncexpon(3).expect(lambda w: np.exp(2 * w / 3)) / 2) ** 0.5, 5e-3)
    assert_agrees(result["a"].pdf(X), stats.norm(0, 0.5**0.5).pdf(X), 3e-3)
    assert_agrees(result["width"].pdf([0, 1, 3]), stats.truncexpon(3).pdf([0, 1, 3]), 0.01)
    assert_agrees(result["phase"].pdf([0, 1, 6]), stats.vonmises(2, 0.3).pdf([0, 1, 6]), 3e-3)
    assert result.plot()[0].get_xlabel() == r"$\alpha_s$"
    for name in ("run.1.txt", "run.updated.yaml"):
        assert postmarg.marginals(cobaya_root.with_name(name), discard=0.05).report() == result.report()
    assert sorted(cobaya_root.parent.iterdir()) == before


def test_cobayas_priors_and_angles(tmp_path):
    x = np.random.default_rng(0).beta(2, 5, 400)
    (tmp_path / "run.updated.yaml").write_text(
        "params:\n  x: {prior: {dist: beta, a: 2, b: 5}}\n  y: {prior: {dist: norm, scale: 1e-1}}\n"
        "  turn: {derived: true, min: 0, max: 1, periodic: true}\n"
    )
    table = np.column_stack([np.ones(400), x, x, x[::-1], 3 * x])
    np.savetxt(tmp_path / "run.1.txt", table, header="weight minuslogpost x y turn")
    variables = to_draws(tmp_path / "run").variables
    assert [variables[name].bounds.tolist() for name in "xy"] == [[[0, 1]], [[-np.inf, np.inf]]]
    assert (variables["turn"].wraps_at, variables["turn"].period) == (0, 1)


def test_a_description_that_holds_a_python_object_is_refused(tmp_path):
    (tmp_path / "run.updated.yaml").write_text("params: !!python/object/apply:builtins.dict []\n")
    (tmp_path / "run.1.txt").write_text("1 2 3\n")
    with pytest.raises(postmarg.InputError, match="never runs"):
        postmarg.marginals(tmp_path / "run")


def test_getdist_chains_of_unequal_length_and_a_chi_square_in_place_of_the_posterior(tmp_path):
    from getdist import MCSamples

    x = normals(0, 2).reshape(-1, 2)
    (tmp_path / "run.paramnames").write_text("a  \\notacommand\nb  b_1\nc*  c\n")
    for factor in (1, 2):
        table = np.column_stack([np.ones(4000), factor * (x**2).sum(1) / 2, x, np.sin(x).sum(1) + x[:, 0]])
        for number, part in enumerate(np.split(table, [1500]), 1):
            np.savetxt(tmp_path / f"run_{number}.txt", part)
        result = (postmarg.marginals if factor == 1 else flagged)(tmp_path / "run", discard=100)
        assert (result["a"].method == "surrogate", result["a"].reliable, result["a"].draws.size) == (
            factor == 1,
            factor == 1,
            3800,
        )
    assert [ax.get_xlabel() for ax in result.plot()] == ["a", "$b_1$", "$c$"]
    options = {"samples": x, "loglikes": (x**2).sum(1) / 2, "names": ["a", "b"]}
    assert_agrees(postmarg.marginals(MCSamples(**options))["a"].pdf(X), stats.norm.pdf(X), 1e-3)
    assert flagged(MCSamples(**options, sampler="nested"))["a"].method == "smooth"


PROGRAM = """
data { int<lower=0> N; }  // parameters { real decoy; }
parameters {
  real<lower=0, upper=1> a; /* a share */
  real<lower=0, upper=(1 - a)> b;
  real<lower=0> lambda;
  vector<multiplier=lambda>[2] z;
  simplex[3] p;
  ordered[2] c;
}
transformed parameters { real twice = 2 * a; }
"""


def stan_output(path):
    """Exact draws, written as CmdStan does, with lp__ from Stan's own stick-breaking transform."""
    rng, n = np.random.default_rng(0), 4000
    (a, b, _), scale, z = rng.dirichlet([3, 2, 4], n).T, rng.gamma(4, size=n), rng.normal(size=(2, n))
    p, c = rng.dirichlet([2, 3, 4], n).T, np.sort(rng.normal(size=(2, n)), axis=0)
    lp = stats.dirichlet([3, 2, 4]).logpdf([a, b, 1 - a - b]) + np.log(a * (1 - a)) + np.log(b * (1 - a - b) / (1 - a))
    lp += 4 * np.log(scale) - scale - (z**2).sum(0) / 2 - (c**2).sum(0) / 2 + np.log(c[1] - c[0])
    second = p[1] / (1 - p[0])
    lp += stats.dirichlet([2, 3, 4]).logpdf(p) + np.log(p[0] * (1 - p[0]) * second * (1 - second) * (1 - p[0]))
    header = f"# stan_version_major = 2\n# num_samples = {n}\nlp__,a,b,lambda,z.1,z.2,p.1,p.2,p.3,c.1,c.2,twice"
    np.savetxt(
        path, np.column_stack([lp, a, b, scale, *(z * scale), *p, *c, 2 * a]), "%.6g", ",", header=header, comments=""
    )
    return path


def test_stan_output_with_its_program(tmp_path):
    (program := tmp_path / "model.stan").write_text(PROGRAM)
    output, x = stan_output(tmp_path / "output.csv"), np.array([0.1, 0.3])
    result = postmarg.marginals(output, model=program)
    assert {marginal.method for marginal in result.values()} == {"surrogate"}
    assert_agrees(result["twice"].pdf(2 * x), stats.beta(3, 6, scale=2).pdf(2 * x), 0.015)
    for label, law in {"a": stats.beta(3, 6), "b": stats.beta(2, 7), "p[1]": stats.beta(3, 6)}.items():
        assert_agrees(result[label].pdf(x), law.pdf(x), 0.015)
    assert_agrees(result["c[1]"].pdf(X), 2 * stats.norm.pdf(X) * special.ndtr(X), 0.02)
    done = CliRunner().invoke(main, ["density", str(output), "--model", str(program), "--var", "a"])
    assert (done.exit_code, "surrogate" in done.stdout) == (0, True)
    with pytest.warns(postmarg.PostmargWarning, match='model="./model"'):
        postmarg.marginals(output, var_names="a")


@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [
        ("<lower=0> lambda", "<lower=N> lambda", "'N' depends on the data"),
        ("simplex[3]", "unit_vector[3]", "is a unit_vector"),
        ("<lower=0> lambda", "<lower=2> lambda", "break its declaration"),
        ("ordered[2] c", "ordered[2] d", "lacks the program's parameter 'd'"),
        ("<lower=0> lambda", " lambda", "does not fit the draws"),
    ],
)
def test_a_transform_that_cannot_be_worked_out_leaves_the_draws_alone(old, new, reason, tmp_path):
    (program := tmp_path / "model.stan").write_text(PROGRAM.replace(old, new))
    with pytest.warns(postmarg.PostmargWarning, match=reason):
        assert (
            postmarg.marginals(stan_output(tmp_path / "out.csv"), model=program, var_names="a")["a"].method == "smooth"
        )


def test_declarations_old_and_new():
    block = "array[N, K[1]] vector<lower=-pi(), upper=fmin(1, 2)>[M] u, v; real<lower=1e-3> old[J]; matrix[2, 2] m;"
    found = declarations(f"parameters {{ {block} }} model {{ }}")
    assert [(own.name, own.kind) for own in found] == [
        ("u", "vector"),
        ("v", "vector"),
        ("old", "real"),
        ("m", "matrix"),
    ]
    assert [evaluate(text, {}) for own in found[1:] for text in own.constraints.values()] == [-np.pi, 1, 1e-3]
    assert [evaluate(text, {}) for text in ("1 / 2", "1.0 / 2", "2 ^ -1")] == [0, 0.5, 0.5]
    with pytest.raises(UnknownTransformError):
        evaluate("open('file')", {})


def test_a_tempered_run_is_weighted_back_and_a_derived_range_is_only_advice():
    from getdist import MCSamples

    x = np.sqrt(2) * normals(0, 2).reshape(-1, 2)
    options = {"names": ["a", "b", "c*"], "ranges": {"c": (0, None)}, "temperature": 2}
    samples = MCSamples(samples=np.column_stack([x, x.sum(1)]), loglikes=(x**2).sum(1) / 4, **options)
    assert_agrees(postmarg.marginals(samples)["a"].sd(), 1, 1e-3)


def test_the_burn_in_of_a_chain_file_is_dropped_unless_discard_says_otherwise(tmp_path):
    x = normals(0, 2, shape=(2, 2000))
    x[:, :20] += np.linspace(30, 0, 20)[:, None]
    (tmp_path / "run.paramnames").write_text("a\nb\n")
    for number, chain in enumerate(x, 1):
        np.savetxt(tmp_path / f"run_{number}.txt", np.column_stack([np.ones(2000), (chain**2).sum(1) / 2, chain]))
    result = flagged(tmp_path / "run")
    assert "dropped as burn-in" in result.cautions[0]
    assert (result["a"].reliable, result["a"].draws.max() < 5, result["a"].draws.size > 3800) == (True, True, True)
    assert_agrees(result["a"].pdf(X), stats.norm.pdf(X), 1e-3)
    assert postmarg.marginals(tmp_path / "run", discard=30)["a"].draws.size == 3940


def test_bounds_that_are_elements_or_vectors_of_earlier_parameters(tmp_path):
    rng = np.random.default_rng(0)
    b, gap = rng.normal(size=(400, 2, 2)), rng.exponential(size=(400, 3, 2))
    columns = {"lp__": b[:, 0, 0], "w.1": np.ones(400)} | {
        f"b.{i + 1}.{k + 1}": b[:, i, k] for k in (0, 1) for i in (0, 1)
    }
    columns |= {f"y.{i + 1}.{k + 1}": b[:, 0, k] + gap[:, i, k] for k in range(2) for i in range(3)}
    header = "# stan_version_major = 2\n" + ",".join(columns)
    np.savetxt(tmp_path / "o.csv", np.transpose(list(columns.values())), delimiter=",", header=header, comments="")
    (tmp_path / "m.stan").write_text(
        "parameters { simplex[1] w; array[2] vector[2] b; array[3] vector<lower=b[1]>[2] y; }"
    )
    draws = to_draws(tmp_path / "o.csv", model=tmp_path / "m.stan")
    assert draws.blocks[-1].position == pytest.approx(np.log(gap).reshape(400, 6))
