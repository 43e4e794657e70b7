"""One pass over all coordinates, whose results every marginal shares when it builds its controls."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from postmarg.core.batches import batch_mean, fold_slices
from postmarg.core.types import Array
from postmarg.posterior import checks
from postmarg.posterior.controls import Surroundings
from postmarg.posterior.draws import Draws
from postmarg.posterior.mesh import training
from postmarg.posterior.quantity import Pivot

SMALL = 12  # up to this many coordinates, all are neighbours
NEIGHBOURS = 8
POOLS = 3
DENSE = 400  # up to this many, one control combines every gradient
SKETCH = 1024  # draws that rank the neighbours
CHUNK = 2**17  # values read at a time


@dataclass(frozen=True, eq=False)
class Survey:
    """Facts about every coordinate.

    Attributes
    ----------
    z : ndarray
        The worse z-score of E[g] = 0 and E[(u − mean) g + 1] = 0. A coordinate that fails gives no controls.
    sketch : ndarray, shape (2, coordinates, sketch draws)
        g and (u − mean) g + 1 on a subsample, each with unit norm.
    pools : dict
        For each block of several coordinates, the four sums of `_pooled_terms`.
    dense : (ndarray, ndarray) or None
        All standardised gradients, and the inverse of their Gram matrix without each fold.
    """

    draws: Draws
    mean: Array
    sd: Array
    offset: Array
    z: Array
    out_of_step: bool
    sketch: Array
    pools: dict[int, Array]
    dense: tuple[Array, Array] | None

    @property
    def usable(self) -> Array:
        """Which coordinates may give controls."""
        return self.z < checks.Z_LIMIT

    def surroundings(self, pivots: Sequence[Pivot]) -> Iterator[Surroundings]:
        """Yield what the controls of each quantity are made from. The quantities share one read."""
        stride = _stride(self.draws.count)
        probes = np.stack([_probes(pivot.u[::stride], pivot.score[::stride]) for pivot in pivots], axis=1)
        closeness = (probes[0] @ self.sketch[0].T) ** 2
        closeness += (probes[1] @ self.sketch[0].T) ** 2
        closeness += (probes[0] @ self.sketch[1].T) ** 2
        nearest = [self._nearest(pivot, row) for pivot, row in zip(pivots, closeness, strict=True)]
        touched = [[*pivot.replaced, *pivot.changed] for pivot in pivots]
        needed = np.unique(np.concatenate(nearest + touched)).astype(np.intp)
        position, gradient = self.draws.read(needed)
        position -= self.mean[needed, None]
        position /= self.sd[needed, None]
        gradient *= self.sd[needed, None]
        combined = self._combined(pivots)

        for index, pivot in enumerate(pivots):
            rows = np.searchsorted(needed, nearest[index])
            around = gradient[rows]
            for row, coordinate in enumerate(nearest[index]):
                if coordinate in pivot.changed:
                    around[row] = pivot.changed[coordinate] * self.sd[coordinate]
            own = np.searchsorted(needed, touched[index])
            pooled = self._pooled(pivot, position[own], gradient[own], probes[0, index])
            blocks = np.searchsorted(self.draws.offsets, nearest[index], side="right") - 1
            unpooled = np.array([block not in self.pools for block in blocks], dtype=bool)
            yield Surroundings(
                position[rows], around, combined[index], np.reshape(pooled, (-1, self.draws.count)), unpooled
            )

    def _nearest(self, pivot: Pivot, closeness: Array) -> Array:
        closeness[list(pivot.changed)] += 1  # what a quantity is computed from always matters
        closeness[~self.usable] = closeness[list(pivot.replaced)] = -1
        count = len(closeness) if len(closeness) <= SMALL else NEIGHBOURS
        best = np.argpartition(-closeness, count - 1)[:count]
        best = best[np.argsort(-closeness[best])]
        return best[closeness[best] >= 0]

    def _pooled(self, pivot: Pivot, position: Array, gradient: Array, probe: Array) -> list[Array]:
        """Return the most relevant pooled controls, with the terms of the quantity's own coordinates put right."""
        pools = dict(self.pools)
        for a, g, coordinate in zip(position, gradient, [*pivot.replaced, *pivot.changed], strict=True):
            block = int(np.searchsorted(self.draws.offsets, coordinate, side="right")) - 1
            if block in pools and self.usable[coordinate]:
                sd, offset = self.sd[[coordinate]], self.offset[[coordinate]]
                pools[block] = pools[block] - _pooled_terms(a[None], g[None], sd, offset)
                if coordinate in pivot.changed:
                    pools[block] += _pooled_terms(a[None], pivot.changed[coordinate][None] * sd, sd, offset)
        if len(pools) <= POOLS:
            return list(pools.values())
        stride = _stride(self.draws.count)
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
    """Read every coordinate once, a few at a time."""
    count, dimension = draws.count, draws.dimension
    stride = _stride(count)
    mean, sd, offset, z = np.empty((4, dimension))
    sketch = np.empty((2, dimension, len(range(0, count, stride))), dtype=np.float32)
    dense = np.empty((dimension, count)) if SMALL < dimension <= min(DENSE, count // 8) else None
    pools: dict[int, Array] = {}
    width = max(CHUNK // count, 1)
    for index, block in enumerate(draws.blocks):
        for start in range(0, block.size, width):
            columns = np.arange(start, min(start + width, block.size))
            at = columns + draws.offsets[index]
            position, gradient = block.read(columns)
            mean[at], sd[at], z[at] = _standardise(position, gradient, draws.weights)
            # Measured from one of the block's own means, so that a common offset costs no digits.
            offset[at] = np.nan_to_num(mean[at] - mean[draws.offsets[index]])
            good = z[at] < checks.Z_LIMIT
            position[~good] = gradient[~good] = 0
            sketch[0, at] = _unit(gradient[:, ::stride])
            sketch[1, at] = _unit(position[:, ::stride] * gradient[:, ::stride] + 1)
            if dense is not None:
                dense[at] = gradient
            if dimension > SMALL and block.size >= 4 and good.any():
                terms = _pooled_terms(position[good], gradient[good], sd[at][good], offset[at][good])
                pools[index] = pools.get(index, 0) + terms

    shifted = checks.out_of_step(*draws.read(np.arange(min(dimension, SMALL))))
    return Survey(draws, mean, sd, offset, z, shifted, sketch, pools, _with_inverses(dense, draws.weights))


def _standardise(position: Array, gradient: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Give each row of positions mean 0 and sd 1, in place; return its mean, sd and identity z-score."""
    with np.errstate(invalid="ignore", over="ignore"):  # NaN in an unselected variable only makes it unusable
        mean = position @ weights / len(weights)
        position -= mean[:, None]
        sd = np.sqrt(position**2 @ weights / len(weights))
        sd[~(sd > 0)] = 1
        position /= sd[:, None]
        gradient *= sd[:, None]
        z = [checks.z_scores(*batch_mean(terms, weights)) for terms in (gradient, position * gradient + 1)]
    return mean, sd, np.maximum(z[0], z[1])


def _pooled_terms(a: Array, g: Array, sd: Array, offset: Array) -> Array:
    """Return Σ g_j, Σ sd_j g_j, Σ mean_j g_j and Σ ((u_j − mean_j) g_j + 1), from standardised rows."""
    return np.vstack([np.stack([1 / sd, np.ones_like(sd), offset / sd]) @ g, np.einsum("jn,jn->n", a, g) + len(a)])


def _with_inverses(gradient: Array | None, weights: Array) -> tuple[Array, Array] | None:
    if gradient is None:
        return None
    parts = (gradient[:, fold] * np.sqrt(weights[fold]) for fold in fold_slices(len(weights)))
    gram = training(np.stack([part @ part.T for part in parts]))
    diagonal = np.einsum("fii->fi", gram)
    diagonal += 1e-12 * diagonal + 1e-12
    return gradient, np.linalg.inv(gram)


def _probes(u: Array, score: Array) -> Array:
    """Return the noise in the score samples, and that noise times the quantity, each with unit norm."""
    standard = (u - u.mean()) / (u.std() or 1.0)
    noise = score - score.mean() - standard * (standard @ score) / len(u)
    return _unit(np.stack([noise, noise * np.clip(standard, -3, 3)])).astype(np.float32)


def _unit(rows: Array) -> Array:
    return rows / (np.sqrt(np.einsum("jn,jn->j", rows, rows))[:, None] + 1e-300)


def _stride(count: int) -> int:
    return -(-count // SKETCH)
