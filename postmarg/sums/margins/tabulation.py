"""Tabulate a law that is known only through its functions, and check the table against its own cdf.

The masses come from integrating the density, which keeps its digits where 1 − cdf has none. Wherever the cdf has
mass that the density does not explain, the panel is split until a spike or a far mode shows, or an atom remains.
"""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from postmarg.core.errors import own_filters
from postmarg.core.support import Support
from postmarg.core.types import Array
from postmarg.sums.margins.base import LARGEST, NO_ATOMS, Atoms, Precision
from postmarg.sums.margins.panels import DEGREE, INTEGRATE, NODES, Panels, Reading, is_narrow, roughness, tabulate

Function = Callable[[Array], Array]

EPSILON = np.finfo(float).eps
CDF_NOISE = 4 * EPSILON  # of a tail that may have been computed as 1 − cdf
LEAST_ATOM = 1e-12  # a smaller step in the cdf may be rounding
# An atom outweighs the stretch beside it by this much. A spike d^(a − 1) does so by 1 / (a log 2) at most.
ATOM_CONTRAST = 1e4
NEAREST_TO_A_BOUND = 256  # floats; nearer than that, rounding distorts the distance
LOG_NEGLIGIBLE = -680.0  # leaves room before a density underflows
MOST_PANELS, MOST_IF_SLOW = 8000, 200


@dataclass(frozen=True)
class Functions:
    """A law's functions, under one set of names for the frozen and the new style.

    Attributes
    ----------
    logpdf, ppf : callable or None
        None where SciPy would only differentiate or invert the cdf numerically.
    has_cdf : bool
        Whether `cdf` is the law's own formula, and not a quadrature of its density.
    is_vetted : bool
        Whether it is one of SciPy's families. Their densities hide nothing, and some of their cdfs are slow or rough.
    is_slow : bool
        Whether each value of the density takes a quadrature, so that the table must be small.
    breaks : tuple of float
        Where the density is known to jump.
    """

    cdf: Function
    sf: Function
    logpdf: Function | None
    ppf: Function | None
    has_cdf: bool = True
    is_vetted: bool = False
    is_slow: bool = False
    breaks: tuple[float, ...] = ()


@dataclass(frozen=True, eq=False)
class Table:
    """A law as a part with a density, and atoms."""

    panels: Panels
    atoms: Atoms
    precision: Precision

    def tail(self, x: Array, upper: bool) -> Array:
        """Return P(X > x) if `upper`, and otherwise P(X ≤ x)."""
        smooth = self.panels.tail(x, upper)
        return np.minimum(smooth + self.atoms.tail(x, upper) if len(self.atoms) else smooth, 1)


def checked_table(law: Functions, support: Support) -> Table:
    """Return the checked table of a law."""
    with own_filters(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # far tails upset SciPy; what it returns there is verified
        centre, edges = _first_edges(law, support)
        edges, outside = _trimmed(law, support, centre, edges)
        source = partial(_from_density if law.logpdf else _from_cdf, law, centre)
        panels = tabulate(source, edges, MOST_IF_SLOW if law.is_slow else MOST_PANELS)
        panels, atoms = _with_atoms(law, centre, _to_the_bounds(replace(panels, outside=outside), support))
        return _checked(law, panels, atoms)


def _first_edges(law: Functions, support: Support) -> tuple[float, Array]:
    """Return a point in the bulk, and edges whose distance from it, or from a bound, doubles."""
    hints = np.empty(0)
    if law.ppf is not None:
        # If SciPy's root finder gives up, the cdf will still be consulted.
        with suppress(ValueError, RuntimeError, OverflowError):
            hints = np.ravel(law.ppf(np.array([0.16, 0.5, 0.84])))
    hints = hints[(hints > support.lower) & (hints < support.upper)]
    centre = float(np.median(hints)) if len(hints) else float(support.constrain(np.zeros(1))[0])
    width = (np.ptp(hints) if len(hints) else 0) or abs(centre) or 1.0
    doubling = 2.0 ** np.arange(0, 1000, 1)[: 24 if law.is_slow else None]
    parts: list[Any] = [[centre], hints, centre - width / 4 * doubling, centre + width / 4 * doubling, law.breaks]
    for bound in (support.lower, support.upper):
        if np.isfinite(bound):
            # With a spike, even the centre may be many decades nearer to the bound than the bulk is wide.
            outwards = (centre - bound) * doubling
            gaps = np.append((centre - bound) / doubling, outwards[np.abs(outwards) < width / 4])
            parts.append(bound + gaps[np.abs(gaps) > max(NEAREST_TO_A_BOUND * np.spacing(abs(bound)), 1e-300)])
    # Splitting would not get through the 300 decades to a spike at zero, or to an atom there.
    if law.logpdf is not None and support.lower < 0 < support.upper and law.logpdf(np.array([1e-200]))[0] > 20:
        parts += [width / doubling, -width / doubling]
    if not law.is_vetted:
        parts.append([np.nextafter(0, -1), 0])
    edges = np.unique(np.concatenate(parts))
    return centre, edges[(edges > support.lower) & (edges < support.upper) & (np.abs(edges) < LARGEST)]


def _trimmed(law: Functions, support: Support, centre: float, edges: Array) -> tuple[Array, tuple[float, float]]:
    """Drop the edges beyond which there is no mass to speak of. Return the rest, and the mass outside them."""
    kept, outside = [np.array([centre])], []
    sides = (support.lower, law.cdf, edges[edges < centre][::-1]), (support.upper, law.sf, edges[edges > centre])
    for bound, own_tail, outwards in sides:
        distance = np.abs(outwards - (bound if np.isfinite(bound) else centre))
        tails = np.nan_to_num(own_tail(outwards)) if law.has_cdf and not law.is_vetted else 0 * outwards
        if law.logpdf is None:
            count = min(int(np.sum(np.minimum.accumulate(tails) > 1e-290)) + 1, len(outwards))
            beyond = tails[count - 1] if count else 0.0
        else:
            count, beyond = _extent(np.nan_to_num(law.logpdf(outwards), nan=-np.inf), distance, law.is_vetted)
            # The cdf may know of mass that the density did not show at any edge.
            if (seen := int(np.sum(np.minimum.accumulate(tails) > LEAST_ATOM))) >= max(count, 1):
                count = min(seen + 1, len(outwards))
                beyond = tails[count - 1]
        if np.isfinite(bound) and law.has_cdf and count and (own := own_tail(outwards[count - 1 : count])[0]) > 1e-9:
            beyond = own
        kept.append(outwards[:count])
        outside.append(max(float(beyond), 0.0))
    return np.unique(np.concatenate(kept)), (outside[0], outside[1])


def _extent(log_density: Array, distance: Array, is_vetted: bool) -> tuple[int, float]:
    """Return how many edges to keep on one side, and the mass beyond them if the density is a power of the distance."""
    log_mass = log_density + np.log(distance)
    alive = (log_density > LOG_NEGLIGIBLE) & (log_mass > LOG_NEGLIGIBLE) & np.isfinite(log_mass)
    # Far out, a family's density that has stopped falling is rounding error. Another law's may be a further mode.
    is_noise = (log_mass[1:] > log_mass[:-1] - 1e-6) & (log_mass[1:] < np.log(CDF_NOISE)) & alive[:-1]
    is_noise &= (np.maximum.accumulate(log_mass)[1:] > np.log(1e-3)) & is_vetted
    count = int(np.flatnonzero(alive[: np.argmax(np.append(is_noise, True)) + 1]).max(initial=-1)) + 1
    if count < 2:
        return min(count + 1, len(distance)), 0.0
    power = (log_mass[count - 2] - log_mass[count - 1]) / abs(np.log(distance[count - 1] / distance[count - 2]))
    ends_abruptly = power > 40 or log_mass[count - 1] > np.log(1e-30)
    if count < len(distance) and ends_abruptly and not alive[count]:
        return count + 1, 0.0
    return count, float(np.exp(log_mass[count - 1]) / max(power, 1e-3))


def _own_cumulative(law: Functions, centre: float, nodes: Array) -> Array:
    """Return the mass from the first row of nodes up to each, by the law's own tail on that side."""
    upper, tails = nodes[0] >= centre, np.empty(nodes.shape)
    for mine, function, sign in ((upper, law.sf, -1), (~upper, law.cdf, 1)):
        if mine.any():
            tails[:, mine] = sign * function(nodes[:, mine])
    return np.nan_to_num(tails - tails[0])


def _rounding(nodes: Array, mass: Array) -> Array:
    """Return the error that comes from the nodes being floats."""
    return 4 * np.abs(mass) * np.minimum(np.spacing(np.abs(nodes[[0, -1]]).max(axis=0)) / (nodes[-1] - nodes[0]), 1e-3)


def _from_density(law: Functions, centre: float, nodes: Array) -> Reading:
    assert law.logpdf is not None
    inner = np.clip(nodes, np.nextafter(nodes[0], np.inf), np.nextafter(nodes[-1], -np.inf))  # an edge may be a jump
    heights = np.nan_to_num(np.exp(law.logpdf(inner) + np.log((nodes[-1] - nodes[0]) / 2)), posinf=1)
    cumulative, misfit = INTEGRATE @ heights, roughness(heights) / DEGREE
    noise = _rounding(nodes, cumulative[-1]) + (1e-7 * cumulative[-1] if law.is_slow else 0)
    if law.has_cdf and not law.is_vetted:
        own = _own_cumulative(law, centre, nodes[[0, -1]])[-1]
        # A smaller difference is taken for an error of the cdf, and enters the table's precision.
        is_unexplained = np.abs(own - cumulative[-1]) > 1e-7 * cumulative[-1] + noise + 64 * CDF_NOISE
        misfit = np.where(is_unexplained, np.maximum(misfit, np.abs(own - cumulative[-1])), misfit)
    return Reading(cumulative, misfit, noise)


def _from_cdf(law: Functions, centre: float, nodes: Array) -> Reading:
    cumulative = _own_cumulative(law, centre, nodes)
    return Reading(cumulative, roughness(cumulative), _rounding(nodes, cumulative[-1]) + CDF_NOISE)


def _to_the_bounds(panels: Panels, support: Support) -> Panels:
    """Put the mass outside the edges into a last panel, on each side that has a bound."""
    below, above = (int(finite) for finite in support.finite)
    linear = (1 + NODES[:, None]) / 2
    return Panels(
        np.concatenate([[support.lower] * below, panels.edges, [support.upper] * above]),
        np.concatenate([[panels.outside[0]] * below, panels.masses, [panels.outside[1]] * above]),
        np.hstack([*[linear] * below, panels.shares, *[linear] * above]),
        np.pad(panels.misfits, (below, above)),
        (panels.outside[0] * (1 - below), panels.outside[1] * (1 - above)),
    )


def _with_atoms(law: Functions, centre: float, panels: Panels) -> tuple[Panels, Atoms]:
    """Take the mass of each unfinished panel from the cdf, and lift out those that are atoms."""
    if not law.has_cdf:
        return panels, NO_ATOMS
    left, right, masses, misfits = panels.edges[:-1], panels.edges[1:], panels.masses.copy(), panels.misfits.copy()
    is_tiny = is_narrow(left, right) | (right - left < 1e-15 * np.abs(centre - panels.edges[[0, -1]]).min().clip(max=1))
    unfinished = np.flatnonzero((misfits > LEAST_ATOM) & (is_tiny | (not law.is_vetted)))
    masses[unfinished] = np.maximum(_own_cumulative(law, centre, np.stack([left, right])[:, unfinished])[-1], 0)
    misfits[is_tiny] = 0  # its mass is right, and it does not matter where in the panel that lies
    values, sizes = [], []
    suspects = np.union1d(unfinished[is_tiny[unfinished]], [0, len(masses) - 1]).astype(int)
    for k in () if law.is_vetted else suspects[masses[suspects] > LEAST_ATOM]:
        width = right[k] - left[k]
        beside = _own_cumulative(law, centre, np.array([[left[k] - width, right[k]], [left[k], right[k] + width]]))
        if masses[k] > ATOM_CONTRAST * beside[-1].max():
            inside = np.unique(np.linspace(left[k], right[k], 65))
            step = inside[np.argmax(_own_cumulative(law, centre, inside[:, None]) > masses[k] / 2)]
            values.append(left[k] if k == 0 else right[k] if k == len(masses) - 1 else step)
            sizes.append(masses[k])
            masses[k] = 0
    return replace(panels, masses=masses, misfits=misfits), Atoms.merged(np.array(values), np.array(sizes))


def _checked(law: Functions, panels: Panels, atoms: Atoms) -> Table:
    """Compare the table with the law's own cdf, and make its total one."""
    total = panels.below[-1] + panels.outside[1] + atoms.below[-1]
    table = Table(panels, atoms, Precision())
    mismatch = abs(total - 1)
    if law.has_cdf and total > 0:
        levels = np.array(
            [0.001, 0.05, 0.3, 0.5, 0.7, 0.95, 0.999] if law.is_vetted else np.linspace(0.001, 0.999, 199)
        )
        k = np.unique(np.searchsorted(panels.below, levels * panels.below[-1]).clip(2, len(panels.masses) - 2))
        x = (panels.edges[k] + panels.edges[k + 1]) / 2
        mismatch = max(mismatch, np.nanmax(np.abs(law.cdf(x) - table.tail(x, upper=False)), initial=0))
    # A misfit that is small beside its tail is a relative error. Any other limits how small a tail is resolved.
    is_upper = panels.above[:-1] < panels.below[1:]
    ratio = panels.misfits / (tails := np.minimum(panels.above[:-1], panels.below[1:]) + 1e-300)
    is_relative = (ratio < 1e-6) & (tails > EPSILON)
    floors = [panels.misfits[~is_relative & (is_upper == side)].sum() + panels.outside[side] for side in (False, True)]
    floor = (mismatch if mismatch > 1e-5 else 0) + (0 if law.logpdf else CDF_NOISE)
    relative = 1e-9 + ratio[is_relative].max(initial=0) + 3 * mismatch
    scale = 1 / total if total > 0 else np.nan
    return Table(
        replace(panels, masses=panels.masses * scale),
        Atoms(atoms.values, atoms.masses * scale),
        Precision(float(relative), float(floors[0] + floor), float(floors[1] + floor)),
    )
