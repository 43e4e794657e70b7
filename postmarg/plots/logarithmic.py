"""A marginal as it is drawn on a logarithmic axis: the density of log₁₀ x, against x."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias, cast

import numpy as np

from postmarg.core.errors import InputError, unknown_name
from postmarg.core.estimate import Estimate
from postmarg.core.types import Array
from postmarg.plots.protocols import Marginal

Choice: TypeAlias = bool | str | Sequence[str] | Mapping[str, bool] | None

# The central 80% of a half-normal law spans a factor of 13, of an exponential one 22, and of a half-Cauchy one 40.
CENTRAL, DECADES = [0.1, 0.9], 100
SHOWN = [0.001, 0.999]
POINTS = 300
LABEL = "density of log₁₀"


def check_choice(choice: Choice, labels: Collection[str]) -> None:
    """Refuse a name that is neither a label nor a variable."""
    known = {*labels, *(label.partition("[")[0] for label in labels)}
    for name in () if choice is None or isinstance(choice, bool) else [choice] if isinstance(choice, str) else choice:
        if name not in known:
            raise unknown_name(name, sorted(known), "marginal, named in log=,")


def is_logarithmic(marginal: Marginal, choice: Choice, by_default: bool = True) -> bool:
    """Say whether to use a logarithmic axis: as the user asks, or else `by_default` if the bulk spans two decades."""
    is_positive = marginal.wraps_at is None and marginal.draws.min() > 0
    if isinstance(choice, bool):
        return choice and is_positive
    if choice is not None:
        asked = (
            choice
            if isinstance(choice, Mapping)
            else dict.fromkeys([choice] if isinstance(choice, str) else choice, True)
        )
        wanted = asked.get(marginal.label, asked.get(marginal.label.partition("[")[0]))
        if wanted and not is_positive:
            raise InputError(f"{marginal.label!r} is not positive, so it has no logarithm. Leave it out of log=.")
        if wanted is not None:
            return bool(wanted)
    if not (is_positive and by_default):
        return False
    low, high = marginal.quietly("quantile", CENTRAL).value
    return bool(high > DECADES * low)


class Logarithmic:
    """A marginal whose `pdf` is that of log₁₀ x. Points, probabilities and regions stay on the user's scale."""

    def __init__(self, marginal: Marginal) -> None:
        self.marginal = marginal

    def __getattr__(self, name: str) -> Any:
        return getattr(self.marginal, name)

    def quietly(self, name: str, argument: Any = None) -> Estimate:
        """Return the marginal's own answer, but for the density, which is x ln 10 · f(x)."""
        found = self.marginal.quietly(name, argument)
        if name != "pdf":
            return found
        stretch = np.log(10) * np.asarray(argument)
        return replace(found, value=found.value * stretch, stderr=found.stderr * stretch)

    def kde(self) -> "Logarithmic":
        """Return the KDE of the logarithms, which is what one would draw on such an axis."""
        return Logarithmic(self.marginal.kde(log=True))

    def grid(self) -> Array:
        """Return points that are even in the logarithm, and more where the mass is."""
        draws, levels = self.marginal.draws, np.linspace(SHOWN[0], SHOWN[1], POINTS // 3)
        by_mass = np.clip(self.marginal.quietly("quantile", levels).value, draws.min(), draws.max())
        return np.union1d(by_mass, np.geomspace(by_mass[0], by_mass[-1], POINTS))


def shown(marginal: Marginal, logarithmic: bool) -> Marginal:
    """Return the marginal as its axis shows it."""
    return cast(Marginal, Logarithmic(marginal)) if logarithmic else marginal
