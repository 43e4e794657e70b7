"""Write a file whole, or not at all."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from postmarg.core.errors import InputError


def check_writable(path: str | os.PathLike[str]) -> None:
    """Refuse a path that `replacing` could not write."""
    _scratch_folder(path).cleanup()


def _scratch_folder(path: str | os.PathLike[str]) -> tempfile.TemporaryDirectory[str]:
    target = Path(path).resolve()
    try:
        if target.parent.is_dir() and not target.is_dir():
            return tempfile.TemporaryDirectory(dir=target.parent, prefix=".postmarg-")
    except OSError as error:
        raise InputError(f"Cannot write {path} ({error.strerror}). Choose another folder or name.") from error
    raise InputError(f"Cannot write {path}: it must name a file in a folder that exists.")


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path with the same name, which replaces `path` only if the block succeeds."""
    target = Path(path).resolve()
    with _scratch_folder(path) as folder:
        scratch = Path(folder) / target.name
        yield scratch
        os.replace(scratch, target)
