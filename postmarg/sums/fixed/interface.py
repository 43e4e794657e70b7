"""The sum of a fixed number of terms."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from postmarg.core.errors import InputError
from postmarg.core.estimate import Estimate, check_points, check_probability
from postmarg.core.threads import single_threaded
from postmarg.core.types import Array, Seed
from postmarg.sums import moments
from postmarg.sums.compound.interface import Compound
from postmarg.sums.copulas.base import Copula
from postmarg.sums.fixed import allocation, risk
from postmarg.sums.fixed.allocation import Allocation
from postmarg.sums.fixed.as_margin import margin_of
from postmarg.sums.fixed.evaluation import evaluate, far_logarithms, masses, request_at
from postmarg.sums.fixed.terms import events_of, terms_of
from postmarg.sums.margins.base import Margin
from postmarg.sums.margins.laws import Term, draw_cost, plain_draws
from postmarg.sums.margins.scipy_laws import members
from postmarg.sums.margins.tails import mean_and_variance
from postmarg.sums.model import Model
from postmarg.sums.numerics.streams import root_seed
from postmarg.sums.requests.answering import Answering
from postmarg.sums.requests.options import Keywords, Options, answer
from postmarg.sums.requests.reference import BODY, CrudeReference
from postmarg.sums.requests.results import Results, distinct
from postmarg.sums.requests.simulation import Kind, Request

MOST_CHECKED = 500  # terms, up to which a call of SciPy's sampler for each is cheap enough to be a check
MOST_STEMS = 200  # in a plot; more atoms are shown as a density


class Sum(Term, Answering):
    """S = w₁X₁ + ... + wₙXₙ, for margins joined by a copula.

    Parameters
    ----------
    margins : sequence, Series or dict of laws
        SciPy distributions, continuous or discrete, frozen or new-style; a `Layer`, an `Empirical`, a `Compound` or
        a `Sum`. One frozen distribution with array parameters, such as ``stats.bernoulli(probabilities)``, stands for
        a term for each entry.
    copula : Copula, optional
        Of the margins as they are, before any weights. Independence by default.
    weights : sequence, Series or dict of float, optional
        Of either sign, or zero. By default all are one.

    Attributes
    ----------
    labels : pandas.Index or None
        The terms' labels, by which margins, weights and correlations were paired. Results are in this order.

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

    def __init__(self, margins: Any, copula: Copula | None = None, weights: Any = None) -> None:
        self._terms = terms = terms_of(margins, copula, weights)
        self.margins, self.copula, self.weights, self.labels = terms.laws, terms.copula, terms.weights, terms.labels
        self.model = terms.model

    @classmethod
    def from_events(cls, rates: Any, losses: Any) -> "Sum":
        """Return the loss of a period from an event table, in which each event happens a Poisson number of times.

        Parameters
        ----------
        rates : sequence or Series of float
            The mean number of times that each event happens in the period.
        losses : sequence or Series of laws or numbers
            The loss each time. One law, which may be a SciPy distribution with array parameters, stands for all.

        Returns
        -------
        Sum
            With a `Compound` term for each event.

        Examples
        --------
        >>> year = sums.Sum.from_events([0.1, 0.02], stats.beta([1, 2], 3, scale=[40, 500]))
        >>> print(np.round(year.mean().value, 3))
        5.0
        """
        values, laws, labels = events_of(rates, losses)
        counts = members(stats.poisson(values), "rates")
        events: Any = []
        try:
            events.extend(map(Compound, counts, laws))
        except InputError as error:
            name = len(events) if labels is None else labels[len(events)]
            raise InputError(f"Event {name!r}: {error} Drop any event that has no loss.") from error
        if labels is not None:
            import pandas as pd

            events = pd.Series(events, labels)
        return cls(events)

    @cached_property
    def margin(self) -> Margin:
        with single_threaded(), np.errstate(all="ignore"):
            return margin_of(self.model)

    def plain_draws(self, rng: np.random.Generator, size: int) -> Array:
        """Draw each term through SciPy, and give the draws the ranks of a sample from the copula."""
        is_free = self._terms.is_independent
        ranks = None if is_free else self.copula.sample(size, len(self.margins), rng).argsort(axis=0)
        totals = np.zeros(size)
        for i in np.flatnonzero(self.weights):
            draws = plain_draws(self.margins[i], rng, size)
            if ranks is not None:
                draws[ranks[:, i]] = np.sort(draws)
            totals += self.weights[i] * draws
        return totals

    @cached_property
    def draw_cost(self) -> float:
        if len(self.margins) > MOST_CHECKED or self.model is not self._terms.whole:
            return math.inf
        return sum(draw_cost(law) for law, weight in zip(self.margins, self.weights, strict=True) if weight)

    @cached_property
    def _reference(self) -> CrudeReference:
        return CrudeReference(self.plain_draws, self._own_totals, self.draw_cost, self._noise_of_ranks)

    def __repr__(self) -> str:
        terms = " + ".join(f"{len(group.rows)} × {group.margin.name}" for group in self.model.groups[:6])
        return f"Sum({terms}{' + ...' * (len(self.model.groups) > 6)}, copula={self.copula!r})"

    def sample(self, size: int, rng: Seed = None) -> Array:
        """Return draws of the terms with their weights, shaped (size, n), so that each row adds up to the sum.

        The columns are in the order of `labels`.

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
        terms, own, seed = np.zeros((size, len(self.weights))), self._terms, root_seed(rng)
        with np.errstate(all="ignore"):
            if len(own.kept):
                terms[:, own.kept] = own.whole.sample(size, seed)[:, : len(own.kept)]
        generator = np.random.default_rng(seed.spawn(1)[0])
        for row in own.events.index if own.events else ():
            terms[:, row] = self.weights[row] * plain_draws(self.margins[row], generator, size)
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
        return moments.unless_cancelling(moments.mean_of(self.model.total), self.model)

    def sd(self) -> Estimate:
        """Return the standard deviation, which may be infinite. Covariances come from a quadrature.

        A large factor model has too many pairs for that, so there it is read off the sum's own law.

        Returns
        -------
        Estimate

        Examples
        --------
        >>> loss = sums.Sum([stats.expon()] * 3)
        >>> print(np.round(loss.sd().value, 3))
        1.732
        """
        if moments.has_few_pairs(self.model) or not math.isfinite(moments.sd_of(self.model.total).value):
            return moments.unless_cancelling(moments.sd_of(self.model.total, self.model), self.model)
        with np.errstate(all="ignore"):
            sd, is_exact = math.sqrt(mean_and_variance(self.margin)[1]), self.margin.precision.relative < 1e-5
        return moments.judged(
            sd, sd * self.margin.precision.relative / 2, "convolution" if is_exact else "factor", 2 * sd
        )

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
        self._refuse_if_discrete()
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
        return moments.unless_cancelling(self._at("stop_loss", retention, None, keywords), self.model)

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
        return moments.unless_cancelling(self._at_levels(risk.expected_shortfall, level, keywords), self.model)

    def allocate(self, level: ArrayLike, **keywords: Unpack[Keywords]) -> Allocation:
        """Estimate each term's contribution to the expected shortfall: E[w_i X_i | S beyond its value at risk].

        An atom on the value at risk counts in part, so the contributions add up to `expected_shortfall`.

        Parameters
        ----------
        level : float or sequence of float
            Strictly between 0 and 1.
        **keywords
            Such as `method`, `rel_error` and `rng`: see `sums.Keywords`.

        Returns
        -------
        Allocation
            An `Estimate` with an entry for each term, under its label if it has one.

        References
        ----------
        Tasche (2002), Expected shortfall and beyond.

        Examples
        --------
        >>> book = sums.Sum(stats.bernoulli([0.1, 0.2]), weights=[10, 1])
        >>> print(np.round(book.allocate(0.9).value, 3))
        [10.   0.2]
        """
        levels = check_probability(level, "The level")
        found = answer(lambda options: allocation.allocate(self._terms, levels, options), keywords)
        assert isinstance(found, Allocation)
        return found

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
        from postmarg.plots.sums import bulk, plot_binned, plot_density, plot_masses, repeated

        totals = self._own_totals(1024 if self.model.is_book else 4096) if x is None else check_points(x)
        if self.model.total.is_discrete:
            if len(values := np.unique(totals)) <= MOST_STEMS or x is not None:
                return plot_masses(values, self.pmf(values, **keywords), ax, prob)
            # Each edge is an atom, so that on a lattice every bin holds a whole number of its steps.
            shown = bulk(totals)
            even = np.linspace(shown[0], shown[-1], 40)
            edges = np.unique(values[np.searchsorted(values, even).clip(max=len(values) - 1)])
            return plot_binned(edges, self.cdf(edges, **keywords), ax, prob, self.model.total.support.lower)
        points = bulk(totals) if x is None else np.unique(totals)
        ties = repeated(totals).tolist() if x is None else []
        atoms = dict(zip(ties, self.pmf(ties, **keywords).value.tolist(), strict=True)) if ties else {}
        return plot_density(points, self.pdf(points, **keywords), ax, prob, atoms)

    def _refuse_if_discrete(self) -> None:
        if self.model.total.is_discrete:
            raise InputError("Every term is discrete, so the sum has no density. Use pmf.")

    def _results(
        self, kind: Kind, points: Array, options: Options, side: bool | None = None
    ) -> tuple[Request, Results]:
        request = request_at(self.model, kind, points)
        if kind == "stop_loss" and not self.model.total.has_mean(upper=True):
            return request, replace(Results.exact(points, np.inf), notes=[risk.INFINITE_MEAN])
        results = evaluate(self.model, request, options)
        # The contour uses no table, so it is checked only where a short run can tell.
        is_in_sight = kind == "tail" and (results.value > BODY).any()
        if options.is_auto and (is_in_sight or not set(results.methods) <= {"", "contour"}):
            self._reference.check(request, results)
        return request, results

    def _far(self, request: Request, options: Options) -> Results:
        return far_logarithms(self.model, request, options)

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
        with np.errstate(all="ignore"):
            return self.model.sample(size, root_seed(0)).sum(axis=1)

    def _noise_of_ranks(self) -> float:
        """Matching ranks keeps each term's sampling noise, which looms large where the terms hedge each other."""
        if self.model.independent or self.model.can_cancel:
            return 1.0 if self.model.independent else np.inf
        bulks = [margin.from_link("normal", np.array([-1.0, 1.0])) for margin in self.model.margins]
        return max(float(np.sum(np.diff(bulks) ** 2)) / self.model.width**2, 1.0)
