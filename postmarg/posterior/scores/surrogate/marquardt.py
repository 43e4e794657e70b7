"""Robust nonlinear least squares by Levenberg–Marquardt, with the residuals that new draws would have.

SciPy's `least_squares` factors the whole Jacobian in double precision at each step. The Gram matrix in single
precision, used here, is what makes two thousand coefficients affordable.
"""

from dataclasses import dataclass
from functools import partial
from typing import Protocol, Self, TypeVar

import numpy as np
from scipy import linalg

from postmarg.core.threads import side_by_side
from postmarg.core.types import Array

CLIPPED_AT = 0.5  # a residual beyond which the fit has simply failed at that draw
CAUCHY_WIDTH = 3.0  # root mean squares, beyond which a draw counts less: it may be warm-up, or a failed evaluation
SINGLE_FROM = 200  # coefficients. Below, double precision costs next to nothing
LEAST_DAMPING: dict[type, float] = {
    np.float32: 3e-7,
    np.float64: 1e-13,
}  # of the Gram matrix's diagonal: just above its rounding
FIRST_DAMPING, EASED, STIFFENED, MOST_TRIES = 1e-3, 5.0, 4.0, 10
PATIENCE, PROGRESS = 5, 0.96  # the fit ends when so many steps leave this share of the residuals
PROBE = 0.1  # of a step, for the second derivative along it (Transtrum and Sethna's geodesic acceleration)
LARGEST_TURN = 0.5  # of that step, beyond which the second-order term is not to be trusted
NOISIEST = 0.03  # a larger residual is misfit and not noise, and must not let the prior switch new units off
SHARED_FROM = 2**21  # entries in a Jacobian, for its halves to be worth a thread each

LAST_DAMPING = 1e-9  # of the finished fit, whose errors are sought
WOBBLES = 4  # each costs an evaluation at every simulated draw, and four give a size to within a third
BLOCK_RIDGE = 1e-3  # so that a draw which alone fixes a coefficient gets a large residual, and not an infinite one


class Model(Protocol):
    """A function of points, with adjustable coefficients."""

    @property
    def coefficients(self) -> Array:
        """All of them, flat."""

    @property
    def precisions(self) -> Array:
        """That of each one's normal prior, which may be zero."""

    def with_coefficients(self, coefficients: Array) -> Self:
        """Return the model with other coefficients."""

    def __call__(self, z: Array) -> Array:
        """Return the value at each row of z."""

    def jacobian(self, z: Array, weights: Array) -> Array:
        """Return weight · ∂value / ∂coefficient, a column per row of z, in the precision of `weights`."""


M = TypeVar("M", bound=Model)


@dataclass(frozen=True, eq=False)
class _Linearised:
    """The weighted least-squares problem at some coefficients."""

    jacobians: tuple[Array, ...]  # of consecutive rows
    weights: Array
    gram: Array
    prior: Array

    def factor(self, damping: float, rounding: float = 1.0) -> tuple[Array, bool]:
        """Return the Cholesky factor of the damped normal equations, with a multiple of the least damping."""
        matrix, diagonal = self.gram.copy(), self.gram.diagonal()
        least = rounding * LEAST_DAMPING[self.gram.dtype.type]
        matrix.flat[:: len(matrix) + 1] += self.prior + least * diagonal + (damping + 1e-14) * len(self.weights)
        return linalg.cho_factor(matrix.T, lower=True, overwrite_a=True, check_finite=False)

    def pull(self, residuals: Array) -> Array:
        """Return Jᵀ W r."""
        parts = np.split((residuals * self.weights).astype(self.gram.dtype), [self.jacobians[0].shape[1]])
        return np.sum([own @ part for own, part in zip(self.jacobians, parts, strict=False)], axis=0)


def typical(residuals: Array) -> float:
    """Return a robust standard deviation of residuals."""
    return float(1.4826 * np.median(np.abs(residuals - np.median(residuals))))


def size_of(residuals: Array) -> float:
    """Return a root mean square that a few failed draws do not decide."""
    limit = max(CLIPPED_AT, CAUCHY_WIDTH * typical(residuals))
    return float(np.sqrt(np.mean(np.fmin(np.abs(residuals - np.median(residuals)), limit) ** 2)))


def _width(residuals: Array) -> float:
    return CAUCHY_WIDTH * size_of(residuals) + abs(float(np.median(residuals))) + 1e-12


def _linearised(model: Model, z: Array, residuals: Array) -> _Linearised:
    weights = (1 + (residuals / _width(residuals)) ** 2) ** -0.5
    single = weights.astype(np.float32 if len(model.coefficients) >= SINGLE_FROM else float)

    def part(rows: slice) -> tuple[Array, Array]:
        return (jacobian := model.jacobian(z[rows], single[rows])), jacobian @ jacobian.T

    middle, is_large = len(z) // 2, len(z) * len(model.coefficients) >= SHARED_FROM
    parts, grams = zip(
        *side_by_side(part, [slice(middle), slice(middle, None)] if is_large else [slice(None)]), strict=True
    )
    return _Linearised(parts, weights, np.sum(grams, axis=0), model.precisions * min(typical(residuals), NOISIEST) ** 2)


def _loss(residuals: Array, width: float) -> float:
    return width**2 * float(np.log1p((residuals / width) ** 2).sum())


def fitted(model: M, z: Array, target: Array, steps: int, enough: float) -> M:
    """Fit under a Cauchy loss, until the typical residual is under `enough`, progress stalls, or `steps` are taken."""
    residuals, damping, sizes = target - model(z), FIRST_DAMPING, list[float]()
    for _ in range(steps):
        sizes.append(_width(residuals) / CAUCHY_WIDTH)
        if sizes[-1] < enough or (len(sizes) > PATIENCE and sizes[-1] > PROGRESS * sizes[-1 - PATIENCE]):
            break
        problem, start, width = _linearised(model, z, residuals), model.coefficients, _width(residuals)
        pull, loss = problem.pull(residuals) - problem.prior * start, _loss(residuals, width) + problem.prior @ start**2
        for _ in range(MOST_TRIES):
            try:
                end = start + _step(model, z, target - residuals, problem, pull, damping)
            except linalg.LinAlgError:
                end = start
            tried = target - model.with_coefficients(end)(z)
            if _loss(tried, width) + problem.prior @ end**2 < loss:
                model, residuals, damping = model.with_coefficients(end), tried, damping / EASED
                break
            damping *= STIFFENED
        else:
            break
    return model


def _step(model: Model, z: Array, values: Array, problem: _Linearised, pull: Array, damping: float) -> Array:
    """Return a damped Gauss–Newton step, bent to follow the curve of the valley."""
    factor, dtype = problem.factor(damping), problem.gram.dtype
    step = linalg.cho_solve(factor, pull.astype(dtype), check_finite=False).astype(float)
    ahead, behind = (model.with_coefficients(model.coefficients + side * step)(z) for side in (PROBE, -PROBE))
    bend = (ahead - 2 * values + behind) / PROBE**2
    turn = linalg.cho_solve(factor, problem.pull(bend), check_finite=False) / 2
    return step - turn * min(1, LARGEST_TURN * np.linalg.norm(step) / (np.linalg.norm(turn) + 1e-300))


def uncertainty(model: Model, z: Array, target: Array, block: int) -> tuple[Array, Array]:
    """Return what a fit would be like on other draws, to first order.

    Returns
    -------
    left_out : ndarray
        Each residual, had its run of `block` draws been left out. For the run's hat matrix H that is (I − H)⁻¹ r.
    wobbles : ndarray
        A few random errors of the coefficients, a row each, for residuals of unit size.
    """
    residuals = target - model(z)
    problem, more = _linearised(model, z, residuals), 1.0
    while True:
        try:
            root = problem.factor(LAST_DAMPING * more**2, more)[0]
            break
        except linalg.LinAlgError:
            if LAST_DAMPING * (more := more * STIFFENED) ** 2 > 1:
                raise
    whitened = np.hstack(
        side_by_side(partial(linalg.solve_triangular, root, lower=True, check_finite=False), problem.jacobians)
    )
    for start in range(0, len(z), block):
        own, weights = whitened[:, start : start + block].astype(float), problem.weights[start : start + block]
        kept = (1 + BLOCK_RIDGE) * np.eye(len(weights)) - own.T @ own
        residuals[start : start + block] = np.linalg.solve(kept, residuals[start : start + block] * weights) / weights
    noise = np.random.default_rng(0).standard_normal((len(root), WOBBLES))
    return residuals, linalg.solve_triangular(root, noise, lower=True, trans="T", check_finite=False).T
