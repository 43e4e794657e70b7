"""Keep BLAS to one thread around small matrix products."""

from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def single_threaded() -> AbstractContextManager[Any]:
    """Return a context with one BLAS thread.

    At these sizes threads cost more than they give, and they would make the last digits depend on the machine.
    """
    return _controller().limit(limits=1, user_api="blas")
