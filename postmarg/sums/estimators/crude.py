"""Crude Monte Carlo."""

from dataclasses import replace

import numpy as np

from postmarg.core.sensitivity import split_sums
from postmarg.core.types import Array
from postmarg.sums.estimators.base import Estimator, Setup
from postmarg.sums.model import Model
from postmarg.sums.requests.simulation import Plan, Request, RunningSums, running_sums


def count_beyond(total: Array, request: Request) -> RunningSums:
    """Count the draws in each requested tail."""
    below, above = split_sums(np.searchsorted(request.points, total), np.ones(len(total)), len(request.points))[:, 0]
    hits = np.where(request.upper, above, below) if not np.isnan(total).any() else np.full(len(below), np.nan)
    return RunningSums(hits, hits, np.sqrt(hits))


def controlled_excess(terms: Array, total: Array, point: float, levels: Array) -> Array:
    """Return (S − x)⁺ less each term's excess over its own level, whose mean `own_excesses` gives.

    A heavy tail or a rare large claim leaves (S − x)⁺ no usable variance. What remains here is bounded above.
    """
    capped = np.minimum(terms, levels[:, None]).sum(axis=0)
    return np.maximum(capped - point, capped - total)


def own_excesses(model: Model, levels: Array) -> Array:
    """Return Σ E(X_i − level_i)⁺ for each column of levels."""
    return np.sum([excess(row) for excess, row in zip(model.stop_losses, levels, strict=True)], axis=0)


def _plan(model: Model, request: Request, setup: Setup) -> Plan:
    if request.kind == "tail":
        tied = replace(request, points=request.points + model.slack(request.points))
        return Plan(
            model.dimension,
            lambda uniforms: count_beyond(model.draw(uniforms)[0].sum(axis=0), tied),
            summed=True,
            grain=1.0,
        )

    levels = model.medians[:, None] + np.maximum(request.points - model.medians.sum(), 0)
    known = own_excesses(model, levels)

    def kernel(uniforms: Array) -> RunningSums:
        x = model.draw(uniforms)[0]
        total = x.sum(axis=0)
        (sums,) = running_sums(
            controlled_excess(x, total, point, level) for point, level in zip(request.points, levels.T, strict=True)
        )
        return replace(sums, hits=count_beyond(total, request).total)

    return Plan(model.dimension, kernel, known, summed=True)


CRUDE = Estimator(
    "crude",
    ("tail", "stop_loss"),
    lambda model, request: "",
    _plan,
    lambda model, request: (model.n, 0 if request.kind == "tail" else 0.2 * model.n),
    one_sided=False,
)
