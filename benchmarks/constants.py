"""Show where two sets of tuning constants stand: the knots, and the widening for heavy-tailed residuals.

python -m benchmarks.constants
"""

import warnings
from unittest import mock

import numpy as np
from scipy import stats

import postmarg
from postmarg.core.batches import BATCHES
from postmarg.posterior.fitting import correction
from postmarg.posterior.tables import grid

LAWS = [
    (stats.t(4), lambda x: -5 * x / (4 + x**2)),
    (stats.logistic(), lambda x: -np.tanh(x / 2)),
    (stats.gumbel_r(), lambda x: np.expm1(-x)),
    (stats.laplace(), lambda x: -np.sign(x)),
    (stats.skewnorm(6), lambda x: 6 * np.exp(stats.norm.logpdf(6 * x) - stats.norm.logcdf(6 * x)) - x),
]


def squared_error(runs=20):
    """Return the geometric mean, over the laws and two levels of gradient noise, of the mean squared error."""
    errors = []
    for law, score in LAWS:
        points = law.ppf(np.linspace(0.005, 0.995, 100))
        for noise in (0.0, 0.2):
            found = []
            for rng in map(np.random.default_rng, range(runs)):
                x = law.rvs((4, 1000), random_state=rng)
                gradients = {"x": score(x) + noise * rng.normal(size=x.shape)}
                found.append(postmarg.marginals({"x": x}, gradients=gradients)["x"].pdf(points).value)
            errors.append(np.mean((np.array(found) - law.pdf(points)) ** 2))
    return stats.gmean(errors)


def knots():
    chosen = squared_error()
    for name, values in (("DENSITY_POWER", (0.2, 0.3, 0.5, 0.7)), ("KNOTS_PER_ROOT", (1.4, 2.0, 4.0, 5.6))):
        print(f"Squared error, relative to that at {name} = {getattr(grid, name)}")
        for value in values:
            with mock.patch.object(grid, name, value):
                print(f"  {value}: {squared_error() / chosen:.2f}")


def widening(runs=20_000, batch=16):
    print("The factor by which a 95% t interval for the mean of Pareto terms must widen: simulated, and the formula")
    for index in (1.75, 2, 3, 4, 6):
        means = stats.pareto(index).rvs((runs, BATCHES, batch), random_state=0).mean(axis=2)
        t = np.abs(means.mean(axis=1) - stats.pareto(index).mean()) / stats.sem(means, axis=1)
        needed = np.quantile(t, 0.95) / stats.t(BATCHES - 1).ppf(0.975)
        print(f"  {index}: {needed:.2f}, {1 + correction.WIDENING / (index - 1) ** correction.WIDENING_POWER:.2f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", postmarg.PostmargWarning)
    knots()
    widening()
