"""Whether a tail is so heavy that a moment may not exist."""

import numpy as np

from postmarg.core.support import Support
from postmarg.core.types import Array
from postmarg.posterior.tables.order import Order

TAIL_PER_ROOT, LARGEST_TAIL = 3, 0.2  # the outer 3 √n draws, but at most a fifth, as in Pareto-smoothed sampling
# The moment of power p exists if the extreme-value index ξ is under 1/p, and has a standard error if under 1/(2p).
# The limit on p ξ lies just above the second, so that a moment which does not exist seldom slips through.
LARGEST_INDEX = 0.6
FEWEST_OUTER, OUTER_PER_ROOT = 10, 0.25  # draws whose gradients measure the exponent
SAFE_EXPONENT = 1.25  # times the power: the gradients must show this much, and still further out it may be less
PRECISE_EXPONENT = 0.15  # a standard error that only a steady power law gives
GRID = 40  # values of θ
FAR = 3  # interquartile ranges from the median. A tail that is heavy enough to matter has a draw beyond that
# So few outer draws can show any shape by chance. On generated laws, this flags a further 1% of the moments that exist.
FEWEST_CARRIERS = 12

HEAVY_TAIL = (
    "The {} tail is so heavy that the {} may not exist, or rests on a few outer draws. "
    "Report the median and the HDI instead."
)


def exponent_from_scores(order: Order, score: Array) -> list[list[float]]:
    """Return α and its standard error in each tail. If P(|y| > t) ∝ t^−α, then −y h tends to α + 1."""
    count = max(FEWEST_OUTER, int(OUTER_PER_ROOT * np.sqrt(len(order))))
    ranks = np.array([order.starts[:count], order.starts[-count:]])
    terms = (order.values[len(order) // 2] - order.values[ranks]) * score[order.rows[ranks]] - 1
    terms = np.clip(np.where(np.isnan(terms), 0, terms), -1e100, 1e100)
    means = terms.sum(axis=1) / count
    errors = np.sqrt(np.square(terms - means[:, None]).sum(axis=1) / (count * (count - 1)))
    return [[float(mean), float(error)] for mean, error in zip(means, errors, strict=True)]


def extreme_value_index(y: Array, weights: Array) -> float:
    """Return the shape ξ of a generalised Pareto law fitted to the upper tail of decreasing values.

    It is 1/α for a power law, and at most zero for a light tail. For θ = ξ/σ, the likelihood is highest at
    ξ = mean log(1 + θx). That is averaged over Zhang and Stephens' grid of θ, by its profile likelihood.
    """
    share = min(TAIL_PER_ROOT / np.sqrt(len(y)), LARGEST_TAIL)
    count = min(int(np.searchsorted(np.cumsum(weights), share * weights.sum())) + 1, len(y) - 1)
    excess, own = y[:count] - y[count], weights[:count] / weights[:count].sum()
    lower_quartile = excess[3 * count // 4]
    if not lower_quartile > 0:
        return 0.0
    theta = (np.sqrt(GRID / (np.arange(GRID) + 0.5)) - 1) / (3 * lower_quartile) - 1 / excess[0]
    index = np.log1p(np.outer(theta, excess)) @ own
    with np.errstate(invalid="ignore"):
        log_likelihood = np.fmax((np.log(theta / index) - index) / (own @ own), -1e300)
    likelihood = np.exp(log_likelihood - log_likelihood.max())
    return float(likelihood @ index / likelihood.sum())


def heavy_tail_notes(order: Order, support: Support, exponents: list[list[float]] | None) -> list[str]:
    """Return the doubt about the mean, and that about the standard deviation. Either may be empty."""
    notes, (low, middle, high) = ["", ""], order.values[len(order) * np.array([1, 2, 3]) // 4]
    # A repeated draw tells nothing new, and a few of them, many times over, would look like the end of the tail.
    distinct, masses = order.distinct, np.add.reduceat(order.weights, order.starts) if order.has_ties else order.weights
    for side, (name, sign) in enumerate((("lower", -1), ("upper", 1))):
        exponent, error = exponents[side] if exponents else (np.nan, np.nan)
        if not (powers := [power for power in (1, 2) if not exponent - 2 * error > SAFE_EXPONENT * power]):
            continue
        # Beside a pole, the outer draws thin out as a heavy tail does, yet they reach nowhere.
        is_far = sign * (distinct[-side] - middle) > FAR * (high - low)
        index = extreme_value_index(sign * distinct[::-sign], masses[::-sign]) if is_far else 0.0
        is_power_law = error < PRECISE_EXPONENT and exponent > 0 and not support.finite[side]
        for power in powers:
            rests_on_few = is_far and _carriers(distinct - middle, masses, power) < FEWEST_CARRIERS
            if power * index > LARGEST_INDEX or is_power_law or rests_on_few:
                notes[power - 1] = HEAVY_TAIL.format(name, ("mean", "standard deviation")[power - 1])
    return notes


def _carriers(distance: Array, masses: Array, power: int) -> float:
    """Return the effective number of draws that carry the sum of |distance|^power: (Σa)² / Σa², for its terms a."""
    terms = masses * (np.abs(distance) / max(-distance[0], distance[-1])) ** power
    return float(terms.sum() ** 2 / (terms @ terms))
