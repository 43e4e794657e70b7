"""Whole books on one core, beside crude simulation in NumPy at the same error, and beside aggregate.

Our times include building the sum from its arrays. Crude simulation is timed on a short run, and scaled to the
number of draws that would match our error, or 1% where ours is exact.

python -m benchmarks.books
"""

import logging
import sys
import tracemalloc

import numpy as np
from scipy import special, stats
from threadpoolctl import threadpool_limits

from benchmarks.common import environment, rounded, timed
from postmarg import sums

RNG = np.random.default_rng(0)
LEVELS = 1 - np.geomspace(0.5, 1e-4, 100)


def loans(n, factors):
    rng = np.random.default_rng(n + factors)
    loadings = rng.uniform(0, 1, (n, factors)) ** 4
    loadings[:, 0] += 0.5
    loadings *= (rng.uniform(0.3, 0.6, n) / np.linalg.norm(loadings, axis=1))[:, None]
    return np.exp(rng.uniform(np.log(1e-3), np.log(0.05), n)), loadings, rng.lognormal(0, 1, n)


def crude_loans(chances, loadings, exposures, df, draws):
    thresholds = stats.t.ppf(chances, df) if df else special.ndtri(chances)
    scores = RNG.standard_normal((draws, len(chances))) * np.sqrt(1 - (loadings**2).sum(axis=1))
    scores += RNG.standard_normal((draws, loadings.shape[1])) @ loadings.T
    return (scores < thresholds * (np.sqrt(RNG.chisquare(df, (draws, 1)) / df) if df else 1)) @ exposures


def events(n):
    rng = np.random.default_rng(n)
    exposures = rng.lognormal(3, 1.5, n)
    rates = rng.lognormal(0, 1, n) / np.sqrt(exposures)
    return 8 * rates / rates.sum(), rng.uniform(0.3, 3, n), rng.uniform(2, 30, n), exposures


def crude_events(rates, a, b, exposures, draws):
    years = np.repeat(np.arange(draws), RNG.poisson(rates.sum(), draws))
    rows = RNG.choice(len(rates), len(years), p=rates / rates.sum())
    return np.bincount(years, exposures[rows] * RNG.beta(a[rows], b[rows]), draws)


def row(title, found, seconds, per_draw, draws):
    error = np.max(found.stderr / np.abs(found.value))
    flag = "" if found.reliable else " (flagged)"
    print(
        f"| {title} | `{found.method}`{flag} | {error:.0e} | {seconds:.2f} | {rounded(per_draw * draws / seconds)} |",
        flush=True,
    )


def draws_for_quantiles(book, levels, found):
    """A sample quantile has the variance p (1 − p) / (n f²), and 1 / f is the slope of the quantiles."""
    slopes = (book.quantile(1 - (1 - levels) / 2, rng=2).value - found.value) / np.log(2) / (1 - levels)
    errors = np.where(found.method == "factor", found.stderr, 0.01 * found.value)
    return np.max(levels * (1 - levels) * (slopes / errors) ** 2)


def tails():
    chances = np.linspace(0.01, 0.2, 1500)
    found, seconds = timed(lambda: sums.Sum(stats.bernoulli(chances)).sf(250), repeat=3)
    per_draw = timed(lambda: (RNG.random((2000, 1500)) < chances).sum(axis=1))[1] / 2000
    row(f"1,500 Bernoullis, tail of {found.value:.0e}", found, seconds, per_draw, 1e4 / found.value)
    chances, loadings, _ = loans(400, 1)
    exposures = 1 + np.arange(400) % 20
    copula = sums.Gaussian.from_loadings(loadings)
    found, seconds = timed(lambda: sums.Sum(stats.bernoulli(chances), copula, exposures).sf(950), repeat=3)
    per_draw = timed(crude_loans, chances, loadings, exposures, None, 5000)[1] / 5000
    row(f"400 loans, one factor, tail of {found.value:.0e}", found, seconds, per_draw, 1e4 / found.value)


def risk_of(chances, loadings, exposures, df):
    copula = sums.StudentT.from_loadings(loadings, df) if df else sums.Gaussian.from_loadings(loadings)
    book = sums.Sum(stats.bernoulli(chances), copula, exposures)
    return book, book.quantile(0.999, rng=1), book.expected_shortfall(0.999, rng=1)


def large_books():
    risk_of(*loans(200, 3), None)  # compiles
    for factors, df in ((1, None), (10, None), (10, 5)):
        (book, quantile, shortfall), seconds = timed(risk_of, *loans(10_000, factors), df)
        per_draw = timed(crude_loans, *loans(10_000, factors), df, 500)[1] / 500
        worse = max(quantile, shortfall, key=lambda own: own.stderr / own.value)
        title = f"10,000 loans, {factors} {f't({df})' if df else 'Gaussian'} factor(s): VaR and shortfall at 99.9%"
        row(title, worse, seconds, per_draw, draws_for_quantiles(book, np.array(0.999), quantile))
    shares, seconds = timed(book.allocate, 0.999, rng=1)
    print(f"\nIts allocation: {seconds:.1f} s, with a median error of {np.median(shares.stderr / shares.value):.1%}.\n")


def event_tables():
    def ours(rates, a, b, exposures):
        book = sums.Sum.from_events(rates, stats.beta(a, b, scale=exposures))
        return book, book.quantile(LEVELS)

    (book, found), seconds = timed(ours, *events(50_000))
    per_draw = timed(crude_events, *events(50_000), 100_000)[1] / 100_000
    row("50,000 events: 100 VaRs", found, seconds, per_draw, draws_for_quantiles(book, LEVELS, found))
    from aggregate import Aggregate

    logging.disable(logging.CRITICAL)
    rates, a, b, exposures = events(500)  # its time is linear in the rows
    (_, found), seconds = timed(ours, rates, a, b, exposures)

    def theirs():
        model = Aggregate(
            "table", exp_en=rates, sev_name="beta", sev_a=a, sev_b=b, sev_scale=exposures, freq_name="poisson"
        )
        model.update(log2=16, bs=found.value[-1] * 4 / 2**16)
        return model.q(LEVELS)

    other, peer = timed(theirs)
    print(f"\nOn 500 events aggregate takes {rounded(peer / seconds)} times our {seconds:.2f} s.", end=" ")
    print(f"Its VaRs differ from ours by up to {np.abs(other / found.value - 1).max():.0e}.\n")


def growth():
    print("| Loans, ten factors | Seconds for 4,096 draws | Peak MB |\n|--:|--:|--:|")
    for n in (3_000, 30_000):
        chances, loadings, exposures = loans(n, 10)

        def job(chances=chances, loadings=loadings, exposures=exposures):
            book = sums.Sum(stats.bernoulli(chances), sums.Gaussian.from_loadings(loadings), exposures)
            return book.quantile(0.999, replications=4096, rng=1)

        seconds = timed(job)[1]
        tracemalloc.start()
        job()
        print(f"| {n:,} | {seconds:.1f} | {tracemalloc.get_traced_memory()[1] / 1e6:.0f} |")
        tracemalloc.stop()


if __name__ == "__main__":
    print(environment("numpy", "scipy"), "\n")
    print("| Work | Method | Relative error | Seconds | NumPy / postmarg |\n|---|---|--:|--:|--:|")
    with threadpool_limits(1):
        for part in (tails, large_books, event_tables, growth):
            if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
                part()
