"""Tables, CSV files as people save them, and damaged files."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import postmarg
from postmarg.adapters.trace import dataset_from_arrays
from tests.helpers import normals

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
        ("a.csv", CLEAN[:-60].encode(), "line 401: .* truncated"),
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
    xr.DataTree.from_dict({"prior": dataset_from_arrays({"mu": MU})}).to_netcdf(path)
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
