"""Write a file whole, or not at all."""

import os
import signal
import stat
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from postmarg.core.errors import InputError, first_line


def check_writable(path: str | os.PathLike[str]) -> None:
    """Refuse a path that `replacing` could not write."""
    _scratch_folder(path).cleanup()


def _scratch_folder(path: str | os.PathLike[str]) -> tempfile.TemporaryDirectory[str]:
    target = Path(path).resolve()
    try:
        # A rename would replace a read-only file, and the administrator may write to any.
        if target.is_file() and not (os.access(target, os.W_OK) and target.stat().st_mode & 0o222):
            raise InputError(f"Cannot write {path}: it is read-only. Choose another name, or change its permissions.")
        if target.parent.is_dir() and (target.is_file() or not target.exists()):
            return tempfile.TemporaryDirectory(dir=target.parent, prefix=".postmarg-")
    except OSError as error:
        raise InputError(f"Cannot write {path} ({error.strerror}). Choose another folder or name.") from error
    raise InputError(f"Cannot write {path}: it must name a file in a folder that exists.")


class WriteError(InputError, OSError):
    """A file could not be written, as on a full disk."""


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path with the same name, which replaces `path` only if the block succeeds.

    The new file gets the permissions of the old one, and its owner where that is allowed.
    """
    target = Path(path).resolve()
    with _scratch_folder(path) as folder:
        scratch = Path(folder) / target.name
        try:
            yield scratch
            with scratch.open("r+b") as file:  # some file systems report a full disk only now
                os.fsync(file.fileno())
            if target.exists():
                old = target.stat()
                with suppress(OSError, AttributeError):
                    os.chown(scratch, old.st_uid, old.st_gid)
                scratch.chmod(stat.S_IMODE(old.st_mode))
            os.replace(scratch, target)
        except OSError as error:
            kept = " The old file is unchanged." if target.exists() else ""
            cause = error.strerror or first_line(error)
            raise WriteError(
                f"Cannot write {path} ({cause}).{kept} Free some space, or choose another folder."
            ) from error


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C until the block ends. Inside xarray or HDF5 it can leave a lock held for good."""
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGINT) is None:
        yield
        return
    held: list[Any] = []
    handler = signal.signal(signal.SIGINT, lambda *received: held.append(received))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if held:
            signal.raise_signal(signal.SIGINT)
