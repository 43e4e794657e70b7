"""The fast code on cells against slow, obvious code on draws."""

import numpy as np
import pytest
from scipy import interpolate, stats

from postmarg.core.batches import fold_slices
from postmarg.core.support import Support
from postmarg.posterior.density.scale import Scale
from postmarg.posterior.density.spline import AT_CELL_CENTRES, LogSpline, at_nodes
from postmarg.posterior.fitting import correction, exponent, newton
from postmarg.posterior.fitting.layout import Layout, sample_of
from postmarg.posterior.fitting.penalised import (
    coefficient_deviations,
    fit_log_spline,
    occam_penalty,
    refit_without_each_fold,
)
from postmarg.posterior.tables import regression
from postmarg.posterior.tables.order import order_of
from tests.helpers import tabulated


def noisy_logistic(seed, n=4000):
    rng = np.random.default_rng(seed)
    x = rng.logistic(size=n) / 1.8
    return x, -1.8 * np.tanh(0.9 * x) + rng.normal(size=n)


@pytest.mark.parametrize("seed", range(3))
def test_correction_equals_the_identity_summed_over_draws(seed, monkeypatch):
    """f(s) = mean(w h + w′), where w comes from a dense solve for the Green's function."""
    monkeypatch.setattr(correction, "local_variance", lambda squares, counts: np.ones_like(squares))
    draws, score = noisy_logistic(seed)
    table, scores = tabulated(draws, score)
    fit, knots, nodes = fit_log_spline(table, scores), table.grid.knots, table.grid.nodes
    fast = correction.correct(table, scores, fit)[0] * np.exp(at_nodes(fit.cubics(fit.theta)))

    variance = fit.autocorrelation_ratio + correction.LEAST_NOISE_VARIANCE / table.spread**2
    grid = np.linspace(knots[0], knots[-1], 1500)
    step, picks = grid[1] - grid[0], np.searchsorted(nodes, [-1.5, 0, 1])
    slow = np.zeros(3)
    for theta, fold in zip(refit_without_each_fold(fit), fold_slices(4000), strict=True):
        log_q, x = LogSpline(knots, fit.cubics(theta)), draws[fold]
        residual = score[fold] - (log_q(x + 1e-6) - log_q(x - 1e-6)) / 2e-6
        difference = np.diff(np.eye(len(grid)), axis=0) / step
        stiffness = difference.T * np.exp(log_q(grid[1:] - step / 2)) @ difference / variance
        hats = np.maximum(1 - np.abs(grid[:, None] - nodes[picks]) / step, 0)
        green = np.linalg.solve((np.diag(np.exp(log_q(grid))) + stiffness) * step, hats)
        curve = interpolate.make_interp_spline(grid, green, k=1)
        terms = curve(x) + curve(x, 1) * residual[:, None] / variance
        slow += np.exp(log_q(nodes[picks])) * terms.sum(axis=0) / 4000
    assert fast[picks] == pytest.approx(slow, rel=1.5e-3)  # the standard error is ten times this


@pytest.mark.parametrize("seed", range(3))
def test_cross_fit_equals_least_squares_on_the_other_folds(seed):
    rng = np.random.default_rng(seed)
    useful, useless, weights = rng.normal(size=(3, 400)), rng.normal(size=(60, 400)), rng.uniform(0.5, 2, 400)
    target = [1, 2, 3] @ useful + rng.normal(size=400)
    slow = np.empty(400)
    for fold in fold_slices(400):
        rest = np.delete(np.arange(400), fold)
        root = np.sqrt(weights[rest])
        slow[fold] = np.linalg.lstsq((useful[:, rest] * root).T, target[rest] * root)[0] @ useful[:, fold]
    assert regression.cross_fit([useful, useless], target, weights) == pytest.approx(slow, abs=1e-6)


def test_log_spline_is_stationary_for_the_objective_written_on_draws():
    x, score = noisy_logistic(0)
    table = tabulated(x, score)[0]
    fit, knots = fit_log_spline(table, None), table.grid.knots
    grid = np.linspace(knots[0], knots[-1], 4001)

    def objective(theta):
        log_q = LogSpline(knots, fit.cubics(theta))
        likelihood = 4000 * np.trapezoid(np.exp(log_q(grid)), grid) - log_q(x).sum()
        return likelihood / fit.autocorrelation_time + np.sum((theta @ fit.roughness) ** 2) / 2

    nudges = coefficient_deviations(fit)[:32] * 6  # each about one standard error long
    assert min(objective(fit.theta + sign * nudge) for nudge in nudges for sign in (1, -1)) > objective(fit.theta)


def test_the_evidence_on_cells_equals_that_on_draws():
    y, weights = np.random.default_rng(0).gamma(3, size=4000), np.random.default_rng(1).uniform(0.5, 1.5, 4000)
    scale, weights = Scale(Support(0), Support(0), 1.0, 0.5, True), weights / weights.mean()
    layout = Layout(sample_of(Support(0), order_of(np.log(y), weights)), scale)
    (piece,), x, grid = layout.pieces, scale.forward(y), np.linspace(-9, 9, 100_001)
    fit, rough = piece.spline, piece.spline.roughness
    log_q = LogSpline(piece.table.grid.knots, fit.cubics(fit.theta)).with_tails(piece.ends, (False, False))
    slow = weights @ (log_q(x) - scale.log_jacobian(x) - np.log(np.trapezoid(np.exp(log_q(grid)), grid)))
    price = np.sum((fit.theta @ rough) ** 2) - np.linalg.slogdet(rough.T @ np.linalg.inv(fit.precision) @ rough)[1]
    assert occam_penalty(fit) == pytest.approx(price / 2)
    assert layout.log_evidence([1]) == pytest.approx(slow - price / 2, abs=0.01)


def test_the_intercepts_and_their_errors_equal_the_matrix_formula():
    x, y = np.random.default_rng(0).uniform(size=(2, 40))
    for degree, found in zip((2, 3), exponent._intercepts(x, y), strict=True):
        design = np.vander(x, degree + 1, increasing=True)
        solver = np.linalg.pinv(design)
        residual = (y - design @ solver @ y) / (1 - np.diag(design @ solver))
        assert found == pytest.approx([solver[0] @ y, np.linalg.norm(solver[0] * residual)])


def test_banded_evidence_equals_the_dense_formula():
    fit, log_smoothings = fit_log_spline(tabulated(*noisy_logistic(0))[0], None), np.array([-2.0, 3, 8])
    sums, values = fit.sums, (fit.basis @ AT_CELL_CENTRES).reshape(len(fit.theta), -1)
    expected = sums[3] * np.exp(fit.theta @ values)
    hessian = values * expected @ values.T
    signal = hessian @ fit.theta - values @ (expected - sums[0])
    matrices = hessian + np.exp(log_smoothings)[:, None, None] * (fit.roughness @ fit.roughness.T) / fit.smoothing
    slow = (
        np.linalg.inv(matrices) @ signal @ signal - np.linalg.slogdet(matrices)[1] + (len(signal) - 3) * log_smoothings
    )
    assert newton.log_evidence(fit.design, fit.third, sums, fit.theta, np.exp(log_smoothings)) == pytest.approx(
        slow / 2
    )


@pytest.mark.parametrize("support", [Support(), Support(2), Support(upper=-1), Support(-3, 4)])
def test_support_maps_against_finite_differences(support):
    u = stats.norm.ppf(np.linspace(0.01, 0.99, 9))
    assert support.unconstrain(support.constrain(u)) == pytest.approx(u)
    slope = (support.constrain(u + 1e-6) - support.constrain(u - 1e-6)) / 2e-6
    assert support.log_jacobian(u) == pytest.approx(np.log(slope), abs=1e-7)
    bend = (support.log_jacobian(u + 1e-6) - support.log_jacobian(u - 1e-6)) / 2e-6
    assert support.log_jacobian_slope(u) == pytest.approx(bend, abs=1e-7)
