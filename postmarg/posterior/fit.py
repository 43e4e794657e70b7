"""From one quantity to its marginal: run the method, and audit the result."""

from collections.abc import Iterator

import numpy as np

from postmarg.core.batches import Z_LIMIT
from postmarg.core.types import Array
from postmarg.posterior.density.cdf import cdf_table
from postmarg.posterior.diagnostics import chains, identities, shape
from postmarg.posterior.diagnostics.audit import Discrepancy, audit
from postmarg.posterior.inputs.quantity import Quantity
from postmarg.posterior.methods import from_draws
from postmarg.posterior.methods.base import Fit, Job, Method, Settings
from postmarg.posterior.methods.table import METHODS
from postmarg.posterior.moments.estimate import Moments, PendingMoments
from postmarg.posterior.results.marginal import Marginal

PAIRED = 0.01  # of the spread: far above rounding, and far below what the audit can see

OUTLIERS = (
    "{} draw(s) lie far from all the others and were left out. "
    "Remove any warm-up from the trace, and look for a mode that the chains barely visited."
)
MISFIT = "The curve does not match the draws: {}. Look at plot_diagnostic() for a spike or a jump."
REFITTED = "Estimated from draws alone, because the curve from the {} did not match them: {}."
UNVISITED = (
    "The draws miss a tail that the gradients point to: {}. Either there is a bound, which bounds= should declare, "
    "or the sampler cannot get there: raise target_accept or reparametrise the model."
)
NOISY = "Estimated from draws alone: the gradients are so noisy for this quantity that they would add nothing."
NO_BETTER = "Estimated from draws alone: for this quantity, the log density would do no better. More draws may help."
FALLBACK = "Estimated from draws alone instead."


def estimate(job: Job, method: Method, settings: Settings) -> Marginal:
    """Return the marginal of a quantity, by the method if that passes its checks, or else from the draws alone."""
    quantity, fault = job.quantity, job.fault
    fit, misfit, reason = None, None, FALLBACK if fault else quantity.note
    if not (fault and method.falls_back):
        fit, misfit = _first_to_pass(method.fits(job, settings), quantity, settings.weights)
    if fit is None and job.stand_in:
        reason = NO_BETTER
    if fit:
        if method.uses_gradients and not fault:
            fault = _fault_of(fit, misfit, quantity, settings)
        reason = _reason_to_fall_back(fit, misfit, fault) if method.uses_gradients else ""
    if fit is None or (reason and method.falls_back):
        fit, misfit = _first_to_pass(from_draws.fits(quantity, settings.weights, reason), quantity, settings.weights)
    assert fit is not None

    # A funnel is the cause of whatever else goes wrong beside it, so it comes first.
    funnel = (
        chains.funnel_note(quantity.values, job.regressors.gradient, settings.chain_lengths) if job.regressors else ""
    )
    found = [funnel, fault, *_problems_of_draws(quantity.values, settings)]
    if fit.outliers:
        found.append(OUTLIERS.format(fit.outliers))
    elif misfit:
        found.append(MISFIT.format(misfit))
    return _marginal(job, fit, tuple(filter(None, found)), settings)


def _marginal(job: Job, fit: Fit, problems: tuple[str, ...], settings: Settings) -> Marginal:
    quantity, change = job.quantity, job.quantity.change
    below, above = np.array(fit.density.scale.support.finite) & ~np.array(quantity.support.finite)
    return Marginal(
        job.label,
        fit.method,
        not problems,
        (*problems, *filter(None, fit.notes)),
        fit.density,
        quantity.values,
        settings.weights,
        scores=np.stack([change.u, change.score]) if problems and change else None,
        guessed_bounds=(bool(below), bool(above)),
        moments=_moments(fit, quantity, settings),
    )


def _moments(fit: Fit, quantity: Quantity, settings: Settings) -> Moments | PendingMoments | None:
    """Return the moments by control variates, or None if the draws are all there is to them."""
    if fit.score is None or quantity.change is None:
        return fit.moments
    u = None if np.array_equal(quantity.change.u, quantity.values) else quantity.change.u.copy()
    pending = PendingMoments(u, fit.score, quantity.support, quantity.period)
    return pending if settings.moments_can_wait else pending.computed(quantity.values, settings.weights)


def _first_to_pass(fits: Iterator[Fit], quantity: Quantity, weights: Array) -> tuple[Fit | None, Discrepancy | None]:
    """Return the first fit that passes the audit, or else the last, with what the audit found."""
    fit, misfit = None, None
    for fit in fits:
        if fit.method not in METHODS or not isinstance(fit.density, METHODS[fit.method].density):
            # Found now, and not when a saved result fails to reopen.
            raise TypeError(
                f"{fit.method!r} must be in the table of methods, with density={type(fit.density).__name__}."
            )
        if not (misfit := _audited(fit, quantity, weights)):
            break
    return fit, misfit


def _reason_to_fall_back(fit: Fit, misfit: Discrepancy | None, fault: str) -> str:
    if fault:
        return FALLBACK
    if fit.too_noisy:
        return NO_BETTER if fit.method == "surrogate" else NOISY
    return REFITTED.format("log density" if fit.method == "surrogate" else "gradients", misfit) if misfit else ""


def _fault_of(fit: Fit, misfit: Discrepancy | None, quantity: Quantity, settings: Settings) -> str:
    """Describe a conflict between the gradients and the draws, which no other fit can settle."""
    if fit.z > Z_LIMIT:
        return identities.identity_note(fit.z, settings.gradients_from_model)
    # If the gradients point to mass that no draw found, a fit to the draws alone would only agree with the draws.
    unvisited = misfit and misfit.is_empty_tail and not fit.too_noisy and quantity.change and _is_paired(quantity)
    return UNVISITED.format(misfit) if unvisited else ""


def _is_paired(quantity: Quantity) -> bool:
    """Say whether the coordinate that the gradients belong to does give the stored values."""
    assert quantity.change is not None
    errors = np.abs(quantity.support.constrain(quantity.change.u) - quantity.values)
    return bool(np.median(errors) < PAIRED * np.median(np.abs(quantity.values - np.median(quantity.values))))


def _problems_of_draws(values: Array, settings: Settings) -> list[str]:
    ordered = np.sort(values)
    return [
        *settings.problems,
        chains.divergence_note(values, ordered, settings.diverging, settings.chain_lengths),
        chains.stall_note(values, ordered, settings.chain_lengths),
        *chains.mixing_notes(values, ordered, settings.chain_lengths),
        shape.atom_note(values, settings.weights),
    ]


def _audited(fit: Fit, quantity: Quantity, weights: Array) -> Discrepancy | None:
    """Return where the finished curve contradicts the stored values, if it does."""
    values = quantity.values
    if fit.resampled is not None:
        values, weights = fit.resampled, np.ones(len(values))
    cdf, allowed = cdf_table(fit.density.as_curve()).on_user_scale, METHODS[fit.method].variance_allowed
    worst = audit(cdf, values, weights, allowed)
    # On an uneven lattice, a value's rounding interval does not end halfway to its neighbours.
    if worst.z > Z_LIMIT and (spread := shape.unrounded(values, quantity.support)) is not values:
        worst = min(worst, audit(cdf, spread, weights, allowed), key=lambda found: found.z)
    return worst if worst.z > Z_LIMIT else None
