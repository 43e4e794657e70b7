"""Independent runs of each reference posterior, shared by the benchmarks."""

from collections.abc import Iterator

import numpy as np
import nutpie

from models.posteriors import REFERENCES
from models.reference import Reference
from postmarg.adapters import to_draws
from postmarg.demo.run import paper_run
from postmarg.posterior.inputs.draws import Draws

CHAINS, DRAWS, AT_ONCE = 4, 1000, 20
NAMES = ("pima_random_walk", *REFERENCES)


def reference_runs(name: str, count: int) -> tuple[str, Reference, Iterator[Draws]]:
    """Return a title, the reference and its runs: 4 × 1,000 NUTS draws, or the paper's random walk."""
    if name == "pima_random_walk":
        return "Pima, random walk", REFERENCES["pima"](), (to_draws(paper_run(seed)) for seed in range(count))
    reference = REFERENCES[name]()
    return reference.title, reference, _nuts_runs(reference, count)


def _nuts_runs(reference: Reference, count: int) -> Iterator[Draws]:
    compiled = nutpie.compile_pymc_model(reference.model)
    for first in range(0, count, AT_ONCE):
        runs = min(AT_ONCE, count - first)
        trace = nutpie.sample(
            compiled,
            chains=CHAINS * runs,
            draws=DRAWS,
            tune=600,
            seed=1000 + first,
            target_accept=reference.target_accept,
            save_warmup=False,
            progress_bar=False,
        )
        draws = to_draws(trace, model=reference.model)
        for rows in np.arange(draws.count).reshape(runs, -1):
            yield draws.take(rows, (DRAWS,) * CHAINS)
