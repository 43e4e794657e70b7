"""Tilt a book's terms towards a point, given the factors (Glasserman and Li, 2005).

With K(θ) = Σ log E[exp(θ V_i) | f] for the ladders' values V, the saddlepoint solves K′(θ) = x.
Then P(S > x | f) is about Φ(−√(2 (θx − K(θ)))).
"""

import math
from typing import Any

import numpy as np

from postmarg.core.jit import compiled
from postmarg.core.types import Array
from postmarg.sums.book.ladders import tails_of_noise

CLOSE_ENOUGH = 0.1  # standard deviations of the tilted sum, between its mean and the point
ITERATIONS = 60
UNREACHABLE = 1e3  # a score, for a point that the terms cannot reach


@compiled
def _highest(masses: Array, values: Array, first: int, stop: int) -> float:
    top = -np.inf
    for rung in range(first, stop):
        if masses[rung] > 0:
            top = max(top, values[rung])
    return top


@compiled
def _cumulants(masses: Array, values: Array, starts: Array, counts: Array, theta: float) -> tuple[float, float, float]:
    """Return K, K′ and K″, with each term taken `counts` times."""
    cumulant = mean = variance = 0.0
    for term in range(len(counts)):
        top = _highest(masses, values, starts[term], starts[term + 1]) if theta > 0 else values[starts[term]]
        total = first = second = 0.0
        for rung in range(starts[term], starts[term + 1]):
            gap = values[rung] - top
            mass = masses[rung] * math.exp(theta * gap) if gap < 0 < theta else masses[rung]
            total, first, second = total + mass, first + mass * gap, second + mass * gap * gap
        first /= total
        if theta > 0:
            cumulant += counts[term] * (math.log(total) + theta * top)
        mean += counts[term] * (top + first)
        variance += counts[term] * max(second / total - first * first, 0.0)
    return cumulant, mean, variance


@compiled
def saddlepoints(masses: Array, values: Array, starts: Array, counts: Array, points: Array, deepest: float) -> Array:
    """Return rows of θ ≥ 0 and of the normal score of each draw's point. The search ends at the score `deepest`."""
    found = np.zeros((2, len(masses)))
    for draw in range(len(masses)):
        x = points[draw]
        _, mean, variance = _cumulants(masses[draw], values, starts, counts, 0.0)
        sd, theta, low, high, exponent = math.sqrt(variance), 0.0, 0.0, np.inf, 0.0
        if mean >= x or sd < 1e-100 * (x - mean):
            found[1, draw] = UNREACHABLE if mean < x else max((x - mean) / (sd + 1e-300), -UNREACHABLE)
            continue
        base = mean - sd
        for _ in range(ITERATIONS):
            # K′ may grow exponentially, so Newton's method works on its logarithm.
            step = math.log((x - base) / (mean - base)) * (mean - base) / (variance + 1e-300)
            theta += min(step, 3 * theta + 30 / (x - base) + 1 / sd)
            if not low < theta < high:
                theta = (low + high) / 2 if high < np.inf else 2 * low
            cumulant, mean, variance = _cumulants(masses[draw], values, starts, counts, theta)
            exponent = theta * x - cumulant
            if abs(mean - x) <= CLOSE_ENOUGH * math.sqrt(variance) or exponent > deepest**2 / 2:
                break
            low, high = (theta, high) if mean < x else (low, theta)
        found[0, draw], found[1, draw] = theta, math.sqrt(2 * max(exponent, 0.0))
    return found


@compiled
def tilted_rungs(masses: Array, values: Array, starts: Array, theta: Array, uniforms: Array) -> tuple[Array, Array]:
    """Draw each term's rung under the tilt. Return it, and the log of its true probability over its tilted one."""
    rungs, log_ratios = np.empty(uniforms.shape, np.intp), np.empty(uniforms.shape)
    running = np.empty(len(values))
    for draw in range(len(theta)):
        own = masses[draw]
        for term in range(len(starts) - 1):
            top, total = _highest(own, values, starts[term], starts[term + 1]), 0.0
            for rung in range(starts[term], starts[term + 1]):
                is_tilted = values[rung] < top and theta[draw] > 0
                total += own[rung] * math.exp(theta[draw] * (values[rung] - top)) if is_tilted else own[rung]
                running[rung] = total
            rung = starts[term]
            while running[rung] <= uniforms[draw, term] * total and running[rung] < total:
                rung += 1
            rungs[draw, term] = rung
            log_ratios[draw, term] = math.log(total) + theta[draw] * (top - values[rung]) if theta[draw] > 0 else 0.0
    return rungs, log_ratios


@compiled
def between(lows: Array, highs: Array, uniforms: Array, is_normal: bool) -> Array:
    """Draw noise between two values, as its smaller tail. That is negative if it is the lower one."""
    out = np.empty(len(uniforms))
    for k in range(len(out)):
        (below_low, above_low), (below_high, above_high) = (
            tails_of_noise(lows[k], is_normal),
            tails_of_noise(highs[k], is_normal),
        )
        above = above_high + (1 - uniforms[k]) * (above_low - above_high)
        below = below_low + uniforms[k] * (below_high - below_low)
        out[k] = max(above, 1e-305) if above < 0.5 else -max(below, 1e-305)
    return out


@compiled
def climbed(
    tops: Array,
    values: Array,
    starts: Array,
    locations: Array,
    residuals: Array,
    stretch: Array,
    rng: Any,
    is_normal: bool,
) -> Array:
    """Draw each term's noise, and return the value of the rung on which it then falls."""
    out = np.empty(locations.shape)
    for draw in range(len(stretch)):
        for term in range(len(residuals)):
            noise = rng.standard_normal() if is_normal else -math.log(rng.standard_exponential())
            latent, rung = stretch[draw] * (locations[draw, term] + residuals[term] * noise), starts[term]
            while tops[rung] < latent:
                rung += 1
            out[draw, term] = values[rung]
    return out
