"""GetDist's samples, and the chains of Cobaya and CosmoMC that it reads."""

import importlib.util
import io
import re
import warnings
from contextlib import redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from postmarg.adapters.samplers.log_density import KNOWN_SCALE
from postmarg.adapters.traces.trace import SAMPLE_DIMS, WEIGHT, Trace
from postmarg.core.errors import InputError, first_line
from postmarg.core.types import Array

DESCRIPTIONS = (".paramnames", ".updated.yaml", "__full.yaml")  # one of these lies beside the chains
_CHAIN = re.compile(r"(.+?)(?:[._]\d+)?\.txt")
_STATISTIC = re.compile(r"(chi2|minuslogprior|minuslogpost)(__.*)?")
# Cobaya writes the name of a Python function under the first, which GetDist skips. Other Python tags would run code.
HARMLESS_TAGS = ("tag:yaml.org,2002:python/name:", "tag:yaml.org,2002:python/tuple")

NOT_INSTALLED = "Its ranges, labels and log density need the getdist package. Install it with: pip install getdist"
NESTED = "A nested sampler stores the likelihood without its prior. To do better, pass the posterior's log_density=."


def is_installed() -> bool:
    """Say whether the chains can be read as GetDist reads them."""
    return importlib.util.find_spec("getdist") is not None


def root_of(paths: list[Path]) -> tuple[Path, list[Path]] | None:
    """Return the root of a run and its chains, if the paths are that root, its description, or some of its chains."""
    first = paths[0]
    roots = [first.name.removesuffix(end) for end in DESCRIPTIONS if first.name.endswith(end)]
    chain = _CHAIN.fullmatch(first.name)
    for name in (
        [chain[1], first.stem] if chain else roots or ([] if first.exists() or not first.name else [first.name])
    ):
        if any(first.with_name(name + end).is_file() for end in DESCRIPTIONS):
            own = re.compile(re.escape(name) + r"([._]\d+)?\.txt")
            if chain and not all(own.fullmatch(path.name) and path.is_file() for path in paths):
                return None
            found = paths if chain else [path for path in first.parent.iterdir() if own.fullmatch(path.name)]
            return first.with_name(name), sorted(set(found), key=lambda path: (len(path.name), path.name))
    return None


def read(root: Path, chains: list[Path]) -> Trace:
    """Read the chains of a run. GetDist's cache, which is a pickle, is neither read nor written."""
    if not is_installed():
        raise InputError(f"{root} is a GetDist or Cobaya run. {NOT_INSTALLED}")
    if not chains:
        raise InputError(f"{root} has no chains, such as {root.name}.1.txt. Check the path.")
    from getdist import MCSamples

    try:
        for description in root.parent.glob("*.yaml"):
            if description.name.startswith(root.name):
                _refuse_code(description)
        with redirect_stdout(io.StringIO()), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            samples = MCSamples(str(root.resolve()), settings={"ignore_rows": 0, "min_weight_ratio": -1})
            samples.readChains([str(path) for path in chains])
    except (InputError, MemoryError):
        raise
    except Exception as error:  # GetDist and YAML have their own kinds
        raise InputError(f"GetDist cannot read {root} ({first_line(error)}). Copy the run again.") from error
    return replace(from_samples(samples), keeps_warm_up=True)


def _refuse_code(description: Path) -> None:
    import yaml

    for event in yaml.parse(description.read_text(encoding="utf-8-sig")):
        tag = getattr(event, "tag", None) or ""
        if "python/" in tag and not tag.startswith(HARMLESS_TAGS):
            raise InputError(f"{description} holds a Python object, which postmarg never runs. Remove that entry.")


def from_samples(samples: Any) -> Trace:
    """Return the draws of an `MCSamples`, with their weights, ranges, periods and labels."""
    if getattr(samples, "samples", None) is None or not hasattr(samples, "ranges"):
        raise InputError(f"Cannot read draws from GetDist's {type(samples).__name__}. Pass an MCSamples with draws.")
    parameters, ranges = samples.paramNames.names, samples.ranges
    offsets = [0, len(samples.samples)] if getattr(samples, "chain_offsets", None) is None else samples.chain_offsets
    lengths = tuple(np.diff(offsets).tolist()) if offsets[-1] == len(samples.samples) else (len(samples.samples),)
    shape = (len(lengths), lengths[0]) if len(set(lengths)) == 1 else (1, sum(lengths))
    posterior = {p.name: (SAMPLE_DIMS, samples.samples[:, j].reshape(shape)) for j, p in enumerate(parameters)}
    weights, log_p = _cooled(samples)
    statistics: dict[str, Any] = {WEIGHT: (SAMPLE_DIMS, weights.reshape(shape))}
    is_nested = samples.sampler == "nested"
    if log_p is not None and np.ptp(log_p) > 0 and not is_nested:
        statistics["lp"] = (SAMPLE_DIMS, log_p.reshape(shape), {KNOWN_SCALE: "values"})
    bounds = {p.name: (ranges.getLower(p.name), ranges.getUpper(p.name)) for p in parameters}
    # Cobaya does not hold a derived parameter to its range.
    for j, own in enumerate(parameters):
        lower, upper = bounds[own.name] if own.isDerived else (None, None)
        if (lower is not None and samples.samples[:, j].min() < lower) or (
            upper is not None and samples.samples[:, j].max() > upper
        ):
            bounds[own.name] = (None, None)
    return Trace(
        {"posterior": xr.Dataset(posterior), "sample_stats": xr.Dataset(statistics)},
        lengths if shape[0] != len(lengths) else (),
        statistics=tuple(name for name in posterior if _STATISTIC.fullmatch(name)),
        weighted_by="weight",
        advice=NESTED if is_nested else "",
        derived=tuple(p.name for p in parameters if p.isDerived),
        bounds={name: pair for name, pair in bounds.items() if pair != (None, None) and pair[0] != pair[1]},
        periods={name: bounds[name][1] - bounds[name][0] for name in getattr(ranges, "periodic", ()) if name in bounds},
        titles={p.name: p.label for p in parameters if p.label and p.label != p.name},
    )


def _cooled(samples: Any) -> tuple[Array, Array | None]:
    """Return the weights and the log posterior. A run at a temperature T stored log p / T, and is weighted back."""
    temperature = float(getattr(samples.properties, "params", {}).get("temperature", 1))
    if samples.loglikes is None:
        return samples.weights, None
    log_p = -samples.loglikes
    if temperature == 1:
        return samples.weights, log_p
    return samples.weights * np.exp((temperature - 1) * (log_p - log_p.max())), temperature * log_p
