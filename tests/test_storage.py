import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import postmarg
from postmarg.posterior.marginal import saving
from tests.helpers import SHAPE, assert_agrees, flagged, normals


def varied_result(method="auto", shape=SHAPE):
    """A bound, labels of three kinds, an angle, a wrong gradient, a constant and awkward names."""
    x, sample = normals(0, 2, shape=shape), ("chain", "draw")
    angle = np.random.default_rng(0).vonmises(3, 2, shape)
    values = {
        "=a/b": (sample, np.abs(x[..., 0])),
        "x": ((*sample, "day"), normals(1, 2, shape=shape)),
        "angle": (sample, angle),
    }
    posterior = xr.Dataset(values | {"wrong": (sample, x[..., 1]), "one": (sample, np.ones(shape))})
    posterior = posterior.assign_coords(day=pd.date_range("2020-01-01", periods=2))
    gradients = {"=a/b": -posterior["=a/b"], "x": -posterior["x"], "angle": -2 * np.sin(angle - 3), "wrong": x[..., 1]}
    return flagged(posterior, gradients=gradients, bounds={"=a/b": (0, None)}, circular="angle", method=method)


@pytest.mark.parametrize("method", ["auto", "smooth", "sensitivity"])
def test_a_saved_result_reopens_whole(method, tmp_path):
    result = varied_result(method)
    result.save(tmp_path / "result.nc")
    again = postmarg.load(tmp_path / "result.nc")
    assert again.to_xarray().identical(result.to_xarray())
    assert (again.skipped, again.report()) == (result.skipped, result.report())
    assert float(again["angle"].kde().pdf(-3)) == float(result["angle"].kde().pdf(-3))
    with xr.open_dataset(tmp_path / "result.nc") as plain:
        assert (plain.attrs["postmarg_format"], plain["x"].dims) == (3, ("field", "day", "point"))


def cautioned_result():
    """What format 2 added: a caution, a period, a guessed bound, and local errors."""
    sample, shape = ("chain", "draw"), (1, 400)
    phase = np.random.default_rng(0).vonmises(0, 4, shape) * 12 / np.pi % 24
    posterior = xr.Dataset(
        {"hour": (sample, phase), "size": (sample, np.random.default_rng(1).exponential(size=shape))}
    )
    statistics = xr.Dataset({"diverging": (sample, np.arange(400)[None] == 7)})
    return flagged(xr.DataTree.from_dict({"posterior": posterior, "sample_stats": statistics}), circular={"hour": 24})


def test_cautions_periods_and_guessed_bounds_are_saved(tmp_path):
    result = cautioned_result()
    for suffix in ("nc", "json"):
        result.save(tmp_path / f"result.{suffix}")
    again = postmarg.load(tmp_path / "result.nc")
    assert again.cautions == again["size"].cautions == result.cautions
    assert json.loads((tmp_path / "result.json").read_text())["cautions"] == list(result.cautions)
    assert again.to_xarray().identical(result.to_xarray())
    assert (again.report(), again["size"].guessed_bounds) == (result.report(), (True, False))


def test_a_file_of_format_2_still_opens():
    """The file is frozen. It holds `cautioned_result()`."""
    result = postmarg.load(Path(__file__).with_name("format-2.nc"))
    assert ("1 divergence" in result.cautions[0], result["size"].guessed_bounds) == (True, (True, False))
    assert_agrees(result["hour"].pdf([0, 24]), [0.768857 * np.pi / 12] * 2, 0.15)
    assert_agrees(result["size"].pdf([0.5, 1]), np.exp([-0.5, -1]), 0.15)
    assert_agrees(result["size"].mean(), 1, 0.1)  # from the draws, since the file holds no moments


def effect_result():
    """What format 3 added: moments, and a conditional curve with a pole."""
    tau, z = np.abs(normals(0, shape=(1, 600))), normals(1, shape=(1, 600))
    options = {"bounds": {"tau": (0, None)}, "derived": {"x": lambda p: p["tau"] * p["z"]}, "var_names": "z"}
    return postmarg.marginals({"tau": tau, "z": z}, gradients={"tau": -tau, "z": -z}, **options)


def test_a_file_of_format_3_still_opens():
    """The file is frozen. It holds `effect_result()`."""
    result = postmarg.load(Path(__file__).with_name("format-3.nc"))
    assert (result["x"].method, result["x"].quietly("pdf", 0).reliable) == ("conditional", False)
    assert_agrees(result["x"].pdf(1), 0.421024 / np.pi, 0.02)  # K₀(1) / π
    assert_agrees(result["z"].sd(), 1, 1e-3)


def test_csv_and_json(tmp_path):
    result = varied_result()
    for suffix in ("csv", "json"):
        result.save(tmp_path / f"result.{suffix}")
    table = pd.read_csv(tmp_path / "result.csv")
    assert table["variable"][0] == "'=a/b"
    entry = json.loads((tmp_path / "result.json").read_text())["marginals"]["wrong"]
    assert table.query("variable == 'wrong'")["density"].tolist() == pytest.approx(entry["density"], rel=1e-12)
    assert (entry["density"], entry["reliable"]) == (pytest.approx(result["wrong"].pdf(entry["x"]).value), False)


def test_an_interrupted_save_leaves_the_old_file(tmp_path, monkeypatch):
    result, path = varied_result(), tmp_path / "result.csv"
    path.write_text("old")

    def interrupt(cell):
        raise KeyboardInterrupt

    monkeypatch.setattr(saving, "_as_text", interrupt)
    with pytest.raises(KeyboardInterrupt):
        result.save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_files_that_load_refuses(tmp_path, monkeypatch):
    path = tmp_path / "result.nc"
    with monkeypatch.context() as patch:
        patch.setattr(saving, "FORMAT", 99)
        varied_result().save(path)
    with pytest.raises(postmarg.InputError, match=r"format 99.*Upgrade"):
        postmarg.load(path)
    with pytest.raises(postmarg.InputError, match=r"postmarg\.load"):
        postmarg.marginals(path)
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(postmarg.InputError, match="truncated"):
        postmarg.load(path)


def test_a_file_of_format_1_still_opens():
    """The file is frozen. Its draws are normal, half-normal and von Mises, so the truth is known."""
    result = postmarg.load(Path(__file__).with_name("format-1.nc"))
    assert result.skipped == {"one": "constant"}
    assert [(m.method, m.reliable, len(m.draws)) for m in result.values()] == [("stein", True, 400)] * 4 + [
        ("smooth", False, 400)
    ]
    assert_agrees(result["=a/b"].pdf([0, 1]), stats.halfnorm.pdf([0, 1]), 0.01)
    assert_agrees(result["angle"].mode(), 3, 0.01)
    assert result.to_xarray()["day"].dt.day.to_numpy().tolist() == [1, 2]
    assert len(result["wrong"].plot_diagnostic()) == 3
