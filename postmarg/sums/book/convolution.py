"""The method "convolution", for discrete terms that are independent given at most two factors:

    P(S = x) = ∫ φ(f) P(S = x | f) df,

with the conditional law from `lattice`, and the trapezoid rule over the factors. That rule converges faster than
any power of its step once the step is below the distance over which the conditional law moves by its own width.
Terms with no common unit are spread over two lattices, and the difference between those is their error.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage

from postmarg.core.types import Array
from postmarg.sums.book.ladders import Ladders, exact_ladders, has_a_table, joined
from postmarg.sums.book.lattice import Lattice
from postmarg.sums.copulas.common import Opaque
from postmarg.sums.margins.discrete import common_unit
from postmarg.sums.model import Model
from postmarg.sums.numerics.logs import log_normal_pdf
from postmarg.sums.requests.deterministic import Solver
from postmarg.sums.requests.results import Results
from postmarg.sums.requests.simulation import Kind

MOST_FACTORS = 2
FLOORS = (1e-20, 1e-40, 1e-100, 1e-300)  # of a cell's mass; a tail is first tried with the highest
TOLERANCE = 1e-7
FIRST_LEVEL = 2  # the rule's step is 2 / 2^level, and its error takes three levels
AUTO_WORK, MOST_WORK = 8e9, 4e11  # cells updated; about 3e9 take a second
WORK_OF_A_MOVE = 120  # cells that take as long as finding one move's mass and starting its loop
MOST_CELLS = 2**22
FEWEST_BLURRED, MOST_BLURRED = 2**8, 2**16  # cells in the conditional law's window
MOST_MASSES = 2**20  # at once
EPSILON = np.finfo(float).eps
NO_UNIT = "the terms share no common unit that is coarse enough. Round them, or take a difference of cdf."


@dataclass(frozen=True, eq=False)
class Layout:
    """The terms in the order of adding, the lattice's step, and the work of one node and of a usual answer."""

    ladders: Ladders
    step: float
    is_exact: bool
    level: int
    node_work: float
    work: float


def layout_of(model: Model, budget: float) -> Layout:
    """Choose the exact lattice if the budget allows, and otherwise as fine a one as it does."""
    if ("layout", budget) in model.memory:
        return model.memory["layout", budget]
    ladders = joined(exact_ladders(model, range(model.n)))
    ladders = ladders.take(np.argsort(ladders.spans, kind="stable"))  # small terms first keep the windows short
    window, sharpness = _survey(model, ladders)
    level = max(math.ceil(math.log2(2 / sharpness)), FIRST_LEVEL)
    nodes = (1, 16, 200)[model.common.count] * (2.0 ** (level - 1)) ** model.common.count
    moves, reach = len(ladders.values), ladders.spans.sum()
    step = common_unit(ladders.values - ladders.lows[ladders.owners]) or 0.0
    node_work = moves * (window / 2 / step + WORK_OF_A_MOVE) if step and reach / step < MOST_CELLS else math.inf
    is_exact = nodes * node_work <= budget
    if not is_exact:
        # A spread term has half as many moves again, and the second lattice has half as many cells.
        cells = np.clip(budget / 4 / nodes / (1.1 * moves), FEWEST_BLURRED, MOST_BLURRED)
        step = max(window / cells, reach / MOST_CELLS, 1e-300)
        is_too_coarse = step > np.sqrt(np.mean(ladders.spans**2)) / 2
        node_work = math.inf if is_too_coarse else 2.3 * moves * (window / 2 / step + WORK_OF_A_MOVE)
    model.memory["layout", budget] = Layout(ladders, step, is_exact, level, node_work, nodes * node_work)
    return model.memory["layout", budget]


def _survey(model: Model, ladders: Ladders) -> tuple[float, float]:
    """Return the usual width of a conditional law's window, and the least move of a factor that shifts it by its sd."""
    common, nudge = model.common, 1e-3
    scores = np.array(list(itertools.product([-4.0, -2, 0, 2, 4], repeat=common.count))).reshape(5**common.count, -1)
    scores = scores[np.linalg.norm(scores, axis=1) <= 4.5]
    means, variances = ladders.moments(ladders.given(common, common.state(scores)))
    sds, slopes = np.sqrt(variances.sum(axis=1)), np.zeros(len(scores))
    for move in nudge * np.eye(common.count):
        moved = ladders.moments(ladders.given(common, common.state(scores + move)))[0]
        slopes = np.maximum(slopes, np.abs((moved - means).sum(axis=1)) / nudge)
    window = np.minimum(16 * sds + 3 * ladders.spans.max(), ladders.spans.sum()).mean()
    sharpness = min(np.min(sds / slopes, initial=1.0, where=slopes > 0), common.residuals.min())
    return float(window), max(float(sharpness), 1e-9)


def obstacle(model: Model, budget: float = MOST_WORK) -> str:
    """Say why the method does not apply, or return an empty string."""
    if not all(has_a_table(group.margin) for group in model.groups):
        return "it needs discrete terms, each with a table that ends"
    if model.common.count > MOST_FACTORS or isinstance(model.common, Opaque):
        return f"it needs terms that are independent given at most {MOST_FACTORS} factors"
    return "" if layout_of(model, budget).work <= budget else "its lattice and its nodes would take too long"


def nodes_of(count: int, level: int, floor: float) -> Array:
    """Return the nodes that a level of the rule adds to those before it, as far out as their density matters."""
    if not count:
        return np.zeros((int(level == 0), 0))
    step, radius = 2.0 ** (1 - level), math.sqrt(-2 * math.log(floor * 1e3))
    axis = np.arange(-(radius // step), radius // step + 1)
    grid = np.stack(np.meshgrid(*[axis] * count), axis=-1).reshape(-1, count)
    return step * grid[(step * np.linalg.norm(grid, axis=1) <= radius) & ((grid % 2).any(axis=1) | (level == 0))]


@dataclass(eq=False)
class _Rule:
    """The sum's law on each lattice at one floor, for each level of the rule so far."""

    floor: float
    laws: list[list[Array]] = field(default_factory=list)
    dropped: float = 0.0
    nodes: int = 0
    tables: dict[tuple[str, bool, int], Array] = field(default_factory=dict)


class Convolution(Solver):
    """The solver. It lowers its floor and halves its step as the points asked for need."""

    name = "convolution"

    def __init__(self, model: Model, budget: float, tolerance: float | None = None) -> None:
        self.model, self.support, self.centre, self.width = model, model.support, model.centre, model.width
        self.layout, self.budget, self.tolerance = layout_of(model, budget), budget, tolerance or TOLERANCE
        steps = [self.layout.step * factor for factor in ((1,) if self.layout.is_exact else (1, 2))]
        self.lattices = [Lattice.of(self.layout.ladders, step, self.layout.is_exact) for step in steps]
        self._rule = _Rule(FLOORS[0])
        # Each term's masses are rounded, and so are the tables of a t law or of a frailty.
        self.rounding = 4 * EPSILON * (model.n + 1000) + 3e-9 * (model.common.count > 0)

    def beyond(self, probability: float, upper: bool) -> float:
        return self.support.upper if upper else self.support.lower

    def nearest_atom(self, x: Array) -> Array:
        origin, step = self.lattices[0].origin, self.lattices[0].step
        return origin + np.round((x - origin) / step) * step if self.layout.is_exact else np.full(len(x), origin)

    def _batches(self, level: int, floor: float) -> Iterator[tuple[Array, Array]]:
        """Yield the rungs' masses at a level's new nodes, with the nodes' density."""
        common, ladders = self.model.common, self.layout.ladders
        nodes = nodes_of(common.count, level, floor)
        for scores in np.array_split(nodes, len(nodes) * len(ladders.values) // MOST_MASSES + 1):
            if len(scores):
                yield ladders.given(common, common.state(scores)), np.exp(log_normal_pdf(scores).sum(axis=1))

    def _add_level(self) -> None:
        rule, count = self._rule, self.model.common.count
        level = len(rule.laws)
        cell = 2.0 ** ((1 - level) * count)
        laws = [law / 2**count for law in rule.laws[-1]] if level else [np.zeros(own.size) for own in self.lattices]
        rule.dropped /= 2**count
        for masses, density in self._batches(level, rule.floor):
            rule.nodes += len(density)
            for law, lattice in zip(laws, self.lattices, strict=True):
                found, dropped = lattice.mixed(lattice.moves(masses), density, rule.floor)
                law += cell * found
                rule.dropped += cell * dropped
        rule.laws = [*([[]] * (level - 2)), *rule.laws[-2:], laws]
        rule.tables.clear()

    def _table(self, kind: str, upper: bool, back: int, lattice: int = 0) -> Array:
        """Return a quantity at each cell, `back` levels before the last."""
        rule, key = self._rule, (kind, upper, 2 * back + lattice)
        if key not in rule.tables:
            law = rule.laws[-1 - back][lattice]
            above = np.append(np.cumsum(law[:0:-1])[::-1], 0)
            if kind == "stop_loss":
                rule.tables[key] = self.lattices[lattice].step * np.cumsum(above[::-1])[::-1]
            else:
                rule.tables[key] = law if kind == "pdf" else above if upper else np.cumsum(law)
        return rule.tables[key]

    def _look_up(self, kind: str, x: Array, upper: bool, back: int = 0, lattice: int = 0) -> Array:
        own, table = self.lattices[lattice], self._table(kind, upper, back, lattice)
        place = np.clip((x - own.origin + self.model.slack(x) * (kind != "stop_loss")) / own.step, -1, own.size)
        if kind != "stop_loss":
            # A spread cell's mass lies half a step to either side, but for the first, which is the least sum's atom.
            place = np.floor(place) if self.layout.is_exact else np.where(place < 0, -1, np.maximum(place - 0.5, 0))
        cell = np.clip(place, 0, own.size - 1).astype(np.intp)
        value = table[cell] + np.clip(place - cell, 0, 1) * (table[np.minimum(cell + 1, own.size - 1)] - table[cell])
        if kind == "stop_loss":
            return value + np.maximum(own.origin - x, 0)
        return np.where(place < 0, kind == "tail" and upper, value)

    def _errors(self, kind: str, x: Array, upper: bool) -> tuple[Array, Array, float]:
        """Return the value, the rule's error, and what was left out."""
        value, rule, count = self._look_up(kind, x, upper), self._rule, self.model.common.count
        left_out = rule.dropped + 2e3 * rule.floor * (count > 0)
        left_out *= self.support.upper - self.support.lower if kind == "stop_loss" else 1
        if not count:
            return value, 0 * value, left_out
        before, earlier = (self._look_up(kind, x, upper, back) for back in (1, 2))
        # The last change may vanish by chance. The one before it, to the third power, still bounds the error.
        older = np.abs(before - earlier)
        return value, np.abs(value - before) + older * np.minimum(older / (value + 1e-300), 1) ** 3, left_out

    def _settled(self, kind: str, x: Array, upper: bool, target: Array | None) -> tuple[Array, Array]:
        """Return the value and its error, once those are as good as the tolerance asks or the budget allows."""
        count, spare = self.model.common.count, 3 * self.budget / self.layout.node_work
        while True:
            rule = self._rule
            while len(rule.laws) <= (self.layout.level if count else 0):
                self._add_level()
            value, error, left_out = self._errors(kind, x, upper)
            allowed = self.tolerance * value
            if target is not None:  # it is enough to tell on which side of the target a value is
                allowed = np.maximum(self.tolerance * target, np.abs(value - target) / 4)
            allowed = np.where(x >= self.support.upper, np.inf if kind != "pdf" else allowed, allowed)
            deeper = next((floor for floor in FLOORS if floor < rule.floor), None)
            growth = math.log(deeper or 1) / math.log(rule.floor)
            if deeper and (left_out > allowed / 100).any() and rule.nodes * growth ** (count / 2 + 0.5) <= 3 * spare:
                self._rule = _Rule(deeper)
            elif (error > allowed + left_out).any() and rule.nodes * 2**count <= spare and len(rule.laws) < 16:
                self._add_level()
            else:
                return value, error + left_out + self.rounding * value

    def read(self, kind: Kind, x: Array, upper: bool, target: Array | None = None) -> Array:
        value, error = self._settled(kind, x, upper, target)
        if not self.layout.is_exact:
            nearby = (x[:, None] + self.layout.step * np.arange(-3, 4)).clip(self.support.lower).ravel()
            fine, rough = (self._look_up(kind, nearby, upper, lattice=own).reshape(-1, 7) for own in (0, 1))
            error = error + 2 * np.abs(fine - rough).max(axis=1) * (x >= self.support.lower)
        return np.array([value, error, self.rounding * value])

    def masses(self, x: Array) -> Results:
        """Return P(S = x)."""
        if not self.layout.is_exact:
            results = Results.computed(x, np.zeros(len(x)), np.full(len(x), np.inf), self.name)
            results.doubts[:] = NO_UNIT
            return results
        value, error, inside = *np.zeros((2, len(x))), (x >= self.support.lower) & (x <= self.support.upper)
        inside[inside] = np.abs(self.nearest_atom(x[inside]) - x[inside]) <= self.model.slack(x[inside])
        value[inside], error[inside] = self._settled("pdf", self.nearest_atom(x[inside]), True, None)
        return Results.computed(x, value, error, self.name)

    def law(self, depth: float) -> tuple[Array, Array, float]:
        """Return an exact lattice's values and their masses, and the relative error of tails down to `depth`."""
        own, worst = self.lattices[0], 0.0
        x = own.origin + own.step * np.arange(own.size)
        for upper in (False, True):
            targets = np.maximum(self._settled("tail", x, upper, np.ones(len(x)))[0], depth)
            value, error = self._settled("tail", x[targets > depth], upper, None)
            worst = max(worst, float(np.max(error / value, initial=0)))
        return x, self._rule.laws[-1][0], worst

    def contributions(self, level: float, value_at_risk: float) -> tuple[Array, Array]:
        """Return each term's mean over the worst 1 − `level` of the outcomes, and its error. They may be NaN."""
        self._settled("tail", np.array([value_at_risk]), True, None)
        ladders, rule, count = self.layout.ladders, self._rule, self.model.common.count
        readings = []
        for lattice, law in zip(self.lattices, rule.laws[-1], strict=True):
            above = np.append(np.cumsum(law[:0:-1])[::-1], 0)
            payoff = np.clip((1 - level - above) / (law + 1e-300), 0, 1)  # the atom on the quantile counts in part
            found = np.zeros((2, len(ladders.values)))
            for own in range(len(rule.laws)):
                new = sum(lattice.expectations(*batch, payoff, rule.floor) for batch in self._batches(own, rule.floor))
                found = np.array([found[0] / 2**count + 2.0 ** ((1 - own) * count) * new, found[0]])
            readings.append(ladders.by_term(found * ladders.values) / (1 - level))
        value = readings[0][0]
        error = np.abs(value - readings[0][1]) * (count > 0) + 2 * np.abs(value - readings[-1][0])
        if not self.layout.is_exact:
            # Atoms that nearly tie at the quantile share a cell of both lattices, so which of them counts is unknown.
            cell, law = round((value_at_risk - self.lattices[0].origin) / self.layout.step), rule.laws[-1][0]
            near, around = (law[max(cell - reach, 0) : cell + reach + 1] for reach in (3, 30))
            lump = max(near.sum() - len(near) * around.mean(), 0) / (1 - level) * (cell > 0)
            error += min(lump, 1) / 4 * np.sqrt(np.abs(value - ladders.lows) * ladders.spans)
            # Two lattices may agree on one term by chance, but not on its neighbours in size.
            error = np.maximum(
                error, ndimage.uniform_filter1d(error / (np.abs(value) + 1e-300), 5).clip(0, 1) * np.abs(value)
            )
        error += (self.rounding + 100 * rule.dropped / (1 - level)) * (np.abs(value) + ladders.spans * rule.floor)
        order = np.argsort(ladders.rows)
        return value[order], error[order]
