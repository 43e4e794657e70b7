"""Finished CmdStan fits with default settings: four chains against four others, beside ArviZ's KDE.

python -m benchmarks.stan [--only TEXT] [--pairs N] [--seed N]

It needs CmdStan in $CMDSTAN, as `python tasks.py stan` sets up. The gain is the KDE's squared distance between two fits
over ours, on the central 99%, for the median column. Coverage is the share of points at which the two agree within
their joint 95% band. The last table times the gradients of larger fits.
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np

import postmarg
from benchmarks.common import environment, rounded, timed
from models import stan
from postmarg.adapters import to_draws

POINTS = 101
ALL_BUT_LOG_LIK = {"var_names": "^(?!log_lik)", "filter_vars": "regex"}
LARGER = ((stan.varying_slopes, {"groups": 100, "rows": 3000}), (stan.crossed_logistic, {"people": 400, "items": 10}))


def compared(first, second):
    """Return our squared distance, the KDE's, and the coverage."""
    at = np.linspace(*np.quantile(np.append(first.draws, second.draws), [0.005, 0.995]), POINTS)
    a, b = first.pdf(at), second.pdf(at)
    theirs = np.subtract(*(own.kde().quietly("pdf", at).value for own in (first, second)))
    covered = np.abs(a.value - b.value) <= 1.96 * np.hypot(a.stderr, b.stderr)
    return np.mean((a.value - b.value) ** 2), np.mean(theirs**2), covered.mean()


def row_of(simulate, executable, folder, pairs, seed):
    data, scores, flagged = simulate(np.random.default_rng(seed)), {}, []
    for pair in range(pairs):
        fits = [stan.sampled(executable, data, folder / str(k), 100 * seed + 2 * pair + k) for k in (1, 2)]
        first, second = (
            postmarg.marginals(csvs, model=executable, data=file, **ALL_BUT_LOG_LIK) for csvs, file in fits
        )
        flagged += [not own.reliable for result in (first, second) for own in result.values()]
        for label in (label for label in first if first[label].reliable and second[label].reliable):
            scores.setdefault(label, []).append(compared(first[label], second[label]))
    draws = to_draws(fits[0][0], model=executable, data=fits[0][1])
    sampled = {block.name for block in draws.blocks}
    means = {label: np.mean(own, axis=0) for label, own in scores.items()}
    cells = []
    for wanted in (True, False):
        own = [
            theirs / ours for label, (ours, theirs, _) in means.items() if (label.split("[")[0] in sampled) == wanted
        ]
        cells.append(rounded(np.median(own)) if own else "")
    coverage = np.mean([own[2] for own in means.values()])
    return (
        f"| `{simulate.__name__}` | {draws.dimension} | {' | '.join(cells)} | {coverage:.0%} | {np.mean(flagged):.0%} |"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", default="")
    parser.add_argument("--pairs", type=int, default=2)
    parser.add_argument("--seed", type=int, default=7)
    options = parser.parse_args()
    warnings.simplefilter("ignore", postmarg.PostmargWarning)
    print(environment("arviz"), "\n\n| Model | Dimensions | Gain: parameters | other columns | Coverage | Flagged |")
    print("|---|--:|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as name:
        for simulate in (own for own in stan.APPLIED if options.only in own.__name__):
            print(row_of(simulate, stan.built(simulate.__name__), Path(name), options.pairs, options.seed), flush=True)
        print("\n| Model | Dimensions | Sampling, seconds | Gradients / sampling |\n|---|--:|--:|--:|")
        for simulate, sizes in (own for own in LARGER if options.only in own[0].__name__):
            executable, data = stan.built(simulate.__name__), simulate(np.random.default_rng(options.seed), **sizes)
            (csvs, file), sampling = timed(stan.sampled, executable, data, Path(name))
            reading = timed(to_draws, csvs)[1]
            draws, whole = timed(to_draws, csvs, model=executable, data=file)
            print(
                f"| `{simulate.__name__}` | {draws.dimension} | {sampling:.0f} | {(whole - reading) / sampling:.2f} |"
            )


if __name__ == "__main__":
    main()
