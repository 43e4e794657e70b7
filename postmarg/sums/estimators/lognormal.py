"""Sums of lognormals under a Gaussian copula (Dingeç and Hörmann).

Write S(z) = Σ exp(ν_i + (Lz)_i) for standard normal z, and let μ be the shortest z with S(z) = s.
The mean shift samples around μ. Conditioning integrates out the coordinate along μ: with the
others fixed, S = Σ exp(m_i + c_i r) is convex in r, so {S ≤ s} is an interval (r₁, r₂), and

    P(S ≤ s | rest) = Φ(r₂) − Φ(r₁),        f(s | rest) = Σ_roots φ(r) / |dS/dr|.

r₁ is −∞ when all c_i are positive.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from postmarg.core.types import Array
from postmarg.sums.copulas.gaussian import Gaussian, residual_root
from postmarg.sums.estimators.base import Estimator, Setup
from postmarg.sums.margins.families import Lognormal
from postmarg.sums.model import Model
from postmarg.sums.numerics.logs import log_normal_pdf, log_sum
from postmarg.sums.requests.simulation import Kind, Plan, Request

FAR = 60.0  # a root beyond this many standard deviations is as good as infinite


@dataclass(frozen=True, eq=False)
class Logs:
    """The terms, less their lower bounds, as exp(`mean` + `root` z)."""

    mean: Array
    root: Array


def logs_of(model: Model) -> Logs:
    """Return the normal law behind the terms."""
    assert isinstance(model.base, Gaussian)
    parameters = np.array([(m.scale, m.shape) for m in model.margins if isinstance(m, Lognormal)])
    return Logs(np.log(parameters[:, 0]), parameters[:, 1:] * model.base.factors(model.n).root)


def why_not_lognormal(model: Model, request: Request) -> str:
    """Refuse anything but lognormal terms under a Gaussian copula."""
    if not all(isinstance(margin, Lognormal) for margin in model.margins):
        return "it needs every term to be stats.lognorm"
    return "" if isinstance(model.base, Gaussian) else "it needs a Gaussian copula, or independent terms"


def design_point(logs: Logs, log_level: float) -> tuple[Array, Array]:
    """Return the shortest z with log S(z) = `log_level`, and the unit direction in which S rises there."""

    def slope(z: Array) -> Array:
        return special.softmax(logs.mean + logs.root @ z) @ logs.root

    def excess(z: Array) -> float:
        return float(log_sum(logs.mean + logs.root @ z) - log_level)

    def on_tangent(z: Array) -> Array:
        """Return the shortest point on the plane that is tangent to the constraint at z."""
        normal = slope(z)
        return normal * (normal @ z - excess(z)) / max(float(normal @ normal), 1e-12)

    z = np.zeros(logs.root.shape[1])
    if np.linalg.norm(slope(z)) < 1e-8:  # the origin is the minimum of S, so step off it
        z[0] = 1.0
    z = on_tangent(on_tangent(z))
    # Symmetric models are solved by now, and need no optimiser.
    if np.abs(z - on_tangent(z)).max() > 1e-3:
        constraint = {"type": "eq", "fun": excess, "jac": slope}
        start = z if np.linalg.norm(z) < FAR else np.zeros_like(z)
        found = optimize.minimize(lambda z: (z @ z / 2, z), start, jac=True, constraints=constraint, method="SLSQP")
        z = found.x if found.success else start
    direction = slope(z) if np.linalg.norm(slope(z)) > 1e-8 else np.eye(len(z))[0]
    return z, direction / np.linalg.norm(direction)


def _crossing(m: Array, c: Array, log_level: float) -> tuple[Array, Array]:
    """Return the largest r with log Σ exp(m_i + c_i r) = `log_level`, and the slope there; NaN if none.

    Newton's method on a convex function, from the right of the root, never overshoots.
    """
    if not (c > 0).any():
        return np.where(log_sum(m + c[:, None] * FAR) <= log_level, np.inf, np.nan), np.ones(m.shape[1])
    # No single term can exceed the sum, which bounds the root and keeps the exponentials below one.
    r = np.minimum(((log_level - m[c > 0]) / c[c > 0, None]).min(axis=0), FAR)
    start = r == FAR
    for _ in range(100):
        terms = np.exp(m + np.multiply.outer(c, r) - log_level)
        total = terms.sum(axis=0)
        slope = c @ terms / total
        beyond = start & (total <= 1)
        step = np.where(beyond, 0, np.where((slope > 0) & (r > -FAR), np.log(total) / slope, np.nan))
        r = r - step
        if not (np.abs(step) > 1e-9).any():
            break
    return np.where(beyond, np.inf, r), np.where(beyond, 1, slope)


def along_direction(kind: Kind, m: Array, c: Array, level: float, upper: bool) -> Array:
    """Integrate out r from S = Σ exp(m_i + c_i r)."""
    log_level = np.log(level)
    if len(c) == 1 and c[0] > 0:
        high, rise = (log_level - m[0]) / c[0], c[0]
    else:
        high, rise = _crossing(m, c, log_level)
    low, fall = (np.full_like(high, np.inf), 1.0) if (c >= 0).all() else _crossing(m, -c, log_level)
    # Without a root S is above the level everywhere, as it is outside an empty interval.
    empty = np.isnan(high + low)
    low, high = np.where(empty, -np.inf, -low), np.where(empty, -np.inf, high)
    if kind == "pdf":
        density = np.exp(log_normal_pdf(high)) / rise + np.exp(log_normal_pdf(low)) / fall
        return np.where(empty, 0, density) / level
    above = special.ndtr(-high) + special.ndtr(low)
    if kind == "stop_loss":
        outside = special.ndtr(c[:, None] - high) + special.ndtr(low - c[:, None])
        return (np.exp(m + c[:, None] ** 2 / 2) * outside).sum(axis=0) - level * above
    if upper:
        return above
    return np.where(low > 0, special.ndtr(-low) - special.ndtr(-high), special.ndtr(high) - special.ndtr(low))


def _conditional_plan(model: Model, request: Request, setup: Setup) -> Plan:
    logs, levels = logs_of(model), request.points - model.support.lower
    frames: list[tuple[Array, Array]] = []
    for level in levels:
        direction = design_point(logs, np.log(level))[1]
        if frames and np.allclose(logs.root @ direction, frames[-1][0], rtol=1e-6, atol=0):
            frames.append(frames[-1])
            continue
        frames.append((logs.root @ direction, residual_root(logs.root, direction)))
    dimension = max(1, *(rest.shape[1] for _, rest in frames))

    def kernel(uniforms: Array) -> Iterator[Array]:
        z = special.ndtri(uniforms)
        for index, (level, upper) in enumerate(zip(levels, request.upper, strict=True)):
            c, rest = frames[index]
            if index == 0 or frames[index] is not frames[index - 1]:
                m = logs.mean[:, None] + rest @ z[: rest.shape[1]]
                if np.ptp(c) <= 1e-9 * c[0]:  # all terms move together, so they act as one
                    m = log_sum(m)[None]
            yield along_direction(request.kind, m, c[: len(m)], level, upper)

    return Plan(dimension, kernel)


def _shift_plan(model: Model, request: Request, setup: Setup) -> Plan:
    logs, levels = logs_of(model), request.points - model.support.lower
    # Above S(0) the most likely point of {S ≤ s} is the origin. A shift up would miss the ways in
    # which one term alone makes the sum large.
    shifts = [design_point(logs, np.log(level))[0] * (level < np.exp(logs.mean).sum()) for level in levels]

    def kernel(uniforms: Array) -> Iterator[Array]:
        z = special.ndtri(uniforms)
        x = np.exp(logs.mean[:, None] + logs.root @ z)
        return (
            ((np.exp(logs.root @ shift) @ x > level) == upper) * np.exp(-shift @ z - shift @ shift / 2)
            for level, upper, shift in zip(levels, request.upper, shifts, strict=True)
        )

    return Plan(logs.root.shape[1], kernel)


def _conditional_cost(model: Model, request: Request) -> tuple[float, float]:
    symmetric = len(model.groups) == 1 and model.copula.exchangeable
    return model.n, 1.5 if symmetric else 2.0 * model.n


LOGNORMAL_SHIFT = Estimator("lognormal_shift", ("tail",), why_not_lognormal, _shift_plan, lambda model, _: (model.n, 1))
LOGNORMAL_CONDITIONAL = Estimator(
    "lognormal_conditional", ("pdf", "tail", "stop_loss"), why_not_lognormal, _conditional_plan, _conditional_cost
)
