"""Value at risk and expected shortfall of a fixed sum: see `postmarg.sums.inversion`."""

from dataclasses import replace

import numpy as np
from scipy import special

from postmarg.core.types import Array
from postmarg.sums import choice, inversion
from postmarg.sums.estimators import ESTIMATORS
from postmarg.sums.evaluation import best_methods, default_replications, evaluate, named, request_at
from postmarg.sums.findings import Findings
from postmarg.sums.margins.tails import has_mean
from postmarg.sums.model import Model
from postmarg.sums.options import DEFAULT_REPLICATIONS, Options
from postmarg.sums.simulation import Request

ROUGH = 2**11  # replications while the quantile is being bracketed
SORTED_SAMPLE = 2**14
INFINITE_MEAN = "A term has an infinite mean, so the expected shortfall is infinite at every level."


def value_at_risk(model: Model, levels: Array, options: Options) -> Findings:
    """Return the quantile at each level."""
    findings = Findings.exact(levels)
    for index, level in enumerate(levels):
        root, sign = _solve(model, float(level), options), 1 if level > 0.5 else -1
        value = model.unstraighten(np.array([sign * root.at]))
        findings.value[index], findings.stderr[index] = value[0], root.stderr / model.straighten_slope(value)[0]
        findings.methods[index], findings.doubts[index] = root.findings.methods[1], root.doubt
        findings.dof = min(findings.dof, root.findings.dof)
    return findings


def expected_shortfall(model: Model, levels: Array, options: Options) -> Findings:
    """Return E[S | S > VaR] at each level."""
    if not all(has_mean(group.margin, upper=True) for group in model.groups):
        return replace(Findings.exact(levels, np.inf), notes=[INFINITE_MEAN])
    if options.method != "auto":
        named(model, request_at(model, "stop_loss", model.landmarks[2:]), options.method)
    quantiles = value_at_risk(model, levels, options)
    order = np.argsort(quantiles.value)
    excess = evaluate(model, request_at(model, "stop_loss", quantiles.value[order]), options)
    return inversion.shortfall(quantiles, excess, np.argsort(order))


def _solve(model: Model, level: float, options: Options) -> inversion.Root:
    """Search y = ±straighten(q), with the sign under which the smaller tail decreases."""
    upper = level > 0.5
    sign, target = (1, 1 - level) if upper else (-1, level)

    def request(y: Array) -> Request:
        return Request("tail", model.unstraighten(sign * y[::sign]), np.full(len(y), upper))

    def tail(y: Array, options: Options) -> Findings:
        return evaluate(model, request(y), options).ordered(slice(None, None, sign))

    low, high = np.sort(sign * model.straighten(_bracket(model, level, options)))
    low, high = np.clip([low, high], -700, 700) + 1e-9 * np.array([-1, 1])
    if options.method != "auto":
        named(model, request(np.array([high])), options.method)
    rough = replace(options, replications=ROUGH, progress=False, client=None)
    if target * SORTED_SAMPLE < 100:
        low, high = inversion.narrow(lambda y: tail(y, replace(rough, method="auto")), target, low, high)
    if options.method == "auto":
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
    """Bracket a quantile: by order statistics if a sample reaches it, or else by the union bound, under any copula."""
    if min(level, 1 - level) * SORTED_SAMPLE >= 100:
        totals = model.sample(SORTED_SAMPLE, options.seed.spawn(1)[0]).sum(axis=1)
        reach = 4 * np.sqrt(level * (1 - level) / SORTED_SAMPLE)
        return np.quantile(totals, [level - reach, level + reach])
    z = np.array([special.ndtri(level / model.n), -special.ndtri((1 - level) / model.n)])
    return sum(len(group.rows) * group.margin.from_link("normal", z) for group in model.groups)  # type: ignore[return-value]
