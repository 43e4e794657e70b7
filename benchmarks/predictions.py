"""Predictions and contrasts of regressions, judged by comparing independent sets of four chains.

python -m benchmarks.predictions [name ...]
"""

import argparse
import itertools
import logging
import time
import warnings

import numpy as np
import pymc as pm

import postmarg
from benchmarks.common import environment, rounded
from benchmarks.gallery import CHAINS, compare
from models.gallery.regressions import STUDIES

EVERY = 4  # of the predictions, whose neighbours are nearly the same


def sampled(model, chains, seed):
    options = {
        "chains": chains,
        "cores": 1,
        "random_seed": seed,
        "progressbar": False,
        "compute_convergence_checks": False,
    }
    return model.fit(**options) if hasattr(model, "fit") else pm.sample(model=model, **options)


def scored(results, labels):
    """Return the median gain, the coverage, and the share that is flagged."""
    pairs = [(one[label], other[label]) for one, other in itertools.combinations(results, 2) for label in labels]
    covered, gains = np.transpose(
        [compare(*pair) for pair in pairs if all(own.reliable for own in pair)] or [[np.nan] * 2]
    )
    flagged = np.mean([not result[label].reliable for result in results for label in labels])
    return rounded(np.median(gains)), f"{np.mean(covered):.0%}", f"{flagged:.0%}"


def measure(study, trace, sampling):
    """Return the cells of one row. `sampling` is the time of four chains."""
    fitted, contrasts, seconds = [], [], []
    for start in range(0, trace.posterior.sizes["chain"], CHAINS):
        given = {"model": study.model, "coords": {"chain": list(range(start, start + CHAINS))}, "workers": 1}
        began = time.process_time()
        fitted.append(postmarg.predictions(trace, data=study.grid, **given))
        seconds.append(time.process_time() - began)
        contrasts.append(postmarg.marginals(trace, contrasts=postmarg.pairwise(study.factor), var_names=[], **given))
    cells = *scored(fitted, list(fitted[0])[::EVERY]), *scored(contrasts, list(contrasts[0]))
    return *cells, f"{seconds[0] / sampling:.2f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="models to run; by default all")
    parser.add_argument("--sets", type=int, default=6, help="of four chains")
    parser.add_argument("--seed", type=int, default=2, help="of the data and of the sampler")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.disable(logging.ERROR)
    print(f"{environment('pymc', 'bambi')}\n")
    print("| Model | Predictions: gain | coverage | flagged | Contrasts: gain | coverage | flagged | Time / sampling |")
    print("|---|" + "--:|" * 7)
    for build in (own for own in STUDIES if own.__name__ in given.names or not given.names):
        study = build(np.random.default_rng(given.seed))
        trace, began = sampled(study.model, CHAINS * given.sets, given.seed), time.process_time()
        sampled(study.model, CHAINS, given.seed)  # again, now that its code is compiled
        print(
            f"| `{build.__name__}` |", " | ".join(measure(study, trace, time.process_time() - began)), "|", flush=True
        )


if __name__ == "__main__":
    main()
