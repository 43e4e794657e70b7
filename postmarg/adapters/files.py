"""Traces on disk. Nothing here runs code or unpickles."""

import importlib.util
import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from postmarg.adapters import csv_text, frames, stan
from postmarg.adapters.trace import SAMPLE_DIMS, STAYS_ON_DISK, Trace, as_trace
from postmarg.core.errors import InputError, first_line

IN_MEMORY = 2**27  # bytes of a file that are loaded whole
HDF5 = b"\x89HDF"


def read(given: Sequence[str | os.PathLike[str]]) -> Trace:
    """Read one .nc or .zarr trace, or the CSV files of one run."""
    paths = [Path(path) for path in given]
    for path in paths:
        if not path.exists():
            raise InputError(f"{path} does not exist. Check the path.")
        if path.suffix.lower() in (".pkl", ".pickle", ".npy", ".npz", ".joblib"):
            raise InputError(f"{path} may hold a pickle, which postmarg never opens. Save the trace as .nc or .csv.")
    trees = [path for path in paths if path.is_dir() or path.suffix.lower() == ".nc" or _starts_with(path, HDF5)]
    if trees:
        if len(paths) > 1:
            raise InputError(f"{trees[0]} is a whole trace, so it cannot be joined to other files. Pass it alone.")
        return _read_tree(trees[0])

    texts = [(path, csv_text.decode(path)) for path in paths]
    if all(stan.is_stan_csv(text) for _, text in texts):
        return stan.read(texts)
    if any(stan.is_stan_csv(text) for _, text in texts):
        raise InputError("Some of these files are CmdStan's and some are not. Pass the files of one run.")
    return frames.from_frame(_joined([(path, csv_text.parse(path, text)) for path, text in texts]), str(paths[0]))


def _starts_with(path: Path, signature: bytes) -> bool:
    with path.open("rb") as file:
        return file.read(len(signature)) == signature


def _joined(tables: list[tuple[Path, pd.DataFrame]]) -> pd.DataFrame:
    """Stack several files, each as chains of its own."""
    if len(tables) == 1:
        return tables[0][1]
    parts, chains = [], 0
    for path, frame in tables:
        if set(frame) != set(tables[0][1]):
            raise InputError(f"{path} and {tables[0][0]} have different columns. Pass the files of one run.")
        column = next((name for name in frame if name.casefold() in frames.CHAIN), "chain")
        own = pd.factorize(frame[column], sort=True)[0] if column in frame else 0
        parts.append(frame.assign(**{column: chains + own}))
        chains = parts[-1][column].max() + 1
    return pd.concat(parts, ignore_index=True)


def open_tree(path: Path) -> xr.DataTree:
    """Open a netCDF file or a Zarr folder, turning any failure into a message."""
    options: dict[str, Any] = {"engine": "h5netcdf"}
    if path.is_dir():
        _check_zarr(path)
        options = {"engine": "zarr", "consolidated": False, "chunks": None}
    try:
        return xr.open_datatree(path, cache=False, **options)
    except Exception as error:  # each backend has its own kinds
        raise unreadable(path, error) from error


def unreadable(path: Path, error: Exception) -> InputError:
    """Return the error for a file that cannot be read."""
    return InputError(
        f"{path} is truncated, damaged or not netCDF-4 or Zarr ({first_line(error)}). Write or copy it again."
    )


def _read_tree(path: Path) -> Trace:
    """Load the variables from the smallest up, and leave on disk those that would pass `IN_MEMORY`."""
    tree, on_disk = open_tree(path), False
    try:
        if "postmarg_format" in tree.attrs:
            raise InputError("it is a saved result, not a trace. Open it with postmarg.load.")
        trace, loaded = as_trace(tree), 0
        arrays = [array for group in trace.groups.values() for array in group.variables.values()]
        for array in sorted(arrays, key=lambda array: array.nbytes):
            loaded += array.nbytes
            if loaded <= IN_MEMORY or array.ndim < 3 or not set(SAMPLE_DIMS) <= set(array.dims):
                array.load()
            else:
                array.attrs[STAYS_ON_DISK] = on_disk = True
        return trace
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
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
