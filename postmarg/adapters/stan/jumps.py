"""Look for a jump in the log density, as an `if` or a `floor` makes. No gradient shows one.

Along a chord between two draws, each change of the log density must equal the integral of its slope. The piece that
differs most is magnified. What curvature or a kink leaves then shrinks, and a jump stays.
"""

from collections.abc import Callable

import numpy as np

from postmarg.core.types import Array

CHORDS, PIECES, ZOOMS = 32, 8, 3
OUTWARDS = 0.15  # of a draw's distance from the mean: about half an sd at the outermost
LEAST_JUMP = 2e-3  # about the error of the most precise densities, and far above that of Stan's solvers


def has_a_jump(evaluate: Callable[[Array], tuple[Array, Array]], position: Array, moves: Array) -> bool:
    """Say whether the log density jumps among the draws, which are the columns of `position`.

    `evaluate` gives it and its gradient at such columns. Only the coordinates marked in `moves` change along a chord.
    """
    rng = np.random.default_rng(0)  # a fixed seed, so the same fit always gives the same result
    ends = rng.integers(position.shape[1], size=(2, CHORDS))
    # Half the chords span one coordinate's whole range, to cross a jump in its tail.
    spanned = position[rng.permutation(np.flatnonzero(moves))[: CHORDS // 2]]
    ends[:, : len(spanned)] = spanned.argmin(axis=1), spanned.argmax(axis=1)
    start, each = position[:, ends[0]], np.arange(CHORDS)
    step = (position[:, ends[1]] - start) * moves[:, None]
    for _ in range(ZOOMS):
        step = step / PIECES
        points = start[..., None] + step[..., None] * np.arange(PIECES + 1)
        log_p, gradient = evaluate(points.reshape(len(position), -1))
        slopes = np.einsum("jcp,jc->cp", gradient.reshape(points.shape), step)
        missed = np.diff(log_p.reshape(CHORDS, -1)) - (slopes[:, 1:] + slopes[:, :-1]) / 2
        # A kink also misses, but it shows in the slopes too.
        unusual, bent = (np.abs(own - np.median(own, axis=1, keepdims=True)) for own in (missed, np.diff(slopes)))
        odd = np.nan_to_num(unusual / (bent + LEAST_JUMP)).argmax(axis=1)
        start = points[:, each, odd]
    return bool((np.abs(missed) > LEAST_JUMP + np.abs(np.diff(slopes)))[each, odd].any())


def ends_beyond_the_draws(evaluate: Callable[[Array], tuple[Array, Array]], position: Array, moves: Array) -> bool:
    """Say whether the density is zero just past the outermost draw of some coordinate. The arguments are as above."""
    moving = position[np.flatnonzero(moves)]
    outer = position[:, np.unique([0, *moving.argmin(axis=1), *moving.argmax(axis=1)])[: CHORDS * PIECES]]
    pushed = outer + OUTWARDS * (outer - position.mean(axis=1, keepdims=True)) * moves[:, None]
    return not np.isfinite(evaluate(pushed)[0]).all()
