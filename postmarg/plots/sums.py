"""The density of a sum."""

from dataclasses import replace
from typing import Any

import numpy as np

from postmarg.core.estimate import Estimate
from postmarg.core.types import Array
from postmarg.plots.panels import BLUE, draw_band, legend, name_axis, panels


def bulk(totals: Array, points: int = 50) -> Array:
    """Return points over the bulk of a sample, closer together where it is dense."""
    outer, low, high, far = np.quantile(totals, [0.01, 0.1, 0.9, 0.99])
    start, stop = max(outer, low - (high - low)), min(far, high + (high - low))
    shown = totals[(totals >= start) & (totals <= stop)]
    by_mass = np.quantile(shown, np.linspace(0, 1, points // 2))
    return np.union1d(np.linspace(by_mass[0], by_mass[-1], points - points // 2), by_mass)


def plot_density(x: Array, density: Estimate, ax: Any, prob: float, atom: float = 0.0) -> Any:
    """Draw an estimated density with its band, and state any visible atom at zero."""
    (axes,) = panels(1, ax)
    draw_band(axes, x, density, prob, BLUE, f"{density.method}, {prob:.0%} band")
    if atom >= 1e-3:
        axes.plot([0], [0], "o", color=BLUE, clip_on=False, label=f"P(sum = 0) = {atom:.3g}")
    return _finish(axes, density)


def plot_binned(edges: Array, cdf: Estimate, ax: Any, prob: float) -> Any:
    """Draw the probability between neighbouring points, per unit of the axis."""
    widths = np.diff(edges)
    height = replace(cdf, value=np.diff(cdf.value) / widths, stderr=np.hypot(cdf.stderr[1:], cdf.stderr[:-1]) / widths)
    return plot_density(edges[:-1] + widths / 2, height, ax, prob)


def plot_masses(x: Array, masses: Estimate, ax: Any, prob: float) -> Any:
    """Draw estimated probabilities with their intervals."""
    (axes,) = panels(1, ax)
    axes.vlines(x, 0, masses.value, color=BLUE, alpha=0.4)
    half = masses.interval(prob)[1] - masses.value
    axes.errorbar(x, masses.value, half, fmt=".", color=BLUE, label=f"{masses.method}, {prob:.0%} intervals")
    axes.set_ylabel("probability")
    return _finish(axes, masses)


def _finish(axes: Any, estimate: Estimate) -> Any:
    name_axis(axes, "sum", estimate.reliable)
    axes.set_ylim(bottom=0)
    legend([axes], own_figure=False)
    return axes
