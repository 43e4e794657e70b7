"""Draws in other shapes than (chain, draw, ...), and labelled companions in another order."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import postmarg
from postmarg.adapters.files import trees
from tests.helpers import assert_agrees, flagged, normals

SHAPE = (2, 200)
MEANS = xr.DataArray([[0.0, 1, 2], [3, 4, 5]], {"school": ["a, b", "c"], "year": [2001, 2002, 2003]})
POSTERIOR = xr.Dataset(
    {
        "mu": (("chain", "draw"), normals(0, shape=SHAPE)),
        "shift": (("chain", "draw", "year"), normals(1, 3, shape=SHAPE)),
        "theta": (("chain", "draw", "school", "year"), normals(2, 2, 3, shape=SHAPE) + MEANS.to_numpy()),
    },
    {"chain": [0, 1], "draw": np.arange(200), **MEANS.coords},
)
GRADIENTS = (-POSTERIOR).assign(theta=MEANS - POSTERIOR["theta"])


def draws_of(source, **options):
    result = postmarg.marginals(source, method="kde", **options)
    return {label: marginal.draws.tolist() for label, marginal in result.items()}


def answers(source, **options):
    return {label: float(m.quantile(0.4)) for label, m in postmarg.marginals(source, **options).items()}


EXPECTED = draws_of(POSTERIOR)


@pytest.mark.parametrize("form", ["index", "columns", "shuffled", "csv", "parquet"])
def test_xarrays_long_table_is_pivoted(form, tmp_path):
    table = POSTERIOR.to_dataframe(["chain", "draw", "school", "year"])
    source = {"index": table, "columns": table.reset_index(), "shuffled": table.sample(frac=1, random_state=0)}.get(
        form
    )
    if source is None:
        source = tmp_path / f"long.{form}"
        getattr(table, f"to_{form}")(source)
    assert draws_of(source) == EXPECTED
    assert list(draws_of(source, var_names="theta", coords={"school": "c", "year": 2002})) == ["theta[c, 2002]"]


def gathered():
    """As tidybayes::gather_draws gives it: a scalar has no index."""
    rows = [
        pd.DataFrame({"i": i, ".chain": np.repeat([1, 2], 200), ".iteration": np.tile(np.arange(200), 2)}).assign(
            **{".draw": np.arange(400), ".variable": name, ".value": EXPECTED[label]}
        )
        for name, i, label in [("mu", np.nan, "mu"), ("b", 1, "shift[2001]"), ("b", 2, "shift[2002]")]
    ]
    return pd.concat(rows, ignore_index=True)


def test_tidybayes_and_ggmcmc_tables(tmp_path):
    expected = {"mu": EXPECTED["mu"], "b[1]": EXPECTED["shift[2001]"], "b[2]": EXPECTED["shift[2002]"]}
    table = gathered()
    table.to_csv(tmp_path / "gathered.csv", index=False, na_rep="NA")
    assert draws_of(table) == draws_of(tmp_path / "gathered.csv") == expected
    ggs = pd.DataFrame(
        {"Iteration": table[".iteration"], "Chain": table[".chain"], "Parameter": np.repeat(list(expected), 400)}
    )
    assert draws_of(ggs.assign(value=table[".value"])) == expected
    with pytest.raises(postmarg.InputError, match="long table"):
        postmarg.marginals(table.sort_values(".draw").iloc[:-1])


def test_stacked_draws_and_bare_arrays():
    stacked = POSTERIOR.stack(sample=("chain", "draw"))
    only_theta = {label: draws for label, draws in EXPECTED.items() if "theta" in label}
    assert draws_of(stacked) == draws_of(stacked.isel(sample=np.random.default_rng(0).permutation(400))) == EXPECTED
    assert (
        draws_of(stacked["theta"])
        == draws_of({"theta": stacked["theta"]})
        == draws_of(POSTERIOR["theta"])
        == only_theta
    )
    assert draws_of(stacked.isel(sample=slice(50, 390)))["mu"] == EXPECTED["mu"][50:390]
    assert answers(stacked, gradients=GRADIENTS.stack(sample=("chain", "draw"))) == answers(
        POSTERIOR, gradients=GRADIENTS
    )


@pytest.mark.parametrize("x", [normals(0, shape=(2000, 25)), normals(0, shape=(300, 100)) + np.arange(100) % 3])
def test_an_array_without_its_chain_axis_is_refused(x):
    with pytest.raises(postmarg.InputError, match=r"pass array\[None\]"):
        postmarg.marginals({"x": x})
    assert list(flagged({"x": xr.DataArray(x, dims=("chain", "draw"))})) == ["x"]


def test_many_short_chains_are_still_read():
    assert list(flagged({"x": normals(0, shape=(500, 100))})) == ["x"]


@pytest.mark.filterwarnings("ignore:.*too slight")
def test_labelled_gradients_and_weights_are_matched_by_name():
    weights = xr.DataArray(np.random.default_rng(0).uniform(1, 2, SHAPE), POSTERIOR["mu"].coords)
    expected = answers(POSTERIOR, gradients=GRADIENTS, weights=weights.to_numpy())
    backwards = GRADIENTS.isel({dim: slice(None, None, -1) for dim in GRADIENTS.dims}).transpose("year", "draw", ...)
    turned = weights.isel(chain=[1, 0]).transpose()
    tree = xr.DataTree.from_dict({"posterior": POSTERIOR, "gradients": backwards})
    assert answers(POSTERIOR, gradients=backwards, weights=turned) == answers(tree, weights=turned) == expected
    assert answers(POSTERIOR, gradients=backwards) == answers(tree) == answers(POSTERIOR, gradients=GRADIENTS)
    with pytest.raises(postmarg.InputError, match="Along 'year'"):
        postmarg.marginals(POSTERIOR, gradients=GRADIENTS.assign_coords(year=[1, 2, 3]))


@pytest.mark.filterwarnings("ignore:.*too slight")
def test_weights_are_selected_and_sorted_with_their_draws():
    weights = np.random.default_rng(0).uniform(1, 2, SHAPE)
    kept = postmarg.marginals(POSTERIOR, weights=weights, coords={"chain": [1]}, var_names="mu", method="kde")["mu"]
    assert kept.weights == pytest.approx(weights[1] / weights[1].mean())
    table = POSTERIOR["mu"].to_dataframe().assign(w=weights.ravel()).reset_index().sample(frac=1, random_state=0)
    expected = answers(POSTERIOR[["mu"]], gradients=GRADIENTS[["mu"]], weights=weights)
    for given in (table["w"].sort_index(), table["w"].to_numpy()):
        assert answers(table.drop(columns="w"), gradients={"mu": -table["mu"].to_numpy()}, weights=given) == expected


def test_another_group(tmp_path):
    prior = xr.Dataset({"mu": (("chain", "draw"), 10 * normals(5, shape=(1, 1000)))})
    groups = {"posterior": POSTERIOR, "gradients": GRADIENTS, "prior": prior}
    tree = xr.DataTree.from_dict(groups | {"sample_stats": xr.Dataset({"diverging": POSTERIOR["mu"] > 0})})
    tree.to_netcdf(tmp_path / "trace.nc", engine="h5netcdf")
    for source in (tree, tmp_path / "trace.nc"):
        result = flagged(source, group="prior")
        assert (list(result), result.cautions) == (["mu"], ())
        assert_agrees(result["mu"].pdf(0), stats.norm.pdf(0, 0, 10), 0.1)
    with pytest.raises(postmarg.InputError, match="no warmup group"):
        postmarg.marginals(tree, group="warmup")


LABELS = {
    "MultiIndex": pd.MultiIndex.from_tuples([("a", 1), ("a", 2)], names=["p", "q"]),
    "timedelta": pd.to_timedelta([1, 2], "D"),
    "dates": pd.date_range("2020-01-01", periods=2),
    "zoned dates": pd.date_range("2020-01-01", periods=2, tz="UTC"),
    "periods": pd.period_range("2020-01", periods=2, freq="M"),
    "intervals": pd.interval_range(0, 2),
    "categories": pd.CategoricalIndex(["x-1", "y*2]"]),
    "mixed": pd.Index([1, "one"]),
    "bytes": pd.Index([b"a", b"b"]),
    "floats": pd.Index([-0.5, 1e-7]),
    "booleans": pd.Index([False, True]),
}


@pytest.mark.parametrize("kind", LABELS)
def test_every_label_can_be_selected_saved_and_reopened(kind, tmp_path):
    index = LABELS[kind]
    coords = xr.Coordinates.from_pandas_multiindex(index, "k") if kind == "MultiIndex" else {"k": index}
    data = xr.Dataset({"b": (("chain", "draw", "k"), normals(0, 2, shape=SHAPE))}).assign_coords(coords)
    result = postmarg.marginals(data, method="kde")
    label = list(result)[1]
    assert (
        draws_of(data, var_names=[label]) == draws_of(data, coords={"k": [index[1]]}) == {label: draws_of(data)[label]}
    )
    result.save(tmp_path / "result.nc")
    again = postmarg.load(tmp_path / "result.nc")
    assert list(again) == list(result)
    assert again.selections[0].coords["k"].tolist() == result.selections[0].coords["k"].tolist()


def test_names_that_clash_or_that_netcdf_forbids(tmp_path):
    names = ["x", "x_method", ".", "a/b", "a÷b", "field", "field_", "postmarg_state"]
    result = postmarg.marginals({name: normals(seed, shape=SHAPE) for seed, name in enumerate(names)}, method="kde")
    result.save(tmp_path / "result.nc")
    assert postmarg.load(tmp_path / "result.nc").to_xarray().identical(result.to_xarray())
    assert list(result.to_xarray().data_vars) == names


def test_results_pickle_even_from_a_trace_on_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(trees, "IN_MEMORY", 0)
    xr.DataTree.from_dict({"posterior": POSTERIOR, "gradients": GRADIENTS}).to_netcdf(
        tmp_path / "t.nc", engine="h5netcdf"
    )
    result = postmarg.marginals(tmp_path / "t.nc")
    assert pickle.loads(pickle.dumps(result)).report() == result.report()
    evidence = postmarg.bayes_factor(tmp_path / "t.nc", "mu", prior=stats.norm(0, 2))
    again = pickle.loads(pickle.dumps(evidence))
    assert str(again) == str(evidence)
    line = again.plot().lines[1]
    assert line.get_ydata() == pytest.approx(stats.norm.pdf(line.get_xdata(), 0, 2), rel=1e-3)


def test_a_column_of_walkers_names_chains_and_is_no_label():
    table = POSTERIOR["mu"].to_dataframe().reset_index().sort_values("draw").rename(columns={"chain": "walker"})
    assert draws_of(table) == {"mu": EXPECTED["mu"]}


def test_very_many_real_chains_are_not_taken_for_a_vector():
    x = normals(0, autocorrelation=0.5, shape=(2048, 50))
    assert_agrees(postmarg.marginals({"x": x}, gradients={"x": -x})["x"].pdf(0), 0.3989423, 0.01)
    elements = normals(0, shape=(2048, 50)) + normals(1, shape=(2048, 1))
    with pytest.raises(postmarg.InputError, match="2048 chains"):
        postmarg.marginals({"x": elements})


@pytest.mark.parametrize("order", [("chain", "draw"), ("draw", "chain")])
@pytest.mark.parametrize("subset", [slice(None), np.random.default_rng(0).permutation(4000)[:3000]])
def test_companions_of_stacked_draws_stay_with_them(order, subset):
    whole = xr.DataArray(normals(0), {"chain": range(4), "draw": range(1000)}, name="a")
    stacked = whole.stack(sample=order).isel(sample=subset)
    for companion in (stacked.to_numpy(), stacked, whole, whole.stack(sample=("chain", "draw"))):
        for source in (stacked, stacked.to_dataset()):
            found = postmarg.marginals(source, weights=np.exp(companion / 2), gradients={"a": 0.5 - companion})
            assert_agrees(found["a"].quantile(0.5), 0.5, 0.01)
    with pytest.raises(postmarg.InputError, match="lack"):
        postmarg.marginals(stacked, weights=whole.isel(draw=slice(500)) ** 2)


@pytest.mark.parametrize("labels", [[1, 2], ["x", "y"]])
def test_a_long_table_with_empty_chain_numbers_or_a_missing_row(labels):
    table = pd.DataFrame(
        {".draw": np.tile(range(500), 2), "g": np.repeat(labels, 500), "b": normals(0, shape=(1, 1000))[0]}
    )
    table = table.assign(**{".chain": np.nan, ".iteration": np.nan})
    assert list(flagged(table)) == [f"b[{label}]" for label in labels]
    with pytest.raises(postmarg.InputError, match="long table"):
        postmarg.marginals(table.iloc[:-1])


@pytest.mark.parametrize(
    "name", ["importance_weight", ".weight", "wt", "log_importance_weight", "warmup", "birth_weight"]
)
def test_columns_that_may_change_the_answer_are_named(name):
    x = normals(0, shape=(1, 500))[0]
    cautions = flagged(pd.DataFrame({"a": x, name: np.exp(x)})).cautions
    assert any(repr(name) in caution for caution in cautions) == (name != "birth_weight")


def test_a_series_is_a_table():
    assert list(flagged(POSTERIOR["shift"].to_series())) == ["shift[2001]", "shift[2002]", "shift[2003]"]
