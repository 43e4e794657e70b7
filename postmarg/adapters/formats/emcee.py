"""emcee's sampler, its backends and its HDF5 file. Its log density is that of the values: it transforms nothing."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr

from postmarg.adapters.files.content import HDF5, first_bytes
from postmarg.adapters.samplers.log_density import KNOWN_SCALE
from postmarg.adapters.traces.trace import SAMPLE_DIMS, Trace, dataset_from_arrays
from postmarg.core.errors import InputError, first_line, listing
from postmarg.core.types import Array
from postmarg.posterior.inputs.validation import check_count

NO_STEPS = "{} holds no steps. Run the sampler first."


def from_sampler(sampler: Any) -> Trace:
    """Return the walkers of an `EnsembleSampler` or of a backend, as chains."""
    if not hasattr(sampler, "get_chain"):
        raise InputError(f"Cannot read draws from emcee's {type(sampler).__name__}. Pass the sampler or its backend.")
    if not (getattr(sampler, "initialized", True) and sampler.iteration):
        raise InputError(NO_STEPS.format("The emcee sampler"))
    return _trace(sampler.get_chain(), sampler.get_log_prob(), getattr(sampler, "parameter_names", None))


def root_of(path: Path) -> Path | None:
    """Return the file, if emcee wrote it."""
    return path if path.is_file() and first_bytes(path, 4) == HDF5 and _runs_in(path) else None


def _runs_in(path: Path) -> list[str]:
    """Return the groups of an HDF5 file that emcee wrote, if any."""
    try:
        with h5py.File(path, "r") as file:
            groups = {name: file.get(name) for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)}
            return [
                name for name, group in groups.items() if isinstance(group, h5py.Group) and "nwalkers" in group.attrs
            ]
    except (OSError, KeyError):  # the general reader says what is wrong
        return []


def read(path: Path, given: Sequence[Path]) -> Trace:
    """Read the only run in a file."""
    if len(given) > 1:
        raise InputError(f"{path} is a whole trace, so it cannot be joined to other files. Pass it alone.")
    if len(runs := _runs_in(path)) > 1:
        raise InputError(f"{path} holds several emcee runs: {listing(runs)}. Pass an HDFBackend that names one.")
    try:
        with h5py.File(path, "r") as file:
            run = file[runs[0]]
            steps = int(run.attrs["iteration"])  # the arrays are longer if the run was cut short
            check_count(steps * int(run.attrs["nwalkers"]), str(path))
            chain, log_p = run["chain"][:steps], run["log_prob"][:steps]
    except (OSError, KeyError) as error:
        raise InputError(f"{path} is truncated or damaged ({first_line(error)}). Copy it again.") from error
    if not steps:
        raise InputError(NO_STEPS.format(path))
    return _trace(chain, log_p, None)


def _trace(chain: Array, log_p: Array, names: dict[str, Any] | None) -> Trace:
    """`chain` is shaped (step, walker, dimension), and `names` gives the columns of each parameter."""
    values = np.swapaxes(chain, 0, 1)
    arrays = {name: values[..., columns] for name, columns in names.items()} if names else {"x": values}
    statistics = xr.Dataset({"lp": (SAMPLE_DIMS, log_p.T, {KNOWN_SCALE: "values"})})
    groups = {"posterior": dataset_from_arrays(arrays, shapes_are_known=True), "sample_stats": statistics}
    return Trace(groups, format="emcee's walkers")
