"""Share tasks between this process and helpers on the machine's other cores. The results do not depend on how many.

Threads would gain nothing, since the work is many short NumPy calls. A helper takes a second or two to start, so this
process never waits for one: it works through the tasks itself, and hands some over once a helper is ready.
"""

import atexit
import importlib
import multiprocessing
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from numbers import Integral
from typing import Any

from postmarg.core.cluster import Task
from postmarg.core.errors import InputError

VARIABLE = "POSTMARG_WORKERS"
# Of work, for each helper that is started, and for using those that run. So only thousands of marginals start any.
SECONDS_TO_START, SECONDS_TO_USE = 8.0, 0.05
MOST_BY_DEFAULT = 8  # this process prepares every task, so more would only wait
AHEAD = 2  # tasks in flight for each helper
IDLE_SECONDS = 60  # after which a helper exits
WATCH_SECONDS = 0.5  # between looks at whether its parent is still there
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")

_POOLS: dict[int, tuple[Any, int]] = {}  # by process, since a forked child cannot use its parent's
atexit.register(_POOLS.clear)  # while loky's own modules are still there to close them


def count_workers(workers: int | None) -> int:
    """Return the number of processes to use, this one included."""
    given: Any = os.environ.get(VARIABLE) or None if workers is None else workers
    if given is None:
        import loky

        # A process that is itself one of many leaves the other cores to its siblings.
        return 1 if multiprocessing.parent_process() else min(loky.cpu_count(), MOST_BY_DEFAULT)
    count = int(given) if workers is None and given.strip().isdigit() else given
    if not isinstance(count, Integral) or count < 1:
        name = VARIABLE if workers is None else "workers"
        raise InputError(f"{name} must be a whole number of processes, 1 or more, but got {given!r}.")
    return int(count)


def shared_map(function: Callable[[Any], Any], tasks: Iterable[Any], workers: int, seconds: float) -> Iterator[Any]:
    """Yield `function(task)` for each task, in order. `seconds` is roughly what all would take on one core."""
    pool, probes = _helpers(workers - 1, seconds, getattr(function, "func", function).__module__)
    pending: deque[tuple[Future[Any], Any]] = deque()
    flying: list[Future[Any]] = []
    try:
        for task in tasks:
            flying = [future for future in flying if not future.done()]
            ready = sum(probe.done() and not probe.exception() for probe in probes)
            if len(flying) < AHEAD * ready and (future := _submitted(pool, Task(function, task))):
                flying.append(future)
                pending.append((future, task))
            else:
                pending.append((future := Future(), None))
                future.set_result(function(task))
            while pending and pending[0][0].done():
                yield _result(function, *pending.popleft())
        while pending:
            yield _result(function, *pending.popleft())
    finally:  # after Ctrl-C or an error, leave no work behind
        for future, _ in pending:
            future.cancel()


def _helpers(most: int, seconds: float, module: str) -> tuple[Any, list[Future[Any]]]:
    """Return a pool, and for each helper to use a probe that is done once it has loaded the module."""
    pool, size = _POOLS.get(os.getpid(), (None, 0))
    wanted = min(most, max(int(seconds / SECONDS_TO_START), size if seconds > SECONDS_TO_USE else 0))
    if wanted > size:
        import loky

        if pool:
            pool.shutdown(wait=False)
        try:
            pool = loky.ProcessPoolExecutor(
                wanted, timeout=IDLE_SECONDS, env=ONE_THREAD, initializer=_exit_with, initargs=(os.getpid(),)
            )
        except (OSError, NotImplementedError, ImportError):  # the system has no semaphores, so this process works alone
            _POOLS.pop(os.getpid(), None)
            return None, []
        _POOLS[os.getpid()] = pool, wanted
    return pool, [probe for _ in range(wanted) if (probe := _submitted(pool, Task(_load, module)))]


def _exit_with(parent: int) -> None:
    """Have a helper exit when its parent does. One that is killed cannot stop them, and they hold its pipes."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(WATCH_SECONDS)
        os._exit(1)

    if os.name == "posix":  # on Windows an orphan keeps its parent's number
        threading.Thread(target=watch, daemon=True).start()


def _load(module: str) -> None:
    importlib.import_module(module)


def _submitted(pool: Any, task: Task) -> Future[Any] | None:
    try:
        return pool.submit(task)
    except (RuntimeError, OSError, AssertionError):  # a helper has died, or this process may not start any
        _POOLS.pop(os.getpid(), None)
        return None


def _result(function: Callable[[Any], Any], future: Future[Any], task: Any) -> Any:
    """Do here what a helper failed at. A real fault then raises again, with its own traceback."""
    return function(task) if future.exception() else future.result()
