"""The user's variables at points that were never drawn."""

from dataclasses import dataclass, field

import numpy as np

from postmarg.core.types import Array
from postmarg.posterior.inputs.draws import Draws, Variable, read_columns
from postmarg.posterior.inputs.functions import allowed_by
from postmarg.posterior.scores.surrogate.columns import LARGEST_ERROR, Column, Learner


class NotAFunctionError(Exception):
    """A stored column cannot be computed from the sampled parameters."""


@dataclass(frozen=True, eq=False)
class Values:
    """Computes each variable from the coordinates: by its transform, by its function, or as it was learned."""

    draws: Draws
    learner: Learner
    learned: dict[tuple[str, int], Column] = field(default_factory=dict)

    def column(self, variable: Variable, element: int) -> Column:
        """Return the function that was learned for an element, however poor."""
        if (key := (variable.name, element)) not in self.learned:
            y = read_columns(variable.values, np.array([element]))[0]
            if not np.isfinite(y).all():
                raise NotAFunctionError(variable.name)
            self.learned[key] = self.learner(y)
        return self.learned[key]

    def table(self, variable: Variable, z: Array, u: Array, starts: Array) -> Array:
        """Return a variable at some points, a row each. `starts` are the draws that give any discrete variables."""
        if variable.function and (variable.coordinates < 0).any():
            return variable.function(u[self.draws.inputs_of(variable)].T, self.draws.source_rows[starts])
        table = np.empty((len(z), variable.size))
        for element, j in enumerate(variable.coordinates.tolist()):
            if j >= 0:
                table[:, element] = of_coordinate(variable, element, u[j])
            elif (column := self.column(variable, element)).error <= LARGEST_ERROR:
                table[:, element] = column(z)
            else:
                raise NotAFunctionError(variable.name)
        return table

    def allowed(self, z: Array, starts: Array) -> Array:
        """Say at which points the declared constraint holds."""
        u = self.learner.frame.unconstrained(z)
        return allowed_by(self.draws, lambda variable: self.table(variable, z, u, starts), len(z))


def of_coordinate(variable: Variable, element: int, u: Array) -> Array:
    """Return an element from its own coordinate."""
    y, cut = variable.sampled_support(element).constrain(u), variable.bounds[element, 0]
    return y if variable.sampled_bounds is None else cut + (y - cut) % variable.period
