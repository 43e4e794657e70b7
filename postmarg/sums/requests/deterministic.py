"""What the deterministic methods share."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from postmarg.core.support import Support
from postmarg.core.types import Array
from postmarg.sums.margins.base import Margin, Precision
from postmarg.sums.margins.tails import remainder, tail_index
from postmarg.sums.requests.results import Results
from postmarg.sums.requests.simulation import Kind, Request

LEAST_DENSITY = 1e-6
HEAVY_EXCESS = 3e-8  # relative: the knots of a tail with no variance lie far apart, which limits its integral
EXACT = Precision()


class Solver(ABC):
    """A deterministic method, made ready for one sum. It may keep its work between calls."""

    name: str
    support: Support
    centre: float
    width: float
    deepest = 0.0  # the smallest tail whose quantile "auto" asks it for

    @abstractmethod
    def read(self, kind: Kind, x: Array, upper: bool, target: Array | None = None) -> Array:
        """Return rows of the value, its error, and the part of that due to rounding.

        A "tail" is P(S > x) if `upper`, and otherwise P(S ≤ x). With a `target`, the error need only be small enough
        to tell on which side of it the value is.
        """

    @abstractmethod
    def beyond(self, probability: float, upper: bool) -> float:
        """Return a value beyond which the sum has less than some probability."""

    def nearest_atom(self, x: Array) -> Array:
        """Return the nearest value that may be an atom, or NaN."""
        return np.full(len(x), np.nan)

    def answer(self, request: Request) -> Results:
        """Return the results at every point."""
        found = np.zeros((3, len(request.points)))
        for upper in set(request.upper.tolist()):
            found[:, request.upper == upper] = self.read(request.kind, request.points[request.upper == upper], upper)
        results = Results.computed(request.points, found[0], found[1], self.name)
        if request.kind == "pdf" and len(doubted := np.flatnonzero(np.isfinite(found[1]) & (results.doubts != ""))):
            # In a gap the density is zero, and its error is measured against the tail beyond the gap.
            tails = self.answer(replace(request.take(doubted), kind="tail")).value
            results.doubts[doubted[found[1, doubted] <= LEAST_DENSITY * tails / self.width]] = ""
        return results


def table_error(
    terms: Iterable[tuple[float, Margin]], kind: Kind, value: Array, upper: Array | bool, scale: Array
) -> Array:
    """Return the error that comes from the margins' own tables, given how many terms each has.

    `scale` is the distance over which the tail falls, which turns an error in the tail into one in `kind`.
    """
    error, is_heavy = np.zeros(len(value)), False
    for count, margin in terms:
        own, count = margin.precision, min(count, 1e12)
        if kind == "stop_loss" and tail_index(margin, upper=True) < 2:
            error += HEAVY_EXCESS * np.abs(value) * (not is_heavy)
            is_heavy = True
        if own == EXACT:
            continue
        floor = np.where(upper, own.upper, own.lower) * {"pdf": 1 / scale, "tail": 1, "stop_loss": scale}[kind]
        if kind == "stop_loss" and own.upper > 1e-100:
            floor = floor + remainder(margin, upper=True, power=1)[1]
        relative = own.relative * (own.density_factor if kind == "pdf" else 1)
        error += relative * (1 + np.sqrt(count)) * np.abs(value) + count * floor
    return error
