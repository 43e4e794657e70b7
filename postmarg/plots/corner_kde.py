"""The regions of a kernel estimate, to set beside ours."""

import numpy as np
from matplotlib.axes import Axes
from scipy import signal

from postmarg.core.types import Array
from postmarg.plots.panels import ORANGE
from postmarg.plots.protocols import Marginal, Pair

KDE_BINS = 160
BINNED = [0.002, 0.998]  # quantiles, and half their distance again on each side


def draw_regions(ax: Axes, pair: Pair, masses: Array, logs: tuple[bool, bool]) -> None:
    """Draw the regions of a binned normal kernel, whose covariance is that of the draws times n^(−1/3)."""
    weights, draws = pair.marginals[0].weights, np.array([_as_shown(own) for own in pair.marginals])
    draws[list(logs)] = np.log(draws[list(logs)])
    ranges = np.quantile(draws, BINNED, axis=1, weights=weights, method="inverted_cdf").T
    wider = [(low - (high - low) / 2, high + (high - low) / 2) for low, high in ranges]
    counts, *edges = np.histogram2d(draws[0], draws[1], 2 * KDE_BINS, wider, weights=weights / weights.sum())
    steps = np.array([own[1] - own[0] for own in edges])
    covariance = np.cov(draws / steps[:, None], aweights=weights) * (weights.sum() ** 2 / (weights @ weights)) ** (
        -1 / 3
    )
    offsets = np.mgrid[-KDE_BINS : KDE_BINS + 1, -KDE_BINS : KDE_BINS + 1]
    kernel = np.exp(-np.einsum("i...,ij,j...->...", offsets, np.linalg.inv(covariance + np.eye(2) / 12), offsets) / 2)
    density = signal.fftconvolve(counts, kernel / kernel.sum(), mode="same")
    ranked = np.sort(density, axis=None)[::-1]
    heights = np.unique(np.interp(masses, np.cumsum(np.maximum(ranked, 0)), ranked))
    x, y = ((own[1:] + own[:-1]) / 2 for own in edges)
    x, y = (np.exp(own) if log else own for own, log in zip((x, y), logs, strict=True))
    ax.contour(x, y, density.T, heights, colors=ORANGE, linewidths=1.0, linestyles="--", zorder=4)


def _as_shown(marginal: Marginal) -> Array:
    start = marginal.wraps_at
    return marginal.draws if start is None else start + (marginal.draws - start) % marginal.period
