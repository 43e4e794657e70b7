"""Write a file whole, or not at all."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from postmarg.core.errors import InputError


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path with the same name, which replaces `path` only if the block succeeds."""
    target = Path(path).resolve()
    if not target.parent.is_dir() or target.is_dir():
        raise InputError(f"Cannot write {path}: it must name a file in a folder that exists.")
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".postmarg-") as folder:
        scratch = Path(folder) / target.name
        yield scratch
        os.replace(scratch, target)
