"""A copula as a few common factors, given which the terms are independent.

Each term is a monotone function of its latent variable

    Y_i = stretch(f) · (location_i(f) + residual_i · e_i),

for standard normal scores f and independent noise e. Arrays here have a row per draw.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import special

from postmarg.core.types import Array
from postmarg.sums.copulas.archimedean import Archimedean
from postmarg.sums.copulas.base import Copula
from postmarg.sums.copulas.gaussian import Gaussian
from postmarg.sums.copulas.student import StudentT

NO_RESIDUAL = 1e-150  # stands for zero, and can still be divided by
MOST_STEERED = 32  # factors that importance sampling moves. Fitting more adds more noise than it removes


@dataclass(frozen=True, eq=False)
class State:
    """What the terms share in each draw."""

    factors: Array
    stretch: Array


class Common(ABC):
    """The `count` factors of a copula. The first `steered` of them carry the sum's tails."""

    count: int
    residuals: Array
    has_normal_noise = True  # or else it follows Gumbel's law of maxima

    @property
    def steered(self) -> int:
        """How many factors importance sampling moves."""
        return min(self.count, MOST_STEERED)

    @abstractmethod
    def state(self, scores: Array) -> State:
        """Return what the terms share, from the factors' normal scores."""

    @abstractmethod
    def locations(self, state: State, rows: Array) -> Array:
        """Return the location of some terms in each draw."""

    def latent(self, values: Array) -> Array:
        """Return Y from link values. It rises with them."""
        return values

    def link_values(self, latent: Array) -> Array:
        """Invert `latent`."""
        return latent

    def noise(self, rng: np.random.Generator, shape: tuple[int, int]) -> Array:
        """Draw e."""
        return rng.standard_normal(shape) if self.has_normal_noise else -np.log(rng.standard_exponential(shape))

    def noise_quantile(self, signed_tail: Array) -> Array:
        """Return e from its smaller tail, which is negative if that is the lower one."""
        tail = np.abs(signed_tail)
        if self.has_normal_noise:
            return np.copysign(special.ndtri(tail), signed_tail)
        return -np.log(np.where(signed_tail > 0, -np.log1p(-tail), -np.log(tail)))


class Elliptical(Common):
    """A Gaussian copula, or a t copula. There the first factor is the normal score of the χ² variable."""

    def __init__(self, loadings: Array, residuals: Array, student: StudentT | None) -> None:
        self.loadings, self.residuals, self.student = loadings, np.maximum(residuals, NO_RESIDUAL), student
        self.count = loadings.shape[1] + (student is not None)

    def state(self, scores: Array) -> State:
        if self.student is None:
            return State(scores, np.ones(len(scores)))
        return State(scores[:, 1:], self.student.mixing_scale(scores[:, 0]))

    def locations(self, state: State, rows: Array) -> Array:
        return state.factors @ self.loadings[rows].T

    def latent(self, values: Array) -> Array:
        return values if self.student is None else self.student.t.from_link("normal", values)

    def link_values(self, latent: Array) -> Array:
        return latent if self.student is None else self.student.t.to_link("normal", latent)


class Frailty(Common):
    """An Archimedean copula: Y = −log ψ⁻¹(U) = log Z − log E, for the frailty Z and a standard exponential E."""

    has_normal_noise = False

    def __init__(self, copula: Archimedean, n: int) -> None:
        self.copula, self.count, self.residuals = copula, copula.frailty_uniforms, np.ones(n)

    def state(self, scores: Array) -> State:
        return State(self.copula.log_frailty_from_logs(special.log_ndtr(scores.T))[:, None], np.ones(len(scores)))

    def locations(self, state: State, rows: Array) -> Array:
        return np.tile(state.factors, len(rows))

    def latent(self, values: Array) -> Array:
        return -self.copula.log_inverse(values)

    def link_values(self, latent: Array) -> Array:
        return self.copula.log_psi(-latent)


class Opaque(Common):
    """A copula of unknown structure. All its random numbers count as factors."""

    def __init__(self, copula: Copula, n: int) -> None:
        self.copula, self.count, self.residuals = copula, copula.uniforms_needed(n), np.full(n, NO_RESIDUAL)

    def state(self, scores: Array) -> State:
        return State(self.copula.from_scores(scores.T).values.T, np.ones(len(scores)))

    def locations(self, state: State, rows: Array) -> Array:
        return np.ascontiguousarray(state.factors[:, rows])


def common_of(copula: Copula, sizes: Array) -> Common:
    """Return the factors of a copula that is not reflected. `sizes` says roughly how much each term matters."""
    if isinstance(copula, Archimedean):
        return Frailty(copula, len(sizes))
    if not isinstance(copula, Gaussian | StudentT):
        return Opaque(copula, len(sizes))
    loadings, residuals = copula.factors(len(sizes)).split
    return Elliptical(_rotated(loadings, sizes), residuals, copula if isinstance(copula, StudentT) else None)


def _rotated(loadings: Array, sizes: Array) -> Array:
    """Turn the factors so that the first raises the sum fastest, and the others follow by importance."""
    if not loadings.shape[1]:
        return loadings
    sized = loadings * (sizes / sizes.max() if sizes.any() else sizes + 1)[:, None]
    variances, axes = np.linalg.eigh(sized.T @ sized)
    turned = loadings @ np.linalg.qr(np.column_stack([sized.sum(axis=0), axes[:, np.argsort(-variances)]]))[0]
    return turned[:, np.abs(turned).max(axis=0) > 1e-12]
