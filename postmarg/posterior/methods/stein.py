"""The log-spline, corrected to be unbiased with score samples from which controls are subtracted."""

from collections.abc import Iterator

from postmarg.core.types import Array
from postmarg.posterior.density.curve import Curve, curve_on_grid
from postmarg.posterior.density.scale import Scale
from postmarg.posterior.fitting import error_terms
from postmarg.posterior.fitting.layout import Piece
from postmarg.posterior.fitting.penalised import SplineFit
from postmarg.posterior.methods import from_gradients
from postmarg.posterior.methods.base import Fit, Job, Method, Settings


def _curve(scale: Scale, piece: Piece, spline: SplineFit, ratio: Array, deviations: Array) -> Curve:
    curve = curve_on_grid(scale, piece.table.grid, piece.ends, spline.cubics(spline.theta), ratio, deviations)
    return error_terms.added(
        curve,
        error_terms.kinks(curve),
        error_terms.empty_stretches(curve, piece.table, spline.autocorrelation_time),
        error_terms.unseen_tails(curve, piece.table, spline.smoothing**-0.5),
    )


def _fits(job: Job, settings: Settings) -> Iterator[Fit]:
    return from_gradients.fits(job, "stein", _curve)


# Where its gradients are noisy, an unbiased curve can be less precise than the draws, and its band says so.
STEIN = Method("stein", "postmarg", _fits, needs_gradients=True, falls_back=False, variance_allowed=3.0)
