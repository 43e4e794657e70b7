"""Bambi models. Each function simulates its own data from a generator."""

from collections.abc import Callable

import bambi as bmb
import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import special


def crossed_effects(rng: Generator) -> bmb.Model:
    """Thirty subjects answer twenty items, right or wrong."""
    subject, item = np.divmod(np.arange(600), 20)
    x = rng.normal(size=600)
    chance = special.expit(0.5 * x + rng.normal(size=30)[subject] + 0.8 * rng.normal(size=20)[item])
    data = {"right": (rng.random(600) < chance) * 1, "x": x, "subject": subject.astype(str), "item": item.astype(str)}
    return bmb.Model("right ~ x + (1|subject) + (1|item)", pd.DataFrame(data), family="bernoulli")


def slopes_on_a_factor(rng: Generator) -> bmb.Model:
    """Three doses, whose effects vary over twelve sites."""
    site, dose = np.repeat(np.arange(12), 24), np.tile(np.arange(3), 96)
    y = rng.normal(size=(12, 3))[site, dose] + dose + rng.normal(size=288)
    data = {"y": y, "site": site.astype(str), "dose": np.array(["control", "high", "low"])[dose]}
    return bmb.Model("y ~ dose + (dose|site)", pd.DataFrame(data))


def aliased_counts(rng: Generator) -> bmb.Model:
    """Negative binomial counts with an interaction and renamed terms."""
    x, arm = rng.normal(2, 1, 400), rng.integers(2, size=400)
    y = rng.negative_binomial(4, 4 / (4 + np.exp(0.5 + 0.3 * x + 0.2 * arm * x)))
    model = bmb.Model("y ~ x * arm", pd.DataFrame({"y": y, "x": x, "arm": arm}), family="negativebinomial")
    model.set_alias({"alpha": "dispersion", "x": "slope"})
    return model


def distributional(rng: Generator) -> bmb.Model:
    """A regression whose spread has a predictor too."""
    x = rng.uniform(0, 3, 400)
    data = pd.DataFrame({"x": x, "y": 1 + x + np.exp(0.4 * x - 1) * rng.normal(size=400)})
    return bmb.Model(bmb.Formula("y ~ x", "sigma ~ x"), data)


MODELS: tuple[Callable[[Generator], bmb.Model], ...] = (
    crossed_effects,
    slopes_on_a_factor,
    aliased_counts,
    distributional,
)
