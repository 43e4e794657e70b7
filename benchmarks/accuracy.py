"""Accuracy and coverage of the marginal densities, against exact ones.

python -m benchmarks.accuracy [--runs N] [name ...]
"""

import argparse
import time
import warnings
from collections import defaultdict
from dataclasses import replace

import getdist
import numpy as np

import postmarg
from benchmarks.common import environment, rounded
from benchmarks.runs import NAMES, reference_runs

COLUMNS = ("GetDist", "Draws alone", "Published, no shift", "Published", "smooth", "stein")
BANDS = ("stein", "smooth", "Draws alone")


def getdist_density(marginal, chains, x):
    """Return GetDist's default density, told the bounds."""
    getdist.chains.print_load_details = False
    ranges = {
        "x": [bound if np.isfinite(bound) else None for bound in (marginal.support.lower, marginal.support.upper)]
    }
    samples = getdist.MCSamples(samples=list(marginal.draws.reshape(chains, -1, 1)), names=["x"], ranges=ranges)
    density = samples.get1DDensity("x").normalize("integral")
    return np.interp(x, density.x, density.P, left=0, right=0)


def measure(name, count):
    """Yield a row of figures for each exact marginal of one posterior."""
    title, reference, runs = reference_runs(name, count)
    grids = {label: exact.central_grid() for label, exact in reference.exact.items()}
    truth = {label: exact.pdf(grids[label]) for label, exact in reference.exact.items()}
    errors, covered, flagged, seconds = defaultdict(list), defaultdict(list), [], []
    for draws in runs:
        chosen = reference.selection()
        alone = replace(draws, blocks=(), variables={k: without_gradient(v) for k, v in draws.variables.items()})
        start = time.perf_counter()
        default = postmarg.marginals(draws, **chosen)
        seconds.append((time.perf_counter() - start) / len(default))
        results = {
            "stein": default,
            "smooth": postmarg.marginals(draws, method="smooth", **chosen),
            "Published": postmarg.marginals(draws, method="sensitivity", **chosen),
            "Published, no shift": postmarg.marginals(draws, method="sensitivity", shift=0, **chosen),
            "Draws alone": postmarg.marginals(alone, **chosen),
            "KDE": postmarg.marginals(draws, method="kde", **chosen),
        }
        flagged += [not marginal.reliable for marginal in default.values()]
        for label, x in grids.items():
            for column, result in results.items():
                estimate = result[label].pdf(x)
                lower, upper = estimate.interval(0.95)
                errors[label, column].append(np.mean((estimate.value - truth[label]) ** 2))
                covered[label, column].append(np.mean((lower <= truth[label]) & (truth[label] <= upper)))
            peer = getdist_density(default[label], len(draws.chain_lengths), x)
            errors[label, "GetDist"].append(np.mean((peer - truth[label]) ** 2))
    for label in grids:
        gains = [np.mean(errors[label, "KDE"]) / np.mean(errors[label, column]) for column in COLUMNS]
        coverage = [np.mean(covered[label, column]) for column in BANDS]
        spread = np.std(covered[label, "stein"]) / np.sqrt(count)
        yield title, label, gains, coverage, spread, np.median(seconds), flagged
        flagged = []


def without_gradient(variable):
    return replace(variable, coordinates=np.full(variable.size, -1), function=None)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=NAMES, help=f"posteriors, from: {', '.join(NAMES)}")
    parser.add_argument("--runs", type=int, default=100)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", postmarg.PostmargWarning)
    print(f"{arguments.runs} runs; {environment('arviz', 'getdist', 'nutpie')}\n")
    print("| Posterior | Marginal |", " | ".join(COLUMNS), "| Coverage: stein | smooth | draws alone |")
    print("|---|---|" + "--:|" * (len(COLUMNS) + len(BANDS)))
    table, flags, slowest = [], [], 0.0
    for name in arguments.names:
        for title, label, gains, coverage, spread, seconds, flagged in measure(name, arguments.runs):
            bands = [f"{coverage[0]:.1%} ± {100 * spread:.1f}", *(f"{share:.0%}" for share in coverage[1:])]
            print(f"| {title} | `{label}` |", " | ".join([*map(rounded, gains), *bands]), "|", flush=True)
            table.append(gains)
            flags += flagged
            slowest = max(slowest, seconds * (name != "pima_random_walk"))
    print("| **Median** | |", " | ".join(map(rounded, np.median(table, axis=0))), "| | | |")
    print(f"\nFlagged: {sum(flags)} of {len(flags)}.")
    print(f"Slowest posterior at 4 × 1,000 draws, Deterministics included: {1e3 * slowest:.0f} ms per marginal.")


if __name__ == "__main__":
    main()
