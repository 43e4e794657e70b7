"""Smooth local functions b, for controls of the form b h + b′."""

import numpy as np

from postmarg.core.jit import compiled
from postmarg.core.types import Array
from postmarg.posterior.tables.order import ONE_SD

FEWEST_BEYOND_BUMPS = 0.005  # of the draws, on either side: a bump over fewer could not be fitted
REACH = 5.3  # widths, at which a bump is under 10⁻¹⁴


def standardised(u: Array, rows: Array) -> tuple[Array, float]:
    """Return u less its median, over a robust standard deviation, and that. `rows` puts it in order."""
    low, middle, high = (u[rows[int(level * len(u))]] for level in (ONE_SD[0], 0.5, ONE_SD[1]))
    spread = float((high - low) / 2 or u.std() or 1.0)
    return (u - middle) / spread, spread


def bumps(v: Array, rows: Array, h: Array, out: Array) -> Array:
    """Fill each row of `out` with b h + b′, for bumps b over the range of a standardised value v.

    They are evenly spaced in asinh(v / 2), so that a heavy tail draws few of them away from the bulk. With h = 1 and
    h = 0, the difference is the bumps themselves.
    """
    x, outer = np.arcsinh(v / 2), int(FEWEST_BEYOND_BUMPS * len(v))
    low, high = x[rows[outer]], x[rows[-1 - outer]]
    width = (high - low) / (len(out) - 1) or 1.0
    _fill((x - low) / width, h, 1 / (width * np.sqrt(4 + v * v)), out)
    return out


@compiled
def _fill(x: Array, h: Array, slope: Array, out: Array) -> None:
    """A bump is (1 − d²/32)¹⁶ at the distance d: nearly normal, but cheaper, and zero before it could underflow."""
    for k in range(len(out)):
        for i in range(len(x)):
            d = x[i] - k
            base = 1 - d * d / 32 if d * d < REACH**2 else 0.0
            square = base * base
            fourth = square * square
            out[k, i] = fourth * fourth * fourth * square * base * (base * h[i] - d * slope[i])
