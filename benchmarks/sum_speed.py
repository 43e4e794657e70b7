"""Seconds to reach 0.1% error on a 1% tail, beside crude Monte Carlo in NumPy and in OpenTURNS.

The peers would need 1e8 replications, so their time is scaled up from a shorter run.

python -m benchmarks.sum_speed
"""

import numpy as np
import openturns as ot

from benchmarks.common import environment, rounded, timed
from models.sums.papers import PORTFOLIOS

TARGET, TRIAL = 1e-3, 200_000
RNG = np.random.default_rng(0)


def lognormals(n, rho):
    def in_numpy():
        return np.exp(
            np.sqrt(rho) * RNG.standard_normal(TRIAL) + np.sqrt(1 - rho) * RNG.standard_normal((n, TRIAL))
        ).sum(0)

    correlation = ot.CorrelationMatrix(np.where(np.eye(n), 1.0, rho))
    law = ot.JointDistribution([ot.LogNormal()] * n, ot.NormalCopula(correlation) if rho else ot.IndependentCopula(n))
    return in_numpy, lambda: np.asarray(law.getSample(TRIAL)).sum(axis=1)


def clayton_weibulls():
    u = (1 + RNG.standard_exponential((10, TRIAL)) / RNG.gamma(5, size=TRIAL)) ** -5
    return ((-np.log1p(-u)) ** (1 / 0.3)).sum(axis=0)


CASES = {
    "10 independent lognormals": ("asm_fig1", 40, *lognormals(10, 0)),
    "32 lognormals, Gaussian(0.5)": ("laub_fig5_rho0.5", 220, *lognormals(32, 0.5)),
    "10 Weibulls, Clayton(0.2)": ("laub_fig1", 730, clayton_weibulls, None),  # OpenTURNS's Clayton has two dimensions
}

if __name__ == "__main__":
    print(environment("numpy", "openturns"), "\n")
    print("| Portfolio | postmarg, seconds | NumPy / postmarg | OpenTURNS / postmarg |\n|---|--:|--:|--:|")
    for title, (name, x, *peers) in CASES.items():
        tail, seconds = timed(PORTFOLIOS[name].sf, x, rel_error=TARGET, rng=0, repeat=2)
        needed = (1 - tail.value) / tail.value / TARGET**2
        ratios = [rounded(timed(peer, repeat=2)[1] * needed / TRIAL / seconds) if peer else "–" for peer in peers]
        print(f"| {title} | {seconds:.2f} |", " | ".join(ratios), "|")
