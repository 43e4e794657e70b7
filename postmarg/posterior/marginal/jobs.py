"""Read the selected elements a chunk at a time, and prepare what the fit of each one needs."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np

from postmarg.core.batches import Z_LIMIT
from postmarg.core.support import Support
from postmarg.core.types import Array
from postmarg.posterior.checks import identities, shape
from postmarg.posterior.inputs.draws import Draws, Variable, read_columns
from postmarg.posterior.inputs.selection import Selection
from postmarg.posterior.methods.base import Job, Method
from postmarg.posterior.scores.change import ChangeOfVariables
from postmarg.posterior.scores.conditional.controls import Controls
from postmarg.posterior.scores.conditional.latent import Latent, latent_of
from postmarg.posterior.scores.controls.screening import Screening, screen
from postmarg.posterior.scores.functions import derived_quantities
from postmarg.posterior.scores.joint import Joint, joint_changes
from postmarg.posterior.scores.quantity import Quantity
from postmarg.posterior.tables.order import order_of

# Draws times marginals that are prepared together: they share one read of the other coordinates.
SHARED_VALUES = 2**18
DERIVED_VALUES = 2**22  # read at a time, for a function of the parameters: each chunk evaluates the model afresh

NO_GRADIENT = "Estimated from draws alone: there is no gradient for this quantity."
OUT_OF_STEP = (
    "The gradients are out of step with the draws: they repeat where the draws move, and the reverse. "
    "Store the gradient at the accepted point of each step, and drop the same warm-up from both."
)


@dataclass(frozen=True)
class Skipped:
    """An element that has no density, and why."""

    label: str
    why: shape.NoDensity


@dataclass(frozen=True, eq=False)
class Member:
    """One quantity of a pair, and the element that it is."""

    job: Job
    variable: Variable
    element: int


@dataclass(frozen=True, eq=False)
class Gradients:
    """The `Source` of a trace with gradients of its own, or with none."""

    draws: Draws
    method: Method
    screening: Screening | None
    control_weights: float = 1.0

    @property
    def fitted_draws(self) -> int:
        """Those of the trace."""
        return self.draws.count

    def jobs(self, selection: Selection) -> Iterator[Job | Skipped]:
        """Yield a job for each selected element, or the reason why it has no density."""
        return jobs_of(self.draws, selection, self.method, self.screening, self._latent)

    @cached_property
    def _latent(self) -> Latent | None:
        return latent_of(self.draws) if self.screening and self.method.uses_laws else None

    def joint(self, members: Sequence[Member]) -> Joint | None:
        """Return a pair's joint score samples, if the gradients give any."""
        quantities, owners = [own.job.quantity for own in members], [(own.variable, own.element) for own in members]
        if self.screening is None or (changes := joint_changes(self.draws, quantities, owners)) is None:
            return None
        regressors = list(self.screening.regressors(changes))
        # For a normal law, the noise of either score sample is a mix of the combined controls of both.
        if self.screening.dense is not None:
            regressors = [own.with_more(other.wide) for own, other in zip(regressors, regressors[::-1], strict=True)]
        u, scores = np.array([(change.u, change.score) for change in changes]).transpose(1, 0, 2)
        return Joint(np.array([own.values for own in quantities]), u, scores, tuple(regressors))


def gradients_of(draws: Draws, method: Method) -> Gradients:
    """Make the one pass over all the coordinates."""
    return Gradients(draws, method, screen(draws) if draws.blocks and method.uses_gradients else None)


def jobs_of(
    draws: Draws, selection: Selection, method: Method, screening: Screening | None, latent: Latent | None = None
) -> Iterator[Job | Skipped]:
    """Yield a job for each selected element, or the reason why it has no density."""
    variable = draws.variables[selection.name]
    controls = Controls(screening) if screening else None
    is_derived = variable.function and (variable.coordinates < 0).any()
    step = max((DERIVED_VALUES if is_derived else SHARED_VALUES) // draws.count, 1)
    for start in range(0, len(selection.labels), step):
        labels, elements = selection.labels[start : start + step], selection.elements[start : start + step]
        values, live = read_columns(variable.values, elements), {}
        whole_numbers = variable.values.dtype.kind in "biu"
        for index, (label, row) in enumerate(zip(labels, values, strict=True)):
            order = order_of(row, draws.weights)
            if reason := shape.why_no_density(order.values, whole_numbers, variable.coordinates[elements[index]] >= 0):
                yield Skipped(label, reason)
            else:
                live[index] = order
        quantities = _quantities(
            draws, variable, elements[list(live)], [values[index] for index in live], method, latent
        )
        jobs = (Job(labels[index], quantity, live[index]) for index, quantity in zip(live, quantities, strict=True))
        for group in in_groups(jobs, max(SHARED_VALUES // draws.count, 1)):
            yield from _with_gradient_facts(group, draws, method, screening, controls)


def in_groups(jobs: Iterable[Job], size: int) -> Iterator[list[Job]]:
    """Yield lists of `size` jobs, reading no further ahead than that."""
    remaining = iter(jobs)
    while group := list(islice(remaining, size)):
        yield group


def _with_gradient_facts(
    group: list[Job], draws: Draws, method: Method, screening: Screening | None, controls: Controls | None
) -> Iterator[Job]:
    """Add to each job what is wrong with its gradients, and the regressors of its controls."""
    if not method.uses_gradients:
        yield from group
        return
    group = [replace(job, fault=_fault(draws, screening, job.quantity)) for job in group]
    changes = [job.quantity.change for job in group if job.quantity.change]
    # Made one at a time, because each holds some dozens of rows of its own.
    regressors = screening.regressors(changes) if screening and method.uses_controls else iter(())
    for job in group:
        laws = job.quantity.laws
        sets = controls.sets(laws) if laws and controls and not job.fault else None
        yield replace(job, regressors=next(regressors, None) if job.quantity.change else None, controls=sets)


def _quantities(
    draws: Draws, variable: Variable, elements: Array, values: list[Array], method: Method, latent: Latent | None
) -> Iterator[Quantity]:
    """Yield each element as a quantity: a coordinate, a function of the coordinates, or bare values."""
    coordinates = variable.coordinates[elements] if method.uses_gradients else np.full(len(elements), -1)
    direct = zip(*draws.read(coordinates[coordinates >= 0]), strict=True)
    derived = derived_quantities(draws, variable, elements[coordinates < 0], method.uses_laws, latent)
    for element, coordinate, row in zip(elements, coordinates, values, strict=True):
        support, period = variable.support(element), None if variable.wraps_at is None else variable.period
        if coordinate >= 0:
            u, score = next(direct)
            if variable.sampled_bounds is not None:
                on_circle = Support(*variable.sampled_bounds[element].tolist()).constrained_score(u, score)
                u = support.unconstrain(support.inside(row))
                score = support.unconstrained_score(u, on_circle)
            is_effect = latent is not None and period is None and coordinate in latent.coordinates
            laws = latent.laws({int(coordinate): np.ones(len(u))}, u) if latent and is_effect else None
            yield Quantity(row, support, ChangeOfVariables((int(coordinate),), u, score), period=period, laws=laws)
        elif variable.function and method.uses_gradients:
            yield next(derived)
        else:
            yield Quantity(row, support, note=variable.note or NO_GRADIENT, period=period)


def _fault(draws: Draws, screening: Screening | None, quantity: Quantity) -> str:
    """Return what the adapter or the screening found wrong with a quantity's gradients."""
    used = [
        *(quantity.change.replaced if quantity.change else ()),
        *([quantity.laws.coordinate] if quantity.laws else []),
    ]
    if draws.gradient_fault or screening is None or not used:
        return draws.gradient_fault
    if screening.out_of_step:
        return OUT_OF_STEP
    z = screening.z[used].max()
    return identities.identity_note(z, draws.gradients_from_model) if z > Z_LIMIT else ""
