"""Conditional Monte Carlo: the mean, over the draws, of the quantity's density given all but one coordinate.

It suits x = τz, whose score samples g_z / τ have no variance if τ can reach zero (Asmussen, 2018, on a trace).
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np
from scipy import interpolate, special

from postmarg.core.batches import batch_mean, stderr_of
from postmarg.core.support import Support
from postmarg.core.types import Array
from postmarg.posterior.density.curve import Curve, is_worse_than_counting, normalised, typical_error
from postmarg.posterior.density.scale import Scale
from postmarg.posterior.density.spline import LogSpline
from postmarg.posterior.fitting import error_terms
from postmarg.posterior.fitting.moments import Targets, targets_of
from postmarg.posterior.methods.base import Fit, Job, Method, Settings
from postmarg.posterior.methods.stein import STEIN
from postmarg.posterior.scores.conditional.laws import ConditionalLaws
from postmarg.posterior.scores.quantity import Quantity
from postmarg.posterior.tables.averages import controlled_means
from postmarg.posterior.tables.grid import subdivide

NARROWEST = 5  # laws, which place a cusp or a pole and measure its width
SHARP = 0.1  # of the median width: the narrowest laws then make a peak that no draw resolves
# The knots are at most this far apart on the asinh scale, and in normal score, added together.
ASINH_STEP, SCORE_STEP = 0.7, 0.3
MOST_KNOTS = 160
OUTER_SCORES, LEAST_REACH = 1.5, 0.05  # past the outermost draws: in normal score, and at least on the working scale
# Set with benchmarks/calibration.py: the draws, with laws narrower than any seen, that a sample may lack. And the
# number of distinct draws past which the error from other unseen draws counts for less, as its fourth root.
NARROWER, SHORT_RUN = 2.0, 400
TAIL_ERROR = 0.5  # the relative error of the mass beyond the knots, which is continued as an exponential
# A logarithm needs a positive estimate. So none goes under this share of its terms' size, or of its error if less.
LEAST_SHARE = 0.2
FAINT = 1e-13  # a density on the working scale that counts as none
VALUES_AT_ONCE = 2**20

NOTE = "Conditional Monte Carlo: the mean of its density along one parameter, given the rest of each draw."
POLE = (
    "The density has a sharp peak at {:g}, which may be a cusp or a pole. "
    "Within {:.1g} of it, the draws cannot tell its height."
)


def fit(job: Job, settings: Settings) -> Fit | None:
    """Return the estimate, if the quantity has conditional laws."""
    quantity, laws = job.quantity, job.quantity.laws
    if laws is None or job.controls is None:
        return None
    weights = settings.weights[:: laws.stride] / settings.weights[:: laws.stride].mean()
    scale, is_sharp = _scale(laws, quantity.support)
    x = scale.draws(quantity.support.unconstrain(quantity.support.inside(quantity.values)))
    knots = _knots(x, np.arcsinh((laws.reach() - scale.centre) / scale.spread))
    targets = targets_of(quantity.values, settings.weights, None)
    columns = _averages(laws, scale, knots, _along_the_line(targets, quantity, laws), job.controls, weights)
    curve = _curve(scale, knots, *columns[:, : len(knots)])
    curve = error_terms.added(curve, _narrower_laws(curve, laws))
    seen, notes = np.array([[x.min(), x.max()]]), [NOTE]
    if has_pole := is_sharp and bool(x.min() < -1 and x.max() > 1):
        below, middle, above = scale.inverse(np.array([-1.0, 0, 1]))
        notes.append(POLE.format(np.round(middle, -int(np.floor(np.log10(above - below)))) + 0.0, (above - below) / 2))
    moments = targets.moments(columns[0, len(knots) :], columns[1:, len(knots) :])
    # The share of the draws below the median measures how many independent ones they are worth.
    error = stderr_of(batch_mean(x < np.median(x), settings.weights)[1])
    too_noisy = is_worse_than_counting(curve, 0.25 / float(error + 1e-300) ** 2)
    curve = replace(error_terms.added(curve, error_terms.skewness(curve)), seen=seen, has_pole=has_pole)
    return Fit(curve, "conditional", notes=tuple(notes), too_noisy=too_noisy, moments=moments)


def _scale(laws: ConditionalLaws, support: Support) -> tuple[Scale, bool]:
    """Return an asinh scale about the narrowest laws, and whether they make a cusp or a pole."""
    width = np.abs(laws.slope)
    _, distinct = np.unique(width, return_index=True)  # a repeated draw tells nothing new
    narrow = distinct[:NARROWEST] if len(distinct) > NARROWEST else np.arange(len(width))
    centre = float(np.average(laws.centre[narrow], weights=(width[narrow[0]] / width[narrow]) ** 2))
    spread = float(np.hypot(width[narrow].max(), np.abs(laws.centre[narrow] - centre).max()))
    return Scale(support, support, centre, spread, True), spread < SHARP * float(np.median(width))


def _knots(x: Array, reach: Array) -> Array:
    """Return knots out to the `reach` of the laws, which follow both the working scale and the normal score."""
    scores = np.linspace(-1, 1, 9) * -special.ndtri(1 / len(x))
    levels = np.concatenate([[0], special.ndtr(scores[1:-1]), [1]])
    quantiles = np.quantile(np.unique(x), levels)
    # The laws reach well past the draws, and a tail that is merely continued would spoil the outer quantiles.
    ends = np.array([min(reach[0], x.min() - LEAST_REACH), max(reach[1], x.max() + LEAST_REACH)])
    # Knots must not crowd into a short outer stretch: the tail beyond falls at least as fast as they are dense.
    per_unit = (np.diff(scores) / np.diff(quantiles))[[0, -1]]
    below, above = np.minimum(per_unit * np.abs(ends - quantiles[[0, -1]]), OUTER_SCORES)
    quantiles = np.concatenate([ends[:1], quantiles, ends[1:]])
    scores = np.concatenate([scores[:1] - below, scores, scores[-1:] + above])
    measure = quantiles / ASINH_STEP + scores / SCORE_STEP
    even = np.linspace(measure[0], measure[-1], min(int(np.ptp(measure)) + 2, MOST_KNOTS))
    return interpolate.PchipInterpolator(measure, quantiles)(even)


def _averages(
    laws: ConditionalLaws, scale: Scale, knots: Array, targets: Array, controls: list[Array], weights: Array
) -> Array:
    """Return a column for the density at each knot, on the working scale, and then one for each row of `targets`.

    The rows are the estimate, its deviations, and the error from draws that the sample lacks.
    """
    u, stretch = scale.centre + scale.spread * np.sinh(knots), scale.spread * np.cosh(knots)
    discount = min(SHORT_RUN / len(np.unique(laws.centre + laws.slope)), 1) ** 0.25
    parts = []
    for own in np.array_split(np.arange(len(knots)), len(knots) * len(weights) // VALUES_AT_ONCE + 1):
        terms = np.empty((len(own) + len(targets), len(weights)), dtype=np.float32)
        terms[: len(own)], terms[len(own) :] = laws.terms(u[own], stretch[own]), targets
        mean, deviations, unseen = controlled_means(terms, controls, weights)
        size = np.abs(terms[: len(own)]) @ weights.astype(np.float32) / len(weights)
        least = LEAST_SHARE * np.minimum(size, np.hypot(stderr_of(deviations), unseen)[: len(own)]) + FAINT
        mean[: len(own)] = np.maximum(mean[: len(own)], least)
        columns = np.vstack([mean, deviations, unseen * discount])
        parts.append(columns[:, : len(own)])
    return np.hstack([*parts, columns[:, len(own) :]])


def _curve(scale: Scale, knots: Array, density: Array, *errors: Array) -> Curve:
    """Interpolate the log density by a cubic spline, and its relative errors by straight lines."""
    log_density, widths = np.log(density), np.diff(knots)
    pieces = interpolate.CubicSpline(knots, log_density).c[::-1].T * widths[:, None] ** np.arange(4)
    relative = np.array(errors) / density
    # A quintic shows how far the cubic may be off between the knots.
    rough = np.abs(
        interpolate.make_interp_spline(knots, log_density, k=5)(knots[:-1] + widths / 2) - pieces @ 0.5 ** np.arange(4)
    )
    log_q = LogSpline(knots, pieces.copy()).with_tails((-np.inf, np.inf), (False, False))
    nodes = subdivide(log_q.knots)
    rows = interpolate.make_interp_spline(knots, relative, k=1, axis=1)(np.clip(nodes, knots[0], knots[-1]))
    beyond = [TAIL_ERROR * (nodes < knots[0]), TAIL_ERROR * (nodes > knots[-1])]
    # The unseen error is one row on each side of the centre, so that it does not cancel in the normalisation.
    local = np.interp(nodes, knots[:-1] + widths / 2, rough)
    deviations = np.vstack([rows[:-1], rows[-1] * (nodes < 0), rows[-1] * (nodes > 0), *beyond])
    return normalised(Curve(scale, log_q, np.ones(len(nodes)), deviations, knots[None, [0, -1]], (False, False), local))


def _narrower_laws(curve: Curve, laws: ConditionalLaws) -> error_terms.Term:
    """The error of a draw that the sample lacks, whose law would be narrower than any that it has."""
    widths, nodes, scale = np.unique(np.abs(laws.slope)), curve.nodes, curve.scale
    least, fifth = widths[0], widths[:NARROWEST][-1]
    distance = scale.spread * np.sinh(nodes)
    # If the narrowest laws are alike, the width does not go on towards zero.
    height = NARROWER * (1 - least / fifth) / len(widths) * np.exp(-((distance / fifth) ** 2) / 2)
    error = height / np.hypot(distance, least / NARROWEST) * scale.spread * np.cosh(nodes)
    return error_terms.Term(
        local=np.minimum(error * np.exp(-np.maximum(curve.log_q(nodes), np.log(FAINT))), curve.ratio)
    )


def _along_the_line(targets: Targets, quantity: Quantity, laws: ConditionalLaws) -> Array:
    """Return terms for the moments. T + b g + b′ is the mean of T along the line, if T is quadratic and t normal."""
    law = laws.law
    below, middle, above = (targets(quantity.support.constrain(laws.centre + laws.slope * t)) for t in (-1, 0, 1))
    rise, bend = (above - below) / 2, (above + below) / 2 - middle
    return targets(quantity.values[:: laws.stride]) + (rise + bend * law.t) * law.score + bend


def best_from_gradients(job: Job, settings: Settings) -> Iterator[Fit]:
    """Yield conditional Monte Carlo first where that is the more precise, and then the fits of "stein"."""
    conditioned, others = fit(job, settings), STEIN.fits(job, settings)
    if conditioned is None:
        return others
    first = next(others, None)
    if first is None:
        return iter([conditioned])
    errors = [typical_error(own.density.as_curve()) for own in (conditioned, first)]
    is_better = not conditioned.too_noisy and (first.too_noisy or errors[0] < errors[1])
    return chain([conditioned] if is_better else [], [first], others)


def _fits(job: Job, settings: Settings) -> Iterator[Fit]:
    """Yield the estimate where there are conditional laws, and then those of "stein"."""
    if found := fit(job, settings):
        yield found
    yield from STEIN.fits(job, settings)


# Its own variance is far below that of the draws, unless the conditional laws are narrow.
CONDITIONAL = Method(
    "conditional",
    "postmarg, conditional",
    _fits,
    needs_gradients=True,
    uses_laws=True,
    is_smooth=True,
    variance_allowed=3.0,
)
