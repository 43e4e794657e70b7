"""Standard errors for an estimate that rests on few draws, whose error is far from symmetric.

Such an estimate behaves like a gamma variable, whose cube root is nearly normal (Wilson and Hilferty).
Its standard error is widened until a truth that is `RARE` errors away on that scale is no more than
`FAR_OFF` errors away on the user's. Where the error is small, this changes nothing.
"""

import numpy as np

from postmarg.core.types import Array

RARE = 5.0  # a t statistic from 32 batches lies this far to one side once in 100,000
FAR_OFF = 6.0  # the distance that a reliable number is promised almost never to be from the truth
LEAST_ROOT = 0.1  # the approximation fails near zero, so a ratio stops at a thousandth


def rare_ratio(relative_error: Array, errors: float) -> Array:
    """Return the truth over the estimate when it is `errors` away, on the side that the error's sign gives."""
    return np.maximum(1 + errors * np.minimum(np.maximum(relative_error, -1), 1) / 3, LEAST_ROOT) ** 3


def widening(relative_error: Array) -> Array:
    """Return the factor, at least one, for the standard error of a positive estimate."""
    error = np.minimum(np.maximum(relative_error, 1e-12), 1)
    return np.maximum((rare_ratio(error, RARE) - 1) / (FAR_OFF * error), 1)
