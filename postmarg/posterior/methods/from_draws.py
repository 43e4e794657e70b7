"""Fit a log-spline to the draws alone, with every term of its error. Every method can fall back on this."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from postmarg.core.support import Support
from postmarg.posterior.checks import shape
from postmarg.posterior.density.curve import Curve, curve_on_grid
from postmarg.posterior.density.scale import Scale
from postmarg.posterior.density.spline import at_nodes
from postmarg.posterior.fitting import error_terms
from postmarg.posterior.fitting.layout import Layout, Piece, sample_of
from postmarg.posterior.fitting.penalised import SplineFit, coefficient_deviations, loosened
from postmarg.posterior.fitting.scale_choice import Candidate, rank_for_draws
from postmarg.posterior.methods.base import KNOT_FACTORS, Fit
from postmarg.posterior.scores.quantity import Quantity
from postmarg.posterior.tables.order import Order

NEGLIGIBLE_RIVAL = 0.01  # the probability under which a rival is not worth fitting
# Set with benchmarks/calibration.py. No candidate is exactly right, so the evidence overstates their differences.
TEMPERATURE = 2.0
# Draws cannot tell an exponent of one at a bound from one nearby, so the fit that leaves it free always counts.
LEAST_WITHOUT_BOUNDS = 0.15
# The penalty of the looser fit is divided by the first, or by the second if the shape has called for asinh.
LOOSER, LOOSER_WITH_ASINH = 100, 3000

SEPARATE_MODES = (
    "The modes are separated by a gap, so gradients cannot weigh them. "
    "Their weights come from the share of draws in each, and the band includes that error."
)
FINITE_AT_BOUND = (
    "The draws reach a bound, so the density is taken to be finite there. "
    "Draws alone cannot rule out a spike or a drop very close to it."
)
EDGES = "The draws stop abruptly, so the support was taken to be ({:g}, {:g}). Pass bounds= to set it exactly."


def fits(quantity: Quantity, order: Order) -> Iterator[Fit]:
    """Yield fits that rest on the stored values and the bounds, and on nothing else from upstream."""

    def unconstrained(support: Support) -> Order:
        own = order.of(shape.unrounded(quantity.values, support)) if order.has_ties else order
        return own.mapped(support.unconstrain(support.inside(own.values)))

    declared, visible = quantity.support, shape.with_visible_bounds(quantity.support, order)
    sample = sample_of(declared, unconstrained(declared), quantity.is_angle)
    with_edges = None if visible == declared else replace(sample, support=visible, order=unconstrained(visible))
    candidates = rank_for_draws(sample, with_edges)
    for knot_factor in KNOT_FACTORS:
        best = candidates[0].layout.with_at_least(knot_factor)
        found = best.scale.support
        notes = (
            "" if found == declared else EDGES.format(found.lower, found.upper),
            SEPARATE_MODES if len(best.pieces) > 1 else "",
            FINITE_AT_BOUND if best.keeps_a_bound and not sample.is_angle else "",
        )
        yield Fit(_with_every_term(best, candidates), "smooth", notes=notes, outliers=sample.outliers)


def _with_every_term(best: Layout, candidates: list[Candidate]) -> Curve:
    """Return the curve of the chosen layout. The last three terms each build on the band so far."""
    finer = best if best.knot_factor > 1 else next(c.layout for c in candidates if c.layout.knot_factor > 1)
    factor = LOOSER_WITH_ASINH if finer.scale.asinh else LOOSER
    looser = finer.joined([spline_curve(finer.scale, piece, loosened(piece.spline, factor)) for piece in finer.pieces])
    # The weights' share of the time is taken out: in a tail, it is the number of draws that counts.
    time = max(1.0, *(piece.spline.autocorrelation_time / piece.table.mean_square_weight for piece in best.pieces))
    curve, x = _whole_curve(best), np.concatenate([piece.order.values for piece in best.pieces])
    curve = error_terms.added(
        curve, error_terms.rivals(curve, _rivals(candidates, best)), error_terms.fine_detail(curve, looser)
    )
    curve = error_terms.added(curve, error_terms.sparse_tails(curve, x, time))
    curve = error_terms.added(curve, error_terms.crossings(curve))
    return error_terms.added(curve, error_terms.skewness(curve))


def _rivals(candidates: list[Candidate], best: Layout) -> list[tuple[float, Curve]]:
    """Return the other fits that the draws cannot rule out, each with its probability."""
    probabilities = np.exp(
        [(candidate.log_weight - candidates[0].log_weight) / TEMPERATURE for candidate in candidates]
    )
    probabilities /= probabilities.sum()
    if best.keeps_a_bound and not best.sample.is_angle:
        free = [candidate.layout.keeps_a_bound for candidate in candidates].index(False)
        probabilities[free] = max(probabilities[free], LEAST_WITHOUT_BOUNDS)
    return [
        (probability, _whole_curve(candidate.layout))
        for probability, candidate in zip(probabilities, candidates, strict=True)
        if probability > NEGLIGIBLE_RIVAL and candidate.layout is not best
    ]


def _whole_curve(layout: Layout) -> Curve:
    return layout.joined([piece_curve(layout.scale, piece) for piece in layout.pieces])


def piece_curve(scale: Scale, piece: Piece) -> Curve:
    """Return the fit to the draws of one stretch."""
    curve = spline_curve(scale, piece, piece.spline)
    return error_terms.added(curve, error_terms.hidden_features(curve, piece.effective_draws))


def spline_curve(scale: Scale, piece: Piece, spline: SplineFit) -> Curve:
    """Return a log-spline as a curve, with its sampling error and the bias that its penalty expects."""
    deviations = at_nodes(spline.cubics(coefficient_deviations(spline)))
    ratio = np.ones(deviations.shape[1])
    return curve_on_grid(scale, piece.table.grid, piece.ends, spline.cubics(spline.theta), ratio, deviations)
