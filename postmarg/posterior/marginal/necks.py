"""The neck of a funnel, which the chains of a centred hierarchy stop short of, often without a divergence.

Every marginal averages over the scale that makes the funnel, and so lacks what lies in the neck. The draws cannot show
that, and it can be far larger than a band from gradients. But the scale's own curve goes on past its outermost draws,
and so says roughly how much mass they lack.
"""

import math
from dataclasses import replace

import numpy as np

from postmarg.core.batches import Z_LIMIT, stderr_of
from postmarg.core.types import Array
from postmarg.posterior.checks.chains import funnel_note
from postmarg.posterior.density.cdf import cdf_table
from postmarg.posterior.inputs.selection import Selection, labels_of
from postmarg.posterior.marginal.jobs import Gradients, Skipped, jobs_of
from postmarg.posterior.methods.base import Job, Settings
from postmarg.posterior.methods.stein import STEIN
from postmarg.posterior.scores.controls.screening import Screening

LARGEST_SCALE, MOST_NECKS = 4, 4  # the elements of a variable that may be a scale, and the scales that are looked at
OUTER = 0.05  # of the draws, in each tail
NARROWING = 2.0  # from tail to tail, in the size of another variable's gradients
LINGERING = 0.3  # an autocorrelation at lag one. Below it the chains cross the whole funnel with ease
ERRORS = 2.0  # of the mass in the neck, since its estimate is often too low
BY_CHANCE = 6.0  # draws' worth of mass that a sound run may lack in a tail, and that every band already allows for

MISSED = (
    "The chains have missed the neck of a funnel in {}, and that biases every marginal. "
    "Reparametrise the model, for example as a non-centred one."
)


def allowing_for_necks(source: Gradients, settings: Settings) -> Settings:
    """Return the settings with the mass that the chains seem to have missed, and a problem if they clearly have."""
    if source.screening is None or source.draws.gradient_fault:
        return settings
    missed, culprits = 0.0, []
    for selection, is_below in _necks(source.screening):
        job = next(jobs_of(source.draws, selection, STEIN, source.screening))
        if isinstance(job, Skipped) or job.regressors is None:
            continue
        beyond, is_contradicted = _mass_beyond(job, settings, is_below)
        is_funnel = funnel_note(job.order, job.regressors.gradient, job.regressors.nearest, settings.chain_lengths)
        if is_funnel or (is_contradicted and settings.gradients_from_model):
            culprits.append(job.label)
        elif is_contradicted:  # the user's own gradient for it is the likelier fault
            continue
        missed = max(missed, beyond - BY_CHANCE / source.draws.count)
    problems = (*settings.problems, *(MISSED.format(label) for label in culprits[:1]))
    return replace(settings, problems=problems, missed=missed)


def _necks(screening: Screening) -> list[tuple[Selection, bool]]:
    """Return the scales along which the posterior narrows most, and whether it does so in their lower tail."""
    draws = screening.draws
    scales = {
        int(coordinate): (variable, element)
        for variable in draws.variables.values()
        if variable.size <= LARGEST_SCALE
        for element, coordinate in enumerate(variable.coordinates)
        if coordinate >= 0
    }
    if not scales or len(draws.blocks) < 2:
        return []
    coordinates = np.array(list(scales))
    position = draws.read(coordinates)[0] - screening.mean[coordinates, None]
    lingers = np.vecdot(position[:, 1:], position[:, :-1]) > LINGERING * np.vecdot(position, position)
    if not lingers.any():
        return []
    coordinates, position = coordinates[lingers], position[lingers]
    narrowing = _log_narrowing(screening, coordinates, position[:, :: screening.stride])
    found = []
    for index in np.argsort(-np.abs(narrowing))[:MOST_NECKS]:
        if abs(narrowing[index]) > math.log(NARROWING):
            variable, element = scales[int(coordinates[index])]
            selection = Selection(variable.name, {}, np.array([element]), (labels_of(variable)[element],))
            found.append((selection, bool(narrowing[index] > 0)))
    return found


def _log_narrowing(screening: Screening, coordinates: Array, position: Array) -> Array:
    """Return the largest log ratio of another variable's gradients in each coordinate's lower tail to its upper."""
    offsets = screening.draws.offsets
    squares = np.add.reduceat(screening.subsample[0] ** 2, offsets[:-1]) + 1e-30
    ranks, count = position.argsort(axis=1).argsort(axis=1), max(int(OUTER * position.shape[1]), 1)
    ratios = np.log(((ranks < count) @ squares.T) / ((ranks >= position.shape[1] - count) @ squares.T)) / 2
    rows = np.arange(len(coordinates))
    ratios[rows, offsets.searchsorted(coordinates, side="right") - 1] = 0
    return ratios[rows, np.abs(ratios).argmax(axis=1)]


def _mass_beyond(job: Job, settings: Settings, is_below: bool) -> tuple[float, bool]:
    """Return a generous estimate of the mass beyond the outermost draw, and whether the gradients show a lack."""
    if (fit := next(STEIN.fits(job, settings), None)) is None:
        return 0.0, False
    curve = fit.density.as_curve()
    mass = cdf_table(curve).tail(curve.seen[0, :1] if is_below else curve.seen[-1, 1:], upper=not is_below)
    return float(np.hypot(mass[0], ERRORS * stderr_of(mass[1:]))[0]), fit.z > Z_LIMIT or bool(job.fault)
