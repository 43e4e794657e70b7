"""GetDist's samples, and the text files of CosmoMC that it reads.

Each row holds a weight, minus a log density, and the parameters. That density is the posterior's in a Markov chain, and
only the likelihood in a nested run.
"""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from postmarg.adapters.files.content import text_of
from postmarg.adapters.files.numbers import number
from postmarg.adapters.formats import nested
from postmarg.adapters.formats.runs import (
    LOG_LIKELIHOOD,
    Range,
    Run,
    beside,
    files_like,
    read_chains,
    root_by_name,
)
from postmarg.adapters.tables.tempering import cooled, temperature_of
from postmarg.adapters.traces.trace import Trace
from postmarg.adapters.traces.weights import AS_WEIGHTS
from postmarg.core.errors import InputError
from postmarg.core.types import Array

CHAINS = r"(?:[._]\d+)?\.txt"
_STATISTIC = re.compile(r"(chi2|minuslogprior|minuslogpost)(__.*)?|logL|logL_birth|nlive|logP")
CLEAR_OF_THE_DRAWS = 0.09  # of their range. Cobaya makes up a limit a tenth beyond them, or farther
ROUND_DIGITS = 6  # a limit with more was computed, and not typed

CONSTANT = (
    "The stored log density is the same in every row, so it was taken for a placeholder. If the posterior really is "
    "flat, pass log_density= an array of zeros."
)


def root_of(path: Path) -> Path | None:
    """Return the root of the run that a path belongs to."""
    return root_by_name(path, [CHAINS, r"\.txt", r"\.paramnames", r"\.ranges"], [".paramnames"])


def names_in(path: Path) -> tuple[list[str], list[str], dict[str, str]]:
    """Return the names in a .paramnames file, those that a star marks as derived, and the labels."""
    lines = (re.match(r'\s*"?([^\s;,"]+)[\s;,"]*([^#]*)', line) for line in text_of(path).splitlines())
    entries = [
        (match[1], match[2].strip(' \t;"').replace("!", "\\")) for match in lines if match and match[1][0] != "#"
    ]
    derived = [name.rstrip("*") for name, _ in entries if name.endswith("*")]
    return [name.rstrip("*") for name, _ in entries], derived, {name.rstrip("*"): label for name, label in entries}


def ranges_in(path: Path) -> tuple[dict[str, Range], list[str]]:
    """Return the limits in a .ranges file, if there is one, and the periodic parameters."""
    bounds, periodic = dict[str, Range](), []
    for index, line in enumerate(text_of(path).splitlines() if path.is_file() else (), 1):
        if not (cells := line.partition("#")[0].replace(";", " ").split()):
            continue
        try:
            lower, upper = (None if cell.upper() in ("N", "NONE") else number(cell) for cell in cells[1:3])
        except ValueError:
            raise InputError(f"{path}, line {index}: write a name and two limits, with N for none.") from None
        bounds[cells[0]] = lower, upper
        periodic += [cells[0]] * (cells[-1].upper() in ("T", "TRUE", "PERIODIC"))
    return bounds, periodic


def read(root: Path, given: Sequence[Path]) -> Trace:
    """Read the chains that were named, or else all those of the run."""
    if not (paths := [path for path in given if path.suffix == ".txt"] or files_like(root, CHAINS)):
        raise InputError(f"{root} has no chains, such as {root.name}_1.txt. Check the path.")
    chains, description = read_chains(paths), beside(root, ".paramnames")
    (names, derived, titles), (bounds, periodic) = names_in(description), ranges_in(beside(root, ".ranges"))
    columns = chains.named(["weight\0", "loglike\0", *names], description.name)
    weights, minus_log_p = columns.pop("weight\0"), columns.pop("loglike\0")
    run = Run("GetDist chains", columns, chains.lengths, weights, -minus_log_p, derived, (), bounds, periodic, titles)
    properties = beside(root, ".properties.ini")
    settings = dict(re.findall(r"(?m)^(\w+)\s*=\s*(\S+)", text_of(properties))) if properties.is_file() else {}
    run = replace(run, facts={"cautions": chains.cautions, "keeps_warm_up": settings.get("burn_removed") != "T"})
    return finished(run, settings.get("sampler") == "nested", number(settings.get("temperature", "1")))


def from_samples(samples: Any, periodic: Sequence[str] = ()) -> Trace:
    """Return the draws of an `MCSamples`, with their weights, ranges, periods and labels."""
    if getattr(samples, "samples", None) is None or not hasattr(samples, "ranges"):
        raise InputError(f"Cannot read draws from GetDist's {type(samples).__name__}. Pass an MCSamples with draws.")
    parameters, ranges, count = samples.paramNames.names, samples.ranges, len(samples.samples)
    offsets = [0, count] if getattr(samples, "chain_offsets", None) is None else samples.chain_offsets
    columns = {p.name: samples.samples[:, j] for j, p in enumerate(parameters)}
    run = Run(
        "GetDist samples",
        columns,
        np.diff(offsets).tolist() if offsets[-1] == count else [count],
        samples.weights,
        None if samples.loglikes is None else -samples.loglikes,
        [p.name for p in parameters if p.isDerived],
        bounds={name: _real_limits(columns, name, ranges.getLower(name), ranges.getUpper(name)) for name in columns},
        periodic=[*getattr(ranges, "periodic", ()), *periodic],
        titles={p.name: p.label for p in parameters},
    )
    temperature = float(getattr(samples.properties, "params", {}).get("temperature", 1))
    return finished(run, samples.sampler == "nested", temperature)


def _real_limits(columns: Mapping[str, Array], name: str, lower: float | None, upper: float | None) -> Range:
    """Drop what was put in for plots: the extremes of the draws by anesthetic, and a far limit by Cobaya."""
    low, high = columns[name].min(), columns[name].max()

    def is_made_up(limit: float, extreme: float) -> bool:
        is_round = any(math.isclose(float(f"{own:.{ROUND_DIGITS}g}"), own) for own in (limit, limit / math.pi))
        is_clear = "minuslogprior" in columns and abs(limit - extreme) > CLEAR_OF_THE_DRAWS * (high - low)
        return not is_round and (limit == extreme or is_clear)

    return (
        None if lower is None or is_made_up(lower, low) else lower,
        None if upper is None or is_made_up(upper, high) else upper,
    )


def finished(run: Run, is_nested: bool, temperature: float) -> Trace:
    """Settle what the stored log density is, and weight a tempered run back."""
    statistics = [name for name in run.columns if _STATISTIC.fullmatch(name)]
    run = replace(run, statistics=statistics, omitted={"weight": AS_WEIGHTS} if "weight" not in run.columns else {})
    run = replace(run, facts={**run.facts, "weighted_by": "weight"})
    if (log_p := run.log_p) is None or (weights := run.weights) is None:
        return run.trace()
    if np.ptp(log_p) == 0:
        return replace(run, log_p=None, facts={**run.facts, "advice": CONSTANT}).trace()
    is_nested = is_nested or nested.is_in_order_of_death(log_p)
    if is_nested:
        run = replace(run, facts={**run.facts, "keeps_warm_up": False, "independent": True})
    is_likelihood = np.array_equal(log_p, run.columns.get("logL", []))
    if is_likelihood or (is_nested and not {"minuslogprior", "chi2"} <= set(run.columns)):
        return _of_a_likelihood(run, is_nested).trace()
    # The run may have been cooled since its temperature was written down, or its description may be lost.
    if temperature != 1 or "minuslogprior" in run.columns:
        temperature = temperature_of(run.columns, log_p) or temperature
    weights, log_p = (weights, log_p) if temperature == 1 else cooled(weights, log_p, temperature)
    return replace(run, weights=weights, log_p=log_p).trace()


def _of_a_likelihood(run: Run, is_nested: bool) -> Run:
    assert run.log_p is not None
    assert run.weights is not None
    # MultiNest and PolyChord write −2 log L, and other tools −log L. Only the right one leaves smooth shells, w / L.
    log_p, log_w, rows = run.log_p, np.log(run.weights + 1e-300), run.weights > 0
    factor = min((1, 0.5), key=lambda own: np.median(np.abs(np.diff((log_w - own * log_p)[rows], 2))))
    run = replace(run, columns={**run.columns, LOG_LIKELIHOOD: (factor if is_nested else 1) * log_p})
    if "logL_birth" in run.columns:
        return nested.with_prior_from_births(run, LOG_LIKELIHOOD, run.columns["logL_birth"])
    run = nested.without_prior(run, LOG_LIKELIHOOD)
    return replace(run, facts={**run.facts, "independent": is_nested})
