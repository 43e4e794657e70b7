"""A book's ladders, and a sample of them that stands for the whole when a saddlepoint is wanted for every draw.

The sample has the right shape, but its mean given the factors can be off by many standard deviations, as in a book
of long and short positions. So that mean is calibrated to the whole book's, at some probes of the factors.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from postmarg.core.types import Array
from postmarg.sums.book import tilts
from postmarg.sums.book.ladders import Ladders, cuts_for, exact_ladders, fine_cuts, has_a_table, joined, rough_ladders
from postmarg.sums.copulas.common import State
from postmarg.sums.model import Model

MOST_EXACT_RUNGS = 24  # a discrete term with more values gets a rough ladder
SAMPLED_RUNGS, ROUGH_RUNGS = 768, 14  # in the sample, and about how many a rough ladder has
PROBES, FARTHEST_PROBE = 64, 7.0  # in normal score
RIDGE = 1e-4  # of the probes' size: a smaller misfit is not worth moving the sample's weights for
TERMS_AT_ONCE = 1000


@dataclass(frozen=True, eq=False)
class Sample:
    """Some `rows`, how many terms each stands for, and the whole book's mean at some `probes`."""

    rows: Array
    counts: Array
    probes: State
    means: Array


class Book:
    """`sign` times the terms of a model."""

    def __init__(self, model: Model, sign: int) -> None:
        self.model, self.sign, self.common = model, sign, model.common
        self.is_exact, self.group_of = np.zeros(model.n, dtype=bool), np.zeros(model.n, dtype=np.intp)
        for index, group in enumerate(model.groups):
            self.is_exact[group.rows] = has_a_table(group.margin) and len(group.margin.atoms) <= MOST_EXACT_RUNGS
            self.group_of[group.rows] = index

    def cost(self, is_tilted: bool) -> float:
        """Return the rough work of one draw, in units of drawing one loan."""
        exact, n = int(self.is_exact.sum()), self.model.n
        work = 5 * exact + 40 * (n - exact) + 10 * min(n, SAMPLED_RUNGS) if is_tilted else exact + 4 * (n - exact)
        return work + n * self.common.count / 100 + 20

    @cached_property
    def exact(self) -> list[Ladders]:
        """The ladders of the terms that have few values."""
        return exact_ladders(self.model, np.flatnonzero(self.is_exact).tolist(), self.sign)

    def _gap(self, point: float) -> float:
        return max(point - self.sign * self.model.centre, self.model.width)

    def capped(self, ladders: Ladders, point: float) -> Array:
        """Return the values to tilt by. A term counts for little more than bridging the gap, or it would take all."""
        is_usual = ladders.masses == ladders.by_term(ladders.masses, np.maximum)[ladders.owners]
        usual = ladders.by_term(np.where(is_usual, ladders.values, -np.inf), np.maximum)
        return np.minimum(ladders.values, usual[ladders.owners] + 1.05 * self._gap(point))

    def rough(self, rows: Array, point: float = math.inf, depth: float = 0.0) -> list[Ladders]:
        """Return ladders of some other terms: short ones for a point, or else fine ones."""
        gap, found = self._gap(point), []
        order = rows[np.argsort(self.group_of[rows], kind="stable")]
        for own in np.split(order, np.flatnonzero(np.diff(self.group_of[order])) + 1) if len(rows) else ():
            group = self.model.groups[self.group_of[own[0]]]
            cuts = cuts_for(group.margin, self.sign, gap, depth) if depth else fine_cuts(group.margin, self.sign)
            found.append(rough_ladders(self.model, group, own, self.sign, cuts, gap))
        return found

    @cached_property
    def _sample(self) -> Sample:
        """Large terms are sure to be in it. Systematic sampling gives each sector and each rating its due share."""
        common, whole = self.common, joined(self.exact + self.rough(np.flatnonzero(~self.is_exact)))
        variances, rungs = whole.moments(whole.masses)[1], np.minimum(whole.sizes, ROUGH_RUNGS)
        sizes = (
            np.sum([own / (own.sum() or 1) for own in (variances**0.5, whole.spans, whole.spans**2)], axis=0) + 1e-12
        )
        chances: Array = np.ones(len(whole))
        if rungs.sum() > SAMPLED_RUNGS:
            chances = np.nan_to_num(sizes / sizes.sum(), nan=1.0)
            for _ in range(8):
                chances = np.minimum(chances * SAMPLED_RUNGS / (chances @ rungs), 1)
        axes = common.state(np.eye(common.steered, common.count))
        sectors = np.abs(common.locations(axes, whole.rows)).argmax(axis=0) if common.count else 0 * whole.rows
        order = np.lexsort([variances / (whole.spans**2 + 1e-300), sectors])
        kept = order[np.diff(np.floor(np.cumsum(chances[order]) + 0.5), prepend=0) > 0]
        counts = np.zeros(len(whole))
        counts[whole.rows[kept]] = 1 / chances[kept]
        scores = np.random.default_rng(0).standard_normal((PROBES if common.count else 1, common.count))
        steered = scores[:, : common.steered]
        steered *= np.linspace(0, FARTHEST_PROBE, len(scores))[:, None] / np.linalg.norm(steered, axis=1, keepdims=True)
        # Half of them follow the first factor, which is the one that matters most, or that stretches all the others.
        steered[1::2] /= 3
        steered[1::2, :1] = np.linspace(-FARTHEST_PROBE, FARTHEST_PROBE, len(scores) // 2)[:, None]
        probes, parts = common.state(scores), np.array_split(np.arange(len(whole)), len(whole) // TERMS_AT_ONCE + 1)
        means = np.sum([(part := whole.take(index)).given(common, probes) @ part.values for index in parts], axis=0)
        return Sample(whole.rows[kept], counts, probes, means)

    @cached_property
    def _sampled_exact(self) -> list[Ladders]:
        return [own.take(np.flatnonzero(self._sample.counts[own.rows])) for own in self.exact]

    def saddlepoints(self, state: State, point: float, depth: float) -> Array:
        """Return rows of the tilt that aims at a point, and of the point's normal score, given each draw's factors."""
        sample = self._sample
        ladders = joined(self._sampled_exact + self.rough(sample.rows[~self.is_exact[sample.rows]], point, depth))
        masses, counts = ladders.given(self.common, state), sample.counts[ladders.rows]
        extra, constant = self._calibration(ladders, counts)
        values = self.capped(ladders, point)
        points = point - masses @ (values * extra[ladders.owners]) - constant
        return tilts.saddlepoints(masses, values, ladders.starts, counts, points, depth + 2)

    def _calibration(self, ladders: Ladders, counts: Array) -> tuple[Array, float]:
        """Return the least extra count of each sampled term, and a constant, that give the whole book's means."""
        sample, usual = self._sample, ladders.by_term(ladders.masses * ladders.values)
        own = ladders.by_term(ladders.given(self.common, sample.probes) * ladders.values)
        design = np.column_stack([(own - usual) * counts**0.5, np.full(len(own), 10 * self.model.width)])
        sizes = np.linalg.norm(design, axis=1) + np.abs(sample.means - sample.means[0])
        design, misses = design / sizes[:, None], (sample.means - own @ counts) / sizes
        found = design.T @ np.linalg.solve(design @ design.T + RIDGE**2 * np.eye(len(own)), np.nan_to_num(misses))
        extra = found[:-1] * counts**0.5
        return extra, float(10 * self.model.width * found[-1] - extra @ usual)
