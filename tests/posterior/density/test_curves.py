"""What is read off a fitted curve, against quadrature, root finding and a search of a fine grid."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies
from scipy import integrate, optimize, stats

import postmarg
from postmarg.core.batches import batch_mean, stderr_of
from postmarg.posterior.checks import identities
from postmarg.posterior.tables.scores import local_variance
from tests.helpers import normals, one_variable, tabulated


@pytest.fixture(scope="module", params=["stein", "smooth"])
def curve(request):
    """A skewed marginal, with its density on a fine grid."""
    marginal = one_variable(stats.gamma(4), lambda x: 3 / x - 1, method=request.param)
    x = np.linspace(*marginal.quantile([0.002, 0.998]).value, 200_001)
    return marginal, x, marginal.pdf(x).value


def test_probabilities_equal_the_quadrature_of_the_density(curve):
    marginal, x, density = curve
    slow = integrate.cumulative_trapezoid(density, x, initial=0)
    assert marginal.probability(x[0], x[::5000]).value == pytest.approx(slow[::5000], abs=1e-8)


def test_quantiles_equal_the_roots_of_the_cdf(curve):
    marginal, x, _ = curve
    levels = [0.01, 0.3, 0.5, 0.99]
    slow = [optimize.brentq(lambda y, p=p: marginal.cdf(y).value - p, x[0], x[-1]) for p in levels]
    assert marginal.quantile(levels).value == pytest.approx(slow, rel=1e-7)


def test_the_mode_and_the_hdi_equal_those_of_a_fine_grid(curve):
    marginal, x, density = curve
    # The grid's maximum follows the roughness of the curve, which the mode smooths away.
    assert density.max() == pytest.approx(marginal.pdf(marginal.mode().value).value, rel=2e-4)
    order = np.argsort(-density)
    inside = x[order[np.cumsum(density[order]) * (x[1] - x[0]) <= 0.8]]
    assert marginal.hdi(0.8).value[0] == pytest.approx([inside.min(), inside.max()], abs=2e-3)


def test_borrowed_variances_are_weighted_means_that_halve_with_each_step():
    rng = np.random.default_rng(0)
    counts, own = rng.uniform(50, 100, 20), rng.uniform(1, 3, 20)
    weights = counts * 0.5 ** np.abs(np.subtract.outer(np.arange(20), np.arange(20)))
    assert local_variance(own * counts, counts) == pytest.approx(weights @ own / weights.sum(axis=1))


def test_the_identity_on_cells_equals_the_one_on_draws():
    x, weights = normals(0).ravel(), np.ones(4000)
    table, scores = tabulated(x, score := normals(1).ravel() - 1.1 * x)
    slow, levels, knots = [], table.levels, table.grid.knots
    middle = np.interp(0.5, levels, knots)
    for b in (levels**0, knots - middle, *(np.cos(np.pi * k * levels) for k in range(1, 9))):
        slope = (np.diff(b) / np.diff(knots))[np.searchsorted(knots[:-2], x, side="right") - 1]
        mean, deviations = batch_mean(np.interp(x, knots, b) * score + slope, weights)
        slow.append(abs(mean) / stderr_of(deviations))
    assert identities.identity_z(table, scores) == pytest.approx(max(slow), rel=1e-5)


@settings(derandomize=True, max_examples=25, deadline=None, database=None)
@given(strategies.integers(0, 10**6), strategies.floats(-1e3, 1e3), strategies.floats(-8, 8), strategies.floats(3, 30))
def test_a_change_of_units_only_rescales_the_density(seed, centre, log_unit, df):
    x, unit = np.random.default_rng(seed).standard_t(df, (4, 500)), 10**log_unit
    score, points = -(df + 1) * x / (df + x**2), np.array([-1.5, 0, 0.7])
    plain = postmarg.marginals({"x": x}, gradients={"x": score})["x"].pdf(points)
    moved = postmarg.marginals({"x": (x + centre) * unit}, gradients={"x": score / unit})["x"]
    assert np.abs(moved.pdf((points + centre) * unit).value * unit - plain.value).max() < 0.01 * plain.stderr.min()
