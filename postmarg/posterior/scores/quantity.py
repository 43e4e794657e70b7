"""One scalar whose marginal is wanted."""

from dataclasses import dataclass

from postmarg.core.support import Support
from postmarg.core.types import Array
from postmarg.posterior.scores.change import ChangeOfVariables
from postmarg.posterior.scores.conditional.laws import ConditionalLaws


@dataclass(frozen=True, eq=False)
class Quantity:
    """Draws on the user's scale. Without a `change`, `note` may say why it has no score samples.

    `laws` are its conditional laws given the rest of each draw, if those are of use.
    """

    values: Array
    support: Support
    change: ChangeOfVariables | None = None
    note: str = ""
    period: float | None = None
    laws: ConditionalLaws | None = None

    @property
    def is_angle(self) -> bool:
        """Whether it has a period. Its bounds are then only where the circle was cut."""
        return self.period is not None
