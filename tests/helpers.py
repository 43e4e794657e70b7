"""Exact samplers with exact gradients, and the comparison that all statistical tests use."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import signal

import postmarg
from postmarg.posterior.scores.surrogate.search import best_surrogate
from postmarg.posterior.tables.grid import grid_of
from postmarg.posterior.tables.order import order_of
from postmarg.posterior.tables.scores import places_of, score_table
from postmarg.posterior.tables.table import table_of

SHAPE = (4, 1000)


def assert_agrees(estimate, truth, stderr_below, truth_error=0.0, z=4.5):
    """Within z standard errors of the truth, and with errors (relative to the truth) small enough to mean it."""
    truth = np.asarray(truth, dtype=float)
    scores = (estimate.value - truth) / (np.hypot(estimate.stderr, truth_error * truth) + 1e-300)
    assert np.abs(scores).max() < z, f"{estimate} against {truth}: z = {scores}"
    relative = estimate.stderr / np.where(truth == 0, 1, np.abs(truth))
    assert np.max(relative) < stderr_below, f"{estimate}: relative errors {relative}"


def flagged(*args, **kwargs):
    """Call `marginals`, and require exactly one warning."""
    with pytest.warns(postmarg.PostmargWarning) as caught:
        result = postmarg.marginals(*args, **kwargs)
    assert sum(w.category is postmarg.PostmargWarning for w in caught) == 1
    return result


def extrapolated(answer, *args):
    """Ask for something beyond the draws, and require the flag and the warning."""
    with pytest.warns(postmarg.PostmargWarning, match="outermost draws"):
        estimate = answer(*args)
    assert not estimate.reliable
    return estimate


def normals(seed, *size, autocorrelation=0.0, shape=SHAPE):
    """Stationary AR(1) chains of standard normals."""
    noise = np.random.default_rng(seed).standard_normal((*shape, *size))
    scale = np.sqrt(1 - autocorrelation**2)
    noise[:, 0] /= scale
    return signal.lfilter([scale], [1, -autocorrelation], noise, axis=1)


def correlated_normal(seed, dimension=3, rho=0.8, **chains):
    """Draws and gradients of a normal law with standard margins and correlations rho^|i − j|."""
    covariance = rho ** np.abs(np.subtract.outer(np.arange(dimension), np.arange(dimension)))
    x = normals(seed, dimension, **chains) @ np.linalg.cholesky(covariance).T
    return {"x": x}, {"x": -x @ np.linalg.inv(covariance)}


def banana(seed, **chains):
    """x ~ N(0, 1) and y ~ N(x²/2, sd 0.5)."""
    x, noise = np.moveaxis(normals(seed, 2, **chains), -1, 0)
    return {"x": x, "y": x**2 / 2 + noise / 2}, {"x": -x + 2 * noise * x, "y": -2 * noise}


def one_variable(law, score, seed=0, shape=SHAPE, **options):
    """The marginal of independent draws from a SciPy law, whose support is declared."""
    x = law.rvs(shape, random_state=np.random.default_rng(seed))
    return postmarg.marginals({"x": x}, gradients={"x": score(x)}, bounds={"x": law.support()}, **options)["x"]


def misfitted(ripple, slopes):
    """A stand-in for `best_surrogate`, whose log density is off by a ripple with the given gradient."""

    @dataclass
    class Rippled:
        form: object

        def __call__(self, z):
            return self.with_gradient(z)[0]

        def with_gradient(self, z):
            log_q, gradient = self.form.with_gradient(z)
            return log_q + ripple(z), gradient + slopes(z)

    def fitted(z, log_p, tail):
        fit = best_surrogate(z, log_p, tail)
        residuals = fit.residuals - ripple(z)
        return SimpleNamespace(
            form=Rippled(fit.form),
            residuals=residuals,
            held_out=residuals,
            error=residuals.std(),
            plain_error=0.0,
            doubt=lambda z: np.zeros(len(z)),
        )

    return fitted


def placed(x, weights=None):
    """Some draws on their own grid, with no bounds."""
    order = order_of(x, np.ones(len(x)) if weights is None else weights)
    return places_of(table_of(grid_of(order, (-np.inf, np.inf), (False, False)), order), order)


def tabulated(x, score):
    places = placed(x)
    return places.table, score_table(places, places.scores(score), np.zeros(len(x)))
