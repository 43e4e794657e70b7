"""All the contrasts of a factor's levels."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from postmarg import arviz_compat
from postmarg.core.errors import InputError, unknown_name
from postmarg.posterior.inputs.draws import Variable
from postmarg.posterior.inputs.selection import labels_of

MOST_CONTRASTS = 5000
NO_REFERENCE = (
    "The pairs of {!r} are of the levels in the trace. If it is a factor of a Bambi model, they lack its reference "
    "level. Pass model= to include that."
)


@dataclass(frozen=True)
class Pairwise:
    """What `pairwise` asks for. The levels are known only once the trace has been read."""

    name: str
    dim: str | None = None

    def contrasts(self, variables: Mapping[str, Variable]) -> dict[str, dict[str, float]]:
        """Return the weights of each contrast, under its name."""
        if self.name not in variables:
            raise unknown_name(self.name, variables, "variable, named in pairwise(),")
        variable, found = variables[self.name], {}
        dims = list(variable.coords)
        if self.dim is not None and self.dim not in dims:
            raise unknown_name(self.dim, dims, f"dimension of {self.name!r}")
        axis = dims.index(dim) if (dim := self.dim or variable.level_dim) in dims else 0
        own = list(variable.coords.values())[axis].tolist() if dims else []
        is_factor = variable.levels and self.dim in (None, variable.level_dim)
        levels = variable.levels if is_factor else dict(zip(own, np.eye(len(own)), strict=True))
        if len(levels) < 2:
            raise InputError(
                f"{self.name!r} has fewer than two levels to compare. For a factor of a Bambi model, pass model= too, "
                "which knows its reference level."
            )
        if (count := len(levels) * (len(levels) - 1) // 2 * variable.size // max(len(own), 1)) > MOST_CONTRASTS:
            raise InputError(f"{self.name!r} has {count:,} pairs of levels. Write those that you need in contrasts=.")
        labels = np.moveaxis(np.reshape(labels_of(variable), variable.shape or (1,)), axis, -1)
        for index in np.ndindex(labels.shape[:-1]):
            others = [(dim, variable.coords[dim]) for dim in dims if dim != dims[axis]]
            fixed = {dim: axis_labels[k] for (dim, axis_labels), k in zip(others, index, strict=True)}
            names = {
                level: arviz_compat.label(self.name, {dim: fixed.get(dim, level) for dim in dims or ["level"]})
                for level in levels
            }
            for earlier, later in itertools.combinations(levels, 2):
                weights = (levels[later] - levels[earlier]).tolist()
                found[f"{names[later]} - {names[earlier]}"] = dict(zip(labels[index].tolist(), weights, strict=True))
        return found

    def cautions(self, variables: Mapping[str, Variable]) -> list[str]:
        """Say if a level may be missing. Bambi names a common term's dimension after it, and omits the reference."""
        variable = variables[self.name]
        return [NO_REFERENCE.format(self.name)] * (f"{self.name}_dim" in variable.coords and not variable.levels)


def pairwise(name: str, dim: str | None = None) -> Pairwise:
    """Ask for the difference between every two levels of a factor, as in ``contrasts=postmarg.pairwise("arm")``.

    Each is named like "arm[high] - arm[control]", with the later level first. With `model=`, Bambi's reference
    level is included. They are differences of coefficients, so beside an interaction they hold where its other terms
    are zero.

    Parameters
    ----------
    name : str
        A variable with an element for each level.
    dim : str, optional
        The dimension that holds the levels; by default that of a Bambi term's factor, or else the first.
        They are compared within each of any others.

    Returns
    -------
    Pairwise
        For `contrasts`, alone or in a list.

    Examples
    --------
    >>> x = np.random.default_rng(0).normal(size=(4, 1000, 3))
    >>> list(postmarg.marginals({"x": x}, gradients={"x": -x}, contrasts=postmarg.pairwise("x")))[3:]
    ['x[1] - x[0]', 'x[2] - x[0]', 'x[2] - x[1]']
    """
    return Pairwise(name, dim)
