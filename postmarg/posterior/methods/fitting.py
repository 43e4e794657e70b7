"""Fit one quantity, from its gradients or from its draws alone, with every term of the error."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from postmarg.core.batches import stderr_of
from postmarg.core.types import Array
from postmarg.posterior.controls.regression import Surroundings, denoise
from postmarg.posterior.density.curve import Curve, curve_on_mesh, node_masses
from postmarg.posterior.density.mesh import Mesh, Scores, build_mesh
from postmarg.posterior.density.published import Published
from postmarg.posterior.density.scale import Scale
from postmarg.posterior.density.spline import at_nodes
from postmarg.posterior.diagnostics import identities
from postmarg.posterior.logspline.fit import Pilot, fit_pilot, loosened, pilot_noise
from postmarg.posterior.logspline.layout import Layout, Piece, Sample
from postmarg.posterior.logspline.scale_choice import Candidate, rank_for_draws, rank_for_gradients
from postmarg.posterior.methods import error_terms
from postmarg.posterior.methods.correction import correct

FEWEST_FOR_CONTROLS = 100
TOO_NOISY = 5.0  # noise sd of the score samples, times the sd of x, at which "stein" is no better than a KDE
WORSE_THAN_COUNTING = 1.5  # a ratio of errors; useless gradients give one, and 32 batches measure it to 13%
CLEARLY_WORSE = 3.0  # a ratio of errors that is worth giving up the density on a bound for
NEGLIGIBLE = 0.01  # the probability under which a rival is not worth fitting
# Set with benchmarks/calibration.py. No candidate is exactly right, so the evidence overstates their differences.
TEMPERATURE = 2.0
# Draws cannot tell an exponent of one at a bound from one nearby, so the fit that leaves it free always counts.
LEAST_WITHOUT_BOUNDS = 0.15
# The penalty of the looser fit is divided by the first, or by the second if the shape has called for asinh.
LOOSER, LOOSER_IF_SQUASHED = 100, 3000

SEPARATE_MODES = (
    "The modes are separated by a gap, so gradients cannot weigh them. "
    "Their weights come from the share of draws in each, and the band includes that error."
)
FINITE_AT_BOUND = (
    "The draws reach a bound, so the density is taken to be finite there. "
    "Draws alone cannot rule out a spike or a drop very close to it."
)


@dataclass(frozen=True, eq=False)
class Fit:
    """A density and how it was found.

    Attributes
    ----------
    z : float
        The largest z-score of the gradient identities.
    strays : int
        The number of far draws that were left out.
    too_noisy : bool
        Whether the gradients add nothing to the draws.
    """

    density: Curve | Published
    method: str
    z: float = 0.0
    notes: tuple[str, ...] = ()
    strays: int = 0
    too_noisy: bool = False


def from_draws(sample: Sample, with_edges: Sample | None, fineness: int) -> Fit:
    """Return the log-spline with the best evidence, with at least `fineness` times the usual knots."""
    candidates = rank_for_draws(sample, with_edges)
    best = _at_least(candidates[0].layout, fineness)
    curve = error_terms.with_rivals(_log_spline(best), _rivals(candidates, best))

    finer = best if best.fineness > 1 else next(c.layout for c in candidates if c.layout.fineness > 1)
    factor = LOOSER_IF_SQUASHED if finer.scale.squash else LOOSER
    looser = finer.joined([_smooth(finer.scale, piece, loosened(piece.pilot, factor)) for piece in finer.pieces])
    curve = error_terms.with_fine_detail(curve, looser)

    # The weights' share of the time is taken out: in a tail, it is the number of draws that counts.
    time = max(1.0, *(piece.pilot.count_time / float(np.mean(piece.mesh.weights**2)) for piece in best.pieces))
    curve = error_terms.with_sparse_tails(curve, np.concatenate([piece.mesh.x for piece in best.pieces]), time)
    notes = [SEPARATE_MODES] if len(best.pieces) > 1 else []
    notes += [FINITE_AT_BOUND] if _keeps_a_bound(best) and not sample.is_angle else []
    return Fit(error_terms.with_skew(curve), "smooth", notes=tuple(notes), strays=sample.strays)


def from_gradients(sample: Sample, score: Array, around: Surroundings, method: str, fineness: int) -> Fit:
    """Return "smooth" if that is the method, and otherwise "stein", on the best scale."""
    candidates, exponent_doubt = rank_for_gradients(sample, score)
    curve, fit = _with_scores(_at_least(candidates[0].layout, fineness), score, around, method)
    if exponent_doubt > NEGLIGIBLE:
        free = next(c.layout for c in candidates if not _keeps_a_bound(c.layout))
        rival, rival_fit = _with_scores(free, score, around, method)
        # Noise that is even on the logarithmic scale grows as 1/d on the one that keeps the bound.
        if _typical_error(curve) > CLEARLY_WORSE * _typical_error(rival):
            curve, fit = rival, rival_fit
        else:
            curve = error_terms.with_rivals(curve, [(min(exponent_doubt, 0.5), rival)])
    return replace(fit, density=error_terms.with_skew(curve))


def published(sample: Sample, score: Array, shift: float) -> Fit:
    """Return the published estimator. The working scale serves only its grid and its checks."""
    scale = rank_for_gradients(sample, score)[0][0].layout.scale
    below, above = np.isfinite(scale.ends)
    mesh = build_mesh(scale.draws(sample.u), sample.weights, scale.ends, (below, above))
    z = identities.identity_z(mesh, scale.scores(sample.u, score))
    return Fit(Published(scale, sample.u, score, sample.weights, shift), "sensitivity", z)


def _at_least(layout: Layout, fineness: int) -> Layout:
    return replace(layout, fineness=fineness) if fineness > layout.fineness else layout


def _keeps_a_bound(layout: Layout) -> bool:
    return bool(np.isfinite(layout.scale.ends).any())


def _rivals(candidates: list[Candidate], best: Layout) -> list[tuple[float, Curve]]:
    """Return the other fits that the draws cannot rule out, each with its probability."""
    probabilities = special.softmax([candidate.evidence / TEMPERATURE for candidate in candidates])
    if _keeps_a_bound(best) and not best.sample.is_angle:
        free = [_keeps_a_bound(candidate.layout) for candidate in candidates].index(False)
        probabilities[free] = max(probabilities[free], LEAST_WITHOUT_BOUNDS)
    return [
        (probability, _log_spline(candidate.layout))
        for probability, candidate in zip(probabilities, candidates, strict=True)
        if probability > NEGLIGIBLE and candidate.layout is not best
    ]


def _log_spline(layout: Layout) -> Curve:
    return layout.joined([_piece_from_draws(layout.scale, piece) for piece in layout.pieces])


def _piece_from_draws(scale: Scale, piece: Piece) -> Curve:
    return error_terms.with_hidden_features(_smooth(scale, piece, piece.pilot), piece.worth)


def _with_scores(layout: Layout, score: Array, around: Surroundings, method: str) -> tuple[Curve, Fit]:
    """Fit each stretch between gaps on its own."""
    scale, score, separate = layout.scale, layout.scale.scores(layout.sample.u, score), len(layout.pieces) > 1
    curves, z, too_noisy = [], 0.0, False
    for piece in layout.pieces:
        mesh = piece.mesh
        if len(mesh.x) < FEWEST_FOR_CONTROLS:
            curves.append(_piece_from_draws(scale, piece))
            continue
        samples, influence = denoise(mesh, score[piece.rows], around.take(piece.rows))
        pilot = fit_pilot(mesh, samples)
        ratio, noise = correct(mesh, samples.samples, influence, pilot)
        if method == "smooth":
            curve = error_terms.with_distance_to_unbiased(_smooth(scale, piece, pilot), mesh, ratio)
        else:
            curve = curve_on_mesh(scale, mesh, piece.ends, pilot.cubics(pilot.theta), ratio, noise)
            curve = error_terms.with_empty_stretches(error_terms.with_kinks(curve), mesh, pilot.count_time)
        curves.append(error_terms.with_unseen_tails(curve, mesh, pilot.strength**-0.5))
        z = max(z, identities.identity_z(mesh, samples.samples))
        too_noisy |= not separate and _noise_level(mesh, samples) > TOO_NOISY
        too_noisy |= _is_worse_than_counting(curves[-1], len(mesh.x) / max(pilot.count_time, 1))
    curve, notes = layout.joined(curves), (SEPARATE_MODES,) if separate else ()
    return curve, Fit(curve, "smooth" if method == "smooth" else "stein", z, notes, layout.sample.strays, too_noisy)


def _is_worse_than_counting(curve: Curve, worth: float) -> bool:
    """Say whether the cdf is on average less precise than the share of `worth` independent draws would be."""
    masses = np.vstack([curve.ratio, curve.noise]) * node_masses(curve.log_q)
    below = np.cumsum(masses, axis=1)
    p = np.clip(below[0], 0.05, 0.95)
    return not masses[0] @ (stderr_of(below[1:]) / np.sqrt(p * (1 - p) / worth)) < WORSE_THAN_COUNTING


def _typical_error(curve: Curve) -> float:
    """Return the integral of the density's standard error."""
    return float(node_masses(curve.log_q) @ stderr_of(curve.noise))


def _noise_level(mesh: Mesh, scores: Scores) -> float:
    sd = np.sqrt(scores.variance) * mesh.spread
    return float(np.minimum(sd, 4 * TOO_NOISY) @ mesh.interval_counts / mesh.interval_counts.sum())


def _smooth(scale: Scale, piece: Piece, pilot: Pilot) -> Curve:
    noise = at_nodes(pilot.cubics(pilot_noise(pilot)))
    return curve_on_mesh(scale, piece.mesh, piece.ends, pilot.cubics(pilot.theta), np.ones(noise.shape[1]), noise)
