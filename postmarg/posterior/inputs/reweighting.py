"""Move a run to another posterior, and its gradients or its log density with it.

Weights alone do not say whether the gradients are those of the run or of the new target. The wrong guess would give the
old posterior with a narrow band. So that is read from the source, or tested, or else the draws serve alone.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from postmarg.core.batches import batch_mean, stderr_of
from postmarg.core.errors import InputError
from postmarg.core.types import Array
from postmarg.posterior.inputs.draws import Block, Draws, Variable
from postmarg.posterior.inputs.functions import variable_of

NEGLIGIBLE = 1e-14  # a weight this small changes nothing, and its draw would only stretch the mesh
FEWEST_EFFECTIVE = 100  # about three for each batch
LARGEST_WEIGHT = 0.03  # of their sum: the share of one batch, whose spread could then not show it
DECISIVE = 3.0  # a log likelihood ratio that points the wrong way in under 1% of runs, however slight the weights
MOST_TESTED = 64  # coordinates, by how much the weights move them
MOST_FOR_A_SURROGATE = 50  # dimensions
STEP = 1e-5  # of a coordinate's sd: near the cube root of the machine's precision
CHORDS, PIECES, ZOOMS, JUMP = 64, 8, 7, 1e-3  # in the search for a jump, and the size from which one counts

DOMINATED = (
    "The weights are dominated by few draws: the largest holds {:.0%}, and they are worth {:.0f} equal ones. "
    "Draw from a proposal that is wider, or closer to the target."
)
USE_REWEIGHT = "To keep the gain, pass the log of the new density over the old as reweight=, a function of one draw"
OF_THE_RUN = f"the gradients are those of the run before it was weighted. {USE_REWEIGHT}"
UNDECIDED = (
    f"the weights are too slight to show whether {{}} before them or after. {USE_REWEIGHT}; "
    'or if after, make them a column ".log_weight" of a table'
)
TILTED = f"the source's weights move the run, and its stored log density does not follow them. {USE_REWEIGHT}"
BOTH_KINDS = "log_density= may or may not include weights=. Put all the change into reweight="
NOT_SMOOTH = (
    "reweight= has a jump, or uses a variable that the gradients do not cover. Make it a smooth function of the "
    "sampled parameters, or pass log_density= without gradients"
)


def with_log_weights(draws: Draws, logs: Array) -> Draws:
    """Multiply the weights of the draws."""
    with np.errstate(divide="ignore"):
        logs = logs if draws.importance is None else logs + np.log(draws.importance)
    if not np.isfinite(logs).any():
        raise InputError("Every draw has the weight zero. The run does not reach the new posterior, so sample that.")
    return replace(draws, importance=np.exp(logs - logs.max()))


def with_checked_weights(draws: Draws, flags: bool = True) -> Draws:
    """Give negligible weights none, and if it `flags`, flag those that leave too few effective draws."""
    if (weights := draws.importance) is None:
        return draws
    effective, share = weights.sum() ** 2 / (weights @ weights), weights.max() / weights.sum()
    if flags and (effective < FEWEST_EFFECTIVE or share > LARGEST_WEIGHT):
        draws = replace(draws, problems=(*draws.problems, DOMINATED.format(share, effective)))
    return replace(draws, importance=weights * (weights > NEGLIGIBLE))


def reweighted(draws: Draws, reweight: Callable[..., Any] | None, progress: bool | None) -> Draws:
    """Add a function of one draw to the log posterior."""
    if reweight is None:
        return draws
    if not callable(reweight):
        raise InputError(
            'reweight must be a function of one draw, as in lambda p: -0.03 * p["x"]. Pass an array as log_weights=.'
        )
    if draws.unsettled is not None:
        draws = draws.alone(BOTH_KINDS)
    ratio = variable_of(draws, "reweight", reweight, progress, "The function")
    if ratio.values.dtype.kind == "b":
        raise InputError("reweight must give the log of the new density over the old. For a cut, return 0 or -np.inf.")
    if ratio.size != 1:
        raise InputError("reweight must give one number: the log of the new density over the old. Sum its terms.")
    logs = ratio.values[:, 0].astype(float)
    if (bad := np.isnan(logs) | np.isposinf(logs)).any():
        raise InputError(
            f"reweight is NaN or +inf at {bad.sum():,} draw(s), such as draw {draws.source_rows[bad.argmax()]}. "
            "Where the new density is zero, return -np.inf."
        )
    is_cut = np.isneginf(logs).any()
    draws = replace(with_log_weights(draws, logs), is_reweighted=True)
    if is_cut:
        draws = replace(draws, new_cut=lambda draw: bool(reweight(draw) > -np.inf))
    if draws.log_values is not None:
        return replace(draws, log_values=draws.log_values + logs, log_density=None)
    if not draws.blocks or np.ptp(np.maximum(logs, -1e300)) == 0:
        return draws
    if is_cut or ratio.function is None or _jumps(draws, ratio):
        return _by_its_log_density(draws, logs, NOT_SMOOTH)
    return _with_slopes(draws, ratio)


def _jumps(draws: Draws, ratio: Variable) -> bool:
    """Say whether a function changes by a step, which no magnification of some chords between draws makes smaller."""
    assert ratio.function is not None
    position, rng = draws.read(draws.inputs_of(ratio))[0].T, np.random.default_rng(0)
    order = np.argsort(ratio.values[:, 0])
    rows = np.column_stack([order[[0, -1]], rng.integers(draws.count, size=(2, CHORDS - 1))])
    (start, end), each, held = position[rows], np.arange(CHORDS), np.repeat(draws.source_rows[rows[0]], PIECES + 1)
    for _ in range(ZOOMS):
        points = np.linspace(start, end, PIECES + 1, axis=1)
        with np.errstate(all="ignore"):
            steps = np.diff(ratio.function(points.reshape(len(held), -1), held).reshape(CHORDS, -1))
        odd = np.nan_to_num(np.abs(steps - np.median(steps, axis=1, keepdims=True)))
        start, end = points[each, odd.argmax(axis=1)], points[each, odd.argmax(axis=1) + 1]
    return bool(odd.max() > JUMP)


def _with_slopes(draws: Draws, ratio: Variable) -> Draws:
    """Add the gradient of a function to that of the log posterior, by central differences."""
    function, inputs, old = ratio.function, draws.inputs_of(ratio), draws.log_density
    assert function is not None
    at, blocks = draws.read(inputs)[0].T, list(draws.blocks)
    for index in np.unique(owners := np.searchsorted(draws.offsets, inputs, side="right") - 1):
        position, gradient = blocks[index].read(np.arange(blocks[index].size))
        for column in np.flatnonzero(owners == index):
            step = STEP * np.nanstd(at[:, column]) * (np.arange(len(inputs)) == column)
            rise = function(at + step, draws.source_rows) - function(at - step, draws.source_rows)
            gradient[inputs[column] - draws.offsets[index]] += rise[:, 0] / (2 * step[column] + 1e-300)
        blocks[index] = Block(blocks[index].name, position.T, gradient.T)
    log_density = old and (lambda at, rows: old(at, rows) + function(at[:, inputs], rows)[:, 0])
    return replace(draws, blocks=tuple(blocks), log_density=log_density, gradient=None)


def _by_its_log_density(draws: Draws, logs: Array, reason: str) -> Draws:
    """Give up gradients that lack the weights: for a model's log density, which can take them in, or for nothing."""
    if draws.gradient_fault:  # the draws are in doubt too
        draws = replace(draws, problems=(draws.gradient_fault, *draws.problems))
    if draws.log_density is None or draws.dimension > MOST_FOR_A_SURROGATE or draws.gradient_fault:
        return draws.alone(reason, "The gradients were")
    positions = [block.read(np.arange(block.size))[0].T for block in draws.blocks]
    blocks = tuple(
        Block(b.name, u, np.broadcast_to(0.0, u.shape)) for b, u in zip(draws.blocks, positions, strict=True)
    )
    log_p = draws.log_density(np.hstack(positions), draws.source_rows) + logs
    return replace(draws, blocks=blocks, log_values=log_p, log_density=None, gradient=None)


def settled(draws: Draws) -> Draws:
    """Make gradients agree with added weights. A log density of unknown standing waits for its surrogate."""
    logs, rest = draws.unsettled, replace(draws, unsettled=None)
    if logs is None or not draws.blocks:
        return replace(rest, is_reweighted=draws.is_reweighted or logs is not None)
    if np.ptp(logs) == 0 and not draws.describes_the_run:  # they only dropped draws, and changed no slope
        return replace(rest, is_reweighted=True)
    if draws.log_values is not None:
        return moved(draws) if draws.describes_the_run else draws
    odds = -np.inf if draws.describes_the_run else _odds_from_gradients(draws, logs)
    if odds > DECISIVE:
        return rest
    rest = replace(rest, is_reweighted=True)
    if odds < -DECISIVE:
        return _by_its_log_density(rest, logs, OF_THE_RUN)
    return rest.alone(UNDECIDED.format("the gradients are those from"), "The gradients were")


def moved(draws: Draws) -> Draws:
    """Add the unsettled log weights to a log density that lacks them."""
    assert draws.log_values is not None
    assert draws.unsettled is not None
    log_p = draws.log_values + draws.unsettled
    return replace(draws, log_values=log_p, unsettled=None, log_density=None, is_reweighted=True)


def _odds_from_gradients(draws: Draws, logs: Array) -> float:
    """Use E[g] = 0 and E[u g + 1] = 0, along the coordinates that the weights move most."""
    centred, scores = logs - logs.mean(), np.empty(draws.dimension)
    for part in np.array_split(np.arange(draws.dimension), draws.dimension // MOST_TESTED + 1):
        u = np.nan_to_num(draws.read(part)[0])
        z = (u - u.mean(axis=1, keepdims=True)) / (u.std(axis=1, keepdims=True) + 1e-300)
        scores[part] = (z @ centred) ** 2 + (z**2 @ centred) ** 2 / 2
    u, gradient = draws.read(np.sort(np.argsort(-scores)[:MOST_TESTED]))
    return odds_of_the_weights(np.vstack([gradient, (u - u.mean(axis=1, keepdims=True)) * gradient + 1]), draws, logs)


def lacks_a_tilt(terms: Array, draws: Draws) -> bool:
    """Say whether some rows have mean zero only without the smooth part of a source's own weights.

    Whole numbers count repeats. Other weights should come with a log density that has them, so doubt needs proof.
    """
    counts = draws.weights / draws.weights.min()
    if np.allclose(counts, counts.round(), rtol=1e-6, atol=0):
        return False
    design = np.vstack([terms, np.ones(draws.count)]).T
    tilt = design @ np.linalg.lstsq(design, np.log(draws.weights))[0]
    return odds_of_the_weights(terms, draws, tilt) < -2 * DECISIVE


def odds_of_the_weights(terms: Array, draws: Draws, logs: Array) -> float:
    """Return the log likelihood ratio that some rows have mean zero with the log weights, rather than without them.

    The rows are first combined into the one that the weights move most, in its own sds.
    """
    terms, before = np.nan_to_num(terms, posinf=0, neginf=0), draws.weights * np.exp(np.minimum(logs.max() - logs, 600))
    terms, before = terms / (np.abs(terms).max(axis=1, keepdims=True) + 1e-300), before / before.mean()
    covariance = np.atleast_2d(np.cov(terms, aweights=draws.weights, bias=True))
    shift = terms @ (draws.weights - before)
    term = np.linalg.lstsq(covariance, shift, rcond=1e-10)[0] @ terms
    (after, rows), (without, others) = (batch_mean(term, weights) for weights in (draws.weights, before))
    return float((without / (stderr_of(others) + 1e-300)) ** 2 - (after / (stderr_of(rows) + 1e-300)) ** 2) / 2
