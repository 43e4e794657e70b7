"""The default, and the surrogate method that it uses where a log density takes the place of gradients."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from postmarg.core.batches import Z_LIMIT
from postmarg.core.support import Support
from postmarg.core.types import Array
from postmarg.posterior.checks.audit import audit
from postmarg.posterior.density.cdf import cdf_table
from postmarg.posterior.density.curve import Curve, typical_error
from postmarg.posterior.fitting import moments
from postmarg.posterior.methods import from_draws
from postmarg.posterior.methods.base import Fit, Job, Method, Settings, StandIn, WayBack
from postmarg.posterior.methods.conditional import best_from_gradients
from postmarg.posterior.methods.stein import STEIN
from postmarg.posterior.scores.quantity import Quantity
from postmarg.posterior.tables.order import Order, order_of

FEWER, FEWEST_SIMULATED = 8, 4000  # a long sample shows a spline's bias at a kink, where an eighth of it may not
# The outermost draws span a third as much as the next three times as many at a jump, as much at a corner, and three
# times as much in a normal tail.
OUTER, TAPERS = 200, 1.5
STRAY = 20  # simulated draws: the mass past the posterior's own that chance can add to twice what the sample has there
UNSEEN = 5  # draws of the posterior. It has more mass than that beyond its outermost one in 1 run of 150
ROUNDING = 1e-4  # of the range of the draws

NOTE = "Estimated from the log density, through a surrogate. The band includes its error."


def _fits(job: Job, settings: Settings) -> Iterator[Fit]:
    """Yield the first fit to a stand-in that matches its own sample, carried over to the posterior."""
    if job.stand_in is None:
        yield from best_from_gradients(job, settings)
        return
    # The sample reaches farther than the draws, perhaps too far for any scale. The draws then serve alone.
    with suppress(FloatingPointError, np.linalg.LinAlgError):
        if found := next((own for own in _fits_of(job.stand_in) if _matches(*own, job.order)), None):
            yield _carried_over(*found, job, job.stand_in.way_back, settings.weights)


def _fits_of(stand_in: StandIn) -> Iterator[tuple[Fit, Job]]:
    """Yield fits from the score samples, then from the sample alone, then from so few draws that a spline will do."""
    job, quantity = stand_in.job, stand_in.job.quantity
    for fit in () if job.fault else best_from_gradients(job, stand_in.settings):
        counted = next(from_draws.fits(quantity, job.order)) if fit.too_noisy else fit
        yield min(fit, counted, key=lambda own: typical_error(own.density.as_curve())), job
        if fit.z > Z_LIMIT or fit.too_noisy:
            break
    for step in (1, FEWER) if len(job.order) > FEWER * FEWEST_SIMULATED else (1,):
        y = quantity.values[::step]
        own = job if step == 1 else Job(job.label, replace(quantity, values=y), order_of(y, np.ones(len(y))))
        for support in dict.fromkeys([quantity.support, _as_far_as_it_goes(quantity, job.order.values)]):
            yield from ((fit, own) for fit in from_draws.fits(replace(own.quantity, support=support), own.order))


def _matches(fit: Fit, simulated: Job, drawn: Order) -> bool:
    curve, ends = fit.density.as_curve(), drawn.values[[0, -1]]
    if fit.z > Z_LIMIT or not _is_whole(curve, ends):
        return False
    cdf, allowed = cdf_table(curve).on_user_scale, 0.0 if fit.method == "smooth" else STEIN.variance_allowed
    # Score samples can show a tail, such as the neck of a funnel, that the simulated chains seldom enter.
    stray = max(STRAY / len(simulated.order), 0 if fit.method == "smooth" else UNSEEN / len(drawn))
    return (
        not _has_stray_mass(cdf, simulated.order.values, ends, stray)
        and audit(cdf, simulated.order, allowed).z <= Z_LIMIT
    )


def _carried_over(fit: Fit, simulated: Job, job: Job, way_back: WayBack, weights: Array) -> Fit:
    y, period, own, ones = job.quantity.values, job.quantity.period, simulated.quantity, simulated.order.weights
    if fit.score is not None and own.change is not None:
        found = moments.from_scores(simulated.order, own.values, own.change.u, fit.score, own.support, ones, period)
    else:
        found = fit.moments or moments.from_draws(own.values, ones, period)
    # A doubtful far tail costs the curve little, and the moments much.
    found = moments.more_precise(way_back.moments(found, y, weights, period), moments.from_draws(y, weights, period))
    return Fit(way_back.curve(fit.density.as_curve(), y, weights), "surrogate", notes=(NOTE, *fit.notes), moments=found)


def _as_far_as_it_goes(quantity: Quantity, ordered: Array) -> Support:
    """Return the support with a bound wherever a long sample tapers to an end, as it does inside a curved cut."""
    ends = [quantity.support.lower, quantity.support.upper]
    for side, y in enumerate((ordered, ordered[::-1]) if quantity.period is None else ()):
        if abs(y[0] - y[OUTER]) < TAPERS * abs(y[OUTER] - y[4 * OUTER]):
            ends[side] = float(np.clip(2 * y[0] - y[2], quantity.support.lower, quantity.support.upper))
    return Support(*ends)


def _has_stray_mass(cdf: Callable[[Array], Array], simulated: Array, y: Array, stray: float) -> bool:
    """A spline can bulge in a wide gap of the sample's far tail, where a few stuck draws leave the audit no power."""
    below, up_to = cdf(np.array([y.min(), y.max()]))[0]
    shares = np.array([np.mean(simulated < y.min()), np.mean(simulated > y.max())])
    return bool((np.array([below, 1 - up_to]) > 2 * shares + stray).any())


def _is_whole(curve: Curve, y: Array) -> bool:
    """A sample that stops at a fence can give a support that leaves out some of the posterior's draws."""
    slack = ROUNDING * np.ptp(y)
    return bool(curve.scale.support.lower - slack <= y.min() and y.max() <= curve.scale.support.upper + slack)


SURROGATE = replace(
    STEIN, name="surrogate", legend="postmarg, log density", fits=_fits, uses_laws=True, uses_log_density=True
)
# It makes the same attempts, but falls back on the draws alone where those do as well.
AUTO = Method("auto", STEIN.legend, _fits, uses_laws=True, uses_log_density=True)
