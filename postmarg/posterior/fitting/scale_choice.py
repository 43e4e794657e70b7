"""Let the evidence choose the working scale.

Each candidate keeps or removes each bound, and may apply asinh: about the median for heavy tails, or ever more
tightly about the densest point for a cusp, a pole, or a density that spans decades. A log-spline is fitted to
the draws on each, and the candidates are ranked by its evidence. Thresholds decide which candidates are worth
fitting. With gradients they also decide whether a bound may be kept, and whether asinh has a price or a bonus.

A logarithm suits any power d^(α − 1) of the distance d to a bound, and keeping the bound suits α = 1. On the log scale
the score samples tend to α, so a local polynomial gives it with an error.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product, starmap

import numpy as np
from scipy import special

from postmarg.core.jit import compiled
from postmarg.core.support import Support
from postmarg.core.types import Array
from postmarg.posterior.density.scale import QUARTILE, ROUNDING_STEPS, Scale, to_transformed
from postmarg.posterior.fitting.exponent import exponent_at, near_bounds, reachable_bounds
from postmarg.posterior.fitting.layout import Layout, Sample

# In standard deviations from the quartiles: the farther 0.5% point, and the farthest draw. That point lies at 2.6
# for a normal law, 3.2 for a logistic one, 4.5 for a Laplace one and 5.2 for Student's t with 3 degrees of freedom.
LIGHT_TAILS, HEAVY_TAILS = (3.2, 6.0), (4.7, 12.0)
NORMAL_REACH, USUAL_DRAWS = 2.7, 4000  # a longer run measures that point better, so its limit falls towards this
# The densest eighth of the draws is 1.07 times as dense as the densest half for a normal law, and 1.3 for Laplace's.
SHARP_PEAK = 1.2
SPIKE_HEIGHT = 3.0  # standard errors of the log density; a chance spike only adds a candidate
VALLEY_DEPTH = 4.0  # standard errors of the log density in a sixteenth of the draws
FEWEST_IN_PEAK, FEWEST_IN_VALLEY = 8, 4  # independent draws; a narrower core would chase chance clusters
PLAUSIBLE = 4.0  # nats below the best, within which a line of search goes on

# Prices, in nats: the log prior odds against a candidate.
CORE_PRICE = 1.0  # for each fourfold narrowing, which has that many more places to fit by chance
SPIKE_PRICE = 3.0  # it could have been anywhere
FINER_PRICE = 1.0  # a tie goes to the usual knots
CERTAIN = 20.0  # a bonus for what is known beforehand, which chance in the evidence cannot outweigh
EDGE_PRICE = 4.0  # a bound that nobody declared is unusual, and its place is fitted
# Gradients pin down far more than the draws can judge, and do best on a plain scale unless the tails are heavy.
ASINH_PRICE_WITH_GRADIENTS = 2.0
# A bound may be kept if the probability that α ≠ 1 is under this. If the draws thin out before they get
# there, only the gradients can speak for it, and they must do more than fail to object.
NOT_ONE_IF_REACHED, NOT_ONE_IF_NOT = 0.9, 0.37
QUANTILE_STEPS = 4096  # a power of two, so that windows halve evenly
OUTER_ONE_IN = 200  # the 0.5% point
SPIKE_HALVINGS = range(4, 10)  # a spike's window holds from a 16th of the draws to a 512th
SPIKE_VARIANCE = 1.5  # of the log ratio of a window to a flank of twice its draws, times its own draws
VALLEY_ONE_IN = 16  # a valley is first sought in a sixteenth of the draws
_EVEN_LEVELS = np.linspace(0, 1, QUANTILE_STEPS + 1)


@dataclass(frozen=True, eq=False)
class Candidate:
    """A layout, with its log posterior weight: the log evidence less the price."""

    layout: Layout
    log_weight: float
    price: float = 0.0


def rank_for_gradients(sample: Sample, score: Array) -> tuple[list[Candidate], float]:
    """Return the candidates, the best first, and the probability that the best is wrong to keep a bound.

    Gradients correct any fair scale, so a plain shape needs no search.
    """
    sides = zip(near_bounds(sample), (1, -1), strict=True)
    not_one = np.array([exponent_at(sample, score, sign).probability_not_one if near else 1.0 for near, sign in sides])
    reached = reachable_bounds(sample) if not_one.min() < NOT_ONE_IF_REACHED else (False, False)
    below, above = not_one < np.where(reached, NOT_ONE_IF_REACHED, NOT_ONE_IF_NOT)
    shapes, search = _shapes(sample, (below, above)), _Search()
    if len(shapes) == 1 and shapes[0].is_plain:
        return [Candidate(Layout(sample, shapes[0].plain), 0.0)], 0.0
    log_odds = special.logit(np.clip(not_one, 1e-9, NOT_ONE_IF_REACHED))
    for shape in shapes:
        search.explore(shape, float(log_odds @ np.isfinite(shape.plain.ends)), with_gradients=True)
    candidates = search.ranked()
    return candidates, float(not_one.max(initial=0, where=np.isfinite(candidates[0].layout.scale.ends)))


def rank_for_draws(sample: Sample, with_edges: Sample | None) -> list[Candidate]:
    """Return the candidates, the best first. `with_edges` has further bounds, where the draws seem to stop."""
    search = _Search()
    for shape in _shapes(sample, near_bounds(sample) if sample.is_angle else reachable_bounds(sample)):
        # An angle's density is smooth across its cut, so it is finite there.
        kept = sum(np.isfinite(shape.plain.ends)) if sample.is_angle else 0
        search.explore(shape, -CERTAIN * kept, with_gradients=False)
    if with_edges is not None:
        price = EDGE_PRICE * (sum(with_edges.support.finite) - sum(sample.support.finite))
        for shape in _shapes(with_edges, reachable_bounds(with_edges)):
            search.explore(shape, price, with_gradients=False)
    best = search.ranked()[0]
    search.add(replace(best.layout, knot_factor=2), best.price + FINER_PRICE)
    return search.ranked()


@dataclass(frozen=True, eq=False)
class _Search:
    """The candidates so far. All are judged with the autocorrelation times that the first one measured."""

    candidates: list[Candidate] = field(default_factory=list)
    autocorrelation_times: list[float] = field(default_factory=list)

    def explore(self, shape: "_Shape", price: float, with_gradients: bool) -> None:
        """Add a shape's plain scale, and those with asinh for as long as they stay plausible."""

        def with_asinh(centre: float, spread: float) -> Layout:
            return Layout(shape.sample, replace(shape.plain, centre=centre, spread=spread, asinh=True))

        best = self.add(Layout(shape.sample, shape.plain), price)
        asinh_price = ASINH_PRICE_WITH_GRADIENTS if with_gradients else 0.0
        if not shape.has_light_tails:
            wide = with_asinh(shape.plain.centre, 2 * shape.plain.spread)
            best = max(best, self.add(wide, price + (-asinh_price if shape.has_heavy_tails else asinh_price)))
        effective_draws = len(shape.sample.order) / max([1.0, *self.autocorrelation_times])
        for centre, spread in shape.spikes(effective_draws):
            self.add(with_asinh(centre, spread), price + SPIKE_PRICE)
        lines = [shape.peaks(effective_draws)] if shape.has_sharp_peak or not with_gradients else []
        lines += [] if with_gradients else [shape.valleys(effective_draws)]
        for line in lines:
            for level, (centre, spread) in enumerate(line):
                latest = self.add(with_asinh(centre, spread), price + asinh_price + CORE_PRICE * (level + 1))
                if level and latest < best - PLAUSIBLE:
                    break
                best = max(best, latest)

    def add(self, layout: Layout, price: float) -> float:
        """Fit a candidate, and return its log weight."""
        try:
            with np.errstate(all="ignore"):  # a scale may be hopeless, as a linear one is for twenty decades
                if not self.autocorrelation_times:
                    self.autocorrelation_times.extend(piece.spline.autocorrelation_time for piece in layout.pieces)
                log_weight = layout.log_evidence(self.autocorrelation_times) - price
        except (np.linalg.LinAlgError, FloatingPointError):
            log_weight = -math.inf
        self.candidates.append(Candidate(layout, log_weight, price))
        return log_weight

    def ranked(self) -> list[Candidate]:
        return sorted(self.candidates, key=lambda candidate: -candidate.log_weight)


@dataclass(frozen=True, eq=False)
class _Shape:
    """The draws with some bounds removed: their standardising scale, and their quantiles at even levels."""

    sample: Sample
    plain: Scale
    quantiles: Array

    @cached_property
    def reach(self) -> Array:
        """How many standard deviations out the farther 0.5% point lies, and the farthest draw."""
        outer = np.array([[QUANTILE_STEPS // OUTER_ONE_IN, -1 - QUANTILE_STEPS // OUTER_ONE_IN], [0, -1]])
        return np.abs(self.quantiles[outer] - self.plain.centre).max(axis=1) / self.plain.spread

    @property
    def has_light_tails(self) -> bool:
        slack = (LIGHT_TAILS[0] - NORMAL_REACH) * min(math.sqrt(USUAL_DRAWS / len(self.sample.order)), 1)
        return bool((self.reach < (NORMAL_REACH + slack, LIGHT_TAILS[1])).all())

    @property
    def has_heavy_tails(self) -> bool:
        return bool((self.reach > HEAVY_TAILS).any())

    @property
    def has_sharp_peak(self) -> bool:
        steps = len(self.quantiles) - 1
        half, eighth = ((self.quantiles[k:] - self.quantiles[:-k]).min() / k for k in (steps // 2, steps // 8))
        return bool(half > SHARP_PEAK * eighth)

    @property
    def is_plain(self) -> bool:
        return self.has_light_tails and not (self.has_sharp_peak or any(self.spikes(len(self.sample.order) / 2)))

    def peaks(self, effective_draws: float) -> Iterator[tuple[float, float]]:
        """Yield the centre and the half width of the densest half of the draws, the densest eighth, and so on."""
        steps = len(self.quantiles) - 1
        count = steps // 2
        while count >= 4 and count * effective_draws >= FEWEST_IN_PEAK * steps:
            widths = self.quantiles[count:] - self.quantiles[:-count]
            window = self.quantiles[np.argmin(widths) :][: count + 1]
            # The densest half of the window locates a lopsided peak better than its middle does.
            first = np.argmin(window[count // 2 :] - window[: -(count // 2)])
            centre = window[first + count // 4]
            if not widths.min() > ROUNDING_STEPS * np.spacing(abs(centre)):
                return
            yield float(centre), float(widths.min()) / 2
            count //= 4

    def spikes(self, effective_draws: float) -> Iterator[tuple[float, float]]:
        """Yield the same for the narrow window that stands out most from both its sides, if it does so clearly."""
        best, steps = (SPIKE_HEIGHT, 0.0, 0.0), len(self.quantiles) - 1
        for count in (steps // 2**k for k in SPIKE_HALVINGS if effective_draws >= FEWEST_IN_PEAK * 2**k):
            ratio, centre, half_width = _densest_window(self.quantiles, count)
            best = max(
                best,
                (math.log(ratio) * math.sqrt(count * effective_draws / steps / SPIKE_VARIANCE), centre, half_width),
            )
        if best[2]:
            yield float(best[1]), float(best[2])

    def valleys(self, effective_draws: float) -> Iterator[tuple[float, float]]:
        """Yield the same for the deepest valley between denser stretches, if there is one."""
        steps = len(self.quantiles) - 1
        count, window = steps // VALLEY_ONE_IN, self.quantiles
        widths = window[count:] - window[:-count]
        denser_sides = np.maximum(np.minimum.accumulate(widths), np.minimum.accumulate(widths[::-1])[::-1])
        first = int(np.argmax(widths / np.maximum(denser_sides, 1e-300)))
        if widths[first] < denser_sides[first] * math.exp(VALLEY_DEPTH * math.sqrt(VALLEY_ONE_IN / effective_draws)):
            return
        while count >= 4 and count * effective_draws >= FEWEST_IN_VALLEY * steps:
            window, count = window[first:][: count + 1], count // 4
            first = int(np.argmax(window[count:] - window[:-count]))
            # The density may fall to zero within the narrowest window, so the core is narrower still.
            yield float(window[first] + window[first + count]) / 2, float(window[first + count] - window[first]) / 4


@compiled
def _densest_window(quantiles: Array, count: int) -> tuple[float, float, float]:
    """Find the window of `count` steps that is narrowest against flanks of twice as many on both its sides.

    Returns how many times denser it is, its centre and its half width. Past the outermost draws the flanks are empty.
    """
    padded, ratios = np.empty(len(quantiles) + 4 * count), np.empty(len(quantiles) - count)
    for i in range(len(quantiles)):
        padded[2 * count + i] = quantiles[i]
    for k in range(1, 2 * count + 1):
        room = k * (quantiles[-1] - quantiles[0])
        padded[2 * count - k], padded[-2 * count - 1 + k] = quantiles[0] - room, quantiles[-1] + room
    lower, upper, right, best, at = quantiles, quantiles[count:], padded[5 * count :], 1.0, 0
    for i in range(len(ratios)):
        ratios[i] = min(lower[i] - padded[i], right[i] - upper[i]) / (2 * max(upper[i] - lower[i], 1e-300))
    for i in range(len(ratios)):
        if ratios[i] > best:
            # A window that one repeated value fills for a third or more is an atom, which no density should follow.
            is_atom = False
            for j in range(2 * count + i - count // 3, 3 * count + i + 1):
                is_atom |= padded[j] == padded[j + count // 3]
            best, at = (best, at) if is_atom else (ratios[i], i)
    return best, (lower[at] + upper[at]) / 2, (upper[at] - lower[at]) / 2


def _shapes(sample: Sample, may_keep: tuple[bool, bool]) -> list[_Shape]:
    """Return a shape for each choice of bounds to keep. The first keeps none."""
    shapes, support = [], sample.support
    lowers, uppers = [support.lower, -math.inf][: 1 + may_keep[0]], [support.upper, math.inf][: 1 + may_keep[1]]
    for transformed in starmap(Support, product(lowers, uppers)):
        v = to_transformed(support, transformed, sample.order.values)
        quantiles = sample.order.mapped(v).quantiles(_EVEN_LEVELS)
        low, centre, high = quantiles[QUANTILE_STEPS // 4 * np.array([1, 2, 3])]
        spread = (high - low) / (2 * QUARTILE) or v.std()
        shapes.append(_Shape(sample, Scale(support, transformed, float(centre), float(spread), False), quantiles))
    return shapes
