"""A density with its errors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from postmarg.core.batches import BATCHES, stderr_of
from postmarg.core.jit import compiled
from postmarg.core.types import Array
from postmarg.posterior.density.scale import Scale
from postmarg.posterior.density.spline import LogSpline, interval_of
from postmarg.posterior.density.stored import ArrayReader, ArrayWriter, Entry
from postmarg.posterior.tables.grid import CELLS, Grid

LOG_NOTHING = -700.0  # near the least log that double precision can exponentiate
VAST = 1e30  # a deviation that still fits single precision
LARGEST_LOG_DENSITY = 300  # at a pole; the square of its error must stay finite
LEVEL = 0.05  # a density that goes like d^(α − 1), with α this near to one, is taken as finite at the bound
LEAST_MEASURED = 0.1  # a share of the variance that gives 3,100 degrees of freedom, where t is normal
JUST_BEYOND = 0.01  # on the working scale, whose unit is about a standard deviation
WORSE_THAN_COUNTING = 1.5  # a ratio of errors; useless gradients give one, and 32 batches measure it to 13%
BINOMIAL_RANGE = (0.05, 0.95)  # of the cdf; beyond it, too few draws are counted for √(p(1 − p)/n) to be a yardstick


@dataclass(frozen=True, eq=False)
class Curve:
    """f = q · ratio on the working scale, with the ratio linear in each cell.

    Attributes
    ----------
    ratio : ndarray, shape (nodes,)
    deviations : ndarray, shape (rows, nodes)
        Independent errors of `ratio`. The standard error of any linear function of f is the
        root sum of squares of that function over the rows.
    seen : ndarray, shape (pieces, 2)
        The stretches of the working scale that the draws cover. Elsewhere f is extrapolated.
    closed : (bool, bool)
        Whether f is zero beyond each outer knot.
    local_error : ndarray, shape (nodes,), optional
        A further error of `ratio`, on so small a scale that it averages out of any probability.
    has_pole : bool
        Whether f has a pole, or a cusp, at zero on the working scale. Within one unit of it, its height is unknown.
    """

    scale: Scale
    log_q: LogSpline
    ratio: Array
    deviations: Array
    seen: Array
    closed: tuple[bool, bool]
    local_error: Array | None = None
    has_pole: bool = False

    @property
    def nodes(self) -> Array:
        """The edges of the cells."""
        return self.log_q.nodes

    @property
    def masses(self) -> Array:
        """The mass that a unit ratio at each node adds."""
        return self.log_q.node_masses

    @cached_property
    def degrees_of_freedom(self) -> float:
        """Those of the standard error, by Satterthwaite's formula on the typical share that batch means have in it.

        The first rows of `deviations` are the batches. The other terms are computed, and do not vary by chance.
        """
        if len(self.seen) > 1 or self.local_error is None:  # separate modes have batches of their own
            return BATCHES - 1
        measured = stderr_of(self.deviations[:BATCHES]) ** 2
        shares = measured / (measured + stderr_of(self.deviations[BATCHES:]) ** 2 + self.local_error**2 + 1e-300)
        return (BATCHES - 1) / max(float((self.masses * self.ratio) @ shares), LEAST_MEASURED) ** 2

    def locate(self, x: Array) -> tuple[Array, Array]:
        """Return the cell of each point, and its place in it from 0 to 1."""
        position = np.interp(x, self.log_q.knots, CELLS * np.arange(len(self.log_q.knots)))
        cell = np.minimum(position.astype(np.intp), len(self.ratio) - 2)
        return cell, position - cell

    def density(self, x: Array) -> Array:
        """Return the density on the user's scale at working points, and its standard error, a row each."""
        rows = _between_nodes(self.nodes, self.ratio, self._products, x)
        return rows * np.exp(np.minimum(self.log_q(x) - self.scale.log_jacobian(x), LARGEST_LOG_DENSITY))

    @cached_property
    def _products(self) -> Array:
        """The variance of the ratio at each node, and its covariance with that at the next."""
        local = np.zeros(len(self.ratio)) if self.local_error is None else self.local_error
        return _neighbour_products(self.deviations.astype(np.float32, order="C", copy=False), local)

    def pdf(self, y: Array) -> tuple[Array, Array]:
        """Return the density and its standard error at points of the support."""
        x = self.scale.forward(y)
        value, stderr = self.density(np.clip(x, -1e100, 1e100))
        if (unseen := self._outside(x) & ~(self.has_pole & (np.abs(x) < 1))).any():
            ends = self.log_q.knots[[0, -1]]
            value[(self.closed[0] & (x < ends[0])) | (self.closed[1] & (x > ends[1]))] = 0
            value[unseen], error = self._extrapolated(x[unseen], value[unseen])
            stderr[unseen] = error + np.where(np.isinf(x[unseen]), 0, stderr[unseen])
        return value, stderr

    def _extrapolated(self, x: Array, value: Array) -> tuple[Array, Array]:
        """Return the density beyond the draws, and half its distance from the last value seen."""
        edges = self.seen.ravel()
        nearest = np.abs(np.clip(x[:, None], edges[0], edges[-1]) - edges).argmin(axis=1)
        at_edge = self.density(edges)[0][nearest]
        just_beyond = edges + JUST_BEYOND * np.tile([-1, 1], len(self.seen))
        log_q, log_jacobian = self.log_q, self.scale.log_jacobian
        shrinking = log_jacobian(edges) - log_jacobian(just_beyond)
        rise = log_q(just_beyond) - log_q(edges) + shrinking
        # Towards a bound, rise / shrinking is 1 − α for a density that goes like d^(α − 1).
        falling, level = (rise < 0)[nearest], (np.abs(rise) < LEVEL * shrinking)[nearest]
        # A density that falls as it leaves the draws keeps falling, whatever the Jacobian does far out.
        value = np.where(falling, np.minimum(value, at_edge), value)
        on_bound = np.isinf(x) & ~np.where(x < 0, *self.closed)
        value[on_bound] = np.select([level, falling], [at_edge, 0], np.inf)[on_bound]
        return value, np.where(on_bound & level, at_edge, np.abs(at_edge - value)) / 2

    def unseen(self, y: Array) -> Array:
        """Say which points lie beyond the draws."""
        x = self.scale.forward(y)
        return self._outside(x) | (self.has_pole & (np.abs(x) < 1))

    def _outside(self, x: Array) -> Array:
        return np.searchsorted((self.seen + np.array([-1e-9, 1e-9])).ravel(), x) % 2 == 0

    def as_curve(self) -> "Curve":
        """Return the curve itself."""
        return self

    def stored(self, arrays: ArrayWriter) -> Entry:
        """Return the entries that a saved result holds."""
        own = {"knots": self.log_q.knots, "cubics": self.log_q.cubics, "ratio": self.ratio}
        own |= {"noise": self.deviations, "seen": self.seen}
        if self.local_error is not None:
            own["local_error"] = self.local_error
        places = {name: arrays.put(array) for name, array in own.items()}
        return {"closed": list(map(bool, self.closed)), "has_pole": self.has_pole, **places, **self.scale.stored()}

    @classmethod
    def from_stored(cls, entry: Entry, arrays: ArrayReader) -> "Curve":
        """Undo `stored`."""
        knots, cubics, ratio, deviations, seen = (
            arrays.get(entry[name]) for name in ("knots", "cubics", "ratio", "noise", "seen")
        )
        below, above = entry["closed"]
        local_error = arrays.get(entry["local_error"]) if "local_error" in entry else None
        scale, log_q = Scale.from_stored(entry), LogSpline(knots.copy(), cubics.copy())
        return cls(scale, log_q, ratio, deviations, seen, (below, above), local_error, entry.get("has_pole", False))


@compiled
def _neighbour_products(deviations: Array, local: Array) -> Array:
    out = np.zeros((2, len(local)))
    for row in range(len(deviations) + 1):
        for j in range(len(local)):
            out[0, j] += (local[j] if row == len(deviations) else np.float64(deviations[row, j])) ** 2
        for j in range(len(local) - 1):
            own = local[j] if row == len(deviations) else np.float64(deviations[row, j])
            out[1, j] += own * (local[j + 1] if row == len(deviations) else np.float64(deviations[row, j + 1]))
    return out


@compiled
def _between_nodes(nodes: Array, ratio: Array, products: Array, x: Array) -> Array:
    out, j = np.empty((2, len(x))), 0
    for i in range(len(x)):
        if not nodes[j] <= x[i] < nodes[j + 1]:
            j = interval_of(nodes, x[i])
        t = min(max((x[i] - nodes[j]) / (nodes[j + 1] - nodes[j]), 0.0), 1.0)
        variance = (1 - t) * ((1 - t) * products[0, j] + 2 * t * products[1, j]) + t * t * products[0, j + 1]
        out[0, i], out[1, i] = ratio[j] * (1 - t) + ratio[j + 1] * t, np.sqrt(abs(variance))
    return out


def typical_error(curve: Curve) -> float:
    """Return the integral of the density's standard error."""
    return float(curve.masses @ stderr_of(curve.deviations))


def is_worse_than_counting(curve: Curve, effective_draws: float) -> bool:
    """Say whether the cdf is on average less precise than the share of as many independent draws would be."""
    masses = curve.ratio * curve.masses
    p = np.minimum(np.maximum(masses.cumsum(), BINOMIAL_RANGE[0]), BINOMIAL_RANGE[1])
    errors = stderr_of((curve.deviations * curve.masses).cumsum(axis=1))
    return not masses @ (errors / np.sqrt(p * (1 - p) / effective_draws)) < WORSE_THAN_COUNTING


def squared_error(curve: Curve, y: Array) -> float:
    """Return the integral of the density's squared standard error, between increasing points on the user's scale."""
    return float(np.trapezoid(curve.pdf(y)[1] ** 2, y))


def normalised(curve: Curve) -> Curve:
    """Remove negative values, which occur only where there are no draws, and make the mass one."""
    ratio = np.maximum(curve.ratio, 0)
    mass = curve.masses @ ratio
    ratio /= mass
    local_error = None if curve.local_error is None else curve.local_error / mass
    deviations = without_mass(np.divide(curve.deviations, mass, dtype=float, order="C"), curve.masses, ratio)
    return replace(curve, ratio=ratio, deviations=deviations, local_error=local_error)


@compiled
def without_mass(rows: Array, masses: Array, ratio: Array) -> Array:
    """Return deviations that leave the total mass alone, in single precision. NaN counts as no deviation."""
    out = np.empty(rows.shape, np.float32)
    for k in range(len(rows)):
        mass = 0.0
        for j in range(len(ratio)):
            mass += masses[j] * (min(max(rows[k, j], -VAST), VAST) if rows[k, j] == rows[k, j] else 0.0)
        for j in range(len(ratio)):
            out[k, j] = min(max((rows[k, j] if rows[k, j] == rows[k, j] else 0.0) - mass * ratio[j], -VAST), VAST)
    return out


def curve_on_grid(
    scale: Scale, grid: Grid, ends: tuple[float, float], cubics: Array, ratio: Array, deviations: Array
) -> Curve:
    """Build a normalised curve, with a tail on each open end."""
    log_q = LogSpline(grid.knots, cubics).with_tails(ends, grid.closed)
    below, above = int(not grid.closed[0]), int(not grid.closed[1])
    index = np.arange(-CELLS * below, len(ratio) + CELLS * above)
    ratio, deviations = ratio.take(index, mode="clip"), deviations.take(index, axis=1, mode="clip")
    seen = np.array([[grid.knots[below], grid.knots[-1 - above]]])
    return normalised(Curve(scale, log_q, ratio, deviations, seen, grid.closed))


def join(pieces: Sequence[Curve], shares: Array, share_deviations: Array) -> Curve:
    """Mix curves that lie apart, in shares whose errors are the rows of `share_deviations`."""
    knots = np.concatenate([piece.log_q.knots for piece in pieces])
    gap = np.array([[LOG_NOTHING, 0, 0, 0]])
    cubics = np.concatenate([part for piece in pieces for part in (gap, piece.log_q.cubics)][1:])
    ratio, local_error = np.zeros((2, (len(knots) - 1) * CELLS + 1))
    rows = np.cumsum([len(share_deviations), *(len(piece.deviations) for piece in pieces)])
    deviations = np.zeros((rows[-1], len(ratio)), dtype=np.float32)
    start = 0
    for index, piece in enumerate(pieces):
        nodes = slice(start, start + len(piece.ratio))
        ratio[nodes] = shares[index] * piece.ratio
        local_error[nodes] = 0 if piece.local_error is None else shares[index] * piece.local_error
        deviations[: len(share_deviations), nodes] = np.outer(share_deviations[:, index], piece.ratio)
        deviations[rows[index] : rows[index + 1], nodes] = shares[index] * piece.deviations
        start = nodes.stop + CELLS - 1
    seen = np.concatenate([piece.seen for piece in pieces])
    closed = (pieces[0].closed[0], pieces[-1].closed[1])
    return Curve(pieces[0].scale, LogSpline(knots, cubics), ratio, deviations, seen, closed, local_error)
