"""What the draws alone reveal about a quantity: no density, atoms, hard edges and gaps."""

import numpy as np

from postmarg.core.support import Support
from postmarg.core.types import Array

FEWEST_VALUES = 20
ISLAND = 25  # distinct values on either side of a gap


def why_no_density(values: Array, whole_numbers: bool) -> str:
    """Return the reason why sorted `values` have no density, or an empty string."""
    if values[-1] - values[0] <= 4 * np.spacing(np.abs(values[[0, -1]]).max()):
        return "constant"
    if whole_numbers or (np.abs(values[[0, -1]]).max() < 2**23 and np.array_equal(values, np.round(values))):
        return "discrete"
    distinct = 1 + np.count_nonzero(np.diff(values))
    if distinct < FEWEST_VALUES:
        return f"discrete, or stuck: it takes only {distinct} values"
    return ""


def atom_note(values: Array, ordered: Array) -> str:
    """Describe a value that the chains keep coming back to, as no density would."""
    lag = max(len(values) // 50, 5)
    repeated = ordered[lag:][ordered[lag:] == ordered[:-lag]]
    for value in np.unique(repeated):
        hits = values == value
        if np.count_nonzero(hits[1:] & ~hits[:-1]) >= 5:
            return (
                f"{hits.mean():.0%} of the draws equal {value:g} exactly, so this is not a density. "
                "Report that probability separately, or store the draws with more digits."
            )
    return ""


def with_visible_bounds(support: Support, ordered: Array) -> tuple[Support, str]:
    """Add a bound wherever the sorted draws stop abruptly instead of thinning out, with a note."""
    distinct = ordered[np.append(True, np.diff(ordered) > 0)]
    below, above = support.finite
    lower = support.lower if below else _edge(distinct, (0.0, -1.0, 1.0))
    upper = support.upper if above else 0.0 - _edge(-distinct[::-1], (0.0, -1.0, 1.0))
    found = Support(lower, upper)
    if found == support:
        return support, ""
    return found, (
        f"The draws stop abruptly, so the support was taken to be ({lower:g}, {upper:g}). "
        "Pass bounds= to set it exactly."
    )


def _edge(distinct: Array, usual: tuple[float, ...]) -> float:
    """Return the lower edge of increasing values, or −∞ if they thin out like a tail."""
    count = min(len(distinct) // 10, int(2.5 * np.sqrt(len(distinct))))
    if count < 20:
        return -np.inf
    distance = distinct[1:count] - distinct[0]
    # Hill's estimate of α in f ∝ d^(α − 1): 1 at a hard edge, and about 3 in a normal tail.
    if -1 / np.log(distance / distance[-1]).mean() > 1.4:
        return -np.inf
    step = distance[9] / 10
    return next((bound for bound in usual if 0 <= distinct[0] - bound < 12 * step), float(distinct[0] - step))


def pieces(x: Array) -> tuple[Array, Array | None]:
    """Return the cuts between separate modes, and each draw's piece; None if there is only one.

    A cut lies in an empty stretch that is wider than the draws beside it. A few outer draws beyond
    a gap far wider than all the others span are strays, in piece −1.
    """
    ordered, few = np.sort(x), min(ISLAND, len(x) // 20)
    steps = ordered[1:] - ordered[:-1]
    wide = np.flatnonzero(steps > 3 * (ordered[-1 - few] - ordered[few]) + 1e-300)
    first, last = wide[wide < few].max(initial=-1) + 1, wide[wide >= len(x) - 1 - few].min(initial=len(x) - 1)
    distinct, cuts = ordered[first:last][steps[first:last] > 0], np.empty(0)
    if len(distinct) >= 2 * ISLAND + 2:
        spans = distinct[ISLAND:] - distinct[:-ISLAND]
        left, right = distinct[ISLAND : -ISLAND - 1], distinct[ISLAND + 1 : -ISLAND]
        gap = right - left > np.maximum(spans[: -ISLAND - 1], spans[ISLAND + 1 :])
        cuts = (left[gap] + right[gap]) / 2
    if not len(cuts) and last - first == len(x) - 1:
        return cuts, None
    return cuts, np.where((x < ordered[first]) | (x > ordered[last]), -1, np.searchsorted(cuts, x))
