"""How often a number that is marked reliable is wrong, on generated laws and runs.

python -m benchmarks.calibration [--cases N] [--first-seed S] [--workers W]
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.common import environment
from models.generated import ANSWERS, generate, generate_effect, generate_with_log_density, judge
from models.priors import generate_published

FAR_OFF = 6  # standard errors
FIRST_SEED = 5_100_000  # the methods were developed on lower seeds
ONE_EFFECT_IN, ONE_LOG_DENSITY_IN, ONE_PUBLISHED_IN = 10, 15, 30
GROUPS = {"family": "Laws", "gradients": "Gradients", "kind": "Draws", "length": "Length", "method": "Method"}


def measure(make, seed):
    case = make(seed)
    outcome = judge(case)
    worst = int(np.argmax(np.nan_to_num(np.abs(outcome.z))))
    return {
        "seed": seed,
        "case": str(case),
        "law": case.law.name.partition("(")[0],
        "family": case.family,
        "gradients": case.gradients,
        "kind": case.kind,
        "length": case.draws.size,
        "method": outcome.method,
        "flagged": not outcome.reliable,
        "worst": outcome.worst,
        "where": ANSWERS[worst],
        "curve off": np.any(np.abs(outcome.z[:-2]) > FAR_OFF),
        "moment off": np.any(np.abs(outcome.z[-2:]) > FAR_OFF),
        "answers": np.isfinite(outcome.covered).sum(),
        "covered": np.nansum(outcome.covered),
        "moments": np.isfinite(outcome.covered[-2:]).sum(),
        "moments covered": np.nansum(outcome.covered[-2:]),
        "missing": outcome.missing_moments,
        "unflagged": outcome.unflagged_moments,
    }


def row(title, cases):
    reliable = cases[~cases["flagged"]]
    cells = (
        f"{len(cases):,}",
        f"{cases['flagged'].mean():.1%}",
        f"{1 - reliable['answers'].mean() / len(ANSWERS):.1%}",
        f"{cases['covered'].sum() / cases['answers'].sum():.1%}",
        *(str(reliable[column].sum()) for column in ("curve off", "moment off")),
    )
    return f"| {title} | {' | '.join(cells)} |"


def report(cases):
    far_off = "Over 6 errors off: density or quantile | mean or sd"
    print(f"| Cases | Marginals | Flagged | Single answers flagged | Coverage | {far_off} |")
    print("|---|" + "--:|" * 6)
    print(row("**All**", cases))
    for column, title in GROUPS.items():
        for name, group in cases.groupby(column):
            print(row(f"{title}: {name:,}" if column == "length" else f"{title}: {name}", group))
    by_law = cases.groupby("law")[["covered", "answers"]].sum()
    lowest = (by_law["covered"] / by_law["answers"]).nsmallest(3)
    listed = ", ".join(f"{name} {share:.1%}" for name, share in lowest.items())
    print(f"\nLowest coverage among the {len(by_law)} laws: {listed}.")
    total = cases[~cases["flagged"]].sum(numeric_only=True)
    existing = 2 * np.sum(~cases["flagged"]) - total["missing"]
    flagged, covered = 1 - total["moments"] / existing, total["moments covered"] / total["moments"]
    print(f"Moments that exist: {flagged:.1%} flagged, {covered:.1%} covered.")
    print(f"Moments that do not: {total['unflagged']:.0f} of {total['missing']:.0f} unflagged.")
    for case in cases[cases["worst"] > FAR_OFF].itertuples():
        print(f"Seed {case.seed}, {case.case}: the {case.where} is {case.worst:.1f} errors off.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=6000)
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.cases)
    print(f"Seeds from {seeds[0]:,}; {environment('scipy')}\n")
    with ProcessPoolExecutor(arguments.workers) as pool:
        laws = pool.map(partial(measure, generate), seeds, chunksize=20)
        further = range(seeds.stop, seeds.stop + len(seeds) // ONE_LOG_DENSITY_IN)
        last = range(further.stop, further.stop + len(seeds) // ONE_EFFECT_IN)
        effects = pool.map(partial(measure, generate_effect), last, chunksize=5)
        # The surrogate was developed on `further` and on as many seeds after `last`, so it is judged on later ones.
        later = range(last.stop + len(further), last.stop + 2 * len(further))
        stored = pool.map(partial(measure, generate_with_log_density), later, chunksize=10)
        published = pool.map(
            partial(measure, generate_published), later[-(len(seeds) // ONE_PUBLISHED_IN) :], chunksize=2
        )
        report(pd.DataFrame([*laws, *effects, *stored, *published]))


if __name__ == "__main__":
    main()
