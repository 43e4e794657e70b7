"""Compile the few loops whose arrays are too small for NumPy's cost per call."""

import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])
_COMPILED: list[Any] = []


def compiled(function: Function) -> Function:
    """Compile on first use, cached on disk if there is anywhere to write."""
    if numba.config.DISABLE_JIT:
        return function
    # Sums may be regrouped, which lets them use vector instructions. NaN and infinity keep their meaning.
    options: dict[str, Any] = {"error_model": "numpy", "nogil": True, "fastmath": {"reassoc", "contract"}}
    try:
        loop = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # a read-only installation, with no home folder either
        loop = numba.njit(**options)(function)
    if save := getattr(getattr(loop, "_cache", None), "save_overload", None):  # Numba has no public hook for this
        loop._cache.save_overload = partial(_if_there_is_room, save)
    _COMPILED.append(loop)
    return cast(Function, loop)


def _if_there_is_room(save: Callable[..., None], *arguments: Any) -> None:
    with suppress(OSError):  # a full disk costs only the cache
        save(*arguments)


def must_compile() -> bool:
    """Say whether none of the loops has been compiled yet, in this process or into the cache."""
    pattern = f"*.py{sys.version_info.major}{sys.version_info.minor}*.nbi"
    folders = {loop.stats.cache_path for loop in _COMPILED} - {None}
    is_cached = any(any(Path(own).glob(pattern)) for own in folders)
    return bool(_COMPILED) and not is_cached and not any(loop.signatures for loop in _COMPILED)
