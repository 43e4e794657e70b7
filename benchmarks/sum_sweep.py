"""Generated sums against their exact laws, in tails from 0.45 down to 1e-12.

python -m benchmarks.sum_sweep [--books] [--first SEED] [--cases N] [family ...]
"""

import argparse

import numpy as np
import pandas as pd

from benchmarks.common import environment
from models.sums.books import BOOKS
from models.sums.generated import FAMILIES
from models.sums.scoring import calls, case_of


def row(name, own):
    sound = own[own.reliable]
    errors = sound.relative_error[sound.relative_error > 0]
    cells = len(own), (sound.z > 5).sum(), f"{1 - own.reliable.mean():.1%}", f"{errors.median():.0e}"
    return f"| {name} | {' | '.join(map(str, cells))} | {own.seconds.median():.2f} | {own.seconds.max():.1f} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--books", action="store_true", help="the families with hundreds or thousands of terms")
    parser.add_argument("--first", type=int, default=100_000)
    parser.add_argument("--cases", type=int, help="by default 30 of each family, or 10 of each book")
    parser.add_argument("names", nargs="*")
    given = parser.parse_args()
    families = BOOKS if given.books else FAMILIES
    seeds = range(given.first, given.first + (given.cases or len(families) * (10 if given.books else 30)))
    seeds = [seed for seed in seeds if families[seed % len(families)].__name__ in given.names or not given.names]
    table = pd.DataFrame(call for seed in seeds for call in calls(seed, families))
    print(environment("numpy", "scipy"), "\n")
    print("| Family | Calls | Reliable, over 5 errors off | Flagged | Median relative error | Seconds: median | most |")
    print("|---|" + "--:|" * 6)
    for name, own in [*table.groupby("family", sort=False), ("All", table)]:
        print(row(name.replace("_", " ").capitalize(), own))
    is_odd = ~table.reliable | ~(table.z <= 5) | (table.seconds > 5)
    for call in table[is_odd].itertuples():
        verdict = "flagged" if not call.reliable else "slow" if call.z <= 5 else "WRONG"
        print(
            verdict,
            call.seed,
            call.question,
            call.method,
            f"z={call.z:.3g}",
            f"{call.seconds:.1f} s",
            case_of(call.seed, families)[0].name,
        )
    simulated = table[table.reliable & ~table.method.isin(["fft", "contour", "convolution", "quadrature", "exact"])]
    print(f"\nSimulated answers within 2 errors: {np.mean(simulated.z <= 2):.0%} of {len(simulated)}")


if __name__ == "__main__":
    main()
