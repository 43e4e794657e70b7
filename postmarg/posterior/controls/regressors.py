"""The other coordinates, as one quantity's control variates need them."""

from dataclasses import dataclass

from postmarg.core.types import Array


@dataclass(frozen=True, eq=False)
class Everything:
    """All the coordinates, standardised, and those that one quantity may use: its hyperparameters first."""

    position: Array
    gradient: Array
    order: Array


@dataclass(frozen=True, eq=False)
class Regressors:
    """What the controls of one quantity are made from; each array has a column per draw.

    Attributes
    ----------
    position, gradient : ndarray
        The other coordinates that matter most, standardised, the closest first.
    combined, pooled : ndarray
        Controls that bring in further coordinates, and that sum over those of one named variable.
    unpooled : ndarray of bool
        Which rows of `position` are in no pooled control, and so may multiply one.
    everything : Everything, optional
        For a parameter of a model that is small enough.
    hyperparameters : int
        How many of those rows do multiply the pooled controls.
    """

    position: Array
    gradient: Array
    combined: Array
    pooled: Array
    unpooled: Array
    everything: Everything | None = None
    hyperparameters: int = 1

    def take(self, draws: Array | slice) -> "Regressors":
        """Return the columns of some draws."""
        tables = (self.position, self.gradient, self.combined, self.pooled)
        position, gradient, combined, pooled = (table[:, draws] for table in tables)
        whole = self.everything
        part = whole and Everything(whole.position[:, draws], whole.gradient[:, draws], whole.order)
        return Regressors(position, gradient, combined, pooled, self.unpooled, part, self.hyperparameters)
