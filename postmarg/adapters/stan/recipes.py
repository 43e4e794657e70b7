"""How to compute a column of Stan's output from the coordinates, and from other columns.

Coordinates and columns are numbered together as nodes, the coordinates first.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from graphlib import TopologicalSorter
from typing import TypeAlias

import numpy as np
from scipy import sparse, special

from postmarg.core.types import Array

Map: TypeAlias = Callable[[Array], Array]
Factor: TypeAlias = tuple[str, int]  # the name of a map, and the node that it is applied to
Term: TypeAlias = tuple[Factor, ...]

MAPS: dict[str, Map] = {
    "plain": np.asarray,
    "log": np.log,
    "logit": special.logit,
    "square": np.square,
    "reciprocal": np.reciprocal,
    "sqrt": np.sqrt,
    "precision": lambda y: y**-2.0,
    "scale": lambda y: y**-0.5,
    "exp": np.exp,
    "expit": special.expit,
    "probit": special.ndtri,
    "Phi": special.ndtr,
    "decay": lambda u: np.exp(-u),
}
# The scales on which a column may be a sum of products, each with the map back from it.
LINKS = {"plain": "plain", "log": "exp", "logit": "expit", "square": "sqrt", "reciprocal": "reciprocal"}
LINKS |= {"probit": "Phi", "precision": "scale"}  # the last as for the scales of a regularised horseshoe


@dataclass(frozen=True, eq=False)
class Formula:
    """link(y) = Σ_k c_k Π factors of term k."""

    link: str
    terms: tuple[Term, ...]
    coefficients: Array

    @property
    def inputs(self) -> list[int]:
        """The nodes that it reads."""
        return [node for term in self.terms for _, node in term]


@dataclass(frozen=True, eq=False)
class Joint:
    """Columns that one function gives together. It takes and returns a row for each node."""

    inputs: list[int]
    outputs: list[int]
    function: Map


Recipe: TypeAlias = Formula | Joint


def products(terms: Sequence[Term], table: Array, rows: Mapping[int, int] | None = None) -> Array:
    """Return a row for each term, from a table with a row for each node, or for those in `rows`."""
    return _Products.of(terms, rows)(table)


@dataclass(frozen=True, eq=False)
class _Products:
    """Many terms, arranged so that each map and each multiplication is one operation on arrays."""

    by_map: dict[str, list[int]]
    places: Array  # of each term's factors, among the mapped rows and a last row of ones

    @classmethod
    def of(cls, terms: Sequence[Term], rows: Mapping[int, int] | None) -> "_Products":
        factors = {factor: k for k, factor in enumerate(sorted({factor for term in terms for factor in term}))}
        by_map: dict[str, list[int]] = {}
        for name, node in factors:
            by_map.setdefault(name, []).append(node if rows is None else rows[node])
        degree = max([1, *map(len, terms)])
        return cls(by_map, np.array([[*map(factors.get, term), *[-1] * (degree - len(term))] for term in terms]).T)

    def __call__(self, table: Array) -> Array:
        mapped = np.vstack([*(MAPS[name](table[rows]) for name, rows in self.by_map.items()), np.ones(table.shape[1])])
        found = mapped[self.places[0]]
        for places in self.places[1:]:
            found *= mapped[places]
        return found


def calculator(recipes: Mapping[int, Recipe], outputs: Sequence[int], inputs: Sequence[int], resting: Array) -> Map:
    """Return the function from the coordinates `inputs` to the nodes `outputs`, a column each.

    Any other coordinate keeps its `resting` value, and a column with no recipe is NaN.
    """
    graph, pending = dict[int, list[int]](), list(outputs)
    while pending:
        if (node := pending.pop()) not in graph:
            graph[node] = recipes[node].inputs if node in recipes else []
            pending += [own for own in graph[node] if own not in graph]
    rows = {node: row for row, node in enumerate(dict.fromkeys([*inputs, *graph]))}
    start = np.array([resting[node] if node < len(resting) else np.nan for node in rows])
    order, steps = TopologicalSorter(graph), list[Callable[[Array], None]]()
    order.prepare()
    while ready := order.get_ready():
        steps += _steps({node: recipes[node] for node in ready if node in recipes}, rows)
        order.done(*ready)
    wanted = [rows[node] for node in outputs]

    def calculate(at: Array) -> Array:
        table = np.empty((len(rows), len(at)))
        table[: len(inputs)], table[len(inputs) :] = at.T, start[len(inputs) :, None]
        with np.errstate(all="ignore"):
            for step in steps:
                step(table)
        return table[wanted].T

    return calculate


def _steps(recipes: Mapping[int, Recipe], rows: Mapping[int, int]) -> Iterable[Callable[[Array], None]]:
    """Yield what fills in the rows of some nodes, none of which needs another."""
    for joint in dict.fromkeys(own for own in recipes.values() if isinstance(own, Joint)):
        yield _joint_step(joint, rows)
    for link in LINKS:
        if own := {rows[node]: f for node, f in recipes.items() if isinstance(f, Formula) and f.link == link}:
            yield _formula_step(own, MAPS[LINKS[link]], rows)


def _joint_step(joint: Joint, rows: Mapping[int, int]) -> Callable[[Array], None]:
    kept = [k for k, node in enumerate(joint.outputs) if node in rows]
    inputs, outputs = [rows[node] for node in joint.inputs], [rows[joint.outputs[k]] for k in kept]

    def step(table: Array) -> None:
        table[outputs] = joint.function(table[inputs])[kept]

    return step


def _formula_step(formulas: Mapping[int, Formula], back: Map, rows: Mapping[int, int]) -> Callable[[Array], None]:
    terms = {term: k for k, term in enumerate(dict.fromkeys(t for own in formulas.values() for t in own.terms))}
    coefficients = np.concatenate([own.coefficients for own in formulas.values()])
    columns = [terms[term] for own in formulas.values() for term in own.terms]
    sums = sparse.csr_array((coefficients, columns, np.cumsum([0, *(len(own.terms) for own in formulas.values())])))
    multiplied, outputs = _Products.of(list(terms), rows), list(formulas)

    def step(table: Array) -> None:
        table[outputs] = back(sums @ multiplied(table))

    return step
