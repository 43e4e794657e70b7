"""The surrogate's forms and their fit, against finite differences and refits."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from postmarg.core.support import Support
from postmarg.posterior.density.scale import Scale
from postmarg.posterior.scores.surrogate import marquardt
from postmarg.posterior.scores.surrogate.form import LogDensity, Smooth
from postmarg.posterior.scores.surrogate.frame import best_frame
from postmarg.posterior.scores.surrogate.polynomial import Corrected, monomials, terms

STEP = 1e-6


def differences(function, at):
    return np.array(
        [(function(at + STEP * row) - function(at - STEP * row)) / (2 * STEP) for row in np.eye(at.shape[-1])]
    )


def bent(tail, reach=1.5):
    rng = np.random.default_rng(0)
    shape = np.eye(3), np.zeros(3), np.empty((0, 3)), np.empty(0), np.ones(3)
    form = LogDensity(Smooth.plane(0.0, np.zeros(3)), *shape, tail, reach).with_units(4, rng)
    return form.with_coefficients(form.coefficients + rng.normal(0, 0.2, len(form.coefficients)))


def corrected(radius=1.5):
    return Corrected(bent(None), 4, radius, np.random.default_rng(1).normal(0, 0.1, terms(3, 4)))


Z = np.random.default_rng(2).normal(size=(40, 3))


@pytest.mark.parametrize("form", [bent(None), bent(0.1), corrected()])
def test_gradients_within_and_beyond_the_reach(form):
    assert form.with_gradient(Z)[0] == pytest.approx(form(Z))
    assert form.with_gradient(Z)[1] == pytest.approx(differences(form, Z).T, abs=1e-6)


@pytest.mark.parametrize("form", [bent(None), bent(0.1), bent(None).smooth, corrected(radius=10)])
def test_jacobians(form):
    weights = np.linspace(0.5, 1, len(Z))
    slow = differences(lambda own: form.with_coefficients(own)(Z), form.coefficients)
    assert form.jacobian(Z, weights) == pytest.approx(slow * weights, abs=1e-6)


def test_a_flat_and_tilted_fit_is_still_a_proper_density():
    form = replace(bent(None), root=np.zeros((3, 3)))
    for own in (form, replace(corrected(), normal=form)):
        assert own(100 * Z / np.linalg.norm(Z, axis=1, keepdims=True)).max() < -4000


def test_monomials_are_the_products_of_each_degree():
    slow = [
        Z.T[list(own)].prod(axis=0) for k in range(5) for own in itertools.combinations_with_replacement(range(3), k)
    ]
    assert monomials(Z, 4) == pytest.approx(np.array(slow))


def test_left_out_residuals_equal_those_of_refits():
    rng = np.random.default_rng(0)
    z, form = rng.normal(size=(60, 3)), Smooth.plane(0.0, np.zeros(3))
    y = z @ [1, 2, 3] + rng.choice([-0.01, 0.01], 60)
    design = np.column_stack([np.ones(60), z])
    fit = marquardt.fitted(form, z, y, 20, 0)
    assert fit.coefficients == pytest.approx(np.linalg.lstsq(design, y)[0], abs=1e-3)  # the loss is Cauchy's
    others = [np.arange(60) // 10 != block for block in range(6)]
    slow = np.concatenate([(y - design @ np.linalg.lstsq(design[own], y[own])[0])[~own] for own in others])
    fast = marquardt.uncertainty(fit, z, y, 10)[0]
    assert np.abs(fast - slow).max() < np.abs(y - fit(z) - slow).max() / 3


@pytest.mark.parametrize("asinh", [False, True])
@pytest.mark.parametrize("transformed", [Support(), Support(1), Support(upper=3), Support(1, 3)])
def test_a_scale_can_be_undone(transformed, asinh):
    scale, u = Scale(Support(1, 3), transformed, 0.3, 0.7, asinh), np.linspace(-5, 5, 11)
    assert scale.unconstrained(scale.draws(u)) == pytest.approx(u, abs=1e-9)
    assert scale.unconstrained_scores(u, scale.scores(u, np.cos(u))) == pytest.approx(np.cos(u))


def test_a_flat_prior_keeps_its_walls_and_a_power_loses_its_bound():
    rng, supports = np.random.default_rng(0), [Support(0, 1), Support(0)]
    flat, power = rng.random(2000), rng.gamma(1.5, size=2000)
    u = np.array([own.unconstrain(y) for own, y in zip(supports, (flat, power), strict=True)])
    frame = best_frame(u, np.log(flat * (1 - flat)) + 1.5 * np.log(power) - power, supports)
    assert [scale.transformed for scale in frame.scales] == [Support(), Support(0)]
