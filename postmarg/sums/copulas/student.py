"""The Student t copula: that of T = Z √(ν / W), for correlated normal Z and W ~ χ²(ν)."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from postmarg.core.types import Array
from postmarg.sums.copulas.base import Conditional, Copula, Latent, check_range
from postmarg.sums.copulas.factors import Factors
from postmarg.sums.copulas.gaussian import Gaussian
from postmarg.sums.margins.base import Link, Margin
from postmarg.sums.margins.general import standard_family
from postmarg.sums.numerics.logs import log_normal_pdf


class StudentT(Copula):
    """The copula of a multivariate t law. It has dependence in both tails, even at zero correlation.

    Parameters
    ----------
    correlation : array, DataFrame or float
        A correlation matrix, which may be singular, or one correlation shared by all pairs.
        For a factor model, see `from_loadings`.
    df : float
        The degrees of freedom. Fewer give stronger tail dependence.

    Examples
    --------
    >>> print(np.round(sums.StudentT(0.5, df=4).tau, 3))
    0.333
    """

    has_frailty = True
    cost = (6.0, 3.0)

    def __init__(self, correlation: ArrayLike | Gaussian, df: float) -> None:
        self.df = check_range("df", df, lambda nu: nu >= 0.5, "at least 0.5 and finite (for infinity, use Gaussian)")
        self.normal = correlation if isinstance(correlation, Gaussian) else Gaussian(correlation)
        self.dimension, self.labels = self.normal.dimension, self.normal.labels
        self.exchangeable, self.has_density = self.normal.exchangeable, self.normal.has_density

    @classmethod
    def from_loadings(cls, loadings: ArrayLike, df: float, factor_correlation: ArrayLike | None = None) -> "StudentT":
        """Return the t copula whose normal variables follow `Gaussian.from_loadings`. It holds no full matrix.

        Parameters
        ----------
        loadings : array, Series or DataFrame
            A row per term, and a column per factor.
        df : float
            The degrees of freedom.
        factor_correlation : array, DataFrame or float, optional
            By default the factors are uncorrelated.

        Returns
        -------
        StudentT

        Examples
        --------
        >>> print(sums.StudentT.from_loadings([0.5, 0.4, 0.3], df=4).correlation[0])
        [1.   0.2  0.15]
        """
        return cls(Gaussian.from_loadings(loadings, factor_correlation), df)

    @property
    def correlation(self) -> Any:
        """The matrix, or the one correlation of all pairs."""
        return self.normal.correlation

    @classmethod
    def from_tau(cls, tau: ArrayLike, df: float) -> "StudentT":
        """Return the copula with a given Kendall's tau, or matrix of them: ρ = sin(πτ/2).

        Parameters
        ----------
        tau : float or matrix
            Kendall's tau.
        df : float
            The degrees of freedom.

        Returns
        -------
        StudentT

        Examples
        --------
        >>> print(np.round(sums.StudentT.from_tau(0.5, df=4).correlation, 3))
        0.707
        """
        return cls(Gaussian.from_tau(tau), df)

    def __repr__(self) -> str:
        return f"StudentT({repr(self.normal).removeprefix('Gaussian(')[:-1]}, df={self.df:g})"

    @property
    def tau(self) -> Any:
        return self.normal.tau

    @cached_property
    def t(self) -> Margin:
        """The law of each T. Its table is many times faster than SciPy's quantile function."""
        return standard_family("t", (self.df,))

    def factors(self, n: int) -> Factors:
        """Return the factorisations of the correlation matrix in n dimensions."""
        return self.normal.factors(n)

    def check_dimension(self, n: int) -> None:
        super().check_dimension(n)
        self.factors(n)

    def of_terms(self, signs: Array) -> Copula:
        return StudentT(self.normal.of_terms(signs), self.df)

    def in_order(self, order: Array) -> Copula:
        return StudentT(self.normal.in_order(order), self.df)

    def links(self, n: int) -> list[Link]:
        return ["normal"] * n

    def uniforms_needed(self, n: int) -> int:
        return self.normal.uniforms_needed(n) + 1

    def mixing_scale(self, score: Array) -> Array:
        """Return √(ν / W) from the normal score of W."""
        chi_square = 2 * standard_family("gamma", (self.df / 2,)).from_link("normal", score)
        return np.sqrt(self.df / np.maximum(chi_square, 1e-290))

    def _scaled(self, normals: Array, scale: Array) -> Latent:
        t = normals * scale
        return Latent(self.t.to_link("normal", t), t_values=t, log_frailty=np.log(scale))

    def draw(self, uniforms: Array) -> Latent:
        return self._scaled(self.normal.draw(uniforms[1:]).values, self.mixing_scale(special.ndtri(uniforms[0])))

    def from_scores(self, scores: Array) -> Latent:
        return self._scaled(self.normal.from_scores(scores[1:]).values, self.mixing_scale(scores[0]))

    def at(self, values: Array) -> Latent:
        return Latent(values, t_values=self.t.from_link("normal", values))

    def log_density(self, latent: Latent) -> Array:
        t, factors = latent.t_values, self.factors(len(latent.values))
        joint = log_t_density((t * factors.solve(t)).sum(axis=0), self.df, len(t)) - factors.log_determinant / 2
        return joint - log_t_density(t**2, self.df).sum(axis=0)

    def log_gradient(self, latent: Latent) -> Array:
        t, nu = latent.t_values, self.df
        pull = self.factors(len(t)).solve(t)
        along_t = (nu + 1) * t / (nu + t**2) - (nu + len(t)) * pull / (nu + (t * pull).sum(axis=0))
        return along_t * np.exp(log_normal_pdf(latent.values) - log_t_density(t**2, nu))

    def conditional(self, latent: Latent, given_frailty: bool = False) -> Conditional:
        t, n = latent.t_values, len(latent.values)
        pull, diagonal = self.factors(n).solve(t), self.factors(n).inverse_diagonal[:, None]
        if given_frailty:
            return _Given(self, t - pull / diagonal, np.exp(latent.log_frailty) / np.sqrt(diagonal), None)
        others = np.maximum((t * pull).sum(axis=0) - pull**2 / diagonal, 0)  # their squared Mahalanobis length
        return _Given(
            self, t - pull / diagonal, np.sqrt((self.df + others) / (self.df + n - 1) / diagonal), self.df + n - 1
        )


def log_t_density(squared_length: Array, df: float, dimension: int = 1) -> Array:
    """Return the log density of a standard t vector."""
    constant = (
        special.gammaln(dimension / 2) - special.betaln(df / 2, dimension / 2) - dimension / 2 * np.log(np.pi * df)
    )
    return constant - (df + dimension) / 2 * np.log1p(squared_length / df)


@dataclass(frozen=True, eq=False)
class _Given:
    """Given the others, T is `centre` + `scale` times a t variable; or times a normal one, given W too."""

    copula: StudentT
    centre: Array
    scale: Array
    df: float | None

    def log_ratio(self, i: int, value: Array, draws: Array | slice) -> Array:
        t, scale = self.copula.t.from_link("normal", value), self.scale[i, draws]
        standard = (t - self.centre[i, draws]) / scale
        own = log_normal_pdf(standard) if self.df is None else log_t_density(standard**2, self.df)
        return own - np.log(scale) - log_t_density(t**2, self.copula.df)

    def tail(self, i: int, value: Array, above: bool) -> Array:
        t = np.where(np.isinf(value), value, self.copula.t.from_link("normal", value))
        standard = (t - self.centre[i]) / self.scale[i]
        if self.df is None:
            return special.ndtr(-standard if above else standard)
        return standard_family("t", (self.df,)).tail(standard, above)
