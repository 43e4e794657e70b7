"""Answer a request about a fixed sum with a named method, or with the best one at each point."""

import numpy as np
from scipy import special

from postmarg.core.errors import InputError, listing, unknown_name
from postmarg.core.types import Array
from postmarg.sums import choice
from postmarg.sums.estimators import ESTIMATORS
from postmarg.sums.estimators.base import NAMES, Estimator, Setup
from postmarg.sums.findings import Findings
from postmarg.sums.model import Model
from postmarg.sums.options import DEFAULT_REPLICATIONS, Options
from postmarg.sums.simulation import Kind, Request

DEFAULT_WORK = 2e7  # in units of drawing one term: about half a second
BEYOND_SCIPY = (
    "this tail is smaller than a margin's own sf and quantiles resolve. "
    "Use a SciPy family, or a subclass, that defines them accurately."
)
MISSED = (
    "{!r} has not drawn the large values that this tail depends on, so it is too low and its error too small. "
    'Use method="auto".'
)


def request_at(model: Model, kind: Kind, points: Array) -> Request:
    """Return the request for increasing points."""
    return Request(kind, points, (points > model.landmarks[1]) | (kind == "stop_loss"))


def named(model: Model, request: Request, method: str) -> Estimator:
    """Return the estimator of that name, or say why it does not apply and which do."""
    if method not in ESTIMATORS:
        raise unknown_name(method, ["auto", *ESTIMATORS], "method", most=30)
    if reason := ESTIMATORS[method].why_not(model, request):
        raise InputError(f"method={method!r} does not apply here: {reason}. {_alternatives(model, request)}")
    return ESTIMATORS[method]


def _alternatives(model: Model, request: Request) -> str:
    names = [name for name, estimator in ESTIMATORS.items() if not estimator.why_not(model, request)]
    return f"These do: {listing(['auto', *names], 30)}." if names else "No method does."


def evaluate(model: Model, request: Request, options: Options) -> Findings:
    """Estimate at every point. Points outside the support of the sum are left at exactly zero."""
    findings = Findings.exact(request.points)
    inside = np.flatnonzero((request.points > model.support.lower) & (request.points < model.support.upper))
    if options.method != "auto":
        estimator = named(model, request.take(inside), options.method)
        if len(inside):
            _run(model, request, inside, estimator, options.replications or DEFAULT_REPLICATIONS, options, findings)
            if estimator.one_sided:
                low = choice.too_low(
                    model, request.take(inside), findings.value[inside], findings.stderr[inside], options
                )
                findings.doubts[inside[low]] = MISSED.format(estimator.name)
    elif len(inside):
        _run_the_best(model, request, inside, options, findings)
        # A method that was chosen at a neighbouring point may not have been good enough here.
        doubted = np.flatnonzero(findings.doubts != "")
        if len(doubted) and len(inside) > choice.PROBES:
            _run_the_best(model, request, doubted, options, findings)
    if request.kind == "tail":
        floor = np.where(request.upper, _resolution(model, upper=True), _resolution(model, upper=False))[inside]
        findings.doubts[inside[(findings.value[inside] < floor) & (findings.doubts[inside] == "")]] = BEYOND_SCIPY
    return findings


def _resolution(model: Model, upper: bool) -> float:
    """Return the smallest tail that can be trusted, given how far the margins' own tails are accurate."""
    reaches = [abs(g.margin.reach[upper]) for g in model.groups if not g.margin.support.finite[upper]]
    return 10 * special.ndtr(-min(reaches, default=np.inf))


def best_methods(model: Model, request: Request, options: Options) -> Array:
    """Return the name of the best method at each point."""
    names = np.full(len(request.points), "", dtype=object)
    size = int(np.clip(2 ** int(np.log2(options.replications or 2**16)) // 32, 1024, 8192))
    for side in (request.upper, ~request.upper):
        if side.any():
            if not choice.candidates(model, request.take(side)):
                raise InputError(
                    f"No method gives {NAMES[request.kind]} for this model, whose correlation matrix is singular. "
                    "Move the correlations slightly towards zero."
                )
            names[side] = choice.choose(model, request.take(side), options, size)
    return names


def default_replications(cost: float) -> int:
    """Return how many replications "auto" spends when it is not told."""
    return 2 ** int(np.clip(np.log2(DEFAULT_WORK / cost), 13, 20))


def _run_the_best(model: Model, request: Request, index: Array, options: Options, findings: Findings) -> None:
    names = best_methods(model, request.take(index), options)
    shares = {ESTIMATORS[name]: index[names == name] for name in dict.fromkeys(names)}
    costs = np.array([choice.work(estimator, model, request.take(mine)) for estimator, mine in shares.items()])
    work = choice.work_share(np.array([len(mine) for mine in shares.values()]))
    work[[_is_free(estimator) for estimator in shares]] = work.max()
    # The method with the most points gets the replications asked for, and the others their share of its work.
    scale = work / costs * costs[np.argmax([len(mine) for mine in shares.values()])] / work.max()
    count = options.replications or default_replications(costs @ scale)
    runs = sorted(zip(shares.items(), np.clip(scale, 1 / 16, 16), strict=True), key=lambda run: _is_free(run[0][0]))
    for (estimator, mine), factor in runs:
        size = max(int(count * factor), min(count, 4096))
        if not _is_free(estimator):
            _run(model, request, mine, estimator, size, options, findings)
            continue
        # Further points cost it nothing, so it also takes those at which it turns out clearly better.
        everywhere = Findings.exact(request.points)
        _run(model, request, index, estimator, size, options, everywhere)
        better = (everywhere.doubts == "") & (1.3 * everywhere.stderr < findings.stderr)
        taken = np.union1d(mine, index[better[index]])
        findings.adopt(taken, everywhere.ordered(taken))


def _is_free(estimator: Estimator) -> bool:
    return estimator.name in ("crude", "sensitivity")


def _run(
    model: Model, request: Request, index: Array, estimator: Estimator, count: int, options: Options, findings: Findings
) -> None:
    plan = estimator.plan(model, request.take(index), Setup(count, options.seed.spawn(1)[0], options.shift))
    unit = {"pdf": 1 / model.width, "tail": 1.0, "stop_loss": model.width}[request.kind]
    findings.record(index, options.run(plan, count, estimator.name), estimator.name, unit)
