"""Checks of the gradients against the draws. Each failure is a note that says what to do."""

import numpy as np

from postmarg.core.batches import mean_and_noise, stderr_of
from postmarg.core.types import Array
from postmarg.posterior.density.mesh import Mesh, by_interval

WAVES = np.arange(1, 9)

GRADIENT_REMEDY = (
    "Check their sign, that they include every Jacobian, that they line up with the draws, that all "
    "bounds are declared with bounds=, and that the density has no jump."
)
DRAWS_REMEDY = (
    "They may be an approximation such as ADVI's, or the chains may have missed a region: sample again with NUTS "
    "and a higher target_accept. A jump in the model's density, or a bound that it has no transform for, does this too."
)


def z_scores(mean: Array, noise: Array) -> Array:
    """Return |mean| in standard errors; NaN and overflow count as infinitely far."""
    with np.errstate(invalid="ignore", over="ignore"):
        stderr = stderr_of(noise)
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
            family = family * np.minimum(distance / 0.15, 1)

    count, whole, upper = map(by_interval, (mesh.counts, mesh.cell_sums(score), mesh.cell_sums(score * mesh.fraction)))
    totals = whole @ family[:, :-1].T + (upper + count / np.diff(mesh.knots)) @ np.diff(family).T
    mean, noise = mean_and_noise(totals * mesh.spread, count.sum(axis=1))
    return float(z_scores(mean, noise).max())


def identity_note(z: float, from_model: bool) -> str:
    """Describe failed gradient identities. Gradients that a model or its sampler gave are not the suspect."""
    if from_model:
        return f"These draws do not follow this posterior (z = {min(z, 999):.0f}). {DRAWS_REMEDY}"
    return f"The gradients do not fit the draws (z = {min(z, 999):.0f}). {GRADIENT_REMEDY}"


def out_of_step(position: Array, gradient: Array) -> bool:
    """Say whether positions and gradients repeat at different draws, as a shifted Metropolis run does."""
    still, same = ((rows[:, 1:] == rows[:, :-1]).all(axis=0) for rows in (position, gradient))
    return bool(min((still & ~same).mean(), (same & ~still).mean()) > 0.02)
