"""Runs like published ones, with exact marginals: a prior box, a ridge, a cut, a derived column, a noisy log density.

Two parameters a and b have any such density, and the marginal of y = a + g(b) is an integral over b. Up to twelve
more depend on them, or lie in boxes of their own.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import integrate, interpolate

from models.generated import Case
from postmarg.core.types import Array

SHAPES = ("box", "ridge", "declared cut", "undeclared cut", "derived column", "noisy log density")
NODES = 2001  # along y and along b. The errors of the truth are then near a part in a million
Plane = Callable[[Any, Any], Any]


@dataclass(frozen=True, eq=False)
class Core:
    """log p(a, b) in the box ±`half_width`, where `cut` is positive."""

    log_density: Plane
    half_width: float
    cut: Plane

    def margin(self, a: Array, b: Array) -> Array:
        """Return a function that is positive where the prior allows a, given a b within the box."""
        return np.minimum(self.half_width - np.abs(a), self.cut(a, b))

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Return independent draws, by rejection."""
        found = np.empty((2, 0))
        while found.shape[1] < count:
            a, b = points = rng.uniform(-self.half_width, self.half_width, (2, 20 * count))
            kept = (self.log_density(a, b) > -rng.standard_exponential(len(a))) & (self.cut(a, b) > 0)
            found = np.hstack([found, points[:, kept]])
        return found[:, :count]


@dataclass(frozen=True, eq=False)
class ShiftedLaw:
    """The law of a + shift(b), with any normal noise added."""

    name: str
    core: Core
    shift: Callable[[Array], Array]
    noise: float
    bounds: tuple[float, float]

    def _noiseless(self, y: Array) -> Array:
        b = np.linspace(-self.core.half_width, self.core.half_width, NODES)
        a = y[:, None] - self.shift(b)
        margin, height = self.core.margin(a, b) + 1e-12, np.exp(self.core.log_density(a, b))
        left, right = margin[:, :-1], margin[:, 1:]
        inside = (np.maximum(left, 0) + np.maximum(right, 0)) / (np.abs(left) + np.abs(right))
        return np.sum(inside * (height[:, 1:] + height[:, :-1]), axis=1)

    @cached_property
    def _table(self) -> tuple[Array, Array, float]:
        """A grid, the density on it, and the constant that normalises that."""
        width = self.core.half_width
        shifts = self.shift(np.linspace(-width, width, NODES))
        y = np.linspace(shifts.min() - width - 6 * self.noise, shifts.max() + width + 6 * self.noise, NODES)
        density = self._noiseless(y)
        if self.noise:
            kernel = np.exp(-(((y - y[NODES // 2]) / self.noise) ** 2) / 2)
            density = np.convolve(density, kernel / kernel.sum(), "same")
        mass = float(integrate.simpson(density, x=y))
        return y, density / mass, mass

    def pdf(self, y: Array) -> Array:
        """Return the density."""
        grid, density, mass = self._table
        return interpolate.CubicSpline(grid, density)(y) if self.noise else self._noiseless(y) / mass

    def quantile(self, p: Array) -> Array:
        """Return quantiles."""
        grid, density, _ = self._table
        fine = np.linspace(grid[0], grid[-1], 20 * NODES)
        return np.interp(p, interpolate.PchipInterpolator(grid, density).antiderivative()(fine), fine)

    def moments(self) -> Array:
        """Return the mean and the standard deviation."""
        grid, density, _ = self._table
        mean = integrate.simpson(grid * density, x=grid)
        return np.array([mean, np.sqrt(integrate.simpson((grid - mean) ** 2 * density, x=grid))])


def _core(rng: np.random.Generator, shape: str) -> Core:
    half_width = rng.uniform(1, 2.5) if shape == "box" or rng.random() < 0.4 else 5.0
    slope, centre, tilt = rng.uniform(-0.8, 0.8), rng.uniform(-0.7, 0.7), rng.uniform(0, 0.5)
    bend = rng.uniform(0.1, 0.4) * rng.choice([-1, 1]) * (1 if shape == "ridge" else rng.choice([0, 0.3]))
    width = 10 ** rng.uniform(-1.1, -0.3) if shape == "ridge" else rng.uniform(0.3, 1)
    swapped = rng.random() < 0.5

    def log_density(a: Any, b: Any) -> Any:
        a, b = (b, a) if swapped else (a, b)
        return -((b - centre) ** 2 + ((a - slope * b - bend * (b * b - 1)) / width) ** 2) / 2 - tilt * np.sin(b) ** 2

    core = Core(log_density, half_width, lambda a, b: np.inf)
    if "cut" not in shape:
        return core
    angle, curve = rng.uniform(0.3, 1.27) + np.pi / 2 * rng.integers(4), rng.choice([0, 0, -0.3, 0.3, 1])

    def reach(a: Any, b: Any) -> Any:
        return np.cos(angle) * a + np.sin(angle) * b + curve * (np.sin(angle) * a - np.cos(angle) * b) ** 2

    edge = np.quantile(reach(*core.draw(rng, 2000)), 1 - 10 ** rng.uniform(-1.5, -0.3))
    return Core(log_density, half_width, lambda a, b: edge - reach(a, b))


def _metropolis(rng: np.random.Generator, log_density: Callable[[Array], Array], pilot: Array, steps: int) -> Array:
    """Return four chains of a tuned random walk, shaped (chain, step, coordinate), that start in equilibrium."""
    size = pilot.shape[1]
    jumps = rng.standard_normal((steps, 4, size)) @ np.linalg.cholesky(np.cov(pilot.T)).T * 1.8 / np.sqrt(size)
    jumps *= rng.choice([0.3, 1, 1], (steps, 4, 1))
    path, x, log_p = np.empty_like(jumps), pilot[:4].copy(), log_density(pilot[:4])
    for step, threshold in enumerate(-rng.standard_exponential((steps, 4))):
        proposed = log_density(x + jumps[step])
        moves = proposed - log_p > threshold
        x[moves], log_p[moves] = x[moves] + jumps[step, moves], proposed[moves]
        path[step] = x
    return path.swapaxes(0, 1)


def generate_published(seed: int, longest: int = 10_000) -> Case:
    """Return a run with a stored log density, whose quantity "x" is a or a stored function of a and b."""
    rng = np.random.default_rng([seed, 3])
    shape, kind = str(rng.choice(SHAPES)), str(rng.choice(["independent", "Metropolis"]))
    core, count = _core(rng, shape), int(rng.choice([length for length in (2000, 4000, 10_000) if length <= longest]))
    linked, boxed = ((0, 0), (2, 1), (8, 4))[rng.choice(3, p=[0.5, 0.35, 0.15])]
    pulls, bends, rates = rng.normal(0, 0.7, (2, linked)), rng.normal(0, 0.3, linked), rng.uniform(0.1, 3, boxed)

    def mean(x: Array) -> Array:
        return x[..., :2] @ pulls + bends * np.tanh(x[..., :1] * x[..., 1:2] / 2)

    def log_density(x: Array) -> Array:
        a, b, others, shares = x[..., 0], x[..., 1], x[..., 2 : 2 + linked], x[..., 2 + linked :]
        inside = (core.margin(a, b) > 0) & (np.abs(b) < core.half_width) & ((shares > 0) & (shares < 1)).all(axis=-1)
        return np.where(
            inside, core.log_density(a, b) - np.sum((others - mean(x)) ** 2, axis=-1) / 2 - shares @ rates, -np.inf
        )

    x = core.draw(rng, count).T
    shares = -np.log1p(rng.random((count, boxed)) * np.expm1(-rates)) / rates
    x = np.hstack([x, mean(x) + rng.standard_normal((count, linked)), shares])
    thin = 1 + x.shape[1] // 2
    x = (
        x.reshape(4, count // 4, -1)
        if kind == "independent"
        else _metropolis(rng, log_density, x, thin * count // 4)[:, ::thin]
    )
    log_p = log_density(x)
    if shape == "noisy log density":  # from a Boltzmann code, which gives one point one value; or from rounding
        _, copy_of = np.unique(log_p, return_inverse=True)
        noise = 10 ** rng.uniform(-2.5, -0.5) * rng.standard_t(5, log_p.size)[copy_of.reshape(log_p.shape)]
        log_p = log_p + noise if rng.random() < 0.6 else np.round(log_p, rng.integers(1, 3))
    box, is_derived = (-core.half_width, core.half_width), shape == "derived column"
    first, second = rng.normal(0, [0.7, 0.15]) * is_derived
    noise_sd = 10 ** rng.uniform(-2, -0.3) if is_derived and rng.random() < 0.3 else 0.0
    law = ShiftedLaw(
        shape,
        core,
        lambda b: first * b + second * np.sqrt(1 + b * b) * 3,
        noise_sd,
        (-np.inf, np.inf) if is_derived else box,
    )
    _, copy_of = np.unique(x[..., 0], return_inverse=True)
    y = x[..., 0] + law.shift(x[..., 1]) + noise_sd * rng.standard_normal(count)[copy_of.reshape(log_p.shape)]
    own = "a" if is_derived else "x"
    parameters = {own: x[..., 0], "b": x[..., 1], "others": x[..., 2 : 2 + linked], "shares": x[..., 2 + linked :]}
    keywords: dict[str, Any] = {
        "bounds": {own: box, "b": box, "shares": (0, 1)},
        "log_density": log_p,
        "var_names": "x",
    }
    if shape == "declared cut":
        keywords["constraint"] = lambda p: core.cut(p["x"], p["b"]) > 0
    if is_derived:
        keywords["log_density"] = _reading(parameters, log_density)
        parameters["x"] = y
    return Case(law, f"published, {shape}", "log density", kind, y, keywords, parameters)


def _reading(parameters: dict[str, Array], log_density: Callable[[Array], Array]) -> Callable[..., float]:
    """Return the log density as a function of one draw, which shows that it does not depend on the derived column."""
    names = list(parameters)
    return lambda p: float(log_density(np.hstack([p[name] for name in names])))
