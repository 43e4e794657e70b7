"""What a user waits for, as a ratio to a peer in the same run, on one core and on all.

python -m benchmarks.waiting

Each PyMC model is sampled and summarised in a new process with an empty compile cache.
"""

import logging
import os
import subprocess
import sys
import tempfile
import warnings
from functools import partial

import numpy as np
import pymc as pm
import xarray as xr

import postmarg
from benchmarks.common import environment, rounded, timed
from benchmarks.speed import funnel, ours, theirs
from models.gallery.pymc_models import radon
from postmarg.adapters.traces.trace import dataset_from_arrays
from postmarg.arviz_compat import arviz

ROUNDS = 4


def hierarchy(rng):
    """Twenty non-centred intercepts and a slope, on 300 rows."""
    group, x = rng.integers(20, size=300), rng.normal(size=300)
    y = 0.7 * rng.normal(size=20)[group] + 0.5 * x + rng.normal(size=300)
    with pm.Model() as model:
        a = pm.Deterministic("a", pm.Normal("mu") + pm.HalfNormal("tau") * pm.Normal("z", shape=20))
        pm.Normal("y", a[group] + pm.Normal("b") * x, pm.HalfNormal("sigma"), observed=y)
    return model


def ordered_logistic(rng):
    """150 rows and four classes. PyMC adds a Deterministic with all 600 probabilities."""
    x = rng.normal(size=(150, 2))
    y = np.digitize(x @ [1, -0.5] + rng.logistic(size=150), [-1, 0, 1.2])
    with pm.Model() as model:
        cuts = pm.Normal("cuts", [-1, 0, 1], 2, transform=pm.distributions.transforms.ordered)
        pm.OrderedLogistic("y", x @ pm.Normal("b", shape=2), cuts, observed=y)
    return model


MODELS = {
    "The same on a new hierarchical PyMC model": (hierarchy, None),
    "The same on `pm.OrderedLogistic` with 150 rows": (ordered_logistic, None),
    "That, with `var_names=` for its parameters": (ordered_logistic, ["cuts", "b"]),
    "Radon's 170 group effects, without the summary": (radon, ["a", "b"]),
}


def ratios(peer, work):
    """Rounds alternate, so that a busy moment slows all sides alike."""
    calls = peer, partial(work, workers=1), partial(work, workers=None)
    seconds = np.min([[timed(call)[1] for call in calls] for _ in range(ROUNDS)], axis=0)
    return seconds[1:] / seconds[0]


def on_arrays():
    for draws in (1000, 10_000):
        values, gradients = funnel(200 if draws == 1000 else 40, draws)
        yield (
            f"Curves, 4 × {draws:,} draws",
            "ArviZ's KDE",
            ratios(partial(theirs, values), partial(ours, values, gradients)),
        )
    positive = {"x": np.random.default_rng(0).gamma(5, size=(4, 1000, 100))}
    bounded = partial(ours, positive, {"x": 4 / positive["x"] - 1}, bounds={"x": (0, None)})
    yield "Bounded parameters", "ArviZ's KDE", ratios(partial(theirs, positive), bounded)
    values, gradients = funnel(200)
    yield "Draws alone", "ArviZ's KDE", ratios(partial(theirs, values), partial(ours, values, None))
    tree = xr.DataTree.from_dict({"posterior": dataset_from_arrays(values)})

    def summary(workers):
        return postmarg.marginals(values, gradients=gradients, workers=workers, progress=False).summary()

    yield "`marginals(...).summary()`", "`az.summary`", ratios(lambda: arviz().summary(tree), summary)


def on_a_new_model(title):
    """Print our time over the sampler's. This runs in a process of its own."""
    build, names = MODELS[title]
    model = build(np.random.default_rng(0))
    trace, sampling = timed(pm.sample, model=model, chains=4, random_seed=1, progressbar=False)
    result, seconds = timed(postmarg.marginals, trace, model=model, var_names=names, progress=False)
    print((seconds + (0 if "without" in title else timed(result.summary)[1])) / sampling)


def on_new_models():
    for title in MODELS:
        found = []
        for workers in ("1", ""):
            with tempfile.TemporaryDirectory() as cache:
                variables = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "POSTMARG_WORKERS": workers}
                command = [sys.executable, "-m", "benchmarks.waiting", title]
                found.append(
                    float(subprocess.run(command, env=variables, capture_output=True, check=True).stdout.split()[-1])
                )
        yield title, "Sampling it", found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.ERROR)
    if len(sys.argv) > 1:
        on_a_new_model(sys.argv[1])
    else:
        print(f"{os.cpu_count()} cores; {environment('arviz', 'pymc', 'nutpie')}\n")
        print("| Work | Peer | One core | All cores |\n|---|---|--:|--:|")
        for rows in (on_arrays(), on_new_models()):
            for title, peer, found in rows:
                print(f"| {title} | {peer} |", " | ".join(map(rounded, found)), "|", flush=True)
