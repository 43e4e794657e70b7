"""The keywords that every sum method takes, and the two ways of saying how hard to work."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypedDict

import numpy as np

from postmarg.core.cluster import check_client
from postmarg.core.errors import InputError, listing, warn
from postmarg.core.estimate import Estimate
from postmarg.core.progress import progress_bar
from postmarg.core.threads import single_threaded
from postmarg.core.types import Seed
from postmarg.sums.numerics.streams import STREAMS, make_streams, root_seed
from postmarg.sums.requests.simulation import Outcome, Plan, simulate

DEFAULT_REPLICATIONS = 100_000
FEWEST_REPLICATIONS = 64
MOST_REPLICATIONS = 10**12
FIRST_TRY, LAST_TRY, LAST_TRY_IF_UNRELIABLE = 2**13, 2**25, 2**21


class Keywords(TypedDict, total=False):
    """Optional keywords of the sum estimators.

    Attributes
    ----------
    method : str
        An estimator's name, or "auto".
    replications : int
        Sobol points round it up by at most 7%. With `rel_error`, it is the most that may be spent.
    rel_error : float
        Work until every standard error is at most this fraction of its value.
    sobol : bool
        False asks for pseudo-random numbers instead of scrambled Sobol points.
    shift : float or "auto"
        The linear shift of the sensitivity estimator, for a `Sum`.
    grid_size : int
        The number of points of the transform: a power of two. By default it is chosen for you.
    client : dask.distributed.Client
        Run the replications on a cluster. The result is the same.
    rng : int, SeedSequence or Generator
    progress : bool
        By default a bar appears on a terminal or in a notebook, after a second.
    """

    method: str
    replications: int | float | None
    rel_error: float | None
    sobol: bool | None
    shift: float | str
    grid_size: int | None
    client: Any
    rng: Seed
    progress: bool | None


@dataclass(frozen=True)
class Options:
    """The checked keywords of one call. Each run spawns its own seeds from `seed`, in a fixed order."""

    method: str
    replications: int | None
    rel_error: float | None
    sobol: bool | None
    shift: float
    grid_size: int | None
    seed: np.random.SeedSequence
    progress: bool | None
    client: Any

    @property
    def is_auto(self) -> bool:
        """Whether the choice of method is ours."""
        return self.method == "auto"

    def run(self, plan: Plan, replications: int, name: str) -> Outcome:
        """Simulate a plan."""
        sobol = self.sobol is not False and plan.dimension <= 21201  # SciPy's limit
        # Binned estimators are so cheap that scrambling counts, and their errors are nearly normal: fewer scrambles do.
        streams = make_streams(self.seed, replications, sobol, STREAMS // 2 if plan.summed else STREAMS)
        with progress_bar(sum(stream.size for stream in streams), name, "rep", self.progress) as bar:
            return simulate(plan, streams, bar, self.client)


def parse(keywords: Keywords, refused: str = "") -> Options:
    """Check the keywords. `refused` is one that belongs to the other kind of sum."""
    known = [name for name in Keywords.__annotations__ if name != refused]
    unknown = sorted(set(keywords) - set(known))
    if unknown:
        raise TypeError(f"Unexpected keyword {listing(unknown)}. Choose from: {listing(known, 20)}.")
    check_client(keywords.get("client"))
    count: Any = keywords.get("replications")
    if count is not None and not (
        _is_number(count) and FEWEST_REPLICATIONS <= count <= MOST_REPLICATIONS and count % 1 == 0
    ):
        raise InputError(f"replications must be a whole number from {FEWEST_REPLICATIONS} to 1e12, but got {count!r}.")
    target: Any = keywords.get("rel_error")
    if target is not None and not (_is_number(target) and 0 < target < 1):
        raise InputError(f"rel_error must lie between 0 and 1, but got {target!r}. Write 1% as 0.01.")
    method, shift = keywords.get("method", "auto"), keywords.get("shift", "auto")
    if shift != "auto" and not (_is_number(shift) and method.startswith("sensitivity")):
        raise InputError(
            f'shift must be "auto", or a number with method="sensitivity", but got {shift!r} with {method!r}.'
        )
    size: Any = keywords.get("grid_size")
    if size is not None and not (_is_number(size) and size >= 32 and math.log2(size) % 1 == 0):
        raise InputError(f"grid_size must be a power of two from 32 up, such as 2**16, but got {size!r}.")
    return Options(
        method,
        None if count is None else int(count),
        target,
        keywords.get("sobol"),
        math.inf if shift == "auto" else float(shift),
        None if size is None else int(size),
        root_seed(keywords.get("rng")),
        keywords.get("progress"),
        keywords.get("client"),
    )


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.integer | np.floating) and not math.isnan(value)


def answer(compute: Callable[[Options], Estimate], keywords: Keywords, refused: str = "") -> Estimate:
    """Run one public call: check its keywords, meet any target error, and warn once if the result is unreliable."""
    options = parse(keywords, refused)
    with single_threaded(), np.errstate(all="ignore"):
        estimate = compute(options) if options.rel_error is None else _to_target(compute, options, options.rel_error)
    if not estimate.reliable:
        warn(estimate.notes[0])
    return estimate


def _to_target(compute: Callable[[Options], Estimate], options: Options, target: float) -> Estimate:
    """Start afresh with more replications until the target is met; only the last run is reported."""
    most = options.replications or LAST_TRY
    count, previous = min(FIRST_TRY, most), None
    while True:
        estimate = compute(replace(options, replications=count))
        stderr, size = np.asarray(estimate.stderr), np.abs(np.asarray(estimate.value))
        shortfall = np.max(np.where(stderr == 0, 0, stderr / size / target), initial=0)
        if estimate.reliable and shortfall <= 1:
            return estimate
        unchanged = previous is not None and np.array_equal(previous.value, estimate.value) and estimate.reliable
        if unchanged or count >= (most if estimate.reliable else min(most, LAST_TRY_IF_UNRELIABLE)):
            note = (
                f"rel_error={target:g} was not reached: it is {shortfall * target:.2g} after {count:,} replications. "
                "Allow more with replications=, or try another method."
            )
            notes = (note, *estimate.notes) if estimate.reliable else (*estimate.notes, note)
            return replace(estimate, reliable=False, notes=notes)
        growth = np.clip(1.3 * shortfall**2, 2, 16) if np.isfinite(shortfall) else 16
        count, previous = min(int(count * growth), most), estimate
