"""The method "factor": importance sampling of a book's common factors, and of its terms given those.

Its time and memory are linear in the number of terms. It extends Glasserman and Li (2005), *Importance sampling
for portfolio credit risk*, to any margins, and to t and Archimedean copulas.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from postmarg.core.types import Array
from postmarg.sums.book.draws import Run, Weighted, caps_for
from postmarg.sums.book.steering import Aim, Steering, steering
from postmarg.sums.model import Model
from postmarg.sums.numerics.streams import Stream
from postmarg.sums.requests.options import Options
from postmarg.sums.requests.order_statistics import read_off
from postmarg.sums.requests.results import Results
from postmarg.sums.requests.simulation import Outcome, Plan, Request, outcome_of, running_sums

NAME = "factor"
# The window of a density holds the draws whose tail is within this factor of that at the point.
WINDOW = 1.25
SHORT_OF_THE_LEVEL = 1.3  # a quantile's draws aim at a larger tail, as they are read on both sides of it


def _by_stage(model: Model, points: Array, upper: Array) -> Iterator[tuple[Array, Steering, Aim]]:
    """Yield the points in each stage of a tail, which share their draws, with how to draw for them."""
    sides = zip(points.tolist(), upper.tolist(), strict=True)
    stages = np.array([steering(model, up).stage_of_point(x if up else -x) for x, up in sides]) * np.where(upper, 1, -1)
    for stage in np.unique(stages):
        index, own = np.flatnonzero(stages == stage), steering(model, bool(stage >= 0))
        yield index, own, own.at_point(float((own.sign * points[index]).min())) if stage else own.stage(0)


def _outcome(rows: Iterable[Array], draws: Weighted, offset: float = 0.0) -> Outcome:
    batches, size = draws.totals.shape
    streams = [Stream(np.random.SeedSequence(0), size, sobol=True)] * batches  # the error comes from the batches
    return outcome_of(Plan(0, np.asarray, offset), streams, running_sums(rows, batches))


def answer(model: Model, request: Request, options: Options) -> Results:
    """Estimate at points inside the support."""
    results = Results.exact(request.points)
    for index, own, aim in _by_stage(model, request.points, request.upper):
        caps, excesses = None, np.zeros(1)
        if request.kind == "stop_loss":
            caps, excesses = caps_for(model, float(request.points[index].max()), aim.log_tail)
        draws = Run(own.book, aim, caps).draws(options)
        results.adopt(index, _read(model, request.take(index), draws, own.sign, float(excesses.sum())))
    return results


def _read(model: Model, request: Request, draws: Weighted, sign: int, excess: float) -> Results:
    totals, weights, unseen = sign * draws.totals.ravel(), draws.weights.ravel(), []

    def replications() -> Iterator[Array]:
        for point, upper in request:
            is_beyond = (totals > point + model.slack(point)) == upper
            if request.kind == "tail":
                # Where the factors decide all, every batch may have the same count, which is still uncertain by one.
                unseen.append(2 * np.mean(weights * is_beyond) / max(is_beyond.sum(), 1))
                yield weights * is_beyond
            elif request.kind == "stop_loss":
                unseen.append(0.0)
                yield weights * (draws.capped.ravel() - np.minimum(point, totals))
            else:
                near, wide = _difference_quotients(model, totals, weights, point, is_beyond)
                unseen.append(abs(np.mean(near - wide)) / 6)  # half of the bias that the next line removes
                yield near + (near - wide) / 3

    results, unit = Results.exact(request.points), {"pdf": 1 / model.width, "tail": 1.0, "stop_loss": model.width}
    results.record(np.arange(len(request.points)), _outcome(replications(), draws, excess), NAME, unit[request.kind])
    results.stderr = np.hypot(results.stderr, unseen)
    return results


def _difference_quotients(model: Model, totals: Array, weights: Array, point: float, is_beyond: Array) -> Array:
    """Return the replications of the density from two windows, of which one is twice as wide as the other."""
    distance = np.abs(totals - point)
    order = np.argsort(distance)
    held = np.searchsorted(np.cumsum(weights[order]), (WINDOW - 1 / WINDOW) * (weights @ is_beyond))
    room = min(point - model.support.lower, model.support.upper - point)  # an end may hold an atom or a spike
    half = min(distance[order[min(held, len(order) - 1)]], room / 4) or model.width * 1e-9
    return np.array([weights * (distance < k * half) / (2 * k * half) for k in (1, 2)])


def quantiles(model: Model, levels: Array, options: Options) -> Results:
    """Return the least x with F(x) ≥ level. Levels in one stage of a tail share their draws."""
    results, upper = Results.exact(levels), levels > 0.5
    tails = np.where(upper, 1 - levels, levels)
    stages = np.array([steering(model, True).stage_of_level(tail) for tail in tails]) * np.where(upper, 1, -1)

    def read(index: Array, own: Steering, aim: Aim) -> Results:
        draws = Run(own.book, aim).draws(options)
        return read_off(own.sign * draws.totals, draws.weights, levels[index], model.inner_ends, NAME)

    for stage in np.unique(stages):
        index, own = np.flatnonzero(stages == stage), steering(model, bool(stage >= 0))
        aim = own.at_level(SHORT_OF_THE_LEVEL * float(tails[index].max())) if stage else own.stage(0)
        results.adopt(index, read(index, own, aim))
    doubted = np.flatnonzero((results.doubts != "") & (stages != 0))
    if len(doubted) and model.has_atoms:  # a level may be far out and yet inside a large atom, which plain draws find
        results.adopt_if_better(doubted, read(doubted, steering(model, True), steering(model, True).stage(0)))
    return results


def masses(model: Model, points: Array, options: Options) -> Results:
    """Return P(S = x), by counting."""
    results = Results.exact(points)
    for index, own, aim in _by_stage(model, points, points >= model.centre):
        draws = Run(own.book, aim).draws(options)
        totals, weights = own.sign * draws.totals.ravel(), draws.weights.ravel()
        results.record(
            index, _outcome((weights * (np.abs(totals - x) <= model.slack(x)) for x in points[index]), draws), NAME
        )
    return results
