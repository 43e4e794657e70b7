"""Find the factors that put a book in its tail, and fit a proposal to them.

The best proposal is proportional to φ(f) P(S > x | f). That probability comes from the saddlepoint of a thinned
book. A mixture of normals with unit variances is fitted to it, at tails that fall stage by stage, so that it can
follow several ways into the tail at once. All this uses a fixed seed and only steers, so it biases nothing.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from postmarg.core.types import Array
from postmarg.sums.book.thinning import Book
from postmarg.sums.model import Model
from postmarg.sums.numerics.logs import log_sum

BODY = 0.05  # a larger tail needs no importance sampling
STAGE, STAGE_SHARE, MOST_STAGES = 3.0, 0.15, 48  # a stage lowers log P by the larger of 3 and 15%
MOST_COMPONENTS = 24
# Each component is also used nearer in and farther out. The one at zero is the true law, which bounds the weights.
RADII, RADIUS_SHARES = np.array([0, 0.65, 1, 1.3, 1.7]), np.array([0.03, 0.08, 0.72, 0.13, 0.04])
SCOUTS = 0.06  # the share that looks along each axis, for a way into the tail that has not shown yet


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
        self.book = Book(model, self.sign)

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
        beyond = self.stage(self.stage_of_point(point) + 1)
        cloud = _Cloud(self, last, beyond.log_tail, beyond)
        return cloud.fitted(point, cloud.log_tail(point))

    def at_level(self, tail: float) -> Aim:
        """Return how to draw for a tail of some probability."""
        index = self.stage_of_level(tail)
        # The stage just beyond the level has particles on both sides of it.
        return self._at_level(self.stage(index - 1), math.log(tail), self.stage(index)) if index else self._stages[0]

    def _at_level(self, last: Aim, log_tail: float, beyond: Aim | None = None) -> Aim:
        """Find a point that has about a given tail, on a scale that keeps inside the support."""
        model, sign, cloud = self.model, self.sign, _Cloud(self, last, log_tail, beyond)
        start = last.point if math.isfinite(last.point) else sign * model.centre
        bounds = np.sort([sign * model.support.lower, sign * model.support.upper])
        start = float(np.clip(start, *bounds))
        room = bounds[1] - start

        def point_at(distance: float) -> float:
            return start + distance if room == math.inf else start - room * math.expm1(-distance / (room or 1))

        low, high, distance = 0.0, math.inf, min(room, max(model.width, abs(start - sign * model.centre) / 2))
        for _ in range(16):
            miss = cloud.log_tail(point_at(distance)) - log_tail
            if abs(miss) < 0.25:
                low = distance
                break
            low, high = (distance, high) if miss > 0 else (low, distance)
            distance = (low + high) / 2 if high < math.inf and low else 4 * low or high / 4
        return cloud.fitted(point_at(low), log_tail)


class _Cloud:
    """Particles from the proposal of a stage, and of the one `beyond` if that is known, on which tails are judged."""

    def __init__(self, steering: Steering, last: Aim, log_tail: float, beyond: Aim | None) -> None:
        common, rng = steering.common, np.random.default_rng(0)
        size = 1 if not common.count else 512 if common.count <= 2 else 1536
        picks, normals = (np.arange(size) + 0.5) / size, rng.standard_normal((size, common.count))
        self.steering, self.last = steering, last
        self.depth = Aim(0, log_tail, last.proposal).depth
        own = last.proposal, (beyond or last).proposal
        both = Proposal(np.vstack([part.means for part in own]), np.concatenate([part.shares / 2 for part in own]))
        self.scores, self.log_ratios = both.draw(picks, normals)
        self.state, self._scores_at = common.state(self.scores), dict[float, Array]()

    def _normal_scores(self, point: float) -> Array:
        if point not in self._scores_at:
            self._scores_at[point] = self.steering.book.saddlepoints(self.state, point, self.depth)[1]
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
        costs = [self.steering.book.cost(is_tilted) for is_tilted in (False, True)]
        # The particles see few of the rare draws that make the first large, so tilting gets the benefit of the doubt.
        if plain - tilted > math.log(costs[1] / costs[0]) / 2:
            return Aim(point, log_tail, proposal, is_tilted=True)
        # Without a tilt a draw's variance is its chance, so the best proposal follows the root of that.
        return Aim(
            point, log_tail, _fitted(self.scores[:, :steered], special.softmax(self.log_ratios + log_chances / 2))
        )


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
