"""Answer a request about a fixed sum with a named method, or with the best one at each point."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from postmarg.core.errors import InputError
from postmarg.core.types import Array
from postmarg.sums.book import factor
from postmarg.sums.book import far as far_in_a_book
from postmarg.sums.estimators import ESTIMATORS
from postmarg.sums.estimators.base import NAMES, Estimator, Setup
from postmarg.sums.fixed import choice, solvers
from postmarg.sums.model import Model
from postmarg.sums.moments import error_of_mean
from postmarg.sums.numerics.logs import leave_one_out
from postmarg.sums.requests.deterministic import table_error
from postmarg.sums.requests.methods import Method, named
from postmarg.sums.requests.options import DEFAULT_REPLICATIONS, Options
from postmarg.sums.requests.results import UNDERFLOW, Results
from postmarg.sums.requests.simulation import Kind, Plan, Request
from postmarg.sums.transform import far
from postmarg.sums.transform.solvers import Fourier

GOOD_ENOUGH = 1e-3  # a larger relative error goes on to the next deterministic method
DEFAULT_WORK = 2e7  # in units of drawing one term: about half a second
MOST_WITH_MATRICES = 1000  # terms, up to which "auto" tries the estimators that factorise a matrix
MOST_KINDS = 256  # of closed-form terms for those, which call each kind in turn; a tabulated one counts for 16
PRECISE = 0.01  # in a book, a larger relative error of theirs goes on to "factor"
BEYOND_SCIPY = (
    "this is smaller than a margin's own functions resolve. "
    "Use a SciPy family, or a subclass whose pdf, cdf and sf are accurate and agree."
)
UNDER_ITS_BOUND = 'this is below an exact bound, so the run has missed a rare large claim. Use method="auto".'
MISSED = (
    "{!r} has not drawn the large values that this tail depends on, so it is too low and its error too small. "
    'Use method="auto".'
)


def request_at(model: Model, kind: Kind, points: Array) -> Request:
    """Return the request for increasing points."""
    return Request(kind, points, (points >= model.centre) | (kind == "stop_loss"))


def with_fitting_name(model: Model, options: Options) -> Options:
    """Return the options with "factor" for "importance" in a book, which is what importance sampling means there."""
    return replace(options, method=factor.NAME) if options.method == "importance" and model.is_book else options


def suits_small_methods(model: Model, kind: Kind) -> bool:
    """Say whether "auto" tries the estimators of `choice`. Up to a point, they do well on a smooth book too."""
    if not model.is_book:
        return True
    is_quick = model.n <= MOST_WITH_MATRICES and sum(group.margin.cost**2 for group in model.groups) <= MOST_KINDS
    return is_quick and kind != "stop_loss" and model.is_unbroken


def evaluate(model: Model, request: Request, options: Options) -> Results:
    """Estimate at every point: without simulation where that can be done, and by simulation where doubt remains."""
    (results, todo), options = _known(model, request), with_fitting_name(model, options)
    if not options.is_auto:
        method = named(METHODS, model, request.take(todo), options)
        if len(todo):
            results.adopt(todo, method.run(model, request.take(todo), options))
        return results
    results.stderr[todo] = np.inf
    for method in solvers.worth_trying(model, request, len(todo), options) if len(todo) else ():
        results.adopt_if_better(todo, method.run(model, request.take(todo), options))
        value, error = results.value[todo], results.stderr[todo]
        is_in_a_gap = (value <= error) & (results.doubts[todo] == "")
        if not len(todo := todo[~((error <= GOOD_ENOUGH * value) | is_in_a_gap)]):
            break
    todo = todo[(results.doubts[todo] != "") | (results.methods[todo] == "")]
    if len(todo) and suits_small_methods(model, request.kind):
        results.adopt_if_better(todo, simulated(model, request.take(todo), options))
        is_rough = ~(results.stderr[todo] <= PRECISE * results.value[todo])
        todo = todo[model.is_book & (is_rough | (results.doubts[todo] != ""))]
    if len(todo):
        results.adopt_if_better(todo, _by_factors(model, request.take(todo), options))
    return results


def _by_factors(model: Model, request: Request, options: Options) -> Results:
    results = factor.answer(model, request, options)
    _add_table_errors(model, request, np.arange(len(request.points)), results)
    return results


def masses(model: Model, points: Array, options: Options) -> Results:
    """Return P(S = x): without simulation where that can be done, and otherwise by counting."""
    request = request_at(model, "tail", points)
    if options.method not in ("auto", "fft", "convolution", "crude", "factor"):
        raise InputError(f'pmf takes method="fft", "convolution", "crude" or "factor", but got {options.method!r}.')
    if not options.is_auto:
        named(METHODS, model, request, options)
    if options.method == "convolution" or (options.is_auto and solvers.convolves_first(model, options)):
        solver = solvers.convolution_of(model, options)
        if solver.layout.is_exact or not options.is_auto:
            return solver.masses(points)
    if options.method in ("auto", "fft") and not solvers.FFT.obstacle(model, request, options):
        return Fourier(model.total, options.grid_size, options.rel_error).masses(points)
    results = Results.exact(points)
    index = np.flatnonzero(np.isfinite(points) & (points >= model.support.lower) & (points <= model.support.upper))
    if not ((model.has_atoms or model.can_cancel) and len(index)):
        return results
    if options.method == factor.NAME or (options.is_auto and model.is_book):
        results.adopt(index, factor.masses(model, points[index], options))
    else:

        def kernel(uniforms: Array) -> Iterator[Array]:
            totals = model.draw(uniforms)[0].sum(axis=0)
            return (1.0 * (np.abs(totals - x) <= model.slack(x)) for x in points[index])

        count = options.replications or default_replications(model.n + len(index))
        results.record(index, options.run(Plan(model.dimension, kernel, grain=1.0), count, "crude"), "crude")
    return results


def far_logarithms(model: Model, request: Request, options: Options) -> Results:
    """Return the logarithms of answers that may underflow."""
    is_convolved = not (model.independent and len(model.groups) <= solvers.FEW_KINDS) and far_in_a_book.applies(model)
    if model.independent and not is_convolved:
        return far.logarithms(model.total, request)
    results = far.unknown(request.points, far.support_of(model.total), request.upper, request.kind)
    for index in np.flatnonzero(results.doubts != ""):
        x, upper = float(request.points[index]), bool(request.upper[index])
        if x == model.support.lower and not model.has_atoms:
            results.stderr[index], results.doubts[index] = 0.0, ""
        elif is_convolved and (found := far_in_a_book.log_tail(model, x, upper))[1] < far.TOLERANCE * abs(found[0]):
            results.value[index], results.stderr[index] = found
            results.methods[index], results.doubts[index] = "convolution", ""
    return results


def _known(model: Model, request: Request) -> tuple[Results, Array]:
    """Fill in the points outside the support, and return the indices of the rest."""
    x, results, (low, high) = (
        request.points,
        Results.exact(request.points),
        (model.support.lower, model.support.upper),
    )
    is_tied = request.kind == "tail" and (x <= low).any() and model.has_atoms
    below, above = (x + model.slack(x) < low) if is_tied else (x <= low), x >= high
    if request.kind == "tail":
        results.value = np.where(request.upper, below, above).astype(float)
    elif request.kind == "stop_loss" and below.any():
        results.value[below], results.stderr[below] = model.total.mean - x[below], error_of_mean(model.total)
    return results, np.flatnonzero(~(below | above))


def simulated(model: Model, request: Request, options: Options) -> Results:
    """Estimate by simulation. Points outside the support of the sum are exact."""
    results, inside = _known(model, request)
    if len(inside) and not options.is_auto:
        estimator = ESTIMATORS[options.method]
        _run(model, request, inside, estimator, options.replications or DEFAULT_REPLICATIONS, options, results)
        if estimator.one_sided:
            low = choice.too_low(model, request.take(inside), results.value[inside], results.stderr[inside], options)
            results.doubts[inside[low]] = MISSED.format(estimator.name)
    elif len(inside):
        _run_the_best(model, request, inside, options, results)
        # A method that was chosen at a neighbouring point may not have been good enough here.
        doubted = np.flatnonzero(results.doubts != "")
        if len(doubted) and len(inside) > choice.PROBES:
            _run_the_best(model, request, doubted, options, results)
    if request.kind == "stop_loss":
        results.doubt(results.value + 6 * results.stderr < _least_stop_loss(model, request.points), UNDER_ITS_BOUND)
    _add_table_errors(model, request.take(inside), inside, results)
    return results


def _least_stop_loss(model: Model, x: Array) -> Array:
    """Return a bound that holds under any copula: from the mean, or from one term with the others at their least."""
    others = leave_one_out(np.add, model.bounds[0][:, None], 0.0)[:, 0]
    firsts = [group.rows[0] for group in model.groups]
    bounds = [model.stop_losses[i](x - others[i]) for i in firsts if np.isfinite(others[i])]
    return 0.999 * np.fmax.reduce([model.total.mean - x, *bounds]) - UNDERFLOW


def _add_table_errors(model: Model, request: Request, index: Array, results: Results) -> None:
    """Allow for the margins' tables, and doubt what lies past their resolution."""
    terms, value = [(len(group.rows), group.margin) for group in model.groups], results.value[index]
    distance = np.abs(request.points - model.centre)
    error = table_error(
        terms, request.kind, value, request.upper, model.width + distance * (request.kind == "stop_loss")
    )
    results.stderr[index] = np.hypot(results.stderr[index], error)
    is_beyond = (error > 0.01 * value + UNDERFLOW) | (distance > min(margin.horizon for _, margin in terms) / 2)
    results.doubt(np.isin(np.arange(len(results.points)), index[is_beyond]), BEYOND_SCIPY)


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


def _run_the_best(model: Model, request: Request, index: Array, options: Options, results: Results) -> None:
    names = best_methods(model, request.take(index), options)
    shares = {ESTIMATORS[name]: index[names == name] for name in dict.fromkeys(names)}
    costs = np.array([choice.work(estimator, model, request.take(mine)) for estimator, mine in shares.items()])
    work = choice.work_share(np.array([len(mine) for mine in shares.values()]))
    work[[_is_free(estimator) for estimator in shares]] = work.max()
    # The method with the most points gets the replications asked for, and the others their share of its work.
    scale = work / costs * costs[np.argmax([len(mine) for mine in shares.values()])] / work.max()
    count = options.replications or default_replications(costs @ scale)
    runs = sorted(zip(shares.items(), np.clip(scale, 1 / 16, 16), strict=True), key=lambda run: _is_free(run[0][0]))
    for (estimator, mine), multiple in runs:
        size = max(int(count * multiple), min(count, 4096))
        if not _is_free(estimator):
            _run(model, request, mine, estimator, size, options, results)
            continue
        # Further points cost it nothing, so it also takes those at which it turns out clearly better.
        everywhere = Results.exact(request.points)
        _run(model, request, index, estimator, size, options, everywhere)
        better = (everywhere.doubts == "") & (1.3 * everywhere.stderr < results.stderr)
        taken = np.union1d(mine, index[better[index]])
        results.adopt(taken, everywhere.ordered(taken))


def _is_free(estimator: Estimator) -> bool:
    return estimator.name in ("crude", "sensitivity")


def _run(
    model: Model, request: Request, index: Array, estimator: Estimator, count: int, options: Options, results: Results
) -> None:
    plan = estimator.plan(model, request.take(index), Setup(count, options.seed.spawn(1)[0], options.shift))
    unit = {"pdf": 1 / model.width, "tail": 1.0, "stop_loss": model.width}[request.kind]
    results.record(index, options.run(plan, count, estimator.name), estimator.name, unit)


def _simulating(estimator: Estimator) -> Method[Model]:
    return Method(
        estimator.name,
        lambda model, request, options: estimator.why_not(model, request),
        lambda model, request, options: simulated(model, request, replace(options, method=estimator.name)),
    )


FACTOR = Method[Model](factor.NAME, lambda model, request, options: "", _by_factors)
METHODS = {method.name: method for method in (*map(_simulating, ESTIMATORS.values()), FACTOR, *solvers.SOLVERS)}
