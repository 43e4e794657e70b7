"""Learn a stored column, such as H0 or σ8, as a function of the sampled parameters."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from postmarg.core.support import Support
from postmarg.core.types import Array
from postmarg.posterior.scores.surrogate.form import Smooth
from postmarg.posterior.scores.surrogate.frame import Frame, robust_regression, whitening
from postmarg.posterior.scores.surrogate.marquardt import size_of
from postmarg.posterior.scores.surrogate.polynomial import monomials
from postmarg.posterior.scores.surrogate.search import Fitted, grown

# Held-out errors, in standard deviations of the column. Noise of the second size widens a density by a part in 2,000.
ENOUGH, LARGEST_ERROR = 5e-4, 0.03
MOST_UNITS = 24  # each is evaluated at every simulated draw
SCREENED_DRAWS = 4000
# An input counts if its terms in a quadratic explain this many times what chance would. A misfit is not independent
# noise, so that is far past the usual limits of an F statistic.
RELEVANT = 6.0
LEAST_RELEVANT = 1e-5  # and this share of the column's standard deviation, since rounding explains less
HIDDEN_INPUT = 8.0  # a z-score of the correlation between the residuals and an input that was left out
LOG_IF_BETTER = 0.7  # a ratio of a quadratic's errors


@dataclass(frozen=True, eq=False)
class Column:
    """y = φ(z), or exp φ(z).

    Attributes
    ----------
    error : float
        The held-out error, as a share of the column's standard deviation.
    misses : ndarray
        At each of the posterior's draws, the held-out residual on the scale of φ.
    """

    function: Smooth
    is_log: bool
    error: float
    misses: Array

    def __call__(self, z: Array) -> Array:
        return np.exp(self.function(z)) if self.is_log else self.function(z)

    def slope(self, y: Array) -> Array:
        """Return dy / dφ."""
        return y if self.is_log else np.ones_like(y)

    def score(self, y: Array, score: Array) -> Array:
        """Turn score samples for φ into score samples for y."""
        return (score - 1) / y if self.is_log else score

    def walls(self, support: Support) -> list[Smooth]:
        """Return a function for each bound that it could cross, which is positive inside that."""
        return [
            self.function.rescaled(sign, -sign * (np.log(end) if self.is_log else end))
            for sign, end in ((1, support.lower), (-1, support.upper))
            if np.isfinite(end) and (end > 0 or not self.is_log)
        ]


@dataclass(frozen=True, eq=False)
class Learner:
    """The posterior's draws in a frame. Only the rows `distinct` are fitted."""

    frame: Frame
    z: Array
    distinct: Array

    @cached_property
    def _w(self) -> Array:
        return self.frame.scaled(self.z)

    @cached_property
    def _quadratic(self) -> tuple[Array, Array, Array, list[Array]]:
        """Some rows, their monomials in w, the inverse of their Gram matrix, and the monomials that hold each input."""
        size, rows = len(self._w), self.distinct[:: -(-len(self.distinct) // SCREENED_DRAWS)]
        design = monomials(self._w[:, rows].T, 2)
        gram = design @ design.T
        holds = monomials(1 - np.eye(size), 2) == 0
        return rows, design, linalg.inv(gram + 1e-12 * np.diag(gram.diagonal())), list(map(np.flatnonzero, holds.T))

    def __call__(self, y: Array) -> Column:
        """Return the best function for a column's values, however poor."""
        own = y[self.distinct]
        if np.ptp(own) == 0:
            return Column(Smooth.plane(own[0], np.zeros(len(self._w))), False, 0.0, y - own[0])
        target, (inputs, error) = y, self._screened(y)
        if y.min() > 0 and (in_logs := self._screened(np.log(y)))[1] < LOG_IF_BETTER * error:
            target, inputs = np.log(y), in_logs[0]
        centre, unit = float(target[self.distinct].mean()), float(target[self.distinct].std())
        function, fit = self._fitted((target - centre) / unit, inputs)
        # A weak input can hide behind the quadratic's misfit, and shows once that is gone.
        z_scores = np.abs(np.corrcoef(self._w[:, self.distinct], fit.residuals)[-1, :-1]) * np.sqrt(len(own))
        if fit.error > ENOUGH and (more := (z_scores > HIDDEN_INPUT) & ~inputs).any():
            function, fit = self._fitted((target - centre) / unit, inputs | more)
        misses = (target - centre) / unit - function(self.z)
        error = float(np.sqrt(np.mean(misses[self.distinct] ** 2)))
        misses[self.distinct] = fit.held_out
        return Column(function.rescaled(unit, centre), target is not y, max(error, fit.error), misses * unit)

    def _screened(self, y: Array) -> tuple[Array, float]:
        """Return which inputs a quadratic needs, by Wald's test of all the terms of each, and its relative error."""
        rows, design, inverse, groups = self._quadratic
        target = (y[rows] - y[rows].mean()) / (y[rows].std() or 1.0)
        found = inverse @ (design @ target)
        residuals = target - found @ design
        explained = np.array([found[own] @ np.linalg.solve(inverse[np.ix_(own, own)], found[own]) for own in groups])
        needed = explained > max(RELEVANT * len(groups[0]) * residuals.var(), len(rows) * LEAST_RELEVANT**2)
        # Inputs that nearly repeat each other can each be spared, but not all at once.
        if 0 < needed.sum() < len(needed):
            fewer = monomials(self._w[needed][:, rows].T, 2)
            if size_of(target - robust_regression(fewer, target) @ fewer) < 2 * residuals.std() + LEAST_RELEVANT:
                return needed, float(residuals.std())
        return np.ones_like(needed), float(residuals.std())

    def _fitted(self, target: Array, inputs: Array) -> tuple[Smooth, Fitted[Smooth]]:
        """Fit in the whitened coordinates of some inputs. Return the result as a function of z, and the fit."""
        centre, root = whitening(self._w[inputs][:, self.distinct])
        inverse = np.linalg.inv(root)
        matrix, shift = self.frame.root[:, inputs] @ inverse, (self.frame.centre[inputs] - centre) @ inverse
        own, start = self.z[self.distinct] @ matrix + shift, Smooth.plane(0.0, np.zeros(len(root)))
        fit = grown(start, own, target[self.distinct], ENOUGH, MOST_UNITS)
        return fit.form.after(matrix, shift), fit
