"""The method "fft": the exact parts of a sum's law, plus the rest from tilted lattices.

A lower tail is the upper tail of −S, so everything below is about upper tails.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from postmarg.core.types import Array
from postmarg.sums.margins.base import NO_ATOMS, Atoms
from postmarg.sums.requests.simulation import Kind
from postmarg.sums.transform import parts
from postmarg.sums.transform.grid import EPSILON, LARGEST_SIZE, blurred_grid, exact_grid, step_of
from postmarg.sums.transform.parts import TIE, Parts
from postmarg.sums.transform.refinement import Grids, Stage
from postmarg.sums.transform.total import Total
from postmarg.sums.transform.window import SPARE, Planner, Window

# Each stage: its grid's size for one block, the relative error above which it runs, and its most passes.
STAGES = ((2**14, 1e-7, 32), (2**16, 1e-7, 24), (2**18, 2e-4, 8), (2**20, 2e-3, 3))
EXACT_TOLERANCE = 1e-9  # for claims on a lattice, where rounding is the only error
SMALLEST_SIZE = 2**12
LARGEST_EXACT = 2**21  # nodes; beyond that, atoms are so dense that blurring them costs little
LONGEST_COUNT_TABLE = 50_000
QUICK_LISTING, LONGEST_LISTING = 3e4, 3e6  # sums formed


def obstacle(total: Total, grid_size: int | None) -> str:
    """Say why the method does not apply, or return an empty string."""
    if grid_size and grid_size > LARGEST_SIZE:
        return f"grid_size={grid_size:,} is past the limit of {LARGEST_SIZE:,} points"
    for count in (block.count for block in total.blocks):
        is_long = not count.name and np.sum(count.table.probabilities > 1e-30) > LONGEST_COUNT_TABLE
        if count.table.missing > 1e-15 or is_long:
            return "the count spreads over too many values for its generating function to be summed"
    return ""


@dataclass(frozen=True, eq=False)
class UpperTail:
    """The tail, density or stop-loss premium of a sum that faces upwards. It keeps its grids between calls.

    Attributes
    ----------
    is_closed : bool
        Whether the tail is P(S ≥ x), and not P(S > x).
    """

    total: Total
    is_closed: bool
    grid_size: int | None = None
    tolerance: float | None = None
    _grids: dict[tuple[Kind, object], Grids] = field(default_factory=dict)

    @cached_property
    def _all_atoms(self) -> Parts:
        return Parts(self.total, parts.on_atoms(self.total, only_zero=False))

    @cached_property
    def _zero_alone(self) -> Parts:
        return Parts(self.total, parts.on_atoms(self.total, only_zero=True))

    @cached_property
    def unit(self) -> float | None:
        """The step of a lattice that holds all the atoms."""
        return parts.unit_of(self._all_atoms.atomic)

    @cached_property
    def _listed(self) -> Atoms | None:
        """All the atoms, if listing them is quicker than a lattice or is the only way."""
        if not self._all_atoms.has_atoms:
            return NO_ATOMS
        atomic = self._all_atoms.atomic
        work = parts.listing_work(atomic)
        if work > LONGEST_LISTING:
            return None
        is_coarse = self.unit and self.total.width < self.unit * LARGEST_EXACT / 1000
        return (
            None
            if is_coarse and (work > QUICK_LISTING or (self.grid_size and self.total.is_discrete))
            else parts.listed(atomic)
        )

    def slack(self, x: Array) -> Array:
        """Return the distance within which an atom counts as lying at x."""
        return TIE * (np.abs(x) + abs(self.total.shift) + self._smallest_atom) + 1e-300

    @cached_property
    def _smallest_atom(self) -> float:
        return parts.smallest_atom(self.total)

    def read(self, kind: Kind, x: Array, known: Array, target: Array | None) -> Array:
        """Return rows of the value, its error, and the part of that due to rounding. See `Grids.read`."""
        x = x - self.total.shift
        found, inside = self._at_the_ends(kind, x)
        if inside.any():
            found[:, inside] = self._inside(kind, x[inside], known[inside], None if target is None else target[inside])
        return found

    def _at_the_ends(self, kind: Kind, x: Array) -> tuple[Array, Array]:
        """Return what is known at and beyond the ends of the support, and where the other points are."""
        total, found = self.total, np.zeros((3, len(x)))
        log_first, log_last = (total.log_mass_at_end(upper) for upper in (False, True))
        slack = self.slack(np.nan_to_num(x)) * (kind == "tail")
        at_first = np.abs(x - total.support.lower) <= slack * (log_first > -np.inf)
        at_last = np.abs(x - total.support.upper) <= slack * (log_last > -np.inf)
        below, above = (x <= total.support.lower) | at_first, (x >= total.support.upper) | at_last
        if kind == "tail":
            found[0, below] = 1
            found[0, at_last if self.is_closed else at_first] = (
                np.exp(log_last) if self.is_closed else -np.expm1(log_first)
            )
        elif kind == "stop_loss" and below.any():
            found[0, below] = np.maximum(total.mean - x[below], 0)
        found[1:] = 8 * EPSILON * found[0] * (found[0] != 1)
        return found, ~(below | above)

    def _inside(self, kind: Kind, x: Array, known: Array, target: Array | None) -> Array:
        past_ties = x + (-1 if self.is_closed else 1) * self.slack(x)
        found = self._atoms(kind, x, past_ties, known, target if self.total.is_discrete else None)
        is_exact = np.isfinite(found[1])
        for mine, split in ((is_exact, self._all_atoms), (~is_exact, self._zero_alone)):
            if not mine.any():
                continue
            if split is self._zero_alone:
                zero = Atoms(np.zeros(1), np.exp([parts.log_probability(split.atomic)]))
                found[:, mine] = parts.read_atoms(zero, kind, (past_ties if kind == "tail" else x)[mine]) * [
                    [1],
                    [0],
                    [0],
                ]
            found[0, mine] += split.read_singles(kind, x[mine], past_ties[mine])
            found[1:, mine] += 8 * EPSILON * found[0, mine]
            if target is not None:  # the rest can only add to a value that is past the target already
                mine = mine & ~(found[0] - found[1] > target * (1 + 1e-6))
            if split.has_rest and mine.any():
                at = self._between_atoms(past_ties[mine]) if kind == "tail" and self.total.is_discrete else x[mine]
                own_target = None if target is None else target[mine]
                found[:, mine] += self._blurred(kind, split).read(at, (found[0] + known)[mine], own_target)
        found[0] = np.maximum(found[0], 0)
        return found

    def _between_atoms(self, x: Array) -> Array:
        """Return the point at which a blurred tail is nearest to the true one: half way between two atoms."""
        return (np.floor(x / self.unit) + 0.5) * self.unit if self.unit else x

    def _atoms(self, kind: Kind, x: Array, past_ties: Array, known: Array, target: Array | None) -> Array:
        """Return the atoms' share of a quantity, with an infinite error where it cannot be found exactly."""
        if kind == "pdf":
            return np.full((3, len(x)), 0.0 if self._listed is not None or self.unit else np.inf)
        if self._listed is not None:
            value = parts.read_atoms(self._listed, kind, past_ties if kind == "tail" else x)
            left_out = parts.RAREST_COUNT * self._has_rare_counts * (1 if kind == "tail" else self.total.width)
            return np.array([value, 64 * EPSILON * value + left_out, 64 * EPSILON * value])
        if not self.unit:
            return np.full((3, len(x)), np.inf)
        at = np.floor(past_ties / self.unit) * self.unit if kind == "tail" else x
        return self._exact(kind, LARGEST_EXACT).read(at, known, target)

    @cached_property
    def _has_rare_counts(self) -> bool:
        return self._smallest_atom > 0 and not all(block.count.is_fixed for block in self.total.blocks)

    def masses(self, x: Array) -> Array:
        """Return rows of P(S = x), its error, and the part of that due to rounding."""
        x = x - self.total.shift
        slack, found = self.slack(np.nan_to_num(x)), np.zeros((3, len(x)))
        if self._listed is not None:
            start, stop = (np.searchsorted(self._listed.values, x + side * slack) for side in (-1, 1))
            found[0] = [self._listed.masses[a:b].sum() for a, b in zip(start, stop, strict=True)]
            found[1:] = 64 * EPSILON * found[0]
            found[1] += parts.RAREST_COUNT * self._has_rare_counts * (found[0] > 0)
        elif self.unit:
            nearest, support = np.round(x / self.unit) * self.unit, self._all_atoms.atomic.support
            mine = (np.abs(x - nearest) <= slack) & (x + slack >= support.lower) & (x - slack <= support.upper)
            found[:, mine] = self.unit * self._exact("pdf", LARGEST_SIZE).read(nearest[mine])
        else:
            found[1:] = np.inf
        for upper, end in enumerate((self.total.support.lower, self.total.support.upper)):
            found[:, np.abs(x - end) <= slack] = np.exp(self.total.log_mass_at_end(bool(upper))) * np.array(
                [[1], [EPSILON], [EPSILON]]
            )
        return found

    def candidate_atoms(self, low: float, high: float, most: int) -> Array | None:
        """Return values between two points among which all the atoms are, or None if there are too many."""
        if self._listed is not None:
            return self.total.shift + self._listed.values
        if not self.unit or (high - low) / self.unit > most:
            return None
        first, last = ((end - self.total.shift) / self.unit for end in (low, high))
        return self.total.shift + self.unit * np.arange(math.floor(first), math.ceil(last) + 1)

    def largest_atoms(self) -> Atoms:
        """Return the atoms that have at most one claim other than zero."""
        split = self._zero_alone
        values, masses = [np.zeros(1)], [np.exp([parts.log_probability(split.atomic)])]
        for b, weight in split.singles:
            atoms = self.total.blocks[b].law.atoms
            values, masses = [*values, atoms.values], [*masses, weight * atoms.masses * (atoms.values != 0)]
        return Atoms.merged(self.total.shift + np.concatenate(values), np.concatenate(masses))

    def nearest_atom(self, x: Array) -> Array:
        """Return the nearest value that is known to be an atom, or that may be one; NaN if there is none."""
        x = x - self.total.shift
        if self._listed is None and self.unit:
            return self.total.shift + np.round(x / self.unit) * self.unit
        values = self.largest_atoms().values - self.total.shift if self._listed is None else self._listed.values
        return self.total.shift + nearest(values, x)

    def _exact(self, kind: Kind, most: int) -> Grids:
        if (kind, "exact") not in self._grids:
            atomic, unit = self._all_atoms.atomic, self.unit
            assert unit is not None
            size = self.grid_size if self.total.is_discrete else None
            solve = partial(exact_grid, atomic, kind, unit=unit, size=size, most=max(most, size or 0))
            # A grid of fixed size has no room to spare.
            lay_out = partial(Planner(atomic).window, spare=0 if size else SPARE)
            stage = Stage(self.tolerance or EXACT_TOLERANCE, STAGES[0][2], lambda window: unit, solve)
            self._grids[kind, "exact"] = Grids(lay_out, [stage])
        return self._grids[kind, "exact"]

    @cached_property
    def _planner(self) -> Planner:
        return Planner(self.total)

    def _blurred(self, kind: Kind, split: Parts) -> Grids:
        if (kind, split) not in self._grids:
            share = 2 ** max(math.ceil(math.log2(len(self.total.blocks))) - 2, 0)  # many blocks get smaller grids
            stages = []
            for size, tolerance, passes in STAGES[: 1 if self.grid_size else None]:
                size = self.grid_size or max(size // share, SMALLEST_SIZE)
                step = partial(_spacing, self.total, size=size)
                solve = partial(blurred_grid, split, kind, size=size)
                stages.append(Stage(max(self.tolerance or tolerance, 1e-8), passes, step, solve))
            self._grids[kind, split] = Grids(self._planner.window, stages)
        return self._grids[kind, split]


def _spacing(total: Total, window: Window, size: int) -> float:
    return 2 * step_of(total, window, size)


def nearest(values: Array, x: Array) -> Array:
    """Return the nearest of some increasing values, or NaN if there are none."""
    if not len(values):
        return np.full(len(x), np.nan)
    return values[np.searchsorted((values[1:] + values[:-1]) / 2, x)]
