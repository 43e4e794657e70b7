"""The deterministic methods beside OpenTURNS and aggregate. Every time includes building the model.

python -m benchmarks.sum_peers
"""

import logging
import warnings

import aggregate
import numpy as np
import openturns as ot
from scipy import stats

from benchmarks.common import environment, timed
from postmarg import sums

WEIGHTS = 1 / np.arange(1, 21)
CHI_SQUARE = stats.chi2(1)
LEVELS = np.linspace(0.9, 0.999, 100)
CLAIMS = np.random.default_rng(0).lognormal(8, 1, 1000)


def chi_squares():
    """The tail of Σ χ²₁ / j. OpenTURNS is asked at 1e-4, and postmarg there and at 1e-30."""

    def theirs(x):
        combination = getattr(ot, "LinearCombinationDistribution", None) or ot.RandomMixture
        return combination([ot.ChiSquare(1)] * 20, WEIGHTS).computeComplementaryCDF(x)

    peer_value, peer = timed(theirs, 17.9, repeat=15)
    for x in (17.9, 136.0):
        tail, seconds = timed(lambda at: sums.Sum([CHI_SQUARE] * 20, weights=WEIGHTS).sf(at), x, repeat=15)
        what = f"20 weighted chi-squares, a tail of {tail.value:.0e}"
        yield (
            what,
            "OpenTURNS at 1e-4",
            seconds / peer,
            tail.stderr / tail.value,
            abs(peer_value / tail.value - 1) if x < 20 else None,
        )


def values_at_risk():
    """Poisson(100) claims: 100 levels for a lognormal law, and one level for observed claims."""

    def lognormal():
        return aggregate.Aggregate("A", exp_en=100, sev_name="lognorm", sev_a=1, sev_scale=1, freq_name="poisson")

    def observed():
        values = {"sev_xs": np.sort(CLAIMS), "sev_ps": np.full(len(CLAIMS), 1 / len(CLAIMS))}
        return aggregate.Aggregate("A", exp_en=100, sev_name="dhistogram", freq_name="poisson", **values)

    def theirs(build, step, levels):
        model = build()
        model.update(log2=16, bs=step)
        return model.q(levels)

    count, law = stats.poisson(100), stats.lognorm(1)
    cases = (
        ("100 values at risk", lambda: sums.Compound(count, law), lognormal, 1 / 128, LEVELS),
        ("One, from 1,000 observed claims", lambda: sums.Compound(count, sums.Empirical(CLAIMS)), observed, 20, 0.995),
    )
    for what, ours, build, step, levels in cases:
        peer_value, peer = timed(theirs, build, step, levels, repeat=7)
        found, seconds = timed(lambda ours=ours, levels=levels: ours().quantile(levels), repeat=7)
        yield (
            what,
            "aggregate",
            seconds / peer,
            np.max(found.stderr / found.value),
            np.max(np.abs(peer_value / found.value - 1)),
        )


def main():
    logging.disable(logging.CRITICAL)
    warnings.filterwarnings("ignore", module="aggregate")
    ot.Log.Show(ot.Log.NONE)
    print(environment("scipy", "openturns", "aggregate"), "\n")
    print("| Work | Peer | Time / peer's | Relative error | The peer's |\n|---|---|--:|--:|--:|")
    for what, peer, ratio, error, theirs in (*chi_squares(), *values_at_risk()):
        print(
            f"| {what} | {peer} | {ratio:.2f} | {error:.0e} | {'–' if theirs is None else f'{theirs:.0e}'} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
