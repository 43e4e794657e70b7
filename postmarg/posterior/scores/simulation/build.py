"""From a stored log density to a checked sample of its surrogate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from postmarg.core.batches import Z_LIMIT
from postmarg.core.errors import listing
from postmarg.core.support import Support
from postmarg.core.threads import side_by_side
from postmarg.core.types import Array
from postmarg.posterior.checks.shape import unrounded
from postmarg.posterior.inputs.draws import Draws, read_columns
from postmarg.posterior.inputs.selection import coordinate_labels
from postmarg.posterior.scores.simulation import declared, fences, voids
from postmarg.posterior.scores.simulation.fields import fields_of, reached
from postmarg.posterior.scores.simulation.hamiltonian import Region, Simulated, Target, simulate
from postmarg.posterior.scores.simulation.values import NotAFunctionError, Values
from postmarg.posterior.scores.surrogate import checks
from postmarg.posterior.scores.surrogate.checks import UnusableError
from postmarg.posterior.scores.surrogate.columns import LARGEST_ERROR, Learner
from postmarg.posterior.scores.surrogate.fit import Surrogate
from postmarg.posterior.scores.surrogate.form import Smooth

PILOT, PILOT_CHAINS, MOST_CHAINS = 2**13, 256, 512
# Limits on the sample, for time and memory: its draws with and without walls, those times the dimension, and those
# times the square of the walls. Without walls the controls are far richer, and far dearer.
MOST_DRAWS, MOST_IN_THE_OPEN, MOST_VALUES, MOST_WALL_VALUES = 2**18, 2**16, 2**22, 2**25
# n draws whose score samples have the noise variance v are worth about 20 n / v plain ones, and the way back allows a
# gain of about 2 / Var(log q − log p). The sample aims at twice that gain, up to a limit.
SCORES_WORTH, OVER_THE_WAY_BACK = 20.0, 4.0
LARGEST_GAIN, LARGEST_IN_THE_OPEN = 2e4, 1e6
LEAST_MULTIPLE = 100  # of what the draws are worth, if the scores are noisy: a poor surrogate has errors enough
RICH_CONTROLS = 0.02  # the share of the noise that they leave, of what linear ones do
COUNTING = 5.0  # the noise variance at which score samples add nothing
OF_COLUMNS = 0.1  # that which is assumed if there are stored columns to serve
DIRECTIONS_EACH = 5  # dimensions that each such multiple serves, in the search for a cut
MOST_FENCES = 3
NEAR_ITS_BOUND = 0.5  # sds between a column's draws and its bound, for that to be tried as a cut
CLEARLY_BEYOND = 10.0  # errors of a learned column, by which it must pass its bound to be cut there
MOST_SHOWN = 3  # parameters in a cut that is written out
ROUND_WEIGHT = 0.12  # a weight in a cut that is this near to ±1 is shown as that

UNDECLARED = (
    "The draws of {} stop abruptly {}, where the log density would run on. The surrogate was kept inside them, "
    "which costs precision. If the prior has a limit there, declare it with {}."
)
OR_TOO_WIDE = " Otherwise the new posterior reaches farther than the run does, and should be sampled itself."
BEYOND_THE_RUN = (
    "the new posterior has mass where the run has no draws. Declare any cut with constraint=, or else sample that "
    "posterior itself"
)
MANY_CUTS = (
    "the surrogate has mass where there are no draws, as beyond several cuts or a curved one; the draws of {} stop "
    "abruptly {}. Declare any cut with constraint=, or else run the chains longer"
)
VOID = (
    "the log density puts at least {:.1g}% of the mass where there are no draws: {}. Declare any cut with constraint=, "
    "or else run the chains longer"
)
DIFFERS = (
    "the surrogate's sample differs from the draws (z = {:.0f}). If the prior has a limit, declare it with bounds= or "
    "constraint=; otherwise the posterior bends too sharply, and needs other parameters or more draws"
)
UNKNOWN_IN_CONSTRAINT = (
    "the constraint uses {!r}, which is no smooth function of the sampled parameters. Write it in terms of those"
)


@dataclass(frozen=True, eq=False)
class Ratios:
    """q / p at each draw, with mean one: as it is, and as it would be had that draw not been fitted.

    A fit follows its own draws, so the first give the divisor and the second its error.
    """

    ratios: Array
    held_out: Array

    @classmethod
    def of(cls, ratios: Array, held_out: Array, weights: Array) -> "Ratios":
        """Scale both to have mean one."""
        return cls(*(own / np.average(own, weights=weights) for own in (ratios, held_out)))


@dataclass(frozen=True, eq=False)
class Simulation:
    """A sample of the surrogate q, with what is needed to use it.

    Attributes
    ----------
    doubts : ndarray
        At each simulated draw, a relative error of q that the posterior's draws are too far away to show.
    tail_doubt : float
        The same for any quantity, beyond its own outermost draws.
    walls : list of Smooth
        Those that it reaches.
    is_cut : bool
        Whether anything but the parameters' own bounds limits it.
    is_smooth : bool
        Whether the walls are all that limits it, so that it has score samples.
    fenced : tuple of int
        The coordinates that a fence cuts short on their own.
    """

    values: Values
    sample: Simulated
    ratios: Ratios
    doubts: Array
    tail_doubt: float
    walls: list[Smooth]
    is_cut: bool
    is_smooth: bool
    fenced: tuple[int, ...]
    cautions: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class _Limits:
    """What is known so far of where the prior allows the parameters to be."""

    region: Region
    inside: Array  # the draws that no fence has given up
    cuts: tuple[fences.Fence, ...] = ()


def simulation_of(draws: Draws, surrogate: Surrogate) -> Simulation:
    """Sample a surrogate, adding each cut that its sample turns out to cross, and check it against the draws."""
    frame, z, target = surrogate.frame, surrogate.z, surrogate.log_density
    values, box = Values(draws, Learner(frame, z, surrogate.fitted)), Region(tuple(frame.walls()))
    # Between the values that rounding leaves there are no draws either.
    spread = frame.whitened(np.array([unrounded(row, Support()) for row in surrogate.u[:, surrogate.distinct]]))
    w, worth = frame.scaled(spread), fences.worth_in_tails(z.T, draws.weights)
    limits, size = _Limits(box, np.ones(draws.count, dtype=bool)), PILOT
    while True:
        weights = draws.weights * surrogate.ratios * limits.inside
        sample = _sampled(target, limits.region, z, weights, size)
        if (more := _declared_cuts(values, limits.region, sample)).walls or more.tests:
            limits = replace(limits, region=limits.region + more)
            continue
        walls, kept = reached(limits.region.walls, sample.z), limits.inside[surrogate.distinct]
        found = fences.find_fence(
            w[:, kept], draws.weights[surrogate.distinct][kept], frame.scaled(sample.thinned(4 * PILOT).z), worth
        )
        cut, fence = found or (None, None)
        if fence and len(limits.cuts) == MOST_FENCES:
            _check_gradients(
                draws, surrogate, len(limits.region.walls) + len(limits.region.tests) - len(box.walls) > MOST_FENCES
            )
            if draws.is_reweighted:
                raise UnusableError(BEYOND_THE_RUN)
            raise UnusableError(MANY_CUTS.format(*_described(limits.cuts[0], draws, surrogate)[:2]))
        if cut and fence:
            inside = limits.inside & (fence(frame.scaled(z)) < fence.edge)
            limits = _Limits(limits.region + fence.region(frame), inside, (*limits.cuts, cut))
        elif size == PILOT and (wanted := _size(draws, surrogate, sample, walls, limits.region, worth)) > size:
            size = wanted
        else:
            break
    is_cut = len(limits.region.walls) > len(box.walls) or bool(limits.region.tests)
    _check_gradients(draws, surrogate, is_cut)
    if (score := checks.from_the_sample(z, weights, sample.z, worth)) > Z_LIMIT:
        # A slight difference may come from a region that the chains seldom reach.
        is_wrong = is_cut and score > 2 * Z_LIMIT
        _check_gradients(draws, surrogate, not (is_wrong and limits.cuts))  # fences may only mean too wide a density
        raise UnusableError(checks.DOES_NOT_FIT.format(score, "") if is_wrong else DIFFERS.format(score), is_wrong)
    ratios = Ratios.of(surrogate.ratios * limits.inside, surrogate.held_out * limits.inside, draws.weights)
    fenced = tuple(own.coordinates[0] for own in limits.cuts if len(own.coordinates) == 1)
    caution = UNDECLARED + OR_TOO_WIDE * draws.is_reweighted
    cautions = dict.fromkeys(caution.format(*_described(own, draws, surrogate)) for own in limits.cuts)
    parts = np.array_split(sample.z, len(sample.z) // PILOT)
    doubts = np.concatenate(side_by_side(surrogate.doubt, parts))
    simulated = frame.scaled(sample.z)
    if cut:
        doubts[cut(simulated) > cut.edge] = 1
    for fenced_cut in limits.cuts:
        doubts[fences.leaked(fenced_cut, w, simulated, worth)] = 1
    # A straight fence leaves the corners of a curved cut, and a cut that has no fence leaves all of it.
    unfinished = [*(own for own in limits.cuts if own.degree == 1), *filter(None, [cut])]
    doubts[fences.suspected(unfinished, w, simulated, worth)] = 1
    doubts[_near_a_void(draws, surrogate, w, sample, doubts < 1, worth)] = 1
    is_outer = np.sum(sample.z**2, axis=1) > np.sum(z**2, axis=1).max()
    doubts = np.maximum(doubts, surrogate.tail_doubt * is_outer)
    return Simulation(
        values,
        sample,
        ratios,
        doubts,
        surrogate.tail_doubt,
        walls,
        is_cut,
        not limits.region.tests,
        fenced,
        tuple(cautions),
    )


def _near_a_void(
    draws: Draws, surrogate: Surrogate, w: Array, sample: Simulated, counted: Array, worth: float
) -> Array:
    """Return the simulated draws that lie in or around a slight void. A clear one is refused."""
    rows, weights = sample.rows(4 * PILOT), draws.weights[surrogate.distinct]
    ours, theirs = (surrogate.log_density(z) for z in (surrogate.z[surrogate.distinct], sample.z[rows]))
    found = voids.clearest_void(
        w, weights, surrogate.frame.scaled(sample.z[rows]), counted[rows], (ours, theirs), worth
    )
    if found.evidence > fences.CERTAIN:
        names = listing(coordinate_labels(draws)[j] for j in found.coordinates)
        where = f"a corner or a hole in {names}" if names else "all that lies below some level of it"
        raise UnusableError(BEYOND_THE_RUN if draws.is_reweighted else VOID.format(100 * found.share, where))
    if found.evidence <= 1:
        return rows[:0]
    return np.flatnonzero(found.near(surrogate.frame.scaled(sample.z), surrogate.log_density(sample.z)))


def _sampled(target: Target, region: Region, z: Array, weights: Array, size: int) -> Simulated:
    # A draw can lie just outside a learned wall, or have been rounded onto a bound.
    chains, inside = PILOT_CHAINS if size == PILOT else MOST_CHAINS, region.holds(z, np.arange(len(z)))
    return simulate(target, region, z, weights * inside, chains, size // chains)


def _check_gradients(draws: Draws, surrogate: Surrogate, is_cut: bool) -> None:
    """The identities that test the gradients do not hold across a cut."""
    weights = draws.weights * surrogate.ratios
    if not is_cut and (fault := checks.of_the_gradients(surrogate.u, surrogate.gradient, weights)):
        raise UnusableError(fault, is_wrong=True)


def _declared_cuts(values: Values, region: Region, sample: Simulated) -> Region:
    """Return what the sample crosses, of the constraint and of the bounds on columns that were not sampled."""
    draws, few = values.draws, sample.thinned(4 * PILOT)
    walls = []
    for variable in draws.variables.values():
        is_bounded = (variable.coordinates < 0) & np.isfinite(variable.bounds).any(axis=1)
        for element in np.flatnonzero(is_bounded).tolist() if variable.wraps_at is None else ():
            y = read_columns(variable.values, np.array([element]))[0]
            if not np.abs(y[:, None] - variable.bounds[element]).min() < NEAR_ITS_BOUND * y.std():
                continue
            if np.isfinite(y).all() and (column := values.column(variable, element)).error <= LARGEST_ERROR:
                slack = CLEARLY_BEYOND * np.abs(column.misses).mean() + 1e-9 * column.function(few.z).std()
                walls += [wall for wall in column.walls(variable.support(element)) if _crosses(wall(few.z), slack)]
    if draws.constraint is None or values.allowed in region.tests:
        return Region(tuple(walls))
    try:
        found = declared.region_of(values.allowed, values.learner.z, few)
    except NotAFunctionError as error:
        raise UnusableError(UNKNOWN_IN_CONSTRAINT.format(str(error))) from None
    too_many = len(region.walls) > 2 * draws.dimension + declared.MOST_PLANES
    return Region(tuple(walls)) + (Region(tests=(values.allowed,)) if too_many and found.walls else found)


def _crosses(distances: Array, slack: float) -> bool:
    """A bound that the column only touches, as a square does zero, is passed by a few outer draws at most."""
    return bool(np.mean(distances < -slack) > 0.5 * np.mean(distances < 0))


def _size(
    draws: Draws, surrogate: Surrogate, pilot: Simulated, walls: Sequence[Smooth], region: Region, worth: float
) -> int:
    """Return the number of draws of q at which their error no longer matters, as far as time allows."""
    size, most = draws.dimension, min(MOST_DRAWS, MOST_VALUES // draws.dimension)
    if region.tests:
        noise = COUNTING
    elif walls:
        fields, most = fields_of(pilot, walls), min(most, MOST_WALL_VALUES // len(walls) ** 2)
        noise = float(np.mean([fields.noise(surrogate.frame.coordinate(j), COUNTING) for j in range(size)]))
    else:
        design, most = np.column_stack([pilot.z, np.ones(len(pilot.z))]), MOST_IN_THE_OPEN
        noise = RICH_CONTROLS * float(np.var(pilot.gradient - design @ linalg.lstsq(design, pilot.gradient)[0]))
    if any(
        (variable.coordinates < 0).any() and variable.function is None and name not in draws.statistics
        for name, variable in draws.variables.items()
    ):
        noise = max(noise, OF_COLUMNS)
    gain = min(OVER_THE_WAY_BACK / (surrogate.error**2 + 1e-300), LARGEST_GAIN if walls else LARGEST_IN_THE_OPEN)
    # The search for a cut needs a multiple of what the draws are worth, and the more so the more directions there are.
    multiple = max(gain * noise / SCORES_WORTH, LEAST_MULTIPLE * min(noise, 1), 2, size / DIRECTIONS_EACH)
    return int(min(worth * multiple, most)) // (2 * PILOT) * 2 * PILOT


def _described(cut: fences.Fence, draws: Draws, surrogate: Surrogate) -> tuple[str, str, str]:
    """Return what stops, where, and the argument that declares it."""
    labels, own = coordinate_labels(draws), list(cut.coordinates)
    scales = [surrogate.frame.scales[j] for j in own]
    y = np.array([scale.support.constrain(surrogate.u[j]) for scale, j in zip(scales, own, strict=True)])
    is_plain = all(scale.transformed == Support() and not scale.asinh for scale in scales)
    if cut.degree > 1 or (len(own) > 1 and not (is_plain and len(own) <= MOST_SHOWN)):
        order = np.argsort(-np.abs(cut.coefficients[: len(own)])) if cut.degree == 1 else range(len(own))
        return listing(labels[own[k]] for k in order), "along an edge", "constraint="
    weights = cut.coefficients / [scale.spread for scale in scales]
    side, weights = np.sign(weights[0]), weights / weights[0]
    weights = np.where(
        np.abs(np.abs(weights) - 1) < ROUND_WEIGHT, np.sign(weights), [float(f"{a:.2g}") for a in weights]
    )
    terms = (
        f"{'−' if a < 0 else '+'} {'' if abs(a) == 1 else f'{abs(a):g} '}{labels[j]}"
        for a, j in zip(weights, own, strict=True)
    )
    place = f"near {side * np.max(side * weights @ y):g}"
    return " ".join(terms).removeprefix("+ "), place, "bounds=" if len(own) == 1 else "constraint="
