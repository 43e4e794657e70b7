"""Compute controls at a stretch of the draws, small enough to stay in cache.

Below, a_j is one of the nearest coordinates, g_j the gradient along it, and z the normal score of the quantity. The
basic controls are every g_j, the further ones, and every a_j g_j + 1. A richer control is a product of two factors.
Their rows are 1, z, z² − 1, the hats, every a_j, the basic controls, two for a ridge, and two for each hyperparameter.
"""

import numpy as np

from postmarg.core.batches import FOLDS
from postmarg.core.jit import compiled
from postmarg.core.types import Array

HATS, HAT_STEP = 7, np.float32(0.8)  # in normal score, out to the 1% points
ONE, Z, SQUARE, FIRST_HAT, FIRST_COORDINATE = 0, 1, 2, 3, 3 + HATS
STRETCH = 256  # draws
_ONE, _TWO, _ZERO = np.float32(1), np.float32(2), np.float32(0)


@compiled
def fill_basic(
    position: Array, gradient: Array, nearest: Array, further: Array, draws: Array, basic: Array, a: Array
) -> None:
    """Fill in the basic controls and the coordinates, at some draws."""
    for j in range(len(nearest)):
        x, g = position[nearest[j]], gradient[nearest[j]]
        first, second, own = basic[j], basic[len(nearest) + len(further) + j], a[j]
        for i in range(len(draws)):
            first[i], second[i], own[i] = g[draws[i]], x[draws[i]] * g[draws[i]] + 1, x[draws[i]]
    for j in range(len(further)):
        x, first = further[j], basic[len(nearest) + j]
        for i in range(len(draws)):
            first[i] = x[draws[i]]


@compiled
def fill_factors(basic: Array, scales: Array, z: Array, coordinates: int, factors: Array) -> None:
    """Fill in the functions of z, and the basic controls over their scales. The coordinates are there already."""
    one, line, square = factors[ONE], factors[Z], factors[SQUARE]
    for i in range(len(z)):
        one[i], line[i], square[i] = 1, z[i], z[i] * z[i] - 1
    for k in range(HATS):
        row, centre = factors[FIRST_HAT + k], np.float32(k - HATS // 2)
        for i in range(len(z)):
            row[i] = max(_ONE - abs(line[i] * (_ONE / HAT_STEP) - centre), _ZERO)
    for j in range(len(scales)):
        row, own, inverse = factors[FIRST_COORDINATE + coordinates + j], basic[j], 1 / scales[j]
        for i in range(len(z)):
            row[i] = own[i] * inverse


@compiled
def fill_special(scales: Array, coordinates: int, chosen: Array, factors: Array) -> None:
    """Fill in φ g + φ′ for φ = 1/(1 + a²) and a/(1 + a²) in the first chosen coordinate; then a g + 2 and a z."""
    for k in range(len(chosen)):
        a, g = factors[FIRST_COORDINATE + chosen[k]], factors[FIRST_COORDINATE + coordinates + chosen[k]]
        at, scale, z = FIRST_COORDINATE + coordinates + len(scales) + 2 * k, np.float32(scales[chosen[k]]), factors[Z]
        first, second = factors[at], factors[at + 1]
        if k:
            for i in range(len(a)):
                first[i], second[i] = a[i] * g[i] * scale + _TWO, a[i] * z[i]
        else:
            for i in range(len(a)):
                r = _ONE / (_ONE + a[i] * a[i])
                first[i], second[i] = r * (g[i] * scale - _TWO * a[i] * r), r * (a[i] * g[i] * scale + _TWO * r - _ONE)


@compiled
def fill_products(factors: Array, pairs: Array, start: int, root: Array, design: Array) -> None:
    """Fill in the product of each pair of factors, times the root of the weights, from one draw on."""
    for p in range(len(pairs)):
        left, right, row = factors[pairs[p, 0], start:], factors[pairs[p, 1], start:], design[p]
        for i in range(len(root)):
            row[i] = left[i] * right[i] * root[i]


@compiled
def combination(
    position: Array,
    gradient: Array,
    nearest: Array,
    further: Array,
    z: Array,
    of_basic: Array,
    scales: Array,
    chosen: Array,
    pairs: Array,
    of_products: Array,
    unit: float,
) -> Array:
    """Return three rows: the sum of the basic controls at every draw, the self-influence, and the sum of the products.

    The coefficients are shaped (folds, 2, controls), as `best_fit` gives them. `unit` multiplies the products.
    """
    out, count = np.zeros((3, len(z))), len(nearest)
    basic, rest = np.zeros((of_basic.shape[2], STRETCH)), np.empty((2, STRETCH), np.float32)
    factors = np.zeros((FIRST_COORDINATE + count + len(scales) + 2 * len(chosen), STRETCH), np.float32)
    for fold in range(FOLDS):
        end = -(-(fold + 1) * len(z) // FOLDS)
        for start in range(-(-fold * len(z) // FOLDS), end, STRETCH):
            stop = min(start + STRETCH, end)
            own, moved, more = out[0, start:stop], out[1, start:stop], out[2, start:stop]
            for j in range(count):
                x, g, a = position[nearest[j], start:], gradient[nearest[j], start:], factors[FIRST_COORDINATE + j]
                first, second = basic[j], basic[count + len(further) + j]
                for i in range(len(own)):
                    first[i], second[i], a[i] = g[i], x[i] * g[i] + 1, x[i]
            for j in range(len(further)):
                x, first = further[j, start:], basic[count + j]
                for i in range(len(own)):
                    first[i] = x[i]
            for j in range(len(basic)):
                row, b, c = basic[j], of_basic[fold, 0, j], of_basic[fold, 1, j]
                for i in range(len(own)):
                    own[i] += b * row[i]
                    moved[i] += c * row[i]
            if len(pairs):
                fill_factors(basic, scales, z[start:stop], count, factors)
                fill_special(scales, count, chosen, factors)
                _sum_products(factors, pairs, of_products[fold], rest)
                for i in range(len(own)):
                    more[i], moved[i] = rest[0, i] * unit, moved[i] + rest[1, i] * unit
    return out


@compiled
def _sum_products(factors: Array, pairs: Array, coefficients: Array, out: Array) -> None:
    """Three products at a time spare most of the loads and stores of the two sums."""
    for i in range(STRETCH):
        out[0, i] = out[1, i] = 0
    for p in range(0, len(pairs), 3):
        q, r = min(p + 1, len(pairs) - 1), min(p + 2, len(pairs) - 1)
        a, b, c = factors[pairs[p, 0]], factors[pairs[q, 0]], factors[pairs[r, 0]]
        d, e, f = factors[pairs[p, 1]], factors[pairs[q, 1]], factors[pairs[r, 1]]
        has_q, has_r = np.float32(q > p), np.float32(r > q)
        u = coefficients[0, p], coefficients[0, q] * has_q, coefficients[0, r] * has_r
        v = coefficients[1, p], coefficients[1, q] * has_q, coefficients[1, r] * has_r
        for i in range(STRETCH):
            x, y, z = a[i] * d[i], b[i] * e[i], c[i] * f[i]
            out[0, i] += u[0] * x + u[1] * y + u[2] * z
            out[1, i] += v[0] * x + v[1] * y + v[2] * z
