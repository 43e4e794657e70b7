"""A bound of one quantity that moves with the other: two ordered values, two shares, or any straight cut."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import spatial

from postmarg.core.support import Support
from postmarg.core.types import Array
from postmarg.posterior.density.stored import Entry

# Draws show an edge if none crosses it, yet the nearest is within this share of their median distance from it. That
# can happen by chance to a normal law, which then has under a thousandth of its mass beyond.
NEAR = 0.25
ROUNDING = 1e-6  # of the median distance: what a stored value may cross the edge by
OVERLAP = 0.1  # of the draws of each must lie where the other's extreme would have crossed the edge
# The nearest 40 draws span a third as much as the next 120 at a jump, as much where the density rises linearly, and
# about twice as much in a normal tail.
OUTER, INNER, ABRUPT = 40, 160, 0.55
LONGEST_SIDES = 4
SLANTED = 0.1  # the sine of its angle to an axis: a side that is straighter is the bound of one marginal
FARTHEST = 7.0  # sds: beside a far outlier all the other draws crowd together, with no edge
_COMPASS = np.column_stack([np.cos(np.arange(8) * np.pi / 4), np.sin(np.arange(8) * np.pi / 4)])


@dataclass(frozen=True)
class Edge:
    """The other quantity as (a₀ + a₁ y) + (b₀ + b₁ y) r, where y is the leading one.

    `lead`, `other` and `places` are the supports of the two and of r. Arguments named u are unconstrained.
    """

    lead: Support
    other: Support
    places: Support
    start: tuple[float, float]
    span: tuple[float, float]

    def width(self, y: Array) -> Array:
        """Return b₀ + b₁ y."""
        return np.maximum(self.span[0] + self.span[1] * y, 1e-300)

    def value(self, y: Array, place: Array) -> Array:
        """Return the other quantity."""
        return self.start[0] + self.start[1] * y + self.width(y) * place

    def place(self, y: Array, other: Array) -> Array:
        """Return r."""
        return (other - self.start[0] - self.start[1] * y) / self.width(y)

    def unconstrained(self, u_lead: Array, u_other: Array) -> Array:
        """Return r on its own unconstrained scale."""
        place = self.place(self.lead.constrain(u_lead), self.other.constrain(u_other))
        return self.places.unconstrain(self.places.inside(place))

    def scores(self, u_lead: Array, u_other: Array, along: Array, across: Array) -> tuple[Array, Array]:
        """Turn joint score samples for the two quantities into those for the first and r, all unconstrained."""
        y, u = self.lead.constrain(u_lead), self.unconstrained(u_lead, u_other)
        across = self.other.constrained_score(u_other, across)
        change = (self.start[1] + self.span[1] * self.places.constrain(u)) * across + self.span[1] / self.width(y)
        along = along + change * np.exp(self.lead.log_jacobian(u_lead))
        return along, self.places.unconstrained_score(u, self.width(y) * across)

    def stored(self) -> Entry:
        """Return the entries that a saved result holds."""
        supports = [[own.lower, own.upper] for own in (self.lead, self.other, self.places)]
        return {"supports": supports, "start": self.start, "span": self.span}

    @classmethod
    def from_stored(cls, entry: Entry) -> "Edge":
        """Undo `stored`."""
        lead, other, places = (Support(*bounds) for bounds in entry["supports"])
        return cls(lead, other, places, tuple(entry["start"]), tuple(entry["span"]))


def edge_of(lead: Support, other: Support, u_lead: Array, u_other: Array) -> Edge | None:
    """Return the straight edge that the draws show, if any."""
    y, z = lead.constrain(u_lead), other.constrain(u_other)
    for is_lower, offset, slope in _lines(y, z):
        line = offset + slope * y
        if is_lower and _shows(z, line):
            if other.finite[1]:
                return Edge(lead, other, Support(0, 1), (offset, slope), (other.upper - offset, -slope))
            return Edge(lead, other, Support(0), (offset, slope), (1, 0))
        if not is_lower and _shows(line, z):
            if other.finite[0]:
                return Edge(lead, other, Support(0, 1), (other.lower, 0), (offset - other.lower, slope))
            return Edge(lead, other, Support(upper=0), (offset, slope), (1, 0))
    return None


def _lines(y: Array, z: Array) -> Iterator[tuple[bool, float, float]]:
    """Yield the usual edges, and then the longest sides of the convex hull at which the draws stop abruptly."""
    yield from ((True, 0, 1), (False, 0, 1), (False, 1, -1))
    centre, unit = np.array([y.mean(), z.mean()]), np.array([y.std(), z.std()])
    points = (np.column_stack([y, z])[np.append(True, np.diff(y) != 0)] - centre) / unit
    if np.abs(points).max() > FARTHEST:
        return
    try:
        hull = spatial.ConvexHull(outer_points(points))
    except (spatial.QhullError, ValueError):
        return
    lengths = np.linalg.norm(np.subtract(*hull.points[hull.simplices.T]), axis=1)
    for a, b, c in hull.equations[np.argsort(-lengths)[:LONGEST_SIDES]]:
        gaps = -(points @ [a, b] + c)
        if min(abs(a), abs(b)) > SLANTED and is_abrupt(gaps):
            # The true edge lies about one spacing beyond the outermost draws.
            c -= np.partition(gaps, OUTER)[OUTER] / OUTER
            slope = -a / b * unit[1] / unit[0]
            yield bool(b < 0), float(centre[1] - c / b * unit[1] - slope * centre[0]), float(slope)


def outer_points(points: Array) -> Array:
    """Drop the rows that lie inside the octagon of the extreme ones, which are most. The hull is that of the rest."""
    corners = points[np.argmax(_COMPASS @ points.T, axis=1)]
    sides = np.roll(corners, -1, axis=0) - corners
    inwards = sides[:, ::-1] * [-1, 1]
    heights = inwards @ points.T - np.sum(inwards * corners, axis=1)[:, None]
    return points[(heights[sides.any(axis=1)] <= 1e-9 * np.abs(heights).max()).any(axis=0)]


def is_abrupt(gaps: Array) -> bool:
    """Say whether distances from a bound show a density that jumps there."""
    if len(gaps) < 2 * INNER:
        return False
    # The same must hold among the nearest alone, or a small separate mode would pass for an edge.
    nearest, outer, inner = np.partition(gaps, [OUTER // 4, OUTER, INNER])[[OUTER // 4, OUTER, INNER]]
    return bool(outer < ABRUPT * (inner - outer) and nearest < outer - nearest)


def _shows(above: Array, below: Array) -> bool:
    gaps = above - below
    if gaps.min() < -ROUNDING * np.abs(gaps).mean():
        return False
    overlap = min(np.mean(below > above.min()), np.mean(above < below.max()))
    return bool(overlap > OVERLAP and gaps.min() < NEAR * np.median(gaps))
