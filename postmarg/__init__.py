"""Posterior marginal densities from MCMC draws and their gradients, and estimators for sums."""

import importlib
from typing import TYPE_CHECKING, Any

from postmarg.version import __version__ as __version__

if TYPE_CHECKING:
    from postmarg.adapters.samplers.metropolis import random_walk
    from postmarg.api import marginals
    from postmarg.bayes import bayes_factor
    from postmarg.core.errors import InputError, PostmargWarning
    from postmarg.core.estimate import Estimate
    from postmarg.joint import pairs
    from postmarg.plots.corner import plot_corner
    from postmarg.plots.forest import plot_forest
    from postmarg.plots.marginals import plot_overlay
    from postmarg.posterior.bayes.savage_dickey import BayesFactor
    from postmarg.posterior.inputs.pairwise import pairwise
    from postmarg.posterior.marginal.marginal import Marginal
    from postmarg.posterior.marginal.marginals import Marginals
    from postmarg.posterior.marginal.paper import to_latex, to_markdown
    from postmarg.posterior.pairs.collection import Pairs
    from postmarg.posterior.pairs.pair import Pair, Region
    from postmarg.prediction import predictions
    from postmarg.priors import plot_prior_posterior
    from postmarg.storage import load

__all__ = [
    "BayesFactor",
    "Estimate",
    "InputError",
    "Marginal",
    "Marginals",
    "Pair",
    "Pairs",
    "PostmargWarning",
    "Region",
    "bayes_factor",
    "load",
    "marginals",
    "pairs",
    "pairwise",
    "plot_corner",
    "plot_forest",
    "plot_overlay",
    "plot_prior_posterior",
    "predictions",
    "random_walk",
    "to_latex",
    "to_markdown",
]

# Names load on first use, so that importing the package and asking for --help stay quick.
_HOMES = {
    "BayesFactor": "posterior.bayes.savage_dickey",
    "Estimate": "core.estimate",
    "InputError": "core.errors",
    "Marginal": "posterior.marginal.marginal",
    "Marginals": "posterior.marginal.marginals",
    "Pair": "posterior.pairs.pair",
    "Pairs": "posterior.pairs.collection",
    "PostmargWarning": "core.errors",
    "Region": "posterior.pairs.pair",
    "bayes_factor": "bayes",
    "load": "storage",
    "marginals": "api",
    "pairs": "joint",
    "pairwise": "posterior.inputs.pairwise",
    "plot_corner": "plots.corner",
    "plot_forest": "plots.forest",
    "plot_overlay": "plots.marginals",
    "plot_prior_posterior": "priors",
    "predictions": "prediction",
    "random_walk": "adapters.samplers.metropolis",
    "to_latex": "posterior.marginal.paper",
    "to_markdown": "posterior.marginal.paper",
}


def __getattr__(name: str) -> Any:
    if name == "sums":
        return importlib.import_module("postmarg.sums")
    if name not in _HOMES:
        raise AttributeError(f"module 'postmarg' has no attribute {name!r}")
    return getattr(importlib.import_module(f"postmarg.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
