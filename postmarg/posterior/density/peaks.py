"""The mode and the highest-density region, on the user's scale.

An unbiased curve is rough on a small scale, and a maximum or a crossing would chase that
roughness. So the correction f/q is smoothed here, while the pilot q keeps the shape.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from postmarg.core.batches import stderr_of
from postmarg.core.types import Array
from postmarg.posterior.density.cdf import Masses

SIGNIFICANT = 2.5
CLEARLY = 3.5  # standard errors, which noise seldom reaches at any of the nodes
KINK_SLOPE = 0.5  # of a cell's local error over its width, counted as an error of the slope
MODE_WIDTHS = (0.1, 0.04)  # of the kernel, in local standard deviations
REGION_WIDTHS = (0.05, 0.2, 0.6)
TIED = "The highest point is not unique within the error: the density is flat, or has modes of equal height."
HIDDEN_PEAK = "A peak that is too narrow to locate may be higher than this one. Look at the plot."
UNSURE = "The number of pieces is uncertain: a peak or a dip lies within its error of the region's level."
TOO_WIDE = "The region reaches the outermost draws. Take more draws, or lower the probability."


@dataclass(frozen=True, eq=False)
class Landscape:
    """The log density on the user's scale at working points `x`, smoothed, with its noise."""

    x: Array
    height: Array
    noise: Array


@dataclass(frozen=True, eq=False)
class Found:
    """Points on the user's scale with their standard errors, and any reason to doubt them."""

    value: Array
    stderr: Array
    doubt: str = ""


def _grid(masses: Masses) -> Array:
    seen, nodes = masses.curve.seen, masses.nodes
    nodes = nodes[(nodes >= seen[0, 0] - 1e-9) & (nodes <= seen[-1, 1] + 1e-9)]
    return np.interp(np.arange(3 * len(nodes) - 2) / 3, np.arange(len(nodes)), nodes)


def _log_pilot(masses: Masses, x: Array) -> Array:
    return masses.curve.log_q(x) - masses.curve.scale.log_jacobian(x)


def _local_sd(masses: Masses) -> float:
    """Return the standard deviation of a normal density that is as high as this one."""
    return 0.4 / float(np.max(masses.rows[0] * np.exp(masses.curve.log_q(masses.nodes))))


def _landscape(masses: Masses, width: float) -> Landscape:
    """Smooth the ratio at the nodes with a local straight line, which has no bias at an end."""
    nodes, x = masses.nodes, _grid(masses)
    offsets = (nodes - nodes[:, None]) / np.maximum(width, np.gradient(nodes)[:, None] / 2)
    kernel = np.exp(-np.minimum(offsets**2 / 2, 50)) * (np.abs(offsets) < 5)
    s0, s1, s2 = ((kernel * offsets**power).sum(axis=1, keepdims=True) for power in range(3))
    smoothed = masses.rows @ (kernel * (s2 + 1e-9 - s1 * offsets) / (s0 * (s2 + 1e-9) - s1**2)).T
    cell, t = masses.curve.locate(x)
    rows = smoothed[:, cell] * (1 - t) + smoothed[:, cell + 1] * t
    ratio = np.maximum(rows[0], 1e-9 * rows[0].max())
    return Landscape(x, _log_pilot(masses, x) + np.log(ratio), rows[1:] / ratio)


def _on_user_scale(masses: Masses, x: Array, grid: Array) -> Array:
    """Map points back. A point on an end of the grid stands for the bound there, if there is one."""
    scale = masses.curve.scale
    (below, above), support = scale.support.finite, scale.support
    y = np.where(below & (x <= grid[0]), support.lower, scale.inverse(x))
    return np.where(above & (x >= grid[-1]), support.upper, y)


def mode(masses: Masses, already_smooth: bool) -> Found:
    """Return the highest point. Its error is half the distance to where the slope becomes significant."""
    sd = _local_sd(masses)
    land = _landscape(masses, 0 if already_smooth else 0.15 * sd)
    top = int(np.argmax(land.height))
    gap = land.height[top] - land.height
    tied = (gap < SIGNIFICANT * stderr_of(land.noise - land.noise[:, [top]])) & (gap < 0.3)
    doubt = TIED if (tied & (np.abs(land.x - land.x[top]) > 1.5 * sd)).any() else ""

    x = np.linspace(max(land.x[top] - 1.2 * sd, land.x[0]), min(land.x[top] + 1.2 * sd, land.x[-1]), 257)
    # The wider kernel has less noise, unless it disagrees. A still wider one would hide the pilot's own error.
    tries = [_summit(masses, x, width * sd) for width in ((0.0,) if already_smooth else MODE_WIDTHS)]
    best = next(
        t for i, t in enumerate(tries) if all(abs(t[1] - u[1]) <= 0.6 * (u[2] - u[0]) + 1e-12 for u in tries[i:])
    )
    low, y, high = _on_user_scale(masses, best, land.x)
    stderr = max(y - low, high - y) / 2
    if not already_smooth:
        # Smoothing moves a lopsided peak. The narrowest kernel moves it less, but by about as much again.
        stderr = np.hypot(stderr, 2 * (_on_user_scale(masses, tries[-1][1], land.x) - y))
        # Nor can the peak be placed within a cell better than the ratio is known to be straight there.
        stderr = np.hypot(stderr, _cell_doubt(masses, best[1]))
    # A narrow peak whose own height is in doubt may be a chance cluster, and then the mode is elsewhere.
    height_error = float(stderr_of(land.noise[:, top]))
    elsewhere = np.abs(masses.curve.scale.inverse(land.x) - y) > 8 * stderr
    if height_error > 0.1 and 0 < top < len(gap) - 1 and (gap[elsewhere] < min(SIGNIFICANT * height_error, 1)).any():
        doubt = TIED
    return Found(y, stderr, doubt or (HIDDEN_PEAK if _is_topped(masses, best[1]) else ""))


def _cell_doubt(masses: Masses, x: float) -> float:
    """Return how far a peak moves if the ratio bends within its cell as it does from one cell to the next."""
    curve = masses.curve
    cell = int(np.clip(curve.locate(np.array([x]))[0][0], 2, len(masses.nodes) - 4))
    nodes, ratio = masses.nodes[cell - 2 : cell + 4], np.maximum(masses.rows[0, cell - 2 : cell + 4], 1e-9)
    width = nodes[3] - nodes[2]
    of_ratio, of_pilot = (
        np.abs(np.diff(np.diff(v) / np.diff(nodes))).max() for v in (np.log(ratio), _log_pilot(masses, nodes))
    )
    noise = stderr_of(np.diff(np.diff(masses.rows[1:, cell - 2 : cell + 4] / ratio) / np.diff(nodes))).max()
    share = max(of_ratio - SIGNIFICANT * noise, 0) / (of_ratio + of_pilot + 1e-300)
    return float(share * width * np.exp(curve.scale.log_jacobian(np.array(x))))


def _is_topped(masses: Masses, x: float) -> bool:
    """Say whether the curve, unsmoothed, is anywhere clearly higher than at x."""
    rows = masses.curve.density(np.append(_grid(masses), x))
    return bool(
        (
            rows[0] - rows[0, -1]
            > CLEARLY * np.hypot(stderr_of(rows[1:]), stderr_of(rows[1:, -1])) + 0.05 * rows[0, -1]
        ).any()
    )


def _summit(masses: Masses, x: Array, width: float) -> Array:
    """Return where the slope of the log density is two standard errors above zero, zero, and two below."""
    already_smooth = not width
    nodes, ratio = masses.nodes, np.maximum(masses.rows[0], 1e-9 * masses.rows[0].max())
    steps = np.diff(np.vstack([np.log(ratio), masses.rows[1:] / ratio]), axis=1)
    widths, centres = np.diff(nodes), (nodes[1:] + nodes[:-1]) / 2
    width = max(width, 0.6 * float(np.interp(x[len(x) // 2], centres, widths)))
    near = np.flatnonzero((centres + widths > x[0] - 5 * width) & (centres - widths < x[-1] + 5 * width))
    kernel = np.exp(-np.minimum(((centres[near] - x[:, None]) / width) ** 2 / 2, 200)) * np.diff(masses.below[0])[near]
    rows = steps[:, near] @ (kernel / widths[near] / np.maximum(kernel.sum(axis=1, keepdims=True), 1e-300)).T
    step = 1e-5 * (x[-1] - x[0])
    slope = rows[0] + (_log_pilot(masses, x + step) - _log_pilot(masses, x - step)) / (2 * step)
    error = stderr_of(rows[1:])
    if masses.curve.local_error is not None and not already_smooth:
        # Within a cell that holds a kink, the slope is not the cell's mean slope.
        kinks = (
            np.maximum(*(masses.curve.local_error[near + side] / ratio[near + side] for side in (0, 1))) / widths[near]
        )
        error = np.hypot(error, (kernel @ kinks) / np.maximum(kernel.sum(axis=1), 1e-300) * KINK_SLOPE)
    error = 2 * error

    top = int(np.argmax(np.concatenate([[0], np.cumsum(slope[1:] + slope[:-1])])))

    def crossing(values: Array, after: int | np.integer) -> float:
        if not 0 <= after < len(x) - 1:
            return x[0] if after < 0 else x[-1]
        return x[after] + (x[1] - x[0]) * float(
            np.clip(values[after] / (values[after] - values[after + 1] + 1e-300), 0, 1)
        )

    at = top if slope[top] > 0 else top - 1
    rising, falling = np.flatnonzero(slope > error), np.flatnonzero(slope < -error)
    low = crossing(slope - error, rising[rising <= at].max(initial=-1))
    high = crossing(slope + error, falling[falling > at].min(initial=len(x)) - 1)
    return np.array([low, crossing(slope, at), high])


def highest_density_region(masses: Masses, prob: float, peak: Found, already_smooth: bool) -> Found:
    """Return the pieces of {f ≥ c} that hold `prob`, shaped (pieces, 2). It always contains the mode."""
    for width in (0.0,) if already_smooth else REGION_WIDTHS:
        land = _landscape(masses, width * _local_sd(masses))
        level = optimize.brentq(
            lambda c, land=land: np.diff(_mass_at(masses, _crossings(land, c), land.x)).sum() - prob,
            land.height.min() - 1,
            land.height.max() + 1,
            xtol=1e-10,
        )
        ends = _crossings(land, level)
        if settled := _is_settled(land, level):
            break
    stderr = _end_errors(masses, land, ends, level)
    doubt = "" if settled and not _leaves_out_a_peak(masses, ends, level) else UNSURE
    at_mode = np.clip(masses.curve.scale.forward(np.atleast_1d(peak.value)), land.x[0], land.x[-1])
    held = _mass_at(masses, ends, land.x)
    flat = np.mean(np.abs(land.height - level) < 5 * np.minimum(stderr_of(land.noise), 0.01)) > 0.7
    # Modes of equal height, as in a U shape, leave the region well defined unless the rest is as high.
    level_within_error = np.mean(np.abs(land.height - level) < SIGNIFICANT * stderr_of(land.noise)) > 0.7
    if flat or (peak.doubt and level_within_error) or abs(np.diff(held).sum() - prob) > 1e-4:
        # On a flat density any region of this mass would do.
        held, stderr, doubt = np.array([[0.5 - prob / 2, 0.5 + prob / 2]]), np.full((1, 2), np.nan), TIED
        ends = masses.inverse(held[0])[None]
    if not ((ends[:, 0] <= at_mode) & (at_mode <= ends[:, 1])).any():
        # Only within the error, or for a tiny region: slide the nearest piece, keeping its mass.
        piece, side = np.unravel_index(np.argmin(np.abs(ends - at_mode)), ends.shape)
        ends[piece] = masses.inverse(held[piece] + masses.cdf(at_mode) - held[piece, side])
        ends[piece, side] = at_mode[0] + (2 * side - 1) * 1e-12
    y = _on_user_scale(masses, ends, land.x)
    below, above = masses.curve.scale.support.finite
    if (ends[0, 0] <= land.x[0] and not below) or (ends[-1, 1] >= land.x[-1] and not above):
        doubt = TOO_WIDE
    whole = np.ptp(masses.curve.scale.inverse(land.x[[0, -1]]))
    return Found(y, np.fmin(stderr * np.exp(masses.curve.scale.log_jacobian(ends)), (1 - prob) * whole), doubt)


def _crossings(land: Landscape, level: float) -> Array:
    """Return the ends of the stretches above a level, a row each."""
    x, excess = np.pad(land.x, 1, mode="edge"), np.pad(land.height - level, 1, constant_values=-1)
    before = np.flatnonzero(np.diff(excess > 0))
    share = excess[before] / (excess[before] - excess[before + 1])
    return (x[before] + share * (x[before + 1] - x[before])).reshape(-1, 2)


def _mass_at(masses: Masses, ends: Array, grid: Array) -> Array:
    """Return the cdf at the ends; an end of the grid takes the tail beyond it along."""
    return np.where(ends <= grid[0], 0, np.where(ends >= grid[-1], 1, masses.cdf(ends.ravel()).reshape(ends.shape)))


def _is_settled(land: Landscape, level: float) -> bool:
    """Say whether every piece, and every gap between pieces, stands clear of the level."""
    z = (land.height - level) / (np.minimum(stderr_of(land.noise), 0.5) + 1e-12)
    starts = np.flatnonzero(np.diff(z > 0, prepend=z[0] <= 0))
    clear, above = np.maximum.reduceat(np.abs(z), starts) > SIGNIFICANT, z[starts] > 0
    pieces = np.flatnonzero(above)
    return len(pieces) < 2 or bool(clear[pieces[0] : pieces[-1] + 1].all())


def _leaves_out_a_peak(masses: Masses, ends: Array, level: float) -> bool:
    """Say whether the curve, unsmoothed, is well above the level anywhere outside the region."""
    x = _grid(masses)
    rows = masses.curve.density(x[~((ends[:, :1] <= x) & (x <= ends[:, 1:])).any(axis=0)])
    return bool((rows[0] > np.maximum(1.5 * np.exp(level), np.exp(level) + 0.7 * stderr_of(rows[1:]))).any())


def _end_errors(masses: Masses, land: Landscape, ends: Array, height: float) -> Array:
    """Linearise the two conditions: equal heights at the free ends, and a fixed mass between them."""
    x, signs = ends.ravel(), np.tile([-1, 1], len(ends))
    free = (x > land.x[0]) & (x < land.x[-1])
    errors = np.zeros(len(x))
    if free.any():
        x, signs = x[free], signs[free]
        step = 0.1 * _local_sd(masses)
        left, right = np.maximum(x - step, land.x[0]), np.minimum(x + step, land.x[-1])
        slope = (np.interp(right, land.x, land.height) - np.interp(left, land.x, land.height)) / (right - left)
        slope = -signs * np.maximum(np.abs(slope), 1e-12)
        lever = signs * np.exp(np.interp(x, land.x, land.height) + masses.curve.scale.log_jacobian(x)) / slope
        heights = land.noise[:, np.searchsorted(land.x, x)]
        level = (heights @ lever - masses.tail(x)[1:] @ signs) / lever.sum()
        errors[free] = stderr_of((level[:, None] - heights) / slope)
    # An end on a bound is certain only if the density there is clearly above the level.
    clear = land.x[land.height - height > 2 * stderr_of(land.noise)]
    if len(clear):
        errors[~free] = np.abs(ends.ravel()[~free, None] - clear).min(axis=1) / 2
    return errors.reshape(ends.shape)
