"""Find where a sum's tail lies, by multilevel splitting (Au and Beck's subset simulation).

Every copula is a function of independent normal scores. Particles in that space are thinned to the most extreme
and then stirred, level after level. They only steer importance sampling, so they bias nothing.
"""

from dataclasses import dataclass

import numpy as np

from postmarg.core.types import Array
from postmarg.sums.margins.base import convert
from postmarg.sums.model import Model

KEPT_BY_SUM = 0.25
# Some are kept for one extreme term alone. That way into the tail may be rare at first, and the only one later.
KEPT_BY_TERM = 0.1
MOVES = 3
MOST_LEVELS = 120  # a tail of about 1e-60
PARTICLES_PER_TERM, FEWEST_PARTICLES = 128, 2048
MOST_VALUES = 2**17  # in one level, unless that leaves too few particles


@dataclass(frozen=True, eq=False)
class Level:
    """Particles, a column each, that stand for an event of about exp(`log_probability`).

    `terms` are signed so that the tail is the upper one. `rank` orders the sums, and `depth` the most extreme terms.
    """

    scores: Array
    terms: Array
    rank: Array
    depth: Array
    log_probability: float = 0.0

    @property
    def totals(self) -> Array:
        """The signed sums."""
        return self.terms.sum(axis=0)


class Descent:
    """The levels of one tail of one model, which are added as they are needed."""

    def __init__(self, model: Model, upper: bool) -> None:
        self.model, self.upper, self._rng, self._stride = model, upper, np.random.default_rng(0), 0.8
        size = max(min(PARTICLES_PER_TERM * model.n, MOST_VALUES // model.n), FEWEST_PARTICLES)
        self._levels = [self._at(self._rng.standard_normal((model.dimension, size)))]

    def __getitem__(self, index: int) -> Level:
        while len(self._levels) <= index:
            self._levels.append(self._next(self._levels[-1]))
        return self._levels[index]

    def reaching(self, signed_point: float, share: float) -> int:
        """Return the first level at which some share of the particles are at or past a point."""
        return next(
            (k for k in range(MOST_LEVELS) if np.mean(self[k].totals >= signed_point) >= share), MOST_LEVELS - 1
        )

    def _at(self, scores: Array) -> Level:
        model, values = self.model, self.model.copula.from_scores(scores).values
        depths = -model.each(lambda _, link, rows: convert(link, "logsf" if self.upper else "logcdf", rows), values)
        terms = model.terms(values) * (1 if self.upper else -1)
        # On an atom the sum is flat, and the depths show the way.
        return Level(scores, terms, terms.sum(axis=0) + 1e-9 * model.width * depths.sum(axis=0), depths.max(axis=0))

    def _next(self, level: Level) -> Level:
        least_rank = np.quantile(level.rank, 1 - KEPT_BY_SUM, method="higher")
        least_depth = np.quantile(level.depth, 1 - KEPT_BY_TERM, method="higher")
        kept = np.flatnonzero((level.rank >= least_rank) | (level.depth >= least_depth))
        size = len(level.rank)
        picks = np.resize(self._rng.permutation(kept), size)
        state = [own[..., picks] for own in (level.scores, level.terms, level.rank, level.depth)]
        for move in range(MOVES + 1):
            new = self._at(self._stirred(state[0]) if move else self._swapped(state[0]))
            accepted = (new.rank >= least_rank) | (new.depth >= least_depth)
            state = [
                np.where(accepted, a, b)
                for a, b in zip((new.scores, new.terms, new.rank, new.depth), state, strict=True)
            ]
            if move:  # about a third of the moves should be accepted
                self._stride = min(self._stride * np.exp(accepted.mean() - 0.35), 0.95)
        return Level(state[0], state[1], state[2], state[3], level.log_probability + np.log(len(kept) / size))

    def _stirred(self, scores: Array) -> Array:
        """Propose a Crank–Nicolson step, which keeps the normal law."""
        return np.sqrt(1 - self._stride**2) * scores + self._stride * self._rng.standard_normal(scores.shape)

    def _swapped(self, scores: Array) -> Array:
        """Propose to exchange the largest of the terms' scores with another, so that no term's own mode dies out."""
        first, columns, swapped = len(scores) - self.model.n, np.arange(scores.shape[1]), scores.copy()
        largest, other = (
            first + np.abs(scores[first:]).argmax(axis=0),
            self._rng.integers(first, len(scores), len(columns)),
        )
        swapped[largest, columns], swapped[other, columns] = scores[other, columns], scores[largest, columns]
        return swapped


def descent(model: Model, upper: bool) -> Descent:
    """Return the levels of one tail. Their seed is fixed, so the model can keep them."""
    if ("descent", upper) not in model.memory:
        model.memory["descent", upper] = Descent(model, upper)
    return model.memory["descent", upper]
