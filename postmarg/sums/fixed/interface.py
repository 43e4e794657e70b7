"""The sum of a fixed number of terms."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from postmarg.core.errors import InputError
from postmarg.core.estimate import Estimate, check_points, check_probability
from postmarg.core.types import Array, Seed
from postmarg.sums import moments
from postmarg.sums.copulas.base import Copula
from postmarg.sums.copulas.gaussian import Independence
from postmarg.sums.fixed import risk
from postmarg.sums.fixed.evaluation import evaluate, masses, request_at
from postmarg.sums.margins.base import Margin
from postmarg.sums.margins.derived import moved
from postmarg.sums.margins.laws import as_margin, draw_cost, plain_draws
from postmarg.sums.model import Model
from postmarg.sums.numerics.streams import root_seed
from postmarg.sums.requests.options import Keywords, Options, answer
from postmarg.sums.requests.reference import BODY, CrudeReference
from postmarg.sums.requests.results import Results, distinct
from postmarg.sums.requests.simulation import Kind
from postmarg.sums.transform.term import CompoundTerm

MOST_TERMS = 5000


class Sum:
    """S = w₁X₁ + ... + wₙXₙ, for margins joined by a copula.

    Parameters
    ----------
    margins : sequence of laws
        SciPy distributions, continuous or discrete, frozen or new-style; a `Layer`, an `Empirical` or a `Compound`.
    copula : Copula, optional
        Of the margins as they are, before any weights. Independence by default.
    weights : sequence of float, optional
        Of either sign, or zero. By default all are one.

    Notes
    -----
    Every method returns an `Estimate` shaped like its argument, and takes the optional keywords `method`,
    `replications`, `rel_error`, `sobol`, `shift`, `grid_size`, `client`, `rng` and `progress`: see `Keywords`.

    References
    ----------
    Laub, Salomone and Botev (2017), Monte Carlo estimation of the density of the sum of dependent random variables.
    Asmussen (2018), Conditional Monte Carlo for sums, with applications to insurance and finance.

    Examples
    --------
    >>> loss = sums.Sum([stats.expon()] * 3)
    >>> print(np.round(loss.sf(5).value, 4))
    0.1247
    """

    def __init__(self, margins: Iterable[Any], copula: Copula | None = None, weights: ArrayLike | None = None) -> None:
        if not isinstance(margins, Iterable) or not (laws := list(margins)):
            raise InputError("margins must be a list of SciPy distributions, such as [stats.expon()] * 10.")
        if len(laws) > MOST_TERMS:
            raise InputError(
                f"There are {len(laws):,} terms, past the limit of {MOST_TERMS:,}. For iid terms, use sums.Compound."
            )
        if not isinstance(copula, Copula | None):
            raise InputError(f"copula must be a copula such as sums.Clayton(2), but got {copula!r}.")
        self.margins, self.copula, self.weights = tuple(laws), copula or Independence(), _checked(weights, len(laws))
        self.copula.check_dimension(len(laws))
        terms = _weighted_margins(laws, self.weights)
        is_plain = (self.weights > 0).all()
        joined = self.copula if is_plain else self.copula.of_terms(np.sign(self.weights))
        self.model = Model(terms, joined if len(terms) > 1 else Independence())
        cost = sum(draw_cost(law) for law, weight in zip(laws, self.weights, strict=True) if weight)
        self._reference = CrudeReference(self._plain_totals, self._own_totals, cost, self._noise_of_ranks)

    def __repr__(self) -> str:
        terms = " + ".join(f"{len(group.rows)} × {group.margin.name}" for group in self.model.groups[:6])
        return f"Sum({terms}{' + ...' * (len(self.model.groups) > 6)}, copula={self.copula!r})"

    def sample(self, size: int, rng: Seed = None) -> Array:
        """Return draws of the terms with their weights, shaped (size, n), so that each row adds up to the sum.

        Parameters
        ----------
        size : int
            The number of draws.
        rng : int, SeedSequence or Generator, optional
            The seed.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> loss = sums.Sum([stats.expon()] * 3)
        >>> loss.sample(10, rng=1).shape
        (10, 3)
        """
        terms = np.zeros((size, len(self.weights)))
        with np.errstate(all="ignore"):
            terms[:, self.weights != 0] = self.model.sample(size, root_seed(rng))
        return terms

    def mean(self) -> Estimate:
        """Return E S, which may be infinite, or NaN if it does not exist.

        Returns
        -------
        Estimate

        Examples
        --------
        >>> loss = sums.Sum([stats.expon()] * 3)
        >>> print(np.round(loss.mean().value, 3))
        3.0
        """
        return moments.mean_of(self.model.total)

    def sd(self) -> Estimate:
        """Return the standard deviation, which may be infinite. Covariances come from a quadrature.

        Returns
        -------
        Estimate

        Examples
        --------
        >>> loss = sums.Sum([stats.expon()] * 3)
        >>> print(np.round(loss.sd().value, 3))
        1.732
        """
        return moments.sd_of(self.model.total, self.model)

    def pmf(self, x: ArrayLike, **keywords: Unpack[Keywords]) -> Estimate:
        """Estimate P(S = x), which is zero unless every term has atoms.

        Parameters
        ----------
        x : array_like
            Any points.
        **keywords
            Such as `method`, `rel_error` and `rng`: see `sums.Keywords`.

        Returns
        -------
        Estimate
            Shaped like the argument.

        Examples
        --------
        >>> loss = sums.Sum([stats.binom(2, 0.5)] * 2)
        >>> print(np.round(loss.pmf([0, 2]).value, 4))
        [0.0625 0.375 ]
        """
        points, order = distinct(check_points(x))
        return answer(lambda options: masses(self.model, points, options).estimate(order), keywords)

    def pdf(self, x: ArrayLike, **keywords: Unpack[Keywords]) -> Estimate:
        """Estimate the density beside any atoms. It is taken as zero on the ends of the support.

        Parameters
        ----------
        x : array_like
            Any points.
        **keywords
            Such as `method`, `rel_error` and `rng`: see `sums.Keywords`.

        Returns
        -------
        Estimate
            Shaped like the argument.

        Examples
        --------
        >>> loss = sums.Sum([stats.expon()] * 3)
        >>> print(np.round(loss.pdf(2).value, 4))
        0.2707
        """
        if self.model.total.is_discrete:
            raise InputError("Every term is discrete, so the sum has no density. Use pmf.")
        return self._at("pdf", x, None, keywords)

    def cdf(self, x: ArrayLike, **keywords: Unpack[Keywords]) -> Estimate:
        """Estimate P(S ≤ x).

        Parameters
        ----------
        x : array_like
            Any points.
        **keywords
            Such as `method`, `rel_error` and `rng`: see `sums.Keywords`.

        Returns
        -------
        Estimate
            Shaped like the argument.

        Examples
        --------
        >>> loss = sums.Sum([stats.expon()] * 3)
        >>> print(np.round(loss.cdf(2).value, 4))
        0.3233
        """
        return self._at("tail", x, False, keywords)

    def sf(self, x: ArrayLike, **keywords: Unpack[Keywords]) -> Estimate:
        """Estimate P(S > x), with a relative accuracy that lasts far into the tail.

        Parameters
        ----------
        x : array_like
            Any points.
        **keywords
            Such as `method`, `rel_error` and `rng`: see `sums.Keywords`.

        Returns
        -------
        Estimate
            Shaped like the argument.

        Examples
        --------
        >>> loss = sums.Sum([stats.expon()] * 3)
        >>> print(np.round(loss.sf([5, 10]).value, 4))
        [0.1247 0.0028]
        """
        return self._at("tail", x, True, keywords)

    def stop_loss(self, retention: ArrayLike, **keywords: Unpack[Keywords]) -> Estimate:
        """Estimate the stop-loss premium E(S − retention)⁺. It is infinite if a term's mean is.

        Parameters
        ----------
        retention : array_like
            Any amounts.
        **keywords
            Such as `method`, `rel_error` and `rng`: see `sums.Keywords`.

        Returns
        -------
        Estimate
            Shaped like the argument.

        Examples
        --------
        >>> loss = sums.Sum([stats.expon()] * 3)
        >>> print(np.round(loss.stop_loss(5).value, 3))
        0.172
        """
        return self._at("stop_loss", retention, None, keywords)

    def quantile(self, level: ArrayLike, **keywords: Unpack[Keywords]) -> Estimate:
        """Estimate the value at risk: the least q with P(S ≤ q) ≥ level (Asmussen, section 4).

        Parameters
        ----------
        level : array_like
            Strictly between 0 and 1.
        **keywords
            Such as `method`, `rel_error` and `rng`: see `sums.Keywords`.

        Returns
        -------
        Estimate
            Shaped like the argument.

        Examples
        --------
        >>> loss = sums.Sum([stats.expon()] * 3)
        >>> print(np.round(loss.quantile(0.99).value, 3))
        8.406
        """
        return self._at_levels(risk.value_at_risk, level, keywords)

    def expected_shortfall(self, level: ArrayLike, **keywords: Unpack[Keywords]) -> Estimate:
        """Estimate q + E(S − q)⁺ / (1 − level) at the value at risk q. It is infinite if a term's mean is.

        Parameters
        ----------
        level : array_like
            Strictly between 0 and 1.
        **keywords
            Such as `method`, `rel_error` and `rng`: see `sums.Keywords`.

        Returns
        -------
        Estimate
            Shaped like the argument.

        References
        ----------
        Asmussen (2018), Conditional Monte Carlo for sums, with applications to insurance and finance.

        Examples
        --------
        >>> loss = sums.Sum([stats.expon()] * 3)
        >>> print(np.round(loss.expected_shortfall(0.99).value, 3))
        9.639
        """
        return self._at_levels(risk.expected_shortfall, level, keywords)

    def plot(
        self, x: ArrayLike | None = None, *, ax: Any = None, prob: float = 0.95, **keywords: Unpack[Keywords]
    ) -> Any:
        """Draw the density or the pmf with its band, by default over the bulk of the sum.

        Parameters
        ----------
        x : array_like, optional
            The points to draw.
        ax : Axes, optional
            By default a new figure is made.
        prob : float
            The confidence level of the band.
        **keywords
            Such as `method`, `rel_error` and `rng`: see `sums.Keywords`.

        Returns
        -------
        Axes

        Examples
        --------
        >>> loss = sums.Sum([stats.expon()] * 3)
        >>> axes = loss.plot()
        """
        from postmarg.plots.sums import bulk, plot_density, plot_masses

        totals = self.sample(4096, rng=0).sum(axis=1) if x is None else check_points(x)
        if self.model.total.is_discrete:
            values, counts = np.unique(totals, return_counts=True)
            points = np.sort(values[np.argsort(-counts)[: 200 if x is None else None]])
            return plot_masses(points, self.pmf(points, **keywords), ax, prob)
        points = bulk(totals) if x is None else np.unique(totals)
        return plot_density(points, self.pdf(points, **keywords), ax, prob)

    def _at(self, kind: Kind, x: ArrayLike, upper: bool | None, keywords: Keywords) -> Estimate:
        points, order = distinct(check_points(x))

        def compute(options: Options) -> Estimate:
            request = request_at(self.model, kind, points)
            if kind == "stop_loss" and not self.model.total.has_mean(upper=True):
                return replace(Results.exact(points, np.inf), notes=[risk.INFINITE_MEAN]).estimate(order)
            results = evaluate(self.model, request, options)
            # The contour uses no table, so it is checked only where a short run can tell.
            is_in_sight = kind == "tail" and (results.value > BODY).any()
            if options.is_auto and (is_in_sight or not set(results.methods) <= {"", "contour"}):
                self._reference.check(request, results)
            if upper is not None:
                results.complement(request.upper != upper)
            return results.estimate(order, say_which=options.is_auto)

        return answer(compute, keywords)

    def _at_levels(
        self, measure: Callable[[Model, Array, Options], Results], level: ArrayLike, keywords: Keywords
    ) -> Estimate:
        levels, order = distinct(check_probability(level, "The level"))

        def compute(options: Options) -> Estimate:
            results = measure(self.model, levels, options)
            if options.is_auto and measure is risk.value_at_risk:
                self._reference.check_quantiles(results)
            elif options.is_auto:
                self._reference.check_tables(results)
            return results.estimate(order, say_which=options.is_auto)

        return answer(compute, keywords)

    def _own_totals(self, size: int) -> Array:
        return self.sample(size, rng=0).sum(axis=1)

    def _noise_of_ranks(self) -> float:
        """Matching ranks keeps each term's sampling noise, which looms large where the terms hedge each other."""
        if self.model.independent or self.model.can_cancel:
            return 1.0 if self.model.independent else np.inf
        bulks = [margin.from_link("normal", np.array([-1.0, 1.0])) for margin in self.model.margins]
        return max(float(np.sum(np.diff(bulks) ** 2)) / self.model.width**2, 1.0)

    def _plain_totals(self, rng: np.random.Generator, size: int) -> Array:
        """Draw each term through SciPy, and give the draws the ranks of a sample from the copula."""
        ranks = None if self.model.independent else self.copula.sample(size, len(self.margins), rng).argsort(axis=0)
        totals = np.zeros(size)
        for i in np.flatnonzero(self.weights):
            draws = plain_draws(self.margins[i], rng, size)
            if ranks is not None:
                draws[ranks[:, i]] = np.sort(draws)
            totals += self.weights[i] * draws
        return totals


def _checked(weights: ArrayLike | None, count: int) -> Array:
    try:
        values = np.ones(count) if weights is None else np.array(weights, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"weights must be {count} numbers, one for each term, but got {weights!r}.") from error
    if values.shape != (count,):
        raise InputError(f"weights must be {count} numbers, one for each term, but has shape {values.shape}.")
    if not (np.isfinite(values).all() and values.any()):
        raise InputError("weights must be finite, and not all zero.")
    return values


def _weighted_margins(laws: list[Any], weights: Array) -> tuple[Margin, ...]:
    """Return the margins of the terms that count. Equal ones share one object, and so its tables."""
    by_identity: dict[int, Margin] = {}
    by_key: dict[Any, Margin] = {}
    terms = []
    for index, (law, weight) in enumerate(zip(laws, weights.tolist(), strict=True)):
        if id(law) not in by_identity:
            by_identity[id(law)] = as_margin(law, f"margins[{index}]")
        if weight:
            margin = by_identity[id(law)]
            margin = margin.weighted(weight) if isinstance(margin, CompoundTerm) else moved(margin, 0, weight)
            terms.append(by_key.setdefault(margin.key, margin))
    return tuple(terms)
