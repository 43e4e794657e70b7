"""Quantiles straight from weighted draws. They need no smooth cdf, so atoms and gaps are no obstacle."""

import numpy as np

from postmarg.core.types import Array
from postmarg.sums.requests.results import Results
from postmarg.sums.requests.simulation import FEWEST_EFFECTIVE

ERRORS = 4.0  # the error is the reach of this many of the tail's, so a jump that lies within them counts
TIED = 2.5  # errors
TOO_FEW = "too few of the {:,} draws lie beyond this level. Raise replications=, or try another method."


def read_off(totals: Array, weights: Array, levels: Array, ends: tuple[float, float], method: str) -> Results:
    """Return the least x with F(x) ≥ level. The draws are independent, or come in independent batches, a row each."""
    results, upper = Results.exact(levels), levels > 0.5
    for side, sign in ((False, -1), (True, 1)):
        if (mine := upper == side).any():
            targets = 1 - levels[mine] if side else levels[mine]
            value, stderr, effective = _of_one_tail(
                sign * totals, weights / weights.size, targets, side, sign * ends[side]
            )
            results.value[mine], results.stderr[mine] = sign * value, stderr
            results.doubts[mine] = np.where(effective >= FEWEST_EFFECTIVE, "", TOO_FEW.format(weights.size))
    results.methods[:], results.dof = method, len(totals) - 1 if totals.ndim > 1 else np.inf
    return results


def _of_one_tail(signed: Array, masses: Array, targets: Array, upper: bool, end: float) -> tuple[Array, Array, Array]:
    """Return the quantiles of an upper tail, their errors, and the effective number of draws beyond each."""
    shape, order = signed.shape, np.argsort(-signed, axis=None)
    signed, masses = signed.ravel()[order], masses.ravel()[order]
    tail = np.cumsum(masses)
    unit = masses[: np.searchsorted(tail, targets.max()) + 1].max() or 1.0  # squares of 1e-200 would underflow
    squares = np.cumsum((masses / unit) ** 2)

    def place(target: Array) -> Array:
        # P(S > x) ≤ target in the upper tail, and P(S ≤ x) ≥ target in the lower.
        return np.minimum(np.searchsorted(tail, target, side="right" if upper else "left"), len(tail) - 1)

    k = place(targets)
    noise = unit * np.sqrt(np.maximum(squares[k] - (tail[k] / unit) ** 2 / len(tail), 0))
    if len(shape) > 1:
        batches = [np.bincount(order[: last + 1] // shape[1], masses[: last + 1] / unit, shape[0]) for last in k]
        # Every batch may have the same count, which is still uncertain by one.
        noise = np.hypot(unit * np.std(batches, axis=1, ddof=1) * np.sqrt(shape[0]), 2 * tail[k] / (k + 1))
    # A level that the draws cannot tell from the cdf in a gap is taken as reached where the gap begins.
    for index, (start, stop) in enumerate(place(targets + TIED * noise * np.array([[-1], [1]])).T):
        gaps = -np.diff(signed[start : stop + 1])
        if len(gaps) > FEWEST_EFFECTIVE and gaps.max() > 0.9 * gaps.sum():
            k[index] = start + gaps.argmax() + upper
    reach = np.abs(signed[place(targets + ERRORS * noise * np.array([[-1], [1]]))] - signed[k]).max(axis=0)
    # Nothing lies beyond an atom on the `end` of the support, so there all its draws count.
    counted = np.maximum(k, np.sum(signed >= end) - 1)
    effective = np.where(tail[-1] >= targets, (tail[counted] / unit) ** 2 / squares[counted], 0)
    return signed[k], reach / ERRORS + 1e-14 * np.abs(signed[k]), effective
