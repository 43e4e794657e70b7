"""What the simulation methods for compound sums share."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from postmarg.core.types import Array
from postmarg.sums.compound.portfolio import Portfolio
from postmarg.sums.requests.methods import Method
from postmarg.sums.requests.options import DEFAULT_REPLICATIONS, Options
from postmarg.sums.requests.results import Results
from postmarg.sums.requests.simulation import Plan, Request
from postmarg.sums.transform.parts import TIE

MOST_WORK = 5e9  # claims drawn and compared in one call: a minute or two
DEFAULT_WORK = 5e7
MOST_VALUES = 2**22  # held at once

Kernel = Callable[[np.random.Generator, int], Iterator[Array]]
Prepare = Callable[[Portfolio, Request, Options], Kernel]


def draw_claims(portfolio: Portfolio, rng: np.random.Generator, *shape: int) -> Array:
    """Return independent claims."""
    return portfolio.claims.quantile(np.maximum(rng.random(shape), 2.0**-54))


def sums_and_maxima(portfolio: Portfolio, rng: np.random.Generator, counts: Array) -> tuple[Array, Array]:
    """Draw `counts` claims for each replication, and return their sum and their largest."""
    total, largest, left = np.zeros(len(counts)), np.full(len(counts), -np.inf), counts.astype(np.int64)
    while len(active := np.flatnonzero(left > 0)):
        taken = np.minimum(left[active], max(2**18 // len(active), 1))
        claims, starts = draw_claims(portfolio, rng, int(taken.sum())), np.cumsum(taken) - taken
        total[active] += np.add.reduceat(claims, starts)
        largest[active] = np.maximum(largest[active], np.maximum.reduceat(claims, starts))
        left[active] -= taken
    return total, largest


def payoff(request: Request, total: Array) -> Array:
    """Return the crude replications, a row per point."""
    x = request.points[:, None]
    if request.kind == "stop_loss":
        return np.maximum(total - x, 0)
    return (total == x if request.kind == "pdf" else (total > x + TIE * np.abs(x)) == request.upper[:, None]).astype(
        float
    )


def simulation(
    name: str,
    prepare: Prepare,
    obstacle: Callable[[Portfolio, Request], str],
    work: Callable[[Portfolio, Request], float],
    caveat: Callable[[Portfolio, Request], str] = lambda portfolio, request: "",
) -> Method[Portfolio]:
    """Make a method from a kernel. `work` is the number of claims drawn and compared per replication."""

    def replications(portfolio: Portfolio, request: Request, options: Options) -> int:
        return options.replications or int(np.clip(DEFAULT_WORK / work(portfolio, request), 1000, DEFAULT_REPLICATIONS))

    def why_not(portfolio: Portfolio, request: Request, options: Options) -> str:
        if options.sobol:
            return "a replication takes an unbounded number of claims, which Sobol points cannot supply"
        if reason := obstacle(portfolio, request):
            return reason
        total = replications(portfolio, request, options) * work(portfolio, request)
        return f"it would take {total:.0e} steps, past the limit of {MOST_WORK:.0e}" if total > MOST_WORK else ""

    def run(portfolio: Portfolio, request: Request, options: Options) -> Results:
        kernel = prepare(portfolio, request, options)

        def seeded(uniforms: Array) -> Iterator[Array]:
            # The block only seeds a generator, so a seed fixes the result wherever the block runs.
            return kernel(np.random.default_rng((uniforms[:4, 0] * 2**53).astype(np.uint64)), uniforms.shape[1])

        # The dimension sets the block length, so it grows with the arrays that a block holds.
        plan = Plan(max(4, len(request.points) * 2**17 // MOST_VALUES), seeded, caveat=caveat(portfolio, request))
        outcome = replace(options, sobol=False).run(plan, replications(portfolio, request, options), name)
        results = Results.exact(request.points)
        unit = portfolio.width if request.kind == "stop_loss" else 1.0
        results.record(np.arange(len(request.points)), outcome, name, unit)
        return results

    return Method(name, why_not, run)
