"""Cobaya's chains, and its description of them. `minuslogpost` includes the prior, whichever sampler ran."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import yaml
from scipy import stats

from postmarg.adapters.files.content import text_of
from postmarg.adapters.files.numbers import number
from postmarg.adapters.formats import getdist
from postmarg.adapters.formats.runs import Range, Run, beside, files_like, read_chains, root_by_name
from postmarg.adapters.traces.trace import Trace
from postmarg.core.errors import InputError, first_line

DESCRIPTIONS = (".updated.yaml", "__full.yaml")
# Cobaya writes the name of a Python function under the first. Other Python tags would run code.
HARMLESS_TAGS = ("tag:yaml.org,2002:python/name:", "tag:yaml.org,2002:python/tuple")
NESTED = ("polychord", "nautilus", "multinest", "ultranest")

MAY_BE_AN_ANGLE = (
    "The prior of {0!r} spans a full turn, and Cobaya's object does not say whether it is periodic. "
    'If it is, pass circular="{0}".'
)


class _Loader(yaml.SafeLoader):
    """Reads data alone."""


_Loader.add_multi_constructor(HARMLESS_TAGS[0], lambda loader, suffix, node: None)
_Loader.add_constructor(HARMLESS_TAGS[1], lambda loader, node: loader.construct_sequence(node))


def root_of(path: Path) -> Path | None:
    """Return the root of the run that a path belongs to."""
    return root_by_name(path, [getdist.CHAINS, r"\.txt", r"\.(?:updated|input)\.yaml", r"__full\.yaml"], DESCRIPTIONS)


def _description(root: Path) -> dict[str, Any]:
    path = next(filter(Path.is_file, (beside(root, ending) for ending in DESCRIPTIONS)))
    try:
        for event in yaml.parse(text := text_of(path)):
            if "python/" in (tag := getattr(event, "tag", None) or "") and not tag.startswith(HARMLESS_TAGS):
                raise InputError(f"{path} holds a Python object, which postmarg never runs. Remove that entry.")
        description = yaml.load(text, _Loader)
    except yaml.YAMLError as error:
        raise InputError(f"{path} is damaged ({first_line(error)}). Copy it again from the run.") from error
    if not isinstance(description, dict) or not isinstance(description.get("params"), dict):
        raise InputError(f"{path} has no params block. Copy it again from the run.")
    return description


def _parameters(description: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    added = ((description.get("post") or {}).get("add") or {}).get("params") or {}
    found: dict[str, dict[str, Any]] = {}
    for name, entry in (*description["params"].items(), *added.items()):
        found.setdefault(str(name), {}).update(entry if isinstance(entry, dict) else {})
    return found


def _support(entry: Mapping[str, Any]) -> Range:
    """Return the limits of a prior, or those that a derived parameter declares. Unclear ones count as none."""
    prior = entry.get("prior", entry)
    prior = dict(zip(("min", "max"), prior, strict=False)) if isinstance(prior, list) else prior
    try:
        if "min" in prior or "max" in prior or "prior" not in entry:
            lower, upper = (None if prior.get(key) is None else number(str(prior[key])) for key in ("min", "max"))
            return lower, upper
        arguments = {key: number(str(value)) for key, value in prior.items() if key not in ("dist", "periodic")}
        law = getattr(stats, str(prior.get("dist", "uniform")), None)
        ends = law.support(**arguments) if isinstance(law, stats.rv_continuous) else (-math.inf, math.inf)
        return float(ends[0]), float(ends[1])
    except (TypeError, ValueError):
        return None, None


def _periodic(parameters: Mapping[str, Mapping[str, Any]]) -> list[str]:
    entries = ((name, own) for name, entry in parameters.items() for own in (entry, entry.get("prior")))
    return [name for name, own in entries if isinstance(own, dict) and own.get("periodic")]


def read(root: Path, given: Sequence[Path]) -> Trace:
    """Read the chains that were named, or else all those of the run."""
    description = _description(root)
    if not (paths := [path for path in given if path.suffix == ".txt"] or files_like(root, getdist.CHAINS)):
        raise InputError(f"{root} has no chains, such as {root.name}.1.txt. Check the path.")
    chains, parameters = read_chains(paths), _parameters(description)
    names = chains.files[0].header
    if names[:2] != ["weight", "minuslogpost"]:
        raise InputError(f"{chains.files[0].path} lacks Cobaya's header, # weight minuslogpost ... Copy it again.")
    columns = chains.named(names, "its header")
    sampler, options = next(iter((description.get("sampler") or {"mcmc": None}).items()))
    run = Run(
        "Cobaya chains",
        columns,
        chains.lengths,
        columns.pop("weight"),
        -columns["minuslogpost"],
        [name for name in columns if "prior" not in parameters.get(name, {})],
        bounds={name: _support(entry) for name, entry in parameters.items()},
        periodic=_periodic(parameters),
        titles={name: str(entry.get("latex") or "") for name, entry in parameters.items()},
        facts={"cautions": chains.cautions, "keeps_warm_up": True},
    )
    temperature = 1 if "post" in description else (options or {}).get("temperature") or 1
    return getdist.finished(run, str(sampler).lower() in NESTED, float(temperature))


def from_collection(collection: Any) -> Trace:
    """Return the draws of a `SampleCollection`. Only the description on disk says which parameters are periodic."""
    file = getattr(collection, "file_name", None)
    if root := root_of(Path(file)) if file else None:
        return getdist.from_samples(collection.to_getdist(), _periodic(_parameters(_description(root))))
    trace = getdist.from_samples(collection.to_getdist())
    widths = {name: b - a for name, (a, b) in trace.bounds.items() if a is not None and b is not None}
    turns = [name for name, width in widths.items() if math.isclose(width, math.tau, rel_tol=1e-3)]
    return replace(trace, cautions=tuple(map(MAY_BE_AN_ANGLE.format, turns)))
