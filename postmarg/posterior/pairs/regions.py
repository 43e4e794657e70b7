"""The highest-density regions of a surface: the mass above each contour, checked against held-out draws."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from postmarg.core.batches import BATCHES, batch_of, mean_and_deviations, stderr_of
from postmarg.core.jit import compiled
from postmarg.core.types import Array
from postmarg.posterior.pairs.mesh import Mesh

LEVELS = special.expit(np.linspace(-7, 12, 96))  # about the masses of the regions that are tabulated
FLAT = 1e-9  # in log density: the least step between two of those
WIDEST_SPAN = 2.0  # of the log density across a cell. Only a cell beside a pole or a zero has more
MESH_ERROR = 4e-4  # of a region's mass, times 2 √(p (1 − p))
WIDEST_BAND = 1.5  # in log density: a wider error, far from a contour, is only that of an empty corner
INVISIBLE_BAND = 0.03  # the same, under which a band lies within the width of its line
CHECKED_DRAWS = 2**15  # which measure a share to 0.3%
# In standard errors of the held-out share. A contour from the draws alone is moved until it is within the first of that
# share, because smoothing shifts it. One that is further off than the second is flagged.
MOVED_Z, FLAGGED_Z = 1.5, 4.5
FEWEST_EITHER_SIDE = 3  # independent draws, for a share to say anything
NEGLIGIBLE_MISS = 0.03  # times 2 √(p (1 − p)): a contour that had to move by less than this keeps its shape


@dataclass(frozen=True, eq=False)
class Contour:
    """The closed curves around a region, and around the band in which its true contour may run."""

    prob: float
    outline: list[Array]
    band: list[Array]
    reliable: bool


@dataclass(frozen=True, eq=False)
class Regions:
    """The regions of a mesh, and the draws that it was fitted to, shaped (2, n).

    With `logs`, they are the regions of the logarithms of either quantity. `is_smoothed` marks a fit to draws alone.
    """

    plain: Mesh
    draws: Array
    weights: Array
    is_smoothed: bool
    logs: tuple[bool, bool] = (False, False)

    @cached_property
    def mesh(self) -> Mesh:
        """The density whose regions these are."""
        return self.plain.in_logs(self.logs) if any(self.logs) else self.plain

    @cached_property
    def heights(self) -> Array:
        """Falling values of log f, above which lie about `LEVELS` of the mass."""
        order = np.argsort(-self.mesh.log_density, axis=None)
        masses = self.mesh.masses.ravel()[order]
        found = np.interp(LEVELS, np.cumsum(masses) - masses / 2, self.mesh.log_density.ravel()[order])
        steps = FLAT * np.arange(len(found))
        return np.minimum.accumulate(found + steps) - steps

    @cached_property
    def _fitted(self) -> Array:
        """The surface's mass above each height.

        Whole cells would make steps, so a node's mass is spread over the values that its cell spans. That blurs the
        curve, by four times as much with twice the spans, and the blur is extrapolated away.
        """
        mesh = self.mesh
        spans = np.clip(np.hypot(*np.gradient(mesh.log_density)), FLAT, WIDEST_SPAN).ravel()
        sharp, blurred = (
            _mass_above(-self.heights, -mesh.log_density.ravel(), factor * spans, mesh.even_masses.ravel())
            for factor in (1, 2)
        )
        return _rising(sharp + (sharp - blurred) / 3)

    @cached_property
    def _held_out(self) -> tuple[Array, Array, float]:
        """The share of the draws above each height, each under the fit without its own batch.

        With it come its error by batch means, and one over the number of independent draws that they are worth.
        """
        kept = slice(None, None, -(-len(self.weights) // CHECKED_DRAWS))
        y, weights, batch = self.draws[:, kept], self.weights[kept], batch_of(len(self.weights))[kept]
        log_density = self.mesh.surface.log_value(y, batch) + np.log(y[list(self.logs)]).sum(axis=0)
        size = len(LEVELS) + 1
        counts = np.bincount(batch * size + np.searchsorted(-self.heights, -log_density), weights, BATCHES * size)
        totals = counts.reshape(BATCHES, size).cumsum(axis=1)
        shares, deviations = mean_and_deviations(totals[:, :-1], totals[:, -1])
        # Batches measure one error only to 13%, so the worth of the draws is pooled over the central regions.
        central = (shares > 0.05) & (shares < 0.98)
        measured = stderr_of(deviations[:, central]) ** 2 / (shares * (1 - shares))[central]
        effect = max(np.median(measured) if central.any() else 0, np.sum(weights**2) / weights.sum() ** 2)
        return shares, stderr_of(deviations), float(effect)

    def _share_error(self, prob: Array, measured: Array) -> Array:
        """Return the error of a held-out share. It is one where too few draws lie on a side for it to say anything."""
        variance, effect = prob * (1 - prob), self._held_out[2]
        return np.where(variance > FEWEST_EITHER_SIDE * effect, np.maximum(np.sqrt(effect * variance), measured), 1)

    @cached_property
    def _masses(self) -> Array:
        """The mass that each height is said to have above it."""
        if not self.is_smoothed:
            return self._fitted
        shares, error = self._held_out[0], self._share_error(self._fitted, self._held_out[1])
        return _rising(np.clip(self._fitted, shares - MOVED_Z * error, shares + MOVED_Z * error))

    @cached_property
    def _errors(self) -> tuple[Array, Array, Array]:
        """By height: the deviations of the mass inside the contour, their mean along it, and d mass / d log f."""
        mesh, size = self.mesh, len(LEVELS)
        shell = np.searchsorted(-self.heights, -mesh.log_density)
        sums, masses = (
            mesh.deviations_of(mesh.masses, shell, size + 1),
            np.bincount(shell.ravel(), mesh.masses.ravel(), size + 1),
        )
        along = (sums[:, 1:] + sums[:, :-1]) / (masses[1:] + masses[:-1] + 1e-300)
        slope = np.maximum(np.gradient(self._fitted), np.gradient(LEVELS) / 4) / -np.gradient(self.heights)
        return sums.cumsum(axis=1)[:, :-1], along, slope

    def _at(self, prob: Array, table: Array) -> Array:
        """Interpolate along the last axis of a table by height."""
        place = np.nan_to_num(np.interp(special.logit(prob), special.logit(self._masses), np.arange(len(LEVELS))))
        below = np.minimum(place.astype(np.intp), len(LEVELS) - 2)
        return table[..., below] + (place - below) * np.diff(table)[..., below]

    def _own_error(self, prob: Array) -> Array:
        """Return the error of a mass that no deviation holds: that of the mesh, and any move of the contour."""
        return np.hypot(MESH_ERROR * 2 * np.sqrt(prob * (1 - prob)), self._at(prob, self._masses - self._fitted))

    def threshold(self, prob: Array) -> tuple[Array, Array]:
        """Return the log density on the contour of each region, and its deviations, with a row of its own last."""
        inside, along, slope = (self._at(prob, table) for table in self._errors)
        rows = np.vstack([along + inside / slope, self._own_error(prob) / slope])
        return np.interp(special.logit(prob), *self._curve), rows

    @cached_property
    def _curve(self) -> tuple[Array, Array]:
        """The logit of the mass above a height, and that height, from the peak to far beyond the last region."""
        logits, heights = special.logit(self._masses), self.heights
        fine = np.linspace(logits[0], logits[-1], 16 * len(logits))
        # Below the peak of any smooth density, log f falls nearly in proportion to log(1 − mass).
        heights = np.interp(np.logaddexp(0, fine), np.logaddexp(0, logits), heights)
        peak = max(self.mesh.log_density.max(), heights[0] + FLAT)
        return np.array([-40, *fine, fine[-1] + 25]), np.array([peak, *heights, heights[-1] - 25])

    def level(self, log_density: Array, deviations: Array) -> tuple[Array, Array]:
        """Return the mass above each value with its error, given the value's deviations with its local error last."""
        logits, heights = self._curve
        prob = special.expit(np.interp(-log_density, -heights, logits, left=-np.inf, right=np.inf))
        inside, along, slope = (self._at(prob, table) for table in self._errors)
        error = np.hypot(stderr_of(inside + slope * (along - deviations[:-1])), slope * deviations[-1])
        return prob, np.minimum(np.hypot(error, self._own_error(prob)), 0.5)

    def held(self, prob: Array) -> tuple[Array, Array, Array]:
        """Return the share of held-out draws in each region, its error, and whether the region passes."""
        share, measured, fitted = (self._at(prob, table) for table in (*self._held_out[:2], self._fitted))
        error = self._share_error(prob, measured)
        limit = FLAGGED_Z * error + self.is_smoothed * NEGLIGIBLE_MISS * 2 * np.sqrt(prob * (1 - prob))
        passes = (np.abs(share - fitted) < limit) & (np.abs(share - prob) < limit + LEVELS[0])
        return share, np.minimum(error, np.sqrt(prob * (1 - prob))), passes

    def contours(self, levels: Array, multiple: float) -> list[Contour]:
        """Return the contour of each region, with a band of some multiple of the standard error."""
        mesh, (heights, rows), found = self.mesh, self.threshold(levels), []
        for prob, height, own, passes in zip(levels, heights, rows[:-1].T, self.held(levels)[2], strict=True):
            margin = np.minimum(multiple * mesh.error_beside(own), WIDEST_BAND) + FLAT
            distance = (mesh.log_density - height) / margin
            is_visible = margin[np.abs(mesh.log_density - height) < 0.5].max(initial=0) > INVISIBLE_BAND
            band = mesh.outline(distance, -1, 1) if is_visible else []
            found.append(Contour(float(prob), mesh.outline(mesh.log_density, height), band, bool(passes)))
        return found


def _rising(masses: Array) -> Array:
    """Return masses that rise strictly, between zero and one."""
    steps = 1e-13 * np.arange(1, len(masses) + 1)
    return np.maximum.accumulate(np.clip(masses, 0, 1 - 2 * steps[-1])) + steps


@compiled
def _mass_above(depths: Array, values: Array, spans: Array, masses: Array) -> Array:
    """Return the mass below each of some rising depths, if each mass is spread evenly over a span about its value."""
    whole, parts = np.zeros(len(depths) + 1), np.zeros(len(depths))
    for node in range(len(values)):
        start, k, step = values[node] - spans[node] / 2, 0, 1 << int(np.log2(len(depths)))
        while step:  # a binary search, for which np.searchsorted takes a second to compile
            k += step if k + step <= len(depths) and depths[k + step - 1] < start else 0
            step //= 2
        while k < len(depths) and depths[k] < start + spans[node]:
            parts[k] += masses[node] * (depths[k] - start) / spans[node]
            k += 1
        whole[k] += masses[node]
    total = 0.0
    for k in range(len(depths)):
        total += whole[k]
        parts[k] += total
    return parts
