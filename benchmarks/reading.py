"""A million rows in each text layout, beside pandas.read_csv on the same file.

python -m benchmarks.reading
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import environment, timed
from postmarg.adapters.formats import reading

ROWS, NAMES, REPEATS = 1_000_000, [f"m--p{j}" for j in range(6)], 3
LAYOUTS = {
    "CSV": ("draws.csv", ",".join([*NAMES, "u", "v"]), ",", {}),
    "GetDist": ("run.txt", "", " ", {"sep": r"\s+", "header": None}),
    "CosmoSIS": ("chain.txt", "#" + "\t".join([*NAMES, "prior", "post"]) + "\n#sampler=metropolis", "\t", {}),
    "BEAST": ("run.log", "\t".join(["Sample", "posterior", *NAMES]), "\t", {"sep": "\t"}),
}


def main():
    table = np.random.default_rng(0).normal(size=(ROWS, 8)) + 9
    print(f"{environment('pandas')}\n\n| Layout | Seconds | Over pandas |\n|---|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "run.paramnames").write_text("\n".join(NAMES))
        for name, (file, header, separator, options) in LAYOUTS.items():
            np.savetxt(path := Path(folder, file), table, "%.7E", separator, header=header, comments="")
            options = {"sep": "\t", "comment": "#", "header": None} if name == "CosmoSIS" else options
            calls = (lambda path=path: reading.read([path]), lambda path=path, own=options: pd.read_csv(path, **own))
            ours, theirs = np.min([[timed(call)[1] for call in calls] for _ in range(REPEATS)], axis=0)
            print(f"| {name} | {ours:.2f} | {ours / theirs:.2f} |", flush=True)


if __name__ == "__main__":
    main()
