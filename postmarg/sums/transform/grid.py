"""One pass of the transform: the sum's Fourier transform is Π G(φ), for the claims' transforms φ.

Claims are moved to the lattice with their mean kept, at three steps. Richardson's extrapolation gives the value.
Its error is the largest change between steps in the neighbourhood, so that a blurred atom or kink always shows.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from postmarg.core.types import Array
from postmarg.sums.requests.simulation import Kind
from postmarg.sums.transform.lattice import Claims, CutOff, large_claim, some_large_claim
from postmarg.sums.transform.parts import Parts
from postmarg.sums.transform.total import Block, Total
from postmarg.sums.transform.window import LOG_NEGLIGIBLE, Window

EPSILON = np.finfo(float).eps
LARGEST_SIZE = 2**23
UNKNOWN = np.array([[0], [np.inf], [np.inf]])
LEVELS = 3
COARSEST = 2 ** (LEVELS - 1)  # steps
QUADRATURE_ERROR = 2e-9  # relative, in the claims' masses


@dataclass(frozen=True, eq=False)
class Grid:
    """A quantity at the nodes `first`, `first` + 1, ... of a lattice.

    Attributes
    ----------
    errors : ndarray
        From the lattice's step. None if the claims lie on the lattice.
    noise : float
        The error from rounding and from wrapping around, before the tilt is undone.
    """

    window: Window
    kind: Kind
    step: float
    first: int
    values: Array
    errors: Array | None
    noise: float

    def log_untilt(self, x: Array | float) -> Array:
        """Return the log of the factor that turns a tilted mass into a true one."""
        return np.minimum(self.window.log_total - self.window.theta * x, 600)

    def read(self, x: Array) -> Array:
        """Return rows of the value, its error, and the part of that due to rounding; infinite outside the window."""
        window, place = self.window, np.clip(x / self.step - self.first, 0, len(self.values) - 1)
        if self.errors is None:
            node = np.clip(np.round(place), 0, len(self.values) - 1).astype(np.intp)
            value, error = self.values[node], np.zeros(len(x))
            if self.kind == "stop_loss":
                node = np.minimum(place.astype(np.intp), len(self.values) - 2)
                value = self.values[node] + (place - node) * (self.values[node + 1] - self.values[node])
        else:
            value = _cubic(self.values, place)
            error = self.errors[np.minimum((place / 2).astype(np.intp), len(self.errors) - 1)]
            error = error + QUADRATURE_ERROR * np.abs(value)
        rounding = self.noise * np.exp(self.log_untilt(x)) + 8 * EPSILON * np.abs(value)
        cut = window.cut_error + np.where(x < window.bottom, window.left_out[0], (x > window.top) * window.left_out[1])
        cut *= {"pdf": 1 / window.scale, "tail": 1, "stop_loss": window.high - window.low}[self.kind]
        # What was left out may be a spike, so its mass says nothing of its density.
        low, high = (window.bottom, window.top) if self.kind == "pdf" else (window.low, window.high)
        is_served = (x >= low) & (x <= high) & np.isfinite(value + error + rounding)
        return np.where(is_served, [value, error + rounding + cut, rounding], UNKNOWN)


def _cubic(values: Array, place: Array) -> Array:
    """Interpolate through the four nearest nodes."""
    start = np.clip(np.floor(place) - 1, 0, len(values) - 4).astype(np.intp)
    t, (a, b, c, d) = place - start, (values[start + k] for k in range(4))
    return a + t * (b - a + (t - 1) / 2 * (c - 2 * b + a + (t - 2) / 3 * (d - 3 * c + 3 * b - a)))


def padding(total: Total, size: int) -> int:
    """Return the steps of room on each side. Moving claims onto the lattice adds noise to the sum, which needs it."""
    return int(min(48 + 16 * math.sqrt(min(total.claims, 1e12)), size / 4)) // COARSEST * COARSEST


def step_of(total: Total, window: Window, size: int) -> float:
    """Return the step at which a grid of some size covers a window."""
    return (window.high - window.low) / (size - 2 * padding(total, size) - COARSEST)


def _claim_nodes(low: float, high: float, step: float, multiple: int) -> tuple[int, int]:
    """Return a block's first and last node. An atom on a cut stays inside, however it is rounded."""
    return math.floor(low / step / multiple - 1e-3) * multiple, math.ceil(high / step / multiple + 1e-3) * multiple


def _spectrum(blocks: tuple[Block, ...], tilted: list[tuple[float, Array]]) -> tuple[float, Array, float]:
    """Return the log of the tilted sum's mass, its normalised transform, and the rounding error in that."""
    log_total, spectrum, magnification = 0.0, np.ones(1), 4.0
    for block, (log_mass, transform) in zip(blocks, tilted, strict=True):
        own, nearby = block.cumulant(np.array([log_mass, log_mass - 1e-6]))
        if block.share:
            spectrum = spectrum * block.count.tilted_pgf(log_mass + math.log(block.share), transform)
        # The generating function magnifies rounding by the mean of the tilted count.
        log_total, magnification = log_total + own, magnification + (own - nearby) / 1e-6 + abs(own)
    return log_total, spectrum, EPSILON * magnification


def _noise(kind: Kind, window: Window, step: float, spectrum: Array, rounding: float, wrapped: float) -> float:
    """Return the error in a tilted quantity. Summing over nodes divides that of frequency k by k, or by k²."""
    if kind == "pdf":
        return float(rounding * np.abs(spectrum).mean() + wrapped) / step
    reach = min(window.high - window.low + step, 1 / window.theta + step if window.theta else math.inf)
    return (16 * rounding + wrapped) * (reach if kind == "stop_loss" else 1)


def _quantity(kind: Kind, x: Array, step: float, masses: Array, cut_off: CutOff, at_node: float) -> Array:
    """Sum masses from above. `at_node` is the share of a node's own mass that counts as above it."""
    if kind == "pdf":
        return masses / step
    from_here = np.cumsum(masses[::-1])[::-1]
    above = np.append(from_here[1:], 0)
    if kind == "tail":
        return above + at_node * masses + cut_off.mass
    return step * np.cumsum(above[::-1])[::-1] + cut_off.total - x * cut_off.mass


def _untilted(spectrum: Array, log_total: float, theta: float, step: float, nodes: Array, size: int) -> Array:
    return fft.irfft(spectrum, size)[nodes % size] * np.exp(np.minimum(log_total - theta * step * nodes, 600))


def exact_grid(total: Total, kind: Kind, window: Window, unit: float, size: int | None, most: int) -> Grid | None:
    """Solve for claims that are multiples of a unit. The "pdf" is then the mass at a node, over the unit."""
    lowest, highest = math.floor(window.low / unit) - 1, math.ceil(window.high / unit) + 1
    if not size and highest - lowest >= most:
        return None
    size = size or fft.next_fast_len(highest - lowest + 1, real=True)
    first = min(max(lowest, highest - size + 1), math.floor(window.aim / unit))
    cuts = zip(window.lows, window.highs, strict=True)
    spans = [(math.ceil(start / unit - 1e-3), math.floor(stop / unit + 1e-3)) for start, stop in cuts]
    spans = [(start, max(start, last)) for start, last in spans]
    if max(last - start for start, last in spans) > 2 * most:
        return None
    tilted = [
        Claims.of(block.law, unit, *span, is_exact=True).tilted(window.theta, size)
        for block, span in zip(total.blocks, spans, strict=True)
    ]
    log_total, spectrum, rounding = _spectrum(total.blocks, tilted)
    nodes = np.arange(first, first + size)
    masses = _untilted(spectrum * np.ones(size // 2 + 1), log_total, window.theta, unit, nodes, size)
    cut_off = some_large_claim(total.blocks, [(last + 0.5) * unit for _, last in spans], kind == "stop_loss")
    noise = _noise(kind, window, unit, spectrum, rounding, window.outside((first - 1) * unit, (first + size) * unit))
    values = _quantity(kind, unit * nodes, unit, masses, cut_off, at_node=0.0)
    low, high = max(window.low, first * unit), min(window.high, nodes[-1] * unit)
    served = replace(
        window, low=low, bottom=max(window.bottom, low), high=high, top=min(window.top, high), log_total=log_total
    )
    return Grid(served, kind, unit, int(nodes[0]), values, None, noise)


def blurred_grid(parts: Parts, kind: Kind, window: Window, size: int) -> Grid | None:
    """Solve for all of a sum but its exact parts."""
    total, atomic, room = parts.total, parts.atomic, padding(parts.total, size)
    step = step_of(total, window, size)
    spans = [_claim_nodes(low, high, step, COARSEST) for low, high in zip(window.lows, window.highs, strict=True)]
    farthest = max(abs(window.low) / step, *(abs(node) for span in spans for node in span))
    if max(last - first for first, last in spans) > min(16 * size, LARGEST_SIZE) or farthest > 1e13:
        return None
    claims = [Claims.of(b.law, step, *span, is_exact=False) for b, span in zip(total.blocks, spans, strict=True)]
    kept = {
        b: Claims.of(block.law, step, *spans[b], is_exact=False)
        for b, block in enumerate(atomic.blocks)
        if block.share and (parts.has_atoms or b in dict(parts.singles))
    }
    cut_off = _cut_off_rest(parts, [last * step for _, last in spans], kind == "stop_loss")
    first = math.floor(window.low / step / COARSEST) * COARSEST - room
    last = first + size - COARSEST

    readings, irregularity = [], 0.0
    for level in range(LEVELS):
        log_total, spectrum, rounding = _spectrum_of_rest(parts, claims, kept, window.theta, size >> level)
        if level == 0:
            noise, finest_total = (
                2 * _noise(kind, window, step, spectrum, rounding, 2 * math.exp(LOG_NEGLIGIBLE)),
                log_total,
            )
        nodes, spacing = np.arange(first >> level, (last >> level) + 1), step * 2**level
        masses = _untilted(spectrum, log_total, window.theta, spacing, nodes, size >> level)
        readings.append(_quantity(kind, spacing * nodes, spacing, masses, cut_off, at_node=0.5))
        if level < LEVELS - 1:
            irregularity += max(own.irregularity for own in claims)
            claims, kept = [own.coarsened() for own in claims], {b: own.coarsened() for b, own in kept.items()}
    values, errors = _extrapolated(readings, irregularity, 2 + room // 32)
    return Grid(replace(window, log_total=finest_total), kind, 2 * step, first // 2, values, errors, noise)


def _spectrum_of_rest(
    parts: Parts, claims: list[Claims], kept: dict[int, Claims], theta: float, size: int
) -> tuple[float, Array, float]:
    """Return what `_spectrum` does, less the atoms and the singles as the same lattice sees them."""
    tilted = [own.tilted(theta, size) for own in claims]
    on_atoms = [kept[b].tilted(theta, size) if b in kept else (0.0, np.ones(1)) for b in range(len(claims))]
    log_total, spectrum, rounding = _spectrum(parts.total.blocks, tilted)
    if parts.has_atoms:
        log_atomic, atomic_spectrum, _ = _spectrum(parts.atomic.blocks, on_atoms)
        spectrum = spectrum - np.exp(log_atomic - log_total) * atomic_spectrum
    for b, weight in parts.singles:
        for share, (log_mass, transform) in ((1.0, tilted[b]), (-parts.atomic.blocks[b].share, on_atoms[b])):
            if share:
                spectrum = spectrum - share * np.exp(math.log(weight) + log_mass - log_total) * transform
    return log_total, spectrum, rounding


def _cut_off_rest(parts: Parts, cuts: list[float], with_total: bool) -> CutOff:
    """Return the event that some claim is cut off, less the atoms and the singles."""
    cut_off = some_large_claim(parts.total.blocks, cuts, with_total)
    if parts.has_atoms:
        cut_off = cut_off.plus(-1, some_large_claim(parts.atomic.blocks, cuts, with_total))
    for b, weight in parts.singles:
        cut_off = cut_off.plus(-weight, large_claim(parts.total.blocks[b], cuts[b], with_total))
        kept = parts.atomic.blocks[b]
        cut_off = cut_off.plus(weight * kept.share, large_claim(kept, cuts[b], with_total))
    return cut_off


def _extrapolated(readings: list[Array], irregularity: float, radius: int) -> tuple[Array, Array]:
    """Return the values at every second node of the finest lattice, and their errors at every fourth."""
    fine, middle, rough = readings
    change = fine[::2] - middle
    values, second = fine[::2] + change / 3, middle[::2] + (middle[::2] - rough) / 3
    # The extrapolation takes the error to fall as step², which it does not for claims that favour some nodes.
    errors = np.abs(values[::2] - second) + np.abs(change[::2]) * (1 / 100 + min(irregularity, 1) / 3)
    # A step in the values, which all three lattices may share, shows in the fourth difference.
    bumps = np.pad(np.abs(np.diff(values, 4)), 2, mode="edge")
    errors += np.maximum(bumps[::2], np.append(bumps[1::2], 0)) / 4
    return values, ndimage.maximum_filter1d(np.nan_to_num(errors, nan=np.inf), 2 * radius + 1, mode="nearest")
