"""The density of a sum."""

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


def plot_density(x: Array, density: Estimate, ax: Any, prob: float) -> Any:
    """Draw an estimated density with its band."""
    (axes,) = panels(1, ax)
    draw_band(axes, x, density, prob, BLUE, f"{density.method}, {prob:.0%} band")
    name_axis(axes, "sum", density.reliable)
    axes.set_ylim(bottom=0)
    legend([axes], own_figure=False)
    return axes
