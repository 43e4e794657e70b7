"""Sample the surrogate by Hamiltonian Monte Carlo, in many short chains at once.

The chains start at the posterior's draws, resampled to follow the surrogate. So they begin in equilibrium, and one that
mixes slowly only keeps the noise of its start. They stay in the order of those draws, so batch means show that noise.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from postmarg.core.jit import compiled
from postmarg.core.types import Array
from postmarg.posterior.scores.simulation.jumps import Mixture, mixture_around
from postmarg.posterior.scores.surrogate.form import Smooth

WARM_UP = 12  # transitions, over which the step is tuned and the chains leave their starts
ACCEPTANCE = 0.85
FLIGHT = 1.5  # the length of a path: a quarter turn, after which a normal law has forgotten its start
FIRST_STEP, LONGEST_STEP, MOST_STEPS = 0.4, 0.5, 16
JITTER = 0.4  # the sd of the log of each path's step, since the best step varies from place to place
SLOW = 0.6  # a correlation between successive points, past which jumps are tried too
USEFUL_JUMPS = 0.15  # the share of them that must be taken
JUMPS, STEPS_WITH_JUMPS = 2, 4  # in each transition, which then needs only a short path
MOST_BOUNCES = 12  # in a step. A path with more is rejected, as its reverse would be


class Target(Protocol):
    """A log density."""

    def with_gradient(self, z: Array) -> tuple[Array, Array]:
        """Return its value and its gradient at each row of z."""


@dataclass(frozen=True, eq=False)
class Region:
    """Where the prior allows z: every wall is positive, and every test is true.

    A wall is smooth, so score samples can allow for it. A test is any function of points and their chains' starts.
    """

    walls: tuple[Smooth, ...] = ()
    tests: tuple[Callable[[Array, Array], Array], ...] = ()

    def __add__(self, other: "Region") -> "Region":
        return Region(self.walls + other.walls, self.tests + other.tests)

    def holds(self, z: Array, starts: Array) -> Array:
        """Say which points lie inside. A test sees only those that have passed so far."""
        inside = np.ones(len(z), dtype=bool)
        for wall in self.walls:
            inside &= wall(z) > 0
        for test in self.tests:
            if inside.any():
                inside[inside] = test(z[inside], starts[inside])
        return inside


@dataclass(frozen=True, eq=False)
class Simulated:
    """Draws of the surrogate, chain after chain, with its gradients, and the posterior draw that each began at."""

    z: Array
    gradient: Array
    starts: Array
    chains: int

    def rows(self, most: int) -> Array:
        """Return about `most` rows at most, spread evenly along each chain."""
        return np.arange(len(self.z)).reshape(self.chains, -1)[:, :: -(-len(self.z) // most)].ravel()

    def thinned(self, most: int) -> "Simulated":
        """Return the draws in those rows."""
        rows = self.rows(most)
        return Simulated(self.z[rows], self.gradient[rows], self.starts[rows], self.chains)


def simulate(target: Target, region: Region, z: Array, weights: Array, chains: int, length: int) -> Simulated:
    """Run chains from some rows of z, which are picked by their weights and must lie in the region."""
    rng = np.random.default_rng(0)  # a fixed seed, so the same trace always gives the same result
    starts = np.searchsorted(np.cumsum(weights), (np.arange(chains) + 0.5) / chains * weights.sum())
    state, step, memory = _Chains(target, region, starts, z[starts], *target.with_gradient(z[starts])), FIRST_STEP, []
    for _ in range(WARM_UP):
        before = state.z.copy()
        step = min(step * np.exp(2 * (state.fly(step, MOST_STEPS, rng) - ACCEPTANCE)), LONGEST_STEP)
        memory.append(1 - np.mean((state.z - before) ** 2, axis=0) / (2 * state.z.var(axis=0)))
    mixture = None
    if np.mean(memory[WARM_UP // 2 :], axis=0).max() > SLOW:
        mixture = mixture_around(z[np.unique(np.searchsorted(np.cumsum(weights), rng.random(len(z)) * weights.sum()))])
        mixture = mixture if np.mean([state.jump(mixture, rng) for _ in range(WARM_UP)]) > USEFUL_JUMPS else None
    kept = np.empty((2, chains, length, z.shape[1]))
    for transition in range(length):
        state.fly(step, STEPS_WITH_JUMPS if mixture else MOST_STEPS, rng)
        if mixture:
            for _ in range(JUMPS):
                state.jump(mixture, rng)
        kept[0, :, transition], kept[1, :, transition] = state.z, state.gradient
    z, gradient = kept.reshape(2, chains * length, -1)
    return Simulated(z, gradient, np.repeat(starts, length), chains)


@dataclass(frozen=True, eq=False)
class _Chains:
    """Where each chain is, with log q and its gradient there. Each move changes those in place."""

    target: Target
    region: Region
    starts: Array
    z: Array
    log_q: Array
    gradient: Array

    @cached_property
    def planes(self) -> tuple[Array, Array]:
        return _planes([wall for wall in self.region.walls if wall.is_plane], self.z.shape[1])

    @cached_property
    def curved(self) -> Region:
        return Region(tuple(wall for wall in self.region.walls if not wall.is_plane), self.region.tests)

    def fly(self, step: float, most_steps: int, rng: np.random.Generator) -> float:
        """Follow a leapfrog path from each point. Return the share that keep their energy well enough."""
        momentum, times = rng.standard_normal(self.z.shape), step * rng.lognormal(0, JITTER, (len(self.z), 1))
        threshold = self.log_q - np.einsum("nj,nj->n", momentum, momentum) / 2 - rng.standard_exponential(len(self.z))
        end, log_q, gradient = self.z, self.log_q, self.gradient
        for leap in range(min(round(FLIGHT / step), most_steps)):
            momentum += (times if leap else times / 2) * gradient
            end = _flown(end, momentum, times, self.planes)
            log_q, gradient = self.target.with_gradient(end)
        momentum += times / 2 * gradient
        return self._moved(log_q - np.einsum("nj,nj->n", momentum, momentum) / 2 > threshold, end, log_q, gradient)

    def jump(self, mixture: Mixture, rng: np.random.Generator) -> float:
        """Propose an independent point to each chain. Return the share that take it."""
        end, (normals, levels) = mixture.draw(len(self.z), rng), self.planes
        (log_q, gradient), (here, there) = (
            self.target.with_gradient(end),
            np.split(mixture(np.vstack([self.z, end])), 2),
        )
        moves = log_q - there - self.log_q + here > -rng.standard_exponential(len(end))
        return self._moved(moves & (normals @ end.T > -levels[:, None]).all(axis=0), end, log_q, gradient)

    def _moved(self, moves: Array, end: Array, log_q: Array, gradient: Array) -> float:
        share = float(moves.mean())
        moves[moves] = self.curved.holds(end[moves], self.starts[moves])
        self.z[moves], self.log_q[moves], self.gradient[moves] = end[moves], log_q[moves], gradient[moves]
        return share


def _planes(walls: Sequence[Smooth], size: int) -> tuple[Array, Array]:
    """Return the unit normals, a row each, and the distances from the origin."""
    normals = np.array([wall.slope for wall in walls]).reshape(len(walls), size)
    lengths = np.linalg.norm(normals, axis=1)
    return normals / lengths[:, None], np.array([wall.level for wall in walls]) / lengths


def _flown(z: Array, momentum: Array, times: Array, planes: tuple[Array, Array]) -> Array:
    """Return where each point gets to in its time. Its momentum is reflected, in place, off any plane that it meets."""
    end, (normals, levels) = z + times * momentum, planes
    # The planes enclose a convex set, so a flight that ends inside has met none.
    if len(levels) and len(crossed := np.flatnonzero((normals @ end.T < -levels[:, None]).any(axis=0))):
        _bounce(z, momentum, times, normals, levels, crossed, end)
    return end


@compiled
def _bounce(z: Array, momentum: Array, times: Array, normals: Array, levels: Array, rows: Array, end: Array) -> None:
    size = z.shape[1]
    for i in rows:
        left = times[i, 0]
        for j in range(size):
            end[i, j] = z[i, j]
        for bounce in range(MOST_BOUNCES + 1):
            first, time, approach = -1, left, 0.0
            for k in range(len(levels)):
                distance, speed = levels[k], 0.0
                for j in range(size):
                    distance += normals[k, j] * end[i, j]
                    speed -= normals[k, j] * momentum[i, j]
                if speed > 0 and distance < time * speed:
                    first, time, approach = k, max(distance, 0.0) / speed, speed
            for j in range(size):
                end[i, j] += time * momentum[i, j]
                momentum[i, j] += 2 * approach * normals[first, j]
            if first < 0:
                break
            left -= time
            if bounce == MOST_BOUNCES:
                momentum[i, 0] = np.nan
