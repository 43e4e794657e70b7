"""Look at a compiled model near the draws: which columns are its parameters, and what each column depends on."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from postmarg.adapters.files.stan import layout
from postmarg.adapters.stan.compiled import Compiled, Values
from postmarg.adapters.stan.pursuit import ROUNDING, inputs_of
from postmarg.adapters.stan.transforms import mended
from postmarg.core.errors import InputError
from postmarg.core.types import Array

POINTS = 160  # several times the terms of any formula, so that none fits by chance
INWARDS = 1e-3  # of the way to the mean: a draw that was rounded onto a bound is no place to start
STEP = 1e-7  # of each coordinate's spread. Curvature and rounding then each cost about a millionth of a slope
LEAST_STEP = 30  # units in the last place, so that a coordinate far from zero still moves
MOST_STEPS, SPARE_STEPS = 400, 24
NOISY = 1e-4  # of its spread: a column that such steps move this far has noise of its own

OTHER_SHAPE = (
    "The model has a parameter {!r} of shape {}, but the draws have {}. "
    "Pass the executable, and the data, that were sampled."
)


@dataclass(frozen=True, eq=False)
class Survey:
    """A model at some points near the draws. Nodes are numbered as in `recipes`.

    Attributes
    ----------
    blocks, columns : mapping
        The nodes of each variable's coordinates, in Stan's order, and of its columns, in its own shape.
    parameters : list of str
        The variables of the parameters block.
    names : list of str
        Stan's names for their columns.
    table : ndarray, shape (nodes, points)
    """

    model: Compiled
    start: Values
    blocks: Mapping[str, Array]
    columns: Mapping[str, Array]
    parameters: list[str]
    names: list[str]
    table: Array

    @property
    def dimension(self) -> int:
        """The number of coordinates."""
        return sum(map(len, self.blocks.values()))

    def is_parameter(self, node: int) -> bool:
        """Say whether a column is one of the parameters block."""
        return node < self.dimension + len(self.names)

    def owner(self, node: int) -> str:
        """Return the variable that a column belongs to."""
        return self._owners[node]

    def within(self, node: int) -> list[int]:
        """Return the columns that depend on no coordinate but those that a column does."""
        users, counts = self._users
        shared = np.bincount(np.concatenate([users[j] for j in self.inputs[node]]), minlength=len(counts))
        return np.flatnonzero((shared == counts) & (counts > 0)).tolist()

    @cached_property
    def _owners(self) -> dict[int, str]:
        return {node: name for name, own in self.columns.items() for node in own.ravel().tolist()}

    @cached_property
    def _users(self) -> tuple[list[Array], Array]:
        """The columns that depend on each coordinate, and the number of coordinates that each node depends on."""
        users, counts = [list[int]() for _ in range(self.dimension)], np.zeros(len(self.table), dtype=np.intp)
        for node, own in self.inputs.items():
            counts[node] = len(own)
            for j in own.tolist():
                users[j].append(node)
        return [np.array(own, dtype=np.intp) for own in users], counts

    @cached_property
    def _walk(self) -> tuple[Array, Array]:
        u = self.table[: self.dimension]
        steps = np.maximum(STEP * u.std(axis=1), LEAST_STEP * np.spacing(np.abs(u).max(axis=1)))
        walk = self.model.around(self.start, steps, min(self.dimension + SPARE_STEPS, MOST_STEPS))
        return np.diff(walk.coordinates, axis=0), np.nan_to_num(np.diff(walk.columns, axis=0), posinf=0, neginf=0)

    @cached_property
    def is_random(self) -> Array:
        """Whether each node has noise of its own."""
        values = np.nan_to_num(self.table[self.dimension :], posinf=0, neginf=0)
        noisy = self._walk[1].std(axis=0) > NOISY * values.std(axis=1) + ROUNDING * np.abs(values).max(axis=1)
        return np.append(np.zeros(self.dimension, dtype=bool), noisy)

    @cached_property
    def inputs(self) -> dict[int, Array]:
        """The coordinates that each column depends on, where there are any and they could be found."""
        steps, changes = self._walk
        moving = np.flatnonzero(changes.any(axis=0) & ~self.is_random[self.dimension :])
        found = zip((self.dimension + moving).tolist(), inputs_of(steps, changes[:, moving]), strict=True)
        return {node: own for node, own in found if own is not None and len(own)}


def survey_of(model: Compiled, stored: Values) -> Survey:
    """Visit some of the draws, which are given by variable."""
    rows = np.linspace(0, len(next(iter(stored.values()))) - 1, POINTS).astype(np.intp)
    starts = {name: mended(y[rows] + INWARDS * (y[rows].mean(axis=0) - y[rows])) for name, y in stored.items()}
    first = model.near({name: y[:1] for name, y in starts.items()})
    size, columns = len(first.coordinate_names), layout(first.column_names)
    blocks = {name: np.sort(own, axis=None) for name, own in layout(first.coordinate_names).items()}
    # A parameter such as a simplex of length one has no coordinates, and is constant.
    roots = {re.split("[.:]", name)[0] for name in blocks}
    count = 1 + max(k for k, name in enumerate(columns) if re.split("[.:]", name)[0] in roots)
    count += next((k for k, name in enumerate(list(columns)[count:]) if _varies(stored.get(name))), len(columns))
    parameters = list(columns)[:count]
    for name in parameters:
        if (shape := stored[name].shape[1:] if name in stored else "none") != columns[name].shape:
            raise InputError(OTHER_SHAPE.format(name, columns[name].shape, shape))
    points = model.near(starts := {name: starts[name] for name in parameters})
    return Survey(
        model,
        {name: y[:1] for name, y in starts.items()},
        blocks,
        {name: size + own for name, own in columns.items()},
        parameters,
        first.column_names[: sum(columns[name].size for name in parameters)],
        np.vstack([points.coordinates.T, points.columns.T]),
    )


def _varies(y: Array | None) -> bool:
    return y is None or bool(np.ptp(y, axis=0).any())
