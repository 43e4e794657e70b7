"""The published estimator (Laub, Salomone and Botev, equation 5), on the unconstrained scale."""

from dataclasses import dataclass

import numpy as np

from postmarg.core import sensitivity
from postmarg.core.batches import BATCHES, batch_mean, stderr_of
from postmarg.core.types import Array
from postmarg.posterior.density.curve import Curve, normalised
from postmarg.posterior.density.mesh import subdivide
from postmarg.posterior.density.scale import Scale
from postmarg.posterior.density.spline import LogSpline


@dataclass(frozen=True, eq=False)
class Published:
    """f(s) = E[(1{u ≤ s} − c(s)) t] / (s + a), with t = (u + a) h + 1 and c from the first 5% of the draws."""

    scale: Scale
    u: Array
    score: Array
    weights: Array
    shift: float

    def pdf(self, y: Array) -> tuple[Array, Array]:
        """Return the density and its standard error at points of the support."""
        rows = self._rows(y)
        return rows[0], stderr_of(rows[1:])

    def unseen(self, y: Array) -> Array:
        """Say which points lie beyond the draws, and not next to a touched bound."""
        low, high = self.scale.support.constrain(np.array([self.u.min(), self.u.max()]))
        below, above = np.isinf(self.scale.ends)
        return (below & (y < low)) | (above & (y > high))

    @property
    def seen(self) -> Array:
        """The stretch of the working scale that the draws cover."""
        outer = self.scale.forward(self.scale.support.constrain(np.array([self.u.min(), self.u.max()])))
        return np.where(np.isfinite(self.scale.ends), self.scale.ends, outer)[None]

    def as_curve(self) -> Curve:
        """Return the estimate on a grid as a true density, for probabilities and intervals."""
        knots = np.linspace(self.seen[0, 0], self.seen[0, 1], 65)
        nodes = subdivide(knots)
        rows = np.nan_to_num(self._rows(self.scale.inverse(nodes)) * np.exp(self.scale.log_jacobian(nodes)))
        flat = LogSpline(knots, np.zeros((len(knots) - 1, 4)))
        return normalised(Curve(self.scale, flat, np.maximum(rows[0], 1e-12), rows[1:], self.seen, (True, True)))

    def _rows(self, y: Array) -> Array:
        """Return the density in row 0, then its noise."""
        support = self.scale.support
        s = support.unconstrain(y)
        rows = np.zeros((1 + BATCHES, len(y)))
        within = np.flatnonzero((s >= self.u.min()) & (s <= self.u.max()))
        order = within[np.argsort(s[within])]
        rows[:, order] = self._unconstrained(s[order]) * np.exp(-support.log_jacobian(s[order]))
        for sign, end, beyond in zip((1, -1), self.scale.ends, (s < self.u.min(), s > self.u.max()), strict=True):
            if np.isfinite(end) and beyond.any():
                rows[:, beyond] = self._at_bound(sign)[:, None]
        return rows

    def _unconstrained(self, points: Array) -> Array:
        terms = sensitivity.shifted_terms(self.u * self.score + 1, self.score, self.shift)
        divisor = sensitivity.shifted_divisor(points, self.shift)
        return np.vstack(sensitivity.from_chain(self.u, terms, self.weights, points, divisor))

    def _at_bound(self, sign: int) -> Array:
        """Return f(bound) = ∓E[w h + w′] on the user's scale, with w falling smoothly from 1 to 0."""
        support = self.scale.support
        distance = np.abs(support.constrain(self.u) - (support.lower if sign > 0 else support.upper))
        reach = np.quantile(distance, 0.9)
        left = np.maximum(1 - distance / reach, 0)
        score = support.constrained_score(self.u, self.score)
        mean, noise = batch_mean(2 * left / reach - sign * left**2 * score, self.weights)
        return np.append(mean, noise)
