"""Share out the expected shortfall: E[w_i X_i | S beyond its value at risk] for each term (Euler's allocation).

An atom on the value at risk counts in part, as it does in the shortfall (Tasche, 2002), so the shares add up to that.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from postmarg.core.batches import Z_LIMIT, stderr_of
from postmarg.core.errors import InputError
from postmarg.core.estimate import Estimate, plus_minus
from postmarg.core.types import Array
from postmarg.sums.book import convolution
from postmarg.sums.book.contributions import contributions
from postmarg.sums.events.shares import shares
from postmarg.sums.fixed import risk
from postmarg.sums.fixed.evaluation import evaluate, request_at
from postmarg.sums.fixed.terms import Terms
from postmarg.sums.model import Model
from postmarg.sums.requests.options import Options
from postmarg.sums.requests.results import Results
from postmarg.sums.requests.simulation import FEWEST_EFFECTIVE

ROUGH = 0.01  # of the shortfall: a deterministic method whose errors add up to more gives way to simulation
NO_MEAN = (
    "A term has an infinite mean, so its share of the expected shortfall may be infinite, and the others' are not "
    "defined by it. Limit that term with sums.Layer."
)
TOO_FEW = (
    "too few draws lie beyond the value at risk, so the shares and their errors may be far off. Raise replications=."
)
MISMATCH = "the shares miss the expected shortfall by more than their errors allow. Raise replications=."


@dataclass(frozen=True, eq=False, repr=False)
class Allocation(Estimate):
    """Each term's contribution to an expected shortfall, with the terms on the last axis.

    If the terms have labels, `value` and `stderr` are pandas Series, or DataFrames with a row per level.

    Attributes
    ----------
    total : Estimate
        The expected shortfall, to which the contributions add up.

    Examples
    --------
    >>> book = sums.Sum({"a": stats.bernoulli(0.1), "b": stats.bernoulli(0.2)}, weights=[10, 1])
    >>> print(np.round(book.allocate(0.9)["b"].value, 3))
    0.2
    """

    total: Any = None

    def __post_init__(self) -> None:
        if not hasattr(self.value, "iloc"):
            super().__post_init__()

    def __getitem__(self, index: Any) -> Estimate:
        """Select by label if there is such a term, and otherwise by position."""
        labels = getattr(self.value, "columns", getattr(self.value, "index", None))
        if labels is not None and not isinstance(index, slice | list | np.ndarray) and index in labels:
            index = (..., labels.get_loc(index))
        elif isinstance(index, str) or (isinstance(index, list) and index and isinstance(index[0], str)):
            value, stderr = (self.to_frame()[name][index] for name in ("contribution", "stderr"))
            return Estimate(value, stderr, self.method, self.reliable, self.notes, self.dof)
        return self._plain()[index]

    def __iter__(self) -> Any:
        return iter(self._plain())

    def __repr__(self) -> str:
        if np.ndim(self.value) != 1 or not hasattr(self.value, "iloc"):
            return f"Allocation({self}, method={self.method!r})"
        shown = self.value.combine(self.stderr, plus_minus) if self.value.index.is_unique else self.value
        return (
            f"{shown.to_string(max_rows=20)}\nAllocation of {self.total}, method={self.method!r}"
            + " (unreliable)" * (not self.reliable)
        )

    def _plain(self) -> Estimate:
        return Estimate(
            np.asarray(self.value), np.asarray(self.stderr), self.method, self.reliable, self.notes, self.dof
        )

    def to_frame(self) -> Any:
        """Return a table of each term's contribution, its standard error, and its share of the total.

        Returns
        -------
        DataFrame
            A row per term. With several levels, the index has the level first.

        Examples
        --------
        >>> book = sums.Sum({"a": stats.bernoulli(0.1), "b": stats.bernoulli(0.2)}, weights=[10, 1])
        >>> list(book.allocate(0.9).to_frame().columns)
        ['contribution', 'stderr', 'share']
        """
        import pandas as pd

        value, stderr = (
            pd.Series(own) if np.ndim(own) == 1 else pd.DataFrame(own) for own in (self.value, self.stderr)
        )
        columns = {"contribution": value, "stderr": stderr, "share": (value.T / self.total.value).T}
        return pd.DataFrame({name: own if own.ndim == 1 else own.stack() for name, own in columns.items()})


def allocate(terms: Terms, levels: Array, options: Options) -> Allocation:
    """Return the contributions at one level, or at each in a list."""
    if levels.ndim > 1:
        raise InputError(f"allocate takes one level or a list of them, but got shape {levels.shape}.")
    if not (terms.whole.total.has_mean(True) and terms.whole.total.has_mean(False)):
        raise InputError(NO_MEAN)
    distinct, order = np.unique(levels, return_inverse=True)
    quantiles = risk.value_at_risk(terms.model, distinct, options)
    totals = risk.shortfall_beyond(terms.model, quantiles, options)
    found, results = np.zeros((2, len(distinct), len(terms.laws))), totals.ordered(np.arange(len(distinct)))
    for k in range(len(distinct)):
        found[:, k] = _at_one_level(terms, quantiles.ordered([k]), results, k, options)
    order = order.reshape(levels.shape)
    value, stderr, whole = found[0, order], found[1, order], results.estimate(order)
    total = replace(totals.estimate(order), reliable=whole.reliable, notes=whole.notes)
    if terms.labels is not None:
        import pandas as pd

        value, stderr = (
            pd.DataFrame(own, levels, terms.labels) if levels.ndim else pd.Series(own, terms.labels)
            for own in (value, stderr)
        )
    return Allocation(value, stderr, whole.method, whole.reliable, whole.notes, whole.dof, total)


def _at_one_level(terms: Terms, quantile: Results, totals: Results, k: int, options: Options) -> Array:
    """Return rows of the contributions and their errors. The method and any doubt go into `totals`."""
    model, count, level, point = terms.whole, len(terms.laws), float(quantile.points[0]), float(quantile.value[0])
    total, own = float(totals.value[k]), slice(len(terms.kept))
    found, deviations = np.zeros((2, count)), np.zeros((1, count))
    if model.support.lower == model.support.upper:
        found[0, terms.kept] = model.bounds[0, own]
        return found
    if terms.events:
        found = _of_events(terms, level, quantile, options)
    if len(terms.kept) == 1 or (len(terms.kept) and len(model.groups) == 1 and model.copula.exchangeable):
        left = np.array([[total - found[0].sum()], [totals.stderr[k] + found[1].sum()]])
        found[:, terms.kept] = left / len(terms.kept)  # equal terms share what is left
        return found
    if len(terms.kept) and (exact := _by_convolution(model, level, point, total, options)) is not None:
        found[:, terms.kept], totals.methods[k] = exact, "convolution"
    elif len(terms.kept):
        value, spread, unseen, effective = contributions(model, level, point, options)
        if model.copula.exchangeable:
            for group in model.groups:
                value[group.rows], spread[:, group.rows] = (
                    value[group.rows].mean(),
                    spread[:, group.rows].mean(axis=1, keepdims=True),
                )
                unseen[group.rows] /= len(group.rows)
        deviations = np.zeros((len(spread), count))
        found[:, terms.kept], deviations[:, terms.kept] = (value[own], unseen[own]), spread[:, own]
        totals.methods[k], totals.dof = "factor", min(totals.dof, len(spread) - 1)
        if not effective >= FEWEST_EFFECTIVE:
            totals.doubts[k] = totals.doubts[k] or TOO_FEW
    # The error of the value at risk moves the whole tail, and so every share.
    moved = float(quantile.stderr[0]) * max(1, abs(total) / (abs(point) + model.width))
    return _reconciled(found, deviations, moved, totals, k)


def _reconciled(found: Array, deviations: Array, moved: float, totals: Results, k: int) -> Array:
    """Move the contributions until they add up to the shortfall, each in proportion to its error."""
    value, own_errors = found
    sizes = np.hypot(stderr_of(deviations), own_errors) + moved * np.abs(value) / (np.abs(value).sum() or 1)
    parts = sizes / sizes.sum() if sizes.any() else np.abs(value) / (np.abs(value).sum() or 1)
    miss, slip = totals.value[k] - value.sum(), deviations.sum(axis=1)
    allowed = np.linalg.norm([*slip, own_errors.sum(), moved, totals.stderr[k], 1e-9 * np.abs(value).sum()])
    if not abs(miss) <= Z_LIMIT * allowed:
        totals.doubts[k] = totals.doubts[k] or MISMATCH
    errors = stderr_of(deviations - slip[:, None] * parts), own_errors, parts * totals.stderr[k], parts * moved / 2
    return np.array([value + parts * miss, np.linalg.norm(errors, axis=0)])


def _by_convolution(model: Model, level: float, point: float, total: float, options: Options) -> Array | None:
    budget = convolution.MOST_WORK if options.method == "convolution" else convolution.AUTO_WORK
    if options.method not in ("auto", "fft", "convolution") or convolution.obstacle(model, budget):
        return None
    found = np.array(convolution.Convolution(model, budget, options.rel_error).contributions(level, point))
    return found if found[1].sum() <= ROUGH * (abs(total) + model.width) else None


def _of_events(terms: Terms, level: float, quantile: Results, options: Options) -> Array:
    model, point = terms.whole, float(quantile.value[0])
    assert terms.events is not None

    def above(at: Array) -> Array:
        points, order = np.unique(at, return_inverse=True)
        results = evaluate(model, request := request_at(model, "tail", points), options)
        results.complement(~request.upper)
        return np.array([results.value, np.minimum(results.stderr, 1)])[:, order]

    nudge = 1e-10 * (abs(point) + model.width)  # past the slack within which an atom counts as on a point
    beyond, from_there = above(np.array([point, point - nudge]))[0]
    has_an_atom = from_there - beyond > 1e-6 * (1 - level)
    share = float(np.clip((1 - level - beyond) / (from_there - beyond), 0, 1)) if has_an_atom else 0.0

    def chance(loss: Array) -> Array:
        found = above(point - loss)
        return (1 - share) * found + share * above(point - loss - nudge) if share else found

    return shares(terms.events, len(terms.laws), point - max(model.support.lower, 0), chance) / (1 - level)
