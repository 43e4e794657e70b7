"""Lay out a grid for the upper tail at one point: the claims to keep, their tilt, and where the sum then lies."""

import math
from dataclasses import dataclass, field

import numpy as np

from postmarg.core.types import Array
from postmarg.sums.transform.chernoff import CoarseLaws, claim_beyond, coarse_laws, floors_of_the_rest
from postmarg.sums.transform.total import Total

LOG_NEGLIGIBLE = -36.0  # a share of the tilted mass that is lost in rounding
LOG_UNDERFLOW = -690.0
SPARE = 8.0  # a milder tilt costs e^SPARE in rounding error, and can shrink the window many times
LOWEST_SERVED = 15  # times the distance from the point to the top of the window
CLEARANCE = 0.05  # of the scale. A cut leaves a kink in the law, which would look like an error if it were nearer
CUT_TOLERANCE = 1e-6
LIGHT_DEPTH = 50  # widths. An exponential tail has fallen to 1e-13 well within that
_QUANTILE_LEVELS = 2.0 ** np.arange(-16, 18, 0.5)  # of exponents, in units of one over the problem's scale


@dataclass(frozen=True, eq=False)
class Window:
    """The layout of a grid that serves the points from `bottom` to `top`, and `aim` best.

    Attributes
    ----------
    lows, highs : list of float
        Each block's claims are kept between these. A higher one puts the sum above `top` by itself, and a lower one
        keeps it below `bottom`.
    low, high : float
        The tilted sum lies between these.
    log_total : float
        K(θ). The true mass at x is the tilted one times exp(K(θ) − θx).
    cut_error : float
        The probability that a claim is above its cut, and the sum still is not above `top`.
    left_out : tuple of float
        The probability that a claim is below its cut, and above it. That is the error outside `bottom` and `top`.
    scale : float
        The distance over which the layout stays much the same.
    steps, below, above : ndarray
        K(θ ∓ step) − K(θ), for Chernoff's bounds on the tilted sum.
    """

    bottom: float
    aim: float
    top: float
    theta: float
    lows: list[float]
    highs: list[float]
    low: float
    high: float
    log_total: float
    cut_error: float
    left_out: tuple[float, float]
    scale: float
    steps: Array
    below: Array
    above: Array

    def outside(self, low: float, high: float) -> float:
        """Bound the tilted mass that is at or beyond two values."""
        logs = np.min(self.below + self.steps * low), np.min(self.above - self.steps * high)
        return float(np.exp(np.minimum(logs, 0)).sum())


@dataclass(frozen=True, eq=False)
class Planner:
    """Lays out grids for one sum."""

    total: Total
    _floors: dict[float, Array] = field(default_factory=dict)

    def window(self, top: float, lowest: float, spare: float = SPARE) -> Window | None:
        """Return the layout for a point, reaching down towards `lowest`; None if there is none."""
        total = self.total
        gaps = (total.support.upper - top, top - total.support.lower, total.width + abs(top - total.centre))
        scale = max(min(gap for gap in gaps if gap > 0), 1e-280)
        steps = _QUANTILE_LEVELS / scale
        highs, cut_error = self._cuts(top + CLEARANCE * scale)
        coarse = coarse_laws(total, [block.law.quantile_grid.x[0] for block in total.blocks], highs, scale)
        theta = _tilt(coarse, top, steps, spare)
        cumulants = coarse.cumulant(theta + np.append(0, steps))
        # A search for a quantile will ask next at a point nearby, on either side.
        highest, lowest = top + CLEARANCE / 2 * scale, lowest - 2 * CLEARANCE * scale
        high = max(float(np.min((cumulants[1:] - cumulants[0] - LOG_NEGLIGIBLE) / steps)), highest)
        bottom = max(lowest, top - LOWEST_SERVED * (high - top))
        firsts = _lowest_claims(coarse, bottom - CLEARANCE * scale, theta + np.append(0, steps), float(cumulants[0]))
        coarse = coarse.from_nodes(firsts)
        at, below, above = np.split(coarse.cumulant(theta + np.concatenate([[0], -steps, steps])), [1, 1 + len(steps)])
        low = min(float(np.max((LOG_NEGLIGIBLE - (below - at)) / steps)), top - CLEARANCE / 2 * scale)
        if not (math.isfinite(low) and math.isfinite(high) and np.isfinite(at[0])):
            return None
        lows = [float(nodes[0]) for nodes in coarse.nodes]
        return Window(
            max(bottom, low),
            top,
            highest,
            theta,
            lows,
            highs,
            low,
            high,
            float(at[0]),
            cut_error,
            (_passing(total, [low - 1e-12 * abs(low) - 1e-300 for low in lows], False), _passing(total, highs, True)),
            scale,
            steps,
            below - at,
            above - at,
        )

    def _cuts(self, top: float) -> tuple[list[float], float]:
        """Return for each block the claim that all but surely puts the sum above `top`; and the error of that.

        The other claims undo it with a probability `slip`. That costs nothing to make tiny, unless a lower tail is
        heavy: then each digit widens the grid many times.
        """
        total, slips = self.total, 10.0 ** -np.arange(2, 14)

        def one_large_claim(excess: float) -> float:
            at = top - total.centre + excess
            return sum(b.claims * float(b.law.tail(np.array([b.law.median + at]), upper=True)[0]) for b in total.blocks)

        def depth(slip: float) -> float:
            return max(block.law.median - claim_beyond(block, slip, upper=False) for block in total.blocks)

        if not (total.support.finite[0] or depth(slips[-1]) < LIGHT_DEPTH * total.width):
            allowed = CUT_TOLERANCE * min(one_large_claim(0), 0.5)
            for slip in (slip for slip in slips if slip * one_large_claim(depth(slip)) <= allowed):
                if (found := self._cuts_with_slip(top, slip))[1] <= allowed:
                    return found
        return self._cuts_with_slip(top, slips[-1])

    def _cuts_with_slip(self, top: float, slip: float) -> tuple[list[float], float]:
        total = self.total
        if slip not in self._floors:
            self._floors[slip] = floors_of_the_rest(total, slip)
        highs, error = [], 0.0
        for block, floor in zip(total.blocks, self._floors[slip], strict=True):
            smallest, largest = block.law.quantile_grid.x[0], min(block.law.knots[-1], block.law.support.upper)
            cut = float(np.clip(top - floor, smallest, max(largest, smallest)))
            # Outcomes with one claim other than zero are subtracted later. Were zero cut off, they would wrap around.
            highs.append(0.0 if cut < 0 and block.law.atoms.mass_at(0.0) > 0 else cut)
            beyond = block.claims * float(block.law.tail(np.array(highs[-1:]), upper=True)[0])
            error += beyond * (slip if highs[-1] >= top - floor else 1)
        return highs, error


def _passing(total: Total, cuts: list[float], upper: bool) -> float:
    """Bound the probability that some claim is beyond its cut."""
    pairs = zip(total.blocks, cuts, strict=True)
    return sum(block.claims * float(block.law.tail(np.array([cut]), upper)[0]) for block, cut in pairs)


def _tilt(coarse: CoarseLaws, x: float, steps: Array, spare: float) -> float:
    """Return the mildest θ ≥ 0 that brings K(θ) − θx within `spare` of its minimum, which is at the saddlepoint."""
    theta = np.append(0, steps)
    exponent = coarse.cumulant(theta) - theta * x
    best = int(np.argmin(exponent))
    if exponent[0] <= exponent[best] + spare / 2:
        return 0.0
    # Beside a pole of K, the minimum is a narrow dip.
    for _ in range(2):
        finer = np.linspace(theta[max(best - 1, 0)], theta[min(best + 1, len(theta) - 1)], 19)[1:-1]
        theta, order = np.unique(np.append(theta, finer), return_index=True)
        exponent = np.append(exponent, coarse.cumulant(finer) - finer * x)[order]
        best = int(np.argmin(exponent))
    wanted = max(exponent[best], LOG_UNDERFLOW) + spare
    first = int(np.argmax(exponent <= wanted))
    # The exponent is convex, so it is below its chord.
    return float(np.interp(-wanted, -exponent[max(first - 1, 0) : first + 1], theta[max(first - 1, 0) : first + 1]))


def _lowest_claims(coarse: CoarseLaws, bottom: float, s: Array, log_total: float) -> list[int]:
    """Return each block's highest node below which its claims all but never join a sum above `bottom`."""
    allowed, firsts = LOG_NEGLIGIBLE + log_total - s[0] * bottom, []
    for nodes, log_masses, rest in zip(coarse.nodes, coarse.log_masses, coarse.rest_cumulants(s), strict=True):
        bound = np.logaddexp.accumulate(log_masses) + np.min(rest - np.multiply.outer(bottom - nodes, s), axis=1)
        firsts.append(int(np.flatnonzero(bound <= allowed).max(initial=0)))
    return firsts
