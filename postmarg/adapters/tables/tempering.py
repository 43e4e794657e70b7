"""A run at a temperature T samples p^(1/T), and stores log p / T."""

from collections.abc import Mapping

import numpy as np

from postmarg.core.types import Array

SAME_TEMPERATURE = 1e-3  # relative: far above the rounding of a text file


def temperature_of(columns: Mapping[str, Array], log_p: Array) -> float | None:
    """Return the temperature that Cobaya's terms show, if any. They are never tempered, and a flat prior has none."""
    if "chi2" not in columns or not (np.isfinite(log_p).all() and np.ptp(log_p)):
        return None
    terms = -columns.get("minuslogprior", 0) - columns["chi2"] / 2
    ratio = float(np.std(terms) / np.std(log_p))
    if not np.std(terms - ratio * log_p) < SAME_TEMPERATURE * np.std(terms):
        return None
    return 1.0 if abs(ratio - 1) < SAME_TEMPERATURE else ratio


def cooled(weights: Array, log_p: Array, temperature: float) -> tuple[Array, Array]:
    """Return the weights and the log density at a temperature of one."""
    return weights * np.exp((temperature - 1) * (log_p - log_p.max())), temperature * log_p
