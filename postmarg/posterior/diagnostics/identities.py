"""Checks of the gradients against the draws. Each failure is a note that says what to do."""

import numpy as np

from postmarg.core.batches import mean_and_deviations, stderr_of
from postmarg.core.types import Array
from postmarg.posterior.density.mesh import Mesh, by_interval

WAVES = np.arange(1, 9)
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


def identity_z(mesh: Mesh, score: Array) -> float:
    """Return the largest z-score of E[b(x) h + b′(x)] = 0 over a family of functions b.

    The family is 1, x and eight waves in the rank of x, each linear between
    knots and brought to zero at a closed end.
    """
    levels = mesh.levels
    waves = np.cos(np.pi * np.outer(WAVES, levels))
    family = np.vstack([np.ones_like(levels), mesh.knots - np.interp(0.5, levels, mesh.knots), waves])
    for closed, distance in zip(mesh.closed, (levels, 1 - levels), strict=True):
        if closed:
            family = family * np.minimum(distance / TAPER, 1)

    count, whole, upper = map(by_interval, (mesh.counts, mesh.cell_sums(score), mesh.cell_sums(score * mesh.fraction)))
    totals = whole @ family[:, :-1].T + (upper + count / np.diff(mesh.knots)) @ np.diff(family).T
    mean, deviations = mean_and_deviations(totals * mesh.spread, count.sum(axis=1))
    return float(z_scores(mean, deviations).max())


def identity_note(z: float, from_model: bool) -> str:
    """Describe failed gradient identities. Gradients that a model or its sampler gave are not the suspect."""
    if from_model:
        return f"These draws do not follow this posterior (z = {min(z, LARGEST_SHOWN):.0f}). {DRAWS_REMEDY}"
    return f"The gradients do not fit the draws (z = {min(z, LARGEST_SHOWN):.0f}). {GRADIENT_REMEDY}"


def out_of_step(position: Array, gradient: Array) -> bool:
    """Say whether positions and gradients repeat at different draws, as a shifted Metropolis run does."""
    still, same = ((rows[:, 1:] == rows[:, :-1]).all(axis=0) for rows in (position, gradient))
    return bool(min((still & ~same).mean(), (same & ~still).mean()) > OUT_OF_STEP)
