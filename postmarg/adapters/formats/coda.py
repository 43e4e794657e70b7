"""The CODA files of JAGS and BUGS: an index of the monitored nodes, and for each chain their values end to end."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from postmarg.adapters.files.content import start_of, text_of
from postmarg.adapters.formats.runs import Run, beside, files_like, read_chains, root_by_name
from postmarg.adapters.traces.trace import Trace
from postmarg.core.errors import InputError

INDEXES, CHAINS = ("index.txt", "Index.txt", ".ind"), r"(?:[cC]hain\d+\.txt|\d*\.out)"
_ENTRY = re.compile(r'\s*"?(.+?)"?[\s;,]+(\d+)[\s;,]+(\d+)[\s;,]*')

NO_DENSITY = "JAGS and BUGS store no log posterior. If you can compute it, pass log_density= a function of one draw."


def root_of(path: Path) -> Path | None:
    """Return the stem of the run that a path belongs to."""
    root = root_by_name(path, [CHAINS, *map(re.escape, INDEXES)], INDEXES)
    if root is None and (chain := re.fullmatch(r"(.+)chain\d+\.txt", path.name)):
        is_coda = re.match(r"(?:\s*\d+[\s;]+[^\s;]+[ \t]*\n){3}", start_of(path))
        return path.with_name(chain[1]) if is_coda else None
    return root


def read(root: Path, given: Sequence[Path]) -> Trace:
    """Read the chains that were named, or else all those of the run."""
    index = next(filter(Path.is_file, (beside(root, ending) for ending in INDEXES)), None)
    if index is None:
        raise InputError(f"{given[0]} is a CODA chain. Put its index, {root.name}index.txt, in the same folder.")
    if not (paths := [path for path in given if path != index] or files_like(root, CHAINS)):
        raise InputError(f"{index} has no chains beside it, such as {root.name}chain1.txt. Check the path.")
    spans = {}
    for number, line in enumerate(text_of(index).splitlines(), 1):
        if match := _ENTRY.fullmatch(line):
            spans[match[1]] = slice(int(match[2]) - 1, int(match[3]))
        elif line.strip(" \t;,"):
            raise InputError(f"{index}, line {number}: write a node's name, its first row and its last.")
    chains, rows = read_chains(paths), max((span.stop for span in spans.values()), default=0)
    for file in chains.files:
        if file.values.shape != (rows, 2):
            raise InputError(
                f"{file.path} has {len(file.values):,} whole rows of {file.values.shape[1]} columns, where "
                f"{index.name} lists {rows:,} of 2. It is truncated or from another run. Write the CODA files again."
            )
    iterations = {name: chains.files[0].values[span, 0].tobytes() for name, span in spans.items()}
    usual = Counter(iterations.values()).most_common(1)[0][0]
    kept = {name: span for name, span in spans.items() if iterations[name] == usual}
    columns = {name: np.concatenate([file.values[span, 1] for file in chains.files]) for name, span in kept.items()}
    return Run(
        "CODA chains",
        columns,
        [len(next(iter(columns.values()))) // len(chains.files)] * len(chains.files),
        statistics=[name for name in columns if name == "deviance"],
        omitted={name: "monitored at other iterations than the rest" for name in spans if name not in kept},
        facts={"cautions": chains.cautions, "advice": NO_DENSITY},
    ).trace()
