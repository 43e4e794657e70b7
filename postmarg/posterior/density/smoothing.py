"""The curve smoothed, for finding its mode and its highest-density region.

An unbiased curve is rough on a small scale, and a maximum or a crossing would chase that
roughness. So the correction f/q is smoothed here, while the log-spline q keeps the shape.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from postmarg.core.jit import compiled
from postmarg.core.types import Array
from postmarg.posterior.density.cdf import CdfTable
from postmarg.posterior.density.spline import interval_of

SIGNIFICANT_Z = 2.5  # standard errors that a height must stand clear by: chance does that once in a hundred
KERNEL_REACH = 5  # standard deviations, beyond which a normal kernel is under four millionths of its height
POINTS_PER_CELL = 3  # the log-spline bends within a cell, though the ratio does not
NORMAL_PEAK = 0.4  # the height of the standard normal density


@dataclass(frozen=True, eq=False)
class SmoothedLogDensity:
    """The log density on the user's scale at working points `x`, smoothed, with its deviations."""

    x: Array
    height: Array
    deviations: Array

    @cached_property
    def stderr(self) -> Array:
        """That of the height."""
        return np.sqrt(np.vecdot(self.deviations.T, self.deviations.T))


@dataclass(frozen=True, eq=False)
class Landscape:
    """What the searches for the mode and for the region share."""

    cdf: CdfTable

    @cached_property
    def _seen(self) -> slice:
        seen = self.cdf.curve.seen
        return slice(*np.searchsorted(self.cdf.nodes, [seen[0, 0] - 1e-9, seen[-1, 1] + 1e-9]).tolist())

    @cached_property
    def grid(self) -> Array:
        """Working points over the range of the draws."""
        nodes = self.cdf.nodes[self._seen]
        return np.interp(
            np.arange(POINTS_PER_CELL * (len(nodes) - 1) + 1) / POINTS_PER_CELL, np.arange(len(nodes)), nodes
        )

    @cached_property
    def unsmoothed(self) -> Array:
        """The density on the grid, and its standard error."""
        return self.cdf.curve.density(self.grid)

    @cached_property
    def sd(self) -> float:
        """The standard deviation of a normal density that is as high as this one."""
        return NORMAL_PEAK / float((self.cdf.ratio[:, 0] * np.exp(self.cdf.curve.log_q(self.cdf.nodes))).max())

    @cached_property
    def _on_the_grid(self) -> Array:
        return self.log_spline(self.grid)

    def log_spline(self, x: Array) -> Array:
        """Return log q as a density on the user's scale, at working points."""
        return self.cdf.curve.log_q(x) - self.cdf.curve.scale.log_jacobian(x)

    def smoothed(self, width: float) -> SmoothedLogDensity:
        """Smooth the ratio at the nodes with a local straight line, which has no bias at an end. `width` is in sds."""
        rows = _local_line(self.cdf.nodes, self._seen.start, self._seen.stop, width * self.sd) @ self.cdf.ratio
        ratio, deviations = _relative_on_the_grid(rows, 1e-9 * rows[:, 0].max())
        return SmoothedLogDensity(self.grid, self._on_the_grid + np.log(ratio), deviations.T)

    def on_user_scale(self, x: Array) -> Array:
        """Map points back. A point on an end of the grid stands for the bound there, if there is one."""
        scale = self.cdf.curve.scale
        (below, above), y = scale.support.finite, scale.inverse(x)
        y = np.where(x <= self.grid[0], scale.support.lower, y) if below else y
        return np.where(x >= self.grid[-1], scale.support.upper, y) if above else y


@compiled
def _local_line(nodes: Array, start: int, stop: int, width: float) -> Array:
    """Return the smoother's matrix, with a row for each of some nodes."""
    out, last = np.zeros((stop - start, len(nodes))), len(nodes) - 1
    for i in range(start, stop):
        left, right = max(i - 1, 0), min(i + 1, last)
        own = max(width, (nodes[right] - nodes[left]) / (right - left) / 2)
        first, end = (
            interval_of(nodes, nodes[i] - KERNEL_REACH * own),
            interval_of(nodes, nodes[i] + KERNEL_REACH * own) + 2,
        )
        row, near, centre, inverse, s0, s1, s2 = (
            out[i - start, first:end],
            nodes[first:end],
            nodes[i],
            1 / own,
            0.0,
            0.0,
            1e-9,
        )
        for j in range(len(row)):
            offset = (near[j] - centre) * inverse
            row[j] = bell(offset)
            s0, s1, s2 = s0 + row[j], s1 + row[j] * offset, s2 + row[j] * offset * offset
        for j in range(len(row)):
            row[j] *= (s2 - s1 * (near[j] - centre) * inverse) * (1 / (s0 * s2 - s1 * s1))
    return out


@compiled
def bell(z: float) -> float:
    """Return (1 − z²/128)⁶⁴, which is within 0.005 of exp(−z²/2) and, unlike it, compiles to vector instructions."""
    value = 1 - z * z / 128 if z * z < 127 else 0.0
    for _ in range(6):
        value *= value
    return value


@compiled
def _relative_on_the_grid(rows: Array, least: float) -> tuple[Array, Array]:
    count = POINTS_PER_CELL * (len(rows) - 1) + 1
    ratio, deviations = np.empty(count), np.empty((count, rows.shape[1] - 1))
    for i in range(count):
        j = min(i // POINTS_PER_CELL, len(rows) - 2)
        t, lower, upper, own = i / POINTS_PER_CELL - j, rows[j, 1:], rows[j + 1, 1:], deviations[i]
        ratio[i] = max(rows[j, 0] * (1 - t) + rows[j + 1, 0] * t, least)
        a, b = (1 - t) / ratio[i], t / ratio[i]
        for k in range(len(own)):
            own[k] = a * lower[k] + b * upper[k]
    return ratio, deviations
