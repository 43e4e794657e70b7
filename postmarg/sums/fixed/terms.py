"""From what a user passes to `Sum` to the model that the methods see."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from scipy import stats

from postmarg.core.errors import InputError
from postmarg.core.types import Array
from postmarg.sums import labels as by_label
from postmarg.sums.copulas.base import Copula, unwrapped
from postmarg.sums.copulas.gaussian import Gaussian, Independence
from postmarg.sums.copulas.student import StudentT
from postmarg.sums.events.rows import Rows, rows_among
from postmarg.sums.events.severity import severity_of
from postmarg.sums.margins.base import Margin
from postmarg.sums.margins.derived import Layered, moved
from postmarg.sums.margins.discrete import Discrete
from postmarg.sums.margins.laws import as_margin, uncovered
from postmarg.sums.margins.scipy_laws import has_array_parameters, members, with_parameters
from postmarg.sums.model import Model
from postmarg.sums.transform.counts import as_count
from postmarg.sums.transform.term import CompoundTerm
from postmarg.sums.transform.total import Block

PERFECT = 1 - 1e-12  # a correlation under which two terms of one law are the same variable


@dataclass(frozen=True, eq=False)
class Terms:
    """The laws, their weights and their copula, all in one order; and that order's `labels`, or None."""

    laws: tuple[Any, ...]
    weights: Array
    copula: Copula
    labels: Any

    @cached_property
    def is_independent(self) -> bool:
        """Whether the copula joins nothing."""
        base = unwrapped(self.copula)
        return isinstance(base, Gaussian) and base.factors(len(self.laws)).is_identity

    @cached_property
    def events(self) -> Rows | None:
        """The terms that are pooled as an event table, if any are."""
        with np.errstate(all="ignore"):
            return rows_among(self.laws, self.weights) if self.is_independent else None

    @cached_property
    def kept(self) -> Array:
        """The terms that `whole` has as they are. After them it has the event table, if there is one."""
        return np.setdiff1d(np.flatnonzero(self.weights), self.events.index if self.events else []).astype(np.intp)

    @cached_property
    def whole(self) -> Model:
        """The joint law of the terms that count."""
        by_identity: dict[int, Margin] = {}
        for index in np.setdiff1d(np.arange(len(self.laws)), self.events.index if self.events else []).tolist():
            if id(self.laws[index]) not in by_identity:
                name = index if self.labels is None else self.labels[index]
                by_identity[id(self.laws[index])] = as_margin(self.laws[index], f"margins[{name!r}]")
        margins = [_weighted(by_identity[id(self.laws[i])], float(self.weights[i])) for i in self.kept.tolist()]
        if self.events:
            with np.errstate(all="ignore"):
                margins.append(CompoundTerm(Block(as_count(stats.poisson(self.events.rate)), severity_of(self.events))))
        return self._model(margins, np.sign(self.weights))

    @cached_property
    def model(self) -> Model:
        """The same sum, in which each loss and its own layers are one term, so that their tails cancel exactly."""
        whole = self.whole
        if not (isinstance(whole.base, Gaussian | StudentT) and whole.base.factors(whole.n).is_singular):
            return whole
        margins, signs = dict(zip(self.kept.tolist(), whole.margins, strict=True)), np.sign(self.weights)
        for rows in self._of_one_variable():
            if net := _net([self.laws[row] for row in rows], self.weights[rows]):
                signs[rows[1:]] = 0
                margins[rows[0]], signs[rows[0]] = net
        is_netted = np.count_nonzero(signs) < whole.n
        return self._model([margins[row] for row in np.flatnonzero(signs)], signs) if is_netted else whole

    def _of_one_variable(self) -> Iterable[list[int]]:
        base, by_law = unwrapped(self.copula), dict[Any, list[int]]()
        assert isinstance(base, Gaussian | StudentT)
        for row in self.kept.tolist():
            by_law.setdefault(as_margin(uncovered(self.laws[row])[0], "").key, []).append(row)
        for rows in map(np.array, by_law.values()):
            while len(rows) > 1:
                is_same = base.factors(len(self.laws)).between(rows[:1], rows)[0] >= PERFECT
                if is_same.sum() > 1:
                    yield rows[is_same].tolist()
                rows = rows[~is_same]

    def _model(self, margins: list[Margin], signs: Array) -> Model:
        by_key: dict[Any, Margin] = {}  # equal margins share one object, and so its tables
        shared = tuple(by_key.setdefault(margin.key, margin) for margin in margins)
        if self.is_independent or len(shared) == 1:
            return Model(shared, Independence())
        model = Model(shared, self.copula if (signs > 0).all() else self.copula.of_terms(signs))
        return Model(shared, Independence()) if model.independent else model


def _weighted(margin: Margin, weight: float) -> Margin:
    if margin.support.lower == margin.support.upper:  # a constant needs no table
        margin = Discrete(np.array([margin.support.lower]), np.ones(1))
    return margin.weighted(weight) if isinstance(margin, CompoundTerm) else moved(margin, 0, weight)


def _net(laws: list[Any], weights: Array) -> tuple[Margin, float] | None:
    """Return the weighted sum of layers of one variable, and whether it rises or falls with that; None if both."""
    covers = [uncovered(law) for law in laws]
    starts = np.array([-math.inf if deductible is None else deductible for _, deductible, _ in covers])
    limits, is_layer = np.array([limit for *_, limit in covers]), np.isfinite(starts)
    stops = np.where(is_layer, starts, 0) + limits
    corners = np.unique([own for own in (*starts, *stops) if math.isfinite(own)] or [0.0])
    inside = np.concatenate([[corners[0] - 1 - abs(corners[0])], corners])[:, None]
    slopes = ((inside >= starts) & (inside < stops)) @ weights
    slopes[np.abs(slopes) < 1e-12 * np.abs(weights).max()] = 0
    sign = -1.0 if (slopes < 0).any() else 1.0
    if (sign * slopes < 0).any():
        return None
    first = np.where(is_layer, 0, corners[0]) @ weights
    heights = sign * (first + np.append(0, np.cumsum(slopes[1:-1] * np.diff(corners))))
    return moved(Layered(as_margin(covers[0][0], ""), corners, heights, sign * slopes), 0, sign), sign


def terms_of(margins: Any, copula: Copula | None, weights: Any) -> Terms:
    """Check the arguments of a `Sum`, and pair them by their labels where they have any."""
    laws, own_labels = laws_of(margins, "margins")
    if not isinstance(copula, Copula | None):
        raise InputError(f"copula must be a copula such as sums.Clayton(2), but got {copula!r}.")
    copula = copula or Independence()
    inputs = {"margins": own_labels, "weights": by_label.labels_of(weights), "the copula": copula.labels}
    differs = {
        "margins": any(law is not laws[0] for law in laws),
        "weights": weights is not None,
        "the copula": not copula.exchangeable,
    }
    plain = [name for name, own in inputs.items() if own is None and differs[name]]
    labels, orders = by_label.aligned(inputs, plain)
    values = _checked(by_label.values_of(weights), len(laws))[orders.get("weights", slice(None))]
    copula.check_dimension(len(laws))
    if (orders.get("the copula", 0 * values) != np.arange(len(laws))).any() and copula.labels is not None:
        copula = copula.in_order(orders["the copula"])
    return Terms(tuple(laws), values, copula, labels)


def laws_of(given: Any, name: str) -> tuple[list[Any], Any]:
    """Return a law for each term, and their labels or None. One SciPy law with array parameters stands for many."""
    if has_array_parameters(given):
        parameters = dict(enumerate(given.args)) | given.kwds
        names = {key: f"parameter {key!r} of {name}" for key in parameters}
        own = {names[key]: by_label.labels_of(value) for key, value in parameters.items()}
        plain = [names[key] for key, value in parameters.items() if np.ndim(value) and own[names[key]] is None]
        labels, orders = by_label.aligned(own, plain)
        ordered = {key: np.asarray(value)[orders.get(names[key], ...)] for key, value in parameters.items()}
        args = [ordered.pop(key) for key in range(len(given.args))]
        laws = members(with_parameters(given, args, ordered), name)
    elif isinstance(given, Iterable) and not hasattr(given, "columns"):
        laws, labels = list(given.values() if isinstance(given, Mapping) else given), by_label.labels_of(given)
    else:
        laws = []
    if not laws:
        raise InputError(
            f"{name} must be a list of SciPy distributions, such as [stats.expon()] * 10, "
            "or one with an array of parameters, such as stats.bernoulli(probabilities)."
        )
    return laws, labels


def _checked(weights: Any, count: int) -> Array:
    try:
        values = np.ones(count) if weights is None else np.array(weights, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"weights must be {count} numbers, one for each term, but got {weights!r}.") from error
    if values.shape != (count,):
        raise InputError(f"weights must be {count} numbers, one for each term, but has shape {values.shape}.")
    if not (np.isfinite(values).all() and values.any()):
        raise InputError("weights must be finite, and not all zero.")
    return values


def events_of(rates: Any, losses: Any) -> tuple[Array, list[Any], Any]:
    """Return the rates of an event table, the law of each event's loss, and their labels or None."""
    is_shared = not (isinstance(losses, Iterable) or has_array_parameters(losses))
    laws, own_labels = ([losses] * np.size(by_label.values_of(rates)), None) if is_shared else laws_of(losses, "losses")
    laws = [{float(law): 1.0} if isinstance(law, Real) else law for law in laws]
    labels, orders = by_label.aligned({"losses": own_labels, "rates": by_label.labels_of(rates)}, [])
    try:
        values = np.array(by_label.values_of(rates), dtype=float)[orders.get("rates", ...)]
    except (TypeError, ValueError) as error:
        raise InputError("rates must be numbers: how often each event happens in a period.") from error
    if values.shape != (len(laws),):
        raise InputError(f"There are {len(laws)} losses, but rates has shape {values.shape}. Pass one for each event.")
    if (bad := np.flatnonzero(~(np.isfinite(values) & (values >= 0)))).size:
        name = int(bad[0]) if labels is None else labels[bad[0]]
        raise InputError(f"The rate of event {name!r} is {values[bad[0]]}. Rates must be finite, and not negative.")
    return values, laws, labels
