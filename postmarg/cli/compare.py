"""The command that sets several runs side by side."""

import inspect
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from postmarg.cli.commands import UNRELIABLE
from postmarg.cli.options import reading, selection, selection_options, trace_options
from postmarg.cli.paper import CornerRequest, TableRequest, corner_options, table_options
from postmarg.core.errors import InputError, UnknownNameError, listing, own_filters, warn


@click.command()
@trace_options
@selection_options
@corner_options
@table_options
def compare(
    traces: tuple[Path, ...],
    var_names: tuple[str, ...],
    filter_vars: str | None,
    coord: tuple[str, ...],
    group: str,
    workers: int | None,
    corner: CornerRequest,
    table: TableRequest,
    strict: bool,
    **options: Any,
) -> None:
    """Print the limits of several runs side by side, and overlay their corner plots.

    Each TRACE is one run, as for the density command, or a result that was saved as .nc. Write
    NAME=TRACE to name it in the table and the legend. A run need not have every variable.

    \b
    Examples:
      postmarg compare wCDM=chains/w CPL=chains/w0wa -v H0 -v w --plot corner.pdf --table limits.tex
      postmarg compare before.nc after.nc --prob 0.68
    """
    import postmarg

    paths = _named(traces)
    corner.check(list(paths.values()))
    table.check(list(paths.values()))
    keywords = {"group": group, "workers": workers, **selection(var_names, filter_vars, coord), **reading(**options)}
    saved = {name: postmarg.load(path) for name, path in paths.items() if _is_a_result(path)}
    for name, result in saved.items():
        if corner.plot and not isinstance(result, postmarg.Pairs):
            raise InputError(f"{paths[name]} holds no pairs to draw. Save it with: postmarg pairs TRACE --output FILE")
        missing = [own for own in var_names if set(own) & set("+-*") and own not in result.marginals]
        if unused := [*_reading_options(), *missing]:
            warn(f"{name} is a saved result, so these do not apply to it: {listing(unused)}. Pass its trace instead.")
    results = {}
    for name, path in paths.items():
        estimate = partial(postmarg.pairs if corner.plot else postmarg.marginals, [path])
        with own_filters(), warnings.catch_warnings(record=True) as caught:
            try:
                results[name] = saved[name] if name in saved else _with_what_it_has(estimate, keywords)
            except InputError as error:
                raise InputError(f"{name}: {error}") from error
        for own in caught:
            warn(f"{name}: {own.message}")
    shown = _rows(results, var_names, filter_vars)
    click.echo(table.text(results, ".md", shown), nl=False)
    with own_filters():
        warnings.simplefilter("ignore", postmarg.PostmargWarning)  # the table's flags were just reported
        table.write(results, shown)
    corner.draw(results, table.labels, shown)
    every = (own for result in results.values() for own in (*result.values(), *result.marginals.values()))
    if strict and not all(own.reliable for own in every):
        raise click.exceptions.Exit(UNRELIABLE)


def _reading_options() -> list[str]:
    """Return the options that were given, of those that say how to read a trace."""
    context, names = click.get_current_context(), {*inspect.signature(reading).parameters, "coord", "group"}
    given = (own for own in context.command.params if own.name in names)
    return [own.opts[-1] for own in given if context.get_parameter_source(str(own.name)) != ParameterSource.DEFAULT]


def _named(traces: Sequence[Path]) -> dict[str, Path]:
    found: dict[str, Path] = {}
    for trace in traces:
        name, equals, rest = str(trace).rpartition("=")
        is_path = not equals or trace.exists() or any(trace.parent.glob(f"{trace.name}[._]*"))
        name, path = (trace.stem if trace.is_file() else trace.name, trace) if is_path else (name, Path(rest))
        if name in found:
            raise InputError(f"Two runs are both named {name!r}. Name each, as in first={found[name]} second={path}.")
        found[name] = path
    return found


def _is_a_result(path: Path) -> bool:
    from postmarg.adapters.files.trees import open_tree

    if not (path.is_file() and path.suffix.lower() == ".nc"):
        return False
    with open_tree(path) as tree:
        return "postmarg_format" in tree.attrs


def _with_what_it_has(estimate: Callable[..., Any], keywords: dict[str, Any]) -> Any:
    """Estimate one run, leaving out each selected variable, and each bound, that it lacks."""
    try:
        return estimate(**keywords)
    except UnknownNameError as error:
        names = [own for own in keywords["var_names"] or () if error.name not in (own, own.partition("[")[0])]
        bounds = {name: own for name, own in keywords["bounds"].items() if name != error.name}
        fewer = keywords | {"var_names": tuple(names) or None, "bounds": bounds}
        if (fewer["var_names"], bounds) == (keywords["var_names"], keywords["bounds"]) or (
            keywords["var_names"] and not names
        ):
            raise
    return _with_what_it_has(estimate, fewer)


def _rows(results: dict[str, Any], var_names: Sequence[str], filter_vars: str | None) -> list[str] | None:
    """Return the names in the order given, so that one which no run has is refused. Patterns keep the runs' order."""
    known = {label for result in results.values() for label in (*result.marginals, *result.skipped)}
    is_plain = not filter_vars and all(own in known or not set(own) & set("~+-* ") for own in var_names)
    return list(var_names) if var_names and is_plain else None
