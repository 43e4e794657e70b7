"""Find out what the gradients can do for each element of a function of the coordinates.

An element with few inputs, or a plane, takes the place of one coordinate. Any other follows a vector field. One that is
monotone in a coordinate, with a slope that varies, also gets its conditional law along that coordinate.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from postmarg.core.support import Support
from postmarg.core.types import Array
from postmarg.posterior.inputs.draws import Draws, Variable, read_columns
from postmarg.posterior.scores.change import ChangeOfVariables
from postmarg.posterior.scores.conditional.latent import Latent
from postmarg.posterior.scores.conditional.laws import ConditionalLaws
from postmarg.posterior.scores.conditional.lines import OFF_THE_LINE, Line, choose_line, laws_along, suffices
from postmarg.posterior.scores.derived import affine, fields, probing
from postmarg.posterior.scores.derived.differences import Differences, change_of_variables, colours
from postmarg.posterior.scores.derived.function import EvaluationError, Function, function_of
from postmarg.posterior.scores.quantity import Quantity

# Up to this many inputs are stepped one by one, at four evaluations each. That gives the richest controls.
MOST_STEPPED, MOST_STEPPED_IN_PYTHON = 32, 12
MOST_IN_PLANE = 400  # inputs: as many as the control that combines all the gradients takes
FEW_ELEMENTS = 8  # in a variable, for each to afford the twenty or so evaluations that controls from fields take
MEMORY = 2**24  # values held for the differences
SPREAD_TOLERANCE, SINGLE_ROUNDING = 1e-3, 1e-6  # of the spread and of the size: what a stored value may be off by

NOT_MONOTONE = (
    "Estimated from draws alone: it does not change steadily with its parameters, "
    "so the gradients cannot be carried over to it."
)
NO_LAW = (
    "Estimated from draws alone: its slope can vanish, and its conditional law is too far from normal to approximate. "
    "Where the slope vanishes the density may have a jump or a pole, and the band is too narrow there."
)
KINKED = "Estimated from draws alone: it has a kink, a jump or a pole, which gradients cannot see across."
UNUSED_LAWS = "Estimated from draws alone: its conditional densities are of no use to this method."
NOT_EVALUATED = "Estimated from draws alone: it cannot be computed near the draws ({})."
NOT_REPRODUCED = "Estimated from draws alone: computing it again does not reproduce its stored values."


@dataclass(frozen=True, eq=False)
class _Part:
    """Elements that are studied together, with their stored values a row each."""

    function: Function
    elements: Array
    values: Array
    supports: list[Support]
    inputs: list[Array]

    def __getitem__(self, which: slice) -> "_Part":
        return _Part(self.function, self.elements[which], self.values[which], self.supports[which], self.inputs[which])

    def unconstrained(self, at: Array, draws: Array | slice = slice(None)) -> Array:
        """Return the elements at some positions, a row each, on the unconstrained scales of their supports."""
        y = self.function(at, draws)[:, self.elements].T
        with np.errstate(all="ignore"):
            return np.stack([s.unconstrain(s.inside(row)) for s, row in zip(self.supports, y, strict=True)])


def derived_quantities(
    draws: Draws, variable: Variable, elements: Array, with_laws: bool, latent: Latent | None = None
) -> Iterator[Quantity]:
    """Yield each element as a quantity, with its score samples and its conditional laws where they exist."""
    values, done = read_columns(variable.values, elements), 0
    try:
        for quantity in _quantities(draws, variable, elements, values, with_laws, latent):
            done += 1
            yield quantity
    except EvaluationError as error:
        for y, element in zip(values[done:], elements[done:], strict=True):
            yield Quantity(y, variable.support(element), note=NOT_EVALUATED.format(error))


def _quantities(
    draws: Draws, variable: Variable, elements: Array, values: Array, with_laws: bool, latent: Latent | None
) -> Iterator[Quantity]:
    function = function_of(draws, variable)
    dependence = probing.dependence(function, elements)
    probed, given = probing.supports(function, elements, values), map(variable.support, elements)
    supports = [Support(max(a.lower, b.lower), min(a.upper, b.upper)) for a, b in zip(probed, given, strict=True)]
    whole = _Part(function, elements, values, supports, dependence.inputs)
    most = MOST_STEPPED_IN_PYTHON if variable.in_python else MOST_STEPPED
    colour = colours([own for own in dependence.inputs if len(own) <= most], len(function.coordinates))
    width = max(MEMORY // (draws.count * 4 * (colour.max() + 2)), 1)
    for start in range(0, len(elements), width):
        with np.errstate(all="ignore"):
            found = _study(
                draws,
                variable,
                whole[start : start + width],
                colour,
                most,
                dependence.users if with_laws else None,
                latent,
            )
        yield from found


def _study(
    draws: Draws, variable: Variable, part: _Part, colour: Array, most: int, users: Array | None, latent: Latent | None
) -> Iterator[Quantity]:
    """Do all the evaluations of a part now, and return an iterator that needs none.

    Conditional laws are sought only if `users`, the number of elements that each input serves, is given.
    """
    function = part.function
    differences = Differences(
        lambda step: part.unconstrained(function.position + step), function.step * function.spread, colour, {}
    )
    u, kinked = differences.at(), probing.has_kinks(function, part.elements, part.values)
    reproduced = [_reproduces(s.constrain(x), y) for s, x, y in zip(part.supports, u, part.values, strict=True)]
    usable = [index for index, own in enumerate(part.inputs) if reproduced[index] and len(own)]
    stepped, laws, lines = [index for index in usable if len(part.inputs[index]) <= most], {}, {}
    if users is not None:
        laws = _along_the_effects(latent, part, differences, [i for i in stepped if not kinked[i]]) if latent else {}
        in_group, others = users * Line.SMALLEST_GROUP <= variable.size, [i for i in stepped if i not in laws]
        lines = {i: choose_line(function, differences, i, part.inputs[i], in_group, not kinked[i]) for i in others}
        laws |= laws_along(draws, function, part.unconstrained, u, {i: x for i, x in lines.items() if x}, colour)
    wanted = [i for i in usable if not (kinked[i] or (i in laws and suffices(laws[i], u[i])))]
    changes = {
        index: change_of_variables(differences, index, part.inputs[index], function.gradient, function.coordinates)
        for index in wanted
        if len(part.inputs[index]) <= most
    }
    differences.known.clear()
    # Among many elements with few inputs, a field for each would cost far more than all the differences did.
    is_short = variable.size <= FEW_ELEMENTS
    left = [i for i in wanted if i not in changes or (is_short and changes[i] is None and i not in laws)]
    changes |= _of_many_inputs(draws, part, u, left, is_short)

    def quantity(index: int) -> Quantity:
        y, change = part.values[index], changes.get(index)
        if not reproduced[index]:
            return Quantity(y, variable.support(part.elements[index]), note=variable.note or NOT_REPRODUCED)
        if change or index in laws:
            note = "" if change else UNUSED_LAWS
        else:
            note = KINKED if kinked[index] else NO_LAW if lines.get(index) else NOT_MONOTONE
        return Quantity(y, part.supports[index], change, note, laws=laws.get(index))

    return map(quantity, range(len(part.elements)))


def _along_the_effects(
    latent: Latent, part: _Part, differences: Differences, indices: list[int]
) -> dict[int, ConditionalLaws]:
    """Return the laws of those elements that are linear in a hierarchical model's effects."""
    function, found = part.function, {}
    is_effect = np.isin(function.coordinates, latent.coordinates)
    away = (function.position - function.position.mean(axis=0)) * is_effect
    at_the_mean, u = part.unconstrained(function.position - away), differences.at()
    for index in indices:
        slopes = {j: differences.slope(index, j) for j in part.inputs[index].tolist() if is_effect[j]}
        miss = u[index] - at_the_mean[index] - sum(slope * away[:, j] for j, slope in slopes.items())
        if slopes and np.abs(miss).max() <= OFF_THE_LINE * u[index].std():
            by_coordinate = {int(function.coordinates[j]): slope for j, slope in slopes.items()}
            found[index] = latent.laws(by_coordinate, u[index])
    return {index: laws for index, laws in found.items() if laws}


def _of_many_inputs(
    draws: Draws, part: _Part, u: Array, indices: list[int], thorough: bool
) -> dict[int, ChangeOfVariables | None]:
    """Return the changes of variables of some elements: exact for a plane, and otherwise along fields."""
    if not indices:
        return {}
    function, used = part.function, np.unique(np.concatenate([part.inputs[index] for index in indices]))
    slopes, changes = affine.planes(function, part.unconstrained, u, used), dict[int, ChangeOfVariables | None]()
    coordinates, gradient = function.coordinates[used], function.gradient[used]
    for index in indices:
        own, one = part.inputs[index], part[index : index + 1]
        if np.isfinite(slopes[index]).all() and len(own) <= MOST_IN_PLANE:
            changes[index] = affine.linear_change(coordinates, slopes[index], u[index], gradient)
        else:
            blocks = np.searchsorted(draws.offsets, function.coordinates[own], side="right") if thorough else None
            changes[index] = fields.along_fields(function, one.unconstrained, u[index], own, blocks)
    return changes


def _reproduces(computed: Array, stored: Array) -> bool:
    return bool(
        np.median(np.abs(computed - stored)) <= SPREAD_TOLERANCE * stored.std() + SINGLE_ROUNDING * np.abs(stored).max()
    )
