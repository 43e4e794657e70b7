"""The Asmussen–Kroese estimator: integrate out each term on the event that it is the largest.

With M₋ᵢ the largest of the others (Laub, Salomone and Botev, section 3.2),

    P(S > s) = Σ E Q_i(max(M₋ᵢ, s − S₋ᵢ) | rest),        f(s) = Σ E f_i(s − S₋ᵢ | rest) 1{M₋ᵢ + S₋ᵢ ≤ s}.

A heavy-tailed sum is large because one term is, so the relative error stays bounded far out.
Terms are compared after subtracting their medians if they lie far apart; any such rule is valid.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from postmarg.core.types import Array
from postmarg.sums.copulas.archimedean import Archimedean
from postmarg.sums.estimators.base import Estimator, Setup, conditional_cost, needs_conditionals, needs_no_atoms
from postmarg.sums.model import Given, Model
from postmarg.sums.numerics.logs import leave_one_out
from postmarg.sums.requests.simulation import Kind, Plan, Request


def _as_largest(given: Given, kind: Kind, i: int, floor: Array, point: float, upper: bool) -> Array:
    """Return the replications on the event that term i exceeds `floor`."""
    gap = point - given.rest[i]
    if kind == "pdf":
        return given.pdf(i, gap, wanted=gap >= floor)
    level = np.maximum(gap, floor)
    if kind == "stop_loss":
        return given.model.stop_losses[i](level) + (level - gap) * given.tail(i, level, upper=True)
    if upper:
        return given.tail(i, level, upper=True)
    return given.tail(i, level, upper=False) - given.tail(i, floor, upper=False)


def _as_smallest(given: Given, kind: Kind, i: int, ceiling: Array, point: float) -> Array:
    """Mirror `_as_largest`, for a lower tail that has no bound."""
    gap = point - given.rest[i]
    if kind == "pdf":
        return given.pdf(i, gap, wanted=gap <= ceiling)
    return given.tail(i, np.minimum(gap, ceiling), upper=False)


def _counted_terms(model: Model, one_of_each: bool) -> list[tuple[int, int]]:
    """Return the terms to integrate out, each with the number of terms that it stands for."""
    if one_of_each and model.copula.exchangeable:
        return [(int(group.rows[-1]), len(group.rows)) for group in model.groups]
    return [(i, 1) for i in range(model.n)]


def _plan(model: Model, request: Request, setup: Setup, given_frailty: bool, one_of_each: bool) -> Plan:
    # A t copula's tail comes from its frailty, so the method is better off not knowing it.
    given_frailty = given_frailty and (isinstance(model.base, Archimedean) or not one_of_each)
    terms = _counted_terms(model, one_of_each)
    origins = model.medians[:, None] * (np.ptp(model.medians) > model.spreads.max())
    mirrored = request.kind != "stop_loss" and not model.support.finite[0] and not request.upper.all()

    def kernel(uniforms: Array) -> Iterator[Array]:
        given = model.given_the_rest(uniforms, given_frailty)
        floors = leave_one_out(np.maximum, given.x - origins, -np.inf) + origins
        ceilings = leave_one_out(np.minimum, given.x - origins, np.inf) + origins if mirrored else floors

        def part(i: int, point: float, upper: bool) -> Array:
            if mirrored and not upper:
                return _as_smallest(given, request.kind, i, ceilings[i], point)
            return _as_largest(given, request.kind, i, floors[i], point, upper)

        return (np.sum([count * part(i, *at) for i, count in terms], axis=0) for at in request)

    return Plan(model.dimension, kernel)


def _estimator(name: str, given_frailty: bool, one_of_each: bool) -> Estimator:
    def cost(model: Model, request: Request) -> tuple[float, float]:
        each = conditional_cost(model, given_frailty) * (0.6 if request.kind == "pdf" else 1.5)
        return 1.3 * model.n, len(_counted_terms(model, one_of_each)) * each

    def obstacle(model: Model, request: Request) -> str:
        ties = needs_no_atoms(model)
        return (
            f"{ties}, so terms can tie"
            if ties
            else needs_conditionals(model, request, given_frailty and not one_of_each)
        )

    return Estimator(
        name,
        ("pdf", "tail", "stop_loss"),
        obstacle,
        partial(_plan, given_frailty=given_frailty, one_of_each=one_of_each),
        cost,
        one_sided=False,
    )


ASMUSSEN_KROESE = _estimator("asmussen_kroese", given_frailty=False, one_of_each=False)
ASMUSSEN_KROESE_EXTENDED = _estimator("asmussen_kroese_extended", given_frailty=True, one_of_each=False)
# One term stands for all that are like it, as in the original iid form; the frailty is used if there is one.
ASMUSSEN_KROESE_SYMMETRIC = _estimator("asmussen_kroese_symmetric", given_frailty=True, one_of_each=True)
