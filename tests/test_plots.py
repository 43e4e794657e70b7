import matplotlib.pyplot as plt
import numpy as np
import pytest

import postmarg
from tests.helpers import SHAPE, banana, flagged, normals


@pytest.fixture(scope="module")
def result():
    draws, gradients = banana(0)
    return postmarg.marginals(draws, gradients=gradients)


def test_draws_the_estimate_its_band_and_the_kde_on_the_callers_axes(result):
    _, given = plt.subplots(2)
    assert result.plot(compare="kde", ax=given).tolist() == given.tolist()
    ours, kde = given[1].lines
    estimate = result["y"].pdf(ours.get_xdata())
    assert ours.get_ydata() == pytest.approx(estimate.value)
    assert kde.get_ydata() == pytest.approx(result["y"].kde().pdf(kde.get_xdata()).value)
    assert given[1].collections[0].get_paths()[0].vertices[:, 1].max() == estimate.interval(0.95)[1].max()


def test_too_few_axes(result):
    with pytest.raises(postmarg.InputError, match="2 panels"):
        result.plot(ax=plt.gca())


def test_a_cauchy_plot_shows_the_bulk():
    x = np.random.default_rng(0).standard_cauchy(SHAPE)
    (ax,) = postmarg.marginals({"x": x}, gradients={"x": -2 * x / (1 + x**2)}).plot()
    assert 6 < ax.get_xlim()[1] < 25
    assert ax.lines[0].get_ydata().max() == pytest.approx(0.318310, abs=1e-3)


def test_an_unreliable_panel_says_so_and_names_stay_text():
    name, x = r"cost_$\bad$", normals(0)
    (ax,) = flagged({name: x}, gradients={name: x}).plot()
    ax.figure.canvas.draw()  # would fail if the name were parsed as mathematics
    assert (ax.get_xlabel(), ax.get_title("right")) == (name, "unreliable: see notes")
