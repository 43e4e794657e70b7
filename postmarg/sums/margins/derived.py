"""Margins made from others: shifted and scaled, cut to a layer, or mixed."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from postmarg.core.support import Support
from postmarg.core.types import Array
from postmarg.sums.margins.base import Atoms, Link, Margin, Precision, QuantileGrid, link_of_tails
from postmarg.sums.margins.families import Family, Normal
from postmarg.sums.margins.inverse import Tabulated

ROUNDING = 4 * np.finfo(float).eps


def moved(margin: Margin, loc: float, scale: float) -> Margin:
    """Return the law of loc + scale · X, for a scale of either sign."""
    if (loc, scale) == (0, 1):
        return margin
    if isinstance(margin, Family) and (scale > 0 or isinstance(margin, Normal)):
        return type(margin)(margin.name, margin.shape, loc + scale * margin.loc, abs(scale) * margin.scale)
    if isinstance(margin, Moved):
        return moved(margin.base, loc + scale * margin.loc, scale * margin.scale)
    return Moved(margin, loc, scale)


def _past_rounding(base: Margin, x: Array, offset: float, direction: float) -> Array:
    """Move points by a few floats, so that an atom which was shifted and shifted back is still counted."""
    if not len(base.atoms):
        return x
    return x + direction * (ROUNDING * (np.minimum(np.abs(x), 1e300) + abs(offset)) + 5e-324)


class Moved(Margin):
    """loc + scale · X."""

    def __init__(self, base: Margin, loc: float, scale: float) -> None:
        self.base, self.loc, self.scale, self.sign = base, loc, scale, 1 if scale > 0 else -1
        self.name, self.key, self.cost, self.is_discrete = (
            base.name,
            (base.key, loc, scale),
            base.cost,
            base.is_discrete,
        )
        self.support = Support(*self._image(np.array([base.support.lower, base.support.upper])).tolist())
        self.gammas, self.horizon = base.gammas and base.gammas.moved(loc, scale), abs(scale) * base.horizon

    def _image(self, increasing: Array) -> Array:
        return (self.loc + self.scale * increasing)[:: self.sign]

    def _standard(self, x: Array) -> Array:
        return _past_rounding(self.base, (x - self.loc) / self.scale, self.loc / self.scale, self.sign)

    def _base_link(self, link: Link) -> tuple[Link, int]:
        """Return the link of the base's uniform that carries the same number, and the sign with which it does."""
        if self.sign > 0 or link == "normal":
            return link, self.sign
        return "logsf" if link == "logcdf" else "logcdf", 1

    def tail(self, x: Array, upper: bool) -> Array:
        return self.base.tail(self._standard(x), upper == (self.sign > 0))

    def to_link(self, link: Link, x: Array) -> Array:
        link, sign = self._base_link(link)
        return sign * self.base.to_link(link, self._standard(x))

    def from_link(self, link: Link, value: Array) -> Array:
        link, sign = self._base_link(link)
        return self.loc + self.scale * self.base.from_link(link, sign * value)

    def logpdf(self, x: Array) -> Array:
        return self.base.logpdf((x - self.loc) / self.scale) - math.log(abs(self.scale))

    def score(self, x: Array) -> Array:
        return self.base.score((x - self.loc) / self.scale) / self.scale

    @cached_property
    def atoms(self) -> Atoms:
        return Atoms(self._image(self.base.atoms.values), self.base.atoms.masses[:: self.sign])

    @cached_property
    def precision(self) -> Precision:
        own = self.base.precision
        return own if self.sign > 0 else replace(own, lower=own.upper, upper=own.lower)

    @cached_property
    def moments(self) -> tuple[float, float] | None:
        known = self.base.moments
        return known and (self.loc + self.scale * known[0], self.scale**2 * known[1])

    @cached_property
    def breaks(self) -> Array:
        return self._image(self.base.breaks)

    @cached_property
    def knots(self) -> Array:
        return np.unique(self._image(self.base.knots))

    @cached_property
    def quantile_grid(self) -> QuantileGrid:
        return QuantileGrid(self.sign * self.base.quantile_grid.z[:: self.sign], self._image(self.base.quantile_grid.x))

    @cached_property
    def is_unbroken(self) -> bool:
        return self.base.is_unbroken


class Layered(Margin):
    """g(X), for a continuous g that never falls. It has `heights` at some `corners`, and is straight between them.

    `slopes` has one entry more than those, from the left of the first corner to the right of the last.
    """

    def __init__(self, base: Margin, corners: Array, heights: Array, slopes: Array) -> None:
        self.base, self.corners, self.heights, self.slopes = base, corners, heights, slopes
        self.name, self.key = f"layer of {base.name}", (base.key, *map(tuple, (corners, heights, slopes)))
        self.support = Support(*self.image(np.array([base.support.lower, base.support.upper])).tolist())
        self.cost, self.horizon = base.cost, base.horizon if slopes[-1] or corners[-1] > base.horizon else math.inf
        self.is_discrete = base.is_discrete or self.support.lower == self.support.upper

    @classmethod
    def of_cover(cls, base: Margin, deductible: float, limit: float) -> "Layered":
        """Return min(max(X − deductible, 0), limit)."""
        count = 1 if limit == math.inf else 2
        heights = np.array([0.0, limit])[:count]
        return cls(base, deductible + heights, heights, np.array([0.0, 1.0, 0.0])[: count + 1])

    def image(self, x: Array) -> Array:
        """Return g(x)."""
        piece = np.searchsorted(self.corners, x, side="right")
        start, slope = np.maximum(piece - 1, 0), self.slopes[piece]
        rise = slope * np.where(slope > 0, x - self.corners[start], 0)
        return np.minimum(self.heights[start] + rise, np.append(self.heights, np.inf)[piece])

    def _preimage(self, y: Array) -> tuple[Array, Array]:
        """Return the largest x with g(x) ≤ y, and the slope there. That is zero only beyond the ends of g."""
        piece = np.searchsorted(self.heights, y, side="right")
        start, slope = np.maximum(piece - 1, 0), self.slopes[piece]
        inside = self.corners[start] + (y - self.heights[start]) / np.where(slope > 0, slope, 1)
        return np.where(slope > 0, inside, np.where(piece > 0, np.inf, -np.inf)), slope

    def tail(self, x: Array, upper: bool) -> Array:
        at, slope = self._preimage(x)
        inside = self.base.tail(_past_rounding(self.base, np.where(slope > 0, at, 0), self.corners[0], 1), upper)
        return np.where(slope > 0, inside, (at < 0) == upper)

    def to_link(self, link: Link, x: Array) -> Array:
        return link_of_tails(link, self.tail, x)

    def from_link(self, link: Link, value: Array) -> Array:
        return self.image(self.base.from_link(link, value))

    def logpdf(self, x: Array) -> Array:
        at, slope = self._preimage(x)
        is_inside = (slope > 0) & (x > self.support.lower)
        return np.where(is_inside, self.base.logpdf(np.where(is_inside, at, 0)) - np.log(slope), -np.inf)

    @cached_property
    def atoms(self) -> Atoms:
        base, corners, flats = self.base, self.corners, np.flatnonzero(self.slopes == 0)
        above, below = (base.tail(corners, upper) - base.atoms.tail(corners, upper) for upper in (True, False))
        on_pieces = np.maximum(np.concatenate([below[:1], -np.diff(above), above[-1:]]), 0) * (not base.is_discrete)
        # An atom that rounding puts just beside a corner lies on it.
        values = self.image(base.atoms.values)
        for corner, height in zip(corners, self.heights, strict=True):
            values = np.where(np.abs(base.atoms.values - corner) <= ROUNDING * abs(corner), height, values)
        values = np.append(values, self.heights[np.maximum(flats - 1, 0)])
        return Atoms.merged(values, np.append(base.atoms.masses, on_pieces[flats]))

    @cached_property
    def precision(self) -> Precision:
        return self.base.precision

    @cached_property
    def breaks(self) -> Array:
        own = np.union1d(super().breaks, self.image(np.append(self.base.breaks, self.corners)))
        return own[(own >= self.support.lower) & (own <= self.support.upper)]

    @cached_property
    def knots(self) -> Array:
        return np.union1d(self.breaks, self.image(self.base.knots))


class Mixed(Tabulated):
    """A mixture. Each component keeps its own table, so a rare one far away loses nothing."""

    def __init__(self, parts: Sequence[Margin], weights: Array) -> None:
        self.parts = [(float(w), part) for w, part in zip(weights / weights.sum(), parts, strict=True) if w > 0]
        self.name, self.key = "mixture", tuple((w, part.key) for w, part in self.parts)
        supports = [part.support for _, part in self.parts]
        self.support = Support(min(own.lower for own in supports), max(own.upper for own in supports))

    def tail(self, x: Array, upper: bool) -> Array:
        return np.minimum(np.sum([w * part.tail(x, upper) for w, part in self.parts], axis=0), 1)

    def logpdf(self, x: Array) -> Array:
        return np.logaddexp.reduce([math.log(w) + part.logpdf(x) for w, part in self.parts])

    @property
    def seeds(self) -> Array:
        return np.unique(
            np.concatenate(
                [self.breaks, *(np.append(p.quantile_grid.x[::8], p.quantile_grid.x[-1]) for _, p in self.parts)]
            )
        )

    @cached_property
    def atoms(self) -> Atoms:
        values = np.concatenate([part.atoms.values for _, part in self.parts])
        return Atoms.merged(values, np.concatenate([w * part.atoms.masses for w, part in self.parts]))

    @cached_property
    def precision(self) -> Precision:
        own = [(w, part.precision) for w, part in self.parts]
        relative = max(1e-9, *(p.relative for _, p in own))
        return Precision(relative, sum(w * p.lower for w, p in own), sum(w * p.upper for w, p in own))

    @cached_property
    def breaks(self) -> Array:
        return np.unique(np.concatenate([part.breaks for _, part in self.parts]))

    @cached_property
    def knots(self) -> Array:
        return np.unique(np.concatenate([part.knots for _, part in self.parts]))
