"""Estimate many marginals, sharing what they can."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from postmarg.core.cluster import ordered_map
from postmarg.core.progress import progress_bar, tell
from postmarg.core.threads import single_threaded, with_cores
from postmarg.core.types import Array
from postmarg.core.workers import shared_map
from postmarg.posterior.checks import chains
from postmarg.posterior.fitting.moments import Moments, PendingMoments
from postmarg.posterior.inputs.draws import Column, Draws, Variable
from postmarg.posterior.inputs.selection import Selection
from postmarg.posterior.marginal.jobs import Gradients, Skipped, in_groups
from postmarg.posterior.marginal.marginal import Marginal
from postmarg.posterior.marginal.marginals import Marginals
from postmarg.posterior.marginal.necks import allowing_for_necks
from postmarg.posterior.marginal.sources import Source, source_of
from postmarg.posterior.methods.base import Fit, Job, Method, Settings
from postmarg.posterior.methods.judge import estimate

TASK_VALUES = 2**15  # draws times marginals in one task for a cluster: tens of milliseconds, well above Dask's overhead
SECONDS_EACH, SECONDS_PER_DRAW = 3e-3, 3e-7  # roughly, for one marginal on one core
WAITING_VALUES = 2**21  # score samples that a result may hold, 16 MB, so that its moments wait until they are needed
LONG_SECONDS = 3  # by that count. A Deterministic and the summary each take as long again

LONG = (
    "Estimating {0:,} marginals will take a while, and {1:,} of them are {2!r}. To wait less, select with var_names=."
)


@dataclass(frozen=True, eq=False)
class Plan:
    """What all the quantities of one call share."""

    source: Source
    method: Method
    settings: Settings
    workers: int

    @property
    def draws(self) -> Draws:
        """The draws, with whatever was found out about their gradients."""
        return self.source.draws


def plan_of(draws: Draws, method: Method, shift: float = math.inf, workers: int = 1) -> Plan:
    """Do the work that all the quantities share."""
    with single_threaded(), with_cores(workers):
        source = source_of(draws, method)
        draws = source.draws
        settings = Settings(
            draws.weights, draws.chain_lengths, shift, draws.problems, draws.diverging, draws.gradients_from_model
        )
        if isinstance(source, Gradients):
            settings = allowing_for_necks(source, settings)
    return Plan(source, method, settings, workers)


def owners_of(draws: Draws, selections: Sequence[Selection]) -> dict[str, tuple[Variable, int]]:
    """Return the variable and the element of each selected label."""
    return {
        label: (draws.variables[selection.name], int(element))
        for selection in selections
        for label, element in zip(selection.labels, selection.elements, strict=True)
    }


def run(
    plan: Plan,
    selections: Sequence[Selection],
    progress: bool | None,
    client: Any = None,
    observe: Callable[[Job], None] = lambda job: None,
) -> Marginals:
    """Prepare the marginals here, showing each job to `observe`, and fit them on `client`, if any."""
    draws, owners = plan.draws, owners_of(plan.draws, selections)
    found, skipped, stuck = dict[str, Marginal](), dict[str, str](), list[str]()
    stalls, seconds = [0], len(owners) * (SECONDS_EACH + SECONDS_PER_DRAW * plan.source.fitted_draws)
    _announce(selections, seconds / plan.workers if client is None else 0, progress)
    with (
        single_threaded(),
        with_cores(plan.workers),
        progress_bar(len(owners), "Marginals", "marginal", progress) as bar,
    ):

        def jobs() -> Iterator[Job]:
            for selection in selections:
                for job in plan.source.jobs(selection):
                    if isinstance(job, Skipped):
                        skipped[job.label] = job.why.reason
                        stuck.extend([job.label] * job.why.may_be_stuck)
                        bar.update()
                    else:
                        observe(job)
                        if job.order.has_ties:
                            stalls.append(chains.stalls(job.quantity.values, draws.chain_lengths)[1].max(initial=0))
                        yield job

        tasks = in_groups(jobs(), 1 if client is None else max(TASK_VALUES // draws.count, 1))
        settings = replace(plan.settings, moments_can_wait=len(owners) * draws.count <= WAITING_VALUES)
        fit = partial(_run, plan.method, settings)
        for marginals in (
            shared_map(fit, tasks, plan.workers, seconds) if client is None else ordered_map(fit, tasks, client)
        ):
            for marginal in marginals:
                found[marginal.label] = _attached(marginal, *owners[marginal.label], draws.weights)
            bar.update(len(marginals))
    unasked = dict.fromkeys(draws.statistics, "a statistic of the sampler") | dict(draws.omitted)
    skipped |= {name: reason for name, reason in unasked.items() if name not in owners}
    cautions = (chains.divergence_caution(draws.diverging), chains.stall_caution(max(stalls)), *draws.cautions)
    cautions = tuple(filter(None, cautions))
    found = {label: replace(marginal, cautions=cautions) for label, marginal in found.items()}
    return Marginals(found, skipped, tuple(selections), cautions, plan.workers, draws.source, tuple(stuck))


def _announce(selections: Sequence[Selection], seconds: float, progress: bool | None) -> None:
    if seconds > LONG_SECONDS:
        largest, count = max(selections, key=lambda own: len(own.labels)), sum(len(own.labels) for own in selections)
        tell(LONG.format(count, len(largest.labels), largest.name), progress)


def _run(method: Method, settings: Settings, jobs: list[Job]) -> list[Marginal]:
    return [marginal_of(job, method, settings) for job in jobs]


def marginal_of(job: Job, method: Method, settings: Settings) -> Marginal:
    """Return the marginal of one quantity."""
    found, quantity, change = estimate(job, method, settings), job.quantity, job.quantity.change
    sides = zip(found.fit.density.scale.support.finite, quantity.support.finite, strict=True)
    below, above = (fitted and not declared for fitted, declared in sides)
    return Marginal(
        job.label,
        found.fit.method,
        not found.problems,
        (*found.problems, *filter(None, [found.why_alone, *found.fit.notes])),
        found.fit.density,
        quantity.values,
        settings.weights,
        scores=np.stack([change.u, change.score]) if found.problems and change else None,
        guessed_bounds=(below, above),
        moments=_moments(found.fit, job, settings),
        why_alone=found.why_alone,
        chain_lengths=settings.chain_lengths,
    )


def _moments(fit: Fit, job: Job, settings: Settings) -> Moments | PendingMoments | None:
    """Return the moments by control variates, or None if the draws are all there is to them."""
    quantity = job.quantity
    if fit.score is None or quantity.change is None:
        return fit.moments and fit.moments.lacking(settings.missed)
    u = None if np.array_equal(quantity.change.u, quantity.values) else quantity.change.u.copy()
    pending = PendingMoments(u, fit.score, quantity.support, quantity.period)
    if settings.moments_can_wait and not settings.missed:
        return pending
    return pending.computed(job.order, quantity.values, settings.weights).lacking(settings.missed)


def _attached(marginal: Marginal, variable: Variable, element: int, weights: Array) -> Marginal:
    """Give a marginal what its variable knows, and let it share the arrays that a worker has copied."""
    # A result must not hold in memory the draws of a trace that did not fit there.
    kept = marginal.stored_draws if isinstance(variable.values, np.ndarray) else Column(variable.values, element)
    return replace(
        marginal,
        stored_draws=kept,
        weights=weights,
        wraps_at=variable.wraps_at,
        period=variable.period,
        title=variable.titles.get(element, ""),
    )
