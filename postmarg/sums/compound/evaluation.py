"""Answer a request about a compound sum with a named method, or with the best one."""

import numpy as np

from postmarg.core.errors import InputError
from postmarg.core.types import Array
from postmarg.sums.compound import asmussen_kroese, passage, recursion, stratified
from postmarg.sums.compound.portfolio import Portfolio
from postmarg.sums.requests.methods import Method, named
from postmarg.sums.requests.options import Options
from postmarg.sums.requests.results import Results
from postmarg.sums.requests.simulation import Kind, Request
from postmarg.sums.transform.solvers import Fourier, why_not_fft


def solver_of(portfolio: Portfolio, options: Options) -> Fourier:
    """Return the transform's solver."""
    return Fourier(portfolio.total, options.grid_size, options.rel_error)


def _by_transform(portfolio: Portfolio, request: Request, options: Options) -> Results:
    solver = solver_of(portfolio, options)
    return solver.masses(request.points) if request.kind == "pdf" and portfolio.discrete else solver.answer(request)


FFT = Method[Portfolio](
    "fft",
    lambda portfolio, request, options: why_not_fft(portfolio.total, request.kind, options.grid_size),
    _by_transform,
    solver_of,
)

METHODS: dict[str, Method[Portfolio]] = {
    method.name: method
    for method in (
        recursion.RECURSION,
        recursion.SIZE_BIASED,
        FFT,
        stratified.CRUDE,
        stratified.STRATIFIED,
        passage.PASSAGE,
        passage.PASSAGE_CONTROL,
        passage.SEQUENTIAL,
        asmussen_kroese.ASMUSSEN_KROESE,
    )
}
QUICK_RECURSION = 0.2  # seconds
INFINITE_MEAN = "The sum has an infinite mean, so every stop-loss premium and expected shortfall is infinite."


def request_at(portfolio: Portfolio, kind: Kind, points: Array) -> Request:
    """Return the request for increasing points."""
    return Request(kind, points, (points >= portfolio.centre) | (kind == "stop_loss"))


def evaluate(portfolio: Portfolio, request: Request, options: Options) -> Results:
    """Estimate at every point, apart from those where the answer is known exactly."""
    results, todo = _known(portfolio, request)
    if not options.is_auto:
        method = named(METHODS, portfolio, request.take(todo), options)
        if len(todo):
            results.adopt(todo, method.run(portfolio, request.take(todo), options))
        return results

    results.stderr[todo], results.doubts[todo], served = np.inf, "no method ran", False
    for method in _in_order_of_preference(portfolio, request.take(todo), options):
        if len(todo) and not method.obstacle(portfolio, request.take(todo), options):
            found, served = method.run(portfolio, request.take(todo), options), True
            # Among doubtful answers the first is kept, unless it had no finite error.
            better = (found.doubts == "") | np.isinf(results.stderr[todo])
            results.adopt(todo[better], found.ordered(better))
            todo = todo[found.doubts != ""]
    if len(todo) and not served:
        reasons = (
            f"{name}: {METHODS[name].obstacle(portfolio, request.take(todo), options)}"
            for name in ("fft", "stratified")
        )
        raise InputError(
            f"No method can do this ({'; '.join(reasons)}). Ask for fewer replications, or coarser claims."
        )
    return results


def _in_order_of_preference(portfolio: Portfolio, request: Request, options: Options) -> list[Method[Portfolio]]:
    """Return the methods that "auto" tries; each takes the points that those before it left in doubt."""
    names = ["fft", "recursion", "asmussen_kroese", "passage", "stratified"]
    if portfolio.claim_range[0] < 0:
        names = ["fft", "stratified", "asmussen_kroese"]
    elif portfolio.discrete and not options.grid_size:
        quick = recursion.seconds(portfolio, request.points.max(initial=0) + 1) < QUICK_RECURSION
        names = ["recursion", "fft", *names[2:]] if quick else names
    return [METHODS[name] for name in names]


def _known(portfolio: Portfolio, request: Request) -> tuple[Results, Array]:
    """Fill in the points outside the support, and the atom at zero; return the indices of the rest."""
    x, (low, high) = request.points, portfolio.support
    results, claims = Results.exact(x), portfolio.claims
    at_zero = (x == 0) & (portfolio.claim_range[0] >= 0)
    if request.kind == "stop_loss":
        if portfolio.mean == np.inf:
            results.notes.append(INFINITE_MEAN)
        known = (x <= low) | (x >= high) | (portfolio.mean == np.inf)
        results.value = np.where(x >= high, 0.0, portfolio.mean - np.where(np.isinf(x), np.minimum(x, 0), x))
    elif request.kind == "tail":
        known = (x < low) | (x >= high) | at_zero | ((x == low) & (low != 0) & (not len(claims.atoms)))
        below = np.where(x >= high, 1.0, at_zero * portfolio.no_loss)
        above = np.where(at_zero & (x < high), portfolio.some_loss, 1 - below)
        results.value = np.where(request.upper, above, below)
    elif not portfolio.discrete:
        # Below two smallest claims, only a single claim can give the sum a density.
        known = (x <= max(low, 2 * claims.support.lower if low >= 0 else low)) | (x >= high)
        just_inside = np.where(x == claims.support.lower, x + np.maximum(np.spacing(np.abs(x)), 1e-280), x)
        results.value = np.nan_to_num(
            np.exp(portfolio.count.log_slope(np.log(claims.atoms.mass_at(np.zeros(1)))) + claims.logpdf(just_inside))
        )
    else:
        known = (x < low) | (x > high) | np.isinf(x) | (x != np.round(x)) | at_zero
        results.value = at_zero * portfolio.no_loss
    return results, np.flatnonzero(~known)
