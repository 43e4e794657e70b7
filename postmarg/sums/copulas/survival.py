"""The survival form of a copula."""

import itertools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from postmarg.core.errors import InputError
from postmarg.core.types import Array
from postmarg.sums.copulas.base import Conditional, Copula, Latent
from postmarg.sums.margins.base import Link

MOST_FOR_CDF = 14
_FLIPPED: dict[Link, Link] = {"normal": "normal", "logcdf": "logsf", "logsf": "logcdf"}


class Survival(Copula):
    """The copula of 1 − U, which swaps the dependence of the two tails.

    Only the links change: log U becomes log(1 − U). A Gaussian copula is its own survival form.
    For a given Kendall's tau, wrap the base's `from_tau`.
    """

    def __init__(self, copula: Copula) -> None:
        if not isinstance(copula, Copula):
            raise InputError(f"Survival takes a copula such as sums.Clayton(2), but got {copula!r}.")
        self.copula = copula
        self.dimension, self.exchangeable = copula.dimension, copula.exchangeable
        self.has_density, self.has_frailty = copula.has_density, copula.has_frailty

    def __repr__(self) -> str:
        return f"Survival({self.copula!r})"

    @property
    def tau(self) -> Any:
        return self.copula.tau

    def cdf(self, u: ArrayLike) -> Array:
        """Return C(u), by inclusion and exclusion: good to about 1e-16 · 2ⁿ absolutely."""
        rows = self._rows(u, closed=True)
        if len(rows) > MOST_FOR_CDF or not hasattr(self.copula, "cdf"):
            raise InputError(f"{self!r} has no cdf in {len(rows)} dimensions here. Estimate it from sample().")
        subsets = np.array(list(itertools.product([False, True], repeat=len(rows))))
        terms = self.copula.cdf(np.where(subsets, 1 - rows.T[:, None], 1.0))
        return np.clip(terms @ (-1.0) ** subsets.sum(axis=1), 0, 1).reshape(np.shape(u)[:-1])[()]

    def check_dimension(self, n: int) -> None:
        self.copula.check_dimension(n)

    def links(self, n: int) -> list[Link]:
        return [_FLIPPED[link] for link in self.copula.links(n)]

    def uniforms_needed(self, n: int) -> int:
        return self.copula.uniforms_needed(n)

    def draw(self, uniforms: Array) -> Latent:
        return self.copula.draw(uniforms)

    def at(self, values: Array) -> Latent:
        return self.copula.at(values)

    def log_density(self, latent: Latent) -> Array:
        return self.copula.log_density(latent)

    def log_gradient(self, latent: Latent) -> Array:
        return self.copula.log_gradient(latent)

    def conditional(self, latent: Latent, given_frailty: bool = False) -> Conditional:
        return self.copula.conditional(latent, given_frailty)


def unwrapped(copula: Copula) -> Copula:
    """Return the copula inside any number of survival forms."""
    return unwrapped(copula.copula) if isinstance(copula, Survival) else copula
