"""The marginal density of one scalar."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from postmarg import arviz_compat
from postmarg.core.batches import BATCHES, stderr_of
from postmarg.core.errors import InputError, warn
from postmarg.core.estimate import Estimate, check_points, check_probability
from postmarg.core.support import TURN, Support
from postmarg.core.types import Array
from postmarg.posterior.density import circle, kde, peaks
from postmarg.posterior.density.cdf import Masses, masses_of
from postmarg.posterior.density.curve import Curve
from postmarg.posterior.density.published import Published
from postmarg.posterior.density.scale import weighted_quantiles
from postmarg.posterior.diagnostics.shape import runs
from postmarg.posterior.inputs.draws import Column

EXTRAPOLATED = (
    "Some points lie beyond the outermost draws, or in a gap between them. The value there is extrapolated, "
    "and its relative error is unknown. Take more draws, or ask about points among them."
)
AT_MINUS_SHIFT = 'The published estimator does not exist at minus its shift. Use shift="auto".'
BEYOND_THE_DRAWS = "A quantile lies at or beyond the outermost draws, so it is extrapolated. Take more draws."
FEWEST_BEYOND = 3  # draws that a quantile must be expected to have beyond it
BESIDE_A_GUESS = 2  # times as many
_GRID_LEVELS = np.linspace(0, 1, 61).clip(0.0005, 0.9995)


def default_probability(prob: float | None) -> float:
    """Return `prob`, or ArviZ's setting "stats.ci_prob"."""
    return float(check_probability(arviz_compat.setting("stats.ci_prob") if prob is None else prob, "prob"))


@dataclass(frozen=True, eq=False)
class Marginal:
    """The posterior density of one scalar, with its errors.

    Attributes
    ----------
    label : str
    method : str
        The estimator that ran: "stein", "smooth", "sensitivity" or "kde".
    reliable : bool
        False when a check failed; `notes` says which, and what to do.
    notes : tuple of str
    weights : ndarray
        The weights of `draws`, with mean one.
    wraps_at : float or None
        For an angle, where its range of one `period` starts. `draws` and `support` are unwrapped from a sparse cut.
    scores : ndarray or None
        For a flagged marginal's diagnostic plot: the unconstrained draws, and their raw score samples.
    guessed_bounds : (bool, bool)
        Whether each end of `support` was read off the draws, and not declared.
    cautions : tuple of str
        The notes about the run as a whole: see `Marginals`.
    """

    label: str
    method: str
    reliable: bool
    notes: tuple[str, ...]
    density: Curve | Published = field(repr=False)
    stored_draws: Array | Column = field(repr=False)
    weights: Array = field(repr=False)
    wraps_at: float | None = field(default=None, repr=False)
    scores: Array | None = field(default=None, repr=False)
    period: float = field(default=TURN, repr=False)
    guessed_bounds: tuple[bool, bool] = field(default=(False, False), repr=False)
    cautions: tuple[str, ...] = field(default=(), repr=False)

    @property
    def draws(self) -> Array:
        """The draws on the user's scale, chain after chain."""
        return np.asarray(self.stored_draws)

    @property
    def support(self) -> Support:
        """The bounds, as `support.lower` and `support.upper`."""
        return self.density.scale.support

    @property
    def declared_support(self) -> Support:
        """The bounds, without any that were only read off the draws."""
        below, above = self.guessed_bounds
        return Support(-np.inf if below else self.support.lower, np.inf if above else self.support.upper)

    @cached_property
    def curve(self) -> Curve:
        """The estimate as a true density on a mesh."""
        return self.density.as_curve() if isinstance(self.density, Published) else self.density

    def pdf(self, x: ArrayLike) -> Estimate:
        """Return the density at any points, with a standard error that allows for autocorrelation.

        On a bound it is the limit from inside, and outside the bounds it is zero. Beyond the draws it is
        extrapolated and flagged, as are probabilities and quantiles.
        """
        return self._warned(self.quietly("pdf", x))

    def cdf(self, x: ArrayLike) -> Estimate:
        """Return P(X ≤ x): the integral of `pdf`. For an angle it starts at `wraps_at`."""
        return self.probability(upper=x)

    def probability(self, lower: ArrayLike | None = None, upper: ArrayLike | None = None) -> Estimate:
        """Return P(lower < X ≤ upper). A side left out is open. For an angle it is the arc from one to the other."""
        return self._warned(self.quietly("probability", (lower, upper)))

    def quantile(self, p: ArrayLike) -> Estimate:
        """Return the inverse of `cdf`."""
        return self._warned(self.quietly("quantile", p))

    def mode(self) -> Estimate:
        """Return the highest point of the density, which may be a bound."""
        return self._warned(self.quietly("mode"))

    def hdi(self, prob: float | None = None) -> Estimate:
        """Return the highest-density region, shaped (pieces, 2). `prob` defaults to ArviZ's "stats.ci_prob".

        Several modes can give several pieces. Where the density is high on a bound, the region starts there.
        """
        return self._warned(self.quietly("hdi", prob))

    def quietly(self, name: str, argument: Any = None) -> Estimate:
        """Return an answer without warning, for a caller that reports many at once.

        `name` is "pdf", "probability" (of a pair), "quantile", "mode" or "hdi". For an angle, "median" is
        measured from where its circle was cut, and "arcs" is the HDI without its cut at the seam.
        """
        if name == "pdf":
            found = self._pdf(argument)
        elif name == "probability":
            found = self._probability(*argument)
        elif name == "quantile":
            found = self._quantile(check_probability(argument, "p"), self.wraps_at)
        elif name == "median":
            found = self._quantile(np.array(0.5), None)
        elif name == "mode":
            found = replace(self._mode, value=self._wrapped(self._mode.value))
            if self.wraps_at is not None and self._mode.value in (self.support.lower, self.support.upper):
                found = replace(found, doubt=peaks.TIED)  # the circle is cut where the draws are sparse
        else:
            found = peaks.highest_density_region(
                self._masses, default_probability(argument), self._mode, self._is_smooth
            )
            if self.wraps_at is not None:
                found = circle.cut_at_seam(found, self.wraps_at, self.period)
                found = circle.as_arcs(found, self.period) if name == "arcs" else found
        notes = (found.doubt, *self.notes) if found.doubt else self.notes
        reliable = self.reliable and not found.doubt
        dof = self.density.degrees_of_freedom if isinstance(self.density, Curve) else BATCHES - 1
        return Estimate(found.value, found.stderr, self.method, reliable, notes, dof)

    def plot_diagnostic(self, ax: Any = None) -> Any:
        """Show why a marginal was flagged: its draws in order, their histogram, and its gradients."""
        from postmarg.plots.diagnostic import plot_diagnostic

        return plot_diagnostic(self, ax)

    def histogram(self, edges: Array) -> Array:
        """Return the density of the draws between increasing edges."""
        return (
            np.histogram(self._wrapped(self.draws), edges, weights=self.weights)[0]
            / self.weights.sum()
            / np.diff(edges)
        )

    def table(self, points: int = 256) -> Array:
        """Return the grid, the density and its standard error as three rows."""
        grid = self.grid(points)
        return np.vstack([grid, *self.density.pdf(self._unwrapped(grid))])

    def kde(self) -> "Marginal":
        """Return ArviZ's KDE of the same draws."""
        density = kde.kde_curve(self.draws, self.weights, self.support)
        return replace(self, method="kde", notes=(*self.notes, kde.NOTE), density=density)

    def grid(self, points: int = 256) -> Array:
        """Return points that show the bulk of the density, and any bound that it reaches."""
        if self.wraps_at is not None:
            return np.linspace(self.wraps_at, self.wraps_at + self.period, points)
        quantiles = weighted_quantiles(self.draws, self.weights, _GRID_LEVELS)
        outer, low, high, far = quantiles[[0, 3, -4, -1]]
        # Heavy tails are cut off, so that a few outliers do not flatten the picture.
        start, stop = max(outer, low - (high - low)), min(far, high + (high - low))
        below, above = np.isfinite(self.density.scale.ends)
        start = self.support.lower if below and start - self.support.lower < high - low else start
        stop = self.support.upper if above and self.support.upper - stop < high - low else stop
        pieces = np.clip(self.density.scale.inverse(self.density.seen), start, stop).ravel()
        # Two thirds of the points are spread evenly where there are draws, and a third follow the mass.
        at = np.unique(np.clip(np.concatenate([pieces, quantiles]), pieces[0], pieces[-1]))
        length = np.interp(at, pieces, np.cumsum(np.diff(pieces, prepend=pieces[0]) * (np.arange(len(pieces)) % 2)))
        measure = 2 * length / length[-1] + np.interp(at, quantiles, _GRID_LEVELS)
        return np.interp(np.linspace(measure[0], measure[-1], points), measure, at)

    @property
    def _masses(self) -> Masses:
        return masses_of(self.curve)

    @property
    def _is_smooth(self) -> bool:
        return self.method in ("smooth", "kde")

    @cached_property
    def _distinct_draws(self) -> float:
        """The number of unrepeated draws that these are worth, by Kish's formula on the runs of equal values."""
        _, lengths = runs(self.draws)
        return float(lengths.sum() ** 2 / (lengths @ lengths))

    @cached_property
    def _mode(self) -> peaks.Found:
        return peaks.mode(self._masses, self._is_smooth)

    def _pdf(self, x: ArrayLike) -> peaks.Found:
        points = check_points(x)
        y = self._unwrapped(points.ravel())
        # Bounds read off a trace are only good to rounding.
        slack = 1e-13 * np.abs(y)
        inside = np.isfinite(y) & (y >= self.support.lower - slack) & (y <= self.support.upper + slack)
        y = np.clip(y[inside], self.support.lower, self.support.upper)
        value, stderr = np.zeros((2, points.size))
        value[inside], stderr[inside] = self.density.pdf(y)
        unseen = self._past_a_guess(points.ravel())
        unseen[inside] = self.density.unseen(y)
        if (empty := unseen & (stderr == 0)).any():
            # No draw there gives 0 ± 0; the density of a few draws over the sample's range is a fair scale.
            stderr[empty] = 10 / (len(self.weights) * np.ptp(self.draws))
        doubt = AT_MINUS_SHIFT if np.isnan(value).any() else EXTRAPOLATED if unseen.any() else ""
        return peaks.Found(value.reshape(points.shape), stderr.reshape(points.shape), doubt)

    def _probability(self, lower: ArrayLike | None, upper: ArrayLike | None) -> peaks.Found:
        low, high = np.broadcast_arrays(
            check_points(-np.inf if lower is None else lower, "lower"),
            check_points(np.inf if upper is None else upper, "upper"),
        )
        if self.wraps_at is not None and lower is not None and upper is not None and np.isfinite([low, high]).all():
            return self._probability_of_arcs(low, high)
        if (low > high).any():
            raise InputError("lower must not exceed upper. Swap them.")
        if self.wraps_at is not None:
            low, high = np.clip([low, high], self.wraps_at, self.wraps_at + self.period)
        return self._mass_between(low, high)

    def _probability_of_arcs(self, low: Array, high: Array) -> peaks.Found:
        """Go round from `low` to `high`, across the seam if need be, and at most once."""
        return self._mass_between(
            low, low + np.where(high >= low, np.minimum(high - low, self.period), (high - low) % self.period)
        )

    def _mass_between(self, low: Array, high: Array) -> peaks.Found:
        ends, masses, curve = np.stack([low.ravel(), high.ravel()]), self._masses, self.curve
        y = np.clip(self._unwrapped(ends), self.support.lower, self.support.upper)
        x = curve.scale.forward(y)
        rows = masses.between(x[0], x[1])
        if self.wraps_at is not None:  # an arc that crosses the cut
            rows[0] += np.round((np.diff(ends, axis=0) - np.diff(y, axis=0))[0] / self.period)
        # Beyond the draws, all that is known is that the mass is no more than lies beyond the last of them.
        outer = np.where(x < curve.seen[0, 0], masses.cdf(curve.seen[0, :1]), 1 - masses.cdf(curve.seen[-1, 1:]))
        beyond = (
            ((x < curve.seen[0, 0]) | (x > curve.seen[-1, 1])) & (y > self.support.lower) & (y < self.support.upper)
        )
        beyond |= self._past_a_guess(ends)
        whole = ~beyond.any(axis=0) & (y[0] <= self.support.lower) & (y[1] >= self.support.upper)
        stderr = np.where(
            whole, 0, stderr_of(rows[1:]) + (beyond * np.maximum(outer, 1 / len(self.weights))).sum(axis=0) / 2
        )
        value = np.where(whole, 1, np.clip(rows[0], 0, 1))
        return peaks.Found(value.reshape(low.shape), stderr.reshape(low.shape), EXTRAPOLATED if beyond.any() else "")

    def _quantile(self, levels: Array, start: float | None) -> peaks.Found:
        """Return quantiles; for an angle, of the mass that follows `start` around the circle."""
        masses, p = self._masses, levels.ravel()
        origin = np.zeros((len(masses.rows), 1))
        if start is not None:
            origin = masses.tail(self.curve.scale.forward(self._unwrapped(np.array([start]))))
        p = (p + origin[0]) % 1
        y, stderr = masses.quantile(p, origin[1:])
        # A side is open unless the curve was estimated all the way to its bound.
        outer, rare = self.curve.seen[[0, -1], [0, 1]], FEWEST_BEYOND / self._distinct_draws
        x, (below, above) = self.curve.scale.forward(y), outer != self.curve.scale.ends
        beyond = (below & ((x < outer[0]) | (p < rare))) | (above & ((x > outer[1]) | (p > 1 - rare)))
        below, above = self.guessed_bounds  # if the guess is wrong, the last few draws are a thin tail
        beyond |= (below & (p < BESIDE_A_GUESS * rare)) | (above & (p > 1 - BESIDE_A_GUESS * rare))
        doubt = BEYOND_THE_DRAWS if beyond.any() else ""
        return peaks.Found(self._wrapped(y).reshape(levels.shape), stderr.reshape(levels.shape), doubt)

    def _past_a_guess(self, y: Array) -> Array:
        """Say which points lie past a bound that was only read off the draws."""
        below, above = self.guessed_bounds
        return np.isfinite(y) & ((below & (y < self.support.lower)) | (above & (y > self.support.upper)))

    def _warned(self, estimate: Estimate) -> Estimate:
        """Warn of a doubt about this answer alone; one about the whole marginal has been reported already."""
        if self.reliable and not estimate.reliable:
            warn(f"{self.label}: {estimate.notes[0]}")
        return estimate

    def _wrapped(self, y: Array) -> Array:
        return y if self.wraps_at is None else self.wraps_at + (y - self.wraps_at) % self.period

    def _unwrapped(self, y: Array) -> Array:
        if self.wraps_at is None:
            return y
        with np.errstate(invalid="ignore"):
            return self.support.lower + (y - self.support.lower) % self.period
