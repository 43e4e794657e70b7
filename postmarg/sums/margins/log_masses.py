"""A margin's masses as logarithms, beyond where its table underflows."""

import numpy as np

from postmarg.core.support import Support
from postmarg.core.types import Array
from postmarg.sums.margins.base import Margin
from postmarg.sums.margins.derived import Layered, Moved
from postmarg.sums.margins.discrete import Discrete
from postmarg.sums.margins.general import General
from postmarg.sums.numerics.logs import log1mexp

LOG_TRUSTED = -230.0  # a table's smaller masses give way to the law's own log density
MOST_VALUES = 2**22
_GAUSS = 0.5 + np.array([[-1], [1]]) / np.sqrt(12)


def true_support(margin: Margin) -> Support:
    """Return the law's own support. That of a discrete law's table ends where its probabilities underflow."""
    if isinstance(margin, Moved):
        own = true_support(margin.base)
        return Support(*sorted(margin.loc + margin.scale * end for end in (own.lower, own.upper)))
    if isinstance(margin, Discrete) and margin.source:
        law, shift = margin.source
        lower, upper = (float(end) + shift for end in law.support())
        # SciPy's support also holds values that have no probability, as when p = 0.
        is_cut = margin.probabilities[[0, -1]] < 1e-100
        return Support(lower if is_cut[0] else margin.support.lower, upper if is_cut[1] else margin.support.upper)
    if isinstance(margin, Layered):
        own = true_support(margin.base)
        return Support(*margin.image(np.array([own.lower, own.upper])).tolist())
    return margin.support


def log_masses(margin: Margin, edges: Array) -> Array:
    """Return log P(a < X ≤ b) between increasing edges. It is −∞ where nothing is known."""
    if isinstance(margin, Moved):
        return log_masses(margin.base, ((edges - margin.loc) / margin.scale)[:: margin.sign])[:: margin.sign]
    if isinstance(margin, Discrete) and margin.source:
        return _of_scipy(margin, edges)
    above, below = (margin.to_link(link, edges) for link in ("logsf", "logcdf"))
    found = np.where(
        above[:-1] < np.log(0.5), _log_difference(above[:-1], above[1:]), _log_difference(below[1:], below[:-1])
    )
    floor = np.where(edges[:-1] > margin.median, margin.precision.upper, margin.precision.lower)
    is_doubtful = np.minimum(above[:-1], below[1:]) < np.log(1e4 * floor)
    if isinstance(margin, General) and margin.functions.logpdf is not None and not margin.functions.is_slow:
        own = np.flatnonzero(is_doubtful | (found < LOG_TRUSTED))
        left, right = (margin.support.clip(edges[own + k]) for k in (0, 1))
        first, second = margin.functions.logpdf((left + (right - left) * _GAUSS).ravel()).reshape(2, -1)
        # Within a cell the log density is taken as straight, so a steep one is still integrated well.
        half = np.maximum(np.abs(second - first) * np.sqrt(3) / 2, 1e-9)
        logs = (first + second) / 2 + np.log(right - left) + half + log1mexp(-2 * half) - np.log(2 * half)
        found[own] = np.nan_to_num(logs, nan=-np.inf, neginf=-np.inf, posinf=-np.inf)
        return found
    return np.where(is_doubtful, -np.inf, found)


def _log_difference(larger: Array, smaller: Array) -> Array:
    return np.where(larger > smaller, larger + log1mexp(np.minimum(smaller - larger, 0)), -np.inf)


def _of_scipy(margin: Discrete, edges: Array) -> Array:
    assert margin.source is not None
    (law, shift), support = margin.source, true_support(margin)
    first = np.ceil(max(edges[0], support.lower) - shift)
    # Past the evenly spaced cells, a light tail has little more to add.
    even = edges[np.flatnonzero(np.diff(edges) <= 1.01 * (edges[1] - edges[0]))[-1] + 1]
    values = np.arange(first, min(min(edges[-1], even + 1e4, support.upper) - shift, first + MOST_VALUES) + 1)
    found, cells = np.full(len(edges) + 1, -np.inf), np.searchsorted(edges, values + shift)
    np.logaddexp.at(found, cells, np.nan_to_num(law.logpmf(values), nan=-np.inf, neginf=-np.inf))
    return found[1:-1]
