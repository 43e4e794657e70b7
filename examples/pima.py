"""The paper's Pima experiment, without PyMC: sample by random walk, then estimate the marginals."""

import numpy as np

import postmarg
from postmarg.demo.pima import COEFFICIENTS, pima

model = pima()
trace = postmarg.random_walk(
    model.log_density,
    start=np.zeros(6),
    gradient=model.gradient,
    proposal_variance=7.5e-3,
    name="beta",
    labels=COEFFICIENTS,
    rng=1,
)

print("Posterior density of the BMI coefficient at 0.57")
for method in ("kde", "sensitivity", "auto"):
    bmi = postmarg.marginals(trace, method=method)["beta[bmi]"]
    print(f"  {bmi.method:12} {bmi.pdf(0.57)}")
print(f"  {'exact':12} {model.exact_marginal(COEFFICIENTS.index('bmi'))(0.57):.5f}")

axes = postmarg.marginals(trace).plot(compare="kde")
axes[0].figure.savefig("pima.png", dpi=150)
