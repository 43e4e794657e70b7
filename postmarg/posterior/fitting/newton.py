"""The log-spline's convex fit, in loops. Only four splines are nonzero in a cell, so every matrix has seven diagonals.

`design[cell, 0]` holds those splines' values, and `design[cell, 1]` their slopes. `sums` has four rows
over the cells: counts, precision, weighted score and exposure. `third[interval]` holds their third derivatives.
"""

import math

import numpy as np

from postmarg.core.jit import compiled
from postmarg.core.types import Array
from postmarg.posterior.density.spline import LARGEST_LOG
from postmarg.posterior.tables.grid import CELLS

MOST_ITERATIONS = 60  # a guard: from a histogram, Newton's method takes a few
HEAVIEST_PENALTY = 1e4  # times the information in the data; beyond it, rounding swamps the fit
LOG_SMOOTHINGS = np.linspace(-10, 32, 64)  # from a free spline to a normal density, a factor of two apart
ROUGH_FIT, FINAL_FIT = 1.0, 1e-2  # Newton decrements before the last step: one standard error, and a tenth of one
LARGEST_RISE = 2.0  # of log q in one step, over which the exponential is still near its quadratic
LOG_FEW_EXPECTED = -3.0  # where under a twentieth of a draw is expected, q may rise freely until that much is


@compiled
def design_of(basis: Array, spacing: Array, mean_place: Array, mean_square: Array) -> tuple[Array, Array]:
    """Return `design` and `third`. The values are those at a cell's centre, and the slopes are means over its draws."""
    design, third = np.empty((len(mean_place), 2, 4)), np.empty((len(spacing), 4))
    for cell in range(len(design)):
        k, t = cell // CELLS, (cell % CELLS + 0.5) / CELLS
        for a in range(4):
            c = basis[k + a, k]
            design[cell, 0, a], third[k, a] = c[0] + t * (c[1] + t * (c[2] + t * c[3])), c[3]
            design[cell, 1, a] = (c[1] + 2 * c[2] * mean_place[cell] + 3 * c[3] * mean_square[cell]) / spacing[k]
    return design, third


@compiled
def derivatives(design: Array, sums: Array, theta: Array, gradient: Array, hessian: Array, expected: Array) -> None:
    """Fill in the gradient and the Hessian's lower band, without the penalty, and the expected counts."""
    for i in range(len(theta)):
        gradient[i] = hessian[i, 0] = hessian[i, 1] = hessian[i, 2] = hessian[i, 3] = 0.0
    for cell in range(len(design)):
        first, own = cell // CELLS, design[cell]
        values, rises = (own[0, 0], own[0, 1], own[0, 2], own[0, 3]), (own[1, 0], own[1, 1], own[1, 2], own[1, 3])
        height, slope, count, precision = 0.0, 0.0, sums[0, cell], sums[1, cell]
        for a in range(4):
            height += values[a] * theta[first + a]
            slope += rises[a] * theta[first + a]
        mean = expected[cell] = sums[3, cell] * math.exp(min(height, LARGEST_LOG))
        pull = precision * slope - sums[2, cell]
        for a in range(4):
            gradient[first + a] += (mean - count) * values[a] + pull * rises[a]
            for b in range(a + 1):
                hessian[first + a, a - b] += mean * values[a] * values[b] + precision * rises[a] * rises[b]


@compiled
def _penalty_band(third: Array) -> Array:
    band = np.zeros((len(third) + 3, 4))
    for first in range(len(third)):
        for a in range(4):
            for b in range(a + 1):
                band[first + a, a - b] += third[first, a] * third[first, b]
    return band


@compiled
def precision(design: Array, third: Array, sums: Array, smoothing: float, theta: Array) -> Array:
    """Return the Hessian of the penalised objective, as a full matrix."""
    size, penalty = len(theta), _penalty_band(third)
    out, band = np.zeros((size, size)), np.empty((size, 4))
    derivatives(design, sums, theta, np.empty(size), band, np.empty(len(design)))
    for i in range(size):
        for k in range(min(i + 1, 4)):
            out[i, i - k] = out[i - k, i] = band[i, k] + smoothing * penalty[i, k]
    return out


@compiled
def _eliminate(hessian: Array, penalty: Array, smoothings: Array, side: Array) -> Array:
    """Factor the penalised Hessian as L D L′ under several smoothings side by side, and solve L y = `side`.

    Returns an array shaped (5, 3 + splines, smoothings): 1 / D, the three diagonals of L, and y. It starts with zeros.
    """
    out = np.zeros((5, len(side) + 3, len(smoothings)))
    for i in range(3, len(side) + 3):
        h, p, right = hessian[i - 3], penalty[i - 3], side[i - 3]
        h0, h1, h2, h3, p0, p1, p2, p3 = h[0], h[1], h[2], h[3], p[0], p[1], p[2], p[3]
        for s in range(len(smoothings)):
            u3 = h3 + smoothings[s] * p3
            u2 = h2 + smoothings[s] * p2 - u3 * out[1, i - 2, s]
            u1 = h1 + smoothings[s] * p1 - u3 * out[2, i - 1, s] - u2 * out[1, i - 1, s]
            l1, l2, l3 = u1 * out[0, i - 1, s], u2 * out[0, i - 2, s], u3 * out[0, i - 3, s]
            pivot = (h0 + smoothings[s] * p0) * (1 + 1e-13) - l1 * u1 - l2 * u2 - l3 * u3
            out[0, i, s], out[1, i, s], out[2, i, s], out[3, i, s] = 1 / pivot if pivot > 0 else math.nan, l1, l2, l3
            out[4, i, s] = right - l1 * out[4, i - 1, s] - l2 * out[4, i - 2, s] - l3 * out[4, i - 3, s]
    return out


@compiled
def minimise(design: Array, third: Array, sums: Array, smoothing: float, tolerance: float, theta: Array) -> None:
    """Run Newton's method on `theta` in place, shortening any step that would raise q by much."""
    size = len(theta)
    gradient, step, expected = np.empty(size), np.empty(size), np.empty(len(design))
    hessian, penalty, smoothings = np.empty((size, 4)), _penalty_band(third), np.full(1, smoothing)
    for _ in range(MOST_ITERATIONS):
        derivatives(design, sums, theta, gradient, hessian, expected)
        for first in range(len(third)):
            rough = 0.0
            for a in range(4):
                rough += third[first, a] * theta[first + a]
            for a in range(4):
                gradient[first + a] += smoothing * rough * third[first, a]
        factor = _eliminate(hessian, penalty, smoothings, gradient)
        for i in range(size - 1, -1, -1):
            step[i] = -factor[4, i + 3, 0] * factor[0, i + 3, 0]
            for k in range(1, min(4, size - i)):
                step[i] -= factor[k, i + k + 3, 0] * step[i + k]
        if math.isnan(step[0]):
            return
        shortening, decrement = 1.0, 0.0
        for cell in range(len(design)):
            rise = 0.0
            for a in range(4):
                rise += design[cell, 0, a] * step[cell // CELLS + a]
            if rise > LARGEST_RISE:
                free = max(LOG_FEW_EXPECTED - math.log(expected[cell] + 1e-300), 0.0)
                shortening = max(shortening, rise / (LARGEST_RISE + free))
        for i in range(size):
            theta[i] += step[i] / shortening
            decrement -= step[i] * gradient[i]
        if decrement < tolerance:
            return


@compiled
def log_evidence(design: Array, third: Array, sums: Array, theta: Array, smoothings: Array) -> Array:
    """Return the Laplace evidence of each penalty, with the fit taken as quadratic about `theta`."""
    size, out, information = len(theta), np.empty(len(smoothings)), 0.0
    signal, hessian = np.empty(size), np.empty((size, 4))
    derivatives(design, sums, theta, signal, hessian, np.empty(len(design)))
    for i in range(size):
        signal[i] = -signal[i]
        information += hessian[i, 0]
        for j in range(max(i - 3, 0), min(i + 4, size)):
            signal[i] += hessian[max(i, j), abs(i - j)] * theta[j]
    factor = _eliminate(hessian, _penalty_band(third), smoothings, signal)
    for s in range(len(out)):
        total, product = -3 * math.log(smoothings[s]), 1.0
        for i in range(3, size + 3):
            total += factor[4, i, s] ** 2 * factor[0, i, s]
            product *= smoothings[s] * factor[0, i, s]
            if not 1e-100 < product < 1e100:  # one logarithm serves many pivots
                total, product = total + math.log(product), 1.0
        total += math.log(product)
        out[s] = total / 2 if smoothings[s] < HEAVIEST_PENALTY * information and not math.isnan(total) else -math.inf
    return out


@compiled
def fit(design: Array, third: Array, sums: Array, smoothings: Array, theta: Array) -> float:
    """Fit `theta` in place, and return the smoothing: the posterior mean of its log, among `smoothings`."""
    smoothing = 1.0
    for _ in range(2):
        minimise(design, third, sums, smoothing, ROUGH_FIT, theta)
        log_posterior, top, total, mean = log_evidence(design, third, sums, theta, smoothings), -math.inf, 0.0, 0.0
        for s in range(len(smoothings)):
            # A flat prior on 1/√λ keeps some flexibility when the draws cannot rule it out.
            log_posterior[s] -= LOG_SMOOTHINGS[s] / 2
            top = max(top, log_posterior[s])
        for s in range(len(smoothings)):
            weight = math.exp(log_posterior[s] - top)
            total, mean = total + weight, mean + weight * LOG_SMOOTHINGS[s]
        smoothing = math.exp(mean / total) if math.isfinite(top) else smoothing
    minimise(design, third, sums, smoothing, FINAL_FIT, theta)
    return smoothing
