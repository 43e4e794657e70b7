"""The logs of BEAST, RevBayes and MrBayes. Their posterior depends on the tree, so it only shows the burn-in."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from postmarg.adapters.files.content import start_of
from postmarg.adapters.formats.runs import AS_ROW_NUMBER, Range, Run, files_like, read_chains
from postmarg.adapters.traces.trace import Trace
from postmarg.adapters.traces.weights import with_statistic
from postmarg.core.errors import InputError

_BEAST = re.compile(r'(?im)^"?(?:sample|state|iteration)"?[\t;,]"?(?:replicate_id"?[\t;,]"?)?(?:posterior|joint)\b')
_MRBAYES = re.compile(r'(?m)^"?Gen"?[\t;, ]+"?LnL\b')
_STATISTIC = re.compile(r"(?i)posterior|joint|prior|lnl|lnpr|logP\(.*|.*likelihood.*")
_SHARE, _POSITIVE = re.compile(r"(r\(.+\)|pi\(.+\)|pinvar)(\{.*\})?"), re.compile(r"(TL|alpha|kappa|m)(\{.*\})?")
REPLICATE = "Replicate_ID"
RUNS = r"(?:\.run\d+)?\.p"
MODEL_IN_COMMENTS = 2**22  # characters: BEAST 2 writes its whole model, sequences included, above the header

ON_THE_TREE = "The stored posterior depends on the tree too, so it cannot stand in for gradients."


def beast_root(path: Path) -> Path | None:
    """Return the file, if it is a log of BEAST or RevBayes."""
    start = start_of(path)
    is_long = path.suffix == ".log" or "#model:" in start
    if start.startswith("#") and is_long:
        start = start_of(path, MODEL_IN_COMMENTS)
    return path if _BEAST.search(start) and (is_long or "\t" in start) else None


def mrbayes_root(path: Path) -> Path | None:
    """Return the name that the runs of an analysis share."""
    if _MRBAYES.search(start_of(path)):
        return path.with_name(re.sub(RUNS + "$", "", path.name) or path.name)
    return path if not path.exists() and path.name and files_like(path, RUNS) else None


def read_beast(root: Path, given: Sequence[Path]) -> Trace:
    """Read a log for each chain."""
    return _read("BEAST log", given or [root])


def read_mrbayes(root: Path, given: Sequence[Path]) -> Trace:
    """Read the runs that were named, or else all those of the analysis."""
    return _read("MrBayes log", given or files_like(root, RUNS) or [root])


def _read(name: str, paths: Sequence[Path]) -> Trace:
    chains = read_chains(paths)
    header = chains.files[0].header
    if any(file.header != header for file in chains.files):
        raise InputError(f"These logs have other columns than {chains.files[0].path}. Pass those of one analysis.")
    columns = chains.named(header, "its header")
    del columns[header[0]]
    lengths, omitted = chains.lengths, {header[0]: AS_ROW_NUMBER}
    if REPLICATE in columns:  # RevBayes interleaves its replicates in one file
        chain = columns.pop(REPLICATE) * len(lengths) + np.repeat(np.arange(len(lengths)), lengths)
        columns = {own: values[np.argsort(chain, kind="stable")] for own, values in columns.items()}
        lengths, omitted[REPLICATE] = np.unique(chain, return_counts=True)[1].tolist(), "the chain of each row"
    bounds: dict[str, Range] = {own: (0, None) for own in columns if _POSITIVE.fullmatch(own)}
    bounds |= {own: (0, 1) for own in columns if _SHARE.fullmatch(own)}
    trace = Run(
        name,
        columns,
        lengths,
        statistics=[own for own in columns if _STATISTIC.fullmatch(own)],
        bounds=bounds if name.startswith("MrBayes") else {},
        omitted=omitted,
        facts={"cautions": chains.cautions, "keeps_warm_up": True, "advice": ON_THE_TREE},
    ).trace()
    terms: list[str] = [own for own in ("LnL", "LnPr") if own in columns] or [next(iter(columns))]
    return with_statistic(trace, "lp", sum(columns[own] for own in terms), "lp")
