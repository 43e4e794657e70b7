"""Draws on one working scale: a table for each stretch between gaps, and how well a spline fits them there."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from postmarg.core.batches import BATCHES, mean_and_deviations
from postmarg.core.support import Support
from postmarg.core.types import Array
from postmarg.posterior.checks import shape
from postmarg.posterior.density.curve import Curve, join
from postmarg.posterior.density.scale import Scale
from postmarg.posterior.density.spline import LogSpline
from postmarg.posterior.fitting.penalised import SplineFit, fit_log_spline, occam_penalty
from postmarg.posterior.tables.grid import grid_of
from postmarg.posterior.tables.order import ONE_SD, Order
from postmarg.posterior.tables.table import Table, table_of


@dataclass(frozen=True, eq=False)
class Sample:
    """Sorted draws of one quantity, on the unconstrained scale of its support.

    The separate modes lie between the `ranks`, and any draws outside those are outliers. That is decided once, so that
    every scale is judged on the same draws. The bounds of an angle are only where its circle was cut.
    """

    support: Support
    order: Order
    ranks: Array
    is_angle: bool = False

    @property
    def outliers(self) -> int:
        """The number of draws that lie far from all the others."""
        return len(self.order) - int(self.ranks[-1] - self.ranks[0])


def sample_of(support: Support, order: Order, is_angle: bool = False) -> Sample:
    """Find the separate modes and the outliers, with the tails pulled in so that a heavy one shows no gap."""
    u, (low, middle, high) = order.values, order.quantiles([ONE_SD[0], 0.5, ONE_SD[1]])
    return Sample(support, order, shape.between_gaps(np.arcsinh((u - middle) / (high - low or u.std()))), is_angle)


@dataclass(frozen=True, eq=False)
class Piece:
    """One stretch: its draws on the working scale, their rows in the run, the room that it has, and its table."""

    order: Order
    rows: Array | slice
    ends: tuple[float, float]
    table: Table

    @property
    def effective_draws(self) -> float:
        """The number of independent draws that these are worth."""
        return self.table.size / max(self.spline.autocorrelation_time, 1)

    @cached_property
    def spline(self) -> SplineFit:
        """The log-spline fitted to the draws alone."""
        return fit_log_spline(self.table, None)


@dataclass(frozen=True, eq=False)
class Layout:
    """A sample on one scale, with `knot_factor` times the usual number of knots."""

    sample: Sample
    scale: Scale
    knot_factor: int = 1

    @property
    def keeps_a_bound(self) -> bool:
        """Whether the working scale ends on either side."""
        return bool(np.isfinite(self.scale.ends).any())

    def with_at_least(self, knot_factor: int) -> "Layout":
        """Return this layout, or a finer one."""
        return replace(self, knot_factor=knot_factor) if knot_factor > self.knot_factor else self

    @cached_property
    def pieces(self) -> tuple[Piece, ...]:
        """The stretches between gaps, in order."""
        (low, high), ranks, pieces = self.scale.ends, self.sample.ranks.tolist(), []
        x = Support(low, high).clip(self.scale.draws(self.sample.order.values))
        edges, order = [low, *((x[rank - 1] + x[rank]) / 2 for rank in ranks[1:-1]), high], self.sample.order.mapped(x)
        for ends, (start, stop) in zip(pairwise(edges), pairwise(ranks), strict=True):
            closed = (start == ranks[0] and low > -np.inf, stop == ranks[-1] and high < np.inf)
            own, rows = order.part(start, stop)
            pieces.append(Piece(own, rows, ends, table_of(grid_of(own, ends, closed, self.knot_factor), own)))
        return tuple(pieces)

    def log_evidence(self, autocorrelation_times: Sequence[float]) -> float:
        """Return the Laplace evidence of the log-spline on the user's scale, given each piece's autocorrelation time.

        The shares of the pieces are the same on every scale, and are left out.
        """
        total = 0.0
        for piece, autocorrelation_time in zip(self.pieces, autocorrelation_times, strict=True):
            grid, (x, weights) = piece.table.grid, piece.table.quadrature()
            log_q = LogSpline(grid.knots, piece.spline.cubics(piece.spline.theta)).with_tails(piece.ends, grid.closed)
            log_density = log_q(x) - self.scale.log_jacobian(x) - np.log(log_q.edge_masses.sum())
            total += (log_density @ weights).sum() / autocorrelation_time - occam_penalty(piece.spline)
        return float(total) if np.isfinite(total) else -np.inf

    def joined(self, curves: Sequence[Curve]) -> Curve:
        """Mix the curves of the pieces by their shares of the draws."""
        if len(curves) == 1:
            return curves[0]
        counts = self.sample.order.counts(self.sample.ranks, BATCHES).T
        return join(curves, *mean_and_deviations(counts, counts.sum(axis=1)))
