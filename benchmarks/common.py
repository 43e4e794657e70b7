"""Timing and printing that the benchmarks share."""

import platform
import time
from importlib.metadata import version


def environment(*packages):
    """Describe the software that a figure was measured with."""
    return ", ".join([f"Python {platform.python_version()}", *(f"{name} {version(name)}" for name in packages)])


def rounded(number):
    """Keep two significant digits."""
    return f"{float(f'{number:.2g}'):,.0f}" if number >= 10 else f"{number:.2g}"


def timed(function, *arguments, repeat=1, **keywords):
    """Return a call's result, and the shortest of `repeat` wall times."""
    seconds = []
    for _ in range(repeat):
        start = time.perf_counter()
        result = function(*arguments, **keywords)
        seconds.append(time.perf_counter() - start)
    return result, min(seconds)
