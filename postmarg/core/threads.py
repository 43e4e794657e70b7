"""Keep BLAS to one thread, and share large array work with a second thread in parts that never change."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import TypeVar

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

_OWNER = threading.Lock()
_CORES = ContextVar("cores", default=1)
Part = TypeVar("Part")
Result = TypeVar("Result")


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def single_threaded() -> Iterator[None]:
    """Run a block with one BLAS thread.

    At these sizes threads cost more than they give, and they would make the last digits depend on the machine.
    The limit belongs to the whole process. So a call that finds it set by another leaves it alone: it would
    otherwise take that limit for the user's own, and put it back for good.
    """
    if not _OWNER.acquire(blocking=False):
        yield
        return
    try:
        with _controller().limit(limits=1, user_api="blas"):
            yield
    finally:
        _OWNER.release()


@contextmanager
def with_cores(count: int) -> Iterator[None]:
    """Let `side_by_side` use so many threads within a block."""
    token = _CORES.set(count)
    try:
        yield
    finally:
        _CORES.reset(token)


def side_by_side(function: Callable[[Part], Result], parts: Sequence[Part]) -> list[Result]:
    """Return `function(part)` for each part. The parts are fixed, so the results do not depend on the threads."""
    if min(_CORES.get(), len(parts)) < 2:
        return list(map(function, parts))
    errors = np.geterr()

    def run(part: Part) -> Result:
        with np.errstate(**errors):
            return function(part)

    with ThreadPoolExecutor(min(_CORES.get(), len(parts))) as pool:
        return list(pool.map(run, parts))
