"""Generated sums against their exact laws, in tails from 0.45 down to 1e-12.

python -m benchmarks.sum_sweep [first seed] [cases] [family ...]
"""

import sys

import numpy as np
import pandas as pd

from benchmarks.common import environment
from models.sums.generated import FAMILIES
from models.sums.scoring import calls, case_of

FIRST, CASES = (
    (int(word) for word in [*sys.argv[1:], 100_000, 390][:2]) if len(sys.argv) != 2 else (int(sys.argv[1]), 390)
)


def row(name, own):
    sound = own[own.reliable]
    errors = sound.relative_error[sound.relative_error > 0]
    cells = len(own), (sound.z > 5).sum(), f"{1 - own.reliable.mean():.1%}", f"{errors.median():.0e}"
    return f"| {name} | {' | '.join(map(str, cells))} | {own.seconds.median():.2f} | {own.seconds.max():.1f} |"


def main():
    seeds = [
        s
        for s in range(FIRST, FIRST + CASES)
        if FAMILIES[s % len(FAMILIES)].__name__ in sys.argv[3:] or not sys.argv[3:]
    ]
    table = pd.DataFrame(call for seed in seeds for call in calls(seed))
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
            case_of(call.seed)[0].name,
        )
    simulated = table[table.reliable & ~table.method.isin(["fft", "contour", "quadrature", "exact"])]
    print(f"\nSimulated answers within 2 errors: {np.mean(simulated.z <= 2):.0%} of {len(simulated)}")


if __name__ == "__main__":
    main()
