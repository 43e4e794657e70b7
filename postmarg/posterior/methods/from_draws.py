"""Fit a log-spline to the draws alone, with every term of its error. Every method can fall back on this."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from postmarg.core.types import Array
from postmarg.posterior.density.curve import Curve, curve_on_mesh
from postmarg.posterior.density.scale import Scale
from postmarg.posterior.density.spline import at_nodes
from postmarg.posterior.diagnostics import shape
from postmarg.posterior.inputs.quantity import Quantity
from postmarg.posterior.logspline.layout import Layout, Piece, Sample, sample_of
from postmarg.posterior.logspline.penalised import SplineFit, coefficient_deviations, loosened
from postmarg.posterior.logspline.scale_choice import Candidate, rank_for_draws
from postmarg.posterior.methods import error_terms
from postmarg.posterior.methods.base import KNOT_FACTORS, Fit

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


def fits(quantity: Quantity, weights: Array, reason: str) -> Iterator[Fit]:
    """Yield fits that rest on the stored values and the bounds, and on nothing else from upstream."""
    values, declared = shape.unrounded(quantity.values, quantity.support), quantity.support
    sample = sample_of(declared, declared.unconstrain(declared.inside(values)), weights, quantity.is_angle)
    visible = shape.with_visible_bounds(declared, np.sort(quantity.values))
    with_edges = None
    if visible != declared:
        inside = visible.inside(shape.unrounded(quantity.values, visible))
        with_edges = replace(sample, support=visible, u=visible.unconstrain(inside))
    for knot_factor in KNOT_FACTORS:
        fit = _best_fit(sample, with_edges, knot_factor)
        found = fit.density.scale.support
        edges = "" if found == declared else EDGES.format(found.lower, found.upper)
        yield replace(fit, notes=(reason, edges, *fit.notes))


def _best_fit(sample: Sample, with_edges: Sample | None, knot_factor: int) -> Fit:
    """Return the log-spline with the best evidence, with at least `knot_factor` times the usual knots."""
    candidates = rank_for_draws(sample, with_edges)
    best = candidates[0].layout.with_at_least(knot_factor)
    curve = error_terms.with_rivals(_whole_curve(best), _rivals(candidates, best))

    finer = best if best.knot_factor > 1 else next(c.layout for c in candidates if c.layout.knot_factor > 1)
    factor = LOOSER_WITH_ASINH if finer.scale.asinh else LOOSER
    looser = finer.joined([spline_curve(finer.scale, piece, loosened(piece.spline, factor)) for piece in finer.pieces])
    curve = error_terms.with_fine_detail(curve, looser)

    # The weights' share of the time is taken out: in a tail, it is the number of draws that counts.
    times = [piece.spline.autocorrelation_time / float(np.mean(piece.mesh.weights**2)) for piece in best.pieces]
    x = np.concatenate([piece.mesh.x for piece in best.pieces])
    curve = error_terms.with_sparse_tails(curve, x, max(1.0, *times))
    notes = [SEPARATE_MODES] if len(best.pieces) > 1 else []
    if best.keeps_a_bound and not sample.is_angle:
        notes.append(FINITE_AT_BOUND)
    return Fit(
        error_terms.with_skew(error_terms.with_crossings(curve)), "smooth", notes=tuple(notes), outliers=sample.outliers
    )


def _rivals(candidates: list[Candidate], best: Layout) -> list[tuple[float, Curve]]:
    """Return the other fits that the draws cannot rule out, each with its probability."""
    probabilities = special.softmax([candidate.log_weight / TEMPERATURE for candidate in candidates])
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
    return error_terms.with_hidden_features(spline_curve(scale, piece, piece.spline), piece.effective_draws)


def spline_curve(scale: Scale, piece: Piece, spline: SplineFit) -> Curve:
    """Return a log-spline as a curve, with its sampling error and the bias that its penalty expects."""
    deviations = at_nodes(spline.cubics(coefficient_deviations(spline)))
    ratio = np.ones(deviations.shape[1])
    return curve_on_mesh(scale, piece.mesh, piece.ends, spline.cubics(spline.theta), ratio, deviations)
