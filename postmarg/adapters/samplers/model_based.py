"""What the adapters share that recompute gradients from a model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from postmarg.adapters.traces.bijectors import SINGLE, match_bijector
from postmarg.adapters.traces.trace import Trace, table
from postmarg.adapters.traces.weights import added_log_weights
from postmarg.core.types import Array
from postmarg.posterior.inputs.draws import Block, Draws, Variable

# Statistics of step methods that move after NUTS has stored its log density.
OTHER_STEPS = ("accepted", "nstep_in", "p_jump")


def model_draws(
    trace: Trace,
    variables: Mapping[str, Variable],
    positions: Mapping[str, Array],
    evaluated: Array,
    evaluate: Callable[[str | None, Array, Array], Array],
    computable: Sequence[str],
    single: bool = False,
) -> Draws:
    """Assemble draws from a model.

    Parameters
    ----------
    positions : mapping
        Each continuous variable on the sampler's scale, as a table.
    evaluated : ndarray
        The log density in column 0, and then its gradient, unless the model has none.
    evaluate : callable
        `evaluate(name, positions, rows)` gives a `computable` variable, or for None a table like `evaluated`.
    single : bool
        Whether the model computes in single precision.
    """
    variables, blocks, signs, start = dict(variables), [], [], 0
    if not (has_gradient := evaluated.shape[1] > 1):
        evaluated = np.pad(evaluated, ((0, 0), (0, sum(position.shape[1] for position in positions.values()))))
    for name, position in positions.items():
        gradient, before = evaluated[:, 1 + start : 1 + start + position.shape[1]], position.copy()
        variables[name] = match_bijector(
            variables[name], position, gradient, start, SINGLE if single else 1e-14, affine=False
        )
        blocks.append(Block(name, position, gradient))
        # `match_bijector` reverses a coordinate whose transform decreases; the model's functions expect the original.
        signs.append(np.where(np.nansum(before * position, axis=0) < 0, -1, 1))
        start += position.shape[1]

    def function(name: str | None, at: Array, rows: Array) -> Array:
        return evaluate(name, at * np.concatenate(signs), rows)

    for name in set(computable) & set(variables):
        variables[name] = replace(variables[name], function=partial(function, name))
    fault, describes_the_run = _compared(trace, evaluated[:, 0], single)
    return Draws(
        variables,
        trace.chain_lengths,
        tuple(blocks),
        gradient_fault=fault,
        describes_the_run=describes_the_run,
        single_precision=single,
        log_density=lambda at, rows: function(None, at, rows)[:, 0],
        gradient=(lambda at, rows: function(None, at, rows)[:, 1:] * np.concatenate(signs)) if has_gradient else None,
        log_values=None if has_gradient else evaluated[:, 0],
    )


def without_infinities(u: Array) -> Array:
    """Replace the infinite image of a draw that was rounded onto its bound by the farthest finite one."""
    finite = np.where(np.isfinite(u), u, np.nan)
    return np.where(np.isinf(u), np.clip(u, np.fmin.reduce(finite, axis=0), np.fmax.reduce(finite, axis=0)), u)


def _compared(trace: Trace, computed: Array, single: bool) -> tuple[str, bool | None]:
    """Compare the model's log density with the stored one.

    Return a note if they differ by more than a constant and any added log weights; and whether the model is the one
    that was sampled, and not the one that those weights lead to, if that can be told.
    """
    name = next((name for name in ("lp", "logp") if name in trace.stats), None)
    if name is None or trace.stats[name].ndim != 2 or any(step in trace.stats for step in OTHER_STEPS):
        return "", None
    stored = table(trace.stats[name])[:, 0]
    if stored.shape != computed.shape:
        return "", None
    both = np.isfinite(stored) & np.isfinite(computed)
    if not both.any() or np.ptp(stored[both]) == 0:
        return "", None
    single = single or any(array.dtype == np.float32 for array in (stored, *trace.posterior.data_vars.values()))
    size = np.median(np.abs(computed[both]))
    tolerance = 1e-2 + 1e-5 * size if single else 1e-4 + 1e-9 * size

    def error_of(log_p: Array) -> float:
        # NumPyro stores the potential energy. The quantile forgives draws that were rounded onto a bound.
        rows = both & np.isfinite(log_p)
        differences = (log_p[rows] - sign * stored[rows] for sign in (1, -1))
        return min(float(np.quantile(np.abs(d - np.median(d)), 0.8)) for d in differences) if rows.any() else np.inf

    error, added = error_of(computed), added_log_weights(trace)
    if added is not None and error_of(computed - added) < min(error, tolerance):
        return "", False
    if error <= tolerance:
        return "", True
    note = (
        f"The trace does not belong to this model: its stored log density differs by about {error:.2g}. "
        "Pass the model, with the same data and priors, that was sampled."
    )
    return note, None
