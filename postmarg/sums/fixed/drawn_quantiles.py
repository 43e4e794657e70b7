"""Quantiles of a small sum from plain draws, or from those of the method "importance"."""

import numpy as np

from postmarg.core.types import Array
from postmarg.sums.estimators import importance
from postmarg.sums.estimators.splitting import MOST_LEVELS, descent
from postmarg.sums.model import Model
from postmarg.sums.numerics.streams import Stream
from postmarg.sums.requests.order_statistics import read_off
from postmarg.sums.requests.results import Results
from postmarg.sums.requests.simulation import block_rows

BODY = 0.05  # a larger tail needs no importance sampling
MOST_DRAWS = 2**24  # all are held at once


def quantiles(model: Model, levels: Array, size: int, seed: np.random.SeedSequence, weighted: bool) -> Results:
    """Return the least x with F(x) ≥ level. Nearby levels share their draws."""
    results, upper, size = Results.exact(levels), levels > 0.5, min(size, MOST_DRAWS)
    targets = np.where(upper, 1 - levels, levels)
    # A group spans a factor of 100 in its tail.
    groups = np.where((targets < BODY) & weighted, np.ceil(np.log(BODY / targets) / np.log(100)), 0) * np.where(
        upper, 1, -1
    )
    for group in np.unique(groups):
        mixture = _aimed(model, group > 0, float(np.exp(np.log(targets[groups == group]).mean()))) if group else None
        totals, weights = _draws(model, mixture, size, seed.spawn(1)[0])
        mine, name = np.flatnonzero(groups == group), "importance" if group else "crude"
        results.adopt(mine, read_off(totals, weights, levels[mine], model.inner_ends, name))
    doubted = np.flatnonzero((results.doubts != "") & (groups != 0))
    if len(doubted) and model.has_atoms:  # a level may be far out and yet inside a large atom, which plain draws find
        results.adopt_if_better(doubted, quantiles(model, levels[doubted], size, seed, weighted=False))
    return results


def _aimed(model: Model, upper: bool, target: float) -> importance.Mixture:
    """Return the mixture for a tail of about a given probability."""
    levels = descent(model, upper)
    # The particles that were kept for one term alone may not count towards the sum's tail.
    k = next((k for k in range(MOST_LEVELS) if levels[k].log_probability <= np.log(8 * target)), MOST_LEVELS - 1)
    return importance.fitted(model, levels[k], upper, float(np.quantile(levels[k].totals, 0.7, method="lower")))


def _draws(
    model: Model, mixture: importance.Mixture | None, size: int, seed: np.random.SeedSequence
) -> tuple[Array, Array]:
    dimension = model.dimension + (mixture is not None)
    blocks = Stream(seed, size, sobol=False).blocks(dimension, block_rows(dimension))
    if mixture is None:
        return np.concatenate([model.draw(uniforms)[0].sum(axis=0) for uniforms in blocks]), np.ones(size)
    drawn = (mixture.draw(model, uniforms) for uniforms in blocks)
    totals, weights = np.concatenate([(terms.sum(axis=0), own) for _, terms, own in drawn], axis=1)
    return totals, weights
