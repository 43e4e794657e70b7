"""What every copula offers: to users on uniforms, and to the estimators on links."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from postmarg.core.errors import InputError
from postmarg.core.logs import log_normal_pdf
from postmarg.core.types import Array, Seed
from postmarg.sums.margins.base import Link


@dataclass(frozen=True, eq=False)
class Latent:
    """Draws from a copula, a row per term.

    Attributes
    ----------
    values : ndarray
        The uniforms under each term's link.
    log_generator, log_frailty : ndarray, optional
        For an Archimedean copula, log ψ⁻¹(U), and log Z if it was drawn.
    """

    values: Array
    log_generator: Any = None
    log_frailty: Any = None


class Conditional(Protocol):
    """The law of each term's link value, given the other terms of the same draw."""

    def log_ratio(self, i: int, value: Array, draws: Array | slice) -> Array:
        """Return the log of the conditional density over the marginal one, for some of the draws."""

    def tail(self, i: int, value: Array, above: bool) -> Array:
        """Return the conditional probability that the link value is above, or below, `value`."""


class Copula(ABC):
    """The joint law of uniform variables. Points have the coordinates on their last axis."""

    dimension: int | None = None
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

    def at(self, values: Array) -> Latent:
        """Wrap link values."""
        return Latent(values)

    def check_dimension(self, n: int) -> None:
        """Refuse a number of terms that this copula does not have."""
        if self.dimension not in (None, n):
            raise InputError(f"{self!r} joins {self.dimension} terms, but there are {n}. Make the two agree.")

    def sample(self, size: int, dimension: int | None = None, rng: Seed = None) -> Array:
        """Return draws inside (0, 1), shaped (size, dimension); by default the copula's dimension, or 2."""
        n = dimension or self.dimension or 2
        self.check_dimension(n)
        uniforms = np.maximum(np.random.default_rng(rng).random((self.uniforms_needed(n), size)), 2.0**-54)
        with np.errstate(all="ignore"):
            values = self.draw(uniforms).values
        inverse = {"normal": special.ndtr, "logcdf": np.exp, "logsf": lambda value: -np.expm1(value)}
        u = np.stack([inverse[link](row) for link, row in zip(self.links(n), values, strict=True)], axis=-1)
        return np.clip(u, np.finfo(float).tiny, 1 - 2.0**-53)

    def logpdf(self, u: ArrayLike) -> Array:
        """Return the log density."""
        with np.errstate(all="ignore"):
            return self.log_density(self._latent(u)).reshape(np.shape(u)[:-1])[()]

    def pdf(self, u: ArrayLike) -> Array:
        """Return the density."""
        return np.exp(self.logpdf(u))

    def grad_logpdf(self, u: ArrayLike) -> Array:
        """Return the gradient of the log density with respect to u."""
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
        """Return P(U_index ≤ u_index | the other coordinates)."""
        latent = self._latent(u)
        above = self.links(len(latent.values))[index] == "logsf"
        with np.errstate(all="ignore"):
            return self.conditional(latent).tail(index, latent.values[index], above).reshape(np.shape(u)[:-1])[()]

    def conditional_logpdf(self, u: ArrayLike, index: int = -1) -> Array:
        """Return the log density of U_index given the other coordinates."""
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


def check_range(name: str, value: Any, valid: Any, rule: str) -> float:
    """Return a parameter as a float, refusing one that fails `valid`."""
    if not (np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf" and np.isfinite(value) and valid(value)):
        raise InputError(f"{name} must be {rule}, but got {value!r}.")
    return float(value)
