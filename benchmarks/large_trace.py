"""A 4 GB Zarr trace under a 1 GB cap on the process's data memory. Linux only; it needs 9 GB of temporary disk.

python -m benchmarks.large_trace
"""

import os
import resource
import subprocess
import sys
import tempfile
import time

import numpy as np

CHAINS, DRAWS, VARIABLES, CAP = 4, 25_000, 2500, 10**9


def write(path):
    """Write independent logistic variables a block at a time, in chunks that each span 500 of them."""
    import zarr

    root, rng = zarr.open_group(path, mode="w"), np.random.default_rng(0)
    layout = {"shape": (CHAINS, DRAWS, VARIABLES), "chunks": (1, 2500, 500), "dtype": "f8", "compressors": None}
    names = ["chain", "draw", "element"]
    values, gradients = (
        root.create_group(g).create_array("x", dimension_names=names, **layout) for g in ("posterior", "gradients")
    )
    for chain in range(CHAINS):
        for start in range(0, DRAWS, 2500):
            x = rng.logistic(size=(2500, VARIABLES))
            values[chain, start : start + 2500], gradients[chain, start : start + 2500] = x, -np.tanh(x / 2)


def estimate(path):
    resource.setrlimit(resource.RLIMIT_DATA, (CAP, CAP))
    import postmarg

    start = time.perf_counter()
    result = postmarg.marginals(path)
    z = [(e.value - 0.25) / e.stderr for e in (marginal.pdf(0) for marginal in result.values())]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    size, seconds = 16e-9 * CHAINS * DRAWS * VARIABLES, time.perf_counter() - start
    print(f"{len(result):,} marginals of a {size:.1f} GB trace in {seconds:.0f} s.")
    print(f"Peak resident memory {peak / 1e6:.0f} MB. The band at 0 covers {np.mean(np.abs(z) < 2.04):.0%}.")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        estimate(sys.argv[1])
    else:
        with tempfile.TemporaryDirectory() as folder:
            write(store := f"{folder}/trace.zarr")
            # Idle threads reserve memory that would count against the cap.
            few_threads = {"OPENBLAS_NUM_THREADS": "1", "MALLOC_ARENA_MAX": "2"}
            subprocess.run(
                [sys.executable, "-m", "benchmarks.large_trace", store], env=os.environ | few_threads, check=True
            )
