"""Sparse regressions with no noise, by orthogonal matching pursuit (Pati, Rezaiifar and Krishnaprasad, 1993)."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from postmarg.adapters.stan.recipes import MAPS, Formula, Term, products
from postmarg.core.types import Array

EXACT, ROUNDING = 1e-9, 1e-14  # what a formula may leave, of a column's spread and of its size
MOST_TERMS = 24  # of a formula with products. A sum may have half as many terms as there are points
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
        if not np.isfinite(target).all() or (link == "square" and table[node].min() < 0):
            continue
        tolerance = EXACT * target.std() + ROUNDING * np.abs(target).max()
        chosen = _chosen(design[usable], target, tolerance, len(target) // 2 if is_sum else MOST_TERMS)
        if chosen:
            kept, coefficients = _pruned(design[usable[chosen]], target, tolerance)
            found = [(), *(terms[k] for k in usable[chosen][kept])]
            is_used = coefficients != 0
            return Formula(
                link, tuple(t for t, used in zip(found, is_used, strict=True) if used), coefficients[is_used]
            )
    return None


def _chosen(design: Array, target: Array, tolerance: float, most: int) -> list[int] | None:
    """Add the row that lowers the residual most, until none is left."""
    rest, residual, chosen = design - design.mean(axis=1, keepdims=True), target - target.mean(), []
    rest /= np.linalg.norm(rest, axis=1, keepdims=True)
    for _ in range(most):
        lengths = np.einsum("kn,kn->k", rest, rest)
        scores = (rest @ residual) ** 2 / np.where(lengths > IN_THE_SPAN, lengths, np.inf)
        if not scores.any():
            break
        chosen.append(best := int(np.argmax(scores >= (1 - EXACT) * scores.max())))  # among equals, the simplest
        unit = rest[best] / np.sqrt(lengths[best])
        residual = residual - unit * (unit @ residual)
        if residual.std() < tolerance:
            return chosen
        rest -= np.outer(rest @ unit, unit)
    return None


def _pruned(design: Array, target: Array, tolerance: float) -> tuple[Array, Array]:
    """Return the rows that matter, and the intercept and their coefficients, as whole numbers where they are."""
    centres, scales, kept = design.mean(axis=1), design.std(axis=1), np.arange(len(design))
    standard = (design.T - centres) / scales
    for _ in range(2):
        slopes = linalg.lstsq(standard[:, kept], target - target.mean(), lapack_driver="gelsy")[0]
        is_needed = np.abs(slopes) > 100 * tolerance
        kept, slopes = kept[is_needed], slopes[is_needed]
    slopes /= scales[kept]
    slopes = np.where(np.abs(slopes - slopes.round()) * scales[kept] < tolerance, slopes.round(), slopes)
    intercept = np.mean(target - slopes @ design[kept])
    return kept, np.append(intercept.round() if abs(intercept - intercept.round()) < tolerance else intercept, slopes)


def inputs_of(steps: Array, changes: Array) -> list[Array | None]:
    """Return the coordinates that each column depends on, from tiny steps, a row each, and the columns' changes.

    None stands for a column that no slopes explain.
    """
    steps = steps / np.linalg.norm(steps, axis=0)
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
