"""The sensitivity estimator on the user's own draws, with a control coefficient from their first 5%."""

import numpy as np

from postmarg.core import sensitivity
from postmarg.core.batches import BATCHES, Z_LIMIT, batch_mean, stderr_of
from postmarg.core.types import Array
from postmarg.sums.estimators.sensitivity import Field
from postmarg.sums.requests.results import Results
from postmarg.sums.requests.simulation import FEWEST_EFFECTIVE, Outcome

MISFIT = (
    "the gradients do not fit the draws (z = {:.0f}). Check their sign, that they line up with the draws, "
    "and that every bound is declared with bounds=."
)


def density(x: Array, gradient: Array, bounds: Array, points: Array, shift: float) -> Results:
    """Estimate at increasing points, from weighted terms with a row each."""
    field, total = Field(bounds, x.std(axis=1), shift), x.sum(axis=0)
    inside = np.flatnonzero((points > bounds[0].sum()) & (points < bounds[1].sum()))
    with np.errstate(all="ignore"):
        terms, divisor = field.terms(x, gradient), field.divisor(points[inside])
        value, noise = sensitivity.from_chain(total, terms, np.ones(len(terms)), points[inside], divisor)
        z = _identity_z(total, terms, field.divisor(total))
    below = np.searchsorted(np.sort(total), points[inside], side="right")
    sound = (np.minimum(below, len(terms) - below) >= FEWEST_EFFECTIVE) & np.isfinite(value)
    problem = "" if z < Z_LIMIT else MISFIT.format(z)
    outcome, results = (
        Outcome(value, stderr_of(noise), sound, below, len(terms), BATCHES - 1, problem),
        Results.exact(points),
    )
    results.record(inside, outcome, "sensitivity", 1 / total.std())
    return results


def _identity_z(total: Array, terms: Array, divisor: Array) -> float:
    """Return the worst z-score of E[b(S) t + b′(S) d(S)] = 0, for b = 1 and two smooth bounded b."""
    low, centre, high = np.quantile(total, [0.16, 0.5, 0.84])
    width = (high - low) / 2 or total.std()
    b = np.tanh((total - centre) / width)
    slope = (1 - b**2) / width * np.nan_to_num(divisor)
    mean, noise = batch_mean(np.stack([terms, b * terms + slope, b**2 * terms + 2 * b * slope]), np.ones(len(b)))
    return float(np.max(np.abs(mean) / (stderr_of(noise) + 1e-300)).clip(max=999))
