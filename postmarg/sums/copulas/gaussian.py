"""The Gaussian copula, and independence."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, special

from postmarg.core.errors import InputError
from postmarg.core.types import Array
from postmarg.sums.copulas.base import Conditional, Copula, Latent, check_range
from postmarg.sums.copulas.correlations import NEGATIVE, checked_loadings, checked_matrix, repaired
from postmarg.sums.copulas.factors import LARGEST_DENSE, SINGULAR, FactorModel, Factors
from postmarg.sums.labels import labels_of
from postmarg.sums.margins.base import Link

NEGLIGIBLE = 1e-8  # a negative eigenvalue this small is taken as zero


class Gaussian(Copula):
    """The copula of a multivariate normal law.

    Parameters
    ----------
    correlation : array, DataFrame or float
        A correlation matrix, which may be singular, or one correlation shared by all pairs.
        For a factor model, see `from_loadings`.

    Examples
    --------
    >>> print(np.round(sums.Gaussian(0.5).tau, 3))
    0.333
    """

    loadings: Any = None  # on independent factors, if it was given by them

    def __init__(self, correlation: ArrayLike) -> None:
        self._known: dict[int, Factors] = {}
        if np.ndim(correlation) == 0:
            self._given: Any = check_range("A correlation", correlation, lambda rho: -1 <= rho <= 1, "between -1 and 1")
            self.has_density = abs(self._given) < 1 - SINGULAR
            return
        self._given, self.labels = checked_matrix(correlation), labels_of(correlation)
        self.dimension = n = len(self._given)
        if (found := Factors(self._given, n)).variances[0] < -NEGLIGIBLE:
            self._given = repaired(self._given)
            found = Factors(self._given, n)
        off_diagonal = self._given[~np.eye(n, dtype=bool)]
        self.exchangeable = bool((off_diagonal == off_diagonal[:1]).all())
        self._known[n], self.has_density = found, not found.is_singular

    @classmethod
    def from_loadings(cls, loadings: ArrayLike, factor_correlation: ArrayLike | None = None) -> "Gaussian":
        """Return the copula of Z_i = a_i · F + s_i ε_i, for standard normal factors F. It holds no full matrix.

        Parameters
        ----------
        loadings : array, Series or DataFrame
            The a_i: a row per term, and a column per factor. s_i is what gives Z_i unit variance.
            With one factor, a loading is the square root of the asset correlation.
        factor_correlation : array, DataFrame or float, optional
            By default the factors are independent.

        Returns
        -------
        Gaussian

        Examples
        --------
        >>> print(sums.Gaussian.from_loadings([0.5, 0.4, 0.3]).correlation[0])
        [1.   0.2  0.15]
        """
        copula, table = Gaussian(0.0), checked_loadings(loadings, factor_correlation)
        copula.loadings, copula.labels, copula.dimension = table, labels_of(loadings), len(table)
        copula._known[len(table)] = found = FactorModel(None, len(table), table)
        copula.exchangeable, copula.has_density = bool((table == table[0]).all()), not found.is_singular
        return copula

    @property
    def correlation(self) -> Any:
        """The matrix, or the one correlation of all pairs."""
        return self._given if self.loadings is None else self.factors(len(self.loadings)).matrix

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
        if not (np.abs(np.asarray(tau)) <= 1).all():
            raise InputError(f"Kendall's tau must lie between -1 and 1, but got {tau!r}.")
        given: Any = tau if hasattr(tau, "columns") else np.asarray(tau, dtype=float)  # a DataFrame keeps its labels
        return cls(np.sin(np.pi / 2 * given))

    def __repr__(self) -> str:
        if self.loadings is not None:
            return f"Gaussian(<{self.dimension} terms, {self.loadings.shape[1]} factor(s)>)"
        return f"Gaussian(<{self.dimension}×{self.dimension}>)" if self.dimension else f"Gaussian({self._given:g})"

    @property
    def tau(self) -> Any:
        return 2 / np.pi * np.arcsin(self.correlation)

    def factors(self, n: int) -> Factors:
        """Return the factorisations in n dimensions."""
        if n not in self._known:
            if (least := (found := Factors(self._given, n)).variances[0]) < -NEGLIGIBLE:
                raise InputError(NEGATIVE.format(n, least))
            self._known[n] = found
        return self._known[n]

    def check_dimension(self, n: int) -> None:
        super().check_dimension(n)
        self.factors(n)

    def links(self, n: int) -> list[Link]:
        return ["normal"] * n

    def uniforms_needed(self, n: int) -> int:
        return self.factors(n).normals

    def draw(self, uniforms: Array) -> Latent:
        return Latent(self.factors(self.dimension or len(uniforms)).mix(special.ndtri(uniforms)))

    def from_scores(self, scores: Array) -> Latent:
        return Latent(self.factors(self.dimension or len(scores)).mix_evenly(scores))

    def of_terms(self, signs: Array) -> "Gaussian":
        rows, factors = np.flatnonzero(signs), self.factors(len(signs))
        kept = signs[rows]
        if self.dimension is None and (self._given == 0 or (kept == kept[0]).all()):
            return self
        is_large = len(rows) > LARGEST_DENSE
        if self.loadings is not None or (factors.is_shared and is_large and self._given > 0):
            return Gaussian.from_loadings(factors.split[0][rows] * kept[:, None])
        return Gaussian(factors.between(rows, rows) * np.outer(kept, kept))

    def in_order(self, order: Array) -> "Gaussian":
        if self.loadings is not None:
            other = Gaussian.from_loadings(self.loadings[order])
        else:
            other = Gaussian(self._given[np.ix_(order, order)])
        other.labels = self.labels[order]
        return other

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
