"""Variables too large for memory.

A trace is stored draw by draw, and estimated variable by variable. So on first use a large
variable is copied once, a block at a time, to a temporary file in which each column is contiguous.
"""

import itertools
import math
import tempfile
import weakref
from functools import cached_property
from typing import IO, Any

import numpy as np
import xarray as xr

from postmarg.core.errors import InputError, first_line
from postmarg.core.types import Array

BLOCK = 2**25  # bytes read at a time, unless the file's own chunks are larger


class Spilled:
    """A table over an array on disk that is shaped (chain, draw, ...). `rows` keeps only some draws."""

    def __init__(self, array: xr.DataArray, rows: Array | None = None, whole: "Spilled | None" = None) -> None:
        self.array, self.rows, self.whole, self.dtype = array, rows, whole, array.dtype
        self.stored = array.shape[0] * array.shape[1]
        self.shape = (self.stored if rows is None else len(rows), math.prod(array.shape[2:]))

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[:, :], dtype=dtype)

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, tuple):
            return Spilled(
                self.array, (np.arange(self.stored) if self.rows is None else self.rows)[key], self.whole or self
            )
        columns, file = np.arange(self.shape[1])[key[1]], (self.whole or self).file
        out = np.empty((len(columns), self.stored), dtype=self.dtype)
        for column, row in zip(columns, out, strict=True):
            file.seek(int(column) * row.nbytes)
            file.readinto(row)  # type: ignore[attr-defined]
        return out.T if self.rows is None else out[:, self.rows].T

    @cached_property
    def file(self) -> IO[bytes]:
        """The temporary copy, which disappears with this object."""
        file = tempfile.TemporaryFile(prefix="postmarg-")  # noqa: SIM115
        weakref.finalize(self, file.close)
        chains, draws, *own = self.array.shape
        inner, (chain_step, draw_step, own_step) = math.prod(own[1:]), self._steps()
        for chain, draw, first in itertools.product(
            range(0, chains, chain_step), range(0, draws, draw_step), range(0, own[0] if own else 1, own_step)
        ):
            where = (slice(chain, chain + chain_step), slice(draw, draw + draw_step), slice(first, first + own_step))
            try:
                block = self.array.variable[where[: self.array.ndim]].to_numpy()
            except Exception as error:  # each backend has its own kinds
                raise InputError(
                    f"{self.array.name!r} cannot be read ({first_line(error)}). Copy the trace again."
                ) from error
            for offset, part in enumerate(block.reshape(*block.shape[:2], -1)):
                for column, values in enumerate(np.ascontiguousarray(part.T), start=first * inner):
                    file.seek((column * self.stored + (chain + offset) * draws + draw) * self.dtype.itemsize)
                    file.write(values.data)
        return file

    def _steps(self) -> list[int]:
        """Return how many chains, draws and leading elements to read at once: whole chunks, so each is decoded once."""
        sizes = [*self.array.shape, 1][:3]
        chunks = self.array.encoding.get("preferred_chunks", {})
        steps = [min(chunks.get(dim, 1), size) for dim, size in zip([*self.array.dims, None], sizes, strict=False)]
        room = BLOCK // (self.dtype.itemsize * math.prod(self.array.shape[3:]))
        # A few thousand draws make each write long enough; the rest of the room goes to columns.
        for axis, most in ((1, 2048), (2, sizes[2]), (1, sizes[1])):
            steps[axis] *= max(min(room // math.prod(steps), -(-min(most, sizes[axis]) // steps[axis])), 1)
        return steps
