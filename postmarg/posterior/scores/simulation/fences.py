"""Find a cut that nobody declared, and fence it off.

The values of log p show no sign of a cut, so the surrogate runs on through it, into mass that no weight can take back.
It shows as a region that holds much of the surrogate's sample and none of the draws. Such a region is sought beyond a
plane or a quadric. The fence is then set a little way inside the outermost draws, where the posterior surely is. The
few draws beyond it get the weight zero, so the way back to the posterior restores their mass, with its error.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy import optimize, spatial, special

from postmarg.core.batches import batch_mean, stderr_of
from postmarg.core.types import Array
from postmarg.posterior.scores.simulation.hamiltonian import Region
from postmarg.posterior.scores.surrogate.form import Smooth
from postmarg.posterior.scores.surrogate.frame import Frame
from postmarg.posterior.scores.surrogate.polynomial import monomials

# An empty region is a cut if the independent draws that it should hold pass the first number, plus the second for
# each coefficient of its boundary, plus the log of the number of ways to choose its parameters.
EMPTY, PER_COEFFICIENT = 10.0, 2.0
SIMULATED_TIME = 1.5  # the autocorrelation time of the sample, in a tail
TAIL = 0.03  # of the draws: the share whose visits measure what the chains are worth in a tail
SLOW_TAIL, SLOW_BY_CHANCE = 0.1, 1.5  # the same for one direction, and the factor by which that may be low by chance
ANGLES = np.linspace(0, 2 * np.pi, 48, endpoint=False)  # of the lines that screen each two parameters
BEST_PAIRS = 3  # that are searched in full
PROMISING = 0.6  # of the limit for a cut: what a start must hold to be worth improving
SEARCHED = 6000  # distinct draws, and as many of the surrogate's, that guide the search. All the draws then judge it
SOFTNESS, STEPS = (0.15, 0.05, 0.015), 20  # of the boundary in sds, at each stage of the search; and its steps
MOST_IN_QUADRIC = 6  # parameters
GIVEN_UP = 3  # separate visits beyond the fence, and one more for each coefficient
BENDS = (-0.1, 0.0, 0.1)  # curvatures, from which the search for a leak past a fence starts
SUSPECT = 0.4  # of the limit for a cut: what an empty region must hold to be doubted, once one cut has been found
CERTAIN = 1.7  # times the limit for a cut. Under that, the mass is kept and doubted
PURSUITS = 13  # random starts
PURSUED_FROM = (0.5, 0.5, 1.0, 1.0, 1.0, 1.5, 1.5, 1.5, 1.8, 1.8, 2.0)  # sds, beyond which draws count at each step
BINS, THINNED = 240, 4.5  # across twelve sds; and the z-score of two of them, for a band to be sought there
OUTERMOST = 9  # draws, whose weights stand for those beyond them
BOXED = 6.0  # sds, within which far draws are held so that they do not decide a quadric


@dataclass(frozen=True, eq=False)
class Fence:
    """The posterior lies where a polynomial in some of the coordinates w is under `edge`."""

    coordinates: tuple[int, ...]
    degree: int
    coefficients: Array
    edge: float = math.inf

    def __call__(self, w: Array) -> Array:
        """Return the polynomial, given a row of w for each of all the coordinates."""
        return self.coefficients @ _features(w, self.coordinates, self.degree)

    def region(self, frame: Frame) -> Region:
        """Return the inside."""
        if self.degree > 1:
            return Region(tests=(lambda z, starts: self(frame.scaled(z)) < self.edge,))
        own = list(self.coordinates)
        level, slope = frame.centre[own] @ self.coefficients, frame.root[:, own] @ self.coefficients
        return Region((Smooth.plane(self.edge - level, -slope),))


def _features(w: Array, coordinates: Sequence[int], degree: int) -> Array:
    own = w[list(coordinates)]
    return own if degree == 1 else monomials(np.clip(own, -BOXED, BOXED).T, degree)[1:]


def relative(weights: Array) -> Array:
    """Return weights over the one that the typical unit of their mass has."""
    return weights * weights.sum() / (weights @ weights)


def worth_in_tails(rows: Array, weights: Array, tail: float = TAIL) -> float:
    """Return the independent draws that the chains are worth in the tails of the typical row."""
    low, high = np.quantile(rows, [tail, 1 - tail], axis=1, keepdims=True)
    share, deviations = batch_mean(np.vstack([rows <= low, rows >= high]), weights)
    worth = np.median(share * (1 - share) / (stderr_of(deviations) ** 2 + 1e-300))
    return float(min(worth, weights.sum() ** 2 / (weights @ weights)))


@dataclass(frozen=True, eq=False)
class Search:
    """The posterior's draws and the surrogate's, a row for each coordinate w, and what the former are worth."""

    drawn: Array
    simulated: Array
    worth: float
    always_improves: bool = False

    def together(self, time: float = SIMULATED_TIME) -> float:
        """What the draws are worth against a sample that has noise too: −log P(none of them) for a unit share."""
        own = self.simulated.shape[1] / time
        return own * math.log1p(self.worth / own)

    def limit(self, fence: Fence) -> float:
        choices = math.comb(len(self.drawn), len(fence.coordinates))
        return EMPTY + PER_COEFFICIENT * (len(fence.coefficients) - 1) + math.log(2 * choices)

    def missing(self, fence: Fence) -> float:
        """Return the independent draws that should lie beyond the outermost."""
        return self.held(fence(self.simulated) > fence(self.drawn).max())

    def credit(self, rows: Sequence[Array] | Array, weights_nearby: Array) -> float:
        """Return the share of that which counts, given the statistics that define a region, and the weights by it."""
        # The chains may be slow in just this direction.
        local = SLOW_BY_CHANCE * min(worth_in_tails(row[None], np.ones(len(row)), SLOW_TAIL) for row in rows)
        # And where their weights are large, they are meant to be few.
        return min(local / self.worth, 1) / max(float(np.median(weights_nearby)), 1)

    def held(self, beyond: Array) -> float:
        """Return the independent draws that should lie where these simulated ones do."""
        # Far out in a heavy tail, one chain of the sample may linger all its life.
        stay = int(beyond.sum()) / max(int(np.sum(beyond[1:] & ~beyond[:-1])), 1)
        return float(beyond.mean()) * self.together(max(stay, SIMULATED_TIME))

    def excess(self, fence: Fence) -> float:
        return self.missing(fence) - self.limit(fence)

    def thinned(self, coordinates: Sequence[int], degree: int) -> tuple[Array, Array]:
        """Return the features of some of each set of draws."""
        few = (rows[:, :: -(-rows.shape[1] // SEARCHED)] for rows in (self.drawn, self.simulated))
        drawn, simulated = (_features(rows, coordinates, degree) for rows in few)
        return drawn, simulated

    def candidates(self) -> Iterator[Fence]:
        """Yield the best that each kind of boundary can do, the simplest first."""
        size = len(self.drawn)
        for j in range(size):
            yield from (Fence((j,), 1, np.array([sign])) for sign in (1.0, -1.0))
        screened = sorted(map(self._screened, combinations(range(size), 2)), key=lambda found: -found[0])
        for outside, line in screened[:BEST_PAIRS]:
            if outside > PROMISING * self.limit(line):
                yield self.improved(line)
        subsets = [line.coordinates for _, line in screened[:BEST_PAIRS]]
        for coordinates in dict.fromkeys([*subsets, *([tuple(range(size))] if size <= MOST_IN_QUADRIC else [])]):
            yield from self._from_starts(coordinates, 2)
        yield from self._slabs()
        if size > 2:
            yield from map(self._pruned, [*self._from_starts(tuple(range(size)), 1), *self._pursued()])

    def _pursued(self) -> Iterator[Fence]:
        """Follow the direction in which the outer draws fall short of the sample. A small cut hardly moves the mean."""
        whitener, centre = _whitener(self.simulated), self.simulated.mean(axis=1, keepdims=True)
        samples = [(whitener @ (rows - centre)).astype(np.float32) for rows in (self.simulated, self.drawn)]

        def shortfall(weight: Callable[[Array], Array]) -> Array:
            """Return the difference between the samples in the mean of weight(z) z, for each row of weights."""
            ours, theirs = (weight(z) @ z.T / z.shape[1] for z in samples)
            return (ours - theirs) / (np.linalg.norm(ours - theirs, axis=1, keepdims=True) + 1e-30)

        # The squared radius of a draw varies by the root of twice the dimension, and weighs the outer draws up.
        radial, size = np.array([[0], [0.3], [1]], np.float32), len(whitener)
        directions = shortfall(lambda z: 1 + radial * (np.minimum(np.sum(z * z, axis=0), 4 * size) - size))
        others = np.random.default_rng(0).standard_normal((PURSUITS, size), np.float32)
        directions = np.vstack([directions, others / np.linalg.norm(others, axis=1, keepdims=True)])
        for tail in PURSUED_FROM:
            step = shortfall(lambda z: np.clip(directions @ z - tail, 0, 1) ** 2)  # noqa: B023
            directions += step * np.sign(np.sum(step * directions, axis=1, keepdims=True)).clip(0)
            directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        ours, theirs = (np.mean(directions @ z > PURSUED_FROM[-1], axis=1) for z in samples)
        best = int(np.argmax(ours - theirs))
        if (ours[best] - theirs[best]) * self.together() > PROMISING**2 * (EMPTY + PER_COEFFICIENT * size):
            thorough = replace(self, always_improves=True)
            yield thorough.improved(thorough.improved(Fence(tuple(range(size)), 1, directions[best] @ whitener)))

    def _slabs(self) -> Iterator[Fence]:
        """Yield the emptiest band among the draws across each coordinate, and in few dimensions across each two."""
        size = len(self.drawn)
        found = [self._slab((j,), np.ones((1, 1))) for j in range(size)]
        for pair in combinations(range(size), 2) if size <= MOST_IN_QUADRIC else ():
            whitener, angles = _whitener(self.drawn[list(pair)]), ANGLES[: len(ANGLES) // 2]
            for _ in range(2):  # a thin band that is crossed at a slant is only thinned out
                lines = np.column_stack([np.cos(angles), np.sin(angles)]) @ whitener
                deficits = _deficits(*(lines @ rows for rows in self.thinned(pair, 1)))
                angles = angles[np.argmax(deficits)] + (angles[1] - angles[0]) * np.linspace(-1, 1, len(angles))
                if deficits.max() < THINNED:
                    break
            else:
                found.append(self._slab(pair, np.column_stack([np.cos(angles), np.sin(angles)]) @ whitener))
        yield from (fence for fence in found if self.missing(fence) > PROMISING * self.limit(fence))

    def _slab(self, coordinates: tuple[int, ...], lines: Array) -> Fence:
        """Return −(line · w − centre)² for the line and the gap between draws that hold most of the sample."""
        drawn, simulated = (np.sort(lines @ rows[list(coordinates)]) for rows in (self.drawn, self.simulated))
        held = np.array([np.diff(np.searchsorted(*pair)) for pair in zip(simulated, drawn, strict=True)])
        best, gap = np.unravel_index(np.argmax(held), held.shape)
        line, metric = lines[best], np.outer(lines[best], lines[best])
        squares = (2 * metric - np.diag(metric.diagonal()))[np.triu_indices(len(line))]
        return Fence(coordinates, 2, np.concatenate([drawn[best, gap : gap + 2].sum() * line, -squares]))

    def _screened(self, pair: tuple[int, ...]) -> tuple[float, Fence]:
        """Return the draws that should lie outside a polygon around two coordinates, and its best side."""
        drawn, simulated = self.thinned(pair, 1)
        lines = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)]) @ _whitener(drawn)
        single, some = lines.astype(np.float32), np.float32
        beyond = single @ simulated.astype(some) > (single @ drawn.astype(some)).max(axis=1, keepdims=True)
        best = int(np.argmax(np.count_nonzero(beyond, axis=1)))
        return float(beyond.any(axis=0).mean()) * self.together(), Fence(pair, 1, lines[best])

    def _from_starts(self, coordinates: tuple[int, ...], degree: int) -> Iterator[Fence]:
        """Improve the discriminant between the two sets of draws, and for a quadric an ellipsoid and a hole too."""
        drawn, simulated = self.thinned(coordinates, degree)
        whitener = _whitener(simulated)
        difference = whitener @ (simulated.mean(axis=1) - drawn.mean(axis=1))
        # By chance the squared difference is 1 / worth for each feature, give or take. A cut adds to that.
        chance = len(difference) + np.sqrt(2 * len(difference))
        if difference @ difference / (1 / self.worth + 1 / simulated.shape[1]) > chance:
            yield self.improved(Fence(coordinates, degree, difference @ whitener))
        for start in self.balls(coordinates) if degree == 2 else ():
            if self.missing(start) > PROMISING * self.limit(start):
                yield self.improved(start)

    def balls(self, coordinates: tuple[int, ...]) -> Iterator[Fence]:
        """Yield the outside of an ellipsoid around the draws, and the inside of the emptiest among them."""
        drawn, simulated = self.thinned(coordinates, 1)
        whitener = _whitener(simulated)

        def ball(centre: Array, sign: float) -> Fence:
            metric = whitener.T @ whitener
            squares = (2 * metric - np.diag(metric.diagonal()))[np.triu_indices(len(metric))]
            return Fence(coordinates, 2, sign * np.concatenate([-2 * metric @ centre, squares]))

        yield ball(simulated.mean(axis=1), 1)
        if len(coordinates) <= 2:
            points, step = (whitener @ simulated).T, max(simulated.shape[1] // 500, 1)
            radii = spatial.KDTree((whitener @ drawn).T).query(points[::step])[0]
            held = spatial.KDTree(points).query_ball_point(points[::step], radii, return_length=True)
            yield ball(simulated[:, step * np.argmax(held)], -1)

    def improved(self, start: Fence) -> Fence:
        """Turn a boundary so that more of the surrogate lies beyond it, with both counts made ever less soft."""
        drawn, simulated = self.thinned(start.coordinates, start.degree)
        whitener = _whitener(simulated)
        drawn, simulated, best = whitener @ drawn, whitener @ simulated, start
        direction = np.linalg.solve(whitener.T, start.coefficients)

        def cost(vector: Array, softness: float, drawn: Array, simulated: Array) -> tuple[float, Array]:
            unit = vector / (length := np.linalg.norm(vector))
            edge = drawn @ special.softmax(unit @ drawn / softness)
            beyond = special.expit((unit @ simulated - unit @ edge) / softness)
            pull = beyond * (1 - beyond) / softness
            # The edge is a weighted mean of the outer draws, and moves with them to first order.
            slope = simulated @ pull - edge * pull.sum()
            return -float(beyond.sum()), (unit * (unit @ slope) - slope) / length

        for softness in SOFTNESS:
            arguments, options = (softness, drawn, simulated), {"maxfun": STEPS, "maxls": 5}
            direction /= np.linalg.norm(direction)
            direction = optimize.minimize(cost, direction, arguments, "L-BFGS-B", jac=True, options=options).x
            best = max(best, replace(start, coefficients=direction @ whitener), key=self.missing)
            if self.missing(best) < PROMISING**2 * self.limit(best) and not self.always_improves:
                break
        return best

    def _pruned(self, plane: Fence) -> Fence:
        """Drop the coordinates that a plane can do without, which places it far more precisely."""
        best, order = plane, np.argsort(-np.abs(plane.coefficients))
        for count in range(2, min(len(order), MOST_IN_QUADRIC + 1)):
            if self.missing(plane) > PROMISING * self.limit(plane):
                kept = np.sort(order[:count])
                best = max(
                    best, self.improved(Fence(tuple(kept.tolist()), 1, plane.coefficients[kept])), key=self.excess
                )
        return best


def _deficits(drawn: Array, simulated: Array) -> Array:
    """Return for each row the largest z-score by which the draws fall short of the sample in a narrow bin."""
    centre, offsets = simulated.mean(axis=1, keepdims=True), np.arange(len(drawn))[:, None] * BINS
    counts = []
    for rows in (simulated, drawn):
        bins = np.clip((rows - centre + BOXED) * (BINS / 2 / BOXED), 0, BINS - 1).astype(np.intp)
        own = np.bincount((bins + offsets).ravel(), minlength=BINS * len(rows)).reshape(-1, BINS)
        counts.append(np.sqrt((own[:, 1:] + own[:, :-1]) / rows.shape[1]))
    return (counts[0] - counts[1]).max(axis=1) * 2 / np.sqrt(1 / drawn.shape[1] + 1 / simulated.shape[1])


def _whitener(rows: Array) -> Array:
    covariance = np.atleast_2d(np.cov(rows))
    return np.linalg.inv(np.linalg.cholesky(covariance + 1e-12 * np.diag(covariance.diagonal())))


def leaked(cut: Fence, drawn: Array, simulated: Array, worth: float) -> Array:
    """Say which simulated draws lie inside a fence, yet perhaps beyond the true cut, which may bend either way."""
    search, own = Search(drawn, simulated, worth, always_improves=True), cut.coordinates
    beyond = np.zeros(simulated.shape[1], dtype=bool)
    if 2 <= len(own) <= MOST_IN_QUADRIC:
        start = np.pad(cut.coefficients, (0, len(own) * (len(own) + 3) // 2 - len(cut.coefficients)))
        ball, unit = next(search.balls(own)).coefficients, np.std(cut(simulated))
        for bend in BENDS:
            tight = search.improved(Fence(own, 2, start + bend * unit * ball))
            beyond |= tight(simulated) > tight(drawn).max()
    if len(own) > 2:  # each coefficient can be off by about as much as lets one of the searched draws through
        beyond |= (values := cut(simulated)) > np.quantile(values, max(1 - len(own) / min(worth, SEARCHED), 0.5))
    if len(own) == 2:
        values = cut(simulated)
        near = np.flatnonzero(values > cut.edge - values.std())
        sides = spatial.ConvexHull(drawn[list(own)].T, qhull_options="QJ").equations
        beyond[near] |= (sides[:, :2] @ simulated[list(own)][:, near] > -sides[:, 2:]).any(axis=0)
    return beyond


def suspected(cuts: Sequence[Fence], drawn: Array, simulated: Array, worth: float) -> Array:
    """Say which simulated draws lie in regions too small to prove a cut, which may be the rest of a known one.

    A boundary in many coordinates can find such a region anywhere, so only those in one or two count.
    """
    search, beyond = Search(drawn, simulated, worth, always_improves=True), np.zeros(simulated.shape[1], dtype=bool)
    known = {j for cut in cuts if len(cut.coordinates) <= MOST_IN_QUADRIC for j in cut.coordinates}
    for own in search.candidates() if known else ():
        is_near = len(own.coordinates) <= 2 and known & set(own.coordinates)
        if is_near and search.missing(own) > SUSPECT * search.limit(own):
            beyond |= own(simulated) > own(drawn).max()
    return beyond


def find_fence(drawn: Array, weights: Array, simulated: Array, worth: float) -> tuple[Fence, Fence | None] | None:
    """Return the clearest cut, at the outermost draw; and its fence, unless the chains may just have missed that mass.

    Both tables have a row for each coordinate w, and `weights` are those of the draws.
    """
    search = Search(drawn, simulated, worth)

    def merit(fence: Fence) -> float:
        # A plane keeps the score samples, so a quadric must do clearly better.
        return search.excess(fence) * (PROMISING if fence.degree > 1 else 1)

    def evidence(fence: Fence) -> float:
        rows = [fence(drawn), *(drawn[list(fence.coordinates)] if len(fence.coordinates) <= MOST_IN_QUADRIC else [])]
        nearby = relative(weights)[np.argsort(rows[0])[-OUTERMOST:]]
        return search.missing(fence) * search.credit(rows, nearby) / search.limit(fence)

    if (
        best := max(
            (own for own in search.candidates() if search.excess(own) > 0 and evidence(own) > 1),
            key=merit,
            default=None,
        )
    ) is None:
        return None
    values, length = best(drawn), max(drawn.shape[1] / worth, 1)
    outermost = np.argsort(-values)
    first_of_visit = np.sort(np.unique((outermost // length).astype(np.intp), return_index=True)[1])
    edge = values[outermost[first_of_visit[min(GIVEN_UP + len(best.coefficients), len(first_of_visit) - 1)]]]
    return replace(best, edge=float(values.max())), replace(best, edge=float(edge)) if evidence(
        best
    ) > CERTAIN else None
