"""From one quantity to its marginal: choose the estimator, run it, and audit the result."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from postmarg.core.batches import Z_LIMIT
from postmarg.core.types import Array
from postmarg.posterior.controls.regression import Surroundings
from postmarg.posterior.density import kde
from postmarg.posterior.density.cdf import masses_of
from postmarg.posterior.density.published import Published
from postmarg.posterior.diagnostics import chains, identities, shape
from postmarg.posterior.diagnostics.audit import Discrepancy, audit
from postmarg.posterior.inputs.quantity import Quantity
from postmarg.posterior.logspline.layout import sample_of
from postmarg.posterior.methods import fitting
from postmarg.posterior.methods.fitting import Fit
from postmarg.posterior.results.marginal import Marginal

METHODS = ("auto", "stein", "smooth", "sensitivity", "kde")
FINENESS = (1, 3)  # the knots of a first fit and of a safer one, relative to the usual number
# Where its gradients are noisy, an unbiased curve can be less precise than the draws, and its band says so.
# A KDE ends short of its outermost draws.
LEEWAY = {"kde": 1.0, "stein": 3.0, "sensitivity": np.inf}
PAIRED = 0.01  # of the spread: far above rounding, and far below what the audit can see

STRAYS = (
    "{} draw(s) lie far from all the others and were left out. "
    "Remove any warm-up from the trace, and look for a mode that the chains barely visited."
)
MISFIT = "The curve does not match the draws: {}. Look at plot_diagnostic() for a spike or a jump."
REFITTED = "Estimated from draws alone, because the curve from the gradients did not match them: {}."
EDGES = "The draws stop abruptly, so the support was taken to be ({:g}, {:g}). Pass bounds= to set it exactly."
UNVISITED = (
    "The draws miss a tail that the gradients point to: {}. Either there is a bound, which bounds= should declare, "
    "or the sampler cannot get there: raise target_accept or reparametrise the model."
)
NOISY = "Estimated from draws alone: the gradients are so noisy for this quantity that they would add nothing."
FALLBACK = "Estimated from draws alone instead."


@dataclass(frozen=True, eq=False)
class Settings:
    """What the marginals of one call share."""

    method: str
    shift: float
    weights: Array
    chain_lengths: tuple[int, ...]
    problems: tuple[str, ...] = ()
    diverging: Array | None = None
    gradients_from_model: bool = False

    @property
    def insists(self) -> bool:
        """Whether the method must be used as it was asked for, even if the gradients fail a check."""
        return self.method in ("stein", "sensitivity")


def estimate(label: str, quantity: Quantity, around: Surroundings | None, fault: str, settings: Settings) -> Marginal:
    """Return the marginal of a quantity. `fault` is what is already known to be wrong with its gradients.

    Fits are tried from the most precise to the safest, until one passes the audit.
    """
    fit: Fit | None = None
    misfit, reason = None, FALLBACK if fault else quantity.note
    if settings.method == "kde":
        fit = Fit(kde.kde_curve(quantity.values, settings.weights, quantity.support), "kde", notes=(kde.NOTE,))
        # It is the KDE of equally weighted draws, which lack the far ones of little weight.
        equal = replace(quantity, values=kde.resampled(quantity.values, settings.weights))
        misfit = _audited(fit, equal, np.ones(len(equal.values)))
    elif quantity.pivot and (settings.insists or not fault):
        fit, misfit = _first_to_pass(_gradient_fits(quantity, around, settings), quantity, settings.weights)
        fault = fault or _fault_of(fit, misfit, quantity, settings)
        reason = FALLBACK if fault else NOISY if fit.too_noisy else REFITTED.format(misfit) if misfit else ""
        if reason and not settings.insists:
            fit = None
    if fit is None:
        fit, misfit = _first_to_pass(_fits_from_draws(quantity, settings.weights, reason), quantity, settings.weights)

    found = [fault, *_problems_of_draws(quantity.values, around, settings)]
    found += [STRAYS.format(fit.strays)] if fit.strays else [MISFIT.format(misfit)] if misfit else []
    problems = tuple(filter(None, found))
    notes = (*problems, *filter(None, fit.notes))
    scores = np.stack([quantity.pivot.u, quantity.pivot.score]) if problems and quantity.pivot else None
    marginal = Marginal(label, fit.method, not problems, notes, fit.density, quantity.values, settings.weights)
    guessed = np.array(marginal.support.finite) & ~np.array(quantity.support.finite)
    return replace(marginal, scores=scores, guessed_bounds=(bool(guessed[0]), bool(guessed[1])))


def _first_to_pass(fits: Iterator[Fit], quantity: Quantity, weights: Array) -> tuple[Fit, Discrepancy | None]:
    """Return the first fit that passes the audit, or else the last, with what the audit found."""
    for fit in fits:
        if not (misfit := _audited(fit, quantity, weights)):
            break
    return fit, misfit


def _fault_of(fit: Fit, misfit: Discrepancy | None, quantity: Quantity, settings: Settings) -> str:
    """Describe a conflict between the gradients and the draws, which no other fit can settle."""
    if fit.z > Z_LIMIT:
        return identities.identity_note(fit.z, settings.gradients_from_model)
    # If the gradients point to mass that no draw found, a fit to the draws alone would only agree with the draws.
    unvisited = misfit and misfit.is_empty_tail and not fit.too_noisy and _is_paired(quantity)
    return UNVISITED.format(misfit) if unvisited else ""


def _gradient_fits(quantity: Quantity, around: Surroundings | None, settings: Settings) -> Iterator[Fit]:
    assert quantity.pivot is not None
    sample, score = (
        sample_of(quantity.support, quantity.pivot.u, settings.weights, quantity.is_angle),
        quantity.pivot.score,
    )
    if settings.method == "sensitivity":
        yield fitting.published(sample, score, settings.shift)
        return
    assert around is not None
    for fineness in FINENESS:
        yield (fit := fitting.from_gradients(sample, score, around, settings.method, fineness))
        if fit.z > Z_LIMIT or fit.too_noisy:  # more knots cannot mend the gradients
            return


def _fits_from_draws(quantity: Quantity, weights: Array, reason: str) -> Iterator[Fit]:
    """Yield fits that rest on the stored values and the bounds, and on nothing else from upstream."""
    values, declared = shape.unrounded(quantity.values, quantity.support), quantity.support
    sample = sample_of(declared, declared.unconstrain(declared.inside(values)), weights, quantity.is_angle)
    visible = shape.with_visible_bounds(declared, np.sort(quantity.values))
    with_edges = None
    if visible != declared:
        inside = visible.inside(shape.unrounded(quantity.values, visible))
        with_edges = replace(sample, support=visible, u=visible.unconstrain(inside))
    for fineness in FINENESS:
        fit = fitting.from_draws(sample, with_edges, fineness)
        found = fit.density.scale.support
        yield replace(
            fit, notes=(reason, "" if found == declared else EDGES.format(found.lower, found.upper), *fit.notes)
        )


def _is_paired(quantity: Quantity) -> bool:
    """Say whether the coordinate that the gradients belong to does give the stored values."""
    assert quantity.pivot is not None
    errors = np.abs(quantity.support.constrain(quantity.pivot.u) - quantity.values)
    return bool(np.median(errors) < PAIRED * np.median(np.abs(quantity.values - np.median(quantity.values))))


def _problems_of_draws(values: Array, around: Surroundings | None, settings: Settings) -> list[str]:
    ordered = np.sort(values)
    return [
        *settings.problems,
        chains.divergence_note(values, ordered, settings.diverging, settings.chain_lengths),
        chains.stall_note(values, ordered, settings.chain_lengths),
        *chains.mixing_notes(values, ordered, settings.chain_lengths),
        chains.funnel_note(values, around.gradient, settings.chain_lengths) if around else "",
        shape.atom_note(values, settings.weights),
    ]


def _audited(fit: Fit, quantity: Quantity, weights: Array) -> Discrepancy | None:
    """Return where the finished curve contradicts the stored values, if it does."""
    masses = masses_of(fit.density.as_curve() if isinstance(fit.density, Published) else fit.density)
    worst = audit(masses.on_user_scale, quantity.values, weights, LEEWAY.get(fit.method, 0.0))
    return worst if worst.z > Z_LIMIT else None
