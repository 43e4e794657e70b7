"""What the draws alone reveal about a quantity: no density, atoms, hard edges and gaps."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special

from postmarg.core.jit import compiled
from postmarg.core.support import Support
from postmarg.core.types import Array
from postmarg.posterior.density.scale import ROUNDING_STEPS
from postmarg.posterior.tables.order import Order, run_starts

FEWEST_VALUES = 20  # distinct ones: fewer than there would be knots
FINELY_ROUNDED = 100  # whole numbers between the quartiles
COARSE = 0.02  # the share of one value at which rounding, or an atom, spoils a density
RARE_ATOM = 1e-3  # a share that is below the error of any answer but those of the longest runs
PILED_UP = 1.0  # other draws that the average draw ties with
FEWEST_VISITS = 5  # separate returns to one value; fewer may be a coincidence of rounding
NEIGHBOURS = 16  # consecutive gaps, among which the smallest is taken for the rounding step
RARE_VALUE = 0.3  # of the visits that the average draw nearby shares its value with
BY_CHANCE = 1e-4  # the chance that rounding alone gives any value so many visits
FEWEST_IN_MODE = 25  # distinct values on either side of a gap
ALWAYS_WHOLE = 2**23  # from here up, every single-precision number is whole
NEAR_A_MULTIPLE, ON_LATTICE = 0.1, 0.7  # a fifth of unrounded gaps come this near to a multiple, and not this share
FEW_ONE_IN = 20  # at most a twentieth of the draws can be outliers
# A hard edge is judged from the nearest 2.5 √n values, but from at most a tenth of them and at least 20.
EDGE_PER_ROOT, EDGE_ONE_IN, FEWEST_AT_EDGE = 2.5, 10, 20
HARD_EDGE = 1.4  # Hill's estimate of α in f ∝ d^(α − 1) is 1 at a hard edge, and about 3 in a normal tail
EDGE_GAPS = 10  # that measure the spacing of the draws at an edge
ROUND_BOUND = 12  # spacings: if the bound is 0 or ±1, the first draw lies farther from it 6 times in a million


@dataclass(frozen=True)
class NoDensity:
    """Why some values have no density, and whether a stuck sampler may be the cause."""

    reason: str
    may_be_stuck: bool = False


def why_no_density(values: Array, whole_numbers: bool, has_gradient: bool = False) -> NoDensity | None:
    """Return the reason why sorted `values` have no density, if there is one.

    Floats that are all whole are counts, unless they have a gradient, or take so many values that they
    are more likely large numbers that were stored with few digits.
    """
    if values[-1] - values[0] <= 4 * math.ulp(max(abs(values[0]), abs(values[-1]))):
        return NoDensity("constant")
    if whole_numbers and not has_gradient:
        return NoDensity("discrete")
    if not has_gradient and values[len(values) // 2] % 1 == 0 and np.array_equal(values, np.round(values)):
        # Large floats are all whole. Of smaller ones, no value may be common.
        lag = max(int(len(values) * COARSE), FEWEST_VALUES)
        is_fine = values[-len(values) // 4] - values[len(values) // 4] >= FINELY_ROUNDED
        if np.abs(values[[0, -1]]).max() < ALWAYS_WHOLE and not (is_fine and (values[lag:] > values[:-lag]).all()):
            return NoDensity("discrete")
    distinct = 1 + np.count_nonzero(values[1:] != values[:-1])
    if distinct < FEWEST_VALUES:
        return NoDensity(f"discrete, or stuck: it takes only {distinct} values", may_be_stuck=True)
    return None


def runs(values: Array) -> tuple[Array, Array]:
    """Return the first index and the length of each run of equal values."""
    starts = run_starts(values)
    return starts, np.diff(starts, append=len(values))


def chance_of_a_tie(ordered: Array) -> float:
    """Return the chance that rounding alone makes two independent draws equal, or a little more.

    It is the mean of density times rounding step. The step is the smallest gap among neighbouring values,
    provided that it recurs: gaps between unrounded values never do.
    """
    starts = run_starts(ordered)
    starts = starts[: (len(starts) - 1) // NEIGHBOURS * NEIGHBOURS + 1]
    if len(starts) == 1:
        return 1.0
    gaps = np.diff(ordered[starts]).reshape(-1, NEIGHBOURS)
    step, mass = gaps.min(axis=1), np.diff(starts[::NEIGHBOURS]) / len(ordered)
    multiples = gaps / step[:, None]
    on_lattice = np.mean(np.abs(multiples - np.round(multiples)) < NEAR_A_MULTIPLE, axis=1) > ON_LATTICE
    return float(np.sum(on_lattice * mass**2 * step / gaps.sum(axis=1)))


def unrounded(values: Array, support: Support) -> Array:
    """Spread values that rounding has piled up over their rounding intervals, so that a fit sees no comb."""
    moved = np.diff(values, prepend=np.nan) != 0
    ordered = np.sort(values[moved])
    if not (ordered[1:] == ordered[:-1]).any() or chance_of_a_tie(ordered) * len(ordered) < PILED_UP:
        return values
    step = _rounding_steps(*np.unique(ordered, return_counts=True), values)
    low, high = np.maximum(values - step / 2, support.lower), np.minimum(values + step / 2, support.upper)
    # The seed is fixed, so that the same trace always gives the same result. A rejected move stays a repeat.
    return low + (high - low) * np.random.default_rng(0).random(len(ordered))[np.cumsum(moved) - 1]


def _rounding_steps(distinct: Array, counts: Array, at: Array) -> Array:
    """Return the step of the lattice around some points.

    A lattice can be uneven: a bisection stops at one depth for most draws, and goes deeper for a few. Its step is then
    that between the common values, since spreading them over any less would leave a comb.
    """
    usual = np.divide(*(ndimage.uniform_filter1d(counts**power, NEIGHBOURS) for power in (2.0, 1.0)))
    common = distinct[counts >= RARE_VALUE * usual]
    steps = ndimage.minimum_filter1d(np.diff(common, append=np.inf), NEIGHBOURS)
    return np.nan_to_num(steps, posinf=0)[np.minimum(np.searchsorted(common, at), len(common) - 1)]


def atom_note(values: Array, weights: Array) -> str:
    """Describe a value that the chains keep coming back to, as no density would.

    Either it holds much of the mass, or it is visited far more often than rounding makes its neighbours be.
    """
    visited, visits = np.unique(values[np.diff(values, prepend=np.nan) != 0], return_counts=True)
    for index in np.argsort(-visits, kind="stable")[:NEIGHBOURS]:
        if visits[index] < FEWEST_VISITS:
            break
        near = slice(max(index - 2, 0), index + 3)
        share, value = weights[values == visited[index]].sum() / weights.sum(), visited[index]
        stands_out = visits[index] > 2 * FEWEST_VISITS * np.median(visits[near]) - FEWEST_VISITS
        usual = np.mean(np.delete(visits, index)[max(index - NEIGHBOURS, 0) : index + NEIGHBOURS])
        stands_out &= len(visited) * special.gammainc(visits[index] - 1, usual - 1) < BY_CHANCE
        # Beside a pole, floating point itself runs out of values.
        resolved = np.ptp(visited[near]) > ROUNDING_STEPS * np.spacing(abs(value))
        if (share > COARSE and visits[index] > 2 * FEWEST_VISITS) or (stands_out and resolved and share > RARE_ATOM):
            return (
                f"{100 * share:.2g}% of the draws equal {value:g} exactly, so this is not a density. "
                "Report that probability separately, or store the draws with more digits."
            )
    return ""


def with_visible_bounds(support: Support, order: Order) -> Support:
    """Add a bound wherever the draws may stop abruptly instead of thinning out."""
    distinct = order.distinct
    below, above = support.finite
    lower = support.lower if below else _edge(distinct, (0.0, -1.0, 1.0))
    upper = support.upper if above else 0.0 - _edge(-distinct[::-1], (0.0, -1.0, 1.0))
    return Support(lower, upper)


def _edge(distinct: Array, usual: tuple[float, ...]) -> float:
    """Return the lower edge of increasing values, or −∞ if they thin out like a tail."""
    count = min(len(distinct) // EDGE_ONE_IN, int(EDGE_PER_ROOT * np.sqrt(len(distinct))))
    if count < FEWEST_AT_EDGE:
        return -np.inf
    distance = distinct[1:count] - distinct[0]
    if -1 / np.log(distance / distance[-1]).mean() > HARD_EDGE:
        return -np.inf
    step = distance[EDGE_GAPS - 1] / EDGE_GAPS
    return next((bound for bound in usual if 0 <= distinct[0] - bound < ROUND_BOUND * step), float(distinct[0] - step))


@compiled
def between_gaps(x: Array) -> Array:
    """Return the ranks of sorted draws between which the separate modes lie.

    A cut lies in an empty stretch that is wider than the draws beside it. A few outer draws beyond
    a gap far wider than all the others span are outliers, and lie outside the ranks.
    """
    few, first, last = min(FEWEST_IN_MODE, len(x) // FEW_ONE_IN), 0, len(x) - 1
    wide = 3 * (x[last - few] - x[few]) + 1e-300
    for k in range(few):
        first = k + 1 if x[k + 1] - x[k] > wide else first
        last = len(x) - 2 - k if x[len(x) - 1 - k] - x[len(x) - 2 - k] > wide else last
    after, count = np.empty(len(x) + 1, np.intp), 0  # the rank that follows each distinct value
    for i in range(first, last):
        after[count] = i + 1
        count += x[i + 1] > x[i]
    ranks, found = np.full(count // FEWEST_IN_MODE + 2, first), 1
    for k in range(FEWEST_IN_MODE, count - FEWEST_IN_MODE - 1):
        left, right = x[after[k] - 1], x[after[k]]
        if right - left > max(left - x[after[k - FEWEST_IN_MODE] - 1], x[after[k + FEWEST_IN_MODE]] - right):
            ranks[found], found = after[k], found + 1
    ranks[found] = last + 1
    return ranks[: found + 1]
