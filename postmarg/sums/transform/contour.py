"""The method "contour", for normal and gamma terms of either sign, whose cumulant function K is known.

    f(x), P(S > x) and E(S − x)⁺ = (1/2πi) ∫ exp(K(s) − sx) / sᵏ ds,        for k = 0, 1 and 2.

The path crosses the real line at the saddlepoint, so nothing cancels however far out x is. It then bends towards
the side on which exp(−sx) decays, and the trapezoid rule converges exponentially.
"""

import numpy as np
from scipy import special

from postmarg.core.types import Array
from postmarg.sums.margins.base import Gammas
from postmarg.sums.requests.simulation import Kind

EPSILON = np.finfo(float).eps
BEND = 0.5  # of a hyperbola; under 1, so that a normal term still decays along it
STEP, NODES, MOST_STRETCHES = 1 / 20, 80, 12  # twice the step is good to about 1e-9
AT_ONCE = 2**20  # values
POWERS: dict[Kind, int] = {"pdf": 0, "tail": 1, "stop_loss": 2}


def upper_tail(law: Gammas, kind: Kind, x: Array) -> Array:
    """Return rows of the value and its error, at points inside the support."""
    scaled = scaled_upper_tail(law, kind, x)
    return np.nan_to_num(scaled[:2] * np.exp(scaled[2]), nan=np.inf, posinf=np.inf)


def scaled_upper_tail(law: Gammas, kind: Kind, x: Array) -> Array:
    """Return rows of the value and its error in some unit, and of the log of that unit."""
    pieces = np.array_split(x - law.mean, min(len(x) * NODES * (len(law.terms) + 1) // AT_ONCE + 1, max(len(x), 1)))
    shapes, scales = np.reshape(law.terms, (-1, 2)).T
    return np.hstack([_integral(law.variance, shapes, scales, POWERS[kind], piece) for piece in pieces])


def _saddlepoint(variance: float, shapes: Array, scales: Array, power: int, x: Array) -> tuple[Array, Array]:
    """Return the c > 0 with K′(c) − power / c = x, and the width of the integrand there."""
    pole = 1 / scales.max() if (scales > 0).any() else np.inf

    def place(u: Array) -> Array:
        return pole * special.expit(u) if pole < np.inf else np.exp(u)

    u, stride = np.zeros(len(x)), 30.0 if pole < np.inf else 600.0
    while stride > 1e-4:  # the integral is the same through any c, so a rough root will do
        c, stride = place(u), stride / 2
        slope = variance * c + (scales / (1 - np.multiply.outer(c, scales))) @ shapes - power / c
        u = u - stride * np.sign(slope - x)
    c = place(u)
    ratios = np.multiply.outer(c, scales)
    relative_curvature = variance * c * c + (ratios / (1 - ratios)) ** 2 @ shapes + power
    return c, np.minimum(c / np.sqrt(relative_curvature), pole - c)


def _integral(variance: float, shapes: Array, scales: Array, power: int, x: Array) -> Array:
    c, width = _saddlepoint(variance, shapes, scales, max(power, 1), x)
    gaps = 1 - np.multiply.outer(c, scales)
    parts = np.array(
        [(variance * c / 2 - x) * c, -np.log(gaps) @ shapes, np.log(width / np.pi * STEP) - power * np.log(c)]
    )
    fine, coarse, size, last = np.zeros((4, len(x)))
    live = np.arange(len(x))
    for stretch in range(MOST_STRETCHES):
        t = STEP * (stretch * NODES + np.arange(NODES))
        bend = BEND * np.sign(x[live, None])
        move = width[live, None] * (bend * (np.cosh(t) - 1) + 1j * np.sinh(t))
        exponent = move * (variance * (c[live, None] + move / 2) - x[live, None]) - power * np.log(
            1 + move / c[live, None]
        )
        exponent -= special.log1p(-move[..., None] * (scales / gaps[live])[:, None]) @ shapes
        terms = np.exp(exponent) * (bend * np.sinh(t) + 1j * np.cosh(t)) * np.where(t == 0, 0.5, 1)
        # Once the integrand has died, the path may as well go straight up, where it stays dead.
        terms = np.where(np.logical_and.accumulate(np.abs(terms) > 1e-19, axis=1), terms, 0)
        fine[live] += terms.imag.sum(axis=1)
        coarse[live] += 2 * terms.imag[:, ::2].sum(axis=1)
        size[live] += np.abs(terms).sum(axis=1)
        last[live] = np.abs(terms[:, -1])
        if not len(live := live[last[live] > 0]):
            break
    error = np.abs(fine - coarse) + 8 * EPSILON * size * (1 + np.abs(parts).sum(axis=0)) + last * NODES * MOST_STRETCHES
    return np.array([np.maximum(fine, 0), error, parts.sum(axis=0)])
