"""Checks of the gradients against the draws. Each failure is a note that says what to do."""

import math

import numpy as np

from postmarg.core.batches import mean_and_deviations, stderr_of
from postmarg.core.jit import compiled
from postmarg.core.types import Array
from postmarg.posterior.tables.grid import CELLS
from postmarg.posterior.tables.scores import ScoreTable
from postmarg.posterior.tables.table import Table

WAVES = 8
TAPER = 0.15  # of the mass, over which a test function falls to zero at a bound
LARGEST_SHOWN = 999  # a z-score may be infinite
OUT_OF_STEP = 0.02  # of the draws: rounding makes far fewer repeat in one table and not in the other

GRADIENT_REMEDY = (
    "Check their sign, that they include every Jacobian, that they line up with the draws, that all "
    "bounds are declared with bounds=, and that the density has no jump."
)
DRAWS_REMEDY = (
    "They may be an approximation such as ADVI's, or the chains may have missed a region: sample again with NUTS "
    "and a higher target_accept. A jump in the model's density, or a bound that it has no transform for, does this too."
)


def z_scores(mean: Array, deviations: Array) -> Array:
    """Return |mean| in standard errors; NaN and overflow count as infinitely far."""
    with np.errstate(invalid="ignore", over="ignore"):
        stderr = stderr_of(deviations)
        return np.where(np.isfinite(mean + stderr), np.abs(mean) / (stderr + 1e-9), np.inf)


def identity_z(table: Table, scores: ScoreTable) -> float:
    """Return the largest z-score of E[b(x) h + b′(x)] = 0 over a family of functions b.

    The family is 1, x and eight waves in the rank of x, each linear between
    knots and brought to zero at a closed end.
    """
    grid, middle = table.grid, np.interp(0.5, table.levels, table.grid.knots)
    family = _family(grid.knots - middle, table.levels, bool(grid.closed[0]), bool(grid.closed[1]))
    on_knots = _hat_sums(table.counts, scores.by_cell, scores.by_interval[2], scores.lines, grid.spacing)
    return float(z_scores(*mean_and_deviations(on_knots @ (family * table.spread), table.batch_sizes)).max())


@compiled
def _family(x: Array, levels: Array, below: bool, above: bool) -> Array:
    family = np.empty((len(x), 2 + WAVES))
    for k in range(len(x)):
        taper = (min(levels[k] / TAPER, 1) if below else 1) * (min((1 - levels[k]) / TAPER, 1) if above else 1)
        family[k, -1] = taper * x[k]
        for wave in range(WAVES + 1):
            family[k, wave] = taper * math.cos(math.pi * wave * levels[k])
    return family


@compiled
def _hat_sums(counts: Array, by_cell: Array, moments: Array, lines: Array, spacing: Array) -> Array:
    """Sum b h + b′ by batch, for the hat b on each knot."""
    out = np.zeros((len(counts), len(spacing) + 1))
    for batch in range(len(counts)):
        for k in range(len(spacing)):
            count, first, second, rest = 0.0, 0.0, 0.0, 0.0
            for j in range(k * CELLS, (k + 1) * CELLS):
                count, first = count + counts[batch, j], first + by_cell[0, batch, j]
                second, rest = second + by_cell[1, batch, j], rest + by_cell[2, batch, j]
            rising = moments[batch, k] + lines[k, 0] * first + lines[k, 1] * second + count / spacing[k]
            out[batch, k] += rest + lines[k, 0] * count + lines[k, 1] * first - rising
            out[batch, k + 1] += rising
    return out


def identity_note(z: float, from_model: bool) -> str:
    """Describe failed gradient identities. Gradients that a model or its sampler gave are not the suspect."""
    if from_model:
        return f"These draws do not follow this posterior (z = {min(z, LARGEST_SHOWN):.0f}). {DRAWS_REMEDY}"
    return f"The gradients do not fit the draws (z = {min(z, LARGEST_SHOWN):.0f}). {GRADIENT_REMEDY}"


def out_of_step(position: Array, gradient: Array) -> bool:
    """Say whether positions and gradients repeat at different draws, as a shifted Metropolis run does."""
    still, same = ((rows[:, 1:] == rows[:, :-1]).all(axis=0) for rows in (position, gradient))
    return bool(min((still & ~same).mean(), (same & ~still).mean()) > OUT_OF_STEP)
