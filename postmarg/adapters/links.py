"""Recover the transform between a coordinate and a variable from pairs of their values."""

from dataclasses import replace

import numpy as np
from scipy import special

from postmarg.core.types import Array
from postmarg.posterior.draws import Variable


def link(
    variable: Variable, position: Array, gradient: Array, start: int, digits: float = 1e-14, affine: bool = True
) -> Variable:
    """Tie each element to its coordinate where the two are related by a standard transform.

    The transforms are y = a + bu, a ± exp(u) and a + b / (1 + exp(−u)). `position` and `gradient`
    are rewritten in place to the convention of `Support`. `digits` is the relative precision of the values.
    """
    if position.shape != variable.values.shape:
        return variable
    digits = max(digits, 1e-6 if variable.values.dtype == np.float32 else 0)
    bounds, coordinates = variable.bounds.copy(), np.full(variable.size, -1)
    left = np.arange(variable.size)
    for kind in ("same", "exp", "logistic", "affine")[: 3 + affine]:
        u, y = position[:, left], np.asarray(variable.values[:, left], dtype=float)
        with np.errstate(all="ignore"):
            a, b, fits = _fit(kind, u, y, digits)
        found, a, b = left[fits], a[fits], b[fits]
        coordinates[found] = start + found
        slope = b if kind == "affine" else np.sign(b)
        if kind != "same":
            position[:, found] = position[:, found] * slope + (a if kind == "affine" else 0)
            gradient[:, found] /= slope
        if kind in ("exp", "logistic"):
            ends = np.sort([a, a + b if kind == "logistic" else b * np.inf], axis=0)
            bounds[found] = _rounded(ends, y[:, fits], digits).T
        left = left[~fits]
    return replace(variable, bounds=bounds, coordinates=coordinates)


def _fit(kind: str, u: Array, y: Array, digits: float) -> tuple[Array, Array, Array]:
    """Fit y = a + b · basis(u) to each column, and say where it holds for every finite draw."""
    basis = {"exp": np.exp, "logistic": special.expit}.get(kind, np.asarray)(u)
    a, b = np.zeros(u.shape[1]), np.ones(u.shape[1])
    finite = np.isfinite(basis + y)
    if kind != "same":
        columns = np.arange(u.shape[1])
        low = np.where(finite, basis, np.inf).argmin(axis=0), columns
        high = np.where(finite, basis, -np.inf).argmax(axis=0), columns
        b = (y[high] - y[low]) / (basis[high] - basis[low])
        b = np.sign(b) if kind == "exp" else b
        a = y[low] - b * basis[low]
    slope = np.abs(b) * (basis if kind in ("exp", "logistic") else 1)
    tolerance = 8 * digits * (np.abs(y) + np.abs(a) + slope * (1 + np.abs(u)))
    if kind in ("logistic", "affine"):
        tolerance += 8 * digits * np.abs(b)
    close = (np.abs(a + b * basis - y) <= tolerance) | ~finite
    return a, b, close.all(axis=0) & np.isfinite(a + b) & (b != 0)


def _rounded(ends: Array, y: Array, digits: float) -> Array:
    """Round fitted bounds to the fewest digits that their error allows, keeping every draw inside."""
    lowest, highest = np.fmin.reduce(y, axis=0), np.fmax.reduce(y, axis=0)
    width = np.where(np.isfinite(ends).all(axis=0), ends[1] - ends[0], 0)
    error = 30 * digits * (np.abs([lowest, highest]) + width)
    out = ends.copy()
    for decimals in range(15, -7, -1):
        with np.errstate(invalid="ignore"):
            rounded = np.round(ends, decimals) + 0.0
            out = np.where(np.abs(rounded - ends) <= error, rounded, out)
    return np.stack([np.fmin(out[0], lowest), np.fmax(out[1], highest)])
