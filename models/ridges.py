"""Generated pairs whose mass lies along ridges: thin, curved or crossing, free or in a prior box."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special, stats

import postmarg
from postmarg.core.types import Array

FAMILIES = ("thin", "curved", "crossing", "arc", "scales", "thin in a box", "curved in a box", "crossing in a box")
KINDS = ("independent", "repeated", "weighted")
LENGTHS = (1_000, 4_000, 4_000, 16_000)
LEVELS = np.array([0.68, 0.95])
FRESH = 20_000  # exact draws, which measure a region's mass to 0.3%
WRONG_Z = 4.5  # errors of counting the run's draws and the fresh ones
WIDER = 1.5  # the spread of an importance sampler, over that of its target
ACCEPTED = 0.35  # of the steps of a chain that repeats its draws
STEP = 1e-7  # of the central differences that give the gradients
OPEN = np.array([[-np.inf, np.inf]] * 2)


@dataclass(frozen=True)
class Ridge:
    """The image of two independent standard normals z under a smooth map.

    `back(points)` returns z and log |∂z / ∂points|.
    """

    forth: Callable[[Array], Array]
    back: Callable[[Array], tuple[Array, Array]]

    def log_pdf(self, points: Array, spread: float) -> Array:
        """Return the log density if z has that spread."""
        with np.errstate(all="ignore"):
            z, log_jacobian = self.back(points)
            found = log_jacobian - np.sum(z**2, axis=0) / (2 * spread**2) - np.log(2 * np.pi * spread**2)
        return np.nan_to_num(found, nan=-np.inf, neginf=-np.inf)

    def moved(self, angle: float, shift: Array) -> "Ridge":
        """Return the ridge turned about the origin, and then shifted."""
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        return Ridge(
            lambda z: turn @ self.forth(z) + shift[:, None], lambda y: self.back(turn.T @ (y - shift[:, None]))
        )


def along(curve: Callable[[Array], Array], width: float) -> Ridge:
    """x is normal, and y follows a curve of it."""
    return Ridge(
        lambda z: np.array([z[0], curve(z[0]) + width * z[1]]),
        lambda y: (np.array([y[0], (y[1] - curve(y[0])) / width]), np.full(y.shape[1], -np.log(width))),
    )


def logarithm(width: float) -> Ridge:
    """x is exponential, and y follows its logarithm."""

    def forth(z: Array) -> Array:
        x = -special.log_ndtr(-z[0])
        return np.array([x, np.log(x) + width * z[1]])

    def back(y: Array) -> tuple[Array, Array]:
        z = -special.ndtri_exp(-y[0])
        return np.array([z, (y[1] - np.log(y[0])) / width]), -y[0] - stats.norm.logpdf(z) - np.log(width)

    return Ridge(forth, back)


def arc(span: float, width: float) -> Ridge:
    """Part of a ring, which is lognormal in its radius."""

    def forth(z: Array) -> Array:
        angle = span * (2 * special.ndtr(z[0] / 2) - 1)
        return np.exp(width * z[1]) * np.array([np.cos(angle), np.sin(angle)])

    def back(y: Array) -> tuple[Array, Array]:
        radius, z = np.hypot(*y), 2 * special.ndtri((np.arctan2(y[1], y[0]) / span + 1) / 2)
        log_jacobian = -np.log(span * width * radius**2) - stats.norm.logpdf(z / 2)
        return np.array([z, np.log(radius) / width]), log_jacobian

    return Ridge(forth, back)


def scales(first: Any, factor: Any) -> Ridge:
    """A scale, and its product with another."""

    def forth(z: Array) -> Array:
        x = first.isf(special.ndtr(-z[0]))
        return np.array([x, x * factor.isf(special.ndtr(-z[1]))])

    def back(y: Array) -> tuple[Array, Array]:
        z = -special.ndtri([first.sf(y[0]), factor.sf(y[1] / y[0])])
        return z, first.logpdf(y[0]) + factor.logpdf(y[1] / y[0]) - np.log(y[0]) - stats.norm.logpdf(z).sum(axis=0)

    return Ridge(forth, back)


@dataclass(frozen=True)
class Shape:
    """A mixture of ridges, cut to a box with a row of bounds for each quantity."""

    ridges: tuple[Ridge, ...]
    shares: tuple[float, ...] = (1.0,)
    box: Array = field(default_factory=OPEN.copy)

    def sample(self, rng: np.random.Generator, count: int, spread: float = 1.0) -> tuple[Array, float]:
        """Return exact draws, and the share of the mixture that lay in the box."""
        kept, tried = np.empty((2, 0)), 0
        while kept.shape[1] < count:
            z, which = spread * rng.normal(size=(2, count)), rng.choice(len(self.shares), count, p=self.shares)
            points = np.choose(which, [ridge.forth(z) for ridge in self.ridges])
            inside = ((points > self.box[:, :1]) & (points < self.box[:, 1:])).all(axis=0)
            kept, tried = np.hstack([kept, points[:, inside]]), tried + count
        return kept[:, :count], kept.shape[1] / tried

    def log_pdf(self, points: Array, spread: float = 1.0) -> Array:
        """Return the log density of the mixture, before it is cut."""
        parts = [
            np.log(share) + own.log_pdf(points, spread) for own, share in zip(self.ridges, self.shares, strict=True)
        ]
        return np.logaddexp.reduce(parts, axis=0)

    def gradient(self, points: Array) -> Array:
        """Return that of the log density, with steps that stay within the box."""
        room = np.minimum(np.abs(points[:, None] - self.box[..., None]).min(axis=1), 1 + np.abs(points))
        steps = np.maximum(STEP * room, np.minimum(1e-10, room / 10)) * np.eye(2)[..., None]
        return np.array([(self.log_pdf(points + h) - self.log_pdf(points - h)) / (2 * h.sum(axis=0)) for h in steps])


def random_shape(rng: np.random.Generator, family: str) -> Shape:
    """Return a member of a family. Widths are in units of the spread along the ridge."""

    def width(least: float, most: float) -> float:
        return float(np.exp(rng.uniform(np.log(least), np.log(most))))

    def straight(least: float, angle: float) -> Ridge:
        return along(np.zeros_like, width(least, 0.4)).moved(angle, 0.3 * rng.normal(size=2))

    angle, bend, positive = rng.uniform(0, np.pi), rng.uniform(0.3, 1), np.array([[0, np.inf]] * 2)
    if family.endswith(" in a box"):
        shape = random_shape(rng, family.removesuffix(" in a box"))
        ends = np.quantile(shape.sample(rng, 2000)[0], [rng.uniform(0.02, 0.3), rng.uniform(0.7, 0.98)], axis=1).T
        return replace(shape, box=ends)
    if family == "thin":
        return Shape((straight(0.003, angle),))
    if family == "crossing":
        share = rng.uniform(0.3, 0.7)
        return Shape((straight(0.07, angle), straight(0.07, angle + rng.uniform(0.5, np.pi / 2))), (share, 1 - share))
    if family == "arc":
        return Shape((arc(rng.uniform(1, np.pi), width(0.05, 0.3)).moved(2 * angle, np.zeros(2)),))
    if family == "scales":
        laws = stats.halfcauchy(), stats.halfnorm(), stats.expon(), stats.lognorm(bend), stats.gamma(3)
        return Shape((scales(*(laws[k] for k in rng.integers(len(laws), size=2))),), box=positive)
    curves = (lambda x: bend * x**2, lambda x: np.sin(3 * bend * x), lambda x: np.exp(-bend * x))
    if (kind := rng.integers(len(curves) + 2)) == len(curves):
        return Shape((logarithm(width(0.01, 0.4)),), box=np.array([positive[0], OPEN[1]]))
    if kind > len(curves):  # a banana that lies along neither axis
        return Shape((along(lambda x: bend * x**2 / 2, width(0.1, 0.4)).moved(2 * angle, np.zeros(2)),))
    return Shape((along(curves[kind], width(0.01, 0.4)).moved(rng.integers(2) * np.pi / 2, np.zeros(2)),))


@dataclass(frozen=True)
class Case:
    """A run of one shape."""

    seed: int
    description: dict[str, Any]
    shape: Shape
    draws: Array
    weights: Array | None
    effective_draws: float

    @cached_property
    def fresh(self) -> tuple[Array, Array]:
        """Exact draws that the run has not seen, and the density at those."""
        points, share = self.shape.sample(np.random.default_rng([self.seed, 1]), FRESH)
        return points, np.exp(self.shape.log_pdf(points)) / share

    @property
    def bounds(self) -> dict[str, tuple[float | None, ...]]:
        """The box, as `postmarg.pairs` takes it."""
        sides = zip("xy", self.shape.box, strict=True)
        return {name: tuple(float(end) if np.isfinite(end) else None for end in ends) for name, ends in sides}

    def estimate(self) -> Any:
        """Return postmarg's pair, or None if it is refused."""

        def named(rows: Array) -> dict[str, Array]:
            return dict(zip("xy", rows.reshape(2, 4, -1), strict=True))

        gradients = named(self.shape.gradient(self.draws)) if self.description["gradients"] else None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", postmarg.PostmargWarning)
            result = postmarg.pairs(named(self.draws), gradients=gradients, bounds=self.bounds, weights=self.weights)
        return result["x", "y"] if result else None


def generate(seed: int, family: str | None = None, gradients: bool | None = None) -> Case:
    """Return the case that a seed stands for: a shape, a kind of draws and a length, with gradients or without."""
    rng, family = np.random.default_rng(seed), family or FAMILIES[seed % len(FAMILIES)]
    shape, kind, count = random_shape(rng, family), str(rng.choice(KINDS)), int(rng.choice(LENGTHS))
    draws, weights, worth = shape.sample(rng, count, WIDER if kind == "weighted" else 1)[0], None, float(count)
    if kind == "weighted":
        weights = np.exp(shape.log_pdf(draws) - shape.log_pdf(draws, WIDER))
        worth = weights.sum() ** 2 / (weights @ weights)
    elif kind == "repeated":
        draws, worth = draws[:, np.cumsum(rng.random(count) < ACCEPTED)], count * ACCEPTED / (2 - ACCEPTED)
    has_gradients = bool(rng.random() < 0.4) if gradients is None else gradients
    description = {"family": family, "kind": kind, "length": count, "gradients": has_gradients}
    return Case(seed, description, shape, draws, weights, worth)


def judge(case: Case, pair: Any) -> dict[str, Any]:
    """Return the share of a pair's regions that are flagged, and how many of the rest do not hold what they say."""
    if pair is None:
        return case.description | {"flagged": 1.0, "reliable": 0, "wrong": 0, "worst": 0.0}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", postmarg.PostmargWarning)
        regions = [pair.hdr(prob) for prob in LEVELS]
    held, reliable = np.array([(own.contains(*case.fresh[0]).mean(), own.density.reliable) for own in regions]).T
    z = reliable * np.abs(held - LEVELS) / np.sqrt(LEVELS * (1 - LEVELS) * (1 / case.effective_draws + 1 / FRESH))
    counts = {"flagged": 1 - reliable.mean(), "reliable": int(reliable.sum()), "wrong": int(np.sum(z > WRONG_Z))}
    return case.description | counts | {"worst": z.max()}
