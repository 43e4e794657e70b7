"""Approximate the conditional law of some coordinates, given the rest of each draw.

The approximation must not depend on the coordinate's own value, so every search starts from its marginal mean.
"""

from collections.abc import Callable

import numpy as np

from postmarg.core.batches import fold_slices, out_of_fold
from postmarg.core.types import Array
from postmarg.posterior.inputs.draws import Draws
from postmarg.posterior.scores.conditional.laws import SCORE_NODES, Standardised

# Root mean squares of g − ψ. The noise that they add to a term is about as large, relative to the term.
NEAR_ENOUGH = 0.02  # about what the controls leave
FAR_FROM_NORMAL = 0.3  # the secant has missed the peak, so it is taken again
MOST_SECANTS = 3
WIDEST = 3.0  # times the marginal standard deviation: a conditional law is seldom wider
MOST_GROUPS = 64  # of coordinates that move together. With more, the draws are thinned in proportion
FEWEST_THINNED = 500  # draws: some fifteen to a batch
COUPLING_PROBES = 2  # draws at which coordinates are tested for conditional independence
WEAKLY_COUPLED = 0.01  # a partial correlation whose neglect adds less noise than `NEAR_ENOUGH`
RANKING_DRAWS, SHORT_VARIABLE = 1024, 16
FEATURES = 6  # other coordinates that enter the regression, when there is no model


def from_model(draws: Draws, coordinates: Array) -> tuple[dict[int, Standardised], int]:
    """Return the law of each coordinate, and the step between the draws used.

    Coordinates that are independent given the rest move in the same evaluations. Two give a normal law.
    """
    assert draws.gradient is not None
    position, gradient = draws.read(np.arange(draws.dimension))
    groups = _independent_groups(draws, position, gradient, coordinates)
    stride = max(min(-(-len(groups) // MOST_GROUPS), draws.count // FEWEST_THINNED), 1)
    at, rows, laws = position[:, ::stride].T.copy(), draws.source_rows[::stride], dict[int, Standardised]()
    for group in groups:

        def scores_at(z: Array, group: Array = group) -> Array:
            assert draws.gradient is not None
            at[:, group] = z.T
            return draws.gradient(at, rows)[:, group].T

        found = _laws_of_group(scores_at, position[group, ::stride], gradient[group, ::stride])
        at[:, group] = position[group, ::stride].T
        laws |= dict(zip(group.tolist(), found, strict=True))
    return laws, stride


def _independent_groups(draws: Draws, position: Array, gradient: Array, coordinates: Array) -> list[Array]:
    """Group the coordinates greedily, so that a step in one barely changes the gradient of another in its group."""
    assert draws.gradient is not None
    picks = np.linspace(0, draws.count - 1, COUPLING_PROBES + 2).astype(np.intp)[1:-1]
    sd, response = position[coordinates].std(axis=1), np.zeros((len(coordinates), len(coordinates)))
    for pick in picks:
        moved = np.repeat(position[None, :, pick], len(coordinates), axis=0)
        moved[np.arange(len(coordinates)), coordinates] += sd
        rows = np.repeat(draws.source_rows[pick], len(coordinates))
        response += np.abs(draws.gradient(moved, rows)[:, coordinates] - gradient[coordinates, pick]) * sd
    own = np.sqrt(response.diagonal())
    coupled = ~(np.maximum(response, response.T) <= WEAKLY_COUPLED * np.outer(own, own))
    group = np.full(len(coordinates), -1)
    for j, row in enumerate(coupled):
        taken = set(group[row].tolist())
        group[j] = next(number for number in range(len(coordinates)) if number not in taken)
    return [coordinates[group == number] for number in range(group.max() + 1)]


def _laws_of_group(scores_at: Callable[[Array], Array], z: Array, g: Array) -> list[Standardised]:
    """Take secants of the score until a normal law is roughly right, and then a polynomial if it is not exact."""
    centre, width = (np.broadcast_to(f(z, axis=1, keepdims=True), z.shape) for f in (np.mean, np.std))
    for _ in range(MOST_SECANTS):
        below, above = scores_at(centre - width), scores_at(centre + width)
        precision = (below - above) / (2 * width)
        centre, width = _normal(z, centre + (below + above) / (2 * precision), precision)
        laws = list(map(_standardised, z, g, centre, width))
        if max(law.misfit for law in laws) < FAR_FROM_NORMAL:
            break
    if max(law.misfit for law in laws) < NEAR_ENOUGH:
        return laws
    at_nodes = np.stack([scores_at(centre + width * node) * width for node in SCORE_NODES], axis=1)
    return [
        min(law, law.with_scores(scores), key=lambda candidate: candidate.misfit) if law.misfit > NEAR_ENOUGH else law
        for law, scores in zip(laws, at_nodes, strict=True)
    ]


def from_regression(z: Array, g: Array, slope: Array, others: Array) -> Standardised:
    """Return a normal law from stored gradients alone, by regressing them fold by fold.

    If the likelihood is normal in x = slope · z + offset, and the prior in z, then g = B − P z with P = P₀ + P₁ slope²
    and B = B₀ + slope · B₁. Each coefficient may also vary with the `others`, which are standardised coordinates.
    """
    a, mean = slope / np.median(np.abs(slope)), z.mean()
    linear = np.vstack([np.ones_like(z), others])
    of_precision, of_shift = np.vstack([linear[:1], a**2 * linear]), np.vstack([linear, a * linear, a**2 * linear])
    # The score is noisier where the law is narrower, and the weights even that out.
    root = 1 / np.sqrt(1 + a**2)
    design, folds = np.vstack([(mean - z) * of_precision, of_shift]) * root, fold_slices(len(z))
    gram = out_of_fold(np.stack([design[:, fold] @ design[:, fold].T for fold in folds]))
    cross = out_of_fold(np.stack([design[:, fold] @ (g * root)[fold] for fold in folds]))
    precision, shift = np.empty((2, len(z)))
    for own, right, fold in zip(gram, cross, folds, strict=True):
        coefficients = np.linalg.lstsq(own, right, rcond=1e-10)[0]
        precision[fold] = coefficients[: len(of_precision)] @ of_precision[:, fold]
        shift[fold] = coefficients[len(of_precision) :] @ of_shift[:, fold]
    centre, width = _normal(z[None], (mean + shift / precision)[None], precision[None])
    return _standardised(z, g, centre[0], width[0])


def related(draws: Draws, coordinate: int, inputs: Array) -> Array:
    """Return the other inputs, and then the coordinates that best explain this one's gradient, standardised."""
    stride = -(-draws.count // RANKING_DRAWS)
    (z,), (g,) = draws.read(np.array([coordinate]))
    noise = (g - np.polyval(np.polyfit(z, g, 1), z))[::stride]
    # Only the coordinates of short variables are tried: hyperparameters and common coefficients.
    short = np.flatnonzero(np.repeat(np.diff(draws.offsets) <= SHORT_VARIABLE, np.diff(draws.offsets)))
    candidates = np.setdiff1d(short, [coordinate, *inputs])
    position = draws.read(np.concatenate([inputs, candidates]))[0]
    position = (position - position.mean(axis=1, keepdims=True)) / (position.std(axis=1, keepdims=True) + 1e-300)
    order = np.argsort(-np.abs(position[len(inputs) :, ::stride] @ noise))
    return position[np.concatenate([np.arange(len(inputs)), len(inputs) + order])[:FEATURES]]


def _normal(z: Array, centre: Array, precision: Array) -> tuple[Array, Array]:
    """Return a centre and a width that are plausible for rows of draws. Where the fit is no density, the marginal's."""
    mean, sd, low, high = (f(z, axis=1, keepdims=True) for f in (np.mean, np.std, np.min, np.max))
    proper = np.isfinite(centre + precision) & (precision > 0)
    width = np.minimum(np.where(proper, precision, sd**-2) ** -0.5, WIDEST * sd)
    return np.where(proper, np.clip(centre, low - sd, high + sd), mean), width


def _standardised(z: Array, g: Array, centre: Array, width: Array) -> Standardised:
    return Standardised(centre, width, (z - centre) / width, g * width)
