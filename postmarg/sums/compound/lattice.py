"""Claims on a lattice, and the law of their compound sum there by one tilted Fourier transform."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, special

from postmarg.core.logs import log_sum
from postmarg.core.types import Array
from postmarg.sums.compound.portfolio import Portfolio
from postmarg.sums.margins.base import Margin

EPSILON = np.finfo(float).eps
_GAUSS = 0.5 + np.array([[-1], [1]]) / np.sqrt(12)


@dataclass(frozen=True, eq=False)
class Claims:
    """Masses at 0, step, 2 · step, ..., and the probability of a larger claim, which is cut off."""

    step: float
    masses: Array
    cut_off: float


def mean_preserving(margin: Margin, step: float, cells: int, levels: int) -> list[Claims]:
    """Split each claim between its two lattice neighbours so that its mean is kept, at doubling steps.

    The mass at a node is then the difference of the cdf's averages over the two cells beside it.
    """
    edges = step * np.arange(min(cells, np.ceil(margin.ladder.x[-1] / step / 2**levels + 1) * 2**levels) + 1)
    # The quantiles resolve a spike, an end of the support, or a whole law that fits in one cell.
    ladder = margin.ladder.x[(margin.ladder.x < edges[-1]) & (margin.ladder.z > -12)]
    nodes = np.insert(edges, np.searchsorted(edges, ladder, side="right"), ladder)
    widths, starts = np.diff(nodes), np.searchsorted(nodes, edges[:-1])
    points = nodes[:-1] + widths * _GAUSS
    # Each side of the median uses its own small tail, so that far masses keep their digits.
    middle = min(int(margin.quantile(np.array([0.5]))[0] / step) // 2**levels * 2**levels, len(starts))
    split = starts[middle] if middle < len(starts) else len(widths)
    tails = np.hstack([-margin.tail(points[:, :split], upper=False), margin.tail(points[:, split:], upper=True)])
    averages = np.add.reduceat(tails.mean(axis=0) * widths, starts) / step  # of the sf, less 1 below the middle

    ladders = []
    for level in range(levels):
        masses = -np.diff(averages, prepend=0)
        masses[middle >> level : (middle >> level) + 1] += 1
        cut_off = averages[-1] + (middle >> level == len(averages))
        ladders.append(Claims(step * 2**level, np.maximum(masses, 0), float(cut_off)))
        averages = averages.reshape(-1, 2).mean(axis=1)
    return ladders


@dataclass(frozen=True, eq=False)
class Lattice:
    """P(S = x, N ≥ `fewest`, no claim is cut off) at evenly spaced x, each with a bound on its error.

    Attributes
    ----------
    log_untilt : ndarray
        The log of the factor that turns a tilted mass at x into a true one.
    """

    x: Array
    masses: Array
    errors: Array
    log_untilt: Array


def compound(portfolio: Portfolio, claims: Claims, theta: float, first: int, size: int, fewest: int) -> Lattice:
    """Return the masses at nodes `first` to `first + size`.

    The transform is circular, so the tilted sum must have next to no mass outside those nodes.
    """
    log_tilted = np.log(claims.masses) + theta * claims.step * np.arange(len(claims.masses))
    log_mass = float(log_sum(log_tilted))
    tilted = np.exp(log_tilted - log_mass)
    transform = fft.rfft(
        np.bincount(np.arange(len(tilted)) % size, tilted, size) if len(tilted) > size else tilted, size
    )
    count, mass = portfolio.count, np.exp(log_mass)
    spectrum, log_total = count.tilted_pgf(mass, transform), float(count.log_pgf(np.array(mass)))
    # The generating function magnifies rounding by the mean of the tilted count.
    mean_count = (log_total - count.log_pgf(np.array(mass * (1 - 1e-6)))) / 1e-6
    noise = EPSILON * (4 + mean_count + abs(log_total)) * 2 * np.abs(spectrum).sum() / size
    for n in range(fewest):
        spectrum -= np.exp(np.log(count.table.pmf(n)) + special.xlogy(n, mass) - log_total) * (transform if n else 1)
    x = claims.step * (first + np.arange(size))
    log_untilt = np.minimum(log_total - theta * x, 600)
    untilt = np.exp(log_untilt)
    return Lattice(x, np.roll(fft.irfft(spectrum, size), -first) * untilt, noise * untilt, log_untilt)
