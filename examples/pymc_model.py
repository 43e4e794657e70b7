"""Eight schools in PyMC: a bounded parameter, labelled dimensions and a Deterministic."""

import pymc as pm

import postmarg

# Coaching effects and their standard errors (Rubin, 1981).
effect = [28, 8, -3, 7, -1, 1, 18, 12]
error = [15, 10, 16, 11, 9, 11, 10, 18]

with pm.Model(coords={"school": list("ABCDEFGH")}) as model:
    mu = pm.Normal("mu", 0, 5)
    tau = pm.HalfNormal("tau", 5)
    theta = pm.Deterministic("theta", mu + tau * pm.Normal("eta", dims="school"), dims="school")
    pm.Normal("effect", theta, error, observed=effect, dims="school")
    idata = pm.sample(chains=4, cores=1, target_accept=0.98, random_seed=1)

result = postmarg.marginals(idata, model=model, var_names=["mu", "tau", "theta"], coords={"school": ["A"]})
print("Density of tau on its bound:", result["tau"].pdf(0))
axes = result.plot(compare="kde")
axes[0].figure.savefig("eight-schools.png", dpi=150)
