"""Crude Monte Carlo."""

from dataclasses import replace

import numpy as np

from postmarg.core.sensitivity import split_sums
from postmarg.core.types import Array
from postmarg.sums.estimators.base import Estimator, Setup
from postmarg.sums.margins.base import Margin
from postmarg.sums.margins.tails import tail_index
from postmarg.sums.model import Model
from postmarg.sums.simulation import Plan, Request, Tally, tally

FINITE_FOURTH_MOMENT = 4.5  # a tail index


def count_beyond(total: Array, request: Request) -> Tally:
    """Count the draws in each requested tail."""
    below, above = split_sums(np.searchsorted(request.points, total), np.ones(len(total)), len(request.points))[:, 0]
    hits = np.where(request.upper, above, below) if not np.isnan(total).any() else np.full(len(below), np.nan)
    return Tally(hits, hits, np.sqrt(hits))


def _plan(model: Model, request: Request, setup: Setup) -> Plan:
    if request.kind == "tail":
        tied = replace(request, points=request.points + model.slack(request.points))
        return Plan(
            model.dimension, lambda uniforms: count_beyond(model.draw(uniforms)[0].sum(axis=0), tied), summed=True
        )

    # With a heavy tail, (S − x)⁺ has no usable variance. Subtracting each heavy term's own excess over a
    # level, whose mean is known, leaves a bounded replication.
    heavy = [i for i, margin in enumerate(model.margins) if _is_heavy(margin)]
    levels = model.medians[heavy, None] + np.maximum(request.points - model.medians.sum(), 0)
    known = sum(model.stop_losses[i](row) for i, row in zip(heavy, levels, strict=True))

    def kernel(uniforms: Array) -> Tally:
        x = model.draw(uniforms)[0]
        total, large = x.sum(axis=0), x[heavy]
        (sums,) = tally(
            np.maximum(total - point, 0) - np.maximum(large - level[:, None], 0).sum(axis=0)
            for point, level in zip(request.points, levels.T, strict=True)
        )
        return replace(sums, hits=count_beyond(total, request).total)

    return Plan(model.dimension, kernel, known, summed=True)


def _is_heavy(margin: Margin) -> bool:
    """Say whether a term's tail is slower than exponential by enough to spoil a sample variance."""
    if margin.support.finite[1]:
        return False
    median, high, far = margin.from_link("normal", np.array([0, 2.33, 4.75]))
    return bool(tail_index(margin, upper=True) < FINITE_FOURTH_MOMENT or far - median > 5 * (high - median) > 0)


CRUDE = Estimator(
    "crude",
    ("tail", "stop_loss"),
    lambda model, request: "",
    _plan,
    lambda model, request: (model.n, 0 if request.kind == "tail" else 0.1 * model.n),
    one_sided=False,
)
