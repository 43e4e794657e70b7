"""Regressions as papers report them: each with new data to predict at, and a factor whose levels are compared."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
from numpy.random import Generator
from scipy import special

ARMS = np.array(["control", "high", "low"])


@dataclass(frozen=True)
class Study:
    """A model, a grid of 100 rows, and the name of a factor."""

    model: Any
    grid: pd.DataFrame
    factor: str = "arm"


def _trial(rng: Generator, sites: int, each: int) -> tuple[pd.DataFrame, Any, pd.DataFrame]:
    """Return patients in three arms at some sites, their linear predictor, and a grid over the first sites."""
    site, arm, x = np.repeat(np.arange(sites), each), rng.integers(3, size=sites * each), rng.normal(size=sites * each)
    data = pd.DataFrame({"site": [f"s{k:02d}" for k in site], "arm": ARMS[arm], "x": x})
    grid = pd.DataFrame({"x": np.tile(np.linspace(-2, 2, 25), 4), "site": np.repeat(data["site"].unique()[:4], 25)})
    linear = np.array([-0.3, 0.6, 0.2])[arm] + 0.5 * x + 0.7 * rng.normal(size=sites)[site]
    return data, linear, grid.assign(arm=np.repeat(ARMS[[0, 1, 2, 1]], 25))


def logistic_sites(rng: Generator) -> Study:
    """A binary outcome at eight sites."""
    data, linear, grid = _trial(rng, 8, 40)
    data["y"] = rng.binomial(1, special.expit(linear))
    return Study(bmb.Model("y ~ arm + x + (1|site)", data, family="bernoulli"), grid)


def normal_slopes(rng: Generator) -> Study:
    """Intercepts and slopes that vary over twenty sites."""
    data, linear, grid = _trial(rng, 20, 15)
    data["y"] = linear + 0.4 * np.repeat(rng.normal(size=20), 15) * data["x"] + rng.normal(size=300)
    return Study(bmb.Model("y ~ arm + x + (x|site)", data), grid)


def poisson_sites(rng: Generator) -> Study:
    """Counts at fifteen sites, with an interaction."""
    data, linear, grid = _trial(rng, 15, 16)
    data["y"] = rng.poisson(np.exp(linear))
    return Study(bmb.Model("y ~ arm * x + (1|site)", data, family="poisson"), grid)


def spline(rng: Generator) -> Study:
    """A smooth curve, with no groups."""
    data, _, grid = _trial(rng, 4, 50)
    data["y"] = np.sin(2 * data["x"]) + (data["arm"] == "high") + 0.5 * rng.normal(size=200)
    return Study(bmb.Model("y ~ arm + bs(x, df=6)", data), grid.assign(x=grid["x"] * 0.9))


def logistic_in_pymc(rng: Generator) -> Study:
    """A binary outcome at twelve sites, with `pm.Data` and one coefficient for each arm."""
    data, linear, grid = _trial(rng, 12, 30)

    def coded(table: pd.DataFrame) -> pd.DataFrame:
        sites = table["site"].str[1:].astype(int)
        return pd.DataFrame({"x": table["x"], "site": sites, "treatment": np.searchsorted(ARMS, table["arm"])})

    with pm.Model(coords={"level": ARMS}) as model:
        x, site, treatment = (pm.Data(name, column.to_numpy()) for name, column in coded(data).items())
        effects = pm.HalfNormal("tau", 1) * pm.Normal("z", shape=12)
        eta = pm.Normal("arm", 0, 1.5, dims="level")[treatment] + pm.Normal("slope") * x + effects[site]
        pm.Bernoulli("y", logit_p=eta, observed=rng.binomial(1, special.expit(linear)))
    return Study(model, coded(grid))


STUDIES: tuple[Callable[[Generator], Study], ...] = (
    logistic_sites,
    normal_slopes,
    poisson_sites,
    spline,
    logistic_in_pymc,
)
