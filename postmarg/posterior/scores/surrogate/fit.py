"""Fit a surrogate q to the log density that was stored with the draws, or say why none will do."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from postmarg.core.support import Support
from postmarg.core.types import Array
from postmarg.posterior.inputs.draws import Draws
from postmarg.posterior.scores.surrogate import checks
from postmarg.posterior.scores.surrogate.checks import UnusableError
from postmarg.posterior.scores.surrogate.form import LogDensity
from postmarg.posterior.scores.surrogate.frame import Frame, best_frame
from postmarg.posterior.scores.surrogate.marquardt import typical
from postmarg.posterior.scores.surrogate.polynomial import Corrected
from postmarg.posterior.scores.surrogate.search import MOST_DIMENSIONS, best_surrogate, fewest_draws

LARGEST_VARIANCE = 0.5  # of q / p. The gain over the draws alone is at most about its inverse
LARGEST_LOG_RATIO = 7.0  # one draw in a million with so large a q / p already passes that variance
LARGEST_HELD_OUT = 3.0  # the same for a held-out residual, whose linearisation has by then failed
NEGLIGIBLE_MASS = 1e-4  # the lightest draws that hold this much lie far off, and are not fitted
MOST_FITTED = 30_000  # distinct draws. More would cost time, and add little to two thousand coefficients
IN_TAILS = 3.0  # times the error of a plain law in each direction. Set with benchmarks/calibration.py
AT_ONCE = 4096

TOO_MANY = "no surrogate fits {} dimensions, where the limit is {}. Pass gradients= or model= to do better"
NOT_FINITE = "the log density, or a parameter, is NaN or infinite at some draws. Drop those, as with discard="
TOO_FEW = "a surrogate in {} dimensions needs {:,} distinct draws, and there are {:,}. Run the chains longer"
NEVER_MOVED = "a parameter never moved, or is a sum of others. Leave it out"
UNEXPLAINED = (
    "the log density varies by about {:.1g} in a way that no surrogate in these {} parameters explains. If the run "
    "sampled others too, use chains that hold them all; otherwise it is too noisy or too rough, and needs more draws"
)


@dataclass(frozen=True, eq=False)
class Surrogate:
    """A fitted log density, and how it compares with the posterior's at each draw.

    Attributes
    ----------
    u, z : ndarray
        The draws: unconstrained, a row per coordinate; and in the frame, a row per draw.
    distinct, fitted : ndarray of int
        The draws that do not repeat the one before, and those of them that were used.
    ratios, held_out : ndarray
        q / p, up to a constant: as it is, and as it would be had that draw not been fitted.
    error : float
        The root mean square of the held-out log ratios.
    doubt : callable
        The further error of log q at points far from the draws.
    tail_doubt : float
        The relative error of any mass beyond them, where the true law may bend as the surrogate cannot know.
    """

    frame: Frame
    log_density: LogDensity | Corrected
    u: Array
    z: Array
    distinct: Array
    fitted: Array
    ratios: Array
    held_out: Array
    error: float
    doubt: Callable[[Array], Array]
    tail_doubt: float

    @cached_property
    def gradient(self) -> Array:
        """That of log q on the unconstrained scale at each draw, a row per coordinate."""
        along_z = _at_the_draws(self.log_density, self.z, self.distinct)[1]
        return self.frame.unconstrained_gradient(self.u, along_z)


def surrogate_of(draws: Draws) -> Surrogate:
    """Return the best surrogate, or raise `UnusableError`."""
    if draws.dimension > MOST_DIMENSIONS:
        raise UnusableError(TOO_MANY.format(draws.dimension, MOST_DIMENSIONS))
    u, log_p = unconstrained(draws)
    if not (np.isfinite(log_p).all() and np.isfinite(u).all()):
        raise UnusableError(NOT_FINITE)
    distinct = np.flatnonzero(np.append(True, (u[:, 1:] != u[:, :-1]).any(axis=0)))
    fitted = _worth_fitting(distinct, draws.weights)
    if len(fitted) < (needed := fewest_draws(draws.dimension)):
        raise UnusableError(TOO_FEW.format(draws.dimension, needed, len(fitted)))
    if np.ptp(u, axis=1).min() == 0:
        raise UnusableError(NEVER_MOVED)
    if fault := checks.before_fitting(u, log_p):
        raise UnusableError(fault, is_wrong=True)
    frame = best_frame(u[:, fitted], log_p[fitted], _supports(draws))
    z, target = frame.whitened(u), log_p - frame.log_stretch(u)
    target -= target[fitted].max()
    fit = best_surrogate(z[fitted], target[fitted], frame.tail)
    chains = np.searchsorted(np.cumsum(draws.chain_lengths), fitted, side="right")
    if fault := checks.of_the_chains(fit.residuals, chains):
        raise UnusableError(fault)
    if not fit.error**2 < LARGEST_VARIANCE or typical(fit.held_out) ** 2 > LARGEST_VARIANCE / 4:
        fault = checks.of_a_poor_fit(frame.scaled(z[fitted]), target[fitted], target[fitted] - fit.form(z[fitted]))
        raise UnusableError(fault or UNEXPLAINED.format(fit.error, draws.dimension), is_wrong=bool(fault))
    misses = _at_the_draws(fit.form, z, distinct)[0] - target
    misses -= np.median(misses[fitted])
    held_out = misses[distinct]
    held_out[np.searchsorted(distinct, fitted)] += fit.residuals - fit.held_out
    held_out = np.repeat(held_out, np.diff(distinct, append=len(z)))
    ratios = np.exp(np.minimum(misses, LARGEST_LOG_RATIO))
    if not np.average((ratios - 1) ** 2, weights=draws.weights) < LARGEST_VARIANCE:
        fault = checks.of_the_sign(u, log_p)
        raise UnusableError(fault or checks.of_the_worst(z, misses), is_wrong=bool(fault))
    held_out = np.exp(np.minimum(held_out, np.clip(misses, LARGEST_HELD_OUT, LARGEST_LOG_RATIO)))
    return Surrogate(
        frame,
        fit.form,
        u,
        z,
        distinct,
        fitted,
        ratios,
        held_out,
        fit.error,
        fit.doubt,
        min(IN_TAILS * fit.plain_error / np.sqrt(len(u)), 1),
    )


def unconstrained(draws: Draws) -> tuple[Array, Array]:
    """Return all the coordinates, and the log density on their scale."""
    assert draws.log_values is not None
    position, log_p = draws.read(np.arange(draws.dimension))[0], draws.log_values.astype(float)
    for block, start in zip(draws.blocks, draws.offsets, strict=False):
        for row, bounds in enumerate([] if block.bounds is None else block.bounds.tolist(), start):
            log_p += Support(*bounds).log_jacobian(position[row])
    return position, log_p


def _supports(draws: Draws) -> list[Support]:
    supports = [Support()] * draws.dimension
    for variable in draws.variables.values():
        for element in np.flatnonzero(variable.coordinates >= 0).tolist():
            supports[variable.coordinates[element]] = variable.sampled_support(element)
    return supports


def _worth_fitting(distinct: Array, weights: Array) -> Array:
    own = np.add.reduceat(weights, distinct)
    ordered = np.sort(own)
    heavy = distinct[own >= ordered[np.searchsorted(np.cumsum(ordered), NEGLIGIBLE_MASS * own.sum())]]
    return heavy[:: -(-len(heavy) // MOST_FITTED)]


def _at_the_draws(form: LogDensity | Corrected, z: Array, distinct: Array) -> tuple[Array, Array]:
    """Return log q and its gradient, evaluated once for each run of repeats."""
    parts = [form.with_gradient(z[rows]) for rows in np.array_split(distinct, len(distinct) // AT_ONCE + 1)]
    log_q, gradient = (np.concatenate(own) for own in zip(*parts, strict=True))
    repeats = np.diff(distinct, append=len(z))
    return np.repeat(log_q, repeats), np.repeat(gradient, repeats, axis=0)
