"""A CmdStan executable.

Its `log_prob` method gives the gradients, but not the coordinates that they refer to. Only a diagnostic file holds
those. So the sampler is asked for a single step from each of a few draws, which shows how the two scales are related.
"""

import json
import os
import subprocess
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from postmarg.adapters.stan.agreement import rounding_of
from postmarg.adapters.stan.compiled import Points, Values
from postmarg.core.errors import InputError, first_line
from postmarg.core.types import Array

CHAINS_AT_ONCE = 80  # each holds two files open, and macOS allows 256
SAID = 6  # the last lines of Stan's own message
EXACT, FULL = "sig_figs=17", 1e-14  # and the rounding that it should leave
# Not every version of CmdStan can run several chains that do not adapt.
ONE_STEP = "sample num_warmup=1 save_warmup=1 num_samples=0 algorithm=hmc engine=nuts max_depth=1"
WALK = (
    "sample num_warmup=0 num_samples={} adapt engaged=0 algorithm=hmc engine=nuts max_depth=1 metric_file=metric.json"
)

FAILED = "{} failed, with status {}. Stan said:\n{}\n{}"
CHECK = "Pass the executable that was sampled as model=, and its data as data=."
TOO_OLD = "Build it again with CmdStan 2.33 or later."
FEW_DIGITS = "{} is too old: it writes only six digits to its diagnostic files. " + TOO_OLD
NOT_CMDSTAN = "{} did not write what CmdStan does ({}). Pass the executable that was sampled as model=."


@dataclass(frozen=True)
class Executable:
    """Implements `Compiled`. `data` is a file, the text of one, or None; and `seed` is that of the transformed data."""

    path: Path
    data: Path | str | None
    seed: int | None

    @classmethod
    def at(cls, path: Any, data: Any, seed: int | None) -> "Executable":
        """Check what the caller passed. A bare name means a file here, and is never looked up on the PATH."""
        own = Path(path).expanduser().absolute()
        own = next(filter(Path.is_file, (own, Path(f"{own}.exe"))), own)
        if not own.is_file():
            raise InputError(
                f"There is no file {str(path)!r}. As a path, model must be a Stan executable or a .stan program."
            )
        if own.suffix in (".so", ".dll", ".dylib"):
            raise InputError(f"{path} is a library. For BridgeStan, pass model=bridgestan.StanModel(library, data).")
        if isinstance(data, Mapping):
            return cls(own, _as_json(data), seed)
        if not isinstance(data, str | os.PathLike | None):
            raise InputError(f"data must be a dict, or the path of a file, but got a {type(data).__name__}.")
        if data is not None and not os.path.isfile(os.path.expanduser(data)):
            raise InputError(f"There is no data file {str(data)[:200]!r}. Check the path, or pass a dict.")
        return cls(own, None if data is None else Path(data).expanduser().absolute(), seed)

    def near(self, starts: Values) -> Points:
        """Return the point after one leapfrog step from each start."""
        count, found = len(next(iter(starts.values()))), []
        for rows in np.array_split(np.arange(count), -(-count // CHAINS_AT_ONCE)):
            endings = [f"_{chain + 1}" for chain in range(len(rows))] if len(rows) > 1 else [""]
            with self._folder() as folder:
                for row, ending in zip(rows.tolist(), endings, strict=True):
                    (folder / f"init{ending}.json").write_text(_start(starts, row))
                self._sample(folder, f"{ONE_STEP} num_chains={len(rows)}")
                found += [self._points(folder, ending) for ending in endings]
        coordinates, columns = np.vstack([own.coordinates for own in found]), np.vstack([own.columns for own in found])
        if count > 1 and rounding_of(coordinates) > FULL:
            raise InputError(FEW_DIGITS.format(self.path))
        return Points(found[0].coordinate_names, found[0].column_names, coordinates, columns)

    def around(self, start: Values, steps: Array, count: int) -> Points:
        """Return a chain whose steps are so small that it accepts them all."""
        with self._folder() as folder:
            (folder / "init.json").write_text(_start(start, 0))
            (folder / "metric.json").write_text(_as_json({"inv_metric": steps**2}))
            self._sample(folder, WALK.format(count))
            return self._points(folder, "")

    def evaluate(self, names: Sequence[str], rows: Array) -> Array:
        """Return the log density and its gradient."""
        with self._folder() as folder:
            with (folder / "draws.csv").open("w") as file:
                file.write(",".join(names) + "\n")
                file.writelines(",".join(map(repr, row.tolist())) + "\n" for row in rows)
            self._run(folder, "log_prob constrained_params=draws.csv jacobian=1", "")
            table = self._read(folder / "output.csv")[1]
        if len(table) != len(rows):
            raise InputError(NOT_CMDSTAN.format(self.path, f"{len(table)} gradients for {len(rows)} draws"))
        return table

    @contextmanager
    def _folder(self) -> Iterator[Path]:
        with tempfile.TemporaryDirectory(prefix="postmarg-") as name:
            if isinstance(self.data, str):
                Path(name, "data.json").write_text(self.data)
            yield Path(name)

    def _sample(self, folder: Path, method: str) -> None:
        self._run(folder, f"{method} init=init.json", "diagnostic_file=diagnostic.csv")

    def _run(self, folder: Path, method: str, output: str) -> None:
        data = [] if self.data is None else ["data", f"file={'data.json' if isinstance(self.data, str) else self.data}"]
        rest = f"random seed={self.seed or 0} output file=output.csv refresh=0 {EXACT} {output}"
        try:
            done = subprocess.run(
                [self.path, *method.split(), *data, *rest.split()],
                cwd=folder,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                text=True,
                errors="replace",
                check=False,
            )
        except OSError as error:
            raise InputError(
                f"Cannot run {self.path} ({error.strerror}). Pass an executable that CmdStan built on this system."
            ) from error
        if done.returncode:
            lines = [line.strip() for line in (done.stderr.strip() or done.stdout).splitlines() if line.strip()]
            said = "\n".join(f"    {line}" for line in list(dict.fromkeys(lines))[-SAID:])
            remedy = TOO_OLD if "mistyped or misplaced" in done.stderr + done.stdout else CHECK
            raise InputError(FAILED.format(self.path, done.returncode, said or "    (nothing)", remedy))

    def _points(self, folder: Path, ending: str) -> Points:
        (names, columns), (hidden, state) = (
            self._read(folder / f"{own}{ending}.csv") for own in ("output", "diagnostic")
        )
        first = sum(name.endswith("__") for name in names)
        own = slice(first, first + (len(hidden) - first) // 3)  # momenta and gradients follow
        return Points(hidden[own], names[first:], state[:, own], columns[:, first:])

    def _read(self, path: Path) -> tuple[list[str], Array]:
        try:
            header, first, *rest = (line for line in path.read_text().splitlines() if line and line[0] != "#")
            return header.split(","), np.loadtxt([first, *rest], delimiter=",", ndmin=2)
        except (OSError, ValueError) as error:
            cause = "no output" if isinstance(error, OSError) else first_line(error)
            raise InputError(NOT_CMDSTAN.format(self.path, cause)) from error


def _start(values: Values, row: int) -> str:
    """Return one point as initial values. The parts of tuples and complex numbers are left for Stan to choose."""
    return _as_json({name: own[row] for name, own in values.items() if name.isidentifier()})


def _as_json(values: Mapping[str, Any]) -> str:
    def plain(value: Any) -> Any:
        if isinstance(value, tuple):
            value = dict(enumerate(value, 1))
        if isinstance(value, Mapping):
            return {str(name): plain(own) for name, own in value.items()}
        if isinstance(value, list) and value and isinstance(value[0], list | tuple | Mapping):
            return list(map(plain, value))
        if (array := np.asarray(value)).dtype.kind == "c":
            array = np.stack([array.real, array.imag], axis=-1)
        return (array.astype(int) if array.dtype.kind == "b" else array).tolist()

    try:
        return json.dumps(plain(values))
    except (TypeError, ValueError) as error:
        raise InputError(f"data must hold numbers and arrays of them ({first_line(error)}).") from error
