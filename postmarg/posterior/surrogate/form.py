"""The two forms that are fitted: a smooth function, and a log density that cannot run away.

Both are built on t = tanh(z W + b), whose units level off beyond the draws instead of growing as powers do.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from postmarg.core.types import Array

NEW_UNIT = 1.0  # the sd of a new unit's argument, and of its offset: bent over the draws, but not yet a step
NEW_HEIGHT = 1e-3  # of its effect, which at zero would leave its W with no slope to follow
# Most parameters play no part in the bends. So the prior on each one's row of W, and column of B, follows its present
# size (automatic relevance determination), with this strength, and down to this share of the mean square.
RELEVANCE, LEAST_RELEVANCE = 2.0, 3e-3
NEW_BEND = 0.01  # the least prior sd in B, so that it can leave zero
TAIL_MARGIN = 0.5  # the least degrees of freedom of a heavy tail


def _outer(left: Array, right: Array, out: Array) -> None:
    np.multiply(left[:, None], right, out=out.reshape(len(left), len(right), left.shape[1]))


@dataclass(frozen=True, eq=False)
class Smooth:
    """φ(z) = level + z · slope + t · heights. With no units it is a plane."""

    level: float
    slope: Array
    directions: Array
    offsets: Array
    heights: Array

    @classmethod
    def plane(cls, level: float, slope: Array) -> Self:
        """Return level + z · slope."""
        return cls(level, slope, np.empty((len(slope), 0)), np.empty(0), np.empty(0))

    @property
    def is_plane(self) -> bool:
        """Whether it has no units."""
        return not len(self.heights)

    @cached_property
    def coefficients(self) -> Array:
        """All of them, flat."""
        return np.concatenate([[self.level], self.slope, self.directions.ravel(), self.offsets, self.heights])

    @property
    def precisions(self) -> Array:
        """Those of the coefficients' priors. Only the units have any."""
        return 1.0 * (np.arange(len(self.coefficients)) > len(self.slope))

    def with_coefficients(self, coefficients: Array) -> Self:
        """Return the function with other coefficients."""
        size, units = self.directions.shape
        slope, directions, offsets, heights = np.split(coefficients[1:], np.cumsum([size, size * units, units]))
        return type(self)(coefficients[0], slope, directions.reshape(size, units), offsets, heights)

    def with_units(self, units: int, rng: np.random.Generator) -> Self:
        """Add random units that change next to nothing, up to `units` in all."""
        size, new = len(self.slope), units - len(self.heights)
        return replace(
            self,
            directions=np.hstack([self.directions, rng.normal(0, NEW_UNIT / size**0.5, (size, new))]),
            offsets=np.append(self.offsets, rng.normal(0, NEW_UNIT, new)),
            heights=np.append(self.heights, rng.normal(0, NEW_HEIGHT, new)),
        )

    def after(self, matrix: Array, shift: Array) -> Self:
        """Return the function z ↦ φ(z @ matrix + shift)."""
        level, offsets = self.level + shift @ self.slope, self.offsets + shift @ self.directions
        return type(self)(level, matrix @ self.slope, matrix @ self.directions, offsets, self.heights)

    def rescaled(self, factor: float, shift: float) -> Self:
        """Return factor · φ + shift."""
        return replace(
            self, level=factor * self.level + shift, slope=factor * self.slope, heights=factor * self.heights
        )

    def units(self, z: Array) -> Array:
        """Return t, a row for each row of z."""
        return np.tanh(z @ self.directions + self.offsets)

    def __call__(self, z: Array) -> Array:
        return self.level + z @ self.slope + self.units(z) @ self.heights

    def derivatives(self, z: Array) -> tuple[Array, Array]:
        """Return the gradients, and the bends c that make the Hessian W diag(c) Wᵀ."""
        t = self.units(z)
        slopes = (1 - t * t) * self.heights
        return self.slope + slopes @ self.directions.T, -2 * t * slopes

    def jacobian(self, z: Array, weights: Array) -> Array:
        """Return weight · ∂φ / ∂coefficient, a column per point."""
        t, out = self.units(z), np.empty((len(self.coefficients), len(z)), weights.dtype)
        self.fill_jacobian(z, t, (1 - t * t) * self.heights, weights, out)
        return out

    def fill_jacobian(self, z: Array, t: Array, back: Array, weights: Array, out: Array) -> None:
        """Write the Jacobian of any function of φ and t, whose slopes along the units' arguments are `back`."""
        z, t, back = (np.ascontiguousarray(table.T, weights.dtype) for table in (z, t, back))
        back *= weights
        ends = np.cumsum([1, len(z), self.directions.size, len(t), len(t)])
        out[0], out[1 : ends[1]], out[ends[2] : ends[3]], out[ends[3] : ends[4]] = (
            weights,
            z * weights,
            back,
            t * weights,
        )
        _outer(z, back, out[ends[1] : ends[2]])


@dataclass(frozen=True, eq=False)
class LogDensity:
    """log q = φ(z) − ρ(|r|² / 2), with r = z A + a + t B and ρ(s) = log(1 + λ s) / λ.

    With no units and λ = 0 it is a normal law, and with λ > 0 Student's t. B bends it along a ridge, and φ takes
    up what is not a sum of squares. Far from the draws t is constant, so the tails are those of the plain law. A is
    singular along a flat direction of a prior box, so beyond `reach` a normal tail is added, which keeps q proper
    whatever the fit finds.

    Attributes
    ----------
    smooth : Smooth
        φ, and the units t.
    root, shift, bends : ndarray
        A, which is lower triangular, a and B.
    tail : float or None
        λ, or None to hold it at zero.
    """

    smooth: Smooth
    root: Array
    shift: Array
    bends: Array
    tail: float | None
    reach: float

    @cached_property
    def coefficients(self) -> Array:
        """All of them, flat. λ enters by its log."""
        tail = [] if self.tail is None else [np.log(self.tail)]
        triangle = self.root[np.tril_indices(len(self.root))]
        return np.concatenate([self.smooth.coefficients, self.bends.ravel(), self.shift, triangle, tail])

    @property
    def precisions(self) -> Array:
        """Those of the coefficients' priors. With heavy tails the slope has one too, as it tilts them."""
        (size, units), out = self.smooth.directions.shape, np.zeros(len(self.coefficients))
        out[1 : 1 + size] = self.tail is not None
        if units:
            inputs, outputs = np.mean(self.smooth.directions**2, axis=1), np.mean(self.bends**2, axis=0)
            of_inputs = RELEVANCE / (inputs + LEAST_RELEVANCE * inputs.mean())
            of_outputs = RELEVANCE / (outputs + LEAST_RELEVANCE * outputs.mean() + NEW_BEND**2)
            own = np.concatenate([np.repeat(of_inputs, units), np.ones(2 * units), np.tile(of_outputs, units)])
            out[1 + size : 1 + size + len(own)] = own
        return out

    def with_coefficients(self, coefficients: Array) -> Self:
        """Return the log density with other coefficients."""
        size = len(self.root)
        ends = np.cumsum([len(self.smooth.coefficients), self.bends.size, size, size * (size + 1) // 2])
        smooth, bends, shift, triangle, log_tail = np.split(coefficients, ends)
        root = np.zeros((size, size))
        root[np.tril_indices(size)] = triangle
        tail = None if self.tail is None else float(np.clip(np.exp(log_tail[0]), 1e-9, heaviest_tail(size)))
        return type(self)(self.smooth.with_coefficients(smooth), root, shift, bends.reshape(-1, size), tail, self.reach)

    def with_units(self, units: int, rng: np.random.Generator) -> Self:
        """Add random units that change next to nothing, up to `units` in all."""
        new = rng.normal(0, NEW_HEIGHT, (units - len(self.bends), len(self.root)))
        return replace(self, smooth=self.smooth.with_units(units, rng), bends=np.vstack([self.bends, new]))

    def _parts(self, z: Array) -> tuple[Array, Array, Array]:
        """Return log q within the reach, t, and ∂ log q / ∂r."""
        t = self.smooth.units(z)
        r = z @ self.root + t @ self.bends + self.shift
        drop = np.einsum("nj,nj->n", r, r) / 2
        if self.tail is not None:
            r /= (1 + self.tail * drop)[:, None]
            drop = np.log1p(self.tail * drop) / self.tail
        return self.smooth.level + z @ self.smooth.slope + t @ self.smooth.heights - drop, t, np.negative(r, out=r)

    def _back(self, t: Array, pull: Array) -> Array:
        return (pull @ self.bends.T + self.smooth.heights) * (1 - t * t)

    def _excess(self, z: Array) -> Array:
        return np.maximum(np.sqrt(np.einsum("nj,nj->n", z, z)) - self.reach, 0)

    def __call__(self, z: Array) -> Array:
        return self._parts(z)[0] - self._excess(z) ** 2 / 2

    def with_gradient(self, z: Array) -> tuple[Array, Array]:
        """Return log q and its gradient, a row per point."""
        (log_q, t, pull), excess = self._parts(z), self._excess(z)
        gradient = pull @ self.root.T + self._back(t, pull) @ self.smooth.directions.T + self.smooth.slope
        if excess.any():
            gradient -= z * (excess / (excess + self.reach))[:, None]
        return log_q - excess**2 / 2, gradient

    def jacobian(self, z: Array, weights: Array) -> Array:
        """Return weight · ∂ log q / ∂coefficient, a column per point."""
        (_, t, pull), out = self._parts(z), np.empty((len(self.coefficients), len(z)), weights.dtype)
        self.smooth.fill_jacobian(z, t, self._back(t, pull), weights, out)
        if self.tail is not None:
            scaled = self.tail * np.sum((z @ self.root + t @ self.bends + self.shift) ** 2, axis=1) / 2
            out[-1] = weights * (np.log1p(scaled) - scaled / (1 + scaled)) / self.tail
        z, t, pull = (np.ascontiguousarray(table.T, weights.dtype) for table in (z, t, pull * weights[:, None]))
        start = len(self.smooth.coefficients)
        _outer(t, pull, out[start : (start := start + self.bends.size)])
        out[start : (start := start + len(pull))] = pull
        for j, row in enumerate(z):
            np.multiply(row, pull[: j + 1], out=out[start : (start := start + j + 1)])
        return out


def heaviest_tail(size: int) -> float:
    """Return the largest λ that is allowed. A t law has λ = 2 / (ν + dimension)."""
    return 2 / (size + TAIL_MARGIN)
