"""A table with a row per marginal."""

import textwrap
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from postmarg.arviz_compat import default_probability
from postmarg.core.errors import listing
from postmarg.core.estimate import Estimate, plus_minus
from postmarg.core.threads import single_threaded
from postmarg.core.workers import shared_map
from postmarg.posterior.marginal import notebook
from postmarg.posterior.marginal.marginal import Marginal

MOMENTS = ("mean", "sd")
MANY_DRAWS = 1e9
LINE = 120  # characters
SECONDS_EACH, SECONDS_PER_DRAW = 2e-3, 2e-7  # roughly, for one row on one core


class Summary(pd.DataFrame):
    """A DataFrame that shows each number with its error. What is derived from it is a plain one."""

    def __repr__(self) -> str:
        return self.as_text(pd.get_option("display.max_rows"))

    def as_text(self, max_rows: int | None = None, reasons: bool = True) -> str:
        """Return the table as it is shown in a terminal, with any `reasons` why rows gain nothing."""
        readable = self._readable()
        # Side by side they would not fit a line, so the moments get a table of their own.
        moments = [name for name in readable if name in (*MOMENTS, "equivalent_draws")]
        parts = (part for part in (readable.drop(columns=moments), readable[moments]) if part.shape[1])
        table = "\n\n".join(part.to_string(max_rows=max_rows) for part in parts) if len(self) else "(no marginals)"
        lines = [*self._cautions(), *(self._reasons() if reasons else ())]
        return "\n".join([table, *(textwrap.fill(line, LINE) for line in lines)])

    def _reasons(self) -> list[str]:
        labels: dict[str, list[str]] = {}
        for label, note in self.attrs.get("why_alone", {}).items():
            if label in self.index:
                labels.setdefault(note, []).append(label)
        return [f"{listing(names)}: {note}" for note, names in labels.items()]

    def _repr_html_(self) -> str:
        table = self._readable().to_html(escape=True, max_rows=pd.get_option("display.max_rows"))
        flagged = self.index[~self["reliable"]] if "reliable" in self else ()
        notes = notebook.remarks(self.attrs.get("notes", {}), flagged)
        return notebook.whole(table, notes, notebook.paragraphs(self._cautions()))

    def _cautions(self) -> list[str]:
        cautions = (f"Caution: {caution}" for caution in self.attrs.get("cautions", ()))
        return list(filter(None, [self.attrs.get("source"), *cautions]))

    def _readable(self) -> pd.DataFrame:
        columns: dict[str, Any] = {}
        # A notebook shows the moments first. In the data they come last, where they move no other column.
        for name in sorted(self, key=lambda name: name not in MOMENTS):
            if f"{name}_se" in self:
                columns[name] = list(map(_concise, self[name], self[f"{name}_se"]))
                if f"{name}_reliable" in self:
                    flags = zip(columns[name], self[f"{name}_reliable"], strict=True)
                    columns[name] = [text if reliable else f"{text} (?)" for text, reliable in flags]
            elif name == "kde_gain":
                columns[name] = list(map(_two_digits, self[name]))
            elif name == "equivalent_draws":
                columns[name] = list(map(_draws, self[name]))
            elif not (str(name).endswith(("_se", "_reliable")) or (name == "hdi_pieces" and (self[name] == 1).all())):
                columns[name] = self[name]
        return pd.DataFrame(columns, index=self.index)


def _concise(value: float, stderr: float) -> str:
    return plus_minus(value, stderr, digits=1)


def _draws(count: float) -> str:
    if np.isnan(count):
        return ""
    # The least error that a mean is given is a floor, and not a measurement.
    return f"over {MANY_DRAWS:,.0f}" if count > MANY_DRAWS else f"{float(f'{count:.2g}'):,.0f}"


def _two_digits(gain: float) -> str:
    if np.isnan(gain):
        return ""
    rounded = float(f"{gain:.2g}")
    return f"{rounded:.1f}×" if gain < 10 else f"{rounded:,.0f}×"


def summarise(
    marginals: Mapping[str, Marginal],
    prob: float | None,
    ref_val: float | None,
    cautions: tuple[str, ...],
    workers: int = 1,
    source: str = "",
) -> Summary:
    """Tabulate the marginals: see `Marginals.summary`."""
    prob = default_probability(prob)
    seconds = sum(SECONDS_EACH + SECONDS_PER_DRAW * len(marginal.weights) for marginal in marginals.values())
    with single_threaded():
        found = list(shared_map(partial(_row, prob=prob, ref_val=ref_val), marginals.values(), workers, seconds))
    rows, notes = [row for row, _ in found], {label: own for label, (_, own) in zip(marginals, found, strict=True)}
    table = Summary(rows, index=list(marginals))
    why_alone = {label: marginal.why_alone for label, marginal in marginals.items() if marginal.why_alone}
    table.attrs.update(notes=notes, why_alone=why_alone, cautions=cautions, source=source)
    return table


def _row(marginal: Marginal, prob: float, ref_val: float | None) -> tuple[dict[str, Any], tuple[str, ...]]:
    """Return a marginal's cells and its notes."""
    region = marginal.quietly("arcs", prob)
    numbers = {
        "mode": marginal.quietly("mode"),
        "median": marginal.quietly("median"),
        f"hdi{100 * prob:g}_lower": region[0, 0],
        f"hdi{100 * prob:g}_upper": region[-1, 1],
    }
    # A heavy tail is no reason to doubt the rest of the row, so each moment has a flag of its own.
    moments = {name: marginal.quietly(name) for name in MOMENTS}
    reliable = all(estimate.reliable for estimate in numbers.values())
    notes = tuple(dict.fromkeys(note for estimate in (numbers | moments).values() for note in estimate.notes))
    if ref_val is not None:
        # Beyond the draws it is 0 or 1 within its error, which is no reason to doubt the row.
        numbers[f"p_above_{ref_val:g}"] = marginal.quietly("probability", (ref_val, None))
    row = _with_errors(numbers)
    row |= {
        "hdi_pieces": region.shape[0],
        "method": marginal.method,
        "reliable": reliable,
        "kde_gain": marginal._kde_gain(),
    }
    row |= _with_errors(moments) | {f"{name}_reliable": estimate.reliable for name, estimate in moments.items()}
    return row | {"equivalent_draws": marginal.equivalent_draws}, notes


def _with_errors(estimates: Mapping[str, Estimate]) -> dict[str, Any]:
    cells: dict[str, Any] = {}
    for name, estimate in estimates.items():
        cells |= {name: float(estimate.value), f"{name}_se": float(estimate.stderr)}
    return cells
