"""Controls from every coordinate, for the parameters of a latent field that the usual families leave noisy.

In a Gaussian process or a hierarchy, a hyperparameter changes the conditional mean and covariance of all the other
coordinates, each in its own way. The field that follows such a change is linear in those coordinates, with coefficients
that depend on the hyperparameters. That takes hundreds of controls, so it is tried only where much noise is left.
"""

from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import pairwise, starmap

import numpy as np

from postmarg.core.types import Array
from postmarg.posterior.scores.controls.regressors import Regressors
from postmarg.posterior.tables.regression import best_fit, fold_grams, predicted

MOST_CONTROLS = 800  # the fit then takes some tens of milliseconds
DRAWS_PER_CONTROL = 5  # with fewer, fitting them adds over a third to the noise that is left
SEGMENT = 2**15  # draws: that many pin the coefficients down, and more would only cost memory
HYPERPARAMETERS = 2  # whose values multiply the controls
RIDGE = 3e-5  # relative to the diagonal: these families overlap, and the Gram matrix is in single precision


def refit_on_everything(z: Array, regressors: Regressors, target: Array, weights: Array) -> Array:
    """Predict `target` from as many families as the draws can afford. The second row is the self-influence."""
    if len(z) > SEGMENT:
        edges = np.linspace(0, len(z), -(-len(z) // SEGMENT) + 1).astype(np.intp)
        parts = starmap(slice, pairwise(edges))
        return np.hstack([refit_on_everything(z[k], regressors.take(k), target[k], weights[k]) for k in parts])
    root, size = np.sqrt(weights / weights.max()), np.abs(target).max() + 1e-300
    a, g = (rows[regressors.everything].astype(np.float32) for rows in (regressors.position, regressors.gradient))
    room, families = min(MOST_CONTROLS, len(z) // DRAWS_PER_CONTROL), []
    for count, family in _families(z.astype(np.float32), a, g):
        if count > room:
            break
        families.append(family())
        room -= count
    if len(families) < 2:
        return np.zeros((2, len(z)))
    design = np.concatenate([*families, target[None] / size], dtype=np.float32)
    design *= root.astype(np.float32)
    design[:-1] /= np.abs(design[:-1]).max(axis=1, keepdims=True) + 1e-30
    found = best_fit(fold_grams(design), np.cumsum([len(family) for family in families]), RIDGE)
    return predicted(found, design) * (size / root)


def _families(z: Array, a: Array, g: Array) -> Iterator[tuple[int, Callable[[], Array]]]:
    """Yield the size of each family and a function that makes it, the most useful first. Hyperparameters lead `a`."""
    count, few = len(a), min(len(a), HYPERPARAMETERS)
    basic = np.concatenate([g, a * g + 1])

    def times(h: int, rows: Array, moves: Array, factor: Array) -> Array:
        """Return a_h times controls whose field is `factor` along the coordinates `moves`, with the product rule."""
        product = a[h] * rows
        product[moves == h] += factor[moves == h]
        return product

    def steered(h: int) -> Array:
        return times(h, basic, np.tile(np.arange(count), 2), np.concatenate([np.ones_like(a), a]))

    along, by = np.nonzero(~np.eye(count, dtype=bool))
    crossed = cache(lambda: a[by] * g[along])
    yield len(basic), lambda: basic
    yield len(basic), lambda: basic * z
    for h in range(few):
        yield len(basic), partial(steered, h)
    yield len(basic), lambda: basic * (z * z - 1)
    yield len(along), crossed
    yield len(along), lambda: crossed() * z
    for h in range(few):
        yield len(along), partial(lambda h: times(h, crossed(), along, a[by]), h)
