"""Checks of the gradients and of the chains. Each failure is a note that says what to do."""

import numpy as np

from postmarg.core.batches import BATCHES, FOLDS, batch_starts, mean_and_noise, stderr_of
from postmarg.core.types import Array
from postmarg.posterior import arviz_compat
from postmarg.posterior.curve import Curve, edge_masses
from postmarg.posterior.mesh import Mesh, by_interval

FEWEST_EFFECTIVE = 100
WAVES = np.arange(1, 9)

GRADIENT_REMEDY = (
    "Check their sign, that they include every Jacobian, that they line up with the draws, that all "
    "bounds are declared with bounds=, and that the density has no jump."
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


def misfit_z(mesh: Mesh, curve: Curve) -> float:
    """Return the largest z-score between the fitted cdf and that of the draws, over the central knots.

    The identities test the same thing more exactly. This guards against a fit that has gone
    grossly wrong, so its standard errors are doubled.
    """
    lower, upper = edge_masses(curve.log_q)
    masses = by_interval(lower * curve.ratio[:-1] + upper * curve.ratio[1:])
    fitted = np.interp(mesh.knots[1:], curve.log_q.knots[1:], np.cumsum(masses))
    below = np.cumsum(by_interval(mesh.counts), axis=1)
    levels, noise = mean_and_noise(below, below[:, -1])
    # Few draws lie beyond the outer knots, so there the batches say little: the error has a floor.
    stderr = np.maximum(stderr_of(noise), np.sqrt(np.maximum(levels * (1 - levels), 0.09) / len(mesh.x)))
    return float(np.fmin(np.abs(fitted - levels) / (2 * stderr), np.inf).max())


def identity_note(z: float) -> str:
    """Describe failed gradient identities."""
    return f"The gradients do not fit the draws (z = {min(z, 999):.0f}). {GRADIENT_REMEDY}"


def chain_notes(values: Array, ordered: Array, chain_lengths: tuple[int, ...]) -> list[str]:
    """Describe a stuck chain, poor R-hat or poor ESS. `ordered` is `values`, sorted."""
    notes = []
    moves = np.flatnonzero(values[1:] != values[:-1])
    runs = np.diff(moves, prepend=-1, append=len(values) - 1)
    if runs.max() > max(20 * runs.mean(), 0.02 * min(chain_lengths)) or runs.max() >= min(chain_lengths) > 20:
        notes.append(
            f"A chain is stuck at one value for {runs.max()} draws. "
            "Reparametrise the model or use a smaller step, and sample again."
        )

    effective, disagreement = _screen(values, ordered)
    if effective > 4 * FEWEST_EFFECTIVE and not disagreement and len(chain_lengths) <= BATCHES // 4:
        return notes
    starts, length = np.cumsum([0, *chain_lengths[:-1]]), min(chain_lengths)
    # Chains too short to judge one by one are read as a single sequence.
    chains = values[starts[:, None] + np.arange(length)] if length >= 20 else values[None]
    r_hat, ess = arviz_compat.convergence(chains)
    if r_hat > (1.01 if disagreement else 1.05):
        notes.append(f"R-hat is {r_hat:.2f}: the chains disagree. Run them longer, or reparametrise the model.")
    if ess * len(values) / chains.size < FEWEST_EFFECTIVE:
        notes.append(f"The effective sample size (ESS) is {ess:.0f}, under {FEWEST_EFFECTIVE}. Take more draws.")
    return notes


def _screen(values: Array, ordered: Array) -> tuple[float, bool]:
    """Return a rough ESS, and whether the folds differ by more than their batches explain.

    ArviZ's diagnostics cost as much as the density, so they run only when this raises a doubt.
    """
    n = len(values)
    low, middle, high = ordered[[n // 20, n // 2, -1 - n // 20]]
    bulk = (np.clip(values, low, high) - middle) / (high - low or 1.0)
    terms = np.stack([bulk, np.abs(bulk), values <= low, values >= high])
    starts = batch_starts(n)
    means = np.add.reduceat(terms, starts, axis=1) / np.diff(starts, append=n)
    variance = np.einsum("in,in->i", terms, terms) / n - means.mean(axis=1) ** 2
    effective = BATCHES * variance / (means.var(axis=1, ddof=1) + 1e-300)
    folds = means[:2].reshape(2, FOLDS, -1)
    between = folds.shape[2] * folds.mean(axis=2).var(axis=1, ddof=1)
    # An F(3, 28) statistic passes 9 once in 4,000.
    return float(effective.min()), bool((between > 9 * folds.var(axis=2, ddof=1).mean(axis=1)).any())


def out_of_step(position: Array, gradient: Array) -> bool:
    """Say whether positions and gradients repeat at different draws, as a shifted Metropolis run does."""
    still, same = ((rows[:, 1:] == rows[:, :-1]).all(axis=0) for rows in (position, gradient))
    return bool(min((still & ~same).mean(), (same & ~still).mean()) > 0.02)
