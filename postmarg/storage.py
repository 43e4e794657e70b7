"""Results on disk. The formats are described in docs/command-line.md."""

import csv
import json
import math
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from postmarg import __version__, labels
from postmarg.adapters.files.reading import open_tree, unreadable
from postmarg.core.errors import InputError
from postmarg.core.files import replacing
from postmarg.core.support import TURN, Support
from postmarg.core.types import Array
from postmarg.posterior.density.curve import Curve
from postmarg.posterior.density.published import Published
from postmarg.posterior.density.scale import Scale
from postmarg.posterior.density.spline import LogSpline
from postmarg.posterior.inputs.selection import Selection
from postmarg.posterior.results.marginal import Marginal
from postmarg.posterior.results.marginals import Marginals

# Format 2 adds cautions, the period of an angle, guessed bounds, local errors and typed labels.
FORMAT = 2
READABLE = (1, 2)
STATE = "postmarg_state"


def check_suffix(path: Path) -> str:
    """Return the suffix of an output path, refusing one that names no format."""
    if path.suffix.lower() not in (".nc", ".csv", ".json"):
        raise InputError(f"Cannot tell the format of {path}. End the name in .nc, .csv or .json.")
    return path.suffix.lower()


def save(result: Marginals, path: str | os.PathLike[str]) -> None:
    """Write a result whole, or leave what was there."""
    write = {".nc": _write_netcdf, ".csv": _write_csv, ".json": _write_json}[check_suffix(Path(path))]
    with replacing(path) as scratch:
        write(result, scratch)


def load(path: str | os.PathLike[str]) -> Marginals:
    """Reopen a result that was saved as .nc. It answers exactly as it did before."""
    path = Path(path)
    if not path.is_file() or path.suffix.lower() in (".csv", ".json"):
        raise InputError(f"{path} is not a .nc file that exists. Only a result saved as .nc can be reopened.")
    with open_tree(path) as tree:
        version = tree.attrs.get("postmarg_format")
        if version is None:
            raise InputError(f"{path} is not a saved result. To estimate from a trace, use postmarg.marginals.")
        if version not in READABLE:
            raise InputError(
                f"{path} has format {version}, and this postmarg reads up to {READABLE[-1]}. Upgrade postmarg."
            )
        try:
            state = {str(name): array.to_numpy() for name, array in tree[STATE].data_vars.items()}
            return _result(json.loads(state["index"].tobytes()), state)
        except (OSError, KeyError, ValueError) as error:
            raise unreadable(path, error) from error


def _write_netcdf(result: Marginals, path: Path) -> None:
    pools: dict[str, list[Array]] = {"float64": [np.empty(0)], "float32": [np.empty(0, np.float32)]}
    sizes = dict.fromkeys(pools, 0)
    places: dict[int, tuple[Array, list[Any]]] = {}

    def put(array: Array) -> list[Any]:
        """Append an array to its pool once, and return its place: pool, offset and shape."""
        if id(array) not in places:
            pool = "float32" if array.dtype == np.float32 else "float64"
            places[id(array)] = array, [pool, sizes[pool], array.shape]
            pools[pool].append(array.ravel())
            sizes[pool] += array.size
        return places[id(array)][1]

    index = {
        "marginals": [_describe(marginal, put) for marginal in result.values()],
        "skipped": dict(result.skipped),
        "cautions": result.cautions,
        "variables": [
            {
                "name": s.name,
                "labels": s.labels,
                "elements": s.elements.tolist(),
                "coords": {dim: labels.to_json(axis) for dim, axis in s.coords.items()},
            }
            for s in result.selections
        ],
    }
    arrays = {name: np.concatenate(parts) for name, parts in pools.items()}
    arrays["index"] = np.frombuffer(json.dumps(index).encode(), dtype=np.uint8)
    curves = _storable(result.to_xarray())
    curves.attrs |= {"postmarg_format": FORMAT, "postmarg_version": __version__}
    curves.to_netcdf(path, engine="h5netcdf")
    state = xr.Dataset({name: (f"{name}_offset", array) for name, array in arrays.items()})
    state.to_netcdf(
        path,
        mode="a",
        group=STATE,
        engine="h5netcdf",
        encoding={name: {"fletcher32": True} for name in arrays if arrays[name].size},
    )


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
    return stored.set_coords([renamed.get(name, name) for name in curves.coords])


def _plain(variable: xr.Variable) -> Array:
    values = variable.to_numpy()
    if values.dtype.kind in "biufUmM":
        return values
    return np.array([str(value) for value in values.ravel()]).reshape(values.shape)


def _describe(marginal: Marginal, put: Any) -> dict[str, Any]:
    density, scale = marginal.density, marginal.density.scale
    if isinstance(density, Published):
        own = {"shift": density.shift, "u": put(density.u), "score": put(density.score)}
    else:
        arrays = {"knots": density.log_q.knots, "cubics": density.log_q.cubics, "ratio": density.ratio}
        arrays |= {"noise": density.noise, "seen": density.seen}
        arrays |= {} if density.local_error is None else {"local_error": density.local_error}
        own = {"closed": list(map(bool, density.closed))} | {name: put(array) for name, array in arrays.items()}
    return own | {
        "label": marginal.label,
        "method": marginal.method,
        "reliable": marginal.reliable,
        "notes": marginal.notes,
        "wraps_at": marginal.wraps_at,
        "period": marginal.period,
        "guessed_bounds": marginal.guessed_bounds,
        "scores": None if marginal.scores is None else put(marginal.scores),
        "draws": put(marginal.draws),
        "weights": put(marginal.weights),
        "support": [scale.support.lower, scale.support.upper],
        "opened": [scale.opened.lower, scale.opened.upper],
        "scale": [scale.centre, scale.spread, scale.squash],
    }


def _result(index: dict[str, Any], pools: dict[str, Array]) -> Marginals:
    def get(place: list[Any]) -> Array:
        pool, offset, shape = place
        return pools[pool][offset : offset + math.prod(shape)].reshape(shape)

    marginals, cautions = {}, tuple(index.get("cautions", ()))
    for entry in index["marginals"]:
        scale, weights = (
            Scale(Support(*entry["support"]), Support(*entry["opened"]), *entry["scale"]),
            get(entry["weights"]),
        )
        density: Curve | Published
        if "shift" in entry:
            density = Published(scale, get(entry["u"]), get(entry["score"]), weights, entry["shift"])
        else:
            log_q, (below, above) = LogSpline(get(entry["knots"]), get(entry["cubics"])), entry["closed"]
            density = Curve(scale, log_q, get(entry["ratio"]), get(entry["noise"]), get(entry["seen"]), (below, above))
            density = replace(density, local_error=get(entry["local_error"])) if "local_error" in entry else density
        facts = (entry["label"], entry["method"], entry["reliable"], tuple(entry["notes"]))
        marginals[entry["label"]] = Marginal(
            *facts,
            density,
            get(entry["draws"]),
            weights,
            entry["wraps_at"],
            entry["scores"] and get(entry["scores"]),
            period=entry.get("period", TURN),
            guessed_bounds=tuple(entry.get("guessed_bounds", (False, False))),
            cautions=cautions,
        )
    selections = tuple(
        Selection(
            entry["name"],
            {dim: labels.from_json(*axis) for dim, axis in entry["coords"].items()},
            np.array(entry["elements"], dtype=np.intp),
            tuple(entry["labels"]),
        )
        for entry in index["variables"]
    )
    return Marginals(marginals, index["skipped"], selections, cautions)


def _as_text(cell: str) -> str:
    """Keep a spreadsheet from reading a cell as a formula."""
    return "'" + cell if cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def _write_csv(result: Marginals, path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["variable", "x", "density", "stderr", "method", "reliable"])
        for label, marginal in result.items():
            writer.writerows(
                [_as_text(label), *row, marginal.method, marginal.reliable] for row in marginal.table().T.tolist()
            )


def _write_json(result: Marginals, path: Path) -> None:
    def entry(marginal: Marginal) -> dict[str, Any]:
        columns = [[value if math.isfinite(value) else None for value in row] for row in marginal.table().tolist()]
        facts = {"method": marginal.method, "reliable": marginal.reliable, "notes": marginal.notes}
        return facts | dict(zip(("x", "density", "stderr"), columns, strict=True))

    content = {
        "postmarg_format": FORMAT,
        "marginals": {k: entry(m) for k, m in result.items()},
        "skipped": dict(result.skipped),
        "cautions": result.cautions,
    }
    path.write_text(json.dumps(content, allow_nan=False), encoding="utf-8")
