"""Drop the warm-up that a sampler has left at the start of its chains."""

from dataclasses import replace

import numpy as np

from postmarg.adapters.traces.trace import Trace, table

# A chain is still warming up if it starts this many interquartile ranges under the median log density. A draw of a
# normal posterior is that low once in 300 in one dimension, and once in 10,000 in ten.
FAR_BELOW = 6.0
# A chain reaches the typical density before its slow parameters have settled, so a multiple of that time is dropped.
MARGIN, LARGEST_SHARE = 3, 0.5

DROPPED = (
    "The first {} rows of the chains were dropped as burn-in, since they start far below the run's usual density, "
    "or the sampler was still tuning. To choose for yourself, pass discard=."
)


def without_warm_up(trace: Trace) -> Trace:
    """Return the trace without the start of each chain that begins far from where the run settles."""
    if not trace.keeps_warm_up or "lp" not in trace.stats:
        return trace
    chains = np.split(table(trace.stats["lp"])[:, 0], np.cumsum(trace.chain_lengths)[:-1])
    settled = np.concatenate([chain[len(chain) // 2 :] for chain in chains])
    low, middle, high = np.quantile(np.maximum(settled, -1e300), [0.25, 0.5, 0.75])
    counts = []
    for chain, tuning in zip(chains, trace.tuning or [0] * len(chains), strict=False):
        arrival = MARGIN * int(np.argmax(chain > middle)) if chain[0] < middle - FAR_BELOW * (high - low) else 0
        counts.append(min(max(arrival, tuning), int(LARGEST_SHARE * len(chain))))
    if not any(counts):
        return trace
    short = trace.without_starts(counts)
    dropped = sorted(set(np.subtract(trace.chain_lengths, short.chain_lengths).tolist()))
    span = f"{dropped[0]:,}" if len(dropped) == 1 else f"{dropped[0]:,} to {dropped[-1]:,}"
    return replace(short, cautions=(*trace.cautions, DROPPED.format(span)))
