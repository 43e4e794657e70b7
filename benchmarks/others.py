"""Runs that other people made, beside ArviZ's KDE: PyMC traces, Stan's reference draws and nested runs.

python -m benchmarks.others [--posteriordb FOLDER] [--nested RUN ...]

The PyMC traces are the two that come with ArviZ, and are scored against exact marginals. The rest have none, so one
half of the run is set against the other, as in `benchmarks.stan`: four chains against four, or a nested run's odd rows
against its even ones. FOLDER has an `.npz` file for each posterior of posteriordb, with Stan's unconstrained draws `u`
and their gradients `grad`, both shaped (chain, draw, coordinate).
"""

import argparse
import logging
import warnings
from pathlib import Path

import arviz
import numpy as np
import pymc as pm

import postmarg
from benchmarks.common import environment, rounded
from benchmarks.stan import compared
from models.hierarchical import EFFECTS, ERRORS, exact_marginals
from postmarg.adapters.formats.reading import read

HALVES = (slice(0, 4), slice(4, 8))
WIDEST_TAU = 150  # where the quadrature over τ ends


def schools_model(schools, centred):
    """Return the model that ArviZ's traces were drawn from."""
    with pm.Model(coords={"school": schools}) as model:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
        if centred:
            theta = pm.Normal("theta", mu, tau, dims="school")
        else:
            theta = pm.Deterministic("theta", mu + tau * pm.Normal("theta_t", dims="school"), dims="school")
        pm.Normal("obs", theta, ERRORS, observed=EFFECTS, dims="school")
    return model


def row(name, gains, covered, flagged):
    figures = [rounded(np.median(gains)), rounded(min(gains)), f"{np.mean(covered):.0%}"] if len(gains) else ["–"] * 3
    print(f"| {name} | {' | '.join(figures)} | {np.mean(flagged):.0%} |", flush=True)
    return np.median(gains) if len(gains) else np.nan


def against_exact(name, centred):
    trace = arviz.load_arviz_data(name)
    schools = list(trace.posterior["school"].values)
    result = postmarg.marginals(trace, model=schools_model(schools, centred))
    gains, covered, flagged = [], [], []
    for label, exact in exact_marginals(EFFECTS, ERRORS, WIDEST_TAU).items():
        marginal, at = result[label.replace("[0]", f"[{schools[0]}]")], exact.central_grid()
        ours, theirs = (own.quietly("pdf", at) for own in (marginal, marginal.kde()))
        flagged.append(not marginal.reliable)
        if marginal.reliable:
            gains.append(np.sum((theirs.value - exact.pdf(at)) ** 2) / np.sum((ours.value - exact.pdf(at)) ** 2))
            covered.append(np.mean(np.abs(ours.value - exact.pdf(at)) <= 1.96 * ours.stderr))
    row(f"PyMC, `{name}`", gains, covered, flagged)


def between_halves(name, first, second):
    labels = [label for label in first if label in second]
    scores = [compared(first[own], second[own]) for own in labels if first[own].reliable and second[own].reliable]
    ours, theirs, covered = np.reshape(scores, (-1, 3)).T
    return row(name, theirs / ours, covered, [not half[own].reliable for half in (first, second) for own in labels])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--posteriordb", type=Path, metavar="FOLDER")
    parser.add_argument("--nested", nargs="*", default=[], metavar="RUN")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.disable(logging.ERROR)
    print(
        environment("arviz", "pymc"), "\n\n| Run | Gain: median | least | Coverage | Flagged |\n|---|--:|--:|--:|--:|"
    )
    against_exact("non_centered_eight", centred=False)
    against_exact("centered_eight", centred=True)

    with_gradients, alone = [], []
    for path in sorted(options.posteriordb.glob("*.npz")) if options.posteriordb else ():
        run, name = np.load(path), path.stem.partition("-")[2]
        fits = [postmarg.marginals({"u": run["u"][own]}, gradients={"u": run["grad"][own]}) for own in HALVES]
        with_gradients.append(between_halves(f"Stan, `{name}`", *fits))
        fits = [postmarg.marginals({"u": run["u"][own]}) for own in HALVES]
        alone.append(between_halves("The same, from its draws alone", *fits))

    for path in options.nested:
        trace = read([path], "posterior", False)
        fits = [postmarg.marginals(trace.shortened(start, 2)) for start in (0, 1)]
        between_halves(f"{trace.format}, `{Path(path).name}`", *fits)
    if alone:
        medians = (rounded(np.nanmedian(own)) for own in (with_gradients, alone))
        print("\nThe median Stan run gains {}, or {} from its draws alone.".format(*medians))


if __name__ == "__main__":
    main()
