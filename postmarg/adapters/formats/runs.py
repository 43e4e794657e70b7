"""What the readers of samplers' files share: from named columns to a `Trace`."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from postmarg.adapters.files.numbers import Numbers, read_numbers
from postmarg.adapters.samplers.log_density import KNOWN_SCALE
from postmarg.adapters.tables.frames import gathered
from postmarg.adapters.traces.trace import SAMPLE_DIMS, WEIGHT, Trace
from postmarg.core.errors import InputError, listing
from postmarg.core.types import Array
from postmarg.posterior.inputs.reweighting import NEGLIGIBLE

Range: TypeAlias = tuple[float | None, float | None]

LOG_LIKELIHOOD = "log_likelihood"
ROUNDING = 1e-5  # relative: a value with six digits can pass its bound by this much

AS_ROW_NUMBER = "the number of each row"
NO_PRIOR = (
    "The run stores its likelihood, but not its prior. If every prior is flat, pass bounds= and "
    'log_density="{0}". Otherwise pass log_density=lambda p: p["{0}"] + your_log_prior(p).'
)
EMPTY = "{} holds no draws yet, and was left out."


@dataclass(frozen=True, eq=False)
class Run:
    """The rows of all the chains end to end, and what the files say about them.

    Attributes
    ----------
    columns : mapping
        Parameters, derived quantities and the sampler's statistics, by name.
    weights, log_p : ndarray, optional
        Each row's weight, and the log posterior of the sampled columns as they are stored.
    periodic : sequence of str
        Angles, whose period is the width of their bounds.
    facts : mapping
        Further fields of the `Trace`.
    """

    format: str
    columns: Mapping[str, Array]
    lengths: Sequence[int]
    weights: Array | None = None
    log_p: Array | None = None
    derived: Sequence[str] = ()
    statistics: Sequence[str] = ()
    bounds: Mapping[str, Range] = field(default_factory=dict)
    periodic: Sequence[str] = ()
    titles: Mapping[str, str] = field(default_factory=dict)
    omitted: Mapping[str, str] = field(default_factory=dict)
    facts: Mapping[str, Any] = field(default_factory=dict)

    def trace(self) -> Trace:
        """Return it as a trace. A limit that the draws break is dropped, since samplers do not enforce them all."""
        shape = (len(self.lengths), self.lengths[0]) if len(set(self.lengths)) == 1 else (1, sum(self.lengths))
        used = np.ones(sum(self.lengths), dtype=bool)
        statistics: dict[str, Any] = {}
        if self.weights is not None:
            used, statistics[WEIGHT] = self.weights > NEGLIGIBLE * self.weights.max(), (SAMPLE_DIMS, self.weights)
        if self.log_p is not None:
            statistics["lp"] = (SAMPLE_DIMS, self.log_p, {KNOWN_SCALE: "values"})
        columns, omitted, bounds, periods = dict(self.columns), dict(self.omitted), {}, {}
        for name in self.derived:
            if name not in self.statistics and (broken := np.sum(~np.isfinite(columns[name][used]))):
                omitted[name] = f"NaN or infinite in {broken:,} of the rows"
        for name, (lower, upper) in self.bounds.items():
            if name not in columns or name in self.statistics or name in omitted or lower == upper:
                continue
            if name in self.periodic and lower is not None and upper is not None:
                periods[name], y = upper - lower, columns[name]
                columns[name] = np.where((y < lower) | (y > upper), lower + (y - lower) % periods[name], y)
            elif (kept := _respected(columns[name][used], lower, upper)) != (None, None):
                bounds[name], columns[name] = kept, np.clip(columns[name], *kept)
        groups = {
            "posterior": gathered({name: values.reshape(shape) for name, values in columns.items()}),
            "sample_stats": xr.Dataset({k: (own[0], own[1].reshape(shape), *own[2:]) for k, own in statistics.items()}),
        }
        return Trace(
            groups,
            tuple(self.lengths) if shape[0] != len(self.lengths) else (),
            statistics=(*self.statistics, *(name for name in omitted if name in columns)),
            derived=tuple(dict.fromkeys(own for name in self.derived for own in (name, name.partition("[")[0]))),
            bounds=bounds,
            periods=periods,
            # A title that repeats the name was left at its default, unless it is a symbol such as w.
            titles={name: title for name, title in self.titles.items() if title and (title != name or len(name) == 1)},
            omitted=omitted,
            format=self.format,
            **self.facts,
        )


def _respected(y: Array, lower: float | None, upper: float | None) -> Range:
    y = y if np.isfinite(y).all() else y[np.isfinite(y)]
    if lower is not None and not (np.isfinite(lower) and y.min(initial=np.inf) >= lower - ROUNDING * abs(lower)):
        lower = None
    if upper is not None and not (np.isfinite(upper) and y.max(initial=-np.inf) <= upper + ROUNDING * abs(upper)):
        upper = None
    return lower, upper


@dataclass(frozen=True, eq=False)
class Chains:
    """The files of a run that hold rows, with those rows end to end."""

    files: list[Numbers]
    values: Array
    cautions: tuple[str, ...]

    @property
    def lengths(self) -> list[int]:
        """The rows in each file."""
        return [len(file.values) for file in self.files]

    def named(self, names: Sequence[str], source: object) -> dict[str, Array]:
        """Return the columns by name. `source` is what gave the names."""
        if len(names) != self.values.shape[1]:
            raise InputError(
                f"{self.files[0].path} has {self.values.shape[1]} columns, where {source} calls for {len(names)}. "
                "Pass files that were written together."
            )
        if twice := [name for name in dict.fromkeys(names) if names.count(name) > 1]:
            raise InputError(f"{source} names {listing(map(repr, twice))} more than once. Rename one.")
        return dict(zip(names, self.values.T, strict=True))


def read_chains(paths: Sequence[Path]) -> Chains:
    """Read a file for each chain. One that a sampler has only just opened is left out."""
    files = [read_numbers(path) for path in paths]
    cautions = [file.caution if len(file.values) else EMPTY.format(file.path.name) for file in files]
    if not (files := [file for file in files if len(file.values)]):
        raise InputError(f"{listing(paths)} holds no draws yet. Let the sampler run.")
    for index, file in enumerate(files):
        if file.values.shape[1] != files[0].values.shape[1]:
            raise InputError(f"{file.path} and {files[0].path} have different columns. Pass the files of one run.")
        if any(np.array_equal(file.values, other.values) for other in files[:index]):
            raise InputError(f"{file.path} repeats the draws of another file. Pass each chain once.")
    values = np.concatenate([file.values for file in files]) if len(files) > 1 else files[0].values
    return Chains(files, values, tuple(filter(None, cautions)))


def files_like(root: Path, pattern: str) -> list[Path]:
    """Return the files whose names are that of `root` and then a pattern, with 10 after 9."""
    own = re.compile(re.escape(root.name) + pattern)
    found = (path for path in root.parent.iterdir() if own.fullmatch(path.name)) if root.parent.is_dir() else ()
    return sorted(filter(Path.is_file, found), key=lambda path: (len(path.name), path.name))


def beside(root: Path, ending: str) -> Path:
    """Return the path whose name is that of `root`, and then an ending."""
    return root.parent / (root.name + ending)


def root_by_name(path: Path, endings: Iterable[str], marks: Iterable[str]) -> Path | None:
    """Return the root that a path is, or has before one of the patterns `endings`, if a file of `marks` is there."""
    found = (re.fullmatch(f"(.+?){ending}", path.name) for ending in endings)
    names = [*(match[1] for match in found if match), *([] if path.exists() else [path.name])]
    roots = (path.parent / name for name in names if name)
    return next((root for root in roots if any(beside(root, mark).is_file() for mark in marks)), None)


def weights_from_logs(logs: Array) -> Array:
    """Return weights whose largest is one. A NaN is reported later, with its count."""
    with np.errstate(invalid="ignore"):
        return np.exp(logs - np.fmax.reduce(logs, axis=None))
