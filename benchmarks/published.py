"""Published Cobaya and CosmoMC runs, half against half, beside GetDist.

python -m benchmarks.published FOLDER [--only TEXT] [--pairs]

Every run under the folder is split by chain, or in the middle if it has one, after 30% is dropped as burn-in. For each
column, the gain is GetDist's squared distance between the halves' densities over ours, on the central 99%. Coverage is
the share of points at which the halves agree within their joint 95% band. A bias that both halves share is invisible
here. So the last column is the squared distance of our mean curve from GetDist's, over that between GetDist's halves:
it is near one or below unless the two disagree.
"""

import argparse
import logging
import re
import warnings
from itertools import combinations
from pathlib import Path

import getdist
import numpy as np

import postmarg
from benchmarks.common import environment, rounded, timed

BURN_IN, POINTS, PAIRED = 0.3, 201, 4


def roots_in(folder):
    """Return the root of each run that has Cobaya's description, or CosmoMC's ranges."""
    ends = (".updated.yaml", ".ranges")
    return sorted({str(path).removesuffix(end) for end in ends for path in Path(folder).rglob(f"*{end}")})


def halves_of(whole):
    offsets = whole.chain_offsets
    middle = offsets[(len(offsets) - 1) // 2] if offsets is not None and len(offsets) > 2 else len(whole.weights) // 2
    names = whole.paramNames.names
    for rows in (slice(middle), slice(middle, None)):
        yield getdist.MCSamples(
            samples=whole.samples[rows],
            weights=whole.weights[rows],
            loglikes=whole.loglikes[rows],
            names=[p.name + "*" * p.isDerived for p in names],
            ranges={p.name: (whole.ranges.getLower(p.name), whole.ranges.getUpper(p.name)) for p in names},
        )


def central(whole, name, points):
    ends = np.quantile(whole[name], [0.005, 0.995], weights=whole.weights, method="inverted_cdf")
    return np.linspace(*ends, points)


def scored(ours, theirs, mass=1.0):
    """Return the gain, the coverage and the disagreement with GetDist, from two `Estimate`s and two arrays."""
    a, b = ours
    apart = np.sum((theirs[0] - theirs[1]) ** 2)
    covered = np.abs(a.value - b.value) <= 1.96 * np.hypot(a.stderr, b.stderr)
    disagreement = np.sum((a.value + b.value - sum(theirs)) ** 2) / apart
    return (
        apart / np.sum((a.value - b.value) ** 2),
        np.average(covered, weights=mass * np.ones_like(a.value)),
        disagreement,
    )


def of_marginals(whole, halves):
    results, rows = [postmarg.marginals(half, progress=False) for half in halves], {}
    for name in (name for name in results[0] if name in results[1]):
        at = central(whole, name, POINTS)
        curves = [half.get1DDensity(name) for half in halves]
        theirs = [np.interp(at, k.x, k.P / np.trapezoid(k.P, k.x), 0, 0) for k in curves]
        rows[name] = (*scored([result[name].pdf(at) for result in results], theirs), *(r[name] for r in results))
    return rows


def of_pairs(whole, halves):
    names = [p.name for p in whole.paramNames.names if not p.isDerived][:PAIRED]
    results, rows = [postmarg.pairs(half, var_names=names, progress=False) for half in halves], []
    for a, b in combinations(names, 2):
        x, y = central(whole, a, 41), central(whole, b, 41)
        theirs = [half.get2DDensity(a, b, normalized=True)(x, y) for half in halves]
        ours = [result[a, b].pdf(x[:, None], y) for result in results]
        rows.append(scored(ours, theirs, ours[0].value))
    return np.median(rows, axis=0)[0], np.mean(rows, axis=0)[1]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--only", default="", help="a pattern that the path of a run must hold")
    parser.add_argument("--pairs", action="store_true", help=f"also the pairs of the first {PAIRED} parameters")
    parser.add_argument("--columns", action="store_true", help="also a line for each column")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.disable(logging.CRITICAL)
    getdist.chains.print_load_details = False
    print(f"{environment('getdist', 'numpy')}\n")
    titles = ["Run", "Sampled", "Gain: sampled", "derived", "Coverage", "From GetDist", "Seconds, whole run"]
    titles += ["Gain: pairs", "Coverage: pairs"] * arguments.pairs
    print(f"| {' | '.join(titles)} |\n|---|{'--:|' * (len(titles) - 1)}")
    sampled, derived, covered = [], [], []
    for root in (root for root in roots_in(arguments.folder) if re.search(arguments.only, root)):
        try:
            whole = getdist.loadMCSamples(root, settings={"ignore_rows": BURN_IN}, no_cache=True)
        except OSError:  # another sampler's names, with no chains that GetDist reads
            continue
        if whole.loglikes is None or np.any(whole.weights % 1):  # a nested run
            continue
        halves = list(halves_of(whole))
        rows = of_marginals(whole, halves)
        own, others = (
            [row[0] for name, row in rows.items() if whole.paramNames.parWithName(name).isDerived == kind]
            for kind in (False, True)
        )
        sampled.append(np.median(own))
        derived.extend(others)
        covered.append(np.mean([row[1] for row in rows.values()]))
        seconds = timed(lambda root=root: postmarg.marginals(root, progress=False).summary())[1]
        cells = [Path(root).name, len(own), rounded(sampled[-1]), rounded(np.median(others)) if others else ""]
        cells += [f"{covered[-1]:.1%}", rounded(np.median([row[2] for row in rows.values()])), rounded(seconds)]
        if arguments.pairs:
            gain, coverage = of_pairs(whole, halves)
            cells += [rounded(gain), f"{coverage:.1%}"]
        print(f"| {' | '.join(map(str, cells))} |", flush=True)
        for name, (gain, coverage, apart, a, b) in rows.items() if arguments.columns else ():
            notes = {note[:150] for m in (a, b) if m.method != "surrogate" or not m.reliable for note in m.notes[:1]}
            print(f"    {name}: gain {rounded(gain)}, coverage {coverage:.0%}, from GetDist {apart:.2g}", *notes)
    share = np.mean(np.array(sampled) >= 10)
    print(f"\n{share:.0%} of the runs gain 10 times or more, and the median run {rounded(np.median(sampled))}.")
    if derived:
        print(f"The median derived column gains {rounded(np.median(derived))}.")
    print(f"Coverage is {np.mean(covered):.1%}.")


if __name__ == "__main__":
    main()
