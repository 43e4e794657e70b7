"""Draws that come with their log density, on the scale of the values as given, and no gradients."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from postmarg.adapters.samplers import arrays
from postmarg.adapters.traces.trace import LOG_DENSITY, SAMPLE_DIMS, Trace, table
from postmarg.core.errors import InputError, first_line, unknown_name
from postmarg.core.progress import progress_bar
from postmarg.core.types import Array
from postmarg.posterior.inputs.draws import Block, Draws, Variable

# The attribute that marks a statistic as the log posterior of the stored values.
KNOWN_SCALE = "log_density_of"
LIKELY_NAMES = ("lp", "logp", "log_prob", "log_density", "logpost", "log_posterior", "lnprob", "lnpost", "logjoint")
PROBED_DRAWS = 512  # in the search for derived columns
MOST_SEARCHED = 50  # columns: beyond, no surrogate fits anyway
DEPENDENT = 1e-4  # of its spread: what a derived column differs from its formula by, once it is stored with six digits
STORED_DIGITS, DOUBLE_ROUNDING = (
    12,
    1e-12,
)  # a column with more digits is unrounded, and follows its formula this closely

OWN_JACOBIANS = (
    "Stan and PyMC store {!r} with the Jacobians of their own transforms, which makes these densities wrong if any "
    "parameter is constrained. Pass model= instead: the PyMC model, or the .stan file."
)
WHICH_IS_SAMPLED = (
    "{0!r} is a function of {1!r}, so the log density was taken to be that of {1!r}, which comes first. "
    "If {0!r} was the one sampled, these densities are wrong: put it first, or leave out {1!r}."
)
LINE_TO_TYPE = (
    "If {0!r} is the log posterior of the values as stored, with no Jacobian of the sampler's own, "
    'pass log_density="{0}" '
    "and declare any bounds=. With a PyMC model, pass model= instead."
)


def found_in(trace: Trace) -> str | None:
    """Return the name of a stored log density whose scale is known."""
    return next((str(name) for name, array in trace.stats.items() if array.attrs.get(KNOWN_SCALE) == "values"), None)


def advice(trace: Trace) -> str:
    """Return the line to type for a stored value that may be the log density, or else the general advice."""
    names = [str(name) for name in (*trace.stats, *trace.posterior) if str(name).casefold() in LIKELY_NAMES]
    return f"{LINE_TO_TYPE.format(names[0])} {arrays.ADVICE}" if names else arrays.ADVICE


def from_log_density(trace: Trace, given: str | Callable[..., Any], progress: bool | None) -> Draws:
    """Return draws whose coordinates are the sampled parameters."""
    variables = trace.variables()
    candidates = [name for name in variables if name not in (*trace.statistics, *trace.derived, given)]
    if callable(given):
        values, read = _evaluated(given, variables, progress)
        # One that reads a stored likelihood depends on every parameter through that, and only at the draws.
        is_stored = bool(read & set(trace.statistics))
        candidates = [name for name in candidates if name in read or is_stored]
    elif given in variables:
        values = _column(np.asarray(variables.pop(given).values), given)
    elif given in trace.stats and set(SAMPLE_DIMS) <= set(trace.stats[given].dims):
        values = _column(table(trace.stats[given]), given)
    else:
        known = [name for name in (*trace.stats, *variables) if name != LOG_DENSITY]
        raise unknown_name(given, known, "variable or statistic, named in log_density=,")
    blocks, start, (sampled, cautions) = [], 0, _sampled({name: variables[name] for name in candidates}, values)
    if isinstance(given, str) and given in trace.stats and _has_own_jacobians(trace, given):
        cautions.append(OWN_JACOBIANS.format(given))
    for name, columns in sampled.items():
        coordinates, position = np.full(variables[name].size, -1), np.asarray(variables[name].values)[:, columns]
        coordinates[columns] = start + np.arange(len(columns))
        variables[name] = replace(variables[name], coordinates=coordinates)
        blocks.append(Block(name, position, np.broadcast_to(0.0, position.shape)))
        start += len(columns)
    draws = Draws(
        variables, trace.chain_lengths, tuple(blocks), cautions=tuple(cautions), log_values=values if blocks else None
    )
    return arrays.with_log_density(draws, given) if callable(given) and blocks and not is_stored else draws


def _has_own_jacobians(trace: Trace, name: str) -> bool:
    """Say whether a statistic is the log density that a sampler which transforms its parameters has stored."""
    if name not in ("lp", "logp") or not {"diverging", "energy", "accepted", "accept"} & set(map(str, trace.stats)):
        return False
    # A parameter that takes both signs is seldom a bounded one.
    floats = [array for array in trace.posterior.values() if array.dtype.kind == "f" and array.size]
    return any(array.min() >= 0 or array.max() <= 0 for array in floats)


def _column(values: Array, name: str) -> Array:
    if values.shape[1] != 1:
        raise InputError(f"{name!r} has {values.shape[1]} values for each draw, but a log density has one. Sum them.")
    return values[:, 0].astype(float)


def _evaluated(
    function: Callable[..., Any], variables: Mapping[str, Variable], progress: bool | None
) -> tuple[Array, set[str]]:
    """Call the function on each draw that does not repeat the one before. Return the values, and what it depends on."""
    tables = {name: np.asarray(variable.values) for name, variable in variables.items()}
    moved = np.append(True, np.any([(own[1:] != own[:-1]).any(axis=1) for own in tables.values()], axis=0))

    def at(row: int, **others: int) -> float:
        draw = {
            name: own[others.get(name, row)].reshape(variables[name].shape).copy()[()] for name, own in tables.items()
        }
        with np.errstate(all="ignore"):
            return float(function(draw))

    rows, values = np.flatnonzero(moved).tolist(), []
    try:
        with progress_bar(len(rows), "Log density", "draw", progress) as bar:
            for row in rows:
                values.append(at(row))
                bar.update()
    except Exception as error:
        raise InputError(
            f"log_density failed at draw {rows[len(values)]} with {type(error).__name__}: {first_line(error)} "
            "It is given one draw, as a dict, and must return one number."
        ) from error

    def depends_on(name: str) -> bool:
        try:
            return any(at(0, **{name: row}) != values[0] for row in rows[:: -(-len(rows) // 3)])
        except Exception:  # a mix of two draws may be impossible
            return True

    return np.array(values)[np.cumsum(moved) - 1], set(filter(depends_on, tables))


def _sampled(variables: Mapping[str, Variable], log_p: Array) -> tuple[dict[str, Array], list[str]]:
    """Return the columns of each variable that are free parameters, and a caution if that choice changes the Jacobian.

    Left out are constants, whole numbers, copies of the log density, and what is a monotone or quadratic function
    of earlier columns. Any other derived column makes the checks of the surrogate fail.
    """
    rows = np.linspace(0, len(log_p) - 1, min(PROBED_DRAWS, len(log_p))).astype(np.intp)
    kept, owners, found, cautions = list[Array](), list[str](), {}, list[str]()
    for name, variable in variables.items():
        if variable.values.dtype.kind != "f":
            continue
        own, columns = np.nan_to_num(np.asarray(variable.values[rows], dtype=float)).T, []
        for column, x in enumerate(own):
            searched = len(kept) <= MOST_SEARCHED
            if np.ptp(x) == 0 or (searched and kept and _is_copy(x, log_p[rows])):
                continue
            parent = _bent_image_of(x, kept) if searched else None
            if parent is not None:
                cautions.append(WHICH_IS_SAMPLED.format(name, owners[parent]))
            elif not (searched and _is_quadratic_in(x, kept)):
                kept.append((x - x.mean()) / x.std())
                owners.append(name)
                columns.append(column)
        if columns:
            found[name] = np.array(columns)
    return found, cautions[:1]


def _is_copy(x: Array, other: Array) -> bool:
    """Say whether one column is a straight-line function of another."""
    return bool(np.isfinite(other).all() and other.std() and abs(np.corrcoef(x, other)[0, 1]) > 1 - DEPENDENT**2)


def _bent_image_of(x: Array, earlier: list[Array]) -> int | None:
    """Return the earlier column of which x is a monotone function, other than a straight line."""
    for index, other in enumerate(earlier):
        steps = np.diff(x[np.argsort(other)])
        if ((steps >= 0).all() or (steps <= 0).all()) and not _is_copy(x, other):
            return index
    return None


def _is_quadratic_in(x: Array, earlier: list[Array]) -> bool:
    features = [np.ones_like(x), *earlier]
    distinct = len(np.unique(x))
    if len(earlier) * (len(earlier) + 3) < distinct:  # room for every product, twice over
        features += [a * b for index, a in enumerate(earlier) for b in earlier[: index + 1]]
    design = np.transpose(features)
    residual = x - design @ np.linalg.lstsq(design, x)[0]
    # A slope and an intercept on uncentred dates are free, yet may be closer to a line than a rounded copy is.
    is_rounded = (x.astype(np.float32) == x).all() or all(float(f"{value:.{STORED_DIGITS}g}") == value for value in x)
    allowed = DEPENDENT * x.std() if is_rounded else DOUBLE_ROUNDING * np.abs(x).max()
    return bool(2 * len(features) <= distinct and residual.std() < allowed)
