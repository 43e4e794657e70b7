"""The sequential estimator for positive terms under a Gaussian copula (Laub, Salomone and Botev, section 6).

Each term is drawn given those before it, truncated so that the sum stays below s. With α_k the
probability of each truncation and a the lower bounds,

    P(S ≤ s) = E Π α_k,        f(s) = E[ ((X − a)·∇log f(X) + n) Π α_k ] / (s − Σ a)        (equation 7).
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from postmarg.core.types import Array
from postmarg.sums.copulas.base import Latent
from postmarg.sums.copulas.gaussian import Gaussian
from postmarg.sums.estimators.base import Estimator, Setup, needs_density, needs_gradient, needs_no_atoms
from postmarg.sums.estimators.sensitivity import Field
from postmarg.sums.model import Model
from postmarg.sums.requests.simulation import Plan, Request


def _plan(model: Model, request: Request, setup: Setup) -> Plan:
    assert isinstance(model.base, Gaussian)
    root = np.linalg.cholesky(model.base.factors(model.n).matrix)
    lower, field = model.bounds[0], Field(model.bounds, model.spreads, np.inf)

    def replications(log_uniforms: Array, point: float, upper: bool) -> Array:
        noise, z, x = np.empty((3, *log_uniforms.shape))
        room, log_weight = np.full(z.shape[1], point - lower.sum()), np.zeros(z.shape[1])
        for k, margin in enumerate(model.margins):
            mean = root[k, :k] @ noise[:k]
            # Room that has been rounded away leaves a weight of zero; the floor only keeps the draw finite.
            log_alpha = special.log_ndtr((margin.to_link("normal", lower[k] + room) - mean) / root[k, k])
            noise[k] = special.ndtri_exp(np.maximum(log_alpha, -1e4) + log_uniforms[k])
            z[k] = mean + root[k, k] * noise[k]
            x[k] = margin.from_link("normal", z[k])
            room -= x[k] - lower[k]
            log_weight += log_alpha
        if request.kind == "tail":
            return -np.expm1(log_weight) if upper else np.exp(log_weight)
        terms = field.terms(x, model.log_gradient(x, None if model.independent else Latent(z)))
        weight = np.exp(log_weight)
        return np.where(weight > 0, weight * terms, 0) / (point - lower.sum())

    def kernel(uniforms: Array) -> Iterator[Array]:
        log_uniforms = np.log(uniforms)
        return (replications(log_uniforms, *at) for at in request)

    return Plan(model.n, kernel)


def _obstacle(model: Model, request: Request) -> str:
    if not isinstance(model.base, Gaussian):
        return "it needs a Gaussian copula, or independent terms"
    if reason := needs_no_atoms(model):
        return reason
    if not model.support.finite[0]:
        return "it needs terms that are bounded below"
    if request.kind == "pdf" and np.isfinite(model.bounds[1]).any():
        return "its density needs terms with no upper bound"
    return needs_gradient(model) if request.kind == "pdf" else needs_density(model)


SEQUENTIAL = Estimator("sequential", ("pdf", "tail"), _obstacle, _plan, lambda model, _: (0.3 * model.n, 3.5 * model.n))
