"""The published estimator (Laub, Salomone and Botev, equation 5), on the unconstrained scale."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from postmarg.core import sensitivity
from postmarg.core.batches import BATCHES, batch_mean, stderr_of
from postmarg.core.types import Array
from postmarg.posterior.checks import identities
from postmarg.posterior.density.curve import Curve, normalised
from postmarg.posterior.density.scale import Scale
from postmarg.posterior.density.spline import LogSpline
from postmarg.posterior.density.stored import ArrayReader, ArrayWriter, Entry
from postmarg.posterior.fitting.layout import sample_of
from postmarg.posterior.fitting.scale_choice import rank_for_gradients
from postmarg.posterior.methods.base import Fit, Job, Method, Settings
from postmarg.posterior.tables.grid import grid_of, subdivide
from postmarg.posterior.tables.scores import places_of, score_table
from postmarg.posterior.tables.table import table_of

GRID_INTERVALS = 64  # of 8 cells each, as fine as ArviZ's KDE
BOUND_REACH = 0.9  # the share of the draws that the density on a bound is estimated from; the rest may be a heavy tail


@dataclass(frozen=True, eq=False)
class SensitivityDensity:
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
        """Say which points lie beyond the draws, and not next to a kept bound."""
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
        knots = np.linspace(self.seen[0, 0], self.seen[0, 1], GRID_INTERVALS + 1)
        nodes = subdivide(knots)
        rows = np.nan_to_num(self._rows(self.scale.inverse(nodes)) * np.exp(self.scale.log_jacobian(nodes)))
        flat = LogSpline(knots, np.zeros((len(knots) - 1, 4)))
        return normalised(Curve(self.scale, flat, np.maximum(rows[0], 1e-12), rows[1:], self.seen, (True, True)))

    @property
    def degrees_of_freedom(self) -> float:
        """Those of the standard error, which comes from batch means alone."""
        return BATCHES - 1

    def stored(self, arrays: ArrayWriter) -> Entry:
        """Return the entries that a saved result holds."""
        own = {"u": arrays.put(self.u), "score": arrays.put(self.score), "weights": arrays.put(self.weights)}
        return {"shift": self.shift, **own, **self.scale.stored()}

    @classmethod
    def from_stored(cls, entry: Entry, arrays: ArrayReader) -> "SensitivityDensity":
        """Undo `stored`."""
        u, score, weights = (arrays.get(entry[name]) for name in ("u", "score", "weights"))
        return cls(Scale.from_stored(entry), u, score, weights, entry["shift"])

    def _rows(self, y: Array) -> Array:
        """Return the density in row 0, then its deviations."""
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
        reach = np.quantile(distance, BOUND_REACH)
        left = np.maximum(1 - distance / reach, 0)
        score = support.constrained_score(self.u, self.score)
        mean, deviations = batch_mean(2 * left / reach - sign * left**2 * score, self.weights)
        return np.append(mean, deviations)


def _fits(job: Job, settings: Settings) -> Iterator[Fit]:
    """Yield the estimate. The working scale serves only its grid and its checks."""
    quantity, change = job.quantity, job.quantity.change
    if change is None:
        return
    sample = sample_of(quantity.support, job.in_order(change.u), quantity.is_angle)
    scale = rank_for_gradients(sample, change.score)[0][0].layout.scale
    below, above = np.isfinite(scale.ends)
    order = sample.order.mapped(scale.draws(sample.order.values))
    places = places_of(table := table_of(grid_of(order, scale.ends, (below, above)), order), order)
    scores = places.scores(scale.scores(change.u, change.score))
    z = identities.identity_z(table, score_table(places, scores, np.zeros(len(order))))
    yield Fit(
        SensitivityDensity(scale, change.u, change.score, settings.weights, settings.shift),
        "sensitivity",
        z,
        score=change.score,
    )


SENSITIVITY = Method(
    "sensitivity",
    "Published estimator",
    _fits,
    uses_controls=False,
    needs_gradients=True,
    falls_back=False,
    takes_shift=True,
    variance_allowed=np.inf,  # it can be far noisier than the draws, and its band says so
    density=SensitivityDensity,
)
