"""Value at risk and expected shortfall of a compound sum. The formula for the shortfall holds with atoms too."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from postmarg.core.types import Array
from postmarg.sums.compound.evaluation import FFT, INFINITE_MEAN, METHODS, evaluate, request_at
from postmarg.sums.compound.portfolio import Portfolio
from postmarg.sums.requests import inversion
from postmarg.sums.requests.options import Options
from postmarg.sums.requests.quantile_search import TIE, quantiles
from postmarg.sums.requests.results import Results
from postmarg.sums.requests.simulation import Request

ROUGH = 0.01  # the relative error that is enough while bracketing


def value_at_risk(portfolio: Portfolio, levels: Array, options: Options) -> Results:
    """Return the smallest q with P(S ≤ q) ≥ level, for each level."""
    results, todo = Results.exact(levels), np.arange(len(levels))
    method = FFT if options.is_auto else METHODS.get(options.method)
    if method and method.solver and not method.obstacle(portfolio, request_at(portfolio, "tail", levels[:0]), options):
        results = quantiles(method.solver(portfolio, options), levels)
        todo = todo[(results.doubts != "") & (options.is_auto)]
    for index in todo:
        root = _solve(portfolio, float(levels[index]), options)
        name = next(filter(None, root.results.methods[::-1]), "")
        value, stderr = np.array([[root.at], [root.stderr]])
        methods, doubts = np.array([[name], [root.doubt]], dtype=object)
        results.adopt_if_better(np.array([index]), Results(levels[[index]], value, stderr, methods, doubts))
    return results


def expected_shortfall(portfolio: Portfolio, levels: Array, options: Options) -> Results:
    """Return the mean of the worst 1 − level of the outcomes."""
    if portfolio.mean == np.inf:
        return replace(Results.exact(levels, np.inf), notes=[INFINITE_MEAN])
    found = value_at_risk(portfolio, levels, options)
    return inversion.shortfall(found, lambda x: evaluate(portfolio, request_at(portfolio, "stop_loss", x), options))


def _solve(portfolio: Portfolio, level: float, options: Options) -> inversion.Root:
    upper, entropy = level > 0.5, options.seed.spawn(1)[0].generate_state(4)
    target = 1 - level if upper else level

    def tail(x: Array, roughly: bool = False) -> Results:
        # The same seed in every call keeps a simulated tail monotone, or nearly so.
        fixed = replace(
            options, seed=np.random.SeedSequence(entropy), rel_error=ROUGH if roughly else options.rel_error
        )
        return evaluate(portfolio, Request("tail", x, np.full(len(x), upper)), fixed)

    def reached(found: Results, errors: float = 0.0) -> Array:
        """Say where the cdf, raised by some standard errors, is at or above the level."""
        slack = errors * found.stderr + TIE * target
        return found.value - slack <= target if upper else found.value + slack >= target

    signed = portfolio.claim_range[0] < 0
    if not (signed and portfolio.discrete):
        zero = tail(np.zeros(1))
        just_below = zero.ordered([0])
        just_below.value = zero.value + portfolio.no_loss * (1 if upper else -1)
        if reached(zero)[0] and not (signed and reached(just_below)[0]):
            return inversion.Root(0.0, 0.0, zero, zero.doubts[0])
    low, high = _bracket(portfolio, tail if portfolio.discrete else partial(tail, roughly=True), reached)
    if portfolio.discrete:
        return _on_lattice(tail, reached, np.floor(low), np.ceil(high))

    # Search y = ±asinh(q / scale), with the sign under which the smaller tail decreases.
    sign, scale = 1 if upper else -1, portfolio.width if signed else 1e-30 * portfolio.width

    def decreasing(y: Array, roughly: bool = False) -> Results:
        return tail(scale * np.sinh(sign * y[::sign]), roughly).ordered(slice(None, None, sign))

    start, stop = np.sort(sign * np.arcsinh(np.array([low, high]) / scale))
    root = inversion.polish(
        decreasing, target, *inversion.narrow(partial(decreasing, roughly=True), target, start, stop)
    )
    root = inversion.verified(decreasing, target, root)
    return replace(root, at=scale * np.sinh(sign * root.at), stderr=root.stderr * scale * np.cosh(root.at))


def _bracket(
    portfolio: Portfolio, tail: Callable[[Array], Results], reached: Callable[..., Array]
) -> tuple[float, float]:
    """Step away from the middle, ever faster, until the level lies between two points."""
    here, stride = portfolio.centre, 2 * portfolio.width
    downwards = bool(reached(tail(np.array([here])))[0])
    for attempt in range(40):
        there = max(here - stride, portfolio.support[0] - portfolio.discrete) if downwards else here + stride
        if reached(tail(np.array([there])))[0] != downwards:
            break
        here, stride = there, stride * (2 + attempt**2)
    return min(here, there), max(here, there)


def _on_lattice(
    tail: Callable[[Array], Results], reached: Callable[..., Array], low: float, high: float
) -> inversion.Root:
    """Find the first whole number that reaches the level. The error is a quarter of the span that might."""
    spread = 0.0
    while True:
        x = np.unique(np.linspace(low, high, 33).round())
        found = tail(x)
        first, earliest, latest = (min(int(np.sum(~reached(found, errors))), len(x) - 1) for errors in (0, 2, -2))
        finest = len(x) == high - low + 1
        if finest or latest - earliest > 1:
            spread = max(spread, (x[latest] - x[earliest]) / 4)
        if finest or first == 0:
            return inversion.Root(x[first], spread, found, found.doubts[max(first - 1, 0)])
        low, high = x[first - 1], x[first]
