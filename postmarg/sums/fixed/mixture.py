"""The method "frailty_fft". Given an Archimedean copula's frailty Z the terms are independent, with

    P(X ≤ x | Z) = exp(−Z ψ⁻¹(F(x))),

so the sum's law is a mixture over Z of laws that the transform gives. This is not in the papers.
"""

import itertools
import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from postmarg.core.types import Array
from postmarg.sums.copulas.archimedean import Archimedean
from postmarg.sums.copulas.clayton import Clayton
from postmarg.sums.copulas.frank import Frank
from postmarg.sums.estimators.base import needs_no_atoms
from postmarg.sums.margins.base import Link, Margin, Precision, convert
from postmarg.sums.model import Model
from postmarg.sums.numerics.logs import log_normal_pdf
from postmarg.sums.requests.deterministic import Solver
from postmarg.sums.requests.simulation import Kind
from postmarg.sums.transform.counts import fixed_count
from postmarg.sums.transform.solvers import NO_MEAN, Fourier
from postmarg.sums.transform.total import Block, Total

GRID_SIZE, TOLERANCE = 2**12, 1e-5  # of each transform
NEGLIGIBLE = 1e-7  # a share of the value, below which a node ends the search outwards
STEPS = (2.0, 1.0, 0.5, 0.25)  # of the trapezoid rule, in the normal score of Z
FARTHEST = 12.0
# The larger n θ is, the more a small change of Z moves the sum, and the closer the nodes must be.
SHARPEST_CLAYTON, STRONGEST_FRANK = 6.0, 1.0
MOST_TRANSFORMS = 100  # nodes times different terms, for "auto": about a second


def obstacle(model: Model, kind: Kind) -> str:
    """Say why the method does not apply, or return an empty string."""
    copula = model.base
    if not isinstance(copula, Clayton | Frank):
        return "it needs a Clayton or a Frank copula"
    if abs(copula.theta) > (SHARPEST_CLAYTON / model.n if isinstance(copula, Clayton) else STRONGEST_FRANK):
        return "the dependence is too strong for its nodes"
    lacks_mean = kind == "stop_loss" and not (model.total.has_mean(True) and model.total.has_mean(False))
    return needs_no_atoms(model) or (NO_MEAN if lacks_mean else "")


def transforms(model: Model) -> float:
    """Return about how many laws the method transforms."""
    assert isinstance(model.base, Archimedean)
    if isinstance(model.base, Clayton):
        return 12 / STEPS[2] * len(model.groups)
    return (1 + math.log(NEGLIGIBLE) / math.log(-math.expm1(-abs(model.base.theta)))) * len(model.groups)


class GivenFrailty(Margin):
    """A term's law given Z."""

    def __init__(self, base: Margin, link: Link, copula: Archimedean, log_z: float) -> None:
        self.base, self.link, self.copula, self.log_z = base, link, copula, log_z
        self.name, self.key, self.support = base.name, self, base.support

    def _log_generator(self, x: Array) -> Array:
        return self.copula.log_inverse(self.base.to_link(self.link, x))

    def to_link(self, link: Link, x: Array) -> Array:
        return convert(self.link, link, -np.exp(self.log_z + self._log_generator(x)))

    def from_link(self, link: Link, value: Array) -> Array:
        log_t = np.log(-convert(link, self.link, value)) - self.log_z
        return self.base.from_link(self.link, self.copula.log_psi(log_t))

    def logpdf(self, x: Array) -> Array:
        log_t = self._log_generator(x)
        ratio = self.log_z - np.exp(self.log_z + log_t) - self.copula.log_derivative(1, log_t)
        return np.fmax(self.base.logpdf(x) + ratio, -np.inf)

    @cached_property
    def precision(self) -> Precision:
        return self.base.precision

    @cached_property
    def breaks(self) -> Array:
        return self.base.breaks


class FrailtyMixture(Solver):
    """The solver. It keeps the transform of each node."""

    name = "frailty_fft"
    deepest = 1e-5  # farther out it takes many nodes, and simulation does well

    def __init__(self, model: Model, grid_size: int | None) -> None:
        assert isinstance(model.base, Archimedean)
        self.model, self.support, self.centre, self.width = model, model.support, model.centre, model.width
        self.copula, self.grid_size, self._given = model.base, grid_size or GRID_SIZE, dict[float, Fourier]()

    def beyond(self, probability: float, upper: bool) -> float:
        return self.model.union_bound(probability, upper)

    def _transform(self, log_z: float) -> Fourier:
        if log_z not in self._given:
            laws = [GivenFrailty(group.margin, group.link, self.copula, log_z) for group in self.model.groups]
            blocks = (Block(fixed_count(len(g.rows)), law) for g, law in zip(self.model.groups, laws, strict=True))
            self._given[log_z] = Fourier(Total(tuple(blocks)), self.grid_size, TOLERANCE)
        return self._given[log_z]

    def read(self, kind: Kind, x: Array, upper: bool, target: Array | None = None) -> Array:
        def node(log_z: float, weight: float, others: Array) -> Array:
            # A node needs only the accuracy that shows beside the others.
            return weight * self._transform(log_z).read_beside(kind, x, upper, others / weight)

        return self._series(node, len(x)) if isinstance(self.copula, Frank) else self._trapezoid(node, len(x))

    def _series(self, node: Callable[[float, float, Array], Array], size: int) -> Array:
        """Sum over Frank's frailty, which has P(Z = k) = pᵏ / (k θ) for p = 1 − e^(−θ)."""
        theta, found = abs(self.copula.theta), np.zeros((3, size))
        for k in range(1, 200):
            last = node(math.log(k), (-math.expm1(-theta)) ** k / (k * theta), found[0])
            found += last
            if (last[0] <= NEGLIGIBLE * found[0]).all():
                break
        found[1] += 3 * last[0]
        return found

    def _trapezoid(self, node: Callable[[float, float, Array], Array], size: int) -> Array:
        """Integrate over the normal score of Z, halving the step until the value settles."""
        heights: dict[float, Array] = {}
        values = [np.zeros((3, size))]

        def height(score: float, others: Array) -> Array:
            if score not in heights:
                log_z = float(self.copula.from_scores(np.full((2, 1), score)).log_frailty[0])
                heights[score] = node(log_z, float(np.exp(log_normal_pdf(np.array(score)))), others)
            return heights[score]

        for step in STEPS:
            found = step * height(0.0, values[-1][0])
            for side in (1, -1):
                for score in itertools.takewhile(lambda s: s <= FARTHEST, itertools.count(step, step)):
                    last = step * height(side * score, np.maximum(found[0], values[-1][0]))
                    found = found + last
                    # Past the body of Z, its weight alone must be small too: a far tail may lie still farther out.
                    if score >= 4 and (last[0] <= NEGLIGIBLE * found[0] * step).all() and found[0].all():
                        break
                found[1] += last[0] * (1 if score < FARTHEST else 100)
            values.append(found)
            if len(values) > 3:
                change, earlier = (np.abs(values[k][0] - values[k - 1][0]) for k in (-1, -2))
                # The error of this rule falls faster than geometrically.
                error = change * np.clip(change / (earlier + 1e-300), 0.01, 1)
                if (error <= 10 * TOLERANCE * found[0]).all():
                    break
        return found + error * np.array([[0], [1], [0]])
