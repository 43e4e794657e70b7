"""A fixed sum as a margin, for use inside a layer or another sum."""

import math
from dataclasses import replace

import numpy as np
from scipy import interpolate, special

from postmarg.core.types import Array
from postmarg.sums.book import convolution
from postmarg.sums.book.draws import Run
from postmarg.sums.book.steering import steering
from postmarg.sums.fixed import risk, solvers
from postmarg.sums.margins.base import NO_ATOMS, Atoms, Margin, Precision
from postmarg.sums.margins.discrete import Discrete
from postmarg.sums.margins.interpolated import Interpolated
from postmarg.sums.margins.tails import tail_index
from postmarg.sums.model import Model
from postmarg.sums.requests.options import Options, parse
from postmarg.sums.transform.solvers import why_not_fft
from postmarg.sums.transform.term import CompoundTerm

DEPTH = 1e-12  # of the tails that an exact lattice is checked to
AIMS = (1e-2, 1e-4, 1e-6, 1e-8)  # tails at which draws are aimed, besides the body
SCORES = np.arange(-4.5, 6.1, 0.25)  # normal scores of the quantiles from which a smooth law is drawn
NEAR, MOST_DRAWS = 1e-5, 2**19  # larger tails set the table's precision, and get up to so many draws
NODES = 600  # of the table from draws
LEAST_ATOM = 8  # draws of one value, for a sum that has a density too


def margin_of(model: Model) -> Margin:
    """Return the law of the sum. A simulated one has a fixed seed, and its error is its precision."""
    options = parse({"rng": 0, "progress": False})
    if model.n == 1:
        return model.margins[0]
    if not convolution.obstacle(model, convolution.AUTO_WORK) and (
        not model.independent or solvers.convolves_first(model, options)
    ):
        solver = solvers.convolution_of(model, options)
        if solver.layout.is_exact:
            values, masses, error = solver.law(DEPTH)
            table = Discrete(values[masses > 0], masses[masses > 0] / masses.sum())
            table.name, table.precision = "sum", Precision(error + abs(masses.sum() - 1), 1e-16, 1e-16)
            return table
    if model.independent and not why_not_fft(model.total, "tail", None):
        return CompoundTerm(*model.total.blocks)
    is_smooth = model.is_unbroken and not model.can_cancel and not model.is_book
    return (_from_quantiles(model, options) if is_smooth else None) or _from_draws(model, options)


def _from_quantiles(model: Model, options: Options) -> Margin | None:
    """Interpolate quantiles in the normal score, on the scale that straightens the sum's tails."""
    found = risk.value_at_risk(model, special.ndtr(SCORES), options)
    y = model.straighten(found.value)
    if (found.doubts != "").any() or not (np.diff(y) > 0).all():
        return None
    curve, z = interpolate.CubicSpline(SCORES, y), np.linspace(SCORES[0], SCORES[-1], NODES)
    misfit = np.abs(interpolate.CubicSpline(SCORES[::2], y[::2])(SCORES) - y) / 8
    slips = (found.stderr * model.straighten_slope(found.value) + misfit) / curve(SCORES, 1) * (np.abs(SCORES) + 0.8)
    return _table(model, model.unstraighten(curve(z)), special.ndtr(-z), NO_ATOMS, float(slips[SCORES > -2].max()))


def _from_draws(model: Model, options: Options) -> Margin:
    """Take each stretch of the upper tail from the draws that were aimed at it."""
    own, errors, ceiling = steering(model, True), [0.0], math.inf
    totals, masses = list[Array](), list[Array]()
    for tail in (*AIMS[::-1], 1.0):
        aim = own.at_level(tail)
        run = Run(own.book, aim)
        count = run.affordable(MOST_DRAWS) if tail > NEAR else None
        draws = run.draws(replace(options, seed=options.seed.spawn(1)[0], replications=count))
        floor = aim.point if tail < 1 else -math.inf
        mine = (draws.totals > floor) & (draws.totals <= ceiling)
        totals, masses = [*totals, draws.totals[mine]], [*masses, draws.weights[mine] / mine.size]
        # The error is that of the tail at the far end of each stretch, where its draws are fewest.
        for at in (floor, ceiling):
            batches = (draws.weights * (draws.totals > at)).mean(axis=1)
            errors += (
                [batches.std(ddof=1) / math.sqrt(len(batches)) / batches.mean()]
                if batches.any() and tail > NEAR
                else []
            )
        ceiling = min(floor, ceiling)
    masses[-1] *= (1 - sum(own.sum() for own in masses[:-1])) / (masses[-1].sum() or 1)
    values, weights, error = np.concatenate(totals), np.concatenate(masses), float(np.median(errors) + max(errors)) / 2
    drawn = Atoms.merged(values, weights, float(model.slack(model.centre)))
    counts = np.diff(np.searchsorted(np.sort(values[weights > 0]), np.append(drawn.values, np.inf)))
    is_atom = (counts >= LEAST_ATOM) | model.total.is_discrete
    if is_atom.all() or (~is_atom).sum() < NODES:
        table = Discrete(drawn.values, drawn.masses / drawn.below[-1])
        table.name, table.precision = "sum", Precision(error, error / 1e3, error * AIMS[-1])
        return table
    smooth = Atoms(drawn.values[~is_atom], drawn.masses[~is_atom])
    picks = np.unique(np.linspace(0, len(smooth) - 1, NODES).astype(np.intp))
    atoms = Atoms(drawn.values[is_atom], drawn.masses[is_atom])
    return _table(model, smooth.values[picks], smooth.above[picks], atoms, error, is_noisy=True)


def _table(model: Model, x: Array, tails: Array, atoms: Atoms, error: float, is_noisy: bool = False) -> Margin:
    """Return the margin through some points. Beyond them its tail falls as the heaviest term's does."""
    x, first = np.unique(x, return_index=True)
    tails, index = tails[first], min(tail_index(group.margin, upper=True) for group in model.groups)
    start, deepest = max(2 * x[0] - x[8], model.support.lower), tails[-2]
    if index < 10 and x[-2] > model.centre:  # a lighter tail has no moment left out there
        growth = 1.1 ** np.arange(1, math.ceil(min(60 / index, 300) / math.log(1.1)))
        x, tails = (
            np.append(x[:-1], model.centre + (x[-2] - model.centre) * growth),
            np.append(tails[:-1], deepest * growth**-index),
        )
    if start < x[0]:
        x, tails = np.append(start, x), np.append(0, tails)
    tails[0], tails[-1] = 1 - atoms.below[-1], 0
    densities = -interpolate.PchipInterpolator(x, tails)(x, 1)
    precision = Precision(
        error, max(error / 1e3, special.ndtr(SCORES[0])), 1e-25 if index < 10 else deepest, 100 if is_noisy else 10
    )
    return Interpolated("sum", model.support, (x, tails, densities), atoms, precision)
