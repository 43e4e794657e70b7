"""The fixed sums of the papers, by the figure or table in which they appear."""

import numpy as np
from scipy import stats

from postmarg.sums import Clayton, Frank, Gaussian, Gumbel, Sum, Survival

LOGNORMAL = stats.lognorm(1)
# log X_k ~ N(k − 10, variance k): Laub's Figure 3, and Dingeç and Hörmann's table.
UNEQUAL = [stats.lognorm(np.sqrt(k), scale=np.exp(k - 10)) for k in range(1, 11)]

PORTFOLIOS: dict[str, Sum] = {
    "laub_fig1": Sum([stats.weibull_min(0.3)] * 10, Clayton(0.2)),
    "laub_fig2": Sum([stats.expon()] * 15, Gumbel(5)),
    "laub_fig3": Sum(UNEQUAL, Frank(0.001)),
    **{f"laub_fig5_rho{rho}": Sum([LOGNORMAL] * 32, Gaussian(rho)) for rho in (0.1, 0.5, 0.9)},
    "dh_d2": Sum([LOGNORMAL] * 2),
    "dh_d10": Sum(UNEQUAL),
    **{f"dh_iid_d{d}": Sum([stats.lognorm(1, scale=1 / d)] * d) for d in (5, 10)},
    "asm_fig1": Sum([LOGNORMAL] * 10),
    **{f"asm_fig6_rho{rho}": Sum([LOGNORMAL] * 10, Gaussian(rho)) for rho in (0.3, 0.9)},
    **{f"asm_fig7a_theta{theta}": Sum([LOGNORMAL] * 10, Clayton(theta)) for theta in (0.5, 2)},
    **{f"asm_fig7b_theta{theta}": Sum([LOGNORMAL] * 10, Survival(Clayton(theta))) for theta in (0.5, 2)},
    **{f"asm_fig8a_theta{theta}": Sum([LOGNORMAL] * 10, Gumbel(theta)) for theta in (1.5, 3)},
    **{f"asm_fig8b_theta{theta}": Sum([LOGNORMAL] * 10, Survival(Gumbel(theta))) for theta in (1.5, 3)},
    "asm_table1": Sum([stats.gamma(3)] * 10),
    **{f"asm_table{table}_n{n}": Sum([LOGNORMAL] * n) for table in (2, 3) for n in (5, 10, 25, 50)},
}
