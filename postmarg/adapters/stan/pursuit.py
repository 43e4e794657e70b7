"""Sparse regressions with no noise, by orthogonal matching pursuit (Pati, Rezaiifar and Krishnaprasad, 1993)."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from postmarg.adapters.stan.recipes import MAPS, Formula, Term, products
from postmarg.core.types import Array

EXACT, ROUNDING = 1e-9, 1e-14  # what a formula may leave, of a column's spread and of its size
MOST_TERMS = 24  # of a formula with products. A sum may have half as many terms as there are points
NEEDED = 100  # times that tolerance: a term that adds less was only a step on the way
VARIES = 1e-13  # of its size, for a term not to be a constant such as x / x
IN_THE_SPAN = 1e-20  # the squared length that is left of a term which the chosen ones give
# A slope counts from this share of a column's change along a walk. Curvature and rounding give a tenth as much.
LEAST_SLOPE = 1e-5
MOST_SLOPES, COLUMNS_AT_ONCE = 48, 256  # in a model with more coordinates than the walk has steps


def formula_among(terms: Sequence[Term], links: Sequence[str], table: Array, node: int) -> Formula | None:
    """Return a formula of few of the terms that gives a node exactly, from a table with a row for each node."""
    design = products(terms, table)
    usable = np.flatnonzero(np.isfinite(design).all(axis=1) & (np.ptp(design, axis=1) > 0))
    is_sum = max(map(len, terms), default=0) <= 1
    for link in links if len(usable) else ():
        target = MAPS[link](table[node])
        if not np.isfinite(target).all() or (link in ("square", "precision") and table[node].min() < 0):
            continue
        # Each point counts in proportion to its precision, since a scale parameter can span many decades.
        deviations = np.abs(target - np.median(target))
        weights = 1 / (deviations + np.median(deviations) + 1e-300)
        rows, target = np.vstack([np.ones_like(target), design[usable]]) * weights, target * weights
        tolerance = EXACT + ROUNDING * np.abs(target).max()
        if chosen := _chosen(rows, target, tolerance, len(target) // 2 if is_sum else MOST_TERMS):
            kept, coefficients = _pruned(rows[chosen], target, tolerance)
            found = [(), *(terms[k] for k in usable.tolist())]
            return Formula(link, tuple(found[chosen[k]] for k in kept), coefficients)
    return None


def _chosen(design: Array, target: Array, tolerance: float, most: int) -> list[int] | None:
    """Take the first row, and then whichever lowers the residual most, until none is left."""
    unit = design[0] / np.linalg.norm(design[0])
    rest, residual, chosen = design - np.outer(design @ unit, unit), target - unit * (unit @ target), [0]
    sizes = np.linalg.norm(rest, axis=1, keepdims=True)
    rest *= (sizes > VARIES * np.linalg.norm(design, axis=1, keepdims=True)) / (sizes + 1e-300)
    for _ in range(most):
        lengths = np.einsum("kn,kn->k", rest, rest)
        scores = (rest @ residual) ** 2 / np.where(lengths > IN_THE_SPAN, lengths, np.inf)
        if not scores.max() > 0:
            break
        chosen.append(best := int(np.argmax(scores >= (1 - EXACT) * scores.max())))  # among equals, the simplest
        unit = rest[best] / np.sqrt(lengths[best])
        residual = residual - unit * (unit @ residual)
        if np.sqrt(np.mean(residual**2)) < tolerance:
            return chosen
        rest -= np.outer(rest @ unit, unit)
    return None


def _pruned(design: Array, target: Array, tolerance: float) -> tuple[Array, Array]:
    """Return the rows that matter, and their coefficients, as whole numbers where they are."""
    sizes, kept = np.sqrt(np.mean(design**2, axis=1)), np.arange(len(design))
    for _ in range(2):
        parts = linalg.lstsq(design[kept].T / sizes[kept], target, lapack_driver="gelsy")[0]
        is_needed = np.abs(parts) > NEEDED * tolerance
        kept, slopes = kept[is_needed], (parts / sizes[kept])[is_needed]
    return kept, np.where(np.abs(slopes - slopes.round()) * sizes[kept] < tolerance, slopes.round(), slopes)


def inputs_of(steps: Array, changes: Array) -> list[Array | None]:
    """Return the coordinates that each column depends on, from tiny steps, a row each, and the columns' changes.

    None stands for a column that no slopes explain.
    """
    steps = steps / (np.linalg.norm(steps, axis=0) + 1e-300)
    changes = changes / (np.linalg.norm(changes, axis=0) + 1e-300)
    if len(steps) > steps.shape[1]:
        return _with_slopes(steps, changes, np.arange(steps.shape[1]))
    parts = np.array_split(changes, -(-changes.shape[1] // COLUMNS_AT_ONCE), axis=1)
    suspects = (own for part in parts for own in _suspects(steps, part.T))
    return [_with_slopes(steps, changes[:, [k]], np.unique(own))[0] for k, own in enumerate(suspects)]


def _with_slopes(steps: Array, changes: Array, among: Array) -> list[Array | None]:
    slopes = linalg.lstsq(steps[:, among], changes, lapack_driver="gelsy")[0]
    is_explained = np.linalg.norm(changes - steps[:, among] @ slopes, axis=0) < 10 * LEAST_SLOPE
    return [
        among[np.abs(own) > LEAST_SLOPE] if fits else None for own, fits in zip(slopes.T, is_explained, strict=True)
    ]


def _suspects(steps: Array, residuals: Array) -> Array:
    """Pursue many columns at once, a row of `residuals` each. Return the coordinates that each one took."""
    chosen, active = np.zeros((len(residuals), MOST_SLOPES), dtype=np.intp), np.arange(len(residuals))
    bases = np.empty((len(residuals), 0, len(steps)))
    for turn in range(MOST_SLOPES):
        chosen[active, turn] = np.abs(residuals @ steps).argmax(axis=1)
        new = steps.T[chosen[active, turn], None]
        new = new - new @ bases.mT @ bases
        new /= np.linalg.norm(new, axis=2, keepdims=True) + 1e-300
        residuals = residuals - new[:, 0] * np.sum(new[:, 0] * residuals, axis=1, keepdims=True)
        left = np.linalg.norm(residuals, axis=1) > LEAST_SLOPE
        active, residuals, bases = active[left], residuals[left], np.concatenate([bases, new], axis=1)[left]
    return chosen
