"""The errors that batch means cannot see, because they come from what the draws do not show.

Each function adds one term to a curve's error, and none changes the curve itself. The sizes were set with
benchmarks/calibration.py, to keep gross errors rarer than one in a thousand without inflating the coverage.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from postmarg.core.batches import stderr_of
from postmarg.core.types import Array
from postmarg.posterior.density import skew
from postmarg.posterior.density.curve import Curve, node_masses, normalised
from postmarg.posterior.density.mesh import CELLS, Mesh

# The relative error of the mass beyond the draws has three parts: one that is always there, a share of what the
# fit's curvature adds to a straight line, and a multiple of the third derivative that the log-spline's penalty expects.
TAIL_ALWAYS, TAIL_CURVATURE, TAIL_ROUGHNESS = 0.015, 0.1, 2.0
TAIL_COUNTS = 0.6  # of the error of counting: the least that a spline may claim in a tail
TAIL_SHARE, TAIL_DRAWS = 0.15, 100  # a tail is this share of the draws, or in a short run this many independent ones
HIDDEN_DRAWS = 65  # the relative error from hidden features is (this / independent draws)²
KINK = 0.3  # a kink errs by up to half the second difference beside it, and by a third on average
EMPTY_DRAWS = 0.7  # expected in a stretch that turned out empty: the median, ln 2, of a unit exponential
EMPTY_CELLS = 2.5  # the least width of an empty stretch
SAGGING = 10.0  # a curve that is less than this many times below the hidden density has a fair error of its own
DETAIL_Z = 2.0  # a distance counts in full from this many of its own errors, and in proportion below that
NOTCH = 0.7  # of the band on both its sides: ordinary ripples are shallower
LARGEST_HIDDEN = 0.6  # so that the error from hidden features stays under 36%
LARGEST_DETAIL = 10  # a relative distance, where the curve is nearly zero and the looser fit is not
LOG_VAST = 60  # a cap on exponents, under which the result still fits single precision
TAIL_RANKS = 3.0 ** np.arange(1, 20)  # they run past the largest trace


def with_unseen_tails(curve: Curve, mesh: Mesh, roughness: float) -> Curve:
    """Add the error of the mass beyond the outermost draws, which is extrapolated.

    That mass is about 1/n. With nearly exact gradients its error is the largest of all, and it reaches every
    point through the normalisation. A density that has bent unexpectedly elsewhere may do so here too.
    """
    nodes, rows = curve.nodes, []
    for edge, outwards, end in ((mesh.x.min(), -1, 0), (mesh.x.max(), 1, -1)):
        beyond, step = outwards * (nodes - edge) > 0, mesh.spacing[end] / CELLS
        if np.count_nonzero(beyond) < 2:  # the draws reach the last cell before a bound
            continue
        inside, at, outside = curve.log_q(edge + outwards * step * np.array([-1, 0, 1]))
        straight = 2 * step / max(inside - outside, 1e-100)
        points = np.sort(np.append(nodes[beyond], edge))
        fitted = np.trapezoid(np.exp(np.minimum(curve.log_q(points) - at, LOG_VAST)), points)
        error = math.hypot(TAIL_ALWAYS, TAIL_CURVATURE * math.log(fitted / straight), TAIL_ROUGHNESS * roughness)
        rows.append(min(error, 1) * curve.ratio * beyond)
    return _with_rows(curve, rows)


def with_sparse_tails(curve: Curve, x: Array, autocorrelation_time: float) -> Curve:
    """Keep a fit to the draws alone from claiming much more precision in a tail than the draws there hold.

    A spline borrows strength from the bulk, which is right only if the tail goes on as it began. So the relative
    error of the mass around the k-th outermost draw is raised to a fixed part of √(time / k), for k = 3, 9, 27, ...
    """
    ordered, masses, rows = np.sort(x), node_masses(curve.log_q), []
    ranks = autocorrelation_time * TAIL_RANKS
    ranks = ranks[ranks < min(max(TAIL_SHARE * len(x), TAIL_DRAWS * autocorrelation_time), 0.75 * len(x))].astype(
        np.intp
    )
    if len(ranks) < 2:
        return curve
    for outwards, tail in ((-1, ordered), (1, ordered[::-1])):
        depth = np.interp(-outwards * curve.nodes, -outwards * tail[ranks], np.arange(len(ranks)))
        for level, rank in enumerate(ranks[:-1]):
            hat = np.maximum(1 - np.abs(depth - level), 0)
            mass = max(masses @ (hat * curve.ratio), 1e-300)
            claimed = stderr_of(curve.deviations @ (masses * hat)) / mass
            # A hat from k/3 over k to 3k holds 4k/3 draws. A cell at a bound may hold far more; a third count.
            floor = TAIL_COUNTS * math.sqrt(autocorrelation_time / max(4 * rank / 3, mass * len(x) / 3))
            if claimed < floor:
                rows.append(math.sqrt(floor**2 - claimed**2) * hat * curve.ratio)
    return _with_rows(curve, rows)


def with_hidden_features(curve: Curve, effective_draws: float) -> Curve:
    """Add the error of a bump or a cusp that too few of `effective_draws` independent draws fall in to be seen."""
    return with_local(curve, curve.ratio * min(HIDDEN_DRAWS / effective_draws, LARGEST_HIDDEN) ** 2)


def with_kinks(curve: Curve) -> Curve:
    """Add the error of drawing the ratio as a straight line across a cell in which the density has a kink."""
    widths = np.diff(curve.nodes)
    bends = np.abs(np.diff(np.diff(curve.ratio) / widths)) * np.minimum(widths[1:], widths[:-1])
    bends = np.pad(bends, 2, mode="edge")
    error = KINK * np.maximum.reduce([bends[:-2], bends[1:-1], bends[2:]])
    # On a bound the slope may be infinite, and then the mass of the last cell is off too.
    on_bounds = np.array([0, len(error) - 1])[list(curve.closed)]
    return with_local(_with_rows(curve, [error * (np.arange(len(error)) == end) for end in on_bounds]), error)


def with_empty_stretches(curve: Curve, mesh: Mesh, autocorrelation_time: float) -> Curve:
    """Add the density that could hide between two draws that lie far apart, where the curve sags to almost nothing."""
    nodes, filled = curve.nodes, mesh.nodes[:-1][mesh.cell_counts > 0]
    after = np.clip(np.searchsorted(filled, nodes), 1, len(filled) - 1)
    gap = filled[after] - filled[after - 1]
    hidden = (
        EMPTY_DRAWS
        * max(autocorrelation_time, 1)
        / (len(mesh.x) * gap)
        * np.exp(np.minimum(-curve.log_q(nodes), LOG_VAST))
    )
    is_empty = (gap > EMPTY_CELLS * np.gradient(nodes)) & (nodes > filled[0]) & (nodes < filled[-1])
    return with_local(curve, is_empty * np.maximum(hidden - SAGGING * curve.ratio, 0))


def with_fine_detail(curve: Curve, looser: Curve) -> Curve:
    """Add the distance to a far less smoothed fit, which reveals the bias at a kink, a cusp or a narrow mode."""
    x = np.clip(curve.nodes, looser.seen[0, 0], looser.seen[-1, 1])
    theirs, ours = looser.density(x), curve.density(x)
    with np.errstate(all="ignore"):
        distance = theirs[0] - ours[0]
        weight = np.minimum(np.abs(distance) / stderr_of(theirs[1:]) / DETAIL_Z, 1)
        relative = np.nan_to_num(
            weight * distance / np.maximum(ours[0], theirs[0] / LARGEST_DETAIL), posinf=0, neginf=0
        )
    return _with_rows(curve, [relative * curve.ratio])


def with_distance_to_unbiased(curve: Curve, mesh: Mesh, ratio: Array) -> Curve:
    """Add the distance from a log-spline to its corrected curve, which reveals a shape that it cannot follow."""
    return _with_rows(curve, [np.interp(curve.nodes, mesh.nodes, ratio - 1) * curve.ratio])


def with_rivals(curve: Curve, rivals: Sequence[tuple[float, Curve]]) -> Curve:
    """Add the doubt about the choice of model: the other fits, each with its probability.

    The squared error is the average, over all the fits, of their own plus their squared distance from the chosen one.
    """
    if not rivals:
        return curve
    x = np.clip(curve.nodes, curve.seen[0, 0], curve.seen[-1, 1])
    # On a bound, the fits are compared a little way inside: at the nearest draw, one that removes it is only noise.
    x[[0, -1]] = np.where(curve.closed, 0.75 * x[[0, -1]] + 0.25 * x[[1, -2]], x[[0, -1]])
    y, ours, rows, surplus = curve.scale.inverse(x), curve.density(x), [], np.zeros(len(x))
    for probability, rival in rivals:
        with np.errstate(all="ignore"):
            # A rival that removes a bound says nothing between it and the nearest draw.
            at = rival.scale.forward(np.clip(y, rival.scale.support.lower, rival.scale.support.upper))
            theirs = rival.density(np.clip(at, rival.seen[0, 0], rival.seen[-1, 1]))
            # Relative errors are capped at three, for a place that one fit finds empty and the other does not.
            unit = np.maximum(ours[0], theirs[0] / 3)
            distance = np.nan_to_num((theirs[0] - ours[0]) / unit, posinf=0, neginf=0)
            variances = np.fmin([stderr_of(theirs[1:] / unit), stderr_of(ours[1:] / unit)], 3) ** 2
        rows.append(np.sqrt(probability) * distance * curve.ratio)
        surplus += probability * (variances[0] - variances[1])
    return with_local(_with_rows(curve, rows), np.sqrt(np.maximum(surplus, 0)) * curve.ratio)


def with_crossings(curve: Curve) -> Curve:
    """Fill any narrow notch in the band. The fits that set it cross in the middle of a jump, where all err most."""
    relative = np.minimum(stderr_of(curve.deviations) / np.maximum(curve.ratio, 1e-100), 1)
    around = NOTCH * ndimage.grey_closing(relative, CELLS + 1)
    return with_local(curve, np.sqrt(np.maximum(around**2 - relative**2, 0)) * curve.ratio)


def with_skew(curve: Curve) -> Curve:
    """Widen the error where it is a large part of the density: see `skew`."""
    error = np.hypot(stderr_of(curve.deviations), 0 if curve.local_error is None else curve.local_error)
    return with_local(curve, error * np.sqrt(skew.widening(error / np.maximum(curve.ratio, 1e-100)) ** 2 - 1))


def _with_rows(curve: Curve, rows: list[Array]) -> Curve:
    if not rows:
        return curve
    return normalised(
        replace(curve, deviations=np.clip(np.nan_to_num(np.vstack([curve.deviations, *rows])), -1e30, 1e30))
    )


def with_local(curve: Curve, error: Array) -> Curve:
    """Add an error of the ratio that averages out of any probability."""
    return replace(curve, local_error=error if curve.local_error is None else np.hypot(curve.local_error, error))
