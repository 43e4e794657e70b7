"""Find a trace's elements among a sampler's own draws by their values, where no labels tie the two together."""

import numpy as np

from postmarg.core.types import Array

PROBES = 8  # draws that are looked up
TOLERANCE = 1e-5  # relative: a trace may have been through a file with six digits


def element_order(given: Array, own: Array) -> Array | None:
    """Return the column of `own` that each column of `given` is, or None if its draws are not among those rows."""
    if given.shape[1] != own.shape[1]:
        return None
    probes = np.asarray(given[np.linspace(0, len(given) - 1, PROBES).astype(int)], dtype=float)
    # A draw's extremes do not depend on the order of its elements.
    low, high = own.min(axis=1), own.max(axis=1)
    found = own[[np.argmin(np.abs(low - probe.min()) + np.abs(high - probe.max())) for probe in probes]].astype(float)
    mix = np.sqrt(np.arange(2, 2 + PROBES))  # any weights will do that tell the columns apart
    by_value = np.argsort(mix @ found, kind="stable")[np.argsort(np.argsort(mix @ probes, kind="stable"))]
    candidates = (np.arange(own.shape[1]), by_value)
    return next((order for order in candidates if np.allclose(probes, found[:, order], TOLERANCE, 0)), None)
