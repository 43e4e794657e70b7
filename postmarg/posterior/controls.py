"""Take the noise out of score samples with control variates.

For j ≠ i and smooth φ, Z = φ(u) g_j + ∂φ/∂u_j has E[Z | u_i] = 0. So h = g_i − Zβ is a score
sample for any β, and least squares finds the β that leaves it the least noise.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from postmarg.core.batches import FOLDS, fold_slices
from postmarg.core.types import Array
from postmarg.posterior.mesh import Mesh, training

NEGLIGIBLE_VARIANCE = 1e-8
CROSSED = 7  # coordinates that get the controls a_k g_j
LOCAL = 5
BUMPS = np.linspace(-2.4, 2.4, 7)  # centres of hat functions of the normal score


@dataclass(frozen=True, eq=False)
class Surroundings:
    """What the controls of one quantity are made from; each array has a column per draw.

    Attributes
    ----------
    position, gradient : ndarray
        The other coordinates that matter most, standardised, the closest first.
    combined, pooled : ndarray
        Controls that sum over all coordinates, and over those of one named variable.
    unpooled : ndarray of bool
        Which rows of `position` are in no pooled control, and so may multiply one.
    """

    position: Array
    gradient: Array
    combined: Array
    pooled: Array
    unpooled: Array

    def take(self, draws: Array | slice) -> "Surroundings":
        """Return the columns of some draws."""
        tables = (self.position, self.gradient, self.combined, self.pooled)
        position, gradient, combined, pooled = (table[:, draws] for table in tables)
        return Surroundings(position, gradient, combined, pooled, self.unpooled)


def denoise(mesh: Mesh, score: Array, around: Surroundings) -> tuple[Array, Array]:
    """Return score samples with the same mean given x and less noise, and each one's self-influence.

    Controls are uncorrelated with every function of x, so the trend of h in x can be removed
    beforehand. A first fit with few controls finds that trend and the local noise; a second
    fit starts afresh with many.

    The self-influence is how far a sample would move if its own fold took part in the fit.
    It measures the error that the folds share through each other's fits.
    """
    linear = np.concatenate([around.gradient, around.combined, around.pooled])
    scaling = around.position * around.gradient + 1
    residual = mesh.detrend(score)
    if not len(linear) or _is_quiet(mesh, residual):
        return score, np.zeros_like(score)
    # Where the noise is far above its usual level, as next to some bounds, the controls are scaled up with it.
    sd = np.sqrt(mesh.noise_variance(residual))
    unit = np.maximum(sd / (3 * np.median(sd) + 1e-300), 1)[mesh.interval]
    explained, influence = cross_fit([linear, scaling], residual / unit, mesh.weights)
    residual = mesh.detrend(score / unit - explained)
    if _is_quiet(mesh, residual):
        return score - explained * unit, influence * unit

    # Noisy stretches count for less, but not much less: they are also where the error is made.
    variance = mesh.noise_variance(residual)
    weights = mesh.weights * ((variance + NEGLIGIBLE_VARIANCE) ** -0.25)[mesh.interval]
    sets = [linear, scaling, *_richer_sets(mesh.normal_score, around, linear, scaling, residual * weights)]
    explained, influence = cross_fit(sets, residual + explained, weights)
    return score - explained * unit, influence * unit


def _is_quiet(mesh: Mesh, residual: Array) -> bool:
    return bool(residual**2 @ mesh.weights < NEGLIGIBLE_VARIANCE * len(residual) / mesh.spread**2)


def _richer_sets(z: Array, around: Surroundings, linear: Array, scaling: Array, residual: Array) -> list[Array]:
    """Return further sets of controls, the safest first. Any function of x may multiply a control."""
    a, g = around.position, around.gradient
    basic = np.concatenate([linear, scaling])
    j, k = np.nonzero(~np.eye(min(len(a), CROSSED), dtype=bool))
    sets = [basic * z, a[k] * g[j], basic * (z**2 - 1)]

    # The controls that correlate most with the residual somewhere get a coefficient that varies freely.
    bumps = np.maximum(1 - np.abs(z - BUMPS[:, None]) / (BUMPS[1] - BUMPS[0]), 0)
    local = bumps * residual
    strength = ((basic @ local.T) ** 2 / (basic**2 @ (local**2).T + 1e-300)).sum(axis=1)
    sets.append((basic[np.argsort(-strength)[:LOCAL], None] * bumps[1:-1]).reshape(-1, len(z)))

    # The strongest coordinate also gets φ = 1/(1 + a²) and a/(1 + a²), which follow a curved ridge.
    per_coordinate = strength[: len(a)] + strength[len(linear) :]
    if len(a):
        top = np.argmax(per_coordinate)
        r = 1 / (1 + a[top] ** 2)
        bent = np.stack([r * g[top] - 2 * a[top] * r**2, a[top] * r * g[top] + (2 * r - 1) * r])
        sets.append((bent[:, None] * bumps).reshape(-1, len(z)))

    # A hyperparameter moves its whole group with it, by an amount that depends on where it is.
    if len(around.pooled) and around.unpooled.any():
        top = np.argmax(around.unpooled * per_coordinate)
        steered = np.vstack([a[top] * around.pooled, a[top] * (scaling[top] + 1)])
        sets.append(np.concatenate([steered, steered * z]))
    return sets


def cross_fit(sets: list[Array], target: Array, weights: Array) -> Array:
    """Predict `target` in each fold from a fit to the others, using as many of `sets` as help.

    One Cholesky factor per fold solves all the nested regressions. The held-out error picks one.
    The second row returned is the self-influence.
    """
    root = np.sqrt(weights)
    design = np.concatenate([*sets, target[None]])
    design *= root
    size = len(design) - 1
    parts = [design[:, fold] for fold in fold_slices(len(target))]
    held_out = np.stack([part @ part.T for part in parts])
    gram = training(held_out)
    diagonal = np.einsum("fii->fi", gram)
    diagonal += 1e-10 * np.einsum("fii->i", held_out) + 1e-300

    included = np.arange(size)[:, None] < np.cumsum([0, *map(len, sets)])
    coefficients = np.full((FOLDS, size + 1, len(sets) + 1), -1.0)
    for fold in range(FOLDS):
        factor, failed = lapack.dpotrf(gram[fold, :size, :size], lower=True)
        if failed:
            return np.zeros((2, len(target)))
        half = lapack.dtrtrs(factor, gram[fold, :size, size], lower=True)[0]
        coefficients[fold, :size] = lapack.dtrtrs(factor, half[:, None] * included, lower=True, trans=1)[0]
    best = np.argmin((coefficients * (held_out @ coefficients)).sum(axis=(0, 1)))
    chosen = coefficients[:, :size, best]
    pairs = np.stack([chosen, training(chosen) / (FOLDS - 1) - chosen], axis=1)
    return np.concatenate([pair @ part[:size] for pair, part in zip(pairs, parts, strict=True)], axis=1) / root
