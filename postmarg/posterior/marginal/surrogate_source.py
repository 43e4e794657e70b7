"""Serve each quantity from the surrogate's sample. The rest of the library sees only a `Source` and its `StandIn`s."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from postmarg.core.errors import first_line
from postmarg.core.support import Support
from postmarg.core.types import Array
from postmarg.posterior.checks import shape
from postmarg.posterior.fitting.way_back import WayBack
from postmarg.posterior.inputs.draws import Block, Draws, Variable
from postmarg.posterior.inputs.selection import Selection
from postmarg.posterior.marginal.jobs import Gradients, Member, Skipped, gradients_of
from postmarg.posterior.methods.base import Job, Method, Settings, StandIn
from postmarg.posterior.scores.change import ChangeOfVariables
from postmarg.posterior.scores.controls.regressors import Regressors
from postmarg.posterior.scores.joint import Joint
from postmarg.posterior.scores.quantity import Quantity
from postmarg.posterior.scores.simulation.build import Simulation
from postmarg.posterior.scores.simulation.fields import Fields, fields_of
from postmarg.posterior.scores.simulation.hamiltonian import Simulated
from postmarg.posterior.scores.simulation.values import of_coordinate
from postmarg.posterior.scores.surrogate.columns import LARGEST_ERROR, Column
from postmarg.posterior.scores.surrogate.form import Smooth
from postmarg.posterior.tables.order import order_of

FOR_FUNCTIONS = 2**14  # draws, at each of which a function is called dozens of times for its score samples
FOR_PAIRS = 2**15  # draws. A pair costs ten times as much for each as a marginal does
AS_GOOD_AS_KNOWN = 2e-3  # the error of a learned column, for it to take the place of a function that is known
SLIVER = 0.05  # sds
LAST, GROWTH = 5, 5.0  # draws before a sliver, and the factor by which their misfit may grow within it
# The largest of n gaps holds about log n times the usual mass, and this many times more once in 150 runs. Chains miss a
# smaller share than the second by their autocorrelation alone.
EMPTY, MATERIAL = 5.0, 0.005
PILED_UP = 3e-4  # the share of a learned column that may pass a bound which it only touches

ALONE = "Estimated from draws alone: {}."
NOT_A_FUNCTION = (
    "no smooth function of the sampled parameters gives it to within {:.0%} of its sd; the best is {:.0%} off. "
    "If it has no noise of its own, pass its formula as derived="
)
AT_ITS_BOUND = "it is not known precisely enough beside its bound. Pass its formula as derived="
FENCED = "it has a limit that was not declared. Declare that with bounds="
NOT_EVALUATED = "it cannot be computed away from the draws ({})"


class _AloneError(Exception):
    """Why a quantity cannot be carried over to the sample."""


@dataclass(frozen=True, eq=False)
class _Smoothly:
    """A quantity as a smooth function φ of z: its own coordinate, or a learned column."""

    function: Smooth
    variable: Variable
    element: int
    column: Column | None = None


@dataclass(frozen=True, eq=False)
class SurrogateSource:
    """Score samples from a simulated surrogate.

    `draws` are the posterior's, with the surrogate's gradients. Stein controls from those have mean zero once they are
    multiplied by `control_weights`.
    """

    draws: Draws
    method: Method
    simulation: Simulation
    smooth: dict[str, _Smoothly] = field(default_factory=dict)  # by label, for the pairs

    @property
    def fitted_draws(self) -> int:
        """Those of the sample, and then those of the trace on the way back."""
        return len(self.simulation.sample.z) + self.draws.count

    @property
    def control_weights(self) -> Array:
        """q / p, or zero if a cut breaks the identities."""
        return self.simulation.ratios.ratios * (not self.simulation.is_cut)

    @property
    def _is_open(self) -> bool:
        return not (self.simulation.walls or self.simulation.is_cut)

    @cached_property
    def _u(self) -> Array:
        return self.simulation.values.learner.frame.unconstrained(self.simulation.sample.z)

    @cached_property
    def _fields(self) -> Fields:
        return fields_of(self.simulation.sample, self.simulation.walls)

    @cached_property
    def _as_trace(self) -> Gradients:
        """The sample as an ordinary trace with gradients, which it is on the unconstrained scale if it has no cut."""
        return self._gradients(self.simulation.sample)

    @cached_property
    def _as_short_trace(self) -> Gradients:
        sample = self.simulation.sample
        return self._as_trace if len(sample.z) <= FOR_FUNCTIONS else self._gradients(sample.thinned(FOR_FUNCTIONS))

    def _gradients(self, sample: Simulated) -> Gradients:
        frame, draws = self.simulation.values.learner.frame, self.draws
        u = frame.unconstrained(sample.z)
        gradient = frame.unconstrained_gradient(u, sample.gradient)
        blocks = tuple(
            Block(block.name, u[start:stop].T, gradient[start:stop].T)
            for block, start, stop in zip(draws.blocks, draws.offsets, draws.offsets[1:], strict=False)
        )
        rows, lengths = draws.source_rows[sample.starts], (len(sample.z),)
        return gradients_of(Draws({}, lengths, blocks, rows=rows, single_precision=draws.single_precision), self.method)

    def jobs(self, selection: Selection) -> Iterator[Job | Skipped]:
        """Yield a job for each selected element, with its stand-in or with the reason why it has none."""
        variable, elements = (
            self.draws.variables[selection.name],
            dict(zip(selection.labels, selection.elements.tolist(), strict=True)),
        )
        for job in Gradients(self.draws.without_gradients(""), self.method, None).jobs(selection):
            if isinstance(job, Skipped):
                yield job
                continue
            try:
                with np.errstate(all="ignore"):
                    own, misses = self._simulated(job, variable, elements[job.label])
            except _AloneError as error:
                yield replace(job, quantity=replace(job.quantity, note=ALONE.format(error)))
                continue
            y, drawn, count = own.quantity.values, job.quantity.values, len(own.quantity.values)
            below, above = beyond = self._beyond(drawn, variable, elements[job.label])
            doubts = np.maximum(self._doubts(count), below * (y < drawn.min()) + above * (y > drawn.max()))
            doubts = np.maximum(doubts, _in_empty_gaps(y, drawn, self.draws.weights))
            way_back = WayBack(self.simulation.ratios, y, doubts, beyond / len(np.unique(drawn)), misses)
            stand_in = StandIn(own, Settings(np.ones(count), (count,)), way_back)
            yield Job(job.label, replace(job.quantity, support=own.quantity.support), job.order, stand_in=stand_in)

    def _beyond(self, drawn: Array, variable: Variable, element: int) -> Array:
        """Return the relative error of the mass below the draws, and of that above them.

        In the sliver between them and a wall that they reach, it follows the misfit at the last few draws.
        """
        doubts, rows = np.full(2, float(self.simulation.tail_doubt)), np.unique(drawn, return_index=True)[1]
        if (j := variable.coordinates[element]) >= 0 and variable.wraps_at is None:
            scale = self.simulation.values.learner.frame.scales[j]
            ends = ((scale.support.lower, rows[:LAST]), (scale.support.upper, rows[::-1][:LAST]))
            for side, (bound, last) in enumerate(ends):
                if not scale.transformed.finite[side] and abs(bound - drawn[last[0]]) < SLIVER * drawn.std():
                    doubts[side] = min(GROWTH * np.abs(self.simulation.ratios.held_out[last] - 1).max(), doubts[side])
        return doubts

    def _doubts(self, count: int) -> Array:
        """Return those of the sample, or of the part of it that has so many draws."""
        return self.simulation.doubts[self.simulation.sample.rows(count)]

    def _simulated(self, job: Job, variable: Variable, element: int) -> tuple[Job, Array | None]:
        """Return the job on the sample, and for a learned column its errors at the posterior's draws."""
        simulation, j = self.simulation, int(variable.coordinates[element])
        if j in simulation.fenced:
            raise _AloneError(FENCED)
        if j >= 0:
            own = _Smoothly(simulation.values.learner.frame.coordinate(j), variable, element)
            self.smooth[job.label] = own
            if self._is_open:
                return self._from_trace(self._as_trace, job.label, variable, element), None
            return self._from_fields(job, own), None
        if variable.function and self._is_open:
            return self._of_function(job, variable, element), None
        column = simulation.values.column(variable, element)
        own = _Smoothly(column.function, variable, element, column)
        if not variable.function and column.error > LARGEST_ERROR:
            raise _AloneError(NOT_A_FUNCTION.format(LARGEST_ERROR, min(column.error, 1)))
        if not variable.function or column.error < AS_GOOD_AS_KNOWN:
            found, y = self._from_fields(job, own), column(simulation.sample.z)
            fits = np.mean((y < job.quantity.support.lower) | (y > job.quantity.support.upper)) <= PILED_UP
            if fits and (found.quantity.change or not variable.function):
                self.smooth[job.label] = own
                return found, column.misses * column.slope(job.quantity.values)
            if not variable.function:
                raise _AloneError(AT_ITS_BOUND)
        return self._of_function(job, variable, element), None

    def _of_function(self, job: Job, variable: Variable, element: int) -> Job:
        """Return the job of a function that is known: with its gradients if they serve, or else on all the sample."""
        if not self.simulation.is_cut:
            found = self._from_trace(self._as_short_trace, job.label, variable, element)
            if found.quantity.change or found.quantity.laws:
                return found
        y = self._computed(variable, self._u, self.draws.source_rows[self.simulation.sample.starts])[:, element]
        return _on_the_sample(job, _finite(y))

    @cached_property
    def _tables(self) -> dict[int, tuple[str, Array]]:
        """The variable that was last computed on each length of sample, for its other elements."""
        return {}

    def _computed(self, variable: Variable, u: Array, rows: Array) -> Array:
        assert variable.function is not None
        if self._tables.get(len(rows), ("",))[0] != variable.name:
            try:
                self._tables[len(rows)] = variable.name, variable.function(u[self.draws.inputs_of(variable)].T, rows)
            except MemoryError:
                raise
            except Exception as error:  # the function is the user's, or another library's
                raise _AloneError(NOT_EVALUATED.format(first_line(error))) from error
        return self._tables[len(rows)][1]

    def _from_trace(self, trace: Gradients, label: str, variable: Variable, element: int) -> Job:
        draws, j = trace.draws, variable.coordinates[element]
        if j >= 0:
            y = _finite(of_coordinate(variable, element, draws.read(np.array([j]))[0][0]))
            table = np.broadcast_to(y[:, None], (len(y), variable.size))
        else:
            table = self._computed(variable, draws.read(np.arange(draws.dimension))[0], draws.source_rows)
            _finite(table[:, element])
        draws = replace(draws, variables={variable.name: replace(variable, values=table)})
        found = next(replace(trace, draws=draws).jobs(Selection(variable.name, {}, np.array([element]), (label,))))
        if isinstance(found, Skipped):
            raise _AloneError(NOT_EVALUATED.format(f"it is {found.why.reason} there"))
        return found

    def _from_fields(self, job: Job, own: _Smoothly) -> Job:
        job = _on_the_sample(job, self._values(own, self.simulation.sample.z, job.quantity.support))
        quantity = job.quantity
        # Where a learned column stops at a parameter's wall, its density jumps, and no bound says so.
        jumps = own.column and shape.with_visible_bounds(quantity.support, job.order) != quantity.support
        found = self._fields.scores(own.function) if self.simulation.is_smooth and not jumps else None
        if found is None:
            return job
        change, regressors = self._changed(own, quantity, *found)
        return replace(job, quantity=replace(quantity, change=change), regressors=regressors)

    def _values(self, own: _Smoothly, z: Array, support: Support) -> Array:
        if own.column:
            return support.inside(own.column(z))
        scale = self.simulation.values.learner.frame.scales[own.variable.coordinates[own.element]]
        return of_coordinate(own.variable, own.element, scale.unconstrained(own.function(z)))

    def _changed(
        self, own: _Smoothly, quantity: Quantity, h: Array, controls: Array
    ) -> tuple[ChangeOfVariables, Regressors]:
        """Carry score samples and controls for φ over to the quantity's unconstrained scale."""
        y, support = quantity.values, quantity.support
        u = support.unconstrain(support.inside(y))

        def carried(score: Array) -> Array:
            if own.column:
                return support.unconstrained_score(u, own.column.score(y, score))
            scale = self.simulation.values.learner.frame.scales[own.variable.coordinates[own.element]]
            if scale.support == support:
                return scale.unconstrained_scores(u, score)
            sampled = scale.support.unconstrain(scale.support.lower + (y - scale.support.lower) % own.variable.period)
            return support.unconstrained_score(
                u, scale.support.constrained_score(sampled, scale.unconstrained_scores(sampled, score))
            )

        return ChangeOfVariables((), u, carried(h)), Regressors.of(controls)

    def joint(self, members: Sequence[Member]) -> Joint | None:
        """Return a pair's values on the sample, with joint score samples where there are any."""
        jobs = [member.job.stand_in.job for member in members if member.job.stand_in]
        if len(jobs) < 2:
            return None
        smooth = [self.smooth[job.label] for job in jobs if job.label in self.smooth]
        has_columns, count = any(own.column for own in smooth), min(len(job.quantity.values) for job in jobs)
        if len(smooth) == 2 and (has_columns or not self._is_open):
            found = self._joint_from_fields(jobs, smooth)
        else:
            scored = self._joint_from_trace(members, count) if not (has_columns or self.simulation.is_cut) else None
            rows = self.simulation.sample.rows(count)
            y = [own[rows] if len(own) > count else own for own in (job.quantity.values for job in jobs)]
            found = replace(scored or Joint(np.array(y)), doubts=self._doubts(count)).thinned(FOR_PAIRS)
        return replace(found, ratios=np.array([self.simulation.ratios.ratios, self.simulation.ratios.held_out]))

    def _joint_from_trace(self, members: Sequence[Member], count: int) -> Joint | None:
        trace = self._as_trace if count == len(self.simulation.sample.z) else self._as_short_trace
        jobs = (self._from_trace(trace, own.job.label, own.variable, own.element) for own in members)
        return trace.joint([replace(own, job=job) for own, job in zip(members, jobs, strict=True)])

    def _joint_from_fields(self, jobs: Sequence[Job], smooth: Sequence[_Smoothly]) -> Joint:
        sample = self.simulation.sample.thinned(FOR_PAIRS)
        y = np.array([job.quantity.values[self.simulation.sample.rows(FOR_PAIRS)] for job in jobs])
        found = []
        for job, row, own, other in zip(jobs, y, smooth, smooth[::-1], strict=True):
            usable = self.simulation.is_smooth and (job.quantity.change or not own.column)
            with np.errstate(all="ignore"):
                scores = usable and fields_of(sample, self.simulation.walls, [other.function]).scores(own.function)
                if not scores:
                    return Joint(y, doubts=self._doubts(FOR_PAIRS))
                found.append(self._changed(own, replace(job.quantity, values=row), *scores))
        (a, first), (b, second) = found
        return Joint(y, np.array([a.u, b.u]), np.array([a.score, b.score]), (first, second), self._doubts(FOR_PAIRS))


def _on_the_sample(job: Job, y: Array) -> Job:
    return Job(job.label, replace(job.quantity, values=y), order_of(y, np.ones(len(y))))


def _in_empty_gaps(y: Array, drawn: Array, weights: Array) -> Array:
    """Say which simulated values lie between two draws, or past the last, where many more draws should have been."""
    distinct, owner = np.unique(drawn, return_inverse=True)
    gap, masses = np.searchsorted(distinct, y), np.pad(np.bincount(owner, weights) / weights.sum(), 1)
    shares = np.bincount(gap, minlength=len(distinct) + 1) / len(y)
    usual = np.maximum(np.maximum(masses[1:], masses[:-1]), 1 / len(distinct))
    return (shares > np.maximum((np.log(len(distinct)) + EMPTY) * usual, MATERIAL))[gap]


def _finite(y: Array) -> Array:
    if not np.isfinite(y).all():
        raise _AloneError(NOT_EVALUATED.format("it is NaN or infinite at some points"))
    return y.astype(float)
