"""The parts of a sum's law that are added exactly, because a lattice would blur them.

- The atoms: outcomes in which every claim lies on an atom of its law.
- The singles: outcomes with just one claim that is not zero, which carry that law's own jumps and spikes.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from postmarg.core.types import Array
from postmarg.sums.margins.base import Atoms
from postmarg.sums.margins.discrete import Discrete, common_unit
from postmarg.sums.numerics.logs import leave_one_out
from postmarg.sums.requests.simulation import Kind
from postmarg.sums.transform.total import Block, Total

TIE = 1e-12  # relative: values this close are one atom, since 0.1 + 0.2 is not quite 0.3
RAREST_COUNT = 1e-60  # that a list of atoms includes
_ZERO = Discrete(np.zeros(1), np.ones(1))


def on_atoms(total: Total, only_zero: bool) -> Total:
    """Return the sum on the event that every claim lies on an atom, or that every claim is zero."""
    blocks = []
    for block in total.blocks:
        atoms = block.law.atoms
        if only_zero or not len(atoms):
            blocks.append(Block(block.count, _ZERO, float(atoms.mass_at(0.0))))
        elif block.law.is_discrete:
            blocks.append(block)
        else:
            blocks.append(Block(block.count, Discrete(atoms.values, atoms.masses / atoms.below[-1]), atoms.below[-1]))
    return Total(tuple(blocks), total.shift)


def log_probability(total: Total) -> float:
    """Return the log probability of the event on which a sum is defined."""
    return float(sum(block.cumulant(np.zeros(1))[0] for block in total.blocks))


def unit_of(atomic: Total) -> float | None:
    """Return the step of a lattice that holds all the atoms, if there is one."""
    return common_unit(np.concatenate([block.law.atoms.values for block in atomic.blocks]))


def _counts(block: Block) -> tuple[Array, Array]:
    """Return the counts that matter, with their probabilities on the block's event."""
    table = block.count.table
    weights = table.probabilities * block.share**table.values
    matters = weights >= RAREST_COUNT * weights.max()
    return table.values[matters], weights[matters]


def listing_work(atomic: Total) -> float:
    """Return about how many sums `listed` would form."""
    log_size, work = 0.0, 0.0
    for block in atomic.blocks:
        kinds, counts = len(block.law.atoms), _counts(block)[0]
        if block.law.horizon < math.inf or block.count.table.missing:
            return math.inf
        if kinds > 1:
            # The number of ways to draw up to n claims of so many kinds, regardless of order.
            log_ways = special.gammaln(counts[-1] + kinds + 1) - special.gammaln([counts[-1] + 1, kinds + 1]).sum()
            work += np.exp(log_ways) + 500 * counts[-1]  # a NumPy call costs as much as 500 values
            log_size += log_ways
        elif block.law.atoms.values[0]:
            log_size += math.log(len(counts))
    return float(work + np.exp(log_size))


def listed(atomic: Total) -> Atoms:
    """Return every value of the sum with its probability, by convolving the atoms one claim at a time."""

    def convolved(first: Atoms, second: Atoms) -> Atoms:
        return merged(np.add.outer(first.values, second.values).ravel(), np.outer(first.masses, second.masses).ravel())

    def merged(values: Array, masses: Array) -> Atoms:
        return Atoms.merged(values, masses, TIE * smallest_atom(atomic))

    whole = _ZERO.atoms
    for block in atomic.blocks:
        (counts, weights), claim = _counts(block), block.law.atoms
        if len(claim) == 1:
            whole = convolved(whole, merged(counts * claim.values[0], weights))
            continue
        powers = [_ZERO.atoms]
        for _ in range(int(counts[-1])):
            powers.append(convolved(powers[-1], claim))
        values = np.concatenate([powers[int(n)].values for n in counts])
        masses = np.concatenate([weight * powers[int(n)].masses for n, weight in zip(counts, weights, strict=True)])
        whole = convolved(whole, merged(values, masses))
    return whole


def smallest_atom(total: Total) -> float:
    """Return the least size of a claim's atom, other than zero; 0 if there is none."""
    sizes = np.abs(np.concatenate([block.law.atoms.values for block in total.blocks]))
    return float(sizes[sizes > 0].min()) if sizes.any() else 0.0


def read_atoms(atoms: Atoms, kind: Kind, x: Array) -> Array:
    """Return the upper tail or the stop-loss premium of some atoms. They have no density."""
    if kind == "pdf" or not len(atoms):
        return np.zeros(len(x))
    if kind == "tail":
        return atoms.tail(x, upper=True)
    at_atoms = np.append(np.cumsum((np.diff(atoms.values) * atoms.above[1:-1])[::-1])[::-1], 0)
    k = np.minimum(np.searchsorted(atoms.values, x), len(atoms) - 1)
    return at_atoms[k] + np.maximum(atoms.values[k] - x, 0) * atoms.above[k]


@dataclass(frozen=True, eq=False)
class Parts:
    """A sum, and the `atomic` part of it that is known exactly. The singles are those that it does not include."""

    total: Total
    atomic: Total

    @cached_property
    def has_atoms(self) -> bool:
        """Whether the atomic part has any mass."""
        return log_probability(self.atomic) > -700

    @cached_property
    def singles(self) -> list[tuple[int, float]]:
        """Each block that can hold the only claim that is not zero, with the weight on its law."""
        pairs = [(block, np.log(block.law.atoms.mass_at(np.zeros(1)))) for block in self.total.blocks]
        others = leave_one_out(np.add, np.array([block.cumulant(zero) for block, zero in pairs]), 0.0)[:, 0]
        weights = np.exp(others + [block.log_slope(zero)[0] for block, zero in pairs])
        blocks = zip(self.total.blocks, self.atomic.blocks, weights, strict=True)
        return [
            (b, float(weight)) for b, (own, kept, weight) in enumerate(blocks) if weight > 1e-290 and own is not kept
        ]

    @cached_property
    def has_rest(self) -> bool:
        """Whether anything is left for the lattice."""
        blocks = zip(self.total.blocks, self.atomic.blocks, strict=True)
        is_whole = all(own is kept or not own.claims for own, kept in blocks)
        return not is_whole and sum(block.count.range[1] for block in self.total.blocks) > 1

    def read_singles(self, kind: Kind, x: Array, past_ties: Array) -> Array:
        """Return the singles' share of a quantity at x. Atoms are compared with `past_ties`."""
        value = np.zeros(len(x))
        for b, weight in self.singles:
            block, kept = self.total.blocks[b], self.atomic.blocks[b]
            if kind == "pdf":
                value += weight * np.exp(block.law.logpdf(x))
                continue
            at = past_ties if kind == "tail" and len(block.law.atoms) else x
            # The part without atoms is read twice past the ties, and followed back to x.
            points = np.array([at, at + np.nan_to_num(at - x)])
            whole = block.law.tail(points, upper=True) if kind == "tail" else block.excess(points)
            near, far = whole - kept.share * np.reshape(read_atoms(kept.law.atoms, kind, points.ravel()), points.shape)
            value += weight * np.maximum(near + np.clip(near - far, -1e-8 * near, 1e-8 * near), 0)
        return value
