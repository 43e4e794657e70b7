"""Estimate one pair: from its score samples if that passes the audit, or else from the draws alone."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
from scipy import ndimage, spatial, special

from postmarg.core.batches import batch_of
from postmarg.core.types import Array
from postmarg.posterior.density.curve import Curve
from postmarg.posterior.pairs import checks, penalised
from postmarg.posterior.pairs.controls import first_pass, second_pass
from postmarg.posterior.pairs.penalised import PairSample, PairScores, TensorFit
from postmarg.posterior.pairs.plane import NO_SHEAR, Plane, reach
from postmarg.posterior.pairs.straightening import planes_of
from postmarg.posterior.pairs.surface import Surface
from postmarg.posterior.pairs.tensor import Axis, Tensor
from postmarg.posterior.scores.controls.regressors import Regressors
from postmarg.posterior.tables.grid import grid_of
from postmarg.posterior.tables.order import order_of
from postmarg.posterior.tables.scores import Places, places_of
from postmarg.posterior.tables.table import table_of

# Knot intervals along each axis, as a share of those of a marginal. The cost grows as their fourth power.
WITH_SCORES, DRAWS_ALONE, FINER, BLUNT = 0.82, 0.6, 1.7, 0.4
FEWEST_INTERVALS, MOST_INTERVALS = 6, 28
# The sizes of the error terms were set with benchmarks/pairs.py.
BIAS_ROWS = 24  # random draws of the bias that the penalty expects
BIAS_SHARE = 0.3  # of that expectation, which supposes that the whole surface is as rough as its roughest part
LOOSER, LOOSER_SHARE = 30.0, 0.7  # a fit with so much less penalty shows the bias at a sharp feature
KINK = 0.07  # a spline misses a kink by about this share of the jumps in its third derivative, times the spacing cubed
CONTEST_DRAWS, WORST_MISS = 4096, 25.0  # that choose among planes, and the most that one of them counts against any
SHOWS_AN_EDGE = 0.02  # in log density: about what rounding an edge off costs
REWEIGHTING_STEPS = 4
LEAST_DOUBT = 1e-4  # a mean doubt about a surrogate that is far under the other errors
LOWEST = 50  # draws, by the spline alone, among which the least dense is sought

NO_JOINT_DENSITY = "functions of each other, or too nearly so: most of their draws lie on a curve"
NO_SURFACE = "spread over too many decades, or along too thin a ridge, for a surface: straighten them with derived="
REFITTED = (
    "No surface from the gradients matched the draws: {}. This one is from the draws alone, "
    "and may flatten a feature that is too sharp for it."
)
ROUNDED_OFF = (
    "The draws stop abruptly along an edge that is curved, or along several, and the surface rounds that off. "
    "It is wrong near the edge. Use quantities whose bounds are fixed."
)
TOO_THIN = "No surface could follow the draws, so this one blurs them. Look at a scatter plot for a thin ridge."
MISFIT = "The surface does not match the draws: {}. Look at a scatter plot for a thin ridge, a spike or an edge."


@dataclass(frozen=True, eq=False)
class PairJob:
    """All that one pair needs, as plain arrays with a row for each quantity.

    Attributes
    ----------
    curves : tuple of Curve
        The marginals, whose working scales are used.
    y, u : ndarray
        The draws, on the user's scale and on the unconstrained one.
    stand_in : PairJob, optional
        The same pair in a sample of a surrogate q.
    ratios : ndarray, optional
        With it, q / p at each draw: as it is, and as it would be had that draw not been fitted.
    doubts : ndarray, optional
        And a further relative error of q at each point of its sample.
    """

    curves: tuple[Curve, Curve]
    y: Array
    u: Array
    weights: Array
    scores: Array | None = None
    regressors: tuple[Regressors, ...] = ()
    stand_in: "PairJob | None" = None
    ratios: Array | None = None
    doubts: Array | None = None


@dataclass(frozen=True, eq=False)
class PairFit:
    """A surface, the method that made it, and any check that it fails."""

    surface: Surface
    method: str
    problem: str = ""


def estimate(job: PairJob) -> PairFit | str:
    """Return the first fit that passes the audit, or else the last. If there is none, return the reason."""
    if checks.lie_on_a_curve(np.array([curve.scale.draws(u) for curve, u in zip(job.curves, job.u, strict=True)])):
        return NO_JOINT_DENSITY
    found: PairFit | str = NO_SURFACE
    refitted, rounded = "", None
    with suppress(FloatingPointError, np.linalg.LinAlgError, spatial.QhullError), np.errstate(all="ignore"):
        for surface, method, worth in chain(_through_stand_in(job), _fits(job)):
            # Only a plane that follows a straight edge, or gives up one that was chance, can mend a rounded one.
            if rounded and bool(surface.plane.edge) == bool(rounded.surface.plane.edge):
                continue
            if not checks.has_unit_mass(surface):
                continue
            places = checks.rosenblatt(surface, job.y)
            if misfit := checks.misfit(places, job.y, job.weights):
                found = PairFit(surface, method, MISFIT.format(misfit))
                refitted = refitted if method == "smooth" else REFITTED.format(misfit)
            elif checks.rounds_off_an_edge(surface, job.y, places, job.weights, worth, _edge_limit(method)):
                rounded = rounded or PairFit(surface, method, ROUNDED_OFF)
            else:
                return PairFit(surface, method, refitted if method == "smooth" else "")
        found = _blunt(job) if isinstance(found, str) and not rounded else found
    return rounded or found


def _edge_limit(method: str) -> float:
    return checks.EDGE_Z if method == "smooth" else checks.CLEAR_EDGE_Z


def _through_stand_in(job: PairJob) -> Iterator[tuple[Surface, str, float]]:
    """Yield the first surface that matches the stand-in's own sample, divided by E[q / p | x, v]."""
    if (own := job.stand_in) is None or job.ratios is None:
        return
    with suppress(FloatingPointError, np.linalg.LinAlgError, spatial.QhullError):
        for plane, sample, coefficients, deviations in _splines(own):
            surface = _surface(own, plane, sample, coefficients, deviations)
            places = checks.rosenblatt(surface, own.y)
            if not checks.has_unit_mass(surface) or checks.misfit(places, own.y, own.weights):
                continue
            if checks.rounds_off_an_edge(
                surface, own.y, places, own.weights, sample.effective_draws, checks.CLEAR_EDGE_Z
            ):
                continue
            ends = np.array([axis.knots[[0, -1]] for axis in (sample.tensor.first, sample.tensor.second)])
            x = np.clip(np.nan_to_num(plane.draws(job.u)), ends[:, :1], ends[:, 1:])
            drawn = PairSample(sample.tensor, x, job.weights, sample.tensor.design(x))
            divisor, rows = _log_divisor(drawn, *job.ratios)
            if job.doubts is not None and job.doubts.mean() > LEAST_DOUBT:
                rows = np.concatenate([rows, [_log_divisor(sample, 1 + job.doubts, 1 + job.doubts)[0]]])
            surface = _surface(job, plane, drawn, coefficients - divisor, np.concatenate([deviations, rows]))
            yield surface, "surrogate", drawn.effective_draws
            return


def _fits(job: PairJob) -> Iterator[tuple[Surface, str, float]]:
    """Yield surfaces from the most precise to the safest, each with its method and the worth of the draws."""
    for plane, sample, coefficients, deviations in _splines(job):
        method = "stein" if len(sample.design.entries) > 1 else "smooth"
        yield _surface(job, plane, sample, coefficients, deviations), method, sample.effective_draws


def _splines(job: PairJob) -> Iterator[tuple[Plane, PairSample, Array, Array]]:
    """Yield the coefficients of ever safer log-splines, and their deviations, with the plane and the sample on it."""
    planes = planes_of(job.curves, job.u, job.weights, job.scores is not None)
    if len(planes) > 1:
        planes.sort(key=lambda plane: -_trial(job, plane))
    others = sorted(planes[1:], key=lambda plane: bool(plane.edge) == bool(planes[0].edge))
    attempts = [(planes[0], 1), (planes[0], FINER), *((plane, FINER) for plane in others[:1])]
    for plane, factor in attempts if job.scores is not None else ():
        try:
            yield plane, *_from_scores(job, plane, factor * WITH_SCORES)
        except (FloatingPointError, np.linalg.LinAlgError):  # beside a bound, a score sample may be enormous
            break
    for plane, factor in attempts:
        sample, found = _from_draws(plane, job.u, job.weights, factor * DRAWS_ALONE)
        yield plane, sample, found.coefficients, _deviations(sample, None, found)


def _blunt(job: PairJob) -> PairFit | str:
    """Return a coarse fit on the marginals' own scales, for draws on which every other has a spike."""
    plane = Plane(False, job.curves[0].scale, job.curves[1].scale, None, NO_SHEAR)
    sample, found = _from_draws(plane, job.u, job.weights, BLUNT)
    surface = _surface(job, plane, sample, found.coefficients, _deviations(sample, None, found))
    return PairFit(surface, "smooth", TOO_THIN) if checks.has_unit_mass(surface) else NO_SURFACE


def _from_draws(plane: Plane, u: Array, weights: Array, share: float) -> tuple[PairSample, TensorFit]:
    x = plane.draws(u)
    tensor = _tensor(plane, _places(x, weights, plane), share)
    sample = PairSample(tensor, x, weights, tensor.design(x))
    return sample, penalised.fit(sample, None)


def _trial(job: PairJob, plane: Plane) -> float:
    """Make a coarse fit on a plane. Return the mean log density of the draws, each without its own batch.

    A concave edge is a hole in the slices of one order, where no check sees it. So a plane that shows one gets a start.
    """
    few = slice(None, None, -(-len(job.weights) // CONTEST_DRAWS))
    weights = job.weights[few] / job.weights[few].mean()
    try:
        sample, found = _from_draws(plane, job.u[:, few], weights, DRAWS_ALONE)
    except (FloatingPointError, np.linalg.LinAlgError):
        return -np.inf
    surface = _surface(job, plane, sample, found.coefficients, penalised.sampling_deviations(sample, None, found))
    log_density = surface.log_value(job.y[:, few], batch_of(len(weights)))
    score = checks.edge_score(checks.rosenblatt(surface, job.y[:, few]), weights, sample.effective_draws)
    found = np.average(np.fmax(log_density, np.median(log_density) - WORST_MISS), weights=weights)
    return float(found + SHOWS_AN_EDGE * (score > checks.CLEAR_EDGE_Z))


def _places(x: Array, weights: Array, plane: Plane) -> list[Places]:
    found = []
    for row, ends in zip(x, plane.ends, strict=True):
        (low, high), order = reach(row, ends), order_of(row, weights)
        found.append(places_of(table_of(grid_of(order, ends, (low == ends[0], high == ends[1])), order), order))
    return found


def _tensor(plane: Plane, places: list[Places], share: float) -> Tensor:
    """Space the knots as those of a marginal are, with two more intervals beyond the draws at each open end."""
    axes = []
    for along, ends in zip(places, plane.ends, strict=True):
        grid = along.table.grid
        own = grid.filled[int(not grid.closed[0]) :]
        count = round(share * np.clip(len(own) - 1, FEWEST_INTERVALS / DRAWS_ALONE, MOST_INTERVALS / WITH_SCORES))
        inner = np.interp(np.linspace(0, len(own) - 1, count + 1), np.arange(len(own)), own)
        low, high = reach(np.array(along.table.extent), ends)
        outer = [low, (low + 2 * inner[0]) / 3, (high + 2 * inner[-1]) / 3, high]
        axes.append(Axis(np.unique(np.concatenate([inner, np.compress(~np.repeat(grid.closed, 2), outer)]))))
    return Tensor(axes[0], axes[1], plane.walls if plane.has_walls else None)


def _from_scores(job: PairJob, plane: Plane, share: float) -> tuple[PairSample, Array, Array]:
    """Fit once with the basic controls, for the trend of the scores, and then again with all of them."""
    weights, regressors = job.weights, job.regressors[:: -1 if plane.swapped else 1]
    if job.scores is None or not np.isfinite(raw := plane.scores(job.u, job.scores)).all():
        raise FloatingPointError("The score samples overflow.")
    places = _places(x := plane.draws(job.u), weights, plane)
    tensor = _tensor(plane, places, share)
    sample = PairSample(tensor, x, weights, tensor.design(x, slopes=True))
    samples, residuals = first_pass(x, weights, raw, regressors)
    found = penalised.fit(sample, penalised.with_noise(sample, samples, residuals, np.zeros_like(raw)), rounds=1)
    trend = sample.design.evaluate(found.coefficients)[1:]
    residuals, influence = second_pass(places, raw - trend, regressors)
    scores = penalised.with_noise(sample, trend + residuals, residuals, influence)
    found = penalised.fit(sample, scores, found)
    return sample, found.coefficients, _deviations(sample, scores, found)


def _deviations(sample: PairSample, scores: PairScores | None, found: TensorFit) -> Array:
    """Return the sampling error, the bias that the penalty expects, and the distance to a looser fit."""
    detail = penalised.loosened(sample, scores, found, LOOSER).coefficients - found.coefficients
    return np.concatenate(
        [penalised.sampling_deviations(sample, scores, found), _bias(sample.tensor, found), [LOOSER_SHARE * detail]]
    )


def _bias(tensor: Tensor, found: TensorFit) -> Array:
    return BIAS_SHARE * np.sqrt(found.smoothing) * tensor.solve(found.factor, tensor.penalty_noise(BIAS_ROWS))


def _log_divisor(sample: PairSample, ratios: Array, held_out: Array) -> tuple[Array, Array]:
    """Return log E[q/p | x, v] as coefficients, with deviations. They solve Σ w (ratio / divisor − 1) b = λPc."""
    tensor, design, weights = sample.tensor, sample.design, sample.weights
    variance = np.average((held_out - 1) ** 2, weights=weights) + 1e-16
    variance *= sample.time(
        design.totals((weights * (held_out - 1))[None]),
        weights @ ((held_out - 1) ** 2 * np.sum(design.entries[0] ** 2, axis=1)),
    )
    gram, stiffest = design.gram((weights / variance)[None, None]), penalised.STIFFEST * len(weights) / variance

    def totals(coefficients: Array, ratios: Array = ratios) -> Array:
        return design.totals(
            (weights * (ratios * np.exp(-(design.matrices[0] @ coefficients.ravel())) - 1) / variance)[None]
        )

    coefficients, search = np.zeros(tensor.shape), penalised.FIRST_SEARCH / 2
    start = TensorFit(coefficients, stiffest * np.exp(-search), gram, totals(coefficients).sum(axis=0), gram)
    smoothing = penalised.best_smoothing(tensor, start, search, (0, stiffest))
    factor = tensor.factor(gram + smoothing * tensor.penalty)
    for _ in range(REWEIGHTING_STEPS):
        coefficients = coefficients + tensor.solve(
            factor, totals(coefficients).sum(axis=0) - smoothing * tensor.roughness(coefficients)[1]
        )
    bias = _bias(tensor, replace(start, smoothing=smoothing, factor=factor))
    return coefficients, np.concatenate([tensor.solve(factor, sample.deviations(totals(coefficients, held_out))), bias])


def _surface(job: PairJob, plane: Plane, sample: PairSample, coefficients: Array, deviations: Array) -> Surface:
    """Keep the part of the errors that changes the law of v given x. The rest is the marginal's business."""
    tensor, (left, right) = sample.tensor, (axis.on_rule[0] for axis in (sample.tensor.first, sample.tensor.second))
    given_x = special.softmax(tensor.on_grid(coefficients) + np.log(tensor.areas + 1e-300), axis=1) @ right
    means = np.sum(left @ deviations * given_x, axis=2)
    deviations = deviations - np.linalg.solve(left.T @ left, left.T @ means.T).T[..., None]
    curves = job.curves[::-1] if plane.swapped else job.curves
    surface = Surface(
        plane, curves, tensor, coefficients, deviations.astype(np.float32), _kinks(tensor.second, coefficients)
    )
    at_draws = sample.design.matrices[0] @ coefficients.ravel()
    lowest = np.argpartition(at_draws, LOWEST)[:LOWEST]
    return replace(surface, least_seen=float(np.min(at_draws[lowest] + surface.along_x(sample.x[0, lowest])[0])))


def _kinks(axis: Axis, coefficients: Array) -> Array:
    """Return the error of a spline that is too coarse along v, for each coefficient."""
    spacing = np.diff(axis.knots)
    jumps = np.diff(coefficients @ axis.splines(axis.knots[:-1] + spacing / 2, 3).T)
    errors = KINK * np.abs(jumps) * np.minimum(spacing[1:], spacing[:-1]) ** 3
    return ndimage.uniform_filter1d(np.pad(errors, ((0, 0), (2, 2)), mode="edge"), 2)
