"""From observed claims, through a layer and two dependent lines of business, to a capital figure."""

import numpy as np
from scipy import stats

from postmarg import sums

# Simulated here; yours would be a column of a file.
observed = np.random.default_rng(1).lognormal(9, 1.3, size=1000)

motor_claim = sums.Layer(sums.Empirical(observed), deductible=1000, limit=250_000)
motor = sums.Compound(stats.poisson(120), motor_claim)
fire_claim = sums.Layer(stats.genpareto(0.5, scale=80_000), deductible=50_000, limit=5_000_000)
fire = sums.Compound(stats.nbinom(4, 0.4), fire_claim)

# A quota share passes on 30% of the fire line. A bad year tends to be bad for both.
year = sums.Sum([motor, fire], copula=sums.StudentT(0.4, df=4), weights=[1, 0.7])

mean, value_at_risk = year.mean(), year.quantile(0.995)
print(f"Mean loss            {mean:,.0f}")
print(f"Standard deviation   {year.sd():,.0f}")
print(f"99.5% value at risk  {value_at_risk:,.0f}")
print(f"99% shortfall        {year.expected_shortfall(0.99):,.0f}")
print(f"Capital              {float(value_at_risk) - float(mean):,.0f}")

apart = sums.Sum([motor, fire], weights=[1, 0.7]).quantile(0.995)
print(f"Independent lines would need {float(value_at_risk) - float(apart):,.0f} less.")
