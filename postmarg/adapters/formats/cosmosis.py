"""CosmoSIS's text output, whose comments hold the sampler's settings and the ranges. `post` includes the prior."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from postmarg.adapters.files.content import start_of
from postmarg.adapters.files.numbers import Numbers, number
from postmarg.adapters.formats.runs import NO_PRIOR, Range, Run, read_chains, weights_from_logs
from postmarg.adapters.traces.trace import Trace
from postmarg.adapters.traces.weights import AS_WEIGHTS
from postmarg.core.errors import InputError
from postmarg.core.types import Array

NOT_SAMPLERS = ("grid", "gridmax", "snake", "star", "list", "maxlike", "minuit", "fisher", "test", "apriori")
INDEPENDENT = ("multinest", "polychord", "nautilus", "dynesty", "pmc", "pocomc", "poco")
WEIGHTED = ("multinest", "polychord", "nautilus", "dynesty")
REWRITTEN = ("multinest", "polychord")  # they write the whole sample again at each update, and only the last counts
WEIGHTS, LOG_WEIGHTS = ("weight", "old_weight"), ("log_weight", "old_log_weight")

PART_OF_A_STEP = "The last step of the walkers is unfinished, and was left out."
UNFINISHED = "The file lacks the line #nsample=, which {} writes when it has finished. Let it finish, or copy it again."


def root_of(path: Path) -> Path | None:
    """Return the file, if CosmoSIS wrote it."""
    return path if re.search(r'(?m)^"?#sampler=\w', start_of(path)) else None


def _settings(file: Numbers) -> dict[str, str]:
    pairs = (re.match(r'(\w+)=([^\s;"]*)', text) for _, text in file.comments)
    return {match[1]: match[2].rstrip(",") for match in pairs if match}


def _names(file: Numbers) -> list[str]:
    """Return the names, which stand just above the settings."""
    first = next((i for i, (_, text) in enumerate(file.comments) if re.match(r"\w+=", text)), 0)
    names = replace(file, heading=[], comments=file.comments[first - 1 : first]).header
    if not any("--" in name for name in names):
        raise InputError(f"{file.path} is CosmoSIS's, but lacks its first line, such as #section--name. Copy it again.")
    return [name if "--" in name else name.lower() for name in names]


def _ranges(file: Numbers) -> dict[str, Range]:
    """Return the limits in the copy of the values file, by the name of the column."""
    lines = [text.lstrip("# ") for _, text in file.comments]
    start = next((i for i, line in enumerate(lines) if line.startswith("START_OF_VALUES_INI")), len(lines))
    bounds, section = dict[str, Range](), ""
    for line in lines[start + 1 :]:
        if line.startswith("END_OF"):
            break
        if match := re.match(r"\[(.+)\]", line):
            section = match[1].lower()
        elif match := re.match(r"(\w+)[\s;]*=(.*)", line):
            try:
                lower, _, upper = map(number, match[2].partition(" ;")[0].replace(";", " ").split())
                bounds[f"{section}--{match[1].lower()}"] = lower, upper
            except ValueError:  # a fixed value
                pass
    return bounds


def _rows(file: Numbers, settings: Mapping[str, str]) -> list[Array]:
    """Return the rows of each chain in a file."""
    rows = np.arange(len(file.values))
    if settings["sampler"] in REWRITTEN and settings.get("nsample", "").isdigit():
        return [rows[-int(settings["nsample"]) :]]
    walkers = int(settings["walkers"]) if settings.get("walkers", "").isdigit() else 1
    if settings["sampler"] in (*INDEPENDENT, "importance") or not 0 < walkers <= len(rows):
        return [rows]
    return list(rows[: len(rows) // walkers * walkers].reshape(-1, walkers).T)


def read(root: Path, given: Sequence[Path]) -> Trace:
    """Read one file, or those of several processes."""
    chains = read_chains(given or [root])
    first, settings = chains.files[0], _settings(chains.files[0])
    if (sampler := settings.get("sampler", "")) in NOT_SAMPLERS:
        raise InputError(
            f"{first.path} comes from CosmoSIS's {sampler} sampler, whose rows are no draws of the posterior. "
            "Run emcee, metropolis or a nested sampler."
        )
    if any(_names(file) != _names(first) or _settings(file).get("sampler") != sampler for file in chains.files):
        raise InputError(f"These files differ from {first.path} in columns or sampler. Pass the files of one run.")
    starts = np.cumsum([0, *chains.lengths])
    parts = [own + at for file, at in zip(chains.files, starts, strict=False) for own in _rows(file, _settings(file))]
    rows = np.concatenate(parts)
    is_whole = len(rows) == starts[-1] or sampler in REWRITTEN
    is_finished = sampler not in REWRITTEN or all("nsample" in _settings(file) for file in chains.files)
    columns = chains.named(_names(first), "its header")
    if len(parts) > 1 or len(rows) < starts[-1]:
        columns = {name: values[rows] for name, values in columns.items()}
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = {name: np.log(columns.pop(name)) for name in WEIGHTS if name in columns}
    logs |= {name: columns.pop(name) for name in LOG_WEIGHTS if name in columns}
    if sampler in WEIGHTED and not logs:
        raise InputError(f"{first.path} comes from {sampler}, but lacks its column of weights. Copy it again.")
    names = [name for name in columns if "--" in name]
    varied = int(settings["n_varied"]) if settings.get("n_varied", "").isdigit() else len(names)
    ranges = _ranges(first)
    log_p = columns["like"] + columns["prior"] if {"like", "prior"} <= set(columns) else None
    facts = {
        "cautions": (*chains.cautions, *([] if is_whole else [PART_OF_A_STEP])),
        "problems": () if is_finished else (UNFINISHED.format(sampler),),
        "independent": sampler in INDEPENDENT,
        "keeps_warm_up": sampler not in (*INDEPENDENT, "importance"),
        "weighted_by": next(iter(logs), ""),
        "advice": NO_PRIOR.format("like") if "like" in columns else "",
    }
    return Run(
        f"CosmoSIS's {sampler} run",
        columns,
        list(map(len, parts)),
        weights_from_logs(np.nan_to_num(sum(logs.values()), nan=-np.inf, neginf=-np.inf)) if logs else None,
        columns.get("post", log_p),
        names[varied:],
        [name for name in columns if name not in names],
        {name: ranges[name.lower()] for name in names[:varied] if name.lower() in ranges},
        omitted=dict.fromkeys(logs, AS_WEIGHTS),
        facts=facts,
    ).trace()
