"""Generated runs with an exact marginal: a random law, crossed with gradients, a kind of draws and a length."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from scipy import integrate, signal, special

import postmarg
from models.effects import STRUCTURES, random_hierarchy
from models.laws import FAMILIES, Law, random_law
from postmarg.core.types import Array

GRADIENTS = ("exact", "noisy", "none")
KINDS = ("independent", "autocorrelated", "Metropolis", "weighted", "resampled")
LENGTHS = (200, 400, 1_000, 4_000, 10_000, 40_000)
LEVELS = np.array([0.005, 0.01, 0.025, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.975, 0.99, 0.995])
ANSWERS = (*(f"{kind} at {level:.1%}" for kind in ("density", "quantile") for level in LEVELS), "mean", "sd")
LEAST_WORTH = 150  # independent draws; a run that is worth much less deserves its flag, so it is not a sound case


class Truth(Protocol):
    """An exact marginal."""

    @property
    def name(self) -> str: ...

    @property
    def bounds(self) -> tuple[float, float]: ...

    @property
    def pdf(self) -> Callable[[Array], Array]: ...

    @property
    def quantile(self) -> Callable[[Array], Array]: ...

    @property
    def moments(self) -> Callable[[], Any]: ...


@dataclass(frozen=True, eq=False)
class Case:
    """Sound draws of one law, with the keywords of `postmarg.marginals` that describe them."""

    law: Truth
    family: str
    gradients: str
    kind: str
    draws: Array
    keywords: dict[str, Any]
    parameters: dict[str, Array] | None = None  # the trace, if the quantity is derived from one

    def __str__(self) -> str:
        return f"{self.law.name}, {self.draws.size:,} {self.kind} draws, gradients: {self.gradients}"


@dataclass(frozen=True, eq=False)
class Outcome:
    """How the `ANSWERS` of one marginal compare with the truth.

    An answer that was flagged, or that has no truth to compare with, is NaN in `z` and in `covered`.
    """

    reliable: bool
    z: Array
    covered: Array
    notes: tuple[str, ...]
    method: str
    missing_moments: int  # that do not exist
    unflagged_moments: int  # of those

    @property
    def worst(self) -> float:
        """The largest error of a reliable answer, in its standard errors."""
        return float(np.nan_to_num(np.abs(self.z), nan=0.0).max())


def generate(seed: int, longest: int = LENGTHS[-1]) -> Case:
    """Return the case that a seed stands for."""
    rng = np.random.default_rng(seed)
    family, gradients, kind = (str(rng.choice(options)) for options in (FAMILIES, GRADIENTS, KINDS))
    count = int(rng.choice([length for length in LENGTHS if length <= longest]))
    shape = (1, count) if count < 1000 or rng.random() < 0.2 else (4, count // 4)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # SciPy's, from far tails
        law = random_law(rng, family)
        normal_scores, weights, source = normal_scores_of(rng, kind, shape)
        values = np.clip(law.quantile(special.ndtr(np.clip(normal_scores.ravel(), -6, 6))), *law.bounds)
        keywords: dict[str, Any] = {"bounds": {"x": law.bounds}, "weights": weights}
        if gradients != "none":
            score = law.score(values) + (score_noise(rng, law, values) if gradients == "noisy" else 0)
            # A draw that was rounded onto a bound has no finite score.
            keywords["gradients"] = {"x": np.nan_to_num(score, posinf=0, neginf=0)[source].reshape(shape)}
    return Case(law, family, gradients, kind, values[source].reshape(shape), keywords)


def generate_with_log_density(seed: int, longest: int = 10_000) -> Case:
    """Return a law among up to five other coordinates that depend on it, with the log density and no gradients."""
    case, rng = generate(seed, longest), np.random.default_rng([seed, 2])
    x, (low, middle, high) = case.draws, case.law.quantile(np.array([0.16, 0.5, 0.84]))
    _, copy_of = np.unique(x, return_inverse=True)  # a repeated draw repeats in every coordinate
    size = int(rng.choice([0, 2, 5]))
    noise = rng.normal(size=(x.size, size))[copy_of.reshape(x.shape)]
    bounded = np.tanh(np.arcsinh((x - middle) / (high - low)))[..., None]
    log_sd = rng.normal(0, 0.3, size) * bounded
    mixing = np.eye(size) + rng.normal(0, 0.3, (size, size))
    others = (rng.normal(size=size) * bounded + np.exp(log_sd) * noise) @ mixing
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # SciPy's, from far tails
        log_p = np.log(case.law.pdf(x.ravel())).reshape(x.shape) - np.sum(noise**2 / 2 + log_sd, axis=-1)
    keywords = {key: case.keywords[key] for key in ("bounds", "weights")} | {"log_density": log_p, "var_names": "x"}
    return replace(case, gradients="log density", keywords=keywords, parameters={"x": x, "others": others})


def generate_effect(seed: int, longest: int = 10_000) -> Case:
    """Return a group effect or a shrinkage coefficient, with gradients that are stored or come from a function."""
    rng = np.random.default_rng([seed, 1])
    structure, gradients, kind = (
        str(rng.choice(options)) for options in (STRUCTURES, ("joint, stored", "joint, by a function"), KINDS)
    )
    count = int(rng.choice([length for length in LENGTHS if length <= longest]))
    shape = (1, count) if count < 1000 else (4, count // 4)
    with np.errstate(all="ignore"):
        hierarchy = random_hierarchy(rng, structure)
        # The kind of draws governs τ, which mixes slowest in practice.
        first, weights, source = normal_scores_of(rng, kind, shape)
        normals = np.column_stack([np.clip(first.ravel(), -4.5, 6), rng.normal(size=(count, hierarchy.dimension - 1))])
        drawn = {name: a[source].reshape(*shape, *a.shape[1:]) for name, a in hierarchy.draw(normals).items()}
    keywords: dict[str, Any] = {
        "bounds": hierarchy.bounds,
        "weights": weights,
        "derived": {"x": hierarchy.effect},
        "var_names": "x",
    }
    keywords["gradients"] = hierarchy.gradient(drawn) if gradients == "joint, stored" else hierarchy.gradient
    return Case(hierarchy.law, f"effects, {structure}", gradients, kind, hierarchy.effect(drawn), keywords, drawn)


def normal_scores_of(rng: np.random.Generator, kind: str, shape: tuple[int, int]) -> tuple[Array, Array | None, Array]:
    """Return standard normal draws, their weights, and which of them each stored draw is a copy of."""
    count, noise = shape[0] * shape[1], rng.standard_normal(shape)
    source = np.arange(count)
    # The autocorrelation time, or its like, runs up to 30, or to what the run can afford.
    time = min(count / LEAST_WORTH, 30) ** rng.uniform(0.2, 1)
    correlation = (time - 1) / (time + 1)
    if kind == "autocorrelated":
        correlation = correlation if rng.random() < 0.85 else -0.3  # NUTS is often antithetic
        innovation = np.sqrt(1 - correlation**2)
        noise[:, 0] /= innovation
        return signal.lfilter([innovation], [1, -correlation], noise, axis=1), None, source
    if kind == "Metropolis":  # a rejection repeats the draw before it
        return noise, None, np.maximum.accumulate(np.where(rng.random(count) < correlation, 0, source))
    if kind == "resampled":
        return noise, None, rng.integers(0, min(count / (time - 1 + 1e-9), count * 4), count) % count
    if kind == "weighted":
        proposed = rng.normal(0, 0.25) + rng.uniform(1.05, 1 + min(time, 3) / 2) * noise
        return proposed, np.exp((noise**2 - proposed**2) / 2), source
    return noise, None, source


def score_noise(rng: np.random.Generator, law: Law, values: Array) -> Array:
    """Return what other coordinates add to a gradient: noise of mean zero, from slight to overwhelming."""
    low, middle, high = law.quantile(np.array([0.16, 0.5, 0.84]))
    room = np.minimum(values - law.bounds[0], law.bounds[1] - values)
    # It is constant, or falls off in the tails, or is constant on the unconstrained scale.
    widths = [(high - low) / 2, np.hypot((high - low) / 2, values - middle)]
    widths += [np.maximum(room, 1e-300)] if np.isfinite(room).all() else []
    noise = rng.standard_t(rng.choice([4, 100]), len(values))
    return 10 ** rng.uniform(-2, 0.7) * noise / widths[rng.integers(len(widths))]


def judge(case: Case) -> Outcome:
    """Run postmarg on a case, and ask for each density and quantile on its own, as each has its own flag."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", postmarg.PostmargWarning)
        warnings.simplefilter("ignore", integrate.IntegrationWarning)  # SciPy's, for some moments
        marginal = postmarg.marginals(case.parameters or {"x": case.draws}, **case.keywords)["x"]
        with np.errstate(all="ignore"):
            points = case.law.quantile(LEVELS)
            truth = np.concatenate([case.law.pdf(points), points, case.law.moments()])
        answers = [*map(marginal.pdf, points), *map(marginal.quantile, LEVELS), marginal.mean(), marginal.sd()]
    value, stderr, (lower, upper) = (
        np.array([answer.value for answer in answers]),
        np.array([answer.stderr for answer in answers]),
        np.transpose([answer.interval(0.95) for answer in answers]),
    )
    # A level whose point rounds onto a bound has no truth that floating point can state.
    distinct = np.abs(points[:, None] - case.law.bounds).min(axis=1) > 1e3 * np.spacing(np.abs(points))
    # Nor can draws tell the density at an isolated point where it is zero or infinite, such as dgamma's median.
    ordinary = (truth[: len(LEVELS)] > 0) & np.isfinite(truth[: len(LEVELS)])
    exists = np.isfinite(truth[-2:])
    counted = np.array([answer.reliable for answer in answers]) & np.concatenate(
        [distinct & ordinary, distinct, exists]
    )
    with np.errstate(all="ignore"):
        z = np.nan_to_num((value - truth) / stderr, nan=np.inf)
    covered = (lower <= truth) & (truth <= upper)
    return Outcome(
        marginal.reliable,
        np.where(counted, z, np.nan),
        np.where(counted, covered, np.nan),
        marginal.notes,
        marginal.method,
        int(np.sum(~exists)),
        sum(answer.reliable and not own for answer, own in zip(answers[-2:], exists, strict=True)),
    )
