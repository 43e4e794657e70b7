"""A normal law with polynomial corrections, for a posterior that is nearly normal.

One linear regression then gets closer than any number of units would. The corrections level off beyond the draws, so
they cannot run away.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import combinations_with_replacement
from typing import Self

import numpy as np

from postmarg.core.types import Array
from postmarg.posterior.scores.surrogate.form import LogDensity

LEVELLING = 0.4  # of the radius: the width over which the corrections level off


def terms(size: int, degree: int) -> int:
    """Return the number of monomials in `size` variables, up to some degree."""
    return math.comb(size + degree, degree)


@lru_cache(maxsize=8)
def _recipe(size: int, degree: int) -> tuple[Array, Array]:
    """List the monomials by degree.

    Returns
    -------
    built : ndarray of int, shape (2, monomials)
        The earlier monomial, and the variable, whose product each is.
    lowered : ndarray of int, shape (4, entries)
        For each variable in each monomial: the monomial, the variable, its power, and the monomial with one power less.
    """
    listed = [own for k in range(degree + 1) for own in combinations_with_replacement(range(size), k)]
    place = {own: index for index, own in enumerate(listed)}
    built = [(place[own[:-1]], own[-1] if own else 0) for own in listed]
    lowered = [
        (place[own], j, own.count(j), place[own[: own.index(j)] + own[own.index(j) + 1 :]])
        for own in listed
        for j in set(own)
    ]
    return np.array(built).T, np.array(lowered).T


def monomials(z: Array, degree: int) -> Array:
    """Return every monomial up to some degree, a row each, at points that are the rows of z."""
    size, rows = z.shape[1], np.ascontiguousarray(z.T)
    (parents, variables), out = _recipe(size, degree)[0], np.ones((terms(size, degree), len(z)))
    for k in range(degree):
        new = slice(terms(size, k), terms(size, k + 1))
        np.multiply(out[parents[new]], rows[variables[new]], out=out[new])
    return out


@dataclass(frozen=True, eq=False)
class Corrected:
    """log q = log normal(z) + P(z) out to `radius`, beyond which the argument of P slows to a stop."""

    normal: LogDensity
    degree: int
    radius: float
    coefficients: Array

    @property
    def precisions(self) -> Array:
        """No coefficient has a prior."""
        return np.zeros(len(self.coefficients))

    def with_coefficients(self, coefficients: Array) -> Self:
        """Return the log density with another P."""
        return replace(self, coefficients=coefficients)

    @cached_property
    def _lowered(self) -> Array:
        """The gradient of P, and the field whose product with z is P − P(0), in monomials of one degree less."""
        size = len(self.normal.root)
        monomial, variable, power, lower = _recipe(size, self.degree)[1]
        out = np.zeros((2, size, terms(size, self.degree - 1)))
        out[0, variable, lower] = power * self.coefficients[monomial]
        # Euler's theorem: z · ∇m is m times its degree.
        out[1, variable, lower] = out[0, variable, lower] / np.bincount(monomial, power)[monomial]
        return out

    def __call__(self, z: Array) -> Array:
        return self.with_gradient(z)[0]

    def with_gradient(self, z: Array) -> tuple[Array, Array]:
        """Return log q and its gradient, a row per point."""
        (log_q, gradient), radius = self.normal.with_gradient(z), np.sqrt(np.einsum("nj,nj->n", z, z))
        far = np.flatnonzero(radius > self.radius)
        if len(far):
            bend = np.tanh((radius[far] / self.radius - 1) / LEVELLING)
            shrink, outward = self.radius * (1 + LEVELLING * bend) / radius[far], (z[far] / radius[far, None]).T
            z = z.copy()
            z[far] *= shrink[:, None]
        slopes, field = self._lowered @ monomials(z, self.degree - 1)
        if len(far):
            radial = np.sum(slopes[:, far] * outward, axis=0)
            slopes[:, far] = shrink * slopes[:, far] + (1 - bend**2 - shrink) * radial * outward
        return log_q + np.einsum("jn,nj->n", field, z) + self.coefficients[0], gradient + slopes.T

    def jacobian(self, z: Array, weights: Array) -> Array:
        """Return weight · ∂ log q / ∂coefficient, a column per point within the radius."""
        return monomials(z, self.degree) * weights
