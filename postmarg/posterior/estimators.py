"""From one quantity to its marginal: choose the estimator, run it, and check it."""

from dataclasses import dataclass, replace

import numpy as np

from postmarg.core.batches import Z_LIMIT, batch_mean
from postmarg.core.types import Array
from postmarg.posterior import checks, kde, shape
from postmarg.posterior.controls import Surroundings, denoise
from postmarg.posterior.curve import Curve, curve_on_mesh, join
from postmarg.posterior.marginal import Marginal
from postmarg.posterior.mesh import Mesh, Scores, build_mesh
from postmarg.posterior.pilot import fit_pilot, pilot_noise
from postmarg.posterior.published import Published
from postmarg.posterior.quantity import Pivot, Quantity
from postmarg.posterior.scale import Scale, working_scale
from postmarg.posterior.spline import at_nodes
from postmarg.posterior.stein import correct

METHODS = ("auto", "stein", "smooth", "sensitivity", "kde")
FEWEST_FOR_CONTROLS = 100
TOO_NOISY = 5.0  # noise sd of the score samples, times the sd of x, at which "stein" is no better than a KDE

SEPARATE_MODES = (
    "The modes are separated by a gap, so gradients cannot weigh them. "
    "Their weights come from the share of draws in each, and the band includes that error."
)
FINITE_AT_BOUND = (
    "The draws reach a bound, so the density is taken to be finite there. "
    "Draws alone cannot rule out a spike or a drop very close to it."
)
NOISY = "The gradients are very noisy for this quantity, so the smooth curve is used: it has the smaller error."
STRAYS = (
    "{} draw(s) lie far from all the others and were left out. "
    "Remove any warm-up from the trace, and look for a mode that the chains barely visited."
)
MISFIT = "No smooth density fits these draws. Look at their histogram for spikes or jumps."
FALLBACK = "Estimated from draws alone instead."


@dataclass(frozen=True, eq=False)
class Settings:
    """What the marginals of one call share."""

    method: str
    shift: float
    weights: Array
    chain_lengths: tuple[int, ...]
    problems: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class _Fit:
    density: Curve | Published
    method: str
    z: float = 0.0
    notes: tuple[str, ...] = ()
    problem: str = ""


def estimate(label: str, quantity: Quantity, around: Surroundings | None, fault: str, settings: Settings) -> Marginal:
    """Return the marginal of a quantity. `fault` is what is already known to be wrong with its gradients."""
    values, weights, method = quantity.values, settings.weights, settings.method
    ordered = np.sort(values)
    problems = [*settings.problems, *checks.chain_notes(values, ordered, settings.chain_lengths)]
    problems.append(shape.atom_note(values, ordered))
    insists = method in ("stein", "sensitivity")

    fit = None
    if method == "kde":
        fit = _Fit(kde.kde_curve(values, weights, quantity.support), "kde", notes=(kde.NOTE,))
    elif quantity.pivot and (insists or not fault):
        fit = _with_gradients(quantity, quantity.pivot, around, settings)
        if fit.z > Z_LIMIT:
            fault = fault or checks.identity_note(fit.z)
            fit = fit if insists else None
    if fit is None:
        fit = _from_draws(quantity, ordered, weights)
        fit = replace(fit, notes=(FALLBACK if fault else quantity.note, *fit.notes))

    problems = [note for note in (fault, *problems, fit.problem) if note]
    notes = (*problems, *filter(None, fit.notes))
    scores = np.stack([quantity.pivot.u, quantity.pivot.score]) if problems and quantity.pivot else None
    return Marginal(label, fit.method, not problems, notes, fit.density, values, weights, scores=scores)


def _from_draws(quantity: Quantity, ordered: Array, weights: Array) -> _Fit:
    support, note = shape.with_visible_bounds(quantity.support, ordered)
    scale, x, _ = working_scale(support, support.unconstrain(support.inside(quantity.values)), None, weights)
    fit = _fit_pieces(scale, x, None, None, weights, "smooth")
    if fit.z > Z_LIMIT:
        fit = replace(fit, problem=MISFIT)
    return replace(fit, notes=(note, *fit.notes, FINITE_AT_BOUND if np.isfinite(scale.ends).any() else ""))


def _with_gradients(quantity: Quantity, pivot: Pivot, around: Surroundings | None, settings: Settings) -> _Fit:
    weights = settings.weights
    scale, x, score = working_scale(quantity.support, pivot.u, pivot.score, weights)
    if settings.method != "sensitivity":
        return _fit_pieces(scale, x, score, around, weights, settings.method)
    assert score is not None
    below, above = np.isfinite(scale.ends)
    z = checks.identity_z(build_mesh(x, weights, scale.ends, (below, above)), score)
    return _Fit(Published(scale, pivot.u, pivot.score, weights, settings.shift), "sensitivity", z)


def _fit_pieces(
    scale: Scale, x: Array, score: Array | None, around: Surroundings | None, weights: Array, method: str
) -> _Fit:
    """Fit each stretch between gaps on its own, and mix them by their shares of the draws."""
    (cuts, piece), (low, high) = shape.pieces(x), scale.ends
    edges = [low, *cuts, high]
    curves, z, notes = [], 0.0, [SEPARATE_MODES] * bool(len(cuts))
    for index in range(len(cuts) + 1):
        mine = slice(None) if piece is None else piece == index
        ends = (edges[index], edges[index + 1])
        closed = (index == 0 and bool(np.isfinite(low)), index == len(cuts) and bool(np.isfinite(high)))
        mesh = build_mesh(x[mine], weights[mine] / weights[mine].mean(), ends, closed)
        if score is None or len(mesh.x) < FEWEST_FOR_CONTROLS:
            parts = _smooth(mesh, None)
        else:
            assert around is not None
            samples, influence = denoise(mesh, score[mine], around.take(mine))
            z = max(z, checks.identity_z(mesh, samples.samples))
            if method == "auto" and not len(cuts) and _noise_level(mesh, samples) > TOO_NOISY:
                method, parts = "smooth", _smooth(mesh, samples)
                notes.append(NOISY)
            else:
                parts = _smooth(mesh, samples, influence) if method == "smooth" else _stein(mesh, samples, influence)
        curves.append(curve_on_mesh(scale, mesh, ends, *parts))
        z = max(z, checks.misfit_z(mesh, curves[-1]))
    curve, stray = curves[0], np.zeros(1, dtype=bool) if piece is None else piece < 0
    if piece is not None and len(cuts):
        curve = join(curves, *batch_mean(piece == np.arange(len(curves))[:, None], weights * ~stray))
    problem = STRAYS.format(stray.sum()) if stray.any() else ""
    return _Fit(curve, "stein" if method == "auto" else method, z, tuple(notes), problem)


def _noise_level(mesh: Mesh, scores: Scores) -> float:
    sd = np.sqrt(scores.variance) * mesh.spread
    return float(np.minimum(sd, 4 * TOO_NOISY) @ mesh.interval_counts / mesh.interval_counts.sum())


def _stein(mesh: Mesh, score: Scores, influence: Array) -> tuple[Array, Array, Array]:
    pilot = fit_pilot(mesh, score)
    return pilot.cubics(pilot.theta), *correct(mesh, score.samples, influence, pilot)


def _smooth(mesh: Mesh, score: Scores | None, influence: Array | None = None) -> tuple[Array, Array, Array]:
    pilot = fit_pilot(mesh, score)
    noise = at_nodes(pilot.cubics(pilot_noise(pilot)))
    if score is not None and influence is not None:
        # The distance from the unbiased curve reveals a shape that the spline cannot follow.
        noise = np.vstack([noise, correct(mesh, score.samples, influence, pilot)[0] - 1])
    return pilot.cubics(pilot.theta), np.ones(noise.shape[1]), noise
