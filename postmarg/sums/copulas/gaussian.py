"""The Gaussian copula, and independence."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, special

from postmarg.core.errors import InputError
from postmarg.core.types import Array
from postmarg.sums.copulas.base import Conditional, Copula, Latent, check_range
from postmarg.sums.copulas.factors import SINGULAR, Factors
from postmarg.sums.margins.base import Link


class Gaussian(Copula):
    """The copula of a multivariate normal law.

    Parameters
    ----------
    correlation : array or float
        A correlation matrix, which may be singular, or one correlation shared by all pairs.

    Examples
    --------
    >>> print(np.round(sums.Gaussian(0.5).tau, 3))
    0.333
    """

    def __init__(self, correlation: ArrayLike) -> None:
        self._known: dict[int, Factors] = {}
        if np.ndim(correlation) == 0:
            shared = check_range("A correlation", correlation, lambda rho: -1 <= rho <= 1, "between -1 and 1")
            self.correlation: Any = shared
            self.has_density = abs(shared) < 1 - SINGULAR
            return
        self.correlation = _checked_matrix(correlation)
        self.dimension = len(self.correlation)
        off_diagonal = self.correlation[~np.eye(self.dimension, dtype=bool)]
        self.exchangeable = bool((off_diagonal == off_diagonal[:1]).all())
        self.has_density = not self.factors(self.dimension).is_singular

    @classmethod
    def from_tau(cls, tau: ArrayLike) -> "Gaussian":
        """Return the copula with a given Kendall's tau, or matrix of them: ρ = sin(πτ/2).

        Parameters
        ----------
        tau : float or matrix
            Kendall's tau.

        Returns
        -------
        Gaussian

        Examples
        --------
        >>> print(np.round(sums.Gaussian.from_tau(0.5).correlation, 3))
        0.707
        """
        if not (np.abs(tau) <= 1).all():
            raise InputError(f"Kendall's tau must lie between -1 and 1, but got {tau!r}.")
        return cls(np.sin(np.pi / 2 * np.asarray(tau, dtype=float)))

    def __repr__(self) -> str:
        return (
            f"Gaussian({self.correlation:g})"
            if self.dimension is None
            else f"Gaussian(<{self.dimension}×{self.dimension}>)"
        )

    @property
    def tau(self) -> Any:
        return 2 / np.pi * np.arcsin(self.correlation)

    def factors(self, n: int) -> Factors:
        """Return the factorisations in n dimensions."""
        if n not in self._known:
            if (least := (found := Factors(self.correlation, n)).variances[0]) < -1e-8:
                raise InputError(
                    f"This is not a correlation matrix in {n} dimensions: it has the negative eigenvalue "
                    f"{least:.3g}. Move the correlations towards zero, or use the nearest valid matrix."
                )
            self._known[n] = found
        return self._known[n]

    def check_dimension(self, n: int) -> None:
        super().check_dimension(n)
        self.factors(n)

    def links(self, n: int) -> list[Link]:
        return ["normal"] * n

    def uniforms_needed(self, n: int) -> int:
        return n

    def draw(self, uniforms: Array) -> Latent:
        root = self.factors(len(uniforms)).root
        return Latent(root @ special.ndtri(uniforms[: root.shape[1]]))

    def from_scores(self, scores: Array) -> Latent:
        # The symmetric root ties each score mostly to one term.
        root = self.factors(len(scores)).root
        return Latent(root @ ((root / np.linalg.norm(root, axis=0)).T @ scores))

    def of_terms(self, signs: Array) -> "Gaussian":
        kept = signs[signs != 0]
        if self.dimension is None and (self.correlation == 0 or (kept == kept[0]).all()):
            return self
        return Gaussian(self.factors(len(signs)).matrix[np.ix_(signs != 0, signs != 0)] * np.outer(kept, kept))

    def log_density(self, latent: Latent) -> Array:
        factors = self.factors(len(latent.values))
        return ((latent.values * self.log_gradient(latent)).sum(axis=0) - factors.log_determinant) / 2

    def log_gradient(self, latent: Latent) -> Array:
        return latent.values - self.factors(len(latent.values)).solve(latent.values)

    def conditional(self, latent: Latent, given_frailty: bool = False) -> Conditional:
        factors = self.factors(len(latent.values))
        diagonal = factors.inverse_diagonal
        return _NormalGiven(latent.values - factors.solve(latent.values) / diagonal[:, None], diagonal**-0.5)


class Independence(Gaussian):
    """No dependence.

    Examples
    --------
    >>> print(np.round(sums.Independence().pdf([0.3, 0.5]), 3))
    1.0
    """

    def __init__(self) -> None:
        super().__init__(0.0)

    def __repr__(self) -> str:
        return "Independence()"

    def cdf(self, u: ArrayLike) -> Array:
        """Return the product of the coordinates."""
        return self._rows(u, closed=True).prod(axis=0).reshape(np.shape(u)[:-1])[()]

    def check_dimension(self, n: int) -> None:
        pass

    def draw(self, uniforms: Array) -> Latent:
        return Latent(special.ndtri(uniforms))

    def from_scores(self, scores: Array) -> Latent:
        return Latent(scores)


@dataclass(frozen=True, eq=False)
class _NormalGiven:
    """Given the rest, a normal score is normal with variance 1 / (C⁻¹)_ii (Asmussen, Proposition 7.1)."""

    mean: Array
    sd: Array

    def log_ratio(self, i: int, value: Array, draws: Array | slice) -> Array:
        return (value**2 - ((value - self.mean[i, draws]) / self.sd[i]) ** 2) / 2 - np.log(self.sd[i])

    def tail(self, i: int, value: Array, above: bool) -> Array:
        return special.ndtr((value - self.mean[i]) / (-self.sd[i] if above else self.sd[i]))


def residual_root(root: Array, direction: Array) -> Array:
    """Return a square root of what is left of `root` @ `root`.T once a unit direction is integrated out.

    Any root gives the same law, but Sobol points do best on one that leaves the integrand nearly
    additive: a coordinate per term if that is possible, and otherwise principal components.
    """
    axes, sizes, _ = np.linalg.svd(root @ linalg.null_space(direction[None]), full_matrices=False)
    symmetric = (axes * sizes) @ axes.T
    return symmetric if len(root) > 4 and (np.diag(symmetric) ** 2).sum() > 0.7 * (sizes**2).sum() else axes * sizes


def _checked_matrix(correlation: ArrayLike) -> Array:
    matrix = np.array(correlation, dtype=float)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        problem = f"it has shape {matrix.shape}. Pass a square matrix"
    elif not np.isfinite(matrix).all():
        problem = "it holds NaN or infinite values. Fill them in"
    elif not np.allclose(matrix, matrix.T, rtol=0, atol=1e-7):
        problem = "it is not symmetric. Check its entries"
    elif not np.allclose(np.diag(matrix), 1, rtol=0, atol=1e-6):
        problem = "its diagonal is not all ones. Divide a covariance matrix by the standard deviations"
    else:
        return np.where(np.eye(len(matrix), dtype=bool), 1.0, (matrix + matrix.T) / 2)
    raise InputError(f"This is not a correlation matrix: {problem}.")
