"""Estimate many marginals, a chunk at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from postmarg.core.types import Array
from postmarg.posterior import checks, shape
from postmarg.posterior.derived import derived_quantities
from postmarg.posterior.draws import Draws, Variable, read_columns
from postmarg.posterior.estimators import Settings, estimate
from postmarg.posterior.marginal import Marginal
from postmarg.posterior.quantity import Pivot, Quantity
from postmarg.posterior.selection import Selection
from postmarg.posterior.survey import Survey

CHUNK = 2**17  # draws times marginals
DERIVED_CHUNK = 2**22  # larger, because each chunk evaluates the model afresh

NO_GRADIENT = "Estimated from draws alone: there is no gradient for this quantity."
OUT_OF_STEP = (
    "The gradients are out of step with the draws: they repeat where the draws move, and the reverse. "
    "Store the gradient at the accepted point of each step, and drop the same warm-up from both."
)


@dataclass(frozen=True, eq=False)
class Chunk:
    """Some elements of one variable: the unit of work."""

    name: str
    elements: Array
    labels: tuple[str, ...]


def chunks(draws: Draws, selections: Sequence[Selection]) -> Iterator[Chunk]:
    """Cut the selections into units of work."""
    for selection in selections:
        variable = draws.variables[selection.name]
        derived = variable.function and (variable.coordinates < 0).any()
        width = max((DERIVED_CHUNK if derived else CHUNK) // draws.count, 1)
        for start in range(0, len(selection.labels), width):
            part = slice(start, start + width)
            yield Chunk(selection.name, selection.elements[part], selection.labels[part])


def estimate_chunk(
    draws: Draws, survey: Survey | None, settings: Settings, chunk: Chunk
) -> Iterator[tuple[str, Marginal | str]]:
    """Yield each label with its marginal, or with the reason why it has none."""
    variable = draws.variables[chunk.name]
    values = read_columns(variable.values, chunk.elements)
    reasons = [shape.why_no_density(np.sort(row), variable.values.dtype.kind in "biu") for row in values]
    yield from ((label, reason) for label, reason in zip(chunk.labels, reasons, strict=True) if reason)
    live = np.flatnonzero([not reason for reason in reasons])
    quantities = _quantities(draws, variable, chunk.elements[live], values[live], settings.method != "kde")

    width = max(CHUNK // draws.count, 1)
    for start in range(0, len(live), width):
        group = [(chunk.labels[index], next(quantities)) for index in live[start : start + width]]
        pivots = [quantity.pivot for _, quantity in group if quantity.pivot]
        controlled = survey is not None and settings.method != "sensitivity"
        surroundings = survey.surroundings(pivots) if survey and controlled else iter(())
        for label, quantity in group:
            around = next(surroundings) if quantity.pivot and controlled else None
            fault = _fault(draws, survey, quantity.pivot) if settings.method != "kde" else ""
            yield label, replace(estimate(label, quantity, around, fault, settings), wraps_at=variable.wraps_at)


def _quantities(draws: Draws, variable: Variable, elements: Array, values: Array, pivots: bool) -> Iterator[Quantity]:
    coordinates = variable.coordinates[elements] if pivots else np.full(len(elements), -1)
    direct = zip(*draws.read(coordinates[coordinates >= 0]), strict=True)
    derived = derived_quantities(draws, variable, elements[coordinates < 0])
    for element, coordinate, row in zip(elements, coordinates, values, strict=True):
        if coordinate >= 0:
            yield Quantity(row, variable.support(element), Pivot((int(coordinate),), *next(direct)))
        elif variable.function and pivots:
            yield next(derived)
        else:
            yield Quantity(row, variable.support(element), note=NO_GRADIENT)


def _fault(draws: Draws, survey: Survey | None, pivot: Pivot | None) -> str:
    """Return what the adapter or the survey found wrong with a quantity's gradients."""
    if draws.gradient_fault or survey is None or pivot is None:
        return draws.gradient_fault
    if survey.out_of_step:
        return OUT_OF_STEP
    z = survey.z[list(pivot.replaced)].max()
    return checks.identity_note(z) if z > checks.Z_LIMIT else ""
