"""The transform method: the compound sum's Fourier transform is G(φ), for the claims' transform φ.

Four things make it accurate without the user's help.

- Claims beyond the largest point asked about are cut off, and their effect is added exactly.
  What is left can be tilted exponentially, even for heavy tails.
- The tilt centres the sum on a point, so that rounding stays small beside the answer there.
- The grid covers the tilted sum's Chernoff window, so no mass wraps around.
- Continuous claims run at three steps. Richardson's extrapolation gives the value and its error.
  The terms N = 0 and N = 1, which carry the atom and any jump, are added exactly.
"""

import numpy as np

from postmarg.core.types import Array
from postmarg.sums.compound import lattice
from postmarg.sums.compound.discrete import Discrete
from postmarg.sums.compound.portfolio import Method, Portfolio, needs_nonnegative_claims
from postmarg.sums.compound.window import sketch
from postmarg.sums.findings import UNDERFLOW, Findings
from postmarg.sums.options import Options
from postmarg.sums.simulation import Request

DEFAULT_SIZE, FINER_SIZES, LARGEST_SIZE = 2**16, (2**18, 2**20), 2**23
LONGEST_COUNT_TABLE = 50_000
TOLERANCE, REFINE_ABOVE = 1e-6, 1e-3
PASSES = 24
LEVELS = 3
TABLE_ERROR = 1e-9  # relative, from the claims' own functions


def _run(portfolio: Portfolio, request: Request, options: Options) -> Findings:
    """Solve on the default grid, then on finer ones for the points that need them."""
    tolerance, size = max(options.rel_error or TOLERANCE, 3 * TABLE_ERROR), options.grid_size
    value, error = _on_grids(portfolio, request, size, tolerance)
    if not (size or portfolio.discrete):
        for finer in FINER_SIZES:
            coarse = np.flatnonzero(~(error <= (options.rel_error or REFINE_ABOVE) * value + UNDERFLOW))
            if len(coarse):
                value[coarse], error[coarse] = _on_grids(portfolio, request.take(coarse), finer, tolerance)
    return Findings.computed(request.points, value, error, "fft")


def _on_grids(portfolio: Portfolio, request: Request, size: int | None, tolerance: float) -> tuple[Array, Array]:
    """Start without a tilt; then tilt for the farthest point that another grid would serve better, and so on."""
    x = request.points
    value, error, rounding = _pass(portfolio, request, size, tilted=False)
    tried, served_up_to = np.zeros(len(x), dtype=bool), np.full(len(x), x[-1])
    for _ in range(PASSES):
        # A tilt removes rounding error, and a lower cut-off allows a smaller step.
        improvable = (rounding >= error / 3) | (x < served_up_to / 2)
        pending = np.flatnonzero(~(error <= tolerance * value + UNDERFLOW) & improvable & ~tried)
        if not len(pending):
            break
        index, tried[pending[-1]] = np.arange(pending[-1] + 1), True
        found = _pass(portfolio, request.take(index), size, tilted=True)
        better = index[found[1] < error[index]]
        value[better], error[better], rounding[better] = found[:, better]
        served_up_to[better] = x[pending[-1]]
    return value, error


def _pass(portfolio: Portfolio, request: Request, size: int | None, tilted: bool) -> Array:
    """Answer a request from one grid. The rows are the value, its error, and the part of that due to rounding."""
    claims, top = portfolio.claims, float(request.points[-1])
    cut = max(top, portfolio.claim_range[0]) * (1 if portfolio.discrete else 1.05)
    outline = sketch(portfolio, cut)
    width = min(portfolio.width, max(top, 1e-300))
    bounds = outline.bounds(0.0, width)
    # Among many claims the others are all but sure to add up to `least`, so a smaller one already passes `top`.
    least = bounds.window()[0]
    if not portfolio.discrete and top > least > top / 2:
        cut = top - least + 8 * portfolio.width
        outline = sketch(portfolio, cut)
    # A discrete grid of fixed size has no room to spare.
    theta = outline.tilt_towards(top, spare=0 if portfolio.discrete and size else 6) if tilted else 0.0
    bounds = outline.bounds(theta, width)
    low, high = bounds.window()
    if tilted or low < top < 2 * high:
        low, high = min(low, 0.98 * top), max(high, 1.02 * top)
    hopeless = np.repeat([[0], [np.inf], [np.inf]], len(request.points), axis=1)
    if not low < high < np.inf:
        return hopeless

    if isinstance(claims, Discrete):
        size = size or 1 << int(high - low + 2).bit_length()
        if size > LARGEST_SIZE or min(cut, claims.values[-1]) > LARGEST_SIZE:
            return hopeless
        first = int(max(low, top - size + 1) if tilted else low)
        masses = claims.pmf(np.arange(int(min(cut, claims.values[-1])) + 1))
        ladder = [lattice.Claims(1.0, masses, float(claims.tail(cut, upper=True)))]
    else:
        size, coarse = size or DEFAULT_SIZE, 2**LEVELS
        # Moving claims onto the lattice adds noise to the sum, which needs room too.
        room = 2 * coarse * (high - low) / size * np.sqrt(1 + min(portfolio.count.table.mean, 1e12))
        step = (high - low + room + min(room, low)) / size
        first = int(max(low - room, 0) / step) // coarse * coarse
        cells = (int(cut / step) // coarse + 3) * coarse
        if min(cells, claims.ladder.x[-1] / step) > LARGEST_SIZE // 2:
            return hopeless
        ladder = lattice.mean_preserving(claims, step, cells, LEVELS)
    wrapped = bounds.outside(first * ladder[0].step - portfolio.discrete, (first + size) * ladder[0].step)

    readings = [
        _read_off(portfolio, request, rung, theta, first >> level, size >> level, wrapped)
        for level, rung in enumerate(ladder)
    ]
    value, rounding = readings[0]
    error = rounding
    if len(readings) > 1:
        fine, middle, rough = (reading[0] for reading in readings)
        value, second = fine + (fine - middle) / 3, middle + (middle - rough) / 3
        # Within a few steps of zero all three lattices can miss the same detail, and agree.
        rounding = np.where(request.points < 4 * ladder[-1].step, np.inf, 2 * rounding)
        error = rounding + np.abs(value - second) + np.abs(fine - middle) / 100 + TABLE_ERROR * np.abs(value)
    return np.vstack([np.nan_to_num(np.maximum(value, 0)), np.nan_to_num([error, rounding], nan=np.inf, posinf=np.inf)])


def _read_off(
    portfolio: Portfolio, request: Request, claims: lattice.Claims, theta: float, first: int, size: int, wrapped: float
) -> tuple[Array, Array]:
    """Return the requested quantity from one lattice, summed from whichever side is more accurate."""
    fewest, x = 0 if portfolio.discrete else 2, request.points
    grid = lattice.compound(portfolio, claims, theta, first, size, fewest)
    none, one = portfolio.count.table.pmf([0, 1]) * bool(fewest)
    law, step = portfolio.claims, claims.step
    place = (x - grid.x[0]) / step
    edge = wrapped * np.exp(np.minimum(grid.log_untilt[0] - theta * (x - grid.x[0]), 600))
    inside = (place >= 0) & (place <= size - (3 if fewest else 1))

    def at(values: Array, offset: float = 0.0, smooth: bool = bool(fewest)) -> Array:
        return _cubic(values, place - offset) if smooth else values[np.clip(place, 0, size - 1).astype(np.intp)]

    def bounded(errors: Array, side_is_safe: bool, reach: float = 1.0) -> Array:
        # Mass outside the window is bounded only on the side towards which the tilt decays.
        return np.where(inside & side_is_safe, at(errors, smooth=False) + edge * reach, np.inf)

    if request.kind == "pdf":
        single = 0.0 if isinstance(law, Discrete) else one * np.exp(law.logpdf(x))
        return at(grid.masses) / step + single, bounded(grid.errors, True) / step

    def from_above(values: Array) -> Array:
        return np.append(np.cumsum(values[:0:-1])[::-1], 0)

    cdf, cdf_error = np.cumsum(grid.masses), np.cumsum(grid.errors)
    sf, sf_error = from_above(grid.masses), from_above(grid.errors)
    some_cut, cut_total = _cut_off_terms(portfolio, claims, fewest, request.kind == "stop_loss")
    if request.kind == "tail":
        lower = at(cdf, 0.5) + none + one * law.tail(x, upper=False)
        upper = at(sf, 0.5) + some_cut + one * law.tail(x, upper=True)
        below = (
            np.where(request.upper, 1 - lower, lower),
            bounded(cdf_error, theta <= 0) + lattice.EPSILON * request.upper,
        )
        above = (
            np.where(request.upper, upper, 1 - upper),
            bounded(sf_error, theta >= 0) + lattice.EPSILON * ~request.upper,
        )
    else:
        # Between the nodes of discrete claims the premium is linear; `past` is zero for continuous ones.
        past, single = (place % 1) * (not fewest), one * portfolio.claim_excess(x)
        shortfall = (
            step * (at(np.cumsum(cdf) - cdf) + past * at(cdf)) + none * x + one * (x - portfolio.claim_mean) + single
        )
        excess = step * (at(sf + from_above(sf)) - past * at(sf)) + cut_total - x * some_cut + single
        rounding = 4 * lattice.EPSILON * (portfolio.mean + x)
        below = portfolio.mean - x + shortfall, bounded(step * np.cumsum(cdf_error), theta <= 0, step * size) + rounding
        above = excess, bounded(step * (sf_error + from_above(sf_error)), theta >= 0, step * size)
    value, error = np.where(above[1] < below[1], above, below)
    return value, error + 8 * lattice.EPSILON * np.abs(value)


def _cut_off_terms(portfolio: Portfolio, claims: lattice.Claims, fewest: int, with_total: bool) -> tuple[float, float]:
    """Return the probability that some claim is cut off, and E[S; some claim is], both for N ≥ `fewest`."""
    table = portfolio.count.table
    n, p = (column[table.values >= max(fewest, 1)] for column in (table.values, table.probabilities))
    log_kept = np.log1p(-min(claims.cut_off, 1 - 1e-16))
    some = float(p @ -np.expm1(n * log_kept))
    if not with_total:
        return some, 0.0
    last = claims.step * (len(claims.masses) - 1)
    large = float(portfolio.claim_excess(np.array([last]))[0]) + last * claims.cut_off
    others_kept = (n - 1) * log_kept
    return some, float((n * p) @ (large * np.exp(others_kept) - portfolio.claim_mean * np.expm1(others_kept)))


def _cubic(values: Array, place: Array) -> Array:
    """Interpolate through the four nearest nodes."""
    start = np.clip(np.floor(place) - 1, 0, len(values) - 4).astype(np.intp)
    t, (a, b, c, d) = np.clip(place - start, -1, 4), (values[start + k] for k in range(4))
    return a + t * (b - a + (t - 1) / 2 * (c - 2 * b + a + (t - 2) / 3 * (d - 3 * c + 3 * b - a)))


def _obstacle(portfolio: Portfolio, request: Request, options: Options) -> str:
    count, claims, size = portfolio.count, portfolio.claims, options.grid_size
    if size and size > LARGEST_SIZE:
        return f"grid_size={size:,} is past the limit of {LARGEST_SIZE:,} points"
    if count.table.missing > 1e-15 or (
        not count.name and np.sum(count.table.probabilities > 1e-30) > LONGEST_COUNT_TABLE
    ):
        return "the count spreads over too many values for its generating function to be summed"
    if isinstance(claims, Discrete):
        top = request.points.max(initial=0)
        if claims.missing and top > claims.values[-1]:
            return f"the claims are tabulated up to {claims.values[-1]:.0f} only"
        if min(top, max(claims.values[-1], 8 * portfolio.width)) > LARGEST_SIZE / 2:
            return f"these discrete claims need a grid past the limit of {LARGEST_SIZE:,} points"
    return needs_nonnegative_claims(portfolio)


FFT = Method("fft", _obstacle, _run)
