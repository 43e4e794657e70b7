"""Figures 1, 2, 3 and 5 of Laub, Salomone and Botev, with method="auto" added.

The paper uses 100,000 replications; pass that number as an argument to match it.
"""

import sys
import time
import warnings

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

from postmarg import PostmargWarning, sums

REPLICATIONS = int(sys.argv[1]) if len(sys.argv) > 1 else 8192
# Some of the paper's estimators are unstable on these models. The legend says which were flagged.
warnings.simplefilter("ignore", PostmargWarning)


def draw(name, title, curves):
    """Plot the estimate, its standard deviation and the root of its work-normalised relative variance."""
    figure, (top, middle, bottom) = plt.subplots(3, sharex=True, figsize=(6.5, 7.5), layout="constrained")
    for label, loss, method in curves:
        x = np.linspace(*np.quantile(loss.sample(10_000, rng=0).sum(axis=1), [0.01, 0.9]), 50)
        start = time.perf_counter()
        density = loss.pdf(x, method=method, sobol=method == "auto", replications=REPLICATIONS, rng=1)
        seconds = time.perf_counter() - start
        style = "--" if method == "auto" else "-"
        top.plot(x, density.value, style, label=label + ("" if density.reliable else " (flagged)"))
        middle.semilogy(x, density.stderr, style)
        bottom.semilogy(x, np.sqrt(seconds) * density.stderr / np.abs(density.value), style)
    top.set(title=title, ylabel="density")
    top.legend(frameon=False, fontsize="small")
    middle.set(ylabel="standard deviation")
    bottom.set(ylabel="√WNRV", xlabel="sum")
    figure.savefig(f"laub-figure-{name}.png", dpi=120)


def compare(loss, suffix):
    methods = [
        "sensitivity",
        f"conditional_{suffix or 'averaged'}",
        f"asmussen_kroese{suffix and '_' + suffix}",
        "auto",
    ]
    return [(method, loss, method) for method in methods]


weibull = sums.Sum([stats.weibull_min(0.3)] * 10, sums.Clayton(0.2))
draw(1, "10 Weibull(0.3) terms, Clayton(1/5)", compare(weibull, "extended"))

exponential = sums.Sum([stats.expon()] * 15, sums.Gumbel(5))
draw(2, "15 exponential terms, Gumbel(5)", compare(exponential, "extended"))

unequal = sums.Sum([stats.lognorm(np.sqrt(i), scale=np.exp(i - 10)) for i in range(1, 11)], sums.Frank(0.001))
draw(3, "10 unequal lognormal terms, Frank(1/1000)", compare(unequal, ""))

correlated = {rho: sums.Sum([stats.lognorm(1)] * 32, sums.Gaussian(rho)) for rho in (0.1, 0.5, 0.9)}
curves = [
    (f"ρ = {rho}, {method}", loss, method) for method in ("sequential", "auto") for rho, loss in correlated.items()
]
draw(5, "32 lognormal terms, Gaussian copula", curves)
