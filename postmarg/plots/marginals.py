"""A panel per marginal."""

from collections.abc import Mapping
from itertools import cycle
from numbers import Real
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from postmarg import arviz_compat
from postmarg.core.errors import InputError, listing, unknown_name, warn
from postmarg.core.types import Array
from postmarg.plots.corner_options import references
from postmarg.plots.logarithmic import LABEL, Choice, Logarithmic, check_choice, is_logarithmic, shown
from postmarg.plots.panels import (
    BLUE,
    GREEN,
    ORANGE,
    PALETTE,
    PURPLE,
    draw_band,
    legend,
    name_axis,
    panels,
    show_cautions,
)
from postmarg.plots.protocols import Marginal
from postmarg.plots.ticks import use_logarithms

COLOURS = {"smooth": GREEN, "conditional": PURPLE}
HEADROOM, MARGIN = 1.08, 0.03
# A peak is cut off if it is this many times higher than the curve on all but a sliver of the axis.
TOWERING, SLIVER = 8, 0.02


def plot_marginals(
    result: Mapping[str, Marginal],
    compare: str | None = None,
    *,
    hdi: bool | float = False,
    ref_val: float | Mapping[str, float] | None = None,
    difference: bool = False,
    ax: Any = None,
    prob: float = 0.95,
    figsize: tuple[float, float] | None = None,
    log: Choice = None,
) -> Array:
    """Draw each marginal with its pointwise error band. `Marginals.plot` describes the arguments."""
    if compare not in (None, "kde"):
        raise InputError(f'compare must be "kde" or None, but got {compare!r}.')
    check_choice(log, result)
    labels, marks = capped(result), _marks(ref_val, list(result))
    axes = panels(len(labels), ax, figsize)
    for panel, label in zip(axes, labels, strict=True):
        (marginal,) = _for_axis(panel, [result[label]], log)
        x = line_grid(marginal)
        if difference:
            _draw_difference(panel, marginal, x, prob)
            continue
        draw_band(panel, x, marginal.quietly("pdf", x), prob, _colour(marginal), f"{marginal.legend}, {prob:.0%} band")
        if hdi:
            _shade_hdi(panel, marginal, arviz_compat.default_probability(None if hdi is True else hdi))
        if compare:
            draw_kde(panel, marginal, x)
        frame(panel, marginal, x)
        if label in marks:
            _mark(panel, marginal, marks[label])
    legend(axes, own_figure=ax is None)
    show_cautions(axes, [caution for label in labels for caution in result[label].cautions], own_figure=ax is None)
    return axes


def _marks(ref_val: Any, labels: list[str]) -> dict[str, float]:
    """Return the value to mark by label. One dict may serve several selections, so a spare name only warns."""
    if not isinstance(ref_val, Real | Mapping | None):
        raise InputError(f"ref_val must be one number, or a dict of them by label, but got {ref_val!r}.")
    if isinstance(ref_val, Mapping):
        owners = {label: label.partition("[")[0] for label in labels}
        unknown = [name for name in ref_val if name not in {*labels, *owners.values()}]
        if unknown and len(unknown) == len(ref_val):
            raise unknown_name(unknown[0], labels, "marginal, named in ref_val=,")
        if unknown:
            warn(f"ref_val names {listing(map(repr, unknown))}, which this result does not hold.")
        ref_val = {label: ref_val.get(label, ref_val.get(owner)) for label, owner in owners.items()}
    return references(ref_val, labels, labels)


def plot_priors(
    result: Mapping[str, Marginal], priors: Mapping[str, Any], ax: Any, prob: float, figsize: Any, log: Choice
) -> Array:
    """Draw each marginal with its prior, which is a marginal too, has a `logpdf`, or is None."""
    check_choice(log, result)
    axes = panels(len(result), ax, figsize)
    for panel, (label, own) in zip(axes, result.items(), strict=True):
        (marginal,) = _for_axis(panel, [own], log)
        x, prior = line_grid(marginal), priors[label]
        draw_band(panel, x, marginal.quietly("pdf", x), prob, BLUE, "posterior")
        stretch = np.log(10) * x if isinstance(marginal, Logarithmic) else 1.0
        if hasattr(prior, "logpdf"):
            panel.plot(x, np.exp(prior.logpdf(x)) * stretch, color=ORANGE, linewidth=1.5, linestyle="--", label="prior")
        elif prior is not None:
            draw_band(
                panel, x, shown(prior, isinstance(marginal, Logarithmic)).quietly("pdf", x), prob, ORANGE, "prior"
            )
            panel.lines[-1].set_linestyle("--")
        frame(panel, marginal, x)
    legend(axes, own_figure=ax is None)
    show_cautions(axes, [caution for own in result.values() for caution in own.cautions], own_figure=ax is None)
    return axes


def plot_overlay(
    results: Mapping[str, Mapping[str, Marginal]],
    *,
    ax: Any = None,
    prob: float = 0.95,
    figsize: tuple[float, float] | None = None,
    log: Choice = None,
) -> Array:
    """Draw several results on shared panels.

    Parameters
    ----------
    results : dict
        Results of `marginals`, by the names that the legend gives them.
    ax, prob, figsize, log
        As in `Marginals.plot`.

    Returns
    -------
    ndarray of Axes

    Examples
    --------
    >>> x = np.random.default_rng(0).normal(size=(4, 1000, 2))
    >>> result = postmarg.marginals({"x": x}, gradients={"x": -x})
    >>> len(postmarg.plot_overlay({"first": result, "second": result}))
    2
    """
    every = {label: marginal for result in results.values() for label, marginal in result.items()}
    check_choice(log, every)
    labels = capped(every)
    axes = panels(len(labels), ax, figsize)
    for panel, label in zip(axes, labels, strict=True):
        present = [
            (name, result[label], colour)
            for (name, result), colour in zip(results.items(), cycle(PALETTE))
            if label in result
        ]
        marginals = _for_axis(panel, [marginal for _, marginal, _ in present], log)
        for (name, _, colour), marginal in zip(present, marginals, strict=True):
            x = line_grid(marginal)
            # Without the space, Matplotlib would hide a name that starts with an underscore.
            draw_band(panel, x, marginal.quietly("pdf", x), prob, colour, f" {name}")
        name_axis(panel, label, all(marginal.reliable for marginal in marginals), marginals[0].title)
        panel.set_ylim(0, HEADROOM * max(map(ceiling, marginals)))
    legend(axes, own_figure=ax is None)
    cautions = [f"{name}: {text}" for name, result in results.items() for m in result.values() for text in m.cautions]
    show_cautions(axes, cautions, own_figure=ax is None)
    return axes


def _for_axis(ax: Axes, marginals: list[Marginal], log: Choice) -> list[Marginal]:
    """Set the scale of a panel, and return its marginals as that scale shows them."""
    logarithmic = any(is_logarithmic(m, log) for m in marginals) and all(is_logarithmic(m, True) for m in marginals)
    if logarithmic:
        use_logarithms(ax)
        ax.set_ylabel(LABEL)
    return [shown(marginal, logarithmic) for marginal in marginals]


def _colour(marginal: Marginal) -> str:
    return COLOURS.get(marginal.method, BLUE)


def _shade_hdi(ax: Axes, marginal: Marginal, prob: float) -> None:
    region = marginal.quietly("hdi", prob)
    style: dict[str, Any] = {"facecolor": "0.88", "label": f"{100 * prob:g}% HDI"}
    if not region.reliable:
        style = {"facecolor": "none", "edgecolor": "0.7", "hatch": "////", "label": f"{style['label']}, doubtful"}
    grid = line_grid(marginal)
    for low, high in np.maximum(region.value, grid[0]) if isinstance(marginal, Logarithmic) else region.value:
        x = np.union1d(np.linspace(low, high, 200), grid[(grid > low) & (grid < high)])
        ax.fill_between(x, marginal.quietly("pdf", x).value, linewidth=0, zorder=0, **style)


def _mark(ax: Axes, marginal: Marginal, value: float) -> None:
    below, (low, high) = float(marginal.quietly("probability", (None, value))), ax.get_xlim()
    if ax.get_xscale() != "log":
        ax.set_xlim(min(low, value - MARGIN * (high - low)), max(high, value + MARGIN * (high - low)))
    elif value > 0:
        ax.set_xlim(min(low, value * (low / high) ** MARGIN), max(high, value * (high / low) ** MARGIN))
    if ax.get_xscale() != "log" or value > 0:
        ax.axvline(value, color="black", linewidth=0.8, linestyle=":")
    ax.set_title(f"{below:.1%} < {value:g} < {1 - below:.1%}", fontsize="small", loc="left")


def _draw_difference(ax: Axes, marginal: Marginal, x: Array, prob: float) -> None:
    kde = marginal.kde()
    x = x[~kde.density.unseen(x)] if marginal.wraps_at is None else x
    ours = marginal.quietly("pdf", x)
    half = ours.interval(prob)[1] - ours.value
    ax.fill_between(x, -half, half, color=BLUE, alpha=0.3, linewidth=0, label=f"{prob:.0%} band")
    ax.axhline(0, color=BLUE, linewidth=0.8)
    ax.plot(x, kde.quietly("pdf", x).value - ours.value, color=ORANGE, linewidth=1.2, label="ArviZ KDE − estimate")
    ax.set_ylabel("difference" if ax.get_ylabel() in ("density", LABEL) else ax.get_ylabel())
    name_axis(ax, marginal.label, marginal.reliable, marginal.title)


def capped(result: Mapping[str, Marginal]) -> list[str]:
    """Return as many labels as ArviZ would draw.

    If that is not all, scalars and short variables come before long ones, and mirror images are left out.
    """
    labels, most = list(result), arviz_compat.setting("plot.max_subplots")
    if not labels:
        raise InputError("There is no density to draw: every selected variable is discrete or constant.")
    if most is None or len(labels) <= most:
        return labels
    variables: dict[str, list[str]] = {}
    for label in labels:
        if not _mirrors_an_earlier(label, result, variables.get(label.partition("[")[0], [])):
            variables.setdefault(label.partition("[")[0], []).append(label)
    chosen = [label for own in sorted(variables.values(), key=len) for label in own]
    if len(chosen) > most:
        warn(
            f"Drawing the first {most} of {len(labels)} marginals, the shortest variables first. "
            'Select with var_names=, or raise arviz.rcParams["plot.max_subplots"].'
        )
    return chosen[:most]


def _mirrors_an_earlier(label: str, result: Mapping[str, Marginal], earlier: list[str]) -> bool:
    """Say whether a label such as "a[j, i]" has the same draws as "a[i, j]" before it."""
    name, _, inside = label.partition("[")
    *outer, row, column = ["", *inside.removesuffix("]").split(", ")]
    mirror = f"{name}[{', '.join([*outer[1:], column, row])}]"
    if not outer or mirror == label or mirror not in result or mirror not in earlier:
        return False
    return bool(np.allclose(result[label].draws, result[mirror].draws, rtol=1e-5, atol=0))


def line_grid(marginal: Marginal) -> Array:
    """Return the marginal's grid, with more points so that a line follows any gap between modes."""
    x = marginal.grid()
    if isinstance(marginal, Logarithmic):
        return x
    if marginal.wraps_at is not None:  # its grid is even, and would step over a narrow peak
        on_circle = marginal.wraps_at + (marginal.draws - marginal.wraps_at) % marginal.period
        x = np.union1d(x, np.quantile(on_circle, np.linspace(0, 1, 200), method="nearest"))
    return np.union1d(x, np.linspace(x[0], x[-1], 200))


def draw_kde(ax: Axes, marginal: Marginal, x: Array) -> None:
    """Draw ArviZ's KDE of the marginal's draws."""
    kde = marginal.kde()
    x = x[~kde.density.unseen(x)] if marginal.wraps_at is None else x
    ax.plot(x, kde.quietly("pdf", x).value, color=ORANGE, linewidth=1.2, linestyle="--", label="ArviZ KDE")


def ceiling(marginal: Marginal) -> float:
    """Return the height that an axis needs: that of the peak, unless a pole would flatten all the rest."""
    x = line_grid(marginal)
    heights = np.nan_to_num(marginal.quietly("pdf", x).value, posinf=0)
    along = np.log10(x) if isinstance(marginal, Logarithmic) else x
    widths = np.gradient(along) * (heights > 1e-3 / np.ptp(along))  # a gap between modes does not count
    order = np.argsort(-heights)
    usual = heights[order][np.searchsorted(np.cumsum(widths[order]), SLIVER * widths.sum())]
    return float(heights.max() if heights.max() < TOWERING * usual else 2 * usual)


def frame(ax: Axes, marginal: Marginal, x: Array) -> None:
    """Name the axis and set the limits. An arrow marks a peak that is cut off."""
    name_axis(ax, marginal.label, marginal.reliable, marginal.title)
    ours = marginal.quietly("pdf", x).value
    heights, top = np.concatenate([np.asarray(line.get_ydata(), dtype=float) for line in ax.lines]), ceiling(marginal)
    # A KDE drawn beside the curve may be a little higher.
    top = HEADROOM * (top if np.nanmax(ours) > top else min(np.nanmax(heights), 2 * top))
    # The margin keeps a curve that climbs along a bound from hiding behind the axis.
    margin = 0.01 * np.ptp(x) if np.nanmax(ours) > top and ax.get_xscale() != "log" else 0.0
    ax.set(xlim=(x[0] - margin, x[-1] + margin), ylim=(0, top))
    for start in np.flatnonzero(np.diff(ours > top, prepend=False) & (ours > top)):
        ax.scatter(x[start], top, marker="^", s=20, color=_colour(marginal), clip_on=False, zorder=4)
