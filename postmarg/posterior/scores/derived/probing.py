"""Learn about a function by evaluating it: its inputs, its bounds, and whether it has kinks."""

from dataclasses import dataclass

import numpy as np

from postmarg.core.support import Support
from postmarg.core.types import Array
from postmarg.posterior.scores.derived.function import EvaluationError, Function

INPUT_PROBES = 4  # draws at which each coordinate is stepped; an input that all miss is caught by a joint step later
PROBED_DRAWS, PROBE_REACHES = 128, (60, 120)  # spreads, at which a logistic function is constant to rounding
REMOTE = (1e4, 1e8, 1e16)  # spreads from the posterior, out to where any offset is lost in rounding
CREEPING = 0.98  # a correlation, or a probability, creeps towards ±1 without stopping
SINGLE_ROUNDING = 1e-6
# Kinks are sought along chords between outer draws, which go on by a tenth at each end: for a normal law, to where a
# hundredth of one draw is expected. A kink that no chord crosses then cuts off next to no mass.
CHORDS, CHORD_POINTS, OVERHANG = 32, 41, 0.1
SUSPECTS = 2  # of each element's roughest places, which are looked at more closely
ZOOM, ZOOMS = 4, 3  # a smooth function's change of slope falls fourfold with each, and a kink's stays
KEPT_BEND = 0.2  # of the first change of slope. A kink between two points shows at least half of itself
LEAST_KINK = 1e-3  # of the typical slope: the jump that it puts in the density is under the best error


@dataclass(frozen=True, eq=False)
class Dependence:
    """Which coordinates each element depends on.

    Attributes
    ----------
    inputs : list of ndarray
        For each selected element.
    users : ndarray
        For each coordinate, how many of the variable's elements depend on it, whether selected or not.
    """

    inputs: list[Array]
    users: Array


def dependence(function: Function, elements: Array) -> Dependence:
    """Step the coordinates one at a time, at a few draws."""
    picks = np.linspace(0, len(function.rows) - 1, INPUT_PROBES).astype(np.intp)
    base, size = function(function.position[picks], picks), len(function.coordinates)
    depends, users = np.zeros((len(elements), size), dtype=bool), np.zeros(size, dtype=np.intp)
    for j in range(size):
        moved = function.position[picks]
        moved[:, j] += function.spread[j] / 2
        changed = ~(np.abs(function(moved, picks) - base) <= 1e-13 * np.abs(base)).all(axis=0)
        depends[:, j], users[j] = changed[elements], np.count_nonzero(changed)
    return Dependence([np.flatnonzero(row) for row in depends], users)


def has_kinks(function: Function, elements: Array, values: Array) -> Array:
    """Say which elements have a kink, a jump or a pole among the draws, where integration by parts would fail."""
    first, last = _chord_ends(function, values)

    def along(chords: Array, places: Array) -> Array:
        start, stop = function.position[first[chords]], function.position[last[chords]]
        return function(start + places[:, None] * (stop - start), first[chords])

    grid, cell = np.linspace(-OVERHANG, 1 + OVERHANG, CHORD_POINTS, retstep=True)
    y = along(np.repeat(np.arange(CHORDS), CHORD_POINTS), np.tile(grid, CHORDS))[:, elements]
    y = y.T.reshape(len(elements), CHORDS, CHORD_POINTS)
    rounding = (SINGLE_ROUNDING if function.single_precision else 1e-14) * np.abs(y).max(axis=2, keepdims=True)
    rise = np.abs(np.diff(y)).mean(axis=2, keepdims=True)
    bends = np.abs(np.diff(y, 2))
    # A smooth bend is like those two cells away, which a kink leaves alone.
    beside = np.pad(bends, ((0, 0), (0, 0), (2, 2)), mode="reflect")
    excess = bends - np.maximum(beside[..., :-4], beside[..., 4:])
    roughness = (excess / (LEAST_KINK * rise + ZOOM**ZOOMS * rounding + 1e-300)).reshape(len(elements), -1)
    kinked = ~np.isfinite(roughness).all(axis=1)
    for worst in np.argsort(-roughness, axis=1)[:, :SUSPECTS].T:
        suspects = np.flatnonzero(~kinked & (roughness[np.arange(len(elements)), worst] > 1))
        if not len(suspects):
            break
        chords, cells = np.divmod(worst[suspects], CHORD_POINTS - 2)
        centres, step, offsets = grid[cells + 1], cell, np.arange(-ZOOM - 1, ZOOM + 2)
        for _ in range(ZOOMS):
            step /= ZOOM
            near = along(np.repeat(chords, len(offsets)), (centres[:, None] + step * offsets).ravel())
            near = near.reshape(len(suspects), len(offsets), -1)[np.arange(len(suspects)), :, elements[suspects]]
            local = np.abs(np.diff(near, 2))
            centres = centres + step * offsets[1 + local.argmax(axis=1)]
        kinked[suspects] = ~(local.max(axis=1) / step < KEPT_BEND * bends[suspects, chords, cells] / cell)
    return kinked


def _chord_ends(function: Function, values: Array) -> tuple[Array, Array]:
    """Pair the draws at which an element or a coordinate is least and greatest, and then others."""
    columns = [rows[:: -(-len(rows) // (CHORDS // 4))] for rows in (values, function.position.T)]
    # The seed is fixed, so that the same trace always gives the same result.
    others = np.random.default_rng(0).integers(len(function.rows), size=(2, CHORDS))
    first = np.concatenate([*(rows.argmin(axis=1) for rows in columns), others[0]])
    last = np.concatenate([*(rows.argmax(axis=1) for rows in columns), others[1]])
    return first[:CHORDS], last[:CHORDS]


def supports(function: Function, elements: Array, values: Array) -> list[Support]:
    """Find bounds by evaluating far from the posterior: a bound is where the values stop moving."""
    from scipy.stats import qmc

    position, spread = function.position, function.spread
    picks = np.linspace(0, len(position) - 1, PROBED_DRAWS).astype(np.intp)
    fixed_design = qmc.LatinHypercube(position.shape[1], rng=0).random(len(picks))
    directions = np.maximum(spread, 1) * (2 * fixed_design - 1)
    try:
        near, far = (function(position[picks] + reach * directions, picks)[:, elements] for reach in PROBE_REACHES)
        # 300 + x stays positive for 120 standard deviations, so a bound must also hold at any distance.
        remote = np.vstack([function(position[picks] + reach * directions, picks)[:, elements] for reach in REMOTE])
    except EvaluationError:
        return [Support()] * len(values)  # the model refuses such extreme values
    bounds = []
    for sign in (1, -1):
        first, second = (np.fmin.reduce(sign * probes, axis=0) for probes in (near, far))
        least = np.fmin(np.fmin(first, second), (sign * values).min(axis=1))
        with np.errstate(invalid="ignore"):
            stopped = (np.abs(first - second) < 1e-9 * values.std(axis=1)) & (first - least < 1e-9)
        edge = np.where(stopped, np.where(np.abs(least) < 1e-12, 0, least), np.where(least >= 0, 0, -np.inf))
        edge = np.where(np.isinf(edge) & (least >= -1) & (least < -CREEPING), -1, edge)
        crossed = (sign * remote < edge - SINGLE_ROUNDING * np.abs(edge) - 1e-9 * values.std(axis=1)).any(axis=0)
        bounds.append(sign * np.where(crossed, -np.inf, edge) + 0.0)
    return [Support(float(lower), float(upper)) for lower, upper in zip(*bounds, strict=True)]
