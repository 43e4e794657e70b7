"""Products of cubic B-splines on a box, with their quadrature and their roughness penalty.

A coefficient array is shaped (first axis, second axis). A matrix over the coefficients couples each one only with those
up to three places away, so it is held as a *stencil*: entry [i, j, a, b] couples (i, j) with (i + a, j + b − 3).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import interpolate, linalg, sparse

from postmarg.core.batches import BATCHES, batch_starts
from postmarg.core.jit import compiled
from postmarg.core.types import Array

POINTS = 4  # of the Gauss rule in each knot interval
FINE_CELLS = 7  # in each knot interval, for a rule that shares no point with that one
LARGEST_LOG = 50.0
GAUSS_POINTS, GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(POINTS)
# The penalty is ∫ η_xxx² + 3 η_xxy² + 3 η_xyy² + η_yyy², which leaves a normal law alone and favours no direction.
PENALTY_TERMS = ((3, 0, 1.0), (2, 1, 3.0), (1, 2, 3.0), (0, 3, 1.0))


def subdivided(knots: Array, cells: int) -> Array:
    """Return the edges of so many equal cells in each interval."""
    return np.interp(np.arange((len(knots) - 1) * cells + 1) / cells, np.arange(len(knots)), knots)


def gauss_rule(edges: Array) -> tuple[Array, Array]:
    """Return the points and weights that integrate between increasing edges, which run along the last axis."""
    half = np.diff(edges)[..., None] / 2
    points = edges[..., :-1, None] + half * (1 + GAUSS_POINTS)
    return points.reshape(*edges.shape[:-1], -1), (half * GAUSS_WEIGHTS).reshape(*edges.shape[:-1], -1)


@dataclass(frozen=True, eq=False)
class Axis:
    """The cubic B-splines between some knots."""

    knots: Array

    @property
    def size(self) -> int:
        """The number of splines."""
        return len(self.knots) + 2

    @cached_property
    def splines(self) -> interpolate.BSpline:
        """Gives a column for each spline."""
        return interpolate.BSpline(np.pad(self.knots, 3, mode="edge"), np.eye(self.size), 3)

    @cached_property
    def rule(self) -> tuple[Array, Array]:
        """The points and the weights of the quadrature."""
        return gauss_rule(self.knots)

    @cached_property
    def on_rule(self) -> list[Array]:
        """The splines and their three derivatives at the quadrature's points."""
        return [self.splines(self.rule[0], order) for order in range(4)]

    @cached_property
    def roughness(self) -> list[Array]:
        """For each order of derivative, a matrix R such that |R c|² is the integral of its square."""
        root_weights = np.sqrt(self.rule[1])[:, None]
        return [np.asarray(np.linalg.qr(rows * root_weights, mode="r")) for rows in self.on_rule]

    @cached_property
    def _cubics(self) -> Array:
        """The four splines of each interval as polynomials in the distance from its start: (powers, intervals, 4)."""
        own = np.arange(len(self.knots) - 1)[:, None]
        derivatives = [self.splines(self.knots[:-1], order)[own, own + np.arange(4)] for order in range(4)]
        return np.array(derivatives) / np.array([1, 1, 2, 6])[:, None, None]

    def local(self, x: Array) -> tuple[Array, Array, Array]:
        """Return each point's interval, and the heights and the slopes of the four splines that reach it."""
        interval = np.clip(np.searchsorted(self.knots, x) - 1, 0, len(self.knots) - 2)
        t, (c0, c1, c2, c3) = (x - self.knots[interval])[:, None], self._cubics.take(interval, axis=1)
        return interval, c0 + t * (c1 + t * (c2 + t * c3)), c1 + t * (2 * c2 + 3 * t * c3)


def _products(rows: Array, offsets: range) -> Array:
    """Return each column times the one at each offset from it, shaped (points, columns × offsets)."""
    padded, size = np.pad(rows, ((0, 0), (3, 3))), rows.shape[1]
    return np.stack([rows * padded[:, 3 + k : 3 + k + size] for k in offsets], axis=2).reshape(len(rows), -1)


@dataclass(frozen=True, eq=False)
class Tensor:
    """The products of the splines of two axes. Integrals keep between any `walls`, which give two v for each x."""

    first: Axis
    second: Axis
    walls: Callable[[Array], Array] | None = None

    def _inside(self, x: Array, v: Array) -> Array:
        """Return the share of each cell that lies between the walls, given the edges of the cells."""
        if self.walls is None:
            return np.ones(1)
        low, high = np.clip((self.walls(subdivided(x, 2 * POINTS)[1::2])[..., None] - v[:-1]) / np.diff(v), 0, 1)
        return (high - low).reshape(len(x) - 1, POINTS, -1).mean(axis=1)

    def fine_mass(self, coefficients: Array) -> float:
        """Return the integral of the exponential by a finer rule, which sees a spike between the usual points."""
        x, v = (subdivided(axis.knots, FINE_CELLS) for axis in (self.first, self.second))
        values = self.first.splines((x[1:] + x[:-1]) / 2) @ coefficients @ self.second.splines((v[1:] + v[:-1]) / 2).T
        return float(np.diff(x) @ (np.exp(np.minimum(values, LARGEST_LOG)) * self._inside(x, v)) @ np.diff(v))

    @property
    def shape(self) -> tuple[int, int]:
        """That of the coefficients."""
        return self.first.size, self.second.size

    @cached_property
    def areas(self) -> Array:
        """The weights of the quadrature's grid."""
        x, v = (axis.knots[0] + np.append(0, np.cumsum(axis.rule[1])) for axis in (self.first, self.second))
        return np.outer(self.first.rule[1], self.second.rule[1]) * self._inside(x, v)

    def on_grid(self, coefficients: Array) -> Array:
        """Return the function on the quadrature's grid."""
        return self.first.on_rule[0] @ coefficients @ self.second.on_rule[0].T

    def on_slices(self, coefficients: Array, x: Array, v: Array) -> Array:
        """Return the function at each x, and at a row of v for each."""
        interval, heights, _ = self.second.local(v.ravel())
        rows, start = self.first.splines(x) @ coefficients, np.repeat(np.arange(len(x)) * self.second.size, v.shape[1])
        return np.einsum("na,na->n", heights, rows.ravel()[(start + interval)[:, None] + np.arange(4)]).reshape(v.shape)

    def integrals(self, masses: Array) -> Array:
        """Return the integral of each product, given the masses on the grid."""
        return self.first.on_rule[0].T @ masses @ self.second.on_rule[0]

    def gram(self, masses: Array) -> Array:
        """Return the stencil of the integrals of two products."""
        left, right = self._on_rule_products
        return self._stencil(left.T @ masses @ right)

    @cached_property
    def _on_rule_products(self) -> tuple[Array, Array]:
        return _products(self.first.on_rule[0], range(4)), _products(self.second.on_rule[0], range(-3, 4))

    def _stencil(self, table: Array) -> Array:
        return table.reshape(self.first.size, 4, self.second.size, 7).transpose(0, 2, 1, 3)

    @cached_property
    def penalty(self) -> Array:
        """The stencil of the penalty P."""
        left = [_products(rows, range(4)).sum(axis=0) for rows in self.first.roughness]
        right = [_products(rows, range(-3, 4)).sum(axis=0) for rows in self.second.roughness]
        return self._stencil(np.sum([share * np.outer(left[j], right[k]) for j, k, share in PENALTY_TERMS], axis=0))

    def roughness(self, coefficients: Array) -> tuple[float, Array]:
        """Return c′Pc and Pc."""
        total, product = 0.0, np.zeros(self.shape)
        for j, k, share in PENALTY_TERMS:
            left, right = self.first.roughness[j], self.second.roughness[k]
            derivative = left @ coefficients @ right.T
            total, product = total + share * np.sum(derivative**2), product + share * left.T @ derivative @ right
        return total, product

    def penalty_noise(self, count: int) -> Array:
        """Return arrays whose outer products add up to about P. The seed is fixed, so that results repeat."""
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(PENALTY_TERMS), count, *self.shape))
        parts = [
            np.sqrt(share / count) * self.first.roughness[j].T @ own @ self.second.roughness[k]
            for (j, k, share), own in zip(PENALTY_TERMS, signs, strict=True)
        ]
        return np.sum(parts, axis=0)

    def factor(self, stencil: Array) -> Array:
        """Return the banded Cholesky factor of a stencil."""
        columns = self.second.size
        band = np.zeros((stencil.size // 28, 3 * columns + 4))
        offsets = (np.arange(4)[:, None] * columns + np.arange(-3, 4)).ravel()
        band[:, offsets[3:]] = stencil.reshape(len(band), 28)[:, 3:]
        band[:, 0] *= 1 + 1e-13  # rounding must not make it indefinite
        return linalg.cholesky_banded(band.T, overwrite_ab=True, lower=True, check_finite=False)

    def solve(self, factor: Array, right: Array) -> Array:
        """Solve for one array of coefficients, or for several."""
        columns = right.reshape(-1, factor.shape[1]).T
        return linalg.cho_solve_banded((factor, True), columns, check_finite=False).T.reshape(right.shape)

    def design(self, x: Array, slopes: bool = False) -> "Design":
        """Return the products at points shaped (2, n), and perhaps their two slopes too."""
        (i, left, left_slopes), (j, right, right_slopes) = self.first.local(x[0]), self.second.local(x[1])
        factors = [(left, right), *([(left_slopes, right), (left, right_slopes)] if slopes else [])]
        entries = np.empty((len(factors), len(i), 16))
        for own, (a, b) in zip(entries, factors, strict=True):
            np.einsum("na,nb->nab", a, b, out=own.reshape(-1, 4, 4))
        return Design(self.shape, i, j, entries)


@dataclass(frozen=True, eq=False)
class Design:
    """The sixteen products that reach each point. `entries` is shaped (kinds, points, 16): heights, then any slopes."""

    shape: tuple[int, int]
    i: Array
    j: Array
    entries: Array

    @cached_property
    def matrices(self) -> list[sparse.csr_array]:
        """A matrix for each kind, with a row per point."""
        offsets = (np.arange(4)[:, None] * self.shape[1] + np.arange(4)).ravel()
        columns = ((self.i * self.shape[1] + self.j)[:, None] + offsets).ravel()
        starts, shape = 16 * np.arange(len(self.i) + 1), (len(self.i), self.shape[0] * self.shape[1])
        return [sparse.csr_array((own.ravel(), columns, starts), shape) for own in self.entries]

    def evaluate(self, coefficients: Array) -> Array:
        """Return the function, and any slopes, at the points."""
        return np.array([matrix @ coefficients.ravel() for matrix in self.matrices])

    def evaluate_each(self, coefficients: Array, which: Array) -> Array:
        """Return, at each point, the function whose coefficients are `coefficients[which]`."""
        matrix = self.matrices[0]
        places = matrix.indices.reshape(-1, 16) + (which * matrix.shape[1])[:, None]
        return np.einsum("na,na->n", self.entries[0], coefficients.ravel()[places])

    def totals(self, terms: Array, first_kind: int = 0) -> Array:
        """Return the sum over each batch of the products times their terms, which have a row for each kind used."""
        starts = np.append(batch_starts(len(self.i)), len(self.i))
        return _totals(self.i, self.j, self.entries[first_kind:], terms, starts, np.zeros((BATCHES, *self.shape)))

    def gram(self, precision: Array, first_kind: int = 0) -> Array:
        """Return the stencil of Σ b′ Ω b, for each point's matrix Ω over the kinds used: (kinds, kinds, points)."""
        return _gram(self.i, self.j, self.entries[first_kind:], precision, np.zeros((*self.shape, 4, 7)))


@compiled
def _totals(i: Array, j: Array, entries: Array, terms: Array, starts: Array, out: Array) -> Array:
    flat, (rows, columns) = out.reshape(-1), out.shape[1:]
    for kind in range(len(terms)):
        for batch in range(len(out)):
            for point in range(starts[batch], starts[batch + 1]):
                term, first = terms[kind, point], (batch * rows + i[point]) * columns + j[point]
                for a in range(4):
                    for b in range(4):
                        flat[np.uint64(first + a * columns + b)] += term * entries[kind, np.uint64(point), 4 * a + b]
    return out


@compiled
def times(stencil: Array, c: Array) -> Array:
    """Return the product of a symmetric stencil with some coefficients."""
    out = np.zeros(c.shape)
    for i in range(c.shape[0]):
        for j in range(c.shape[1]):
            for a in range(min(4, c.shape[0] - i)):
                for k in range(max(j - 3, 0), min(j + 4, c.shape[1])):
                    out[i, j] += stencil[i, j, a, k - j + 3] * c[i + a, k]
                    out[i + a, k] += stencil[i, j, a, k - j + 3] * c[i, j] if a else 0.0
    return out


@compiled
def _gram(i: Array, j: Array, entries: Array, precision: Array, out: Array) -> Array:
    # There are one or two kinds. Both go through the same loop of fixed length, which uses vector instructions.
    blocks, last = np.zeros((out.shape[0], out.shape[1], 16, 16)), len(precision) - 1
    flat, first, second = blocks.reshape(-1), np.empty(16), np.empty(16)
    for point in range(len(i)):
        own, cross, other = (
            precision[0, 0, point],
            last * precision[0, last, point],
            last * precision[last, last, point],
        )
        for b in range(16):
            first[b] = own * entries[0, point, b] + cross * entries[last, point, b]
            second[b] = cross * entries[0, point, b] + other * entries[last, point, b]
        start = np.uint64(256 * (i[point] * out.shape[1] + j[point]))
        for a in range(16):
            left, right = entries[0, point, a], entries[last, point, a]
            for b in range(a // 4 * 4, 16):
                flat[start + np.uint64(16 * a + b)] += left * first[b] + right * second[b]
    for row in range(out.shape[0] - 3):
        for column in range(out.shape[1] - 3):
            for a in range(16):
                for b in range(a // 4 * 4, 16):
                    out[row + a // 4, column + a % 4, b // 4 - a // 4, b % 4 - a % 4 + 3] += blocks[row, column, a, b]
    return out
