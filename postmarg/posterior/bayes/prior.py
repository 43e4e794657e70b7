"""The prior of one scalar: exact from the model, given by the user, or estimated from prior draws."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from scipy import integrate, special

from postmarg.core.batches import Z_LIMIT
from postmarg.core.errors import InputError
from postmarg.core.support import Support
from postmarg.core.types import Array, Seed
from postmarg.posterior.inputs.draws import Draws, Variable, with_values
from postmarg.posterior.inputs.validation import FEWEST_DRAWS
from postmarg.posterior.marginal.marginal import Marginal
from postmarg.posterior.marginal.pipeline import marginal_of
from postmarg.posterior.methods.base import Job, Settings
from postmarg.posterior.methods.smooth import SMOOTH
from postmarg.posterior.scores.quantity import Quantity
from postmarg.posterior.tables.order import order_of

Null: TypeAlias = float | tuple[float, float]

QUADRATURE_ERROR = 1e-6  # a mass this near to one has not been cut
WINDINGS = 8  # turns to either side that a prior for an angle may reach
AGREEMENT = 0.01  # the relative difference that is forgiven, since a typed density has been rounded
DISTANCES = 10.0 ** np.arange(-8, 9, 0.25)  # a prior's scale is unknown, so it is probed at distances of every size
PEAK_STEPS = 6  # each ends at least three times nearer to the peak
QUADRATURE_TOLERANCE = 1e-8
OUTER_LEVELS, BULK_LEVELS = [0.01, 0.99], [0.1, 0.5, 0.9]  # quantiles that even a short run estimates well

OTHER_PRIOR = "prior= differs from the model's prior, so the model's was used. Remove one of them."
EXCLUDED = (
    "Some posterior draws lie where the prior has no mass, so it is not the prior that they came from. "
    "Pass the prior that was sampled, on the same scale."
)
UNDECLARED = (
    "The posterior draws stop abruptly where the prior goes on. If that is a bound, declare it with bounds=, "
    "and the prior will be cut to it."
)


@dataclass(frozen=True, eq=False)
class ExactPrior:
    """A known log density. `mass` gives the probability of an interval, if there is a closed form."""

    logpdf: Callable[[Array], Array]
    support: Support
    source: str
    mass: Callable[[float, float], float] | None = None

    def probability(self, low: float, high: float) -> float:
        """Return the probability of an interval."""
        low, high = max(low, self.support.lower), min(high, self.support.upper)
        if low >= high:
            return 0.0
        return self.mass(low, high) if self.mass else self._integral(low, high)

    def _integral(self, low: float, high: float) -> float:
        steps = np.concatenate([-1 / DISTANCES, [0], DISTANCES])
        peak = 0.0
        for _ in range(PEAK_STEPS):
            peak += steps[np.argmax(np.nan_to_num(self.logpdf(peak + steps), nan=-np.inf, neginf=-np.inf))]
        cuts = np.unique(np.clip(np.concatenate([[low, high], peak + steps[::4]]), low, high))

        def density(x: float) -> float:
            return float(np.exp(self.logpdf(np.array([x]))[0]))

        parts = (
            integrate.quad(density, a, b, epsabs=1e-14, epsrel=QUADRATURE_TOLERANCE, full_output=True)
            for a, b in pairwise(cuts)
        )
        return math.fsum(part[0] for part in parts)


Prior: TypeAlias = ExactPrior | Marginal | float


def cut_to(prior: ExactPrior, support: Support, name: str) -> ExactPrior:
    """Return the prior that is left within the bounds, scaled to have mass one."""
    whole = replace(prior, support=support)
    mass = whole.probability(support.lower, support.upper) if any(support.finite) else 1.0
    if not mass > 0:
        raise InputError(
            f"The prior of {name!r} has no mass within its bounds, ({support.lower:g}, {support.upper:g}). "
            "Pass the prior of the same quantity, on the same scale."
        )
    if abs(mass - 1) < QUADRATURE_ERROR:
        return whole
    return ExactPrior(
        lambda x: np.where((x < support.lower) | (x > support.upper), -np.inf, prior.logpdf(x) - math.log(mass)),
        support,
        f"{prior.source}, cut to the bounds ({support.lower:g}, {support.upper:g})",
        lambda low, high: whole.probability(low, high) / mass,
    )


def prior_of_model(
    draws: Draws, variable: Variable, element: int, posterior: Marginal, rng: Seed, is_needed: bool = False
) -> ExactPrior | Marginal | None:
    """Return the prior that the model states, or else that of its draws. Too few are an error if it `is_needed`."""
    if variable.log_prior is not None:
        stated = ExactPrior(partial(variable.log_prior, element), Support(), "the model")
        return cut_to(stated, _room(posterior), posterior.label)
    values = _model_draws(draws, variable, element, rng)
    if values is None or not (is_needed or (len(values) >= FEWEST_DRAWS and np.isfinite(values).all())):
        return None
    return _from_draws(values, posterior)


def find_prior(
    draws: Draws, variable: Variable, element: int, posterior: Marginal, given: Any, null: Null, rng: Seed
) -> tuple[Prior, str]:
    """Return the best available prior, and a note if it is contradicted."""
    passed = None if given is None else _passed(given, posterior)
    of_model = prior_of_model(draws, variable, element, posterior, rng, is_needed=passed is None)
    if of_model is None and passed is None:
        raise InputError(
            f"The prior of {posterior.label!r} is not known. Pass prior= with a SciPy distribution, its density at "
            "the null or prior draws; or pass a model whose prior is proper and can be sampled."
        )
    if of_model is not None and passed is not None and _differ(of_model, passed, posterior, null):
        return of_model, OTHER_PRIOR
    prior = next(p for p in (of_model, passed) if p is not None)
    if passed is not None and isinstance(prior, Marginal) and not isinstance(passed, Marginal):
        prior = passed  # it agrees with the model's draws, and has no error
    if _excludes_draws(prior, posterior):
        return prior, EXCLUDED
    return prior, UNDECLARED if _outruns_the_draws(prior, posterior) else ""


def _room(posterior: Marginal) -> Support:
    """Return the bounds that cut the prior: those that were declared, or one turn of an angle."""
    if posterior.wraps_at is None:
        return posterior.declared_support
    return Support(posterior.wraps_at, posterior.wraps_at + posterior.period)


def _excludes_draws(prior: Prior, posterior: Marginal) -> bool:
    """Say whether the posterior has mass outside the prior's support."""
    if isinstance(prior, float):
        return False
    outer = posterior.quietly("quantile", OUTER_LEVELS).value
    if isinstance(prior, ExactPrior):
        return bool(np.isneginf(prior.logpdf(outer)).any())
    return prior.wraps_at is None and not prior.support.lower <= outer[0] <= outer[1] <= prior.support.upper


def _outruns_the_draws(prior: Prior, posterior: Marginal) -> bool:
    """Say whether the prior has mass past an edge at which the posterior draws stop, though no bound is declared."""
    if isinstance(prior, float) or not any(posterior.guessed_bounds):
        return False
    within = _probability(prior, posterior.support.lower, posterior.support.upper)
    return within[0] + Z_LIMIT * within[1] < 1 - AGREEMENT


def _differ(first: ExactPrior | Marginal, second: Prior, posterior: Marginal, null: Null) -> bool:
    """Compare two priors at the null, under the posterior, and wherever either has draws."""
    at_null = partial(_probability, low=null[0], high=null[1]) if isinstance(null, tuple) else partial(_density, x=null)
    if isinstance(second, float):
        pairs = [(at_null(first), (second, 0.0))]
    else:
        sampled = [law for law in (posterior, first, second) if isinstance(law, Marginal)]
        points = np.concatenate([law.quietly("quantile", BULK_LEVELS).value for law in sampled])
        pairs = [(at_null(first), at_null(second)), *((_density(first, x), _density(second, x)) for x in points)]
    return any(
        abs(a - b) > Z_LIMIT * math.hypot(a_error, b_error) + AGREEMENT * max(a, b)
        for (a, a_error), (b, b_error) in pairs
    )


def _density(law: ExactPrior | Marginal, x: float) -> tuple[float, float]:
    if isinstance(law, ExactPrior):
        return float(np.exp(law.logpdf(np.array([x]))[0])), 0.0
    estimate = law.quietly("pdf", x)
    return float(estimate.value), float(estimate.stderr)


def _probability(law: ExactPrior | Marginal, low: float, high: float) -> tuple[float, float]:
    if isinstance(law, ExactPrior):
        return law.probability(low, high), 0.0
    estimate = law.quietly("probability", (low, high))
    return float(estimate.value), float(estimate.stderr)


def _passed(given: Any, posterior: Marginal) -> Prior:
    if hasattr(given, "logpdf"):
        sf = getattr(given, "sf", None) or given.ccdf

        def mass(low: float, high: float) -> float:
            return float(sf(low) - sf(high) if given.cdf(low) > 0.5 else given.cdf(high) - given.cdf(low))

        if np.ndim(given.logpdf(0.0)):
            raise InputError(f"prior= has array parameters, but {posterior.label!r} is one scalar. Pass its own law.")
        stated = ExactPrior(given.logpdf, Support(), "prior=", mass)
        return cut_to(
            stated if posterior.wraps_at is None else _wrapped(stated, posterior.period),
            _room(posterior),
            posterior.label,
        )
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"prior must be a SciPy distribution, a number or an array of draws, but got {given!r}."
        ) from error
    return float(values) if values.ndim == 0 else _from_draws(values.ravel(), posterior)


def _wrapped(prior: ExactPrior, period: float) -> ExactPrior:
    """Wind a law on the line around the circle."""
    shifts = period * np.arange(-WINDINGS, WINDINGS + 1)

    def logpdf(x: Array) -> Array:
        # The nudge keeps a law that spans exactly one turn from counting twice where its ends meet.
        return special.logsumexp(prior.logpdf(np.add.outer(shifts, x + 1e-9 * period)), axis=0)

    return replace(
        prior, logpdf=logpdf, mass=lambda low, high: sum(prior.probability(low + s, high + s) for s in shifts)
    )


def _model_draws(draws: Draws, own: Variable, element: int, rng: Seed) -> Array | None:
    """Return the prior draws of one element, from the trace or else from the model, if there are any.

    Neither source knows of a bound or a transform that cuts the prior, so draws that break one are dropped whole.
    """
    try:
        tables = draws.prior_draws(rng) if draws.prior_draws else {}
    except Exception:  # a distribution may have a density, but no way to draw from it
        return None
    if own.name not in tables:
        return None
    values, variables = np.asarray(tables[own.name])[:, element], with_values(draws.variables, tables)
    allowed = np.ones(len(values), dtype=bool)
    for variable in variables.values():
        if variable.wraps_at is None and np.isfinite(variable.bounds).any():
            table = np.asarray(variable.values)
            allowed &= ~((table < variable.bounds[:, 0]) | (table > variable.bounds[:, 1])).any(axis=1)
    return values[allowed]


def _from_draws(values: Array, posterior: Marginal) -> Marginal:
    support = posterior.declared_support
    if posterior.wraps_at is not None:
        values = support.lower + (values - support.lower) % posterior.period
    values = values[~((values < support.lower) | (values > support.upper))]
    if len(values) < FEWEST_DRAWS or not np.isfinite(values).all() or np.ptp(values) == 0:
        raise InputError(
            f"The prior of {posterior.label!r} needs at least {FEWEST_DRAWS} finite draws that vary and lie within "
            f"its bounds, but has {len(values)}. Pass more draws, of the same quantity."
        )
    settings = Settings(np.ones(len(values)), (len(values),))
    prior = marginal_of(
        Job(posterior.label, Quantity(values, support), order_of(values, settings.weights)), SMOOTH, settings
    )
    return replace(prior, wraps_at=posterior.wraps_at, period=posterior.period)
