"""Whether two quantities have a joint density at all, and whether a fitted one matches their draws."""

import numpy as np
from scipy import ndimage, spatial

from postmarg.core.batches import Z_LIMIT
from postmarg.core.types import Array
from postmarg.posterior.checks.audit import audit
from postmarg.posterior.density.cdf import cdf_table
from postmarg.posterior.pairs.surface import Surface
from postmarg.posterior.pairs.tensor import FINE_CELLS, LARGEST_LOG, subdivided
from postmarg.posterior.scores.edges import outer_points
from postmarg.posterior.tables.order import order_of

PROBED = 500  # draws, whose neighbours along a curve are then far enough apart for rounding not to matter
FLAT = 0.02  # the height over the base of a triangle of neighbours. It is about 0.25 if the draws fill a plane
CELLS = 6  # for each knot interval, in the table of the conditional distribution function
PAST_A_WALL = 3.0  # a cap on the log density there, over the peak of its slice
MASS_TOLERANCE = 0.1
STRIPS = 8  # which the audit's 128 bins then cut into 16 cells each
SLICES, FEWEST_IN_SLICE = (12, 32, 80), 20  # an edge may be long or short, and straight or steep
LARGEST_GAP = 12.0  # so that no one slice decides: a chain may simply have stayed away from a tail
CROWD, OF_CROWD = 8, 0.5  # draws within the outermost, and the weight of their evidence against that of the gaps
EDGE_Z = 4.5  # the scan passes this in about one smooth pair in 200, from the draws alone
CLEAR_EDGE_Z = 6.0  # score samples run on past an edge, and a plane that lost may only fit a tail badly
HULL_COLUMNS = 200
HULL_FACTOR, HULL_MARGIN = 1.4, 14  # in draws: no smooth pair in benchmarks/pairs.py comes to this


def lie_on_a_curve(x: Array) -> bool:
    """Say whether draws, on scales of about unit spread, are collinear with their two nearest neighbours."""
    points = np.unique(x[:, :: max(x.shape[1] // PROBED, 1)].T @ [1, 1j])
    if len(points) < STRIPS:
        return False
    table = np.column_stack([points.real, points.imag])
    a, b = (points[spatial.KDTree(table).query(table, k=[2, 3])[1]] - points[:, None]).T
    return bool(np.median(np.abs((a * b.conj()).imag) / np.abs([a, b, a - b]).max(axis=0) ** 2) < FLAT)


def has_unit_mass(surface: Surface) -> bool:
    """Say whether the surface has no spike that its own integral missed."""
    axes = surface.tensor.first, surface.tensor.second
    x, v = subdivided(np.unique(surface.held(surface.knots)), 3), subdivided(axes[1].knots, FINE_CELLS)
    edges = [np.concatenate([own[:1], (own[1:] + own[:-1]) / 2, own[-1:]]) for own in (x, v)]
    log_q = axes[0].splines(x) @ surface.coefficients @ axes[1].splines(v).T + surface.along_x(x)[0][:, None]
    masses = np.exp(np.minimum(log_q, LARGEST_LOG)) * np.diff(surface.slices(x, edges[1]))
    return bool(abs(np.diff(edges[0]) @ masses.sum(axis=1) - 1) < MASS_TOLERANCE)


def misfit(places: Array, y: Array, weights: Array) -> str:
    """Describe where the surface contradicts the stored values, if it does.

    `places` is their `rosenblatt` transform. The unit square is cut into strips in each direction, and the strips are
    laid end to end for the audit of one dimension.
    """
    first, second = places
    worst, where = Z_LIMIT, ""
    for across, along in ((first, second), (second, first)):
        strip = np.minimum(np.floor(across * STRIPS), STRIPS - 1)
        # Every other strip is turned round, so that the tails of two neighbours meet in one window.
        place = (strip + np.where(strip % 2, 1 - along, along)) / STRIPS
        found = audit(lambda cuts: np.clip(cuts, 0, 1)[None], order_of(place, weights))
        if found.z > worst:
            nearest = np.argmin(np.abs(place - np.clip([found.low, found.high], 0, 1).mean()))
            shares = f"{100 * found.observed:.2g}% of the draws, where the surface has {100 * found.expected:.2g}%"
            worst, where = found.z, f"around ({y[0, nearest]:g}, {y[1, nearest]:g}) lie {shares}"
    return where


def rounds_off_an_edge(surface: Surface, y: Array, places: Array, weights: Array, worth: float, limit: float) -> bool:
    """Say whether the draws stop where the surface runs on. The hull sees a convex edge best, and slices any other."""
    return edge_score(places, weights, worth) > limit or _overflows_the_hull(surface, y, weights, worth)


def _overflows_the_hull(surface: Surface, y: Array, weights: Array, effective_draws: float) -> bool:
    """Say whether the surface has far more mass outside the convex hull of the draws than a sample leaves there.

    That mass is about the share of the draws that are corners of the hull (Efron's identity).
    """
    with np.errstate(all="ignore"):
        x = surface.plane.forward(y)
    finite = np.isfinite(x).all(axis=0)
    x, weights = x[:, finite], weights[finite]
    hull = spatial.ConvexHull(outer_points(x.T), qhull_options="QJ")
    (a, b, c), at = (
        hull.equations.T[..., None],
        order_of(x[0], weights).quantiles((np.arange(HULL_COLUMNS) + 0.5) / HULL_COLUMNS),
    )
    heights = -(a * at + c) / np.where(b == 0, 1e-300, b)
    low, high = np.where(b < 0, heights, -np.inf).max(axis=0), np.where(b > 0, heights, np.inf).min(axis=0)
    below = _conditional_cdf(surface, np.array([np.tile(at, 2), np.append(low, high)])).reshape(2, -1)
    outside = float(np.mean(below[0] + 1 - below[1])) * effective_draws
    return outside > HULL_FACTOR * len(hull.vertices) + HULL_MARGIN


def edge_score(places: Array, weights: Array, effective_draws: float) -> float:
    """Return a z-score for mass beyond the outermost draws and a crowd just within them, as at a rounded edge.

    The draws are cut into slices along x. If a slice is worth m draws, the conditional mass beyond its outermost one,
    times m, is a unit exponential, and so is that between each of the next. Every run of slices is scanned.
    """
    order, worst = np.argsort(places[0]), 0.0
    across, weights = places[1, order], weights[order] * (effective_draws / weights.sum())
    below = np.cumsum(weights) - weights / 2
    for count in (own for own in SLICES if effective_draws > FEWEST_IN_SLICE * own):
        piece = (below * (count / effective_draws)).astype(np.intp)
        ranked, starts = np.argsort(2 * piece + across), np.flatnonzero(np.diff(piece, prepend=-1))
        u, total, worth = across[ranked], np.cumsum(weights[ranked]), np.add.reduceat(weights, starts)
        (first, last), stops = np.triu_indices(len(starts) + 1, 1), np.append(starts[1:], len(u)) - 1
        for outer, inwards in ((starts, 1), (stops, -1)):
            inner = np.clip(total.searchsorted(total[outer] + inwards * CROWD - 1e-9), starts, stops)
            gaps = np.minimum(worth * (u[outer] if inwards > 0 else 1 - u[outer]), LARGEST_GAP)
            surplus = np.abs(total[inner] - total[outer]) - worth * np.abs(u[inner] - u[outer])
            gap, crowd = (np.append(0, np.cumsum(own)) for own in (gaps, surplus))
            k = last - first  # the cube root of a gamma variable is nearly normal (Wilson and Hilferty)
            of_gaps = (np.cbrt((gap[last] - gap[first]) / k) - 1 + 1 / (9 * k)) * np.sqrt(9 * k)
            of_crowds = (crowd[last] - crowd[first]) / np.sqrt(CROWD * k)
            worst = max(worst, np.max(of_gaps + OF_CROWD * of_crowds) / np.hypot(1, OF_CROWD))
    return float(worst)


def rosenblatt(surface: Surface, y: Array) -> Array:
    """Return the cdf of x and the cdf of v given x. Under the surface they are independent and uniform."""
    with np.errstate(all="ignore"):
        x = np.nan_to_num(surface.plane.forward(y), nan=-np.inf)
    return np.array([cdf_table(surface.curves[0]).cdf(x[0]), _conditional_cdf(surface, x)])


def _conditional_cdf(surface: Surface, x: Array) -> Array:
    axes = surface.tensor.first, surface.tensor.second
    edges = [subdivided(axis.knots, CELLS) for axis in axes]
    middles = [(own[1:] + own[:-1]) / 2 for own in edges]
    log_q = axes[0].splines(middles[0]) @ surface.coefficients @ axes[1].splines(middles[1]).T
    # Beyond a wall the spline may run away.
    peaks = np.where(np.diff(surface.slices(middles[0], edges[1])) > 0, log_q, log_q.min()).max(axis=1, keepdims=True)
    below = np.cumsum(np.exp(np.minimum(log_q - peaks, PAST_A_WALL)) * np.diff(edges[1]), axis=1)
    table, i = (
        np.pad(below / below[:, -1:], ((0, 0), (1, 0))),
        np.interp(x[0], edges[0], np.arange(len(edges[0]))) - 0.5,
    )

    def at(v: Array) -> Array:
        j = np.interp(v, edges[1], np.arange(len(edges[1])))
        return ndimage.map_coordinates(table, [i, j], order=1, mode="nearest")

    if not surface.plane.has_walls:
        return at(x[1])
    low, high = map(at, surface.plane.walls(x[0]))
    return np.clip((at(x[1]) - low) / np.maximum(high - low, 1e-300), 0, 1)
