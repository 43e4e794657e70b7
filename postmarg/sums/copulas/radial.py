"""The law of R = Σ ψ⁻¹(U_i) under an Archimedean copula.

R = Σ E_i / Z is independent of the shares E_i / Σ E_j (McNeil and Nešlehová), and

    density of log R:  rⁿ |ψ⁽ⁿ⁾(r)| / (n − 1)!,        P(R > r) = Σ_{k<n} rᵏ |ψ⁽ᵏ⁾(r)| / k!.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import interpolate, special

from postmarg.core.types import Array
from postmarg.sums.copulas.archimedean import Archimedean
from postmarg.sums.numerics.logs import log1mexp, log_sum

_LAGUERRE_POINTS, _LAGUERRE_WEIGHTS = special.roots_laguerre(32)
NODES = 257


@dataclass(frozen=True)
class Radial:
    """The law of log R for n terms."""

    copula: Archimedean
    n: int

    def pdf(self, log_r: Array) -> Array:
        """Return the density of log R."""
        return np.exp(_interpolated(self._log_pdf, log_r))

    def tail(self, log_r: Array, above: bool) -> Array:
        """Return P(log R > log_r), or its complement."""
        return np.exp(_interpolated(self._log_above if above else self._log_below, log_r))

    def _log_pdf(self, log_r: Array) -> Array:
        return self.n * log_r + self.copula.log_derivative(self.n, log_r) - special.gammaln(self.n)

    def _log_above(self, log_r: Array) -> Array:
        terms = [k * log_r + self.copula.log_derivative(k, log_r) - special.gammaln(k + 1) for k in range(1, self.n)]
        return np.minimum(log_sum(np.stack([self.copula.log_psi(log_r), *terms])), 0)

    def _log_below(self, log_r: Array) -> Array:
        value = log1mexp(self._log_above(log_r))
        # Where the subtraction has lost its digits, the density is nearly exponential: integrate it directly.
        far = ~(value > -9)
        at = log_r[far]
        rate = (self._log_pdf(at) - self._log_pdf(at - 1e-3)) / 1e-3
        terms = self._log_pdf(at - _LAGUERRE_POINTS[:, None] / rate)
        value[far] = log_sum(terms + (_LAGUERRE_POINTS + np.log(_LAGUERRE_WEIGHTS))[:, None]) - np.log(rate)
        return value


def _interpolated(log_function: Callable[[Array], Array], at: Array) -> Array:
    """Evaluate a smooth and costly function at many points through a spline, if that is verified to be accurate."""
    if at.size > 2 * NODES and np.ptp(at) > 1e-6:
        nodes = np.linspace(at.min(), at.max(), NODES)
        values = log_function(nodes)
        if np.isfinite(values).all():
            coarse = interpolate.CubicSpline(nodes[::2], values[::2])
            # Halving the step divides the error by 16.
            if np.abs(coarse(nodes[1::2]) - values[1::2]).max() < 1e-6:
                return interpolate.CubicSpline(nodes, values)(at)
    return log_function(at)
