"""Fit the simplest form that will do, as judged on draws that it has not seen."""

from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from postmarg.core.types import Array
from postmarg.posterior.scores.surrogate import marquardt
from postmarg.posterior.scores.surrogate.form import LogDensity, Smooth
from postmarg.posterior.scores.surrogate.frame import linked, robust_regression
from postmarg.posterior.scores.surrogate.polynomial import Corrected, monomials, terms

UNITS = (12, 24, 48)  # at each stage
MOST_DIMENSIONS = 50  # beyond, the normal law alone leaves no room for units
MOST_IN_UNITS = 1400  # coefficients. A step costs their square
DRAWS_PER_COEFFICIENT = 1.8  # at least. The values have little noise, so far fewer are needed than in statistics
FITTED_PER_COEFFICIENT, FEWEST_FITTED = 4, 2000  # more draws than this would cost time, and add little
BLOCKS, HELD_ONE_IN = 64, 8  # runs of consecutive draws, of which some are never fitted
LONGEST_BLOCK = 200  # draws that are left out together. The cost is their cube
MOST_RAISED = 2.0  # a larger ratio to the error of the runs that were held out comes from a few of their draws
NUDGE = 1e-3  # of an error of the coefficients, for its effect to first order
SEEN = 2.0  # held-out errors. A doubt up to that size is common among the draws, and so is in their residuals
USUAL = 0.98  # the share of the held-out draws whose doubt is taken to be seen
STEPS = 30  # at each stage
CHEAP, CHEAP_STEPS = 150, 100  # with so few coefficients, there is time for the many steps that a thin ridge takes
STALLED = 0.25  # a ratio of held-out errors, from which the first units may have found a poor local optimum
WORTHWHILE = 0.9  # a ratio of held-out errors, for the next stage to be tried
REACH = 4.0  # times the radius of the outermost draw
FLATTEST = 1e-6  # a curvature, where a first guess has none

MOST_MONOMIALS, MOST_CUBIC, MOST_DEGREE = 500, 1000, 8  # beyond, a polynomial costs more to sample than units do
# Held-out errors of log q. The gain over the draws alone is about their inverse square.
EXACT, ENOUGH, NEARLY_NORMAL = 2e-4, 3e-3, 0.015

MILD = 0.25  # the error of the normal law alone. Past it, a polynomial that fits the draws can have peaks beside them

NARROWING = (
    0.25  # the change in the log of a width over one sd, from which a funnel is tried. Chance gives under half that
)
STRAIGHT = 0.05  # the sd of the argument of its unit, which is then nearly a straight line
FUNNEL_BETTER = 0.2  # a ratio of its error to that of the plain law, for the search to start from it
MEAN_LOG_SIZE = -0.635  # E log |z| for a normal z

Form = TypeVar("Form", bound=marquardt.Model)
Growing = TypeVar("Growing", Smooth, LogDensity)


@dataclass(frozen=True, eq=False)
class Fitted(Generic[Form]):
    """A fit, with its residual at each draw: as it is, and as it would be had the draw not been fitted.

    `wobbles` are random errors of its coefficients. `plain_error` is that of a plain normal or t law.
    `usual_spread` is the `spread` that few of the held-out draws exceed.
    """

    form: Form
    residuals: Array
    held_out: Array
    wobbles: Array
    plain_error: float = 0.0
    usual_spread: float = SEEN

    @property
    def error(self) -> float:
        """The root mean square of the held-out residuals."""
        return marquardt.size_of(self.held_out)

    def spread(self, z: Array) -> Array:
        """Return the error of the fit at some points that the wobbles give, in held-out errors."""
        start, values = self.form.coefficients, self.form(z)
        changes = [self.form.with_coefficients(start + NUDGE * self.error * row)(z) - values for row in self.wobbles]
        return np.sqrt(np.mean(np.square(changes), axis=0)) / (NUDGE * self.error + 1e-300)

    def doubt(self, z: Array) -> Array:
        """Return how much less sure the fit is at some points than the residuals show, as it is far from the draws."""
        return np.clip((self.spread(z) / self.usual_spread - 1) * SEEN * self.error, 0, 1)


def fewest_draws(size: int) -> int:
    """Return the distinct draws that the smallest surrogate in some dimension needs."""
    return 3 * (size + 1) * (size + 4) // 2 + 2 * BLOCKS


def _plain_law(z: Array, log_p: Array, tail: float | None) -> LogDensity:
    """Return the normal law, or the t law, that a regression on the products of z gives."""
    size, (target, weights) = z.shape[1], linked(log_p, tail)
    some = _thinned(np.arange(len(z)), size * size // 2)
    found = robust_regression(monomials(z[some], 2), target[some], weights[some], rounds=4)
    slope, curvature = found[1 : 1 + size], np.zeros((size, size))
    curvature[np.triu_indices(size)] = -found[1 + size :]
    values, vectors = np.linalg.eigh(curvature + curvature.T)
    # Each direction that is curved enough gets its own peak, and the rest a plain slope.
    values, along = np.maximum(values, FLATTEST), slope @ vectors
    peak = vectors @ np.where(np.abs(along) < REACH * size * values, along / values, 0)
    root = np.linalg.cholesky((vectors * values) @ vectors.T)
    smooth = Smooth.plane(0.0, (slope - root @ root.T @ peak) * (tail is None))
    reach = REACH * float(np.sqrt(np.sum(z * z, axis=1).max()))
    law = LogDensity(smooth, root, -peak @ root, np.empty((0, size)), np.empty(0), np.ones(size), tail, reach)
    return law.with_coefficients(np.append(np.median(log_p - law(z)), law.coefficients[1:]))


def _funnel(normal: LogDensity, z: Array, log_p: Array, free: Array) -> LogDensity | None:
    """Return a fit with one unit, if the draws narrow along some direction. Random units seldom find that."""
    rows, size = _thinned(free, len(normal.coefficients) // 2), z.shape[1]
    design = np.column_stack([np.ones(len(rows)), z[rows]])
    found = np.linalg.lstsq(design, np.log(np.abs(z[rows] - np.median(z[rows], axis=0)) + 1e-3))[0]
    directions, strengths, shares = np.linalg.svd(found[1:] * ~np.eye(size, dtype=bool))
    log_widths = strengths[0] * shares[0]
    if (most := log_widths[np.argmax(np.abs(log_widths))]) ** 2 < NARROWING**2:
        return None
    smooth = Smooth(0.0, -log_widths.sum() * directions[:, 0], STRAIGHT * directions[:, :1], np.zeros(1), np.zeros(1))
    root = np.diag(np.exp(MEAN_LOG_SIZE - found[0]))
    shape = np.zeros((1, size)), np.array([-most / STRAIGHT]), log_widths / most
    law = LogDensity(smooth, root, -np.median(z[rows], axis=0) @ root, *shape, None, normal.reach)
    law = law.with_coefficients(np.append(np.median(log_p - law(z)), law.coefficients[1:]))
    return marquardt.fitted(law, z[rows], log_p[rows], STEPS, EXACT)


def best_surrogate(z: Array, log_p: Array, tail: float | None) -> Fitted[LogDensity] | Fitted[Corrected]:
    """Fit a log density to distinct draws, in the order of their chains. `tail` is a first guess at λ."""
    (free, held), plain = _split(len(z)), _plain_law(z, log_p, tail)
    error = marquardt.size_of(log_p - plain(z))
    if tail is None and EXACT < error < MILD and (degree := _degree(z.shape[1], len(free))):
        rows, radius = _thinned(free, terms(z.shape[1], degree)), plain.reach / REACH
        found = robust_regression(monomials(z[rows], degree), log_p[rows] - plain(z[rows]))
        corrected = Corrected(plain, degree, radius, found)
        if marquardt.size_of(log_p[held] - corrected(z[held])) < NEARLY_NORMAL:
            return replace(_judged(corrected, z, log_p, rows), plain_error=error)
    # Along a curved ridge the best normal law is flat, and from there r has no slope that could bend it.
    unit = replace(plain, smooth=Smooth.plane(0.0, 0 * plain.shift), root=np.eye(z.shape[1]), shift=0 * plain.shift)
    unit = replace(unit, tail=None)  # the arms of a ridge also pass for a heavy tail
    restart = unit.with_coefficients(np.append(np.median(log_p - unit(z)), unit.coefficients[1:]))
    start = plain
    if error > MILD and (funnel := _funnel(restart, z, log_p, free)):
        start = funnel if marquardt.size_of(log_p[held] - funnel(z[held])) < FUNNEL_BETTER * error else plain
    fit = grown(start, z, log_p, ENOUGH, restart=restart)
    return replace(fit, plain_error=error if len(fit.form.bends) else fit.error)


def grown(
    form: Growing, z: Array, target: Array, enough: float, most_units: int = UNITS[-1], restart: Growing | None = None
) -> Fitted[Growing]:
    """Fit ever more units, until the error is under `enough` or more do not help.

    If the first units leave a large error, they are also tried from `restart`.
    """
    (free, held), rng = _split(len(z)), np.random.default_rng(0)  # a fixed seed, so the same trace gives the same fit
    one = form.with_units(1, rng)
    each = len(one.with_units(2, np.random.default_rng(0)).coefficients) - len(one.coefficients)
    plain = len(one.coefficients) - each
    room: int = max(int(min(MOST_IN_UNITS, len(free) / DRAWS_PER_COEFFICIENT - plain) // each), 0)
    best, best_rows, least, usual = form, free, np.inf, np.inf
    for units in sorted({0, *(min(own, room, most_units) for own in UNITS)}):
        form = form.with_units(units, rng)
        rows = _thinned(free, len(form.coefficients))
        if units and len(rows) < len(free):  # the few draws that it misses most teach it most
            rows = np.union1d(rows, free[np.argsort(-np.abs(target[free] - form(z[free])))[: len(rows) // 4]])
        steps = CHEAP_STEPS if (is_cheap := len(form.coefficients) < CHEAP) else STEPS
        form = marquardt.fitted(form, z[rows], target[rows], steps, enough / 4)
        error, before = marquardt.size_of(target[held] - form(z[held])), least
        if restart and units and error > (NEARLY_NORMAL if is_cheap else max(STALLED * before, MILD / 2)):
            other = marquardt.fitted(restart.with_units(units, rng), z[rows], target[rows], steps, enough / 4)
            if (own := marquardt.size_of(target[held] - other(z[held]))) < error:
                form, error = other, own
        restart = None if units else restart
        if error < least or not units:
            best, best_rows, least = form, rows, error
        # A few outer draws can decide the error, while the rest still gain.
        usual, usual_before = marquardt.typical(target[held] - form(z[held])), usual
        if least < enough or (units > UNITS[0] and error > WORTHWHILE * before and usual > WORTHWHILE * usual_before):
            break
    return _judged(best, z, target, best_rows)


def _judged(form: Form, z: Array, target: Array, fitted: Array) -> Fitted[Form]:
    """Attach the residuals to a form that was fitted to some rows."""
    free, held = _split(len(z))
    residuals = target - np.concatenate([form(part) for part in np.array_split(z, len(z) // FEWEST_FITTED + 1)])
    held_out, block = residuals.copy(), min(-(-len(fitted) // BLOCKS), LONGEST_BLOCK)
    held_out[fitted], wobbles = marquardt.uncertainty(form, z[fitted], target[fitted], block)
    # A linearised fit may flatter itself, and a draw that was passed over lies between fitted ones of its chain.
    for rows in filter(len, (fitted, np.setdiff1d(free, fitted))):
        sizes = (marquardt.typical, marquardt.size_of)
        held_out[rows] *= np.clip(
            max(size(residuals[held]) / (size(held_out[rows]) + 1e-300) for size in sizes), 1, MOST_RAISED
        )
    fit = Fitted(form, residuals, held_out, wobbles)
    return replace(fit, usual_spread=max(float(np.quantile(fit.spread(z[held]), USUAL)), SEEN))


def _split(count: int) -> tuple[Array, Array]:
    """Return the draws that may be fitted, and those that are held out."""
    is_held = np.arange(count) * BLOCKS // count % HELD_ONE_IN == HELD_ONE_IN // 2
    return np.flatnonzero(~is_held), np.flatnonzero(is_held)


def _degree(size: int, count: int) -> int:
    """Return the highest degree that the draws and the time allow, or zero if not even a cubic fits."""
    most = {k: min(MOST_CUBIC if k == 3 else MOST_MONOMIALS, count / 4) for k in range(3, MOST_DEGREE + 1)}
    return max((degree for degree in most if terms(size, degree) <= most[degree]), default=0)


def _thinned(rows: Array, coefficients: int) -> Array:
    most = max(FITTED_PER_COEFFICIENT * coefficients, FEWEST_FITTED)
    return rows[np.linspace(0, len(rows) - 1, min(most, len(rows))).astype(np.intp)]
