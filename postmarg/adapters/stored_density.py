"""Does a trace belong to a model? The sampler's stored log density tells."""

import numpy as np

from postmarg.adapters.trace import Trace, table
from postmarg.core.types import Array

# Statistics of step methods that move after NUTS has stored its log density.
OTHER_STEPS = ("accepted", "nstep_in", "p_jump")


def mismatch_note(trace: Trace, computed: Array) -> str:
    """Describe a stored log density that differs from the model's by more than a constant."""
    name = next((name for name in ("lp", "logp") if name in trace.stats), None)
    if name is None or trace.stats[name].ndim != 2 or any(step in trace.stats for step in OTHER_STEPS):
        return ""
    stored = table(trace.stats[name])[:, 0]
    if stored.shape != computed.shape:
        return ""
    both = np.isfinite(stored) & np.isfinite(computed)
    if not both.any() or np.ptp(stored[both]) == 0:
        return ""
    single = any(array.dtype == np.float32 for array in (stored, *trace.posterior.data_vars.values()))
    size = np.median(np.abs(computed[both]))
    tolerance = 1e-2 + 1e-5 * size if single else 1e-4 + 1e-9 * size
    # NumPyro stores the potential energy. The quantile forgives draws that were rounded onto a bound.
    differences = (computed[both] - sign * stored[both] for sign in (1, -1))
    error = min(np.quantile(np.abs(d - np.median(d)), 0.8) for d in differences)
    if error <= tolerance:
        return ""
    return (
        f"The trace does not belong to this model: its stored log density differs by about {error:.2g}. "
        "Pass the model, with the same data and priors, that was sampled."
    )
