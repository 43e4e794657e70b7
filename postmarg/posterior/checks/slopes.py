"""The gradient identity, stretch by stretch, for the diagnostic plot."""

from dataclasses import dataclass

import numpy as np

from postmarg.core.batches import batch_mean, stderr_of
from postmarg.core.types import Array
from postmarg.posterior.tables.order import order_of

HAT_LEVELS = np.linspace(0.02, 0.98, 11)  # the quantiles at which the hats peak; the outer ones still hold some draws


@dataclass(frozen=True, eq=False)
class Slopes:
    """Two estimates of the local slope of the log density, which agree if the gradients are right."""

    u: Array
    gradient: Array
    gradient_error: Array
    counts: Array
    counts_error: Array


def slopes(u: Array, scores: Array, weights: Array) -> Slopes:
    """Return E[b h] / E[b] and −E[b′] / E[b] for hat functions b. The outer ones stay flat, to expose a bound."""
    centres = np.unique(order_of(u, weights).quantiles(HAT_LEVELS))
    hats = np.stack([np.interp(u, centres, row) for row in np.eye(len(centres))])
    rises = np.pad(np.diff(np.eye(len(centres))) / np.diff(centres), ((0, 0), (1, 1)))[:, np.searchsorted(centres, u)]
    size = hats @ weights / weights.sum()
    (gradient, gradient_deviations), (counts, counts_deviations) = (
        batch_mean(t, weights) for t in (hats * scores, -rises)
    )
    return Slopes(
        centres,
        gradient / size,
        stderr_of(gradient_deviations) / size,
        counts / size,
        stderr_of(counts_deviations) / size,
    )
