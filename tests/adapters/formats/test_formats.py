"""Each sampler's files, against the exact posterior."""

import json
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from getdist import MCSamples
from scipy import signal, special, stats

import postmarg
from postmarg.adapters import to_draws
from postmarg.adapters.files import content, numbers
from postmarg.adapters.formats import nested, reading
from postmarg.cli import main
from tests.adapters.formats import layouts
from tests.adapters.formats.layouts import A, B
from tests.helpers import assert_agrees, flagged, normals

pytestmark = pytest.mark.filterwarnings("ignore::postmarg.PostmargWarning")

# How to write it; whether it gains; what the summary says; and every column that gets no density.
RUNS = {
    "CosmoSIS emcee": (layouts.cosmosis, True, "emcee run: 8 chains, 1,600 rows; equal weights", "prior post"),
    "CosmoSIS nautilus": (partial(layouts.cosmosis, sampler="nautilus"), True, "worth", "prior post log_weight"),
    "CosmoSIS MultiNest": (partial(layouts.cosmosis, sampler="multinest"), True, "worth", "prior post like weight"),
    "MontePython": (layouts.montepython, True, "count 6,000 steps; 200 rows dropped", "multiplicity minusloglike"),
    "MontePython nested": (partial(layouts.montepython, is_nested=True), True, "nested", "multiplicity minusloglike"),
    "PolyChord": (layouts.polychord, True, "PolyChord's run", "log_likelihood logL_birth"),
    "MultiNest": (layouts.multinest, False, "MultiNest's run", "log_likelihood weight"),
    "MultiNest births": (
        partial(layouts.multinest, ending="dead-birth.txt"),
        True,
        "worth",
        "log_likelihood logL_birth",
    ),
    "MultiNest equal": (partial(layouts.multinest, ending=".dat"), False, "equal weights", "log_likelihood"),
    "UltraNest": (layouts.ultranest, True, "UltraNest's run", "log_likelihood"),
    "bilby JSON": (layouts.bilby, True, "1,600 independent rows", "log_likelihood log_prior snr"),
    "bilby HDF5": (partial(layouts.bilby, suffix="hdf5"), True, "bilby's result", "log_likelihood log_prior snr"),
    "CODA": (layouts.coda, False, "CODA chains: 2 chains", "rare"),
    "BEAST": (layouts.phylogenetic, False, "dropped as burn-in", "Sample posterior likelihood"),
    "MrBayes": (partial(layouts.phylogenetic, name="x.nex.run1.p"), False, "MrBayes log", "Gen LnL LnPr"),
    "anesthetic": (layouts.anesthetic, True, "anesthetic's samples", "weights logL logL_birth nlive"),
}


@pytest.mark.parametrize("name", RUNS)
def test_a_run_is_read_as_its_sampler_wrote_it(name, tmp_path):
    write, gains, said, skipped = RUNS[name]
    path, prefix = write(tmp_path), "m--" * name.startswith("CosmoSIS")
    result = postmarg.marginals(path, var_names=[prefix + "a", prefix + "b"])
    assert [(m.method, m.reliable) for m in result.values()] == [("surrogate" if gains else "smooth", True)] * 2
    assert_agrees(result[prefix + "a"].sd(), A.std(), 0.004 if gains else 0.04)
    assert_agrees(result[prefix + "b"].mean(), B.mean(), 0.006 if gains else 0.04)
    assert said in result.source
    assert result.source in " ".join(repr(result.summary()).split())
    assert sorted(result.skipped) == sorted(skipped.split())
    assert to_draws(tmp_path).count == to_draws(path).count  # the folder will do


def test_derived_columns_labels_the_command_and_a_saved_result(tmp_path):
    done = CliRunner().invoke(main, ["density", str(layouts.polychord(tmp_path)), "-o", str(tmp_path / "out.nc")])
    result = postmarg.load(tmp_path / "out.nc")
    assert (done.exit_code, result["a"].title, result.source in done.stdout) == (0, r"\alpha", True)
    assert result["b"].support == postmarg.core.support.Support(0, 2)
    assert_agrees(result["sum"].mean(), A.mean() + B.mean(), 0.003)


def test_the_weights_of_dead_points_equal_the_slow_ones():
    log_l, births = layouts.dead_points(40)[2:4]
    order = np.random.default_rng(0).permutation(len(log_l))
    fast = nested.weights_of(log_l[order], births[order])
    assert fast / fast.sum() == pytest.approx(layouts.slow_weights(log_l, births)[order])


def test_a_prior_that_is_not_flat(tmp_path):
    """With a ~ N(0, 1) beforehand, the likelihood alone would give a mean of 0.5."""
    normal, mean = {"prior": lambda u: (special.ndtri(u[0]), 2 * u[1])}, 0.5 / 1.16
    alone = postmarg.marginals(root := layouts.polychord(tmp_path, **normal), var_names="a")["a"]
    assert (alone.method, 'p["log_likelihood"] + your_log_prior(p)' in alone.notes[0]) == ("smooth", True)
    options = {"log_density": lambda p: p["log_likelihood"] - p["a"] ** 2 / 2, "bounds": {"b": (0, 2)}}
    assert_agrees(postmarg.marginals(root, var_names="a", **options)["a"].mean(), mean, 0.002)
    (tmp_path / "u").mkdir()
    assert_agrees(
        postmarg.marginals(layouts.ultranest(tmp_path / "u", **normal), var_names="a")["a"].mean(), mean, 0.002
    )


def test_a_prior_that_is_flat_in_the_log(tmp_path):
    root = layouts.polychord(tmp_path, prior=lambda u: (8 * u[0] - 4, 0.1 * 20 ** u[1]))
    mean = (np.exp(-0.1) - np.exp(-2)) / (special.exp1(0.1) - special.exp1(2))
    assert_agrees(postmarg.marginals(root, var_names="b")["b"].mean(), mean, 0.01)


def test_the_advice_for_a_flat_prior_works_and_discard_does_not_spoil_a_nested_run(tmp_path):
    root, options = layouts.multinest(tmp_path), {"log_density": "log_likelihood", "bounds": {"b": (0, 2)}}
    result = postmarg.marginals(root, discard=0.5, var_names="b", **options)
    assert "discard= was not applied" in result.cautions[0]
    assert_agrees(result["b"].mean(), B.mean(), 0.006)


@pytest.mark.parametrize("factor", [1, 2])
def test_a_nested_run_in_getdists_layout_is_not_taken_for_a_posterior(factor, tmp_path):
    a, b, log_l, births = layouts.dead_points()[:4]
    (tmp_path / "run.paramnames").write_text("a\nb\n")
    layouts.save(tmp_path / "run.txt", layouts.slow_weights(log_l, births), -factor * log_l, a, b)
    draws = to_draws(tmp_path / "run")
    assert draws.log_values is None
    assert draws.variables["log_likelihood"].values[:, 0] == pytest.approx(log_l)


def test_getdists_objects_from_anesthetic_and_from_cobaya():
    a, b, log_l = layouts.draws()
    table = np.column_stack([a, b, log_l])
    ranges = {"a": (a.min(), a.max()), "b": (0, 2)}
    draws = to_draws(MCSamples(samples=table, loglikes=-log_l, names=["a", "b", "logL"], ranges=ranges))
    assert (draws.log_values, draws.variables["a"].bounds.tolist()) == (None, [[-np.inf, np.inf]])
    table = np.column_stack([a, b, -2 * log_l - a * a, a * a / 2])
    options = {"names": ["a", "b", "chi2*", "minuslogprior*"], "ranges": {"a": (-4.99999991, 4.99999991), "b": (0, 2)}}
    cooled = to_draws(MCSamples(samples=table, loglikes=-log_l, temperature=2, **options))
    assert (np.ptp(cooled.weights), cooled.variables["a"].bounds.tolist()) == (0, [[-np.inf, np.inf]])


def test_a_frame_with_anesthetics_weights_and_labels(tmp_path):
    x = 2 * np.random.default_rng(1).normal(size=4000)
    index = pd.MultiIndex.from_arrays([range(4000), np.exp(x * x / 8 - (x - 1) ** 2 / 2)], names=[None, "weights"])
    frame = pd.DataFrame(x, index, pd.MultiIndex.from_tuples([("a", r"$\alpha$")], names=[None, "labels"]))
    frame.to_csv(tmp_path / "labelled.csv")
    frame.to_parquet(tmp_path / "a.parquet")
    frame.droplevel("labels", axis=1).to_csv(tmp_path / "plain.csv")
    for source in (frame, *tmp_path.iterdir()):
        marginal = postmarg.marginals(source)["a"]
        assert_agrees(marginal.mean(), 1, 0.03)
        assert marginal.title == ("" if "plain" in str(source) else r"\alpha")


RESAVED = {
    "BOM": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "semicolons": lambda text: rows(text, lambda line: ";".join(line.split())),
    "decimal commas": lambda text: rows(text, lambda line: line.replace(".", ",")),
    "both": lambda text: rows(text, lambda line: ";".join(line.replace(".", ",").split()) + ";"),
    "commas": lambda text: rows(text, lambda line: ",".join(line.split())),
    "no last line end": lambda text: text.rstrip().encode(),
}


def rows(text, change):
    return "".join((change(line) if line[0] in "-0123456789" else line) + "\n" for line in text.splitlines()).encode()


@pytest.mark.parametrize("write", [layouts.getdist, layouts.cosmosis, layouts.coda, layouts.phylogenetic])
@pytest.mark.parametrize("form", RESAVED)
def test_files_that_were_saved_again(write, form, tmp_path):
    clean = reading.read([path := write(tmp_path)])
    for file in tmp_path.iterdir():
        file.write_bytes(RESAVED[form](file.read_text()))
    again = reading.read([path])
    assert (again.posterior.equals(clean.posterior), again.bounds, again.cautions) == (True, clean.bounds, ())


@pytest.mark.parametrize("lost", [2, 5, 12, 30])
def test_a_last_line_that_was_cut_is_dropped_with_a_caution(lost, tmp_path):
    chain = layouts.getdist(tmp_path)
    table = layouts.save(tmp_path / "t.csv", *layouts.draws(), header="a,b,c", delimiter=",")
    for path in (chain, table):
        path.write_bytes(path.read_bytes()[:-lost])
        draws = to_draws(path)
        assert (draws.count, "unfinished" in draws.cautions[0]) == (layouts.COUNT - 1, True)


def test_the_fast_reader_equals_the_slow_one_and_a_fault_is_named_by_line(tmp_path):
    path = layouts.getdist(tmp_path)
    text = path.read_text()
    assert numbers.read_numbers(path).values == pytest.approx(numbers._line_by_line(path, text.encode(), 0, " "))
    path.write_text("0.25-100 1D2 3 4\n" + text)
    assert numbers.read_numbers(path).values[0].tolist() == [0.25e-100, 100, 3, 4]
    for line, message in (("1 2 3\n", "line 1601: 3 field"), ("1 2 oops 3\n", "line 1601: 'oops'")):
        path.write_text(text + line + text)
        with pytest.raises(postmarg.InputError, match=f"run.txt, {message}"):
            postmarg.marginals(path)


def test_a_chain_that_has_no_rows_yet_is_left_out(tmp_path):
    layouts.getdist(tmp_path).rename(tmp_path / "run_1.txt")
    (tmp_path / "run_2.txt").write_text("# weight minuslogpost a b\n")
    assert to_draws(tmp_path / "run").cautions == ("run_2.txt holds no draws yet, and was left out.",)


def test_each_refusal_names_the_format_and_its_advice_works(tmp_path):
    chain, (a, b, _) = layouts.getdist(tmp_path), layouts.draws()
    index = layouts.coda(tmp_path)
    for needed, path, advice in (
        (tmp_path / "run.paramnames", chain, "GetDist.* put run.paramnames beside it"),
        (index, tmp_path / "CODAchain1.txt", "CODA chain. Put its index, CODAindex.txt"),
    ):
        needed.rename(tmp_path / "away")
        with pytest.raises(postmarg.InputError, match=advice):
            to_draws(path)
        (tmp_path / "away").rename(needed)
        assert "a" in to_draws(path).variables
    with pytest.raises(postmarg.InputError, match=r"several runs: CODA \(CODA\), run \(GetDist\)"):
        to_draws(tmp_path)
    (path := tmp_path / "trace.json").write_text(json.dumps({"posterior": {"a": [a.tolist()]}}))
    with pytest.raises(postmarg.InputError, match=r"JSON.*json\.load.*'posterior'.*pandas\.read_json"):
        to_draws(path)
    assert to_draws(json.loads(path.read_text())["posterior"]).count == len(a)
    pd.DataFrame({"a": a, "b": b}).to_json(path)
    assert to_draws(pd.read_json(path)).count == len(a)
    with pytest.raises(postmarg.InputError, match="CosmoSIS's grid sampler"):
        to_draws(layouts.cosmosis(tmp_path, "grid"))


def test_reading_from_threads_leaves_the_warning_filters_alone(tmp_path):
    path, before = layouts.coda(tmp_path), list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: postmarg.marginals(path, workers=1), range(8)))
    assert warnings.filters == before


def test_halves_that_disagree_are_flagged_and_sound_walkers_are_not():
    shape, notes = (32, 700), []
    for seed in range(30):
        x = signal.lfilter([0.1**0.5], [1, -(0.9**0.5)], normals(seed, shape=shape))[:, 100:]
        notes += [note for note in postmarg.marginals({"x": x}, gradients={"x": -x})["x"].notes if "half" in note]
    assert not notes
    for shift in (0.7 * (np.arange(600) > 300), np.linspace(0, 1.5, 600)):
        assert "second half of the run disagree" in " ".join(flagged({"x": x + shift})["x"].notes)


@pytest.mark.parametrize("write", [layouts.getdist, layouts.cosmosis, layouts.montepython, layouts.anesthetic])
def test_a_large_file_is_read_as_a_small_one_is(write, tmp_path, monkeypatch):
    small = reading.read([path := write(tmp_path)])
    monkeypatch.setattr(content, "LARGE", 0)
    monkeypatch.setattr(numbers, "HEAD", 2000)
    large = reading.read([path])
    assert (large.posterior.equals(small.posterior), large.tuning, large.bounds) == (True, small.tuning, small.bounds)


def test_values_under_a_blank_name_are_not_dropped_in_silence(tmp_path):
    path = layouts.save(tmp_path / "a.csv", *layouts.draws(), header="A title,,", delimiter=",")
    with pytest.raises(postmarg.InputError, match="column 2 has values, but no name on line 1"):
        to_draws(path)


def test_a_nested_run_that_has_not_finished_is_flagged(tmp_path):
    root = layouts.polychord(tmp_path)
    (tmp_path / "run_phys_live-birth.txt").unlink()
    lines = (dead := tmp_path / "run_dead-birth.txt").read_text().splitlines(True)
    dead.write_text("".join(lines[: len(lines) // 2]))
    assert "stops short of the peak" in postmarg.marginals(root, var_names="a")["a"].notes[0]
    path = layouts.cosmosis(tmp_path, "multinest")
    path.write_text(path.read_text().partition("#nsample")[0])
    marginal = postmarg.marginals(path, var_names="m--a")["m--a"]
    assert (marginal.reliable, "#nsample=" in marginal.notes[0]) == (False, True)


def test_a_broad_bell_is_not_taken_for_a_flat_prior(tmp_path):
    bell = stats.truncnorm(-1.4, 1.4, scale=4 / 1.4)
    assert to_draws(layouts.polychord(tmp_path, prior=lambda u: (bell.ppf(u[0]), 2 * u[1]))).log_values is None


def test_a_tempered_chain_is_cooled_without_its_description():
    x = 2**0.5 * normals(0).ravel()
    table = pd.DataFrame(
        {"weight": 1.0, "minuslogpost": (x * x / 2 + 3) / 2, "x": x, "minuslogprior": 3, "chi2": x * x}
    )
    assert_agrees(postmarg.marginals(table)["x"].sd(), 1, 0.02)


def test_the_weights_of_a_cosmosis_run_are_found_in_any_case_or_missed_aloud(tmp_path):
    text = (path := layouts.cosmosis(tmp_path, "nautilus")).read_text()
    weights = to_draws(path).weights
    path.write_text(text.replace("log_weight", "LOG_WEIGHT"))
    assert (to_draws(path).weights == weights).all()
    path.write_text(text.replace("log_weight", "other"))
    with pytest.raises(postmarg.InputError, match="lacks its column of weights"):
        to_draws(path)


@pytest.mark.filterwarnings("ignore::postmarg.PostmargWarning")
def test_weights_that_were_changed_without_the_log_density(tmp_path):
    x = normals(0, 2).reshape(-1, 2)
    source = partial(MCSamples, samples=x, weights=np.exp(0.08 * x[:, 0]), names=["a", "b"])
    stale = postmarg.marginals(source(loglikes=(x**2).sum(1) / 2))["a"]
    assert "reweight=" in stale.notes[0]
    assert_agrees(stale.mean(), 0.08, 0.3)
    assert_agrees(postmarg.marginals(source(loglikes=(x**2).sum(1) / 2 - 0.08 * x[:, 0]))["a"].mean(), 0.08, 2e-3)

    a, b, log_l, births = layouts.dead_points()[:4]
    for tilt, method in ((0, "surrogate"), (0.2, "smooth")):
        columns = np.arange(len(a)), nested.weights_of(log_l, births) * np.exp(tilt * a), a, b, log_l, births
        path = layouts.save(tmp_path / "bare.csv", *columns, header=",weights,a,b,logL,logL_birth", delimiter=",")
        found = postmarg.marginals(path)["a"]
        assert found.method == method
        assert_agrees(found.mean(), 0.5 + 0.16 * tilt, 0.04)


def test_a_prior_that_is_flat_in_the_log_is_told_from_a_flat_one_over_a_short_range():
    first, rng = np.ones(200, dtype=bool), np.random.default_rng(0)
    flat, in_logs = (
        np.array([nested._odds_of_flat(prior(rng.random(200)), first) for _ in range(200)])
        for prior in (lambda u: 1 + 3 * u, lambda u: 4**u)
    )
    assert np.mean(flat > nested.DECIDED) > 0.97
    assert np.mean(in_logs > nested.DECIDED) < 0.03


@pytest.mark.filterwarnings("ignore::postmarg.PostmargWarning")
@pytest.mark.parametrize(("name", "sign"), [("log_weight", 1), ("neg_log_weight", -1)])
def test_a_derived_column_of_weights_weighs_the_rest(name, sign):
    a, b = normals(0, 2).reshape(-1, 2).T
    table = np.column_stack([a, b, sign * a / 2])
    result = postmarg.marginals(MCSamples(samples=table, loglikes=(a * a + b * b) / 2, names=["a", "b", name + "*"]))
    assert (list(result), "Reweighted, its rows are worth 3," in result.source) == (["a", "b"], True)
    assert_agrees(result["a"].mean(), 0.5, 2e-3)


def test_the_replicates_in_a_revbayes_log_are_chains(tmp_path):
    a, _, log_l = layouts.draws()
    replicate, header = np.arange(len(a)) % 2, "Iteration\tReplicate_ID\tPosterior\tLikelihood\ta"
    columns = np.arange(len(a)), replicate, log_l, log_l, a + replicate
    result = flagged(layouts.save(tmp_path / "rev.log", *columns, header=header, delimiter="\t"))
    assert (list(result), "2 chains" in result.source, "R-hat" in result["a"].notes[0]) == (["a"], True, True)


def test_polychords_files_without_weights_name_the_one_that_has_them(tmp_path):
    path = layouts.save(tmp_path / "run_dead.txt", *layouts.draws())
    with pytest.raises(postmarg.InputError, match=r"PolyChord.*run_dead-birth.txt"):
        postmarg.marginals(path)
    layouts.polychord(tmp_path)
    assert "a" in to_draws(path).variables
