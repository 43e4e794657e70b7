"""Answer questions about a fitted density on the user's scale, and say where an answer is extrapolated."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike

from postmarg.core.batches import stderr_of
from postmarg.core.errors import InputError
from postmarg.core.estimate import check_points
from postmarg.core.support import Support
from postmarg.core.types import Array
from postmarg.posterior.checks.shape import runs
from postmarg.posterior.density import circle
from postmarg.posterior.density.answer import Answer
from postmarg.posterior.density.cdf import CdfTable, cdf_table
from postmarg.posterior.density.curve import Curve
from postmarg.posterior.density.hdi import highest_density_region
from postmarg.posterior.density.mode import TIED, mode
from postmarg.posterior.density.smoothing import Landscape
from postmarg.posterior.inputs.draws import Column
from postmarg.posterior.methods.base import Density
from postmarg.posterior.tables.order import Order, order_of

EXTRAPOLATED = (
    "Some points lie beyond the outermost draws, or in a gap between them. The value there is extrapolated, "
    "and its relative error is unknown. Take more draws, or ask about points among them."
)
AT_A_POLE = (
    "Some points lie at a cusp or a pole, where the density may be far higher, or infinite. "
    "Ask for the probability of an interval around it instead."
)
AT_MINUS_SHIFT = 'The published estimator does not exist at minus its shift. Use shift="auto".'
BEYOND_THE_DRAWS = "A quantile lies at or beyond the outermost draws, so it is extrapolated. Take more draws."
FEWEST_BEYOND = 3  # draws that a quantile must be expected to have beyond it
BESIDE_A_GUESS = 2  # times as many
UNSEEN_DRAWS = 10  # a density that would put this many draws in the sample's range is a fair error where none fell
# Quantiles that lay out a grid: every 60th, so that the fourth from each end is the 5% point.
_GRID_LEVELS = np.linspace(0, 1, 61).clip(0.0005, 0.9995)
# These are many times the size of a curve, so only the latest few are kept.
_landscape_of = lru_cache(maxsize=2)(lambda curve: Landscape(cdf_table(curve)))
_order_of = lru_cache(maxsize=1)(lambda evaluator: order_of(evaluator.draws, evaluator.weights))


@dataclass(frozen=True, eq=False)
class Evaluator:
    """A density with the draws that it came from. The attributes are those of `Marginal`."""

    density: Density
    is_smooth: bool
    stored_draws: Array | Column
    weights: Array
    wraps_at: float | None
    period: float
    guessed_bounds: tuple[bool, bool]

    @property
    def draws(self) -> Array:
        """The draws on the user's scale."""
        return np.asarray(self.stored_draws)

    @property
    def order(self) -> Order:
        """The draws, sorted."""
        return _order_of(self)

    @property
    def support(self) -> Support:
        """The bounds."""
        return self.density.scale.support

    @cached_property
    def curve(self) -> Curve:
        """The estimate as a true density on a mesh."""
        return self.density.as_curve()

    def mode(self) -> Answer:
        """Return the highest point."""
        found = replace(self._mode, value=self.wrapped(self._mode.value))
        if self.wraps_at is not None and self._mode.value in (self.support.lower, self.support.upper):
            return replace(found, doubt=TIED)  # the circle is cut where the draws are sparse
        return found

    def hdi(self, prob: float) -> Answer:
        """Return the highest-density region. That of an angle is cut at its seam."""
        found = highest_density_region(_landscape_of(self.curve), prob, self._mode, self.is_smooth)
        return found if self.wraps_at is None else circle.cut_at_seam(found, self.wraps_at, self.period)

    def arcs(self, prob: float) -> Answer:
        """Return the highest-density region, without the cut at an angle's seam."""
        return self.hdi(prob) if self.wraps_at is None else circle.as_arcs(self.hdi(prob), self.period)

    def grid(self, points: int) -> Array:
        """Return points that show the bulk of the density, and any bound that it reaches."""
        if self.wraps_at is not None:
            return np.linspace(self.wraps_at, self.wraps_at + self.period, points)
        quantiles = self.order.quantiles(_GRID_LEVELS)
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
    def _cdf(self) -> CdfTable:
        return _landscape_of(self.curve).cdf

    @cached_property
    def _distinct_draws(self) -> float:
        """The number of unrepeated draws that these are worth, by Kish's formula on the runs of equal values."""
        if not self.order.has_ties:
            return len(self.weights)
        _, lengths = runs(self.draws)
        return float(lengths.sum() ** 2 / (lengths @ lengths))

    @cached_property
    def _mode(self) -> Answer:
        return mode(_landscape_of(self.curve), self.is_smooth)

    def pdf(self, x: ArrayLike) -> Answer:
        """Return the density at any points."""
        points = check_points(x)
        y = self.unwrapped(points.ravel())
        # Bounds read off a trace are only good to rounding.
        slack = 1e-13 * np.abs(y)
        inside = np.isfinite(y) & (y >= self.support.lower - slack) & (y <= self.support.upper + slack)
        y = np.clip(y[inside], self.support.lower, self.support.upper)
        value, stderr = np.zeros((2, points.size))
        value[inside], stderr[inside] = self.density.pdf(y)
        unseen = self._past_a_guess(points.ravel())
        unseen[inside] = self.density.unseen(y)
        if (empty := unseen & (stderr == 0)).any():
            stderr[empty] = UNSEEN_DRAWS / (len(self.weights) * np.ptp(self.draws))
        doubt = AT_MINUS_SHIFT if np.isnan(value).any() else EXTRAPOLATED if unseen.any() else ""
        if doubt == EXTRAPOLATED and self.at_a_pole(y).any():
            doubt = AT_A_POLE
        return Answer(value.reshape(points.shape), stderr.reshape(points.shape), doubt)

    def probability(self, lower: ArrayLike | None, upper: ArrayLike | None) -> Answer:
        """Return the mass between two ends, either of which may be open."""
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

    def _probability_of_arcs(self, low: Array, high: Array) -> Answer:
        """Go round from `low` to `high`, across the seam if need be, and at most once."""
        return self._mass_between(
            low, low + np.where(high >= low, np.minimum(high - low, self.period), (high - low) % self.period)
        )

    def _mass_between(self, low: Array, high: Array) -> Answer:
        ends, cdf, curve = np.stack([low.ravel(), high.ravel()]), self._cdf, self.curve
        y = np.clip(self.unwrapped(ends), self.support.lower, self.support.upper)
        x = curve.scale.forward(y)
        rows = cdf.between(x[0], x[1])
        if self.wraps_at is not None:  # an arc that crosses the cut
            rows[0] += np.round((np.diff(ends, axis=0) - np.diff(y, axis=0))[0] / self.period)
        # Beyond the draws, all that is known is that the mass is no more than lies beyond the last of them.
        outer = np.where(x < curve.seen[0, 0], cdf.cdf(curve.seen[0, :1]), 1 - cdf.cdf(curve.seen[-1, 1:]))
        beyond = (
            ((x < curve.seen[0, 0]) | (x > curve.seen[-1, 1])) & (y > self.support.lower) & (y < self.support.upper)
        )
        beyond |= self._past_a_guess(ends)
        whole = ~beyond.any(axis=0) & (y[0] <= self.support.lower) & (y[1] >= self.support.upper)
        stderr = np.where(
            whole, 0, stderr_of(rows[1:]) + (beyond * np.maximum(outer, 1 / len(self.weights))).sum(axis=0) / 2
        )
        value = np.where(whole, 1, np.clip(rows[0], 0, 1))
        return Answer(value.reshape(low.shape), stderr.reshape(low.shape), EXTRAPOLATED if beyond.any() else "")

    def quantile(self, levels: Array, start: float | None) -> Answer:
        """Return quantiles; for an angle, of the mass that follows `start` around the circle."""
        cdf, p = self._cdf, levels.ravel()
        origin = np.zeros((cdf.ratio.shape[1], 1))
        if start is not None:
            origin = cdf.tail(self.curve.scale.forward(self.unwrapped(np.array([start]))))
        p = (p + origin[0]) % 1
        y, stderr = cdf.quantile(p, origin[1:])
        # A side is open unless the curve was estimated all the way to its bound.
        outer, rare = self.curve.seen[[0, -1], [0, 1]], FEWEST_BEYOND / self._distinct_draws
        x, (below, above) = self.curve.scale.forward(y), outer != self.curve.scale.ends
        beyond = (below & ((x < outer[0]) | (p < rare))) | (above & ((x > outer[1]) | (p > 1 - rare)))
        below, above = self.guessed_bounds  # if the guess is wrong, the last few draws are a thin tail
        beyond |= (below & (p < BESIDE_A_GUESS * rare)) | (above & (p > 1 - BESIDE_A_GUESS * rare))
        doubt = BEYOND_THE_DRAWS if beyond.any() else ""
        return Answer(self.wrapped(y).reshape(levels.shape), stderr.reshape(levels.shape), doubt)

    def _past_a_guess(self, y: Array) -> Array:
        """Say which points lie past a bound that was only read off the draws."""
        below, above = self.guessed_bounds
        return np.isfinite(y) & ((below & (y < self.support.lower)) | (above & (y > self.support.upper)))

    def at_a_pole(self, y: Array) -> Array:
        """Say which points are too near a cusp or a pole for their density to be known."""
        has_pole = isinstance(self.density, Curve) and self.density.has_pole
        return has_pole & (np.abs(self.density.scale.forward(y)) < 1)

    def wrapped(self, y: Array) -> Array:
        """Move angles into the user's range."""
        return y if self.wraps_at is None else self.wraps_at + (y - self.wraps_at) % self.period

    def unwrapped(self, y: Array) -> Array:
        """Move angles into the range of the fit."""
        if self.wraps_at is None:
            return y
        with np.errstate(invalid="ignore"):
            return self.support.lower + (y - self.support.lower) % self.period
