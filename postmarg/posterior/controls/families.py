"""The richer families of control variates, for the noise that the basic ones leave.

Below, a_j is another coordinate, standardised, g_j is the gradient along it, and z is the normal score of the
quantity. Any function of z may multiply a control. A family is a list of products: each row of one matrix times each
row of another. All rows are in single precision, and the controls carry the square root of the weights.
"""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from postmarg.core.types import Array
from postmarg.posterior.controls.least_squares import SINGLE_RIDGE, nested_fit, scratch
from postmarg.posterior.controls.regressors import Regressors

Family: TypeAlias = list[tuple[Array, Array]]

# The fit costs the square of its size. These limits keep it near 150 controls.
CROSSED = 7  # coordinates that get the controls a_k g_j
FREELY_VARYING = 5  # controls whose coefficient is a free function of z
HAT_CENTRES = np.linspace(-2.4, 2.4, 7, dtype=np.float32)  # normal scores, out to the 1% points
SIGNAL = 24.0  # a score test on 7 degrees of freedom passes this once in a thousand
SIGNAL_OF_TWO = 36.0  # the same on 14, for the two basic controls of a coordinate
SCALE_STRIDE = 64  # a control's scale need only keep single precision in range, so few draws measure it


@dataclass(frozen=True, eq=False)
class _Rows:
    """What the families are made from.

    Attributes
    ----------
    basic : ndarray
        The basic controls: every g_j, the combined ones, the pooled ones, and every a_j g_j + 1.
    root : ndarray
        The square root of the weights.
    signal : ndarray
        For each basic control, the score test of its correlation with the residual under any of the `hats`.
    """

    basic: Array
    a: Array
    g: Array
    z: Array
    hats: Array
    root: Array
    signal: Array

    @property
    def coordinate_signal(self) -> Array:
        return self.signal[: len(self.a)] + self.signal[len(self.basic) - len(self.a) :]


def refit(z: Array, regressors: Regressors, basic: Array, residual: Array, offset: Array, weights: Array) -> Array:
    """Predict `residual + target` from the basic controls and the families that show a signal in `residual`.

    Returns the prediction and its self-influence, as `cross_fit` does.
    """
    root = np.sqrt(weights / weights.max())
    size = np.abs(residual).max() + np.abs(offset).max() + 1e-300
    z, single_root = z.astype(np.float32), root.astype(np.float32)
    scales = np.abs(basic[:, ::SCALE_STRIDE]).max(axis=1, keepdims=True) + 1e-10
    basic = basic.astype(np.float32) * (1 / scales).astype(np.float32) * single_root
    a = regressors.position.astype(np.float32)
    g = basic[: len(a)] * scales[: len(a)].astype(np.float32)
    hats = np.maximum(1 - np.abs(z - HAT_CENTRES[:, None]) / (HAT_CENTRES[1] - HAT_CENTRES[0]), 0)
    local_residual = hats * (residual * root / size).astype(np.float32)
    rows = _Rows(basic, a, g, z, hats, single_root, _score_tests(basic, local_residual).sum(axis=1))

    families = _families(rows, regressors, local_residual.sum(axis=0))
    ends = np.cumsum([len(basic), *(sum(len(left) * len(right) for left, right in family) for family in families)])
    design, start = scratch(ends[-1] + 1, len(z)), len(basic)
    design[:start], design[-1] = basic, (residual + offset) * root / size
    for left, right in (product for family in families for product in family):
        block = design[start : start + len(left) * len(right)]
        np.multiply(left[:, None], right, out=block.reshape(len(left), len(right), len(z)))
        start += len(block)
    return nested_fit(design, ends, SINGLE_RIDGE) * (size / root)


def _score_tests(controls: Array, residuals: Array) -> Array:
    """Return (Σ c r)² / Σ (c r)² for each control c and each row r. Without a correlation it is χ² on one degree."""
    return (controls @ residuals.T) ** 2 / (controls**2 @ (residuals**2).T + 1e-30)


def _families(rows: _Rows, regressors: Regressors, residual: Array) -> list[Family]:
    """Return the families that are worth fitting, the safest first."""
    count, has_pools = len(rows.a), bool(len(regressors.pooled))
    active = _active_coordinates(rows, regressors.unpooled & has_pools, residual)
    if not len(active) and rows.signal.max() <= SIGNAL:
        return []
    # In few dimensions it is all or none, since a weak control may be what is left once the strong are gone.
    active = active if count >= CROSSED else np.arange(count)
    last = len(rows.basic) - count
    chosen = np.concatenate([active, np.arange(count, last), last + active])
    varying = rows.basic[chosen]
    strongest = varying[np.argsort(-rows.signal[chosen])[:FREELY_VARYING]]
    families = [
        [(varying, rows.z[None])],  # coefficients that are linear in z
        _cross_terms(rows, active[:CROSSED]),
        [(varying, (rows.z**2 - 1)[None])],  # and quadratic
        [(strongest, rows.hats[1:-1])],  # and free
    ]
    if len(active):
        families.append(_ridge_terms(rows))
    if has_pools and regressors.unpooled.any():
        families.append(_hyperparameter_terms(rows, rows.basic[last - len(regressors.pooled) : last], regressors))
    return families


def _active_coordinates(rows: _Rows, always: Array, residual: Array) -> Array:
    """Return the coordinates that show a signal, alone or crossed with another, and those marked `always`."""
    crossed = _score_tests(rows.g[:CROSSED], rows.a[:CROSSED] * residual)
    np.fill_diagonal(crossed, 0)
    alone = np.flatnonzero((rows.coordinate_signal > SIGNAL_OF_TWO) | always)
    return np.union1d(alone, np.flatnonzero((crossed + crossed.T > SIGNAL).any(axis=1)))


def _cross_terms(rows: _Rows, coordinates: Array) -> Family:
    """Return a_k g_j for j ≠ k. With the basic controls, these span all that have a linear φ."""
    return [(rows.g[[j]], rows.a[coordinates[coordinates != j]]) for j in coordinates]


def _ridge_terms(rows: _Rows) -> Family:
    """Return φ g + φ′ for φ = 1/(1 + a²) and a/(1 + a²) in the strongest coordinate, which follow a curved ridge."""
    top = np.argmax(rows.coordinate_signal)
    a, g = rows.a[top], rows.g[top]
    r = 1 / (1 + a**2)
    return [(np.array([r * g - 2 * a * r**2 * rows.root, a * r * g + (2 * r - 1) * r * rows.root]), rows.hats)]


def _hyperparameter_terms(rows: _Rows, pooled: Array, regressors: Regressors) -> Family:
    """Return a times each pooled control, and a² g + 2a, for the strongest coordinates a outside the pools.

    A hyperparameter moves its whole group with it, by an amount that depends on where it is. The first may vary with z.
    """
    outside, factors = np.flatnonzero(regressors.unpooled), np.array([np.ones_like(rows.z), rows.z])
    tops = outside[np.argsort(-rows.coordinate_signal[outside], kind="stable")][: regressors.hyperparameters]
    return [
        (a * np.vstack([pooled, a * g + 2 * rows.root]), factors[: 1 if rank else 2])
        for rank, (a, g) in enumerate(zip(rows.a[tops], rows.g[tops], strict=True))
    ]
