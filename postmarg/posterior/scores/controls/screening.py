"""One pass over all coordinates, whose results every marginal shares when it builds its controls."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from postmarg.core.batches import (
    BATCHES,
    FOLDS,
    Z_LIMIT,
    batch_starts,
    by_fold,
    fold_slices,
    mean_and_deviations,
    out_of_fold,
)
from postmarg.core.jit import compiled
from postmarg.core.types import Array
from postmarg.posterior.checks import identities
from postmarg.posterior.inputs.draws import Draws
from postmarg.posterior.scores.change import ChangeOfVariables
from postmarg.posterior.scores.controls.groups import Groups, groups_of
from postmarg.posterior.scores.controls.regressors import Regressors
from postmarg.posterior.tables.regression import fold_grams

# The regression costs the square of its size, so the sizes here trade time for accuracy.
LOW_DIMENSION = 12  # up to this many coordinates, all give controls
NEAREST_COORDINATES = 8  # that do beyond that
# Correlated effects have several sds and correlations, which all need a place, and each of which scales their pools.
NEAREST_BESIDE_GROUPS, SCALES_OF_GROUPS = 12, 4
MOST_POOLS, SMALLEST_POOL = 3, 4  # variables whose controls are summed, and their least size
HEAD_START = 0.5  # in squared correlation, for a hyperparameter: its gradient helps only beside the pooled controls
DENSE = 400  # up to this many coordinates, one control combines every gradient
DRAWS_PER_COEFFICIENT = 8  # that this control needs: with fewer, fitting it adds over a sixth to the noise
DENSE_VALUES = 2**24  # gradients that it may hold in memory: 128 MB
DENSE_READ = 16  # coordinates that are read into it at a time
MOST_CORRELATED = 24  # further coordinates that move with the quantity, where there is no such control
CORRELATED_Z = 4.5  # an independent coordinate passes this once in 150,000
TOO_MANY_CORRELATED = 8 * MOST_CORRELATED  # beyond this, the pooled controls serve better
SUBSAMPLE = 1024  # draws that rank the coordinates, which measures a correlation to 0.03
THIN_SUBSAMPLE, HUGE_MODEL = 256, 4096  # with more coordinates, fewer draws keep the memory down
VALUES_PER_READ = 2**20
HELD_VALUES = 2**22  # up to this many, every coordinate is held in memory, standardised: 64 MB with the gradients
# Controls from every coordinate serve all the parameters of a model up to the first size, and only its
# hyperparameters up to the second. The values are those that may be held for them.
ALL_PARAMETERS, HYPERPARAMETERS_ONLY, EVERYTHING_VALUES = 32, 200, 2**21


@dataclass(frozen=True, eq=False)
class Screening:
    """Facts about every coordinate.

    Attributes
    ----------
    without_fold : ndarray, shape (3, folds, coordinates)
        The mean, the sd, and the mean's offset within its block, each without one fold. Summed over
        thousands of coordinates, a draw's effect on its own mean and sd would bias a pooled control.
    z : ndarray
        The worse z-score of E[g] = 0 and E[(u − mean) g + 1] = 0. A coordinate that fails gives no controls.
    subsample : ndarray, shape (3, coordinates, subsample draws)
        g, (u − mean) g + 1 and u − mean on a subsample, each with unit norm.
    pools : dict
        For each block of several coordinates, the four sums of `_pooled_terms`.
    held : (ndarray, ndarray) or None
        All positions and gradients, standardised, if they are few enough.
    dense : (ndarray, ndarray) or None
        All standardised gradients, and the inverse of their Gram matrix without each fold.
    """

    draws: Draws
    mean: Array
    sd: Array
    without_fold: Array
    z: Array
    out_of_step: bool
    subsample: Array
    pools: dict[int, Array]
    held: tuple[Array, Array] | None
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

    @property
    def stride(self) -> int:
        """The step between the draws of the subsample."""
        return _stride(self.draws)

    def regressors(self, changes: Sequence[ChangeOfVariables]) -> Iterator[Regressors]:
        """Yield what the controls of each quantity are made from. The quantities share one read."""
        probes = _probes(
            *(np.array([getattr(own, name)[:: self.stride] for own in changes]) for name in ("u", "score"))
        )
        closeness = (probes[0] @ self.subsample[0].T) ** 2
        closeness += (probes[1] @ self.subsample[0].T) ** 2
        closeness += (probes[0] @ self.subsample[1].T) ** 2
        nearest = [self._nearest(change, row) for change, row in zip(changes, closeness, strict=True)]
        involved = [[*change.replaced, *change.changed] for change in changes]
        correlated = [np.empty(0, np.intp)] * len(changes)
        if self.dense is None and self.draws.dimension > LOW_DIMENSION:
            pairs = zip(probes[2] @ self.subsample[2].T, nearest, involved, strict=True)
            correlated = [self._correlated(correlation, [*near, *own]) for correlation, near, own in pairs]
        needed = (
            np.arange(self.draws.dimension) if self.held else np.unique(np.concatenate(nearest + involved + correlated))
        )
        position, gradient = self.held or _standardised(
            self.draws, needed.astype(np.intp), self.mean, self.sd, self.usable
        )
        combined = self.combined(changes)

        for index, change in enumerate(changes):
            near, own, more = (needed.searchsorted(group[index]) for group in (nearest, involved, correlated))
            pooled = self._pooled(change, [(position[row], gradient[row]) for row in own], probes[0, index])
            pooled += [group.without(involved[index]) for group in self._groups]
            wide = [
                gradient[more] if len(more) else combined[index],
                *([] if change.controls is None else [change.controls]),
            ]
            tables = position, gradient
            if change.changed:
                tables, near = (position[near], gradient[near]), np.arange(len(near))
                for row, coordinate in enumerate(nearest[index].tolist()):
                    if coordinate in change.changed:
                        tables[1][row] = change.changed[coordinate] * self.sd[coordinate]
            yield Regressors(
                *tables,
                near,
                np.concatenate([*wide, *pooled]),
                self.unpooled[nearest[index]],
                sum(map(len, pooled)),
                self._everything(change, nearest[index]),
                SCALES_OF_GROUPS if self._groups else 1,
            )

    @cached_property
    def _groups(self) -> list[Groups]:
        return groups_of(self.draws, self.usable)

    def _everything(self, change: ChangeOfVariables, nearest: Array) -> Array | None:
        replaced, is_plain = list(change.replaced), not change.changed and change.controls is None
        largest = HYPERPARAMETERS_ONLY if self.unpooled[replaced].all() else ALL_PARAMETERS
        if not (is_plain and self.held) or self.draws.dimension > min(largest, EVERYTHING_VALUES // self.draws.count):
            return None
        rest = self.usable.copy()
        rest[replaced] = rest[nearest] = False
        order = np.concatenate([nearest[np.argsort(~self.unpooled[nearest], kind="stable")], rest.nonzero()[0]])
        return order if len(order) else None

    def _correlated(self, correlation: Array, taken: list[int]) -> Array:
        """Return further coordinates that move with the quantity, as in a latent time series.

        If very many do, the pooled controls serve better, and none is returned.
        """
        correlation[taken] = 0
        moving = np.flatnonzero(np.abs(correlation) > CORRELATED_Z / np.sqrt(self.subsample.shape[2]))
        if len(moving) > TOO_MANY_CORRELATED:
            return moving[:0]
        return moving[np.argsort(-np.abs(correlation[moving]))][:MOST_CORRELATED]

    def _nearest(self, change: ChangeOfVariables, closeness: Array) -> Array:
        most = NEAREST_BESIDE_GROUPS if self._groups else NEAREST_COORDINATES
        closeness[list(change.changed)] += 1  # what a quantity is computed from always matters
        if self.pools:
            unpooled = np.flatnonzero(self.unpooled & self.usable)
            closeness[unpooled[np.argsort(-closeness[unpooled])[: most // 2]]] += HEAD_START
        closeness[~self.usable] = closeness[list(change.replaced)] = -1
        count = len(closeness) if len(closeness) <= LOW_DIMENSION else most
        best = np.argpartition(-closeness, count - 1)[:count]
        best = best[np.argsort(-closeness[best])]
        return best[closeness[best] >= 0]

    def _pooled(self, change: ChangeOfVariables, own: list[tuple[Array, Array]], probe: Array) -> list[Array]:
        """Return the most relevant pooled controls, with the terms of the quantity's `own` coordinates put right."""
        pools = dict(self.pools)
        for (a, g), j in zip(own, [*change.replaced, *change.changed], strict=True):
            block = int(self.draws.offsets.searchsorted(j, side="right")) - 1
            if block in pools and self.usable[j]:
                instead, moments = np.ascontiguousarray(change.changed.get(j, g[:0])), self.without_fold[:, :, j].copy()
                pools[block] = _put_right(pools[block], a, g, instead, self.mean[j], self.sd[j], moments)
        if len(pools) <= MOST_POOLS:
            return list(pools.values())
        stride = _stride(self.draws)
        ranked = sorted(pools.values(), key=lambda pool: -np.abs(_unit(pool[:, ::stride]) @ probe).max())
        return ranked[:MOST_POOLS]

    def combined(self, changes: Sequence[ChangeOfVariables]) -> Array:
        """Return Σ v_j g_j, where v regresses each quantity on all gradients. It is exact for a normal law."""
        if self.dense is None:
            return np.empty((len(changes), 0, self.draws.count))
        gradient, inverses = self.dense
        u, folds = np.array([change.u for change in changes]), fold_slices(self.draws.count)
        u -= u.mean(axis=1, keepdims=True)
        u /= np.maximum(u.max(axis=1), -u.min(axis=1))[:, None]
        if self.draws.importance is not None:
            u *= self.draws.weights
        directions = out_of_fold(np.stack([u[:, fold] @ gradient[:, fold].T for fold in folds])) @ inverses
        changed = [(index, j, directions[:, index, j].copy()) for index, own in enumerate(changes) for j in own.changed]
        for index, change in enumerate(changes):
            directions[:, index, [*change.replaced, *change.changed]] = 0
        for direction, fold in zip(directions, folds, strict=True):
            np.matmul(direction, gradient[:, fold], out=u[:, fold])
        for index, j, slopes in changed:
            for slope, fold in zip(slopes, folds, strict=True):
                u[index, fold] += slope * self.sd[j] * changes[index].changed[j][fold]
        return u[:, None]


def screen(draws: Draws) -> Screening:
    """Read every coordinate, a few at a time."""
    count, dimension, stride = draws.count, draws.dimension, _stride(draws)
    (mean, sd, z), without_fold = np.empty((3, dimension)), np.empty((3, FOLDS, dimension))
    subsample = np.empty((3, dimension, len(range(0, count, stride))), dtype=np.float32)
    pools: dict[int, Array] = {}
    for index, block in enumerate(draws.blocks):
        for columns, position, gradient in block.by_draw(VALUES_PER_READ):
            at = slice(*(columns[[0, -1]] + draws.offsets[index] + [0, 1]))
            with np.errstate(invalid="ignore", over="ignore"):  # NaN in an unselected variable only makes it unusable
                mean[at], sd[at], z[at], without_fold[:2, :, at] = _moments(position, gradient, draws.weights)
                # Measured from one of the block's own means, so that a common offset costs no digits.
                without_fold[2, :, at] = without_fold[0, :, at] - np.nan_to_num(mean[draws.offsets[index]])
                good = z[at] < Z_LIMIT
                thin = (gradient[::stride] * sd[at]).astype(np.float32)
                standard = ((position[::stride] - mean[at]) / sd[at]).astype(np.float32)
                subsample[0, at], subsample[1, at], subsample[2, at] = (
                    _unit(rows.T) for rows in (thin, standard * thin + 1, standard)
                )
            subsample[:, at][:, ~good] = 0
            if dimension > LOW_DIMENSION and block.size >= SMALLEST_POOL and good.any():
                kept = slice(None) if good.all() else good
                pool = pools.setdefault(index, np.zeros((4, count)))
                for batch, rows in enumerate(_batches(count)):
                    moments = without_fold[:, batch * FOLDS // BATCHES, at][:, kept]
                    pool[:, rows] += _pooled_terms(position[rows, kept].T, gradient[rows, kept].T, moments)

    held = (
        _standardised(draws, np.arange(dimension), mean, sd, z < Z_LIMIT) if dimension * count <= HELD_VALUES else None
    )
    dense = None
    if LOW_DIMENSION < dimension <= min(DENSE, count // DRAWS_PER_COEFFICIENT, DENSE_VALUES // count):
        dense = _with_inverses(held[1] if held else _all_gradients(draws, sd, z < Z_LIMIT), draws.weights)
    # A few coordinates show whether the gradients are out of step.
    probed = min(dimension, LOW_DIMENSION, max(2 * VALUES_PER_READ // count, 1))
    out_of_step = identities.out_of_step(*draws.read(np.arange(probed)))
    return Screening(draws, mean, sd, without_fold, z, out_of_step, subsample, pools, held, dense)


def _standardised(draws: Draws, coordinates: Array, mean: Array, sd: Array, usable: Array) -> tuple[Array, Array]:
    """Read some coordinates, and standardise them. An unusable one may hold anything, so it is zeroed."""
    position, gradient = draws.read(coordinates)
    position[~usable[coordinates]] = gradient[~usable[coordinates]] = 0
    position -= np.nan_to_num(mean[coordinates, None])
    position /= sd[coordinates, None]
    gradient *= np.where(usable, sd, 1)[coordinates, None]
    return position, gradient


def _all_gradients(draws: Draws, sd: Array, usable: Array) -> Array:
    """Return the standardised gradients, a row per coordinate."""
    count, dimension = draws.count, draws.dimension
    gradient = np.zeros((dimension, count))
    for part in np.array_split(np.flatnonzero(usable), dimension // DENSE_READ + 1):
        gradient[part] = draws.read(part)[1] * sd[part, None]
    return gradient


def _batches(count: int) -> list[slice]:
    """Return the draws of each batch, which are few enough to stay in cache."""
    return [slice(start, stop) for start, stop in pairwise([*batch_starts(count), count])]


def _moments(position: Array, gradient: Array, weights: Array) -> tuple[Array, Array, Array, Array]:
    """Return each column's mean, sd and identity z-score, then its mean and sd without each fold."""
    origin, batches = position[len(position) // 2].astype(float), _batches(len(weights))
    sums = np.empty((len(batches), 4, len(origin)))
    for rows, out in zip(batches, sums, strict=True):
        moved, w = position[rows] - origin, weights[rows]
        out[:] = w @ moved, w @ (moved * moved), w @ gradient[rows], w @ (moved * gradient[rows])
    sizes = np.add.reduceat(weights, batch_starts(len(weights)))
    (shift, square, slope, product), deviations = mean_and_deviations(sums, sizes)
    sd = np.sqrt(square - shift**2)
    sd[~(sd > 0)] = 1
    z_slope = identities.z_scores(slope * sd, deviations[:, 2] * sd)
    z_scale = identities.z_scores(product - shift * slope + 1, deviations[:, 3] - shift * deviations[:, 2])
    first, second = (out_of_fold(by_fold(sums[:, :2])) / out_of_fold(by_fold(sizes))[:, None, None]).transpose(1, 0, 2)
    return (
        origin + shift,
        sd,
        np.maximum(z_slope, z_scale),
        np.array([origin + first, np.sqrt(np.abs(second - first**2))]),
    )


def _pooled_terms(position: Array, gradient: Array, moments: Array) -> Array:
    """Return Σ g_j, Σ sd_j g_j, Σ mean_j g_j and Σ ((u_j − mean_j) g_j + 1), from a row per coordinate."""
    mean, sd, offset = moments
    linear = np.array([np.ones_like(sd), sd, offset]) @ gradient
    return np.vstack([linear, np.einsum("jn,jn->n", position - mean[:, None], gradient) + len(position)])


@compiled
def _put_right(pool: Array, a: Array, g: Array, instead: Array, mean: float, sd: float, moments: Array) -> Array:
    """Remove one standardised coordinate's terms from a pool, or give them another gradient. They are linear in it."""
    out, is_removed = np.empty(pool.shape), len(instead) == 0
    for fold in range(FOLDS):
        shift, fold_sd, offset = mean - moments[0, fold], moments[1, fold], moments[2, fold]
        for signed in range(-(-fold * len(a) // FOLDS), -(-(fold + 1) * len(a) // FOLDS)):
            i = np.uint64(signed)
            difference = (0.0 if is_removed else instead[i]) - g[i] * (1 / sd)
            out[0, i], out[1, i] = pool[0, i] + difference, pool[1, i] + fold_sd * difference
            out[2, i], out[3, i] = (
                pool[2, i] + offset * difference,
                pool[3, i] + (a[i] * sd + shift) * difference - is_removed,
            )
    return out


def _with_inverses(gradient: Array, weights: Array) -> tuple[Array, Array]:
    gram = out_of_fold(fold_grams(gradient * np.sqrt(weights) if weights.min() < weights.max() else gradient))
    diagonal = np.einsum("fii->fi", gram)
    diagonal += 1e-12 * diagonal + 1e-12
    return gradient, np.linalg.inv(gram)


def _probes(u: Array, score: Array) -> Array:
    """Return the noise in the score samples, that noise times the quantity, and the quantity, each with unit norm."""
    sd = u.std(axis=1, keepdims=True)
    sd[sd == 0] = 1
    standard, score = (u - u.mean(axis=1, keepdims=True)) / sd, np.clip(score * sd, -1e30, 1e30)
    noise = score - score.mean(axis=1, keepdims=True) - standard * np.vecdot(standard, score)[:, None] / u.shape[1]
    return _unit(np.stack([noise, noise * np.clip(standard, -3, 3), standard])).astype(np.float32)


def _unit(rows: Array) -> Array:
    return rows / (np.sqrt(np.einsum("...n,...n->...", rows, rows))[..., None] + np.finfo(rows.dtype).tiny)


def _stride(draws: Draws) -> int:
    """Return the step between the draws of the subsample. Very large models get a thinner one."""
    return -(-draws.count // (SUBSAMPLE if draws.dimension <= HUGE_MODEL else THIN_SUBSAMPLE))
