"""The options for the table and the figure that go into a paper. Each group reaches its command as one request."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import wraps
from pathlib import Path
from typing import Any

import click

from postmarg.cli.options import check_image, check_output, interval
from postmarg.core.errors import InputError
from postmarg.core.files import replacing

WRITERS = {".tex": "to_latex", ".md": "to_markdown"}


@dataclass(frozen=True)
class TableRequest:
    """The values of `table_options`."""

    table_path: Path | None
    probs: tuple[float, ...]
    ci_kind: str | None
    label: tuple[str, ...]

    @property
    def prob(self) -> float | None:
        """The last probability, which a summary uses."""
        return self.probs[-1] if self.probs else None

    @property
    def labels(self) -> dict[str, str]:
        """The text for each label."""
        if not all("=" in text for text in self.label):
            raise click.BadParameter(rf"{list(self.label)} is not like tau=$\tau$", param_hint="--label")
        return dict(map(_at_the_sign, self.label))

    def check(self, inputs: Sequence[Path]) -> None:
        """Refuse what cannot be written, before any work is done."""
        from postmarg.core.estimate import check_probability

        check_output(self.table_path, inputs)
        check_probability(self.probs, "--prob")
        _ = self.labels
        if self.table_path and self.table_path.suffix.lower() not in WRITERS:
            raise InputError(f"Cannot tell the format of the table {self.table_path}. End the name in .tex or .md.")

    def text(self, results: Any, suffix: str, var_names: Sequence[str] | None = None) -> str:
        """Return the table in the format that a suffix names."""
        from postmarg.posterior.marginal import paper

        write = getattr(paper, WRITERS[suffix.lower()])
        return str(
            write(results, self.probs or 0.95, ci_kind=self.ci_kind or "eti", labels=self.labels, var_names=var_names)
        )

    def write(self, results: Any, var_names: Sequence[str] | None = None) -> None:
        """Write the table, if one was asked for."""
        if self.table_path:
            text = self.text(results, self.table_path.suffix, var_names)
            with replacing(self.table_path) as scratch:
                scratch.write_text(text, encoding="utf-8")


@dataclass(frozen=True)
class CornerRequest:
    """The values of `corner_options`."""

    plot: Path | None
    kde: bool
    level: tuple[float, ...]
    ref_val: tuple[str, ...]
    titles: bool
    log: tuple[str, ...]
    limits: tuple[str, ...]
    remarks: bool

    @property
    def keywords(self) -> dict[str, Any]:
        """Those of `postmarg.plot_corner`."""
        from postmarg.core.estimate import check_probability

        try:
            marks = {label: float(value) for label, _, value in (text.rpartition("=") for text in self.ref_val)}
        except ValueError:
            raise click.BadParameter(f"{list(self.ref_val)} is not like tau=1", param_hint="--ref-val") from None
        return {
            "compare": "kde" if self.kde else None,
            "levels": check_probability(self.level or (0.68, 0.95), "--level").tolist(),
            "ref_val": marks[""] if list(marks) == [""] else marks,
            "limits": {
                name: interval(ends, "--limits") for name, _, ends in (own.rpartition("=") for own in self.limits)
            },
            "titles": self.titles,
            "log": self.log,
            "remarks": self.remarks,
        }

    def check(self, inputs: Sequence[Path]) -> None:
        """Refuse what cannot be drawn, before any work is done."""
        check_image(self.plot, inputs)
        _ = self.keywords

    def draw(self, results: Any, labels: Mapping[str, str], var_names: Sequence[str] | None = None) -> None:
        """Write the figure, if one was asked for."""
        if self.plot:
            from postmarg.plots.corner import plot_corner
            from postmarg.plots.panels import save_figure

            axes = plot_corner(results, labels=labels, var_names=var_names, **self.keywords)
            save_figure(axes[0, 0].figure, self.plot)


def _at_the_sign(text: str) -> tuple[str, str]:
    """Split at the first = that lies outside brackets, since a label such as a[x=1] may hold one."""
    depths = (text.count("[", 0, at) - text.count("]", 0, at) for at in range(len(text)))
    at = next((at for at, depth in enumerate(depths) if text[at] == "=" and not depth), text.index("="))
    return text[:at], text[at + 1 :]


def _grouped(name: str, request: type, *options: Callable[..., Any]) -> Callable[..., Any]:
    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(command)
        def call(**values: Any) -> Any:
            own = request(*(values.pop(field.name) for field in fields(request)))
            return command(**values, **{name: own})

        decorated: Callable[..., Any] = call
        for option in reversed(options):
            decorated = option(decorated)
        return decorated

    return decorate


table_options = _grouped(
    "table",
    TableRequest,
    click.option("-t", "--table", "table_path", type=Path, help="Write a table of limits for a paper: .tex or .md."),
    click.option(
        "--prob",
        "probs",
        type=float,
        multiple=True,
        help="An interval's probability; a table takes several.  [default: ArviZ's, but 0.95 in a table]",
    ),
    click.option(
        "--ci-kind",
        type=click.Choice(["hdi", "eti"]),
        help="Highest-density or equal-tailed intervals.  [default: hdi, but eti in a table]",
    ),
    click.option(
        "--label", multiple=True, metavar="NAME=TEXT", help=r"A name in the table or corner plot: tau='$\tau$'."
    ),
)
corner_options = _grouped(
    "corner",
    CornerRequest,
    click.option("-p", "--plot", type=Path, help="Draw the corner plot: .png, .pdf or .svg."),
    click.option("--kde/--no-kde", default=False, help="Also draw a KDE of the same draws."),
    click.option("--level", type=float, multiple=True, help="A region's probability.  [default: 0.68, 0.95]"),
    click.option(
        "--ref-val", multiple=True, metavar="NAME=X", help="Mark a value in the plot; X alone marks it for all."
    ),
    click.option("--titles", is_flag=True, help="Write the limits, at the least level, above the diagonal."),
    click.option("--log", multiple=True, metavar="NAME", help="Give this quantity a logarithmic axis."),
    click.option("--limits", multiple=True, metavar="NAME=LOW:HIGH", help="The range of an axis; a side may be empty."),
    click.option("--remarks/--no-remarks", default=True, help="Write cautions and flags on the plot.  [default: yes]"),
)
