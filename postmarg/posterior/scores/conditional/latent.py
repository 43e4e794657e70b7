"""The normal approximation of all the effects of a hierarchical model at once, given each draw's hyperparameters.

The effects x are the unbounded variables, and the hyperparameters θ are all others. Given θ, a prediction or a
contrast is often a · x + b. With precision P = L Lᵀ and w = Lᵀ (x − mode), it is then nearly normal along
y = L⁻¹ a, with standard deviation |y|. That line moves every effect as the posterior does, so the law along it is
nearly the whole marginal. `laws` removes the approximation's bias, so P need only depend on θ alone.

P has the shape of an arrow: small blocks, such as the effects of one group, and a few hubs that touch all of them.
A gradient of the model for each hub, and for each place in a block, gives it at every draw.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial
from scipy.sparse import csgraph

from postmarg.core.batches import fold_slices, out_of_fold
from postmarg.core.types import Array
from postmarg.posterior.inputs.draws import Draws
from postmarg.posterior.scores.conditional.approximation import NEAR_ENOUGH
from postmarg.posterior.scores.conditional.laws import SCORE_NODES, ConditionalLaws, Standardised

MOST_EFFECTS, MOST_GRADIENTS, MOST_VALUES = 1000, 32, 2**24  # the last are the entries of P at all draws
STEP = 0.02  # of a coordinate's standard deviation
COUPLED = 1e-3  # the least partial correlation that counts
# The spread of the log eigenvalues of one draw's P over another's. Below it, as in a plain regression, θ only scales
# the whole law, and score samples are nearly exact.
RESHAPED = 0.08
LARGEST_MISFIT = 0.6  # of g − ψ. With more, the effects are far from normal, and other lines do better


@dataclass(frozen=True, eq=False)
class Arrow:
    """Places among the effects: the `hubs`, and a row for each of the `blocks`, padded with −1."""

    hubs: Array
    blocks: Array

    @property
    def gradients(self) -> int:
        """How many evaluations of the gradient P takes."""
        return len(self.hubs) + self.blocks.shape[1]


@dataclass(frozen=True, eq=False)
class Latent:
    """L⁻¹ by its parts, with the draws on the last axis; and w with its score, for the blocks and then for the hubs."""

    coordinates: Array
    arrow: Arrow
    of_blocks: Array
    cross: Array
    of_hubs: Array
    whitened: tuple[Array, Array]

    def laws(self, slopes: dict[int, Array], u: Array) -> ConditionalLaws | None:
        """Return the laws of a quantity u that is linear in the effects, with `slopes` by coordinate."""
        places = np.searchsorted(self.coordinates, list(slopes))
        by_place, zero = dict(zip(places.tolist(), slopes.values(), strict=True)), np.zeros(len(u))
        mine = np.flatnonzero(np.isin(self.arrow.blocks, places).any(axis=1))
        in_blocks, in_hubs = (
            np.reshape([by_place.get(place, zero) for place in own.ravel().tolist()], (*own.shape, len(u)))
            for own in (self.arrow.blocks[mine], self.arrow.hubs)
        )
        y_blocks, y_hubs = _forward(self.of_blocks[mine], self.cross[mine], self.of_hubs, in_blocks, in_hubs)
        sd = np.sqrt((y_blocks**2).sum(axis=(0, 1)) + (y_hubs**2).sum(axis=0))
        t, score = (
            np.einsum("gbn,kgbn->kn", y_blocks, self.whitened[0][:, mine])
            + np.einsum("hn,khn->kn", y_hubs, self.whitened[1])
        ) / sd
        if not np.isfinite(t + score).all():
            return None
        law = _skewed(Standardised(zero, zero + 1, t, score))
        return ConditionalLaws(next(iter(slopes)), 1, law, u - sd * t, sd) if law.misfit < LARGEST_MISFIT else None


def _skewed(law: Standardised) -> Standardised:
    """Return the law whose score is a cubic in t, fitted to the other folds, if the normal one is not near enough."""
    if law.misfit < NEAR_ENOUGH:
        return law
    nodes, fitted = (
        polynomial.polyvander(SCORE_NODES, 3),
        _from_other_folds(polynomial.polyvander(law.t, 3), law.score[:, None]),
    )
    at_nodes = np.repeat((nodes @ fitted)[..., 0].T, [own.stop - own.start for own in fold_slices(len(law.t))], axis=1)
    return min(law, law.with_scores(at_nodes), key=lambda own: own.misfit)


def _from_other_folds(design: Array, targets: Array) -> Array:
    """Return the coefficients of a regression for each fold."""
    folds = fold_slices(len(design))
    grams = out_of_fold(np.stack([design[fold].T @ design[fold] for fold in folds]))
    cross = out_of_fold(np.stack([design[fold].T @ targets[fold] for fold in folds]))
    return np.linalg.solve(grams + 1e-6 * np.eye(design.shape[1]), cross)


def _forward(of_blocks: Array, cross: Array, of_hubs: Array, in_blocks: Array, in_hubs: Array) -> tuple[Array, Array]:
    """Return L⁻¹ times a vector at each draw."""
    first = np.einsum("gabn,gbn->gan", of_blocks, in_blocks)
    return first, np.einsum("hkn,kn->hn", of_hubs, in_hubs - np.einsum("gbhn,gbn->hn", cross, first))


def latent_of(draws: Draws) -> Latent | None:
    """Return the approximation, if the model is hierarchical and it is cheap."""
    free = [v for v in draws.variables.values() if (v.coordinates >= 0).any()]
    bounded = [v.coordinates for v in free if np.isfinite(v.bounds).any() or (v.coordinates < 0).any()]
    # Bambi reports no variable for its centred intercept or its offsets, which are effects too.
    hidden = [block.name.endswith(("Intercept", "_offset")) for block in draws.blocks]
    effects = np.concatenate(
        [np.flatnonzero(np.repeat(hidden, np.diff(draws.offsets))), *(v.coordinates for v in free)]
    )
    effects = np.setdiff1d(effects, np.concatenate([[-1], *bounded]))
    if draws.gradient is None or draws.gradient_fault or not 1 < len(effects) <= min(MOST_EFFECTS, draws.dimension - 1):
        return None
    try:
        with np.errstate(all="ignore"):
            return _fitted(draws, effects)
    except (ArithmeticError, ValueError, np.linalg.LinAlgError):
        return None  # the model refuses points between the draws, or is not concave in the effects


def _fitted(draws: Draws, effects: Array) -> Latent | None:
    assert draws.gradient is not None
    position, gradient = draws.read(np.arange(draws.dimension))
    x, theta = position[effects], np.delete(position, effects, axis=0)
    steps, theta = STEP * x.std(axis=1), (theta.T - theta.mean(axis=1)) / theta.std(axis=1)
    # The search for the mode starts from the effects' usual values at this θ, and never from their own.
    design, start = np.column_stack([np.ones(draws.count), theta, np.minimum(theta**2, 9)]), position.T.copy()
    for fold, coefficients in zip(fold_slices(draws.count), _from_other_folds(design, x.T), strict=True):
        start[fold, effects] = design[fold] @ coefficients
    arrow = _arrow(draws, start, effects, steps)
    if arrow is None or draws.count * len(effects) * arrow.gradients > MOST_VALUES:
        return None
    at_start = draws.gradient(start, draws.source_rows)[:, effects].T

    def curvature(places: Array) -> Array:
        moved = start.copy()
        moved[:, effects[places]] += steps[places]
        return np.vstack([at_start - draws.gradient(moved, draws.source_rows)[:, effects].T, 0 * at_start[:1]])  # type: ignore[misc]

    blocks, hubs, padded = arrow.blocks, arrow.hubs, np.append(steps, 1)
    of_hubs = np.reshape(
        [curvature(hub[None]) / steps[hub] for hub in hubs], (len(hubs), len(effects) + 1, draws.count)
    )
    within = np.stack([curvature(own[own >= 0])[blocks] / padded[own, None, None] for own in blocks.T], axis=2)
    is_real = (blocks[:, :, None] >= 0) & (blocks[:, None] >= 0)
    roots, inverses = _factorised(np.where(is_real[..., None], within, np.eye(blocks.shape[1])[..., None]))
    cross = np.einsum("gabn,hgbn->gahn", inverses, of_hubs[:, blocks])
    flat = cross.reshape(-1, len(hubs), draws.count).transpose(2, 0, 1) if len(hubs) else np.zeros((draws.count, 1, 0))
    hub_root, hub_inverse = _factorised(of_hubs[:, hubs] - (flat.mT @ flat).transpose(1, 2, 0))

    def parts(table: Array) -> tuple[Array, Array]:
        return np.vstack([table, 0 * table[:1]])[blocks], table[hubs]

    # One Newton step gives the mode, so w = Lᵀ (x − start) − L⁻¹ g(start).
    away = parts(x - start[:, effects].T)
    pull, score = (_forward(inverses, cross, hub_inverse, *parts(own)) for own in (at_start, gradient[effects]))
    w_blocks = np.einsum("gban,gbn->gan", roots, away[0]) + np.einsum("gahn,hn->gan", cross, away[1]) - pull[0]
    w_hubs = np.einsum("khn,kn->hn", hub_root, away[1]) - pull[1]
    return Latent(
        effects, arrow, inverses, cross, hub_inverse, (np.array([w_blocks, score[0]]), np.array([w_hubs, score[1]]))
    )


def _factorised(matrices: Array) -> tuple[Array, Array]:
    """Return Cholesky's factors and their inverses, for matrices with the draws on the last axis."""
    square = np.moveaxis(matrices, -1, -3)
    roots = np.linalg.cholesky((square + square.mT) / 2)
    return np.ascontiguousarray(np.moveaxis(roots, -3, -1)), np.ascontiguousarray(
        np.moveaxis(np.linalg.inv(roots), -3, -1)
    )


def _arrow(draws: Draws, start: Array, effects: Array, steps: Array) -> Arrow | None:
    """Find the shape of P from three unlike draws. None if θ does not reshape it, or if it would take too long."""
    assert draws.gradient is not None
    theta, precisions = np.delete(start, effects, axis=1), []
    distance = (((theta - theta.mean(axis=0)) / theta.std(axis=0)) ** 2).sum(axis=1)
    for pick in np.argsort(distance)[[0, int(0.9 * len(distance)), int(0.95 * len(distance))]]:
        moved = np.repeat(start[None, pick], len(effects) + 1, axis=0)
        moved[np.arange(len(effects)), effects] += steps
        found = draws.gradient(moved, np.repeat(draws.source_rows[pick], len(moved)))[:, effects]
        own = (found[-1] - found[:-1]) * steps
        precisions.append((own + own.T) / 2)
    whitening = np.linalg.inv(np.linalg.cholesky(precisions[0]))
    if not max(np.log(np.linalg.eigvalsh(whitening @ own @ whitening.T)).std() for own in precisions[1:]) > RESHAPED:
        return None
    coupled = np.any(
        [np.abs(own) > COUPLED * np.sqrt(np.outer(own.diagonal(), own.diagonal())) for own in precisions], axis=0
    )
    order, best = np.argsort(-coupled.sum(axis=1), kind="stable"), None
    for count in range(min(MOST_GRADIENTS, len(effects))):
        rest = order[count:]
        labels = csgraph.connected_components(coupled[np.ix_(rest, rest)], directed=False)[1]
        sizes = np.bincount(labels)
        if count + sizes.max() < (best.gradients if best else MOST_GRADIENTS + 1):
            blocks = np.full((len(sizes), sizes.max()), -1)
            blocks[np.arange(sizes.max()) < sizes[:, None]] = rest[np.argsort(labels, kind="stable")]
            best = Arrow(order[:count], blocks)
    return best
