"""Figures 6 to 8 of Asmussen's "Conditional Monte Carlo for sums": ten lognormal terms under copulas.

The copula parameters are our choice.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

from postmarg import sums

PANELS = {
    "Figure 6: Gaussian": [sums.Gaussian(rho) for rho in (0, 0.3, 0.9)],
    "Figure 7a: Clayton": [sums.Clayton(theta) for theta in (0.5, 2)],
    "Figure 7b: survival Clayton": [sums.Survival(sums.Clayton(theta)) for theta in (0.5, 2)],
    "Figure 8a: Gumbel": [sums.Gumbel(theta) for theta in (1.5, 3)],
    "Figure 8b: survival Gumbel": [sums.Survival(sums.Gumbel(theta)) for theta in (1.5, 3)],
}

x = 0.8 + 39.2 * np.linspace(0, 1, 50) ** 1.5
figure, axes = plt.subplot_mosaic("aa;bc;de", figsize=(9, 8), sharex=True, layout="constrained")
for ax, (title, copulas) in zip(axes.values(), PANELS.items(), strict=True):
    for copula in copulas:
        loss = sums.Sum([stats.lognorm(1)] * 10, copula)
        density = loss.pdf(x, replications=2**12, rng=1)
        ax.plot(x, density.value, label=repr(copula))
        ax.fill_between(x, *density.interval(0.95), alpha=0.3)
    ax.set(title=title, xlabel="sum", ylabel="density", ylim=(0, None))
    ax.legend(frameon=False)
figure.savefig("asmussen-figures-6-to-8.png", dpi=120)
