"""A function that is a plane through all the draws, such as Xβ, needs no differences."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from postmarg.core.types import Array
from postmarg.posterior.scores.change import ChangeOfVariables
from postmarg.posterior.scores.derived.function import Function

SINGLE_TOLERANCE, DOUBLE_TOLERANCE = 1e-4, 1e-8  # of the spread: what rounding lets the values differ from a plane by
NOISE_DRAWS = 256  # enough to rank the gradients by size


def planes(function: Function, unconstrained: Callable[[Array, Array | slice], Array], u: Array, used: Array) -> Array:
    """Return each element's slopes along the coordinates `used`, a row each. The row of one that bends is NaN."""
    moved = np.repeat(function.position[:1], len(used), axis=0)
    moved[np.arange(len(used)), used] += function.spread[used]
    slopes = (unconstrained(moved, np.zeros(len(used), np.intp)) - u[:, :1]) / function.spread[used]
    plane = u[:, :1] + slopes @ (function.position[:, used] - function.position[0, used]).T
    tolerance = SINGLE_TOLERANCE if function.single_precision else DOUBLE_TOLERANCE
    return np.where(
        np.abs(plane - u).max(axis=1, keepdims=True) < tolerance * u.std(axis=1, keepdims=True), slopes, np.nan
    )


def linear_change(coordinates: Array, slopes: Array, u: Array, gradient: Array) -> ChangeOfVariables:
    """Put u = Σ a_k u_k in the place of the coordinate that gives it the least noisy score samples."""
    j = int(np.argmax(np.abs(slopes) / gradient[:, :: -(-len(u) // NOISE_DRAWS)].std(axis=1)))
    score = gradient[j] / slopes[j]
    rows = {int(coordinates[k]): int(k) for k in np.flatnonzero(slopes) if k != j}
    return ChangeOfVariables((int(coordinates[j]),), u, score, _Changed(rows, slopes, score, gradient))


@dataclass(frozen=True, eq=False)
class _Changed(Mapping[int, Array]):
    """g_k − a_k h by coordinate, computed on use: a thousand elements could not each hold a hundred of them."""

    rows: dict[int, int]
    slopes: Array
    score: Array
    gradient: Array

    def __getitem__(self, coordinate: int) -> Array:
        return self.gradient[self.rows[coordinate]] - self.slopes[self.rows[coordinate]] * self.score

    def __contains__(self, coordinate: object) -> bool:
        return coordinate in self.rows

    def __iter__(self) -> Iterator[int]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)
