"""A BridgeStan model (Roualdes and others, 2023)."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from postmarg.adapters.files.stan import layout
from postmarg.adapters.stan.compiled import Points, Values
from postmarg.core.errors import InputError, first_line
from postmarg.core.types import Array

FAILED = "The BridgeStan model failed at the draws ({}). Pass the model, with the data, that was sampled."


@dataclass(frozen=True)
class Bridge:
    """Implements `Compiled`."""

    model: Any

    def near(self, starts: Values) -> Points:
        """Return the starts themselves."""
        with _failures():
            return self._points(self._unconstrained(starts))

    def around(self, start: Values, steps: Array, count: int) -> Points:
        """Return a random walk, from a fixed seed."""
        walk = np.cumsum(steps * np.random.default_rng(0).standard_normal((count, len(steps))), axis=0)
        with _failures():
            return self._points(self._unconstrained(start) + walk)

    def evaluate(self, names: Sequence[str], rows: Array) -> Array:
        """Return the log density and its gradient."""
        rows = np.ascontiguousarray(rows[:, : len(self.model.param_names())])
        with _failures():
            found = (self.model.log_density_gradient(self.model.param_unconstrain(row)) for row in rows)
            return np.array([np.append(log_p, gradient) for log_p, gradient in found])

    def _unconstrained(self, values: Values) -> Array:
        names = self.model.param_names()
        rows = np.empty((len(next(iter(values.values()))), len(names)))
        for name, columns in layout(names).items():
            if name not in values or values[name].shape[1:] != columns.shape:
                raise InputError(FAILED.format(f"they have no {name!r} of shape {columns.shape}"))
            rows[:, columns] = values[name]
        return np.array([self.model.param_unconstrain(row) for row in rows])

    def _points(self, coordinates: Array) -> Points:
        every, rng = {"include_tp": True, "include_gq": True}, self.model.new_rng(0)
        columns = np.array([self.model.param_constrain(row, rng=rng, **every) for row in coordinates])
        return Points(list(self.model.param_unc_names()), list(self.model.param_names(**every)), coordinates, columns)


@contextmanager
def _failures() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise InputError(FAILED.format(first_line(error))) from error
