"""Value at risk and expected shortfall of a fixed sum: see `postmarg.sums.requests.inversion`."""

from dataclasses import replace

import numpy as np
from scipy import interpolate, special

from postmarg.core.types import Array
from postmarg.sums.book import factor
from postmarg.sums.estimators import ESTIMATORS
from postmarg.sums.fixed import choice, drawn_quantiles, solvers
from postmarg.sums.fixed.evaluation import (
    METHODS,
    PRECISE,
    best_methods,
    default_replications,
    evaluate,
    request_at,
    simulated,
    suits_small_methods,
    with_fitting_name,
)
from postmarg.sums.model import Model
from postmarg.sums.numerics.logs import log_normal_pdf
from postmarg.sums.requests import inversion, quantile_search
from postmarg.sums.requests.methods import named
from postmarg.sums.requests.options import DEFAULT_REPLICATIONS, Options
from postmarg.sums.requests.results import Results
from postmarg.sums.requests.simulation import Request

ROUGH = 2**11  # replications while the quantile is being bracketed
SORTED_SAMPLE = 2**14
FEW_LEVELS = 3  # more share one grid
GRID_STEP = 0.3  # in normal score
INFINITE_MEAN = "A term has an infinite mean, so every stop-loss premium and expected shortfall is infinite."


def value_at_risk(model: Model, levels: Array, options: Options) -> Results:
    """Return the least x with F(x) ≥ level, for each level."""
    sides, options = np.unique(levels > 0.5), with_fitting_name(model, options)
    request = Request("tail", np.full(len(sides), model.centre), sides)
    if options.method == factor.NAME:
        return factor.quantiles(model, levels, options)
    if not options.is_auto:
        solve = named(METHODS, model, request, options).solver
        return (
            quantile_search.quantiles(solve(model, options), levels)
            if solve
            else _by_simulation(model, levels, options)
        )
    results, todo = Results.exact(levels), np.arange(len(levels))
    for method in solvers.worth_trying(model, request, solvers.ROOT_CALLS * len(levels), options):
        assert method.solver is not None
        solver = method.solver(model, options)
        mine = todo[np.minimum(levels, 1 - levels)[todo] >= solver.deepest]
        if len(mine):
            results.adopt_if_better(mine, quantile_search.quantiles(solver, levels[mine]))
            todo = np.setdiff1d(todo, mine[results.doubts[mine] == ""])
        if not len(todo):
            break
    if len(todo) and suits_small_methods(model, "tail"):
        results.adopt_if_better(todo, _by_simulation(model, levels[todo], options))
        is_rough = ~(results.stderr[todo] <= PRECISE * (model.width + np.abs(results.value[todo] - model.centre)))
        todo = todo[model.is_book & (is_rough | (results.doubts[todo] != ""))]
    if len(todo):
        results.adopt_if_better(todo, factor.quantiles(model, levels[todo], options))
    return results


def expected_shortfall(model: Model, levels: Array, options: Options) -> Results:
    """Return the mean of the worst 1 − level of the outcomes."""
    if not model.total.has_mean(upper=True):
        return replace(Results.exact(levels, np.inf), notes=[INFINITE_MEAN])
    if not (options := with_fitting_name(model, options)).is_auto:
        named(METHODS, model, request_at(model, "stop_loss", np.array([model.centre + model.width])), options)
    return shortfall_beyond(model, value_at_risk(model, levels, options), options)


def shortfall_beyond(model: Model, quantiles: Results, options: Options) -> Results:
    """Return the expected shortfall, given the value at risk."""
    return inversion.shortfall(quantiles, lambda x: evaluate(model, request_at(model, "stop_loss", x), options))


def _by_simulation(model: Model, levels: Array, options: Options) -> Results:
    if options.method == "importance" or (
        options.method in ("auto", "crude") and (model.can_cancel or not model.is_unbroken)
    ):
        return _from_draws(model, levels, options, options.replications or default_replications(3 * model.n))
    if len(levels) > FEW_LEVELS and model.is_unbroken and (shared := _on_one_grid(model, levels, options)):
        return shared
    results = Results.exact(levels)
    for index, level in enumerate(levels):
        results.adopt(np.array([index]), _one_level(model, float(level), options))
    return results


def _from_draws(model: Model, levels: Array, options: Options, size: int) -> Results:
    weighted = options.method != "crude"
    if weighted and model.is_book:
        return factor.quantiles(model, levels, replace(options, replications=size, progress=False))
    return drawn_quantiles.quantiles(model, levels, size, options.seed.spawn(1)[0], weighted)


def _on_one_grid(model: Model, levels: Array, options: Options) -> Results | None:
    """Estimate the tail at a few points that span the levels, and interpolate; None if they do not span them."""
    wanted = special.ndtri(levels)
    low, high = wanted[0] - GRID_STEP, min(wanted[-1] + GRID_STEP, 8.2)  # a higher level rounds to 1
    aimed = np.linspace(low, high, 2 * int(np.clip((high - low) / GRID_STEP / 2, 3, 16)) + 1)
    x = np.unique(_from_draws(model, special.ndtr(aimed), replace(options, method="auto"), SORTED_SAMPLE).value)
    request = request_at(model, "tail", x)
    found = simulated(model, request, options)
    z, y = np.where(request.upper, -1, 1) * special.ndtri(found.value), model.straighten(x)
    if not (
        len(x) == len(aimed)
        and np.isfinite(z + y).all()
        and (np.diff(z) > 0).all()
        and z[0] < wanted[0]
        and wanted[-1] < z[-1]
    ):
        return None
    curve, coarse = interpolate.CubicSpline(z, y), interpolate.CubicSpline(z[::2], y[::2])
    # Halving the step divides a spline's error by 16; a quarter of the coarse one's is generous.
    bias = np.interp(wanted, z[1::2], np.abs(coarse(z[1::2]) - y[1::2])) / 4
    noise = np.interp(wanted, z, found.stderr / np.exp(log_normal_pdf(z))) * curve(wanted, 1)
    value, above = model.unstraighten(curve(wanted)), np.searchsorted(z, wanted)
    doubts = np.where(found.doubts[above] != "", found.doubts[above], found.doubts[above - 1])
    return Results(
        levels, value, np.hypot(noise, bias) / model.straighten_slope(value), found.methods[above], doubts, found.dof
    )


def _one_level(model: Model, level: float, options: Options) -> Results:
    root, sign = _solve(model, level, options), 1 if level > 0.5 else -1
    value = model.unstraighten(np.array([sign * root.at]))
    stderr, doubts = root.stderr / model.straighten_slope(value), np.array([root.doubt], dtype=object)
    found = Results(np.array([level]), value, stderr, root.results.methods[1:2], doubts, root.results.dof)
    if root.doubt and options.is_auto:
        size = options.replications or default_replications(3 * model.n)
        found.adopt_if_better(np.array([0]), _from_draws(model, found.points, options, size))
    return found


def _solve(model: Model, level: float, options: Options) -> inversion.Root:
    """Search y = ±straighten(q), with the sign under which the smaller tail decreases."""
    upper = level > 0.5
    sign, target = (1, 1 - level) if upper else (-1, level)

    def request(y: Array) -> Request:
        return Request("tail", model.unstraighten(sign * y[::sign]), np.full(len(y), upper))

    def tail(y: Array, options: Options) -> Results:
        return simulated(model, request(y), options).ordered(slice(None, None, sign))

    low, high = np.sort(sign * model.straighten(_bracket(model, level, options)))
    low, high = np.clip([low, high], -700, 700) + 1e-9 * np.array([-1, 1])
    if options.is_auto:
        # One method must serve all three points, or their errors would not cancel in the slope.
        middle = request(np.array([(low + high) / 2]))
        method = best_methods(model, middle, options)[0]
        count = options.replications or default_replications(3 * choice.work(ESTIMATORS[method], model, middle))
        options = replace(options, method=method, replications=count)
    # A short run first, so that the full one needs only three points close together.
    short = replace(
        options, replications=max((options.replications or DEFAULT_REPLICATIONS) // 16, ROUGH), progress=False
    )
    first = inversion.polish(lambda y: tail(y, short), target, low, high)
    if not first.doubt:
        low, high = first.at + (5 * first.stderr + 1e-6 * (high - low)) * np.array([-1, 1])
    return inversion.polish(lambda y: tail(y, options), target, low, high)


def _bracket(model: Model, level: float, options: Options) -> Array:
    """Bracket a quantile: by order statistics, weighted if need be."""
    if min(level, 1 - level) * SORTED_SAMPLE >= 100:
        totals = model.sample(SORTED_SAMPLE, options.seed.spawn(1)[0]).sum(axis=1)
        reach = 4 * np.sqrt(level * (1 - level) / SORTED_SAMPLE)
        return np.quantile(totals, [level - reach, level + reach])
    rough = _from_draws(model, np.array([level]), replace(options, method="auto"), SORTED_SAMPLE)
    return rough.value + 4 * rough.stderr * np.array([-1, 1])
