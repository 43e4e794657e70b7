"""Logistic and linear regressions."""

import numpy as np
import pymc as pm
from scipy import stats

from models.reference import Exact, Reference
from postmarg.demo.pima import COEFFICIENTS, Logistic, pima


def logistic_model(data: Logistic) -> pm.Model:
    """Return the Pima regression as a PyMC model."""
    with pm.Model(coords={"coefficient": COEFFICIENTS}) as model:
        beta = pm.Normal("beta", 0, data.prior_sd, dims="coefficient")
        pm.Bernoulli("diabetes", logit_p=pm.math.dot(data.design, beta), observed=data.outcome)
    return model


def pima_full() -> Reference:
    """All 532 records: nearly normal."""
    data = pima()
    exact = Exact(data.exact_marginal(COEFFICIENTS.index("bmi"), order=6), -0.3, 1.5)
    return Reference("Pima", logistic_model(data), {"beta[bmi]": exact})


def pima_small() -> Reference:
    """25 records and a wide prior: skewed."""
    data = pima(rows=25, prior_sd=2.5)
    exact = Exact(data.exact_marginal(COEFFICIENTS.index("glu"), order=11, degree=36, reach=10), -7, 9)
    return Reference("Pima, 25 rows", logistic_model(data), {"beta[glu]": exact})


def linear() -> Reference:
    """20 rows and 3 predictors correlated 0.9, flat in β and log σ: Student and inverse-gamma laws."""
    rng = np.random.default_rng(20)
    rows, columns = 20, 3
    design = rng.multivariate_normal(np.zeros(columns), 0.9 + 0.1 * np.eye(columns), rows, method="cholesky")
    outcome = design @ [1.0, -0.5, 0.25] + rng.normal(size=rows)
    with pm.Model() as model:
        beta, sigma = pm.Flat("beta", shape=columns), pm.HalfFlat("sigma")
        pm.Potential("flat_in_log_sigma", -pm.math.log(sigma))
        pm.Normal("y", pm.math.dot(design, beta), sigma, observed=outcome)

    fit, (squares,), *_ = np.linalg.lstsq(design, outcome)
    dof = rows - columns
    covariance = squares / dof * np.linalg.inv(design.T @ design)

    def student(weights: list[float]) -> Exact:
        law = stats.t(dof, fit @ weights, np.sqrt(weights @ covariance @ weights))
        return Exact(law.pdf, law.ppf(1e-10), law.isf(1e-10))

    variance = stats.invgamma(dof / 2, scale=squares / 2)
    exact = {
        "beta[0]": student([1, 0, 0]),
        "beta[0] - beta[1]": student([1, -1, 0]),
        "sigma": Exact(lambda s: 2 * s * variance.pdf(s**2), 0, np.sqrt(variance.isf(1e-10))),
    }
    return Reference("Linear, correlated", model, exact)
