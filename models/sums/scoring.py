"""Put questions to a generated sum, and score the answers against its truth."""

import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from models.sums.generated import FAMILIES, Case
from models.sums.truths import Truth

Families = Sequence[Callable[[np.random.Generator], Case]]

DEEPEST = 1e-12
ERRORS = (0.5, 1, 2, 3, 4, 5, 7, 10, 30, 100)  # at which a quantile is tried against the true cdf


@dataclass(frozen=True)
class Call:
    """One answer, with its distance `z` from the truth in standard errors."""

    seed: int
    family: str
    question: str
    z: float
    relative_error: float
    reliable: bool
    method: str
    seconds: float


def case_of(seed: int, families: Families = FAMILIES) -> tuple[Case, np.random.Generator]:
    """Return the case of a seed, and its generator."""
    rng = np.random.default_rng(seed)
    with np.errstate(all="ignore"):
        return families[seed % len(families)](rng), rng


def quantile_z(truth: Truth, level: float, value: float, stderr: float) -> float:
    """Return the fewest of `ERRORS` within which lies the least x with F(x) ≥ level."""

    def surplus(x: float) -> float:
        return 1 - truth.sf(x) / (1 - level) if level > 0.5 else truth.cdf(x) / level - 1

    for z in ERRORS:
        reach = z * stderr + 1e-11 * abs(value) + 1e-300
        if surplus(value + reach) >= -truth.accuracy and surplus(value - reach) <= truth.accuracy:
            return z
    return np.inf


def calls(seed: int, families: Families = FAMILIES) -> Iterator[Call]:
    """Ask for a quantile in each tail, then for the tail there or nearby, and for one more quantity."""
    (case, rng), family = case_of(seed, families), families[seed % len(families)].__name__
    truth = case.truth

    def ask(name: str, at: float) -> tuple[Any, float]:
        start = time.process_time()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", category=UserWarning)
            return getattr(case.loss, name)(at, rng=seed), time.process_time() - start

    def scored(name: str, at: float, estimate: Any, seconds: float, z: float) -> Call:
        relative = estimate.stderr / abs(estimate.value) if estimate.value else 0.0
        return Call(seed, family, f"{name}({at!r})", z, relative, estimate.reliable, estimate.method, seconds)

    for upper in (True, False):
        tail = 0.45 * DEEPEST ** (rng.random() ** 1.5)
        level = 1 - max(tail, DEEPEST) if upper else max(tail, DEEPEST)
        quantile, seconds = ask("quantile", level)
        with np.errstate(all="ignore"):
            z = quantile_z(truth, level, quantile.value, quantile.stderr)
        yield scored("quantile", level, quantile, seconds, z)
        if not np.isfinite(quantile.value):
            continue
        # Half the points are the quantile itself, which is often an atom.
        x = float(quantile.value) * (1 - 0.01 * rng.random() * (rng.random() < 0.5))
        others = ["pdf"] * (truth.pdf is not None and family not in DISCRETE and x != 0) + ["stop_loss"] * (
            truth.stop_loss is not None
        )
        others += ["expected_shortfall"] * (upper and truth.stop_loss is not None and z <= 5)
        for name in ("sf" if upper else "cdf", *rng.permutation(others)[:1]):
            with np.errstate(all="ignore"):
                at, exact, slack = _question(truth, str(name), x, level, quantile)
            if np.isfinite(exact) and not 0 < (truth.sf if upper else truth.cdf)(x) < DEEPEST / 10:
                estimate, seconds = ask(str(name), at)
                z = abs(estimate.value - exact) / (
                    np.hypot(estimate.stderr, slack) + 1e-24 * (name in ("sf", "cdf")) + 1e-300
                )
                yield scored(str(name), at, estimate, seconds, z)


DISCRETE = (
    "observed_claims",
    "discrete_terms",
    "credit_portfolio",
    "independent_loans",
    "one_factor_loans",
    "sector_loans",
)


def _question(truth: Truth, name: str, x: float, level: float, quantile: Any) -> tuple[float, float, float]:
    """Return the argument, the true answer, and how far that itself may be off."""
    if name == "expected_shortfall":
        assert truth.stop_loss is not None
        # It is the minimum of q + E(S − q)⁺ / (1 − level), over q.
        nearby = quantile.value + quantile.stderr * np.linspace(-5, 5, 21)
        exact = min(q + truth.stop_loss(q) / (1 - level) for q in nearby)
        return level, exact, truth.accuracy * abs(exact) + 0.02 * quantile.stderr
    x = x * (1 + 1e-2 * (quantile.stderr == 0)) if name == "pdf" else x  # at an atom the density may jump
    exact = getattr(truth, name)(x)
    # Beside a bound that is not zero, the rounding of x itself matters.
    wobble = abs(getattr(truth, name)(x * (1 + 1e-15)) - exact)
    return x, exact, truth.accuracy * abs(exact) + wobble
