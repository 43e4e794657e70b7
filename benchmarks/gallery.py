"""Ordinary models with default sampler settings, judged by comparing independent sets of four chains.

python -m benchmarks.gallery [name ...]
"""

import argparse
import itertools
import logging
import time
import warnings

import jax
import numpy as np
import numpyro
import pymc as pm

import postmarg
from benchmarks.common import environment, rounded
from models.gallery import bambi_models, numpyro_models, pymc_models

CHAINS, DRAWS = 4, 1000
LEVELS = [0.025, 0.1, 0.3, 0.5, 0.7, 0.9, 0.975]
PER_VARIABLE = 20  # elements that are compared, so that one long variable does not stand for the model
# The points of one curve err together, so a model with few marginals needs more sets to measure its coverage.
FEW_MARGINALS, MORE_SETS = 10, 8


def fit_pymc(model, chains):
    trace = pm.sample(model=model, chains=chains, cores=1, random_seed=1, progressbar=False)
    return trace, model, {rv.name for rv in model.free_RVs}


def fit_bambi(model, chains):
    trace = model.fit(chains=chains, cores=1, random_seed=1, progressbar=False)
    return trace, model, {rv.name for rv in model.backend.model.free_RVs}


def fit_numpyro(model, chains):
    options = {"num_warmup": DRAWS, "num_samples": DRAWS, "num_chains": chains, "chain_method": "sequential"}
    mcmc = numpyro.infer.MCMC(numpyro.infer.NUTS(model), progress_bar=False, **options)
    mcmc.run(jax.random.key(1))
    jax.block_until_ready(mcmc.get_samples())
    return mcmc, None, set(mcmc.last_state.z)


SAMPLERS = {
    "PyMC": (pymc_models, fit_pymc),
    "Bambi": (bambi_models, fit_bambi),
    "NumPyro": (numpyro_models, fit_numpyro),
}


def compare(first, second):
    """Return the share of points at which two curves agree within their 95% band, and the gain over the KDE."""
    x = np.quantile(np.concatenate([first.draws, second.draws]), LEVELS)
    ours, theirs = ([m.quietly("pdf", x) for m in pair] for pair in ((first, second), (first.kde(), second.kde())))
    distance = ours[0].value - ours[1].value
    covered = np.abs(distance) < 2 * np.hypot(ours[0].stderr, ours[1].stderr)
    # Each KDE is scored against our curve from the other chains, whose own error is half our squared distance.
    own = np.mean(distance**2) / 2
    kde = np.mean([(theirs[k].value - ours[1 - k].value) ** 2 for k in (0, 1)]) - own
    return covered.mean(), kde / own


def of_one_set(trace, model, index):
    return postmarg.marginals(trace, model=model, coords={"chain": list(range(index * CHAINS, (index + 1) * CHAINS))})


def measure(fit, model, sets):
    """Return the cells of one row."""
    start = time.process_time()
    trace, given, free = fit(model, 2 * CHAINS)
    sampled = time.process_time()
    first = of_one_set(trace, given, 0)
    seconds = time.process_time() - sampled
    sets = sets or (MORE_SETS if len(first) < FEW_MARGINALS else 2)
    if sets > 2:
        trace, given, free = fit(model, sets * CHAINS)
        results = [of_one_set(trace, given, index) for index in range(sets)]
    else:
        results = [first, of_one_set(trace, given, 1)]

    marginals = [m for result in results for m in result.values()]
    parameters = [m for m in marginals if m.label.partition("[")[0] in free]
    pairs = [
        compare(one[label], other[label])
        for one, other in itertools.combinations(results, 2)
        for selection in first.selections
        for label in selection.labels[:: -(-len(selection.labels) // PER_VARIABLE)]
        if all(label in result and result[label].reliable for result in (one, other))
    ]
    covered, gains = np.transpose(pairs) if pairs else ([np.nan], [np.nan])
    divergences = sum("divergence" in caution for result in results for caution in result.cautions)
    return (
        f"{len(first):,}",
        f"{np.mean([m.method != 'smooth' for m in parameters]):.0%}",
        f"{np.mean([m.method != 'smooth' for m in marginals]):.0%}",
        f"{divergences} of {len(results)}",
        f"{np.mean([not m.reliable for m in marginals]):.0%}",
        f"{np.mean(covered):.0%}",
        rounded(np.median(gains)),
        rounded(2 * seconds / (sampled - start)),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="models to run; by default all")
    parser.add_argument("--sets", type=int, help="of four chains; by default two, or more if the marginals are few")
    names, sets = vars(parser.parse_args()).values()
    warnings.simplefilter("ignore")
    logging.disable(logging.ERROR)
    print(f"{environment('pymc', 'bambi', 'numpyro')}\n")
    columns = ("Marginals", "Gradients: parameters", "all", "Sets with divergences", "Flagged", "Coverage", "Gain")
    print("| Library | Model |", " | ".join(columns), "| Time / sampling |\n|---|---|" + "--:|" * (len(columns) + 1))
    for library, (module, fit) in SAMPLERS.items():
        for build in module.MODELS:
            if not names or build.__name__ in names:
                cells = measure(fit, build(np.random.default_rng(1)), sets)
                print(f"| {library} | `{build.__name__}` |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
