"""What an estimator of a fixed sum declares, and the conditions that several share."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from postmarg.sums.copulas.gaussian import Gaussian
from postmarg.sums.copulas.student import StudentT
from postmarg.sums.model import Model
from postmarg.sums.requests.simulation import Kind, Plan, Request

NAMES: dict[Kind, str] = {"pdf": "densities", "tail": "probabilities", "stop_loss": "stop-loss premiums"}


@dataclass(frozen=True)
class Setup:
    """What an estimator may need besides the model: the size of the run, a seed for its own pilot, and the shift."""

    replications: int
    seed: np.random.SeedSequence
    shift: float = np.inf


@dataclass(frozen=True)
class Estimator:
    """One `method=`.

    Attributes
    ----------
    obstacle : callable
        Says why the method does not apply, or returns an empty string.
    cost : callable
        Rough work per replication, in units of drawing one term: shared by all points, and per point.
        It is a formula and not a timing, so that a seed fixes what "auto" picks.
    one_sided : bool
        Whether it can miss large values while its sample variance looks small. Asked for by name, such
        a method is checked against Asmussen-Kroese.
    """

    name: str
    kinds: tuple[Kind, ...]
    obstacle: Callable[[Model, Request], str]
    plan: Callable[[Model, Request, Setup], Plan]
    cost: Callable[[Model, Request], tuple[float, float]]
    one_sided: bool = True

    def why_not(self, model: Model, request: Request) -> str:
        """Return the reason why this method cannot serve a request, or an empty string."""
        if request.kind not in self.kinds:
            return f"it estimates {' and '.join(NAMES[kind] for kind in self.kinds)}, not {NAMES[request.kind]}"
        return self.obstacle(model, request)


def needs_density(model: Model) -> str:
    """Refuse a singular copula."""
    is_elliptical = isinstance(model.base, Gaussian | StudentT) and not model.independent
    singular = is_elliptical and model.base.factors(model.n).is_singular  # type: ignore[attr-defined]
    return "the correlation matrix is singular, so the terms have no joint density" if singular else ""


def needs_unbroken_terms(model: Model) -> str:
    """Refuse a term with an atom or a gap."""
    broken = [group.margin.name for group in model.groups if not group.margin.is_unbroken]
    return f"{broken[0]} has an atom or a gap" if broken else ""


def needs_no_atoms(model: Model) -> str:
    """Refuse a term with an atom."""
    names = [group.margin.name for group in model.groups if len(group.margin.atoms)]
    return f"{names[0]} has an atom" if names else ""


def needs_gradient(model: Model) -> str:
    """Refuse a joint density that the gradient does not describe."""
    broken = [group.margin.name for group in model.groups if not group.margin.is_continuous]
    return f"the density of {broken[0]} jumps inside its support, or it has an atom" if broken else needs_density(model)


def needs_conditionals(model: Model, request: Request, given_frailty: bool) -> str:
    """Refuse a model in which a term's law given the rest is not available."""
    if given_frailty and not model.copula.has_frailty:
        return "it conditions on the frailty of an Archimedean or a t copula"
    if request.kind == "stop_loss" and not model.independent:
        return "its stop-loss premium needs independent terms"
    return needs_density(model)


def conditional_cost(model: Model, given_frailty: bool) -> float:
    """Return the work of evaluating one conditional law."""
    if model.independent:
        return 1.0
    return 2.5 if given_frailty or isinstance(model.base, Gaussian | StudentT) else 4 + model.n / 4
