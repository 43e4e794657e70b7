"""MontePython's folder: chains of a multiplicity, −log L and the parameters, which `log.param` describes.

Values stay as they are stored, in units of each parameter's scale, to which its limits and its label refer too.
"""

import ast
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from postmarg.adapters.files.content import text_of
from postmarg.adapters.formats.getdist import names_in
from postmarg.adapters.formats.runs import Range, Run, files_like, read_chains
from postmarg.adapters.traces.trace import Trace
from postmarg.adapters.traces.weights import AS_WEIGHTS
from postmarg.core.errors import InputError

DESCRIPTION, MARKOV, NESTED = "log.param", r".*__\d+\.txt", r".*__accepted\.txt"
_ENTRY = re.compile(r"""(?m)^\s*data\.parameters\[\s*['"]([^'"]+)['"]\s*\]\s*=\s*(\[[^\]]*\])""")
LOWER, UPPER, STEP, ROLE, PRIOR = 1, 2, 3, 5, 6  # places in an entry


def root_of(path: Path) -> Path | None:
    """Return the description of the run that a path belongs to."""
    description = path.parent / DESCRIPTION
    is_chain = re.fullmatch(f"{MARKOV}|{NESTED}|.*_\\.paramnames", path.name)
    is_root = not path.exists() and path.name and files_like(path, r"_+\d+\.txt")
    return description if (is_chain or is_root or path == description) and description.is_file() else None


def _entries(description: Path) -> dict[str, list[Any]]:
    """Return the entries that have columns, in their order: those that vary, and then the derived ones."""
    entries = {}
    for name, text in _ENTRY.findall(text_of(description)):
        try:
            entries[name] = entry = ast.literal_eval(text)
            float(entry[STEP]), entry[ROLE]
        except (ValueError, SyntaxError, IndexError, TypeError):
            raise InputError(
                f"{description}: the entry of {name!r} is not [start, min, max, step, scale, role] in plain numbers, "
                "and postmarg runs no code. Write the numbers out."
            ) from None
    varied = {name: entry for name, entry in entries.items() if entry[STEP] and not _is_derived(entry)}
    return varied | {name: entry for name, entry in entries.items() if _is_derived(entry)}


def _is_derived(entry: Sequence[Any]) -> bool:
    return str(entry[ROLE]).startswith("derived")


def _limits(entry: Sequence[Any]) -> Range:
    """The whole number −1 means no limit, and −1.0 is one."""
    lower, upper = (None if own is None or repr(own) == "-1" else float(own) for own in entry[LOWER : UPPER + 1])
    return lower, upper


def read(description: Path, given: Sequence[Path]) -> Trace:
    """Read the chains that were named, or else all those in the folder."""
    names = sorted(path.name for path in description.parent.iterdir())
    markov, dead = ([description.parent / n for n in names if re.fullmatch(own, n)] for own in (MARKOV, NESTED))
    if not (paths := [path for path in given if path.suffix == ".txt"] or markov or dead):
        raise InputError(f"{description.parent} has no chains, such as 2025-01-01_1000__1.txt. Check the path.")
    chains, entries, is_nested = read_chains(paths), _entries(description), paths[0] in dead
    columns = chains.named(["multiplicity", "minusloglike", *entries], description)
    weights, log_p = columns.pop("multiplicity"), -columns["minusloglike"]
    bounds = {name: _limits(entry) for name, entry in entries.items() if not _is_derived(entry)}
    # The Markov chains use only the limits of a normal prior, and the nested samplers all but those.
    for name, entry in entries.items() if is_nested else ():
        if len(entry) > PRIOR + 2 and str(entry[PRIOR]).lower() == "gaussian":
            log_p = log_p - ((columns[name] - entry[PRIOR + 1]) / entry[PRIOR + 2]) ** 2 / 2
            bounds[name] = None, None
    labelled = (names_in(path)[2] for path in sorted(description.parent.glob("*.paramnames")))
    # The steps before the proposal's last update are no Markov chain, and MontePython's own analysis drops them.
    tuned = [max((row for row, text in own.comments if "update proposal" in text), default=0) for own in chains.files]
    facts = {"independent": is_nested, "keeps_warm_up": not is_nested, "tuning": tuple(tuned)}
    return Run(
        "MontePython's nested run" if is_nested else "MontePython chains",
        columns,
        chains.lengths,
        weights,
        log_p,
        [name for name, entry in entries.items() if _is_derived(entry)],
        ["minusloglike"],
        bounds,
        titles={name: label for labels in labelled for name, label in labels.items()},
        omitted={"multiplicity": AS_WEIGHTS},
        facts=facts | {"cautions": chains.cautions},
    ).trace()
