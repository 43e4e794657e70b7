"""A quantity among the coordinates, and its score samples."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from postmarg.core.types import Array


@dataclass(frozen=True, eq=False)
class ChangeOfVariables:
    """A quantity's place among the coordinates: it replaces one of them.

    Attributes
    ----------
    replaced : tuple of int
        The coordinates that move to change it, usually one. They give no controls.
    u, score : ndarray
        The quantity on its unconstrained scale, and score samples for that.
    changed : mapping
        The gradients of other coordinates that change when the quantity is held fixed.
    controls : ndarray, optional
        Further rows whose mean is zero given the quantity.
    """

    replaced: tuple[int, ...]
    u: Array
    score: Array
    changed: Mapping[int, Array] = field(default_factory=dict)
    controls: Array | None = None
