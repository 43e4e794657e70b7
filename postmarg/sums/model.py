"""Margins joined by a copula, as the estimators see them. Arrays have a row per term."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from postmarg.core.support import Support
from postmarg.core.types import Array
from postmarg.sums.copulas.base import Conditional, Copula, Latent, unwrapped
from postmarg.sums.copulas.common import Common, common_of
from postmarg.sums.copulas.gaussian import Gaussian
from postmarg.sums.margins.base import Link, Margin, convert
from postmarg.sums.margins.tails import StopLoss, stop_loss_of
from postmarg.sums.numerics.logs import leave_one_out
from postmarg.sums.numerics.streams import Stream
from postmarg.sums.requests.simulation import block_rows
from postmarg.sums.transform.counts import fixed_count
from postmarg.sums.transform.parts import TIE
from postmarg.sums.transform.term import CompoundTerm
from postmarg.sums.transform.total import Block, Total

MOST_IN_A_SMALL_SUM = 128


@dataclass(frozen=True, eq=False)
class Group:
    """Terms with the same margin and link."""

    margin: Margin
    link: Link
    rows: Array


@dataclass(frozen=True, eq=False)
class Model:
    """The joint law of the terms. `memory` keeps what methods have worked out about it from fixed seeds."""

    margins: tuple[Margin, ...]
    copula: Copula
    memory: dict[Any, Any] = field(default_factory=dict, repr=False)

    @property
    def n(self) -> int:
        """The number of terms."""
        return len(self.margins)

    @cached_property
    def base(self) -> Copula:
        """The copula without any reflection."""
        return unwrapped(self.copula)

    @cached_property
    def independent(self) -> bool:
        """Whether the terms are independent."""
        if self.n == 1 or not isinstance(self.base, Gaussian):
            return self.n == 1
        return self.base.factors(self.n).is_identity

    @property
    def is_book(self) -> bool:
        """Whether there are too many terms for the methods that look at each one, or at each pair."""
        return self.n > MOST_IN_A_SMALL_SUM

    @cached_property
    def common(self) -> Common:
        """The factors given which the terms are independent."""
        sizes = np.empty(self.n)
        for group in self.groups:
            law = group.margin
            sizes[group.rows] = law.moments[1] ** 0.5 if law.moments and law.moments[1] < np.inf else law.spread
        return common_of(self.base, sizes)

    @cached_property
    def links(self) -> list[Link]:
        """The link of each term."""
        return self.copula.links(self.n)

    @cached_property
    def groups(self) -> list[Group]:
        """The distinct kinds of term."""
        rows: dict[Any, list[int]] = {}
        for i, (margin, link) in enumerate(zip(self.margins, self.links, strict=True)):
            rows.setdefault((margin.key, link), []).append(i)
        return [Group(self.margins[mine[0]], self.links[mine[0]], np.array(mine)) for mine in rows.values()]

    @cached_property
    def bounds(self) -> Array:
        """The lower bounds in row 0, and the upper bounds in row 1."""
        return np.array([[margin.support.lower, margin.support.upper] for margin in self.margins]).T

    @cached_property
    def support(self) -> Support:
        """An interval that holds the sum."""
        return Support(*self.bounds.sum(axis=1).tolist())

    @cached_property
    def total(self) -> Total:
        """The sum that the terms would have if they were independent."""
        blocks: list[Block] = []
        for group in self.groups:
            if isinstance(group.margin, CompoundTerm):
                blocks += group.margin.total.blocks * len(group.rows)
            else:
                blocks.append(Block(fixed_count(len(group.rows)), group.margin))
        return Total(tuple(blocks))

    @cached_property
    def has_atoms(self) -> bool:
        """Whether every term has atoms, so that the sum may have some."""
        return all(len(group.margin.atoms) for group in self.groups)

    @cached_property
    def can_cancel(self) -> bool:
        """Whether a singular copula sets terms against each other, so that continuous ones may sum to an atom."""
        if self.independent or not hasattr(self.base, "factors"):
            return False
        factors = self.base.factors(self.n)
        return factors.is_singular and factors.has_negative_pair

    @cached_property
    def is_unbroken(self) -> bool:
        """Whether no term has an atom or a gap."""
        return all(group.margin.is_unbroken for group in self.groups)

    def slack(self, x: Any) -> Any:
        """Return the distance within which a sum of atoms counts as equal to x."""
        size = np.minimum(np.abs(x), 1e300)
        if self.can_cancel:  # the terms' own tables then limit how exactly they do
            return 1e-9 * size + TIE * self.width
        return TIE * (size + self.width) * self.has_atoms

    @property
    def inner_ends(self) -> tuple[float, float]:
        """The values beyond which a sum counts as lying on an end of the support."""
        lower, upper = self.support.lower, self.support.upper
        return lower + self.slack(lower), upper - self.slack(upper)

    @cached_property
    def spreads(self) -> Array:
        """A robust standard deviation of each term."""
        return np.array([margin.spread for margin in self.margins])

    @cached_property
    def medians(self) -> Array:
        """The median of each term."""
        return np.array([margin.median for margin in self.margins])

    @cached_property
    def stop_losses(self) -> list[StopLoss]:
        """E(X_i − t)⁺ for each term."""
        by_key = {group.margin.key: stop_loss_of(group.margin) for group in self.groups}
        return [by_key[margin.key] for margin in self.margins]

    @property
    def dimension(self) -> int:
        """How many uniforms one draw takes."""
        return self.copula.uniforms_needed(self.n)

    @cached_property
    def rough_quantiles(self) -> Array:
        """The extremes and the 16%, 50% and 84% quantiles of a small fixed design. They only steer methods."""
        size, rows = (128, 64) if self.is_book else (512, 512)
        blocks = Stream(np.random.SeedSequence(0), size, not self.is_book).blocks(self.dimension, rows)
        return np.quantile([self.draw(uniforms)[0].sum(axis=0) for uniforms in blocks], [0, 0.16, 0.5, 0.84, 1])

    @cached_property
    def _rough_moments(self) -> tuple[float, float]:
        """A middle and a width. Where the transform will answer, they are found without tabulating any term."""
        if self.independent and (known := self.total.gammas):
            return known.moments[0], 2 * known.moments[1] ** 0.5
        if self.independent and any(isinstance(margin, CompoundTerm) for margin in self.margins):
            return self.total.centre, 2 * self.total.width
        if self.independent and self.is_book and self.total.is_discrete and 0 < self.total.variance < np.inf:
            return self.total.mean, 2 * self.total.variance**0.5
        width = float(self.rough_quantiles[3] - self.rough_quantiles[1])
        is_flat = width <= (1e-8 * self.spreads.sum() if self.can_cancel else 0)
        return float(self.rough_quantiles[2]), float(self.spreads.sum()) or 1.0 if is_flat else width

    @property
    def centre(self) -> float:
        """The rough middle of the sum."""
        return self._rough_moments[0]

    def union_bound(self, probability: float, upper: bool) -> float:
        """Return a value beyond which the sum has less than some probability, whatever the copula."""
        z = special.ndtri(np.array([probability / self.n])) * (-1 if upper else 1)
        return float(sum(len(group.rows) * group.margin.from_link("normal", z)[0] for group in self.groups))

    def straighten(self, total: Array) -> Array:
        """Map the sum's support to the real line, making its tails short: logs at a bound, or else asinh."""
        if any(self.support.finite):
            return self.support.unconstrain(np.clip(total, self.support.lower, self.support.upper))
        return np.arcsinh((total - self.centre) / self.width)

    def unstraighten(self, y: Array) -> Array:
        """Invert `straighten`."""
        return self.support.constrain(y) if any(self.support.finite) else self.centre + self.width * np.sinh(y)

    def straighten_slope(self, total: Array) -> Array:
        """Return the derivative of `straighten`."""
        if any(self.support.finite):
            return 1 / (total - self.support.lower) + 1 / (self.support.upper - total)
        return 1 / np.hypot(total - self.centre, self.width)

    @property
    def width(self) -> float:
        """The rough width of the bulk of the sum."""
        return self._rough_moments[1]

    def each(self, function: Callable[..., Array], *tables: Array) -> Array:
        """Apply `function(margin, link, *rows)` to every group's rows of the tables."""
        if len(self.groups) == 1:
            return function(self.groups[0].margin, self.groups[0].link, *tables)
        out = np.empty(tables[0].shape)
        for group in self.groups:
            out[group.rows] = function(group.margin, group.link, *(table[group.rows] for table in tables))
        return out

    def terms(self, values: Array) -> Array:
        """Return the terms for given link values."""
        if not self.is_book or len(self.groups) == 1:
            return self.each(lambda margin, link, rows: margin.from_link(link, rows), values)
        out = np.empty(values.shape)
        rows, (threshold, below, above), others = self._two_valued
        out[rows] = np.where(values[rows] > threshold, above, below)
        for group in others:
            out[group.rows] = group.margin.from_link(group.link, values[group.rows])
        return out

    @cached_property
    def _two_valued(self) -> tuple[Array, Array, list[Group]]:
        """The terms that take two values, such as loans, which are then drawn together; and the other groups.

        For each there is a threshold on its link value, with its value on either side.
        """
        mine = [i for i, law in enumerate(self.margins) if law.is_discrete and len(law.atoms) == 2]
        values = np.reshape([self.margins[i].atoms.values for i in mine], (-1, 2)).T
        masses = np.reshape([self.margins[i].atoms.masses for i in mine], (-1, 2)).T
        z = np.where(masses[0] < masses[1], special.ndtri(masses[0]), -special.ndtri(masses[1]))
        links, table = np.array(self.links)[mine], np.vstack([z, values])
        for link in set(links.tolist()):
            table[0, links == link] = convert("normal", link, z[links == link])
        table[1:, links == "logsf"] = values[::-1, links == "logsf"]
        taken = set(mine)
        return np.array(mine, dtype=np.intp), table[..., None], [g for g in self.groups if g.rows[0] not in taken]

    def draw(self, uniforms: Array) -> tuple[Array, Latent | None]:
        """Return the terms, and the copula's draw behind them unless they are independent."""
        if self.independent and self.is_book and len(self._two_valued[0]):
            return self.terms(special.ndtri(uniforms)), None
        if self.independent:
            return self.each(lambda margin, _, rows: margin.quantile(rows), uniforms), None
        latent = self.copula.draw(uniforms)
        return self.terms(latent.values), latent

    def sample(self, size: int, seed: np.random.SeedSequence) -> Array:
        """Return pseudo-random draws, a row each."""
        blocks = Stream(seed, size, sobol=False).blocks(self.dimension, block_rows(self.dimension))
        return np.concatenate([np.empty((0, self.n)), *(self.draw(uniforms)[0].T for uniforms in blocks)])

    def link_slopes(self, values: Array, x: Array) -> Array:
        """Return the derivative of each link value with respect to its term."""
        return self.each(lambda margin, link, value, at: margin.slope(link, value, at), values, x)

    def log_gradient(self, x: Array, latent: Latent | None) -> Array:
        """Return the gradient of the joint log density."""
        gradient = self.each(lambda margin, _, rows: margin.score(rows), x)
        if latent is not None:
            gradient += self.copula.log_gradient(latent) * self.link_slopes(latent.values, x)
        return gradient

    def given_the_rest(self, uniforms: Array, given_frailty: bool) -> "Given":
        """Draw the terms, and return each one's law given the others."""
        x, latent = self.draw(uniforms)
        conditional = None if latent is None else self.copula.conditional(latent, given_frailty)
        return Given(self, x, leave_one_out(np.add, x, 0.0), conditional)

    def given_one(self, i: int, scores: Array) -> "Given":
        """Return the other's law, given the normal scores of term i out of two."""
        if self.independent:
            return Given(self, scores, scores, None)
        rows = [convert("normal", link, scores * (j == i)) for j, link in enumerate(self.links)]
        return Given(self, scores, scores, self.copula.conditional(self.copula.at(np.array(rows))))


@dataclass(frozen=True, eq=False)
class Given:
    """Draws `x`, the sum `rest` of all terms but each, and each term's law given those others."""

    model: Model
    x: Array
    rest: Array
    conditional: Conditional | None

    def pdf(self, i: int, at: Array, wanted: Array | None = None) -> Array:
        """Return the conditional density of term i at one point per draw; zero where not `wanted`."""
        margin = self.model.margins[i]
        inside = (at > margin.support.lower) & (at < margin.support.upper)
        inside = inside if wanted is None else inside & wanted
        draws = slice(None) if inside.all() else np.flatnonzero(inside)
        log_density = margin.logpdf(at[draws])
        if self.conditional is not None:
            value = margin.to_link(self.model.links[i], at[draws])
            log_density += self.conditional.log_ratio(i, value, draws)
        out = np.zeros(len(at))
        # NaN is ∞ − ∞, from a point so far out that its uniform is exactly 0 or 1.
        out[draws] = np.exp(np.fmax(log_density, -np.inf))
        return out

    def tail(self, i: int, at: Array, upper: bool) -> Array:
        """Return the conditional probability that term i is above, or else at or below, one point per draw."""
        margin, link = self.model.margins[i], self.model.links[i]
        if self.conditional is None:
            return margin.tail(at, upper)
        return self.conditional.tail(i, margin.to_link(link, at), upper != (link == "logsf"))
