"""All the terms of a book in flat arrays. Each is a ladder: its latent variable Y falls on one of a few rungs.

A discrete term has a rung for each value, so its ladder is exact. Any other term has its mean on each rung.
That only steers importance sampling, so it biases nothing.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from scipy import special

from postmarg.core.jit import compiled
from postmarg.core.types import Array
from postmarg.sums.copulas.common import Common, State
from postmarg.sums.margins.base import Link, Margin, convert
from postmarg.sums.model import Group, Model
from postmarg.sums.numerics.logs import log_normal_pdf

FINE = np.linspace(-8.4, 8.4, 43)
BELOW_THE_MEDIAN = np.array([-2.0, -1.2, -0.55])  # normal scores at which a rough ladder is cut
FAR_BELOW = np.array([-5.5, -4.2, -3.0])  # for a term that has no bound on that side
SHARES = np.array([1, 0.58, 0.27, 0.09, 0.015])  # of the probability beyond the median, which an atom may make small
PARTS_OF_THE_GAP = np.array([0.25, 0.5, 0.7, 0.85, 1])  # a heavy tail gets there by one large term
_POINTS, _WEIGHTS = special.roots_sh_legendre(4)


@dataclass(frozen=True, eq=False)
class Ladders:
    """The ladders of the terms `rows`, with `sizes` rungs each. The other arrays have the rungs, in the order of Y.

    Attributes
    ----------
    tops : ndarray
        The Y at which each rung ends.
    masses : ndarray
        Their probabilities, whatever the factors.
    """

    rows: Array
    sizes: Array
    tops: Array
    values: Array
    masses: Array

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def starts(self) -> Array:
        """Each term's first rung, and then the number of rungs."""
        return np.append(0, np.cumsum(self.sizes))

    @cached_property
    def owners(self) -> Array:
        """The place in `rows` of each rung's term."""
        return np.repeat(np.arange(len(self)), self.sizes)

    def by_term(self, table: Array, combine: np.ufunc = np.add) -> Array:
        """Combine the rungs of each term, along the last axis."""
        return combine.reduceat(table, self.starts[:-1], axis=-1)

    @cached_property
    def lows(self) -> Array:
        """Each term's smallest value."""
        return self.by_term(self.values, np.minimum)

    @cached_property
    def spans(self) -> Array:
        """Each term's range."""
        return self.by_term(self.values, np.maximum) - self.lows

    def moments(self, masses: Array) -> tuple[Array, Array]:
        """Return each term's mean and variance, under some probabilities of the rungs."""
        means = self.by_term(masses * self.values)
        return means, self.by_term(masses * (self.values - means[..., self.owners]) ** 2)

    def take(self, index: Array) -> "Ladders":
        """Return some of the terms."""
        sizes = self.sizes[index]
        rungs = np.repeat(self.starts[index] - np.cumsum(sizes) + sizes, sizes) + np.arange(sizes.sum())
        return Ladders(self.rows[index], sizes, self.tops[rungs], self.values[rungs], self.masses[rungs])

    def given(self, common: Common, state: State) -> Array:
        """Return the probability of each rung given the factors, with a row per draw."""
        locations, residuals = common.locations(state, self.rows), common.residuals[self.rows]
        return _masses(self.tops, self.starts, locations, residuals, state.stretch, common.has_normal_noise)


def joined(parts: Sequence[Ladders]) -> Ladders:
    """Return the terms of several."""
    return Ladders(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(Ladders)))


def has_a_table(margin: Margin) -> bool:
    """Say whether a term's atoms are the whole of it."""
    return margin.is_discrete and margin.horizon == math.inf


def exact_ladders(model: Model, rows: Sequence[int], sign: int = 1) -> list[Ladders]:
    """Return the ladders of `sign` times some discrete terms."""
    alike: dict[tuple[int, Link], list[int]] = {}
    for row in rows:
        alike.setdefault((len(model.margins[row].atoms), model.links[row]), []).append(row)
    parts = []
    for (_, link), mine in alike.items():
        atoms = [model.margins[row].atoms for row in mine]
        values, masses = np.array([own.values for own in atoms]), np.array([own.masses for own in atoms])
        below, above = np.cumsum(masses, axis=1)[:, :-1], np.cumsum(masses[:, ::-1], axis=1)[:, -2::-1]
        above = above[:, : below.shape[1]]
        cuts = np.where(below < above, special.ndtri(below), -special.ndtri(above))
        parts.append(_ladders(model, np.array(mine), link, cuts, sign * values, masses))
    return parts


def cuts_for(margin: Margin, sign: int, gap: float, depth: float) -> Array:
    """Return a few normal scores at which to cut `sign` times a term, for a point `gap` beyond the sum's middle.

    They reach the score `depth`, or the value at which one term bridges the gap.
    """
    marks = _marks(margin, sign, gap * PARTS_OF_THE_GAP).clip(0, depth)
    body = -special.ndtri(special.ndtr(-marks[0]) * SHARES)
    far = np.linspace(body[-1], max(marks[-1], body[-1]), 4)
    below = BELOW_THE_MEDIAN if margin.support.finite[sign < 0] else np.append(FAR_BELOW, BELOW_THE_MEDIAN)
    return np.unique(np.concatenate([below, body, far, marks]).clip(max=depth).round(3))


def fine_cuts(margin: Margin, sign: int) -> Array:
    """Return cuts that are close enough to give a term's mean under any factors, to about 1%."""
    return np.union1d(FINE, _marks(margin, sign, np.empty(0)).clip(FINE[0], FINE[-1]).round(3))


def _marks(margin: Margin, sign: int, distances: Array) -> Array:
    nudge = 1e-9 * margin.spread if len(margin.atoms) else 0.0  # steps off an atom on the median
    return sign * margin.to_link("normal", margin.median + sign * np.append(nudge, distances))


def rough_ladders(model: Model, group: Group, rows: Array, sign: int, cuts: Array, gap: float) -> Ladders:
    """Return ladders of `sign` times some terms of one group. No term counts for much more than bridging the gap."""
    margin = group.margin
    edges = np.concatenate([[cuts[0] - 2.5], cuts, [cuts[-1] + 4 / max(cuts[-1], 1.6)]])
    z = edges[:-1] + np.multiply.outer(_POINTS, np.diff(edges))
    weights = special.softmax(np.log(_WEIGHTS)[:, None] + log_normal_pdf(z), axis=0)
    capped = np.minimum(sign * margin.from_link("normal", sign * z), sign * margin.median + 1.05 * gap)
    values, masses = (weights * capped).sum(axis=0), -np.diff(special.ndtr(-cuts), prepend=1, append=0)
    tables = (np.tile(own[::sign], (len(rows), 1)) for own in (sign * cuts, values, masses))
    return _ladders(model, rows, group.link, *tables)


def _ladders(model: Model, rows: Array, link: Link, cuts: Array, values: Array, masses: Array) -> Ladders:
    """Lay out terms whose rungs are in their own order, with `cuts` between them as normal scores."""
    order = slice(None, None, -1 if link == "logsf" else 1)
    tops = np.column_stack([model.common.latent(convert("normal", link, cuts))[:, order], np.full(len(rows), np.inf)])
    sizes = np.full(len(rows), values.shape[1])
    return Ladders(rows, sizes, tops.ravel(), values[:, order].ravel(), masses[:, order].ravel())


@compiled
def tails_of_noise(e: float, is_normal: bool) -> tuple[float, float]:
    """Return the probability that the noise is below a value, and above it. Each keeps its digits."""
    if is_normal:
        small = 0.5 * math.erfc(abs(e) * 0.7071067811865476)
        return (1 - small, small) if e > 0 else (small, 1 - small)
    rate = math.exp(min(-e, 700.0))
    return math.exp(-rate), -math.expm1(-rate)


@compiled
def _masses(tops: Array, starts: Array, locations: Array, residuals: Array, stretch: Array, is_normal: bool) -> Array:
    out = np.empty((len(stretch), len(tops)))
    for draw in range(len(stretch)):
        for term in range(len(residuals)):
            below, above = 0.0, 1.0
            for rung in range(starts[term], starts[term + 1] - 1):
                e = (tops[rung] / stretch[draw] - locations[draw, term]) / residuals[term]
                next_below, next_above = tails_of_noise(e, is_normal)
                out[draw, rung] = max(above - next_above if above < 0.5 else next_below - below, 0.0)
                below, above = next_below, next_above
            out[draw, starts[term + 1] - 1] = above
    return out
