"""Real CmdStan, against exact marginals. `python tasks.py stan` installs it and runs these."""

import json
import shutil
from functools import partial

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats

import postmarg
from models import stan
from postmarg.cli import main
from tests.helpers import assert_agrees
from tests.test_distribution import STAN_GUIDE, python, snippets

pytestmark = pytest.mark.filterwarnings("ignore::postmarg.PostmargWarning")
DATA = {"floors": [0.123456789123, -5], "rate": 2}
LKJ = stats.beta(3.5, 3.5, -1, 2)
EXACT = {
    "above[0]": stats.gamma(3, DATA["floors"][0], 0.5),
    "above[1]": stats.gamma(3, -5, 0.5),
    "below": stats.pearson3(-2 / 3**0.5, -6, 3**0.5),
    "between[0, 1]": stats.beta(3, 5, 1, 2),
    "scaled": stats.norm(10, 2),
    "second": stats.beta(3, 6),
    "sorted[2]": stats.powernorm(3),  # that of the least, so it is mirrored below
    "waits[0]": stats.expon(scale=0.5),
    "shares[0, 2]": stats.beta(4, 5),
    "shares[1, 0]": stats.beta(6, 5),
    "centred[2]": stats.norm(0, (2 / 3) ** 0.5),
    "L[2, 0]": LKJ,
    "R[2, 1]": LKJ,
    "S[0, 0]": stats.chi2(8),
    "T[1, 1]": stats.gamma(4),
    "T[2, 0]": stats.norm(2),
    "total": stats.gamma(6),
    "C[2, 1]": LKJ,
    "share_of_above": stats.beta(3, 3),
}


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    files, data = stan.sampled(executable := stan.built("constraints"), DATA, tmp_path_factory.mktemp("a b"), seed=5)
    return partial(postmarg.marginals, trace=files, model=executable, data=data)


@pytest.fixture(scope="module")
def result(fit):
    return fit()


@pytest.mark.parametrize("label", EXACT)
def test_each_constraint_and_each_formula(result, label):
    at, sign = EXACT[label].ppf([0.1, 0.5, 0.9]), -1 if label.startswith("sorted") else 1
    assert result[label].reliable
    assert_agrees(result[label].pdf(sign * at), EXACT[label].pdf(at), 0.012)


def test_offsets_and_bounds_that_depend_on_parameters_and_a_fitted_function(result):
    assert_agrees(result["later"].sd(), 4.3**0.5, 0.002)
    assert_agrees(result["effect[1, 0]"].sd(), 5.25**0.5, 0.004)
    assert_agrees(result["bent"].pdf(np.arcsinh(1)), stats.norm(0, 2).pdf(0) * 10 * 2**0.5, 0.002)


def test_what_cannot_be_done_uses_the_draws_and_says_why(result):
    for label, why in (("odd", "could not be worked out"), ("replicate", "at random"), ("jittered", "at random")):
        assert (result[label].method, why in result[label].notes[0]) == ("smooth", True)


def test_other_data_and_another_program_are_caught(fit):
    for changes, message in (
        ({"data": DATA | {"rate": 2.01}}, "data or the program has changed"),
        ({"data": DATA | {"floors": [0.1, -5]}}, "data or the program has changed"),
        ({"data": None}, "variable does not exist.*floors"),
        ({"model": stan.built("sphere"), "data": {"kappa": 3}}, "has a parameter 'direction'"),
    ):
        with pytest.raises(postmarg.InputError, match=message):
            fit(**changes)


def test_six_digits_will_do_and_two_will_not(fit, tmp_path):
    sampled = partial(stan.sampled, stan.built("constraints"), DATA, tmp_path, sample="num_samples=300")
    assert_agrees(fit(trace=sampled(output="sig_figs=6")[0], var_names="R")["R[0, 1]"].sd(), LKJ.std(), 0.005)
    with pytest.raises(postmarg.InputError, match="2 significant digits"):
        fit(trace=sampled(output="sig_figs=2")[0])


def test_unit_vectors_matrices_with_fixed_sums_and_tuples(tmp_path):
    files, data = stan.sampled(executable := stan.built("sphere"), {"kappa": 3}, tmp_path, sample="adapt delta=0.95")
    result = postmarg.marginals(files, model=executable, data=data)
    assert_agrees(result["x"].mean(), 1 / np.tanh(3) - 1 / 3, 0.01)
    assert_agrees(result["direction[2]"].pdf(0.5), 1.5 * np.exp(1.5) / np.sinh(3), 0.05)
    for label, sd in (("rows_of[1, 0]", stats.beta(2, 7).std()), ("columns_of[2, 0]", stats.beta(4, 5).std())):
        assert_agrees(result[label].sd(), sd, 0.002)
    for label, sd in (("table[0, 2]", 2 / 3), ("w.imag", 1), ("pair:2[0]", 0.2)):
        assert_agrees(result[label].sd(), sd, 0.002)
    with pytest.raises(postmarg.InputError, match="data or the program has changed"):
        postmarg.marginals(files, model=executable, data={"kappa": 5})


def test_a_simplex_in_tuples_a_narrow_date_and_smooth_functions(tmp_path):
    executable, x = stan.built("awkward"), np.linspace(-2.2, 2.2, 23)
    files, data = stan.sampled(executable, {"centre": 0}, tmp_path)
    result = postmarg.marginals(files, model=executable, data=data)
    assert_agrees(result["probability"].pdf(stats.norm.cdf(x)), np.ones(23), 0.002)
    u = np.exp(x / 3)
    assert_agrees(result["hazard"].pdf(-np.expm1(-u)), 3 * stats.norm.pdf(x) * np.exp(u) / u, 0.002)
    files, data = stan.sampled(executable, {"centre": 2459000}, tmp_path, output="sig_figs=18")
    assert_agrees(postmarg.marginals(files, model=executable, data=data, var_names="date")["date"].sd(), 1e-3, 1e-3)


def test_the_columns_of_brms_gain_and_two_fits_agree(tmp_path):
    executable, data = stan.built("varying_slopes"), stan.varying_slopes(np.random.default_rng(1), 20, 300)
    names = ["b_Intercept", "sd_1", "cor_1", "r_1[3, 1]"]
    fits = [stan.sampled(executable, data, tmp_path / str(seed), seed)[0] for seed in (1, 2)]
    first, second = (postmarg.marginals(files, model=executable, data=data, var_names=names) for files in fits)
    alone = postmarg.marginals(fits[0], var_names=names)
    assert "pass the executable" in alone["cor_1[0]"].notes[0]
    for label in first:
        at = np.quantile(first[label].draws, [0.2, 0.5, 0.8])
        a, b, rough = (own[label].pdf(at) for own in (first, second, alone))
        assert_agrees(a, b.value, 0.03, truth_error=b.stderr / b.value)
        assert np.sum(rough.stderr**2) > 4 * np.sum(a.stderr**2)


def test_pairs_and_the_command_line(fit, tmp_path):
    files, options = fit.keywords["trace"], {key: fit.keywords[key] for key in ("model", "data")}
    joint = postmarg.pairs(files, var_names=["first", "total"], **options)["first", "total"]
    assert_agrees(joint.pdf(0.2, 5), stats.beta(2, 7).pdf(0.2) * stats.gamma(6).pdf(5), 0.01)
    line = [*files, "--model", options["model"], "--data", options["data"], "-v", "total", "-o", tmp_path / "out.nc"]
    assert CliRunner().invoke(main, ["density", *map(str, line)]).exit_code == 0
    assert_agrees(postmarg.load(tmp_path / "out.nc")["total"].mean(), 6, 1e-3)


def test_a_cmdstanpy_fit(tmp_path):
    import cmdstanpy

    model = cmdstanpy.CmdStanModel(exe_file=shutil.copy(stan.built("constraints"), tmp_path))
    (tmp_path / "data.json").write_text(json.dumps(DATA))
    options = {"chains": 2, "seed": 1, "output_dir": tmp_path, "show_progress": False}
    fit = model.sample(str(tmp_path / "data.json"), **options)
    total = partial(postmarg.marginals, var_names="total")
    assert "CmdStanModel will do" in total(fit)["total"].notes[0]
    assert_agrees(total(fit, model=model)["total"].mean(), 6, 1e-3)
    fit = model.sample(DATA, **options)
    assert "as data=" in total(fit, model=model)["total"].notes[0]
    assert_agrees(total(fit, model=model, data=DATA)["total"].mean(), 6, 1e-3)


def test_the_guide_runs_from_top_to_bottom(tmp_path):
    assert r"$\tau$ & $" in python("-c", "\n".join(snippets(STAN_GUIDE)), cwd=tmp_path)
