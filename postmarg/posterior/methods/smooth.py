"""The log-spline itself: positive and smooth, but biased."""

from collections.abc import Iterator

from postmarg.core.types import Array
from postmarg.posterior.density.curve import Curve
from postmarg.posterior.density.scale import Scale
from postmarg.posterior.fitting import error_terms
from postmarg.posterior.fitting.layout import Piece
from postmarg.posterior.fitting.penalised import SplineFit
from postmarg.posterior.methods import from_draws, from_gradients
from postmarg.posterior.methods.base import Fit, Job, Method, Settings


def _curve(scale: Scale, piece: Piece, spline: SplineFit, ratio: Array, deviations: Array) -> Curve:
    curve = from_draws.spline_curve(scale, piece, spline)
    return error_terms.added(
        curve,
        error_terms.distance_to_unbiased(curve, piece.table, ratio),
        error_terms.unseen_tails(curve, piece.table, spline.smoothing**-0.5),
    )


def _fits(job: Job, settings: Settings) -> Iterator[Fit]:
    return from_gradients.fits(job, "smooth", _curve)


SMOOTH = Method("smooth", "postmarg, smooth", _fits, is_smooth=True)
