"""The prior of one scalar: exact from the model, given by the user, or estimated from prior draws."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import integrate

from postmarg.core.errors import InputError
from postmarg.core.support import Support
from postmarg.core.types import Array, Seed
from postmarg.posterior.contrasts import contrast
from postmarg.posterior.draws import Draws, Variable
from postmarg.posterior.estimators import Settings, estimate
from postmarg.posterior.marginal import Marginal
from postmarg.posterior.quantity import Quantity
from postmarg.posterior.validation import FEWEST_DRAWS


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
        # The prior's scale is unknown, so the range is cut at distances of every size from its peak.
        steps = np.concatenate([-(10.0 ** np.arange(8, -9, -0.25)), [0], 10.0 ** np.arange(-8, 9, 0.25)])
        peak = 0.0
        for _ in range(6):
            peak += steps[np.argmax(np.nan_to_num(self.logpdf(peak + steps), nan=-np.inf, neginf=-np.inf))]
        cuts = np.unique(np.clip(np.concatenate([[low, high], peak + steps[::4]]), low, high))

        def density(x: float) -> float:
            return float(np.exp(self.logpdf(np.array([x]))[0]))

        parts = (integrate.quad(density, a, b, epsabs=1e-14, epsrel=1e-8, full_output=True) for a, b in pairwise(cuts))
        return math.fsum(part[0] for part in parts)


def find_prior(
    draws: Draws, variable: Variable, element: int, name: str, given: Any, null: Any, support: Support, rng: Seed
) -> tuple[ExactPrior | Marginal | float, bool]:
    """Return the best available prior, and whether the one that the user gave contradicts the model's."""
    passed = None if given is None else _passed(name, given, support)
    if variable.log_prior is None:
        return _from_draws(name, _model_draws(draws, name, rng), support) if passed is None else passed, False
    exact = ExactPrior(partial(variable.log_prior, element), support, "the model")
    if passed is None or isinstance(passed, Marginal):
        return exact, False

    def at_null(prior: ExactPrior) -> float:
        return prior.probability(*null) if isinstance(null, tuple) else float(np.exp(prior.logpdf(np.array([null]))[0]))

    return exact, not math.isclose(
        at_null(exact), passed if isinstance(passed, float) else at_null(passed), rel_tol=0.01
    )


def _passed(name: str, given: Any, support: Support) -> ExactPrior | Marginal | float:
    if hasattr(given, "logpdf"):
        sf = getattr(given, "sf", None) or given.ccdf

        def mass(low: float, high: float) -> float:
            return float(sf(low) - sf(high) if given.cdf(low) > 0.5 else given.cdf(high) - given.cdf(low))

        return ExactPrior(given.logpdf, Support(), "prior=", mass)
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"prior must be a SciPy distribution, a number or an array of draws, but got {given!r}."
        ) from error
    return float(values) if values.ndim == 0 else _from_draws(name, values.ravel(), support)


def _model_draws(draws: Draws, name: str, rng: Seed) -> Array:
    """Return the prior draws of a label or a contrast, from the trace or else from the model."""
    tables = draws.prior_draws(rng) if draws.prior_draws else {}
    variables = {n: replace(v, values=tables[n], function=None) for n, v in draws.variables.items() if n in tables}
    try:
        return contrast(Draws(variables, (0,)), name, {name: 1} if name in variables else name).values.ravel()
    except InputError as error:
        raise InputError(
            f"The prior of {name!r} is not known. Pass prior= with a SciPy distribution, its density at the null "
            "or prior draws; or pass a model whose prior is proper and can be sampled."
        ) from error


def _from_draws(name: str, values: Array, support: Support) -> Marginal:
    if len(values) < FEWEST_DRAWS or not np.isfinite(values).all() or np.ptp(values) == 0:
        raise InputError(
            f"The prior of {name!r} needs at least {FEWEST_DRAWS} finite draws that vary, but has {len(values)}."
        )
    if values.min() < support.lower or values.max() > support.upper:
        raise InputError(f"Some prior draws of {name!r} lie outside its bounds. Pass draws of the same quantity.")
    settings = Settings("smooth", np.inf, np.ones(len(values)), (len(values),), ())
    return estimate(name, Quantity(values, support), None, "", settings)
