"""Exact laws of sums, by series and by SciPy's quadrature. Nothing here imports postmarg."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import integrate, interpolate, special, stats

Array = NDArray[Any]
Function = Callable[[float], Any]


@dataclass(frozen=True)
class Truth:
    """Both tails, each with its own digits, to a relative `accuracy`."""

    cdf: Function
    sf: Function
    pdf: Function | None = None
    stop_loss: Function | None = None
    accuracy: float = 1e-10


def of_law(law: Any, stop_loss: Function | None = None) -> Truth:
    """Return the truth for a SciPy law."""
    return Truth(law.cdf, law.sf, law.pdf, stop_loss)


def atoms(values: Any, masses: Any) -> Truth:
    """Return the truth for some values. One within rounding of x counts as equal to it."""
    values, masses = np.ravel(values), np.ravel(masses)

    def is_above(x: float) -> Array:
        return values > x + 1e-13 * (abs(x) + np.abs(values))

    return Truth(
        lambda x: masses @ ~is_above(x),
        lambda x: masses @ is_above(x),
        lambda x: 0.0,
        lambda x: masses @ np.maximum(values - x, 0),
    )


def added(parts: list[Truth]) -> Truth:
    """Return the sum of some measures."""

    def total(name: str) -> Any:
        functions = [getattr(part, name) for part in parts]
        return None if None in functions else lambda x: sum(function(x) for function in functions)

    return Truth(total("cdf"), total("sf"), total("pdf"), total("stop_loss"), max(part.accuracy for part in parts))


def gammas(weights: Array, shapes: Array, locs: Any, scale: float) -> Truth:
    """Return a mixture of shifted gamma laws."""

    def y(x: float) -> Array:
        return (x - locs) / scale + 0 * shapes

    def sf(shape: Array, x: float) -> Array:
        return special.gammaincc(shape, y(x).clip(0))

    return Truth(
        lambda x: weights @ special.gammainc(shapes, y(x).clip(0)),
        lambda x: weights @ sf(shapes, x),
        lambda x: weights @ stats.gamma.pdf(y(x), shapes) / scale,
        lambda x: scale * weights @ (shapes * sf(shapes + 1, x) - y(x) * sf(shapes, x)),
    )


def normals(weights: Any, means: Any, sds: Any) -> Truth:
    """Return a mixture of normal laws."""
    weights, means, sds = (np.ravel(own) for own in np.broadcast_arrays(weights, means, sds))
    density = stats.norm.pdf
    return Truth(
        lambda x: weights @ special.ndtr((x - means) / sds),
        lambda x: weights @ special.ndtr((means - x) / sds),
        lambda x: weights @ density(x, means, sds),
        lambda x: weights @ (sds * density((x - means) / sds) + (means - x) * special.ndtr((means - x) / sds)),
    )


def uniforms(n: int, weights: Array, locs: Array, scale: float) -> Truth:
    """Return a mixture of shifted sums of n uniforms. Their density is a B-spline, which has no cancellation."""
    if n == 0:
        return atoms(locs, weights)
    density = interpolate.BSpline.basis_element(np.arange(n + 1), extrapolate=False)
    once, twice = density.antiderivative(1), density.antiderivative(2)

    def below(y: Array) -> Array:
        return np.where(y >= n, 1, once(y.clip(0, n)))

    def short(y: Array) -> Array:
        return np.where(y >= n, y - n / 2, twice(y.clip(0, n)))

    return Truth(
        lambda x: weights @ below((x - locs) / scale),
        lambda x: weights @ below(n - (x - locs) / scale),
        lambda x: weights @ np.nan_to_num(density((x - locs) / scale)) / scale,
        lambda x: scale * weights @ short(n - (x - locs) / scale),
    )


def student(df: float, mean: float, scale: float) -> Truth:
    """Return a t law."""

    def stop_loss(x: float) -> float:
        t = (x - mean) / scale
        return scale * ((df + t**2) / (df - 1) * stats.t.pdf(t, df) - t * stats.t.sf(t, df))

    return of_law(stats.t(df, mean, scale), stop_loss)


def conditional_tails(copula: tuple[Any, ...], first: tuple[Array, Array], second: tuple[Array, Array]) -> Array:
    """Return P(V ≤ v | U = u) and its complement. Each uniform comes as the pair (u, 1 − u)."""
    name, *parameters = copula
    if name == "survival":
        return conditional_tails(tuple(parameters), first[::-1], second[::-1])[::-1]
    if name == "independence":
        return np.array(second)
    if name in ("gaussian", "student"):
        rho, law = parameters[0], stats.norm() if name == "gaussian" else stats.t(parameters[1])
        a, b = (np.where(u < 0.5, 1, -1) * law.ppf(np.minimum(u, rest).clip(1e-100)) for u, rest in (first, second))
        scale = np.sqrt(1 - rho**2)
        if name == "student":
            scale, law = scale * np.sqrt((parameters[1] + a**2) / (parameters[1] + 1)), stats.t(parameters[1] + 1)
        tails = np.array([law.cdf((b - rho * a) / scale), law.sf((b - rho * a) / scale)])
        return np.where(np.minimum(*second) == 0, second, tails)
    theta = parameters[0]
    a, b = (np.where(u < 0.5, -np.log(u), -np.log1p(-rest)) for u, rest in (first, second))
    if name == "clayton":
        log_ratio = theta * (b - a) + np.log(-np.expm1(-theta * b))
        log_cdf = -(1 + 1 / theta) * np.logaddexp(0, log_ratio)
    elif name == "gumbel":
        growth = np.logaddexp(0, theta * (np.log(b) - np.log(a))) / theta
        log_cdf = -a * np.expm1(growth) - (theta - 1) * growth
    else:
        odds = np.exp(theta * (first[0] - second[0])) * np.expm1(-theta * second[1]) / np.expm1(-theta * second[0])
        log_cdf = -np.log1p(np.abs(odds))
    return np.array([np.exp(log_cdf), -np.expm1(log_cdf)])


def pair(first: Any, second: Any, copula: tuple[Any, ...], weight: float, layer: tuple[float, float] | None) -> Truth:
    """Return the law of X + weight · Y, with X cut to a layer if one is given, by integrating over X's normal score."""

    def tail(x: float, upper: bool) -> float:
        def integrand(z: Array) -> Array:
            u = special.ndtr(z), special.ndtr(-z)
            value = np.where(z < 0, first.ppf(u[0]), first.isf(u[1]))
            gap = (x - (np.clip(value - layer[0], 0, layer[1]) if layer else value)) / weight
            tails = conditional_tails(copula, u, (second.cdf(gap), second.sf(gap)))
            return stats.norm.pdf(z) * tails[int(upper == (weight > 0))]

        depths = 10.0 ** -np.arange(1, 14, 2)
        marks = x - weight * np.concatenate(
            [second.support(), second.ppf(depths), second.isf(depths), [second.median()]]
        )
        marks = np.concatenate([marks + layer[0], np.cumsum(layer)]) if layer else marks
        scores = np.where(first.cdf(marks) < 0.5, special.ndtri(first.cdf(marks)), -special.ndtri(first.sf(marks)))
        edges = np.union1d(np.linspace(-10, 10, 41), np.nan_to_num(scores).clip(-10, 10))
        edges = edges[np.append(True, np.diff(edges) > 1e-13)]
        return float(np.nansum(integrate.tanhsinh(integrand, edges[:-1], edges[1:], maxlevel=5, rtol=1e-9).integral))

    return Truth(lambda x: tail(x, False), lambda x: tail(x, True), accuracy=1e-6)
