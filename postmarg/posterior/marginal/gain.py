"""How much more accurate a marginal is than ArviZ's KDE of the same draws."""

import numpy as np

from postmarg.core.types import Array
from postmarg.posterior.density.curve import Curve
from postmarg.posterior.density.mode import AT_THE_POLE
from postmarg.posterior.methods.base import Density
from postmarg.posterior.methods.kde import NARROWEST
from postmarg.posterior.tables.order import Order

POINTS = np.linspace(0, 1, 128)  # enough for the two digits that are shown
BINS = 512  # as in ArviZ
LEAST_NOISE = 0.6  # of 1 / (2 √π n h): the variance of a KDE, less the part that the density itself takes back
KERNEL_REACH = 4  # standard deviations


@np.errstate(all="ignore")
def kde_gain(density: Density, order: Order, shares_its_noise: bool) -> float:
    """Estimate a KDE's squared error over ours: its distance from our curve, or at least its own noise.

    ArviZ's bandwidth is the mean of Silverman's and of the best for the density's curvature. Finding that from the
    draws would cost more than the whole marginal, so it is taken from our curve. If that is from the draws alone, its
    noise is part of the KDE's too, and so is missing from their distance.
    """
    y, size = order.values, len(order) ** 2 / (order.weights @ order.weights)
    step = (y[-1] - y[0]) / BINS
    centres = y[0] + step * np.arange(0.5, BINS)
    ranks = np.concatenate([[0], y.searchsorted(centres[1:] - step / 2), [len(y)]])
    counts = order.counts(ranks, 1)[:, 0] / len(y)
    start, low, high, stop = order.quantiles([0.002, 0.25, 0.75, 0.998])
    silverman = max(0.9 * min(y.std(), (high - low) / 1.34 or np.inf) * size**-0.2 / step, NARROWEST)  # in bins
    x = start + (stop - start) * POINTS
    if isinstance(density, Curve) and density.has_pole:  # neither is known there
        x = x[np.abs(density.scale.forward(x)) > AT_THE_POLE]
    if len(x) < 2 or not np.isfinite(silverman):
        return np.nan
    ours, stderr = density.pdf(x)
    masses = _smoothed(np.interp(centres, x, np.fmin(np.fmax(ours * step, 0), 1)), silverman)  # a pole overfills a bin
    bends = masses[2:] - 2 * masses[1:-1] + masses[:-2]
    best = (2 * np.sqrt(np.pi) * size * (bends @ bends + 1e-300)) ** -0.2
    width = max((silverman + min(best, 2 * silverman)) / 2, NARROWEST)
    squares = np.square([np.interp(x, centres, _smoothed(counts, width) / step) - ours, stderr])
    distance, variance = (squares[:, 1:] + squares[:, :-1]) @ (x[1:] - x[:-1]) / 2
    gain = max(distance, LEAST_NOISE / (2 * np.sqrt(np.pi) * size * width * step)) / max(variance, 1e-300)
    return float(gain) + shares_its_noise if np.isfinite(gain) else np.nan  # hundreds of decades have no finite square


def _smoothed(masses: Array, width: float) -> Array:
    """Convolve with a normal kernel, reflected at both ends."""
    reach = min(int(KERNEL_REACH * width + 1), len(masses))
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
    padded = np.concatenate([masses[:reach][::-1], masses, masses[-reach:][::-1]])
    return np.convolve(padded, kernel / kernel.sum(), mode="valid")
