"""The steps that "stein" and "smooth" share: choose a scale, subtract controls, fit the log-spline and correct it."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from postmarg.core.types import Array
from postmarg.posterior.checks import identities
from postmarg.posterior.density.curve import Curve, is_worse_than_counting, typical_error
from postmarg.posterior.density.scale import Scale
from postmarg.posterior.fitting import error_terms
from postmarg.posterior.fitting.correction import correct
from postmarg.posterior.fitting.layout import Layout, Piece, sample_of
from postmarg.posterior.fitting.penalised import SplineFit, fit_log_spline
from postmarg.posterior.fitting.scale_choice import rank_for_gradients
from postmarg.posterior.methods import from_draws
from postmarg.posterior.methods.base import KNOT_FACTORS, Fit, Job
from postmarg.posterior.scores.change import ChangeOfVariables
from postmarg.posterior.scores.controls.regression import subtract_controls
from postmarg.posterior.scores.controls.regressors import Regressors
from postmarg.posterior.tables.scores import ScoreTable, places_of, score_table
from postmarg.posterior.tables.table import Table

# Makes a method's curve, with the terms of its band, from a stretch, its log-spline q, and f/q with its deviations.
CurveMaker: TypeAlias = Callable[[Scale, Piece, SplineFit, Array, Array], Curve]

FEWEST_FOR_CONTROLS = 100  # draws in a stretch: about three to a batch
TOO_NOISY = 5.0  # noise sd of the score samples, times the sd of x, at which "stein" is no better than a KDE
NOISIEST = 4 * TOO_NOISY  # a cap, so that no stretch with under a quarter of the draws decides that alone
CLEARLY_WORSE = 3.0  # a ratio of errors that is worth giving up the density on a bound for


def fits(job: Job, method: str, make_curve: CurveMaker) -> Iterator[Fit]:
    """Yield fits on the best scale, with ever more knots."""
    quantity, change = job.quantity, job.quantity.change
    if change is None or job.regressors is None:
        return
    sample = sample_of(quantity.support, job.in_order(change.u), quantity.is_angle)
    candidates, free_probability = rank_for_gradients(sample, change.score)
    fit_on = partial(_fit_on, change=change, regressors=job.regressors, method=method, make_curve=make_curve)
    for knot_factor in KNOT_FACTORS:
        fit = fit_on(candidates[0].layout.with_at_least(knot_factor))
        if free_probability > from_draws.NEGLIGIBLE_RIVAL:
            free = next(candidate.layout for candidate in candidates if not candidate.layout.keeps_a_bound)
            fit = _against_rival(fit, fit_on(free), free_probability)
        curve = fit.density.as_curve()
        yield replace(fit, density=error_terms.added(curve, error_terms.skewness(curve)))


def _against_rival(kept: Fit, free: Fit, probability: float) -> Fit:
    """Choose between a fit that keeps a bound and one that does not, which is right with probability `probability`."""
    curve, rival = kept.density.as_curve(), free.density.as_curve()
    # Noise that is even on the logarithmic scale grows as 1/d on the one that keeps the bound.
    if typical_error(curve) > CLEARLY_WORSE * typical_error(rival):
        return free
    return replace(kept, density=error_terms.added(curve, error_terms.rivals(curve, [(min(probability, 0.5), rival)])))


def _fit_on(
    layout: Layout, change: ChangeOfVariables, regressors: Regressors, method: str, make_curve: CurveMaker
) -> Fit:
    """Fit each stretch between gaps on its own."""
    scale, separate = layout.scale, len(layout.pieces) > 1
    raw = scale.scores(change.u, change.score)
    curves, quiet, z, too_noisy = [], raw.copy(), 0.0, False
    for piece in layout.pieces:
        table = piece.table
        if table.size < FEWEST_FOR_CONTROLS:
            curves.append(from_draws.piece_curve(scale, piece))
            continue
        places, own = (
            places_of(table, piece.order),
            regressors if table.size == len(raw) else regressors.take(piece.rows),
        )
        scores, influence = subtract_controls(places, raw[piece.rows], own)
        sums, quiet[piece.rows] = score_table(places, scores, influence), scores.samples
        spline = fit_log_spline(table, sums)
        curves.append(make_curve(scale, piece, spline, *correct(table, sums, spline)))
        z = max(z, identities.identity_z(table, sums))
        too_noisy |= not separate and _noise_level(table, sums) > TOO_NOISY
        too_noisy |= is_worse_than_counting(curves[-1], table.size / max(spline.autocorrelation_time, 1))
    notes, score = (
        (from_draws.SEPARATE_MODES,) if separate else (),
        change.score + (quiet - raw) * scale.stretch(change.u),
    )
    return Fit(layout.joined(curves), method, z, notes, layout.sample.outliers, too_noisy, score=score)


def _noise_level(table: Table, scores: ScoreTable) -> float:
    return float(np.minimum(np.sqrt(scores.variance) * table.spread, NOISIEST) @ table.interval_counts / table.size)
