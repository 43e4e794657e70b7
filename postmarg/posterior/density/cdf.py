"""Probabilities and quantiles of a curve, on its working scale. Row 0 is the value, and the rest its deviations."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from postmarg.core.batches import stderr_of
from postmarg.core.jit import compiled
from postmarg.core.types import Array
from postmarg.posterior.density import skew
from postmarg.posterior.density.curve import Curve
from postmarg.posterior.density.spline import interval_of, masses_in_a_cell

# A quantile stretches the error of its probability by any factor, so all the way out to the promised distance.
STRETCHED = skew.FAR_OFF
MOST_STEPS = 41  # five are usual
PLAIN_STEPS = 5  # of false position, before bisection takes every other one
TOLERANCE = 1e-8  # of the nearer tail, which is far under any standard error
_OUTWARDS_AND_INWARDS = np.array([[-1.0], [1.0]])


@dataclass(frozen=True, eq=False)
class CdfTable:
    """A curve with its mass below, and above, each node. Both are summed from their own end.

    Each table has a row for each node: the value, and then its deviations.
    """

    curve: Curve
    nodes: Array
    ratio: Array
    below: Array

    @cached_property
    def above(self) -> Array:
        """The mass above each node."""
        lower, upper = self.curve.log_q.edge_masses[:, ::-1]
        return _accumulated(self.ratio[::-1].copy(), np.array([upper, lower]))[::-1].copy()

    @property
    def arrays(self) -> tuple[Array, Array, Array, Array]:
        """What the compiled loops take of it."""
        return self.nodes, self.curve.log_q.cubics, self.ratio, self.below

    def tail(self, x: Array, upper: bool = False) -> Array:
        """Return the mass below each point, or above it."""
        return _tails(*self.arrays[:3], self.above if upper else self.below, np.ravel(x), upper).T

    def cdf(self, x: Array) -> Array:
        """Return the mass below each point, without its deviations."""
        return _cdf(*self.arrays, np.ravel(x))

    def on_user_scale(self, y: Array) -> Array:
        """Return the mass below points on the user's scale."""
        scale = self.curve.scale
        return self.tail(scale.forward(scale.support.clip(y)))

    def between(self, low: Array, high: Array) -> Array:
        """Return the mass of each interval, from the nearer tail."""
        from_above = self.tail(low, upper=True) - self.tail(high, upper=True)
        return np.where(self.cdf(low) > 0.5, from_above, self.tail(high) - self.tail(low))

    def inverse(self, p: Array) -> Array:
        """Return the points at which the cdf reaches p, by false position within a cell."""
        return _inverse(*self.arrays, np.ravel(p))

    def quantile(self, p: Array, origin_deviations: Array | float = 0.0) -> tuple[Array, Array]:
        """Return quantiles and their standard errors on the user's scale.

        The error is read off by inverting p ± 2 se. That is se / f, and it spans a gap where f is zero. In a
        heavy tail the error is so skewed that this is not enough: see `skew`.
        """
        x = self.inverse(p)
        error = stderr_of(self.tail(x)[1:] - origin_deviations)
        nearer = np.maximum(np.minimum(p, 1 - p), 1e-300)
        rare = nearer * skew.rare_ratio(_OUTWARDS_AND_INWARDS * (error / nearer), STRETCHED)
        others = self.inverse(
            np.concatenate([p + 2 * _OUTWARDS_AND_INWARDS * error, np.where(p < 0.5, rare, 1 - rare)])
        )
        y = self.curve.scale.inverse(np.concatenate([x, others])).reshape(5, -1)
        low, high, outwards, inwards = np.abs(y[1:] - y[0])
        return y[0], np.maximum((low + high) / 4, np.maximum(outwards, inwards) / skew.FAR_OFF)


def cdf_table(curve: Curve) -> CdfTable:
    """Accumulate a curve, scaled to have mass one."""
    ratio = np.empty((len(curve.ratio), 1 + len(curve.deviations)))
    ratio[:, 0], ratio[:, 1:] = curve.ratio, curve.deviations.T
    ratio *= 1 / (curve.masses @ curve.ratio)
    return CdfTable(curve, curve.nodes, ratio, _accumulated(ratio, curve.log_q.edge_masses))


@compiled
def _accumulated(ratio: Array, edge_masses: Array) -> Array:
    out = np.zeros(ratio.shape)
    for j in range(len(out) - 1):
        lower, upper, before, after = edge_masses[0, j], edge_masses[1, j], out[j], out[j + 1]
        for k in range(len(before)):
            after[k] = before[k] + lower * ratio[j, k] + upper * ratio[j + 1, k]
    return out


@compiled
def _part_of_a_cell(nodes: Array, cubics: Array, x: float, upper: bool) -> tuple[int, float, float]:
    """Return a point's cell, and the mass on one side of it there from a unit ratio at each of the cell's edges."""
    cell = interval_of(nodes, x)
    width = nodes[cell + 1] - nodes[cell]
    place = 0.0 if x <= nodes[cell] else 1.0 if x >= nodes[cell + 1] else (x - nodes[cell]) / width
    to_lower, to_upper = masses_in_a_cell(cubics, cell, place if upper else 0.0, 1 - place if upper else place, width)
    return cell, to_lower, to_upper


@compiled
def mass_below(nodes: Array, cubics: Array, ratio: Array, below: Array, x: float) -> float:
    """Return the cdf at one point, from `CdfTable.arrays`."""
    cell, to_lower, to_upper = _part_of_a_cell(nodes, cubics, x, False)
    return below[cell, 0] + to_lower * ratio[cell, 0] + to_upper * ratio[cell + 1, 0]


@compiled
def _cdf(nodes: Array, cubics: Array, ratio: Array, below: Array, x: Array) -> Array:
    out = np.empty(len(x))
    for i in range(len(x)):
        out[i] = mass_below(nodes, cubics, ratio, below, x[i])
    return out


@compiled
def _tails(nodes: Array, cubics: Array, ratio: Array, beyond: Array, x: Array, upper: bool) -> Array:
    out = np.empty((len(x), ratio.shape[1]))
    for i in range(len(x)):
        cell, to_lower, to_upper = _part_of_a_cell(nodes, cubics, x[i], upper)
        for k in range(ratio.shape[1]):
            out[i, k] = beyond[cell + upper, k] + to_lower * ratio[cell, k] + to_upper * ratio[cell + 1, k]
    return out


@compiled
def _inverse(nodes: Array, cubics: Array, ratio: Array, below: Array, p: Array) -> Array:
    out = np.empty(len(p))
    for i in range(len(p)):
        cell = 0
        while cell < len(nodes) - 2 and below[cell + 1, 0] < p[i]:
            cell += 1
        low, high, at_low, at_high = nodes[cell], nodes[cell + 1], below[cell, 0], below[cell + 1, 0]
        target = min(max(p[i], at_low), at_high)
        for step in range(MOST_STEPS):
            # False position stalls in a cell over which the density falls steeply, so bisection helps it along.
            share = 0.5 if step >= PLAIN_STEPS and step % 2 else (target - at_low) / max(at_high - at_low, 1e-300)
            out[i] = low + (high - low) * share
            value = mass_below(nodes, cubics, ratio, below, out[i])
            if abs(value - target) <= TOLERANCE * min(target, 1 - target) + 1e-14:
                break
            low, at_low, high, at_high = (
                (out[i], value, high, at_high) if value < target else (low, at_low, out[i], value)
            )
    return out
