"""Find the factors that put a book in its tail, and fit a proposal to them.

The best proposal is proportional to φ(f) P(S > x | f). That probability comes from the saddlepoint of a thinned
book. A mixture of normals with unit variances is fitted to it, at tails that fall stage by stage, so that it can
follow several ways into the tail at once. All this uses a fixed seed and only steers, so it biases nothing.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from postmarg.core.types import Array
from postmarg.sums.book.ladders import Ladders, exact_ladders, has_a_table, joined, rough_ladders
from postmarg.sums.book.tilts import saddlepoints
from postmarg.sums.copulas.common import State
from postmarg.sums.model import Model
from postmarg.sums.numerics.logs import log_sum

BODY = 0.05  # a larger tail needs no importance sampling
MOST_EXACT_RUNGS = 24  # a discrete term with more values gets a rough ladder
THINNED_RUNGS = 768
STAGE, STAGE_SHARE, MOST_STAGES = 3.0, 0.15, 48  # a stage lowers log P by the larger of 3 and 15%
MOST_COMPONENTS = 24
# Each component is also used nearer in and farther out. The one at zero is the true law, which bounds the weights.
RADII, RADIUS_SHARES = np.array([0, 0.65, 1, 1.3, 1.7]), np.array([0.03, 0.08, 0.72, 0.13, 0.04])
SCOUTS = 0.06  # the share that looks along each axis, for a way into the tail that has not shown yet
WORTH_TILTING = 3.0  # the least factor by which tilting must lower the variance, as it costs about so much more


@dataclass(frozen=True, eq=False)
class Proposal:
    """A mixture of normal laws with unit variances, for the steered factors."""

    means: Array
    shares: Array

    def draw(self, picks: Array, normals: Array) -> tuple[Array, Array]:
        """Shift standard normal scores, each by the component that a uniform picks. Return log φ / q too."""
        scores = normals.copy()
        scores[:, : self.means.shape[1]] += self.means[np.searchsorted(np.cumsum(self.shares)[:-1], picks)]
        return scores, self.log_ratios(scores)

    def log_ratios(self, scores: Array) -> Array:
        """Return log φ / q."""
        log_shares = np.log(self.shares) - (self.means**2).sum(axis=1) / 2
        return -log_sum(self.means @ scores[:, : self.means.shape[1]].T + log_shares[:, None])


def true_law(steered: int) -> Proposal:
    """Return the proposal that changes nothing."""
    return Proposal(np.zeros((1, steered)), np.ones(1))


@dataclass(frozen=True, eq=False)
class Aim:
    """How to draw for a signed `point`, whose tail is about exp(`log_tail`)."""

    point: float
    log_tail: float
    proposal: Proposal
    is_tilted: bool = False

    @property
    def depth(self) -> float:
        """The normal score beyond which neither a factor nor a term matters."""
        return min(math.sqrt(-2 * self.log_tail) + 3.5, 36.0)


class Steering:
    """The stages of one tail of one book. Values are multiplied by `sign`, so that the tail is an upper one."""

    def __init__(self, model: Model, upper: bool) -> None:
        self.model, self.sign, self.common = model, 1 if upper else -1, model.common
        self._stages = [Aim(-math.inf, 0.0, true_law(self.common.steered))]
        self.is_exact, self.group_of = np.zeros(model.n, dtype=bool), np.zeros(model.n, dtype=np.intp)
        for index, group in enumerate(model.groups):
            self.is_exact[group.rows] = has_a_table(group.margin) and len(group.margin.atoms) <= MOST_EXACT_RUNGS
            self.group_of[group.rows] = index

    @cached_property
    def exact(self) -> list[Ladders]:
        """The ladders of the terms that have few values."""
        return exact_ladders(self.model, np.flatnonzero(self.is_exact).tolist(), self.sign)

    def rough(self, rows: Array, point: float, depth: float) -> list[Ladders]:
        """Return ladders of some other terms, for a point."""
        gap = max(point - self.sign * self.model.centre, self.model.width)
        order = rows[np.argsort(self.group_of[rows], kind="stable")]
        runs = np.split(order, np.flatnonzero(np.diff(self.group_of[order])) + 1) if len(rows) else []
        groups = self.model.groups
        return [rough_ladders(self.model, groups[self.group_of[own[0]]], own, self.sign, gap, depth) for own in runs]

    @cached_property
    def _thinned(self) -> tuple[Ladders, Array, float]:
        """A sample of the terms in which large ones are sure, how many each stands for, and the mean that it lacks."""
        model, far = self.model, self.sign * self.model.centre + 10 * self.model.width
        whole = joined(self.exact + self.rough(np.flatnonzero(~self.is_exact), far, 5.0))
        means, variances = whole.moments(whole.masses)
        sizes = (
            np.sum([own / (own.sum() or 1) for own in (variances**0.5, whole.spans, whole.spans**2)], axis=0) + 1e-12
        )
        chances: Array = np.ones(model.n)
        if whole.sizes.sum() > THINNED_RUNGS:
            chances = sizes / sizes.sum()
            for _ in range(8):
                chances = np.minimum(chances * THINNED_RUNGS / (chances @ whole.sizes), 1)
        # Systematic sampling gives each sector, and each rating within it, its due share.
        axes = self.common.state(np.eye(self.common.steered, self.common.count))
        sectors = np.abs(self.common.locations(axes, whole.rows)).argmax(axis=0) if self.common.count else 0 * sizes
        order = np.lexsort([variances / (whole.spans**2 + 1e-300), sectors])
        kept = order[np.diff(np.floor(np.cumsum(chances[order]) + 0.5), prepend=0) > 0]
        counts = np.zeros(model.n)
        counts[whole.rows[kept]] = 1 / chances[kept]
        return whole.take(kept), counts, float(means.sum() - means[kept] @ (1 / chances[kept]))

    def saddlepoints(self, state: State, point: float, depth: float) -> Array:
        """Return rows of the tilt that aims at a point, and of the point's normal score, given each draw's factors."""
        kept, counts, lacking = self._thinned
        is_exact = self.is_exact[kept.rows]
        ladders = joined([kept.take(np.flatnonzero(is_exact)), *self.rough(kept.rows[~is_exact], point, depth)])
        masses = ladders.given(self.common, state)
        return saddlepoints(masses, ladders.values, ladders.starts, counts[ladders.rows], point - lacking, depth + 2)

    def stage(self, index: int) -> Aim:
        """Return a stage, which is added when first needed."""
        while len(self._stages) <= index:
            last = self._stages[-1]
            self._stages.append(self._at_level(last, last.log_tail - max(STAGE, -STAGE_SHARE * last.log_tail)))
        return self._stages[index]

    def stage_of_point(self, point: float) -> int:
        """Return the last stage that is not beyond a point."""
        for index in range(MOST_STAGES):
            if self.stage(index + 1).point > point or self.stage(index + 1).point <= self.stage(index).point:
                break
        return index

    def stage_of_level(self, tail: float) -> int:
        """Return the last stage whose tail is not below some probability."""
        log_tail, index = math.log(BODY), 0
        while log_tail >= math.log(tail) and index < MOST_STAGES:
            log_tail, index = log_tail - max(STAGE, -STAGE_SHARE * log_tail), index + 1
        return index

    def at_point(self, point: float) -> Aim:
        """Return how to draw for the tail beyond a point."""
        last = self.stage(self.stage_of_point(point))
        if last is self._stages[0]:
            return last
        cloud = _Cloud(self, last)
        return cloud.fitted(point, cloud.log_tail(point))

    def at_level(self, tail: float) -> Aim:
        """Return how to draw for a tail of some probability."""
        index = self.stage_of_level(tail)
        return self._at_level(self.stage(index - 1), math.log(tail)) if index else self._stages[0]

    def _at_level(self, last: Aim, log_tail: float) -> Aim:
        """Find a point that has about a given tail, on a scale that keeps inside the support."""
        model, sign, cloud = self.model, self.sign, _Cloud(self, last, log_tail)
        start = last.point if math.isfinite(last.point) else sign * model.centre
        bounds = np.sort([sign * model.support.lower, sign * model.support.upper])
        start = float(np.clip(start, *bounds))
        room = bounds[1] - start

        def point_at(distance: float) -> float:
            return start + distance if room == math.inf else start - room * math.expm1(-distance / (room or 1))

        low, high, distance = 0.0, math.inf, min(room, max(model.width, abs(start - sign * model.centre) / 2))
        for _ in range(16):
            miss = cloud.log_tail(point_at(distance)) - log_tail
            if abs(miss) < 0.4:
                low = distance
                break
            low, high = (distance, high) if miss > 0 else (low, distance)
            distance = (low + high) / 2 if high < math.inf and low else 4 * low or high / 4
        return cloud.fitted(point_at(low), log_tail)


class _Cloud:
    """Particles from one stage's proposal, on which later tails are judged."""

    def __init__(self, steering: Steering, last: Aim, log_tail: float | None = None) -> None:
        common, rng = steering.common, np.random.default_rng(0)
        size = 1 if not common.count else 512 if common.count <= 2 else 2048
        picks, normals = (np.arange(size) + 0.5) / size, rng.standard_normal((size, common.count))
        self.steering, self.last = steering, last
        self.depth = Aim(0, log_tail or 1.3 * last.log_tail - STAGE, last.proposal).depth
        self.scores, self.log_ratios = last.proposal.draw(picks, normals)
        self.state, self._scores_at = common.state(self.scores), dict[float, Array]()

    def _normal_scores(self, point: float) -> Array:
        if point not in self._scores_at:
            self._scores_at[point] = self.steering.saddlepoints(self.state, point, self.depth)[1]
        return self._scores_at[point]

    def log_tail(self, point: float) -> float:
        """Return about log P(S > point)."""
        log_masses = self.log_ratios + special.log_ndtr(-self._normal_scores(point))
        return float(np.clip(log_sum(log_masses) - math.log(len(log_masses)), -690, -1e-3))

    def fitted(self, point: float, log_tail: float) -> Aim:
        """Return how to draw for a point."""
        z, steered = self._normal_scores(point), self.steering.common.steered
        log_chances = special.log_ndtr(-z)
        weights = special.softmax(self.log_ratios + log_chances)
        if not steered:
            return Aim(point, log_tail, self.last.proposal, is_tilted=True)
        proposal = _fitted(self.scores[:, :steered], weights)
        # The second moments, with and without a tilt. A tilted draw has about 1 + 1.3 z times its squared mean.
        log_ratios = proposal.log_ratios(self.scores)
        plain = log_sum(self.log_ratios + log_ratios + log_chances)
        tilted = log_sum(self.log_ratios + log_ratios + 2 * log_chances + np.log1p(1.3 * np.maximum(z + 0.8, 0)))
        return Aim(point, log_tail, proposal, bool(plain - tilted > math.log(WORTH_TILTING)))


def _fitted(scores: Array, weights: Array) -> Proposal:
    """Fit the components by EM. With unit variances they merge wherever the target is no wider than that."""
    steered, worth, centre = scores.shape[1], 1 / (weights @ weights), weights @ scores
    count = int(np.clip(min(2 * steered + 2, 2 * worth / steered), 1, MOST_COMPONENTS))
    means = scores[np.searchsorted(np.cumsum(weights)[:-1], (np.arange(count) + 0.5) / count)]
    shares = np.full(count, 1 / count)
    for _ in range(12):
        owned = (
            special.softmax(scores @ means.T - (means**2).sum(axis=1) / 2 + np.log(shares), axis=1) * weights[:, None]
        )
        # One particle's worth at the centre keeps a component with few of its own from following their noise.
        means = (owned.T @ scores + centre / worth) / (owned.sum(axis=0) + 1 / worth)[:, None]
        shares = (owned.sum(axis=0) + 0.1 / count) / 1.1
    radius = math.sqrt(shares @ (means**2).sum(axis=1))
    scouts = radius * np.vstack([np.eye(steered), -np.eye(steered)])
    means = np.vstack([np.multiply.outer(RADII, means).reshape(-1, steered), scouts])
    shares = np.append((1 - SCOUTS) * np.outer(RADIUS_SHARES, shares), np.full(len(scouts), SCOUTS / len(scouts)))
    order = np.argsort(means @ centre)  # neighbouring Sobol points then pick similar components
    return Proposal(means[order], shares[order])


def steering(model: Model, upper: bool) -> Steering:
    """Return the stages of one tail, which the model keeps."""
    if ("steering", upper) not in model.memory:
        model.memory["steering", upper] = Steering(model, upper)
    return model.memory["steering", upper]
