"""Logarithms of tails and densities that underflow, for independent terms:

    log P(S > x) = K(θ) − θx + log E_θ[exp(−θ (S − x)); S > x].

Each claim law is cut into cells whose masses are kept as logarithms, and is tilted to the saddlepoint θ. Under the
tilt x is an ordinary point, which the transform reaches with all its digits. Three sizes of cell give the error.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft, optimize

from postmarg.core.support import Support
from postmarg.core.types import Array
from postmarg.sums.margins.discrete import common_unit
from postmarg.sums.margins.log_masses import log_masses, true_support
from postmarg.sums.numerics.logs import leave_one_out, log_sum
from postmarg.sums.requests.results import Results
from postmarg.sums.requests.simulation import Kind, Request
from postmarg.sums.transform import contour
from postmarg.sums.transform.total import Block, Total, times

SURVEY, CELLS, LARGEST = 2**10, 2**17, 2**22  # cells of a claim law at first; of the sum; and of an exact lattice
LOG_NEGLIGIBLE = -45.0  # of the tilted mass
ZOOMS = 12
TOLERANCE = 1e-3  # relative, of the logarithm
OUT_OF_REACH = (
    "the value underflows, and no method gives its logarithm here. That needs independent terms whose own logpdf "
    "or logpmf reaches so far, or discrete terms with one common factor."
)


def unknown(points: Array, support: Support, upper: Array, kind: Kind) -> Results:
    """Return −∞ everywhere: exact outside a support, and doubted inside."""
    results = Results.exact(points, -np.inf)
    if kind == "pdf":
        is_inside = (points > support.lower) & (points < support.upper)
    else:
        is_inside = np.where(upper, points < support.upper, points >= support.lower)
    results.stderr[is_inside], results.doubts[is_inside] = np.inf, OUT_OF_REACH
    return results


def support_of(total: Total) -> Support:
    """Return the smallest and the largest sum, beyond where any table underflows."""
    return Support(*np.sum([_ends(block) for block in total.blocks], axis=0).tolist())


def _ends(block: Block) -> tuple[float, float]:
    own = true_support(block.law)
    corners = [times(n, x) for n in block.count.range for x in (own.lower, own.upper)]
    return min(corners), max(corners)


def logarithms(total: Total, request: Request) -> Results:
    """Return the logarithm of the answer at each point."""
    support = support_of(total)
    results = unknown(request.points, support, request.upper, request.kind)
    for index in np.flatnonzero(results.doubts != ""):
        x, upper = float(request.points[index]), bool(request.upper[index])
        method, (value, error) = "fft", (math.nan, math.inf)
        if x == support.lower:
            value, error = _at_the_lower_end(total)
        elif total.gammas:
            sign = 1 if upper else -1
            size, slip, log_unit = contour.scaled_upper_tail(
                total.gammas.moved(0, sign), request.kind, np.array([sign * x])
            )[:, 0]
            method, value, error = "contour", log_unit + np.log(size), slip / size
        if not error <= TOLERANCE * abs(value) and x != support.lower:
            side = total.facing(upper)
            method, (value, error) = (
                "fft",
                _by_tilting(side, request.kind, (x if upper else -x) - side.shift, not upper),
            )
        if error <= TOLERANCE * abs(value) and math.isfinite(error):
            results.value[index], results.stderr[index] = value, error
            results.methods[index], results.doubts[index] = method, ""
    return results


def _at_the_lower_end(total: Total) -> tuple[float, float]:
    found = 0.0
    for block in total.blocks:
        lowest, end = true_support(block.law).lower, _ends(block)[0]
        at = lowest if end else 0.0
        width = 1e-12 * (abs(at) + block.law.spread)
        log_mass = (
            log_masses(block.law, np.array([at - width, at + width])) if len(block.law.atoms) else np.array([-np.inf])
        )
        if len(block.law.atoms) and not block.law.is_discrete:
            log_mass = np.log(block.law.atoms.mass_at(np.array([at])))
        if end and not block.count.is_fixed:
            found += math.log(block.count.table.pmf(round(end / lowest))) + round(end / lowest) * log_mass[0]
        else:
            found += block.cumulant(log_mass)[0]
    return float(found), 1e-14 * abs(found) if found > -math.inf else 0.0


@dataclass(frozen=True, eq=False)
class _Cells:
    """A claim law's log masses at `nodes`."""

    nodes: Array
    logs: Array

    @classmethod
    def of(cls, block: Block, nodes: Array, step: float, holds_the_rest: bool) -> "_Cells":
        """Round each claim to its nearest node. The last may hold all larger claims too."""
        edges = np.append(nodes - step / 2, nodes[-1] + step / 2)
        beyond = edges[-1] + step * 2.0 ** np.arange(0, 40, 0.25) if holds_the_rest else np.empty(0)
        logs = log_masses(block.law, np.append(edges, beyond))
        return cls(nodes, np.append(logs[: len(nodes) - 1], log_sum(logs[len(nodes) - 1 :])))

    def tilted(self, theta: float) -> tuple[float, Array]:
        """Return the log of the tilted mass, and the tilted law's log masses."""
        logs = self.logs + theta * self.nodes
        total = float(log_sum(logs))
        return total, logs - total


def _cumulant(blocks: tuple[Block, ...], cells: list[_Cells], theta: float) -> float:
    parts = (block.cumulant(np.array([own.tilted(theta)[0]]))[0] for block, own in zip(blocks, cells, strict=True))
    return float(np.nan_to_num(sum(parts), nan=np.inf, posinf=np.inf, neginf=-np.inf))


def _saddlepoint(blocks: tuple[Block, ...], cells: list[_Cells], x: float, start: float) -> float:
    """Minimise K(θ) − θx, which is convex, and infinite beyond any pole."""

    def exponent(theta: float) -> float:
        return min(_cumulant(blocks, cells, theta) - theta * x, 1e300)

    high = start
    while exponent(high) >= 1e300 and high > 1e-300:
        high /= 2
    while exponent(2 * high) < exponent(high) - 1e-3 and high < 1e300:
        high *= 2
    low, high = 0.0, 2 * high
    for _ in range(60):  # Brent's method is misled by a wall at a pole
        if exponent(high) < 1e300:
            break
        middle = (low + high) / 2
        low, high = (middle, high) if exponent(middle) < exponent(middle * (1 - 1e-9)) else (low, middle)
    return float(optimize.minimize_scalar(exponent, bounds=(low, high), options={"xatol": 1e-9 * high}).x)


def _by_tilting(total: Total, kind: Kind, x: float, is_closed: bool) -> tuple[float, float]:
    """Return the logarithm for an upper tail, and its error."""
    blocks = total.blocks
    unit = common_unit(np.concatenate([b.law.atoms.values[:64] for b in blocks])) if total.is_discrete else None
    if unit:  # P(S > x) or P(S ≥ x) becomes P(S ≥ a node)
        x = unit * (math.ceil(x / unit - 1e-9) if is_closed else math.floor(x / unit + 1e-9) + 1)
    ranges = _claim_ranges(total, x)
    cuts, theta = ranges[:, 1].copy(), 1 / (abs(x - total.centre) + total.width)

    def cut_up(steps: Array) -> list[_Cells]:
        found = []
        for block, (low, high), cut, step in zip(blocks, ranges, cuts, steps, strict=True):
            # The node that holds all larger claims lies past the cut, so that it counts in full.
            holds_the_rest = kind == "tail" and high == cut < true_support(block.law).upper
            nodes = step * np.arange(math.floor(low / step + 0.5), math.ceil(high / step - 1e-9) + 1 + holds_the_rest)
            found.append(_Cells.of(block, nodes, step, holds_the_rest))
        return found

    for _ in range(ZOOMS):  # close in on the claims that the tilt leaves any mass
        widths = np.maximum(np.ptp(ranges, axis=1), 1e-12 * np.abs(ranges).max(axis=1) + 1e-300)
        steps = unit * np.ceil(widths / SURVEY / 16 / unit) if unit else widths / SURVEY
        cells = cut_up(steps)
        theta = _saddlepoint(blocks, cells, x, theta)
        for own, pair, step in zip(cells, ranges, steps, strict=True):
            logs = own.tilted(theta)[1]
            if not (logs > LOG_NEGLIGIBLE).any():
                return math.nan, math.inf
            kept = own.nodes[logs > LOG_NEGLIGIBLE]
            pair[:] = max(pair[0], kept[0] - 3 * step), min(pair[1], kept[-1] + 3 * step)
        if (np.ptp(ranges, axis=1) >= widths / 2).all():
            break
    span = max(_span(blocks, cells, theta), float(steps.max()))
    if not (math.isfinite(span) and all(_is_whole(*three, theta) for three in zip(blocks, cells, cuts, strict=True))):
        return math.nan, math.inf
    if unit and span < LARGEST * unit:
        sizes = [(unit, fft.next_fast_len(int(span / unit) + 8, real=True))]
    else:  # the point lies on a node
        step = abs(x) / (4 * math.ceil(abs(x) * CELLS / span / 4)) if abs(x) > span / CELLS else span / CELLS
        sizes = [(step * k, fft.next_fast_len(int(span / step / k) + 8, real=True)) for k in (1, 2, 4)]
    readings = []
    for step, size in sizes:
        cells = cut_up(np.full(len(blocks), step))
        theta = _saddlepoint(blocks, cells, x, theta)
        readings.append(_inverted(blocks, cells, kind, x, theta, step, size, len(sizes) == 1))
    (value, error), relative = readings[0], sum(b.law.precision.relative * (1 + b.claims) for b in blocks)
    if len(readings) > 1:  # Richardson's extrapolation
        fine, middle, rough = (own for own, _ in readings)
        value = fine + (fine - middle) / 3
        error += abs(value - middle - (middle - rough) / 3) + abs(fine - middle) / 10 + 1e-6
    return value, error + 1e-13 * abs(value) + relative


def _span(blocks: tuple[Block, ...], cells: list[_Cells], theta: float) -> float:
    """Return the length of a circle on which the tilted sum does not wrap around."""
    variance, reach = 0.0, 0.0
    for block, own in zip(blocks, cells, strict=True):
        log_mass, logs = own.tilted(theta)
        mean, kept = np.exp(logs) @ own.nodes, own.nodes[logs > LOG_NEGLIGIBLE]
        nearby = block.cumulant(log_mass - 1e-4 * np.arange(3))
        count, wobble = (nearby[0] - nearby[1]) / 1e-4, 0 if block.count.is_fixed else abs(np.diff(nearby, 2)[0]) / 1e-8
        variance += count * (np.exp(logs) @ (own.nodes - mean) ** 2) + wobble * mean**2
        reach = max(reach, np.ptp(kept) if block.count.is_fixed else np.abs(kept).max())
    return float(24 * np.sqrt(variance) + 8 * reach)


def _claim_ranges(total: Total, x: float) -> Array:
    """Return for each block the claims that matter. A larger one all but surely puts the sum above x by itself."""
    ends, ranges = np.array([_ends(block) for block in total.blocks]), []
    others, distance = leave_one_out(np.add, ends, 0.0), abs(x - total.centre)
    for block, (least, most) in zip(total.blocks, others, strict=True):
        own, rest = true_support(block.law), [max(n - 1, 0) for n in block.count.range]
        least, most = least + min(times(n, own.lower) for n in rest), most + max(times(n, own.upper) for n in rest)
        usual = total.centre - block.law.median - 10 * total.width - distance / 500
        high = min(own.upper, x - (least if math.isfinite(least) and (least > usual or own.upper < np.inf) else usual))
        low = max(own.lower, x - most - 1e-9 * abs(x), min(block.law.median, high) - distance - 50 * total.width)
        ranges.append((min(low, high), high))
    return np.array(ranges)


def _is_whole(block: Block, cells: _Cells, cut: float, theta: float) -> bool:
    """Say whether the tilt leaves no mass where the law's own functions give out, nor at the end of a count's table."""
    log_mass, logs = cells.tilted(theta)
    last = np.flatnonzero(np.isfinite(logs))[-1]
    step = cells.nodes[-1] - cells.nodes[-2] if len(logs) > 1 else 0.0
    is_short = cells.nodes[last] + 2 * step < min(cut, true_support(block.law).upper) and cells.logs[last] < -30
    table = block.count.table
    counts = np.log(table.probabilities) + table.values * log_mass
    is_past = not block.count.name and block.count.range[1] == np.inf and counts[-1] > counts.max() - 20
    return not (is_past or (is_short and logs[last] > -25))


def _inverted(
    blocks: tuple[Block, ...],
    cells: list[_Cells],
    kind: Kind,
    x: float,
    theta: float,
    step: float,
    size: int,
    is_exact: bool,
) -> tuple[float, float]:
    """Return the logarithm from one lattice, and its error from rounding."""
    spectrum = np.ones(size // 2 + 1, dtype=complex)
    for block, own in zip(blocks, cells, strict=True):
        log_mass, logs = own.tilted(theta)
        transform = fft.rfft(np.bincount(np.round(own.nodes / step).astype(np.int64) % size, np.exp(logs), size))
        spectrum *= transform**block.claims if block.count.is_fixed else block.count.tilted_pgf(log_mass, transform)
    first = round(x / step)
    masses = np.roll(fft.irfft(spectrum, size), -first % size)[: size // 2]
    if kind == "pdf":
        share = masses[0]
    else:
        weights = np.exp(-theta * step * np.arange(len(masses)))
        share = masses @ weights - masses[0] / 2 * (not is_exact)
    cumulant = _cumulant(blocks, cells, theta)
    value = cumulant - theta * step * first + np.log(share) - math.log(step) * (kind == "pdf")
    return float(value), float(1e-15 * (abs(cumulant) + 100) / abs(share))
