"""A PyMC model with the exact densities of some of its marginals."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import integrate

from postmarg.core.types import Array


@dataclass(frozen=True)
class Exact:
    """An exact density, with an interval that holds all but a negligible part of its mass."""

    pdf: Callable[[Array], Array]
    low: float
    high: float

    @cached_property
    def table(self) -> tuple[Array, Array, Array]:
        """Points, density and cdf on a fine grid."""
        x = np.linspace(self.low, self.high, 40_001)
        density = np.concatenate([self.pdf(part) for part in np.array_split(x, 200)])
        return x, density, integrate.cumulative_simpson(density, x=x, initial=0)

    def quantile(self, p: Any) -> Array:
        """Return the exact quantiles."""
        x, _, cdf = self.table
        return np.interp(p, cdf, x)

    def central_grid(self, points: int = 200) -> Array:
        """Return evenly spaced points over the central 99%."""
        low, high = self.quantile([0.005, 0.995])
        return np.linspace(low, high, points)


@dataclass(frozen=True)
class Reference:
    """A posterior, and its exact marginals by label."""

    title: str
    model: Any
    exact: dict[str, Exact]
    target_accept: float = 0.8
    coords: dict[str, Any] = field(default_factory=dict)

    def selection(self) -> dict[str, Any]:
        """Return the arguments of `postmarg.marginals` that pick the variables with exact marginals."""
        return {
            "var_names": [label if " - " in label else label.partition("[")[0] for label in self.exact],
            "coords": self.coords,
        }


def normal_mixture(weights: Array, means: Array, sds: Array) -> Callable[[Array], Array]:
    """Return the density of a mixture of normals: quadrature over a conditionally normal law."""
    keep = weights > 1e-16 * weights.max()
    heights, means, sds = weights[keep] / weights.sum() / sds[keep], means[keep], sds[keep]
    return lambda x: np.exp(-0.5 * (np.subtract.outer(x, means) / sds) ** 2) @ heights / np.sqrt(2 * np.pi)
