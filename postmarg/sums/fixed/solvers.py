"""The deterministic methods of a fixed sum, in the order in which "auto" tries them."""

from collections.abc import Callable, Iterator

from postmarg.sums.fixed import mixture, quadrature
from postmarg.sums.model import Model
from postmarg.sums.requests.deterministic import Solver
from postmarg.sums.requests.options import Options
from postmarg.sums.requests.simulation import Kind
from postmarg.sums.transform.solvers import Contour, Fourier, why_not_contour, why_not_fft

NAMES = ("contour", "fft", "quadrature", "frailty_fft")
FEWEST_REPLICATIONS = 2**15  # a smaller budget than this is less work than "frailty_fft"
ROOT_CALLS = 30  # values of the tail that one quantile takes; three times as many on an atom
MOST_INTERVALS = 1.5e6  # that "auto" spends on quadrature: a few seconds


def why_not(name: str, model: Model, kind: Kind, options: Options) -> str:
    """Say why a method does not apply, or return an empty string."""
    if name == "quadrature":
        return quadrature.obstacle(model)
    if name == "frailty_fft":
        return mixture.obstacle(model, kind)
    if not model.independent:
        return "it needs independent terms"
    return why_not_contour(model.total) if name == "contour" else why_not_fft(model.total, kind, options.grid_size)


def applicable(model: Model, kind: Kind, points: int, options: Options) -> Iterator[Solver]:
    """Yield the solver that was named, or each that "auto" may use for so many points."""
    makers: dict[str, Callable[[], Solver]] = {
        "contour": lambda: Contour(model.total),
        "fft": lambda: Fourier(model.total, options.grid_size, options.rel_error),
        "quadrature": lambda: quadrature.Pair(model),
        "frailty_fft": lambda: mixture.FrailtyMixture(model, options.grid_size),
    }
    for name in NAMES:
        is_possible = points and options.method in ("auto", name) and not why_not(name, model, kind, options)
        if is_possible and (options.method == name or _is_worth_trying(name, model, points, options)):
            yield makers[name]()


def _is_worth_trying(name: str, model: Model, points: int, options: Options) -> bool:
    if name == "quadrature":
        return points * quadrature.intervals(model) * (3 if model.has_atoms else 1) <= MOST_INTERVALS
    if name == "frailty_fft":
        is_affordable = (options.replications or FEWEST_REPLICATIONS) >= FEWEST_REPLICATIONS
        return is_affordable and mixture.transforms(model) <= mixture.MOST_TRANSFORMS
    return name == "fft" or not options.grid_size
