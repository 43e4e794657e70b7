"""Real CmdStan output, from the executable that the prophet wheel ships."""

import importlib.util
import json
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import postmarg
from postmarg.adapters import to_draws
from postmarg.adapters.files import stan
from tests.helpers import assert_agrees, flagged

T = np.linspace(0, 1, 40)
REGRESSOR = np.sin(20 * T)
Y = 0.3 + T + 0.4 * REGRESSOR + np.random.default_rng(0).normal(0, 0.3, 40)
DATA = {"T": 40, "K": 1, "t": T, "cap": 0 * T, "y": Y, "S": 2, "t_change": [0.3, 0.6], "X": REGRESSOR[:, None]}
DATA |= {"sigmas": [1], "tau": 0.5, "trend_indicator": 0, "s_a": [1], "s_m": [0]}


def executable():
    """Looked up on use, so that the file can be collected without Prophet."""
    spec = importlib.util.find_spec("prophet") or pytest.skip("needs prophet")
    return Path(spec.origin).parent / "stan_model" / "prophet_model.bin"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stan")
    (folder / "data.json").write_text(json.dumps(DATA, default=np.ndarray.tolist))
    for chain in (1, 2, 3):
        settings = "sample num_samples=1500 num_warmup=301 save_warmup=1 thin=2 adapt delta=0.95 data file=data.json"
        files = f"id={chain} random seed=1 output file=out{chain}.csv diagnostic_file=diag{chain}.csv"
        subprocess.run([executable(), *settings.split(), *files.split()], cwd=folder, check=True, capture_output=True)
    return lambda *names: [folder / f"{name}.csv" for name in names]


def test_gradients_are_the_models_own(run):
    (output,) = run("out1")
    arguments = ["log_prob", "constrained_params=out1.csv", "data", "file=data.json", "output", "file=own.csv"]
    subprocess.run([executable(), *arguments], cwd=output.parent, check=True, capture_output=True)
    own = pd.read_csv(output.with_name("own.csv"), comment="#").to_numpy()[-750:, 1:]
    draws = to_draws(run("out1", "diag1"))
    position, gradient = draws.read(np.arange(draws.dimension))
    assert pytest.approx(own, abs=1e-3) == gradient.T
    assert np.exp(position[4]) == pytest.approx(draws.variables["sigma_obs"].values[:, 0], rel=1e-6)


def test_files_in_any_order_and_plain_output(run):
    result = postmarg.marginals(run("diag2", "out1", "out2", "diag1"), var_names=["sigma_obs", "delta", "trend[3]"])
    alone = flagged(run("out1", "out2"), var_names="sigma_obs")["sigma_obs"]
    assert [m.method for m in result.values()] == ["stein", "stein", "stein", "smooth"]
    assert (result["sigma_obs"].support.lower, len(alone.draws)) == (0, 1500)
    precise, rough = (m.pdf(np.median(alone.draws)) for m in (result["sigma_obs"], alone))
    assert abs(precise.value - rough.value) < 4 * rough.stderr
    assert precise.stderr < rough.stderr / 5


def test_a_cmdstanpy_fit(tmp_path):
    import cmdstanpy

    cmdstanpy.set_cmdstan_path(str(next(executable().parent.glob("cmdstan-*"))))
    options = {"chains": 2, "seed": 1, "adapt_delta": 0.95, "output_dir": tmp_path, "show_progress": False}
    fit = cmdstanpy.CmdStanModel(exe_file=executable()).sample(DATA, save_diagnostics=True, **options)
    marginal = postmarg.marginals(fit, var_names="beta")["beta[0]"]
    assert marginal.method == "stein"
    assert marginal.draws == pytest.approx(fit.stan_variable("beta")[:, 0])


def test_matrices_are_column_major():
    dataset = stan._dataset(["a.1.1", "a.2.1", "a.1.2", "a.2.2"], [np.tile([11.0, 21, 12, 22], (5, 1))])
    assert dataset["a"][0, 0].to_numpy().tolist() == [[11, 12], [21, 22]]


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (("out1", "diag3"), "diag3.csv comes from another run"),
        (("out1", "out2", "diag1"), "out2.csv has no diagnostic file"),
        (("diag1",), "output files too"),
        (("out1", "out1"), "each chain once"),
    ],
)
def test_files_that_do_not_belong_together(run, names, message):
    with pytest.raises(postmarg.InputError, match=message):
        postmarg.marginals(run(*names))


@pytest.mark.parametrize("share", [0.001, 0.5, 0.99])
def test_a_truncated_file(run, share, tmp_path):
    text = run("out1")[0].read_text()
    (tmp_path / "cut.csv").write_text(text[: int(share * len(text))])
    with pytest.raises(postmarg.InputError, match=r"cut\.csv is truncated"):
        postmarg.marginals(tmp_path / "cut.csv")


def test_the_program_and_lp_give_what_the_diagnostic_files_give(run):
    outputs = run("out1", "out2", "out3")
    found = postmarg.marginals(outputs, model=executable().with_name("prophet.stan"), var_names=["k", "sigma_obs"])
    exact = postmarg.marginals(outputs + run("diag1", "diag2", "diag3"), var_names=["k", "sigma_obs"])
    for label, marginal in found.items():
        x = np.quantile(marginal.draws, [0.1, 0.5, 0.9])
        ours, theirs = marginal.pdf(x), exact[label].pdf(x)
        assert (marginal.method, marginal.reliable) == ("surrogate", True)
        assert_agrees(ours, theirs.value, 0.02, truth_error=theirs.stderr / theirs.value)


def test_lp_by_name_points_to_the_program(run):
    assert "Pass model=" in flagged(run("out1"), log_density="lp", var_names="k").cautions[0]


def test_the_executable_gives_what_the_diagnostic_files_give_and_more(run):
    outputs, names = run("out1", "out2"), ["sigma_obs", "trend[30]"]
    found = postmarg.marginals(outputs, model=executable(), data=DATA, var_names=names)
    exact = postmarg.marginals(outputs + run("diag1", "diag2"), var_names=names)
    for label, method in (("sigma_obs", "stein"), ("trend[30]", "smooth")):
        ours, theirs = (own[label].pdf(np.median(found[label].draws)) for own in (found, exact))
        assert (found[label].method, exact[label].method) == ("stein", method)
        assert_agrees(ours, theirs.value, 0.006, truth_error=theirs.stderr / theirs.value)
    with pytest.raises(postmarg.InputError, match="data or the program has changed"):
        postmarg.marginals(outputs, model=executable(), data=DATA | {"y": Y + 0.01 * (T == 0)})
