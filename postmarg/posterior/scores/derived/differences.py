"""Score samples for x = φ(u), by putting x in the place of one coordinate u_j.

In the new coordinates the gradient is

    h = g_j / φ_j − φ_jj / φ_j²,        g̃_k = g_k − φ_k h − φ_jk / φ_j,

where subscripts of φ are derivatives, and x is then a coordinate like any other. The
derivatives are central differences. Coordinates that no quantity has in common are stepped
together, so θ = μ + τη costs the same for any number of groups. Where no single coordinate
will do, as for a sum of positive terms, all move together: the first formula holds along any direction.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from postmarg.core.types import Array
from postmarg.posterior.scores.change import ChangeOfVariables
from postmarg.posterior.scores.derived.function import is_steady

ADDITIVE = 0.01  # the share by which a joint step may differ from the sum of its parts; curvature gives a millionth


@dataclass(frozen=True)
class Differences:
    """Values of φ at steps along whole colours of coordinates, each evaluated once."""

    function: Callable[[Array], Array]
    step: Array
    colour: Array
    known: dict[tuple[int, ...], Array]

    def at(self, sign: int = 0, *coordinates: int) -> Array:
        """Return every element, a row each, after a step along the colours of some coordinates."""
        key = (sign, *sorted(int(self.colour[j]) for j in coordinates))
        if key not in self.known:
            self.known[key] = self.function(sign * self.step * np.isin(self.colour, key[1:]))
        return self.known[key]

    def slope(self, index: int, j: int) -> Array:
        """Return φ_j of one element."""
        return (self.at(1, j)[index] - self.at(-1, j)[index]) / (2 * self.step[j])

    def bend(self, index: int, *along: int) -> Array:
        """Return the second difference of one element."""
        return self.at(1, *along)[index] + self.at(-1, *along)[index] - 2 * self.at()[index]

    def second(self, index: int, j: int, k: int) -> Array:
        """Return φ_jk of one element."""
        if j == k:
            return self.bend(index, j) / self.step[j] ** 2
        mixed = self.bend(index, j, k) - self.bend(index, j) - self.bend(index, k)
        return mixed / (2 * self.step[j] * self.step[k])


def change_of_variables(
    differences: Differences, index: int, inputs: Array, gradient: Array, coordinates: Array
) -> ChangeOfVariables | None:
    """Choose the input whose score samples have the least variance, and change coordinates."""
    if not len(inputs):
        return None
    slopes = {int(j): differences.slope(index, j) for j in inputs}
    # A step along every colour at once exposes an input that the search missed, and a kink.
    everything = [int(np.argmax(differences.colour == c)) for c in np.unique(differences.colour)]
    joint = (differences.at(1, *everything)[index] - differences.at(-1, *everything)[index]) / 2
    parts = np.stack([slope * differences.step[k] for k, slope in slopes.items()])
    if not (np.abs(joint - parts.sum(axis=0)) <= ADDITIVE * np.abs(parts).sum(axis=0)).all():
        return None

    u = differences.at()[index]
    scores = {
        j: gradient[j] / slope - differences.second(index, j, j) / slope**2
        for j, slope in slopes.items()
        if is_steady(slope)
    }
    if not scores:
        score = differences.step[inputs] @ gradient[inputs] / joint - differences.bend(index, *everything) / joint**2
        return ChangeOfVariables(tuple(coordinates[inputs].tolist()), u, score) if is_steady(joint) else None
    # Within a factor of two, the first input wins: the mixed differences can then be shared.
    least = min(score.var() for score in scores.values())
    j = next((j for j, score in scores.items() if score.var() <= 2 * least), min(scores))
    changed = {
        int(coordinates[k]): gradient[k] - slope * scores[j] - differences.second(index, j, k) / slopes[j]
        for k, slope in slopes.items()
        if k != j
    }
    finite = all(np.isfinite(g).all() for g in (scores[j], *changed.values()))
    return ChangeOfVariables((int(coordinates[j]),), u, scores[j], changed) if finite else None


def colours(inputs: list[Array], dimension: int) -> Array:
    """Colour coordinates greedily, so that no output has two inputs of one colour. The rest get −1."""
    users: dict[int, list[Array]] = {}
    for own in inputs:
        for j in own:
            users.setdefault(int(j), []).append(own)
    colour = np.full(dimension, -1)
    for j in sorted(users):
        taken = set(colour[np.concatenate(users[j])].tolist())
        colour[j] = next(c for c in range(dimension) if c not in taken)
    return colour
