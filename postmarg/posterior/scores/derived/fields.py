"""Score samples for a function of many coordinates, at a cost that does not grow with their number.

Let v(u) be a vector field, and let L be the derivative along its flow. Wherever Lφ is steady,

    h = (v · g + div v) / Lφ − L²φ / (Lφ)²

is a score sample for x = φ(u). It takes two evaluations of φ. The fields here are affine, so their divergence is
known exactly. Every steady field gives a score sample, so the difference of two is a control.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from postmarg.core.batches import FOLDS, fold_slices, out_of_fold
from postmarg.core.types import Array
from postmarg.posterior.scores.change import ChangeOfVariables
from postmarg.posterior.scores.derived.function import Function, is_steady

DRAWS_PER_COEFFICIENT = 8  # with fewer, a regression on the gradients is too noisy to give a direction
MOST_FOR_HESSIAN = 128  # inputs: the quadratic model of φ takes eight times their square in evaluations
RESCALINGS = 50  # rounds that free the fit of ∇φ from its length, which a field need not match
MOST_BLOCKS = 6  # variables that get fields of their own
TILT = 0.05  # the size of such a field beside the main one, which must stay steady


@dataclass(frozen=True, eq=False)
class _Field:
    """v = u A + b, with an A and a b for each fold. A vector stands for a diagonal A.

    A fold's field is fitted to other folds: one that depended on its own draw would have another divergence.
    """

    matrices: Array
    offsets: Array

    def flow(self, position: Array) -> tuple[Array, Array, Array]:
        """Return v at each draw, its derivative along itself, and its divergence."""
        velocity, acceleration = np.empty((2, *position.shape))
        divergence = np.empty(len(position))
        for matrix, offset, fold in zip(self.matrices, self.offsets, fold_slices(len(position)), strict=True):
            product = np.multiply if matrix.ndim == 1 else np.matmul
            velocity[fold] = product(position[fold], matrix) + offset
            acceleration[fold] = product(velocity[fold], matrix)
            divergence[fold] = matrix.sum() if matrix.ndim == 1 else np.trace(matrix)
        return velocity, acceleration, divergence


@dataclass(frozen=True, eq=False)
class _Element:
    """One element, unconstrained, as a function of its own inputs in units of their spread."""

    evaluate: Callable[[Array, Array | slice], Array]
    position: Array
    gradient: Array
    u: Array
    step: float

    def score(self, field: _Field) -> Array | None:
        """Return h along a field, or None if φ is not steady along it."""
        velocity, acceleration, divergence = field.flow(self.position)
        step = self.step / (np.sqrt(np.einsum("nj,nj->n", velocity, velocity)) + 1e-300)
        curved = self.position + acceleration * step[:, None] ** 2 / 2
        ahead, behind = (self.evaluate(curved + sign * step[:, None] * velocity, slice(None)) for sign in (1, -1))
        slope, bend = (ahead - behind) / (2 * step), (ahead + behind - 2 * self.u) / step**2
        score = (np.einsum("nj,nj->n", velocity, self.gradient) + divergence) / slope - bend / slope**2
        return score if is_steady(slope) and np.isfinite(score).all() else None


def along_fields(
    function: Function,
    unconstrained: Callable[[Array, Array | slice], Array],
    u: Array,
    inputs: Array,
    blocks: Array | None,
) -> ChangeOfVariables | None:
    """Return the score samples of one element, if any field is steady.

    `unconstrained` evaluates the element, and `u` is its value at the draws. `blocks` names the variable of each
    input. Without it, the first steady field is taken, and no others are tried as controls.
    """
    spread = function.spread[inputs]

    def evaluate(own: Array, draws: Array | slice) -> Array:
        at = function.position[draws].copy()
        at[:, inputs] = own * spread
        return unconstrained(at, draws)[0]

    element = _Element(
        evaluate, function.position[:, inputs] / spread, function.gradient[inputs].T * spread, u, function.step
    )
    replaced, found = tuple(function.coordinates[inputs].tolist()), []
    for field in _main_fields(element, blocks):
        if (score := element.score(field)) is not None:
            if blocks is None:
                return ChangeOfVariables(replaced, u, score)
            found.append((score, field))
    if not found or blocks is None:
        return None
    (score, field), *rest = sorted(found, key=lambda candidate: candidate[0].var())
    others = [*(other for other, _ in rest), *map(element.score, _tilted(element, field, blocks))]
    controls = np.reshape([other - score for other in others if other is not None], (-1, len(u)))
    return ChangeOfVariables(replaced, u, score, controls=controls)


def _main_fields(element: _Element, blocks: Array | None) -> Iterator[_Field]:
    """Yield the fields that may be steady, the cheapest first."""
    zeros = np.zeros((FOLDS, element.position.shape[1]))
    yield _Field(zeros, _direction(element))
    yield _Field(zeros + 1, zeros)  # away from the origin, along which any norm grows in proportion
    yield _Field(zeros, zeros + 1)  # all upwards, for a sum of increasing terms
    if blocks is None:
        return
    if zeros.shape[1] <= MOST_FOR_HESSIAN:
        yield _steepest(element)
    elif np.ptp(blocks):  # one variable away from the origin, as for a share of variance
        yield from (_Field(zeros + (blocks == block), zeros) for block in np.unique(blocks)[:MOST_BLOCKS])


def _covariance_with(element: _Element, targets: Array) -> Array:
    """Return Cov(u, targets) for each fold, from the others, shaped (folds, inputs, targets)."""
    count, size = element.position.shape
    folds, targets = fold_slices(count), targets - targets.mean(axis=0)
    if size * DRAWS_PER_COEFFICIENT > count:
        centred = element.position - element.position.mean(axis=0)
        return out_of_fold(np.stack([centred[fold].T @ targets[fold] for fold in folds])) / count
    # For a normal law it is also minus the regression of the targets on the gradients, which then has no noise.
    g = element.gradient - element.gradient.mean(axis=0)
    gram = out_of_fold(np.stack([g[fold].T @ g[fold] for fold in folds])) + 1e-9 * np.eye(size)
    return -np.linalg.solve(gram, out_of_fold(np.stack([g[fold].T @ targets[fold] for fold in folds])))


def _direction(element: _Element) -> Array:
    """Return the regression of u on φ, which is the best constant field for a normal law."""
    directions = _covariance_with(element, element.u[:, None])[..., 0]
    return directions / (np.linalg.norm(directions, axis=1, keepdims=True) + 1e-300)


def _steepest(element: _Element) -> _Field:
    """Return the field Σ∇φ, with the direction of ∇φ fitted as an affine function to draws of the other half."""
    count, size = element.position.shape
    halves = []
    for start in (count // 2, 0):
        picks = start + np.linspace(0, count // 2 - 1, 2 * size + FOLDS**2).astype(np.intp)
        at = element.position[picks]
        steps = element.step * np.eye(size)
        rises = np.column_stack(
            [element.evaluate(at + step, picks) - element.evaluate(at - step, picks) for step in steps]
        )
        rises = np.nan_to_num(rises, posinf=0, neginf=0)
        rises /= np.linalg.norm(rises, axis=1, keepdims=True) + 1e-300
        design, lengths = np.column_stack([at, np.ones(len(at))]), np.ones((len(at), 1))
        solver = np.linalg.pinv(design)
        for _ in range(RESCALINGS):
            fit = solver @ (rises * lengths)
            lengths = np.abs(((design @ fit) * rises).sum(axis=1, keepdims=True))
            lengths /= lengths.mean() + 1e-300
        halves.append(fit)
    fits = np.repeat(halves, FOLDS // 2, axis=0) @ _covariance_with(element, element.position).transpose(0, 2, 1)
    return _Field(fits[:, :-1], fits[:, -1])


def _tilted(element: _Element, field: _Field, blocks: Array) -> Iterator[_Field]:
    """Yield the main field plus a little of a shift, or a stretch, of one variable."""
    folds = fold_slices(len(element.u))
    centres = out_of_fold(np.stack([element.position[fold].mean(axis=0) for fold in folds])) / (FOLDS - 1)
    speed = TILT * np.median(np.linalg.norm(field.flow(element.position)[0], axis=1))
    for block in np.unique(blocks)[:MOST_BLOCKS]:
        own = speed * (blocks == block) / np.sqrt(np.count_nonzero(blocks == block))
        yield _Field(field.matrices, field.offsets + own)
        yield _Field(
            field.matrices + (own if field.matrices.ndim == 2 else np.diag(own)), field.offsets - own * centres
        )
