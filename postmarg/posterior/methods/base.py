"""What a method is given, what it gives back, and what it declares about itself."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from postmarg.core.types import Array
from postmarg.posterior.density.curve import Curve
from postmarg.posterior.density.scale import Scale
from postmarg.posterior.density.stored import ArrayReader, ArrayWriter, Entry
from postmarg.posterior.fitting.moments import Moments
from postmarg.posterior.scores.controls.regressors import Regressors
from postmarg.posterior.scores.quantity import Quantity
from postmarg.posterior.tables.order import Order

KNOT_FACTORS = (1, 3)  # the knots of a first fit and of a safer one, relative to the usual number


class Density(Protocol):
    """A fitted density. `Curve` serves most methods, and documents each member."""

    @property
    def scale(self) -> Scale:
        """The working scale."""

    @property
    def seen(self) -> Array:
        """The stretches of the working scale that the draws cover."""

    @property
    def degrees_of_freedom(self) -> float:
        """Those of the standard error."""

    def pdf(self, y: Array) -> tuple[Array, Array]:
        """Return the density and its standard error at points of the support."""

    def unseen(self, y: Array) -> Array:
        """Say which points lie beyond the draws."""

    def as_curve(self) -> Curve:
        """Return a true density on a mesh, for probabilities, quantiles and modes."""

    def stored(self, arrays: ArrayWriter) -> Entry:
        """Return the entries that a saved result holds."""

    @classmethod
    def from_stored(cls, entry: Entry, arrays: ArrayReader) -> "Density":
        """Undo `stored`."""


class WayBack(Protocol):
    """Carries the answers for another law over to the posterior, given the posterior's draws y and their weights."""

    def curve(self, curve: Curve, y: Array, weights: Array) -> Curve:
        """Return the posterior's density."""

    def moments(self, moments: Moments, y: Array, weights: Array, period: float | None) -> Moments:
        """Return the posterior's moments."""


@dataclass(frozen=True, eq=False)
class StandIn:
    """The same quantity in a sample of a law that is close to the posterior, and the way back from there."""

    job: "Job"
    settings: "Settings"
    way_back: WayBack


@dataclass(frozen=True, eq=False)
class Job:
    """All that one marginal needs, as plain arrays, so that any worker can run it.

    `order` is that of the quantity's values. `fault` is what is already known to be wrong with the gradients.
    `controls` are those of its conditional terms. A job with a `stand_in` has no gradients of its own.
    """

    label: str
    quantity: Quantity
    order: Order
    regressors: Regressors | None = None
    fault: str = ""
    controls: list[Array] | None = None
    stand_in: StandIn | None = None

    def in_order(self, u: Array) -> Order:
        """Return the order of the quantity's unconstrained values."""
        return self.order if np.array_equal(u, self.quantity.values) else self.order.of(u)


@dataclass(frozen=True, eq=False)
class Settings:
    """What the marginals of one call share. `missed` is the mass that the chains seem not to have reached."""

    weights: Array
    chain_lengths: tuple[int, ...]
    shift: float = math.inf
    problems: tuple[str, ...] = ()
    diverging: Array | None = None
    gradients_from_model: bool = False
    moments_can_wait: bool = False
    missed: float = 0.0


@dataclass(frozen=True, eq=False)
class Fit:
    """A density and how it was found.

    Attributes
    ----------
    method : str
        The name of the method that made it, which is never "auto".
    z : float
        The largest z-score of the gradient identities.
    outliers : int
        The number of far draws that were left out.
    too_noisy : bool
        Whether the gradients add nothing to the draws.
    resampled : ndarray, optional
        The equally weighted values that it was fitted to, if not the draws. The audit then uses these.
    score : ndarray, optional
        The score samples on the unconstrained scale, less their controls. The moments come from these.
    moments : Moments, optional
        For a method that has its own.
    """

    density: Density
    method: str
    z: float = 0.0
    notes: tuple[str, ...] = ()
    outliers: int = 0
    too_noisy: bool = False
    resampled: Array | None = None
    score: Array | None = None
    moments: Moments | None = None


@dataclass(frozen=True)
class Method:
    """One `method=`.

    Attributes
    ----------
    legend : str
        What a plot calls it.
    fits : callable
        Yields its attempts, from the most precise to the safest, or none if it does not apply. See `judge`.
    uses_gradients, uses_controls : bool
        What the pipeline must prepare: the quantity's score samples, and the regressors of its control variates.
    uses_laws : bool
        Whether it must also prepare conditional laws, and their controls.
    uses_log_density : bool
        Whether a surrogate of the log density may give its gradients.
    needs_gradients : bool
        Whether a trace without any is refused.
    falls_back : bool
        Whether a fit from gradients that fails a check gives way to the draws alone, or is kept and flagged.
    takes_shift : bool
    is_smooth : bool
        Whether its curve can be searched for a mode as it is.
    variance_allowed : float
        The variance of its curve that the audit allows for, as a multiple of that of the draws.
    density : type
        The class of its densities, which reopens a saved one.
    """

    name: str
    legend: str
    fits: Callable[[Job, Settings], Iterator[Fit]]
    uses_gradients: bool = True
    uses_controls: bool = True
    uses_laws: bool = False
    uses_log_density: bool = False
    needs_gradients: bool = False
    falls_back: bool = True
    takes_shift: bool = False
    is_smooth: bool = False
    variance_allowed: float = 0.0
    density: type[Density] = Curve
