"""The deterministic methods of a fixed sum, in the order in which "auto" tries them."""

from collections.abc import Iterator

from postmarg.sums.book import convolution
from postmarg.sums.fixed import mixture, quadrature
from postmarg.sums.model import MOST_IN_A_SMALL_SUM, Model
from postmarg.sums.requests.methods import Method, deterministic
from postmarg.sums.requests.options import Options
from postmarg.sums.requests.simulation import Request
from postmarg.sums.transform.solvers import Contour, Fourier, why_not_contour, why_not_fft

FEWEST_REPLICATIONS = 2**15  # a smaller budget than this is less work than "frailty_fft"
ROOT_CALLS = 30  # values of the tail that one quantile takes; three times as many on an atom
MOST_INTERVALS = 1.5e6  # that "auto" spends on quadrature: a few seconds
FEW_KINDS = 8  # of independent discrete terms, up to which the transform is quicker than adding them one by one
DEPENDENT = "it needs independent terms"

CONTOUR: Method[Model] = deterministic(
    "contour",
    lambda model, request, options: why_not_contour(model.total) if model.independent else DEPENDENT,
    lambda model, options: Contour(model.total),
)
FFT: Method[Model] = deterministic(
    "fft",
    lambda model, request, options: (
        why_not_fft(model.total, request.kind, options.grid_size) if model.independent else DEPENDENT
    ),
    lambda model, options: Fourier(model.total, options.grid_size, options.rel_error),
)
QUADRATURE: Method[Model] = deterministic(
    "quadrature",
    lambda model, request, options: quadrature.obstacle(model),
    lambda model, options: quadrature.Pair(model),
)
FRAILTY_FFT: Method[Model] = deterministic(
    "frailty_fft",
    lambda model, request, options: mixture.obstacle(model, request.kind),
    lambda model, options: mixture.FrailtyMixture(model, options.grid_size),
)


def _budget(options: Options) -> float:
    return convolution.AUTO_WORK if options.is_auto else convolution.MOST_WORK


def convolution_of(model: Model, options: Options) -> convolution.Convolution:
    """Return the solver of "convolution"."""
    return convolution.Convolution(model, _budget(options), options.rel_error)


CONVOLUTION: Method[Model] = deterministic(
    "convolution", lambda model, request, options: convolution.obstacle(model, _budget(options)), convolution_of
)
SOLVERS = CONTOUR, FFT, CONVOLUTION, QUADRATURE, FRAILTY_FFT


def convolves_first(model: Model, options: Options) -> bool:
    """Say whether "auto" starts with "convolution"."""
    has_a_better = len(model.groups) <= FEW_KINDS if model.independent else model.n == 2
    return not (has_a_better or options.grid_size or convolution.obstacle(model, _budget(options)))


def worth_trying(model: Model, request: Request, points: int, options: Options) -> Iterator[Method[Model]]:
    """Yield each that "auto" may use for so many points."""

    def applies(method: Method[Model]) -> bool:
        return not method.obstacle(model, request, options)

    if applies(CONTOUR) and not options.grid_size:
        yield CONTOUR
    if is_convolved := convolves_first(model, options):
        yield CONVOLUTION
    if applies(FFT) and not (is_convolved and len(model.groups) > MOST_IN_A_SMALL_SUM):
        yield FFT
    if applies(QUADRATURE) and points * quadrature.intervals(model) * (3 if model.has_atoms else 1) <= MOST_INTERVALS:
        yield QUADRATURE
    is_affordable = (options.replications or FEWEST_REPLICATIONS) >= FEWEST_REPLICATIONS
    if applies(FRAILTY_FFT) and is_affordable and mixture.transforms(model) <= mixture.MOST_TRANSFORMS:
        yield FRAILTY_FFT
