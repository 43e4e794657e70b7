"""Choose the working plane of a pair: which quantity leads, the other's scale, and its centre m(x) and width s(x)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special
from scipy.linalg import lapack

from postmarg.core.support import Support
from postmarg.core.types import Array
from postmarg.posterior.density.curve import Curve
from postmarg.posterior.density.scale import Scale
from postmarg.posterior.pairs.plane import NO_SHEAR, Plane, reach
from postmarg.posterior.scores.edges import Edge, edge_of, is_abrupt

FITTED_DRAWS = 1000  # m and s need only be roughly right
OUTERMOST = 12  # further draws at each end of x, where a thin ridge would otherwise be lost
TABULATED, NEAR_A_BOUND = 96, 40  # points at which m and s are kept: evenly, and ever closer to a kept bound
# m and log s are regressed on 1, x, x² and soft hinges, which go on as straight lines. The hinges enter by halving the
# central range of the draws again and again, and are as wide as this share of their spacing.
HALVINGS, HINGE_WIDTH, WIDEST_HINGE = 5, 0.8, 0.1
COST_OF_A_TERM = 15.0  # in deviance: chance passes this once in 10,000, or once in 20 if the draws are worth a quarter
COST_OF_A_LOG = 3 * COST_OF_A_TERM  # one that entered by chance would spoil the density beside its bound
ROUNDS, ROUNDS_WITHIN_WALLS = 3, 6  # of fitting s and then m. Walls hide part of each slice, which slows them
RUN_ON = 1.0  # how far log s may go on past its values among the draws
SMALLEST_RESIDUAL = 0.1  # of s, which keeps the log of a residual from being very negative
LOG_SIZE = -0.36  # the mean of log(|z| + SMALLEST_RESIDUAL) for a normal z
FARTHEST = 25.0  # in v: a plane that leaves any draw farther out is a last resort
# In log likelihood for each draw: what a plane must gain to be worth giving up the density on a bound, or its straight
# sides. A correlation of 0.5 gains about this.
PRICE = 0.15
CONTESTED = 1.0  # in the same unit: a plane that is further behind is not worth a trial fit
NORMAL_SKEW, NORMAL_KURTOSIS = 0.45, (2.3, 4.5)  # of v in each third of the draws: about three errors from normal
HISTOGRAM_BINS = 16
STRAIGHT = 3  # terms: a line for m, and a constant for s
WALL_NEAR = 3.0  # sds from the mean, for a bound that the marginal has removed to be tried as a wall
WIDTH_HINGES = 7  # a width is measured far less well than a centre
LEAST_INSIDE = 0.02  # of a slice's normal law, between the walls: past this its centre is not told from its width

_PLACES = np.concatenate([np.arange(1, 2**k, 2) / 2**k for k in range(1, HALVINGS + 1)])
_WIDTHS = np.concatenate([[min(HINGE_WIDTH / 2**k, WIDEST_HINGE)] * 2 ** (k - 1) for k in range(1, HALVINGS + 1)])


@dataclass(frozen=True, eq=False)
class _Lead:
    """The leading quantity in some of the draws, and what is regressed on it.

    The first of those `rows` stand for all the draws, with their `shares` and their `log_density`. The rest are the
    outermost. `features` has a column for each row, and then for each point of `table`. So has each of `logs`, which is
    that of the distance to a kept bound.
    """

    rows: Array
    weights: Array
    shares: Array
    log_density: Array
    table: Array
    features: Array
    logs: list[Array]


@dataclass(frozen=True, eq=False)
class _Tried:
    """A plane, and the mean log likelihood of the draws less its price, if x follows its marginal and v is normal.

    It `is_straight` if m is a line and s a constant, and `is_normal` if v looks so.
    """

    plane: Plane
    merit: float
    is_straight: bool
    is_normal: bool


def planes_of(curves: Sequence[Curve], u: Array, weights: Array, has_scores: bool) -> list[Plane]:
    """Return the plane on which the draws are likeliest, and any others that a fit would have to decide among.

    A likelihood for a normal v misjudges slices with two ridges, which a bent plane serves worse than a straight one.
    Score samples can follow what a plane leaves, so with those it is trusted wherever v looks normal.
    """
    found, few = [], _few(u, weights)
    for swapped in (False, True):
        (first, second), own = (curves[::-1], u[::-1]) if swapped else (curves, u)
        lead = _lead(first, own[0], weights, few)
        for plane, price in _candidates(swapped, first.scale, second.scale, *own):
            keeps = bool(np.isfinite(plane.second.ends).any())
            tried = [_sheared(plane, lead, u, PRICE * keeps, may_bend=True)]
            if not (tried[0].is_straight or (has_scores and tried[0].is_normal)):
                tried.append(_sheared(plane, lead, u, PRICE * keeps, may_bend=False))
            # A quantity that alone keeps a bound does better to lead.
            if keeps and (plane.edge or (plane.second == second.scale and np.isfinite(plane.first.ends).any())):
                tried.append(_unsheared(plane, lead, second, u))
            found += [replace(own, merit=own.merit - price) for own in tried if np.isfinite(own.merit)]
    if not found:
        raise FloatingPointError("The draws span too many decades for any plane.")
    found.sort(key=lambda own: -own.merit)

    def farthest(own: _Tried) -> float:
        return float(np.nan_to_num(np.abs(own.plane.draws(u)[1]).max(), nan=np.inf))

    if not (best := next((own for own in found if farthest(own) < FARTHEST), None)):
        return [min(found, key=farthest).plane]
    if best.is_normal and (has_scores or (best.is_straight and not best.plane.has_walls)):
        return [best.plane]
    near = [own for own in found if best.merit - CONTESTED < own.merit < best.merit and farthest(own) < FARTHEST]
    straight = [
        own.plane
        for own in near
        if own.is_straight and (best.plane.has_walls > own.plane.has_walls or not best.is_straight)
    ]
    turned = [own for own in near if own.plane.swapped != best.plane.swapped]
    turned = [own for own in turned if not (own.is_straight and (has_scores or best.is_normal))]
    free = [own.plane for own in near if bool(own.plane.edge) != bool(best.plane.edge)]
    return list(dict.fromkeys([best.plane, *straight[:1], *(own.plane for own in turned[:1]), *free[:1]]))


def _few(u: Array, weights: Array) -> tuple[Array, Array]:
    """Return distinct draws that stand for all, each taken by its weight, and their shares."""
    distinct = np.flatnonzero(np.append(True, u[0, 1:] != u[0, :-1]))
    total, count = np.cumsum(np.add.reduceat(weights, distinct)), min(FITTED_DRAWS, len(weights))
    rows, times = np.unique(total.searchsorted((np.arange(count) + 0.5) * (total[-1] / count)), return_counts=True)
    return distinct[rows], times / count


def _lead(curve: Curve, u: Array, weights: Array, few: tuple[Array, Array]) -> _Lead:
    x, ends = curve.scale.draws(u).clip(*curve.scale.ends), curve.scale.ends
    outer = np.argpartition(x, [OUTERMOST, -OUTERMOST])[np.arange(-OUTERMOST, OUTERMOST)]
    outer = outer[np.unique(x[outer], return_index=True)[1]]
    rows, chosen = np.append(few[0], outer), x[few[0]]
    # Weights of mean one, less where some count many times: the cost of a term is in independent draws.
    shares = np.append(few[1], np.minimum(weights[outer] / len(weights), 1 / len(chosen)))
    table, logs = np.linspace(*reach(x, ends), TABULATED), []
    for end, sign in zip(ends, (1, -1), strict=True):
        if np.abs(chosen - end).min() < np.ptp(chosen):  # a ridge may follow the log of the distance to a bound
            step, nearest = table[1] - table[0], max(np.abs(x - end).min() / 4, 1e-9)
            closer = end + sign * (np.geomspace(nearest, nearest + 6.5 * step, NEAR_A_BOUND) - nearest)
            table = np.union1d(table[np.abs(table - end) > 6.9 * step], closer)
            logs.append((end, nearest))
    at, (low, high) = np.append(x[rows], table), np.quantile(chosen, [0.002, 0.998])
    t = (at - low) / (high - low)
    hinges = np.sqrt(_WIDTHS[:, None] ** 2 + (t - _PLACES[:, None]) ** 2)
    features, near = np.vstack([t**0, t, t * t, hinges]), [np.log(np.abs(at - end) + least) for end, least in logs]
    return _Lead(rows, shares / (shares @ shares), few[1], _log_density(curve, chosen), table, features, near)


def _log_density(curve: Curve, x: Array) -> Array:
    return curve.log_q(x) + np.log(np.interp(x, curve.nodes, curve.ratio) + 1e-300)


def _candidates(swapped: bool, first: Scale, second: Scale, lead: Array, other: Array) -> Iterator[tuple[Plane, float]]:
    """Yield planes that are not yet sheared, each with its price."""
    if edge := edge_of(first.support, second.support, lead, other):
        # A normal law cannot tell an edge from a tail, so it gets a start. Chance can line the draws up too.
        yield Plane(swapped, first, _scale_within(edge, lead, other), edge, NO_SHEAR), -2 * PRICE
    yield Plane(swapped, first, second, None, NO_SHEAR), 0.0
    if second.asinh:  # the tails of a funnel's marginal are heavy, but not those of its slices
        yield Plane(swapped, first, replace(second, asinh=False), None, NO_SHEAR), 0.0
    if np.isfinite(second.ends).any():
        opened = Scale(second.support, second.support, float(other.mean()), float(other.std()), False)
        yield Plane(swapped, first, opened, None, NO_SHEAR), 2 * PRICE
    if any(second.transformed.finite):  # a ridge that runs into a wall leaves a marginal that tapers there
        y = second.support.constrain(other)
        plain = Scale(second.support, Support(), float(y.mean()), float(y.std()), False)
        if np.abs(plain.ends).min() < WALL_NEAR and np.abs(plain.forward(y)).max() < FARTHEST / 4:
            yield Plane(swapped, first, plain, None, NO_SHEAR), 0.0


def _scale_within(edge: Edge, lead: Array, other: Array) -> Scale:
    """Return the scale of the places within an edge. As for a marginal, it keeps a bound at which the density jumps."""
    places, u = edge.places, np.unique(edge.unconstrained(lead, other))
    r = places.constrain(u)
    lower = -np.inf if places.finite[0] and is_abrupt(r - places.lower) else places.lower
    upper = np.inf if places.finite[1] and is_abrupt(places.upper - r) else places.upper
    w = Scale(places, Support(lower, upper), 0.0, 1.0, False).draws(u)
    return Scale(places, Support(lower, upper), float(w.mean()), float(w.std()), False)


def _merit(plane: Plane, lead: _Lead, x: Array, v: Array, log_density: Array) -> float:
    """Return the mean log likelihood on the user's scale, given the log density of v in each of the lead's rows."""
    few = slice(len(lead.shares))
    return float(lead.shares @ (lead.log_density + log_density[few] - plane.inverse(x[few], v[few])[1]))


def _unsheared(plane: Plane, lead: _Lead, marginal: Curve, u: Array) -> _Tried:
    """Judge a plane as if v were independent of x. Within an edge, a histogram gives its density."""
    x, w = plane.draws(u[:, lead.rows])
    if plane.edge is None:
        return _Tried(plane, _merit(plane, lead, x, w, _log_density(marginal, w)), True, False)
    heights, edges = np.histogram(w, HISTOGRAM_BINS, weights=lead.weights, density=True)
    return _Tried(plane, _merit(plane, lead, x, w, np.log(heights[edges[1:-1].searchsorted(w, "right")])), True, False)


def _sheared(plane: Plane, lead: _Lead, u: Array, price: float, may_bend: bool) -> _Tried:
    """Fit m and s."""
    (x, w), weights, features = plane.draws(u[:, lead.rows]), lead.weights, lead.features
    at, ends = slice(len(w)), np.array(plane.second.ends)[:, None]
    has_walls, of_centre, of_width = np.isfinite(ends).any(), [features[:2]], [features[:1]]
    if may_bend:
        of_centre, of_width = [features], [np.delete(features[: 3 + WIDTH_HINGES], 2, axis=0)]
        # With a logarithm, a wall would sweep across the plane in a sliver that no quadrature sees.
        for log in [] if has_walls else lead.logs:
            of_centre.append(np.insert(of_centre[0], 1, log, axis=0))
            of_width.append(np.insert(of_width[0], 1, log, axis=0))
    centre = _regression([features[:2]], w, weights, 2)[0]
    log_width = np.full_like(centre, np.log(np.average(np.abs(w - centre[at]), weights=weights) + 1e-300))
    for _ in range(ROUNDS_WITHIN_WALLS if has_walls else ROUNDS):
        # A draw between walls is moved and stretched, to look like one of the whole normal law.
        width = np.exp(log_width[at])
        _, mean, variance = _truncation((ends - centre[at]) / width) if has_walls else (1.0, 0.0, 1.0)
        whole = centre[at] + (w - centre[at] - mean * width) / np.sqrt(variance)
        centre, centre_terms = _regression(of_centre, whole, weights * (width.min() / width) ** 2, 2)
        sizes = np.log(np.abs(whole - centre[at]) + SMALLEST_RESIDUAL * width) - LOG_SIZE
        log_width, width_terms = _regression(of_width, sizes, weights, 1)
        log_width = np.clip(log_width, log_width[at].min() - RUN_ON, log_width[at].max() + RUN_ON)
        if centre_terms + width_terms == STRAIGHT and not has_walls:
            break
    if not has_walls:
        log_width += np.log(np.average(((w - centre[at]) * np.exp(-log_width[at])) ** 2, weights=weights) + 1e-300) / 2
    v, width = (w - centre[at]) * np.exp(-log_width[at]), np.exp(log_width)
    inside, mean, variance = _truncation((ends - centre[at]) / width[at]) if has_walls else (1.0, 0.0, 1.0)
    # Where the ridge has left the box, the plane must still have room between the walls.
    centre = np.clip(centre, ends[0] - width * max(v.max(), 0), ends[1] - width * min(v.min(), 0))
    if not np.isfinite([centre, log_width]).all():
        return _Tried(plane, -np.inf, True, True)
    plane = replace(plane, shear=np.array([lead.table, centre[len(w) :], log_width[len(w) :]]))
    merit = _merit(plane, lead, x, v, -(v**2) / 2 - np.log(np.sqrt(2 * np.pi) * inside))
    price += COST_OF_A_TERM * (width_terms + centre_terms) / 2 / weights.sum()
    is_normal = _looks_normal(x, (v - mean) / np.sqrt(variance), weights)
    return _Tried(plane, merit - price, width_terms + centre_terms == STRAIGHT, is_normal)


def _looks_normal(x: Array, v: Array, weights: Array) -> bool:
    third = np.searchsorted(np.sort(x)[[len(x) // 3, 2 * len(x) // 3]], x)
    count, square, cube, fourth = (
        np.bincount(third, weights * own, 3) + 1e-300 for own in (1, v * v, v * v * v, (v * v) ** 2)
    )
    skew, kurtosis = cube * np.sqrt(count / square**3), fourth * count / square**2
    return bool(
        (np.abs(skew) < NORMAL_SKEW).all()
        and (kurtosis > NORMAL_KURTOSIS[0]).all()
        and (kurtosis < NORMAL_KURTOSIS[1]).all()
    )


def _truncation(walls: Array) -> tuple[Array, Array, Array]:
    """Return the mass of a standard normal law between two walls, and its mean and its variance there."""
    walls = np.clip(walls, -FARTHEST, FARTHEST)
    heights, (below, above) = np.exp(-(walls**2) / 2) / np.sqrt(2 * np.pi), special.ndtr(walls)
    inside = np.maximum(above - below, LEAST_INSIDE)
    mean = (heights[0] - heights[1]) / inside
    variance = 1 + (walls[0] * heights[0] - walls[1] * heights[1]) / inside - mean**2
    return inside, mean, np.clip(variance, 0.1, 1)


def _regression(choices: list[Array], target: Array, weights: Array, fewest: int) -> tuple[Array, int]:
    """Fit the target on as many leading features as pay their cost, from the first list or one with a log."""
    costs, fitted, sizes = zip(*(_nested(features, target, weights, fewest) for features in choices), strict=True)
    best = int(np.argmin(np.array(costs) + COST_OF_A_LOG * (np.arange(len(costs)) > 0)))
    return fitted[best], sizes[best] + (best > 0)


def _nested(features: Array, target: Array, weights: Array, fewest: int) -> tuple[float, Array, int]:
    """Return the least penalised deviance, with its fit and its size. Later columns of `features` are predicted."""
    design = np.vstack([features[:, : len(target)], target]) * np.sqrt(weights)
    gram = design @ design.T
    gram.flat[:: len(gram) + 1] += 1e-12 * gram.diagonal() + 1e-300
    factor = np.linalg.cholesky(gram)
    # The last row of the factor holds what each feature explains, after those before it.
    left, worth = np.cumsum(factor[-1, ::-1] ** 2)[::-1], weights.sum() ** 2 / (weights @ weights)
    costs = worth * np.log(left) + COST_OF_A_TERM * np.arange(len(left))
    size = fewest + int(np.argmin(costs[fewest:]))
    return costs[size], lapack.dtrtrs(factor[:size, :size].T, factor[-1, :size])[0] @ features[:size], size
