"""Arithmetic on logarithms that keeps its digits in both tails."""

import math

import numpy as np

from postmarg.core.types import Array

LOG_HALF = -math.log(2)
LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)


def log1mexp(x: Array) -> Array:
    """Return log(1 − eˣ) for x ≤ 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(x > LOG_HALF, np.log(-np.expm1(x)), np.log1p(-np.exp(x)))


def softplus(x: Array) -> Array:
    """Return log(1 + eˣ)."""
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))


def log_expm1(x: Array) -> Array:
    """Return log(eˣ − 1) for x ≥ 0, the inverse of `softplus`."""
    with np.errstate(divide="ignore"):
        return x + np.log(-np.expm1(-x))


def cloglog(log_p: Array) -> Array:
    """Return log(−log(1 − p)) from log p."""
    with np.errstate(divide="ignore"):
        return np.where(log_p < -36, log_p, np.log(-log1mexp(log_p)))


def inverse_cloglog(x: Array) -> Array:
    """Return log(1 − exp(−eˣ))."""
    return np.where(x < -36, x, log1mexp(-np.exp(np.minimum(x, 700))))


def log_sum(terms: Array) -> Array:
    """Return log Σ exp(terms) over the first axis. It is several times faster than SciPy's general one."""
    top = terms.max(axis=0)
    top = np.where(np.isfinite(top), top, 0)
    with np.errstate(divide="ignore"):
        return top + np.log(np.exp(terms - top).sum(axis=0))


def log_normal_pdf(z: Array) -> Array:
    """Return the log of the standard normal density."""
    return -0.5 * z * z - LOG_SQRT_2PI


def leave_one_out(combine: np.ufunc, rows: Array, identity: float) -> Array:
    """Combine all rows but one, for each row. No subtraction is used, so a huge row costs the rest no digits."""
    before, after = np.full_like(rows, identity), np.full_like(rows, identity)
    for i in range(1, len(rows)):
        combine(before[i - 1], rows[i - 1], out=before[i])
        combine(after[-i], rows[-i], out=after[-i - 1])
    return combine(before, after)
