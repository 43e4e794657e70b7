"""Traces in netCDF and Zarr. Nothing here unpickles."""

import importlib.util
import json
import math
import os
from pathlib import Path
from typing import Any

import h5netcdf
import xarray as xr

from postmarg.adapters.files import content
from postmarg.adapters.traces.trace import SAMPLE_DIMS, STAYS_ON_DISK, Trace, as_trace
from postmarg.core.errors import InputError, first_line
from postmarg.posterior.inputs.validation import MOST_DRAWS, check_count

OTHER_HDF5 = (
    "it is HDF5, but no trace of ArviZ, emcee or bilby. Open it with the library that wrote it, and pass the draws as "
    "a DataFrame or a dict of arrays."
)
IN_MEMORY = 2**27  # bytes of a file that are loaded whole
THINNED_AT_MOST = 5  # times the limit on draws: a file that coords= will thin may be longer, but its labels must fit


def root_of(path: Path) -> Path | None:
    """Return the path, if it is netCDF or Zarr."""
    if path.is_dir():
        return path if (path / "zarr.json").exists() or (path / ".zgroup").exists() else None
    is_tree = path.is_file() and (path.suffix.lower() == ".nc" or content.first_bytes(path, 4) == content.HDF5)
    return path if is_tree else None


def open_tree(path: Path) -> xr.DataTree:
    """Open a netCDF file or a Zarr folder, turning any failure into a message."""
    options: dict[str, Any] = {"engine": "h5netcdf"}
    if path.is_dir():
        _check_zarr(path)
        options = {"engine": "zarr", "consolidated": False, "chunks": None}
    try:
        return xr.open_datatree(path, cache=False, **options)
    except MemoryError:
        raise
    except Exception as error:  # each backend has its own kinds
        raise unreadable(path, error) from error


def unreadable(path: Path, error: Exception) -> InputError:
    """Return the error for a file that cannot be read."""
    return InputError(
        f"{path} is truncated, damaged or not netCDF-4 or Zarr ({first_line(error)}). Write or copy it again."
    )


def _stored_draws(path: Path, group: str) -> int:
    """Return the number of draws from the shapes alone, since opening a tree loads all its labels; 0 if in doubt."""
    try:
        if path.is_dir():
            _check_zarr(path)
            import zarr

            stored: Any = zarr.open_group(path, mode="r")[group]
            return math.prod(stored[dim].shape[0] for dim in SAMPLE_DIMS if dim in stored)
        with h5netcdf.File(path, "r") as file:
            sizes = {**file.dimensions, **file[group].dimensions}
            return math.prod(sizes[dim].size for dim in SAMPLE_DIMS if dim in sizes)
    except Exception:  # opening it properly gives the message
        return 0


def read(path: Path, group: str, will_be_thinned: bool) -> Trace:
    """Load the variables from the smallest up, and leave on disk those that would pass `IN_MEMORY`."""
    count = _stored_draws(path, group)
    if not will_be_thinned or count > THINNED_AT_MOST * MOST_DRAWS:
        check_count(count, str(path))
    tree, on_disk = open_tree(path), False
    try:
        if "postmarg_format" in tree.attrs:
            raise InputError("it is a saved result, not a trace. Open it with postmarg.load.")
        if not (tree.data_vars or any("draw" in node.dims or "sample" in node.dims for node in tree.subtree)):
            raise InputError(OTHER_HDF5)
        trace, loaded = as_trace(tree, group=group), 0
        arrays = [array for dataset in trace.groups.values() for array in dataset.variables.values()]
        for array in sorted(arrays, key=lambda array: array.nbytes):
            loaded += array.nbytes
            if loaded <= IN_MEMORY or array.ndim < 3 or not set(SAMPLE_DIMS) <= set(array.dims):
                array.load()
            else:
                array.attrs[STAYS_ON_DISK] = on_disk = True
        return trace
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except MemoryError:
        raise
    except Exception as error:
        raise unreadable(path, error) from error
    finally:
        if not on_disk:
            tree.close()


def _check_zarr(folder: Path) -> None:
    """Refuse a folder that is no Zarr store, and one whose codecs would unpickle."""
    if not ((folder / "zarr.json").exists() or (folder / ".zgroup").exists()):
        raise InputError(f"{folder} is a folder, but not a Zarr store. Name the trace's files.")
    if importlib.util.find_spec("zarr") is None:
        raise InputError(f"Reading {folder} needs the zarr package. Install it with: pip install zarr")
    for parent, _, names in os.walk(folder, followlinks=True):
        for name in {"zarr.json", ".zarray"} & set(names):
            try:
                metadata = json.loads(Path(parent, name).read_text(encoding="utf-8"))
                codecs = [metadata.get(key) for key in ("codecs", "filters", "compressor")]
            except (ValueError, AttributeError) as error:
                raise unreadable(folder, error) from error
            if "pickle" in json.dumps(codecs).lower():
                raise InputError(
                    f"{Path(parent)} is stored as a pickle, which postmarg never opens. Save it as numbers."
                )
