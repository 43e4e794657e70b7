"""The highest-density region, on the user's scale.

The curve is smoothed only as far as it takes for the region's pieces to stand clear of their errors.
"""

import numpy as np
from scipy import optimize

from postmarg.core.batches import stderr_of
from postmarg.core.jit import compiled
from postmarg.core.types import Array
from postmarg.posterior.density.answer import Answer
from postmarg.posterior.density.cdf import CdfTable, mass_below
from postmarg.posterior.density.mode import TIED
from postmarg.posterior.density.smoothing import SIGNIFICANT_Z, Landscape, SmoothedLogDensity

# The sizes are judgements, which benchmarks/answers.py checks.
KERNEL_WIDTHS = (0.05, 0.2, 0.6)  # in local standard deviations, tried in turn until the pieces stand clear
SLOPE_STEP = 0.1  # in the same unit: long enough to average over the curve's roughness
MOST_OF_THE_RANGE = 0.7  # a density that is level over this share of its range is flat
FLAT_Z, FLAT_ERROR = 5, 0.01  # level means within that many errors, each counted as no more than 1%
MASS_TOLERANCE = 1e-4  # the root is exact to far less, unless the mass jumps at the level
OMITTED_HEIGHT, OMITTED_Z = 1.5, 0.7  # a peak outside the region counts from this multiple of the level, and this z
LEVEL_TOLERANCE = 1e-9  # in log density

UNSURE = "The number of pieces is uncertain: a peak or a dip lies within its error of the region's level."
TOO_WIDE = "The region reaches the outermost draws. Take more draws, or lower the probability."


def highest_density_region(landscape: Landscape, prob: float, peak: Answer, already_smooth: bool) -> Answer:
    """Return the pieces of {f ≥ c} that hold `prob`, shaped (pieces, 2). It always contains the mode."""
    cdf, grid, scale = landscape.cdf, landscape.grid, landscape.cdf.curve.scale
    for width in (0.0,) if already_smooth else KERNEL_WIDTHS:
        smoothed = landscape.smoothed(width)
        level = _level(cdf, smoothed, prob)
        ends = _crossings(grid, smoothed.height, level).reshape(-1, 2)
        if settled := len(ends) < 2 or _is_settled(smoothed, level):
            break
    stderr, held = _end_errors(landscape, smoothed, ends, level), _mass_at(cdf, ends, grid)
    doubt = "" if settled and not _leaves_out_a_peak(landscape, ends, level) else UNSURE
    # Beside a lone far draw, smoothing can lift a stretch of the valley that holds next to nothing.
    with np.errstate(all="ignore"):
        if len(ends) > 1 and (np.diff(held) / np.diff(scale.inverse(ends)) < np.exp(level) / OMITTED_HEIGHT**2).any():
            doubt = UNSURE
    if _is_flat(smoothed, level, bool(peak.doubt)) or abs((held[:, 1] - held[:, 0]).sum() - prob) > MASS_TOLERANCE:
        # On a flat density any region of this mass would do.
        held, stderr, doubt = np.array([[0.5 - prob / 2, 0.5 + prob / 2]]), np.full((1, 2), np.nan), TIED
        ends = cdf.inverse(held[0])[None]
    ends = _containing(
        np.minimum(np.maximum(scale.forward(np.array([peak.value])), grid[0]), grid[-1]), cdf, ends, held
    )
    below, above = scale.support.finite
    if (ends[0, 0] <= grid[0] and not below) or (ends[-1, 1] >= grid[-1] and not above):
        doubt = TOO_WIDE
    lowest, highest = scale.inverse(grid[[0, -1]])
    stderr = np.fmin(stderr * np.exp(scale.log_jacobian(ends)), (1 - prob) * (highest - lowest))
    return Answer(landscape.on_user_scale(ends), stderr, doubt)


def _level(cdf: CdfTable, smoothed: SmoothedLogDensity, prob: float) -> float:
    """Return the log density above which the mass is `prob`."""
    arguments = (smoothed.x, smoothed.height, *cdf.arrays, prob)
    return optimize.brentq(_surplus, smoothed.height.min() - 1, smoothed.height.max() + 1, arguments, LEVEL_TOLERANCE)


@compiled
def _surplus(
    level: float, x: Array, height: Array, nodes: Array, cubics: Array, ratio: Array, below: Array, prob: float
) -> float:
    ends, mass = _crossings(x, height, level), -prob
    for i in range(len(ends)):
        held = 0.0 if ends[i] <= x[0] else 1.0 if ends[i] >= x[-1] else mass_below(nodes, cubics, ratio, below, ends[i])
        mass += held if i % 2 else -held
    return mass


def _is_flat(smoothed: SmoothedLogDensity, level: float, mode_is_tied: bool) -> bool:
    """Say whether most of the density lies at the level."""
    distance, error = np.abs(smoothed.height - level), smoothed.stderr
    if np.count_nonzero(distance < FLAT_Z * np.minimum(error, FLAT_ERROR)) > MOST_OF_THE_RANGE * len(error):
        return True
    # Modes of equal height, as in a U shape, leave the region well defined unless the rest is as high.
    return mode_is_tied and bool(np.mean(distance < SIGNIFICANT_Z * error) > MOST_OF_THE_RANGE)


def _containing(point: Array, cdf: CdfTable, ends: Array, held: Array) -> Array:
    """Move the nearest piece, keeping its mass, until it holds the mode. Only error makes it miss."""
    if ((ends[:, 0] <= point) & (point <= ends[:, 1])).any():
        return ends
    piece, side = np.unravel_index(np.argmin(np.abs(ends - point)), ends.shape)
    moved = ends.copy()
    moved[piece] = cdf.inverse(held[piece] + cdf.cdf(point) - held[piece, side])
    moved[piece, side] = point[0] + (1e-12 if side else -1e-12)
    return moved


@compiled
def _crossings(x: Array, height: Array, level: float) -> Array:
    """Return the ends of the stretches above a level."""
    ends, count = np.empty(len(x) + 1), int(height[0] > level)
    ends[0] = x[0]
    for i in range(1, len(x)):
        if (height[i] > level) != (height[i - 1] > level):
            ends[count] = x[i - 1] + (height[i - 1] - level) / (height[i - 1] - height[i]) * (x[i] - x[i - 1])
            count += 1
    ends[count] = x[-1]
    return ends[: count + count % 2]


def _mass_at(cdf: CdfTable, ends: Array, grid: Array) -> Array:
    """Return the cdf at the ends; an end of the grid takes the tail beyond it along."""
    return np.where(ends <= grid[0], 0, np.where(ends >= grid[-1], 1, cdf.cdf(ends.ravel()).reshape(ends.shape)))


def _is_settled(smoothed: SmoothedLogDensity, level: float) -> bool:
    """Say whether every piece, and every gap between pieces, stands clear of the level."""
    z = (smoothed.height - level) / (np.minimum(smoothed.stderr, 0.5) + 1e-12)
    starts = np.flatnonzero(np.diff(z > 0, prepend=z[0] <= 0))
    clear, above = np.maximum.reduceat(np.abs(z), starts) > SIGNIFICANT_Z, z[starts] > 0
    pieces = np.flatnonzero(above)
    return len(pieces) < 2 or bool(clear[pieces[0] : pieces[-1] + 1].all())


def _leaves_out_a_peak(landscape: Landscape, ends: Array, level: float) -> bool:
    """Say whether the curve, unsmoothed, is well above the level anywhere outside the region."""
    x, (heights, errors), at_level = landscape.grid, landscape.unsmoothed, np.exp(level)
    is_high = heights > np.maximum(OMITTED_HEIGHT * at_level, at_level + OMITTED_Z * errors)
    return not ((ends[:, :1] <= x[is_high]) & (x[is_high] <= ends[:, 1:])).any(axis=0).all()


def _end_errors(landscape: Landscape, smoothed: SmoothedLogDensity, ends: Array, height: float) -> Array:
    """Linearise the two conditions: equal heights at the free ends, and a fixed mass between them."""
    cdf, x, signs = landscape.cdf, ends.ravel(), np.array([-1.0, 1.0] * len(ends))
    free = (x > smoothed.x[0]) & (x < smoothed.x[-1])
    errors = np.zeros(len(x))
    if free.any():
        x, signs = x[free], signs[free]
        step = SLOPE_STEP * landscape.sd
        left, right = np.maximum(x - step, smoothed.x[0]), np.minimum(x + step, smoothed.x[-1])
        slope = (np.interp(right, smoothed.x, smoothed.height) - np.interp(left, smoothed.x, smoothed.height)) / (
            right - left
        )
        slope = -signs * np.maximum(np.abs(slope), 1e-12)
        lever = signs * np.exp(np.interp(x, smoothed.x, smoothed.height) + cdf.curve.scale.log_jacobian(x)) / slope
        heights = smoothed.deviations[:, np.searchsorted(smoothed.x, x)]
        level = (heights @ lever - cdf.tail(x)[1:] @ signs) / lever.sum()
        errors[free] = stderr_of((level[:, None] - heights) / slope)
    # An end on a bound is certain only if the density there is clearly above the level.
    if not free.all() and len(clear := smoothed.x[smoothed.height - height > 2 * smoothed.stderr]):
        errors[~free] = np.abs(ends.ravel()[~free, None] - clear).min(axis=1) / 2
    return errors.reshape(ends.shape)
