"""Refuse draws that no estimator can use."""

from collections.abc import Iterator, Sequence

import numpy as np

from postmarg.core.errors import InputError
from postmarg.core.types import Array
from postmarg.posterior.inputs.draws import Draws, Table, Variable, read_columns
from postmarg.posterior.inputs.selection import Selection

FEWEST_DRAWS, MOST_DRAWS = 100, 20_000_000
CHECKED_VALUES = 2**18  # at a time
FEW_LEFT = (
    "The weights leave too few draws: {}, where at least {} are needed. The run hardly reaches the weighted posterior, "
    "so sample that instead."
)
NOT_FINITE = (
    "The model's gradient of {!r} is NaN or infinite at {} draw(s). Look for a stuck chain or an overflow; "
    'nan_policy="omit" drops those draws, and uses the gradients of the rest.'
)


def check_count(count: int, source: str) -> None:
    """Refuse too many draws. Readers call this before they load any."""
    if count > MOST_DRAWS:
        raise InputError(f"{source} has {count:,} draws, past the limit of {MOST_DRAWS:,}. Thin the chains.")


def validated(draws: Draws, selections: Sequence[Selection], nan_policy: str, is_final: bool = True) -> Draws:
    """Return the draws, without the non-finite ones if `nan_policy` is "omit". Bounds hold for the final weights."""
    if nan_policy not in ("raise", "omit"):
        raise InputError(f'nan_policy must be "raise" or "omit", but got {nan_policy!r}.')
    check_count(draws.count, "The trace")
    bad = np.zeros(draws.count, dtype=bool)
    for selection in selections if is_final else ():
        _check_bounds(draws.variables[selection.name], selection, draws.weights > 0)
    for name, kind, table, columns in _tables(draws, selections):
        rows, count = np.zeros(draws.count, dtype=bool), 0
        for part in _parts(columns, draws.count):
            broken = ~np.isfinite(read_columns(table, part))
            rows |= broken.any(axis=0)
            count += int(broken.sum())
        if count and nan_policy == "raise" and kind == "gradient" and draws.gradients_from_model:
            bare = draws.without_gradients(NOT_FINITE.format(name, rows.sum()))
            return validated(bare, selections, nan_policy, is_final)
        if count and nan_policy == "raise":
            raise InputError(
                f"{name!r} has {count} NaN or infinite {kind}{'s' if count > 1 else ''}. Find out what "
                f'made them, the sampler or a derived function. Or leave it out with var_names="~{name}", or pass '
                'nan_policy="omit" to drop those draws whole.'
            )
        bad |= rows
    if draws.importance is not None:
        bad |= draws.importance == 0
    if bad.any():
        kept = np.add.reduceat(~bad, np.cumsum([0, *draws.chain_lengths[:-1]]), dtype=int)
        draws = draws.take(np.flatnonzero(~bad), tuple(kept[kept > 0].tolist()))
    if draws.count < FEWEST_DRAWS and draws.importance is not None and len(bad) >= FEWEST_DRAWS:
        raise InputError(FEW_LEFT.format(draws.count, FEWEST_DRAWS))
    if draws.count < FEWEST_DRAWS:
        raise InputError(
            f"{selections[0].name!r} has too few draws: {draws.count}, where at least {FEWEST_DRAWS} are needed. "
            "Sample for longer, and check that arrays are shaped (chain, draw, ...)."
        )
    return draws


def _tables(draws: Draws, selections: Sequence[Selection]) -> Iterator[tuple[str, str, Table, Array]]:
    """Yield everything that the selected marginals cannot do without; values first, as they spoil gradients."""
    needed = []
    for selection in selections:
        variable = draws.variables[selection.name]
        yield variable.name, "value", variable.values, selection.elements
        own = variable.coordinates[selection.elements]
        needed.append(draws.inputs_of(variable) if variable.function and (own < 0).any() else own)
    coordinates = np.unique(np.concatenate(needed))
    for block, start, stop in zip(draws.blocks, draws.offsets, draws.offsets[1:], strict=False):
        mine = coordinates[slice(*np.searchsorted(coordinates, [start, stop]))]
        yield block.name, "gradient", block.gradient, mine - start


def _check_bounds(variable: Variable, selection: Selection, counted: Array) -> None:
    bounded = np.flatnonzero(np.isfinite(variable.bounds[selection.elements]).any(axis=1))
    for part in _parts(bounded, len(variable.values)):
        values = read_columns(variable.values, selection.elements[part])
        lower, upper = variable.bounds[selection.elements[part]].T[..., None]
        # A draw stored in single precision can round to just beyond its bound.
        slack = np.abs(values) * (np.finfo(np.float32).eps if variable.values.dtype == np.float32 else 0.0)
        with np.errstate(invalid="ignore"):
            outside = ((values + slack < lower) | (values - slack > upper)) & counted
        if outside.any():
            row = int(outside.any(axis=1).argmax())
            raise InputError(
                f"{selection.labels[part[row]]!r} has {outside[row].sum()} draw(s) outside its bounds "
                f"({lower[row, 0]:g}, {upper[row, 0]:g}), such as {values[row][outside[row]][0]:g}. "
                "Correct bounds=, or pass the draws on the scale that the bounds refer to."
            )


def _parts(columns: Array, count: int) -> Iterator[Array]:
    width = max(CHECKED_VALUES // max(count, 1), 1)
    return (columns[start : start + width] for start in range(0, len(columns), width))
