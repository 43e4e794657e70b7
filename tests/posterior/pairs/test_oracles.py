"""The fast routines for pairs against slow, obvious ones."""

import numpy as np
import pytest
from scipy import linalg

from models import pairs as exact
from postmarg.core.batches import batch_of
from postmarg.posterior.pairs.tensor import PENALTY_TERMS, Axis, Tensor, times

TENSOR = Tensor(Axis(np.array([-2.0, -1, 0.2, 0.5, 3])), Axis(np.array([0.0, 1, 1.5, 2, 4, 5])))


def dense(x, first=0, second=0):
    """A row of all the products for each point."""
    left, right = TENSOR.first.splines(x[0], first), TENSOR.second.splines(x[1], second)
    return np.einsum("ni,nj->nij", left, right).reshape(x.shape[1], -1)


def test_sums_over_the_draws_and_the_banded_solve():
    rng = np.random.default_rng(0)
    x, terms, roots = rng.uniform([-2, 0], [3, 5], (300, 2)).T, rng.normal(size=(2, 300)), rng.normal(size=(2, 2, 300))
    design, slopes = TENSOR.design(x, slopes=True), np.array([dense(x, 1, 0), dense(x, 0, 1)])
    precision, c = np.einsum("jan,kan->jkn", roots, roots), rng.normal(size=TENSOR.shape)
    assert design.evaluate(c) == pytest.approx(np.array([dense(x), *slopes]) @ c.ravel())
    assert design.totals(terms, 1)[5].ravel() == pytest.approx(
        np.einsum("kn,knp->p", terms * (batch_of(300) == 5), slopes)
    )

    grid = np.reshape(np.meshgrid(TENSOR.first.rule[0], TENSOR.second.rule[0], indexing="ij"), (2, -1))
    areas, masses = TENSOR.areas.ravel(), rng.uniform(size=TENSOR.areas.shape)
    penalty = sum(share * dense(grid, j, k).T * areas @ dense(grid, j, k) for j, k, share in PENALTY_TERMS)
    whole = (
        np.einsum("jnp,jkn,knq->pq", slopes, precision, slopes) + dense(grid).T * masses.ravel() @ dense(grid) + penalty
    )
    factor = TENSOR.factor(design.gram(precision, 1) + TENSOR.gram(masses) + TENSOR.penalty)
    assert TENSOR.solve(factor, c).ravel() == pytest.approx(linalg.solve(whole, c.ravel()))
    assert TENSOR.roughness(c)[1].ravel() == pytest.approx(penalty @ c.ravel())
    noise = TENSOR.penalty_noise(4000).reshape(4000, -1)
    assert (noise**2).sum(axis=0) == pytest.approx(penalty.diagonal(), rel=0.12)


@pytest.mark.parametrize("build", [exact.ridge, exact.funnel, exact.shares, exact.student, exact.eight_schools])
def test_the_planes_jacobian_and_scores_equal_finite_differences(build):
    posterior = build()
    pair = posterior.estimate(0, shape=(4, 250))
    plane, y, step = pair.surface.plane, posterior.points(20), 1e-6
    x, supports = plane.forward(y), [marginal.support for marginal in pair.marginals]

    def slopes(function, at):
        return np.array([function(at + step * e[:, None]) - function(at - step * e[:, None]) for e in np.eye(2)]) / (
            2 * step
        )

    def on_the_plane(x):
        values, log_jacobian = plane.inverse(*x)
        return np.log(posterior.pdf(*values)) + log_jacobian

    def unconstrained(u):
        values = [own.constrain(row) for own, row in zip(supports, u, strict=True)]
        return np.log(posterior.pdf(*values)) + sum(own.log_jacobian(row) for own, row in zip(supports, u, strict=True))

    u = np.array([own.unconstrain(row) for own, row in zip(supports, y, strict=True)])
    assert (plane.inverse(*x)[0], plane.draws(u)) == (pytest.approx(y), pytest.approx(x))
    determinant = np.linalg.det(slopes(lambda at: plane.inverse(*at)[0], x).T)
    assert plane.inverse(*x)[1] == pytest.approx(np.log(np.abs(determinant)), abs=1e-5)
    assert plane.scores(u, slopes(unconstrained, u)) == pytest.approx(slopes(on_the_plane, x), abs=1e-4)


def test_the_product_of_a_stencil():
    c = np.random.default_rng(0).normal(size=TENSOR.shape)
    assert times(np.ascontiguousarray(TENSOR.penalty), c) == pytest.approx(TENSOR.roughness(c)[1])
