"""The Asmussen–Kroese estimator with a random count, for far heavy tails.

Given N, P(S > x) = N E Q(max(M_(N−1), x − S_(N−1))), with M the largest of the other claims.
Drawing the count size-biased turns the factor N into the constant E N, and removes its variance.
"""

from collections.abc import Iterator

import numpy as np

from postmarg.core.types import Array
from postmarg.sums.compound.paths import Kernel, simulation, sums_and_maxima
from postmarg.sums.compound.portfolio import Portfolio
from postmarg.sums.requests.options import Options
from postmarg.sums.requests.simulation import Request


def _prepare(portfolio: Portfolio, request: Request, options: Options) -> Kernel:
    table, claims = portfolio.count.table, portfolio.claims
    biased = table.reweighted(table.values)

    def kernel(rng: np.random.Generator, size: int) -> Iterator[Array]:
        rest, largest = sums_and_maxima(portfolio, rng, biased.quantile(rng.random(size)) - 1)
        for point, upper in request:
            gap = point - rest
            level = np.maximum(gap, largest)
            if request.kind == "pdf":
                yield table.mean * np.exp(claims.logpdf(gap)) * (gap >= largest)
            elif request.kind == "stop_loss":
                yield table.mean * (portfolio.claim_excess(level) + (level - gap) * claims.tail(level, upper=True))
            elif upper:
                yield table.mean * claims.tail(level, upper=True)
            else:
                yield table.pmf(0) + table.mean * (claims.tail(level, upper=False) - claims.tail(largest, upper=False))

    return kernel


def _obstacle(portfolio: Portfolio, request: Request) -> str:
    if len(portfolio.claims.atoms):
        return "it needs continuous claims, which have no ties"
    if portfolio.count.table.missing > 1e-15:
        return "the count has too heavy a tail"
    return "it needs points that are not negative" if (request.points < 0).any() else ""


ASMUSSEN_KROESE = simulation(
    "asmussen_kroese",
    _prepare,
    _obstacle,
    lambda portfolio, request: portfolio.count.table.mean + 2 * len(request.points),
)
