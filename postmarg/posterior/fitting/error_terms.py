"""The errors that batch means cannot see, because they come from what the draws do not show.

Each function gives one `Term`, and none changes the curve itself. A method lists its terms in a call to `added`. The
sizes were set with benchmarks/calibration.py, to keep gross errors rarer than one in a thousand without inflating the
coverage.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, special

from postmarg.core.batches import stderr_of
from postmarg.core.types import Array
from postmarg.posterior.density import skew
from postmarg.posterior.density.curve import Curve, without_mass
from postmarg.posterior.tables.grid import CELLS
from postmarg.posterior.tables.table import Table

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
# In what the chains missed, the mean and the variance may differ by this much, in the marginal's own units.
MISSED_SHIFT, MISSED_LEVELS = 1.0, (0.01, 0.99)
LOG_VAST = 60  # a cap on exponents, under which the result still fits single precision
TAIL_RANKS = 3.0 ** np.arange(1, 20)  # they run past the largest trace


@dataclass(frozen=True, eq=False)
class Term:
    """Errors of a curve's ratio: `rows` that move its nodes together, and a `local` one that averages out."""

    rows: Sequence[Array] = ()
    local: Array | None = None


def added(curve: Curve, *terms: Term) -> Curve:
    """Return a normalised curve with some terms in its band."""
    deviations, local = curve.deviations, curve.local_error
    if rows := [row for term in terms for row in term.rows]:
        deviations = np.concatenate([deviations, without_mass(np.array(rows), curve.masses, curve.ratio)])
    for term in terms:
        local = local if term.local is None else term.local if local is None else np.hypot(local, term.local)
    return replace(curve, deviations=deviations, local_error=local)


def unseen_tails(curve: Curve, table: Table, roughness: float) -> Term:
    """The error of the mass beyond the outermost draws, which is extrapolated.

    That mass is about 1/n. With nearly exact gradients its error is the largest of all, and it reaches every
    point through the normalisation. A density that has bent unexpectedly elsewhere may do so here too.
    """
    nodes, rows = curve.nodes, []
    for edge, outwards, end in zip(table.extent, (-1, 1), (0, -1), strict=True):
        beyond, step = nodes > edge if end else nodes < edge, outwards * table.grid.widths[end]
        x = np.concatenate([[edge - step, edge + step, edge], nodes[beyond][::outwards]])
        if len(x) < 5:  # the draws reach the last cell before a bound
            continue
        log_q = curve.log_q(x)
        straight, heights = (
            2 * step / max(log_q[0] - log_q[1], 1e-100),
            np.exp(np.minimum(log_q[2:] - log_q[2], LOG_VAST)),
        )
        fitted = (heights[1:] + heights[:-1]) @ (x[3:] - x[2:-1]) / 2
        error = math.hypot(TAIL_ALWAYS, TAIL_CURVATURE * math.log(fitted / straight), TAIL_ROUGHNESS * roughness)
        rows.append(min(error, 1) * curve.ratio * beyond)
    return Term(rows)


def sparse_tails(curve: Curve, x: Array, autocorrelation_time: float) -> Term:
    """What keeps a fit to the sorted draws `x` alone from claiming much more precision in a tail than they hold there.

    A spline borrows strength from the bulk, which is right only if the tail goes on as it began. So the relative
    error of the mass around the k-th outermost draw is raised to a fixed part of √(time / k), for k = 3, 9, 27, ...
    """
    ranks = autocorrelation_time * TAIL_RANKS
    ranks = ranks[ranks < min(max(TAIL_SHARE * len(x), TAIL_DRAWS * autocorrelation_time), 0.75 * len(x))].astype(
        np.intp
    )
    if len(ranks) < 2:
        return Term()
    levels = np.arange(len(ranks))
    depths = np.array([np.interp(curve.nodes, x[ranks], levels), np.interp(-curve.nodes, -x[-1 - ranks], levels)])
    hats = np.maximum(1 - np.abs(depths[:, None] - levels[:-1, None]), 0).reshape(-1, len(curve.nodes))
    masses = np.maximum(hats @ (curve.masses * curve.ratio), 1e-300)
    claimed = stderr_of(curve.deviations @ (hats * curve.masses).T) / masses
    # A hat from k/3 over k to 3k holds 4k/3 draws. A cell at a bound may hold far more; a third count.
    held = np.maximum(4 * ranks[:-1] / 3, masses.reshape(2, -1) * len(x) / 3).ravel()
    lacking = TAIL_COUNTS**2 * autocorrelation_time / held - np.minimum(claimed, 1) ** 2
    return Term(list(np.sqrt(lacking[lacking > 0, None]) * hats[lacking > 0] * curve.ratio))


def missed_mass(curve: Curve, missed: float) -> Term:
    """The error from a share of the posterior that the chains missed, in which the law has another centre and width."""
    masses = curve.masses * curve.ratio
    z = special.ndtri(np.clip((masses.cumsum() - masses / 2) / masses.sum(), *MISSED_LEVELS))
    return Term([MISSED_SHIFT * missed * curve.ratio * shape for shape in (z, z**2 - 1)], missed * curve.ratio)


def hidden_features(curve: Curve, effective_draws: float) -> Term:
    """The error of a bump or a cusp that too few of `effective_draws` independent draws fall in to be seen."""
    return Term(local=curve.ratio * min(HIDDEN_DRAWS / effective_draws, LARGEST_HIDDEN) ** 2)


def kinks(curve: Curve) -> Term:
    """The error of drawing the ratio as a straight line across a cell in which the density has a kink."""
    widths, bends = curve.nodes[1:] - curve.nodes[:-1], np.zeros(len(curve.ratio) + 2)
    slopes = (curve.ratio[1:] - curve.ratio[:-1]) / widths
    bends[2:-2] = KINK * np.abs(slopes[1:] - slopes[:-1]) * np.minimum(widths[1:], widths[:-1])
    error = np.maximum(np.maximum(bends[:-2], bends[1:-1]), bends[2:])
    # On a bound the slope may be infinite, and then the mass of the last cell is off too.
    on_bounds = (end for end, closed in zip((0, len(error) - 1), curve.closed, strict=True) if closed)
    return Term([error * (np.arange(len(error)) == end) for end in on_bounds], error)


def empty_stretches(curve: Curve, table: Table, autocorrelation_time: float) -> Term:
    """The density that could hide between two draws that lie far apart, where the curve sags to almost nothing."""
    nodes, filled = curve.nodes, table.grid.nodes[:-1][table.cell_counts > 0]
    after, inner = filled[1:-1].searchsorted(nodes) + 1, nodes[1:-1]
    gap, is_empty = filled[after] - filled[after - 1], np.zeros(len(nodes), dtype=bool)
    is_empty[1:-1] = (
        (gap[1:-1] > EMPTY_CELLS / 2 * (nodes[2:] - nodes[:-2])) & (inner > filled[0]) & (inner < filled[-1])
    )
    hidden = (
        EMPTY_DRAWS
        * max(autocorrelation_time, 1)
        / table.size
        / gap
        * np.exp(np.minimum(-curve.log_q(nodes), LOG_VAST))
    )
    return Term(local=is_empty * np.maximum(hidden - SAGGING * curve.ratio, 0))


def fine_detail(curve: Curve, looser: Curve) -> Term:
    """The distance to a far less smoothed fit, which reveals the bias at a kink, a cusp or a narrow mode."""
    x = _within(curve.nodes, looser)
    (theirs, error), ours = looser.density(x), curve.density(x)[0]
    with np.errstate(all="ignore"):
        distance = theirs - ours
        weight = np.minimum(np.abs(distance) / error / DETAIL_Z, 1)
        return Term([_finite(weight * distance / np.maximum(ours, theirs / LARGEST_DETAIL)) * curve.ratio])


def distance_to_unbiased(curve: Curve, table: Table, ratio: Array) -> Term:
    """The distance from a log-spline to its corrected curve, which reveals a shape that it cannot follow."""
    return Term([np.interp(curve.nodes, table.grid.nodes, ratio - 1) * curve.ratio])


def rivals(curve: Curve, others: Sequence[tuple[float, Curve]]) -> Term:
    """The doubt about the choice of model: the other fits, each with its probability.

    The squared error is the average, over all the fits, of their own plus their squared distance from the chosen one.
    """
    if not others:
        return Term()
    x = _within(curve.nodes, curve)
    # On a bound, the fits are compared a little way inside: at the nearest draw, one that removes it is only noise.
    x[[0, -1]] = np.where(curve.closed, 0.75 * x[[0, -1]] + 0.25 * x[[1, -2]], x[[0, -1]])
    y, (ours, own_error), probabilities = curve.scale.inverse(x), curve.density(x), np.array([p for p, _ in others])
    with np.errstate(all="ignore"):
        # A rival that removes a bound says nothing between it and the nearest draw.
        found = [rival.density(_within(rival.scale.forward(rival.scale.support.clip(y)), rival)) for _, rival in others]
        theirs, errors = np.array(found).transpose(1, 0, 2)
        # Relative errors are capped at three, for a place that one fit finds empty and the other does not.
        unit = np.maximum(ours, theirs / 3)
        rows = np.sqrt(probabilities)[:, None] * _finite((theirs - ours) / unit) * curve.ratio
        surplus = probabilities @ (np.fmin(errors / unit, 3) ** 2 - np.fmin(own_error / unit, 3) ** 2)
    return Term(list(rows), np.sqrt(np.maximum(surplus, 0)) * curve.ratio)


def crossings(curve: Curve) -> Term:
    """What fills a narrow notch in the band. The fits that set it cross in the middle of a jump, where all err most."""
    relative = np.minimum(stderr_of(curve.deviations) / np.maximum(curve.ratio, 1e-100), 1)
    around = NOTCH * ndimage.minimum_filter1d(ndimage.maximum_filter1d(relative, CELLS + 1), CELLS + 1)
    return Term(local=np.sqrt(np.maximum(around**2 - relative**2, 0)) * curve.ratio)


def skewness(curve: Curve) -> Term:
    """What widens the error where it is a large part of the density: see `skew`. It comes after all the other terms."""
    error = np.hypot(stderr_of(curve.deviations), 0 if curve.local_error is None else curve.local_error)
    return Term(local=error * np.sqrt(skew.widening(error / np.maximum(curve.ratio, 1e-100)) ** 2 - 1))


def _within(x: Array, curve: Curve) -> Array:
    return np.minimum(np.maximum(x, curve.seen[0, 0]), curve.seen[-1, 1])


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0)
