"""Common families in closed form. They avoid SciPy's cost per call, and reach far into both tails."""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import special

from postmarg.core.support import Support
from postmarg.core.types import Array
from postmarg.sums.margins.base import Gammas, Link, Margin, convert
from postmarg.sums.numerics.logs import log_normal_pdf


class Family(Margin):
    """loc + scale · Y, where Y has one shape parameter and a closed form under its `native` link."""

    native: Link

    def __init__(self, name: str, shape: float, loc: float, scale: float) -> None:
        self.name, self.shape, self.loc, self.scale = name, shape, loc, scale
        self.key = (type(self), shape, loc, scale)
        self.support, self.is_unbroken = Support(loc), True
        self.gammas = gammas_of(self.name, (), loc, scale)

    @abstractmethod
    def _forward(self, y: Array) -> Array: ...

    @abstractmethod
    def _inverse(self, value: Array) -> Array: ...

    @abstractmethod
    def _logpdf(self, y: Array) -> Array: ...

    @abstractmethod
    def _score(self, y: Array) -> Array: ...

    @abstractmethod
    def _moments(self) -> tuple[float, float]: ...

    @cached_property
    def moments(self) -> tuple[float, float]:
        mean, variance = self._moments()
        return float(self.loc + self.scale * mean), float(self.scale**2 * variance)

    def _standard(self, x: Array) -> Array:
        return x if (self.loc, self.scale) == (0, 1) else (x - self.loc) / self.scale

    def to_link(self, link: Link, x: Array) -> Array:
        return convert(self.native, link, self._forward(self._standard(np.maximum(x, self.support.lower))))

    def from_link(self, link: Link, value: Array) -> Array:
        y = self._inverse(convert(link, self.native, value))
        return y if (self.loc, self.scale) == (0, 1) else self.loc + self.scale * y

    def logpdf(self, x: Array) -> Array:
        inside = x > self.support.lower
        # The stand-in keeps NaN, which is slow as well as wrong, out of the formulas.
        value = self._logpdf(np.where(inside, self._standard(x), 1.0)) - math.log(self.scale)
        return np.where(inside, value, -np.inf)

    def score(self, x: Array) -> Array:
        return self._score(self._standard(x)) / self.scale


class _OfNormal(Family):
    native: Link = "normal"

    def tail(self, x: Array, upper: bool) -> Array:
        z = self.to_link("normal", x)
        return special.ndtr(-z if upper else z)


class Normal(_OfNormal):
    """The normal law; the shape is unused."""

    def __init__(self, name: str, shape: float, loc: float, scale: float) -> None:
        super().__init__(name, shape, loc, scale)
        self.support = Support()

    def _forward(self, y: Array) -> Array:
        return y

    def _inverse(self, value: Array) -> Array:
        return value

    def _logpdf(self, y: Array) -> Array:
        return log_normal_pdf(y)

    def _score(self, y: Array) -> Array:
        return -y

    def _moments(self) -> tuple[float, float]:
        return 0.0, 1.0


class Lognormal(_OfNormal):
    """exp(shape · Z)."""

    def _forward(self, y: Array) -> Array:
        return np.log(y) / self.shape

    def _inverse(self, value: Array) -> Array:
        return np.exp(self.shape * value)

    def _logpdf(self, y: Array) -> Array:
        log_y = np.log(y)
        return log_normal_pdf(log_y / self.shape) - log_y - math.log(self.shape)

    def _score(self, y: Array) -> Array:
        return -(1 + np.log(y) / self.shape**2) / y

    def slope(self, link: Link, value: Array, x: Array) -> Array:
        return 1 / (self.shape * (x - self.loc)) if link == "normal" else super().slope(link, value, x)

    def _moments(self) -> tuple[float, float]:
        return np.exp(self.shape**2 / 2), np.exp(self.shape**2) * np.expm1(self.shape**2)


class _OfExponential(Family):
    native: Link = "logsf"

    def slope(self, link: Link, value: Array, x: Array) -> Array:
        if link != "logcdf":
            return super().slope(link, value, x)
        return self._hazard(self._standard(x)) / self.scale * np.expm1(-value)

    @abstractmethod
    def _hazard(self, y: Array) -> Array: ...

    def quantile(self, u: Array) -> Array:
        return self.from_link("logsf", np.log1p(-u))


class Weibull(_OfExponential):
    """P(Y > y) = exp(−y^shape); shape 1 is the exponential law."""

    def _forward(self, y: Array) -> Array:
        return -(y**self.shape)

    def _inverse(self, value: Array) -> Array:
        return (-value) ** (1 / self.shape)

    def _hazard(self, y: Array) -> Array:
        return np.ones(1) if self.shape == 1 else self.shape * y ** (self.shape - 1)

    def _logpdf(self, y: Array) -> Array:
        if self.shape == 1:
            return -y
        log_y = np.log(y)
        return math.log(self.shape) + (self.shape - 1) * log_y - np.exp(self.shape * log_y)

    def _score(self, y: Array) -> Array:
        return np.full_like(y, -1) if self.shape == 1 else (self.shape - 1 - self.shape * y**self.shape) / y

    def _moments(self) -> tuple[float, float]:
        first, second = special.gammaln(1 + np.array([1, 2]) / self.shape)
        return np.exp(first), np.exp(2 * first) * np.expm1(second - 2 * first)


class Lomax(_OfExponential):
    """P(Y > y) = (1 + y)^(−shape). Pareto and generalised Pareto laws are shifts and scalings of it."""

    def _forward(self, y: Array) -> Array:
        return -self.shape * np.log1p(y)

    def _inverse(self, value: Array) -> Array:
        return np.expm1(-value / self.shape)

    def _hazard(self, y: Array) -> Array:
        return self.shape / (1 + y)

    def _logpdf(self, y: Array) -> Array:
        return math.log(self.shape) - (self.shape + 1) * np.log1p(y)

    def _score(self, y: Array) -> Array:
        return -(self.shape + 1) / (1 + y)

    def _moments(self) -> tuple[float, float]:
        mean = 1 / (self.shape - 1) if self.shape > 1 else math.inf
        return mean, mean**2 * self.shape / (self.shape - 2) if self.shape > 2 else math.inf


def closed_form(name: str, shapes: tuple[float, ...], loc: float, scale: float) -> Margin | None:
    """Return the closed form of a SciPy family, if there is one here."""
    match name, shapes:
        case "norm", ():
            return Normal(name, 1, loc, scale)
        case "lognorm", (s,):
            return Lognormal(name, s, loc, scale)
        case "expon", ():
            return Weibull(name, 1, loc, scale)
        case "weibull_min", (c,):
            return Weibull(name, c, loc, scale)
        case "lomax", (c,):
            return Lomax(name, c, loc, scale)
        case "pareto", (b,):
            return Lomax(name, b, loc + scale, scale)
        case "genpareto", (c,) if c > 0:
            return Lomax(name, 1 / c, loc, scale / c)
    return None


def gammas_of(name: str, shapes: tuple[float, ...], loc: float, scale: float) -> Gammas | None:
    """Return a SciPy family as normal and gamma terms, if it is made of those."""
    terms: tuple[tuple[float, float], ...]
    match name, shapes:
        case "norm", ():
            return Gammas(loc, scale**2)
        case "expon", ():
            terms = ((1, 1),)
        case "gamma" | "erlang", (a,):
            terms = ((a, 1),)
        case "chi2", (df,):
            terms = ((df / 2, 2),)
        case "laplace", ():
            terms = ((1, 1), (1, -1))
        case _:
            return None
    return Gammas(terms=terms).moved(loc, scale)


# (log f)′ of the standard form of further SciPy families, as a function of y and the shapes.
SCORES: dict[str, Callable[..., Array]] = {
    "beta": lambda y, a, b: (a - 1) / y - (b - 1) / (1 - y),
    "burr12": lambda y, c, d: (c - 1 - c * (d + 1) / (1 + y**-c)) / y,
    "cauchy": lambda y: -2 * y / (1 + y**2),
    "chi2": lambda y, df: (df / 2 - 1) / y - 0.5,
    "fisk": lambda y, c: (c - 1 - 2 * c / (1 + y**-c)) / y,
    "gamma": lambda y, a: (a - 1) / y - 1,
    "gumbel_r": lambda y: np.expm1(-y),
    "halfnorm": lambda y: -y,
    "invgamma": lambda y, a: (1 / y - a - 1) / y,
    "invgauss": lambda y, mu: (1 / y - 3) / (2 * y) - 1 / (2 * mu**2),
    "laplace": lambda y: -np.sign(y),
    "logistic": lambda y: -np.tanh(y / 2),
    "t": lambda y, df: -(1 + 1 / df) * y / (1 + y**2 / df),
    "truncnorm": lambda y, a, b: -y,
    "uniform": np.zeros_like,
}
