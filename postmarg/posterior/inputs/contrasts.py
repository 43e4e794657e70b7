"""Weighted sums of elements, such as "beta[a] - beta[b]": the paper's sum estimator, applied to a posterior."""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from postmarg.core.errors import InputError, unknown_name
from postmarg.core.types import Array, Seed
from postmarg.posterior.inputs.draws import Draws, Table, Variable, read_columns, with_values
from postmarg.posterior.inputs.pairwise import Pairwise
from postmarg.posterior.inputs.selection import Selection, labels_of, select

Contrasts: TypeAlias = str | Pairwise | Sequence[str | Pairwise] | Mapping[str, Any] | None

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
# A sign, a factor, a label (whose brackets may hold signs), and a divisor.
_TERM = re.compile(rf"\s*([-+−]?)\s*(?:({_NUMBER})\s*\*\s*)?((?:[^-+−*/\[\]]|\[[^\]]*\])+)(?:/\s*({_NUMBER}))?\s*")


@dataclass(frozen=True, eq=False)
class Term:
    """A weight on one element of a variable."""

    variable: Variable
    element: int
    weight: float


def select_with_contrasts(
    draws: Draws,
    contrasts: Contrasts,
    var_names: str | Sequence[str] | None,
    filter_vars: str | None,
    coords: Mapping[str, Any],
    derived: Sequence[str] = (),
) -> tuple[Draws, list[Selection]]:
    """Add the contrasts as variables, with those written in `var_names`, and select. `derived` names are added too."""
    names = [var_names] if isinstance(var_names, str) else var_names
    written = [
        name
        for name in names or []
        if not filter_vars and name not in draws.variables and not name.startswith("~") and re.search(r"[-+−*\[]", name)
    ]
    extra = _by_name(contrasts, draws.variables)
    for name in extra:
        if name in draws.variables:
            raise InputError(f"The contrast {name!r} has the name of a variable. Give it another.")
    added = {name: contrast(draws, name, terms) for name, terms in ({text: text for text in written} | extra).items()}
    factors = [own for own in _listed(contrasts) if isinstance(own, Pairwise)]
    draws = replace(
        draws,
        variables={**draws.variables, **added},
        cautions=(*draws.cautions, *(text for own in factors for text in own.cautions(draws.variables))),
        prior_draws=_with_sums(draws, {text: text for text in written} | extra),
    )
    asked = {name: v for name, v in draws.variables.items() if name not in draws.statistics or name in (names or [])}
    # A derived quantity comes along, unless `var_names` excludes it or picks among its elements.
    mentioned = {name.removeprefix("~").partition("[")[0] for name in names or []}
    along = [*(name for name in derived if names and name not in mentioned), *extra]
    found = select(asked, names, filter_vars, coords) + select(draws.variables, along, None, None)
    is_added = {*added, *(name for name, own in draws.variables.items() if own.is_added)}
    chosen = {own.name: replace(own, is_added=own.name in is_added) for own in found}
    if not any(selection.labels for selection in chosen.values()):
        raise InputError(f"var_names={var_names!r} and coords select nothing. Widen the selection.")
    return draws, list(chosen.values())


def _listed(contrasts: Contrasts) -> list[Any]:
    return [contrasts] if isinstance(contrasts, str | Pairwise) else list(contrasts or [])


def _by_name(contrasts: Contrasts, variables: Mapping[str, Variable] | None) -> dict[str, Any]:
    """Return each contrast under its name. Without `variables`, those of `pairwise` are left out."""
    if isinstance(contrasts, Mapping):
        return dict(contrasts)
    found: dict[str, Any] = {}
    for own in _listed(contrasts):
        if not isinstance(own, Pairwise):
            found[own] = own
        elif variables is not None:
            found |= own.contrasts(variables)
    return found


def _with_sums(draws: Draws, contrasts: Mapping[str, Any]) -> Callable[[Seed], Mapping[str, Table]] | None:
    """Return a source of prior draws that has the contrasts too."""
    if (sample := draws.prior_draws) is None or not contrasts:
        return sample

    def prior_draws(rng: Seed) -> Mapping[str, Table]:
        tables = dict(sample(rng))
        prior = Draws(with_values(draws.variables, tables), (0,))
        for name, given in contrasts.items():
            with suppress(InputError):  # a term has no prior draws
                tables[name] = contrast(prior, name, given).values
        return tables

    return prior_draws


def sums_among(contrasts: Contrasts) -> list[str]:
    """Return the names of the contrasts that are more than another name for one element."""
    return [
        name
        for name, given in _by_name(contrasts, None).items()
        if (re.search(r"[-+−*]", re.sub(r"\[.*?\]", "", given)) if isinstance(given, str) else len(given) > 1)
    ]


def contrast(draws: Draws, name: str, given: str | Mapping[str, float]) -> Variable:
    """Return a scalar variable for a label, an expression, or weights by label."""
    weights = dict(given) if not isinstance(given, str) else {given: 1.0} if _is_label(draws, given) else _parse(given)
    terms = [term for label, weight in weights.items() if weight for term in terms_of(draws.variables, label, weight)]
    if not terms or not np.isfinite([term.weight for term in terms]).all():
        raise InputError(
            f"The contrast {name!r} needs finite weights that are not all zero. A reference level is zero."
        )
    values = sum(term.weight * read_columns(term.variable.values, np.array([term.element])).T for term in terms)
    corners = np.sort([term.weight * term.variable.bounds[term.element] for term in terms], axis=1)
    plain = Variable(name, {}, values, corners.sum(axis=0, keepdims=True), np.array([-1]))
    own = np.array([term.variable.coordinates[term.element] for term in terms])
    if len(terms) == 1 and terms[0].weight == 1:
        whole, element = terms[0].variable, terms[0].element
        prior = whole.log_prior
        plain = replace(plain, log_prior=prior and (lambda _, x: prior(element, x)))
        sampled_bounds = None if whole.sampled_bounds is None else whole.sampled_bounds[[element]]
        plain = replace(plain, wraps_at=whole.wraps_at, period=whole.period, sampled_bounds=sampled_bounds)
        if own[0] >= 0 or whole.function is None:
            return replace(plain, coordinates=own)
    if any(term.variable.wraps_at is not None for term in terms):
        raise InputError(f"The contrast {name!r} holds an angle, whose sums depend on where the circle is cut.")
    if any(j < 0 and term.variable.function is None for j, term in zip(own, terms, strict=True)):
        return plain
    needed = [np.array([j]) if j >= 0 else draws.inputs_of(term.variable) for j, term in zip(own, terms, strict=True)]
    inputs = np.unique(np.concatenate(needed))

    def function(at: Array, rows: Array) -> Array:
        total, computed = np.zeros(len(at)), {}
        for j, term, columns in zip(own, terms, needed, strict=True):
            variable, mine = term.variable, at[:, np.searchsorted(inputs, columns)]
            if j >= 0:
                total += term.weight * variable.support(term.element).constrain(mine[:, 0])
            elif variable.function is not None:
                if variable.name not in computed:
                    computed[variable.name] = variable.function(mine, rows)
                total += term.weight * computed[variable.name][:, term.element]
        return total[:, None]

    in_python = any(term.variable.in_python for term in terms)
    return replace(
        plain,
        in_python=in_python,
        function=function,
        inputs=inputs if (own >= 0).all() or len(inputs) < draws.dimension else None,
    )


def _is_label(draws: Draws, text: str) -> bool:
    """Say whether a text names one element. A label may hold any character, so this comes before parsing it."""
    try:
        terms_of(draws.variables, text)
    except InputError:
        return False
    return True


def terms_of(variables: Mapping[str, Variable], label: str, weight: float = 1.0) -> list[Term]:
    """Return the element that a label names; or those of a factor's level, of which the reference has none."""
    owners = (name for name in variables if label.startswith(f"{name}["))
    name = label if label in variables else max(owners, key=len, default=label.partition("[")[0])
    if name not in variables:
        raise unknown_name(name, variables, "variable")
    variable = variables[name]
    weights = variable.levels.get(label[len(name) + 1 : -1].strip()) if len(variable.shape) <= 1 else None
    if weights is not None and label != name and label not in labels_of(variable):
        return [Term(variable, int(k), weight * weights[k]) for k in np.flatnonzero(weights)]
    return [_element(variable, label, weight)]


def _element(variable: Variable, label: str, weight: float) -> Term:
    """Spaces inside the label's brackets do not matter."""
    name = variable.name
    # Plain labels are looked up axis by axis, which spares labelling a large variable whole.
    parts = (
        [part.strip() for part in label[len(name) + 1 : -1].split(",")] if label.endswith("]") and label != name else []
    )
    places = [
        np.flatnonzero([str(known) == part for known in axis])
        for axis, part in zip(variable.coords.values(), parts, strict=False)
    ]
    if parts and len(parts) == len(variable.coords) and all(len(place) == 1 for place in places):
        return Term(variable, int(np.ravel_multi_index(tuple(places), variable.shape)[0]), float(weight))
    labels = select({name: variable}, None, None, None)[0].labels
    matches = [index for index, known in enumerate(labels) if known.replace(" ", "") == label.replace(" ", "")]
    if not matches:
        raise unknown_name(label, labels, "element")
    return Term(variable, labels.index(label) if label in labels else matches[0], float(weight))


def _parse(text: str) -> dict[str, float]:
    weights: dict[str, float] = {}
    position = 0
    while position < len(text):
        match = _TERM.match(text, position)
        if match is None or (position and not match[1]) or float(match[4] or 1) == 0:
            raise InputError(f'Cannot read the contrast {text!r}. Write it like "beta[a] - 0.5 * beta[b]".')
        weight = (1 if match[1] in ("", "+") else -1) * float(match[2] or 1) / float(match[4] or 1)
        weights[match[3].strip()] = weights.get(match[3].strip(), 0) + weight
        position = match.end()
    return weights
