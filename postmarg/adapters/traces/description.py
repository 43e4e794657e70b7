"""One line that says what was read."""

from postmarg.adapters.traces.trace import ADDED, Trace
from postmarg.posterior.inputs.draws import Draws


def described(trace: Trace, draws: Draws, rows_at_first: int) -> str:
    """Name the format, the chains, the weights and what was dropped. Arrays and traces in memory need no words."""
    if not trace.format:
        return ""
    count, chains, weights = draws.count, len(draws.chain_lengths), trace.weights()
    parts = [
        f"{count:,} independent rows" if trace.independent else f"{chains:,} chain{'s' * (chains > 1)}, {count:,} rows"
    ]
    if weights is None or weights.min() == weights.max() <= 1:
        parts.append("equal weights")
    elif (weights % 1 == 0).all():
        parts.append(f"weights that count {weights.sum():,.0f} steps")
    else:
        parts.append(f"weights worth {weights.sum() ** 2 / (weights @ weights):,.0f} equal ones")
    if any(name in trace.stats for name in ADDED.values()):
        parts[-1] += ", times those that were passed"
    if not trace.independent:
        parts.append(
            f"{rows_at_first - count:,} rows dropped as burn-in or by thinning"
            if rows_at_first > count
            else "no burn-in dropped"
        )
    return f"Read {trace.format}: {'; '.join(parts)}."
