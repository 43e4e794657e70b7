"""The corner plot: marginals on the diagonal, and highest-density regions below it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.contour import ContourSet
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path

from postmarg.core.errors import InputError, listing, warn
from postmarg.core.estimate import check_probability
from postmarg.core.results import named, rows_of
from postmarg.core.threads import single_threaded
from postmarg.core.types import Array
from postmarg.plots import corner_kde, corner_options, triangle
from postmarg.plots.labels import own_text, users_text
from postmarg.plots.logarithmic import Choice, check_choice, is_logarithmic, shown
from postmarg.plots.marginals import HEADROOM, ceiling, draw_kde, line_grid
from postmarg.plots.panels import ORANGE, RED, caution_inches, show_cautions
from postmarg.plots.protocols import Contour, Marginal, Pair, Pairs

# Each differs from the others in lightness, and has a dash of its own, so they survive greyscale. Orange is the KDE's.
COLOURS = ("#005A9C", "#E2601A", "#151515", "#4FC3A1", "#A2408C", "#8FC5F0")
DASHES = ("-", (0, (4.5, 1.5)), (0, (1, 1.2)), (0, (5, 1.3, 1, 1.3)), (0, (2.4, 2.4)), (0, (8, 1.5, 1, 1.2, 1, 1.2)))
FILL, OVERLAID_FILL, BAND = 0.24, 0.13, 0.22  # opacities. The fills of nested regions add up
THIN_BAND = 0.2  # of the area of its region
LINE_PER_FONT = 0.1
DWARFED = 4.0  # a ratio of peaks, past which each run's curve is scaled to its own
NOT_HELD = "Some regions do not hold their share of the held-out draws, and are marked unreliable: {}."


@dataclass(frozen=True)
class _Drawn:
    """What a corner plot already shows, for a run that is added to it."""

    names: tuple[str, ...] = ()
    runs: int = 0
    titles: Mapping[str, list[tuple[str, str, str]]] = field(default_factory=dict)


_DRAWN: WeakKeyDictionary[Axes, _Drawn] = WeakKeyDictionary()  # by its first panel


@dataclass(frozen=True, eq=False)
class _Run:
    """A result, and how it is drawn."""

    name: str
    result: Pairs
    colour: str
    dash: Any
    fill: float
    width: float


def plot_corner(
    results: Mapping[str, Pairs] | Sequence[Pairs] | Pairs,
    compare: str | None = None,
    *,
    var_names: str | Sequence[str] | None = None,
    levels: Sequence[float] = (0.68, 0.95),
    ref_val: float | Mapping[str, float] | Sequence[float | None] | None = None,
    labels: Mapping[str, str] | Sequence[str] | None = None,
    limits: Mapping[str, tuple[float, float]] | Sequence[tuple[float, float]] | None = None,
    prob: float = 0.95,
    ax: Any = None,
    figsize: tuple[float, float] | None = None,
    titles: bool | float = False,
    log: Choice = False,
    remarks: bool = True,
) -> Array:
    r"""Draw one or several results of `postmarg.pairs` as a corner plot.

    Parameters
    ----------
    results : dict or list
        The results by the names that the legend gives them.
    compare : {"kde", None}
        Also draw a KDE of the same draws: ArviZ's on the diagonal, and a normal kernel by Scott's rule below it.
    var_names : list of str, optional
        The labels or the variables to draw, in order. By default all.
    levels : sequence of float
        The probabilities of the regions.
    ref_val : float, dict or list, optional
        Values to mark: one for all quantities, or by label, or one for each in turn. NaN stands for none.
    labels : dict or list, optional
        Axis titles by label, in plain text or as ``r"$\tau$"``.
    limits : dict or list, optional
        ``(lower, upper)`` by label. A side may be None, and a reversed pair reverses the axis.
    prob : float
        The confidence level of the bands. Around a contour, the band is where the true one may run.
    ax : square array of Axes, optional
        To draw on, such as those of an earlier corner plot, whose ranges then grow. By default a new figure is made.
    figsize : (float, float), optional
    titles : bool or float
        Write each run's limits above the diagonal, as `to_latex` gives them: of this probability or the least level.
    log : bool, names or dict
        Use logarithmic axes for these, or for every positive quantity. The curves and the regions are then those of the
        logarithms.
    remarks : bool
        Write any cautions under the figure, and mark each panel that is unreliable or empty.

    Returns
    -------
    ndarray of Axes
        Square, with None above the diagonal if the figure is new.

    Examples
    --------
    >>> x = np.random.default_rng(0).normal(size=(4, 1000, 2))
    >>> joint = postmarg.pairs({"x": x}, gradients={"x": -x})
    >>> postmarg.plot_corner({"first": joint, "second": joint}, ref_val=0).shape
    (2, 2)
    """
    if compare not in (None, "kde"):
        raise InputError(f'compare must be "kde" or None, but got {compare!r}.')
    given = named(results, "plot_corner")
    if not all(hasattr(own, "pairs") for own in given.values()):
        raise InputError("plot_corner takes results of postmarg.pairs. For marginals alone, use plot_overlay.")
    masses, every, known = (
        np.unique(check_probability(levels, "levels")),
        rows_of(given, var_names),
        rows_of(given, None),
    )
    if not (every and len(masses)):
        raise InputError(
            "There is nothing to draw. Give at least one name in var_names=, and one probability in levels=."
        )
    names, quoted = list(every), masses[0] if titles is True else titles and float(check_probability(titles, "titles"))
    drawn = _earlier(ax, names)
    names = list(drawn.names or names)
    check_choice(log, known)
    logs = {
        name: all(is_logarithmic(own, False if log is None else log, by_default=False) for own in every[name])
        for name in names
    }
    marks, asked = (
        corner_options.references(ref_val, names, known),
        corner_options.by_label(limits, names, known, "limits"),
    )
    texts = {name: own_text(name, *(m.title for m in own)) for name, own in every.items()}
    texts |= {name: users_text(own) for name, own in corner_options.by_label(labels, names, known, "labels").items()}
    with single_threaded():
        contours = {
            (run, x, y): own[x, y].contours(masses, prob, (logs[x], logs[y]))
            for (run, own), (row, y), x in product(given.items(), enumerate(names), names)
            if x in names[:row] and (x, y) in own
        }
    ranges = {
        name: corner_options.range_of(
            [shown(own, logs[name]) for own in every[name]], _reached(name, every, contours, marks), logs[name]
        )
        for name in names
    }
    for name in asked.keys() & ranges.keys():  # a fault is found before any figure is made
        corner_options.within(asked, name, ranges[name], logs[name])

    axes = triangle.panels(len(names), ax, figsize)
    font, earlier = triangle.font_size(axes), drawn.runs
    runs = [
        _Run(
            name,
            own,
            COLOURS[k % len(COLOURS)],
            DASHES[(k + k // len(DASHES)) % len(DASHES)],
            FILL if len(given) == 1 else OVERLAID_FILL,
            LINE_PER_FONT * font,
        )
        for k, (name, own) in enumerate(given.items(), earlier)
    ]
    sides = []
    for name, panel in zip(names, axes.diagonal(), strict=True):
        before = panel.get_xlim() if earlier else ranges[name]
        usual = min(*ranges[name], *before), max(*ranges[name], *before)
        sides.append(triangle.Side(*texts[name], corner_options.within(asked, name, usual, logs[name]), logs[name]))
    triangle.frame(axes, sides)
    for row, column in triangle.lower_triangle(len(names)):
        panel, x, y = axes[row, column], names[column], names[row]
        if row == column:
            doubts = _draw_diagonal(panel, runs, x, logs[x], prob, compare)
        else:
            doubts = _draw_below(panel, runs, (x, y), contours)
            for run in (own for own in runs if compare and (x, y) in own.result):
                corner_kde.draw_regions(panel, run.result[x, y], masses, (logs[x], logs[y]))
        for draw, name in [(panel.axvline, x), (panel.axhline, y)][: 1 + (row > column)]:
            if name in marks and (marks[name] > 0 or not logs[name]):
                draw(marks[name], color="0.35", linewidth=0.7, zorder=5)
        _write_remarks(panel, doubts if remarks else [], triangle.SMALL_FONT * font)

    cautions = [
        f"{name}: {text}" if len(runs) > 1 else text for name, own in given.items() for text in own.cautions if remarks
    ]
    if ax is None:
        triangle.set_margins(axes, len(every[names[0]]) if quoted else 0, caution_inches(axes[0, 0].figure, cautions))
        _legend(axes, runs, masses, prob, compare)
    lines = {name: drawn.titles.get(name, []) + _titles(runs, name, texts[name], float(quoted)) for name in names}
    _DRAWN[axes[0, 0]] = _Drawn(tuple(names), earlier + len(runs), lines)
    if quoted:
        is_alone = earlier + len(runs) == 1
        triangle.write_titles(
            axes, [[(*own[:2], "black" if is_alone else own[2]) for own in lines[name]] for name in names]
        )
    show_cautions(axes[:, 0], cautions, own_figure=False)
    failed = [
        f"({x}, {y})"
        for (run, x, y), own in contours.items()
        if given[run][x, y].reliable and not all(c.reliable for c in own)
    ]
    if failed:
        warn(NOT_HELD.format(listing(dict.fromkeys(failed))))
    return axes


def _earlier(ax: Any, names: Sequence[str]) -> _Drawn:
    """Return what some axes show already, which must be the same quantities. Their order then stays."""
    first = next(iter(np.ravel(np.array(ax, dtype=object))), None)
    drawn = _DRAWN.get(first, _Drawn()) if isinstance(first, Axes) and first.lines else _Drawn()
    if drawn.names and set(drawn.names) != set(names):
        raise InputError(
            f"The axes show {listing(drawn.names)}, and this plot has {listing(names)}. Select the same with "
            "var_names=, or pass all the results to one call of plot_corner."
        )
    return drawn


def _reached(
    name: str,
    every: Mapping[str, list[Marginal]],
    contours: Mapping[tuple[str, str, str], Sequence[Contour]],
    marks: Mapping[str, float],
) -> list[float]:
    """Return values that an axis must show: any that is marked, and the ends of its regions."""
    ends = [marks[name]] if name in marks else []
    if all(own.wraps_at is None for own in every[name]):
        for (_, *pair), found in contours.items():
            for ring in found[-1].outline if name in pair else ():
                ends += [ring[:, pair.index(name)].min(), ring[:, pair.index(name)].max()]
    return ends


def _draw_diagonal(
    ax: Axes, runs: list[_Run], name: str, log: bool, prob: float, compare: str | None
) -> list[tuple[str, str]]:
    """Draw each run's curve with its band, and return the remarks."""
    present = [(run, shown(run.result.marginals[name], log)) for run in runs if name in run.result.marginals]
    peaks = np.array([ceiling(marginal) for _, marginal in present])
    factors = peaks.max() / peaks if peaks.max() > DWARFED * peaks.min() and not compare else np.ones(len(peaks))
    top = max(HEADROOM * peaks.max() * (HEADROOM if compare else 1), ax.get_ylim()[1] if ax.lines else 0)
    for (run, marginal), factor in zip(present, factors, strict=True):
        density = marginal.quietly("pdf", x := line_grid(marginal))
        ends = np.clip(ax.get_xlim(), marginal.support.lower, marginal.support.upper)
        across = (
            x
            if marginal.wraps_at is not None
            else np.union1d(
                x, (np.geomspace(ends[0], ends[1], 100) if log else np.linspace(ends[0], ends[1], 100))[1:-1]
            )
        )
        lower, upper = np.maximum(factor * np.array(density.interval(prob)), 0)
        ax.fill_between(x, lower, upper, color=run.colour, alpha=BAND, linewidth=0)
        ax.plot(
            across,
            factor * np.maximum(marginal.quietly("pdf", across).value, 0),
            color=run.colour,
            linewidth=1.2 * run.width,
            linestyle=run.dash,
            zorder=3,
        )
        if compare:
            draw_kde(ax, marginal, x)
    ax.set_ylim(0, top)
    return [("unreliable", run.colour if len(runs) > 1 else RED) for run, marginal in present if not marginal.reliable]


def _draw_below(
    ax: Axes, runs: list[_Run], labels: tuple[str, str], contours: Mapping[tuple[str, str, str], Sequence[Contour]]
) -> list[tuple[str, str]]:
    """Draw each run's regions, and return the remarks."""
    found = []
    for run in runs:
        if labels in run.result:
            pair, own = run.result[labels], contours[run.name, *labels]
            _draw_regions(ax, pair, own, run)
            if not (pair.reliable and all(contour.reliable for contour in own)):
                found.append(("unreliable", run.colour if len(runs) > 1 else RED))
        elif all(label in run.result.marginals for label in labels):
            found.append(("no joint density", run.colour if len(runs) > 1 else "0.4"))
    return found


def _draw_regions(ax: Axes, pair: Pair, contours: Sequence[Contour], run: _Run) -> None:
    # An angle is unwrapped, so a copy is drawn a turn away on either side.
    shifts = list(product(*((0.0,) if m.wraps_at is None else (-m.period, 0.0, m.period) for m in pair.marginals)))

    def paths(rings: list[Array]) -> list[Path]:
        return [Path(ring + shift, closed=True) for ring in rings for shift in shifts]

    for contour in contours:
        for own, opacity in ((paths(contour.outline), run.fill), (paths(contour.band), _band_opacity(contour))):
            if own:  # as an artist, since adding a patch would search its every segment for the data limits
                ax.add_artist(PathPatch(Path.make_compound_path(*own), color=run.colour, alpha=opacity, linewidth=0))
        if own := paths(contour.outline):
            style: dict[str, Any] = {"colors": [run.colour], "linewidths": run.width, "linestyles": [run.dash]}
            ContourSet(ax, [contour.prob], [[path.vertices for path in own]], [[path.codes for path in own]], **style)


def _band_opacity(contour: Contour) -> float:
    """Return less for a band that covers much of its region, as on a plateau, where it would pass for one itself."""
    band, region = (abs(sum(_area(ring) for ring in rings)) for rings in (contour.band, contour.outline))
    return BAND * max(THIN_BAND * region / band, 0.25) if band > THIN_BAND * region else BAND


def _area(ring: Array) -> float:
    x, y = (ring - ring[0]).T
    return float(x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2


def _write_remarks(ax: Axes, remarks: list[tuple[str, str]], size: float) -> None:
    for line, (text, colour) in enumerate(remarks):
        place: dict[str, Any] = {"xycoords": "axes fraction", "textcoords": "offset fontsize", "va": "top"}
        ax.annotate(text, (0, 1), (0.5, -0.5 - 1.2 * line), color=colour, fontsize=size, zorder=6, **place)


def _titles(runs: list[_Run], name: str, text: tuple[str, bool], prob: float) -> list[tuple[str, str, str]]:
    """Return each run's limits with the name and without it, and its colour. A dagger marks unreliable ones."""
    lines, symbol = [], text[0] if text[1] else text[0].replace("$", r"\$")
    for run in (own for own in runs if prob and name in own.result.marginals):
        limit = run.result.marginals[name].limit(prob)
        lines.append((limit.about(symbol) + (mark := "†" * bool(limit.doubt)), limit.text + mark, run.colour))
    return lines


def _legend(axes: Array, runs: list[_Run], masses: Array, prob: float, compare: str | None) -> None:
    entries: list[tuple[Any, tuple[str, bool]]] = [
        (
            Patch(
                facecolor=to_rgba(run.colour, 2 * run.fill),
                edgecolor=run.colour,
                linestyle=run.dash,
                linewidth=1.2 * run.width,
            ),
            users_text(run.name),
        )
        for run in runs
        if run.name
    ]
    band = Line2D(
        [], [], color=to_rgba(runs[0].colour if len(runs) == 1 else "0.2", 2 * BAND), linewidth=4 * runs[0].width
    )
    entries.append((band, (f"{100 * prob:g}% Monte Carlo band", False)))
    if compare:
        entries.append((Line2D([], [], color=ORANGE, linestyle="--"), ("KDE", False)))
    title = f"{', '.join(f'{100 * mass:g}%' for mass in masses)} region{'s' * (len(masses) > 1)}"
    triangle.write_legend(axes, [handle for handle, _ in entries], [text for _, text in entries], title)
