"""The other coordinates, as one quantity's control variates need them."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from postmarg.core.types import Array


@dataclass(frozen=True, eq=False)
class Regressors:
    """What the controls of one quantity are made from; each table has a column per draw.

    Attributes
    ----------
    position, gradient : ndarray
        Standardised coordinates. Many quantities share these tables.
    nearest : ndarray of int
        The rows of the coordinates that matter most, the closest first.
    further : ndarray
        Controls that bring in further coordinates. The last `pools` of them sum over those of a named variable.
    unpooled : ndarray of bool
        Which of the nearest are in no pooled control, and so may multiply one.
    everything : ndarray of int, optional
        In a model that is small enough, all the rows that the quantity may use, its hyperparameters first.
    hyperparameters : int
        How many of the unpooled do multiply the pooled controls.
    """

    position: Array
    gradient: Array
    nearest: Array
    further: Array
    unpooled: Array
    pools: int = 0
    everything: Array | None = None
    hyperparameters: int = 1

    @classmethod
    def of(cls, controls: Array) -> "Regressors":
        """Return those of a quantity that has controls, but no coordinates."""
        none = np.empty((0, controls.shape[1]))
        return cls(none, none, np.empty(0, dtype=np.intp), np.ascontiguousarray(controls), np.empty(0, dtype=bool))

    @property
    def size(self) -> int:
        """The number of basic controls: every g_j, the further ones, and every a_j g_j + 1."""
        return 2 * len(self.nearest) + len(self.further)

    @property
    def wide(self) -> Array:
        """The further controls that are not pooled."""
        return self.further[: len(self.further) - self.pools]

    def basic(self, most: int | None = None) -> tuple[Array, Array]:
        """Return g_j and a_j g_j + 1, for the nearest so many coordinates."""
        gradient = self.gradient[self.nearest[:most]]
        return gradient, self.position[self.nearest[:most]] * gradient + 1

    def with_more(self, controls: Array) -> "Regressors":
        """Return these, with some further controls before the pooled ones."""
        return replace(self, further=np.concatenate([self.wide, controls, self.further[len(self.wide) :]]))

    def take(self, draws: Array | slice) -> "Regressors":
        """Return the columns of some draws, in tables of their own."""
        rows = np.unique(self.nearest if self.everything is None else self.everything)
        position, gradient, further = map(
            np.ascontiguousarray, (self.position[rows][:, draws], self.gradient[rows][:, draws], self.further[:, draws])
        )
        nearest = np.searchsorted(rows, self.nearest)
        everything = None if self.everything is None else np.searchsorted(rows, self.everything)
        return Regressors(
            position, gradient, nearest, further, self.unpooled, self.pools, everything, self.hyperparameters
        )

    def __reduce__(self) -> tuple[Any, ...]:
        own = self.take(slice(None))  # a worker is sent only the rows that it needs
        return Regressors, tuple(getattr(own, field.name) for field in fields(own))
