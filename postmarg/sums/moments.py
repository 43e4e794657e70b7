"""The mean and the standard deviation of a sum. Covariances come from Hoeffding's formula,

    Cov(X, Y) = ∬ [C(F(x), G(y)) − F(x) G(y)] dx dy,

with the integrand tabulated in normal scores, where it depends on the copula alone.
"""

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from postmarg.core.errors import warn
from postmarg.core.estimate import Estimate
from postmarg.core.types import Array
from postmarg.sums.copulas.base import Copula
from postmarg.sums.estimators.base import needs_density
from postmarg.sums.margins.base import Margin
from postmarg.sums.margins.families import Normal
from postmarg.sums.margins.tails import remainder
from postmarg.sums.model import Model
from postmarg.sums.numerics.logs import log_normal_pdf
from postmarg.sums.transform.total import Block, Total, times

NODES = 512  # intervals along each axis, for up to `FEW_PAIRS` different pairs; more pairs get fewer
FEW_PAIRS = 64
ROUNDING = 1e-14
_POINTS, _WEIGHTS = special.roots_sh_legendre(3)
_NORMAL = Normal("norm", 1, 0, 1)
LOG_NEGLIGIBLE_PART = 28  # below the largest part of the variance: a factor of 10¹²
LEAST_DEPTH = 6.0  # in normal score
ROUGH = (
    "The error of this moment is over 1% of its size: a tail is nearly too heavy, or a layer is far out or lies on a "
    "simulated sum. For a layer's mean, take a difference of stop_loss."
)
MAY_CANCEL = (
    "A term lacks this moment, but perfect dependence may cancel its tail against another's. "
    "For a loss net of a cover, write that as a Layer of the same law, with a correlation of 1."
)


def _error(block: Block, power: int) -> float:
    """Return the error of one claim's mean, or of its variance: rounding for a formula, and otherwise its table's."""
    law, (mean, variance) = block.law, block.claim_moments
    # The mean of a positive law is the integral of its tail, and so is as precise as that.
    spread = 0 if law.moments else min(law.spread, mean) if law.support.lower >= 0 else law.spread
    size = abs(mean) + spread if power == 1 else variance + mean**2 * (not block.count.is_fixed)
    if law.moments:
        return ROUNDING * size
    span = min(law.support.upper, law.knots[-1]) - max(law.support.lower, law.knots[0])
    unresolved = (law.precision.lower + law.precision.upper) * span**power if all(law.support.finite) else 0
    far = sum(remainder(law, upper, power)[1] for upper in (False, True))
    return (1e-10 + law.precision.relative / 3) * size + unresolved + far


def error_of_mean(total: Total) -> float:
    """Return the numerical error of E S."""
    return sum(times(block.claims, _error(block, 1)) for block in total.blocks)


def mean_of(total: Total) -> Estimate:
    """Return E S, which dependence does not change."""
    with np.errstate(all="ignore"):
        if math.isnan(total.mean):
            return Estimate(np.nan, 0.0, "exact", notes=("Both tails have an infinite mean, so the sum has no mean.",))
        if math.isinf(total.mean):
            return Estimate(total.mean, 0.0, "exact", notes=("A term has an infinite mean.",))
        error = error_of_mean(total)
        may_be_zero = total.support.lower < 0 < total.support.upper and error > 0.01 * abs(total.mean)
        return judged(total.mean, error, "exact", total.width if may_be_zero else abs(total.mean))


def judged(value: float, error: float, method: str, size: float) -> Estimate:
    """Return a moment, doubted if its error is over 1% of some size."""
    if error <= 0.01 * size:
        return Estimate(value, error, method)
    warn(ROUGH)
    return Estimate(value, error, method, reliable=False, notes=(ROUGH,))


def unless_cancelling(moment: Estimate, model: Model) -> Estimate:
    """Doubt a moment that is not finite, if the terms that make it so may cancel."""
    if np.isfinite(moment.value).all() or not model.can_cancel:
        return moment
    warn(MAY_CANCEL)
    return replace(moment, reliable=False, notes=(MAY_CANCEL, *moment.notes))


def has_few_pairs(model: Model) -> bool:
    """Say whether a quadrature for each kind of pair is quick."""
    return model.independent or model.copula.exchangeable or not model.is_book


def sd_of(total: Total, model: Model | None = None) -> Estimate:
    """Return the standard deviation. `model` gives the copula, if there is one."""
    with np.errstate(all="ignore"):
        if not math.isfinite(total.variance):
            return Estimate(np.inf, 0.0, "exact", notes=("A term has an infinite variance.",))
        variance, error, method = (
            total.variance,
            sum(times(b.claims + b.count.table.variance, _error(b, 2)) for b in total.blocks),
            "exact",
        )
        if model is not None and not model.independent:
            covariance, own_error = _covariances(model)
            variance, error, method = max(variance + 2 * covariance, 0), error + 2 * own_error, "quadrature"
        sd = math.sqrt(variance)
        size = max(sd, math.sqrt(total.variance)) if model is not None and model.can_cancel else sd
        return judged(sd, math.sqrt(variance + error) - sd, method, size)


def _covariances(model: Model) -> tuple[float, float]:
    """Return the sum of the covariances over all pairs, and its error."""
    # One pair of a kind stands for all. Without exchangeable terms, pairs are of a kind if their copulas are equal.
    kinds: dict[Any, tuple[Copula, list[tuple[Array, Array]]]] = {}
    links = np.array(model.links)
    if model.copula.exchangeable:
        sides = [np.flatnonzero(links == link) for link in dict.fromkeys(model.links)]
    else:
        sides = list(np.arange(model.n)[:, None])
    for first, second in itertools.combinations_with_replacement(sides, 2):
        if first[0] != second[-1]:
            own = model.copula.of_terms(np.isin(np.arange(model.n), [first[0], second[-1]]).astype(int))
            pair = (first, second) if first[0] < second[-1] else (second, first)
            kinds.setdefault((repr(own), _pair_tau(own), *own.links(2)), (own, []))[1].append(pair)
    depth = max(_depth(group.margin) for group in model.groups)
    nodes = NODES if len(kinds) <= FEW_PAIRS else NODES // 4
    found = np.zeros(3)
    for level, every in enumerate((1, 2, 4)):
        # The nodes are closest in the body, where strong dependence needs them.
        z = 2 * np.sinh(np.linspace(-1, 1, nodes // every + 1) * np.arcsinh(depth / 2))
        lengths = np.empty((model.n, len(z)))
        for group in model.groups:
            lengths[group.rows] = _lengths(group.margin, z)
        for copula, pairs in kinds.values():
            gaps = _gaps(copula, z)
            for first, second in pairs:
                both = lengths[first].sum(axis=0) @ gaps @ lengths[second].sum(axis=0)
                found[level] += (both - (lengths[first] @ gaps * lengths[first]).sum()) / 2 if first is second else both
    value, rougher = found[:2] - np.diff(found) / 3
    return float(value), float(abs(value - rougher) + abs(found[0] - found[1]) / 30)


def _pair_tau(copula: Copula) -> float:
    """Return Kendall's tau of a copula of two terms, which gives it as a number or as a 2 × 2 matrix."""
    tau = np.asarray(copula.tau)
    return float(tau[1, 0] if tau.ndim else tau)


def _depth(margin: Margin) -> float:
    """Return the normal score beyond which a margin has a negligible part of its variance."""
    z, x = margin.quantile_grid.z, margin.quantile_grid.x
    log_parts = 2 * np.log(np.abs(x - margin.median)) + log_normal_pdf(z)
    return (
        float(np.abs(z[log_parts >= log_parts.max() - LOG_NEGLIGIBLE_PART]).max(initial=LEAST_DEPTH))
        if margin.spread
        else LEAST_DEPTH
    )


def _lengths(margin: Margin, z: Array) -> Array:
    """Return ∫ dx of each node's hat function of the normal score, so that atoms and gaps are exact."""
    ends = margin.from_link("normal", z)
    knots = np.union1d(ends, margin.knots[(margin.knots > ends[0]) & (margin.knots < ends[-1])])
    scores = margin.to_link("normal", knots[:-1] + np.multiply.outer(_POINTS, np.diff(knots))).ravel()
    place, weights = np.interp(scores, z, np.arange(len(z))), np.outer(_WEIGHTS, np.diff(knots)).ravel()
    cell = np.minimum(place.astype(np.intp), len(z) - 2)
    return np.bincount(cell, weights * (cell + 1 - place), len(z)) + np.bincount(
        cell + 1, weights * (place - cell), len(z)
    )


def _gaps(copula: Copula, z: Array) -> Array:
    """Return C(u, v) − uv at a grid of normal scores, from the conditional law. Each corner uses its small tails."""
    pair, (first, second) = (
        Model((_NORMAL, _NORMAL), copula),
        (axis.ravel() for axis in np.meshgrid(z, z, indexing="ij")),
    )
    if needs_density(pair):  # the terms move together, or against each other
        u, v, sign = special.ndtr(-np.abs(first)), special.ndtr(-np.abs(second)), np.sign(_pair_tau(copula))
        return (sign * np.where(sign * first * second > 0, np.minimum(u, v) - u * v, u * v)).reshape(len(z), -1)
    given = pair.given_one(0, first)
    above, below = (given.tail(1, second, upper) for upper in (True, False))
    excess = np.where(second > 0, above - special.ndtr(-second), special.ndtr(second) - below).reshape(len(z), -1)
    heights = excess * np.exp(log_normal_pdf(z))[:, None]
    cells = (heights[1:] + heights[:-1]) / 2 * np.diff(z)[:, None]
    from_above = np.vstack([np.cumsum(cells[::-1], axis=0)[::-1], 0 * z])
    return np.where(z[:, None] > 0, from_above, -np.vstack([0 * z, np.cumsum(cells, axis=0)]))
