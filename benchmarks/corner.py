"""The time from draws to a saved corner plot of eight parameters, beside GetDist's triangle plot.

python -m benchmarks.corner
"""

import io
import logging
import warnings
from functools import partial

import getdist
import getdist.plots
import matplotlib.pyplot as plt
import numpy as np

import postmarg
from benchmarks.common import environment, timed

SIZE, ROUNDS, DPI = 8, 4, 100


def student(draws):
    """Correlated coefficients that share an unknown precision, with their gradients."""
    rng = np.random.default_rng(0)
    root = np.linalg.cholesky(0.6 ** np.abs(np.subtract.outer(range(SIZE), range(SIZE))))
    precision = rng.gamma(10, 0.1, (4, draws, 1))
    z = rng.normal(size=(4, draws, SIZE)) / np.sqrt(precision)
    along = (9 + SIZE / 2) / precision - 10 - np.sum(z * z, axis=-1, keepdims=True) / 2
    return {"x": z @ root.T, "s": precision[..., 0]}, {"x": -precision * z @ np.linalg.inv(root), "s": along[..., 0]}


def saved(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=DPI)
    plt.close(figure)


def ours(values, gradients):
    options = {"bounds": {"s": (0, None)}, "var_names": "x", "workers": 1, "progress": False}
    saved(postmarg.pairs(values, gradients=gradients, **options).plot()[0, 0].figure)


def theirs(values):
    samples = getdist.MCSamples(samples=values["x"].reshape(-1, SIZE), names=[f"x{j}" for j in range(SIZE)])
    plotter = getdist.plots.get_subplot_plotter()
    plotter.triangle_plot([samples], filled=True)
    saved(plotter.fig)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.ERROR)
    plt.switch_backend("Agg")
    getdist.chains.print_load_details = False
    print(environment("getdist", "matplotlib"), "\n\n| Draws | With gradients | Draws alone |\n|--:|--:|--:|")
    for draws in (1000, 5000):
        values, gradients = student(draws)
        calls = partial(theirs, values), partial(ours, values, gradients), partial(ours, values, None)
        # Rounds alternate, so that a busy moment slows all sides alike.
        peer, *own = np.min([[timed(call)[1] for call in calls] for _ in range(ROUNDS)], axis=0)
        print(f"| 4 × {draws:,} |", " | ".join(f"{seconds / peer:.2f}" for seconds in own), "|", flush=True)
