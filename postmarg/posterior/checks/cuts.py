"""Cuts in the prior, across which the identities of the gradients do not hold.

A cut that was not declared shows in the outermost draws, which crowd together where the gradients say that they should
thin out. That is tested along each coordinate, and along lines, circles and hyperbolas in each two.
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from postmarg.core.errors import listing
from postmarg.core.types import Array
from postmarg.posterior.inputs.draws import Draws
from postmarg.posterior.inputs.functions import allowed_at
from postmarg.posterior.inputs.selection import coordinate_labels

OUTER = 20  # distinct draws. A cut that removes fewer than this is seldom found
# In a tail that falls by a factor e over a length ℓ, they span under 0.55 ℓ once in ten million.
SPAN = 0.55
INNER, CROWDED = 4 * OUTER, 0.8  # they must also span less than the draws that come next, where 2.5 times is usual
MOST_COORDINATES, MOST_DRAWS = 8, 8000  # the search costs the square of the first, times the second
ANGLES = np.linspace(0, 2 * np.pi, 48, endpoint=False)
CANDIDATES = 400  # the draws farthest from the centre of each two coordinates, which screen the statistics
LEVEL = 0.1  # of its usual slope: a statistic that levels off there has met its own maximum, and no cut
FEWEST_VISITS = 12  # separate ones among the outer draws: a chain that lingers there crowds them too
VISIT = 0.004  # of the run: draws nearer to each other than this are one visit
PUSHED, PUSH = 4000, 0.5  # draws, and the share of the gap between two by which each is moved to test a constraint

UNDECLARED = (
    "The draws of {} stop abruptly where the gradients would run on, as at a cut in the prior. "
    "Declare it with bounds= or constraint=."
)


def reach_the_constraint(draws: Draws) -> bool:
    """Say whether the constraint fails anywhere near the draws, or cannot be evaluated there."""
    rng = np.random.default_rng(0)  # a fixed seed, so the same trace always gives the same result
    rows, first, second = rng.integers(draws.count, size=(3, PUSHED))
    position = draws.read(np.arange(draws.dimension))[0].T
    allowed = allowed_at(draws, position[rows] + PUSH * (position[first] - position[second]), rows)
    return allowed is None or not allowed.all()


def undeclared_cut(draws: Draws) -> str:
    """Describe a cut in two of a few coordinates. One in a single coordinate fails that marginal's own checks."""
    if not 2 <= draws.dimension <= MOST_COORDINATES:
        return ""
    position, gradient = (rows[:, :: -(-draws.count // MOST_DRAWS)] for rows in draws.read(np.arange(draws.dimension)))
    distinct = np.append(True, (position[:, 1:] != position[:, :-1]).any(axis=0))
    position, gradient = position[:, distinct], gradient[:, distinct]
    if position.shape[1] < 2 * CANDIDATES or (draws.importance is not None and np.ptp(np.log(draws.weights)) > 10):
        return ""
    with np.errstate(all="ignore"):
        uncut = [j for j in range(draws.dimension) if not _stops_alone(position[j], gradient[j])]
        for pair in map(list, combinations(uncut, 2)):
            if any(_stops(*tail) for tail in _crowded_tails(position[pair], gradient[pair])):
                return UNDECLARED.format(listing(coordinate_labels(draws)[j] for j in pair))
    return ""


def _stops_alone(x: Array, gradient: Array) -> bool:
    tops = ((sign, np.argpartition(-sign * x, OUTER)[:OUTER]) for sign in (1, -1) if _is_crowded(sign * x[None])[0])
    return any(_stops(x[top], sign * gradient[top], top / len(x)) for sign, top in tops)


def _crowded_tails(x: Array, gradient: Array) -> Iterator[tuple[Array, Array, Array]]:
    """Yield the outermost values of each statistic whose tail is crowded, their score samples, and their times."""
    covariance, centre = np.cov(x), x.mean(axis=1, keepdims=True)
    if not np.isfinite(covariance).all() or not np.linalg.det(covariance) > 1e-12 * covariance.diagonal().prod():
        return
    root = np.linalg.cholesky(covariance)
    inverse = np.linalg.inv(root)
    z = inverse @ (x - centre)
    far = np.argpartition(-np.sum(z * z, axis=0), CANDIDATES)[:CANDIDATES]
    # Each statistic is t = zᵀ Q z / 2 + a · z: a line, the ellipse of the draws, or a plain circle or hyperbola.
    plain = [np.eye(2), np.eye(2)[::-1], -np.eye(2)[::-1]]
    squares = np.array([*np.zeros((len(ANGLES), 2, 2)), np.eye(2), *(root.T @ own @ root for own in plain)])
    lines = np.vstack(
        [np.column_stack([np.cos(ANGLES), np.sin(ANGLES)]), [0, 0], *(centre.T @ own @ root for own in plain)]
    )
    gradient, values = root.T @ gradient, lines @ z[:, far]
    values[len(ANGLES) :] += np.sum(squares[len(ANGLES) :] @ z[:, far] * z[:, far], axis=1) / 2
    for k in np.flatnonzero(_is_crowded(values)):
        slope = squares[k] @ z + lines[k, :, None]
        t = np.sum((slope + lines[k, :, None]) * z, axis=0) / 2
        top, lengths = np.argpartition(-t, OUTER)[:OUTER], np.sum(slope**2, axis=0)
        if _is_crowded(t[None])[0] and np.median(lengths[top]) > LEVEL**2 * np.median(lengths):
            slope, length = slope[:, top], lengths[top]
            bend = np.trace(squares[k]) - 2 * np.sum(slope * (squares[k] @ slope), axis=0) / length
            yield t[top], (np.sum(slope * gradient[:, top], axis=0) + bend) / length, top / len(t)


def _is_crowded(values: Array) -> Array:
    ordered = np.sort(values, axis=1)
    return ordered[:, -1] - ordered[:, -OUTER] < CROWDED * (ordered[:, -OUTER] - ordered[:, -INNER])


def _stops(t: Array, score: Array, times: Array) -> bool:
    """Say whether a tail ends abruptly. Its score samples must also show that it falls, as no bound of its own does."""
    error, visits = 2 * score.std() / np.sqrt(OUTER), 1 + np.count_nonzero(np.diff(np.sort(times)) > VISIT)
    return bool(visits >= FEWEST_VISITS and np.ptp(t) * (error - score.mean()) < SPAN)
