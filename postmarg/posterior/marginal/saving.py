"""Write a result to disk. The formats are described in docs/command-line.md."""

import csv
import io
import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import xarray as xr

from postmarg import labels
from postmarg.core.errors import InputError
from postmarg.core.files import replacing, uninterrupted
from postmarg.core.types import Array
from postmarg.posterior.density.stored import ArrayWriter, Entry
from postmarg.posterior.inputs.selection import Selection
from postmarg.posterior.marginal.marginal import Marginal
from postmarg.version import __version__

# Format 2 adds cautions, the period of an angle, guessed bounds, local errors and typed labels.
# Format 3 adds the moments, and the method "conditional".
FORMAT = 3
WITH_WALLS = 4  # that of pairs with a wall across a plane, which a reader of format 3 would take for absent
STATE = "postmarg_state"


class Result(Protocol):
    """What is saved of `Marginals`."""

    @property
    def marginals(self) -> Mapping[str, Marginal]:
        """The marginals by label."""

    @property
    def skipped(self) -> Mapping[str, str]:
        """The labels that have no density, each with the reason."""

    @property
    def selections(self) -> tuple[Selection, ...]:
        """The variables, with their dims and coords."""

    @property
    def cautions(self) -> tuple[str, ...]:
        """The notes about the run as a whole."""

    @property
    def source(self) -> str:
        """What was read."""

    @property
    def data(self) -> Any:
        """The rows at which predictions were made, or None."""

    def to_xarray(self) -> xr.Dataset:
        """Return the curves."""


class Storable(Protocol):
    """What is saved of a `Pair`."""

    def stored(self, arrays: ArrayWriter) -> Entry:
        """Return its entries."""


class JointResult(Protocol):
    """What is saved of `Pairs`."""

    @property
    def pairs(self) -> Mapping[tuple[str, str], Storable]:
        """The pairs by their labels."""

    @property
    def marginals(self) -> Result:
        """The marginals."""

    @property
    def skipped(self) -> Mapping[tuple[str, str], str]:
        """The pairs that have no density, each with the reason."""

    def to_xarray(self) -> xr.Dataset:
        """Return the grids."""


def check_suffix(path: Path) -> str:
    """Return the suffix of an output path, refusing one that names no format."""
    if path.suffix.lower() not in WRITERS:
        *others, last = WRITERS
        raise InputError(f"Cannot tell the format of {path}. End the name in {', '.join(others)} or {last}.")
    return path.suffix.lower()


def save(result: Result, path: str | os.PathLike[str]) -> None:
    """Write a result whole, or leave what was there."""
    write = WRITERS[check_suffix(Path(path))]
    with replacing(path) as scratch:
        write(result, scratch)


def check_pairs_suffix(path: Path) -> str:
    """Return the suffix of an output path for pairs."""
    if path.suffix.lower() not in (".nc", ".csv"):
        raise InputError(f"Cannot tell the format of {path}. End the name in .nc or .csv.")
    return path.suffix.lower()


def save_pairs(result: JointResult, path: str | os.PathLike[str]) -> None:
    """Write pairs whole, or leave what was there."""
    suffix, grids = check_pairs_suffix(Path(path)), result.to_xarray()
    with replacing(path) as scratch:
        if suffix == ".csv":
            table = grids.to_dataframe()[["x_label", "y_label", "x", "y", "density", "stderr", "method", "reliable"]]
            table.assign(**{name: table[name].map(_as_text) for name in ("x_label", "y_label")}).to_csv(
                scratch, index=False
            )
            return
        writer = ArrayWriter()
        index = _index(result.marginals, writer)
        index["pairs"] = [pair.stored(writer) for pair in result.pairs.values()]
        index["skipped_pairs"] = [[*labels, reason] for labels, reason in result.skipped.items()]
        has_walls = any(entry["plane"]["has_walls"] for entry in index["pairs"])
        _write_state(grids, index, writer, scratch, WITH_WALLS if has_walls else FORMAT)


def _write_netcdf(result: Result, path: Path) -> None:
    writer = ArrayWriter()
    _write_state(result.to_xarray(), _index(result, writer), writer, path, FORMAT)


def _index(result: Result, writer: ArrayWriter) -> Entry:
    return {
        "marginals": [marginal.stored(writer) for marginal in result.marginals.values()],
        "skipped": dict(result.skipped),
        "cautions": result.cautions,
        "source": result.source,
        "data": None if result.data is None else labels.frame_to_json(result.data),
        "variables": [
            {
                "name": s.name,
                "labels": s.labels,
                "elements": s.elements.tolist(),
                "is_added": s.is_added,
                "coords": {dim: labels.to_json(axis) for dim, axis in s.coords.items()},
            }
            for s in result.selections
        ],
    }


def _write_state(curves: xr.Dataset, index: Entry, writer: ArrayWriter, path: Path, version: int) -> None:
    arrays = writer.pools()
    arrays["index"] = np.frombuffer(json.dumps(index).encode(), dtype=np.uint8)
    curves = _storable(curves)
    curves.attrs |= {"postmarg_format": version, "postmarg_version": __version__}
    state = xr.Dataset({name: (f"{name}_offset", array) for name, array in arrays.items()})
    checksums = {name: {"fletcher32": True} for name in arrays if arrays[name].size}
    # HDF5 does not survive a failed write, so it builds the file in memory.
    image: Any = io.BytesIO()
    with uninterrupted():
        curves.to_netcdf(image, engine="h5netcdf")
        state.to_netcdf(image, mode="a", group=STATE, engine="h5netcdf", encoding=checksums)
    path.write_bytes(image.getvalue())


def _storable(curves: xr.Dataset) -> xr.Dataset:
    """Return the curves with the names and labels that netCDF can hold. The state keeps the true ones."""
    taken, renamed = {*curves.variables, *curves.dims, STATE}, {}
    for name in (*curves.variables, *curves.dims):
        # HDF5 reads a slash as a folder, and a dot as the current one.
        safe = str(name).replace("/", "÷").replace("\0", " ")
        if name not in renamed and (safe != name or name in ("", ".", STATE)):
            while safe in taken:
                safe += "_"
            renamed[name] = safe
            taken.add(safe)
    variables = {
        renamed.get(name, name): xr.Variable([renamed.get(dim, dim) for dim in variable.dims], _plain(variable))
        for name, variable in curves.variables.items()
    }
    stored = xr.Dataset(variables, attrs=curves.attrs)
    # netCDF lists coordinates with spaces between them, so one with a space in its name stays a plain variable.
    return stored.set_coords([renamed.get(name, name) for name in curves.coords if " " not in str(name)])


def _plain(variable: xr.Variable) -> Array:
    values = variable.to_numpy()
    if values.dtype.kind in "biufUmM":
        return values
    return np.array([str(value) for value in values.ravel()]).reshape(values.shape)


def _as_text(cell: str) -> str:
    """Keep a spreadsheet from reading a cell as a formula."""
    return "'" + cell if cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def _write_csv(result: Result, path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["variable", "x", "density", "stderr", "method", "reliable"])
        for label, marginal in result.marginals.items():
            writer.writerows(
                [_as_text(label), *row, marginal.method, marginal.reliable] for row in marginal.table().T.tolist()
            )


def _write_json(result: Result, path: Path) -> None:
    def entry(marginal: Marginal) -> dict[str, Any]:
        columns = [[value if math.isfinite(value) else None for value in row] for row in marginal.table().tolist()]
        facts = {"method": marginal.method, "reliable": marginal.reliable, "notes": marginal.notes}
        return facts | dict(zip(("x", "density", "stderr"), columns, strict=True))

    content = {
        "postmarg_format": FORMAT,
        "marginals": {k: entry(m) for k, m in result.marginals.items()},
        "skipped": dict(result.skipped),
        "cautions": result.cautions,
        "source": result.source,
    }
    path.write_text(json.dumps(content, allow_nan=False), encoding="utf-8")


WRITERS = {".nc": _write_netcdf, ".csv": _write_csv, ".json": _write_json}
