"""The files of PolyChord and of MultiNest. They hold the likelihood, and say nothing of the prior."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from postmarg.adapters.files.content import start_of, text_of
from postmarg.adapters.files.numbers import read_numbers
from postmarg.adapters.formats import getdist, nested
from postmarg.adapters.formats.runs import LOG_LIKELIHOOD, Run, beside, read_chains, root_by_name
from postmarg.adapters.traces.trace import Trace
from postmarg.adapters.traces.weights import AS_WEIGHTS
from postmarg.core.errors import InputError
from postmarg.core.types import Array

_FORTRAN = r"\s*(?:-?0[.,]\d{18}E?[-+]\d+[\s;]+){3}"  # MultiNest's own way with numbers
SUMS_TO_ONE = 1e-3
FROM_BIRTHS = "the contour that each point was born in"


@dataclass(frozen=True)
class _Layout:
    """The endings of a sampler's files, and the columns after log L and the birth contour in the first two."""

    sampler: str
    dead: str
    live: str
    equal: str
    marks: tuple[str, ...]
    spare: tuple[int, int]
    unweighted: tuple[str, ...]  # files that give no weights


POLYCHORD = _Layout(
    "PolyChord",
    "_dead-birth.txt",
    "_phys_live-birth.txt",
    "_equal_weights.txt",
    (".stats",),
    (0, 0),
    ("_dead.txt", "_phys_live.txt"),
)
MULTINEST = _Layout(
    "MultiNest",
    "dead-birth.txt",
    "phys_live-birth.txt",
    "post_equal_weights.dat",
    ("stats.dat", "ev.dat"),
    (2, 1),
    ("phys_live.points",),
)


def _root(path: Path, layout: _Layout) -> Path | None:
    marks = (layout.dead, layout.equal, *layout.marks, layout.live, *layout.unweighted)
    endings = [*map(re.escape, marks), r"\.txt", r"\.paramnames", r"\.ranges"]
    return root_by_name(path, endings, marks)


def polychord_root(path: Path) -> Path | None:
    """Return the root of the run that a path belongs to. MultiNest's own may end in an underscore."""
    root = _root(path, POLYCHORD)
    return None if root and any(beside(root, "_" + mark).is_file() for mark in MULTINEST.marks) else root


def multinest_root(path: Path) -> Path | None:
    """Return the root of the run that a path belongs to, or the file itself if it was renamed."""
    if path.name == MULTINEST.equal and path.is_file():
        return path
    is_renamed = not getdist.root_of(path) and re.match(
        _FORTRAN, start_of(path if path.exists() else beside(path, ".txt"))
    )
    return _root(path, MULTINEST) or (path if is_renamed else None)


def read_polychord(root: Path, given: Sequence[Path]) -> Trace:
    """Read the file that was named, or else the one that holds most."""
    return _read(root, given, POLYCHORD)


def read_multinest(root: Path, given: Sequence[Path]) -> Trace:
    """Read the file that was named, or else the one that holds most."""
    return _read(root, given, MULTINEST)


def _read(root: Path, given: Sequence[Path], layout: _Layout) -> Trace:
    dead, weighted, equal = (beside(root, ending) for ending in (layout.dead, ".txt", layout.equal))
    held = [path for path in (dead, weighted, equal, root) if path.is_file()]
    if not held:
        raise InputError(
            f"{layout.sampler} has written no draws with their weights. Put {weighted.name} or {dead.name} in "
            f"{root.parent}, or let the run finish."
        )
    path = next((own for own in held if own in given), held[0])
    if path == dead:
        return _of_dead_points(root, layout).trace()
    chains = read_chains([path])
    values = chains.values
    if values.shape[1] < 2:
        raise InputError(f"{path} has one column, where {layout.sampler} writes parameters and a likelihood.")
    has_weights = values[:, 0].min() >= 0 and abs(values[:, 0].sum() - 1) < SUMS_TO_ONE
    if layout is MULTINEST and (path == equal or (path == root and not has_weights)):
        run = _named(root, layout, values[:, :-1], values[:, -1], None)
    else:
        run = replace(
            _named(root, layout, values[:, 2:], -values[:, 1] / 2, values[:, 0]), omitted={"weight": AS_WEIGHTS}
        )
    return nested.without_prior(replace(run, facts={"cautions": chains.cautions}), LOG_LIKELIHOOD).trace()


def _of_dead_points(root: Path, layout: _Layout) -> Run:
    chains, live = read_chains([beside(root, layout.dead)]), beside(root, layout.live)
    values = chains.values[:, : chains.values.shape[1] - layout.spare[0]]
    if live.is_file() and len(more := read_numbers(live).values):
        if more.shape[1] - layout.spare[1] != values.shape[1]:
            raise InputError(f"{live} and {chains.files[0].path} have different columns. Pass the files of one run.")
        # A finished run lists its last live points among the dead too.
        values = np.vstack([values, more[:, : values.shape[1]]])
        values = values[np.sort(np.unique(values, axis=0, return_index=True)[1])]
    log_l, births = (np.where(own < nested.LOG_ZERO, -np.inf, own) for own in values.T[-2:])
    run = _named(root, layout, values[:, :-2], log_l, nested.weights_of(log_l, births))
    run = replace(run, omitted={"logL_birth": FROM_BIRTHS}, facts={"cautions": chains.cautions})
    return nested.with_prior_from_births(run, LOG_LIKELIHOOD, births)


def _named(root: Path, layout: _Layout, values: Array, log_l: Array, weights: Array | None) -> Run:
    """Name the columns from GetDist's files or PyMultiNest's, or else as the elements of a vector x."""
    names, derived, titles = [f"x[{j}]" for j in range(values.shape[1])], list[str](), dict[str, str]()
    roots = (root, root.with_name(root.name.rstrip("-_") or root.name))
    source = next(
        filter(Path.is_file, (beside(own, end) for own in roots for end in (".paramnames", "params.json"))), None
    )
    if source and source.suffix == ".paramnames":
        names, derived, titles = getdist.names_in(source)
    elif source:
        try:
            names = [str(name) for name in json.loads(text_of(source))]
        except (ValueError, TypeError):
            raise InputError(f"{source} is not a list of names in JSON. Mend it, or remove it.") from None
    if len(set(names)) != values.shape[1]:
        raise InputError(f"{source} has {len(set(names))} names, for {values.shape[1]} parameters. Give each one.")
    bounds, periodic = getdist.ranges_in(beside(source.with_suffix("") if source else root, ".ranges"))
    columns = dict(zip(names, values.T, strict=True)) | {LOG_LIKELIHOOD: log_l}
    return Run(f"{layout.sampler}'s run", columns, [len(values)], weights, None, derived, (), bounds, periodic, titles)
