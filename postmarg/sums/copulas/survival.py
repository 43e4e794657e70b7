"""The survival form of a copula."""

import itertools

import numpy as np
from numpy.typing import ArrayLike

from postmarg.core.errors import InputError
from postmarg.core.types import Array
from postmarg.sums.copulas.base import Copula, Reflected

MOST_FOR_CDF = 14


class Survival(Reflected):
    """The copula of 1 − U, which swaps the dependence of the two tails.

    A Gaussian or a t copula is its own survival form.
    For a given Kendall's tau, wrap the base's `from_tau`.

    Parameters
    ----------
    copula : Copula
        The one to turn round.

    Examples
    --------
    >>> print(np.round(sums.Survival(sums.Clayton(2)).tau, 3))
    0.5
    """

    def __init__(self, copula: Copula) -> None:
        if not isinstance(copula, Copula):
            raise InputError(f"Survival takes a copula such as sums.Clayton(2), but got {copula!r}.")
        super().__init__(copula, None)

    def __repr__(self) -> str:
        return f"Survival({self.copula!r})"

    def in_order(self, order: Array) -> "Survival":
        return Survival(self.copula.in_order(order))

    def cdf(self, u: ArrayLike) -> Array:
        """Return C(u), by inclusion and exclusion: good to about 1e-16 · 2ⁿ absolutely."""
        rows = self._rows(u, closed=True)
        if len(rows) > MOST_FOR_CDF or not hasattr(self.copula, "cdf"):
            raise InputError(f"{self!r} has no cdf in {len(rows)} dimensions here. Estimate it from sample().")
        subsets = np.array(list(itertools.product([False, True], repeat=len(rows))))
        terms = self.copula.cdf(np.where(subsets, 1 - rows.T[:, None], 1.0))
        return np.clip(terms @ (-1.0) ** subsets.sum(axis=1), 0, 1).reshape(np.shape(u)[:-1])[()]
