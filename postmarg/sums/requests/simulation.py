"""Run a Monte Carlo estimator in blocks of constant memory, and judge what comes out."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, Literal

import numpy as np

from postmarg.core.batches import mean_and_deviations, stderr_of
from postmarg.core.cluster import ordered_map
from postmarg.core.types import Array
from postmarg.sums.numerics.streams import Stream

BLOCK = 2**16  # uniforms at a time, so that the working arrays stay in cache
FEWEST_EFFECTIVE = 30
LARGEST_SHARE = 0.3  # of the sum of squares, for one replication

STRETCHED = 3  # dimensions up to which Sobol points are pushed into the tails

Kind = Literal["pdf", "tail", "stop_loss"]


@dataclass(frozen=True, eq=False)
class Request:
    """A quantity at increasing points.

    `upper` marks the points above the median. A "tail" is P(S > x) there and P(S ≤ x) elsewhere:
    always the smaller probability, so that no digits are lost.
    """

    kind: Kind
    points: Array
    upper: Array

    def take(self, index: Any) -> "Request":
        """Return the request at some of the points."""
        return Request(self.kind, self.points[index], self.upper[index])

    def __iter__(self) -> Iterator[tuple[float, bool]]:
        return zip(self.points.tolist(), self.upper.tolist(), strict=True)


@dataclass(frozen=True, eq=False)
class RunningSums:
    """Sums over replications v, for each point: Σ v, Σ |v|, √Σ v² and max |v|.

    Attributes
    ----------
    hits : ndarray, optional
        How many draws reached the tail, for an estimator whose replications are nonzero even if none did.
    """

    total: Array
    size: Array
    norm: Array
    largest: Any = 0.0
    hits: Any = math.inf

    def __add__(self, other: "RunningSums") -> "RunningSums":
        return RunningSums(
            self.total + other.total,
            self.size + other.size,
            np.hypot(self.norm, other.norm),
            np.maximum(self.largest, other.largest),
            self.hits + other.hits,
        )


def running_sums(rows: Iterable[Array], parts: int = 1) -> list[RunningSums]:
    """Sum the replications of each point in turn, separately over `parts` equal runs of them."""
    sums = []
    for values in rows:
        sizes = np.abs(values).reshape(parts, -1)
        largest = sizes.max(axis=1)
        unit = largest.max() or 1.0
        sizes /= unit  # squares of 1e-200 would underflow
        squares = np.einsum("ij,ij->i", sizes, sizes)
        sums.append((values.reshape(parts, -1).sum(axis=1), unit * sizes.sum(axis=1), unit * np.sqrt(squares), largest))
    return [RunningSums(*part) for part in np.transpose(sums)]


@dataclass(frozen=True, eq=False)
class Plan:
    """An estimator made ready for one request: the answer is `offset` plus the mean of the replications.

    `kernel` turns a block of uniforms into the replications of each point in turn. If `summed`, it
    returns their `RunningSums` instead, which binning makes much faster. A `caveat` is a known
    reason to distrust the standard error. Replications that are counts have a `grain` of one.
    """

    dimension: int
    kernel: Callable[[Array], Any]
    offset: Array | float = 0.0
    caveat: str = ""
    summed: bool = False
    grain: float = 0.0


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a run found at each point.

    Attributes
    ----------
    sound : ndarray of bool
        Where enough replications contribute for the standard error to mean something.
    effective : ndarray
        How many do: (Σ |v|)² / Σ v².
    problem : str
        What is wrong with the whole run, if anything.
    plain_stderr : ndarray
        What `stderr` would be with pseudo-random numbers.
    """

    value: Array
    stderr: Array
    sound: Array
    effective: Array
    replications: int
    dof: float
    problem: str = ""
    plain_stderr: Any = None


def block_rows(dimension: int) -> int:
    """Return the number of replications in a block: a power of two."""
    return 1 << max((BLOCK // dimension).bit_length(), 7)


def bundles(plan: Plan, streams: Sequence[Stream]) -> list[Sequence[Stream]]:
    """Group short streams of equal length, so that each group fills a block."""
    together = not plan.summed and len({stream.size for stream in streams}) == 1
    count = max(block_rows(plan.dimension) // streams[0].size, 1) if together else 1
    return [streams[start : start + count] for start in range(0, len(streams), count)]


def run_bundle(plan: Plan, streams: Sequence[Stream], bar: Any = None) -> list[RunningSums]:
    """Add up each stream of a bundle."""
    totals: list[RunningSums] = []
    # Logs of 0 and overflow to ∞ are part of the formulas. A NaN that survives is reported as unreliable.
    with np.errstate(all="ignore"):
        rows = block_rows(plan.dimension)
        for blocks in zip(*(stream.blocks(plan.dimension, rows) for stream in streams), strict=True):
            uniforms = np.hstack(blocks) if len(blocks) > 1 else blocks[0]
            if plan.summed:
                parts = [plan.kernel(uniforms)]
            elif streams[0].sobol and plan.dimension <= STRETCHED and blocks[0].shape[1] >= 64:
                parts = running_sums(_stretched(plan, uniforms, len(blocks)), len(blocks))
            else:
                parts = running_sums(plan.kernel(uniforms), len(blocks))
            totals = [a + b for a, b in zip(totals, parts, strict=True)] if totals else parts
            if bar is not None:
                bar.update(uniforms.shape[1])
    return totals


def _stretched(plan: Plan, uniforms: Array, parts: int) -> Iterator[Array]:
    """Evaluate at u²(3 − 2u), with the Jacobian as weight.

    In few dimensions the error of Sobol points comes from the outermost cell, and most scrambles
    miss it: the interval is then too narrow. This map reaches far deeper, and flattens the ends.
    """
    weights = (6 * uniforms * (1 - uniforms)).prod(axis=0).reshape(parts, -1)
    weights = (weights / weights.mean(axis=1, keepdims=True)).ravel()
    return (values * weights for values in plan.kernel(np.minimum(uniforms**2 * (3 - 2 * uniforms), 1 - 2.0**-53)))


def simulate(plan: Plan, streams: Sequence[Stream], bar: Any = None, client: Any = None) -> Outcome:
    """Run the streams. The error comes from the replications, or for Sobol points from the scrambles."""
    groups, tallies = bundles(plan, streams), []
    done = ordered_map(partial(run_bundle, plan, bar=None if client else bar), groups, client)
    for parts, group in zip(done, groups, strict=True):
        tallies += parts
        if client and bar is not None:
            bar.update(sum(stream.size for stream in group))
    return outcome_of(plan, streams, tallies)


def outcome_of(plan: Plan, streams: Sequence[Stream], tallies: Sequence[RunningSums]) -> Outcome:
    """Combine the tallies of the streams."""
    whole, sizes = reduce(RunningSums.__add__, tallies), np.array([stream.size for stream in streams])
    count = int(sizes.sum())
    with np.errstate(all="ignore"):
        unit = np.where(whole.norm > 0, whole.norm, 1.0)
        mean = whole.total / unit / count
        plain = np.sqrt(np.maximum((whole.norm / unit) ** 2 / count - mean**2, 0) / (count - 1))
        stderr, dof = plain, math.inf
        if streams[0].sobol:
            stderr = stderr_of(mean_and_deviations(np.stack([part.total for part in tallies]) / unit, sizes)[1])
            # If one coordinate decides, every scramble may give the same count, which is still uncertain by one.
            stderr, dof = np.hypot(stderr, 2 * plan.grain * (whole.size > 0) / count / unit), len(streams) - 1
        effective = np.minimum((whole.size / unit) ** 2, whole.hits)
        sound = (effective >= FEWEST_EFFECTIVE) & ((whole.largest / unit) ** 2 < LARGEST_SHARE) & np.isfinite(mean)
        # Replications that are a tiny correction to a known offset need not be many.
        sound |= (whole.size > 0) & (whole.size / count < 1e-3 * plan.offset) & (whole.hits >= FEWEST_EFFECTIVE)
    return Outcome(plan.offset + mean * unit, stderr * unit, sound, effective, count, dof, plan.caveat, plain * unit)
