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
    batch_of,
    batch_starts,
    by_fold,
    fold_slices,
    mean_and_deviations,
    out_of_fold,
)
from postmarg.core.types import Array
from postmarg.posterior.controls.groups import Groups, groups_of
from postmarg.posterior.controls.regressors import Everything, Regressors
from postmarg.posterior.diagnostics import identities
from postmarg.posterior.inputs.draws import Draws
from postmarg.posterior.inputs.quantity import ChangeOfVariables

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
        stride = _stride(self.draws)
        probes = np.stack([_probes(change.u[::stride], change.score[::stride]) for change in changes], axis=1)
        closeness = (probes[0] @ self.subsample[0].T) ** 2
        closeness += (probes[1] @ self.subsample[0].T) ** 2
        closeness += (probes[0] @ self.subsample[1].T) ** 2
        nearest = [self._nearest(change, row) for change, row in zip(changes, closeness, strict=True)]
        involved = [[*change.replaced, *change.changed] for change in changes]
        correlated = [np.empty(0, np.intp)] * len(changes)
        if self.dense is None and self.draws.dimension > LOW_DIMENSION:
            pairs = zip(probes[2] @ self.subsample[2].T, nearest, involved, strict=True)
            correlated = [self._correlated(correlation, [*near, *own]) for correlation, near, own in pairs]
        row_of = {
            j: row for row, j in enumerate(dict.fromkeys(np.concatenate(nearest + involved + correlated).tolist()))
        }
        needed = np.array(list(row_of), dtype=np.intp)
        position, gradient = self.draws.read(needed)
        position -= self.mean[needed, None]
        position /= self.sd[needed, None]
        gradient *= self.sd[needed, None]
        combined = self.combined(changes)

        for index, change in enumerate(changes):
            near, own, further = ([row_of[j] for j in group[index]] for group in (nearest, involved, correlated))
            # A quantity that is alone has the first rows to itself, and a long run cannot afford to copy them.
            rows = slice(len(near)) if len(changes) == 1 else near
            held_fixed = gradient[rows].copy() if change.changed else gradient[rows]
            for row, coordinate in enumerate(nearest[index]):
                if coordinate in change.changed:
                    held_fixed[row] = change.changed[coordinate] * self.sd[coordinate]
            pooled = self._pooled(change, position[own], gradient[own], probes[0, index])
            pooled += [own.without(involved[index]) for own in self._groups]
            wide = gradient[further] if further else combined[index]
            yield Regressors(
                position[rows],
                held_fixed,
                wide if change.controls is None else np.vstack([wide, change.controls]),
                np.vstack([np.empty((0, self.draws.count)), *pooled]),
                self.unpooled[nearest[index]],
                self._everything(change, nearest[index]),
                SCALES_OF_GROUPS if self._groups else 1,
            )

    @cached_property
    def _groups(self) -> list[Groups]:
        return groups_of(self.draws, self.usable)

    @cached_property
    def _standardised(self) -> tuple[Array, Array]:
        position, gradient = self.draws.read(np.arange(self.draws.dimension))
        with np.errstate(all="ignore"):  # an unusable coordinate may hold anything
            position, gradient = (position - self.mean[:, None]) / self.sd[:, None], gradient * self.sd[:, None]
            return position.astype(np.float32), gradient.astype(np.float32)

    def _everything(self, change: ChangeOfVariables, nearest: Array) -> Everything | None:
        dimension, replaced = self.draws.dimension, list(change.replaced)
        largest = HYPERPARAMETERS_ONLY if self.unpooled[replaced].all() else ALL_PARAMETERS
        if (
            change.changed
            or change.controls is not None
            or dimension > min(largest, EVERYTHING_VALUES // self.draws.count)
        ):
            return None
        rest = np.setdiff1d(np.flatnonzero(self.usable), [*replaced, *nearest])
        order = np.concatenate([nearest[np.argsort(~self.unpooled[nearest], kind="stable")], rest])
        return Everything(*self._standardised, order) if len(order) else None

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

    def _pooled(self, change: ChangeOfVariables, position: Array, gradient: Array, probe: Array) -> list[Array]:
        """Return the most relevant pooled controls, with the terms of the quantity's own coordinates put right."""
        pools, fold_of = dict(self.pools), batch_of(self.draws.count) // (BATCHES // FOLDS)
        for a, g, coordinate in zip(position, gradient, [*change.replaced, *change.changed], strict=True):
            block = int(np.searchsorted(self.draws.offsets, coordinate, side="right")) - 1
            if block in pools and self.usable[coordinate]:
                # The terms are linear in the gradient, so one change of gradient replaces or removes them.
                difference = change.changed.get(coordinate, 0.0) - g / self.sd[coordinate]
                mean, sd, offset = self.without_fold[:, :, coordinate].take(fold_of, axis=1)
                centred = a * self.sd[coordinate] + (self.mean[coordinate] - mean)
                scaling = centred * difference - (coordinate not in change.changed)
                pools[block] = pools[block] + np.array([difference, sd * difference, offset * difference, scaling])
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
        u = np.stack([(change.u - change.u.mean()) / change.u.std() for change in changes]) * self.draws.weights
        folds = fold_slices(self.draws.count)
        directions = out_of_fold(np.stack([u[:, fold] @ gradient[:, fold].T for fold in folds])) @ inverses
        out = np.zeros_like(u)
        for index, change in enumerate(changes):
            for direction, fold in zip(directions[:, index], folds, strict=True):
                for coordinate, changed in change.changed.items():
                    out[index, fold] += direction[coordinate] * self.sd[coordinate] * changed[fold]
                direction[[*change.replaced, *change.changed]] = 0
        out += np.concatenate([f @ gradient[:, fold] for f, fold in zip(directions, folds, strict=True)], axis=1)
        return out[:, None]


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

    dense = _with_inverses(_all_gradients(draws, sd, z < Z_LIMIT), draws.weights)
    # A few coordinates show whether the gradients are out of step.
    probed = min(dimension, LOW_DIMENSION, max(2 * VALUES_PER_READ // count, 1))
    out_of_step = identities.out_of_step(*draws.read(np.arange(probed)))
    return Screening(draws, mean, sd, without_fold, z, out_of_step, subsample, pools, dense)


def _all_gradients(draws: Draws, sd: Array, usable: Array) -> Array | None:
    """Return the standardised gradients, a row per coordinate, if there are neither too few nor too many."""
    count, dimension = draws.count, draws.dimension
    if not LOW_DIMENSION < dimension <= min(DENSE, count // DRAWS_PER_COEFFICIENT, DENSE_VALUES // count):
        return None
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


def _with_inverses(gradient: Array | None, weights: Array) -> tuple[Array, Array] | None:
    if gradient is None:
        return None
    parts = (gradient[:, fold] * np.sqrt(weights[fold]) for fold in fold_slices(len(weights)))
    gram = out_of_fold(np.stack([part @ part.T for part in parts]))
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
    """Return the step between the draws of the subsample. Very large models get a thinner one."""
    return -(-draws.count // (SUBSAMPLE if draws.dimension <= HUGE_MODEL else THIN_SUBSAMPLE))
