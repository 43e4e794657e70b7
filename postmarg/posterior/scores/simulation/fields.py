"""Score samples inside walls, for any smooth function of z.

A field v with v · ∇φ = 1 gives the score sample h = v · ∇ log q + div v, provided that it runs along every wall that it
meets. Let N hold the gradients of the walls, and let each s_k vanish at wall k and grow quickly away from it. Then

    M = I − Nᵀ C N,        C = (N Nᵀ + diag s)⁻¹,

leaves a vector alone far from the walls, and on a wall removes the part that crosses it. The field is v = m / B, with
m = M ∇φ and B = ∇φ · m. For a normal law far from its walls, h then has no noise. A quantity's own bound drops out of
v, as it must. With Z = M ∇ log q + div M, the Hessian H of φ, and the derivative T of m along itself,

    h = (Z · ∇φ + tr MH) / B − (∇φ · T + mᵀ H m) / B²,

and each element of Z − m h − T / B has mean zero given φ, and so is a control. A wall with s = 0 fixes a quantity.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from postmarg.core.threads import side_by_side
from postmarg.core.types import Array
from postmarg.posterior.scores.simulation.hamiltonian import Simulated
from postmarg.posterior.scores.surrogate.form import Smooth

AT_ONCE = 4096  # draws, whose tables then stay in cache
NEAR = 0.3  # sds. A wall that no draw comes nearer to has too little density on it to matter
LARGEST_LOG = 30.0  # of s, at which a wall has long ceased to count
FITTED_ONE_IN, FEWEST_FITTED = 8, 4096  # draws that combine the controls
TREND_DEGREE, VARYING_DEGREE = 6, 2  # in a normal score: of the trend in h, and of the controls' coefficients
OUTLYING = 4.0  # medians of the controls' squared length, beyond which a draw counts less in that fit
LEAST_SLOPE = 1e-2  # of the median of |∇φ|². Where that vanishes, h has no variance
LEAST_ROOM = 1e-7  # of s. Beside a quantity's own wall, h is a difference of terms as large as its inverse


@dataclass(frozen=True, eq=False)
class _Surface:
    """A function at some points: its gradients, and the parts of its Hessians."""

    gradient: Array
    bends: Array
    directions: Array

    @classmethod
    def of(cls, function: Smooth, z: Array) -> "_Surface":
        return cls(*function.derivatives(z), function.directions)

    def hessian_times(self, vectors: Array) -> Array:
        return (self.bends * (vectors @ self.directions)) @ self.directions.T


@dataclass(frozen=True, eq=False)
class _Part:
    """M at some draws. The walls are the planes, whose normals are `flat`, and then the `curved` ones."""

    z: Array
    gradient: Array
    flat: Array
    curved: list[_Surface]
    rooms: Array  # s
    widening: Array  # its derivative

    def across(self, vectors: Array) -> Array:
        """Return N v."""
        return np.column_stack([vectors @ self.flat.T, *(_dot(wall.gradient, vectors) for wall in self.curved)])

    def combined(self, amounts: Array) -> Array:
        """Return Nᵀ a."""
        total = amounts[:, : len(self.flat)] @ self.flat
        for k, wall in enumerate(self.curved, len(self.flat)):
            total += amounts[:, k, None] * wall.gradient
        return total

    def across_fixed(self, columns: Array) -> Array:
        """Return N W for a fixed matrix W, shaped (draws, walls, columns)."""
        flat = np.broadcast_to(self.flat @ columns, (len(self.z), len(self.flat), columns.shape[1]))
        return np.concatenate([flat, *((wall.gradient @ columns)[:, None] for wall in self.curved)], axis=1)

    @cached_property
    def inverse(self) -> Array:
        """C."""
        of_curved = (self.across(wall.gradient)[..., None] for wall in self.curved)
        gram, each = np.concatenate([self.across_fixed(self.flat.T), *of_curved], axis=2), range(self.rooms.shape[1])
        gram[:, each, each] += self.rooms + 1e-14
        return np.linalg.inv(gram)

    def solved(self, amounts: Array) -> Array:
        """Return C a."""
        return np.einsum("nkl,nl->nk", self.inverse, amounts)

    def trace(self, surface: _Surface) -> Array:
        """Return tr MH."""
        crossing = self.across_fixed(surface.directions)
        lost = np.einsum("nkh,nkh->nh", crossing, self.inverse @ crossing)
        return _dot(surface.bends, np.sum(surface.directions**2, axis=0) - lost)

    @cached_property
    def drift(self) -> Array:
        """Z."""
        amounts = self.widening * (1 - self.rooms * np.einsum("nkk->nk", self.inverse))
        pulled = self.gradient.copy()
        for k, wall in enumerate(self.curved, len(self.flat)):
            amounts[:, k] -= self.trace(wall)
            pulled -= wall.hessian_times(self.combined(self.inverse[:, k]))
        return pulled + self.combined(self.solved(amounts - self.across(pulled)))

    def scores(self, function: Smooth) -> tuple[Array, Array]:
        """Return h and |∇φ|², a row each, and the controls."""
        own = _Surface.of(function, self.z)
        removed = self.solved(self.across(own.gradient))
        m = own.gradient - self.combined(removed)
        # N m equals s · removed, which is exact where the difference above has lost its digits.
        bent, amounts = own.hessian_times(m), self.widening * self.rooms * removed**2
        turned = bent.copy()
        for k, wall in enumerate(self.curved, len(self.flat)):
            turned -= removed[:, k, None] * (of_wall := wall.hessian_times(m))
            amounts[:, k] -= _dot(m, of_wall)
        turned += self.combined(self.solved(amounts - self.across(turned)))
        rate, trace = _dot(own.gradient, m), 0 if function.is_plane else self.trace(own)
        h = (_dot(self.drift, own.gradient) + trace - (_dot(own.gradient, turned) + _dot(m, bent)) / rate) / rate
        controls = self.drift - m * h[:, None] - turned / rate[:, None]
        return np.array([h, _dot(own.gradient, own.gradient)]), controls


def _dot(left: Array, right: Array) -> Array:
    return np.einsum("nj,nj->n", left, right)


def _unit(function: Smooth, z: Array) -> Smooth:
    """Scale a function to have gradients of about unit length, so that its value is a distance in sds."""
    some = z[:: len(z) // AT_ONCE + 1]
    return function.rescaled(1 / float(np.median(np.linalg.norm(function.derivatives(some)[0], axis=1))), 0)


def reached(walls: Sequence[Smooth], z: Array) -> list[Smooth]:
    """Return the walls that some draws come near."""
    return [wall for wall in walls if _unit(wall, z)(z).min() < NEAR]


@dataclass(frozen=True, eq=False)
class Fields:
    """M at every simulated draw."""

    parts: list[_Part]

    def scores(self, function: Smooth) -> tuple[Array, Array] | None:
        """Return score samples for a function, and a few rows of controls. None if it does not change steadily."""
        found = side_by_side(lambda part: part.scores(function), self.parts)
        h, slope = np.concatenate([rows for rows, _ in found], axis=1)
        if not (slope.min() > LEAST_SLOPE * np.median(slope) and np.isfinite(h).all()):
            return None
        step = int(np.clip(len(h) // FEWEST_FITTED, 1, FITTED_ONE_IN))
        some = [
            (part.z[::step], rows[0, ::step], own[::step]) for part, (rows, own) in zip(self.parts, found, strict=True)
        ]
        z, few, controls = map(np.concatenate, zip(*some, strict=True))
        combinations = _best_combinations(function(z), few, controls)
        return h, np.concatenate([combinations @ own.T for _, own in found], axis=1)

    def noise(self, function: Smooth, most: float) -> float:
        """Return roughly the variance that the controls leave in a standardised score sample, up to `most`."""
        if (found := self.scores(function)) is None:
            return most
        y = np.concatenate([function(part.z) for part in self.parts])
        design = np.vstack([np.polynomial.chebyshev.chebvander(2 * _levels(y) - 1, TREND_DEGREE).T, y, found[1]]).T
        return min(float(np.var(found[0] - design @ np.linalg.lstsq(design, found[0])[0]) * y.var()), most)


def fields_of(sample: Simulated, walls: Sequence[Smooth], held: Sequence[Smooth] = ()) -> Fields:
    """Return the fields that run along some walls, and along which the functions `held` stay fixed."""
    surfaces = [(_unit(own, sample.z), index < len(walls)) for index, own in enumerate([*walls, *held])]
    surfaces.sort(key=lambda pair: not pair[0].is_plane)
    distances = np.array([own(sample.z) * is_wall for own, is_wall in surfaces]).reshape(-1, len(sample.z)).T
    # The Stein kernel of a normal law, with a wall a sds away, is about 1 − exp(−a · distance). This s matches it.
    rates = distances.mean(axis=0)
    rooms = np.expm1(np.clip(rates * distances, LEAST_ROOM * (rates > 0), LARGEST_LOG))
    flat = np.array([own.slope for own, _ in surfaces if own.is_plane]).reshape(-1, sample.z.shape[1])
    parts = []
    for rows in (slice(start, start + AT_ONCE) for start in range(0, len(sample.z), AT_ONCE)):
        z = sample.z[rows]
        curved = [_Surface.of(own, z) for own, _ in surfaces if not own.is_plane]
        widening = rates * (rooms[rows] + 1) * (rates * distances[rows] < LARGEST_LOG)
        parts.append(_Part(z, sample.gradient[rows], flat, curved, rooms[rows], widening))
    return Fields(parts)


def _levels(y: Array) -> Array:
    return (np.argsort(np.argsort(y)) + 0.5) / len(y)


def _best_combinations(y: Array, h: Array, controls: Array) -> Array:
    """Regress h on the controls, with coefficients that are quadratic in y's normal score. Return those three rows."""
    normal_score = special.ndtri(_levels(y))
    powers, size = np.polynomial.hermite_e.hermevander(normal_score, TREND_DEGREE).T, controls.shape[1]
    lengths = _dot(controls, controls)
    design = np.vstack([(powers[: VARYING_DEGREE + 1, None] * controls.T).reshape(-1, len(y)), powers, y - y.mean()])
    weighted = design / np.maximum(lengths / (OUTLYING * np.median(lengths) + 1e-300), 1)
    gram = weighted @ design.T
    # The controls span one direction fewer than their number, so the ridge also settles that.
    ridge = 1e-8 * gram.diagonal() + 1e-8 * len(y) * (np.arange(len(gram)) < len(gram) - len(powers) - 1)
    found = np.linalg.solve(gram + np.diag(ridge + 1e-300), weighted @ h)
    return found[: (VARYING_DEGREE + 1) * size].reshape(-1, size)[: size - 1]
