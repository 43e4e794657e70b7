"""CmdStan's output files, with the gradients in its diagnostic files.

A diagnostic file has unconstrained positions under the constrained names, momenta `p_*`, and
`g_*`, which is minus the gradient. It records no transforms, so they are recovered from the values.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice, pairwise
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from postmarg.adapters.files import content, csv_text
from postmarg.adapters.traces.bijectors import match_bijectors_by_value
from postmarg.adapters.traces.trace import SAMPLE_DIMS, Trace, dataset_from_arrays, table
from postmarg.core.errors import InputError, first_line
from postmarg.core.types import Array
from postmarg.posterior.inputs.draws import Block, Draws
from postmarg.posterior.inputs.validation import check_count

ADVICE = (
    'For gradients, pass the executable and its data, as in model="./model", data="data.json", or --model and --data. '
    "A CmdStanModel will do as model=."
)


@dataclass(frozen=True, eq=False)
class _File:
    """One chain's kept draws, the settings in its comments, and the columns that are not the sampler's."""

    path: Path
    settings: dict[str, str]
    statistics: dict[str, Array]
    names: list[str]
    values: Array

    @property
    def is_diagnostic(self) -> bool:
        own = self.names[: len(self.names) // 3]
        return bool(own) and self.names == [prefix + name for prefix in ("", "p_", "g_") for name in own]


def root_of(path: Path) -> Path | None:
    """Return the folder of a file that starts with the comments of CmdStan or RStan."""
    text = content.start_of(path)
    is_stans = text.startswith("#") and re.search(r"^#\s*(stan_version_major|method = )", text[:5000], re.MULTILINE)
    return path.parent if is_stans else None


def files_of(fit: Any) -> list[str]:
    """Return the output and diagnostic files of a CmdStanPy fit."""
    holder = getattr(fit, "runset", fit)
    if not hasattr(holder, "csv_files"):
        raise InputError(f"Cannot read draws from a {type(fit).__name__}. Pass the result of CmdStanModel.sample().")
    return [*holder.csv_files, *filter(None, getattr(holder, "diagnostic_files", None) or [])]


def data_file_of(fit: Any) -> Path | None:
    """Return the data file of a CmdStanPy fit, if it is still there. The one that is written for a dict is not."""
    named = re.search(r"(?m)^# data\s*\n#\s+file = (.+?)\s*$", csv_text.head(Path(files_of(fit)[0])))
    return Path(named[1]) if named and Path(named[1]).is_file() else None


def read(root: Path, given: Sequence[Path]) -> Trace:
    """Read output files, and pair each with the diagnostic file that holds the same draws, if any were given."""
    files = [_parse(path) for path in given or sorted(filter(root_of, root.iterdir()))]
    outputs, diagnostics = ([file for file in files if file.is_diagnostic == wanted] for wanted in (False, True))
    if not outputs:
        raise InputError(
            f"{files[0].path} is a diagnostic file, on the unconstrained scale. Pass the output files too."
        )
    for index, file in enumerate(outputs):
        if file.names != outputs[0].names or file.values.shape != outputs[0].values.shape:
            raise InputError(
                f"{file.path} and {outputs[0].path} differ in columns or length. Pass the files of one run."
            )
        if any(np.array_equal(file.values, other.values) for other in outputs[:index]):
            raise InputError(f"{file.path} repeats the draws of another file. Pass each chain once.")
    columns = {"lp": "lp__", "diverging": "divergent__"}
    statistics = {
        ours: (SAMPLE_DIMS, np.stack([file.statistics[theirs] for file in outputs]))
        for ours, theirs in columns.items()
        if theirs in outputs[0].statistics
    }
    seed = outputs[0].settings.get("seed", "")  # transformed data may draw from it
    groups = {
        "posterior": _dataset(outputs[0].names, [file.values for file in outputs]),
        "sample_stats": xr.Dataset(statistics, attrs={"seed": int(seed)} if seed.isdigit() else {}),
    }
    if diagnostics:
        paired = _paired(outputs, diagnostics)
        size = len(paired[0].names) // 3
        names = paired[0].names[:size]
        groups["stan_position"] = _dataset(names, [file.values[:, :size] for file in paired])
        groups["stan_gradient"] = _dataset(names, [-file.values[:, 2 * size :] for file in paired])
        figures = int(outputs[0].settings.get("sig_figs", -1))
        groups["stan_position"].attrs["digits"] = 10.0 ** (1 - min(figures if figures > 0 else 6, 15))
    omitted = dict.fromkeys(outputs[0].statistics, "a statistic of the sampler")
    return Trace(groups, advice=ADVICE, format="Stan's output", omitted=omitted)


def from_diagnostics(trace: Trace) -> Draws:
    """Return draws whose coordinates are Stan's own."""
    positions = trace.groups["stan_position"]
    names = [str(name) for name in positions.data_vars]
    position, gradient = (
        np.hstack([table(group[name]) for name in names]) for group in (positions, trace.groups["stan_gradient"])
    )
    # The columns of an array run in another order than their names, so they are matched by value.
    variables = match_bijectors_by_value(trace.variables(), position, gradient, positions.attrs["digits"])
    edges = np.cumsum([0, *(math.prod(positions[name].shape[2:]) for name in names)])
    blocks = (
        Block(name, position[:, start:stop], gradient[:, start:stop])
        for name, (start, stop) in zip(names, pairwise(edges), strict=True)
    )
    return Draws(variables, trace.chain_lengths, tuple(blocks))


def _parse(path: Path) -> _File:
    # The first occurrence wins: later sections reuse some names. RStan writes no spaces around the sign.
    settings = dict(re.findall(r"^#\s*(\w+) ?= ?(\S+)", csv_text.head(path)[:20_000], re.MULTILINE)[::-1])
    if settings.get("method", "sample") not in ("sample", "sampling"):
        raise InputError(f"{path} comes from method={settings['method']}. Pass the output of method=sample.")
    warm_up, kept = _promised_rows(settings)
    check_count(kept or 0, str(path))
    with csv_text.reading(path) as file:
        lines = (line for line in file if line.strip() and not line.startswith("#"))
        columns = next(lines, "").strip().split(",")
        count, last = 0, ""
        for last in lines:  # noqa: B007
            count += 1
    expected = count if kept is None else warm_up + kept
    if count != expected or count <= warm_up or last.count(",") != len(columns) - 1 or not last.endswith("\n"):
        raise InputError(
            f"{path} is truncated or damaged: it has {count} rows where its header promises {expected} whole ones. "
            "Let the run finish, or copy the file again."
        )
    try:
        with csv_text.reading(path) as file:
            lines = (line for line in file if line.strip() and not line.startswith("#"))
            values = np.loadtxt(islice(lines, 1 + warm_up, None), delimiter=",", ndmin=2).reshape(-1, len(columns))
    except ValueError as error:
        raise InputError(f"{path} is damaged ({first_line(error)}). Copy the file again.") from error
    own = np.array([not name.endswith("__") for name in columns])
    statistics = {name: values[:, index].copy() for index, name in enumerate(columns) if not own[index]}
    return _File(path, settings, statistics, [name for name in columns if name not in statistics], values[:, own])


def _promised_rows(settings: dict[str, str]) -> tuple[int, int | None]:
    """Return the stored rows of warm-up and of draws, from CmdStan's settings or RStan's.

    A diagnostic file does not mark the end of warm-up, so rows are counted.
    """
    thin, warm_up = int(settings.get("thin", 1)), int(settings.get("num_warmup", settings.get("warmup", 0)))
    stored = math.ceil(warm_up / thin) if settings.get("save_warmup", "").lower() in ("true", "1") else 0
    if "num_samples" in settings:
        return stored, math.ceil(int(settings["num_samples"]) / thin)
    return stored, math.ceil((int(settings["iter"]) - warm_up) / thin) if "iter" in settings else None


def _paired(outputs: list[_File], diagnostics: list[_File]) -> list[_File]:
    """Match by the log density of every draw, which the two files of a chain share digit for digit."""

    def same(first: _File, second: _File) -> bool:
        return np.array_equal(first.statistics["lp__"], second.statistics["lp__"])

    for diagnostic in diagnostics:
        if not any(same(diagnostic, output) for output in outputs):
            raise InputError(
                f"The diagnostic file {diagnostic.path} comes from another run: its lp__ matches no output file. "
                "Pass the files that were written together."
            )
    for output in outputs:
        if not any(same(diagnostic, output) for diagnostic in diagnostics):
            raise InputError(f"{output.path} has no diagnostic file. Pass one for every chain, or none.")
    return [next(diagnostic for diagnostic in diagnostics if same(diagnostic, output)) for output in outputs]


def layout(names: Sequence[str]) -> dict[str, Array]:
    """Gather names such as "a.2.1" by variable. Return their places, in the shape of each."""
    places: dict[str, dict[tuple[int, ...], int]] = {}
    for column, name in enumerate(names):
        base, *index = name.split(".") if re.fullmatch(r"[^.]+(\.\d+)*", name) else [name]
        places.setdefault(base, {})[tuple(int(i) - 1 for i in index)] = column
    found = {}
    for base, columns in places.items():
        shape = tuple(max(axis) + 1 for axis in zip(*columns, strict=True))
        # An unconstrained matrix may have fewer columns than its shape suggests; it then stays flat.
        is_whole = math.prod(shape) == len(columns)
        found[base] = np.reshape([columns[i] for i in sorted(columns)], shape if is_whole else -1)
    return found


def _dataset(names: list[str], chains: list[Array]) -> xr.Dataset:
    """Labels start at 0, as ArviZ's do."""
    values = np.stack(chains)
    return dataset_from_arrays({name: values[..., own] for name, own in layout(names).items()}, shapes_are_known=True)
