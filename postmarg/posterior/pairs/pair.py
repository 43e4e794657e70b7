"""The joint density of two scalars."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from postmarg.core.batches import Z_LIMIT, batch_mean, stderr_of
from postmarg.core.errors import InputError, warn
from postmarg.core.estimate import Estimate, check_points, check_probability
from postmarg.core.types import Array
from postmarg.posterior.density.curve import LARGEST_LOG_DENSITY
from postmarg.posterior.density.stored import ArrayReader, ArrayWriter, Entry
from postmarg.posterior.marginal import notebook
from postmarg.posterior.marginal.marginal import Marginal
from postmarg.posterior.pairs.mesh import Mesh, mesh_of
from postmarg.posterior.pairs.regions import Contour, Regions
from postmarg.posterior.pairs.surface import POINTS_AT_ONCE, Surface

Interval: TypeAlias = tuple[float | None, float | None] | None

DEGREES_OF_FREEDOM = 60  # batch means, with 31, give about 70% of the variance
FEWEST_EXPECTED = 3  # draws in a box, or outside a region, for the answer not to be an extrapolation

BEYOND = "Some points lie beyond the draws, where the density is extrapolated."
FEW_DRAWS = "Under three draws are expected in the box, or outside the region, so this is extrapolated."
NOT_HELD = (
    "The {:.4g}% region cannot be trusted: the share of held-out draws inside it contradicts the surface. "
    "Look at a scatter plot for a thin ridge, a spike or an edge."
)
OF_AN_ANGLE = "{} is an angle, whose linear correlation depends on where its circle is cut."


@dataclass(frozen=True, eq=False)
class Region:
    """The smallest region that holds a given probability.

    Attributes
    ----------
    prob : float
    density : Estimate
        The density on its contour. The region is where `pdf` is at least this.
    outline : list of ndarray
        Its closed boundary curves, each shaped (points, 2). A curve inside another is a hole. An angle is unwrapped, as
        in `Marginal.draws`.
    held : Estimate
        The share of the draws that lie inside, each judged by a fit that left its batch out. If this contradicts
        `prob`, `density` is flagged.
    """

    prob: float
    density: Estimate
    outline: list[Array] = field(repr=False)
    pair: "Pair" = field(repr=False)
    held: Estimate | None = None

    def contains(self, x: ArrayLike, y: ArrayLike) -> Array:
        """Say which points lie in the region.

        Parameters
        ----------
        x, y : array_like
            They broadcast against each other.

        Returns
        -------
        ndarray of bool

        Examples
        --------
        >>> x = np.random.default_rng(0).normal(size=(4, 1000, 2))
        >>> pair = postmarg.pairs({"x": x}, gradients={"x": -x})["x[0]", "x[1]"]
        >>> print(pair.hdr(0.95).contains(0, [2, 3]))
        [ True False]
        """
        points, shape, possible = self.pair._points(x, y)
        parts = np.array_split(points, points.shape[1] // POINTS_AT_ONCE + 1, axis=1)
        density = np.exp(np.minimum(np.concatenate(list(map(self.pair.surface.log_value, parts))), LARGEST_LOG_DENSITY))
        return np.asarray((possible & (density >= self.density.value)).reshape(shape))


@dataclass(frozen=True, eq=False, repr=False)
class Pair:
    """The posterior density of two scalars, with its errors. `postmarg.pairs` makes these.

    Attributes
    ----------
    marginals : (Marginal, Marginal)
        Those of x and of y.
    method : str
        "stein" with gradients, "surrogate" with a log density, or "smooth" from the draws alone.
    reliable : bool
        False when a check of the pair or of either marginal failed; `notes` says which.
    notes : tuple of str
    """

    marginals: tuple[Marginal, Marginal] = field(repr=False)
    method: str
    reliable: bool
    notes: tuple[str, ...]
    surface: Surface = field(repr=False)

    @property
    def labels(self) -> tuple[str, str]:
        """Those of x and of y."""
        return self.marginals[0].label, self.marginals[1].label

    @cached_property
    def grid(self) -> Mesh:
        """The density on a fine grid that follows its shape."""
        return mesh_of(self.surface)

    @cached_property
    def _regions(self) -> Regions:
        return self._regions_on(self.grid)

    def _regions_on(self, mesh: Mesh, logs: tuple[bool, bool] = (False, False)) -> Regions:
        draws = np.array([own.support.inside(own.draws) for own in self.marginals])
        return Regions(mesh, draws, self.marginals[0].weights, self.method == "smooth", logs)

    def contours(self, levels: Array, prob: float, logs: tuple[bool, bool] = (False, False)) -> list[Contour]:
        """Return the regions that a plot draws, with bands of confidence `prob`. `logs` marks logarithmic axes."""
        # The mesh is not kept: those of a large corner plot would take gigabytes.
        regions = self._regions_on(mesh_of(self.surface, near_bounds=any(logs)), logs)
        return regions.contours(levels, float(Estimate(0, 1, "", dof=DEGREES_OF_FREEDOM).interval(prob)[1]))

    def transposed(self) -> "Pair":
        """Return the same density with x and y exchanged.

        Returns
        -------
        Pair

        Examples
        --------
        >>> x = np.random.default_rng(0).normal(size=(4, 1000, 2))
        >>> pair = postmarg.pairs({"x": x}, gradients={"x": -x})["x[0]", "x[1]"]
        >>> pair.transposed().labels
        ('x[1]', 'x[0]')
        """
        plane = replace(self.surface.plane, swapped=not self.surface.plane.swapped)
        return replace(self, marginals=self.marginals[::-1], surface=replace(self.surface, plane=plane))

    def pdf(self, x: ArrayLike, y: ArrayLike) -> Estimate:
        """Return the joint density.

        Parameters
        ----------
        x, y : array_like
            They broadcast against each other.

        Returns
        -------
        Estimate
            It is zero outside the bounds. Beyond the draws it is extrapolated, and flagged.

        Examples
        --------
        >>> x = np.random.default_rng(0).normal(size=(4, 1000, 2))
        >>> pair = postmarg.pairs({"x": x}, gradients={"x": -x})["x[0]", "x[1]"]
        >>> print(np.round(pair.pdf(0, [0, 1]).value, 3))
        [0.159 0.097]
        """
        return self._warned(self.quiet_pdf(x, y))

    def quiet_pdf(self, x: ArrayLike, y: ArrayLike) -> Estimate:
        """Return `pdf` without a warning, for a caller that fills a whole grid."""
        points, shape, possible = self._points(x, y)
        value, stderr, unseen = self.surface.pdf(points)
        return self._estimate(
            (value * possible).reshape(shape),
            (stderr * possible).reshape(shape),
            BEYOND if (unseen & possible).any() else "",
        )

    def hdr(self, prob: float = 0.95) -> Region:
        """Return the highest-density region: {f ≥ c}, with c such that it holds `prob`.

        Parameters
        ----------
        prob : float

        Returns
        -------
        Region

        Examples
        --------
        >>> x = np.random.default_rng(0).normal(size=(4, 1000, 2))
        >>> pair = postmarg.pairs({"x": x}, gradients={"x": -x})["x[0]", "x[1]"]
        >>> print(np.round(pair.hdr(0.95).density.value, 3))
        0.008
        """
        if np.ndim(prob):
            raise InputError(f"prob must be one number, but got {prob!r}. Call hdr once for each.")
        levels = check_probability(prob, "prob")[None]
        ((log_density,), deviations), (share, error, passes) = (
            self._regions.threshold(levels),
            self._regions.held(levels),
        )
        doubt = FEW_DRAWS if (1 - prob) * len(self.marginals[0].weights) < FEWEST_EXPECTED else ""
        doubt = doubt if passes[0] else NOT_HELD.format(100 * prob)
        density = self._estimate(np.exp(log_density), np.exp(log_density) * stderr_of(deviations)[0], doubt)
        outline, held = self.grid.outline(self.grid.log_density, log_density), self._estimate(share[0], error[0], "")
        return Region(float(prob), self._warned(density), outline, self, held)

    def level(self, x: ArrayLike, y: ArrayLike) -> Estimate:
        """Return the probability of the highest-density region on whose contour a point lies: P(f(X, Y) > f(x, y)).

        Parameters
        ----------
        x, y : array_like
            They broadcast against each other.

        Returns
        -------
        Estimate
            Zero at the mode, and 0.95 on the 95% contour.

        Examples
        --------
        >>> x = np.random.default_rng(0).normal(size=(4, 1000, 2))
        >>> pair = postmarg.pairs({"x": x}, gradients={"x": -x})["x[0]", "x[1]"]
        >>> print(np.round(pair.level(1, 1).value, 2))
        0.63
        """
        points, shape, possible = self._points(x, y)
        parts = []
        for part in np.array_split(points, points.shape[1] // POINTS_AT_ONCE + 1, axis=1):
            log_density, deviations, unseen = self.surface.log_density(part)
            parts.append([*self._regions.level(log_density, deviations), unseen])
        value, stderr, unseen = np.concatenate(parts, axis=1)
        doubt = BEYOND if (unseen * possible).any() else ""
        failed = value[possible & ~self._regions.held(value)[2]]
        doubt = NOT_HELD.format(100 * failed[0]) if len(failed) else doubt
        return self._warned(
            self._estimate(np.where(possible, value, 1).reshape(shape), (stderr * possible).reshape(shape), doubt)
        )

    def probability(self, x: Interval = None, y: Interval = None) -> Estimate:
        """Return the probability of a box.

        Parameters
        ----------
        x, y : (lower, upper), optional
            A side, or a whole interval, that is None is open. For an angle it is the arc from one to the other.

        Returns
        -------
        Estimate

        Examples
        --------
        >>> x = np.random.default_rng(0).normal(size=(4, 1000, 2))
        >>> pair = postmarg.pairs({"x": x}, gradients={"x": -x})["x[0]", "x[1]"]
        >>> print(np.round(pair.probability((0, None), (0, None)).value, 2))
        0.25
        """
        sides = [
            _stretches(marginal, own, name) for marginal, own, name in zip(self.marginals, (x, y), "xy", strict=True)
        ]
        rows = sum((self.surface.box(*np.transpose(box)) for box in product(*sides)), np.zeros(1))
        is_rare = all(sides) and rows[0] * len(self.marginals[0].weights) < FEWEST_EXPECTED
        return self._warned(self._estimate(min(rows[0], 1), stderr_of(rows[1:]), FEW_DRAWS if is_rare else ""))

    def correlation(self) -> Estimate:
        """Return Pearson's correlation: that of the fitted density, or that of the draws if it is no less precise.

        Returns
        -------
        Estimate
            It is flagged if either standard deviation may not exist, and for an angle.

        Examples
        --------
        >>> x = np.random.default_rng(0).normal(size=(4, 1000, 2))
        >>> pair = postmarg.pairs({"x": x}, gradients={"x": -x})["x[0]", "x[1]"]
        >>> print(abs(pair.correlation().value) < 0.002)
        True
        """
        return self._warned(self.quiet_correlation())

    def quiet_correlation(self) -> Estimate:
        """Return `correlation` without a warning, for a caller that reports many at once."""
        doubts = [OF_AN_ANGLE.format(own.label) for own in self.marginals if own.wraps_at is not None]
        doubts += [
            f"{own.label}: {sd.notes[0]}"
            for own in self.marginals
            if own.reliable and not (sd := own.quietly("sd")).reliable
        ]
        draws = np.array([own.draws for own in self.marginals])
        plain = found = _sample_correlation(draws, self.marginals[0].weights)
        if self.method != "smooth":
            found = self.grid.correlation(draws)
        is_better = found[1] < plain[1] and abs(found[0] - plain[0]) < Z_LIMIT * plain[1]
        return self._estimate(*(found if is_better else plain), doubts[0] if doubts else "")

    def stored(self, arrays: ArrayWriter) -> Entry:
        """Return the entries that a saved result holds."""
        facts = {"labels": self.labels, "method": self.method, "reliable": self.reliable, "notes": self.notes}
        return self.surface.stored(arrays) | facts

    @classmethod
    def from_stored(cls, entry: Entry, arrays: ArrayReader, marginals: tuple[Marginal, Marginal]) -> "Pair":
        """Undo `stored`."""
        return cls(
            marginals,
            entry["method"],
            entry["reliable"],
            tuple(entry["notes"]),
            Surface.from_stored(entry, arrays, (marginals[0].curve, marginals[1].curve)),
        )

    def _points(self, x: ArrayLike, y: ArrayLike) -> tuple[Array, tuple[int, ...], Array]:
        """Return the points as two rows, with angles unwrapped; their shape; and which lie within the bounds."""
        given = check_points(x, "x"), check_points(y, "y")
        try:
            points = np.array(np.broadcast_arrays(*given))
        except ValueError:
            raise InputError(
                f"x has shape {given[0].shape} and y has {given[1].shape}, which do not broadcast. "
                "For a grid, pass x[:, None] and y."
            ) from None
        rows, possible = points.reshape(2, -1), np.isfinite(points).all(axis=0).ravel()
        rows[:, ~possible] = 0
        for row, marginal in zip(rows, self.marginals, strict=True):
            if marginal.wraps_at is not None:
                row[:] = marginal.support.lower + (row - marginal.support.lower) % marginal.period
            possible &= (row >= marginal.declared_support.lower) & (row <= marginal.declared_support.upper)
        return rows, points.shape[1:], possible

    def _estimate(self, value: ArrayLike, stderr: ArrayLike, doubt: str) -> Estimate:
        notes = (doubt, *self.notes) if doubt else self.notes
        return Estimate(value, stderr, self.method, self.reliable and not doubt, notes, DEGREES_OF_FREEDOM)

    def _warned(self, estimate: Estimate) -> Estimate:
        if self.reliable and not estimate.reliable:
            warn(f"{' and '.join(self.labels)}: {estimate.notes[0]}")
        return estimate

    def _repr_html_(self) -> str:
        rows = {"correlation": self.quiet_correlation(), "method": self.method}
        return notebook.facts(" and ".join(self.labels), rows, self.reliable, self.notes, self.marginals[0].cautions)

    def __repr__(self) -> str:
        return f"<Pair of {' and '.join(self.labels)}, by {self.method!r}{'' if self.reliable else '; unreliable'}>"


def _sample_correlation(draws: Array, weights: Array) -> tuple[float, float]:
    """Return that of the draws, with its error from the batch means of its influence function."""
    centred = draws - np.average(draws, axis=1, weights=weights)[:, None]
    centred /= np.abs(centred).max(axis=1, keepdims=True)  # so that no square overflows
    a, b = centred / np.sqrt(np.average(centred**2, axis=1, weights=weights))[:, None]
    value = float(np.average(a * b, weights=weights))
    return value, float(stderr_of(batch_mean(a * b - value * (a * a + b * b) / 2, weights)[1]))


def _stretches(marginal: Marginal, interval: Interval, name: str) -> list[tuple[float, float]]:
    """Return the parts of an interval within the bounds: two for an arc across the cut, and none if it is empty."""
    try:
        lower, upper = (None, None) if interval is None else interval
        ends = [None if end is None else float(check_points(end, name)) for end in (lower, upper)]
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be (lower, upper), with a number or None for each, but got {interval!r}."
        ) from None
    support, start = marginal.declared_support, -np.inf if marginal.wraps_at is None else marginal.wraps_at
    low = start if ends[0] in (None, -np.inf) else ends[0]
    high = (np.inf if marginal.wraps_at is None else start + marginal.period) if ends[1] in (None, np.inf) else ends[1]
    assert low is not None
    assert high is not None
    if marginal.wraps_at is None:
        if low > high:
            raise InputError(f"The lower end of {name}, {low:g}, exceeds the upper, {high:g}. Swap them.")
        parts = [(low, high)]
    else:
        length = marginal.period if high - low >= marginal.period else (high - low) % marginal.period
        low = support.lower + (low - support.lower) % marginal.period
        parts = [(low, low + length), (low - marginal.period, low + length - marginal.period)]
    clipped = [(max(a, support.lower), min(b, support.upper)) for a, b in parts]
    return [(a, b) for a, b in clipped if a < b]
