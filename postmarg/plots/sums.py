"""The density of a sum."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from postmarg.core.estimate import Estimate
from postmarg.core.types import Array
from postmarg.plots.panels import BLUE, draw_band, legend, name_axis, panels

LEAST_ATOM, MOST_ATOMS = 1e-3, 4  # the probability of an atom that is stated, and how many fit in a legend


def repeated(totals: Array) -> Array:
    """Return the values that a sample holds most often, if more than once."""
    values, counts = np.unique(totals, return_counts=True)
    largest = np.argsort(-counts, kind="stable")[:MOST_ATOMS]
    return values[largest[counts[largest] > 1]]


def bulk(totals: Array, points: int = 50) -> Array:
    """Return points over the bulk of a sample, closer together where it is dense."""
    outer, low, high, far = np.quantile(totals, [0.01, 0.1, 0.9, 0.99])
    start, stop = max(outer, low - (high - low)), min(far, high + (high - low))
    shown = totals[(totals >= start) & (totals <= stop)]
    by_mass = np.quantile(shown, np.linspace(0, 1, points // 2))
    return np.union1d(np.linspace(by_mass[0], by_mass[-1], points - points // 2), by_mass)


def plot_density(x: Array, density: Estimate, ax: Any, prob: float, atoms: Mapping[float, float] | None = None) -> Any:
    """Draw an estimated density with its band, and state the probabilities of the `atoms` that it leaves out."""
    (axes,) = panels(1, ax)
    draw_band(axes, x, density, prob, BLUE, f"{density.method}, {prob:.0%} band")
    for at, mass in sorted((atoms or {}).items()):
        if mass >= LEAST_ATOM:
            axes.plot([at], [0], "o", color=BLUE, clip_on=False, label=f"P(sum = {at:g}) = {mass:.3g}")
    return _finish(axes, density)


def plot_binned(edges: Array, cdf: Estimate, ax: Any, prob: float, least: float) -> Any:
    """Draw the probability between neighbouring points, per unit of the axis. No bin holds the sum's `least` value."""
    widths = np.diff(edges)
    height = replace(cdf, value=np.diff(cdf.value) / widths, stderr=np.hypot(cdf.stderr[1:], cdf.stderr[:-1]) / widths)
    return plot_density(edges[:-1] + widths / 2, height, ax, prob, {least: cdf.value[0]} if edges[0] == least else {})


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
