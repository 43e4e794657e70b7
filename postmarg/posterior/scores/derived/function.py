"""Some elements of a variable as a function φ of the coordinates, with the draws at which it is studied."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from postmarg.core.errors import first_line
from postmarg.core.types import Array
from postmarg.posterior.inputs.draws import Draws, Variable
from postmarg.posterior.tables.order import ONE_SD

STEP = 1e-3  # of a coordinate's spread, for central differences
SINGLE_STEP = 2e-2  # rounding would swamp a second difference over less
FLATNESS = 30  # how far a slope may fall below its median before h is taken to have infinite variance


class EvaluationError(Exception):
    """The function, which is the user's or another library's code, failed."""


@dataclass(frozen=True, eq=False)
class Function:
    """A variable's function, and the coordinates that it takes.

    Attributes
    ----------
    coordinates : ndarray of int
        Their numbers among all the coordinates. Elsewhere in this folder, j counts only these.
    position : ndarray, shape (draws, coordinates)
    gradient : ndarray, shape (coordinates, draws)
    spread : ndarray
        A robust standard deviation of each.
    """

    call: Callable[[Array, Array], Array]
    coordinates: Array
    position: Array
    gradient: Array
    rows: Array
    spread: Array
    single_precision: bool

    @property
    def step(self) -> float:
        """The step of a central difference, in spreads."""
        return SINGLE_STEP if self.single_precision else STEP

    def __call__(self, at: Array, draws: Array | slice = slice(None)) -> Array:
        """Return all the variable's elements, a row per position. `draws` gives any discrete variables."""
        try:
            with np.errstate(all="ignore"):
                return self.call(at, self.rows[draws])
        except MemoryError:
            raise
        except Exception as error:
            raise EvaluationError(first_line(error)) from error


def function_of(draws: Draws, variable: Variable) -> Function:
    """Read the coordinates that a variable's function takes."""
    assert variable.function is not None
    coordinates = draws.inputs_of(variable)
    position, gradient = draws.read(coordinates)
    low, high = np.quantile(position, ONE_SD, axis=1)
    spread, position = np.where(high > low, (high - low) / 2, 1.0), np.ascontiguousarray(position.T)
    return Function(
        variable.function, coordinates, position, gradient, draws.source_rows, spread, draws.single_precision
    )


def is_steady(slope: Array) -> bool:
    """Say whether a slope keeps its sign, and stays well away from zero."""
    with np.errstate(all="ignore"):
        return bool((slope / np.median(slope)).min() > 1 / FLATNESS)
