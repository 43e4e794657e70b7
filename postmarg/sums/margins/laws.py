"""The laws that SciPy lacks, and the way from any law that a user passes to a margin."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from postmarg.core.errors import InputError
from postmarg.core.types import Array, Seed
from postmarg.sums.margins.base import Margin
from postmarg.sums.margins.derived import Layered
from postmarg.sums.margins.discrete import as_discrete, from_probabilities, is_table
from postmarg.sums.margins.general import continuous_margin
from postmarg.sums.margins.scipy_laws import frozen, overrides, scipy_draws
from postmarg.sums.margins.tails import mean_and_variance


class Term(ABC):
    """Anything of ours that can be a term of a sum, or a claim."""

    @property
    @abstractmethod
    def margin(self) -> Margin:
        """The law as the estimators see it."""

    @abstractmethod
    def plain_draws(self, rng: np.random.Generator, size: int) -> Array:
        """Draw through SciPy and NumPy alone, with none of our tables."""

    @property
    @abstractmethod
    def draw_cost(self) -> float:
        """How many values one plain draw takes; infinite if SciPy needs a root for each."""


def as_margin(law: Any, what: str) -> Margin:
    """Return the margin of any law. `what` names it in errors."""
    if isinstance(law, Term):
        return law.margin
    with np.errstate(all="ignore"):
        return as_discrete(law, what) if is_table(law) else continuous_margin(frozen(law), what)


def uncovered(law: Any) -> tuple[Any, float | None, float]:
    """Return the law inside any layers, and the one deductible and limit that they come to. None means no layer."""
    if not isinstance(law, Layer):
        return law, None, math.inf
    inner, deductible, limit = uncovered(law.law)
    return inner, (deductible or 0.0) + law.deductible, max(min(law.limit, limit - law.deductible), 0.0)


def plain_draws(law: Any, rng: np.random.Generator, size: int) -> Array:
    """Draw from any law with none of our tables."""
    return law.plain_draws(rng, size) if isinstance(law, Term) else scipy_draws(law, rng, size)


def draw_cost(law: Any) -> float:
    """Return `Term.draw_cost` for any law."""
    if isinstance(law, Term):
        return law.draw_cost
    if isinstance(law, Mapping | Sequence | np.ndarray):
        return 1.0
    law = frozen(law)
    if isinstance(getattr(law, "dist", None), stats.rv_continuous):
        return 1.0 if overrides(law, "_rvs", "_ppf") and law.dist.name not in ("kstwo", "ksone") else math.inf
    return 1.0


class _Law(Term):
    """The functions of a frozen SciPy distribution, which return plain numbers."""

    _margin: Margin

    @property
    def margin(self) -> Margin:
        return self._margin

    def support(self) -> tuple[float, float]:
        """Return the smallest and the largest value.

        Returns
        -------
        lower, upper : float

        Examples
        --------
        >>> layer = sums.Layer(stats.expon(), deductible=1, limit=2)
        >>> print(np.round(layer.support(), 3))
        [0. 2.]
        """
        return self.margin.support.lower, self.margin.support.upper

    def cdf(self, x: ArrayLike) -> Array:
        """Return P(X ≤ x).

        Parameters
        ----------
        x : array_like
            Any points.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> layer = sums.Layer(stats.expon(), deductible=1, limit=2)
        >>> print(np.round(layer.cdf(0), 3))
        0.632
        """
        return self._quietly(lambda at: self.margin.tail(at, upper=False), x)

    def sf(self, x: ArrayLike) -> Array:
        """Return P(X > x).

        Parameters
        ----------
        x : array_like
            Any points.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> layer = sums.Layer(stats.expon(), deductible=1, limit=2)
        >>> print(np.round(layer.sf(1), 3))
        0.135
        """
        return self._quietly(lambda at: self.margin.tail(at, upper=True), x)

    def ppf(self, level: ArrayLike) -> Array:
        """Return the least x with P(X ≤ x) ≥ level.

        Parameters
        ----------
        level : array_like
            Probabilities.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> layer = sums.Layer(stats.expon(), deductible=1, limit=2)
        >>> print(np.round(layer.ppf(0.99), 3))
        2.0
        """
        # A level that is a step of the cdf must not be rounded past it.
        return self._quietly(lambda at: self.margin.quantile(at * (1 - 1e-14 * (at < 1 - 1e-6))), level)

    def mean(self) -> float:
        """Return E X.

        Returns
        -------
        float

        Examples
        --------
        >>> layer = sums.Layer(stats.expon(), deductible=1, limit=2)
        >>> print(np.round(layer.mean(), 3))
        0.318
        """
        return float(self._quietly(lambda _: np.array(mean_and_variance(self.margin)[:1]), 0))

    def std(self) -> float:
        """Return the standard deviation.

        Returns
        -------
        float

        Examples
        --------
        >>> layer = sums.Layer(stats.expon(), deductible=1, limit=2)
        >>> print(np.round(layer.std(), 3))
        0.58
        """
        return float(self._quietly(lambda _: np.sqrt(mean_and_variance(self.margin)[1:]), 0))

    def rvs(self, size: int | tuple[int, ...] = 1, random_state: Seed = None) -> Array:
        """Return draws.

        Parameters
        ----------
        size : int or tuple of int
            The shape of the draws.
        random_state : int, SeedSequence or Generator, optional
            The seed.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> layer = sums.Layer(stats.expon(), deductible=1, limit=2)
        >>> layer.rvs(5, random_state=1).shape
        (5,)
        """
        return self.plain_draws(np.random.default_rng(random_state), int(np.prod(size))).reshape(size)

    @staticmethod
    def _quietly(function: Any, x: ArrayLike) -> Array:
        with np.errstate(all="ignore"):
            return np.reshape(function(np.ravel(np.asarray(x, dtype=float))), np.shape(x))[()]


class Layer(_Law):
    """What an insurer pays on one loss X: min(max(X − deductible, 0), limit). Losses that pay nothing are included.

    Parameters
    ----------
    law : a law
        Of the loss. A `Sum` or a `Compound` gives an aggregate cover.
    deductible : float, optional
    limit : float, optional
        The most that is paid, so the layer ends at deductible + limit. By default there is none.

    Examples
    --------
    >>> layer = sums.Layer(stats.expon(), deductible=1, limit=2)
    >>> print(np.round(layer.mean(), 3))
    0.318
    """

    def __init__(self, law: Any, deductible: float = 0.0, limit: float | None = math.inf) -> None:
        limit = math.inf if limit is None else limit
        if not (_is_number(deductible) and 0 <= deductible < math.inf):
            raise InputError(f"deductible must be a finite number that is not negative, but got {deductible!r}.")
        if not (_is_number(limit) and limit > 0):
            raise InputError(
                f"limit must be a positive number, but got {limit!r}. Leave it out for an unlimited layer."
            )
        self.law, self.deductible, self.limit = law, float(deductible), float(limit)
        self._margin = Layered.of_cover(as_margin(law, "The layer's law"), self.deductible, self.limit)

    def __repr__(self) -> str:
        return f"Layer({as_margin(self.law, '').name}, deductible={self.deductible:g}, limit={self.limit:g})"

    def plain_draws(self, rng: np.random.Generator, size: int) -> Array:
        return np.clip(plain_draws(self.law, rng, size) - self.deductible, 0, self.limit)

    @property
    def draw_cost(self) -> float:
        return draw_cost(self.law)


class Empirical(_Law):
    """The law that draws one of the observed values. They need no common unit, and nothing is smoothed.

    Parameters
    ----------
    observed : array of numbers
    weights : array of numbers, optional
        How often each value counts. Only their ratios matter.

    Examples
    --------
    >>> print(np.round(sums.Empirical([0, 2, 10], weights=[2, 1, 1]).mean(), 3))
    3.0
    """

    def __init__(self, observed: ArrayLike, weights: ArrayLike | None = None) -> None:
        self.observed = _column(observed, "observed")
        given = np.ones(len(self.observed)) if weights is None else _column(weights, "weights")
        if given.shape != self.observed.shape or (given < 0).any() or not given.any():
            raise InputError("weights needs one number for each observed value, none negative and not all zero.")
        self.probabilities = given / given.sum()
        self._margin = from_probabilities(self.observed, self.probabilities, "observed")
        self._margin.name = "empirical"

    def __repr__(self) -> str:
        return f"Empirical({len(self.observed):,} values)"

    def plain_draws(self, rng: np.random.Generator, size: int) -> Array:
        is_even = np.ptp(self.probabilities) == 0
        return rng.choice(self.observed, size, p=None if is_even else self.probabilities)

    @property
    def draw_cost(self) -> float:
        return 1.0


def _is_number(value: Any) -> bool:
    return np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf"


def _column(given: ArrayLike, name: str) -> Array:
    try:
        values: Array = np.atleast_1d(np.squeeze(np.ma.array(given, dtype=float, copy=True).filled(np.nan)))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers. Convert any text, such as '1,200', first.") from error
    if values.ndim != 1 or not len(values):
        raise InputError(f"{name} must be one column of numbers, but has shape {np.shape(given)}.")
    if not np.isfinite(values).all():
        raise InputError(f"{name} holds {(~np.isfinite(values)).sum()} NaN, infinite or masked value(s). Remove them.")
    return values
