"""Approximate conditional laws, and the unbiased terms that they give.

Let t be one coordinate, standardised for each draw, with conditional density p and score g. For any density q that
depends only on the other coordinates, with cdf Q and score ψ, integration by parts gives

    p(s) = E[ q(s) (1 + (g − ψ(t)) (Q(t) − 1{t > s}) / q(t)) ].

If q is p, the term is just p(s), as in Asmussen's estimator. If not, the second part removes the bias. So a rough q
from a few evaluations of the model costs only noise.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial import polynomial
from scipy import interpolate, special

from postmarg.core.types import Array

# ψ is a polynomial through these nodes, which span 98% of a normal law, and a straight line beyond them.
SCORE_NODES = np.linspace(-2.4, 2.4, 5)
FLATTEST_TAIL = -0.15  # the slope of that line: at most a normal tail with a standard deviation of 2.6
_STEPS = np.linspace(-3, 3, 61)
GRID, GRID_WIDTHS = 2 * np.sinh(_STEPS), 2 * np.cosh(_STEPS) * (_STEPS[1] - _STEPS[0])  # to ±20, for quadrature
REACH = 4.5  # in t: the outermost law has 3 millionths of its mass beyond
LEAST_LOG, FARTHEST = -32.0, 1e4  # of a density, and of t: their squares must stay within single precision
EXACT = 1e-4  # a root mean square of g − ψ under which the correction is below any standard error
# A quantity that bends is evaluated at these values of t, and interpolated on a grid ten times as fine.
IMAGE_NODES, FINE_NODES = np.linspace(-6, 6, 25), np.linspace(-6, 6, 241)
IMAGE_BASIS = interpolate.make_interp_spline(IMAGE_NODES, np.eye(len(IMAGE_NODES)), k=5)
TO_FINE, TO_FINE_SLOPE = IMAGE_BASIS(FINE_NODES).T, IMAGE_BASIS(FINE_NODES, 1).T


@dataclass(frozen=True, eq=False)
class Standardised:
    """The law q of one coordinate z = centre + width · t, for each draw.

    Attributes
    ----------
    t, score : ndarray
        The draw's own t, and the gradient of the log posterior along t there.
    coefficients : ndarray, shape (nodes, draws), optional
        Those of ψ, in increasing powers. Without them q is the standard normal density.
    """

    centre: Array
    width: Array
    t: Array
    score: Array
    coefficients: Array | None = None

    @cached_property
    def residual(self) -> Array:
        """g − ψ at each draw."""
        if self.coefficients is None:
            return self.score + self.t
        inside = np.clip(self.t, SCORE_NODES[0], SCORE_NODES[-1])
        slope = np.where(self.t < 0, *self._tail_slopes)
        return self.score - polynomial.polyval(inside, self.coefficients, tensor=False) - slope * (self.t - inside)

    @property
    def misfit(self) -> float:
        """The root mean square of `residual`."""
        return float(np.sqrt(np.mean(self.residual**2)))

    def with_scores(self, at_nodes: Array) -> "Standardised":
        """Return the law whose ψ passes through scores at `SCORE_NODES`. A draw that gives no density stays normal."""
        coefficients = np.linalg.solve(polynomial.polyvander(SCORE_NODES, len(SCORE_NODES) - 1), at_nodes)
        log_q = replace(self, coefficients=coefficients)._unnormalised(GRID[:, None])
        proper = (log_q[[0, -1]].max(axis=0) < log_q.max(axis=0) + LEAST_LOG / 2) & (log_q.max(axis=0) < -LEAST_LOG / 2)
        coefficients[:, ~proper] = -np.eye(len(SCORE_NODES))[1, :, None]
        return replace(self, coefficients=coefficients)

    def terms(self, s: Array) -> Array:
        """Return unbiased estimates of p at values of t, shaped (points, draws)."""
        s = np.clip(s, -FARTHEST, FARTHEST, dtype=np.float32)
        density = np.maximum(self._log_density(s), np.float32(LEAST_LOG))
        np.exp(density, out=density)
        if self.misfit < EXACT:
            return density
        below, above = self._odds
        factors = np.clip([1 - self.residual * above, 1 + self.residual * below], -1e30, 1e30).astype(np.float32)
        return density * np.where(self.t.astype(np.float32) > s, *factors)

    def _log_density(self, t: Array) -> Array:
        if self.coefficients is None:
            return t * t * -0.5 - float(np.log(2 * np.pi) / 2)
        return self._unnormalised(t) - np.log(self._masses[-1]).astype(t.dtype)

    def _unnormalised(self, t: Array) -> Array:
        assert self.coefficients is not None
        inside = np.clip(t, float(SCORE_NODES[0]), float(SCORE_NODES[-1]))
        ends = polynomial.polyval(SCORE_NODES[[0, -1]], self.coefficients).T.astype(t.dtype)
        halves = (self._tail_slopes / 2).astype(t.dtype)
        left, right = np.minimum(t - inside, 0), np.maximum(t - inside, 0)
        within = polynomial.polyval(inside, polynomial.polyint(self.coefficients).astype(t.dtype), tensor=False)
        return within + left * (ends[0] + halves[0] * left) + right * (ends[1] + halves[1] * right)

    @cached_property
    def _tail_slopes(self) -> Array:
        assert self.coefficients is not None
        return np.minimum(
            polynomial.polyval(SCORE_NODES[[0, -1]], polynomial.polyder(self.coefficients)).T, FLATTEST_TAIL
        )

    @property
    def _pieces(self) -> Array:
        """The unnormalised mass around each point of `GRID`."""
        log_q = self._unnormalised(GRID[:, None].astype(np.float32))
        return np.exp(np.maximum(log_q, np.float32(LEAST_LOG))) * GRID_WIDTHS[:, None]

    @cached_property
    def _masses(self) -> Array:
        """The unnormalised mass below each draw's own t, that above it, and the whole."""
        pieces, draws = self._pieces, np.arange(len(self.t))
        place = np.interp(self.t, GRID, np.arange(len(GRID)))
        nearest = np.rint(place).astype(np.intp)
        own, index = pieces[nearest, draws], np.arange(len(GRID))[:, None]
        below = (pieces * (index < nearest)).sum(axis=0) + own * (0.5 + place - nearest)
        above = (pieces * (index > nearest)).sum(axis=0) + own * (0.5 - place + nearest)
        return np.array([below, above, below + above])

    @cached_property
    def _odds(self) -> tuple[Array, Array]:
        """Q / q and (1 − Q) / q at each draw's own t."""
        if self.coefficients is None:
            log_below, log_above = special.log_ndtr(self.t), special.log_ndtr(-self.t)
        else:
            log_below, log_above = np.log(self._masses[:2] / self._masses[2])
        log_q = np.maximum(self._log_density(self.t), 2 * LEAST_LOG)
        return np.exp(log_below - log_q), np.exp(log_above - log_q)


@dataclass(frozen=True, eq=False)
class ConditionalLaws:
    """The law of a quantity u given the rest of each draw: u = centre + slope · t, or else it follows `image`.

    Attributes
    ----------
    coordinate : int
        The one that moves.
    stride : int
        The step between the draws that are used.
    image : ndarray, shape (draws, nodes), optional
        u at `IMAGE_NODES`, where it is strictly monotone in t.
    """

    coordinate: int
    stride: int
    law: Standardised
    centre: Array
    slope: Array
    image: Array | None = None

    def reach(self) -> Array:
        """Return the least and the greatest u at which any law has mass."""
        if self.image is None:
            ends = self.centre + REACH * np.outer([-1, 1], self.slope)
        else:
            ends = self.image[:, np.abs(IMAGE_NODES) == REACH]
        return np.array([ends.min(), ends.max()])

    def terms(self, points: Array, units: Array) -> Array:
        """Return unbiased estimates of the density of u at some points, times their `units`: a row for each point."""
        if self.image is None:
            # In units of a typical slope, single precision holds any scale.
            unit, t = np.abs(self.slope).mean(), np.empty((len(points), len(self.slope)), np.float32)
            inverse = np.clip(unit / self.slope, -1e15, 1e15).astype(np.float32)
            np.subtract(points[:, None] / unit, self.centre / unit, out=t)
            t *= inverse
            terms = self.law.terms(t)
            terms *= np.abs(inverse)
            terms *= (units[:, None] / unit).astype(np.float32)
            return terms
        places, stretch = np.empty((2, len(points), len(self.slope)))
        for draw, (image, sign) in enumerate(zip(self.image, np.sign(self.slope), strict=True)):
            fine = np.maximum.accumulate(sign * image @ TO_FINE)
            places[:, draw] = np.interp(sign * points, fine, FINE_NODES)
            slopes = np.maximum(sign * image @ TO_FINE_SLOPE, np.gradient(fine, FINE_NODES) / 2)
            stretch[:, draw] = np.interp(sign * points, fine, slopes, left=np.inf, right=np.inf)
        return self.law.terms(places) * units[:, None] / np.maximum(stretch, 1e-6 * np.abs(self.slope))
