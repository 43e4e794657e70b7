"""Estimate many marginals, sharing what they can."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice, repeat
from typing import Any

import numpy as np

from postmarg.core.batches import Z_LIMIT
from postmarg.core.cluster import ordered_map
from postmarg.core.progress import progress_bar
from postmarg.core.support import Support
from postmarg.core.threads import single_threaded
from postmarg.core.types import Array
from postmarg.posterior.controls.regression import Surroundings
from postmarg.posterior.controls.screening import Survey, survey
from postmarg.posterior.diagnostics import chains, identities, shape
from postmarg.posterior.fit import Settings, estimate
from postmarg.posterior.inputs.derived import derived_quantities
from postmarg.posterior.inputs.draws import Column, Draws, Variable, read_columns
from postmarg.posterior.inputs.quantity import Pivot, Quantity
from postmarg.posterior.inputs.selection import Selection
from postmarg.posterior.results.marginal import Marginal
from postmarg.posterior.results.marginals import Marginals

CHUNK = 2**15  # draws times marginals
DERIVED_CHUNK = 2**22  # larger, because each chunk evaluates the model afresh
TASK = 2**15  # draws times marginals in one task for a cluster

NO_GRADIENT = "Estimated from draws alone: there is no gradient for this quantity."
OUT_OF_STEP = (
    "The gradients are out of step with the draws: they repeat where the draws move, and the reverse. "
    "Store the gradient at the accepted point of each step, and drop the same warm-up from both."
)


@dataclass(frozen=True, eq=False)
class Job:
    """All that one marginal needs, as plain arrays, so that any worker can run it."""

    label: str
    quantity: Quantity
    around: Surroundings | None
    fault: str


def estimate_selected(
    draws: Draws, selections: Sequence[Selection], method: str, shift: float, progress: bool | None, client: Any = None
) -> Marginals:
    """Estimate the selected marginals. Reading and the shared survey happen here, and the fits on `client`, if any."""
    settings = Settings(
        method, shift, draws.weights, draws.chain_lengths, draws.problems, draws.diverging, draws.gradients_from_model
    )
    owners = {
        label: (draws.variables[selection.name], int(element))
        for selection in selections
        for label, element in zip(selection.labels, selection.elements, strict=True)
    }
    found: dict[str, Marginal] = {}
    skipped = {name: "a statistic of the sampler" for name in draws.statistics if name not in owners}
    longest_stall = 0
    with single_threaded(), progress_bar(len(owners), "Marginals", "marginal", progress) as bar:
        overview = survey(draws) if draws.blocks and method != "kde" else None
        jobs = (job for selection in selections for job in _jobs(draws, overview, method, selection, skipped))
        size = 1 if client is None else max(TASK // draws.count, 1)
        for marginals in ordered_map(partial(_run, settings), iter(lambda: list(islice(jobs, size)), []), client):
            for marginal in marginals:
                variable, element = owners[marginal.label]
                longest_stall = chains.stalls(marginal.draws, draws.chain_lengths)[1].max(initial=longest_stall)
                # A result must not hold in memory the draws of a trace that did not fit there.
                kept = (
                    marginal.stored_draws
                    if isinstance(variable.values, np.ndarray)
                    else Column(variable.values, element)
                )
                found[marginal.label] = replace(
                    marginal,
                    stored_draws=kept,
                    weights=draws.weights,
                    wraps_at=variable.wraps_at,
                    period=variable.period,
                )
            bar.update(min(len(found) + len(skipped), len(owners)) - bar.n if not bar.disable else 0)
    cautions = (chains.divergence_caution(draws.diverging), chains.stall_caution(longest_stall), *draws.cautions)
    cautions = tuple(filter(None, cautions))
    found = {label: replace(marginal, cautions=cautions) for label, marginal in found.items()}
    return Marginals(found, skipped, tuple(selections), cautions)


def _run(settings: Settings, jobs: list[Job]) -> list[Marginal]:
    return [estimate(job.label, job.quantity, job.around, job.fault, settings) for job in jobs]


def _jobs(
    draws: Draws, overview: Survey | None, method: str, selection: Selection, skipped: dict[str, str]
) -> Iterator[Job]:
    """Yield a job for each element that has a density, and enter the others in `skipped`."""
    variable = draws.variables[selection.name]
    derived = variable.function and (variable.coordinates < 0).any()
    chunk = CHUNK * (4 if draws.dimension > 400 else 1)  # a large model has more to share, and memory to spare
    read_at_once, share_at_once = (max(size // draws.count, 1) for size in (DERIVED_CHUNK if derived else chunk, chunk))
    for start in range(0, len(selection.labels), read_at_once):
        labels, elements = (
            selection.labels[start : start + read_at_once],
            selection.elements[start : start + read_at_once],
        )
        values = read_columns(variable.values, elements)
        reasons = [
            shape.why_no_density(np.sort(row), variable.values.dtype.kind in "biu", variable.coordinates[element] >= 0)
            for row, element in zip(values, elements, strict=True)
        ]
        skipped.update((label, reason) for label, reason in zip(labels, reasons, strict=True) if reason)
        live = np.flatnonzero([not reason for reason in reasons])
        quantities = _quantities(draws, variable, elements[live], values[live], method != "kde")
        for first in range(0, len(live), share_at_once):
            group = [(labels[index], next(quantities)) for index in live[first : first + share_at_once]]
            pivots = [quantity.pivot for _, quantity in group if quantity.pivot]
            surroundings = overview.surroundings(pivots) if overview and method != "sensitivity" else repeat(None)
            for label, quantity in group:
                fault = _fault(draws, overview, quantity.pivot) if method != "kde" else ""
                yield Job(label, quantity, next(surroundings) if quantity.pivot else None, fault)


def _quantities(draws: Draws, variable: Variable, elements: Array, values: Array, pivots: bool) -> Iterator[Quantity]:
    coordinates = variable.coordinates[elements] if pivots else np.full(len(elements), -1)
    direct = zip(*draws.read(coordinates[coordinates >= 0]), strict=True)
    derived = derived_quantities(draws, variable, elements[coordinates < 0])
    for element, coordinate, row in zip(elements, coordinates, values, strict=True):
        support, is_angle = variable.support(element), variable.wraps_at is not None
        if coordinate >= 0:
            u, score = next(direct)
            if variable.sampled_bounds is not None:
                on_circle = Support(*variable.sampled_bounds[element].tolist()).constrained_score(u, score)
                u = support.unconstrain(support.inside(row))
                score = support.unconstrained_score(u, on_circle)
            yield Quantity(row, support, Pivot((int(coordinate),), u, score), is_angle=is_angle)
        elif variable.function and pivots:
            yield next(derived)
        else:
            yield Quantity(row, support, note=NO_GRADIENT, is_angle=is_angle)


def _fault(draws: Draws, survey: Survey | None, pivot: Pivot | None) -> str:
    """Return what the adapter or the survey found wrong with a quantity's gradients."""
    if draws.gradient_fault or survey is None or pivot is None:
        return draws.gradient_fault
    if survey.out_of_step:
        return OUT_OF_STEP
    z = survey.z[list(pivot.replaced)].max()
    return identities.identity_note(z, draws.gradients_from_model) if z > Z_LIMIT else ""
