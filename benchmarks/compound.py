"""Compound sums beside GEMAct: Poisson(100) with lognormal(0, 1) claims.

python -m benchmarks.compound
"""

import logging

import gemact
import numpy as np
from scipy import stats

from benchmarks.common import environment, timed
from postmarg import sums

BODY, TAIL = np.linspace(110, 260, 100), np.array([300, 1000, 2000, 3000, 4000])


def ours(x, **keywords):
    return sums.Compound(stats.poisson(100), stats.lognorm(1)).sf(x, **keywords)


def theirs(x):
    model = gemact.LossModel(
        frequency=gemact.Frequency(dist="poisson", par={"mu": 100}),
        severity=gemact.Severity(dist="lognormal", par={"shape": 1, "scale": 1}),
        aggr_loss_dist_method="fft",
        n_aggr_dist_nodes=2**16,
        n_sev_discr_nodes=2**16,
        sev_discr_step=1 / 16,
    )
    return 1 - model.cdf(x)


def main():
    logging.disable(logging.CRITICAL)
    print(environment("scipy", "gemact"), "\n")
    mine, peer = timed(ours, BODY, grid_size=2**16, repeat=9)[1], timed(theirs, BODY, repeat=9)[1]
    print(f"Body on 2^16 points, model included: {1e3 * mine:.0f} ms, {mine / peer:.2f} times GEMAct's.\n")
    check = ours(TAIL, method="asmussen_kroese", replications=10**6, rng=0)
    print("| x | Tail by Asmussen–Kroese | postmarg / that | GEMAct / that |\n|--:|--:|--:|--:|")
    for index, (x, value, other) in enumerate(zip(TAIL, ours(TAIL).value, theirs(TAIL), strict=True)):
        print(f"| {x} | {check[index]} | {value / check.value[index]:.4f} | {other / check.value[index]:.3g} |")
    print()
    for name, claims in (("lognormal", stats.lognorm(1)), ("1, 2 or 3", [0, 0.5, 0.3, 0.2])):
        seconds = timed(lambda law=claims: sums.Compound(stats.poisson(10_000), law).expected_shortfall(0.99))[1]
        print(f"Expected shortfall of 10,000 {name} claims: {seconds:.2f} s, {seconds / peer:.0f} times GEMAct's body.")


if __name__ == "__main__":
    main()
