"""How `method="auto"` picks, and how a named method is cross-checked.

An estimator that has not yet drawn its large values looks precise and is too low. So a candidate
counts only if enough of its replications contribute, and if no sound rival is significantly higher.
"""

import itertools

import numpy as np

from postmarg.core.types import Array
from postmarg.sums.estimators import ESTIMATORS
from postmarg.sums.estimators.base import Estimator, Setup
from postmarg.sums.estimators.lognormal import why_not_lognormal
from postmarg.sums.model import Model
from postmarg.sums.numerics.streams import make_streams
from postmarg.sums.requests.options import Options
from postmarg.sums.requests.simulation import Outcome, Request, simulate

PROBES = 5  # points on each side of the median at which candidates are tried
TRIAL_STREAMS = 8
MARKOV = 1e3  # a positive, unbiased run is so many times too high less than once in so many
REFERENCE = ESTIMATORS["asmussen_kroese_symmetric"]


def costs(estimator: Estimator, model: Model, request: Request) -> Array:
    """Return the rough work of one replication: what all points share, and what each adds."""
    extra, factor = model.base.cost
    margins = sum(margin.cost for margin in model.margins) / model.n
    return np.multiply(estimator.cost(model, request), margins + factor - 1) + np.array([extra, 0])


def work(estimator: Estimator, model: Model, request: Request) -> float:
    """Return the rough work of one replication at all the points."""
    return float(costs(estimator, model, request) @ [1, len(request.points)])


def candidates(model: Model, request: Request) -> list[Estimator]:
    """Return the methods worth trying on one side of the median, from the model's structure."""
    names = ["asmussen_kroese_symmetric"]
    if not why_not_lognormal(model, request):
        names += ["lognormal_conditional"]
        if not request.upper.any():
            names += ["tilting_conditional" if model.independent else "sequential"]
    else:
        names += ["frailty", "tilting_conditional", "sensitivity", "crude"]
        if model.independent:
            names += ["conditional"]
        elif not request.upper.any():
            names += ["sequential"]
    is_broken_density = request.kind == "pdf" and not model.is_unbroken
    names += ["conditional_averaged"] if is_broken_density else []
    is_far = request.points[0] < model.rough_quantiles[0] or request.points[-1] > model.rough_quantiles[-1]
    if is_far or is_broken_density or request.kind == "stop_loss" or not model.is_unbroken:
        names += ["importance"]
    return [ESTIMATORS[name] for name in names if not ESTIMATORS[name].why_not(model, request)]


def probes(place: Array) -> Array:
    """Return the indices of a few points spread evenly over increasing places, the ends included."""
    if len(place) <= PROBES:
        return np.arange(len(place))
    return np.unique(np.abs(place[:, None] - np.linspace(place[0], place[-1], PROBES)).argmin(axis=0))


def trial_run(model: Model, estimator: Estimator, request: Request, options: Options, size: int) -> Outcome:
    """Run a method briefly, on the kind of points that it would really use."""
    sobol = options.sobol is not False
    plan = estimator.plan(model, request, Setup(size, options.seed.spawn(1)[0]))
    return simulate(plan, make_streams(options.seed, size, sobol, TRIAL_STREAMS if sobol else 2))


def choose(model: Model, request: Request, options: Options, size: int) -> Array:
    """Return a method's name for each point of a request that lies on one side of the median."""
    rivals = candidates(model, request)
    if len(rivals) == 1:
        return np.full(len(request.points), rivals[0].name, dtype=object)
    place = model.straighten(request.points)
    tried = probes(place)
    nearest = np.abs(place[:, None] - place[tried]).argmin(axis=1)
    prices = np.array([work(rival, model, request.take(tried)) for rival in rivals])
    sizes = size * 2 ** np.minimum(np.log2(prices.max() / prices), 2).astype(int)
    outcomes = [
        trial_run(model, rival, request.take(tried), options, int(n)) for rival, n in zip(rivals, sizes, strict=True)
    ]
    value, stderr, sound, effective = (
        np.array([getattr(outcome, name) for outcome in outcomes]) for name in ("value", "stderr", "sound", "effective")
    )
    plain = np.array([outcome.plain_stderr for outcome in outcomes])
    usable = np.array([not outcome.problem for outcome in outcomes])[:, None] & (value > 0)
    at_least = np.where(sound & usable, value - 4 * np.maximum(stderr, plain), 0).max(axis=0)
    # By Markov's inequality, even a run that rests on one draw is seldom many times too high.
    is_positive = np.array([rival.name != "sensitivity" for rival in rivals])[:, None] & (request.kind != "stop_loss")
    at_least = np.maximum(at_least, np.where(usable & is_positive, value, 0).max(axis=0) / MARKOV)
    trusted = sound & usable & (value + 4 * stderr >= at_least)
    # Where none can be trusted yet, the one that is nearest to it has the best chance in a full run.
    nearly = (
        np.where(usable & (value >= at_least / MARKOV**0.5), effective, -1).argmax(axis=0)
        == np.arange(len(rivals))[:, None]
    )
    # A few scrambles measure the gain from Sobol points badly, so it is shrunk towards none.
    relative = (stderr ** (2 / 3) * plain ** (1 / 3) / value) ** 2 * sizes[:, None] + 1e-16
    variance = np.where(trusted, relative, np.where(nearly & ~trusted.any(axis=0), 1, np.inf))
    best = _best_assignment(
        variance, np.array([costs(rival, model, request) for rival in rivals]), np.bincount(nearest)
    )
    return np.array([rival.name for rival in rivals], dtype=object)[best[nearest]]


def work_share(points: Array) -> Array:
    """Return the relative work that a method gets for serving some points."""
    return np.sqrt(points)


def _best_assignment(variance: Array, prices: Array, points: Array) -> Array:
    """Give each probe a rival, so as to minimise the work-normalised variance, averaged in logs.

    Each rival in use gets a share of the work, which it spreads over its own points only.
    """
    rivals, count = variance.shape
    plans = np.array(list(itertools.product(range(rivals), repeat=count)))
    served = (plans[:, None] == np.arange(rivals)[:, None]) @ points
    share = work_share(served)
    cost = (prices[:, 0] + prices[:, 1] * served) * share.sum(axis=1, keepdims=True) / np.maximum(share, 1)
    scores = np.log(variance[plans, np.arange(count)] * np.take_along_axis(cost, plans, axis=1))
    # The square root keeps a probe with few points from being sacrificed to the rest.
    return plans[np.argmin(scores @ np.sqrt(points))]


def too_low(model: Model, request: Request, value: Array, stderr: Array, options: Options) -> Array:
    """Mark the points where a short Asmussen–Kroese run, which never misses one large term, finds much more."""
    low = np.zeros(len(request.points), dtype=bool)
    if model.n > 1 and not REFERENCE.why_not(model, request):
        plan = REFERENCE.plan(model, request, Setup(0, options.seed))
        reference = simulate(plan, make_streams(options.seed, 512, sobol=False, count=2))
        low = reference.sound & (
            reference.value - value > 6 * np.hypot(reference.stderr, stderr) + 1e-7 * reference.value
        )
    return low
