"""Judge a method's attempts in turn, and fall back on the draws alone. No other module decides that."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from postmarg.core.batches import Z_LIMIT
from postmarg.posterior.checks import chains, identities, shape
from postmarg.posterior.checks.audit import Discrepancy, audit
from postmarg.posterior.density.cdf import cdf_table
from postmarg.posterior.density.curve import Curve, squared_error, typical_error
from postmarg.posterior.fitting import error_terms
from postmarg.posterior.methods import from_draws
from postmarg.posterior.methods.base import Fit, Job, Method, Settings
from postmarg.posterior.methods.table import METHODS
from postmarg.posterior.scores.quantity import Quantity
from postmarg.posterior.tables.order import order_of

CLEARLY_BETTER = 0.5  # of the squared error from the draws alone, which is itself a cautious estimate
SURELY_BETTER = 0.2  # over the draws, for the squared relative error. The draws alone give 3 or more
COMPARED_AT = np.linspace(0.01, 0.99, 50)  # quantiles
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


@dataclass(frozen=True, eq=False)
class Verdict:
    """What stands against an attempt, if anything.

    Attributes
    ----------
    misfit : Discrepancy or None
        Where its curve contradicts the draws. A safer attempt may mend that.
    fault : str
        A conflict between the gradients and the draws, which no other attempt can settle.
    no_gain : str
        Why the draws alone would do as well.
    """

    fit: Fit
    misfit: Discrepancy | None
    fault: str = ""
    no_gain: str = ""


@dataclass(frozen=True, eq=False)
class Outcome:
    """The fit that stands, the problems that flag it, and why it is from the draws alone, if it is."""

    fit: Fit
    problems: tuple[str, ...]
    why_alone: str


def estimate(job: Job, method: Method, settings: Settings) -> Outcome:
    """Fit a quantity by the method if that passes its checks, or else from the draws alone."""
    found = None if job.fault and method.falls_back else _judged(method.fits(job, settings), job, method, settings)
    fault = job.fault or (found.fault if found and method.uses_gradients else "")
    why_alone = _why_alone(found, fault, job) if found is None or method.falls_back else ""
    if found is None or why_alone:
        found = _judged(from_draws.fits(job.quantity, job.order), job, method, settings)
    assert found is not None

    # A funnel is the cause of whatever else goes wrong beside it, so it comes first.
    own = job.regressors
    funnel = chains.funnel_note(job.order, own.gradient, own.nearest, settings.chain_lengths) if own else ""
    problems = [funnel, fault, *_problems_of_draws(job, settings)]
    if found.fit.outliers:
        problems.append(OUTLIERS.format(found.fit.outliers))
    elif found.misfit:
        problems.append(MISFIT.format(found.misfit))
    fit = found.fit
    if settings.missed and isinstance(curve := fit.density, Curve):
        fit = replace(fit, density=error_terms.added(curve, error_terms.missed_mass(curve, settings.missed)))
    return Outcome(fit, tuple(filter(None, problems)), why_alone)


def _judged(attempts: Iterator[Fit], job: Job, method: Method, settings: Settings) -> Verdict | None:
    """Judge attempts until one passes the audit, or fails in a way that no other could mend."""
    found = None
    for fit in attempts:
        if fit.method not in METHODS or not isinstance(fit.density, METHODS[fit.method].density):
            # Found now, and not when a saved result fails to reopen.
            raise TypeError(
                f"{fit.method!r} must be in the table of methods, with density={type(fit.density).__name__}."
            )
        misfit, no_gain = _audited(fit, job), NOISY if fit.too_noisy else ""
        if fit.method == "surrogate" and method.falls_back and not _beats_the_draws(fit, job):
            no_gain = NO_BETTER
        found = Verdict(fit, misfit, _fault_of(fit, misfit, job.quantity, settings), no_gain)
        if not misfit or no_gain or fit.z > Z_LIMIT:
            break
    return found


def _why_alone(found: Verdict | None, fault: str, job: Job) -> str:
    if found is None and job.stand_in:
        return NO_BETTER
    if fault or found is None:
        return FALLBACK if fault else job.quantity.note
    source = "log density" if found.fit.method == "surrogate" else "gradients"
    return found.no_gain or (REFITTED.format(source, found.misfit) if found.misfit else "")


def _beats_the_draws(fit: Fit, job: Job) -> bool:
    curve = fit.density.as_curve()
    if typical_error(curve) ** 2 < SURELY_BETTER / len(job.order):
        return True
    other = next(from_draws.fits(job.quantity, job.order)).density.as_curve()
    y = np.quantile(job.quantity.values, COMPARED_AT)
    return squared_error(curve, y) < CLEARLY_BETTER * squared_error(other, y)


def _fault_of(fit: Fit, misfit: Discrepancy | None, quantity: Quantity, settings: Settings) -> str:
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


def _problems_of_draws(job: Job, settings: Settings) -> list[str]:
    values, ordered, has_ties = job.quantity.values, job.order.values, job.order.has_ties
    return [
        *settings.problems,
        chains.divergence_note(values, ordered, settings.diverging, settings.chain_lengths),
        chains.stall_note(values, ordered, settings.chain_lengths) if has_ties else "",
        *chains.mixing_notes(values, ordered, settings.chain_lengths),
        shape.atom_note(values, settings.weights) if has_ties else "",
    ]


def _audited(fit: Fit, job: Job) -> Discrepancy | None:
    """Return where the finished curve contradicts the stored values, if it does."""
    values, order = job.quantity.values, job.order
    if fit.resampled is not None:
        values, order = fit.resampled, order_of(fit.resampled, np.ones(len(values)))
    cdf, allowed = cdf_table(fit.density.as_curve()).on_user_scale, METHODS[fit.method].variance_allowed
    worst = audit(cdf, order, allowed)
    # On an uneven lattice, a value's rounding interval does not end halfway to its neighbours.
    if worst.z > Z_LIMIT and (spread := shape.unrounded(values, job.quantity.support)) is not values:
        worst = min(worst, audit(cdf, order.of(spread), allowed), key=lambda found: found.z)
    return worst if worst.z > Z_LIMIT else None
