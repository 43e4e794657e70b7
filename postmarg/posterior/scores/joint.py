"""Joint score samples of two quantities, and what their controls are made from.

Two coordinates have their own gradients. For functions y = φ(u), two coordinates are replaced. With J the Jacobian of φ
in those two,

    h = J^−T (g − ∇ log |det J|),        g̃_k = g_k − φ_k · h − ∂_k log |det J|.

A control from any other coordinate has mean zero given both quantities, so any function of them may multiply it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from postmarg.core.types import Array
from postmarg.posterior.inputs.draws import Draws, Variable
from postmarg.posterior.scores.change import ChangeOfVariables
from postmarg.posterior.scores.controls.regressors import Regressors
from postmarg.posterior.scores.derived.differences import Differences
from postmarg.posterior.scores.derived.function import EvaluationError, function_of, is_steady
from postmarg.posterior.scores.edges import edge_of
from postmarg.posterior.scores.quantity import Quantity

MOST_STEPPED = 8  # coordinates, each at the cost of six evaluations. The others that are involved give no controls

Changes = tuple[ChangeOfVariables, ChangeOfVariables]


@dataclass(frozen=True, eq=False)
class Joint:
    """A sample of two quantities, a row each, and any score samples for their unconstrained values u.

    If it is a sample of a surrogate q, `ratios` holds q / p at the posterior's draws, as it is and held out; and
    `doubts` a further relative error of q at each point of the sample.
    """

    y: Array
    u: Array | None = None
    scores: Array | None = None
    regressors: tuple[Regressors, ...] = ()
    doubts: Array | None = None
    ratios: Array | None = None

    def take(self, rows: Array | slice) -> "Joint":
        """Return some of the sample."""
        u, scores = (None if own is None else own[:, rows] for own in (self.u, self.scores))
        regressors, doubts = tuple(own.take(rows) for own in self.regressors), self.doubts
        return Joint(self.y[:, rows], u, scores, regressors, None if doubts is None else doubts[rows], self.ratios)

    def thinned(self, most: int) -> "Joint":
        """Return at most so many draws."""
        return self.take(slice(None, None, -(-self.y.shape[1] // most)))


def joint_changes(
    draws: Draws, quantities: Sequence[Quantity], owners: Sequence[tuple[Variable, int]]
) -> Changes | None:
    """Return each quantity's score samples with the other held fixed, or None if the gradients give none."""
    a, b = (quantity.change for quantity in quantities)
    if a is None or b is None:
        return None
    inputs = [{*a.replaced, *a.changed}, {*b.replaced, *b.changed}]
    # Moving one quantity leaves the other alone if that does not depend on what is moved, or is itself a coordinate.
    if not set(a.replaced) & inputs[1] and not set(b.replaced) & inputs[0]:
        changed, shared = {**a.changed, **b.changed}, sorted(set(a.changed) & set(b.changed))
        for k, gradient in zip(shared, draws.read(np.array(shared, dtype=np.intp))[1], strict=True):
            changed[k] = a.changed[k] + b.changed[k] - gradient
        return _both(a, b, (a.score, b.score), (*a.replaced, *b.replaced), changed)
    for sign, (one, other), (variable, element) in zip((1, -1), ((a, b), (b, a)), owners[::-1], strict=True):
        k = int(variable.coordinates[element])
        if k in one.changed and variable.sampled_bounds is None:
            changed = {j: one.changed[j] for j in one.changed if j != k}
            return _both(a, b, (one.score, one.changed[k])[::sign], (*one.replaced, *other.replaced), changed)
    try:
        with np.errstate(all="ignore"):
            return _by_differences(
                draws, quantities, owners, list(dict.fromkeys([*a.replaced, *b.replaced, *a.changed, *b.changed]))
            )
    except EvaluationError:
        return None


def _both(
    a: ChangeOfVariables,
    b: ChangeOfVariables,
    scores: Sequence[Array],
    replaced: tuple[int, ...],
    changed: dict[int, Array],
) -> Changes:
    return ChangeOfVariables(replaced, a.u, scores[0], changed), ChangeOfVariables(replaced, b.u, scores[1], changed)


def _by_differences(
    draws: Draws, quantities: Sequence[Quantity], owners: Sequence[tuple[Variable, int]], involved: list[int]
) -> Changes | None:
    """Replace the two coordinates that give the least noise, among those whose determinant stays away from zero."""
    (a, b), stepped = (quantity.change for quantity in quantities), np.array(involved[:MOST_STEPPED])
    assert a is not None
    assert b is not None
    differences = _differences(draws, quantities, owners, stepped)
    if differences is None:
        return None
    gradient, each = draws.read(stepped)[1], range(len(stepped))
    slopes, spreads = (
        np.array([[differences.slope(index, j) for j in each] for index in (0, 1)]),
        [a.u.std(), b.u.std()],
    )

    def inverse(j: int, k: int) -> Array:
        """Return J⁻¹, shaped (coordinates, quantities, draws)."""
        (p, q), (r, s) = slopes[:, [j, k]]
        return np.array([[s, -q], [-r, p]]) / (p * s - q * r)

    # At an edge the determinant may vanish, but the working plane then takes that out again.
    has_edge = edge_of(quantities[0].support, quantities[1].support, a.u, b.u) is not None
    determinants = {(j, k): slopes[0, j] * slopes[1, k] - slopes[0, k] * slopes[1, j] for j, k in combinations(each, 2)}
    steady = [two for two, own in determinants.items() if is_steady(np.sign(own) if has_edge else own)]
    if not steady:
        return None
    two = min(steady, key=lambda own: np.einsum("jin,jn->in", inverse(*own), gradient[list(own)]).std(axis=1) @ spreads)
    inverted = inverse(*two)
    for k in each:
        gradient[k] -= sum(
            inverted[row, index] * differences.second(index, j, k) for row, j in enumerate(two) for index in (0, 1)
        )
    scores = np.einsum("jin,jn->in", inverted, gradient[list(two)])
    changed = {int(stepped[k]): gradient[k] - np.sum(slopes[:, k] * scores, axis=0) for k in each if k not in two}
    if not np.isfinite([*scores, *changed.values()]).all():
        return None
    return _both(a, b, list(scores), tuple(j for j in involved if j not in changed), changed)


def _differences(
    draws: Draws, quantities: Sequence[Quantity], owners: Sequence[tuple[Variable, int]], stepped: Array
) -> Differences | None:
    """Return the differences of both quantities, on their unconstrained scales, along some coordinates."""
    if any(variable.sampled_bounds is not None for variable, _ in owners):
        return None
    position = draws.read(stepped)[0]
    functions = [
        None if variable.coordinates[element] >= 0 else function_of(draws, variable) for variable, element in owners
    ]

    def one(index: int, step: Array) -> Array:
        (variable, element), function, support = owners[index], functions[index], quantities[index].support
        if function is None:
            row = int(np.argmax(stepped == variable.coordinates[element]))
            return position[row] + step[row]
        moved = function.position + (function.coordinates[:, None] == stepped) @ step
        return support.unconstrain(support.inside(function(moved)[:, element]))

    size = max(function.step for function in functions if function)
    spread = np.subtract(*np.quantile(position, [0.84, 0.16], axis=1)) / 2
    return Differences(lambda step: np.array([one(0, step), one(1, step)]), size * spread, np.arange(len(stepped)), {})
