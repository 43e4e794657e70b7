"""Once glucose, weight, family history and pregnancies are known, does age still predict diabetes?"""

import numpy as np
import pymc as pm

import postmarg
from postmarg.demo.pima import COEFFICIENTS, pima

# 1. The data: 532 women, with predictors in standard deviations. See data/README.md.
data = pima()

# 2. The model. N(0, 1) allows odds ratios from about 1/7 to 7 per standard deviation.
with pm.Model(coords={"coefficient": COEFFICIENTS}) as model:
    beta = pm.Normal("beta", 0, 1, dims="coefficient")
    pm.Bernoulli("diabetes", logit_p=pm.math.dot(data.design, beta), observed=data.outcome)
    idata = pm.sample(chains=4, cores=1, random_seed=1)

# 3. The estimates. Read `reliable` before any number.
result = postmarg.marginals(idata, model=model)
print(result.report(prob=0.95))
age = result["beta[age]"]
assert age.reliable, age.notes

# 4. The evidence. The priors are independent, so the Savage–Dickey ratio is the Bayes factor for dropping a predictor.
no_effect = postmarg.bayes_factor(idata, "beta[age]", model=model, ref_val=0)
glucose = postmarg.bayes_factor(idata, "beta[glu]", model=model, ref_val=0)

# 5. The conclusion. Quantiles survive the change to an odds ratio; a mode or an HDI would not.
low, middle, high = np.exp(age.quantile([0.025, 0.5, 0.975]).value)
positive = age.probability(lower=0)
print(f"""
One standard deviation of age multiplies the odds of diabetes by {middle:.2f} (95% interval {low:.2f} to {high:.2f}).
If age has an effect, it is positive with probability {positive}.
Whether it has one is another question: the Bayes factor for it is {no_effect.bf10},
so the data {"leave that open" if abs(float(no_effect.log_bf10)) < np.log(3) else "favour one answer"}.
For glucose, by contrast, the log Bayes factor is {glucose.log_bf10}.
Each ± is Monte Carlo error, not posterior uncertainty.""")

result.plot(hdi=0.95, ref_val={"beta[age]": 0})[0].figure.savefig("pima-coefficients.png", dpi=120)
no_effect.plot().figure.savefig("pima-age.png", dpi=120)
