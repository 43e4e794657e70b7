"""Claims on a lattice, and the tilted Fourier transform of their sum there."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from postmarg.core.types import Array
from postmarg.sums.margins.base import Margin
from postmarg.sums.numerics.logs import leave_one_out, log_sum
from postmarg.sums.transform.total import Block

TRACE = 1e-300  # of mass, which keeps logarithms finite when every claim is cut off
_GAUSS = 0.5 + np.array([[-1], [1]]) / np.sqrt(12)


def spread(law: Margin, nodes: Array) -> Array:
    """Split each claim between its two neighbours among increasing nodes, so that its mean is kept.

    The mass at a node is then the difference of the cdf's averages over the two cells beside it.
    Claims outside the nodes are left out.
    """
    if law.is_discrete:
        inside = (law.atoms.values >= nodes[0]) & (law.atoms.values <= nodes[-1])
        values, masses = law.atoms.values[inside], law.atoms.masses[inside]
        cell = np.minimum(np.searchsorted(nodes, values, side="right"), len(nodes) - 1) - 1
        upward = masses * ((values - nodes[cell]) / (nodes[cell + 1] - nodes[cell]))
        return np.bincount(np.append(cell, cell + 1), np.append(masses - upward, upward), len(nodes)).astype(float)
    # The knots resolve a spike, a jump, or a whole law that fits in one cell.
    knots = law.knots[slice(*np.searchsorted(law.knots, nodes[[0, -1]], side="right"))]
    edges = np.insert(nodes, np.searchsorted(nodes, knots), knots)
    widths = np.diff(edges)
    starts = np.arange(len(nodes)) + np.searchsorted(knots, nodes, side="right")
    # Each side of the median uses its own small tail, so that far masses keep their digits.
    middle = min(int(np.searchsorted(nodes, law.median)), len(nodes) - 1)
    points, split = edges[:-1] + widths * _GAUSS, starts[middle]
    tails = np.hstack([-law.tail(points[:, :split], upper=False), law.tail(points[:, split:], upper=True)])
    averages = np.add.reduceat(tails.mean(axis=0) * widths, starts[:-1]) / np.diff(nodes)
    before = nodes[:1] - 1e-13 * (np.abs(nodes[0]) + law.spread) * (len(law.atoms) > 0)  # keeps an atom on that node
    first = law.tail(before, True) if middle == 0 else -law.tail(before, False)
    is_beyond = law.median > nodes[-1]
    last = -law.tail(nodes[-1:], False) if is_beyond else law.tail(nodes[-1:], True)
    masses = -np.diff(np.concatenate([first, averages, last]))
    masses[middle] += middle > 0 and not is_beyond
    return np.maximum(masses, 0)


@dataclass(frozen=True, eq=False)
class Claims:
    """Masses at the nodes `first`, `first` + 1, ... of a lattice."""

    step: float
    first: int
    masses: Array

    @classmethod
    def of(cls, law: Margin, step: float, first: int, last: int, is_exact: bool) -> "Claims":
        """Put a law on some nodes. If `is_exact`, its atoms lie on the lattice but for rounding."""
        if not is_exact:
            return cls(step, first, spread(law, step * np.arange(first, last + 1)))
        place = np.round(law.atoms.values / step) - first
        inside = (place >= 0) & (place <= last - first)
        return cls(
            step,
            first,
            np.bincount(place[inside].astype(np.intp), law.atoms.masses[inside], last - first + 1).astype(float),
        )

    def coarsened(self) -> "Claims":
        """Return the same claims at twice the step. Both ends must be even nodes."""
        masses, halves = self.masses[::2].copy(), self.masses[1::2] / 2
        masses[:-1] += halves
        masses[1:] += halves
        return Claims(2 * self.step, self.first // 2, masses)

    @property
    def irregularity(self) -> float:
        """0 if the claims favour neither even nor odd nodes, as with a smooth law; 1 if they keep to one kind."""
        masses = np.where(np.arange(len(self.masses)) == -self.first, 0, self.masses)  # zero is on every lattice
        return float(abs(masses[::2].sum() - masses[1::2].sum()) / (masses.sum() + TRACE))

    def tilted(self, theta: float, size: int) -> tuple[float, Array]:
        """Return the log of the tilted mass, and the transform of the tilted law on a circle of `size` nodes."""
        index = self.first + np.arange(len(self.masses))
        log_tilted = np.log(self.masses) + theta * self.step * index
        if not (self.masses > 0).any():
            log_tilted[0] = np.log(TRACE) + theta * self.step * self.first
        log_mass = float(log_sum(log_tilted))
        return log_mass, fft.rfft(np.bincount(index % size, np.exp(log_tilted - log_mass), size))


@dataclass(frozen=True)
class CutOff:
    """What a measure has of claims beyond the lattice: the mass of that event, and the integral of the sum on it."""

    mass: float = 0.0
    total: float = 0.0

    def plus(self, weight: float, other: "CutOff") -> "CutOff":
        """Return this with a multiple of another added."""
        return CutOff(self.mass + weight * other.mass, self.total + weight * other.total)


def large_claim(block: Block, above: float, with_total: bool) -> CutOff:
    """Return P(X > above) and E[X; X > above]."""
    at = np.array([above])
    mass = float(block.law.tail(at, upper=True)[0])
    return CutOff(mass, float(block.excess(at)[0]) + above * mass if with_total and mass else 0.0)


def some_large_claim(blocks: Sequence[Block], cuts: Sequence[float], with_total: bool) -> CutOff:
    """Return the event that some claim exceeds its block's cut. Only positive terms are added."""
    log_none, own_totals, means = np.zeros((3, len(blocks)))
    for b, (block, cut) in enumerate(zip(blocks, cuts, strict=True)):
        large, n = large_claim(block, cut, with_total), block.count.table.values
        weights = block.count.table.probabilities * block.share**n
        weights = weights / (weights.sum() or 1)
        log_kept = np.log1p(-min(large.mass, 1 - 1e-16))
        log_none[b] = np.log1p(-min(weights @ -np.expm1(n * log_kept), 1))
        if with_total and block.claims:
            mean, others_kept = block.claim_moments[0], np.maximum(n - 1, 0) * log_kept
            own_totals[b] = (n * weights) @ (large.total * np.exp(others_kept) - mean * np.expm1(others_kept))
            means[b] = (n @ weights) * mean
    elsewhere = -np.expm1(leave_one_out(np.add, log_none[:, None], 0.0)[:, 0])
    whole = float(np.exp(sum(block.cumulant(np.zeros(1))[0] for block in blocks)))
    return CutOff(-whole * np.expm1(log_none.sum()), whole * (own_totals + (means - own_totals) * elsewhere).sum())
