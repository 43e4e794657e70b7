"""Many marginals on one shared axis, as intervals or as ridges."""

from collections.abc import Sequence
from itertools import cycle
from numbers import Real
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from postmarg import arviz_compat
from postmarg.core.errors import InputError, unknown_name
from postmarg.core.results import named, rows_of
from postmarg.plots.labels import own_text
from postmarg.plots.logarithmic import shown
from postmarg.plots.marginals import ceiling, line_grid
from postmarg.plots.panels import PALETTE, RED, legend, panels, show_cautions
from postmarg.plots.protocols import Marginal
from postmarg.plots.ticks import use_logarithms

KINDS = ("interval", "ridge")
MARKERS = "osD^vP"  # so that the models can be told apart in grey
INNER = 0.5  # the probability of the thick interval
SHOWN = [0.001, 0.999]  # quantiles between which a ridge is drawn
FILLED = 0.8  # of a row's height
MOST_ROWS = 300


def plot_forest(
    results: Any,
    kind: str = "interval",
    *,
    var_names: str | Sequence[str] | None = None,
    prob: float | None = None,
    ci_kind: str | None = None,
    ref_val: float | None = None,
    rope: tuple[float, float] | None = None,
    log: bool = False,
    ax: Any = None,
    figsize: tuple[float, float] | None = None,
) -> Any:
    """Draw a row for each marginal on one shared axis, for one result or for several models side by side.

    Parameters
    ----------
    results : Marginals, or dict or list of them
        The names go in the legend. A model that lacks a row leaves a gap there.
    kind : {"interval", "ridge"}
        The median with a thick 50% interval and a thin one; or the density and its band, shaded over the interval.
        A flagged marginal is drawn hollow or hatched, and its name gets "(?)".
    var_names : str or list of str, optional
        Variables or labels, in the order of the rows.
    prob : float, optional
        The probability of the interval. By default it is ArviZ's "stats.ci_prob".
    ci_kind : {"hdi", "eti"}, optional
        The highest-density interval, or the equal-tailed one. By default it is the first, but with `log` the second,
        which is the same for a ratio and for its logarithm. The ratio's HDI can hold 1 where its log's excludes 0.
    ref_val : float, optional
        Draw a reference line.
    rope : (float, float), optional
        Shade a region of practical equivalence.
    log : bool
        Use a logarithmic axis, as for odds ratios.
    ax : Axes, optional
        By default a new figure is made.
    figsize : (float, float), optional
        The size of a new figure, in inches.

    Returns
    -------
    Axes

    Examples
    --------
    >>> x = np.random.default_rng(0).normal(size=(4, 1000, 2))
    >>> result = postmarg.marginals({"x": x}, gradients={"x": -x})
    >>> axes = postmarg.plot_forest({"first": result, "second": result}, ref_val=0, rope=(-0.1, 0.1))
    """
    runs, prob = named(results, "plot_forest"), arviz_compat.default_probability(prob)
    rows, ci_kind = rows_of(runs, var_names), ci_kind or ("eti" if log else "hdi")
    _check(rows, kind, ci_kind, ref_val, rope, log)
    each = 0.42 + 0.06 * len(runs) if kind == "ridge" else 0.14 + 0.14 * len(runs)
    axes = panels(1, ax, figsize or (6.4, max(each * len(rows) + 1.1, 2.2)))[0]
    if log:
        use_logarithms(axes)
    for number, ((name, run), colour, marker) in enumerate(zip(runs.items(), cycle(PALETTE), cycle(MARKERS))):
        mine = {-place: run.marginals[label] for place, label in enumerate(rows) if label in run.marginals}
        offset = FILLED * ((len(runs) - 1) / 2 - number) / max(len(runs), 2) * 0.85
        for place, marginal in mine.items():
            if kind == "ridge":
                height = max(ceiling(shown(own, log)) for own in rows[marginal.label])
                _ridge(axes, shown(marginal, log), place, FILLED / height, _pieces(marginal, ci_kind, prob), colour)
            else:
                _interval(axes, marginal, place + offset, ci_kind, prob, colour, marker)
        if name:  # without the space, Matplotlib would hide a name that starts with an underscore
            axes.plot([], [], color=colour, marker=marker if kind == "interval" else "", label=f" {name}")
    _finish(axes, rows, kind, ref_val, rope)
    what = "density" if kind == "ridge" else "median"
    axes.set_xlabel(
        f"{what}, with {'50% and ' * (kind == 'interval' and prob > INNER)}{100 * prob:g}% {ci_kind.upper()}"
    )
    if axes.get_legend_handles_labels()[0]:
        legend([axes], own_figure=ax is None)
    cautions = [f"{name}: " * bool(name) + text for name, run in runs.items() for text in run.cautions]
    show_cautions([axes], cautions, own_figure=ax is None)
    return axes


def _check(rows: dict[str, list[Marginal]], kind: str, ci_kind: str, ref_val: Any, rope: Any, log: bool) -> None:
    for given, known, what in ((kind, KINDS, "kind"), (ci_kind, ("hdi", "eti"), "ci_kind")):
        if given not in known:
            raise unknown_name(given, known, what)
    if not 0 < len(rows) <= MOST_ROWS:
        raise InputError(
            f"A forest plot takes 1 to {MOST_ROWS} rows, but there are {len(rows)}. Select with var_names=."
        )
    if not (ref_val is None or (isinstance(ref_val, Real) and np.isfinite(float(ref_val)))):
        raise InputError(f"ref_val must be one number, but got {ref_val!r}. For an interval, use rope=.")
    if rope is not None and not (
        np.shape(rope) == (2,) and all(isinstance(end, Real) for end in rope) and rope[0] < rope[1]
    ):
        raise InputError(f"rope must be (lower, upper), since all rows share the axis, but got {rope!r}.")
    negative = [label for label, own in rows.items() if log and min(marginal.draws.min() for marginal in own) <= 0]
    if negative or (log and min([1, *([] if rope is None else rope), 1 if ref_val is None else ref_val]) <= 0):
        name = repr(negative[0]) if negative else "ref_val or rope"
        raise InputError(f"{name} is not positive, so it has no place on a logarithmic axis. Leave out log=.")


def _pieces(marginal: Marginal, ci_kind: str, prob: float) -> Any:
    """Return the interval, with a row for each piece. An arc across an angle's seam has two."""
    found = marginal.quietly(ci_kind, prob)
    if ci_kind == "hdi" or found.value[0] <= found.value[1] or marginal.wraps_at is None:
        return found.value.reshape(-1, 2), found.reliable
    ends = [[marginal.wraps_at, found.value[1]], [found.value[0], marginal.wraps_at + marginal.period]]
    return np.array(ends), found.reliable


def _interval(ax: Axes, marginal: Marginal, y: float, ci_kind: str, prob: float, colour: str, marker: str) -> None:
    for own, width in ((prob, 1.2), (INNER, 3.2))[: 1 + (prob > INNER)]:
        pieces, is_reliable = _pieces(marginal, ci_kind, own)
        ax.hlines([y] * len(pieces), *pieces.T, color=colour, linewidth=width, linestyle="-" if is_reliable else ":")
    face = colour if marginal.reliable else "white"
    ax.plot(
        marginal.quietly("median").value,
        y,
        marker,
        markersize=6.5,
        color=face,
        markeredgecolor="white" if marginal.reliable else colour,
    )


def _ridge(ax: Axes, marginal: Marginal, base: float, scale: float, interval: Any, colour: str) -> None:
    x = line_grid(marginal)
    if marginal.wraps_at is None:
        low, high = marginal.quietly("quantile", SHOWN).value
        x = x[(x >= low) & (x <= high)]
    x = np.union1d(x, interval[0].ravel().clip(x[0], x[-1]))
    density = marginal.quietly("pdf", x)
    curve, lower, upper = (base + np.clip(scale * own, 0, 1.1 * FILLED) for own in (density.value, *density.interval()))
    style: dict[str, Any] = {"facecolor": colour, "alpha": 0.25}
    if not marginal.reliable:
        style = {"facecolor": "none", "edgecolor": colour, "hatch": "////", "alpha": 0.5}
    for low, high in interval[0]:
        ax.fill_between(x, base, curve, where=(x >= low) & (x <= high), linewidth=0, **style)
    ax.fill_between(x, lower, upper, color=colour, alpha=0.4, linewidth=0)
    ax.plot(x, curve, color=colour, linewidth=1.2)


def _finish(ax: Axes, rows: dict[str, list[Marginal]], kind: str, ref_val: float | None, rope: Any) -> None:
    if rope is not None:
        ax.axvspan(*rope, color="0.9", linewidth=0, zorder=0, label=f"ROPE, {rope[0]:g} to {rope[1]:g}")
    if ref_val is not None:
        ax.axvline(ref_val, color="black", linewidth=0.8, linestyle=":", zorder=1)
    places = -np.arange(len(rows))
    ax.set(ylabel="", ylim=(places[-1] - 0.1, 1) if kind == "ridge" else (places[-1] - 0.6, 0.6))
    ax.set_yticks(places, [""] * len(rows))
    texts = [own_text(label, *(marginal.title for marginal in own)) for label, own in rows.items()]
    flags = [not all(marginal.reliable for marginal in own) for own in rows.values()]
    ticks = ax.set_yticklabels([text + " (?)" * flag for (text, _), flag in zip(texts, flags, strict=True)])
    for tick, (_, is_math), flag in zip(ticks, texts, flags, strict=True):
        tick.set(
            parse_math=is_math,
            color=RED if flag else plt.rcParams["text.color"],
            va="bottom" if kind == "ridge" else "center",
        )
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    ax.grid(axis="y", color="0.92", linewidth=0.6)
    ax.set_axisbelow(True)
