"""The sort and the tables against NumPy on the draws, and how often a marginal goes back to its draws."""

import sys
from collections import Counter

import numpy as np
import pytest
from scipy import interpolate

import postmarg
from postmarg.core.batches import BATCHES, batch_of
from postmarg.posterior.density.spline import LogSpline
from postmarg.posterior.scores.controls import regression
from postmarg.posterior.tables.grid import CELLS, Grid
from postmarg.posterior.tables.order import order_of
from postmarg.posterior.tables.scores import local_variance, score_table
from tests.helpers import normals, placed

SAMPLES = {
    "normal": lambda z: z,
    "heavy": lambda z: z / z[::-1],
    "many decades": lambda z: np.exp(30 * z),
    "rounded": lambda z: np.round(z, 1),
    "constant": lambda z: 0 * z + 3,
    "huge": lambda z: 4e307 * z,
    "far from zero": lambda z: 1e9 + 1e-6 * z,
    "sorted backwards": lambda z: np.sort(z)[::-1],
    "two narrow modes": lambda z: np.sign(z) + 1e-9 * z[::-1],
}


@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.parametrize("count", [2, 101, 4000])
def test_the_sort_equals_numpys(name, count):
    x = SAMPLES[name](normals(0).ravel()[:count])
    order = order_of(x, np.ones(count))
    assert np.array_equal(order.values, np.sort(x))
    assert np.array_equal(order.in_run_order(), x)
    assert np.array_equal(order.distinct, np.unique(x))


def test_quantiles_with_and_without_weights():
    x, levels = normals(0).ravel(), np.linspace(0, 1, 9)
    assert order_of(x, np.ones(4000)).quantiles(levels) == pytest.approx(np.quantile(x, levels))
    weights = np.exp(x / 2)
    found = order_of(x, weights / weights.mean()).quantiles(levels)
    assert (x <= found[:, None]) @ weights / weights.sum() == pytest.approx(levels, abs=weights.max() / weights.sum())


def test_spline_pieces_are_the_b_splines():
    knots = np.cumsum(np.random.default_rng(0).uniform(0.1, 2, 8))
    theta, x = np.arange(10.0) ** 2 % 7, np.linspace(knots[0], knots[-1], 50)
    expected = interpolate.BSpline(np.pad(knots, 3, mode="edge"), theta, 3)(x)
    assert LogSpline(knots, np.tensordot(theta, Grid(knots, (True, True)).basis, 1))(x) == pytest.approx(expected)


def test_the_tables_equal_sums_over_the_draws():
    x, h, influence = normals(0, 3, shape=(3001,)).T.copy()
    weights = np.exp(h / 3) / np.exp(h / 3).mean()
    places = placed(x, weights)
    table, scores, knots = places.table, places.scores(h), places.table.grid.filled
    k = np.minimum(np.searchsorted(knots, x, side="right"), len(knots) - 1) - 1
    t = (x - knots[k]) / np.diff(knots)[k]
    residual = np.empty(len(x))
    for own in (k == each for each in np.unique(k)):
        line = np.polyfit(t[own], h[own], 1, w=np.sqrt(weights[own])) if own.sum() > 1 else h[own]
        residual[own] = h[own] - np.polyval(line, t[own])
    assert scores.residual == pytest.approx(residual, abs=1e-6)

    def summed(terms, place, size):
        return np.array([np.bincount(batch_of(3001) * size + place, weights * own, BATCHES * size) for own in terms])

    found, cell = score_table(places, scores, influence), k * CELLS + np.minimum(t * CELLS, CELLS - 1).astype(int)
    by_cell = summed([1, t, t**2, residual, influence], cell, len(table.cell_counts))
    assert np.concatenate([[table.counts], found.by_cell]).reshape(5, -1) == pytest.approx(by_cell, abs=1e-6)
    by_interval = summed([t**3, t**4, residual * t, residual * t**2, residual**2], k, table.grid.intervals)
    assert found.by_interval.reshape(5, -1) == pytest.approx(by_interval, abs=1e-6)


def test_local_variance_of_equal_noise_is_that_noise():
    counts = np.array([0.0, 3, 500, 40, 0])
    assert local_variance(2.5 * counts, counts) == pytest.approx(2.5)


def test_the_draws_that_fit_the_controls_stand_for_all_and_stay_in_their_folds():
    z, other, noise = normals(0, 3, shape=(40_000,)).T.copy()
    weights = np.exp(noise) / np.exp(noise).mean()
    draws, own = regression._systematic_sample(z, other, weights, 2000)
    assert np.array_equal(draws // 10_000, np.arange(8000) // 2000)
    terms = np.array([z**0, z**2, other**4, noise])
    assert terms[:, draws] @ own == pytest.approx(terms @ weights, rel=0.04)
    assert np.mean(other[draws] ** 4) > 1.5 * np.mean(other**4)


def calls_during(action):
    """Count the calls of each function by name, NumPy's included."""
    counts = Counter()

    def count(frame, event, function):
        if event in ("call", "c_call"):
            counts[frame.f_code.co_name if event == "call" else function.__name__] += 1

    sys.setprofile(count)
    try:
        action()
    finally:
        sys.setprofile(None)
    return counts


@pytest.mark.parametrize("with_gradients", [True, False])
def test_a_marginal_sorts_its_draws_once_and_tabulates_them_once_for_each_scale(with_gradients):
    def calls(size):
        x = normals(0, 30)
        options = {"gradients": {"x": -x} if with_gradients else None, "var_names": [f"x[{j}]" for j in range(size)]}
        return calls_during(
            lambda: postmarg.marginals({"x": x}, method="stein" if with_gradients else "smooth", workers=1, **options)
        )

    calls(30)
    few, many = calls(10), calls(30)
    each = {name: (many[name] - few[name]) / 20 for name in ("order_of", "table_of", "places_of", "score_table")}
    assert (each["order_of"], each["places_of"], each["score_table"]) == (1, with_gradients, with_gradients)
    assert 1 <= each["table_of"] <= (1.5 if with_gradients else 6)
    assert (many.total() - few.total()) / 20 < 3000  # calls of any kind


def test_the_points_that_stand_for_a_skewed_cell_stay_in_it():
    x = np.exp(8 * normals(0).ravel())
    table = placed(x, np.ones(4000)).table
    (points, weights), cells = table.quadrature(), table.cell_counts.nonzero()[0]
    assert (points >= table.grid.nodes[cells] - 1e-9 * table.grid.widths[cells]).all()
    assert (points * weights).sum() == pytest.approx(x.sum())
