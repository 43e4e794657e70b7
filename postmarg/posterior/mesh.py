"""Knots and cells for one marginal, and sums of draws over them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from postmarg.core.batches import BATCHES, FOLDS, batch_of
from postmarg.core.types import Array
from postmarg.posterior.scale import weighted_quantiles

CELLS = 8  # per knot interval
DENSITY_POWER = 0.38


def subdivide(knots: Array) -> Array:
    """Return the cell edges between `knots`."""
    return np.interp(np.arange((len(knots) - 1) * CELLS + 1) / CELLS, np.arange(len(knots)), knots)


def by_fold(batch_sums: Array) -> Array:
    """Add up the batches of each fold."""
    return batch_sums.reshape(FOLDS, BATCHES // FOLDS, *batch_sums.shape[1:]).sum(axis=1)


def training(fold_sums: Array) -> Array:
    """Return, for each fold, the sum over the other folds."""
    return fold_sums.sum(axis=0) - fold_sums


@dataclass(frozen=True, eq=False)
class Mesh:
    """Draws placed among knots.

    Attributes
    ----------
    closed : (bool, bool)
        Whether each outer knot is the end of the support.
    interval, fraction : ndarray
        Each draw's knot interval, and its place in it from 0 to 1.
    """

    knots: Array
    closed: tuple[bool, bool]
    x: Array
    weights: Array
    interval: Array
    fraction: Array

    @property
    def intervals(self) -> int:
        """The number of knot intervals."""
        return len(self.knots) - 1

    @cached_property
    def nodes(self) -> Array:
        """The edges of the cells."""
        return subdivide(self.knots)

    @cached_property
    def cell(self) -> Array:
        """The cell of each draw."""
        return self.interval * CELLS + (self.fraction * CELLS).astype(np.intp)

    @cached_property
    def _slot(self) -> Array:
        return batch_of(len(self.x)) * (self.intervals * CELLS) + self.cell

    def cell_sums(self, terms: Array | float) -> Array:
        """Return the weighted sum of `terms` in each batch and cell."""
        size = BATCHES * self.intervals * CELLS
        return np.bincount(self._slot, self.weights * terms, size).reshape(BATCHES, -1)

    def interval_sums(self, terms: Array | float) -> Array:
        """Return the weighted sum of `terms` in each knot interval."""
        return np.bincount(self.interval, self.weights * terms, self.intervals)

    @cached_property
    def counts(self) -> Array:
        """The weight in each batch and cell."""
        return self.cell_sums(1.0)

    @cached_property
    def interval_counts(self) -> Array:
        """The weight in each knot interval."""
        return self.counts.sum(axis=0).reshape(-1, CELLS).sum(axis=1)

    @cached_property
    def levels(self) -> Array:
        """The share of the weight below each knot."""
        return np.concatenate([[0], np.cumsum(self.interval_counts)]) / self.interval_counts.sum()

    @cached_property
    def spread(self) -> float:
        """A robust standard deviation of the draws."""
        low, high = np.interp([0.16, 0.84], self.levels, self.knots)
        return float(high - low) / 2

    @cached_property
    def normal_score(self) -> Array:
        """Φ⁻¹ of each draw's rank, smoothed, and held within ±3."""
        return self.at_draws(special.ndtri(np.clip(self.levels, 0.00135, 0.99865)))

    def at_draws(self, at_knots: Array) -> Array:
        """Interpolate values at the knots linearly to the draws."""
        return at_knots[self.interval] + np.diff(at_knots)[self.interval] * self.fraction

    @cached_property
    def _centred_fraction(self) -> tuple[Array, Array]:
        mean = self.interval_sums(self.fraction) / np.maximum(self.interval_counts, 1e-300)
        centred = self.fraction - mean[self.interval]
        return centred, self.interval_sums(centred**2) + 1e-12

    def noise_variance(self, residual: Array) -> Array:
        """Return the variance in each knot interval of what `detrend` left."""
        # The straight line has used up two draws.
        spare = np.maximum(self.interval_counts - 2, 0.05 * self.interval_counts)
        return local_variance(self.interval_sums(residual**2), spare)

    def detrend(self, terms: Array) -> Array:
        """Remove from `terms` their straight-line fit on x in each knot interval."""
        centred, squares = self._centred_fraction
        mean = self.interval_sums(terms) / np.maximum(self.interval_counts, 1e-300)
        slope = self.interval_sums(terms * centred) / squares
        return terms - mean[self.interval] - slope[self.interval] * centred


def build_mesh(x: Array, weights: Array, ends: tuple[float, float], closed: tuple[bool, bool]) -> Mesh:
    """Place knots with a density proportional to f^0.38, which reaches well into the tails.

    A closed end is the outer knot. An open one only limits the room: there, one empty interval
    is added beyond the outer draw, so that the fit sees the emptiness.
    """
    count = int(np.clip(round(2.8 * len(x) ** 0.25), 6, 48))
    reach = -special.ndtri(1 / len(x))
    in_tails = special.ndtr(np.linspace(-reach, reach, 2 * count)[1:-1])
    levels = np.union1d(in_tails, np.linspace(0, 1, min(len(x) // 16, 512) + 2))
    quantiles = weighted_quantiles(x, weights, levels)
    quantiles[[0, -1]] = np.where(closed, ends, quantiles[[0, -1]])

    steps = np.diff(levels) ** DENSITY_POWER * np.diff(quantiles) ** (1 - DENSITY_POWER)
    # The cap keeps a far outlier from drawing the knots away from the bulk.
    measure = np.concatenate([[0], np.cumsum(np.minimum(steps, np.sort(steps)[:-4].sum() / 6))])
    knots = np.interp(np.linspace(0, measure[-1], count + 1), measure, quantiles)
    knots[[0, -1]] = quantiles[[0, -1]]
    below = [] if closed[0] else [max(2 * knots[0] - knots[1], (knots[0] + ends[0]) / 2)]
    above = [] if closed[1] else [min(2 * knots[-1] - knots[-2], (knots[-1] + ends[1]) / 2)]
    knots = np.concatenate([below, knots, above])

    position = np.minimum(np.interp(x, knots, np.arange(len(knots))), len(knots) - 1 - len(above) - 1e-12)
    interval = position.astype(np.intp)
    return Mesh(knots, closed, x, weights, interval, position - interval)


def local_variance(squares: Array, counts: Array) -> Array:
    """Return a variance for each knot interval, on the last axis, from sums of squared residuals.

    Each interval borrows from its neighbours, and a sparse one from farther away. What it borrows
    is capped, so that one interval with enormous noise does not drown the rest.
    """
    index = np.arange(squares.shape[-1])
    kernel = 0.5 ** np.abs(index[:, None] - index)
    own = squares / np.maximum(counts, 1e-300)
    typical = np.maximum(own, np.sort(own, axis=-1)[..., len(index) * 2 // 3, None])
    borrowed = np.minimum(own[..., None], 30 * typical[..., None, :]) * counts[..., None] * kernel
    return borrowed.sum(axis=-2) / np.maximum(counts @ kernel, 1e-300)
