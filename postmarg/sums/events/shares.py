"""Each event's part of a tail. By Mecke's formula for a Poisson count with rate λ and losses X,

    E[S_i ω(S)] = λ E[X ω(S + X)],

so the sum's own tail serves every row.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from postmarg.core.types import Array
from postmarg.sums.events.rows import Rows
from postmarg.sums.events.severity import Mesh, halves

POINTS = 4096  # at which the tail is tabulated, evenly and then towards each end


def shares(rows: Rows, count: int, point: float, beyond: Callable[[Array], Array]) -> Array:
    """Return rows of E[S_i ω(S)] and its error, for each of `count` terms.

    `beyond(x)` gives rows of E ω(S + x) and its error. It jumps at x = `point`, if S may be at its least value.
    """
    found, terms = np.zeros((2, count)), rows.atoms[0].astype(np.intp)
    if len(terms):
        found += [np.bincount(terms, own * rows.atoms[1] * rows.atoms[2], count) for own in beyond(rows.atoms[1])]
    if not rows.stacks:
        return found
    mesh = Mesh(rows, point)
    top = mesh.nodes[-1]
    reach = min(point, top) if point > 0 else top
    x = reach * np.concatenate([np.linspace(0, 1, POINTS), 1 - np.geomspace(1e-9, 0.1, POINTS // 8)])
    x = np.unique(np.concatenate([x, np.geomspace(reach * 1e-6, top, POINTS // 8), [reach * (1 + 1e-9)]]))
    chances, errors = beyond(x)
    errors = errors + np.pad(np.abs(np.interp(x[1:-1], x[::2], chances[::2]) - chances[1:-1]), 1)
    for which, _, pieces, middle, is_done in mesh.halvings():
        done, parts = halves(pieces.take(is_done), middle[:, is_done]), np.zeros((3, 2 * is_done.sum()))
        for row, order in enumerate((3, 2)):
            for t, weight in zip(*special.roots_sh_legendre(order), strict=True):
                at, _, density = done.at(t)
                losses = weight * (done.right[0] - done.left[0]) * density * at
                parts[row] += losses * np.interp(at, x, chances)
                parts[2] += np.abs(losses) * np.interp(at, x, errors) / 2
        terms = rows.stacks[which].rows[done.members]
        found[0] += np.bincount(terms, parts[0], count)
        found[1] += np.bincount(terms, np.abs(parts[0] - parts[1]) + parts[2], count)
        # A row that matters little to the table is drawn coarsely, which shows in what its last halving added.
        slip = np.abs(middle - pieces.at(0.5))[:, is_done]
        ends = [own[0, is_done] * np.interp(own[0, is_done], x, chances) for own in (pieces.left, pieces.right)]
        width = (pieces.right[0] - pieces.left[0])[is_done]
        found[1] += np.bincount(
            terms[: is_done.sum()], (slip[1] + slip[2] * width / 8) * np.abs(ends[1] - ends[0]), count
        )
    return found
