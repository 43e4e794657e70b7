"""Any other continuous SciPy law. Quantiles and cdfs can be slow there, so both are tabulated once."""

import warnings
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import interpolate, special

from postmarg.core.support import Support
from postmarg.core.types import Array
from postmarg.sums.margins.base import Link, Margin, around, convert, smaller_tail

INTERVALS = 600
TOLERANCE = 3e-8  # in normal score; an interval that misses it, as at a kink, is left to SciPy

Function = Callable[[Array], Array]


@dataclass(frozen=True)
class Functions:
    """A SciPy law's functions, under one set of names for the frozen and the new style."""

    cdf: Function
    sf: Function
    ppf: Function
    isf: Function
    logpdf: Function
    mean: Callable[[], Any]
    score: Function | None = None


@dataclass(frozen=True, eq=False)
class _Table:
    """Splines between the normal score z and a light-tailed image y of x, with the intervals that passed."""

    z_of_y: Any
    y_of_z: Any
    good: Array


class General(Margin):
    """A margin that calls SciPy, or interpolates where that has been verified."""

    cost = 4.0

    def __init__(self, name: str, key: Hashable, support: Support, functions: Functions) -> None:
        self.name, self.key, self.support, self.functions = name, key, support, functions
        low, self._median, high = functions.ppf(np.array([0.16, 0.5, 0.84]))
        self._width = (high - low) / 2

    def to_link(self, link: Link, x: Array) -> Array:
        x = np.clip(x, self.support.lower, self.support.upper)
        y = self._image(x)
        z, doubtful = self._lookup("z_of_y", y)
        z[doubtful] = y[doubtful]  # right on a bound, where both are infinite
        doubtful &= np.isfinite(y)
        if doubtful.any():
            z[doubtful] = self._exact_score(x[doubtful])
        return convert("normal", link, z)

    def from_link(self, link: Link, value: Array) -> Array:
        z = convert(link, "normal", value)
        y, doubtful = self._lookup("y_of_z", z)
        if self._table is not None:
            # Beyond the table SciPy cannot invert its own cdf either, so the spline goes on straight.
            spline = self._table.y_of_z
            edge = np.clip(z, spline.x[0], spline.x[-1])
            beyond = (z <= spline.x[0]) | (z >= spline.x[-1])
            y[beyond] = spline(edge[beyond]) + spline(edge[beyond], 1) * (z - edge)[beyond]
            doubtful &= ~beyond
        x = self._preimage(y)
        if doubtful.any():
            x[doubtful] = self._exact_quantile(link, value[doubtful])
        return x

    def logpdf(self, x: Array) -> Array:
        inside = (x > self.support.lower) & (x < self.support.upper)
        return np.where(inside, self.functions.logpdf(np.where(inside, x, self._median)), -np.inf)

    def score(self, x: Array) -> Array:
        if self.functions.score is not None:
            return self.functions.score(x)
        # A fourth-order central difference, on the scale at which the density changes near x.
        scale = np.minimum(x - self.support.lower, self.support.upper - x)
        step = 1e-3 * np.minimum(scale, np.maximum(self._width, np.abs(x - self._median) / 4))
        step = (x + np.maximum(step, np.spacing(np.abs(x)))) - x
        near, far = (self.functions.logpdf(x + k * step) - self.functions.logpdf(x - k * step) for k in (1, 2))
        return np.nan_to_num((8 * near - far) / (12 * step), nan=0, posinf=0, neginf=0)

    @cached_property
    def mean(self) -> float:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a divergent integral is caught from the quantiles instead
            return float(self.functions.mean())

    @cached_property
    def _anchors(self) -> tuple[Array, Array]:
        """Normal scores and quantiles outwards from the median, for as long as SciPy inverts its own cdf."""
        found = {0.0: float(self._median)}
        for sign in (-1, 1):
            for z in sign * np.array([0.5, 1, 1.5, 2, 3, 4, 5, 6, 7, 8, 11, 15, 20, 28, 37]):
                try:
                    x = self._exact_quantile("normal", np.array([z]))
                    agrees = np.abs(x) < 1e150 and abs(self._exact_score(x) - z) < 1e-4
                except (ValueError, RuntimeError, OverflowError):  # SciPy's root finder gave up
                    break
                if not agrees:
                    break
                found[z] = x[0]
        scores = np.array(sorted(found))
        return scores, np.array([found[z] for z in scores])

    @property
    def reach(self) -> tuple[float, float]:  # type: ignore[override]
        scores = self._anchors[0]
        return min(scores[0], -1.0), max(scores[-1], 1.0)

    @cached_property
    def _table(self) -> _Table | None:
        scores, quantiles = self._anchors
        if len(scores) < 4:
            return None
        # Nodes are placed through the anchors, and only the cdf is evaluated on them: no root finding.
        wanted = np.sinh(np.linspace(np.arcsinh(scores[0] / 4), np.arcsinh(scores[-1] / 4), 2 * INTERVALS + 1)) * 4
        x = self._preimage(interpolate.pchip_interpolate(scores, self._image(quantiles), wanted))
        y, z = self._image(x), self._exact_score(x)
        keep = around(np.abs(wanted).argmin(), (np.diff(y) > 0) & (np.diff(z) > 0) & np.isfinite(np.diff(z)))
        y, z = (values[keep][: (len(values[keep]) - 1) // 2 * 2 + 1] for values in (y, z))
        if len(y) < 50:
            return None
        z_of_y, y_of_z = (
            interpolate.PPoly.from_spline(interpolate.make_interp_spline(a[::2], b[::2], k=5))
            for a, b in ((y, z), (z, y))
        )
        misses = np.abs(z_of_y(y[1::2]) - z[1::2]) + np.abs(z_of_y(y_of_z(z[1::2])) - z[1::2])
        # In the tails SciPy's own values are no better than this, if they are 1 − cdf or a quadrature.
        tail = special.ndtr(-np.abs(z[1::2]))
        misses -= np.maximum(1e-14 / tail, np.minimum(1e-10 / tail, 1e-4))
        # The spline's own intervals merge the outer nodes; each takes the verdict of the checks inside it.
        worst = np.zeros(len(z_of_y.x) + 1)
        np.maximum.at(worst, np.searchsorted(z_of_y.x, y[1::2], side="right"), misses)
        worst[[0, -1]] = np.inf
        return _Table(z_of_y, y_of_z, worst < TOLERANCE)

    def _lookup(self, direction: str, at: Array) -> tuple[Array, Array]:
        """Return a spline's values, and where they must not be used."""
        if self._table is None:
            return np.zeros(np.shape(at)), np.ones(np.shape(at), dtype=bool)
        spline = getattr(self._table, direction)
        doubtful = ~self._table.good[np.searchsorted(spline.x, at, side="right")]
        return spline(np.where(doubtful, spline.x[0], at)), doubtful

    def _image(self, x: Array) -> Array:
        if any(self.support.finite):
            return self.support.unconstrain(x)
        return np.arcsinh((x - self._median) / self._width)

    def _preimage(self, y: Array) -> Array:
        return self.support.constrain(y) if any(self.support.finite) else self._median + self._width * np.sinh(y)

    def _exact_score(self, x: Array) -> Array:
        upper = x > self._median
        tail = _by_side(upper, x, self.functions.cdf, self.functions.sf)
        return np.where(upper, -1, 1) * special.ndtri(np.clip(tail, 0, 1))

    def _exact_quantile(self, link: Link, value: Array) -> Array:
        tail, upper = smaller_tail(link, value)
        return _by_side(upper, tail, self.functions.ppf, self.functions.isf)


def _by_side(upper: Array, at: Array, below: Function, above: Function) -> Array:
    out = np.empty(np.shape(at))
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # far tails upset SciPy's integrators; the results are verified
        for mine, function in ((~upper, below), (upper, above)):
            if mine.any():
                out[mine] = function(at[mine])
    return out
