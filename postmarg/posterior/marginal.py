"""The marginal density of one scalar."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from postmarg.core.batches import BATCHES
from postmarg.core.errors import warn
from postmarg.core.estimate import Estimate, check_points
from postmarg.core.support import Support
from postmarg.core.types import Array
from postmarg.posterior import kde
from postmarg.posterior.curve import Curve
from postmarg.posterior.published import Published
from postmarg.posterior.scale import weighted_quantiles

EXTRAPOLATED = "Some points lie beyond the draws. The density there is extrapolated, and its relative error is unknown."
AT_MINUS_SHIFT = 'The published estimator does not exist at minus its shift. Use shift="auto".'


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
    draws, weights : ndarray
        The draws on the user's scale, chain after chain, and their weights.
    wraps_at : float or None
        For an angle, where its range of 2π starts. `draws` and `support` are unwrapped around the mean.
    """

    label: str
    method: str
    reliable: bool
    notes: tuple[str, ...]
    density: Curve | Published = field(repr=False)
    draws: Array = field(repr=False)
    weights: Array = field(repr=False)
    wraps_at: float | None = field(default=None, repr=False)

    @property
    def support(self) -> Support:
        """The bounds, as `support.lower` and `support.upper`."""
        return self.density.scale.support

    @cached_property
    def curve(self) -> Curve:
        """The estimate as a true density on a mesh."""
        return self.density.as_curve() if isinstance(self.density, Published) else self.density

    def pdf(self, x: ArrayLike) -> Estimate:
        """Return the density at any points, with a standard error that allows for autocorrelation.

        On a bound it is the limit from inside, and outside the bounds it is zero.
        """
        points = check_points(x)
        y = self._unwrapped(points.ravel())
        # Bounds read off a trace are only good to rounding.
        slack = 1e-13 * np.abs(y)
        inside = np.isfinite(y) & (y >= self.support.lower - slack) & (y <= self.support.upper + slack)
        y = np.clip(y[inside], self.support.lower, self.support.upper)
        value, stderr = np.zeros((2, points.size))
        value[inside], stderr[inside] = self.density.pdf(y)
        unseen = self.density.unseen(y)
        if isinstance(self.density, Published):
            # No draw there gives 0 ± 0; the density of one draw over the sample's range is a fair scale.
            stderr[np.flatnonzero(inside)[unseen]] = 10 / (len(self.draws) * np.ptp(self.draws))
        result = self._estimate(
            value.reshape(points.shape), stderr.reshape(points.shape), EXTRAPOLATED if unseen.any() else ""
        )
        if np.isnan(value).any():
            warn(f"{self.label}: {AT_MINUS_SHIFT}")
            return Estimate(result.value, result.stderr, self.method, False, (*result.notes, AT_MINUS_SHIFT))
        return result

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
            return np.linspace(self.wraps_at, self.wraps_at + 2 * np.pi, points)
        outer, low, high, far = weighted_quantiles(self.draws, self.weights, [0.0005, 0.05, 0.95, 0.9995])
        # Heavy tails are cut off, so that a few outliers do not flatten the picture.
        start, stop = max(outer, low - (high - low)), min(far, high + (high - low))
        below, above = np.isfinite(self.density.scale.ends)
        start = self.support.lower if below and start - self.support.lower < high - low else start
        stop = self.support.upper if above and self.support.upper - stop < high - low else stop
        pieces = np.clip(self.density.scale.inverse(self.density.seen), start, stop).ravel()
        # Two thirds of the points are spread evenly where there are draws, and a third follow the mass.
        levels = np.linspace(0, 1, 65)
        quantiles = weighted_quantiles(self.draws, self.weights, levels)
        at = np.unique(np.clip(np.concatenate([pieces, quantiles]), pieces[0], pieces[-1]))
        length = np.interp(at, pieces, np.cumsum(np.diff(pieces, prepend=pieces[0]) * (np.arange(len(pieces)) % 2)))
        measure = 2 * length / length[-1] + np.interp(at, quantiles, levels)
        return np.interp(np.linspace(measure[0], measure[-1], points), measure, at)

    def _unwrapped(self, y: Array) -> Array:
        if self.wraps_at is None:
            return y
        with np.errstate(invalid="ignore"):
            return self.support.lower + (y - self.support.lower) % (2 * np.pi)

    def _estimate(self, value: Array, stderr: Array, note: str = "") -> Estimate:
        notes = (*self.notes, note) if note else self.notes
        return Estimate(value, stderr, self.method, self.reliable, notes, dof=BATCHES - 1)
