"""Recursions for whole-number claims with probabilities α_i (Peköz and Ross, sections 2 and 3).

With M the size-biased count, P(S_N = k) = (E N / k) Σ i α_i P(S_(M−1) = k − i). For Poisson,
negative binomial and logarithmic counts this closes into Panjer's recursion, whose terms are
all positive. For the binomial law Panjer's terms alternate and rounding errors explode, so
there, as for any other law, the size-biased recursion is followed down its chain of counts.
"""

import math
from functools import partial

import numpy as np

from postmarg.core.types import Array
from postmarg.sums.compound.portfolio import Portfolio, needs_nonnegative_claims
from postmarg.sums.margins.discrete import Discrete
from postmarg.sums.numerics.logs import log_sum
from postmarg.sums.requests.methods import Method
from postmarg.sums.requests.options import Options
from postmarg.sums.requests.results import Results
from postmarg.sums.requests.simulation import Request
from postmarg.sums.transform.counts import Count

MOST_SECONDS = 10.0  # by the formula in `seconds`, not by a clock
EPSILON = np.finfo(float).eps


def panjer(count: Count, alpha: Array, size: int) -> Array:
    """Return log P(S = k) for k < size. The running values are rescaled, so P(S = 0) may underflow."""
    a, b, longest = count.a, count.b, len(alpha) - 1
    weights = np.stack([a * alpha, b * np.arange(len(alpha)) * alpha])[:, :0:-1] / (1 - a * alpha[0])
    weights, source = np.ascontiguousarray(weights), np.zeros(size)
    scaled, log_p = np.zeros(size), np.empty(size)
    log_scale = log_p[0] = float(count.log_pgf(np.array(alpha[0])))
    scaled[0] = 1
    if count.name == "logser":  # P(N = 1) is not tied to P(N = 0), which adds a term
        scaled[0], log_scale = math.exp(log_scale), 0.0
        source[: len(alpha)] = alpha * -a / math.log1p(-a) / (1 - a * alpha[0])
    scales = np.full(size, log_scale)
    for k in range(1, size):
        reach = min(k, longest)
        plain, weighted = weights[:, longest - reach :] @ scaled[k - reach : k]
        value = log_p[k] = scaled[k] = max(plain + weighted / k + source[k], 0)
        scales[k] = log_scale
        if value > 1e150:
            scaled[k - reach : k + 1] /= value
            log_scale += math.log(value)
    log_p[1:] = np.log(log_p[1:]) + scales[1:]
    return log_p


def size_biased(count: Count, alpha: Array, size: int) -> Array:
    """Return log P(S = k) for k < size, from the deepest count of the chain upwards, in logs throughout."""
    claims = np.flatnonzero(alpha[1:]) + 1
    depth = _depth(count, claims[0] if len(claims) else size, size)
    log_means, log_zeros = count.size_biased_chain(depth, alpha[0])
    log_weights, log_k = np.log(claims * alpha[claims])[:, None], np.log(np.arange(1, size))
    # Zeros in front, which are −∞ in logs, let every claim size read the level below at one offset.
    level = np.full(len(alpha) + size, -np.inf)
    shifted = np.lib.stride_tricks.sliding_window_view(level, size - 1)
    for j in reversed(range(depth)):
        if j < depth - 1:
            level[len(alpha) + 1 :] = log_means[j] - log_k + log_sum(log_weights + shifted[len(alpha) + 1 - claims])
        level[len(alpha)] = log_zeros[j]
    return level[len(alpha) :]


def _depth(count: Count, smallest: float, size: int) -> int:
    """Return how many counts of the chain can contribute below `size`."""
    most = count.table.values[-1] if count.name in ("", "binom") else np.inf
    return int(min(most, (size - 1) // smallest)) + 1


def _closes(count: Count) -> bool:
    return count.name in ("poisson", "nbinom", "logser") and not count.offset


def seconds(portfolio: Portfolio, size: float, chain: bool = False) -> float:
    """Return a rough running time for the probabilities below `size`."""
    assert isinstance(portfolio.claims, Discrete)
    claims, count = portfolio.claims.values, portfolio.count
    if _closes(count) and not chain:
        return size * (3e-6 + 5e-10 * min(size, claims[-1]))
    claims = claims[(claims > 0) & (claims < size)]
    depth = _depth(count, claims[0], int(size)) if len(claims) else 1
    return depth * (4e-5 + 8e-9 * (size * (len(claims) + 2) + len(count.table.values)))


def _obstacle(portfolio: Portfolio, request: Request, options: Options, chain: bool) -> str:
    if not (portfolio.discrete and isinstance(portfolio.claims, Discrete)):
        return "it needs discrete claims with a common unit"
    size = request.points.max(initial=0) + 1
    if portfolio.claims.missing and size > portfolio.claims.values[-1]:
        return f"the claims are tabulated up to {portfolio.claims.values[-1]:.0f} only"
    if portfolio.count.table.missing and not portfolio.count.name:
        return "the count has too heavy a tail"
    if (reason := needs_nonnegative_claims(portfolio)) or seconds(portfolio, size, chain) <= MOST_SECONDS:
        return reason
    return f"a recursion over {size:,.0f} points would pass the limit of about {MOST_SECONDS:.0f} seconds of work"


def _run(portfolio: Portfolio, request: Request, options: Options, chain: bool) -> Results:
    claims = portfolio.claims
    assert isinstance(claims, Discrete)
    recursion = panjer if _closes(portfolio.count) and not chain else size_biased
    size = int(request.points.max()) + 2
    while True:
        alpha = claims.pmf(np.arange(int(min(size, claims.values[-1] + 1))))
        log_p = recursion(portfolio.count, alpha, size)
        # Each step rounds, and so does a large logarithm.
        precision = EPSILON * (16 + 4 * math.sqrt(size) + 4 * np.abs(log_p[np.isfinite(log_p)][:1]).sum())
        value, error = _read_off(portfolio, request, np.exp(log_p), precision)
        # A far tail is lost in 1 − cdf, so the recursion goes on until the tail can be added up instead.
        if (error <= 1e-9 * value).all() or seconds(portfolio, 2 * size, chain) > 0.3:
            return Results.computed(request.points, value, error, "size_biased" if chain else "recursion")
        size = 2 * size + 16


def _read_off(portfolio: Portfolio, request: Request, pmf: Array, precision: float) -> tuple[Array, Array]:
    """Return the requested quantity with its error, summed from whichever side is more accurate."""
    k, x = np.floor(request.points).astype(np.intp), request.points
    if request.kind == "pdf":
        return pmf[k], precision * pmf[k]
    cdf, sf = np.cumsum(pmf), np.append(np.cumsum(pmf[:0:-1])[::-1], 0)
    beyond = _mass_beyond(portfolio, pmf)
    if request.kind == "tail":
        lower, upper, total = cdf[k], sf[k], 1.0
        from_below = np.where(request.upper, total - lower, lower)
        below_error = precision * np.where(request.upper, total, lower)
        above_error = np.where(request.upper, precision * upper + beyond, np.inf)
    else:
        upper = np.cumsum(sf[::-1])[::-1][k] - (x - k) * sf[k]
        from_below = portfolio.mean - x + np.cumsum(cdf)[k] - (k + 1 - x) * cdf[k]
        below_error, above_error = precision * (portfolio.mean + x), precision * upper + beyond * 2 * len(pmf)
    return np.where(above_error < below_error, upper, np.maximum(from_below, 0)), np.minimum(above_error, below_error)


def _mass_beyond(portfolio: Portfolio, pmf: Array) -> float:
    """Bound the mass beyond the table by that of its last quarter, once the tail is falling fast."""
    if len(pmf) > portfolio.support[1]:
        return 0.0
    quarter = len(pmf) // 4
    last, before = pmf[len(pmf) - quarter :].sum(), pmf[len(pmf) - 2 * quarter : len(pmf) - quarter].sum()
    # No rare large claim may hide beyond the table, nor jump over the stretch that was looked at.
    large = portfolio.count.table.mean * float(portfolio.claims.tail(np.array(quarter), upper=True))
    return last + large if last <= before / 4 and pmf.sum() > 1 - 1e-9 else np.inf


RECURSION = Method("recursion", partial(_obstacle, chain=False), partial(_run, chain=False))
SIZE_BIASED = Method("size_biased", partial(_obstacle, chain=True), partial(_run, chain=True))
