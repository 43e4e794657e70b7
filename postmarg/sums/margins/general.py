"""Any other continuous SciPy law, through a table of its tails."""

import warnings
from collections.abc import Callable, Hashable
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import stats

from postmarg.core.errors import InputError, own_filters
from postmarg.core.support import Support
from postmarg.core.types import Array
from postmarg.sums.margins.base import NO_ATOMS, Atoms, Margin, Precision
from postmarg.sums.margins.derived import Mixed, moved
from postmarg.sums.margins.families import SCORES, closed_form, gammas_of
from postmarg.sums.margins.inverse import Tabulated
from postmarg.sums.margins.scipy_laws import (
    checked_support,
    family,
    is_new_style,
    loc_and_scale,
    overrides,
    with_parameters,
)
from postmarg.sums.margins.tabulation import Functions, Table, checked_table

SLOW_FAMILIES = ("levy_stable", "studentized_range", "kstwo", "ksone")  # each density takes a quadrature or a series
WORST_MISMATCH = 0.01
_FROZEN: dict[str, Any] = {}  # one law of each family, which is much quicker to copy than to freeze anew


class General(Tabulated):
    """A law that is tabulated on first use. Its density is still the law's own, if it has one."""

    def __init__(
        self, name: str, key: Hashable, support: Support, functions: Functions, score: Callable[[Array], Array] | None
    ) -> None:
        self.name, self.key, self.support, self.functions, self._score = name, key, support, functions, score

    @cached_property
    def table(self) -> Table:
        """The table of the tails."""
        table = checked_table(self.functions, self.support)
        if not table.precision.relative < 3 * WORST_MISMATCH:
            raise InputError(
                f"The density of {self.name} does not integrate to its cdf, or not to one. "
                "Check its formulas and its support."
            )
        return table

    @cached_property
    def atoms(self) -> Atoms:
        return NO_ATOMS if self.functions.is_vetted else self.table.atoms

    @cached_property
    def precision(self) -> Precision:
        return self.table.precision

    @cached_property
    def breaks(self) -> Array:
        return np.union1d(super().breaks, self.functions.breaks)

    @property
    def seeds(self) -> Array:
        return self.table.panels.edges

    def tail(self, x: Array, upper: bool) -> Array:
        return self.table.tail(x, upper)

    def logpdf(self, x: Array) -> Array:
        if self.functions.logpdf is None or self.functions.is_slow:
            return np.log(self.table.panels.density(x))
        inside, out = (x > max(self.support.lower, self.seeds[0])) & (x < self.seeds[-1]), np.full(np.shape(x), -np.inf)
        with own_filters():
            warnings.simplefilter("ignore")  # far tails overflow in SciPy's formulas
            out[inside] = np.fmax(self.functions.logpdf(x[inside]), -np.inf)
        return out

    def score(self, x: Array) -> Array:
        return super().score(x) if self._score is None else self._score(x)


def continuous_margin(law: Any, what: str) -> Margin:
    """Return the margin of a continuous SciPy law. `what` names it in errors."""
    support = checked_support(law, what)
    if known := family(law):
        name, shapes, loc, scale = known
        # Standard forms share their tables, and keep a spike's distance from its bound exact.
        return closed_form(*known) or moved(standard_family(name, shapes), loc, scale)
    if isinstance(law, stats.Mixture):
        return Mixed([continuous_margin(part, what) for part in law.components], np.asarray(law.weights, dtype=float))
    if is_new_style(law):
        return General(type(law).__name__, law, support, Functions(law.cdf, law.ccdf, law.logpdf, law.icdf), None)
    shapes, loc, scale = loc_and_scale(law)
    standard = law.dist(*shapes)
    name = type(law.dist).__name__
    return moved(General(name, law, checked_support(standard, what), _functions(standard, False), None), loc, scale)


@lru_cache(maxsize=128)
def standard_family(name: str, shapes: tuple[float, ...]) -> Margin:
    """Return one of SciPy's families with no loc and no scale."""
    if name not in _FROZEN:
        _FROZEN[name] = getattr(stats, "vonmises_line" if name == "vonmises" else name)(*shapes)  # the other repeats
    law = with_parameters(_FROZEN[name], shapes, {})
    score = _Score(name, shapes) if name in SCORES else None
    margin = General(name, (name, shapes), checked_support(law, name), _functions(law, True), score)
    if gammas := gammas_of(name, shapes, 0, 1):
        margin.gammas, margin.moments = gammas, gammas.moments
    return margin


def _functions(law: Any, is_vetted: bool) -> Functions:
    has_cdf = overrides(law, "_cdf", "_sf")
    is_slow = is_vetted and law.dist.name in SLOW_FAMILIES
    return Functions(
        law.cdf,
        law.sf,
        law.logpdf if overrides(law, "_pdf", "_logpdf") else None,
        law.ppf if (has_cdf or overrides(law, "_ppf")) and not is_slow else None,
        has_cdf,
        is_vetted,
        is_slow,
        tuple(getattr(law.dist, "_hbins", ())),  # a histogram's edges; without them its jumps are found by splitting
    )


class _Score:
    """A family's (log f)′, in a form that pickles."""

    def __init__(self, name: str, shapes: tuple[float, ...]) -> None:
        self.name, self.shapes = name, shapes

    def __call__(self, x: Array) -> Array:
        return SCORES[self.name](x, *self.shapes)
