"""A panel per marginal."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from postmarg.core.errors import InputError, warn
from postmarg.core.types import Array
from postmarg.plots.panels import BLUE, ORANGE, draw_band, legend, name_axis, panels
from postmarg.posterior import arviz_compat
from postmarg.posterior.marginal import Marginal

NAMES = {"stein": "postmarg", "smooth": "postmarg, smooth", "sensitivity": "Published estimator", "kde": "KDE"}


def plot_marginals(
    result: Mapping[str, Marginal],
    compare: str | None = None,
    *,
    ax: Any = None,
    prob: float = 0.95,
    figsize: tuple[float, float] | None = None,
) -> Array:
    """Draw each marginal with its pointwise error band.

    Parameters
    ----------
    compare : {"kde", None}
        Also draw ArviZ's KDE of the same draws.
    ax : Axes or array of Axes, optional
        At least one per marginal. By default a new figure is made.
    prob : float
        The confidence level of the band.

    Returns
    -------
    ndarray of Axes
        One per marginal, flat.
    """
    if compare not in (None, "kde"):
        raise InputError(f'compare must be "kde" or None, but got {compare!r}.')
    labels = capped(list(result))
    axes = panels(len(labels), ax, figsize)
    for panel, label in zip(axes, labels, strict=True):
        marginal = result[label]
        x = line_grid(marginal)
        draw_band(panel, x, marginal.pdf(x), prob, BLUE, f"{NAMES[marginal.method]}, {prob:.0%} band")
        if compare:
            draw_kde(panel, marginal, x)
        frame(panel, marginal, x)
    legend(axes, own_figure=ax is None)
    return axes


def capped(labels: list[str]) -> list[str]:
    """Keep as many labels as ArviZ would draw."""
    if not labels:
        raise InputError("There is no density to draw: every selected variable is discrete or constant.")
    most = arviz_compat.setting("plot.max_subplots")
    if most is not None and len(labels) > most:
        warn(
            f"Drawing the first {most} of {len(labels)} marginals. "
            'Select with var_names=, or raise arviz.rcParams["plot.max_subplots"].'
        )
    return labels[:most]


def line_grid(marginal: Marginal) -> Array:
    """Return the marginal's grid, with more points so that a line follows any gap between modes."""
    x = marginal.grid()
    return np.union1d(x, np.linspace(x[0], x[-1], 200))


def draw_kde(ax: Axes, marginal: Marginal, x: Array) -> None:
    """Draw ArviZ's KDE of the marginal's draws."""
    kde = marginal.kde()
    x = x[~kde.density.unseen(x)] if marginal.wraps_at is None else x
    ax.plot(x, kde.pdf(x).value, color=ORANGE, linewidth=1.2, linestyle="--", label="ArviZ KDE")


def frame(ax: Axes, marginal: Marginal, x: Array) -> None:
    """Name the axis and set the limits; a spike at a bound is cut off."""
    name_axis(ax, marginal.label, marginal.reliable)
    ax.set_xlim(x[0], x[-1])
    heights = np.concatenate([np.asarray(line.get_ydata(), dtype=float) for line in ax.lines])
    inner = np.nanmax(marginal.pdf(x[4:-4]).value)
    ax.set_ylim(0, 1.08 * min(heights[np.isfinite(heights)].max(), 2 * inner))
