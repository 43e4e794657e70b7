"""The sum of a fixed number of terms."""

from collections.abc import Iterable
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from postmarg.core.errors import InputError
from postmarg.core.estimate import Estimate, check_points, check_probability
from postmarg.core.streams import root_seed
from postmarg.core.types import Array, Seed
from postmarg.sums import risk
from postmarg.sums.copulas.base import Copula
from postmarg.sums.copulas.gaussian import Independence
from postmarg.sums.evaluation import evaluate, request_at
from postmarg.sums.findings import distinct
from postmarg.sums.margins.base import Margin
from postmarg.sums.margins.scipy_laws import as_margin
from postmarg.sums.model import Model
from postmarg.sums.options import Keywords, Options, answer
from postmarg.sums.simulation import Kind

MOST_TERMS = 5000


class Sum:
    """S = X₁ + ... + Xₙ, for continuous margins joined by a copula.

    Parameters
    ----------
    margins : sequence of SciPy distributions
        Frozen or new-style, mixed freely.
    copula : Copula, optional
        Independence by default.

    Notes
    -----
    Every method returns an `Estimate` shaped like its argument, and takes the optional keywords
    `method`, `replications`, `rel_error`, `sobol`, `shift`, `client`, `rng` and `progress`: see `Keywords`.
    """

    def __init__(self, margins: Iterable[Any], copula: Copula | None = None) -> None:
        if not isinstance(margins, Iterable) or not (laws := list(margins)):
            raise InputError("margins must be a list of SciPy distributions, such as [stats.expon()] * 10.")
        if len(laws) > MOST_TERMS:
            raise InputError(
                f"There are {len(laws):,} terms, past the limit of {MOST_TERMS:,}. For iid terms, use sums.Compound."
            )
        if not isinstance(copula, Copula | None):
            raise InputError(f"copula must be a copula such as sums.Clayton(2), but got {copula!r}.")
        self.margins, self.copula = tuple(laws), copula or Independence()
        self.copula.check_dimension(len(laws))
        # Equal margins share one object, and so its tables.
        by_identity: dict[int, Margin] = {}
        by_key: dict[Any, Margin] = {}
        with np.errstate(all="ignore"):
            for index, law in enumerate(laws):
                if id(law) not in by_identity:
                    margin = as_margin(law, f"margins[{index}]")
                    by_identity[id(law)] = by_key.setdefault(margin.key, margin)
        self.model = Model(
            tuple(by_identity[id(law)] for law in laws), self.copula if len(laws) > 1 else Independence()
        )

    def __repr__(self) -> str:
        terms = " + ".join(f"{len(group.rows)} × {group.margin.name}" for group in self.model.groups[:6])
        return f"Sum({terms}{' + ...' * (len(self.model.groups) > 6)}, copula={self.copula!r})"

    def sample(self, size: int, rng: Seed = None) -> Array:
        """Return draws of the terms, shaped (size, n)."""
        with np.errstate(all="ignore"):
            return self.model.sample(size, root_seed(rng))

    def pdf(self, x: ArrayLike, **keywords: Unpack[Keywords]) -> Estimate:
        """Estimate the density. It is taken as zero on the ends of the support."""
        return self._at("pdf", x, None, keywords)

    def cdf(self, x: ArrayLike, **keywords: Unpack[Keywords]) -> Estimate:
        """Estimate P(S ≤ x)."""
        return self._at("tail", x, False, keywords)

    def sf(self, x: ArrayLike, **keywords: Unpack[Keywords]) -> Estimate:
        """Estimate P(S > x), with a relative accuracy that lasts far into the tail."""
        return self._at("tail", x, True, keywords)

    def quantile(self, level: ArrayLike, **keywords: Unpack[Keywords]) -> Estimate:
        """Estimate the value at risk q, where P(S ≤ q) = level (Asmussen, section 4)."""
        return self._at_levels(risk.value_at_risk, level, keywords)

    def expected_shortfall(self, level: ArrayLike, **keywords: Unpack[Keywords]) -> Estimate:
        """Estimate q + E(S − q)⁺ / (1 − level) at the value at risk q. It is infinite if a term's mean is."""
        return self._at_levels(risk.expected_shortfall, level, keywords)

    def plot(
        self, x: ArrayLike | None = None, *, ax: Any = None, prob: float = 0.95, **keywords: Unpack[Keywords]
    ) -> Any:
        """Draw the density with its band, by default over the bulk of the sum; return the axes."""
        from postmarg.plots.sums import bulk, plot_density

        points = bulk(self.sample(4096, rng=0).sum(axis=1)) if x is None else np.unique(check_points(x))
        return plot_density(points, self.pdf(points, **keywords), ax, prob)

    def _at(self, kind: Kind, x: ArrayLike, upper: bool | None, keywords: Keywords) -> Estimate:
        points, order = distinct(check_points(x))

        def compute(options: Options) -> Estimate:
            request = request_at(self.model, kind, points)
            findings = evaluate(self.model, request, options)
            if upper is not None:
                findings.complement(request.upper != upper)
            return findings.estimate(order, say_which=options.method == "auto")

        return answer(compute, keywords, refused="grid_size")

    def _at_levels(self, measure: Any, level: ArrayLike, keywords: Keywords) -> Estimate:
        levels, order = distinct(check_probability(level, "The level"))

        def compute(options: Options) -> Estimate:
            return measure(self.model, levels, options).estimate(order, say_which=options.method == "auto")

        return answer(compute, keywords, refused="grid_size")
