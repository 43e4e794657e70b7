"""The highest point of a density, on the user's scale.

An unbiased curve is rough on a small scale, so its correction f/q is smoothed while q keeps the shape. The wider of two
narrow kernels is taken, unless they disagree. The error includes how far the smoothing may move a lopsided peak.
"""

import math

import numpy as np

from postmarg.core.batches import stderr_of
from postmarg.core.jit import compiled
from postmarg.core.types import Array
from postmarg.posterior.density.answer import Answer
from postmarg.posterior.density.smoothing import KERNEL_REACH, SIGNIFICANT_Z, Landscape, SmoothedLogDensity, bell

# Widths are in local standard deviations. The sizes are judgements, which benchmarks/answers.py checks.
ROUGH_WIDTH = 0.15  # of the kernel that picks among the peaks
FINE_WIDTHS = (0.1, 0.04)  # of the kernels that place the peak. A wider one would hide the log-spline's own error
LEAST_WIDTH = 0.6  # in cells: a narrower kernel would show the steps between them
SEARCH_REACH, SEARCH_POINTS = 1.2, 129  # a normal density has halved by then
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
_EVENLY = np.linspace(0, 1, SEARCH_POINTS)

TIED = "The highest point is not unique within the error: the density is flat, or has modes of equal height."
HIDDEN_PEAK = "A peak that is too narrow to locate may be higher than this one. Look at the plot."


def mode(landscape: Landscape, already_smooth: bool) -> Answer:
    """Return the highest point. Its error is half the distance to where the slope becomes significant."""
    curve, sd, smoothed = landscape.cdf.curve, landscape.sd, landscape.smoothed(0.0 if already_smooth else ROUGH_WIDTH)
    grid, top = smoothed.x, int(smoothed.height.argmax())
    if curve.has_pole and abs(grid[top]) < AT_THE_POLE:
        low, y, high = curve.scale.inverse(np.array([-1.0, 0, 1]))
        return Answer(y, (high - low) / 2)
    start, stop = max(grid[top] - SEARCH_REACH * sd, grid[0]), min(grid[top] + SEARCH_REACH * sd, grid[-1])
    brackets = _brackets(landscape, start, stop, (0.0,) if already_smooth else FINE_WIDTHS)
    best = _widest_that_agrees(brackets)
    low, y, high, narrowest = landscape.on_user_scale(np.array([*best, brackets[-1][1]]))
    stderr = max(y - low, high - y) / 2
    if not already_smooth:
        # Smoothing moves a lopsided peak. The narrowest kernel moves it less, but by about as much again. Nor can the
        # peak be placed within a cell better than the ratio is known to be straight there.
        stderr = math.hypot(stderr, 2 * (narrowest - y), _cell_error(landscape, best[1]))
    elsewhere = np.abs(curve.scale.inverse(grid) - y) > ELSEWHERE * stderr
    (heights, errors), (own, error) = landscape.unsmoothed, curve.density(np.array([best[1]]))[:, 0]
    is_as_high = elsewhere & (heights > own - min(SIGNIFICANT_Z * error, CLEARLY_LOWER * own))
    if (
        _is_tied(smoothed, top, sd)
        or _may_be_a_chance_cluster(smoothed, top, elsewhere)
        or _has_a_twin(heights, own, int(grid.searchsorted(best[1])), is_as_high)
    ):
        return Answer(y, stderr, TIED)
    is_topped = (heights - own > CLEARLY_HIGHER * np.hypot(errors, error) + SMOOTHING_LOSS * own).any()
    return Answer(y, stderr, HIDDEN_PEAK if curve.has_pole or is_topped else "")


def _widest_that_agrees(brackets: list[tuple[float, float, float]]) -> tuple[float, float, float]:
    """Return the first bracket whose peak agrees with those of all the narrower kernels (Lepski's rule)."""
    for index, (_, peak, _) in enumerate(brackets):
        if all(abs(peak - other) <= AGREEMENT * (high - low) + 1e-12 for low, other, high in brackets[index:]):
            return brackets[index]
    return brackets[-1]


def _is_tied(smoothed: SmoothedLogDensity, top: int, sd: float) -> bool:
    """Say whether a point far from the top is as high, within the error."""
    gap = smoothed.height[top] - smoothed.height
    if not (rivals := (np.abs(smoothed.x - smoothed.x[top]) > OTHER_PEAK * sd) & (gap < CLEARLY_LOWER)).any():
        return False
    error = stderr_of(smoothed.deviations[:, rivals] - smoothed.deviations[:, [top]])
    return bool((gap[rivals] < SIGNIFICANT_Z * error).any())


def _may_be_a_chance_cluster(smoothed: SmoothedLogDensity, top: int, elsewhere: Array) -> bool:
    """Say whether the top is a narrow peak whose own height is in doubt, so that the mode may lie elsewhere."""
    gap, error = smoothed.height[top] - smoothed.height, float(stderr_of(smoothed.deviations[:, top]))
    is_inside = 0 < top < len(gap) - 1
    return error > DOUBTFUL_HEIGHT and is_inside and bool((gap[elsewhere] < min(SIGNIFICANT_Z * error, 1)).any())


def _cell_error(landscape: Landscape, x: float) -> float:
    """Return how far a peak moves if the ratio bends within its cell as it does from one cell to the next."""
    cdf = landscape.cdf
    cell = min(max(int(cdf.nodes.searchsorted(x, side="right")) - 1, 2), len(cdf.nodes) - 4)
    nodes, rows = cdf.nodes[cell - 2 : cell + 4], cdf.ratio[cell - 2 : cell + 4]
    ratio = np.maximum(rows[:, :1], 1e-9)
    heights = np.concatenate([np.log(ratio), landscape.log_spline(nodes)[:, None], rows[:, 1:] / ratio], axis=1)
    slopes = (heights[1:] - heights[:-1]) / (nodes[1:] - nodes[:-1])[:, None]
    bends = slopes[1:] - slopes[:-1]
    of_ratio, of_spline = np.abs(bends[:, :2]).max(axis=0)
    share = max(of_ratio - SIGNIFICANT_Z * stderr_of(bends[:, 2:].T).max(), 0) / (of_ratio + of_spline + 1e-300)
    return float(share * (nodes[3] - nodes[2]) * np.exp(cdf.curve.scale.log_jacobian(np.array(x))))


def _has_a_twin(heights: Array, own: float, at: int, is_as_high: Array) -> bool:
    """Say whether the unsmoothed curve dips between the mode and any place where it is as high, within the error."""
    lowest = np.concatenate([np.minimum.accumulate(heights[:at][::-1])[::-1], np.minimum.accumulate(heights[at:])])
    return bool((is_as_high & (lowest < DIP * np.minimum(heights, own))).any())


def _brackets(
    landscape: Landscape, start: float, stop: float, widths: tuple[float, ...]
) -> list[tuple[float, float, float]]:
    """Return for each kernel where the slope of the log density is two standard errors above zero, zero, and two below.

    The slope of the ratio is averaged over nearby mass.
    """
    cdf, x, step = landscape.cdf, start + (stop - start) * _EVENLY, DIFFERENCE_STEP * (stop - start)
    of_spline = (landscape.log_spline(x + step) - landscape.log_spline(x - step)) / (2 * step)
    nodes, ratio = cdf.nodes, np.maximum(cdf.ratio[:, 0], 1e-9 * cdf.ratio[:, 0].max())
    spacing, centres = nodes[1:] - nodes[:-1], (nodes[1:] + nodes[:-1]) / 2
    least = LEAST_WIDTH * float(np.interp((start + stop) / 2, centres, spacing))
    reach = KERNEL_REACH * max(widths[0] * landscape.sd, least)
    near = ((centres + spacing > start - reach) & (centres - spacing < stop + reach)).nonzero()[0]
    cells, edges = slice(near[0], near[-1] + 1), slice(near[0], near[-1] + 2)
    heights = cdf.ratio[edges] / ratio[edges, None]
    heights[:, 0] = np.log(ratio[edges])
    # The columns are the slope and its deviations; an error from kinks, within whose cells it varies; and one.
    terms = np.zeros((len(heights) - 1, heights.shape[1] + 2))
    terms[:, :-2], terms[:, -1] = heights[1:] - heights[:-1], spacing[cells]
    if widths[0] and cdf.curve.local_error is not None:
        relative = cdf.curve.local_error[edges] / ratio[edges]
        terms[:, -2] = KINK_SLOPE * np.maximum(relative[1:], relative[:-1])
    terms *= ((cdf.below[edges, 0][1:] - cdf.below[edges, 0][:-1]) / spacing[cells])[:, None]
    kernels = (_kernel(x, centres[cells], max(width * landscape.sd, least)) for width in widths)
    return [_bracket(x, kernel @ terms, of_spline) for kernel in kernels]


@compiled
def _kernel(x: Array, centres: Array, width: float) -> Array:
    """Its floor serves a point among cells so wide that no centre is near."""
    out = np.empty((len(x), len(centres)))
    for i in range(len(x)):
        for j in range(len(centres)):
            offset = (centres[j] - x[i]) * (1 / width)
            out[i, j] = bell(offset) + 1e-30 / (1 + offset**4)
    return out


@compiled
def _bracket(x: Array, sums: Array, of_spline: Array) -> tuple[float, float, float]:
    slope, error = np.empty(len(x)), np.empty(len(x))
    for i in range(len(x)):
        deviations, variance, total = sums[i, 1:-1], 0.0, max(sums[i, -1], 1e-300)
        for k in range(len(deviations)):
            variance += deviations[k] ** 2
        slope[i], error[i] = sums[i, 0] / total + of_spline[i], math.sqrt(variance) / total
    top, height, highest = 0, 0.0, 0.0
    for i in range(1, len(x)):
        height += slope[i - 1] + slope[i]
        top, highest = (i, height) if height > highest else (top, highest)
    at = top if slope[top] > 0 else top - 1
    rising, falling = at, at + 1
    while rising >= 0 and not slope[rising] > 2 * error[rising]:
        rising -= 1
    while falling < len(x) and not slope[falling] < -2 * error[falling]:
        falling += 1
    low, high = _zero_after(x, slope, error, -2.0, rising), _zero_after(x, slope, error, 2.0, falling - 1)
    return low, _zero_after(x, slope, error, 0.0, at), high


@compiled
def _zero_after(x: Array, slope: Array, error: Array, errors: float, i: int) -> float:
    """Interpolate the zero of the slope plus so many errors after a point of an even grid, or return the grid's end."""
    if not 0 <= i < len(x) - 1:
        return x[0] if i < 0 else x[-1]
    before, after = slope[i] + errors * error[i], slope[i + 1] + errors * error[i + 1]
    return x[i] + (x[1] - x[0]) * min(max(before / (before - after) if before != after else 0.0, 0.0), 1.0)
