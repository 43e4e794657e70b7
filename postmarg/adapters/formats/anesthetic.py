"""anesthetic's data frames, and its saved files. Weights are a level of the index, and labels of the columns."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from postmarg.adapters.files.content import start_of
from postmarg.adapters.formats import nested
from postmarg.adapters.formats.runs import NO_PRIOR, Run, read_chains
from postmarg.adapters.traces.trace import Trace
from postmarg.adapters.traces.weights import AS_WEIGHTS
from postmarg.core.errors import InputError
from postmarg.core.types import Array

WEIGHTS, LABELS = "weights", "labels"
_STATISTIC = re.compile(r"logL|logL_birth|nlive|logP|insertion|(chi2|minuslogprior)(__.*)?")
_LABELLED = re.compile(r'(?m)^[ "]*[,;\t].*\n[ "]*labels[ "]*[,;\t]')
_UNLABELLED = re.compile(r'[ "]*[,;\t][ "]*weights[ "]*[,;\t].*\blogL\b')

AS_POSTERIOR = (
    "logP was taken for the log posterior of the columns that are no simple functions of earlier ones. anesthetic "
    "keeps no bounds, so declare any with bounds=. The sampler's own files would do better."
)
REWEIGHTED = (
    "The weights are not those that logL and logL_birth give, so the stored likelihood does not describe them. "
    "To keep the gain, pass the run as it was, and the change as reweight=."
)


def owns(frame: pd.DataFrame) -> bool:
    """Say whether a frame has anesthetic's weights or labels."""
    return WEIGHTS in frame.index.names or LABELS in frame.columns.names


def from_frame(frame: pd.DataFrame) -> Trace:
    """Return the draws of a `Samples`, or of any frame that is laid out as one."""
    names = [str(name) for name in frame.columns.get_level_values(0)]
    labels = frame.columns.get_level_values(LABELS) if LABELS in frame.columns.names else names
    if len(set(names)) < len(names):
        raise InputError("The samples have two columns of one name. Rename one.")
    tables = {name: np.asarray(frame.iloc[:, j]) for j, name in enumerate(names)}
    columns = {name: values.astype(float) for name, values in tables.items() if values.dtype.kind in "biuf"}
    weights = np.asarray(frame.index.get_level_values(WEIGHTS), float) if WEIGHTS in frame.index.names else None
    run = _run(columns, weights, dict(zip(names, map(str, labels), strict=True)))
    return replace(run, omitted={**run.omitted, **{n: "not a number" for n in names if n not in columns}}).trace()


def root_of(path: Path) -> Path | None:
    """Return the file, if it is a CSV with anesthetic's row of labels, or with its index and a nested run's columns."""
    return path if _LABELLED.search(start := start_of(path)) or _UNLABELLED.match(start) else None


def read(root: Path, given: Sequence[Path]) -> Trace:
    """Read a CSV. One that has weights, but no labels and no logL, is an ordinary table."""
    if len(given) > 1:
        raise InputError(f"{root} is a whole set of samples. Pass it alone, or join the sets with anesthetic first.")
    chains = read_chains([root])
    heading = [cells[: chains.values.shape[1]] for cells in chains.files[0].heading]
    if [LABELS] not in (firsts := [cells[:1] for cells in heading]):
        heading, firsts = heading[-1:] * 3, [[], [LABELS]]
    names, labels, *more = heading[max(firsts.index([LABELS]) - 1, 0) :]
    start = 2 if more and WEIGHTS in more[0] else 1
    columns = chains.named([*map(str, range(start)), *names[start:]], "its header")
    weights = columns["1"] if start == 2 else None
    run = _run(dict(list(columns.items())[start:]), weights, dict(zip(names, labels, strict=False)))
    return replace(run, facts={**run.facts, "cautions": chains.cautions}).trace()


def _run(columns: dict[str, Array], weights: Array | None, labels: Mapping[str, str]) -> Run:
    omitted = {WEIGHTS: AS_WEIGHTS} if weights is not None else {}
    lengths = [len(next(iter(columns.values()), ()))]
    if not lengths[0]:
        raise InputError("The samples have no draws.")
    if "chain" in columns:
        starts = np.flatnonzero(np.diff(chain := columns.pop("chain"), prepend=np.nan))
        lengths = np.diff(starts, append=len(chain)).tolist() if len(starts) == len(set(chain)) else lengths
        omitted["chain"] = "the chain of each row"
    run = Run(
        "anesthetic's samples",
        columns,
        lengths,
        weights,
        statistics=[name for name in columns if _STATISTIC.fullmatch(name)],
        titles={name: label[1:-1] for name, label in labels.items() if re.fullmatch(r"\$[^$]+\$", label)},
        omitted=omitted,
        facts={"weighted_by": WEIGHTS if weights is not None else ""},
    )
    if {"logL", "logL_birth"} <= set(columns):
        if weights is not None and not nested.are_its_own(weights, columns["logL"], columns["logL_birth"]):
            run = nested.without_prior(run, "logL")
            return replace(run, facts={**run.facts, "advice": REWEIGHTED})
        return nested.with_prior_from_births(run, "logL", columns["logL_birth"])
    if {"logL", "nlive"} <= set(columns):
        return nested.without_prior(run, "logL")
    if "logP" in columns:
        return nested.with_assumed_prior(run, columns["logP"], {}, AS_POSTERIOR)
    return replace(run, facts={**run.facts, "advice": NO_PRIOR.format("logL") if "logL" in columns else ""})
