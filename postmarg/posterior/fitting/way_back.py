"""From the surrogate's marginal q₁ to the posterior's: f(s) ∝ q₁(s) / E[w | x = s], for the weights w = q / p.

The divisor is nearly constant, so a small regression finds it. It is exact for any surrogate: a poor one costs noise.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import interpolate, ndimage

from postmarg.core.batches import BATCHES, batch_of, batch_starts, mean_and_deviations, stderr_of
from postmarg.core.types import Array
from postmarg.posterior.density.curve import Curve, normalised
from postmarg.posterior.fitting.error_terms import KINK
from postmarg.posterior.fitting.moments import Moments, targets_of
from postmarg.posterior.scores.simulation.build import Ratios
from postmarg.posterior.tables.averages import controlled_means
from postmarg.posterior.tables.grid import CELLS

# The divisor is fitted by ever finer splines over the curve's cells. Each point takes the coarsest that agrees with all
# the finer ones (Lepski's rule), so a misfit of the surrogate along x is followed however sharp it is.
FEWEST_PIECES, DRAWS_PER_PIECE = 4, 8
AGREEMENT = 2.5  # standard errors of the finer fit
# Set with benchmarks/calibration.py: the share of its distance from the next finer fit that counts as a fit's bias, and
# how many times the largest weight counts, since a sample usually lacks larger ones.
BIAS_SHARE, LARGEST_WEIGHT = 0.7, 1.5
LEAST_DIVISOR = 0.3  # a smaller one rests on a draw or two where the surrogate has failed
RIDGE = 0.5  # draws
MISS_LEVELS = 3  # of those splines, for the misses of a learned column, which are usually smooth
RIPPLE, RIPPLE_DRAWS = 1.2, 500  # the median z, at so many draws, of a level that finds more. Noise gives 0.5
RIPPLE_DOUBT = 0.2  # about what the slope of a spline with five pieces to a wave is off by
LARGEST_MISS = 1.0  # on the working scale, which stretches without limit beside a bound
# Set with benchmarks/calibration.py: at a cusp, the median miss of this many neighbours passes this multiple of the
# usual one, and the error is this multiple of the excess. The outer draws always miss by more, and are left out.
NEIGHBOURS, UNUSUAL, CUSP, OUTER_ONE_IN = 5, 8.0, 1.5, 20
HIDDEN_DRAWS = 150  # a cusp that falls between this few distinct draws hides a misfit as large as the typical one


@dataclass(frozen=True, eq=False)
class _Level:
    """A spline's E[w | x] − 1 at the nodes, its deviations, and a cautious standard error."""

    shift: Array
    deviations: Array
    stderr: Array


@dataclass(frozen=True, eq=False)
class WayBack:
    """Carries one quantity's answers from q to p.

    Attributes
    ----------
    simulated, doubts : ndarray
        Its values in the sample of q, and the relative error of q at each that the posterior's draws cannot show.
    unseen : ndarray
        The mass that q may lack below the draws, and above them. No doubt of its own sample can stand for that.
    misses : ndarray, optional
        For a learned column, its errors at the posterior's draws.
    """

    ratios: Ratios
    simulated: Array
    doubts: Array
    unseen: Array
    misses: Array | None = None

    def curve(self, curve: Curve, y: Array, weights: Array) -> Curve:
        """Return the posterior's curve, given the quantity's draws and their own weights."""
        support = curve.scale.support
        x = curve.scale.draws(u := support.unconstrain(support.inside(y)))
        found = _divided(curve, x, self.ratios, weights)
        found = _with_doubts(found, curve.scale.forward(support.inside(self.simulated)), self.doubts)
        found = _with_unseen(found, x, self.unseen)
        if self.misses is not None:
            misses = self.misses * curve.scale.stretch(u) * np.exp(-support.log_jacobian(u))
            found = _with_misplacement(found, x, np.clip(misses, -LARGEST_MISS, LARGEST_MISS), weights)
        # Beyond the posterior's own draws the surrogate is an extrapolation, however far its sample reaches.
        seen = np.clip(curve.seen, *np.where(curve.closed, [-np.inf, np.inf], [x.min(), x.max()]))
        return replace(found, seen=seen)

    def moments(self, moments: Moments, y: Array, weights: Array, period: float | None) -> Moments:
        """Add to the surrogate's moments the mean of (1 − w) T, for each centred target T. It has little noise."""
        targets = replace(targets_of(y, weights, period), centre=moments.mean)
        sd = moments.sd / targets.unit
        means = np.array([0, np.exp(-(sd**2) / 2) if targets.is_angle else sd**2])
        centred = targets(y) - means[:, None]
        shift = (1 - self.ratios.ratios) * centred @ weights / weights.sum()
        moved = 0 if self.misses is None else targets(y) - targets(y - self.misses)
        _, deviations, unseen = controlled_means((1 - self.ratios.held_out) * centred + moved, [], weights)
        noise = 0 if self.misses is None else np.average(moved, axis=1, weights=weights)
        doubted = self.doubts * (targets(self.simulated) - means[:, None]) / len(self.doubts)
        sides = [doubted @ side for side in (self.simulated < moments.mean, self.simulated >= moments.mean)]
        lacking = (centred[:, [y.argmin(), y.argmax()]] * self.unseen).T
        found = targets.moments(means + shift, np.vstack([deviations, unseen, np.zeros(2) + noise, *sides, lacking]))
        mean_error, sd_error = np.hypot([found.mean_error, found.sd_error], [moments.mean_error, moments.sd_error])
        return replace(found, mean_error=float(mean_error), sd_error=float(sd_error), exponents=moments.exponents)


def _placed(curve: Curve, x: Array) -> tuple[Array, Array]:
    """Return the draws and the nodes in units of cells, with the nodes held within the draws."""
    place = np.sum(curve.locate(x), axis=0)
    return place, np.clip(np.arange(len(curve.ratio)), place.min(), place.max())


def _with_doubts(curve: Curve, x: Array, doubts: Array) -> Curve:
    """Add E[doubt | x], on each side of the median on its own."""
    if not doubts.any():
        return curve
    cell, each = curve.locate(x)[0], np.arange(len(curve.ratio))
    doubted, counts = (
        ndimage.uniform_filter1d(np.bincount(cell, own, len(each)), CELLS) for own in (doubts, np.ones(len(x)))
    )
    filled = counts > 0.5 / CELLS
    row = np.interp(each, each[filled], doubted[filled] / counts[filled])
    row = (row - np.median(row[cell])) * curve.ratio  # an error that is the same everywhere is no error
    is_lower = np.cumsum(counts) < counts.sum() / 2
    return normalised(replace(curve, deviations=np.vstack([curve.deviations, row * is_lower, row * ~is_lower])))


def _with_unseen(curve: Curve, x: Array, masses: Array) -> Curve:
    """Add the error of some mass on each side, which is spread as the curve's own is past the outermost draw."""
    place, each = _placed(curve, x)[0], np.arange(len(curve.ratio))
    tails = np.array([each <= place.min(), each >= place.max()]) * curve.ratio
    rows = tails * (masses / np.maximum(tails @ curve.masses, 1e-12))[:, None]
    return normalised(replace(curve, deviations=np.vstack([curve.deviations, rows])))


def _with_misplacement(curve: Curve, x: Array, misses: Array, weights: Array) -> Curve:
    """Add the error of a learned column. Misses with mean m(x) and mean square s² change f by −(f m)′ + s² f″ / 2."""
    place, nodes = _placed(curve, x)
    coarse, *finer = levels = list(_levels(place, nodes, misses, misses, weights))
    # A ripple, as from an interpolation table, shows only on a fine level, and its slope is steep however small it is.
    drawn = np.round(place[:: len(place) // RIPPLE_DRAWS + 1]).astype(np.intp)
    steps = [np.abs(b.shift - a.shift)[drawn] / (b.stderr[drawn] + 1e-300) for a, b in pairwise(levels)]
    finer = finer[: max([MISS_LEVELS - 1, *(k + 2 for k, z in enumerate(steps) if np.median(z) > RIPPLE)])]
    slope = np.gradient(curve.log_q(curve.nodes), curve.nodes)
    shifts = np.vstack([coarse.deviations, (finer or [coarse])[-1].shift])
    moved = np.gradient(shifts, curve.nodes, axis=1) + shifts * slope
    widened = np.average(misses**2, weights=weights) * (slope**2 + np.gradient(slope, curve.nodes)) / 2
    rows = np.clip(np.vstack([moved, widened]), -1, 1) * curve.ratio
    if len(finer) >= MISS_LEVELS:  # a ripple is well measured, so it is put back, and only a part of it is doubted
        curve = replace(curve, ratio=np.maximum(curve.ratio - rows[-2], LEAST_DIVISOR * curve.ratio))
        rows[-2] *= RIPPLE_DOUBT
    return normalised(replace(curve, deviations=np.vstack([curve.deviations, rows])))


def _divided(curve: Curve, x: Array, ratios: Ratios, weights: Array) -> Curve:
    """Divide a curve by the regression of q / p on the working values x."""
    place, nodes = _placed(curve, x)
    levels = list(_levels(place, nodes, ratios.ratios - 1, ratios.held_out - 1, weights))
    shifts, errors = np.array([level.shift for level in levels]), np.array([level.stderr for level in levels])
    # A lone outlier that a coarser fit has absorbed must not make a finer one look sure.
    margins = AGREEMENT * np.maximum.accumulate(errors)
    agrees = [(np.abs(shifts[k] - shifts[k:]) <= margins[k:]).all(axis=0) for k in range(len(levels))]
    # A misfit that shows at one node also biases those beside it.
    chosen = ndimage.maximum_filter1d(np.argmax(agrees, axis=0), CELLS + 1)
    each, finer = np.arange(len(nodes)), np.minimum(chosen + 1, len(levels) - 1)
    divisor = np.maximum(1 + shifts[chosen, each], LEAST_DIVISOR)
    ratio, rows = curve.ratio / divisor, curve.deviations / divisor
    own = -np.array([level.deviations for level in levels])[chosen, :, each].T * ratio / divisor
    # The first rows set the degrees of freedom, so they are the batches of whichever error is the larger.
    masses = curve.masses
    rows = np.vstack([own, rows] if masses @ stderr_of(own) > masses @ stderr_of(rows[:BATCHES]) else [rows, own])
    bias = BIAS_SHARE * (shifts[finer, each] - shifts[chosen, each])
    surplus = np.sqrt(
        np.maximum(errors[chosen, each] ** 2 - stderr_of(own * divisor / np.maximum(ratio, 1e-100)) ** 2, 0)
    )
    # Beyond the draws the divisor is held constant, though it may go on as it began.
    ends = [(each < place.min()) * shifts[-1, 0], (each > place.max()) * shifts[-1, -1]]
    rows = np.vstack(
        [
            rows,
            np.array([bias, surplus * (each < np.median(place)), surplus * (each > np.median(place)), *ends])
            * ratio
            / divisor,
        ]
    )
    rows = np.vstack([rows, _fenced_off(curve, place[ratios.ratios == 0], weights[ratios.ratios == 0] / weights.sum())])
    local = np.hypot(0 if curve.local_error is None else curve.local_error / divisor, _kinks(divisor) * ratio)
    hidden = (
        np.sqrt(np.average((ratios.held_out - 1) ** 2, weights=weights))
        * min(HIDDEN_DRAWS / len(np.unique(x)), 1)
        * ratio
    )
    local = np.sqrt(local**2 + hidden**2 + (_cusps(place, ratios.held_out, len(ratio)) * ratio) ** 2)
    return normalised(replace(curve, ratio=ratio, deviations=rows, local_error=local))


def _fenced_off(curve: Curve, place: Array, shares: Array) -> Array:
    """Return the density of the draws beyond a fence, where q has too little mass for any divisor to restore them."""
    masses = np.bincount(np.round(place).astype(np.intp), shares, len(curve.ratio)).astype(float)
    lost = np.divide(*(ndimage.uniform_filter1d(own, 2 * CELLS) for own in (masses, curve.masses + 1e-30)))
    return lost * (lost > LEAST_DIVISOR * curve.ratio)


def _cusps(place: Array, held_out: Array, nodes: int) -> Array:
    """Return the error where a few neighbouring draws all miss by far more than usual, as around a cusp."""
    place, first = np.unique(place, return_index=True)
    misses = np.abs(held_out[first] - np.median(held_out))
    excess = ndimage.median_filter(misses, NEIGHBOURS) - UNUSUAL * np.median(misses)
    inner, errors = slice(len(place) // OUTER_ONE_IN, -(len(place) // OUTER_ONE_IN) - 1), np.zeros(nodes)
    np.maximum.at(errors, np.round(place[inner]).astype(np.intp), excess[inner])
    return CUSP * ndimage.maximum_filter1d(errors, CELLS + 1)


def _kinks(divisor: Array) -> Array:
    """Return the error of drawing the divisor as a straight line across a cell in which it has a kink."""
    return KINK * ndimage.maximum_filter1d(np.abs(np.diff(np.log(np.pad(divisor, 1, mode="edge")), 2)), 3)


def _levels(place: Array, nodes: Array, target: Array, held_out: Array, weights: Array) -> Iterator[_Level]:
    """Yield quadratic splines with ever more pieces. Each is fitted to what the one before has left.

    Their errors are those that the `held_out` version of the target has.
    """
    excess = held_out - target
    shift, residual, pieces, count = np.zeros(len(nodes)), target, FEWEST_PIECES, len(target)
    sizes = np.add.reduceat(weights, batch_starts(count))
    while True:
        knots, size = np.pad(np.linspace(place.min(), place.max() + 1e-9, pieces + 1), 2, mode="edge"), pieces + 2
        design = interpolate.BSpline.design_matrix(place, knots, 2)
        columns, heights = design.indices.reshape(count, 3), design.data.reshape(count, 3)
        weighted = heights * weights[:, None]
        pairs = (columns[:, :, None] * size + columns[:, None]).ravel()
        gram = np.bincount(pairs, (weighted[:, :, None] * heights[:, None]).ravel(), size**2).reshape(size, size)
        # The ridge is a fraction of a draw, which keeps the coarser fit where there are none.
        inverse = np.linalg.inv(gram + RIDGE * np.eye(size))
        at_nodes = interpolate.BSpline.design_matrix(nodes, knots, 2)
        coefficients, solver = inverse @ (design.T @ (weights * residual)), at_nodes @ inverse
        before, residual = residual, residual - design @ coefficients
        slots = (batch_of(count)[:, None] * size + columns).ravel()
        totals = np.bincount(slots, (weighted * (residual + excess)[:, None]).ravel(), BATCHES * size).reshape(
            BATCHES, size
        )
        deviations = mean_and_deviations(totals, sizes)[1] @ solver.T * sizes.sum()
        # A sparse piece fits its own draws, so its largest residual is taken from before the fit.
        largest = np.zeros(size)
        np.maximum.at(largest, columns.ravel(), np.abs(weighted * (before + excess)[:, None]).ravel())
        unseen = LARGEST_WEIGHT * np.abs(solver * largest).max(axis=1)
        shift = shift + at_nodes @ coefficients
        yield _Level(shift, deviations, np.hypot(stderr_of(deviations), unseen))
        pieces *= 2
        if pieces > min(np.ptp(place), count / DRAWS_PER_PIECE):
            return
