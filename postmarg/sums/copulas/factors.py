"""A correlation matrix C, factorised. One correlation shared by all pairs needs no matrix."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from postmarg.core.types import Array

SINGULAR = 1e-10


@dataclass(frozen=True, eq=False)
class Factors:
    """C in n dimensions, given as a matrix or as one shared correlation. Each factor is made when first needed."""

    correlation: Any
    n: int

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
        variances, axes = self._spectrum
        return (axes * np.sqrt(np.abs(variances)))[:, np.flatnonzero(variances > SINGULAR)[::-1]]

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

    def solve(self, values: Array) -> Array:
        """Return C⁻¹ times some columns."""
        if not self.is_shared:
            return self.precision @ values
        rho = self.correlation if self.n > 1 else 0.0
        return (values - rho / (1 + (self.n - 1) * rho) * values.sum(axis=0)) / (1 - rho)
