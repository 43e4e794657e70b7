"""UltraNest's folder. Its store of points holds each in the unit cube too, which gives the prior."""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
from scipy import interpolate

from postmarg.adapters.files.content import start_of, text_of
from postmarg.adapters.formats import nested
from postmarg.adapters.formats.runs import LOG_LIKELIHOOD, Range, Run, read_chains
from postmarg.adapters.traces.trace import Trace
from postmarg.adapters.traces.weights import AS_WEIGHTS
from postmarg.core.errors import InputError, first_line
from postmarg.core.types import Array
from postmarg.posterior.inputs.validation import check_count

POINTS, RESULTS, WEIGHTED = Path("results/points.hdf5"), Path("info/results.json"), Path("chains/weighted_post.txt")
BEFORE_THE_CUBE = 3  # columns: the birth contour, log L and a quality
STRAIGHT = 1e-9  # of the range: the rounding of a linear transform
KNOTS, SMOOTH = 1000, 1e-6  # of the spline through any other, and the share of the range by which it may miss a point


def root_of(path: Path) -> Path | None:
    """Return the folder of the run that a path belongs to, or a weighted sample that has left its folder."""
    folders = [path, path / "run1"] if path.is_dir() else [path.parent.parent]
    if not path.is_dir() and path.parent.name not in ("results", "info", "chains"):
        folders = []
    found = next((own for own in folders if (own / POINTS).is_file() or (own / WEIGHTED).is_file()), None)
    return found or (path if start_of(path).replace(";", " ").split()[:2] == ["weight", "logl"] else None)


def read(root: Path, given: Sequence[Path]) -> Trace:
    """Read the store of points, or else the weighted sample."""
    if not (root / POINTS).is_file() or root / WEIGHTED in given:
        return _of_the_sample(root / WEIGHTED if root.is_dir() else root)
    if not (root / RESULTS).is_file():
        raise InputError(f"{root / RESULTS}, which names the parameters, is missing. Let UltraNest finish.")
    try:
        names = [str(name) for name in json.loads(text_of(root / RESULTS))["paramnames"]]
        with h5py.File(root / POINTS, "r") as file:
            check_count(len(file["points"]), str(root / POINTS))
            points = file["points"][:]
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError) as error:
        raise InputError(f"{root / POINTS} or {RESULTS} is damaged ({first_line(error)}). Copy them again.") from error
    cube, values = points[:, BEFORE_THE_CUBE : -len(names)].T, points[:, -len(names) :].T
    if not 0 < len(cube) <= len(names):
        raise InputError(f"{root / POINTS} and {RESULTS} differ in their parameters. Pass the files of one run.")
    columns = dict(zip(names, values, strict=True)) | {LOG_LIKELIHOOD: points[:, 1]}
    weights = nested.weights_of(points[:, 1], points[:, 0])
    run = Run("UltraNest's run", columns, [len(points)], weights, derived=names[len(cube) :])
    run, priors = nested.without_prior(run, LOG_LIKELIHOOD), list(map(_prior, cube, values))
    if not (known := [prior for prior in priors if prior]) or len(known) < len(priors):
        return run.trace()
    bounds = {name: limits for name, (_, limits) in zip(names, known, strict=False)}
    return replace(run, log_p=points[:, 1] + sum(log_prior for log_prior, _ in known), bounds=bounds).trace()


def _prior(u: Array, y: Array) -> tuple[Array, Range] | None:
    """Return log |du / dy| and any known limits, if y is a smooth function of its own coordinate u alone."""
    for scale, back in ((y, float), (np.log(y), np.exp)) if y.min() > 0 else ((y, float),):
        line = np.polynomial.Polynomial.fit(u, scale, 1)
        if np.abs(line(u) - scale).max() <= STRAIGHT * np.ptp(scale):
            digits = 10 - int(np.log10(np.ptp(scale)))
            lower, upper = sorted(float(back(round(line(end), digits))) for end in (0, 1))
            return (0 * y if scale is y else -scale), (lower, upper)
    # The logit straightens the tails of a quantile function.
    t = np.log(u) - np.log1p(-u)
    knots = np.unique(np.round((t - t.min()) / np.ptp(t) * KNOTS), return_index=True)[1]
    if len(knots) < 8 or not np.isfinite(t).all():
        return None
    spline = interpolate.make_interp_spline(t[knots], y[knots], k=5)
    if np.abs(spline(t) - y).max() > SMOOTH * np.ptp(y):
        return None
    return np.log(u * (1 - u) / np.abs(spline(t, 1))), (None, None)


def _of_the_sample(path: Path) -> Trace:
    chains = read_chains([path])
    columns = chains.named(chains.files[0].header, "its header")
    weights, columns[LOG_LIKELIHOOD] = columns.pop("weight"), columns.pop("logl")
    run = Run("UltraNest's run", columns, chains.lengths, weights, omitted={"weight": AS_WEIGHTS})
    return nested.without_prior(replace(run, facts={"cautions": chains.cautions}), LOG_LIKELIHOOD).trace()
