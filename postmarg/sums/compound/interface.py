"""The sum of a random number of claims."""

from dataclasses import replace
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from postmarg.core.errors import InputError
from postmarg.core.estimate import Estimate, check_points, check_probability
from postmarg.core.types import Array, Seed
from postmarg.sums.compound import risk
from postmarg.sums.compound.counts import as_count
from postmarg.sums.compound.discrete import as_discrete, is_table, on_lattice
from postmarg.sums.compound.evaluation import evaluate, request_at
from postmarg.sums.compound.paths import sums_and_maxima
from postmarg.sums.compound.portfolio import Portfolio
from postmarg.sums.findings import Findings, distinct
from postmarg.sums.margins.scipy_laws import as_margin
from postmarg.sums.options import Keywords, Options, answer
from postmarg.sums.simulation import Kind


class Compound:
    """S = X₁ + ... + X_N, with independent, identically distributed claims that are independent of N.

    Parameters
    ----------
    count : discrete law
    claims : continuous or discrete law
        A law is a SciPy distribution. A discrete one may also be a dict {value: probability},
        or a list of the probabilities of 0, 1, 2, ...

    Notes
    -----
    Every method returns an `Estimate` shaped like its argument, and takes the optional keywords
    `method`, `grid_size`, `replications`, `rel_error`, `rng` and `progress`: see `Keywords`.
    """

    def __init__(self, count: Any, claims: Any) -> None:
        self.count, self.claims, self._unit = count, claims, 1.0
        with np.errstate(all="ignore"):
            number = as_count(count)
            if is_table(claims):
                table, self._unit = on_lattice(as_discrete(claims, "the claims"), "the claims")
                self._portfolio = Portfolio(number, table)
            else:
                self._portfolio = Portfolio(number, as_margin(claims, "The claim law"))

    def __repr__(self) -> str:
        claims = getattr(self._portfolio.claims, "name", "discrete")
        return f"Compound({self._portfolio.count.table.mean:g} claims on average, {claims})"

    def sample(self, size: int, rng: Seed = None) -> Array:
        """Return draws of the sum."""
        generator, portfolio = np.random.default_rng(rng), self._portfolio
        with np.errstate(all="ignore"):
            counts = portfolio.count.table.quantile(generator.random(size))
            return self._unit * sums_and_maxima(portfolio, generator, counts)[0]

    def pmf(self, k: ArrayLike, **keywords: Unpack[Keywords]) -> Estimate:
        """Return P(S = k). With continuous claims, only the atom at zero has any."""
        if self._portfolio.discrete:
            return self._at("pdf", k, None, keywords)
        with np.errstate(all="ignore"):
            value = (check_points(k) == 0) * self._portfolio.no_loss
        return Estimate(value, 0 * value, "exact", notes=("The claims are continuous: see pdf for the density.",))

    def pdf(self, x: ArrayLike, **keywords: Unpack[Keywords]) -> Estimate:
        """Return the density beside the atom at zero, so it integrates to 1 − P(N = 0)."""
        if self._portfolio.discrete:
            raise InputError("The claims are discrete, so the sum has no density. Use pmf.")
        return self._at("pdf", x, None, keywords)

    def cdf(self, x: ArrayLike, **keywords: Unpack[Keywords]) -> Estimate:
        """Return P(S ≤ x), the atom at zero included."""
        return self._at("tail", x, False, keywords)

    def sf(self, x: ArrayLike, **keywords: Unpack[Keywords]) -> Estimate:
        """Return P(S > x), with a relative accuracy that lasts far into the tail."""
        return self._at("tail", x, True, keywords)

    def stop_loss(self, retention: ArrayLike, **keywords: Unpack[Keywords]) -> Estimate:
        """Return the stop-loss premium E(S − retention)⁺."""
        return self._in_money(self._at("stop_loss", retention, None, keywords))

    def quantile(self, level: ArrayLike, **keywords: Unpack[Keywords]) -> Estimate:
        """Return the value at risk: the smallest q with P(S ≤ q) ≥ level."""
        return self._at_levels(risk.value_at_risk, level, keywords)

    def expected_shortfall(self, level: ArrayLike, **keywords: Unpack[Keywords]) -> Estimate:
        """Return q + E(S − q)⁺ / (1 − level) at the value at risk q. It is infinite if the mean is."""
        return self._at_levels(risk.expected_shortfall, level, keywords)

    def plot(
        self, x: ArrayLike | None = None, *, ax: Any = None, prob: float = 0.95, **keywords: Unpack[Keywords]
    ) -> Any:
        """Draw the density or the pmf with its band, by default over the bulk of the sum; return the axes."""
        from postmarg.plots.sums import plot_density, plot_masses

        discrete = self._portfolio.discrete
        if x is None:
            with np.errstate(all="ignore"):
                some = self._portfolio.some_loss
            low, high = self.quantile([0.002, 1 - 0.005 * max(some, 1e-9)], rng=0).value
            x = np.linspace(low, high, 200 if self._portfolio.claim_range[0] >= 0 else 50)
            x = np.round(x / self._unit) * self._unit if discrete else x
        points = np.unique(check_points(x))
        if discrete:
            return plot_masses(points, self.pmf(points, **keywords), ax, prob)
        return plot_density(points, self.pdf(points, **keywords), ax, prob, atom=float(self.pmf(0)))

    def _at(self, kind: Kind, x: ArrayLike, upper: bool | None, keywords: Keywords) -> Estimate:
        points, order = distinct(check_points(x))
        units = points / self._unit
        if self._portfolio.discrete:  # 0.3 / 0.1 is not quite 3
            units = np.where(np.isclose(units, np.round(units), rtol=1e-12, atol=0), np.round(units), units)

        def compute(options: Options) -> Estimate:
            request = request_at(self._portfolio, kind, units)
            findings: Findings = replace(evaluate(self._portfolio, request, options), points=points)
            if upper is not None:
                findings.complement(request.upper != upper)
            return findings.estimate(order)

        return answer(compute, keywords, refused="shift")

    def _at_levels(self, measure: Any, level: ArrayLike, keywords: Keywords) -> Estimate:
        levels, order = distinct(check_probability(level, "The level"))
        found = answer(
            lambda options: measure(self._portfolio, levels, options).estimate(order), keywords, refused="shift"
        )
        return self._in_money(found)

    def _in_money(self, estimate: Estimate) -> Estimate:
        return replace(estimate, value=estimate.value * self._unit, stderr=estimate.stderr * self._unit)
