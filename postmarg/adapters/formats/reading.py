"""From paths to a trace, by the table of formats. Nothing here runs code or unpickles."""

import glob
import os
from collections.abc import Sequence
from pathlib import Path

from postmarg.adapters.files import content, trees
from postmarg.adapters.formats.table import FORMATS, TABLE, TREE, Format
from postmarg.adapters.traces.trace import Trace
from postmarg.core.errors import InputError, listing

PICKLES = (".pkl", ".pickle", ".npy", ".npz", ".joblib", ".dill_pickle")


def read(given: Sequence[str | os.PathLike[str]], group: str = "posterior", will_be_thinned: bool = False) -> Trace:
    """Read one run, given its files, a pattern for them, their root or its folder."""
    paths = [path for own in given for path in _matches(Path(own))]
    found = [_identified(path) for path in paths]
    kind, root = found[0]
    for path, (other, own) in zip(paths[1:], found[1:], strict=True):
        if TREE in (kind, other):
            raise InputError(
                f"{root if kind is TREE else path} is a whole trace, so it cannot be joined. Pass it alone."
            )
        if other is not kind or (kind.shares_a_root and own != root):
            raise InputError(f"{paths[0]} ({kind.name}) and {path} ({other.name}) differ. Pass the files of one run.")
    try:
        if kind is TREE:
            return trees.read(root, group, will_be_thinned)
        return kind.read(root, [path for path in paths if path.is_file()])
    except MemoryError as error:
        raise InputError(f"{paths[0]} does not fit in memory. Thin the chains, or store fewer variables.") from error


def _matches(path: Path) -> list[Path]:
    """Expand a pattern such as "fit/*.csv", as a shell would. A file or a run that has that very name comes first."""
    if not glob.has_magic(str(path)) or path.exists() or _known(path):
        return [path]
    return [Path(own) for own in sorted(glob.glob(str(path)))] or [path]


def _known(path: Path) -> tuple[Format, Path] | None:
    return next(((kind, root) for kind in FORMATS if (root := kind.root_of(path))), None)


def _identified(path: Path) -> tuple[Format, Path]:
    if path.is_file() and path.suffix.lower() in PICKLES:
        raise InputError(
            f"{path} may hold a pickle, which postmarg never opens. If you trust it, load it yourself, and pass the "
            "object or a dict of its arrays."
        )
    found = _known(path)
    if path.is_file() and (not found or found[0] in (TREE, TABLE)):
        content.refuse_other_formats(path)
    if found:
        return found
    if not path.is_dir():
        raise InputError(f"{path} does not exist, and is the root of no run. Check the path.")
    files = (file for file in sorted(path.iterdir()) if file.is_file() and file.suffix.lower() not in PICKLES)
    runs = dict.fromkeys(own for own in map(_known, files) if own and own[0] is not TABLE)
    if len(runs) > 1:
        names = listing(f"{root.name} ({kind.name})" for kind, root in runs)
        raise InputError(f"{path} holds several runs: {names}. Pass the path of one.")
    if not runs:
        raise InputError(f"{path} is a folder, but not a Zarr store or a sampler's run. Name the trace's files.")
    return next(iter(runs))
