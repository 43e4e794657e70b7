"""ArviZ's KDE as a curve, for comparison."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from postmarg import arviz_compat
from postmarg.core.batches import BATCHES, batch_of, mean_and_deviations
from postmarg.core.support import Support
from postmarg.core.types import Array
from postmarg.posterior.density.curve import Curve
from postmarg.posterior.density.scale import Scale
from postmarg.posterior.density.spline import LogSpline
from postmarg.posterior.methods.base import Fit, Job, Method, Settings
from postmarg.posterior.tables.grid import CELLS

NARROWEST = 0.1  # grid steps: as good as no smoothing, where SciPy refuses a width of zero
NOTE = "The band of a KDE shows its sampling noise only. Its bias, which is about as large, is left out."


def resampled(values: Array, weights: Array) -> Array:
    """Return equally weighted draws by systematic resampling, since ArviZ's KDE takes no weights."""
    if np.ptp(weights) == 0:
        return values
    return values[np.searchsorted(np.cumsum(weights), np.arange(len(values)) + 0.5)]


def kde_curve(values: Array, weights: Array, support: Support, log: bool = False) -> Curve:
    """Return the KDE unchanged, with the batch-mean deviations of the same kernel."""
    transformed = Support(0.0) if log else Support()
    support, values = Support(max(support.lower, transformed.lower), support.upper), transformed.unconstrain(values)
    grid, density, bandwidth = arviz_compat.kde(resampled(values, weights))
    step = (grid[-1] - grid[0]) / (len(grid) - 1)
    place = np.clip(np.rint((values - grid[0]) / step).astype(np.intp), 0, len(grid) - 1)
    slot = batch_of(len(values)) * len(grid) + place
    counts = np.bincount(slot, weights, BATCHES * len(grid)).reshape(BATCHES, -1)
    smoothed = ndimage.gaussian_filter1d(counts, max(bandwidth / step, NARROWEST), axis=1, mode="reflect")
    deviations = mean_and_deviations(smoothed, counts.sum(axis=1))[1]

    # The working scale counts grid steps. The grid is padded to a whole number of knot intervals.
    intervals = -(-(len(grid) - 1) // CELLS)
    index = np.minimum(np.arange(intervals * CELLS + 1), len(grid) - 1)
    flat = LogSpline(np.arange(intervals + 1.0) * CELLS, np.zeros((intervals, 4)))
    scale = Scale(support, transformed, float(grid[0]), float(step), asinh=False)
    seen = np.array([[0.0, len(grid) - 1]])
    return Curve(scale, flat, density[index] * step, deviations[:, index].astype(np.float32), seen, (True, True))


def _fits(job: Job, settings: Settings) -> Iterator[Fit]:
    values, weights = job.quantity.values, settings.weights
    curve = kde_curve(values, weights, job.quantity.support)
    # It is the KDE of equally weighted draws, which lack the far ones of little weight.
    yield Fit(curve, "kde", notes=(NOTE,), resampled=resampled(values, weights))


KDE = Method(
    "kde",
    "KDE",
    _fits,
    uses_gradients=False,
    uses_controls=False,
    falls_back=False,
    is_smooth=True,
    variance_allowed=1.0,  # it ends short of its outermost draws
)
