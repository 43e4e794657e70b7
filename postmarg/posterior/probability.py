"""Probabilities and quantiles of a curve, on its working scale. Row 0 is the value, and the rest its noise."""

from dataclasses import dataclass

import numpy as np

from postmarg.core.batches import stderr_of
from postmarg.core.types import Array
from postmarg.posterior.curve import Curve, edge_masses
from postmarg.posterior.spline import GAUSS_POINTS, GAUSS_WEIGHTS


@dataclass(frozen=True, eq=False)
class Masses:
    """A curve with its mass below, and above, each node. Both are summed from their own end."""

    curve: Curve
    nodes: Array
    rows: Array
    below: Array
    above: Array

    def tail(self, x: Array, upper: bool = False, rows: slice = slice(None)) -> Array:
        """Return the mass below each point, or above it."""
        x = np.clip(x, self.nodes[0], self.nodes[-1])
        cell = np.clip(np.searchsorted(self.nodes, x) - 1, 0, len(self.nodes) - 2)
        left, width = self.nodes[cell], self.nodes[cell + 1] - self.nodes[cell]
        start, length = (x, left + width - x) if upper else (left, x - left)
        points = start[:, None] + length[:, None] * GAUSS_POINTS
        terms = np.exp(self.curve.log_q(points)) * GAUSS_WEIGHTS * length[:, None]
        to_upper = (terms * (points - left[:, None])).sum(axis=1) / width
        partial = self.rows[rows, cell] * (terms.sum(axis=1) - to_upper) + self.rows[rows, cell + 1] * to_upper
        return partial + (self.above[rows, cell + 1] if upper else self.below[rows, cell])

    def cdf(self, x: Array) -> Array:
        """Return the mass below each point, without its noise."""
        return self.tail(x, rows=slice(1))[0]

    def between(self, low: Array, high: Array) -> Array:
        """Return the mass of each interval, from the nearer tail."""
        from_above = self.tail(low, upper=True) - self.tail(high, upper=True)
        return np.where(self.cdf(low) > 0.5, from_above, self.tail(high) - self.tail(low))

    def inverse(self, p: Array) -> Array:
        """Return the points at which the cdf reaches p, by false position within a cell."""
        cell = np.clip(np.searchsorted(self.below[0], p) - 1, 0, len(self.nodes) - 2)
        low, high, at_low, at_high = (
            self.nodes[cell],
            self.nodes[cell + 1],
            self.below[0, cell],
            self.below[0, cell + 1],
        )
        for _ in range(5):
            x = low + (high - low) * (np.clip(p, at_low, at_high) - at_low) / np.maximum(at_high - at_low, 1e-300)
            value = self.cdf(x)
            low, at_low = np.where(value < p, (x, value), (low, at_low))
            high, at_high = np.where(value < p, (high, at_high), (x, value))
        return x

    def quantile(self, p: Array, origin_noise: Array | float = 0.0) -> tuple[Array, Array]:
        """Return quantiles and their standard errors on the user's scale.

        The error is read off by inverting p ± 2 se. That is se / f, and it spans a gap where f is zero.
        """
        x = self.inverse(p)
        reach = 2 * stderr_of(self.tail(x)[1:] - origin_noise)
        low, high = self.inverse(np.concatenate([p - reach, p + reach])).reshape(2, -1)
        y, y_low, y_high = self.curve.scale.inverse(np.stack([x, low, high]))
        return y, np.maximum(y - y_low, y_high - y) / 2


def masses_of(curve: Curve) -> Masses:
    """Accumulate a curve, scaled to have mass one."""
    lower, upper = edge_masses(curve.log_q)
    rows = np.vstack([curve.ratio, curve.noise])
    cells = rows[:, :-1] * lower + rows[:, 1:] * upper
    rows, cells = rows / cells[0].sum(), cells / cells[0].sum()
    below = np.pad(np.cumsum(cells, axis=1), ((0, 0), (1, 0)))
    above = np.pad(np.cumsum(cells[:, ::-1], axis=1)[:, ::-1], ((0, 0), (0, 1)))
    return Masses(curve, curve.nodes, rows, below, above)
