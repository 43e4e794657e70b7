"""Check "auto" against a short crude run that draws through SciPy, and so shares none of our tables.

It sees only the body of the sum, and only gross errors: about 4 points of probability.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from postmarg.core.batches import Z_LIMIT
from postmarg.core.types import Array
from postmarg.sums.requests.results import Results
from postmarg.sums.requests.simulation import Request

MOST_DRAWS, FEWEST_DRAWS = 4096, 128
VALUES, MOST_VALUES = 2**16, 2**18  # drawn in all: a millisecond or two, unless that would be too few sums
BODY = 0.01
CONTRADICTED = (
    "a crude run through SciPy's own sampler disagrees with this answer. Check that each law's pdf, cdf, ppf and rvs "
    "describe the same law."
)


@dataclass(frozen=True, eq=False)
class CrudeReference:
    """`plain(rng, size)` draws sums at `cost` values each, and `own(size)` draws them through our tables.

    `inflation()` is the variance of the run's cdf, over that of independent draws.
    """

    plain: Callable[[np.random.Generator, int], Array]
    own: Callable[[int], Array]
    cost: float
    inflation: Callable[[], float] | None = None

    @cached_property
    def _totals(self) -> Array:
        """Sorted sums, or none if they would take too long. The seed is fixed, so a call's own does not matter."""
        if self.cost * FEWEST_DRAWS > MOST_VALUES:
            return np.empty(0)
        size = int(np.clip(VALUES / max(self.cost, 1), FEWEST_DRAWS, MOST_DRAWS))
        return np.sort(self.plain(np.random.default_rng(0), size))

    def _contradicts(self, low: Array, high: Array, cdf: Array, error: Array | float) -> Array:
        """Say where the cdf cannot equal some value anywhere between two points."""
        size = len(self._totals)
        slack = 1e-9 * np.minimum(np.abs(high) + np.abs(self._totals).mean(), 1e300)  # sums of atoms are rounded
        least, most = np.searchsorted(self._totals, low - slack), np.searchsorted(self._totals, high + slack, "right")
        seen = np.clip(cdf, least / size, most / size)
        variance = np.maximum(cdf * (1 - cdf), seen * (1 - seen)) / size + (2 / size) ** 2
        return np.abs(seen - cdf) > Z_LIMIT * np.sqrt(
            variance * (self.inflation() if self.inflation else 1) + np.square(error)
        )

    def check(self, request: Request, results: Results) -> None:
        """Doubt the answers that the run contradicts. For a density or a premium, it can only check our tables."""
        if not len(self._totals):
            return
        if request.kind == "tail":
            cdf = np.where(request.upper, 1 - results.value, results.value)
            results.doubt(self._contradicts(request.points, request.points, cdf, results.stderr), CONTRADICTED)
        else:
            self.check_tables(results)

    def check_tables(self, results: Results) -> None:
        """Doubt everything if draws through our tables differ from the run's."""
        if len(self._totals) and not self._tables_agree:
            results.doubt(np.ones(len(results.points), dtype=bool), CONTRADICTED)

    def check_quantiles(self, results: Results) -> None:
        """Doubt the quantiles that the run contradicts."""
        if len(self._totals):
            low, high = results.value + Z_LIMIT * results.stderr * np.array([[-1], [1]])
            results.doubt(self._contradicts(low, high, results.points, 0.0), CONTRADICTED)

    @cached_property
    def _tables_agree(self) -> bool:
        levels = np.linspace(BODY, 1 - BODY, 25)
        x = np.quantile(self.own(len(self._totals)), levels, method="inverted_cdf")
        return not self._contradicts(x, x, levels, np.sqrt(levels * (1 - levels) / len(self._totals))).any()
