"""Tables, CSV files as people save them, and damaged files."""

import gzip
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import postmarg
from postmarg.adapters.files import content, csv_text
from postmarg.adapters.traces.trace import dataset_from_arrays
from postmarg.posterior.inputs import validation
from tests.helpers import flagged, normals

B, MU = normals(0, 2, shape=(2, 200)), normals(1, shape=(2, 200))
FRAME = pd.DataFrame({"chain": np.repeat([1, 2], 200), "draw": np.tile(np.arange(200), 2), "mu": MU.ravel()})
FRAME[["b[x]", "b[y]"]] = B.reshape(-1, 2)
FRAME[["grad_mu", "grad_b[x]", "grad_b[y]"]] = -FRAME[["mu", "b[x]", "b[y]"]].to_numpy()
CLEAN = FRAME.to_csv(index=False, lineterminator="\n")
EXPECTED = [float(m.pdf(0.3)) for m in postmarg.marginals({"mu": MU, "b": B}, gradients={"mu": -MU, "b": -B}).values()]


def answers(source, **options):
    return [float(marginal.pdf(0.3)) for marginal in postmarg.marginals(source, **options).values()]


def test_dataframes():
    assert list(postmarg.marginals(FRAME, var_names="b")) == ["b[x]", "b[y]"]
    assert answers(FRAME.sample(frac=1, random_state=0)) == answers(FRAME.set_index(["chain", "draw"])) == EXPECTED
    assert answers(FRAME.iloc[:, :5], gradients=-FRAME.iloc[:, 2:5]) == EXPECTED
    assert len(postmarg.marginals(FRAME.iloc[:-7])["mu"].draws) == 393  # chains of unequal length


def test_a_pattern_names_the_files_that_match_it(tmp_path):
    for chain, rows in FRAME.groupby("chain"):
        rows.drop(columns="chain").to_csv(tmp_path / f"run-{chain}.csv", index=False)
    FRAME.to_csv(tmp_path / "run-[12].csv", index=False)
    assert answers(tmp_path / "run-?.csv") == EXPECTED
    (tmp_path / "run-2.csv").unlink()
    assert answers(tmp_path / "run-[12].csv") == EXPECTED  # a file of that very name comes first
    with pytest.raises(postmarg.InputError, match="does not exist"):
        answers(tmp_path / "other*.csv")


def test_a_samplers_columns_are_named_last_and_stans_are_not_reported():
    table = FRAME.assign(lp__=FRAME["mu"], count=FRAME["draw"] % 3)
    result = postmarg.marginals(table)
    assert list(result.skipped)[:2] == ["count", "lp__"]
    assert ("count: No density" in result.report(), "lp__" in result.report()) == (True, False)


HEADER, _, BODY = CLEAN.partition("\n")
SAVED_AS = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "semicolons": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "title": f"Posterior draws, run 7; final\n\n{CLEAN}".encode(),
    "blank rows": CLEAN.replace("\n2,0,", "\n\n,,,,,,,\n2,0,").encode() + b"\n\n",
    "windows": CLEAN.replace("\n", "\r\n").encode(),
    "upper case": f"{HEADER.upper()}\n{BODY}".encode(),
    "mixed case": f"{HEADER.replace('grad_mu', 'Grad_Mu')}\n{BODY}".encode(),
    "all quoted": FRAME.to_csv(index=False, quoting=1).encode(),
    "index column": FRAME.to_csv().encode(),
    "padded": CLEAN.replace(",", " , ").replace(" -", " −").encode(),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_every_way_of_saving_gives_the_same_result(form, tmp_path):
    (tmp_path / "draws.csv").write_bytes(SAVED_AS[form])
    assert answers(tmp_path / "draws.csv") == EXPECTED


def test_a_column_of_remarks_is_left_out_with_a_warning(tmp_path):
    FRAME.assign(note="checked").to_csv(tmp_path / "draws.csv")
    with pytest.warns(postmarg.PostmargWarning, match="'note'"):
        assert answers(tmp_path / "draws.csv") == EXPECTED


def test_a_file_per_chain(tmp_path):
    for chain, rows in FRAME.groupby("chain"):
        rows.drop(columns="chain").to_csv(tmp_path / f"{chain}.csv", index=False)
    assert answers(sorted(tmp_path.iterdir())) == EXPECTED


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", CLEAN[:-60].encode() + b"\n", "line 401: .* truncated"),
        ("a.csv", CLEAN.replace(".", ",").encode(), "both separator and decimal mark"),
        ("a.csv", CLEAN.replace("\n1,7,", "\n1,7,oops").encode(), "line 9: 'oops.* in column 'mu'"),
        ("a.csv", CLEAN.replace("mu", "µ").encode("cp1252"), "not in UTF-8"),
        ("a.csv", BODY.encode(), "no header"),
        ("a.csv", CLEAN.replace("b[y]", "b[x]").encode(), "two columns"),
        ("a.csv", f"{HEADER}\na,b,c,d,e,f,g,h\n{BODY}".encode(), "both look like a header"),
        ("a.csv", b"", "no rows"),
        ("a.pkl", b"", "pickle"),
        ("a.nc", b"text", "not netCDF-4"),
    ],
    ids=range(10),
)
def test_bad_files(name, content, message, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(postmarg.InputError, match=message):
        postmarg.marginals(tmp_path / name)


def test_a_truncated_trace_and_a_missing_group(tmp_path):
    path = tmp_path / "trace.nc"
    xr.DataTree.from_dict({"prior": dataset_from_arrays({"mu": MU})}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(postmarg.InputError, match=r"trace\.nc: .*no posterior group .it has: prior"):
        postmarg.marginals(path)
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(postmarg.InputError, match=r"trace\.nc is truncated"):
        postmarg.marginals(path)


def test_a_zarr_store_that_would_unpickle_is_refused(tmp_path):
    store = tmp_path / "trace.zarr"
    xr.DataTree.from_dict({"posterior": dataset_from_arrays({"mu": MU})}).to_zarr(
        store, zarr_format=2, consolidated=False
    )
    metadata = store / "posterior" / "mu" / ".zarray"
    metadata.write_text(json.dumps(json.loads(metadata.read_text()) | {"filters": [{"id": "pickle"}]}))
    with pytest.raises(postmarg.InputError, match="never opens"):
        postmarg.marginals(store)


def test_other_tools_text_files(tmp_path):
    plain, path = FRAME.iloc[:, 2:], tmp_path / "draws.txt"
    expected = answers(plain)
    for delimiter in (",", " ", "\t"):
        np.savetxt(path, plain, delimiter=delimiter, header="written by a script\n" + delimiter.join(plain))
        assert answers(path) == expected
    rows = (f'"{i + 1}" ' + " ".join(map(repr, row)) for i, row in enumerate(plain.to_numpy().tolist()))
    path.write_text("\n".join([" ".join(f'"{name}"' for name in plain), *rows]))  # R's write.table
    assert answers(path) == expected


@pytest.mark.parametrize("name", ["a.csv.gz", "a.csv.bz2", "a.csv.xz", "a.parquet"])
def test_compressed_and_parquet_files(name, tmp_path):
    (FRAME.to_parquet if "parquet" in name else FRAME.to_csv)(tmp_path / name)
    assert answers(tmp_path / name) == EXPECTED
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-200])
    with pytest.raises(postmarg.InputError, match="truncated"):
        postmarg.marginals(tmp_path / name)


@pytest.mark.parametrize("form", SAVED_AS)
def test_the_reader_for_large_files_equals_the_careful_one(form, tmp_path, monkeypatch):
    (path := tmp_path / "draws.csv").write_bytes(SAVED_AS[form])
    careful = csv_text.read(path)
    monkeypatch.setattr(csv_text, "SMALL", 1000)
    if form not in ("blank rows", "padded"):
        assert csv_text._read_regular(path, csv_text.head(path), content.utf8_of(path)) is not None
    pd.testing.assert_frame_equal(csv_text.read(path), careful, check_dtype=False, rtol=1e-12)


@pytest.mark.parametrize("text", [CLEAN[:-60] + "\n", CLEAN.replace("\n2,150,", "\n2,150,oops")], ids=range(2))
def test_damage_late_in_a_large_file_is_reported_by_line(text, tmp_path, monkeypatch):
    monkeypatch.setattr(csv_text, "SMALL", 1000)
    (tmp_path / "draws.csv").write_text(text)
    with pytest.raises(postmarg.InputError, match=r"line (401|352)"):
        postmarg.marginals(tmp_path / "draws.csv")


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b'{"posterior": {}}', "JSON"),
        (b"CDF\x02\0\0", "netCDF-3"),
        (b"PK\x03\x04", "ZIP"),
        (gzip.compress(b"X\n\0\0\0\x03", mtime=0), "R data"),
    ],
)
def test_a_format_that_is_not_read_is_named(content, name, tmp_path):
    (tmp_path / "trace.nc").write_bytes(content)
    with pytest.raises(postmarg.InputError, match=f"{name}.*does not read"):
        postmarg.marginals(tmp_path / "trace.nc")


def test_a_file_given_twice_is_refused(tmp_path):
    FRAME.to_csv(tmp_path / "a.csv")
    with pytest.raises(postmarg.InputError, match="repeats"):
        postmarg.marginals([tmp_path / "a.csv"] * 2)


def test_columns_of_weights_are_used_or_named():
    x = normals(0, shape=(1, 4000))[0]
    table = pd.DataFrame({"b": x, "grad_b": 0.7 - x})
    for columns in ({".log_weight": 0.7 * x}, {"weight": np.exp(0.7 * x), "minuslogpost": x**2}):
        result = postmarg.marginals(table.assign(**columns))
        assert (list(result), float(result["b"].quantile(0.5))) == (["b"], pytest.approx(0.7, abs=1e-3))
    named = table.assign(weight=np.exp(0.7 * x))
    assert "taken for the weights" in flagged(named).cautions[0]
    assert not postmarg.marginals(named, weights="weight").cautions


def test_turings_statistics_are_used_or_named():
    x, noise = normals(0, shape=(2, 2000))
    own = {"lp": -(x**2) / 2, "step_size": 0.5 + 0 * x, "hamiltonian_energy": noise, "numerical_error": x > 2}
    table = pd.DataFrame({"iteration": range(2000), "chain": 1, "m": x, "grad_m": -x, **own})
    result = flagged(table)
    assert (list(result), result["m"].reliable) == (["m", "lp", "hamiltonian_energy"], False)
    assert all(any(f"{name!r} looks like" in caution for caution in result.cautions) for name in list(result)[1:])
    assert "lp" not in flagged(table, var_names="~lp")


def test_the_limit_on_draws_is_checked_before_the_work(tmp_path, monkeypatch):
    def unreachable(*arguments, **keywords):
        raise AssertionError("the work began")

    xr.DataTree.from_dict({"posterior": dataset_from_arrays({"mu": MU})}).to_netcdf(
        tmp_path / "a.nc", engine="h5netcdf"
    )
    FRAME.to_csv(tmp_path / "a.csv")
    FRAME.to_parquet(tmp_path / "a.parquet")
    monkeypatch.setattr(validation, "MOST_DRAWS", 399)
    monkeypatch.setattr(csv_text, "SMALL", 1000)
    for module, name in ((pd, "read_csv"), (pd, "read_parquet"), (xr, "open_datatree")):
        monkeypatch.setattr(module, name, unreachable)
    for source in ({"mu": MU}, *tmp_path.iterdir()):
        with pytest.raises(postmarg.InputError, match="400 draws, past the limit"):
            postmarg.marginals(source, gradients=unreachable)
