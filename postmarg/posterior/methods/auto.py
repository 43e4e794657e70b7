"""The default, and the surrogate method that it uses where a log density takes the place of gradients."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain

import numpy as np

from postmarg.core.batches import Z_LIMIT
from postmarg.core.support import Support
from postmarg.core.types import Array
from postmarg.posterior.density.cdf import cdf_table
from postmarg.posterior.density.curve import Curve, squared_error, typical_error
from postmarg.posterior.diagnostics.audit import audit
from postmarg.posterior.inputs.quantity import Quantity
from postmarg.posterior.methods import conditional, from_draws
from postmarg.posterior.methods.base import Fit, Job, Method, Settings, StandIn
from postmarg.posterior.methods.stein import STEIN
from postmarg.posterior.moments import estimate as averages

FEWER, FEWEST_SIMULATED = 8, 4000  # a long sample shows a spline's bias at a kink, where an eighth of it may not
# The outermost draws span a third as much as the next three times as many at a jump, as much at a corner, and three
# times as much in a normal tail.
OUTER, TAPERS = 200, 1.5
STRAY = 20  # simulated draws: the mass past the posterior's own that chance can add to twice what the sample has there
ROUNDING = 1e-4  # of the range of the draws
CLEARLY_BETTER = 0.5  # of the squared error from the draws alone, which is itself a cautious estimate
SURELY_BETTER = 0.2  # over the draws, for the squared relative error. The draws alone give 3 or more
COMPARED_AT = np.linspace(0.01, 0.99, 50)  # quantiles

NOTE = "Estimated from the log density, through a surrogate. The band includes its error."


def _from_gradients(job: Job, settings: Settings) -> Iterator[Fit]:
    """Yield conditional Monte Carlo first where that is the more precise, and then the fits of "stein"."""
    conditioned, others = conditional.fit(job, settings), STEIN.fits(job, settings)
    if conditioned is None:
        return others
    first = next(others, None)
    if first is None:
        return iter([conditioned])
    errors = [typical_error(fit.density.as_curve()) for fit in (conditioned, first)]
    is_better = not conditioned.too_noisy and (first.too_noisy or errors[0] < errors[1])
    return chain([conditioned] if is_better else [], [first], others)


def _from_surrogate(job: Job, settings: Settings) -> Iterator[Fit]:
    """Yield the first fit to a stand-in that matches its own sample, carried over to the posterior."""
    if job.stand_in is None:
        yield from _from_gradients(job, settings)
        return
    # The sample reaches farther than the draws, perhaps too far for any scale. The draws then serve alone.
    with suppress(FloatingPointError, np.linalg.LinAlgError):
        yield from _through(job.stand_in, job, settings)


def _through(stand_in: StandIn, job: Job, settings: Settings) -> Iterator[Fit]:
    y, period, way_back = job.quantity.values, job.quantity.period, stand_in.way_back
    for fit, quantity in _fits_of(stand_in):
        curve, ones = fit.density.as_curve(), np.ones(len(quantity.values))
        allowed = 0.0 if fit.method == "smooth" else STEIN.variance_allowed
        if fit.z > Z_LIMIT or not _is_whole(curve, y):
            continue
        cdf = cdf_table(curve).on_user_scale
        if _has_stray_mass(cdf, quantity.values, y) or audit(cdf, quantity.values, ones, allowed).z > Z_LIMIT:
            continue
        moments = fit.moments or averages.from_draws(quantity.values, ones, period)
        if fit.score is not None and quantity.change is not None:
            moments = averages.from_scores(
                quantity.values, quantity.change.u, fit.score, quantity.support, ones, period
            )
        curve, moments = (
            way_back.curve(curve, y, settings.weights),
            way_back.moments(moments, y, settings.weights, period),
        )
        # A doubtful far tail costs the curve little, and the moments much.
        moments = averages.more_precise(moments, averages.from_draws(y, settings.weights, period))
        yield Fit(curve, "surrogate", notes=(NOTE, *filter(None, fit.notes)), moments=moments)
        return


def _fits_of(stand_in: StandIn) -> Iterator[tuple[Fit, Quantity]]:
    """Yield fits from the score samples, then from the sample alone, then from so few draws that a spline will do."""
    quantity = stand_in.job.quantity
    if not stand_in.job.fault:
        for fit in _from_gradients(stand_in.job, stand_in.settings):
            counted = next(from_draws.fits(quantity, stand_in.settings.weights, "")) if fit.too_noisy else fit
            yield min(fit, counted, key=lambda own: typical_error(own.density.as_curve())), quantity
    for step in (1, FEWER) if len(quantity.values) > FEWER * FEWEST_SIMULATED else (1,):
        own = replace(quantity, values=quantity.values[::step])
        for support in dict.fromkeys([quantity.support, _as_far_as_it_goes(quantity)]):
            fits = from_draws.fits(replace(own, support=support), np.ones(len(own.values)), "")
            yield from ((fit, own) for fit in fits)


def _as_far_as_it_goes(quantity: Quantity) -> Support:
    """Return the support with a bound wherever a long sample tapers to an end, as it does inside a curved cut."""
    ends, ordered = [quantity.support.lower, quantity.support.upper], np.sort(quantity.values)
    for side, y in enumerate((ordered, ordered[::-1]) if quantity.period is None else ()):
        if abs(y[0] - y[OUTER]) < TAPERS * abs(y[OUTER] - y[4 * OUTER]):
            ends[side] = float(np.clip(2 * y[0] - y[2], quantity.support.lower, quantity.support.upper))
    return Support(*ends)


def _has_stray_mass(cdf: Callable[[Array], Array], simulated: Array, y: Array) -> bool:
    """A spline can bulge in a wide gap of the sample's far tail, where a few stuck draws leave the audit no power."""
    below, up_to = cdf(np.array([y.min(), y.max()]))[0]
    shares = np.array([np.mean(simulated < y.min()), np.mean(simulated > y.max())])
    return bool((np.array([below, 1 - up_to]) > 2 * shares + STRAY / len(simulated)).any())


def _is_whole(curve: Curve, y: Array) -> bool:
    """A sample that stops at a fence can give a support that leaves out some of the posterior's draws."""
    slack = ROUNDING * np.ptp(y)
    return bool(curve.scale.support.lower - slack <= y.min() and y.max() <= curve.scale.support.upper + slack)


def _best(job: Job, settings: Settings) -> Iterator[Fit]:
    for fit in _from_surrogate(job, settings):
        if fit.method == "surrogate" and not fit.too_noisy and not _beats_the_draws(fit, job, settings):
            fit = replace(fit, too_noisy=True)
        yield fit


def _beats_the_draws(fit: Fit, job: Job, settings: Settings) -> bool:
    curve = fit.density.as_curve()
    if typical_error(curve) ** 2 < SURELY_BETTER / len(settings.weights):
        return True
    other = next(from_draws.fits(job.quantity, settings.weights, "")).density.as_curve()
    y = np.quantile(job.quantity.values, COMPARED_AT)
    return squared_error(curve, y) < CLEARLY_BETTER * squared_error(other, y)


AUTO = Method("auto", STEIN.legend, _best, uses_laws=True, uses_log_density=True)
SURROGATE = replace(
    STEIN, name="surrogate", legend="postmarg, log density", fits=_from_surrogate, uses_laws=True, uses_log_density=True
)
