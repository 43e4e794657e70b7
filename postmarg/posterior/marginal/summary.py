"""A table with a row per marginal."""

import math
import textwrap
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from postmarg.arviz_compat import default_probability, diagnostics
from postmarg.core.errors import InputError, listing, unknown_name
from postmarg.core.estimate import Estimate, plus_minus
from postmarg.core.threads import single_threaded
from postmarg.core.workers import shared_map
from postmarg.posterior.marginal import notebook
from postmarg.posterior.marginal.limits import check_kind
from postmarg.posterior.marginal.marginal import Marginal

MOMENTS = ("mean", "sd")
DIAGNOSTICS = ("ess_bulk", "ess_tail", "r_hat")
MANY_DRAWS = 1e9
LINE = 120  # characters
SECONDS_EACH, SECONDS_PER_DRAW = 2e-3, 2e-7  # roughly, for one row on one core


class Summary(pd.DataFrame):
    """A DataFrame that shows each number with its error. What is derived from it is a plain one."""

    def __repr__(self) -> str:
        return self.as_text(pd.get_option("display.max_rows"))

    def as_text(self, max_rows: int | None = None, reasons: bool = True) -> str:
        """Return the table as it is shown in a terminal, with any `reasons` why rows are flagged, or gain nothing."""
        readable = self._readable()
        # Side by side they would not fit a line, so the moments get a table of their own.
        moments = [name for name in readable if name in (*MOMENTS, "equivalent_draws", *DIAGNOSTICS)]
        parts = (part for part in (readable.drop(columns=moments), readable[moments]) if part.shape[1])
        table = "\n\n".join(part.to_string(max_rows=max_rows) for part in parts) if len(self) else "(no marginals)"
        lines = [*self._cautions(), *(self._reasons() if reasons else ())]
        return "\n".join([table, *(textwrap.fill(line, LINE) for line in lines)])

    def _reasons(self) -> list[str]:
        labels: dict[str, list[str]] = {}
        flags = {label: f"Unreliable. {doubt}" for label, doubt in self.attrs.get("why_flagged", {}).items()}
        for label, note in (*flags.items(), *self.attrs.get("why_alone", {}).items()):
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
            elif name in DIAGNOSTICS:
                columns[name] = [f"{value:.3f}" if name == "r_hat" else f"{value:,.0f}" for value in self[name]]
            elif name == "kde_gain":
                columns[name] = list(map(_two_digits, self[name]))
            elif name == "equivalent_draws":
                columns[name] = list(map(_draws, self[name]))
            elif not (str(name).endswith(("_se", "_reliable")) or (name == "hdi_pieces" and (self[name] == 1).all())):
                columns[name] = self[name]
        return pd.DataFrame(columns, index=self.index)


def _concise(value: float, stderr: float) -> str:
    return "" if np.isnan(value) else plus_minus(value, stderr, digits=1)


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


@dataclass(frozen=True)
class Questions:
    """What a summary is asked for: see `Marginals.summary`."""

    prob: float | None = None
    ref_val: float | None = None
    ci_kind: str = "hdi"
    rope: Any = None
    diagnostics: bool = False

    def checked(self, labels: Collection[str]) -> "Questions":
        """Return these with a probability, and with any `rope` as its two ends by label."""
        check_kind(self.ci_kind)
        if not (self.ref_val is None or (isinstance(self.ref_val, Real) and not math.isnan(self.ref_val))):
            raise InputError(f"ref_val must be one number, but got {self.ref_val!r}. For an interval, use rope=.")
        rope = self.rope
        if rope is not None:
            given = rope if isinstance(rope, Mapping) else dict.fromkeys(labels, rope)
            for name in given.keys() - {*labels, *(label.partition("[")[0] for label in labels)}:
                raise unknown_name(name, labels, "marginal, named in rope=,")
            found = {label: given.get(label, given.get(label.partition("[")[0])) for label in labels}
            rope = {label: _ends(own) for label, own in found.items() if own is not None}
        return replace(self, prob=default_probability(self.prob), rope=rope)


def _ends(rope: Any) -> tuple[float, float]:
    try:
        low, high = (float(side if end is None else end) for end, side in zip(rope, (-math.inf, math.inf), strict=True))
    except (TypeError, ValueError):
        raise InputError(f"rope must be (lower, upper), or a dict of those by label, but got {rope!r}.") from None
    if math.isnan(low) or math.isnan(high):
        raise InputError(f"rope must not hold NaN, but got {rope!r}. Leave a side open with None.")
    return low, high


def summarise(
    marginals: Mapping[str, Marginal], asked: Questions, cautions: tuple[str, ...], workers: int = 1, source: str = ""
) -> Summary:
    """Tabulate the marginals: see `Marginals.summary`."""
    seconds = sum(SECONDS_EACH + SECONDS_PER_DRAW * len(marginal.weights) for marginal in marginals.values())
    with single_threaded():
        found = list(shared_map(partial(_row, asked.checked(marginals)), marginals.values(), workers, seconds))
    rows, notes = [row for row, _ in found], {label: own for label, (_, own) in zip(marginals, found, strict=True)}
    table = Summary(rows, index=list(marginals))
    why_alone = {label: marginal.why_alone for label, marginal in marginals.items() if marginal.why_alone}
    why_flagged = {label: notes[label][0] for label, row in zip(marginals, rows, strict=True) if not row["reliable"]}
    table.attrs.update(notes=notes, why_alone=why_alone, why_flagged=why_flagged, cautions=cautions, source=source)
    return table


def _row(asked: Questions, marginal: Marginal) -> tuple[dict[str, Any], tuple[str, ...]]:
    """Return a marginal's cells and its notes, the reason for any flag first."""
    is_hdi, name = asked.ci_kind == "hdi", f"{asked.ci_kind}{100 * (asked.prob or 0):g}"
    region = marginal.quietly("arcs", asked.prob) if is_hdi else marginal.quietly("eti", asked.prob)[None]
    numbers = {
        "mode": marginal.quietly("mode"),
        "median": marginal.quietly("median"),
        f"{name}_lower": region[0, 0],
        f"{name}_upper": region[-1, 1],
    }
    # A heavy tail is no reason to doubt the rest of the row, so each moment has a flag of its own.
    moments = {name: marginal.quietly(name) for name in MOMENTS}
    reliable = all(estimate.reliable for estimate in numbers.values())
    doubts = [own.notes[0] for own in numbers.values() if not own.reliable] if marginal.reliable else marginal.notes[:1]
    notes = tuple(dict.fromkeys([*doubts, *(note for own in (numbers | moments).values() for note in own.notes)]))
    # Beyond the draws a probability is extrapolated, which flags it, but not the row.
    chances = {}
    if asked.ref_val is not None:
        chances[f"p_above_{asked.ref_val:g}"] = marginal.quietly("probability", (asked.ref_val, None))
    if asked.rope is not None:
        ends = asked.rope.get(marginal.label)
        chances["p_in_rope"] = marginal.quietly("probability", ends) if ends else Estimate(np.nan, np.nan, "")
    notes = tuple(dict.fromkeys([*notes, *(note for own in chances.values() for note in own.notes)]))
    row = _with_errors(numbers | chances)
    row |= {"hdi_pieces": region.shape[0]} if is_hdi else {}
    row |= {
        "method": marginal.method,
        "reliable": reliable,
        "kde_gain": marginal._kde_gain(),
    }
    row |= _with_errors(moments) | {f"{name}_reliable": estimate.reliable for name, estimate in moments.items()}
    row |= {"equivalent_draws": marginal.equivalent_draws}
    row |= {f"{name}_reliable": estimate.reliable for name, estimate in chances.items()}
    return row | (dict(zip(DIAGNOSTICS, _diagnostics(marginal), strict=True)) if asked.diagnostics else {}), notes


def _diagnostics(marginal: Marginal) -> tuple[float, float, float]:
    """Return ArviZ's. It needs chains of one length and no weights, so they are cut, or resampled in order."""
    if not marginal.chain_lengths:
        return math.nan, math.nan, math.nan
    ends, size = np.cumsum(marginal.chain_lengths)[:-1], min(marginal.chain_lengths)
    chains = [chain[len(chain) - size :] for chain in np.split(marginal.draws, ends)]
    if np.ptp(marginal.weights):
        totals = [np.cumsum(own[len(own) - size :]) for own in np.split(marginal.weights, ends)]
        levels = (np.arange(size) + 0.5) / size
        chains = [chain[np.searchsorted(own, levels * own[-1])] for chain, own in zip(chains, totals, strict=True)]
    return diagnostics(np.array(chains))


def _with_errors(estimates: Mapping[str, Estimate]) -> dict[str, Any]:
    cells: dict[str, Any] = {}
    for name, estimate in estimates.items():
        cells |= {name: float(estimate.value), f"{name}_se": float(estimate.stderr)}
    return cells
