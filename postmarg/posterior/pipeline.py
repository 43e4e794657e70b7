"""Estimate many marginals, sharing what they can."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from postmarg.core.cluster import ordered_map
from postmarg.core.jit import must_compile
from postmarg.core.progress import progress_bar, tell
from postmarg.core.threads import single_threaded, with_cores
from postmarg.core.types import Array
from postmarg.core.workers import shared_map
from postmarg.posterior.diagnostics import chains
from postmarg.posterior.fit import estimate
from postmarg.posterior.inputs.draws import Column, Draws, Variable
from postmarg.posterior.inputs.selection import Selection
from postmarg.posterior.jobs import Skipped, in_groups
from postmarg.posterior.methods.base import Job, Method, Settings
from postmarg.posterior.results.marginal import Marginal
from postmarg.posterior.results.marginals import Marginals
from postmarg.posterior.sources import Source, source_of

TASK_VALUES = 2**15  # draws times marginals in one task for a cluster: tens of milliseconds, well above Dask's overhead
SECONDS_EACH, SECONDS_PER_DRAW = 6e-3, 1.5e-6  # roughly, for one marginal on one core
WAITING_VALUES = (
    2**21
)  # score samples that a result may hold, 16 MB, so that its moments can wait until they are needed
LONG_SECONDS = 3  # by that count. A Deterministic and the summary each take as long again

COMPILING = "postmarg is compiling its inner loops. That takes some seconds, and happens once after installing."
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
    found: dict[str, Marginal] = {}
    skipped = dict.fromkeys(draws.statistics, "a statistic of the sampler") | dict(draws.omitted)
    skipped = {name: reason for name, reason in skipped.items() if name not in owners}
    longest_stall, seconds = 0, len(owners) * (SECONDS_EACH + SECONDS_PER_DRAW * draws.count)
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
                        skipped[job.label] = job.reason
                        bar.update()
                    else:
                        observe(job)
                        yield job

        tasks = in_groups(jobs(), 1 if client is None else max(TASK_VALUES // draws.count, 1))
        settings = replace(plan.settings, moments_can_wait=len(owners) * draws.count <= WAITING_VALUES)
        fit = partial(_run, plan.method, settings)
        for marginals in (
            shared_map(fit, tasks, plan.workers, seconds) if client is None else ordered_map(fit, tasks, client)
        ):
            for marginal in marginals:
                longest_stall = chains.stalls(marginal.draws, draws.chain_lengths)[1].max(initial=longest_stall)
                found[marginal.label] = _attached(marginal, *owners[marginal.label], draws.weights)
            bar.update(len(marginals))
    cautions = (chains.divergence_caution(draws.diverging), chains.stall_caution(longest_stall), *draws.cautions)
    cautions = tuple(filter(None, cautions))
    found = {label: replace(marginal, cautions=cautions) for label, marginal in found.items()}
    return Marginals(found, skipped, tuple(selections), cautions, plan.workers, draws.source)


def _announce(selections: Sequence[Selection], seconds: float, progress: bool | None) -> None:
    if must_compile():
        tell(COMPILING, progress)
    if seconds > LONG_SECONDS:
        largest, count = max(selections, key=lambda own: len(own.labels)), sum(len(own.labels) for own in selections)
        tell(LONG.format(count, len(largest.labels), largest.name), progress)


def _run(method: Method, settings: Settings, jobs: list[Job]) -> list[Marginal]:
    return [estimate(job, method, settings) for job in jobs]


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
