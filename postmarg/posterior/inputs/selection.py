"""Choose variables and their elements, as ArviZ's `var_names`, `filter_vars` and `coords` do."""

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from postmarg import arviz_compat
from postmarg.core.errors import InputError, unknown_name
from postmarg.core.types import Array
from postmarg.posterior.inputs.draws import Draws, Variable

MOST_ELEMENTS = 200_000


@dataclass(frozen=True, eq=False)
class Selection:
    """Some elements of one variable, in C order over `coords`. One that `is_added` is not in the trace."""

    name: str
    coords: Mapping[str, Array]
    elements: Array
    labels: tuple[str, ...]
    is_added: bool = False


def select(
    variables: Mapping[str, Variable],
    var_names: str | Sequence[str] | None,
    filter_vars: str | None,
    coords: Mapping[str, Any] | None,
) -> list[Selection]:
    """Return the chosen elements of each chosen variable."""
    coords = coords or {}
    dims = {dim for variable in variables.values() for dim in variable.coords}
    for dim in coords:
        if dim not in dims:
            raise unknown_name(dim, sorted(dims), "dimension")
    return [_elements(variables[name], coords) for name in _names(list(variables), var_names, filter_vars)]


def _names(known: list[str], var_names: str | Sequence[str] | None, filter_vars: str | None) -> list[str]:
    if filter_vars not in (None, "like", "regex"):
        raise InputError(f'filter_vars must be None, "like" or "regex", but got {filter_vars!r}.')
    if var_names is None:
        return known

    def matches(pattern: str) -> list[str]:
        try:
            expression = re.compile(pattern if filter_vars == "regex" else re.escape(pattern))
        except re.error as error:
            raise InputError(f"{pattern!r} in var_names is not a regular expression: {error}.") from error
        found = [name for name in known if (expression.search(name) if filter_vars else name == pattern)]
        if not found and not filter_vars:
            raise unknown_name(pattern, known, "variable")
        return found

    patterns = [var_names] if isinstance(var_names, str) else list(var_names)
    negated = [pattern for pattern in patterns if pattern.startswith("~") and pattern not in known]
    if negated:
        excluded = {name for pattern in negated for name in matches(pattern[1:])}
        return [name for name in known if name not in excluded]
    return list(dict.fromkeys(name for pattern in patterns for name in matches(pattern)))


def labels_of(variable: Variable) -> tuple[str, ...]:
    """Return ArviZ's label for each element."""
    return _elements(variable, {}).labels


def _elements(variable: Variable, coords: Mapping[str, Any]) -> Selection:
    picks = [
        _positions(dim, labels, coords[dim]) if dim in coords else np.arange(len(labels))
        for dim, labels in variable.coords.items()
    ]
    kept = {dim: labels[pick] for (dim, labels), pick in zip(variable.coords.items(), picks, strict=True)}
    elements = np.arange(variable.size).reshape(variable.shape)[np.ix_(*picks)].ravel()
    if len(elements) > MOST_ELEMENTS:
        raise InputError(
            f"{variable.name!r} has {len(elements):,} elements, past the limit of {MOST_ELEMENTS:,} in one call. "
            "Select some with coords=, or leave it out with var_names=."
        )
    labels = tuple(
        arviz_compat.label(variable.name, dict(zip(kept, values, strict=True)))
        for values in itertools.product(*kept.values())
    )
    if len(set(labels)) < len(labels):
        raise InputError(f"{variable.name!r} has repeated coordinate labels. Make them unique.")
    return Selection(variable.name, kept, elements, labels)


def _positions(dim: str, labels: Array, wanted: Any) -> Array:
    import pandas as pd

    index = pd.Index(labels, tupleize_cols=False)
    if isinstance(wanted, slice):
        return np.arange(len(index))[index.slice_indexer(wanted.start, wanted.stop, wanted.step)]
    is_one_label = isinstance(wanted, tuple) and len(labels) and isinstance(labels[0], tuple) and wanted in index
    wanted = (
        [wanted]
        if is_one_label
        else list(wanted if isinstance(wanted, list | tuple | range) else np.atleast_1d(wanted))
    )
    found = index.get_indexer_for(pd.Index(wanted, tupleize_cols=False))
    # Labels typed on a command line arrive as text, in pandas' spelling or in NumPy's.
    for spelling in (index.map(str), index.astype(str) if index.dtype != object else index, pd.Index(map(str, labels))):
        if spelling.is_unique:
            found = np.where(found < 0, spelling.get_indexer([str(label) for label in wanted]), found)
    if (found < 0).any():
        raise unknown_name(str(wanted[int(np.argmin(found))]), labels, f"{dim} coordinate")
    return found


def coordinate_labels(draws: Draws) -> list[str]:
    """Return the label of each coordinate. One that is no variable's element goes by its number."""
    labels = [f"coordinate {j}" for j in range(draws.dimension)]
    for variable in draws.variables.values():
        own = labels_of(variable) if (variable.coordinates >= 0).any() else ()
        for element in np.flatnonzero(variable.coordinates >= 0).tolist():
            labels[variable.coordinates[element]] = own[element]
    return labels


def narrowed(
    selections: Sequence[Selection],
    var_names: str | Sequence[str] | None,
    filter_vars: str | None,
    coords: Mapping[str, Any] | None,
) -> list[Selection]:
    """Select again among what was selected. A name may also be the label of one element."""
    known = {own.name: own for own in selections}
    names = [var_names] if isinstance(var_names, str) else var_names
    for own in selections:
        for label, element in zip(own.labels, own.elements, strict=True):
            if label in (names or ()) and label not in known:
                known[label] = Selection(label, {}, element[None], (label,), is_added=True)
    empty = np.empty(0)
    chosen = select(
        {name: Variable(name, own.coords, empty, empty, empty) for name, own in known.items()},
        names,
        filter_vars,
        coords,
    )
    return [
        replace(
            own,
            elements=whole.elements[own.elements],
            labels=tuple(np.array(whole.labels, object)[own.elements]),
            is_added=whole.is_added,
        )
        for own, whole in ((own, known[own.name]) for own in chosen)
    ]
