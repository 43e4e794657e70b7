"""Importance sampling and antithetic pairs for the left tail of iid lognormals (Dingeç and Hörmann).

After conditioning along (1, ..., 1), the other coordinates are drawn independently from a density
proportional to h(z) φ(z), where

    h(z) = Φ(t − (√d / σ) log cosh(σ z / √d)),        t = √d (log(s/d) − ν) / σ,

is the conditional probability along one axis of a Hadamard basis. A Helmert basis does as well,
and exists in every dimension. An antithetic replication averages z and −z.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import linalg, special

from postmarg.core.types import Array
from postmarg.sums.estimators.base import Estimator, Setup
from postmarg.sums.estimators.lognormal import along_direction, logs_of, why_not_lognormal
from postmarg.sums.model import Model
from postmarg.sums.numerics.logs import log_sum
from postmarg.sums.numerics.proposal import Proposal, reweighted_normal
from postmarg.sums.requests.simulation import Plan, Request


def _plan(model: Model, request: Request, setup: Setup, signs: tuple[int, ...]) -> Plan:
    logs, d = logs_of(model), model.n
    sigma = float(np.linalg.norm(logs.root[0]))
    c, rest = np.array([sigma / np.sqrt(d)]), sigma * linalg.helmert(d).T
    levels, grid = request.points - model.support.lower, np.linspace(-10, 10, 1025)
    log_cosh = np.logaddexp(c * grid, -c * grid) - np.log(2)
    # h describes the left tail. Above the median the coordinates keep their own law.
    proposals = [
        reweighted_normal(grid, special.log_ndtr((np.log(level / d) - logs.mean[0] - log_cosh) / c) * (not upper))
        for level, upper in zip(levels, request.upper, strict=True)
    ]

    def replications(uniforms: Array, proposal: Proposal, level: float, upper: bool) -> Array:
        z, log_ratio = proposal.draw(uniforms)
        spread = rest @ z
        values = [
            along_direction(request.kind, logs.mean[0] + log_sum(s * spread)[None], c, level, upper) for s in signs
        ]
        return np.mean(values, axis=0) * np.exp(log_ratio.sum(axis=0))

    def kernel(uniforms: Array) -> Iterator[Array]:
        return (replications(uniforms, *at) for at in zip(proposals, levels, request.upper, strict=True))

    return Plan(d - 1, kernel)


def _obstacle(model: Model, request: Request) -> str:
    iid = model.independent and len(model.groups) == 1 and model.n > 1
    return why_not_lognormal(model, request) or ("" if iid else "it needs two or more independent, identical terms")


def _estimator(name: str, signs: tuple[int, ...]) -> Estimator:
    plan = partial(_plan, signs=signs)
    return Estimator(name, ("pdf", "tail"), _obstacle, plan, lambda model, _: (0.3 * model.n, 2.5 * model.n))


LOGNORMAL_IMPORTANCE = _estimator("lognormal_importance", (1,))
LOGNORMAL_ANTITHETIC = _estimator("lognormal_antithetic", (1, -1))
