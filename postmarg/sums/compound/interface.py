"""The sum of a random number of claims."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from postmarg.core.errors import InputError
from postmarg.core.estimate import Estimate, check_points, check_probability
from postmarg.core.types import Array, Seed
from postmarg.sums import moments
from postmarg.sums.compound import risk
from postmarg.sums.compound.evaluation import evaluate, request_at, solver_of
from postmarg.sums.compound.paths import sums_and_maxima
from postmarg.sums.compound.portfolio import Portfolio
from postmarg.sums.margins.base import Margin
from postmarg.sums.margins.discrete import Discrete, common_unit, in_units, is_table
from postmarg.sums.margins.laws import Term, as_margin, draw_cost, plain_draws
from postmarg.sums.margins.scipy_laws import checked_support, frozen
from postmarg.sums.requests.answering import Answering
from postmarg.sums.requests.options import Keywords, Options, answer
from postmarg.sums.requests.reference import CrudeReference
from postmarg.sums.requests.results import Results, distinct
from postmarg.sums.requests.simulation import Kind, Request
from postmarg.sums.transform import far
from postmarg.sums.transform.counts import Count, as_count, poisson_rate
from postmarg.sums.transform.solvers import why_not_fft
from postmarg.sums.transform.term import CompoundTerm
from postmarg.sums.transform.total import Block, Total

BODY_WIDTHS = 2.5  # from the middle, within which neither tail is small
MOST_STEMS = 100_000  # units across a plot


class Compound(Term, Answering):
    """S = X₁ + ... + X_N, with independent, identically distributed claims that are independent of N.

    Parameters
    ----------
    count : discrete law
    claims : law
        A law is a SciPy distribution, a `Layer`, an `Empirical` or a `Sum`. A discrete one may also be a dict
        {value: probability}, or a list of the probabilities of 0, 1, 2, ... Claims may have either sign.

    Notes
    -----
    Every method returns an `Estimate` shaped like its argument, and takes the optional keywords
    `method`, `grid_size`, `replications`, `rel_error`, `rng` and `progress`: see `Keywords`.

    References
    ----------
    Peköz and Ross (2004), Compound random variables. Asmussen (2018), Conditional Monte Carlo for sums, with
    applications to insurance and finance.

    Examples
    --------
    >>> loss = sums.Compound(stats.poisson(2), stats.expon())
    >>> print(np.round(loss.sf(5).value, 4))
    0.0861
    """

    _refused, _says_which = "shift", False

    def __init__(self, count: Any, claims: Any) -> None:
        self.count, self.claims = count, claims
        if poisson_rate(count) is None:  # a table may have 50,000 events, which never need their counts tabulated
            self._count = as_count(count)
        if not (isinstance(claims, Term) or is_table(claims)):
            checked_support(frozen(claims), "The claim law")
        elif not isinstance(claims, Term):
            self._claims = as_margin(claims, "The claim law")
        if isinstance(claims, Mapping) and not common_unit(self._claims.atoms.values):
            raise InputError(
                "The values of the claims share no common unit. Round them to one, or pass "
                "sums.Empirical(values, weights), which needs none."
            )

    @cached_property
    def _count(self) -> Count:
        return as_count(self.count)

    @cached_property
    def _claims(self) -> Margin:
        return as_margin(self.claims, "The claim law")

    @cached_property
    def _block(self) -> Block:
        return Block(self._count, self._claims)

    @cached_property
    def _in_units(self) -> tuple[Portfolio, float]:
        with np.errstate(all="ignore"):
            return _in_whole_units(self._block)

    @property
    def _portfolio(self) -> Portfolio:
        return self._in_units[0]

    @property
    def _unit(self) -> float:
        return self._in_units[1]

    @cached_property
    def _reference(self) -> CrudeReference:
        return CrudeReference(self.plain_draws, partial(self.sample, rng=0), self.draw_cost)

    @property
    def _total(self) -> Total:
        return Total((self._block,))

    def __repr__(self) -> str:
        return f"Compound({self._block.claims:g} claims on average, {self._block.law.name})"

    @cached_property
    def margin(self) -> Margin:
        if reason := why_not_fft(self._total, "tail", None):
            raise InputError(f"{self!r} cannot be part of another law: {reason}. Use a count with a lighter tail.")
        return CompoundTerm(self._block)

    def plain_draws(self, rng: np.random.Generator, size: int) -> Array:
        counts = plain_draws(self.count, rng, size).astype(np.intp)
        claims = plain_draws(self.claims, rng, int(counts.sum())) if counts.any() else np.empty(0)
        return np.bincount(np.repeat(np.arange(size), counts), claims, size).astype(float)

    @property
    def draw_cost(self) -> float:
        has_heavy_count = self._block.count.table.missing > 0
        return np.inf if has_heavy_count else 1 + (1e-9 + self._block.claims) * draw_cost(self.claims)

    def mean(self) -> Estimate:
        """Return E N · E X, which may be infinite, or NaN if it does not exist.

        Returns
        -------
        Estimate

        Examples
        --------
        >>> loss = sums.Compound(stats.poisson(2), stats.expon())
        >>> print(np.round(loss.mean().value, 3))
        2.0
        """
        return moments.mean_of(self._total)

    def sd(self) -> Estimate:
        """Return √(E N · Var X + Var N · (E X)²), which may be infinite.

        Returns
        -------
        Estimate

        Examples
        --------
        >>> loss = sums.Compound(stats.poisson(2), stats.expon())
        >>> print(np.round(loss.sd().value, 3))
        2.0
        """
        return moments.sd_of(self._total)

    def sample(self, size: int, rng: Seed = None) -> Array:
        """Return draws of the sum.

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
        >>> loss = sums.Compound(stats.poisson(2), stats.expon())
        >>> loss.sample(10, rng=1).shape
        (10,)
        """
        generator, portfolio = np.random.default_rng(rng), self._portfolio
        with np.errstate(all="ignore"):
            counts = portfolio.count.table.quantile(generator.random(size))
            return self._unit * sums_and_maxima(portfolio, generator, counts)[0]

    def pmf(self, k: ArrayLike, **keywords: Unpack[Keywords]) -> Estimate:
        """Return P(S = k). With continuous claims, only the atom at zero has any.

        Parameters
        ----------
        k : array_like
            Any points.
        **keywords
            Such as `method`, `rel_error` and `rng`: see `sums.Keywords`.

        Returns
        -------
        Estimate
            Shaped like the argument.

        Examples
        --------
        >>> loss = sums.Compound(stats.poisson(2), {1: 0.5, 2: 0.5})
        >>> print(np.round(loss.pmf([0, 2]).value, 4))
        [0.1353 0.203 ]
        """
        if self._portfolio.discrete:
            return self._at("pdf", k, None, keywords)
        if len(self._portfolio.claims.atoms):
            points, order = distinct(check_points(k))
            return answer(
                lambda options: solver_of(self._portfolio, options).masses(points).estimate(order), keywords, "shift"
            )
        with np.errstate(all="ignore"):
            value = (check_points(k) == 0) * self._portfolio.no_loss
        return Estimate(value, 0 * value, "exact", notes=("The claims are continuous: see pdf for the density.",))

    def pdf(self, x: ArrayLike, **keywords: Unpack[Keywords]) -> Estimate:
        """Return the density beside the atoms. With continuous claims it integrates to 1 − P(N = 0).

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
        >>> loss = sums.Compound(stats.poisson(2), stats.expon())
        >>> print(np.round(loss.pdf(2).value, 4))
        0.1788
        """
        self._refuse_if_discrete()
        return self._at("pdf", x, None, keywords)

    def cdf(self, x: ArrayLike, **keywords: Unpack[Keywords]) -> Estimate:
        """Return P(S ≤ x), the atom at zero included.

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
        >>> loss = sums.Compound(stats.poisson(2), stats.expon())
        >>> print(np.round(loss.cdf(2).value, 4))
        0.6035
        """
        return self._at("tail", x, False, keywords)

    def sf(self, x: ArrayLike, **keywords: Unpack[Keywords]) -> Estimate:
        """Return P(S > x), with a relative accuracy that lasts far into the tail.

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
        >>> loss = sums.Compound(stats.poisson(2), stats.expon())
        >>> print(np.round(loss.sf([5, 10]).value, 4))
        [0.0861 0.0042]
        """
        return self._at("tail", x, True, keywords)

    def stop_loss(self, retention: ArrayLike, **keywords: Unpack[Keywords]) -> Estimate:
        """Return the stop-loss premium E(S − retention)⁺.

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
        >>> loss = sums.Compound(stats.poisson(2), stats.expon())
        >>> print(np.round(loss.stop_loss(5).value, 3))
        0.146
        """
        return self._in_money(self._at("stop_loss", retention, None, keywords))

    def quantile(self, level: ArrayLike, **keywords: Unpack[Keywords]) -> Estimate:
        """Return the value at risk: the smallest q with P(S ≤ q) ≥ level.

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
        >>> loss = sums.Compound(stats.poisson(2), stats.expon())
        >>> print(np.round(loss.quantile(0.99).value, 3))
        8.623
        """
        return self._at_levels(risk.value_at_risk, level, keywords)

    def expected_shortfall(self, level: ArrayLike, **keywords: Unpack[Keywords]) -> Estimate:
        """Return q + E(S − q)⁺ / (1 − level) at the value at risk q. It is infinite if the mean is.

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
        >>> loss = sums.Compound(stats.poisson(2), stats.expon())
        >>> print(np.round(loss.expected_shortfall(0.99).value, 3))
        10.172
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
        >>> loss = sums.Compound(stats.poisson(2), stats.expon())
        >>> axes = loss.plot()
        """
        from postmarg.plots.sums import plot_binned, plot_density, plot_masses

        discrete = self._portfolio.discrete
        if x is None:
            with np.errstate(all="ignore"):
                some = self._portfolio.some_loss
            low, high = self.quantile([0.002, 1 - 0.005 * max(some, 1e-9)], rng=0).value
            x = np.linspace(low, high, 200 if self._portfolio.claim_range[0] >= 0 else 50)
            x = np.round(x / self._unit) * self._unit if discrete else x
        points = np.unique(check_points(x))
        if self._portfolio.claims.is_discrete and (not discrete or np.ptp(points) > MOST_STEMS * self._unit):
            # The atoms are too many to tell apart, so their mass is shown per unit of the axis.
            least = 0.0 if self._portfolio.claim_range[0] >= 0 else -np.inf
            return plot_binned(points, self.cdf(points, **keywords), ax, prob, least)
        if discrete:
            return plot_masses(points, self.pmf(points, **keywords), ax, prob)
        return plot_density(points, self.pdf(points, **keywords), ax, prob, {0.0: float(self.pmf(0))})

    def _refuse_if_discrete(self) -> None:
        if self._portfolio.claims.is_discrete:
            raise InputError("The claims are discrete, so the sum has no density. Use pmf.")

    def _results(
        self, kind: Kind, points: Array, options: Options, side: bool | None = None
    ) -> tuple[Request, Results]:
        units = points / self._unit
        if self._portfolio.discrete:  # 0.3 / 0.1 is not quite 3
            units = np.where(np.isclose(units, np.round(units), rtol=1e-12, atol=0), np.round(units), units)
        request, portfolio = request_at(self._portfolio, kind, units), self._portfolio
        if side is not None and options.method in ("auto", "fft") and (request.upper == side).any():
            # Across the body, the grid of the side that was asked for serves the other side's points too.
            is_near = np.abs(units - portfolio.centre) < BODY_WIDTHS * portfolio.width
            request = replace(request, upper=np.where(is_near & (not portfolio.discrete), side, request.upper))
        results: Results = replace(evaluate(self._portfolio, request, options), points=points)
        request = replace(request, points=points)
        if options.is_auto:
            self._reference.check(request, results)
        return request, results

    def _far(self, request: Request, options: Options) -> Results:
        return far.logarithms(self._total, request)

    def _at_levels(self, measure: Any, level: ArrayLike, keywords: Keywords) -> Estimate:
        levels, order = distinct(check_probability(level, "The level"))

        def compute(options: Options) -> Estimate:
            found = measure(self._portfolio, levels, options)
            found = replace(found, value=found.value * self._unit, stderr=found.stderr * self._unit)
            if options.is_auto:
                (self._reference.check_quantiles if measure is risk.value_at_risk else self._reference.check_tables)(
                    found
                )
            return found.estimate(order)

        return answer(compute, keywords, refused="shift")

    def _in_money(self, estimate: Estimate) -> Estimate:
        return replace(estimate, value=estimate.value * self._unit, stderr=estimate.stderr * self._unit)


def _in_whole_units(block: Block) -> tuple[Portfolio, float]:
    """Return the portfolio, with discrete claims as multiples of their common unit if they have one; and that unit."""
    law = block.law
    if law.is_discrete and not isinstance(law, Discrete) and law.horizon == np.inf:
        law = Discrete(law.atoms.values, law.atoms.masses)
    if isinstance(law, Discrete) and (unit := common_unit(law.values)):
        return Portfolio(block.count, in_units(law, unit), discrete=True), unit
    return Portfolio(block.count, law), 1.0
