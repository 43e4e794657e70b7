"""Whether regions hold what they say, on generated ridges, and the error of the density beside GetDist's.

python -m benchmarks.regions [--cases N] [--first-seed S] [--workers W]

The error is the mean of |estimate / truth − 1| over exact draws, which is the L1 distance where the truth has mass.
The gain is GetDist's over ours, squared, in the runs without gradients. Flagged pairs count too.
"""

import argparse
import logging
import warnings
from concurrent.futures import ProcessPoolExecutor

import getdist
import numpy as np
import pandas as pd

from benchmarks.common import environment, rounded
from models.ridges import FAMILIES, generate, judge

FIRST_SEED = 7_002_000  # the constants were tuned on seeds below this
COMPARED = 2000  # exact draws


def getdist_density(case, points):
    weights = None if case.weights is None else case.weights.copy()
    samples = getdist.MCSamples(samples=case.draws.T, weights=weights, names=["x", "y"], ranges=case.bounds)
    peer = samples.get2DDensity("x", "y", normalized=True)
    inside = [(row >= own[0]) & (row <= own[-1]) for row, own in zip(points, (peer.x, peer.y), strict=True)]
    return peer(*points, grid=False) * np.all(inside, axis=0)


def measure(seed):
    warnings.simplefilter("ignore")
    logging.disable(logging.ERROR)
    getdist.chains.print_load_details = False
    case = generate(seed)
    row = judge(case, pair := case.estimate()) | {"seed": seed, "gain": np.nan}
    if pair is not None and not case.description["gradients"]:
        points, truth = (own[..., :COMPARED] for own in case.fresh)
        found = getdist_density(case, points), pair.quiet_pdf(*points).value
        theirs, ours = (np.mean(np.abs(own / truth - 1)) for own in found)
        row["gain"] = (theirs / ours) ** 2
    return row | {"notes": "" if pair is None else " ".join(pair.notes)}


def report(cases):
    print("| Ridges | Cases | Flagged | Reliable regions | Wrong | Gain over GetDist: median | lowest tenth |")
    print("|---|" + "--:|" * 6)
    groups = [(name.capitalize(), cases[cases["family"] == name]) for name in FAMILIES]
    for title, own in [*groups, ("With weights", cases[cases["kind"] == "weighted"]), ("**All**", cases)]:
        cells = f"{len(own):,}", f"{own['flagged'].mean():.1%}", f"{own['reliable'].sum():,}", str(own["wrong"].sum())
        print(f"| {title} |", " | ".join([*cells, *map(rounded, own["gain"].quantile([0.5, 0.1]))]), "|")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=800)
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    print(environment("getdist"), "\n")
    with ProcessPoolExecutor(options.workers) as pool:
        seeds = range(options.first_seed, options.first_seed + options.cases)
        report(pd.DataFrame(list(pool.map(measure, seeds, chunksize=8))))
