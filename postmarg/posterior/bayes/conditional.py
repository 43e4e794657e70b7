"""The posterior density far beyond the draws, by conditional Monte Carlo.

Shift each draw along v = Cov(u, x) / Var(x) until x = s. For any density q of x,

    f(s) = E[ q(x) p(u + (s − x) v) / p(u) ],

which needs the log density but not its constant. q is the estimated marginal.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from postmarg.core.batches import batch_mean, stderr_of
from postmarg.core.types import Array
from postmarg.posterior.inputs.draws import Draws, Variable
from postmarg.posterior.marginal.marginal import Marginal
from postmarg.posterior.tables.regression import cross_fit

CONTROLLED = 8  # coordinates whose Stein controls take the noise out of the weights
FEWEST_EFFECTIVE_TERMS = 100  # below this, the error of a mean of skewed terms is itself unknown
LARGEST_TERM = 0.04  # of their sum: about the share of one batch, whose spread could then not show it
SLOWEST_DECAY = 0.1  # per standard deviation, for a tail in which the density does not seem to fall
TAIL_NODES = (4, 8)  # of two quadrature rules, whose difference is the error
DRAWS_PER_COVARIANCE = 5  # effective draws for each entry of a covariance matrix that is to be matched
LEAST_UNIT = 1e-6  # of the widest coordinate: the quantity's own does not vary at all
# Linearity is tested on a few draws, moved by 3 standard deviations, to a tolerance that single precision meets.
PROBE_DRAWS, PROBE_SDS, PROBE_TOLERANCE = 64, 3, 1e-4
DEGENERATE = (
    "The null is so far out that a few slid draws carry the estimate, which is then probably too low. "
    "The evidence against the null is strong, but its size is not known: take more draws, or use bridge sampling."
)


@dataclass(frozen=True)
class LogValue:
    """A logarithm, its standard error, and any reason to doubt it."""

    value: float
    stderr: float
    doubt: str = ""


@dataclass(frozen=True, eq=False)
class ConditionalDensity:
    """The terms of that mean. `x` and every point are on the marginal's unconstrained scale."""

    draws: Draws
    position: Array
    x: Array
    direction: Array
    log_base: Array
    controls: list[Array]

    def log_terms(self, s: float) -> Array:
        """Return the log of each draw's estimate of f(s)."""
        shifted = self.position + np.outer(s - self.x, self.direction)
        terms = self._at(shifted)
        if not np.isfinite(terms.max()) or shifted.shape[1] == 1:
            return terms
        # Far out, the other coordinates have another mean and spread. Each half of the draws is
        # mapped onto the moments that the other half's weights reveal, if that evens the weights.
        first, second = np.array_split(np.arange(len(shifted)), 2)
        log_weights, log_volume = terms + np.log(self.draws.weights), np.zeros(len(shifted))
        matched = np.empty_like(shifted)
        for mine, other in ((first, second), (second, first)):
            matched[mine], log_volume[mine] = _moment_match(
                shifted[mine], shifted[other], special.softmax(log_weights[other])
            )
        evened = self._at(matched) + log_volume
        return max(terms, evened, key=lambda t: np.nan_to_num(-np.sum(special.softmax(t) ** 2), nan=-2))

    def _at(self, points: Array) -> Array:
        assert self.draws.log_density is not None
        log_terms = self.log_base + self.draws.log_density(points, self.draws.source_rows)
        return np.nan_to_num(log_terms, nan=-np.inf, neginf=-np.inf)

    def average(self, log_terms: Array) -> LogValue:
        """Return the log of the mean of the terms."""
        top, weights = log_terms.max(), self.draws.weights
        if not np.isfinite(top):
            return LogValue(-np.inf, np.inf, DEGENERATE)
        terms = np.exp(log_terms - top)
        shares = terms * weights / (terms @ weights)
        degenerate = 1 / (shares @ shares) < FEWEST_EFFECTIVE_TERMS or shares.max() > LARGEST_TERM
        if not degenerate:
            terms = terms - cross_fit(self.controls, terms - np.average(terms, weights=weights), weights)
        mean, deviations = batch_mean(terms, weights)
        return LogValue(
            float(top + np.log(mean)), float(stderr_of(deviations) / mean), DEGENERATE if degenerate else ""
        )

    def log_mass(self, near: float, far: float) -> LogValue:
        """Return the log of the mass between two points in a tail, `near` being the closer to the draws."""
        sign, step = np.sign(far - near), min(self.x.std() / 2, abs(far - near))
        start, onward = (special.logsumexp(self.log_terms(near + sign * t)) for t in (0, step))
        # Gauss–Legendre in 1 − exp(−rate · t), with a rate somewhat under that at which the density falls.
        rate = 0.5 * max((start - onward) / step, SLOWEST_DECAY / self.x.std())
        span = -np.expm1(-rate * abs(far - near))
        found = []
        for count in TAIL_NODES:
            nodes, weights = special.roots_sh_legendre(count)
            t = -np.log1p(-span * nodes) / rate
            terms = [
                self.log_terms(near + sign * at) + np.log(w * span / rate) + rate * at
                for at, w in zip(t, weights, strict=True)
            ]
            found.append(self.average(special.logsumexp(terms, axis=0)))
        return LogValue(
            found[1].value, float(np.hypot(found[1].stderr, found[1].value - found[0].value)), found[1].doubt
        )


def _moment_match(points: Array, sample: Array, weights: Array) -> tuple[Array, float]:
    """Apply the affine map that gives `sample` its weighted moments; return the points and log |det|.

    The map stays within the plane that the sample spans, so x remains at s.
    """
    mean, target, size = sample.mean(axis=0), weights @ sample, sample.shape[1] - 1
    if 1 / (weights @ weights) < DRAWS_PER_COVARIANCE * size**2:
        return points + (target - mean), 0.0
    unit = sample.std(axis=0) + LEAST_UNIT * sample.std(axis=0).max()
    _, spreads, axes = np.linalg.svd((sample - mean) / unit / np.sqrt(len(sample)), full_matrices=False)
    whiten, colour = (axes[:size] / unit).T / spreads[:size], spreads[:size, None] * axes[:size] * unit
    root = np.linalg.cholesky(np.atleast_2d(np.cov((sample @ whiten).T, aweights=weights)))
    return target + (points - mean) @ whiten @ root.T @ colour, float(np.log(np.diag(root)).sum())


def conditional_density(
    draws: Draws, variable: Variable, element: int, marginal: Marginal, control_weights: Array | float
) -> ConditionalDensity | None:
    """Prepare the estimator, if the log density is known and the quantity is linear in the coordinates.

    `control_weights` are those of the draws' `Source`.
    """
    if draws.log_density is None or (variable.coordinates[element] < 0 and variable.function is None):
        return None
    if variable.wraps_at is not None:
        return None
    position, gradient = draws.read(np.arange(draws.dimension))
    support, weights, rows = marginal.declared_support, draws.weights, draws.source_rows
    x = support.unconstrain(support.inside(marginal.draws))
    centred = x - np.average(x, weights=weights)
    direction = position @ (centred * weights) / (x @ (centred * weights))
    if variable.coordinates[element] < 0 and variable.function is not None:
        moved = (position.T[:PROBE_DRAWS] + PROBE_SDS * x.std() * direction)[:, draws.inputs_of(variable)]
        shift = support.unconstrain(variable.function(moved, rows[:PROBE_DRAWS])[:, element]) - x[:PROBE_DRAWS]
        if not np.allclose(shift, PROBE_SDS * x.std(), rtol=PROBE_TOLERANCE, atol=0):
            return None

    sd = position.std(axis=1)
    closest = np.argsort(-np.abs(direction) / sd)[:CONTROLLED]
    a = (position[closest] - position[closest].mean(axis=1, keepdims=True)) / sd[closest, None]
    g = gradient[closest] * sd[closest, None]
    controls = [g, (a[:, None] * g + np.eye(len(a))[..., None]).reshape(-1, len(x))]
    controls = [rows * control_weights for rows in controls]
    log_q = np.log(marginal.quietly("pdf", support.constrain(x)).value) + support.log_jacobian(x)
    return ConditionalDensity(draws, position.T, x, direction, log_q - draws.log_density(position.T, rows), controls)
