"""The coordinates z in which the surrogate is fitted and sampled.

Each parameter stays on the user's own scale, where its bounds are walls, unless the log density is clearly simpler
with a bound sent to infinity or a heavy tail pulled in. The parameters are then whitened together.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from postmarg.core.support import Support
from postmarg.core.types import Array
from postmarg.posterior.density.scale import Scale, to_transformed
from postmarg.posterior.scores.surrogate.form import Smooth, heaviest_tail
from postmarg.posterior.scores.surrogate.polynomial import monomials
from postmarg.posterior.tables.order import ONE_SD

NEAR = 12.0  # spreads: from a bound that is farther, a logarithm bends the draws too little to matter
HEAVY = 5.0  # spreads to the outer draws of a trial. A normal law reaches 3.5
BETTER = 0.7  # a ratio of trial errors, for a parameter to leave the user's scale
POWER_WITHIN, POWER_BETTER = 2.0, 0.5  # the nearest draw, in spreads, and the ratio that the log of its distance gives
# Draws, and the α that they must show: a normal tail that stops short of a wall shows more. And the power in log p.
NEAREST, VANISHING, LEAST_POWER = 40, (1.6, 6.0), 0.8
MOST_TRIAL_DRAWS = 8000
EXACT = 1e-6  # a trial error that no other scale need be tried against
TRIAL_DRAWS_PER_TERM, FEWEST_TRIAL_DRAWS = 4, 1000
TAILS_TRIED = np.exp(-np.arange(0, 4, 0.5))  # shares of the largest λ
OUTER_RADIUS = 3.0  # times the median radius. Beyond, a draw counts less in the covariance
REWEIGHTINGS = 4


@dataclass(frozen=True, eq=False)
class Frame:
    """z = (w − centre) @ root⁻¹, where w holds each unconstrained coordinate u on its `Scale`.

    `tail` is a first guess at λ, if the parameters share a heavy tail.
    """

    scales: tuple[Scale, ...]
    centre: Array
    root: Array
    tail: float | None

    def whitened(self, u: Array) -> Array:
        """Return z, a row per point, from a row of u for each coordinate."""
        return linalg.solve_triangular(self.root, _scaled(self.scales, u) - self.centre[:, None], trans="T").T.copy()

    def log_stretch(self, u: Array) -> Array:
        """Return log |dz / du|, up to a constant."""
        return _log_stretch(self.scales, u)

    def scaled(self, z: Array) -> Array:
        """Return w, a row per coordinate."""
        return self.root.T @ z.T + self.centre[:, None]

    def unconstrained(self, z: Array) -> Array:
        """Return u, a row per coordinate."""
        return np.array([scale.unconstrained(row) for scale, row in zip(self.scales, self.scaled(z), strict=True)])

    def unconstrained_gradient(self, u: Array, gradient: Array) -> Array:
        """Turn the gradient of the log density of z, a row per point, into that of u, a row per coordinate."""
        along_w = linalg.solve_triangular(self.root, gradient.T, check_finite=False)
        rows = zip(self.scales, u, along_w, strict=True)
        return np.array([scale.unconstrained_scores(own, score) for scale, own, score in rows])

    def coordinate(self, j: int) -> Smooth:
        """Return w_j as a function of z."""
        return Smooth.plane(self.centre[j], self.root[:, j])

    def walls(self) -> list[Smooth]:
        """Return a plane for each bound that is kept, which is positive inside it."""
        return [
            self.coordinate(j).rescaled(sign, -sign * end)
            for j, scale in enumerate(self.scales)
            for sign, end in zip((1, -1), scale.ends, strict=True)
            if math.isfinite(end)
        ]


def best_frame(u: Array, log_p: Array, supports: Sequence[Support]) -> Frame:
    """Choose each scale by how well a quadratic then fits. `log_p` is the log density of u, at distinct draws."""
    terms = (len(u) + 1) * (len(u) + 6) // 2
    some = slice(None, None, max(len(log_p) // max(TRIAL_DRAWS_PER_TERM * terms, FEWEST_TRIAL_DRAWS), 1))
    few, values = u[:, some], log_p[some]
    scales = tuple(_standardising(support, Support(), row) for support, row in zip(supports, u, strict=True))
    error = _trial(scales, few, values)
    plain, tail, least = scales, None, error
    if error > EXACT and np.abs(_scaled(scales, few)).max() > HEAVY:
        tails = heaviest_tail(len(u)) * TAILS_TRIED
        least, tail = min((_trial(scales, few, values, own), own) for own in tails)
    powers = (
        _powers(scales, few, values) | _vanishing(scales, u, log_p)
        if error > EXACT
        else np.zeros((len(u), 2), dtype=bool)
    )
    for j in range(len(u)):
        others = list(_alternatives(scales[j], few[j])) if error > EXACT else []
        if others and powers[j].any():
            # No smooth function follows a power at a wall, however well it does among the draws.
            others = [own for own in others if np.greater_equal(own.transformed.finite, powers[j]).all()]
            error = math.inf
        for other in others:
            tried = (*scales[:j], other, *scales[j + 1 :])
            if (own := _trial(tried, few, values)) < BETTER ** (1 / len(u) ** 0.5) * error:
                scales, error = tried, own
    scales, tail = (plain, tail) if least < BETTER * error else (scales, None)
    return Frame(scales, *whitening(_scaled(scales, u)), tail)


def whitening(w: Array) -> tuple[Array, Array]:
    """Return the centre of some rows, and an upper triangular root of their covariance, with far draws discounted."""
    weights = 1 / np.maximum(np.sum(w**2, axis=0) / (OUTER_RADIUS**2 * len(w)), 1)
    for _ in range(REWEIGHTINGS):
        centre = w @ weights / weights.sum()
        # A QR factor keeps the digits that forming the covariance of a thin ridge would lose.
        root = np.linalg.qr((w.T - centre) * np.sqrt(weights / weights.sum())[:, None], mode="r")
        squares = np.sum(linalg.solve_triangular(root, w - centre[:, None], trans="T") ** 2, axis=0)
        weights = 1 / np.maximum(squares / (OUTER_RADIUS**2 * np.median(squares)), 1)
        if weights.min() == 1:
            break
    return centre, np.asarray(root)


def robust_regression(design: Array, target: Array, weights: Array | float = 1.0, rounds: int = 2) -> Array:
    """Return the coefficients of the rows of `design`, with large residuals discounted after the first round."""
    own = weights * np.ones(len(target))
    for _ in range(rounds):
        weighted = design * own
        gram = weighted @ weighted.T
        gram.flat[:: len(gram) + 1] *= 1 + 1e-12
        factor = linalg.cho_factor(gram + 1e-300 * np.eye(len(gram)), check_finite=False)
        coefficients = linalg.cho_solve(factor, weighted @ (target * own), check_finite=False)
        sizes = np.abs(weights * (target - coefficients @ design))
        own = weights / np.hypot(1, sizes / (6 * np.median(sizes) + 1e-300))
    return coefficients


def linked(log_p: Array, tail: float | None) -> tuple[Array, Array]:
    """Return what is quadratic if p is a t law with λ = `tail`, and the factor from its errors to those of log p."""
    if tail is None:
        return log_p - log_p.max(), np.ones(len(log_p))
    drop = np.minimum(tail * (log_p.max() - log_p), 200)
    return -np.expm1(drop) / tail, np.exp(-drop)


def _trial(
    scales: Sequence[Scale], u: Array, log_p: Array, tail: float | None = None, more: Sequence[Array] = ()
) -> float:
    """Return the mean error of a quadratic in w, with a cubic and a quartic term for each coordinate alone."""
    w, (target, weights) = _scaled(scales, u), linked(log_p - _log_stretch(scales, u), tail)
    try:
        centre, root = whitening(w)
        z = linalg.solve_triangular(root, w - centre[:, None], trans="T")
        design = np.vstack([monomials(z.T, 2), *_skews(w), *more])
        error = np.abs(weights * (target - robust_regression(design, target, weights, rounds=1) @ design)).mean()
    except (linalg.LinAlgError, ValueError):  # a scale may be hopeless, as a linear one is for twenty decades
        return math.inf
    return float(error) if np.isfinite(error) else math.inf


def _skews(w: Array) -> tuple[Array, Array]:
    mild = 3 * np.tanh(w / 3)
    return mild * w * w, (mild * w) ** 2


def _powers(scales: Sequence[Scale], u: Array, log_p: Array) -> Array:
    """Say at which bounds, lower and upper, the density goes like a power of the distance as the draws come near."""
    w = _scaled(scales, u)
    distances = np.abs(w[:, None] - np.array([scale.ends for scale in scales])[..., None])
    found = distances.min(axis=2) < POWER_WITHIN
    if logs := list(np.log(distances[found] + 1e-300)):
        # Such a parameter is often a precision or a scale of the others, and that funnel would hide its power.
        funnels = [w[j] * w[k] ** 2 for j in np.flatnonzero(found.any(axis=1)) for k in range(len(w)) if k != j]
        funnels = funnels if len(funnels) < len(log_p) / (2 * TRIAL_DRAWS_PER_TERM) else []
        error = _trial(scales, u, log_p, more=funnels + logs) + EXACT
        others = (funnels + logs[:k] + logs[k + 1 :] for k in range(len(logs)))
        found[found] = [error < POWER_BETTER * _trial(scales, u, log_p, more=own) for own in others]
    return found


@np.errstate(invalid="ignore")
def _vanishing(scales: Sequence[Scale], u: Array, log_p: Array) -> Array:
    """Say the same where the rest fits too poorly to show it: the draws thin out as a power, and log p has it too."""
    w = _scaled(scales, u)
    distances = np.abs(w[:, None] - np.array([scale.ends for scale in scales])[..., None]) + 1e-300
    nearest = np.sort(distances, axis=2)[..., : NEAREST + 1]
    # Hill's estimate of α, for a density that goes like the distance to the power α − 1.
    alpha = NEAREST / np.log(nearest[..., -1:] / nearest).sum(axis=2)
    found = (nearest[..., 0] < POWER_WITHIN) & (alpha > VANISHING[0]) & (alpha < VANISHING[1])
    if found.any():
        some = slice(None, None, len(log_p) // MOST_TRIAL_DRAWS + 1)
        design = np.vstack([monomials(w[:, some].T, 2), *_skews(w[:, some]), np.log(distances[found][:, some])])
        powers = robust_regression(design, (log_p - _log_stretch(scales, u))[some], rounds=3)[-found.sum() :]
        found[found] = (powers > LEAST_POWER) & (powers < alpha[found] + 1)
    return found


def _alternatives(plain: Scale, u: Array) -> Iterator[Scale]:
    """Yield the scales that remove a near bound, or both; and each with asinh, if a tail is then heavy."""
    support, w = plain.support, plain.draws(u)
    lowers = [-math.inf, support.lower][: 1 + (plain.ends[0] > -NEAR)]
    uppers = [math.inf, support.upper][: 1 + (plain.ends[1] < NEAR)]
    for transformed in (Support(lower, upper) for lower in lowers for upper in uppers):
        scale = plain
        if any(transformed.finite):
            yield (scale := _standardising(support, transformed, u))
            w = scale.draws(u)
        if np.abs(w).max() > HEAVY:
            yield replace(scale, asinh=True)


def _standardising(support: Support, transformed: Support, u: Array) -> Scale:
    v = to_transformed(support, transformed, u)
    low, centre, high = np.quantile(v, [ONE_SD[0], 0.5, ONE_SD[1]])
    return Scale(support, transformed, float(centre), float((high - low) / 2 or v.std()), False)


def _scaled(scales: Sequence[Scale], u: Array) -> Array:
    return np.array([scale.draws(row) for scale, row in zip(scales, u, strict=True)])


def _log_stretch(scales: Sequence[Scale], u: Array) -> Array:
    return np.sum([np.log(scale.stretch(row)) for scale, row in zip(scales, u, strict=True)], axis=0)
