"""Ordinary models with default sampler settings, judged by two independent sets of four chains.

python -m benchmarks.gallery [name ...]
"""

import argparse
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
SETS = ({"chain": list(range(CHAINS))}, {"chain": list(range(CHAINS, 2 * CHAINS))})


def fit_pymc(model):
    trace = pm.sample(model=model, chains=2 * CHAINS, cores=1, random_seed=1, progressbar=False)
    return trace, model, {rv.name for rv in model.free_RVs}


def fit_bambi(model):
    trace = model.fit(chains=2 * CHAINS, cores=1, random_seed=1, progressbar=False)
    return trace, model, {rv.name for rv in model.backend.model.free_RVs}


def fit_numpyro(model):
    options = {"num_warmup": DRAWS, "num_samples": DRAWS, "num_chains": 2 * CHAINS, "chain_method": "sequential"}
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


def measure(fit, model):
    """Return the cells of one row."""
    start = time.process_time()
    trace, given, free = fit(model)
    sampled = time.process_time()
    first = postmarg.marginals(trace, model=given, coords=SETS[0])
    seconds = time.process_time() - sampled
    second = postmarg.marginals(trace, model=given, coords=SETS[1])

    marginals = [*first.values(), *second.values()]
    parameters = [m for m in marginals if m.label.partition("[")[0] in free]
    pairs = [
        compare(first[label], second[label])
        for selection in first.selections
        for label in selection.labels[:: -(-len(selection.labels) // PER_VARIABLE)]
        if all(label in result and result[label].reliable for result in (first, second))
    ]
    covered, gains = np.transpose(pairs) if pairs else ([np.nan], [np.nan])
    divergences = sum("divergence" in caution for result in (first, second) for caution in result.cautions)
    return (
        f"{len(first):,}",
        f"{np.mean([m.method == 'stein' for m in parameters]):.0%}",
        f"{np.mean([m.method == 'stein' for m in marginals]):.0%}",
        f"{divergences} of 2",
        f"{np.mean([not m.reliable for m in marginals]):.0%}",
        f"{np.mean(covered):.0%}",
        rounded(np.median(gains)),
        rounded(2 * seconds / (sampled - start)),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="models to run; by default all")
    names = parser.parse_args().names
    warnings.simplefilter("ignore")
    logging.disable(logging.ERROR)
    print(f"{environment('pymc', 'bambi', 'numpyro')}\n")
    columns = ("Marginals", "Gradients: parameters", "all", "Sets with divergences", "Flagged", "Coverage", "Gain")
    print("| Library | Model |", " | ".join(columns), "| Time / sampling |\n|---|---|" + "--:|" * (len(columns) + 1))
    for library, (module, fit) in SAMPLERS.items():
        for build in module.MODELS:
            if not names or build.__name__ in names:
                cells = measure(fit, build(np.random.default_rng(1)))
                print(f"| {library} | `{build.__name__}` |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
