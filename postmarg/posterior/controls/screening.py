"""One pass over all coordinates, whose results every marginal shares when it builds its controls."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from postmarg.core.batches import BATCHES, FOLDS, Z_LIMIT, batch_of, batch_starts, fold_slices, mean_and_noise
from postmarg.core.types import Array
from postmarg.posterior.controls.regression import Surroundings
from postmarg.posterior.density.mesh import by_fold, training
from postmarg.posterior.diagnostics import identities
from postmarg.posterior.inputs.draws import Draws
from postmarg.posterior.inputs.quantity import Pivot

SMALL = 12  # up to this many coordinates, all are neighbours
NEIGHBOURS = 8
FOLLOWERS = 24
POOLS = 3
DENSE = 400  # up to this many, one control combines every gradient
SKETCH = 1024  # draws that rank the neighbours
DENSE_VALUES = 2**24
CHUNK = 2**20  # values read at a time


@dataclass(frozen=True, eq=False)
class Survey:
    """Facts about every coordinate.

    Attributes
    ----------
    apart : ndarray, shape (3, folds, coordinates)
        The mean, the sd, and the mean's offset within its block, each without one fold. Summed over
        thousands of coordinates, a draw's effect on its own mean and sd would bias a pooled control.
    z : ndarray
        The worse z-score of E[g] = 0 and E[(u − mean) g + 1] = 0. A coordinate that fails gives no controls.
    sketch : ndarray, shape (3, coordinates, sketch draws)
        g, (u − mean) g + 1 and u − mean on a subsample, each with unit norm.
    pools : dict
        For each block of several coordinates, the four sums of `_pooled_terms`.
    dense : (ndarray, ndarray) or None
        All standardised gradients, and the inverse of their Gram matrix without each fold.
    """

    draws: Draws
    mean: Array
    sd: Array
    apart: Array
    z: Array
    out_of_step: bool
    sketch: Array
    pools: dict[int, Array]
    dense: tuple[Array, Array] | None

    @cached_property
    def unpooled(self) -> Array:
        """Which coordinates are in no pooled control."""
        return np.repeat(
            [index not in self.pools for index in range(len(self.draws.blocks))], np.diff(self.draws.offsets)
        )

    @cached_property
    def usable(self) -> Array:
        """Which coordinates may give controls."""
        return self.z < Z_LIMIT

    def surroundings(self, pivots: Sequence[Pivot]) -> Iterator[Surroundings]:
        """Yield what the controls of each quantity are made from. The quantities share one read."""
        stride = _stride(self.draws)
        probes = np.stack([_probes(pivot.u[::stride], pivot.score[::stride]) for pivot in pivots], axis=1)
        closeness = (probes[0] @ self.sketch[0].T) ** 2
        closeness += (probes[1] @ self.sketch[0].T) ** 2
        closeness += (probes[0] @ self.sketch[1].T) ** 2
        nearest = [self._nearest(pivot, row) for pivot, row in zip(pivots, closeness, strict=True)]
        touched = [[*pivot.replaced, *pivot.changed] for pivot in pivots]
        followers = [np.empty(0, np.intp)] * len(pivots)
        if self.dense is None and self.draws.dimension > SMALL:
            pairs = zip(probes[2] @ self.sketch[2].T, nearest, touched, strict=True)
            followers = [self._followers(correlation, [*near, *own]) for correlation, near, own in pairs]
        row_of = {j: row for row, j in enumerate(dict.fromkeys(np.concatenate(nearest + touched + followers).tolist()))}
        needed = np.array(list(row_of), dtype=np.intp)
        position, gradient = self.draws.read(needed)
        position -= self.mean[needed, None]
        position /= self.sd[needed, None]
        gradient *= self.sd[needed, None]
        combined = self._combined(pivots)

        for index, pivot in enumerate(pivots):
            near, own, further = ([row_of[j] for j in group[index]] for group in (nearest, touched, followers))
            # A quantity that is alone has the first rows to itself, and a long run cannot afford to copy them.
            rows = slice(len(near)) if len(pivots) == 1 else near
            around = gradient[rows].copy() if pivot.changed else gradient[rows]
            for row, coordinate in enumerate(nearest[index]):
                if coordinate in pivot.changed:
                    around[row] = pivot.changed[coordinate] * self.sd[coordinate]
            pooled = self._pooled(pivot, position[own], gradient[own], probes[0, index])
            yield Surroundings(
                position[rows],
                around,
                gradient[further] if further else combined[index],
                np.reshape(pooled, (-1, self.draws.count)),
                self.unpooled[nearest[index]],
            )

    def _followers(self, correlation: Array, taken: list[int]) -> Array:
        """Return further coordinates that move with the quantity, as in a latent time series.

        If very many do, the pooled controls serve better, and none is returned.
        """
        correlation[taken] = 0
        moving = np.flatnonzero(np.abs(correlation) > 4.5 / np.sqrt(self.sketch.shape[2]))
        return moving[np.argsort(-np.abs(correlation[moving]))][: FOLLOWERS * (len(moving) <= 8 * FOLLOWERS)]

    def _nearest(self, pivot: Pivot, closeness: Array) -> Array:
        closeness[list(pivot.changed)] += 1  # what a quantity is computed from always matters
        if self.pools:
            # A hyperparameter's gradient helps only beside the pooled controls, so it gets a head start.
            loose = np.flatnonzero(self.unpooled & self.usable)
            closeness[loose[np.argsort(-closeness[loose])[: NEIGHBOURS // 2]]] += 0.5
        closeness[~self.usable] = closeness[list(pivot.replaced)] = -1
        count = len(closeness) if len(closeness) <= SMALL else NEIGHBOURS
        best = np.argpartition(-closeness, count - 1)[:count]
        best = best[np.argsort(-closeness[best])]
        return best[closeness[best] >= 0]

    def _pooled(self, pivot: Pivot, position: Array, gradient: Array, probe: Array) -> list[Array]:
        """Return the most relevant pooled controls, with the terms of the quantity's own coordinates put right."""
        pools, fold_of = dict(self.pools), batch_of(self.draws.count) // (BATCHES // FOLDS)
        for a, g, coordinate in zip(position, gradient, [*pivot.replaced, *pivot.changed], strict=True):
            block = int(np.searchsorted(self.draws.offsets, coordinate, side="right")) - 1
            if block in pools and self.usable[coordinate]:
                # The terms are linear in the gradient, so one change of gradient replaces or removes them.
                change = pivot.changed.get(coordinate, 0.0) - g / self.sd[coordinate]
                mean, sd, offset = self.apart[:, :, coordinate].take(fold_of, axis=1)
                centred = a * self.sd[coordinate] + (self.mean[coordinate] - mean)
                scaling = centred * change - (coordinate not in pivot.changed)
                pools[block] = pools[block] + np.array([change, sd * change, offset * change, scaling])
        if len(pools) <= POOLS:
            return list(pools.values())
        stride = _stride(self.draws)
        ranked = sorted(pools.values(), key=lambda pool: -np.abs(_unit(pool[:, ::stride]) @ probe).max())
        return ranked[:POOLS]

    def _combined(self, pivots: Sequence[Pivot]) -> Array:
        """Return Σ v_j g_j, where v regresses each quantity on all gradients. It is exact for a normal law."""
        if self.dense is None:
            return np.empty((len(pivots), 0, self.draws.count))
        gradient, inverses = self.dense
        u = np.stack([(pivot.u - pivot.u.mean()) / pivot.u.std() for pivot in pivots]) * self.draws.weights
        folds = fold_slices(self.draws.count)
        fields = training(np.stack([u[:, fold] @ gradient[:, fold].T for fold in folds])) @ inverses
        out = np.zeros_like(u)
        for index, pivot in enumerate(pivots):
            for field, fold in zip(fields[:, index], folds, strict=True):
                for coordinate, changed in pivot.changed.items():
                    out[index, fold] += field[coordinate] * self.sd[coordinate] * changed[fold]
                field[[*pivot.replaced, *pivot.changed]] = 0
        out += np.concatenate([f @ gradient[:, fold] for f, fold in zip(fields, folds, strict=True)], axis=1)
        return out[:, None]


def survey(draws: Draws) -> Survey:
    """Read every coordinate, a few at a time."""
    count, dimension, stride = draws.count, draws.dimension, _stride(draws)
    (mean, sd, z), apart = np.empty((3, dimension)), np.empty((3, FOLDS, dimension))
    sketch = np.empty((3, dimension, len(range(0, count, stride))), dtype=np.float32)
    pools: dict[int, Array] = {}
    for index, block in enumerate(draws.blocks):
        for columns, position, gradient in block.by_draw(CHUNK):
            at = slice(*(columns[[0, -1]] + draws.offsets[index] + [0, 1]))
            with np.errstate(invalid="ignore", over="ignore"):  # NaN in an unselected variable only makes it unusable
                mean[at], sd[at], z[at], apart[:2, :, at] = _moments(position, gradient, draws.weights)
                # Measured from one of the block's own means, so that a common offset costs no digits.
                apart[2, :, at] = apart[0, :, at] - np.nan_to_num(mean[draws.offsets[index]])
                good = z[at] < Z_LIMIT
                thin = (gradient[::stride] * sd[at]).astype(np.float32)
                standard = ((position[::stride] - mean[at]) / sd[at]).astype(np.float32)
                sketch[0, at], sketch[1, at], sketch[2, at] = (
                    _unit(rows.T) for rows in (thin, standard * thin + 1, standard)
                )
            sketch[:, at][:, ~good] = 0
            if dimension > SMALL and block.size >= 4 and good.any():
                kept = slice(None) if good.all() else good
                pool = pools.setdefault(index, np.zeros((4, count)))
                for batch, rows in enumerate(_runs(count)):
                    facts = apart[:, batch * FOLDS // BATCHES, at][:, kept]
                    pool[:, rows] += _pooled_terms(position[rows, kept].T, gradient[rows, kept].T, facts)

    dense = None
    if SMALL < dimension <= min(DENSE, count // 8) and dimension * count <= DENSE_VALUES:
        dense = np.zeros((dimension, count))
        for part in np.array_split(np.flatnonzero(z < Z_LIMIT), dimension // 16 + 1):
            dense[part] = draws.read(part)[1] * sd[part, None]
    shifted = identities.out_of_step(*draws.read(np.arange(min(dimension, SMALL, max(DENSE_VALUES // (8 * count), 1)))))
    return Survey(draws, mean, sd, apart, z, shifted, sketch, pools, _with_inverses(dense, draws.weights))


def _runs(count: int) -> list[slice]:
    """Return the draws of each batch, which are few enough to stay in cache."""
    return [slice(start, stop) for start, stop in pairwise([*batch_starts(count), count])]


def _moments(position: Array, gradient: Array, weights: Array) -> tuple[Array, Array, Array, Array]:
    """Return each column's mean, sd and identity z-score, then its mean and sd without each fold."""
    origin, runs = position[len(position) // 2].astype(float), _runs(len(weights))
    sums = np.empty((len(runs), 4, len(origin)))
    for rows, out in zip(runs, sums, strict=True):
        moved, w = position[rows] - origin, weights[rows]
        out[:] = w @ moved, w @ (moved * moved), w @ gradient[rows], w @ (moved * gradient[rows])
    sizes = np.add.reduceat(weights, batch_starts(len(weights)))
    (shift, square, slope, product), noise = mean_and_noise(sums, sizes)
    sd = np.sqrt(square - shift**2)
    sd[~(sd > 0)] = 1
    z_slope = identities.z_scores(slope * sd, noise[:, 2] * sd)
    z_scale = identities.z_scores(product - shift * slope + 1, noise[:, 3] - shift * noise[:, 2])
    first, second = (training(by_fold(sums[:, :2])) / training(by_fold(sizes))[:, None, None]).transpose(1, 0, 2)
    return (
        origin + shift,
        sd,
        np.maximum(z_slope, z_scale),
        np.array([origin + first, np.sqrt(np.abs(second - first**2))]),
    )


def _pooled_terms(position: Array, gradient: Array, facts: Array) -> Array:
    """Return Σ g_j, Σ sd_j g_j, Σ mean_j g_j and Σ ((u_j − mean_j) g_j + 1), from a row per coordinate."""
    mean, sd, offset = facts
    linear = np.array([np.ones_like(sd), sd, offset]) @ gradient
    return np.vstack([linear, np.einsum("jn,jn->n", position - mean[:, None], gradient) + len(position)])


def _with_inverses(gradient: Array | None, weights: Array) -> tuple[Array, Array] | None:
    if gradient is None:
        return None
    parts = (gradient[:, fold] * np.sqrt(weights[fold]) for fold in fold_slices(len(weights)))
    gram = training(np.stack([part @ part.T for part in parts]))
    diagonal = np.einsum("fii->fi", gram)
    diagonal += 1e-12 * diagonal + 1e-12
    return gradient, np.linalg.inv(gram)


def _probes(u: Array, score: Array) -> Array:
    """Return the noise in the score samples, that noise times the quantity, and the quantity, each with unit norm."""
    sd = u.std() or 1.0
    standard, score = (u - u.mean()) / sd, np.clip(score * sd, -1e30, 1e30)
    noise = score - score.mean() - standard * (standard @ score) / len(u)
    return _unit(np.stack([noise, noise * np.clip(standard, -3, 3), standard])).astype(np.float32)


def _unit(rows: Array) -> Array:
    return rows / (np.sqrt(np.einsum("jn,jn->j", rows, rows))[:, None] + np.finfo(rows.dtype).tiny)


def _stride(draws: Draws) -> int:
    """Return the step between the draws of the sketch. Very large models get a thinner one."""
    return -(-draws.count // (SKETCH if draws.dimension <= 4096 else SKETCH // 4))
