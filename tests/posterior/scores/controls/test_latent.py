"""The controls from every coordinate, on a Gaussian process whose marginals are known."""

import numpy as np
from scipy import stats

import postmarg
from postmarg.posterior.scores.controls import latent, regression
from tests.helpers import assert_agrees, normals


def rotating_field(seed):
    """x ~ N(0, 1), and 12 coordinates whose precision is A + B tanh(x), for dense A and B."""
    rng = np.random.default_rng(0)
    root, other = rng.normal(size=(2, 12, 12))
    a, b = 4 * np.eye(12) + root @ root.T / 12, (other + other.T) / 4
    x = normals(seed)
    precision = a + b * np.tanh(x)[..., None, None]
    f = np.linalg.solve(np.linalg.cholesky(precision).swapaxes(-1, -2), normals(seed + 1, 12)[..., None])[..., 0]
    slope = (np.einsum("...ij,ji", np.linalg.inv(precision), b) - np.einsum("...i,ij,...j", f, b, f)) / 2
    return {"x": x, "f": f}, {"x": slope / np.cosh(x) ** 2 - x, "f": -np.einsum("...ij,...j", precision, f)}


def test_a_hyperparameter_gains_from_every_coordinate(monkeypatch):
    draws, gradients = rotating_field(0)
    rich = postmarg.marginals(draws, gradients=gradients, var_names="x")["x"].pdf([-1, 0, 1])
    assert_agrees(rich, stats.norm.pdf([-1, 0, 1]), 5e-3)
    monkeypatch.setattr(regression, "STILL_NOISY", np.inf)
    usual = postmarg.marginals(draws, gradients=gradients, var_names="x")["x"].pdf([-1, 0, 1])
    assert np.mean(usual.stderr**2) > 3 * np.mean(rich.stderr**2)


def test_every_control_has_mean_zero():
    z, noise = normals(0, shape=(1, 40_000))[0], normals(1, 3, shape=(1, 40_000))[0].T
    controls = np.vstack([family() for _, family in latent._families(z, 0.5 + np.sin(z) + noise, -noise)])
    assert len(controls) == sum(count for count, _ in latent._families(z, noise, noise))
    assert np.abs(controls.sum(axis=1) / np.linalg.norm(controls, axis=1)).max() < 4
