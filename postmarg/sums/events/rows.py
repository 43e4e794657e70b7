"""Recognise the rows of an event table among a sum's terms, and hold them in arrays."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from postmarg.core.types import Array
from postmarg.sums.compound.interface import Compound
from postmarg.sums.margins.discrete import is_table
from postmarg.sums.margins.general import SLOW_FAMILIES
from postmarg.sums.margins.laws import Empirical, as_margin, uncovered
from postmarg.sums.margins.scipy_laws import family, overrides
from postmarg.sums.transform.counts import poisson_rate

FEWEST_ROWS = 9  # fewer are quick enough, and more precise, with a table each


@dataclass(frozen=True, eq=False)
class Stack:
    """The rows whose loss is min(max(X, 0), limit), for an X of one SciPy family. Deductibles are in `locs`."""

    name: str
    rows: Array
    rates: Array
    shapes: Array
    locs: Array
    scales: Array
    limits: Array

    def call(self, function: str, x: Array, members: Any = slice(None)) -> Array:
        """Return one of SciPy's functions of X, for some members at one point each."""
        own = getattr(getattr(stats, self.name), function)
        return own(x, *self.shapes[:, members], loc=self.locs[members], scale=self.scales[members])


@dataclass(frozen=True, eq=False)
class Rows:
    """The terms `index` of a sum: the `stacks`, and the `atoms` of all rows, as rows of the term, loss and rate."""

    index: Array
    stacks: tuple[Stack, ...]
    atoms: Array
    rate: float


def rows_among(laws: Sequence[Any], weights: Array) -> Rows | None:
    """Return the terms that are Poisson counts of losses that are never negative, if there are many."""
    if sum(isinstance(law, Compound) for law in laws) < FEWEST_ROWS:
        return None
    by_family: dict[str, list[tuple[float, ...]]] = {}
    atoms = [np.empty((3, 0))]
    for row, (law, weight) in enumerate(zip(laws, weights.tolist(), strict=True)):
        if not (isinstance(law, Compound) and weight > 0 and (rate := poisson_rate(law.count)) is not None):
            continue
        inner, deductible, limit = uncovered(law.claims)
        if isinstance(inner, Empirical) or is_table(inner):
            own = as_margin(law.claims, "The claim law")
            if own.horizon == math.inf and own.support.lower >= 0:
                atoms.append(
                    np.array([np.full(len(own.atoms), row), weight * own.atoms.values, rate * own.atoms.masses])
                )
        elif (known := family(inner)) and hasattr(inner, "dist") and overrides(inner, "_cdf", "_sf"):
            name, shapes, loc, scale = known
            entry = (
                row,
                rate,
                deductible is not None,
                weight * (loc - (deductible or 0)),
                weight * scale,
                weight * limit,
            )
            by_family.setdefault(name, []).append((*entry, *shapes))
    stacks = [_stack(name, np.array(entries).T) for name, entries in by_family.items() if name not in SLOW_FAMILIES]
    stacks = [stack for stack in stacks if len(stack.rows)]
    rate = sum(own[2].sum() for own in atoms) + sum(stack.rates.sum() for stack in stacks)
    index = np.unique(np.concatenate([*(own[0] for own in atoms), *(stack.rows for stack in stacks)])).astype(np.intp)
    for stack in stacks:
        atoms.append(np.array([stack.rows, 0 * stack.rates, stack.rates * stack.call("cdf", np.zeros(1))]))
        atoms.append(np.array([stack.rows, stack.limits, stack.rates * stack.call("sf", stack.limits)]))
    table = np.hstack(atoms)
    return (
        Rows(index, tuple(stacks), table[:, table[2] > 0], float(rate)) if len(index) >= FEWEST_ROWS and rate else None
    )


def _stack(name: str, table: Array) -> Stack:
    lowest = getattr(stats, name).support(*table[6:], loc=table[3], scale=table[4])[0]
    table = table[:, (lowest >= 0) | (table[2] > 0)]
    return Stack(name, table[0].astype(np.intp), table[1], table[6:], table[3], table[4], table[5])
