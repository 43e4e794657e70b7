"""Several results side by side, as tables and figures take them."""

from collections.abc import Mapping, Sequence
from typing import Any

from postmarg.core.errors import InputError, unknown_name


def named(results: Any, what: str) -> dict[str, Any]:
    """Return results by name. A list is numbered, and a lone result has the name ""."""
    if hasattr(results, "marginals"):
        results = {"": results}
    elif isinstance(results, list | tuple):
        results = {str(number): own for number, own in enumerate(results, 1)}
    if not (isinstance(results, Mapping) and results and all(hasattr(own, "skipped") for own in results.values())):
        raise InputError(f'{what} takes a result of postmarg, or several by name, as in {{"first": result}}.')
    return {str(name): own for name, own in results.items()}


def rows_of(runs: Mapping[str, Any], var_names: str | Sequence[str] | None) -> dict[str, list[Any]]:
    """Return the marginals that have each label, for the labels or variables that are named, or else for all."""
    every: dict[str, list[Any]] = {}
    for label, marginal in (item for run in runs.values() for item in run.marginals.items()):
        every.setdefault(label, []).append(marginal)
    if var_names is None:
        return every
    chosen: dict[str, list[Any]] = {}
    for name in [var_names] if isinstance(var_names, str) else var_names:
        own = {label: found for label, found in every.items() if name in (label, label.partition("[")[0])}
        if not own:
            raise unknown_name(name, every, "marginal")
        chosen |= own
    return chosen
