"""The corner plot is fit to print: its text has room, its axes show the regions, and runs can be told apart."""

from itertools import combinations, pairwise

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_rgb
from scipy import stats

import postmarg
from postmarg.plots import corner
from tests.helpers import SHAPE, normals


def run(means, sds, seed=0):
    z = normals(seed, len(means))
    names = "pqrs"[: len(means)]
    draws = {name: mean + sd * z[..., j] for j, (name, mean, sd) in enumerate(zip(names, means, sds, strict=True))}
    return postmarg.pairs(draws, gradients={name: -z[..., j] / sds[j] for j, name in enumerate(names)})


@pytest.fixture(scope="module")
def first():
    return run([0, 0], [1, 1])


@pytest.fixture(scope="module")
def awkward():
    return run([0.0314, -1.04092, 3e-27, 2459000.5], [0.00015, 0.0003, 5e-28, 0.002])


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def shown(axis):
    low, high = sorted(axis.get_view_interval())
    return [
        tick.label1 for tick in axis.get_major_ticks() if low <= tick.get_loc() <= high and tick.label1.get_visible()
    ]


@pytest.mark.parametrize("figsize", [None, (3.4, 3.4), (9, 5)])
def test_no_text_overlaps_another_or_leaves_the_figure(awkward, figsize):
    runs = {"A first run with a long name": awkward, "_second": awkward}
    axes = postmarg.plot_corner(runs, titles=True, figsize=figsize)
    (figure := axes[0, 0].figure).canvas.draw()
    named = [*(own.xaxis for own in axes[-1]), *(own.yaxis for own in axes[1:, 0])]
    assert min(len(shown(axis)) for axis in named) >= 2
    texts = [*(text for axis in named for text in (*shown(axis), axis.label)), *figure.legends]
    texts += [text for own in axes.diagonal() for text in (own.title, *own.texts)]
    boxes = [text.get_window_extent() for text in texts]
    assert [
        (a, b) for (a, one), (b, other) in combinations(zip(texts, boxes, strict=True), 2) if one.overlaps(other)
    ] == []
    assert all(figure.bbox.padded(1).contains(*point) for box in boxes for point in box.get_points())
    assert [text.get_text() for text in figure.legends[0].get_texts()][:2] == list(runs)


def test_tick_labels_and_the_axis_title_give_the_true_values(awkward):
    axes = awkward.plot()
    axes[0, 0].figure.canvas.draw()
    assert [own.get_xlabel() for own in axes[-1]] == ["p", "q", "r / $10^{-27}$", "s − 2459000.5"]
    for own, origin, unit in zip(axes[-1], (0, 0, 0, 2459000.5), (1, 1, 1e-27, 1), strict=True):
        for text in shown(own.xaxis):
            value = origin + unit * float(text.get_text().replace("−", "-"))
            assert value == pytest.approx(text.get_position()[0], abs=1e-4 * np.ptp(own.get_xlim()), rel=0)


def test_titles_hold_the_limits_at_the_least_level(first):
    assert first.plot(titles=True, labels={"p": r"$\mu$"})[0, 0].get_title() == r"$\mu = 0.00 \pm 0.99$"
    assert first.plot(titles=0.95)[1, 1].get_title() == r"q${}= 0.0 \pm 2.0$"


def test_a_logarithmic_axis_shows_the_regions_of_the_logarithm():
    tau, z = np.random.default_rng(0).exponential(size=SHAPE), normals(1)
    joint = postmarg.pairs({"tau": tau, "z": z}, gradients={"tau": 0 * tau - 1, "z": -z}, bounds={"tau": (0, None)})
    axes = joint.plot("kde", log=["tau"])
    assert [axes[0, 0].get_xscale(), axes[1, 0].get_xscale(), axes[1, 0].get_yscale()] == ["log", "log", "linear"]
    x, y = axes[1, 0].collections[1].get_paths()[0].vertices.T
    fresh = np.random.default_rng(2).exponential(size=400_000)
    height = np.quantile(fresh * np.exp(-fresh) * stats.norm.pdf(normals(3, shape=(1, 400_000))[0]), 0.05)
    assert x * np.exp(-x) * stats.norm.pdf(y) == pytest.approx(height, rel=0.06)
    assert axes[1, 0].get_xlim()[0] < x.min()
    with pytest.raises(postmarg.InputError, match="not positive"):
        joint.plot(log="z")


def test_the_axes_show_every_region_and_every_run(first):
    assert first.plot(levels=[0.9973])[1, 0].get_xlim()[1] > np.sqrt(-2 * np.log(0.0027))
    axes = run([5, 0], [0.3, 1], 1).plot(ax=first.plot())
    assert axes[1, 0].get_xlim()[0] < -2.5 < 5.7 < axes[1, 0].get_xlim()[1]
    assert axes[0, 0].get_ylim()[1] > stats.norm.pdf(0, 0, 0.3)
    assert len({line.get_color() for line in axes[0, 0].lines}) == 2


def test_limits_may_be_an_array_open_or_reversed_and_a_truth_may_be_missing(first):
    assert first.plot(limits=np.array([[-1, 1], [-2, 2.0]]))[1, 0].get_ylim() == (-2, 2)
    assert first.plot("kde", limits={"p": (3, -3)})[1, 0].get_xlim() == (3, -3)
    assert first.plot("kde", limits={"p": (0, None)})[1, 0].get_xlim() == pytest.approx((0, 3.2), abs=0.1)
    assert len(first.plot(ref_val=np.array([0, np.nan]))[1, 0].lines) == 1
    for options in ({"limits": {"p": (9, None)}}, {"limits": {"p": 1}}, {"ref_val": {"p": (0, 1)}}, {"levels": []}):
        with pytest.raises(postmarg.InputError):
            first.plot(**options)


def test_the_first_four_runs_differ_in_grey_and_all_in_their_dashes():
    greys = sorted(np.array([to_rgb(own) for own in corner.COLOURS[:4]]) @ [0.299, 0.587, 0.114])
    assert min(b - a for a, b in pairwise(greys)) > 0.1
    assert len(set(corner.DASHES)) == len(corner.COLOURS)


def test_the_legend_of_a_small_figure_fits_it():
    x = normals(0, 4)
    with pytest.warns(postmarg.PostmargWarning):
        result = postmarg.marginals(
            {"x": x, "flat": np.random.default_rng(0).uniform(size=SHAPE)}, var_names=["x[0]", "flat"]
        )
    (figure := result.plot(compare="kde", hdi=True)[0].figure).canvas.draw()
    assert figure.legends[0].get_window_extent().width < figure.bbox.width


def test_a_run_that_is_added_keeps_the_order_and_the_titles_of_the_first(first, awkward):
    axes = run([5, 0], [0.3, 1], 1).plot(ax=first.plot(titles=True), var_names=["q", "p"], titles=True)
    assert (axes[1, 0].get_xlabel(), "0.99" in axes[0, 0].get_title(), "5.00" in axes[0, 0].texts[0].get_text()) == (
        "p",
        True,
        True,
    )
    with pytest.raises(postmarg.InputError, match="The axes show p, q"):
        awkward.plot(ax=axes, var_names=["r", "s"])


def test_long_names_are_broken_and_stay_readable(awkward):
    name, label = "Planck 2018 TT,TE,EE+lowE+lensing+BAO+Pantheon", "intercept_of_the_second_treatment_group"
    axes = postmarg.plot_corner(
        {name: awkward, "b": awkward}, var_names=["p", "r"], labels={"p": label}, titles=True, log="r"
    )
    (figure := axes[0, 0].figure).canvas.draw()
    assert figure.legends[0].get_texts()[0].get_fontsize() > 5
    assert (
        max(own.get_window_extent().width for own in (axes[0, 0].title, axes[1, 0].xaxis.label))
        < 1.05 * axes[0, 0].bbox.width
    )
    assert len(shown(axes[1, 1].xaxis)) >= 2
