"""Parts of a result, its labels, and its forest plot."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import postmarg
from postmarg import InputError, PostmargWarning, arviz_compat
from tests.helpers import assert_agrees, normals

B, LEVELS = normals(0, 3), ["control", "low", "high"]
TRACE = xr.Dataset(
    {"arm": (("chain", "draw", "level"), B + np.array([0, 1, 2])), "far": (("chain", "draw"), normals(1) - 5)},
    {"level": LEVELS},
)
GRADIENTS = {"arm": -B, "far": -normals(1)}


@pytest.fixture(scope="module")
def result():
    odds = {"OR": lambda p: {level: np.exp(p[f"arm[{level}]"] / 5) for level in LEVELS}}
    return postmarg.marginals(TRACE, gradients=GRADIENTS, contrasts=postmarg.pairwise("arm"), derived=odds)


def test_pairs_of_levels(result):
    assert_agrees(result["arm[high] - arm[low]"].pdf([0, 1]), stats.norm(1, 2**0.5).pdf([0, 1]), 1e-3)
    table = {"x": normals(2, 2, 3)}
    found = postmarg.marginals(
        table, gradients={"x": -table["x"]}, contrasts=[postmarg.pairwise("x", "x_dim_1")], var_names=[]
    )
    assert list(found)[2:4] == ["x[0, 2] - x[0, 1]", "x[1, 1] - x[1, 0]"]
    with pytest.raises(InputError, match="fewer than two levels"):
        postmarg.marginals(TRACE, contrasts=postmarg.pairwise("far"))


@pytest.mark.parametrize(
    "labelled",
    [
        lambda x: pd.Series(x, LEVELS),
        lambda x: pd.Series(x, LEVELS).sort_values(),  # its order changes from draw to draw
        lambda x: xr.DataArray(x, {"level": LEVELS}),
    ],
)
def test_labels_carry_through_a_derived_quantity(labelled):
    twice = {"twice": lambda p: labelled(2 * p["arm"])}
    found = postmarg.marginals(TRACE, derived=twice, var_names="twice", method="kde", thin=10)
    assert found["twice[high]"].draws == pytest.approx(2 * TRACE["arm"][:, ::10, 2].to_numpy().ravel())


def test_a_selection_shares_its_marginals_and_saves(result, tmp_path):
    part = result.sel("arm", coords={"level": ["high", "control"]})
    assert list(part) == ["arm[high]", "arm[control]"]
    assert part["arm[high]"] is result["arm[high]"]
    assert part.to_xarray()["level"].to_numpy().tolist() == ["high", "control"]
    assert list(result.sel(["OR[low]", "far"])) == ["OR[low]", "far"]
    assert len(result.sel(" - ", filter_vars="like")) == 3
    result.sel(["OR[low]", "far"]).save(tmp_path / "part.nc")
    assert list(postmarg.load(tmp_path / "part.nc").sel("~far")) == ["OR[low]"]
    with pytest.raises(InputError, match="Did you mean 'arm'"):
        result.sel("arms")


def test_ess_and_r_hat_are_arvizs_and_only_on_request(result, tmp_path):
    result.save(tmp_path / "result.nc")
    row, az = postmarg.load(tmp_path / "result.nc").summary(diagnostics=True).loc["far"], arviz_compat.arviz()
    assert row["ess_tail"] == pytest.approx(
        az.summary(xr.Dataset({"x": (("chain", "draw"), normals(1))})).ess_tail.item(), abs=1
    )
    assert [row["ess_bulk"], row["r_hat"]] == pytest.approx([float(az.ess(normals(1))), float(az.rhat(normals(1) - 5))])
    assert "r_hat" not in result.summary()


def test_an_extrapolated_probability_of_direction_is_marked(result):
    table = result.sel(["far", "arm"]).summary(ref_val=0)
    assert table["p_above_0_reliable"].tolist() == [False, True, True, True]
    assert table["reliable"].all()
    assert "(?)" in str(table)


def test_a_reference_value_by_variable(result):
    assert [len(axes.lines) for axes in result.sel(["arm", "far"]).plot(ref_val={"arm": 0})] == [2, 2, 2, 1]
    with pytest.raises(InputError, match="named in ref_val"):
        result.plot(ref_val={"arms": 0})
    with pytest.warns(PostmargWarning, match="does not hold"):
        result.sel("far").plot(ref_val={"arm": 0, "far": 0})


def test_the_labels_of_a_short_logarithmic_axis_keep_apart(result):
    (axes,) = result.sel("OR[low]").plot(log=True)
    axes.figure.canvas.draw()
    boxes = [text.get_window_extent() for text in axes.get_xticklabels(which="both") if text.get_text()]
    assert len(boxes) >= 3
    assert all(left.x1 < right.x0 for left, right in pairwise(boxes))


def test_arviz_is_offered_only_what_the_trace_holds(result):
    curves = result.to_arviz()
    assert list(curves.data_vars) == ["arm", "far"]
    assert curves["OR"].shape[:2] == (2, 3)


def test_a_forest_shows_each_models_intervals(result):
    axes = postmarg.plot_forest(
        {"all": result.sel(["arm", "far"]), "one": result.sel("far")}, prob=0.9, ci_kind="eti", rope=(-1, 1)
    )
    assert [text.get_text() for text in axes.get_yticklabels()] == ["arm[control]", "arm[low]", "arm[high]", "far"]
    ends = np.array([lines.get_segments()[0] for lines in axes.collections[::2]])
    assert ends[..., 0] == pytest.approx(np.array([0, 1, 2, -5, -5])[:, None] + stats.norm.ppf([0.05, 0.95]), abs=0.01)
    assert ends[3, 0, 1] > ends[4, 0, 1]
    assert [text.get_text().strip() for text in axes.figure.legends[0].get_texts()] == ["all", "one", "ROPE, -1 to 1"]


def test_a_forest_of_ridges(result):
    axes = postmarg.plot_forest(result, "ridge", var_names="OR", log=True, ref_val=1)
    x, height = axes.lines[2].get_data()
    assert x[height.argmax()] == pytest.approx(np.exp(0.4), rel=0.02)
    assert height.max() == pytest.approx(-2 + 0.8, abs=0.01)


def test_a_logarithmic_forest_shows_the_interval_of_the_logarithm():
    x = normals(0)
    ratio = postmarg.marginals(
        {"b": 0.9 + 0.45 * x}, gradients={"b": -x / 0.45}, derived={"OR": lambda p: np.exp(p["b"])}
    )
    axes = postmarg.plot_forest(ratio.sel("OR"), log=True, prob=0.9)
    ends = axes.collections[0].get_segments()[0][:, 0]
    assert ends == pytest.approx(np.exp(stats.norm(0.9, 0.45).interval(0.9)), rel=0.005)
    assert ratio["OR"].hdi(0.9).value.min() < 1 < ends[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "violin"}, "kind"),
        ({"rope": 0.1}, "rope must"),
        ({"ref_val": (0, 1)}, "ref_val must"),
        ({"log": True}, "not positive"),
    ],
)
def test_a_forest_refuses_bad_options(result, options, message):
    with pytest.raises(InputError, match=message):
        postmarg.plot_forest(result, **options)
