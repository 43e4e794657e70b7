"""Choose the coordinate along which a quantity is conditioned, and carry its law over to the quantity."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from postmarg.core.types import Array
from postmarg.posterior.inputs.draws import Draws
from postmarg.posterior.scores.conditional import approximation
from postmarg.posterior.scores.conditional.laws import IMAGE_BASIS, IMAGE_NODES, ConditionalLaws, Standardised
from postmarg.posterior.scores.derived.differences import Differences
from postmarg.posterior.scores.derived.function import Function, is_steady

Unconstrained = Callable[[Array, Array | slice], Array]

STRAIGHT = 0.02  # the share by which a slope may change over one spread, for the median draw, in a rough first test
OFF_THE_LINE = 1e-3  # of the conditional width: a draw that lies further from its line, or its table, disproves it
VARYING = 0.01  # the relative spread of a slope that is not constant. With a constant one, score samples do as well
UNEVEN = 5.0  # a slope that falls this far below its median makes heavy-tailed score samples
RANKING_DRAWS = 256
WIDE = 0.75  # a typical conditional width, over the marginal one, at which little is left for score samples to do
CLOSE_FIT = 0.05  # a misfit that adds less noise than score samples would have
NARROW_CAP = 10.0  # times the median, in the mean of 1 / width that ranks the coordinates
LARGEST_MISFIT = 1.5  # with this much noise, the terms are no better than those of the published estimator
NARROW_LEVEL, SCATTERED = 0.1, 2.0  # laws whose centres spread this many of their lowest decile's widths make spikes


@dataclass(frozen=True, eq=False)
class Line:
    """An input along which an element is monotone, with the element's slope along it, and its other inputs."""

    SMALLEST_GROUP: ClassVar[int] = 3  # a group's own coordinate serves at most a third of the elements

    j: int
    slope: Array
    is_straight: bool
    others: Array


def choose_line(
    function: Function, differences: Differences, index: int, inputs: Array, in_group: Array, is_smooth: bool
) -> Line | None:
    """Return the line that gives the widest conditional laws, if conditioning may do better than score samples.

    `in_group` says which coordinates belong to one group of several, whose evaluations are shared and so cheap.
    """
    candidates, has_scores = [], False
    few = slice(None, None, -(-len(function.rows) // RANKING_DRAWS))
    for j, is_shared in zip(inputs.tolist(), in_group[inputs], strict=True):
        slope = differences.slope(index, j)
        if not (np.isfinite(slope).all() and slope.all()):
            continue
        has_scores = has_scores or (is_smooth and is_steady(slope))
        bend = np.median(np.abs(differences.second(index, j, j)[few] / slope[few])) * function.spread[j]
        # The variance of a term grows as 1 / width, and the gradient's size is 1 / width in z.
        narrowness = function.gradient[j, few].std() / np.abs(slope[few])
        cost = np.minimum(narrowness, NARROW_CAP * np.median(narrowness)).mean()
        candidates.append(
            (bool(bend > STRAIGHT), cost, is_shared, Line(j, slope, bend <= STRAIGHT, inputs[inputs != j]))
        )
    if not candidates or len(inputs) == 1:
        return None
    _, _, is_shared, line = min(candidates, key=lambda candidate: candidate[:2])
    size = np.abs(line.slope)
    is_uneven, varies = np.median(size) > UNEVEN * size.min(), size.std() > VARYING * size.mean()
    return line if not has_scores or (line.is_straight and (is_uneven or (varies and is_shared))) else None


def laws_along(
    draws: Draws, function: Function, unconstrained: Unconstrained, u: Array, lines: dict[int, Line], colour: Array
) -> dict[int, ConditionalLaws]:
    """Return the conditional laws of those elements whose line holds up. Inputs of one `colour` can move together."""
    if not lines:
        return {}
    standardised, stride = _standardised(draws, function, lines)
    found, kept = {}, slice(None, None, stride)
    for own in np.unique(colour[[line.j for line in lines.values()]]):
        mine = {
            i: line for i, line in lines.items() if colour[line.j] == own and standardised[i].misfit < LARGEST_MISFIT
        }
        # Two elements may share a coordinate but not its law, so the line is traced from the marginal mean.
        inputs = np.unique([line.j for line in mine.values()]).astype(np.intp)
        if not len(inputs):
            continue
        middle, reach = function.position[:, inputs].mean(axis=0), function.spread[inputs]
        low, high = (unconstrained(_moved(function, kept, inputs, middle + sign * reach), kept) for sign in (-1, 1))
        for index, line in mine.items():
            law, place = standardised[index], int(np.searchsorted(inputs, line.j))
            rise = (high[index] - low[index]) / (2 * reach[place])
            centre, slope = (high[index] + low[index]) / 2 + rise * (law.centre - middle[place]), rise * law.width
            laws = ConditionalLaws(int(function.coordinates[line.j]), stride, law, centre, slope)
            if _holds(centre + slope * law.t, u[index, kept], slope, function):
                found[index] = laws
            elif not line.is_straight and (
                bent := _tabulated(function, unconstrained, index, line.j, laws, u[index, kept])
            ):
                found[index] = bent
    return found


def suffices(laws: ConditionalLaws, u: Array) -> bool:
    """Say whether the laws are so wide, and so nearly exact, that score samples need not be tried beside them."""
    is_spiky = laws.centre.std() > SCATTERED * np.quantile(np.abs(laws.slope), NARROW_LEVEL)
    return laws.law.misfit < CLOSE_FIT and np.sqrt(np.mean(laws.slope**2)) > WIDE * u.std() and not is_spiky


def _standardised(draws: Draws, function: Function, lines: dict[int, Line]) -> tuple[dict[int, Standardised], int]:
    """Return the law of each element's coordinate, and the step between the draws used."""
    if draws.gradient is not None:
        try:
            laws, stride = approximation.from_model(
                draws, np.unique([function.coordinates[x.j] for x in lines.values()])
            )
            return {index: laws[int(function.coordinates[line.j])] for index, line in lines.items()}, stride
        except (ArithmeticError, ValueError, np.linalg.LinAlgError):
            pass  # the model refuses points between the draws, so the stored gradients must do
    found = {}
    for index, line in lines.items():
        z, g = function.position[:, line.j], function.gradient[line.j]
        slope = line.slope if line.is_straight else np.ones_like(z)  # a slope that bends depends on z itself
        found[index] = approximation.from_regression(
            z,
            g,
            slope,
            approximation.related(draws, int(function.coordinates[line.j]), function.coordinates[line.others]),
        )
    return found, 1


def _moved(function: Function, kept: slice, inputs: Array | int, z: Array) -> Array:
    at = function.position[kept].copy()
    at[:, inputs] = z
    return at


def _holds(predicted: Array, u: Array, slope: Array, function: Function) -> bool:
    """Say whether every draw lies where its line puts it. The draws explore the whole line, so this is a full test."""
    rounding = (1e-5 if function.single_precision else 1e-13) * np.abs(u)
    return bool(slope.all() and (np.abs(predicted - u) <= OFF_THE_LINE * np.abs(slope) + rounding).all())


def _tabulated(
    function: Function, unconstrained: Unconstrained, index: int, j: int, laws: ConditionalLaws, u: Array
) -> ConditionalLaws | None:
    """Return the laws of an element that bends, if it is smooth and strictly monotone over the whole table."""
    law, kept = laws.law, slice(None, None, laws.stride)
    if np.abs(law.t).max() > IMAGE_NODES[-1]:
        return None
    image = np.empty((len(u), len(IMAGE_NODES)))
    for column, node in enumerate(IMAGE_NODES):
        image[:, column] = unconstrained(_moved(function, kept, j, law.centre + law.width * node), kept)[index]
        if column and not (np.diff(image[:, : column + 1]) * np.diff(image[:, :2]) > 0).all():
            return None
    middle = len(IMAGE_NODES) // 2
    slope = (image[:, middle + 1] - image[:, middle - 1]) / (IMAGE_NODES[middle + 1] - IMAGE_NODES[middle - 1])
    predicted = np.einsum("nk,nk->n", image, IMAGE_BASIS(law.t))
    return (
        replace(laws, centre=image[:, middle], slope=slope, image=image)
        if _holds(predicted, u, slope, function)
        else None
    )
