"""The highest point of a density, on the user's scale."""

import numpy as np

from postmarg.core.batches import stderr_of
from postmarg.core.types import Array
from postmarg.posterior.density.answer import Answer
from postmarg.posterior.density.cdf import CdfTable
from postmarg.posterior.density.smoothing import (
    KERNEL_REACH,
    SIGNIFICANT_Z,
    SmoothedLogDensity,
    local_sd,
    log_spline,
    on_user_scale,
    smoothed_log_density,
)
from postmarg.posterior.density.spline import LARGEST_LOG

# Widths are in local standard deviations. The sizes are judgements, which benchmarks/answers.py checks.
ROUGH_WIDTH = 0.15  # of the kernel that picks among the peaks
FINE_WIDTHS = (0.1, 0.04)  # of the kernels that place the peak. A wider one would hide the log-spline's own error
LEAST_WIDTH = 0.6  # in cells: a narrower kernel would show the steps between them
SEARCH_REACH, SEARCH_POINTS = 1.2, 257  # a normal density has halved by then
AGREEMENT = 0.6  # of the span from −2 to +2 errors: two kernels agree within 2.4 errors of the narrower
OTHER_PEAK = 1.5  # a point this far from the top is not on the same peak
CLEARLY_LOWER = 0.3  # in log density: a point this far below the top is no tie, however large its error
DOUBTFUL_HEIGHT = 0.1  # the relative error of a peak that rests on a hundred draws
ELSEWHERE = 8  # errors of the mode, past the 6 that a reliable number is promised to be within
DIP = 0.8  # of the lower of two peaks: a curve that falls this far between them has not merely rippled
AT_THE_POLE = 2.5  # on the working scale: six times the distance within which the height is unknown
CLEARLY_HIGHER = 3.5  # standard errors, which noise seldom reaches at any of the nodes
SMOOTHING_LOSS = 0.05  # of its height, which a sharp peak may lose to the kernel
KINK_SLOPE = 0.5  # of a cell's local error over its width, counted as an error of the slope
DIFFERENCE_STEP = 1e-5  # of the search range: near the cube root of the machine's precision

TIED = "The highest point is not unique within the error: the density is flat, or has modes of equal height."
HIDDEN_PEAK = "A peak that is too narrow to locate may be higher than this one. Look at the plot."


def mode(cdf: CdfTable, already_smooth: bool) -> Answer:
    """Return the highest point. Its error is half the distance to where the slope becomes significant."""
    sd = local_sd(cdf)
    smoothed = smoothed_log_density(cdf, 0 if already_smooth else ROUGH_WIDTH * sd)
    grid, top = smoothed.x, int(np.argmax(smoothed.height))
    if cdf.curve.has_pole and abs(grid[top]) < AT_THE_POLE:
        low, y, high = cdf.curve.scale.inverse(np.array([-1.0, 0, 1]))
        return Answer(y, (high - low) / 2)
    reach = SEARCH_REACH * sd
    x = np.linspace(max(grid[top] - reach, grid[0]), min(grid[top] + reach, grid[-1]), SEARCH_POINTS)
    brackets = [_bracket(cdf, x, width * sd) for width in ((0.0,) if already_smooth else FINE_WIDTHS)]
    best = _widest_that_agrees(brackets)
    low, y, high = on_user_scale(cdf, best, grid)
    stderr = max(y - low, high - y) / 2
    if not already_smooth:
        # Smoothing moves a lopsided peak. The narrowest kernel moves it less, but by about as much again.
        stderr = np.hypot(stderr, 2 * (on_user_scale(cdf, brackets[-1][1], grid) - y))
        # Nor can the peak be placed within a cell better than the ratio is known to be straight there.
        stderr = np.hypot(stderr, _cell_error(cdf, best[1]))
    elsewhere = np.abs(cdf.curve.scale.inverse(grid) - y) > ELSEWHERE * stderr
    if _is_tied(smoothed, top, sd) or _may_be_a_chance_cluster(smoothed, top, elsewhere):
        return Answer(y, stderr, TIED)
    rows = cdf.curve.density(np.append(grid, best[1]))
    heights, errors = rows[0], stderr_of(rows[1:])
    if _has_a_twin(heights, errors, int(np.searchsorted(grid, best[1])), elsewhere):
        return Answer(y, stderr, TIED)
    return Answer(y, stderr, HIDDEN_PEAK if cdf.curve.has_pole or _is_topped(heights, errors) else "")


def _widest_that_agrees(brackets: list[Array]) -> Array:
    """Return the first bracket whose peak agrees with those of all the narrower kernels (Lepski's rule)."""
    for index, (_, peak, _) in enumerate(brackets):
        if all(abs(peak - other) <= AGREEMENT * (high - low) + 1e-12 for low, other, high in brackets[index:]):
            return brackets[index]
    return brackets[-1]


def _is_tied(smoothed: SmoothedLogDensity, top: int, sd: float) -> bool:
    """Say whether a point far from the top is as high, within the error."""
    gap = smoothed.height[top] - smoothed.height
    error = stderr_of(smoothed.deviations - smoothed.deviations[:, [top]])
    is_far = np.abs(smoothed.x - smoothed.x[top]) > OTHER_PEAK * sd
    return bool((is_far & (gap < SIGNIFICANT_Z * error) & (gap < CLEARLY_LOWER)).any())


def _may_be_a_chance_cluster(smoothed: SmoothedLogDensity, top: int, elsewhere: Array) -> bool:
    """Say whether the top is a narrow peak whose own height is in doubt, so that the mode may lie elsewhere."""
    gap, error = smoothed.height[top] - smoothed.height, float(stderr_of(smoothed.deviations[:, top]))
    is_inside = 0 < top < len(gap) - 1
    return error > DOUBTFUL_HEIGHT and is_inside and bool((gap[elsewhere] < min(SIGNIFICANT_Z * error, 1)).any())


def _cell_error(cdf: CdfTable, x: float) -> float:
    """Return how far a peak moves if the ratio bends within its cell as it does from one cell to the next."""
    curve = cdf.curve
    cell = int(np.clip(curve.locate(np.array([x]))[0][0], 2, len(cdf.nodes) - 4))
    nodes, ratio = cdf.nodes[cell - 2 : cell + 4], np.maximum(cdf.rows[0, cell - 2 : cell + 4], 1e-9)
    width = nodes[3] - nodes[2]
    of_ratio, of_spline = (
        np.abs(np.diff(np.diff(v) / np.diff(nodes))).max() for v in (np.log(ratio), log_spline(cdf, nodes))
    )
    noise = stderr_of(np.diff(np.diff(cdf.rows[1:, cell - 2 : cell + 4] / ratio) / np.diff(nodes))).max()
    share = max(of_ratio - SIGNIFICANT_Z * noise, 0) / (of_ratio + of_spline + 1e-300)
    return float(share * width * np.exp(curve.scale.log_jacobian(np.array(x))))


def _has_a_twin(heights: Array, errors: Array, at: int, elsewhere: Array) -> bool:
    """Say whether, past a dip, the unsmoothed curve is as high within the error as at the mode, which comes last."""
    curve, own, error = heights[:-1], heights[-1], errors[-1]
    lowest = np.concatenate([np.minimum.accumulate(curve[:at][::-1])[::-1], np.minimum.accumulate(curve[at:])])
    is_as_high = curve > own - min(SIGNIFICANT_Z * error, CLEARLY_LOWER * own)
    return bool((elsewhere & is_as_high & (lowest < DIP * np.minimum(curve, own))).any())


def _is_topped(heights: Array, errors: Array) -> bool:
    """Say whether the unsmoothed curve is anywhere clearly higher than at the mode, which comes last."""
    margin = CLEARLY_HIGHER * np.hypot(errors, errors[-1]) + SMOOTHING_LOSS * heights[-1]
    return bool((heights - heights[-1] > margin).any())


def _bracket(cdf: CdfTable, x: Array, width: float) -> Array:
    """Return where the slope of the log density is two standard errors above zero, zero, and two below."""
    slope, error = _smoothed_slope(cdf, x, width)
    top = int(np.argmax(np.concatenate([[0], np.cumsum(slope[1:] + slope[:-1])])))
    at = top if slope[top] > 0 else top - 1
    rising, falling = np.flatnonzero(slope > 2 * error), np.flatnonzero(slope < -2 * error)
    low = _zero_after(x, slope - 2 * error, rising[rising <= at].max(initial=-1))
    high = _zero_after(x, slope + 2 * error, falling[falling > at].min(initial=len(x)) - 1)
    return np.array([low, _zero_after(x, slope, at), high])


def _smoothed_slope(cdf: CdfTable, x: Array, width: float) -> tuple[Array, Array]:
    """Return the slope of the log density and its error, with that of the ratio averaged over nearby mass."""
    local_error = cdf.curve.local_error if width else None
    nodes, ratio = cdf.nodes, np.maximum(cdf.rows[0], 1e-9 * cdf.rows[0].max())
    steps = np.diff(np.vstack([np.log(ratio), cdf.rows[1:] / ratio]), axis=1)
    widths, centres = np.diff(nodes), (nodes[1:] + nodes[:-1]) / 2
    width = max(width, LEAST_WIDTH * float(np.interp(x[len(x) // 2], centres, widths)))
    reach = KERNEL_REACH * width
    near = np.flatnonzero((centres + widths > x[0] - reach) & (centres - widths < x[-1] + reach))
    distance = (centres[near] - x[:, None]) / width
    kernel = np.exp(-np.minimum(distance**2 / 2, LARGEST_LOG)) * np.diff(cdf.below[0])[near]
    kernel /= np.maximum(kernel.sum(axis=1, keepdims=True), 1e-300)
    rows = steps[:, near] @ (kernel / widths[near]).T
    step = DIFFERENCE_STEP * (x[-1] - x[0])
    slope = rows[0] + (log_spline(cdf, x + step) - log_spline(cdf, x - step)) / (2 * step)
    error = stderr_of(rows[1:])
    if local_error is not None:
        # Within a cell that holds a kink, the slope is not the cell's mean slope.
        relative = local_error / ratio
        kinks = np.maximum(relative[near], relative[near + 1]) / widths[near]
        error = np.hypot(error, KINK_SLOPE * (kernel @ kinks))
    return slope, error


def _zero_after(x: Array, values: Array, index: int | np.integer) -> float:
    """Interpolate the zero between a point of an even grid and the next, or return the end of the grid."""
    if not 0 <= index < len(x) - 1:
        return x[0] if index < 0 else x[-1]
    share = values[index] / (values[index] - values[index + 1] + 1e-300)
    return x[index] + (x[1] - x[0]) * float(np.clip(share, 0, 1))
