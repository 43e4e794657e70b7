"""The user's own functions of one draw, as variables and as a constraint."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from postmarg.core.errors import InputError, first_line, listing, unknown_name
from postmarg.core.progress import progress_bar
from postmarg.core.support import Support
from postmarg.core.types import Array, Seed
from postmarg.posterior.inputs.contrasts import terms_of
from postmarg.posterior.inputs.draws import Draws, Table, Variable, with_values

ROUNDED_ACROSS = 1e-3  # the share of the draws that rounding in a file may have put just beyond a cut

UNTIED = "Estimated from draws alone: it uses {}, which the gradients do not cover. Compute it from sampled parameters."


@dataclass(frozen=True, eq=False)
class OfTables:
    """A function of many draws at once: from tables by name, to a table whose columns run over `coords`."""

    function: Callable[[Mapping[str, Array]], Array]
    coords: Mapping[str, Array]


@dataclass(frozen=True, eq=False)
class Deferred:
    """Such a function, which can be made only once the variables are known."""

    made_for: Callable[[Mapping[str, Variable]], OfTables]


class _Tables(dict[str, Array]):
    """Tables by name. Each is made when a function first asks for it."""

    def __init__(self, variables: Mapping[str, Variable], table_of: Callable[[Variable], Array]) -> None:
        self.variables, self.table_of = variables, table_of

    def __missing__(self, name: str) -> Array:
        self[name] = self.table_of(self.variables[name])
        return self[name]


class _Draw(Mapping[str, Any]):
    """One draw, by the name of a variable or the label of an element."""

    def __init__(self, variables: Mapping[str, Variable], table_of: Callable[[Variable], Array]) -> None:
        self.variables, self.tables, self.row = variables, _Tables(variables, table_of), 0
        self._shaped: dict[str, Array] = {}

    def __getitem__(self, name: str) -> Any:
        if name not in self._shaped:
            self._shaped[name] = self._table(name)
        value = self._shaped[name][self.row if len(self._shaped[name]) > 1 else 0]
        return value.copy() if value.ndim else value  # a function may work in place

    def _table(self, name: str) -> Array:
        if name in self.variables:
            return self.tables[name].reshape(len(self.tables[name]), *self.variables[name].shape)
        if not (isinstance(name, str) and name.endswith("]")):
            raise unknown_name(name, self.variables, "variable")
        columns = [
            (own.weight, self.tables[own.variable.name][:, own.element]) for own in terms_of(self.variables, name)
        ]
        if len(columns) == 1 and columns[0][0] == 1:  # a whole number stays one
            return columns[0][1]
        return sum((weight * column for weight, column in columns), np.zeros(1))

    def __contains__(self, name: object) -> bool:
        return name in self.variables

    def __iter__(self) -> Iterator[str]:
        return iter(self.variables)

    def __len__(self) -> int:
        return len(self.variables)


def with_derived(draws: Draws, derived: Mapping[str, Any] | None, progress: bool | None) -> Draws:
    """Add a variable for each function. A function can use those before it."""
    if derived is None:
        return draws
    entries = derived.items() if isinstance(derived, Mapping) else [(None, None)]
    if not all(isinstance(name, str) and (callable(own) or isinstance(own, Deferred)) for name, own in entries):
        raise InputError('derived must map names to functions of one draw, as in {"ratio": lambda p: p["a"] / p["b"]}.')
    for name, given in derived.items():
        if name in draws.variables and not isinstance(given, Deferred):
            raise InputError(f"The derived quantity {name!r} has the name of a variable. Give it another.")
        function = given.made_for(draws.variables) if isinstance(given, Deferred) else given
        added = replace(variable_of(draws, name, function, progress), is_added=True)
        draws = replace(
            draws, variables={**draws.variables, name: added}, prior_draws=_with_prior(draws, name, function)
        )
    return draws


def _with_prior(
    draws: Draws, name: str, function: Callable[..., Any] | OfTables
) -> Callable[[Seed], Mapping[str, Table]] | None:
    """Return a source of prior draws that has a function of them too."""
    if (sample := draws.prior_draws) is None:
        return None

    def prior_draws(rng: Seed) -> Mapping[str, Table]:
        tables = dict(sample(rng))
        if tables:
            prior = Draws(with_values(draws.variables, tables), (len(next(iter(tables.values()))),))
            with suppress(InputError, KeyError):  # it reads a variable that has no prior draws, or fails at one
                tables[name] = variable_of(prior, name, function, progress=False).values
        return tables

    return prior_draws


def with_constraint(draws: Draws, constraint: Callable[..., Any] | None) -> Draws:
    """Declare a cut in the prior, which the draws must respect."""
    if constraint is None:
        return replace(draws, constraint=draws.new_cut)
    if not callable(constraint):
        raise InputError('constraint must be a function of one draw, as in lambda p: p["w0"] + p["wa"] < 0.')
    draws, new_cut = replace(draws, constraint=constraint), draws.new_cut
    refused = ~allowed_by(draws, lambda variable: np.asarray(variable.values), draws.count)
    if refused.sum() > ROUNDED_ACROSS * draws.count:
        raise InputError(
            f"The constraint is false at {refused.sum():,} of the {draws.count:,} draws, such as draw "
            f"{refused.argmax()}. It must be true wherever the run's own prior allowed a draw. To impose a new cut, "
            "pass reweight= a function that is -np.inf beyond it."
        )
    return (
        replace(draws, constraint=lambda draw: bool(np.all(constraint(draw))) and new_cut(draw)) if new_cut else draws
    )


def allowed_by(draws: Draws, table_of: Callable[[Variable], Array], count: int) -> Array:
    """Say at which of `count` points the constraint holds. `table_of` gives a variable's values there."""
    assert draws.constraint is not None
    failures: list[Exception] = []

    def tabled(variable: Variable) -> Array:
        try:
            return _as_stored(variable, table_of(variable))
        except Exception as error:  # not the constraint's own fault
            failures.append(error)
            raise

    draw, allowed = _Draw(draws.variables, tabled), np.empty(count, dtype=bool)
    with np.errstate(all="ignore"):
        for draw.row in range(count):
            try:
                answer = draws.constraint(draw)
            except Exception as error:
                if failures:
                    raise failures[0] from None
                raise InputError(
                    f"The constraint failed with {type(error).__name__}: {first_line(error).rstrip('.')}. "
                    "It is given one draw, as a mapping from names to NumPy values, and may be asked about any point "
                    "within the bounds."
                ) from error
            if not isinstance(answer, bool | np.bool_):
                if np.asarray(answer).dtype != bool:
                    raise InputError(f"The constraint must give True or False, as a < b does, but it gave {answer!r}.")
                answer = np.all(answer)
            allowed[draw.row] = answer
    return allowed


def allowed_at(draws: Draws, at: Array, places: Array) -> Array | None:
    """Say whether the constraint holds at other positions. None if it uses a variable that is not known there."""
    inputs, unknown = np.arange(draws.dimension), []

    def table_of(variable: Variable) -> Array:
        if _is_tied(draws, variable):
            return _table_at(draws, variable, at, inputs, draws.source_rows[places], places)
        unknown.append(variable)
        return np.asarray(variable.values)[places]

    allowed = allowed_by(draws, table_of, len(at))
    return None if unknown else allowed


def variable_of(
    draws: Draws,
    name: str,
    function: Callable[..., Any] | OfTables,
    progress: bool | None,
    kind: str = "The derived quantity",
) -> Variable:
    """Evaluate a function at each draw, and tie it to the coordinates that it reads. `kind` names it in errors."""
    draw = _Draw(draws.variables, lambda variable: _as_stored(variable, np.asarray(variable.values)))
    if isinstance(function, OfTables):
        values, coords = function.function(draw.tables), function.coords
    else:
        values, coords = _at_the_draws(name, function, draw, draws.count, progress, kind)
    values = values.reshape(draws.count, -1)
    bounds, size = np.tile([-np.inf, np.inf], (values.shape[1], 1)), values.shape[1]
    plain = Variable(name, coords, values, bounds, np.full(size, -1))
    used = [draws.variables[own] for own in draw.tables]
    untied = [variable.name for variable in used if not _is_tied(draws, variable)]
    if not draws.blocks or untied:
        return replace(plain, note=UNTIED.format(listing(map(repr, untied))) if draws.blocks else "")
    needed = [_inputs(draws, variable) for variable in used]
    inputs = np.unique(np.concatenate([np.empty(0, np.intp), *needed]))
    if not len(inputs):
        return plain
    place = np.empty(draws.source_rows.max() + 1, dtype=np.intp)  # of each of the source's rows among the draws
    place[draws.source_rows] = np.arange(draws.count)

    def elsewhere(at: Array, rows: Array) -> Array:
        moved = _Draw(
            draws.variables,
            lambda variable: _table_at(draws, variable, at, inputs, rows, place[rows]),
        )
        if isinstance(function, OfTables):
            return function.function(moved.tables)
        out = np.empty((len(at), size))
        for moved.row in range(len(at)):
            out[moved.row] = np.ravel(_numbers(function(moved), coords))
        return out

    return replace(plain, function=elsewhere, inputs=inputs, in_python=not isinstance(function, OfTables))


def _at_the_draws(
    name: str, function: Callable[..., Any], draw: _Draw, count: int, progress: bool | None, kind: str
) -> tuple[Array, dict[str, Array]]:
    """Return a function's values, and their labels."""
    results, coords = list[Array](), dict[str, Array]()
    with progress_bar(count, name, "draw", progress) as bar, np.errstate(all="ignore"):
        for draw.row in range(count):
            try:
                found = function(draw)
                coords = coords if results else _coords(name, found)
                result = _numbers(found, coords)
            except Exception as error:
                raise InputError(
                    f"{kind} {name!r} failed at draw {draw.row} with {type(error).__name__}: "
                    f"{first_line(error).rstrip('.')}. It is given one draw, as a mapping from names to NumPy values."
                ) from error
            if result.dtype.kind not in "biuf" or not result.size or (results and result.shape != results[0].shape):
                raise InputError(
                    f"{kind} {name!r} must give a real number, or an array of one shape, "
                    f"but at draw {draw.row} it gave {first_line(Exception(repr(result.tolist())))}."
                )
            results.append(result)
            bar.update()
    return np.array(results), coords


def _coords(name: str, found: Any) -> dict[str, Array]:
    """Return the labels of a Series, a DataFrame, a DataArray or a dict. Anything else is numbered."""
    if hasattr(found, "dims"):
        axes = [(dim if dim in found.coords else None, found[dim].to_numpy()) for dim in found.dims]
    elif hasattr(found, "axes"):
        axes = [(own.name, own.to_numpy()) for own in found.axes]
    elif isinstance(found, Mapping):
        axes = [(None, np.fromiter(found, object, len(found)))]
    else:
        axes = [(None, np.arange(size)) for size in np.shape(found)]
    # A dimension's name is the variable's own, so that its labels cannot clash with another's.
    return {f"{name}_dim_{axis}" if dim is None else f"{name}_{dim}": own for axis, (dim, own) in enumerate(axes)}


def _numbers(found: Any, coords: Mapping[str, Array]) -> Array:
    """Return a function's answer as an array, in the order of the labels that it first gave."""
    if isinstance(found, Mapping):
        return np.array([found[label] for label in next(iter(coords.values()))])
    if hasattr(found, "axes") and not all(map(np.array_equal, found.axes, coords.values())):
        found = found.loc[tuple(map(list, coords.values())) if len(coords) > 1 else list(*coords.values())]
    return np.array(found.to_numpy() if hasattr(found, "to_numpy") else found)


def _as_stored(variable: Variable, table: Array) -> Array:
    """Return values as the user knows them: in double precision, and an angle in its own range."""
    table = table.astype(float, copy=False) if table.dtype.kind == "f" else table
    return table if variable.wraps_at is None else variable.wraps_at + (table - variable.wraps_at) % variable.period


def _is_tied(draws: Draws, variable: Variable) -> bool:
    """Say whether a variable is known at other positions.

    One that is merely stored may be computed from the coordinates, so it cannot be held fixed while they move. That is
    safe only for a constant, and for a discrete variable of a model.
    """
    if variable.function or (variable.coordinates >= 0).all():
        return True
    rest = np.asarray(variable.values)[:, variable.coordinates < 0]
    return bool((rest == rest[0]).all()) or (rest.dtype.kind in "biu" and draws.log_density is not None)


def _inputs(draws: Draws, variable: Variable) -> Array:
    own = variable.coordinates[variable.coordinates >= 0]
    return draws.inputs_of(variable) if variable.function and len(own) < variable.size else own


def _table_at(draws: Draws, variable: Variable, at: Array, inputs: Array, rows: Array, places: Array) -> Array:
    """Return a variable at other values of the coordinates `inputs`."""
    own = _inputs(draws, variable)
    if not (_is_tied(draws, variable) and np.isin(own, inputs).all()):
        raise InputError(f"it uses {variable.name!r} only away from the draws")
    if variable.function and (variable.coordinates < 0).any():
        return _as_stored(variable, variable.function(at[:, np.searchsorted(inputs, own)], rows))
    table = np.asarray(variable.values)[places]
    if not len(own):
        return _as_stored(variable, table)
    table, bounds = table.astype(float), variable.bounds if variable.sampled_bounds is None else variable.sampled_bounds
    table[:, variable.coordinates >= 0] = at[:, np.searchsorted(inputs, own)]
    for element in np.flatnonzero((variable.coordinates >= 0) & np.isfinite(bounds).any(axis=1)):
        table[:, element] = Support(*bounds[element].tolist()).constrain(table[:, element])
    return _as_stored(variable, table)
