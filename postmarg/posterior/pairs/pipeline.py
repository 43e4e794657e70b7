"""Estimate every pair of the selected quantities, with the screening, scales and checks of their marginals."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from postmarg.core.cluster import ordered_map
from postmarg.core.errors import InputError
from postmarg.core.progress import progress_bar
from postmarg.core.threads import single_threaded, with_cores
from postmarg.core.types import Array
from postmarg.core.workers import shared_map
from postmarg.posterior.checks import shape
from postmarg.posterior.density.curve import Curve
from postmarg.posterior.inputs.selection import Selection
from postmarg.posterior.marginal.jobs import Member
from postmarg.posterior.marginal.marginal import Marginal
from postmarg.posterior.marginal.pipeline import Plan, owners_of, run
from postmarg.posterior.methods.base import Job
from postmarg.posterior.pairs.collection import Pairs
from postmarg.posterior.pairs.fit import PairFit, PairJob, estimate
from postmarg.posterior.pairs.pair import Pair
from postmarg.posterior.scores.joint import Joint

MOST_QUANTITIES = 40  # whose 780 pairs take about a minute, and whose panels are half an inch wide on a poster
MOST_DRAWS = 2**19  # a fit takes about 1 kB for each, so a longer run is thinned
NEGLIGIBLE_MASS = (
    1e-5  # the lightest draws that hold this much are left out: they lie far off, and would stretch the plane
)
SECONDS_EACH, SECONDS_PER_DRAW = 0.03, 7e-6  # roughly, for one pair on one core

OF_A_MARGINAL = "{}: {}"
NO_SCORES = "Estimated from draws alone: the gradients cannot be carried over to these two together."
TOO_SHARP = "Estimated from draws alone: the surrogate shows an edge or a ridge that no surface can follow."
ALONE = "Estimated from draws alone, as one of its marginals is, or both."


def estimate_pairs(plan: Plan, selections: Sequence[Selection], progress: bool | None, client: Any) -> Pairs:
    """Estimate the marginals, and then their pairs. Reading happens here, and the fits on `client`, if any."""
    owners, members = owners_of(plan.draws, selections), dict[str, Member]()
    _check_count(sum(variable.values.dtype.kind == "f" for variable, _ in owners.values()))

    def keep(job: Job) -> None:
        members[job.label] = Member(_light(job), *owners[job.label])

    marginals = run(plan, selections, progress, client, keep)
    _check_count(len(marginals))
    couples, pairs, skipped = list(combinations(marginals.values(), 2)), {}, {}
    with single_threaded(), with_cores(plan.workers), progress_bar(len(couples), "Pairs", "pair", progress) as bar:
        jobs = _jobs(plan, couples, members)
        seconds = len(couples) * (SECONDS_EACH + SECONDS_PER_DRAW * plan.draws.count)
        fits = (
            shared_map(estimate, jobs, plan.workers, seconds) if client is None else ordered_map(estimate, jobs, client)
        )
        for (a, b), fit in zip(couples, fits, strict=True):
            if isinstance(fit, str):
                skipped[a.label, b.label] = fit
            else:
                pairs[a.label, b.label] = _pair(a, b, fit)
            bar.update()
    return Pairs(pairs, marginals, skipped)


def _light(job: Job) -> Job:
    """Keep only what the pairs need."""
    stand_in = job.stand_in and replace(job.stand_in, job=_light(job.stand_in.job))
    return Job(job.label, replace(job.quantity, laws=None), job.order, stand_in=stand_in)


def _check_count(count: int) -> None:
    if count > MOST_QUANTITIES:
        raise InputError(
            f"{count:,} quantities make {count * (count - 1) // 2:,} pairs, past the limit of "
            f"{MOST_QUANTITIES} quantities. Select fewer with var_names= or coords=."
        )
    if count < 2:
        raise InputError(f"A pair needs two continuous quantities, but the selection has {count}. Select more.")


def _jobs(plan: Plan, couples: list[tuple[Marginal, Marginal]], members: dict[str, Member]) -> Iterator[PairJob]:
    ordered = np.sort(plan.draws.weights)
    least = ordered[np.searchsorted(np.cumsum(ordered), NEGLIGIBLE_MASS * len(ordered))] if np.ptp(ordered) else 0
    step = -(-plan.draws.count // MOST_DRAWS)
    kept = np.flatnonzero(plan.draws.weights >= least)[::step] if least else slice(None, None, step)
    weights = plan.draws.weights[kept] / plan.draws.weights[kept].mean()
    for a, b in couples:
        curves, both = (a.curve, b.curve), [members[a.label], members[b.label]]
        values = [
            shape.unrounded(own.job.quantity.values, m.support)[kept] for own, m in zip(both, (a, b), strict=True)
        ]
        job = _job(curves, Joint(np.array(values)), weights)
        joint = None if "smooth" in (a.method, b.method) else plan.source.joint(both)
        if joint is None:
            yield job
        elif joint.ratios is None:
            yield _job(curves, replace(joint.take(kept), y=job.y), weights)
        else:
            # A marginal that found an edge in its sample has another unconstrained scale than its score samples.
            same = all(own.job.quantity.support == m.support for own, m in zip(both, (a, b), strict=True))
            stand_in = _job(curves, joint if same else Joint(joint.y), np.ones(joint.y.shape[1]))
            yield replace(job, stand_in=stand_in, ratios=joint.ratios[:, kept], doubts=joint.doubts)


def _job(curves: tuple[Curve, Curve], joint: Joint, weights: Array) -> PairJob:
    supports = [curve.scale.support for curve in curves]
    y = np.array([own.inside(row) for own, row in zip(supports, joint.y, strict=True)])
    u = np.array([own.unconstrain(row) for own, row in zip(supports, y, strict=True)]) if joint.u is None else joint.u
    return PairJob(curves, y, u, weights, joint.scores, joint.regressors)


def _pair(a: Marginal, b: Marginal, fit: PairFit) -> Pair:
    """A flag on either marginal, such as for divergences or poor mixing, is a flag on the pair."""
    problems = [OF_A_MARGINAL.format(own.label, own.notes[0]) for own in (a, b) if not own.reliable]
    note = ""
    if fit.method == "smooth" and not fit.problem:
        note = ALONE if "smooth" in (a.method, b.method) else TOO_SHARP if a.method == "surrogate" else NO_SCORES
    notes = tuple(filter(None, [*problems, fit.problem, note]))
    return Pair((a, b), fit.method, not (problems or fit.problem), notes, fit.surface)
