"""The table of limits that goes into a paper, for one run or several side by side."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from postmarg.core.errors import InputError, listing, unknown_name, warn
from postmarg.core.estimate import check_probability
from postmarg.core.latex import as_latex, as_markdown, with_formulas
from postmarg.core.results import named, rows_of
from postmarg.posterior.marginal.limits import Limit, check_kind, limit_of

FLAGGED = "Unreliable: a check failed."


@dataclass(frozen=True)
class _Table:
    """Headings and names are each a text, and whether it holds LaTeX. A run that lacks a quantity has None."""

    corner: str
    headings: list[tuple[str, bool]]
    names: dict[str, tuple[str, bool]]
    cells: dict[str, list[Limit | None]]
    cautions: list[str]

    def rows(self, escape: Callable[[str], str], mark: str) -> list[list[str]]:
        """Return the heading and then each row, as text."""

        def shown(text: str, is_math: bool) -> str:
            return with_formulas(text, escape) if is_math else escape(text)

        return [[escape(self.corner), *(shown(*own) for own in self.headings)]] + [
            [shown(*self.names[label]), *("" if own is None else own.text + mark * bool(own.doubt) for own in cells)]
            for label, cells in self.cells.items()
        ]

    @property
    def doubts(self) -> list[str]:
        """A sentence for each distinct reason for a flag."""
        labels: dict[str, dict[str, None]] = {}
        for label, cells in self.cells.items():
            for own in filter(None, cells):
                labels.setdefault(own.doubt, {})[label] = None
        return [" ".join(f"{listing(names)}: {doubt}".split()) for doubt, names in labels.items() if doubt]


def to_latex(
    results: Any,
    prob: float | Sequence[float] = 0.95,
    *,
    ci_kind: str = "eti",
    var_names: str | Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
) -> str:
    r"""Return a LaTeX table of limits, with a row for each quantity and a column for each run.

    A cell holds the median and the distances to the ends of its interval. They are rounded to two digits of the shorter
    distance, or to fewer if the Monte Carlo error would reach the last. A posterior that runs up against one bound gets
    a one-sided limit, and one that runs up against both is "unconstrained". A dagger marks a flagged cell, and a
    comment under the table gives the reason. The runs' cautions are comments too. The table needs no package.

    Parameters
    ----------
    results : Marginals, Pairs, dict or list
        One result, or several by the names that head their columns.
    prob : float or list of float
        The probability within the limits. Several give a column each.
    ci_kind : {"eti", "hdi"}
        The equal-tailed interval, or the highest-density one.
    var_names : list of str, optional
        The labels or the variables to list, in order. By default all.
    labels : dict, optional
        Names by label, in plain text or as ``r"$\tau$"``. By default they are the run's own LaTeX, or else the labels.

    Returns
    -------
    str

    Examples
    --------
    >>> x = np.random.default_rng(0).normal(size=(4, 1000))
    >>> result = postmarg.marginals({"H_0": 67.36 + 0.54 * x}, gradients={"H_0": -x / 0.54})
    >>> print(postmarg.to_latex({"Planck": result}).splitlines()[4])
    H\_0 & $67.4 \pm 1.1$ \\
    """
    table = _table(results, prob, ci_kind, var_names, labels)
    heading, *rows = (" & ".join(row) + r" \\" for row in table.rows(as_latex, r"\,$^\dagger$"))
    columns = len(table.headings)
    foot = [rf"\multicolumn{{{columns + 1}}}{{l}}{{\footnotesize $^\dagger$\,{FLAGGED}}} \\"] if table.doubts else []
    lines = [rf"\begin{{tabular}}{{l{'c' * columns}}}", r"\hline", heading, r"\hline", *rows, r"\hline", *foot]
    return "\n".join([*lines, r"\end{tabular}", *(f"% {text}" for text in (*table.doubts, *table.cautions)), ""])


def to_markdown(
    results: Any,
    prob: float | Sequence[float] = 0.95,
    *,
    ci_kind: str = "eti",
    var_names: str | Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
) -> str:
    r"""Return the table of `to_latex` in Markdown, with the reasons for any flags, and any cautions, below it.

    Parameters
    ----------
    results, prob, ci_kind, var_names, labels
        As in `to_latex`.

    Returns
    -------
    str

    Examples
    --------
    >>> x = np.random.default_rng(0).exponential(size=(4, 1000))
    >>> result = postmarg.marginals({"m": x}, gradients={"m": -np.ones_like(x)}, bounds={"m": (0, None)})
    >>> print(postmarg.to_markdown(result).splitlines()[2])
    | m | $< 3.0$ |
    """
    table = _table(results, prob, ci_kind, var_names, labels)
    heading, *rows = (f"| {' | '.join(row)} |" for row in table.rows(as_markdown, " †"))
    foot = [line for doubt in table.doubts for line in ("", f"† {as_markdown(doubt)}")]
    foot += [line for caution in table.cautions for line in ("", as_markdown(caution))]
    return "\n".join([heading, "|---" + "|:-:" * len(table.headings) + "|", *rows, *foot, ""])


def _table(results: Any, prob: Any, ci_kind: str, var_names: Any, labels: Mapping[str, str] | None) -> _Table:
    from postmarg.plots.labels import own_text, users_text

    check_kind(ci_kind)
    runs, levels = named(results, "A table"), np.ravel(check_probability(prob, "prob")).tolist()
    every = rows_of(runs, var_names)
    if not (every and levels):
        raise InputError("The table would be empty. Select at least one continuous quantity, and one probability.")
    if not isinstance(labels, Mapping | None):
        raise InputError(f'labels must be a dict such as {{"tau": r"$\\tau$"}}, but got {labels!r}.')
    for label in labels or {}:
        if label not in (known := rows_of(runs, None)):
            raise unknown_name(label, known, "marginal, named in labels=,")
    names = {label: own_text(label, *(m.title for m in own)) for label, own in every.items()}
    names |= {label: users_text(text) for label, text in (labels or {}).items()}
    cells = {
        label: [
            limit_of(run.marginals[label], level, ci_kind) if label in run.marginals else None
            for run in runs.values()
            for level in levels
        ]
        for label in every
    }
    corner, shares = "Parameter", [f"{100 * level:g}%" for level in levels]
    if list(runs) == [""]:
        headings = [(f"{share} limits", False) for share in shares]
    elif len(levels) == 1:
        corner, headings = f"Parameter ({shares[0]} limits)", list(map(users_text, runs))
    else:
        headings = [(f"{text} ({share})", is_math) for text, is_math in map(users_text, runs) for share in shares]
    cautions = [f"Caution{f', {name}' * bool(name)}: {text}" for name, run in runs.items() for text in run.cautions]
    table = _Table(corner, headings, names, cells, [" ".join(text.split()) for text in cautions])
    if table.doubts:
        warn(f"The table marks some limits as unreliable. {table.doubts[0]}")
    return table


class PaperTables:
    """Gives a result those two tables as methods."""

    def to_latex(
        self,
        prob: float | Sequence[float] = 0.95,
        *,
        ci_kind: str = "eti",
        var_names: str | Sequence[str] | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> str:
        """Return a table of limits for a paper, in LaTeX.

        Parameters
        ----------
        prob, ci_kind, var_names, labels
            As in `postmarg.to_latex`, which also sets several runs side by side.

        Returns
        -------
        str

        Examples
        --------
        >>> x = np.random.default_rng(0).normal(size=(4, 1000, 2))
        >>> result = postmarg.marginals({"x": x}, gradients={"x": -x})
        >>> "x[1]" in result.to_latex()
        True
        """
        return to_latex(self, prob, ci_kind=ci_kind, var_names=var_names, labels=labels)

    def to_markdown(
        self,
        prob: float | Sequence[float] = 0.95,
        *,
        ci_kind: str = "eti",
        var_names: str | Sequence[str] | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> str:
        """Return a table of limits for a paper, in Markdown.

        Parameters
        ----------
        prob, ci_kind, var_names, labels
            As in `postmarg.to_latex`, which also sets several runs side by side.

        Returns
        -------
        str

        Examples
        --------
        >>> x = np.random.default_rng(0).normal(size=(4, 1000, 2))
        >>> result = postmarg.marginals({"x": x}, gradients={"x": -x})
        >>> "x[1]" in result.to_markdown()
        True
        """
        return to_markdown(self, prob, ci_kind=ci_kind, var_names=var_names, labels=labels)
