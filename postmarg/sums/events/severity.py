"""The loss of an event that is picked by its rate: one law for a whole table, in time linear in its rows.

Every row's tail is a cubic between nodes of one nested mesh, and each row halves only the intervals that it needs.
What a row adds at a new node, beyond its cubic, is summed over the rows there. That gives the table's own tail.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import stats

from postmarg.core.support import Support
from postmarg.core.types import Array
from postmarg.sums.events.rows import Rows, Stack
from postmarg.sums.margins.base import Atoms, Margin, Precision
from postmarg.sums.margins.discrete import Discrete
from postmarg.sums.margins.interpolated import Interpolated

FLOOR = 1e-17  # of the table's rate: a smaller error in a tail is accepted anywhere
FINEST, COARSEST = 1e-7, 1e-4  # tolerances. The work grows as the rows times the tolerance to the power −1/4
ROWS_AT_THE_FINEST = 300
OCTAVES_BELOW = 3  # of the first mesh, under the table's typical loss; halving goes on from there
MOST_LEVELS = 60
ROWS_AT_ONCE = 4000
NARROWEST = 1e-11  # of its place: an interval that is not halved again
DENSITY_FACTOR = 300.0  # the derivative of a cubic on a short interval magnifies its error by about this


@dataclass(frozen=True, eq=False)
class Pieces:
    """Intervals of some `members` of a stack. `left` and `right` have rows of the place, the tail and the density.

    Tails and densities are those of the part without atoms, times the rate.
    """

    members: Array
    left: Array
    right: Array

    def take(self, index: Array) -> "Pieces":
        """Return some of them."""
        return Pieces(self.members[index], self.left[:, index], self.right[:, index])

    def at(self, t: float) -> Array:
        """Return the place, the tail and the density of each cubic, at some share of its interval."""
        return hermite(self.left, self.right, t)


def hermite(left: Array, right: Array, t: float) -> Array:
    """Interpolate between rows of the place, the tail and the density."""
    width, fall = right[0] - left[0], left[1] - right[1]
    first, last = left[2] * width - fall, right[2] * width - fall
    tail = (1 - t) * left[1] + t * right[1] - t * (1 - t) * ((1 - t) * first - t * last)
    density = (fall + (1 - t) * (1 - 3 * t) * first - t * (2 - 3 * t) * last) / width
    return np.array([left[0] + t * width, tail, density])


def tolerance_of(rows: Rows) -> float:
    """Return the relative error that the table aims at."""
    count = sum(len(stack.rows) for stack in rows.stacks)
    return float(np.clip(FINEST * (count / ROWS_AT_THE_FINEST) ** 1.35, FINEST, COARSEST))


class Mesh:
    """The first nodes: zero, any `extra` one, and a doubling sequence out to where the table has no mass."""

    def __init__(self, rows: Rows, extra: float = 0.0) -> None:
        self.rows, self.tolerance = rows, tolerance_of(rows)
        self.count = sum(len(stack.rows) for stack in rows.stacks)
        self._tops = [np.minimum(_supports(stack)[1], stack.limits) for stack in rows.stacks]
        self._beyond = [stack.call("sf", stack.limits) for stack in rows.stacks]
        self.top = max(float(tops.max()) for tops in self._tops)
        sizes = np.concatenate([np.minimum(np.abs(s.locs) + s.scales, s.limits) for s in rows.stacks])
        nodes = [
            0.0,
            float(np.median(sizes[sizes > 0] if sizes.any() else 1.0)) / 2**OCTAVES_BELOW / np.e,
        ]  # no round number
        while nodes[-1] < min(self.top, 1e150) and self.totals(np.array(nodes[-1:]))[0, 0] > 1e-3 * FLOOR * rows.rate:
            nodes.append(2 * nodes[-1])
        self.nodes = np.union1d(np.minimum(nodes, max(self.top, 1e-300)), min(max(extra, 0), nodes[-1], self.top))
        self.table = np.vstack([self.nodes, self.totals(self.nodes)])

    def exact(self, which: int, x: Array, members: Array) -> Array:
        """Return rows of the place, the tail and the density, for members of one stack at one point each."""
        stack, found = self.rows.stacks[which], np.zeros((3, len(x)))
        found[0], live = x, np.flatnonzero(x < self._tops[which][members])
        mine, rates = members[live], stack.rates[members[live]]
        found[1, live] = rates * np.maximum(stack.call("sf", x[live], mine) - self._beyond[which][mine], 0)
        # A spike has no slope to offer, and halving makes up for it.
        found[2, live] = rates * np.nan_to_num(stack.call("pdf", x[live], mine), posinf=0) * (x[live] > 0)
        return found

    def totals(self, x: Array) -> Array:
        """Return the table's tail and density at a few points."""
        found = np.zeros((2, len(x)))
        for which, stack in enumerate(self.rows.stacks):
            for k, at in enumerate(x):
                found[:, k] += self.exact(which, np.full(len(stack.rows), at), np.arange(len(stack.rows)))[1:].sum(
                    axis=1
                )
        return found

    def halvings(self) -> Iterator[tuple[int, int, Pieces, Array, Array]]:
        """Yield the stack, the level, some pieces, the exact values at their middles, and which need no more."""
        for which, stack in enumerate(self.rows.stacks):
            for members in np.array_split(np.arange(len(stack.rows)), len(stack.rows) // ROWS_AT_ONCE + 1):
                grid = np.array([self.exact(which, np.full(len(members), at), members) for at in self.nodes])
                ends = (own.transpose(1, 0, 2).reshape(3, -1) for own in (grid[:-1], grid[1:]))
                pieces = Pieces(np.tile(members, len(self.nodes) - 1), *ends)
                for level in range(MOST_LEVELS):
                    pieces = pieces.take((pieces.left[1] > pieces.right[1]) | (pieces.left[2] + pieces.right[2] > 0))
                    if not len(pieces.members):
                        break
                    guess = pieces.at(0.5)
                    middle = self.exact(which, guess[0], pieces.members)
                    is_done = self._is_done(pieces, middle - guess, middle) | (level == MOST_LEVELS - 1)
                    yield which, level, pieces, middle, is_done
                    pieces = halves(pieces.take(~is_done), middle[:, ~is_done])

    def _is_done(self, pieces: Pieces, surplus: Array, middle: Array) -> Array:
        """A row may be off by the tolerance times its own tail, plus its share of the table's.

        That share is larger on a short interval, since few rows have one in the same place.
        """
        (x, tail, _), width = middle, pieces.right[0] - pieces.left[0]
        whole = self.table[1, np.searchsorted(self.nodes, x)]
        allowed = (
            self.tolerance * (tail + whole * np.minimum(x / width / self.count, 0.1))
            + FLOOR * self.rows.rate / self.count
        )
        return (np.abs(surplus[1]) + np.abs(surplus[2]) * width / 8 <= allowed) | (width < NARROWEST * x)


def halves(pieces: Pieces, middle: Array) -> Pieces:
    """Return both halves of each piece."""
    return Pieces(np.tile(pieces.members, 2), np.hstack([pieces.left, middle]), np.hstack([middle, pieces.right]))


def _supports(stack: Stack) -> Array:
    return np.array(getattr(stats, stack.name).support(*stack.shapes, loc=stack.locs, scale=stack.scales))


def severity_of(rows: Rows) -> Margin:
    """Return the mixture of the rows' losses, weighted by their rates."""
    atoms = Atoms.merged(rows.atoms[1], rows.atoms[2] / rows.rate)
    if not rows.stacks or atoms.below[-1] > 1 - FLOOR * 10:
        return Discrete(atoms.values, atoms.masses / atoms.below[-1])
    mesh = Mesh(rows)
    surpluses: dict[int, list[Array]] = {}
    for _, level, pieces, middle, _ in mesh.halvings():
        surpluses.setdefault(level, []).append(_by_node(middle[0], (middle - pieces.at(0.5))[1:]))
    table = mesh.table
    for level in sorted(surpluses):
        stacked = np.hstack(surpluses[level])
        added = _by_node(stacked[0], stacked[1:])
        right = np.searchsorted(table[0], added[0])
        added[1:] += hermite(table[:, right - 1], table[:, right], 0.5)[1:]
        table = np.insert(table, right, added, axis=1)
    lowest = min(float(np.clip(_supports(stack)[0], 0, stack.limits).min()) for stack in rows.stacks)
    support = Support(min(lowest, *atoms.values[:1], np.inf), max(mesh.top, *atoms.values[-1:], 0))
    precision = Precision(mesh.tolerance, 0.0, 10 * FLOOR, DENSITY_FACTOR)
    return Interpolated("event table", support, (table[0], *table[1:] / rows.rate), atoms, precision)  # type: ignore[arg-type]


def _by_node(places: Array, values: Array) -> Array:
    nodes, where = np.unique(places, return_inverse=True)
    return np.array([nodes, *(np.bincount(where, row, len(nodes)) for row in values)])
