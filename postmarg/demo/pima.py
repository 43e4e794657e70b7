"""The logistic regression of Laub, Salomone and Botev (section 5), with exact marginals."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.polynomial import Chebyshev, hermite_e
from scipy import integrate, special

from postmarg.core.types import Array

PREDICTORS = ("npreg", "glu", "bmi", "ped", "age")
COEFFICIENTS = ("intercept", *PREDICTORS)


@dataclass(frozen=True)
class Logistic:
    """Logistic regression with independent N(0, prior_sd²) priors."""

    design: Array
    outcome: Array
    prior_sd: float

    def log_density(self, beta: Array) -> Array:
        """Return the log posterior up to a constant, for coefficients on the last axis."""
        eta = beta @ self.design.T
        softplus = np.maximum(eta, 0) + np.log(1 + np.exp(-np.abs(eta)))
        return eta @ self.outcome - softplus.sum(-1) - (beta**2).sum(-1) / (2 * self.prior_sd**2)

    def gradient(self, beta: Array) -> Array:
        """Return the gradient of `log_density`."""
        return (self.outcome - special.expit(beta @ self.design.T)) @ self.design - beta / self.prior_sd**2

    def laplace(self, start: Array, free: Array) -> tuple[Array, Array]:
        """Return the mode over the `free` coefficients, and their covariance there."""
        beta = start.copy()
        for _ in range(100):
            p = special.expit(self.design @ beta)
            precision = (self.design.T * p * (1 - p)) @ self.design + np.eye(beta.size) / self.prior_sd**2
            covariance = np.linalg.inv(precision[np.ix_(free, free)])
            step = covariance @ self.gradient(beta)[free]
            beta[free] += step / max(1.0, np.abs(step).max())
            if np.abs(step).max() < 1e-12:
                break
        return beta, covariance

    def exact_marginal(
        self, index: int, order: int = 5, degree: int = 12, reach: float = 7.0
    ) -> Callable[[Array], Array]:
        """Return the marginal density of one coefficient, by quadrature.

        The others are integrated out by a Gauss–Hermite product rule with `order` points
        each, centred on their conditional mode. The log density is interpolated by a
        Chebyshev series over `reach` standard deviations on either side, and is −∞ beyond.
        """
        everything = np.arange(self.design.shape[1])
        others = np.delete(everything, index)
        mode, covariance = self.laplace(np.zeros(everything.size), everything)
        nodes, weights = hermite_e.hermegauss(order)
        picks = np.array(list(itertools.product(range(order), repeat=others.size)))
        log_weights = (np.log(weights) + nodes**2 / 2)[picks].sum(1)

        def log_marginal(value: float) -> float:
            centre, spread = self.laplace(np.where(everything == index, value, mode), others)
            root = np.linalg.cholesky(spread)
            beta = np.tile(centre, (len(picks), 1))
            beta[:, others] += nodes[picks] @ root.T
            parts = [self.log_density(part) for part in np.array_split(beta, len(beta) // 256 + 1)]
            return special.logsumexp(np.concatenate(parts) + log_weights) + np.log(np.diag(root)).sum()

        low, high = mode[index] + reach * np.sqrt(covariance[index, index]) * np.array([-1, 1])
        series = Chebyshev.interpolate(np.vectorize(log_marginal), degree, domain=[low, high])
        series = series - series(mode[index])
        mass = integrate.quad(lambda x: np.exp(series(x)), low, high, epsabs=0, epsrel=1e-12)[0]
        return lambda x: np.exp(series(np.clip(x, low, high))) / mass * ((x >= low) & (x <= high))


def pima(rows: int | None = None, prior_sd: float = 1.0) -> Logistic:
    """Return the model on the first `rows` records, with predictors standardised over all 532."""
    package = Path(__file__).parents[1]
    installed = package / "data" / "pima.csv"
    path = installed if installed.exists() else package.parent / "data" / "pima.csv"
    table = np.genfromtxt(path, delimiter=",", names=True)
    predictors = np.column_stack([table[name] for name in PREDICTORS])
    standardised = (predictors - predictors.mean(0)) / predictors.std(0, ddof=1)
    design = np.column_stack([np.ones(len(table)), standardised])
    return Logistic(design[:rows], table["diabetes"][:rows], prior_sd)
