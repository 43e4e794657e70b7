"""What the estimators ask of a margin."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import special

from postmarg.core.logs import LOG_HALF, log1mexp, log_normal_pdf
from postmarg.core.support import Support
from postmarg.core.types import Array

# How a copula hands over a uniform U without losing either tail: as Φ⁻¹(U), log U or log(1 − U).
Link = Literal["normal", "logcdf", "logsf"]


class Margin(ABC):
    """A continuous law. Its functions take arrays of any shape, and any real x.

    A subclass defines `from_link` and `to_link` for the links that are natural to it, and may
    pass the others on to `convert`. Margins with equal `key` have the same law.
    """

    name: str
    key: Hashable
    support: Support
    cost = 1.0  # of a call, relative to a closed form

    @abstractmethod
    def to_link(self, link: Link, x: Array) -> Array:
        """Return Φ⁻¹(F(x)), log F(x) or log(1 − F(x))."""

    @abstractmethod
    def from_link(self, link: Link, value: Array) -> Array:
        """Invert `to_link`."""

    @abstractmethod
    def logpdf(self, x: Array) -> Array:
        """Return log f(x)."""

    @abstractmethod
    def score(self, x: Array) -> Array:
        """Return (log f)′(x) inside the support."""

    @property
    @abstractmethod
    def mean(self) -> float:
        """E X, which may be infinite or NaN."""

    reach: tuple[float, float] = (-37.0, 37.0)  # the normal scores between which quantiles are accurate

    def slope(self, link: Link, value: Array, x: Array) -> Array:
        """Return d to_link / dx at x = from_link(value)."""
        rate = np.exp(self.logpdf(x) - (log_normal_pdf(value) if link == "normal" else value))
        return -rate if link == "logsf" else rate

    def tail(self, x: Array, upper: bool) -> Array:
        """Return P(X > x) if `upper`, and otherwise P(X ≤ x)."""
        return np.exp(self.to_link("logsf" if upper else "logcdf", x))

    def quantile(self, u: Array) -> Array:
        """Return F⁻¹(u)."""
        return self.from_link("normal", special.ndtri(u))

    @cached_property
    def spread(self) -> float:
        """Half the distance between the 16% and 84% quantiles."""
        return float(np.diff(self.from_link("normal", np.array([-1.0, 1.0])))[0] / 2)

    @cached_property
    def is_continuous(self) -> bool:
        """Whether the score accounts for every change in the log density. A kink passes; a jump does not."""
        x = self.ladder.x[np.abs(self.ladder.z) < 4]
        score, step = self.score(x), np.diff(x)
        unexplained = np.diff(self.logpdf(x)) - step * (score[1:] + score[:-1]) / 2
        return bool((np.abs(unexplained) < 0.01 + np.minimum(step * np.abs(np.diff(score)), 0.3)).all())

    @cached_property
    def ladder(self) -> "Ladder":
        """Quantiles at evenly spaced normal scores, as far out as they are finite and distinct."""
        z = np.linspace(*self.reach, 2049)
        with np.errstate(all="ignore"):
            x = self.from_link("normal", z)
            good = (np.abs(x[1:]) < 1e150) & (np.abs(x[:-1]) < 1e150) & (np.diff(x) > 1e-13 * np.abs(x[1:]))
        keep = around(np.abs(z).argmin(), good)
        return Ladder(z[keep], x[keep])


@dataclass(frozen=True, eq=False)
class Ladder:
    """Quantiles `x` at normal scores `z`."""

    z: Array
    x: Array


def around(middle: int | np.integer, good: Array) -> slice:
    """Return the nodes around `middle` that are joined to it by `good` intervals."""
    bad = np.flatnonzero(~good)
    return slice(bad[bad < middle].max(initial=-1) + 1, bad[bad >= middle].min(initial=len(good)) + 1)


def convert(source: Link, target: Link, value: Array) -> Array:
    """Express the same uniform through another link."""
    if source == target:
        return value
    if source == "normal":
        return special.log_ndtr(value if target == "logcdf" else -value)
    if target != "normal":
        return log1mexp(value)
    z = special.ndtri_exp(value)
    return z if source == "logcdf" else -z


def smaller_tail(link: Link, value: Array) -> tuple[Array, Array]:
    """Return the smaller of U and 1 − U, and where it is 1 − U."""
    if link == "normal":
        return special.ndtr(-np.abs(value)), value > 0
    beyond = value > LOG_HALF
    return np.where(beyond, -np.expm1(value), np.exp(value)), beyond == (link == "logcdf")
