"""What postmarg takes from ArviZ, the same on 0.23 and on 1.x. ArviZ is imported on first use."""

import importlib
import os
import tempfile
import warnings
from functools import cache
from typing import Any

import numpy as np

from postmarg.core.errors import InputError, own_filters
from postmarg.core.estimate import check_probability
from postmarg.core.types import Array

TAILS = (0.05, 0.95)  # the quantiles of the tail ESS, in our checks and in ArviZ 0.23


@cache
def arviz() -> Any:
    """Return the ArviZ module."""
    with own_filters():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.0 on import
        try:
            return importlib.import_module("arviz")
        except OSError:  # 0.23 also writes the date of that announcement to a cache, and needs somewhere to put it
            from unittest import mock

            with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ, XDG_CACHE_HOME=folder):
                return importlib.import_module("arviz")


def is_legacy() -> bool:
    """Say whether ArviZ is older than 1.0."""
    return arviz().__version__.startswith("0.")


@cache
def _labeller() -> Any:
    return importlib.import_module("arviz.labels" if is_legacy() else "arviz_base.labels").BaseLabeller()


def label(name: str, selection: dict[str, Any]) -> str:
    """Return ArviZ's label for one element, such as "beta[bmi]"."""
    return _labeller().make_label_flat(name, selection, dict.fromkeys(selection, 0))


def kde(values: Array) -> tuple[Array, Array, float]:
    """Return the grid, the density and the bandwidth of ArviZ's default KDE."""
    grid, density, bandwidth = arviz().kde(values, bw_return=True) if is_legacy() else arviz().kde(values)
    return np.asarray(grid), np.asarray(density), float(bandwidth)


def diagnostics(chains: Array, tails: Any = None) -> tuple[float, float, float]:
    """Return the bulk ESS, the tail ESS and the rank-normalised R-hat. By default they are those of `az.summary`."""
    if len(chains) == 1:
        chains = chains[0, : chains.size // 2 * 2].reshape(2, -1)
    az = arviz()
    tails = tails or (TAILS if az.__version__.startswith("0.") else setting("stats.ci_prob"))
    with own_filters():
        warnings.simplefilter("ignore")  # constant chains divide by zero; the caller reports them
        bulk, tail = az.ess(chains, method="bulk"), az.ess(chains, method="tail", prob=tails)
        return float(bulk), float(tail), float(az.rhat(chains))


def convergence(chains: Array) -> tuple[float, float]:
    """Return the R-hat, and the smaller of the bulk and the tail ESS."""
    bulk, tail, r_hat = diagnostics(chains, TAILS)
    return r_hat, min(bulk, tail)


def setting(name: str) -> Any:
    """Return one of ArviZ's rcParams."""
    return arviz().rcParams[name]


def default_probability(prob: float | None) -> float:
    """Return `prob`, or ArviZ's setting "stats.ci_prob"."""
    if prob is not None and np.ndim(prob):
        raise InputError(f"prob must be one number, but got {prob!r}. Ask once for each.")
    return float(check_probability(setting("stats.ci_prob") if prob is None else prob, "prob"))


def trace_of(posterior: Any) -> Any:
    """Return ArviZ's own container around a Dataset of draws."""
    import xarray as xr

    return (
        arviz().InferenceData(posterior=posterior) if is_legacy() else xr.DataTree.from_dict({"posterior": posterior})
    )
