"""A surface on a fine mesh, which is regular on the plane, and so follows a ridge on the user's scale."""

from dataclasses import dataclass, replace
from functools import cached_property

import contourpy
import numpy as np

from postmarg.core.batches import stderr_of
from postmarg.core.jit import compiled
from postmarg.core.types import Array
from postmarg.posterior.pairs.surface import Surface

# Each knot interval is cut into panels of Simpson's rule, of two cells. They are about this wide on the plane, whose
# unit is near an sd, and number between these limits for x, which has two sets of knots, and for v.
PANEL_WIDTH, PANELS = 0.1, ((1, 5), (2, 6))
TAIL_ERROR = 0.3  # of the influence that the extrapolated part has on the correlation
HALVINGS = 0.5 ** np.arange(1, 13)  # of the panel beside a bound
COARSE = 4  # errors vary slowly, so they are worked out at one node in so many


def _simpson(edges: Array) -> tuple[Array, Array, Array]:
    """Return the ends and the middles of panels, which run along the last axis, with two rules' weights.

    Simpson's alternate, which does not suit a region with an edge. The trapezoid rule's are even, and are corrected
    for its error h² f′ / 12 wherever the width h changes.
    """
    x, widths = np.repeat(edges, 2, axis=-1)[..., :-1], np.diff(edges)
    x[..., 1::2] += widths / 2
    simpson = np.zeros(x.shape)
    for start, share in enumerate((1 / 6, 4 / 6, 1 / 6)):
        simpson[..., start : start + 2 * widths.shape[-1] : 2] += share * widths
    cells = np.diff(x, prepend=x[..., :1], append=x[..., -1:])
    changes = np.diff(cells) / 12
    changes = np.concatenate([-changes[..., :1], changes, -changes[..., -1:]], axis=-1)
    return x, simpson, (cells[..., 1:] + cells[..., :-1]) / 2 + changes[..., :-2] - changes[..., 2:]


@dataclass(frozen=True, eq=False)
class Mesh:
    """The nodes have a row for each x and a column for each v. Those beyond a wall lie on it, and have no mass.

    Attributes
    ----------
    nodes : (ndarray, ndarray)
        The values of x and of v, before any wall.
    of_marginal : ndarray, shape (deviations, rows)
    y : ndarray, shape (2, rows, columns)
    log_density, unseen : ndarray, shape (rows, columns)
    masses, even_masses : ndarray, shape (rows, columns)
        By Simpson's rule, and by the trapezoid rule.
    """

    surface: Surface
    nodes: tuple[Array, Array]
    of_marginal: Array
    y: Array
    log_density: Array
    masses: Array
    even_masses: Array
    unseen: Array

    def in_logs(self, which: tuple[bool, bool]) -> "Mesh":
        """Return the density of the logarithms of either quantity, or of both, at the same nodes."""
        logs = np.log(np.maximum(self.y[list(which)], 1e-300)).sum(axis=0)
        return replace(self, log_density=self.log_density + logs)

    def deviations_of(self, weights: Array, group: Array | None = None, groups: int = 1) -> Array:
        """Return those of Σ weights · log f over each group of nodes, shaped (deviations, groups)."""
        tensor, (x, v) = self.surface.tensor, self.nodes
        sums, by_row = np.zeros((groups, *tensor.shape)), np.zeros((groups, len(x)))
        group = np.zeros(weights.shape, np.intp) if group is None else group
        _add_by_group(group, weights, tensor.first.local(x)[:2], tensor.second.local(v)[:2], sums, by_row)
        own = self.surface.deviations.reshape(-1, sums[0].size) @ sums.reshape(groups, -1).T.astype(np.float32)
        return np.vstack([own, self.of_marginal @ by_row.T])

    @cached_property
    def _coarse(self) -> tuple[Array, Array, Array]:
        """The deviations of log f at a few nodes, and the two matrices that interpolate from those to all."""
        tensor, few, spreads = self.surface.tensor, [], []
        for own in self.nodes:
            few.append(np.arange(0, len(own), COARSE))
            spreads.append(np.maximum(1 - np.abs(np.arange(len(own))[:, None] - few[-1]) / COARSE, 0))
        left, right = tensor.first.splines(self.nodes[0][few[0]]), tensor.second.splines(self.nodes[1][few[1]])
        along_x = np.repeat(self.of_marginal[:, few[0], None], len(right), axis=2)
        return np.concatenate([left @ self.surface.deviations @ right.T, along_x]), spreads[0], spreads[1]

    def error_beside(self, deviations: Array) -> Array:
        """Return the standard error of log f, less a number with the given deviations, at every node."""
        own, left, right = self._coarse
        return left @ stderr_of(own - deviations[:, None, None]) @ right.T

    def outline(self, values: Array, low: float, high: float = np.inf) -> list[Array]:
        """Return the closed curves, each shaped (points, 2), around where `values` lie between two levels."""
        generator = contourpy.contour_generator(self.y[0], self.y[1], values, fill_type="OuterOffset")
        polygons = zip(*generator.filled(low, high), strict=True)
        return [ring for points, offsets in polygons for ring in np.split(np.asarray(points), offsets[1:-1])]

    def correlation(self, draws: Array) -> tuple[float, float]:
        """Return Pearson's correlation and its standard error. Values far beyond the draws are pulled in."""
        low, high = draws.min(axis=1)[:, None, None], draws.max(axis=1)[:, None, None]
        y = np.clip(self.y, 2 * low - high, 2 * high - low)
        centred = y - np.sum(self.masses * y, axis=(1, 2), keepdims=True)
        centred /= np.abs(centred).max(axis=(1, 2), keepdims=True)  # so that no square overflows
        a, b = centred / np.sqrt(np.sum(self.masses * centred**2, axis=(1, 2), keepdims=True))
        value = float(np.sum(self.masses * a * b))
        influence = self.masses * (a * b - value * (a * a + b * b) / 2)
        error = stderr_of(self.deviations_of(influence))[0]
        return value, float(np.hypot(error, TAIL_ERROR * np.abs(influence[self.unseen]).sum()))


@compiled
def _add_by_group(
    group: Array, weights: Array, along: tuple[Array, Array], across: tuple[Array, Array], sums: Array, by_row: Array
) -> None:
    """Sum the weights by row, and times each product of splines. Each axis gives its intervals and its four heights."""
    for row in range(weights.shape[0]):
        for column in range(weights.shape[1]):
            own, weight = group[row, column], weights[row, column]
            by_row[own, row] += weight
            for a in range(4):
                for b in range(4):
                    sums[own, along[0][row] + a, across[0][column] + b] += (
                        weight * along[1][row, a] * across[1][column, b]
                    )


def _edges(knots: Array, panels: tuple[int, int], ends: tuple[float, float], near_bounds: bool) -> Array:
    """Return the edges of the panels along one axis, perhaps with ever smaller ones towards each bound."""
    counts = np.append(0, np.cumsum(np.clip(np.ceil(np.diff(knots) / PANEL_WIDTH), *panels)))
    edges = np.interp(np.arange(counts[-1] + 1), counts, knots)
    for end, beside in ((0, 1), (-1, -2)):
        if near_bounds and edges[end] == ends[end]:
            edges = np.union1d(edges, edges[end] + (edges[beside] - edges[end]) * HALVINGS)
    return edges


def mesh_of(surface: Surface, near_bounds: bool = False) -> Mesh:
    """Evaluate a surface on its fine mesh. A logarithmic axis needs more nodes `near_bounds`."""
    tensor, knots = surface.tensor, (np.unique(surface.held(surface.knots)), surface.tensor.second.knots)
    (x, widths, even_widths), (v, heights, even_heights) = (
        _simpson(_edges(*own, near_bounds)) for own in zip(knots, PANELS, surface.plane.ends, strict=True)
    )
    offset, of_marginal, _ = surface.along_x(x)
    if surface.plane.has_walls:
        within, heights, even_heights = _simpson(surface.slices(x, v[::2]))
        log_q = tensor.on_slices(surface.coefficients, x, within) + offset[:, None]
    else:
        within, log_q = v, tensor.first.splines(x) @ surface.coefficients @ tensor.second.splines(v).T + offset[:, None]
    (y, log_jacobian), q = surface.plane.inverse(x[:, None], within), np.exp(log_q - log_q.max())
    masses, even = q * heights * widths[:, None], q * even_heights * even_widths[:, None]
    unseen = log_q < surface.least_seen
    return Mesh(surface, (x, v), of_marginal, y, log_q - log_jacobian, masses / masses.sum(), even / even.sum(), unseen)
