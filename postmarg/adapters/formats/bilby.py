"""A bilby result, as JSON, as HDF5 or as its object. It has equal weights, a likelihood and a prior."""

import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from postmarg.adapters.files.content import HDF5, first_bytes, start_of, text_of
from postmarg.adapters.formats import nested
from postmarg.adapters.formats.runs import LOG_LIKELIHOOD, NO_PRIOR, Run
from postmarg.adapters.traces.trace import Trace
from postmarg.core.errors import InputError, first_line
from postmarg.core.types import Array

SAMPLED = "search_parameter_keys"
STATISTICS = (LOG_LIKELIHOOD, "log_prior")
INDEPENDENT = ("dynesty", "dynamic_dynesty", "nestle", "pymultinest", "pypolychord", "ultranest", "cpnest", "nessai")


def root_of(path: Path) -> Path | None:
    """Return the file, if bilby wrote it."""
    if path.is_file() and first_bytes(path, 4) == HDF5:
        try:
            with h5py.File(path, "r") as file:
                return path if SAMPLED in file else None
        except OSError:  # the general reader says what is wrong
            return None
    return path if start_of(path).lstrip().startswith("{") and f'"{SAMPLED}"' in text_of(path) else None


def read(root: Path, given: Sequence[Path]) -> Trace:
    """Read one result."""
    if len(given) > 1:
        raise InputError(f"{root} is a whole result. Pass it alone, or merge the results with bilby first.")
    try:
        result = _from_hdf5(root) if first_bytes(root, 4) == HDF5 else json.loads(text_of(root))
        posterior, priors = result["posterior"], result.get("priors") or {}
        priors = json.loads(priors) if isinstance(priors, str) else priors
        return _trace(posterior.get("content", posterior), result[SAMPLED], priors, str(result.get("sampler")))
    except InputError:
        raise
    except (OSError, ValueError, KeyError, AttributeError, TypeError) as error:
        raise InputError(
            f"{root} is a bilby result that is cut short, or has no posterior ({first_line(error)}). "
            "Let the run finish, or copy it again."
        ) from error


def from_result(result: Any) -> Trace:
    """Return the draws of a `Result`."""
    if not hasattr(result, SAMPLED):
        raise InputError(f"Cannot read draws from bilby's {type(result).__name__}. Pass a Result.")
    priors = {name: repr(prior) for name, prior in (result.priors or {}).items()}
    return _trace(result.posterior.to_dict("list"), getattr(result, SAMPLED), priors, str(result.sampler))


def _from_hdf5(path: Path) -> dict[str, Any]:
    def value(item: Any) -> Any:
        if isinstance(item, h5py.Group):
            return {name: value(item[name]) for name in item if isinstance(item.get(name, getlink=True), h5py.HardLink)}
        return np.asarray(item.asstr()[()]).tolist() if h5py.check_string_dtype(item.dtype) else item[()]

    with h5py.File(path, "r") as file:
        return {name: value(file[name]) for name in ("posterior", "priors", "sampler", SAMPLED) if name in file}


def _arguments(prior: Any) -> Mapping[str, Any]:
    """Return the arguments of a prior, which old results hold as text such as "Uniform(minimum=0, ...)"."""
    if not isinstance(prior, str):
        return prior.get("kwargs", {}) if isinstance(prior, dict) else {}
    pairs = re.findall(r"(\w+)=(?:'([^']*)'|(?:np\.float64\()?([-+.\w]+))", prior)
    return {key: text.replace("\\\\", "\\") or word for key, text, word in pairs}


def _limit(value: Any) -> float | None:
    try:
        return float(value)
    except (TypeError, ValueError):
        return None


def _trace(posterior: Mapping[str, Any], sampled: Sequence[str], priors: Mapping[str, Any], sampler: str) -> Trace:
    columns, omitted = dict[str, Array](), {}
    for name in dict.fromkeys([*sampled, *posterior]):
        values = np.asarray(posterior[name])
        if values.dtype.kind in "biuf" and values.ndim == 1:
            columns[name] = values.astype(float)
        else:
            omitted[name] = "not a real number"
    arguments = {name: _arguments(prior) for name, prior in priors.items()}
    log_l, log_prior = (columns.get(name, np.array([np.nan])) for name in STATISTICS)
    labels = {name: str(own.get("latex_label") or "") for name, own in arguments.items()}
    return Run(
        "bilby's result",
        columns,
        [len(columns[sampled[0]])],
        None,
        log_l + log_prior if np.isfinite(log_l + log_prior).all() else None,
        [name for name in columns if name not in sampled],
        [name for name in STATISTICS if name in columns],
        {name: (_limit(own.get("minimum")), _limit(own.get("maximum"))) for name, own in arguments.items()},
        [name for name, own in arguments.items() if own.get("boundary") == "periodic"],
        {name: label[1:-1] for name, label in labels.items() if re.fullmatch(r"\$[^$]+\$", label)},
        omitted,
        {
            "independent": sampler.lower() in INDEPENDENT or nested.is_in_order_of_death(log_l),
            "advice": NO_PRIOR.format(LOG_LIKELIHOOD) if np.isfinite(log_l).all() else "",
        },
    ).trace()
