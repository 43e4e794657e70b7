"""Pooled controls for correlated group effects, such as the intercepts and the slopes of many groups.

The effects of group j are r_j = diag(σ) L z_j, and the data pin them down. So when σ or L moves, every z_j moves by
one and the same matrix times itself. The controls Σ_j (z_kj g_lj + δ_kl) span those fields, and Σ_j g_lj their shifts.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from postmarg.core.types import Array
from postmarg.posterior.inputs.draws import Draws

MOST_EFFECTS, FEWEST_GROUPS = 4, 8  # the controls number about the square of the first
MOST_TABLES = 2
GROUPS_AT_ONCE = 32


@dataclass(frozen=True, eq=False)
class Groups:
    """The coordinates of a table of effects, a row for each group, and the controls summed over all the groups."""

    draws: Draws
    coordinates: Array
    sums: Array

    def without(self, involved: Sequence[int]) -> Array:
        """Return the controls of the groups that a quantity does not depend on, so that none of them moves it."""
        is_own = np.isin(self.coordinates, involved).any(axis=1)
        if 2 * is_own.sum() > len(self.coordinates):
            return self.sums[:0]
        return self.sums - _summed(self.draws, self.coordinates[is_own]) if is_own.any() else self.sums


def groups_of(draws: Draws, usable: Array) -> list[Groups]:
    """Find the variables that are long tables of coordinates, a few wide."""
    found = []
    for variable in draws.variables.values():
        shape = [length for length in variable.shape if length > 1]
        if len(shape) == 2 and min(shape) <= MOST_EFFECTS and (variable.coordinates >= 0).all():
            table = variable.coordinates.reshape(shape)
            table = table.T if shape[0] < shape[1] else table
            found.append(table[usable[table].all(axis=1)])
    longest = sorted((table for table in found if len(table) >= FEWEST_GROUPS), key=len)[-MOST_TABLES:]
    return [Groups(draws, table, _summed(draws, table)) for table in longest]


def _summed(draws: Draws, coordinates: Array) -> Array:
    width = coordinates.shape[1]
    sums = np.zeros((width + 1, width, draws.count))
    for part in np.array_split(coordinates, -(-len(coordinates) // GROUPS_AT_ONCE)):
        z, g = (rows.reshape(*part.shape, -1) for rows in draws.read(part.ravel()))
        sums[:-1] += np.einsum("jkn,jln->kln", z, g) + len(part) * np.eye(width)[..., None]
        sums[-1] += g.sum(axis=0)
    return sums.reshape(-1, draws.count)
