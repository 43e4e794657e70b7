"""Controls for conditional terms, which are functions of the centre and the width of each draw's law.

A linear index ℓ of the coordinates stands for the log of the quantity's slope, such as log τ. Its score samples h have
their own noise taken out, as any coordinate's do, and then b(ℓ) h + b′(ℓ) can follow any smooth function of ℓ. Each
further coordinate a that moves the centre or the width adds its gradient g, a g + 1, and b(ℓ) g.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from postmarg.core.types import Array
from postmarg.posterior.scores.change import ChangeOfVariables
from postmarg.posterior.scores.conditional.laws import ConditionalLaws
from postmarg.posterior.scores.controls.bumps import bumps, standardised
from postmarg.posterior.scores.controls.regression import subtract_controls
from postmarg.posterior.scores.controls.screening import MOST_POOLS, Screening
from postmarg.posterior.scores.derived.affine import linear_change
from postmarg.posterior.tables.grid import grid_of
from postmarg.posterior.tables.order import order_of
from postmarg.posterior.tables.scores import places_of
from postmarg.posterior.tables.table import table_of

MOST_CHOSEN = 4  # coordinates, for each of the slope, the centre and the width
LEAST_EXPLAINED = 0.02  # of the variance, for a coordinate to be chosen
CHANCE_Z = 4.0  # a correlation that none of a thousand unrelated coordinates is likely to reach
FINE_BUMPS, COARSE_BUMPS = 14, 5
INTERACTING = 2  # further coordinates whose coefficients vary with ℓ
CONSTANT = 1e-10  # a sum of squares that is only rounding
REMEMBERED = 16  # indices, and as many coordinates


@dataclass(frozen=True, eq=False)
class _Index:
    """The coarse bumps of ℓ, and the controls from the coarse and from the fine ones."""

    heights: Array
    coarse: Array
    fine: Array


class Controls:
    """Makes the controls of many quantities. What they share, such as the score samples of log τ, is made once."""

    def __init__(self, screening: Screening) -> None:
        self.screening = screening
        self._index_of_one = lru_cache(REMEMBERED)(lambda coordinate: self._index([coordinate], np.ones(1)))
        self._quiet = lru_cache(REMEMBERED)(lambda coordinate, held: self._scores([coordinate], np.ones(1), held))

    def sets(self, laws: ConditionalLaws) -> list[Array]:
        """Return nested sets of controls at the draws that the laws use, the most useful first."""
        kept, log_slope = slice(None, None, laws.stride), np.log(np.abs(laws.slope / laws.law.width))
        held = self._explaining(log_slope, laws.stride, [laws.coordinate])
        index, heights = None, np.ones((1, len(log_slope)))
        if held:
            index = (
                self._index_of_one(held[0])
                if len(held) == 1
                else self._index(held, self._slopes(held, log_slope, kept))
            )
            heights = index.heights[:, kept]
        # What matters is how far the centre moves against the width, or against the spread of the centres.
        moving = np.array([laws.centre - laws.centre.mean(), np.log(np.abs(laws.slope))])
        moving -= np.linalg.lstsq(heights @ heights.T, heights @ moving.T)[0].T @ heights
        chosen = self._explaining(
            moving[0] / np.hypot(laws.slope, moving[0].std()), laws.stride, [laws.coordinate, *held]
        )
        if moving[1].std() > LEAST_EXPLAINED:
            chosen += self._explaining(moving[1], laws.stride, [laws.coordinate, *held, *chosen])
        sets = [index.coarse[:, kept]] if index else []
        if chosen:
            a, g = np.array([self._coordinate(coordinate, held) for coordinate in chosen])[..., kept].transpose(1, 0, 2)
            sets.append(np.vstack([g, a * g + 1]))
        sets += self._widespread(moving[0], kept)
        if index:
            sets.append(index.fine[:, kept])
        if chosen:
            sets.append(np.vstack([*(heights * row for row in g[:INTERACTING]), (a**2 * g + 2 * a)[:INTERACTING]]))
        return [rows.astype(np.float32, copy=False) for rows in sets]

    def _widespread(self, moved: Array, kept: slice) -> list[Array]:
        """Return controls for a centre that many coordinates move a little: its regression on all the gradients."""
        screening = self.screening
        rows = [pool[:, kept] for pool in screening.pools.values()][:MOST_POOLS]
        if screening.dense is not None and len(moved) == screening.draws.count and moved.std():
            rows.append(screening.combined([ChangeOfVariables((), moved, moved)])[0])
        return [np.vstack(rows)] if rows else []

    def _coordinate(self, coordinate: int, held: list[int]) -> tuple[Array, Array]:
        """Return a coordinate, standardised, with score samples given it and those `held`."""
        screening = self.screening
        # The gradient of a hyperparameter is mostly noise from the groups. That of a group's own coordinate is not.
        if screening.unpooled[coordinate] and len(held) <= 1:
            return self._quiet(coordinate, tuple(held))
        (position,), (gradient,) = screening.draws.read(np.array([coordinate]))
        return (position - screening.mean[coordinate]) / screening.sd[coordinate], gradient * screening.sd[coordinate]

    def _explaining(self, target: Array, stride: int, excluded: list[int]) -> list[int]:
        """Choose coordinates greedily, by what they explain of a target on the screening's subsample."""
        screening = self.screening
        draws = np.arange(0, screening.draws.count, screening.stride)
        shared = slice(None) if stride == 1 else draws % stride == 0
        rows, rest = screening.subsample[2][:, shared], target[draws[shared] // stride]
        rest = rest - rest.mean()
        total, chosen, basis = rest @ rest, list[int](), np.empty((0, len(rest)))
        while len(chosen) < MOST_CHOSEN and rest @ rest > LEAST_EXPLAINED * total > CONSTANT:
            fit = np.abs(rows @ rest.astype(np.float32))
            fit[[*excluded, *chosen]] = 0
            best = int(np.argmax(fit))
            direction = rows[best] - rows[best].mean()
            direction = direction - basis.T @ (basis @ direction)
            direction /= np.linalg.norm(direction) + 1e-300
            explained = (direction @ rest) ** 2
            if not fit[best] or explained < max(LEAST_EXPLAINED * total, CHANCE_Z**2 * (rest @ rest) / len(rest)):
                break
            chosen.append(best)
            basis, rest = np.vstack([basis, direction]), rest - (direction @ rest) * direction
        return chosen

    def _slopes(self, chosen: list[int], target: Array, kept: slice) -> Array:
        position = self.screening.draws.read(np.array(chosen))[0][:, kept]
        return np.linalg.lstsq(position.T - position.mean(axis=1), target - target.mean())[0]

    def _index(self, chosen: list[int], slopes: Array) -> _Index:
        v, h = self._scores(chosen, slopes, ())
        rows = np.argsort(v)
        coarse, at_one, at_zero = (bumps(v, rows, own, np.empty((COARSE_BUMPS, len(v)))) for own in (h, v**0, 0 * v))
        fine = bumps(v, rows, h, np.empty((FINE_BUMPS, len(v))))
        return _Index(at_one - at_zero, np.vstack([h, v * h + 1, coarse], dtype=np.float32), fine.astype(np.float32))

    def _scores(self, chosen: list[int], slopes: Array, held: tuple[int, ...]) -> tuple[Array, Array]:
        """Return a standardised sum of coordinates, with score samples from which controls have been subtracted."""
        draws = self.screening.draws
        position, gradient = draws.read(np.array(chosen))
        order = order_of(index := slopes @ position, draws.weights)
        v, spread = standardised(index, order.rows)
        change = linear_change(np.array(chosen), slopes / spread, v, gradient)
        (regressors,) = self.screening.regressors([replace(change, replaced=(*change.replaced, *held))])
        order = order.of(v)
        table = table_of(grid_of(order, (-np.inf, np.inf), (False, False)), order)
        return v, subtract_controls(places_of(table, order), change.score, regressors)[0].samples
