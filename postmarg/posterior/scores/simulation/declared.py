"""Turn a declared constraint, which only says yes or no, into planes wherever it is straight.

The sampler bounces off a plane and score samples allow for it. Anything else is a test, and costs those.
"""

from collections.abc import Callable

import numpy as np

from postmarg.core.types import Array
from postmarg.posterior.scores.simulation.hamiltonian import Region, Simulated
from postmarg.posterior.scores.surrogate.form import Smooth

MOST_PLANES = 12
HALVINGS = 40  # of a step across the boundary
PATCH = 1e-4  # sds: the size of the piece of boundary that gives a plane
CHECKED = 200  # points just inside a plane, and as many just beyond it
MARGIN = 1e-4  # sds from the plane, at which they lie

Test = Callable[[Array, Array], Array]


def region_of(allows: Test, z: Array, unconstrained: Simulated) -> Region:
    """Return the region that a test allows, given draws inside it and a sample that ignores it."""
    refused, planes = ~allows(unconstrained.z, unconstrained.starts), list[Smooth]()
    while refused.any():
        # The middle of the sample is as good a place as any, and the start of its chain is known to be allowed.
        row = np.flatnonzero(refused)[np.count_nonzero(refused) // 2]
        start = unconstrained.starts[row]
        plane = _plane_between(allows, start, z[start], unconstrained.z[row])
        if len(planes) == MOST_PLANES or not _is_boundary(allows, plane, unconstrained, refused):
            return Region(tuple(planes), (allows,))
        planes.append(plane)
        refused &= plane(unconstrained.z) > 0
    return Region(tuple(planes))


def _plane_between(allows: Test, start: int, inside: Array, outside: Array) -> Smooth:
    """Return the tangent plane where the line between two points leaves the region."""
    path = outside - inside
    sideways = np.linalg.svd(path[None])[2][1:]
    origins = inside + PATCH * np.vstack([np.zeros_like(path), sideways])
    low, high = np.zeros(len(origins)), np.ones(len(origins))
    for _ in range(HALVINGS):
        middle = (low + high) / 2
        is_inside = allows(origins + middle[:, None] * path, np.full(len(origins), start))
        low, high = np.where(is_inside, (middle, high), (low, middle))
    normal = (low[1:] - low[0]) / PATCH @ sideways - path / (path @ path)
    normal /= np.linalg.norm(normal)
    return Smooth.plane(-float(normal @ (inside + low[0] * path)), normal)


def _is_boundary(allows: Test, plane: Smooth, sample: Simulated, refused: Array) -> bool:
    """Say whether all beyond a plane is refused, and the allowed draws that are nearest it can reach it."""
    distance = plane(sample.z)
    nearest = np.argsort(np.where(refused | (distance < 0), np.inf, distance))[:CHECKED]
    on_plane, starts = sample.z[nearest] - distance[nearest, None] * plane.slope, sample.starts[nearest]
    beyond = np.flatnonzero(distance < -MARGIN)[:CHECKED]
    return bool(
        len(beyond)
        and not allows(sample.z[beyond], sample.starts[beyond]).any()
        and not allows(on_plane - MARGIN * plane.slope, starts).any()
        and allows(on_plane + MARGIN * plane.slope, starts).mean() > 0.1
    )
