"""A compound sum or a sum of independent terms as a margin, for use under a copula or inside another law."""

from functools import cached_property

import numpy as np

from postmarg.core.types import Array
from postmarg.sums.margins.base import Atoms, Precision
from postmarg.sums.margins.derived import moved
from postmarg.sums.margins.inverse import Tabulated
from postmarg.sums.margins.panels import Panels, Reading, roughness, tabulate
from postmarg.sums.transform.solvers import Fourier
from postmarg.sums.transform.total import Block, Total

DEPTH = 1e-18  # of the tails that the table reaches
TOLERANCE = 1e-7  # relative; the grids of the transform meet with steps of about this size
DENSITY_FACTOR = 30.0  # the derivative of a panel's polynomial magnifies its error by about this
MOST_ATOMS, MOST_PANELS = 2**18, 3000


class CompoundTerm(Tabulated):
    """The law of some blocks, tabulated from the transform when a function is first called."""

    name = "compound"

    def __init__(self, *blocks: Block) -> None:
        self.total = Total(blocks)
        self.key, self.support = tuple((block.count, block.law.key) for block in blocks), self.total.support
        self.is_continuous = False  # the density of a table has small jumps

    def weighted(self, weight: float) -> "CompoundTerm":
        """Return the sum of the weighted claims."""
        blocks = (Block(block.count, moved(block.law, 0, weight)) for block in self.total.blocks)
        return self if weight == 1 else CompoundTerm(*blocks)

    @cached_property
    def _solver(self) -> Fourier:
        return Fourier(self.total)

    @cached_property
    def _ends(self) -> tuple[float, float]:
        return self._solver.beyond(DEPTH, upper=False), self._solver.beyond(DEPTH, upper=True)

    @cached_property
    def moments(self) -> tuple[float, float]:
        return self.total.mean, self.total.variance

    @cached_property
    def atoms(self) -> Atoms:
        """All the atoms if they are few enough. Otherwise the table blurs those of two or more claims."""
        found = self._solver.atoms(*self._ends, MOST_ATOMS)
        return Atoms(found.values[found.masses > DEPTH], found.masses[found.masses > DEPTH])

    @cached_property
    def breaks(self) -> Array:
        own = np.unique(np.concatenate([super().breaks, *(block.law.breaks for block in self.total.blocks)]))
        return own[(own >= self._ends[0]) & (own <= self._ends[1])]

    def _smooth_tails(self, x: Array, upper: Array) -> tuple[Array, Array]:
        """Return the tail without the atoms, and its error."""
        value, error = np.zeros((2, *x.shape))
        for side in (False, True):
            at = x[:, upper == side]
            found = self._solver.read("tail", at.ravel(), side)
            # The solver counts an atom that is within rounding of a point.
            smooth = found[0] - self.atoms.tail(at.ravel() + 2e-12 * np.abs(at.ravel()), side)
            value[:, upper == side] = smooth.reshape(at.shape)
            error[:, upper == side] = np.minimum(found[1] + TOLERANCE * found[0], 1).reshape(at.shape)
        return value, error

    def _reading(self, nodes: Array) -> Reading:
        upper = nodes[0] >= self._solver.centre
        tails, errors = self._smooth_tails(nodes, upper)
        cumulative = np.where(upper, -1, 1) * (tails - tails[0])
        return Reading(cumulative, roughness(cumulative), errors.max(axis=0))

    @cached_property
    def _panels(self) -> Panels:
        (low, high), centre, width = self._ends, self._solver.centre, self._solver.width
        if self.atoms.below[-1] > 1 - 1e-13 and self.total.is_discrete:
            return tabulate(
                lambda nodes: Reading(0 * nodes, 0 * nodes[0], 0 * nodes[0]), np.array([low - 1, high + 1]), 1
            )
        outwards, inwards = width * 2.0 ** np.arange(-2, 400), width * 2.0 ** -np.arange(30)
        edges = np.concatenate([centre - outwards, centre + outwards, -inwards, inwards, [0, centre, low, high]])
        edges = np.union1d(edges, self.breaks if len(self.breaks) < MOST_PANELS / 2 else [])
        with np.errstate(all="ignore"):
            return tabulate(self._reading, edges[(edges >= low) & (edges <= high)], MOST_PANELS)

    @property
    def seeds(self) -> Array:
        return self._panels.edges

    @cached_property
    def precision(self) -> Precision:
        """The relative error is averaged over the law, atoms included: beside a kink it is large but short."""
        edges, masses = self._panels.edges, np.append(self._panels.masses, self.atoms.masses)
        x = np.append((edges[:-1] + edges[1:]) / 2, self.atoms.values)
        errors = self._smooth_tails(x[None], x >= self._solver.centre)[1][0]
        errors[: len(edges) - 1] += self._panels.misfits
        tails = np.minimum(self.tail(x, True), self.tail(x, False)) + self.atoms.mass_at(x) + DEPTH
        relative = TOLERANCE + abs(masses.sum() - 1) + masses @ np.minimum(errors / tails, 1)
        return Precision(float(relative), 10 * DEPTH, 10 * DEPTH, DENSITY_FACTOR)

    def tail(self, x: Array, upper: bool) -> Array:
        return np.minimum(self._panels.tail(x, upper) + self.atoms.tail(x, upper), 1)

    def logpdf(self, x: Array) -> Array:
        return np.log(self._panels.density(x))
