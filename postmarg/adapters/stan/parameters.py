"""Find the transform of each parameter, by what it does at the surveyed points, and undo it at the draws."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy import special

from postmarg.adapters.samplers.model_based import without_infinities
from postmarg.adapters.stan import transforms
from postmarg.adapters.stan.pursuit import formula_among
from postmarg.adapters.stan.recipes import Formula, Joint, Recipe, Term, products
from postmarg.adapters.stan.survey import Survey
from postmarg.adapters.traces.bijectors import match_bijectors_by_value
from postmarg.adapters.traces.trace import free_variable
from postmarg.core.support import Support
from postmarg.core.types import Array

SAME = 1e-9  # between our values and Stan's, relative to the largest
DIGITS = 1e-13  # the relative precision of a surveyed value, after Stan's own arithmetic
UNDO = {"plain": np.asarray, "exp": np.log, "expit": special.logit}  # for a multiplier, one bound, and two
OF_OTHERS = ("plain", "sqrt", "exp", "reciprocal", "square", "log", "expit")  # the maps that a bound may apply to them
MOST_CANDIDATES = 3000


@dataclass(frozen=True, eq=False)
class Structured:
    """An array of constrained vectors or matrices, with its coordinates and its columns."""

    transform: transforms.Transform
    coordinates: Array
    columns: Array

    def forward(self, u: Array) -> Array:
        """Return a row for each column, from a row for each coordinate."""
        units = self.columns.size // int(np.prod(self.transform.shape))
        return self.transform.forward(u.T.reshape(u.shape[1], units, self.transform.size)).reshape(u.shape[1], -1).T

    def inverse(self, y: Array) -> Array:
        """Return the reverse."""
        return self.transform.inverse(y.T.reshape(y.shape[1], -1, *self.transform.shape)).reshape(y.shape[1], -1).T


@dataclass(frozen=True, eq=False)
class Parameters:
    """What was found, by node.

    Attributes
    ----------
    plain : mapping
        The coordinate and the support of each column that is a fixed map of that coordinate.
    dependent : mapping
        The coordinate and the formula of each column whose bounds, offset or multiplier depend on other parameters.
    factors : ndarray
        What Stan's gradient along each coordinate is multiplied by, to be that along ours.
    table : ndarray
        The survey's, in our coordinates.
    """

    structured: list[Structured]
    plain: Mapping[int, tuple[int, Support]]
    dependent: Mapping[int, tuple[int, Formula]]
    factors: Array
    table: Array

    @cached_property
    def known(self) -> Array:
        """The coordinates that can be computed from the draws."""
        single = [j for found in (self.plain, self.dependent) for j, _ in found.values()]
        return np.sort(np.concatenate([single, *(own.coordinates for own in self.structured)])).astype(np.intp)

    def recipes(self) -> dict[int, Recipe]:
        """Return the way from the coordinates to each column that has one."""
        found: dict[int, Recipe] = {node: _of_support(*own) for node, own in self.plain.items()}
        found |= {node: formula for node, (_, formula) in self.dependent.items()}
        for own in self.structured:
            joint = Joint(own.coordinates.tolist(), own.columns.ravel().tolist(), own.forward)
            found |= dict.fromkeys(joint.outputs, joint)
        return found

    def unconstrain(self, table: Array) -> None:
        """Fill in the rows of the known coordinates, in a table that has those of the parameters."""
        for node, (j, support) in self.plain.items():
            table[j] = support.unconstrain(support.inside(table[node]))
        for own in self.structured:
            table[own.coordinates] = without_infinities(own.inverse(table[own.columns.ravel()]).T).T
        for node, (j, formula) in self.dependent.items():
            table[j] = without_infinities(_solved(formula, j, node, table))


def parameters_of(survey: Survey) -> Parameters:
    """Try the constrained types, then fixed bounds, and then bounds that depend on other parameters."""
    structured = {name: own for name in survey.parameters for own in [next(_types(survey, name), None)] if own}
    nodes = np.array(
        [node for name in survey.parameters if name not in structured for node in survey.columns[name].flat]
    )
    free = np.setdiff1d(np.arange(survey.dimension), [j for own in structured.values() for j in own.coordinates])
    table, factors, plain = survey.table.copy(), np.ones(survey.dimension), {}
    if len(free) and len(nodes):
        position, gradient = table[free].T.copy(), np.ones((table.shape[1], len(free)))
        whole = {"": free_variable("", {"node": nodes}, table[nodes].T)}
        found = match_bijectors_by_value(whole, position, gradient, DIGITS)[""]
        table[free], factors[free] = position.T, gradient[0]
        tied = np.flatnonzero(found.coordinates >= 0).tolist()
        plain = {int(nodes[k]): (int(free[found.coordinates[k]]), found.support(k)) for k in tied}
    left, dependent = set(free.tolist()) - {j for j, _ in plain.values()}, {}
    for node in (node for node in nodes.tolist() if left and node not in plain and node in survey.inputs):
        # Stan's transforms are triangular: a parameter's own coordinate comes after any other that it depends on.
        if (j := int(survey.inputs[node][-1])) in left and (formula := _dependent(survey, table, node, j)):
            dependent[node] = j, formula
    return Parameters(list(structured.values()), plain, dependent, factors, table)


def _types(survey: Survey, name: str) -> Iterator[Structured]:
    """Yield the constrained types that give a variable's values."""
    columns, coordinates = survey.columns[name], survey.blocks.get(name, np.empty(0, dtype=np.intp))
    u, y = survey.table[coordinates], survey.table[columns.ravel()]
    for transform in transforms.candidates(columns.shape) if len(coordinates) else ():
        own = Structured(transform, coordinates, columns)
        is_possible = transform.size * columns.size == len(coordinates) * np.prod(transform.shape)
        if is_possible and columns.size > 1 and (np.abs(own.forward(u) - y) <= SAME * np.abs(y).max(axis=0)).all():
            yield own


def _of_support(j: int, support: Support) -> Formula:
    name, offset, factor = {
        (False, False): ("plain", 0.0, 1.0),
        (True, False): ("exp", support.lower, 1.0),
        (False, True): ("decay", support.upper, -1.0),
        (True, True): ("expit", support.lower, support.upper - support.lower),
    }[support.finite]
    return Formula("plain", ((), ((name, j),)), np.array([offset, factor]))


def _dependent(survey: Survey, table: Array, node: int, j: int) -> Formula | None:
    """Look for y = a + b f(u_j), where a and b are formulas in the parameters that come before."""
    before = [k for k in survey.within(node) if survey.is_parameter(k) and survey.inputs[k][-1] < j]
    for maps, degree in ((OF_OTHERS[:1], 1), (OF_OTHERS, 1), (OF_OTHERS[:1], 2), (OF_OTHERS[:4], 2)):
        factors = [(name, k) for name in maps for k in before]
        if len(factors) ** degree > MOST_CANDIDATES:
            continue
        parts: list[Term] = [t for n in range(degree + 1) for t in combinations_with_replacement(factors, n)]
        for name in UNDO:
            terms = [*parts[1:], *((*term, (name, j)) for term in parts)]
            if formula := formula_among(terms, ["plain"], table, node):
                return formula
    return None


def _solved(formula: Formula, j: int, node: int, table: Array) -> Array:
    """Return u_j from y = a + b f(u_j). Rounding may have put y past a bound."""
    is_own = np.array([bool(term) and term[-1][1] == j for term in formula.terms])
    rest = [term[:-1] if own else term for term, own in zip(formula.terms, is_own, strict=True)]
    name, parts = formula.terms[int(is_own.argmax())][-1][0], formula.coefficients[:, None] * products(rest, table)
    share = (table[node] - parts[~is_own].sum(axis=0)) / parts[is_own].sum(axis=0)
    return UNDO[name](share if name == "plain" else np.clip(share, 0, 1 if name == "expit" else None))
