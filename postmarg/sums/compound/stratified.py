"""Simulation for claims of either sign: crude, and stratified on the count (Peköz and Ross, section 6).

    E g(S) = Σ_(j ≤ r) P(N = j) E g(S_j) + P(N > r) E[g(S_N) | N > r]

One path of partial sums serves every stratum. For a density, the last claim is integrated out.
"""

from collections.abc import Iterator

import numpy as np

from postmarg.core.types import Array
from postmarg.sums.compound.paths import Kernel, draw_claims, payoff, simulation, sums_and_maxima
from postmarg.sums.compound.portfolio import Portfolio
from postmarg.sums.margins.tails import has_spike, tail_index
from postmarg.sums.requests.options import Options
from postmarg.sums.requests.simulation import Request

STRATIFIED_SHARE = 0.999


def _crude(portfolio: Portfolio, request: Request, options: Options) -> Kernel:
    def kernel(rng: np.random.Generator, size: int) -> Iterator[Array]:
        return iter(
            payoff(request, sums_and_maxima(portfolio, rng, portfolio.count.table.quantile(rng.random(size)))[0])
        )

    return kernel


def _strata(portfolio: Portfolio) -> int:
    return int(portfolio.count.table.quantile(np.array(STRATIFIED_SHARE)))


def _stratified(portfolio: Portfolio, request: Request, options: Options) -> Kernel:
    table, claims, last = portfolio.count.table, portfolio.claims, _strata(portfolio)
    rest = float(table.tail(last, upper=True))

    def step(rng: np.random.Generator, before: Array, weight: float) -> tuple[Array, Array | float]:
        """Add one claim; return the new sums, and their weighted replications."""
        after = before + draw_claims(portfolio, rng, len(before))
        if not weight:
            return after, 0.0
        if request.kind == "pdf" and not portfolio.discrete:
            return after, weight * np.exp(claims.logpdf(request.points[:, None] - before))
        return after, weight * payoff(request, after)

    def kernel(rng: np.random.Generator, size: int) -> Iterator[Array]:
        total = np.zeros(size)
        values = payoff(request, total) * table.pmf(0) * (request.kind != "pdf" or portfolio.discrete)
        for weight in table.pmf(np.arange(1, last + 1)):
            total, part = step(rng, total, weight)
            values += part
        if table.values[-1] > last:
            counts = table.reweighted(table.values > last).quantile(rng.random(size))
            values += step(rng, total + sums_and_maxima(portfolio, rng, counts - last - 1)[0], rest)[1]
        return iter(values)

    return kernel


def _needs_a_density(portfolio: Portfolio, request: Request) -> str:
    is_mixed = request.kind == "pdf" and not portfolio.discrete and len(portfolio.claims.atoms)
    return "its density needs claims without atoms" if is_mixed else ""


def heavy_tail_caveat(portfolio: Portfolio, request: Request) -> str:
    """Warn where the replications have an infinite variance."""
    claims = portfolio.claims
    heavy = not portfolio.discrete and request.kind == "stop_loss" and tail_index(claims, upper=True) <= 2.001
    spiked = not portfolio.discrete and request.kind == "pdf" and has_spike(claims)
    return 'These claims give this method an infinite variance. Use method="auto".' if heavy or spiked else ""


CRUDE = simulation(
    "crude",
    _crude,
    lambda portfolio, request: "it gives no density" if request.kind == "pdf" and not portfolio.discrete else "",
    lambda portfolio, request: portfolio.count.table.mean + len(request.points),
    heavy_tail_caveat,
)
STRATIFIED = simulation(
    "stratified",
    _stratified,
    _needs_a_density,
    lambda portfolio, request: (_strata(portfolio) + 1) * (1 + len(request.points) / 4),
    heavy_tail_caveat,
)
