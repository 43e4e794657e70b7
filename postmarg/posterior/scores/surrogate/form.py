"""The two forms that are fitted: a smooth function, and a log density that cannot run away.

Both are built on the units t = a / √(1 + a²) for a = z W + b, which level off beyond the draws instead of growing.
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
NEW_BEND = 0.01  # the least prior sd in B and c, so that they can leave zero
LARGEST_LOG_STRETCH = 100.0  # so that a wild trial step does not overflow
TAIL_MARGIN = 0.5  # the least degrees of freedom of a heavy tail


def _slopes(t: Array) -> Array:
    """Return dt / da."""
    rest = 1 - t * t
    return rest * np.sqrt(rest)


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
        size, new = len(self.slope), max(units - len(self.heights), 0)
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
        arguments = z @ self.directions
        arguments += self.offsets
        lengths = arguments * arguments
        lengths += 1
        return np.divide(arguments, np.sqrt(lengths, out=lengths), out=arguments)

    def __call__(self, z: Array) -> Array:
        return self.level + z @ self.slope + self.units(z) @ self.heights

    def derivatives(self, z: Array) -> tuple[Array, Array]:
        """Return the gradients, and the bends c that make the Hessian W diag(c) Wᵀ."""
        t = self.units(z)
        slopes = _slopes(t) * self.heights
        return self.slope + slopes @ self.directions.T, -3 * t * np.sqrt(1 - t * t) * slopes

    def jacobian(self, z: Array, weights: Array) -> Array:
        """Return weight · ∂φ / ∂coefficient, a column per point."""
        t, out = self.units(z), np.empty((len(self.coefficients), len(z)), weights.dtype)
        self.fill_jacobian(z, t, _slopes(t) * self.heights, weights, out)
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
class _Parts:
    """log q within the reach; t; |r|² / 2; and the slopes of log q along z A + a + t B, and along log r."""

    log_q: Array
    t: Array
    square: Array
    pull: Array
    squeeze: Array


@dataclass(frozen=True, eq=False)
class LogDensity:
    """log q = φ(z) − ρ(|r|² / 2), with r = (z A + a + t B) exp(k t · c) and ρ(s) = log(1 + λ s) / λ.

    With no units and λ = 0 it is a normal law, and with λ > 0 Student's t. B bends it along a ridge, c narrows it
    into a funnel, and φ takes up what is not a sum of squares. Far from the draws t is constant, so the tails are
    those of a plain law. A is singular along a flat direction of a prior box, so beyond `reach` a normal tail is added,
    which keeps q proper whatever the fit finds.

    Attributes
    ----------
    smooth : Smooth
        φ, and the units t.
    root, shift, bends : ndarray
        A, which is lower triangular, a and B.
    funnel, narrowed : ndarray
        c, and k: how much each element of r shares in the funnel.
    tail : float or None
        λ, or None to hold it at zero.
    """

    smooth: Smooth
    root: Array
    shift: Array
    bends: Array
    funnel: Array
    narrowed: Array
    tail: float | None
    reach: float

    @cached_property
    def coefficients(self) -> Array:
        """All of them, flat. λ enters by its log."""
        tail = [] if self.tail is None else [np.log(self.tail)]
        triangle = self.root[np.tril_indices(len(self.root))]
        shape = [self.bends.ravel(), self.funnel, self.narrowed - 1, self.shift, triangle]
        return np.concatenate([self.smooth.coefficients, *shape, tail])

    @property
    def precisions(self) -> Array:
        """Those of the coefficients' priors. With heavy tails the slope has one too, as it tilts them."""
        (size, units), out = self.smooth.directions.shape, np.zeros(len(self.coefficients))
        out[1 : 1 + size] = self.tail is not None
        start = len(self.smooth.coefficients) + self.bends.size
        out[start : start + units + size] = 1
        if units:
            inputs, outputs = np.mean(self.smooth.directions**2, axis=1), np.mean(self.bends**2, axis=0)
            of_inputs = RELEVANCE / (inputs + LEAST_RELEVANCE * inputs.mean())
            of_outputs = RELEVANCE / (outputs + LEAST_RELEVANCE * outputs.mean() + NEW_BEND**2)
            own = np.concatenate([np.repeat(of_inputs, units), np.ones(2 * units), np.tile(of_outputs, units)])
            own = np.append(own, np.full(units, RELEVANCE / (np.mean(self.funnel**2) + NEW_BEND**2)))
            out[1 + size : 1 + size + len(own)] = own
        return out

    def with_coefficients(self, coefficients: Array) -> Self:
        """Return the log density with other coefficients."""
        units, size = self.bends.shape
        ends = np.cumsum([len(self.smooth.coefficients), self.bends.size, units, size, size, size * (size + 1) // 2])
        smooth, bends, funnel, narrowed, shift, triangle, log_tail = np.split(coefficients, ends)
        root = np.zeros((size, size))
        root[np.tril_indices(size)] = triangle
        tail = None if self.tail is None else float(np.clip(np.exp(log_tail[0]), 1e-9, heaviest_tail(size)))
        shape = root, shift, bends.reshape(-1, size), funnel, narrowed + 1
        return type(self)(self.smooth.with_coefficients(smooth), *shape, tail, self.reach)

    def with_units(self, units: int, rng: np.random.Generator) -> Self:
        """Add random units that change next to nothing, up to `units` in all."""
        new = rng.normal(0, NEW_HEIGHT, (max(units - len(self.bends), 0), len(self.root)))
        bends, funnel = np.vstack([self.bends, new]), np.pad(self.funnel, (0, len(new)))
        return replace(self, smooth=self.smooth.with_units(units, rng), bends=bends, funnel=funnel)

    def _parts(self, z: Array) -> _Parts:
        t = self.smooth.units(z)
        r, stretch = z @ self.root + t @ self.bends + self.shift, np.ones(1)
        if self.funnel.any():
            stretch = np.exp(np.minimum(np.outer(t @ self.funnel, self.narrowed), LARGEST_LOG_STRETCH))
            r *= stretch
        square = np.einsum("nj,nj->n", r, r) / 2
        drop, pull = square, -r
        if self.tail is not None:
            drop, pull = np.log1p(self.tail * square) / self.tail, pull / (1 + self.tail * square)[:, None]
        log_q = self.smooth.level + z @ self.smooth.slope + t @ self.smooth.heights - drop
        return _Parts(log_q, t, square, pull * stretch, pull * r)

    def _back(self, parts: _Parts) -> Array:
        """Return the slopes of log q along the units' arguments."""
        along_t = parts.pull @ self.bends.T + np.outer(parts.squeeze @ self.narrowed, self.funnel)
        return (along_t + self.smooth.heights) * _slopes(parts.t)

    def _excess(self, z: Array) -> Array:
        return np.maximum(np.sqrt(np.einsum("nj,nj->n", z, z)) - self.reach, 0)

    def __call__(self, z: Array) -> Array:
        return self._parts(z).log_q - self._excess(z) ** 2 / 2

    def with_gradient(self, z: Array) -> tuple[Array, Array]:
        """Return log q and its gradient, a row per point."""
        parts, excess = self._parts(z), self._excess(z)
        gradient = parts.pull @ self.root.T + self._back(parts) @ self.smooth.directions.T + self.smooth.slope
        if excess.any():
            gradient -= z * (excess / (excess + self.reach))[:, None]
        return parts.log_q - excess**2 / 2, gradient

    def jacobian(self, z: Array, weights: Array) -> Array:
        """Return weight · ∂ log q / ∂coefficient, a column per point."""
        parts, out = self._parts(z), np.empty((len(self.coefficients), len(z)), weights.dtype)
        self.smooth.fill_jacobian(z, parts.t, self._back(parts), weights, out)
        if self.tail is not None:
            scaled = self.tail * parts.square
            out[-1] = weights * (np.log1p(scaled) - scaled / (1 + scaled)) / self.tail
        tables = z, parts.t, parts.pull * weights[:, None], parts.squeeze * weights[:, None]
        z, t, pull, squeeze = (np.ascontiguousarray(table.T, weights.dtype) for table in tables)
        start = len(self.smooth.coefficients)
        _outer(t, pull, out[start : (start := start + self.bends.size)])
        for rows in (t * (self.narrowed @ squeeze), squeeze * (self.funnel @ t), pull):
            out[start : (start := start + len(rows))] = rows
        for j, row in enumerate(z):
            np.multiply(row, pull[: j + 1], out=out[start : (start := start + j + 1)])
        return out


def heaviest_tail(size: int) -> float:
    """Return the largest λ that is allowed. A t law has λ = 2 / (ν + dimension)."""
    return 2 / (size + TAIL_MARGIN)
