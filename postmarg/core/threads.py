"""Keep BLAS to one thread around small matrix products."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

_OWNER = threading.Lock()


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
