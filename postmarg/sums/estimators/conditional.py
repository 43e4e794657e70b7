"""Conditional Monte Carlo (Asmussen, sections 2 to 4 and 7): integrate out one term.

    f(s) = E f_i(s − S₋ᵢ | rest),    P(S ≤ s) = E F_i(s − S₋ᵢ | rest),    E(S − s)⁺ = E m_i(s − S₋ᵢ)

The simple form takes the widest term, and the averaged form takes each in turn. The extended
form is averaged, and conditions on the frailty too, which makes the conditional law cheap.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from postmarg.core.types import Array
from postmarg.sums.estimators.base import Estimator, Setup, conditional_cost, needs_conditionals, needs_no_atoms
from postmarg.sums.margins.tails import has_spike
from postmarg.sums.model import Given, Model
from postmarg.sums.requests.simulation import Kind, Plan, Request

INFINITE_VARIANCE = (
    "A term's density has a spike at its bound that gives conditional Monte Carlo an infinite variance. "
    'Use method="auto".'
)


def widest_term(model: Model) -> int:
    """Return the last of the terms with the largest spread, among those without atoms if there are any."""
    is_eligible = [model.has_atoms or not len(margin.atoms) for margin in model.margins]
    return model.n - 1 - int(np.argmax((model.spreads * is_eligible)[::-1]))


def integrated_out(given: Given, kind: Kind, i: int, point: float, upper: bool) -> Array:
    """Return the replications with term i integrated out."""
    gap = point - given.rest[i]
    if kind == "stop_loss":
        return given.model.stop_losses[i](gap)
    return given.pdf(i, gap) if kind == "pdf" else given.tail(i, gap + given.model.slack(point), upper)


def _shares_off_atoms(given: Given) -> Array:
    """Share out a density among the terms that are not on an atom, since only those can give it."""
    is_off = np.array([m.atoms.mass_at(x) == 0 for m, x in zip(given.model.margins, given.x, strict=True)])
    return 1 / (1 + is_off.sum(axis=0) - is_off)


def _obstacle(model: Model, request: Request, averaged: bool, given_frailty: bool) -> str:
    if request.kind == "pdf" and model.has_atoms and not averaged:
        return "its density needs a term without atoms"
    return needs_conditionals(model, request, given_frailty)


def _plan(model: Model, request: Request, setup: Setup, averaged: bool, given_frailty: bool) -> Plan:
    terms = range(model.n) if averaged else [widest_term(model)]
    is_shared = request.kind == "pdf" and averaged and bool(needs_no_atoms(model))

    def kernel(uniforms: Array) -> Iterator[Array]:
        given = model.given_the_rest(uniforms, given_frailty)
        shares = _shares_off_atoms(given) if is_shared else np.full(model.n, 1 / len(terms))
        return (
            np.sum([shares[i] * integrated_out(given, request.kind, i, point, upper) for i in terms], axis=0)
            for point, upper in request
        )

    spiked = request.kind == "pdf" and any(has_spike(model.margins[i]) for i in terms)
    return Plan(model.dimension, kernel, caveat=INFINITE_VARIANCE if spiked and model.n > 1 else "")


def _estimator(name: str, averaged: bool, given_frailty: bool) -> Estimator:
    return Estimator(
        name,
        ("pdf", "tail", "stop_loss"),
        partial(_obstacle, averaged=averaged, given_frailty=given_frailty),
        partial(_plan, averaged=averaged, given_frailty=given_frailty),
        lambda model, _: (1.2 * model.n, (model.n if averaged else 1) * conditional_cost(model, given_frailty)),
    )


CONDITIONAL = _estimator("conditional", averaged=False, given_frailty=False)
CONDITIONAL_AVERAGED = _estimator("conditional_averaged", averaged=True, given_frailty=False)
CONDITIONAL_EXTENDED = _estimator("conditional_extended", averaged=True, given_frailty=True)
