"""A margin that is known by its upper tail at some nodes."""

import math
from functools import cached_property

import numpy as np
from scipy import interpolate

from postmarg.core.support import Support
from postmarg.core.types import Array
from postmarg.sums.margins.base import Atoms, Precision
from postmarg.sums.margins.inverse import Tabulated


class Interpolated(Tabulated):
    """Some `atoms`, and a smooth part whose tail is cubic between `nodes`, with given `tails` and `densities` there."""

    def __init__(
        self, name: str, support: Support, table: tuple[Array, Array, Array], atoms: Atoms, precision: Precision
    ) -> None:
        nodes, tails, densities = table
        self.name, self.key, self.support, self.atoms, self.precision = name, self, support, atoms, precision
        self.nodes, self.is_continuous = nodes, False
        tails = np.maximum.accumulate(np.maximum(tails, 0)[::-1])[::-1]
        # Fritsch and Carlson's limit keeps each cubic from rising.
        secants = -np.diff(tails) / np.diff(nodes)
        most = 3 * np.minimum(np.append(secants, math.inf), np.append(math.inf, secants))
        self._mass, self._curve = tails[0], interpolate.CubicHermiteSpline(nodes, tails, -np.clip(densities, 0, most))

    @cached_property
    def breaks(self) -> Array:
        return np.union1d(super().breaks, self.nodes[:1])

    @property
    def seeds(self) -> Array:
        return np.union1d(self.nodes, self.atoms.values)

    def tail(self, x: Array, upper: bool) -> Array:
        smooth = np.clip(self._curve(np.clip(x, self.nodes[0], self.nodes[-1])), 0, self._mass) * (x < self.nodes[-1])
        return np.minimum((smooth if upper else self._mass - smooth) + self.atoms.tail(x, upper), 1)

    def logpdf(self, x: Array) -> Array:
        is_inside = (x > self.nodes[0]) & (x < self.nodes[-1])
        return np.log(np.maximum(-self._curve(np.where(is_inside, x, self.nodes[0]), 1), 0) * is_inside)
