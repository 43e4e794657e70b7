"""Logarithms of a discrete book's tails past underflow: the convolution of its terms, tilted to the saddlepoint."""

import math

import numpy as np

from postmarg.core.types import Array
from postmarg.sums.book import convolution
from postmarg.sums.book.lattice import Lattice
from postmarg.sums.book.tilts import saddlepoints
from postmarg.sums.margins.log_masses import true_support
from postmarg.sums.model import Model
from postmarg.sums.numerics.logs import log_normal_pdf, log_sum

FLOOR = 1e-25  # of the tilted mass
SCORES = np.arange(-150.0, 150, 0.5)  # of the factor, among which the tail's is sought
LOG_NEGLIGIBLE, NODES = 40.0, 128


def applies(model: Model) -> bool:
    """Say whether `log_tail` does."""
    if convolution.obstacle(model) or model.common.count > 1:
        return False
    return all(true_support(group.margin) == group.margin.support for group in model.groups)


def log_tail(model: Model, x: float, upper: bool) -> tuple[float, float]:
    """Return log P(S > x) or log P(S ≤ x), and its error."""
    layout = convolution.layout_of(model, convolution.AUTO_WORK)
    layout = layout if layout.work < math.inf else convolution.layout_of(model, convolution.MOST_WORK)
    steps = [layout.step * factor for factor in ((1,) if layout.is_exact else (1, 2))]
    found = [_on_lattice(model, layout, Lattice.of(layout.ladders, step, layout.is_exact), x, upper) for step in steps]
    return found[0][0], found[0][1] + 2 * abs(found[0][0] - found[-1][0])


def _on_lattice(
    model: Model, layout: convolution.Layout, lattice: Lattice, x: float, upper: bool
) -> tuple[float, float]:
    common, sign = model.common, 1 if upper else -1
    last = math.floor((x + model.slack(x) - lattice.origin) / lattice.step + 0.5 * (not layout.is_exact))
    first, moves = sign * (last + upper), sign * lattice.offsets.astype(float)  # the tail begins at this signed cell

    def tilted(scores: Array) -> tuple[Array, Array]:
        masses = lattice.moves(layout.ladders.given(common, common.state(scores)))
        return masses, saddlepoints(
            masses, moves, lattice.starts, np.ones(model.n), np.full(len(scores), first - 0.25), 1e4
        )

    scores = np.zeros((1, 0))
    if common.count:
        heights = np.concatenate([-(tilted(part[:, None])[1][1].clip(0) ** 2) / 2 for part in np.split(SCORES, 20)])
        heights += log_normal_pdf(SCORES)
        near = SCORES[heights > heights.max() - LOG_NEGLIGIBLE]
        scores = np.linspace(near[0] - 0.5, near[-1] + 0.5, NODES)[:, None]
    logs, owners = log_normal_pdf(scores).sum(axis=1), np.repeat(np.arange(model.n), np.diff(lattice.starts))
    beyond = sign * np.arange(lattice.size) - first
    for node, score in enumerate(scores):
        (masses,), ((theta,), _) = tilted(score[None])
        exponents = np.log(masses) + theta * moves
        totals = np.logaddexp.reduceat(exponents, lattice.starts[:-1])
        law = lattice.mixed(np.exp(exponents - totals[owners])[None], np.ones(1), FLOOR)[0]
        logs[node] += totals.sum() - theta * first + np.log(law[beyond >= 0] @ np.exp(-theta * beyond[beyond >= 0]))
    if not common.count:
        return float(logs[0]), 1e-14 * (abs(float(logs[0])) + model.n)
    step = scores[1, 0] - scores[0, 0]
    fine, rough = float(log_sum(logs) + np.log(step)), float(log_sum(logs[::2]) + np.log(2 * step))
    return fine, abs(fine - rough) + float(np.exp(logs[[0, -1]] - logs.max()).sum()) + 1e-10 * abs(fine)
