"""A distribution function as one polynomial on each of many panels, which are split until they fit.

Each panel keeps its own mass, and both tails are summed from their own ends, so far tails keep their digits.
Nothing assumes one mode or a positive density: a gap is a panel without mass.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from postmarg.core.types import Array

DEGREE = 14  # a power law on [x, 2x] then fits to 5.8^−14 = 2e-11
NODES = -np.cos(np.pi * np.arange(DEGREE + 1) / DEGREE)
TO_SERIES = np.linalg.inv(chebyshev.chebvander(NODES, DEGREE))  # from values at the nodes to Chebyshev coefficients
INTEGRATE = chebyshev.chebval(NODES, chebyshev.chebint(TO_SERIES, lbnd=-1)).T  # to integrals from −1 up to the nodes
_TO_POWERS = np.array([np.pad(chebyshev.cheb2poly(np.eye(k + 1)[k]), (0, DEGREE - k)) for k in range(DEGREE + 1)]).T

TOLERANCE = 1e-11  # of a panel's mass, or of the smaller tail beside it
PARTS, ROUNDS = 4, 30  # into which a panel is split, and how often: enough to narrow a jump down to one float
NARROWEST = 16  # floats


@dataclass(frozen=True, eq=False)
class Reading:
    """What a source says of some panels, a column each.

    Attributes
    ----------
    cumulative : ndarray
        The mass from the left edge up to each node.
    misfit : ndarray
        How far that may be from a polynomial, or from the truth.
    noise : ndarray
        The misfit that no splitting can remove.
    """

    cumulative: Array
    misfit: Array
    noise: Array


Source = Callable[[Array], Reading]  # takes the nodes of some panels, a column each


def roughness(values: Array) -> Array:
    """Return the size of the last two Chebyshev coefficients of each column."""
    return np.abs(TO_SERIES[-2:] @ values).sum(axis=0)


def horner(coefficients: Array, column: Array, t: Array) -> Array:
    """Evaluate at each t the polynomial in its own column, lowest power first."""
    value = coefficients[-1].take(column)
    for row in coefficients[-2::-1]:
        value *= t
        value += row.take(column)
    return value


def split(left: Array, right: Array) -> tuple[Array, Array]:
    """Cut intervals into `PARTS` equal ones."""
    cuts = left + (right - left) * np.linspace(0, 1, PARTS + 1)[:, None]
    cuts[-1] = right
    return cuts[:-1].ravel(), cuts[1:].ravel()


def is_narrow(left: Array, right: Array) -> Array:
    """Say which intervals hold too few floats to be split."""
    return right - left <= NARROWEST * np.spacing(np.maximum(np.abs(left), np.abs(right)))


@dataclass(frozen=True, eq=False)
class Panels:
    """A measure without atoms, between increasing `edges`.

    Attributes
    ----------
    shares : ndarray
        The part of a panel's mass that lies up to each of its nodes.
    misfits : ndarray
        The error of each panel that was left unfinished, and zero for the rest.
    outside : tuple of float
        The mass below the first edge, and above the last.
    """

    edges: Array
    masses: Array
    shares: Array
    misfits: Array
    outside: tuple[float, float] = (0.0, 0.0)

    @cached_property
    def below(self) -> Array:
        """The mass below each edge."""
        return np.cumsum(np.append(self.outside[0], self.masses))

    @cached_property
    def above(self) -> Array:
        """The mass above each edge."""
        return np.cumsum(np.append(self.masses, self.outside[1])[::-1])[::-1]

    @cached_property
    def _powers(self) -> Array:
        return _TO_POWERS @ (TO_SERIES @ self.shares)

    def _locate(self, x: Array) -> tuple[Array, Array]:
        k = np.clip(np.searchsorted(self.edges, x) - 1, 0, len(self.masses) - 1)
        left = self.edges[k]
        return k, np.clip(2 * (x - left) / (self.edges[k + 1] - left) - 1, -1, 1)

    def tail(self, x: Array, upper: bool) -> Array:
        """Return the mass above x, or at or below it. What lies outside the edges counts as lying on them."""
        k, t = self._locate(x)
        share = np.where(np.abs(t) == 1, t > 0, np.clip(horner(self._powers, k, t), 0, 1))
        if upper:
            return np.where(x > self.edges[-1], 0, self.above[k + 1] + self.masses[k] * (1 - share))
        return np.where(x < self.edges[0], 0, self.below[k] + self.masses[k] * share)

    def density(self, x: Array) -> Array:
        """Return the derivative of the polynomials."""
        k, t = self._locate(x)
        slope = horner(self._powers[1:] * np.arange(1, DEGREE + 1)[:, None], k, t)
        inside = (x > self.edges[0]) & (x <= self.edges[-1])
        return np.where(inside, np.maximum(slope, 0) * 2 * self.masses[k] / np.diff(self.edges)[k], 0)


def tabulate(source: Source, edges: Array, most: int) -> Panels:
    """Split panels until each fits, the worst first, up to about `most` panels. One that never fits is linear."""
    left, right = edges[:-1], edges[1:]
    kept = np.empty((DEGREE + 5, 0))  # a column per panel: its edges, misfit and noise, and then `cumulative`
    for rounds_left in reversed(range(ROUNDS)):
        nodes = left + (right - left) * (1 + NODES[:, None]) / 2
        nodes[-1] = right
        found = source(nodes)
        table = np.hstack([kept, np.vstack([left, right, found.misfit, found.noise, found.cumulative])])
        table = table[:, np.argsort(table[0])]
        (left, right, misfit, noise), masses = table[:4], np.clip(table[-1], 0, 1)
        smaller_tail = np.minimum(np.cumsum(masses), np.cumsum(masses[::-1])[::-1])
        fits = misfit <= TOLERANCE * (masses + smaller_tail / 100) + noise + 1e-305
        wanted = np.flatnonzero(~fits & ~is_narrow(left, right))
        wanted = wanted[np.argsort(-misfit[wanted])[: max(most - len(left), 0) // PARTS]]
        if not (len(wanted) and rounds_left):
            break
        kept = np.delete(table, wanted, axis=1)
        left, right = split(left[wanted], right[wanted])
    is_sound = misfit < masses / 100
    shares = np.where(is_sound, table[4:] / np.where(is_sound, masses, 1), (1 + NODES[:, None]) / 2)
    return Panels(np.append(left, right[-1]), masses, shares, np.where(fits, 0, misfit))
