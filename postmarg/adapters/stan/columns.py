"""Find the formulas of transformed parameters and generated quantities, when they are first needed.

Most are short sums of products, perhaps under a log or a logit. A formula must be exact at the surveyed points, and
must then reproduce every stored draw. A smooth function of few coordinates may be fitted by a polynomial instead.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import combinations_with_replacement

import numpy as np
from scipy import linalg

from postmarg.adapters.stan.pursuit import formula_among
from postmarg.adapters.stan.recipes import LINKS, MAPS, Formula, Joint, Recipe, Term, products
from postmarg.adapters.stan.survey import Survey
from postmarg.core.types import Array
from postmarg.posterior.scores.surrogate.polynomial import monomials

UNARY = ("plain", "log", "logit", "square", "reciprocal", "sqrt", "exp")
MOST_CANDIDATES, MOST_COLUMNS = 2500, 60  # terms in one search, and columns beside the parameters that they may use
GIVE_UP = 3  # more failures than successes, among the elements of one variable
OFF, ROUNDINGS = 1e-3, 20  # what any stored draw may differ by: a share of the spread, and units of its last digit
FITTED = 4e-6  # the typical error of a polynomial, in spreads. Its slope then errs less than the best gain can show
FEW_ELEMENTS, MOST_COEFFICIENTS, DRAWS_EACH, HIGHEST_DEGREE = 8, 350, 10, 16  # limits on such polynomials


@dataclass(frozen=True, eq=False)
class Columns:
    """The recipes that are known so far, and what is needed to find more.

    Attributes
    ----------
    table : ndarray
        The survey's, in our coordinates.
    stored : list
        The draws of each node, where they are known.
    rounding : float
        Their relative precision.
    """

    survey: Survey
    table: Array
    stored: Sequence[Array | None]
    rounding: float
    recipes: dict[int, Recipe]
    tried: set[int] = field(default_factory=set)

    def learn(self, name: str) -> None:
        """Find what recipes a variable's elements have."""
        balance = 0
        for node in self.survey.columns[name].ravel().tolist():
            if node in self.survey.inputs and balance > -GIVE_UP:
                balance += 1 if self._has_recipe(node) else -1

    def _has_recipe(self, node: int) -> bool:
        if node not in self.recipes and node not in self.tried and not self.survey.is_parameter(node):
            self.tried.add(node)
            if self.stored[node] is not None and (recipe := self._formula(node) or self._polynomial(node)):
                self.recipes[node] = recipe
        return node in self.recipes

    def _formula(self, node: int) -> Formula | None:
        survey = self.survey
        near = survey.within(node)
        parameters = [k for k in near if survey.is_parameter(k) and k in self.recipes]
        # Simpler columns come first, so no formula can lead back to itself.
        others = [
            k
            for k in near
            if not survey.is_parameter(k)
            and self.stored[k] is not None
            and survey.owner(k) != survey.owner(node)
            and (len(survey.inputs[k]), k) < (len(survey.inputs[node]), node)
        ]
        while True:
            others = [k for k in others if k in self.recipes or k not in self.tried]
            searches = _searches(self._distinct(parameters), self._distinct(parameters + others[:MOST_COLUMNS]))
            formulas = (formula_among(terms, links, self.table, node) for terms, links in searches)
            found = next((own for own in formulas if own and self._holds(own, node)), None)
            if found is None or all(map(self._has_recipe, found.inputs)):
                return found

    def _distinct(self, nodes: list[int]) -> list[int]:
        """Leave out copies, of which brms and symmetric matrices have many."""
        return sorted({self.table[k].tobytes(): k for k in reversed(nodes)}.values())

    def _holds(self, formula: Formula, node: int) -> bool:
        """The surveyed points are few, and a function may have another branch that only some draws reach."""
        rows, y = {k: row for row, k in enumerate(set(formula.inputs))}, self.stored[node]
        assert y is not None
        parts = formula.coefficients[:, None] * products(formula.terms, np.array([self.stored[k] for k in rows]), rows)
        back, total = MAPS[LINKS[formula.link]], parts.sum(axis=0)
        slack = np.abs(back(total + ROUNDINGS * self.rounding * (np.abs(parts).sum(axis=0) + 1e-300)) - back(total))
        allowed = OFF * _spread(y) + slack + ROUNDINGS * self.rounding * np.abs(y)
        return bool((np.abs(back(total) - y) <= np.fmax(allowed, OFF * _spread(y))).all())

    def _polynomial(self, node: int) -> Joint | None:
        """Fit the draws themselves, at ever higher degrees. The elements of a long variable get only a plane."""
        inputs, y = self.survey.inputs[node].tolist(), self.stored[node]
        if y is None or any(self.stored[j] is None for j in inputs):
            return None
        u = np.array([self.stored[j] for j in inputs])
        centre, spread = u.mean(axis=1, keepdims=True), 3 * u.std(axis=1, keepdims=True)
        is_short = self.survey.columns[self.survey.owner(node)].size <= FEW_ELEMENTS
        links = [link for link in ("logit", "log", "plain") if np.isfinite(MAPS[link](y)).all()]
        targets = np.array([MAPS[link](y) for link in links]).T
        allowed = FITTED + self.rounding * np.median(np.abs(y)) / _spread(y)
        for degree in (1, *range(2, HIGHEST_DEGREE + 1, 1 + (len(inputs) < 3))) if is_short else (1,):
            count = math.comb(len(inputs) + degree, degree)
            if not links or count * DRAWS_EACH > len(y) or (degree > 1 and count > MOST_COEFFICIENTS):
                break
            design = monomials(((u - centre) / spread).T, degree)
            for link, own in zip(links, linalg.lstsq(design.T, targets, lapack_driver="gelsy")[0].T, strict=True):
                misses = np.abs(MAPS[LINKS[link]](own @ design) - y) / _spread(y)
                if misses.max() < OFF and np.sqrt(np.mean(misses**2)) < allowed:
                    return _fitted(inputs, node, centre, spread, degree, own, link)
        return None


def _fitted(inputs: list[int], node: int, centre: Array, spread: Array, degree: int, own: Array, link: str) -> Joint:
    return Joint(inputs, [node], lambda u: MAPS[LINKS[link]](own @ monomials(((u - centre) / spread).T, degree))[None])


def _spread(y: Array) -> float:
    return float(np.ptp(np.quantile(y[:: len(y) // 500 + 1], [0.16, 0.84]))) / 2 + 1e-300


def _searches(parameters: list[int], every: list[int]) -> Iterator[tuple[list[Term], list[str]]]:
    """Yield sets of terms with the links to try them under, the likeliest first."""
    plain, others, seen = ["plain"], [link for link in LINKS if link not in ("plain", "precision")], set()
    for nodes, maps, degree, links in (
        (parameters, UNARY[:1], 1, plain),
        (every, UNARY[:1], 1, plain),
        (parameters, UNARY[:1], 2, plain),
        (parameters, UNARY[:1], 3, plain),
        (every, UNARY[:1], 1, others),
        (every, UNARY[:1], 2, plain),
        (parameters, ("plain", "reciprocal"), 2, plain),
        (every, UNARY, 1, plain + others),
        (every, UNARY[:1], 2, others),
        (parameters, UNARY[:1], 3, others),
        (parameters, ("plain", "reciprocal"), 4, plain + others),
        (parameters, ("plain", "reciprocal", "precision"), 3, ["precision"]),
        (every, UNARY, 2, plain + others),
    ):
        factors, key = [(name, k) for name in maps for k in nodes], (len(nodes), maps, degree, len(links))
        if factors and key not in seen and math.comb(len(factors) + degree, degree) <= MOST_CANDIDATES:
            seen.add(key)
            yield [term for n in range(1, degree + 1) for term in combinations_with_replacement(factors, n)], links
