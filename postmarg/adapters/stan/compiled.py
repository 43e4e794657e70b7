"""What is asked of a compiled Stan model, whether CmdStan or BridgeStan holds it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from postmarg.core.types import Array

Values = Mapping[str, Array]  # by variable, with a first axis for the points


@dataclass(frozen=True, eq=False)
class Points:
    """Some points, a row each: Stan's unconstrained coordinates, and every column of its output, at full precision."""

    coordinate_names: list[str]
    column_names: list[str]
    coordinates: Array
    columns: Array


class Compiled(Protocol):
    """A model with its data."""

    def near(self, starts: Values) -> Points:
        """Return a point at each start, or close to it."""

    def around(self, start: Values, steps: Array, count: int) -> Points:
        """Return a random walk from one start, whose steps along each coordinate have the given sizes."""

    def evaluate(self, names: Sequence[str], rows: Array) -> Array:
        """Return `lp__` and then its unconstrained gradient, for each row of the first columns of the output."""
