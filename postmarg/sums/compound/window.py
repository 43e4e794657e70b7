"""Where a tilted compound sum has its mass, by Chernoff's bound. The transform's grid is placed there."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from postmarg.core.logs import log_normal_pdf, log_sum
from postmarg.core.types import Array
from postmarg.sums.compound.counts import Count
from postmarg.sums.compound.discrete import Discrete
from postmarg.sums.compound.portfolio import Portfolio

LOG_OUTSIDE = -36.0  # of the mass left outside the window, on each side
_LADDER = 2.0 ** np.arange(-14, 10, 0.5)


@dataclass(frozen=True, eq=False)
class Sketch:
    """A coarse law of the claims up to a cut-off, which makes every tilt possible."""

    count: Count
    values: Array
    log_masses: Array

    def cumulant(self, theta: Array) -> Array:
        """Return K(θ) = log E[exp(θS); no claim is cut off]."""
        log_mass = log_sum(self.log_masses[:, None] + np.multiply.outer(self.values, theta))
        return np.where(log_mass > 700, np.inf, self.count.log_pgf(np.exp(np.clip(log_mass, -700, 700))))

    def tilt_towards(self, x: float, spare: float) -> float:
        """Return the mildest θ that brings x within reach of the tilted sum.

        The saddlepoint, which minimises K(θ) − θx, centres the sum on x. Stopping `spare`
        short of that minimum costs a few digits, and can shrink the window many times.
        """
        sizes = 2.0 ** np.arange(-16, 26) / max(self.values.max(), 1e-300)
        theta = np.concatenate([-sizes[::-1], [0], sizes])
        # Steeper tilts than this only underflow.
        theta = theta[theta * self.values.min() > -600]
        for _ in range(3):
            exponent = self.cumulant(theta) - theta * x
            best = int(np.argmin(exponent))
            found, theta = theta[best], np.linspace(theta[max(best - 1, 0)], theta[min(best + 1, len(theta) - 1)], 17)
        milder = found * np.append(1 - 2.0 ** -np.arange(0, 12, 0.25), 1)
        return float(milder[np.argmax(self.cumulant(milder) - milder * x <= exponent[best] + spare)])

    def bounds(self, theta: float, width: float) -> "Bounds":
        """Return Chernoff's bounds for the sum tilted by θ. `width` is a guess at its scale."""
        steps = np.concatenate([_LADDER / width, _LADDER[::2] / max(self.values.max(), 1e-300)])
        at, below, above = np.split(self.cumulant(theta + np.concatenate([[0], -steps, steps])), [1, 1 + len(steps)])
        return Bounds(steps, below - at, above - at)


@dataclass(frozen=True, eq=False)
class Bounds:
    """P(S ≥ x) ≤ exp(above − steps · x) and P(S ≤ x) ≤ exp(below + steps · x), for every step."""

    steps: Array
    below: Array
    above: Array

    def window(self) -> tuple[float, float]:
        """Return an interval that holds all but a negligible mass."""
        return max(np.max((LOG_OUTSIDE - self.below) / self.steps), 0), np.min((self.above - LOG_OUTSIDE) / self.steps)

    def outside(self, low: float, high: float) -> float:
        """Bound the mass outside [low, high)."""
        under = np.exp(np.min(self.below + self.steps * low)) if low > 0 else 0.0
        return float(min(under + np.exp(np.min(self.above - self.steps * high)), 1))


def sketch(portfolio: Portfolio, cut: float) -> Sketch:
    """Summarise the claims up to `cut` in at most a few hundred points."""
    claims = portfolio.claims
    if isinstance(claims, Discrete):
        values, masses = claims.values[claims.values <= cut], claims.probabilities[claims.values <= cut]
        if len(values) > 512:  # groups that widen geometrically, each at its mean
            starts = np.unique(np.geomspace(1, len(values), 512).astype(np.intp)) - 1
            values, masses = np.add.reduceat(values * masses, starts), np.add.reduceat(masses, starts)
            values = values / masses
        return Sketch(portfolio.count, values, np.log(masses))
    top = float(np.clip(claims.to_link("normal", np.array([cut]))[0], -37, claims.ladder.z[-1]))
    z = np.linspace(min(-10, top - 4), top, 321)
    log_masses = log_normal_pdf(z) + np.log(np.r_[0.5, np.ones(len(z) - 2), 0.5])
    log_masses += special.log_ndtr(top) - log_sum(log_masses)
    return Sketch(portfolio.count, np.minimum(claims.from_link("normal", z), cut), log_masses)
