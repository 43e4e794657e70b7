"""Whether two quantities have a joint density at all, and whether a fitted one matches their draws."""

import numpy as np
from scipy import ndimage, spatial

from postmarg.core.batches import Z_LIMIT
from postmarg.core.types import Array
from postmarg.posterior.checks.audit import audit
from postmarg.posterior.density.cdf import cdf_table
from postmarg.posterior.pairs.surface import Surface
from postmarg.posterior.pairs.tensor import subdivided
from postmarg.posterior.tables.order import order_of

PROBED = 500  # draws, whose neighbours along a curve are then far enough apart for rounding not to matter
FLAT = 0.02  # the height over the base of a triangle of neighbours. It is about 0.25 if the draws fill a plane
CELLS = 6  # for each knot interval, in the table of the conditional distribution function
STRIPS = 8  # which the audit's 128 bins then cut into 16 cells each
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


def misfit(surface: Surface, y: Array, weights: Array) -> str:
    """Describe where the surface contradicts the stored values, if it does.

    Under the surface, the cdf of x and the cdf of v given x are independent and uniform (Rosenblatt's transform). The
    unit square is cut into strips in each direction, and the strips are laid end to end for the audit of one dimension.
    """
    first, second = _rosenblatt(surface, y)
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


def rounds_off_an_edge(surface: Surface, y: Array, weights: Array, effective_draws: float) -> bool:
    """Say whether the surface has far more mass outside the convex hull of the draws than a sample leaves there.

    That mass is about the share of the draws that are corners of the hull (Efron's identity).
    """
    with np.errstate(all="ignore"):
        x = surface.plane.forward(y)
    finite = np.isfinite(x).all(axis=0)
    x, weights = x[:, finite], weights[finite]
    hull = spatial.ConvexHull(x.T, qhull_options="QJ")
    (a, b, c), at = (
        hull.equations.T[..., None],
        order_of(x[0], weights).quantiles((np.arange(HULL_COLUMNS) + 0.5) / HULL_COLUMNS),
    )
    heights = -(a * at + c) / np.where(b == 0, 1e-300, b)
    low, high = np.where(b < 0, heights, -np.inf).max(axis=0), np.where(b > 0, heights, np.inf).min(axis=0)
    below = _conditional_cdf(surface, np.array([np.tile(at, 2), np.append(low, high)])).reshape(2, -1)
    outside = float(np.mean(below[0] + 1 - below[1])) * effective_draws
    return outside > HULL_FACTOR * len(hull.vertices) + HULL_MARGIN


def _rosenblatt(surface: Surface, y: Array) -> tuple[Array, Array]:
    with np.errstate(all="ignore"):
        x = np.nan_to_num(surface.plane.forward(y), nan=-np.inf)
    return cdf_table(surface.curves[0]).cdf(x[0]), _conditional_cdf(surface, x)


def _conditional_cdf(surface: Surface, x: Array) -> Array:
    axes = surface.tensor.first, surface.tensor.second
    edges = [subdivided(axis.knots, CELLS) for axis in axes]
    left, right = (axis.splines((own[1:] + own[:-1]) / 2) for axis, own in zip(axes, edges, strict=True))
    log_q = left @ surface.coefficients @ right.T
    peaks = log_q.max(axis=1, keepdims=True)
    below = np.pad(np.cumsum(np.exp(log_q - peaks) * np.diff(edges[1]), axis=1), ((0, 0), (1, 0)))
    i, j = (np.interp(row, own, np.arange(len(own))) for row, own in zip(x, edges, strict=True))
    return ndimage.map_coordinates(below / below[:, -1:], [i - 0.5, j], order=1, mode="nearest")
