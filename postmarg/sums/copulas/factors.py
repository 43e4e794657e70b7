"""A correlation matrix C, factorised. One correlation shared by all pairs needs no matrix, nor does a factor model."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from postmarg.core.types import Array

SINGULAR = 1e-10
LARGEST_DENSE = 128  # terms, up to which a matrix product is the quickest way to draw


@dataclass(frozen=True, eq=False)
class Factors:
    """C in n dimensions, given as a matrix or as one shared correlation. Each factor is made when first needed."""

    correlation: Any
    n: int

    @property
    def normals(self) -> int:
        """How many independent normals one draw takes."""
        return self.n

    @property
    def is_identity(self) -> bool:
        """Whether no two terms are correlated."""
        if self.is_shared:
            return self.correlation == 0 or self.n == 1
        return np.count_nonzero(self.correlation) == self.n

    @property
    def has_negative_pair(self) -> bool:
        """Whether any two terms are negatively correlated."""
        return bool(np.min(self.correlation) < 0)

    @property
    def is_shared(self) -> bool:
        """Whether one correlation holds for all pairs."""
        return np.ndim(self.correlation) == 0

    @cached_property
    def matrix(self) -> Array:
        """C itself."""
        return np.where(np.eye(self.n, dtype=bool), 1.0, self.correlation)

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        variances, axes = np.linalg.eigh(self.matrix)
        return variances, axes

    @cached_property
    def variances(self) -> Array:
        """The eigenvalues, in increasing order."""
        if not self.is_shared:
            return self._spectrum[0]
        return np.sort(np.append(np.full(self.n - 1, 1 - self.correlation), 1 + (self.n - 1) * self.correlation))

    @property
    def is_singular(self) -> bool:
        """Whether C has no inverse."""
        return bool(self.variances[0] <= SINGULAR)

    @property
    def log_determinant(self) -> float:
        """That of C, over the directions that have any variance."""
        return float(np.log(self.variances[self.variances > SINGULAR]).sum())

    @cached_property
    def root(self) -> Array:
        """A matrix with `root` @ `root`.T = C, principal components first."""
        if self.is_shared and self.correlation == 0:
            return np.eye(self.n)
        return _principal(*self._spectrum)

    @cached_property
    def precision(self) -> Any:
        """C⁻¹, or None if there is none."""
        if self.is_singular:
            return None
        return (
            self.solve(np.eye(self.n)) if self.is_shared else (self._spectrum[1] / self.variances) @ self._spectrum[1].T
        )

    @property
    def inverse_diagonal(self) -> Array:
        """The diagonal of C⁻¹."""
        return np.full(self.n, self.solve(np.eye(self.n, 1))[0, 0]) if self.is_shared else np.diag(self.precision)

    def between(self, first: Array, second: Array) -> Array:
        """Return the block of C with some rows and columns."""
        if self.is_shared:
            return np.where(first[:, None] == second, 1.0, self.correlation)
        return self.matrix[np.ix_(first, second)]

    def mix(self, normals: Array) -> Array:
        """Turn independent normals, a row each, into correlated ones. The first rows matter most."""
        if not (self.is_shared and self.n > LARGEST_DENSE):
            return self.root @ normals[: self.root.shape[1]]
        # Householder's reflection takes the first axis to the diagonal, which is the principal component.
        mirror = np.eye(self.n, 1) - self.n**-0.5
        return self.mix_evenly(normals - 2 * mirror * (mirror.T @ normals) / (mirror**2).sum())

    def mix_evenly(self, normals: Array) -> Array:
        """Do so with each of the last n rows tied mostly to one term."""
        if not self.is_shared:
            return self.root @ ((self.root / np.linalg.norm(self.root, axis=0)).T @ normals)
        own, common = np.sqrt(np.maximum([1 - self.correlation, 1 + (self.n - 1) * self.correlation], 0))
        return own * normals + (common - own) * normals.mean(axis=0)

    @cached_property
    def split(self) -> tuple[Array, Array]:
        """Loadings A and residual standard deviations s, with C = A Aᵀ + diag(s²) and as few factors as were found."""
        if self.is_shared and self.correlation >= 0:
            loadings = np.full((self.n, int(self.correlation > 0)), np.sqrt(self.correlation))
            return loadings, np.full(self.n, np.sqrt(1 - self.correlation))
        variances, axes = self._spectrum
        residual = np.full(self.n, max(variances[0], 0.0))
        found = _principal(variances - residual, axes), np.sqrt(residual)
        residual = _specific_variances(self.matrix)
        variances, axes = np.linalg.eigh(self.matrix - np.diag(residual))
        is_fewer = np.sum(variances > SINGULAR) < found[0].shape[1]
        if is_fewer and min(variances[0], residual.min()) > -SINGULAR:
            return _principal(variances, axes), np.sqrt(np.maximum(residual, 0))
        return found

    def solve(self, values: Array) -> Array:
        """Return C⁻¹ times some columns."""
        if not self.is_shared:
            return self.precision @ values
        rho = self.correlation if self.n > 1 else 0.0
        return (values - rho / (1 + (self.n - 1) * rho) * values.sum(axis=0)) / (1 - rho)


@dataclass(frozen=True, eq=False)
class FactorModel(Factors):
    """C = A Aᵀ + diag(s²), for `loadings` A with a row per term. `correlation` is unused."""

    loadings: Array

    @property
    def normals(self) -> int:
        return self.n + self.loadings.shape[1]

    @property
    def is_shared(self) -> bool:
        return False

    @property
    def is_identity(self) -> bool:
        return bool((np.count_nonzero(self.loadings, axis=0) <= 1).all())

    @cached_property
    def has_negative_pair(self) -> bool:
        """Whether two terms that the factors fix completely are negatively correlated. No others can cancel."""
        fixed = np.unique(self._fixed, axis=0)
        return any((fixed @ row < 0).any() for row in fixed)

    @cached_property
    def split(self) -> tuple[Array, Array]:
        variances = 1 - (self.loadings**2).sum(axis=1)
        return self.loadings, np.sqrt(np.where(variances > SINGULAR, variances, 0))

    @property
    def _fixed(self) -> Array:
        return self.loadings[self.split[1] == 0]

    @cached_property
    def matrix(self) -> Array:
        return self.between(np.arange(self.n), np.arange(self.n))

    def between(self, first: Array, second: Array) -> Array:
        return np.where(first[:, None] == second, 1.0, np.clip(self.loadings[first] @ self.loadings[second].T, -1, 1))

    @cached_property
    def is_singular(self) -> bool:
        return len(self._fixed) > 0 and bool(np.linalg.matrix_rank(self._fixed, SINGULAR**0.5) < len(self._fixed))

    @cached_property
    def _woodbury(self) -> tuple[Array, Array]:
        """B = A / s², and I + AᵀB. Then C⁻¹ = diag(1 / s²) − B (I + AᵀB)⁻¹ Bᵀ."""
        scaled = self.loadings / self.split[1][:, None] ** 2
        return scaled, np.eye(scaled.shape[1]) + self.loadings.T @ scaled

    @property
    def log_determinant(self) -> float:
        if len(self._fixed):
            return super().log_determinant
        return float(2 * np.log(self.split[1]).sum() + np.linalg.slogdet(self._woodbury[1])[1])

    @property
    def inverse_diagonal(self) -> Array:
        if len(self._fixed):
            return super().inverse_diagonal
        scaled, inner = self._woodbury
        return self.split[1] ** -2.0 - (scaled * np.linalg.solve(inner, scaled.T).T).sum(axis=1)

    def solve(self, values: Array) -> Array:
        if len(self._fixed):
            return super().solve(values)
        scaled, inner = self._woodbury
        return (values.T / self.split[1] ** 2).T - scaled @ np.linalg.solve(inner, scaled.T @ values)

    def mix(self, normals: Array) -> Array:
        count = self.loadings.shape[1]
        return self.loadings @ normals[:count] + self.split[1][:, None] * normals[count:]

    def mix_evenly(self, normals: Array) -> Array:
        return self.mix(normals)


def _principal(variances: Array, axes: Array) -> Array:
    """Return the axes that have any variance, each times its standard deviation, the largest first."""
    return (axes * np.sqrt(np.abs(variances)))[:, np.flatnonzero(variances > SINGULAR)[::-1]]


def _specific_variances(matrix: Array) -> Array:
    """Return the s² of a factor model, if the matrix is one.

    Off the diagonal C equals A Aᵀ. So for three disjoint sets of terms that each span the factors,
    (A Aᵀ)ᵢᵢ = C[i, J] C[K, J]⁺ C[K, i], for i in the first.
    """
    thirds = np.array_split(np.random.default_rng(0).permutation(len(matrix)), 3)
    found = np.ones(len(matrix))
    for turn in range(3):
        own, second, third = thirds[turn:] + thirds[:turn]
        bridge = np.linalg.pinv(matrix[np.ix_(third, second)], SINGULAR)
        found[own] -= (matrix[np.ix_(own, second)] @ bridge * matrix[np.ix_(own, third)]).sum(axis=1)
    return found
