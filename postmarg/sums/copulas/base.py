"""What every copula offers: to users on uniforms, and to the estimators on links."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from postmarg.core.errors import InputError
from postmarg.core.types import Array, Seed
from postmarg.sums.margins.base import Link
from postmarg.sums.numerics.logs import log_normal_pdf

_FLIPPED: dict[Link, Link] = {"normal": "normal", "logcdf": "logsf", "logsf": "logcdf"}


@dataclass(frozen=True, eq=False)
class Latent:
    """Draws from a copula, a row per term.

    Attributes
    ----------
    values : ndarray
        The uniforms under each term's link.
    log_generator, log_frailty : ndarray, optional
        For an Archimedean copula, log ψ⁻¹(U), and log Z if it was drawn. A t copula's frailty is √(ν / W).
    t_values : ndarray, optional
        For a t copula, its t variables.
    """

    values: Array
    log_generator: Any = None
    log_frailty: Any = None
    t_values: Any = None


class Conditional(Protocol):
    """The law of each term's link value, given the other terms of the same draw."""

    def log_ratio(self, i: int, value: Array, draws: Array | slice) -> Array:
        """Return the log of the conditional density over the marginal one, for some of the draws."""

    def tail(self, i: int, value: Array, above: bool) -> Array:
        """Return the conditional probability that the link value is above, or below, `value`."""


class Copula(ABC):
    """The joint law of uniform variables. Points have the coordinates on their last axis."""

    dimension: int | None = None
    labels: Any = None  # of the terms, if a DataFrame gave any
    exchangeable = True
    has_density = True
    has_frailty = False
    cost = (0.0, 1.0)  # rough work: what a draw adds, and a factor on evaluating the generator

    @property
    @abstractmethod
    def tau(self) -> Any:
        """Kendall's tau between two coordinates."""

    @abstractmethod
    def links(self, n: int) -> list[Link]:
        """Return the link of each term."""

    @abstractmethod
    def uniforms_needed(self, n: int) -> int:
        """Return how many independent uniforms one draw takes."""

    @abstractmethod
    def draw(self, uniforms: Array) -> Latent:
        """Turn independent uniforms, a row each, into draws."""

    @abstractmethod
    def log_density(self, latent: Latent) -> Array:
        """Return log c."""

    @abstractmethod
    def log_gradient(self, latent: Latent) -> Array:
        """Return the gradient of log c with respect to the link values."""

    @abstractmethod
    def conditional(self, latent: Latent, given_frailty: bool = False) -> Conditional:
        """Return each term's law given the others, and given the frailty too if asked."""

    def from_scores(self, scores: Array) -> Latent:
        """Do as `draw` does from normal scores, which reach farther into the tails. The last n belong to the terms."""
        return self.draw(np.clip(special.ndtr(scores), 2.0**-1000, 1 - 2.0**-53))

    def of_terms(self, signs: Array) -> "Copula":
        """Return the copula of the terms whose sign is not zero, with the negative ones reflected."""
        flips = tuple((signs[signs != 0] < 0).tolist())
        return Reflected(self, flips) if any(flips) else self

    def in_order(self, order: Array) -> "Copula":
        """Return the copula of the terms in another order. Only one with labels is asked."""
        return self

    def at(self, values: Array) -> Latent:
        """Wrap link values."""
        return Latent(values)

    def check_dimension(self, n: int) -> None:
        """Refuse a number of terms that this copula does not have."""
        if self.dimension not in (None, n):
            raise InputError(f"{self!r} joins {self.dimension} terms, but there are {n}. Make the two agree.")

    def sample(self, size: int, dimension: int | None = None, rng: Seed = None) -> Array:
        """Return draws inside the unit cube.

        Parameters
        ----------
        size : int
            The number of draws.
        dimension : int, optional
            By default the copula's own, or 2.
        rng : int, SeedSequence or Generator, optional
            The seed.

        Returns
        -------
        ndarray
            Shaped (size, dimension).

        Examples
        --------
        >>> sums.Clayton(2).sample(10, dimension=3, rng=1).shape
        (10, 3)
        """
        n = dimension or self.dimension or 2
        self.check_dimension(n)
        uniforms = np.maximum(np.random.default_rng(rng).random((self.uniforms_needed(n), size)), 2.0**-54)
        with np.errstate(all="ignore"):
            values = self.draw(uniforms).values
        inverse = {"normal": special.ndtr, "logcdf": np.exp, "logsf": lambda value: -np.expm1(value)}
        u = np.stack([inverse[link](row) for link, row in zip(self.links(n), values, strict=True)], axis=-1)
        return np.clip(u, np.finfo(float).tiny, 1 - 2.0**-53)

    def logpdf(self, u: ArrayLike) -> Array:
        """Return the log density.

        Parameters
        ----------
        u : array_like
            Points inside the unit cube, with the coordinates on the last axis.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> print(np.round(sums.Clayton(2).logpdf([0.3, 0.5]), 3))
        0.173
        """
        with np.errstate(all="ignore"):
            return self.log_density(self._latent(u)).reshape(np.shape(u)[:-1])[()]

    def pdf(self, u: ArrayLike) -> Array:
        """Return the density.

        Parameters
        ----------
        u : array_like
            Points inside the unit cube, with the coordinates on the last axis.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> print(np.round(sums.Clayton(2).pdf([0.3, 0.5]), 3))
        1.188
        """
        return np.exp(self.logpdf(u))

    def grad_logpdf(self, u: ArrayLike) -> Array:
        """Return the gradient of the log density with respect to u.

        Parameters
        ----------
        u : array_like
            Points inside the unit cube, with the coordinates on the last axis.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> print(np.round(sums.Clayton(2).grad_logpdf([0.3, 0.5]), 3))
        [ 3.123 -3.165]
        """
        latent = self._latent(u)
        with np.errstate(all="ignore"):
            rows = [
                slope * (-1 if link == "logsf" else 1) * np.exp(-(log_normal_pdf(value) if link == "normal" else value))
                for link, value, slope in zip(
                    self.links(len(latent.values)), latent.values, self.log_gradient(latent), strict=True
                )
            ]
        return np.stack(rows, axis=-1).reshape(np.shape(u))

    def conditional_cdf(self, u: ArrayLike, index: int = -1) -> Array:
        """Return P(U_index ≤ u_index | the other coordinates).

        Parameters
        ----------
        u : array_like
            Points inside the unit cube, with the coordinates on the last axis.
        index : int
            The coordinate that varies.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> print(np.round(sums.Clayton(2).conditional_cdf([0.3, 0.5], index=0), 3))
        0.151
        """
        latent = self._latent(u)
        above = self.links(len(latent.values))[index] == "logsf"
        with np.errstate(all="ignore"):
            return self.conditional(latent).tail(index, latent.values[index], above).reshape(np.shape(u)[:-1])[()]

    def conditional_logpdf(self, u: ArrayLike, index: int = -1) -> Array:
        """Return the log density of U_index given the other coordinates.

        Parameters
        ----------
        u : array_like
            Points inside the unit cube, with the coordinates on the last axis.
        index : int
            The coordinate that varies.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> print(np.round(sums.Clayton(2).conditional_logpdf([0.3, 0.5], index=0), 3))
        0.173
        """
        latent = self._latent(u)
        with np.errstate(all="ignore"):
            value = self.conditional(latent).log_ratio(index, latent.values[index], slice(None))
        return value.reshape(np.shape(u)[:-1])[()]

    def _rows(self, u: ArrayLike, closed: bool = False) -> Array:
        """Return checked points with a row per coordinate."""
        points = np.asarray(u, dtype=float)
        inside = (points >= 0) & (points <= 1) if closed else (points > 0) & (points < 1)
        if points.ndim == 0 or not inside.all():
            raise InputError(f"u must hold points {'in [0, 1]' if closed else 'inside (0, 1)'}, on its last axis.")
        self.check_dimension(points.shape[-1])
        return points.reshape(-1, points.shape[-1]).T

    def _latent(self, u: ArrayLike) -> Latent:
        if not self.has_density:
            raise InputError(f"{self!r} is singular, so it has no density. It can still be sampled.")
        rows = self._rows(u)
        forward = {"normal": special.ndtri, "logcdf": np.log, "logsf": lambda row: np.log1p(-row)}
        with np.errstate(all="ignore"):
            return self.at(
                np.stack([forward[link](row) for link, row in zip(self.links(len(rows)), rows, strict=True)])
            )


class Reflected(Copula):
    """A copula with 1 − U in place of U for some terms. Only their links change: log U becomes log(1 − U)."""

    def __init__(self, copula: Copula, flips: tuple[bool, ...] | None) -> None:
        self.copula, self.flips = copula, flips
        self.dimension, self.exchangeable, self.labels = copula.dimension, copula.exchangeable, copula.labels
        self.has_density, self.has_frailty = copula.has_density, copula.has_frailty

    def __repr__(self) -> str:
        return f"Reflected({self.copula!r})"

    @property
    def tau(self) -> Any:
        return self.copula.tau * (-1 if self.flips and self.flips[0] != self.flips[1] else 1)

    def check_dimension(self, n: int) -> None:
        self.copula.check_dimension(n)

    def links(self, n: int) -> list[Link]:
        flips = self.flips or [True] * n
        return [_FLIPPED[link] if flip else link for link, flip in zip(self.copula.links(n), flips, strict=True)]

    def of_terms(self, signs: Array) -> Copula:
        return self.copula.of_terms(np.where(self.flips or True, -signs, signs))

    def uniforms_needed(self, n: int) -> int:
        return self.copula.uniforms_needed(n)

    def draw(self, uniforms: Array) -> Latent:
        return self.copula.draw(uniforms)

    def from_scores(self, scores: Array) -> Latent:
        return self.copula.from_scores(scores)

    def at(self, values: Array) -> Latent:
        return self.copula.at(values)

    def log_density(self, latent: Latent) -> Array:
        return self.copula.log_density(latent)

    def log_gradient(self, latent: Latent) -> Array:
        return self.copula.log_gradient(latent)

    def conditional(self, latent: Latent, given_frailty: bool = False) -> Conditional:
        return self.copula.conditional(latent, given_frailty)


def unwrapped(copula: Copula) -> Copula:
    """Return the copula inside any number of reflections."""
    return unwrapped(copula.copula) if isinstance(copula, Reflected) else copula


def check_range(name: str, value: Any, valid: Any, rule: str) -> float:
    """Return a parameter as a float, refusing one that fails `valid`."""
    if not (np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf" and np.isfinite(value) and valid(value)):
        raise InputError(f"{name} must be {rule}, but got {value!r}.")
    return float(value)
