"""The marginal density of one scalar."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from postmarg.arviz_compat import default_probability
from postmarg.core.batches import BATCHES
from postmarg.core.errors import InputError, warn
from postmarg.core.estimate import Estimate, check_probability
from postmarg.core.support import TURN, Support
from postmarg.core.types import Array
from postmarg.posterior.checks.slopes import slopes
from postmarg.posterior.checks.tails import heavy_tail_notes
from postmarg.posterior.density.answer import Answer
from postmarg.posterior.density.curve import Curve
from postmarg.posterior.density.stored import ArrayReader, ArrayWriter, Entry
from postmarg.posterior.fitting.moments import Moments, PendingMoments, from_draws
from postmarg.posterior.inputs.draws import Column
from postmarg.posterior.marginal import notebook
from postmarg.posterior.marginal.evaluation import Evaluator
from postmarg.posterior.marginal.gain import kde_gain
from postmarg.posterior.marginal.limits import Limit, check_kind, limit_of
from postmarg.posterior.methods import kde
from postmarg.posterior.methods.base import Density
from postmarg.posterior.methods.table import METHODS

VAGUE_DIRECTION = 0.04  # of a turn: the error of a circular mean whose resultant is under four of its own errors
NO_DIRECTION = "The angle is spread so evenly that it may have no mean direction. Look at the plot."
_ALONE = "Estimated from draws alone"  # how that note starts, in a file that does not store it apart
GRID_POINTS = 256  # smooth to the eye at the width of a page


@dataclass(frozen=True, eq=False)
class Marginal:
    """The posterior density of one scalar, with its errors.

    Attributes
    ----------
    label : str
    method : str
        The estimator that ran: "stein", "conditional", "surrogate", "smooth", "sensitivity" or "kde".
    reliable : bool
        False when a check failed; `notes` says which, and what to do.
    notes : tuple of str
    weights : ndarray
        The weights of `draws`, with mean one.
    wraps_at : float or None
        For an angle, where its range of one `period` starts. `draws` and `support` are unwrapped from a sparse cut.
    scores : ndarray or None
        For a flagged marginal's diagnostic plot: the unconstrained draws, and their raw score samples.
    guessed_bounds : (bool, bool)
        Whether each end of `support` was read off the draws, and not declared.
    cautions : tuple of str
        The notes about the run as a whole: see `Marginals`.
    moments : Moments, PendingMoments or None
        The mean and the sd by control variates. Without them, `mean` and `sd` are those of the draws.
    title : str
        LaTeX for a plot's axis, if the source gave any.
    chain_lengths : tuple of int
        Those of `draws`. It is empty for a result that was saved without them.
    why_alone : str
        The note that says why it was estimated from the draws alone. It is empty if gradients or a log density served.
    """

    label: str
    method: str
    reliable: bool
    notes: tuple[str, ...]
    density: Density = field(repr=False)
    stored_draws: Array | Column = field(repr=False)
    weights: Array = field(repr=False)
    wraps_at: float | None = field(default=None, repr=False)
    scores: Array | None = field(default=None, repr=False)
    period: float = field(default=TURN, repr=False)
    guessed_bounds: tuple[bool, bool] = field(default=(False, False), repr=False)
    cautions: tuple[str, ...] = field(default=(), repr=False)
    moments: Moments | PendingMoments | None = field(default=None, repr=False)
    title: str = field(default="", repr=False)
    why_alone: str = field(default="", repr=False)
    chain_lengths: tuple[int, ...] = field(default=(), repr=False)

    @property
    def draws(self) -> Array:
        """The draws on the user's scale, chain after chain."""
        return np.asarray(self.stored_draws)

    @property
    def support(self) -> Support:
        """The bounds, as `support.lower` and `support.upper`."""
        return self.density.scale.support

    @property
    def declared_support(self) -> Support:
        """The bounds, without any that were only read off the draws."""
        below, above = self.guessed_bounds
        return Support(-np.inf if below else self.support.lower, np.inf if above else self.support.upper)

    @property
    def rests_on(self) -> str:
        """What it was estimated from: "gradients", "log density", or "draws" alone."""
        if self.why_alone or not METHODS[self.method].uses_gradients:
            return "draws"
        return "log density" if self.method == "surrogate" else "gradients"

    @property
    def legend(self) -> str:
        """What a plot calls the method."""
        return METHODS[self.method].legend

    @property
    def curve(self) -> Curve:
        """The estimate as a true density on a mesh."""
        return self._evaluator.curve

    def pdf(self, x: ArrayLike) -> Estimate:
        """Return the density at any points, with a standard error that allows for autocorrelation.

        On a bound it is the limit from inside, and outside the bounds it is zero. Beyond the draws it is
        extrapolated and flagged, as are probabilities and quantiles.

        Parameters
        ----------
        x : array_like
            Any points.

        Returns
        -------
        Estimate
            Shaped like the argument.

        References
        ----------
        Laub, Salomone and Botev (2017), Monte Carlo estimation of the density of the sum of dependent random variables.

        Examples
        --------
        >>> x = np.random.default_rng(0).normal(size=(4, 1000))
        >>> m = postmarg.marginals({"x": x}, gradients={"x": -x})["x"]
        >>> print(np.round(m.pdf([0, 1]).value, 3))
        [0.399 0.242]
        """
        return self._warned(self.quietly("pdf", x))

    def cdf(self, x: ArrayLike) -> Estimate:
        """Return P(X ≤ x): the integral of `pdf`. For an angle it starts at `wraps_at`.

        Parameters
        ----------
        x : array_like
            Any points.

        Returns
        -------
        Estimate
            Shaped like the argument.

        Examples
        --------
        >>> x = np.random.default_rng(0).normal(size=(4, 1000))
        >>> m = postmarg.marginals({"x": x}, gradients={"x": -x})["x"]
        >>> print(np.round(m.cdf(1).value, 3))
        0.841
        """
        return self.probability(upper=x)

    def sf(self, x: ArrayLike) -> Estimate:
        """Return P(X > x). It is summed from the upper end, so a small one keeps its digits.

        Parameters
        ----------
        x : array_like
            Any points.

        Returns
        -------
        Estimate
            Shaped like the argument.

        Examples
        --------
        >>> x = np.random.default_rng(0).normal(size=(4, 1000))
        >>> m = postmarg.marginals({"x": x}, gradients={"x": -x})["x"]
        >>> print(np.round(m.sf(1.96).value, 3))
        0.025
        """
        return self.probability(lower=x)

    def probability(self, lower: ArrayLike | None = None, upper: ArrayLike | None = None) -> Estimate:
        """Return P(lower < X ≤ upper). A side left out is open. For an angle it is the arc from one to the other.

        Parameters
        ----------
        lower, upper : array_like, optional
            They broadcast against each other.

        Returns
        -------
        Estimate

        Examples
        --------
        >>> x = np.random.default_rng(0).normal(size=(4, 1000))
        >>> m = postmarg.marginals({"x": x}, gradients={"x": -x})["x"]
        >>> print(np.round(m.probability(-1, 1).value, 2))
        0.68
        """
        return self._warned(self.quietly("probability", (lower, upper)))

    def quantile(self, p: ArrayLike) -> Estimate:
        """Return the inverse of `cdf`.

        Parameters
        ----------
        p : array_like
            Levels strictly between 0 and 1.

        Returns
        -------
        Estimate
            One with under three draws expected beyond it is flagged.

        Examples
        --------
        >>> x = np.random.default_rng(0).normal(size=(4, 1000))
        >>> m = postmarg.marginals({"x": x}, gradients={"x": -x})["x"]
        >>> print(np.round(m.quantile([0.025, 0.975]).value, 2))
        [-1.96  1.96]
        """
        return self._warned(self.quietly("quantile", p))

    def median(self) -> Estimate:
        """Return the median. That of an angle is measured from where its draws are sparse.

        Returns
        -------
        Estimate

        Examples
        --------
        >>> x = np.random.default_rng(0).normal(size=(4, 1000))
        >>> m = postmarg.marginals({"x": x}, gradients={"x": -x})["x"]
        >>> print(abs(m.median().value) < 1e-3)
        True
        """
        return self._warned(self.quietly("median"))

    def eti(self, prob: float | None = None) -> Estimate:
        """Return the equal-tailed interval. For an angle it is an arc, so its lower end may exceed its upper.

        Parameters
        ----------
        prob : float, optional
            Its probability. By default it is ArviZ's "stats.ci_prob".

        Returns
        -------
        Estimate
            Its value is (low, high).

        Examples
        --------
        >>> x = np.random.default_rng(0).normal(size=(4, 1000))
        >>> m = postmarg.marginals({"x": x}, gradients={"x": -x})["x"]
        >>> print(np.round(m.eti(0.95).value, 2))
        [-1.96  1.96]
        """
        return self._warned(self.quietly("eti", prob))

    def to_latex(self, prob: float = 0.95, *, ci_kind: str = "eti") -> str:
        r"""Return the limits as a sentence of a paper would quote them.

        Parameters
        ----------
        prob, ci_kind
            As in `postmarg.to_latex`, which says how they are rounded.

        Returns
        -------
        str
            A dagger marks limits that are unreliable.

        Examples
        --------
        >>> x = np.random.default_rng(0).normal(size=(4, 1000))
        >>> m = postmarg.marginals({"x": x}, gradients={"x": -x})["x"]
        >>> print(m.to_latex(0.68))
        $0.00 \pm 0.99$
        """
        if (found := self.limit(prob, ci_kind)).doubt:
            warn(f"{self.label}: {found.doubt}")
        return found.text + r"\,$^\dagger$" * bool(found.doubt)

    def limit(self, prob: float, ci_kind: str = "eti") -> Limit:
        """Return those without a warning, for a caller that quotes many at once."""
        check_kind(ci_kind)
        return limit_of(self, default_probability(prob), ci_kind)

    def mean(self) -> Estimate:
        """Return the posterior mean, by control variates if there are gradients. That of an angle is the circular one.

        It is flagged if a tail is so heavy that it may not exist.

        Returns
        -------
        Estimate

        References
        ----------
        The controls b h + b′ are zero-variance control variates: see "Means and standard deviations" on the method
        page.

        Examples
        --------
        >>> x = np.random.default_rng(0).normal(size=(4, 1000))
        >>> m = postmarg.marginals({"x": x}, gradients={"x": -x})["x"]
        >>> print(abs(m.mean().value) < 1e-4)
        True
        """
        return self._warned(self.quietly("mean"))

    def sd(self) -> Estimate:
        """Return the posterior standard deviation, as `mean` does. For an angle it is √(−2 log R), in its own unit.

        Returns
        -------
        Estimate

        Examples
        --------
        >>> x = np.random.default_rng(0).normal(size=(4, 1000))
        >>> m = postmarg.marginals({"x": x}, gradients={"x": -x})["x"]
        >>> print(np.round(m.sd().value, 3))
        1.0
        """
        return self._warned(self.quietly("sd"))

    @property
    def equivalent_draws(self) -> float:
        """What the run is worth: the number of independent draws whose plain average is as precise as `mean`.

        It is NaN if the mean may not exist.
        """
        return math.nan if self._mean_and_sd[0].doubt else float((self._moments.sd / self._moments.mean_error) ** 2)

    def mode(self) -> Estimate:
        """Return the highest point of the density, which may be a bound.

        Returns
        -------
        Estimate
            It is flagged if it is not unique within its error.

        Examples
        --------
        >>> x = np.random.default_rng(0).normal(size=(4, 1000))
        >>> m = postmarg.marginals({"x": x}, gradients={"x": -x})["x"]
        >>> print(abs(m.mode().value) < 0.01)
        True
        """
        return self._warned(self.quietly("mode"))

    def hdi(self, prob: float | None = None) -> Estimate:
        """Return the highest-density region.

        Several modes can give several pieces. Where the density is high on a bound, the region starts there.

        Parameters
        ----------
        prob : float, optional
            The probability of the HDI. By default it is ArviZ's "stats.ci_prob".

        Returns
        -------
        Estimate
            Shaped (pieces, 2).

        Examples
        --------
        >>> x = np.random.default_rng(0).normal(size=(4, 1000))
        >>> m = postmarg.marginals({"x": x}, gradients={"x": -x})["x"]
        >>> print(np.round(m.hdi(0.95).value, 2))
        [[-1.96  1.96]]
        """
        return self._warned(self.quietly("hdi", prob))

    def quietly(self, name: str, argument: Any = None) -> Estimate:
        """Return an answer without warning, for a caller that reports many at once.

        `name` is "pdf", "probability" (of a pair), "quantile", "mean", "sd", "mode" or "hdi". For an angle,
        "median" and "eti" are measured from where its circle was cut, and "arcs" is the HDI without the seam's cut.
        """
        found = self._answer(name, argument)
        notes = (found.doubt, *self.notes) if found.doubt else self.notes
        reliable = self.reliable and not found.doubt
        dof = BATCHES - 1 if name in ("mean", "sd") else self.density.degrees_of_freedom
        return Estimate(found.value, found.stderr, self.method, reliable, notes, dof)

    def plot_diagnostic(self, ax: Any = None) -> Any:
        """Show why a marginal was flagged: its draws in order, their histogram, and its gradients.

        Parameters
        ----------
        ax : array of Axes, optional
            By default a new figure is made.

        Returns
        -------
        ndarray of Axes

        Examples
        --------
        >>> x = np.random.default_rng(0).normal(size=(4, 1000))
        >>> m = postmarg.marginals({"x": x}, gradients={"x": -x})["x"]
        >>> axes = m.plot_diagnostic()
        """
        from postmarg.plots.diagnostic import plot_diagnostic

        found = None if self.scores is None else slopes(self.scores[0], self.scores[1], self.weights)
        return plot_diagnostic(self, found, ax)

    def histogram(self, edges: Array) -> Array:
        """Return the density of the draws between increasing edges.

        Parameters
        ----------
        edges : ndarray
            Those of the bins.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> x = np.random.default_rng(0).normal(size=(4, 1000))
        >>> m = postmarg.marginals({"x": x}, gradients={"x": -x})["x"]
        >>> print(np.round(m.histogram(np.array([-1, 0, 1])), 1))
        [0.3 0.3]
        """
        return (
            np.histogram(self._evaluator.wrapped(self.draws), edges, weights=self.weights)[0]
            / self.weights.sum()
            / np.diff(edges)
        )

    def table(self, points: int = GRID_POINTS) -> Array:
        """Return the grid, the density and its standard error as three rows.

        Parameters
        ----------
        points : int
            In the grid.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> x = np.random.default_rng(0).normal(size=(4, 1000))
        >>> m = postmarg.marginals({"x": x}, gradients={"x": -x})["x"]
        >>> x, density, stderr = m.table(50)
        """
        grid = self.grid(points)
        return np.vstack([grid, *self.density.pdf(self._evaluator.unwrapped(grid))])

    def kde(self, log: bool = False) -> "Marginal":
        """Return ArviZ's KDE of the same draws. With `log` it smooths their logarithms, but is still a density of x.

        Parameters
        ----------
        log : bool
            Smooth the logarithms of the draws.

        Returns
        -------
        Marginal

        Examples
        --------
        >>> x = np.random.default_rng(0).normal(size=(4, 1000))
        >>> m = postmarg.marginals({"x": x}, gradients={"x": -x})["x"]
        >>> m.kde().method
        'kde'
        """
        if log and not self.draws.min() > 0:
            raise InputError(f"{self.label!r} is not positive, so it has no logarithm. Leave out log=.")
        density = kde.kde_curve(self.draws, self.weights, self.support, log)
        return replace(self, method="kde", notes=(*self.notes, kde.NOTE), density=density, moments=None)

    def grid(self, points: int = GRID_POINTS) -> Array:
        """Return points that show the bulk of the density, and any bound that it reaches.

        Parameters
        ----------
        points : int
            How many.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> x = np.random.default_rng(0).normal(size=(4, 1000))
        >>> m = postmarg.marginals({"x": x}, gradients={"x": -x})["x"]
        >>> m.grid(50).shape
        (50,)
        """
        return self._evaluator.grid(points)

    def _repr_html_(self) -> str:
        found = {name: self.quietly(name) for name in ("mean", "sd", "median", "mode")}
        rows = {name: str(estimate) for name, estimate in found.items()} | {"method": self.method}
        notes = dict.fromkeys(note for estimate in found.values() for note in estimate.notes)
        return notebook.facts(self.label, rows, self.reliable, list(notes), self.cautions)

    def stored(self, arrays: ArrayWriter) -> Entry:
        """Return the entries that a saved result holds."""
        return self.density.stored(arrays) | {
            "label": self.label,
            "method": self.method,
            "reliable": self.reliable,
            "notes": self.notes,
            "wraps_at": self.wraps_at,
            "period": self.period,
            "guessed_bounds": self.guessed_bounds,
            "scores": None if self.scores is None else arrays.put(self.scores),
            "draws": arrays.put(self.draws),
            "weights": arrays.put(self.weights),
            "title": self.title,
            "why_alone": self.why_alone,
            "chain_lengths": [int(length) for length in self.chain_lengths],
            "moments": self.moments and self._moments.stored(),
        }

    @classmethod
    def from_stored(cls, entry: Entry, arrays: ArrayReader, cautions: tuple[str, ...]) -> "Marginal":
        """Undo `stored`. The defaults are for what earlier formats lack."""
        if entry["method"] not in METHODS:
            raise InputError(
                f"{entry['label']!r} was saved with the unknown method {entry['method']!r}. Upgrade postmarg."
            )
        return cls(
            entry["label"],
            entry["method"],
            entry["reliable"],
            tuple(entry["notes"]),
            METHODS[entry["method"]].density.from_stored(entry, arrays),
            arrays.get(entry["draws"]),
            arrays.get(entry["weights"]),
            entry["wraps_at"],
            entry["scores"] and arrays.get(entry["scores"]),
            entry.get("period", TURN),
            tuple(entry.get("guessed_bounds", (False, False))),
            cautions,
            Moments(**entry["moments"]) if entry.get("moments") else None,
            entry.get("title", ""),
            entry.get("why_alone", next((note for note in entry["notes"] if note.startswith(_ALONE)), "")),
            tuple(entry.get("chain_lengths", ())),
        )

    @cached_property
    def _evaluator(self) -> Evaluator:
        is_smooth = METHODS[self.method].is_smooth
        return Evaluator(
            self.density, is_smooth, self.stored_draws, self.weights, self.wraps_at, self.period, self.guessed_bounds
        )

    @cached_property
    def _moments(self) -> Moments:
        if isinstance(self.moments, PendingMoments):
            return self.moments.computed(self._evaluator.order, self.draws, self.weights)
        return self.moments or from_draws(self.draws, self.weights, None if self.wraps_at is None else self.period)

    @cached_property
    def _mean_and_sd(self) -> tuple[Answer, Answer]:
        found = self._moments
        if self.wraps_at is None:
            doubts = heavy_tail_notes(self._evaluator.order, self.support, found.exponents)
        else:
            doubts = [NO_DIRECTION if found.mean_error > VAGUE_DIRECTION * self.period else ""] * 2
        mean = self._evaluator.wrapped(np.array(found.mean))
        return Answer(mean, np.array(found.mean_error), doubts[0]), Answer(
            np.array(found.sd), np.array(found.sd_error), doubts[1]
        )

    def _kde_gain(self) -> float:
        return 1.0 if self.method == "kde" else kde_gain(self.density, self._evaluator.order, self.rests_on == "draws")

    def _answer(self, name: str, argument: Any) -> Answer:
        evaluator = self._evaluator
        questions: dict[str, Callable[[], Answer]] = {
            "pdf": lambda: evaluator.pdf(argument),
            "probability": lambda: evaluator.probability(*argument),
            "quantile": lambda: evaluator.quantile(check_probability(argument, "p"), self.wraps_at),
            "median": lambda: evaluator.quantile(np.array(0.5), None),
            "eti": lambda: evaluator.quantile(0.5 + default_probability(argument) * np.array([-0.5, 0.5]), None),
            "mean": lambda: self._mean_and_sd[0],
            "sd": lambda: self._mean_and_sd[1],
            "mode": evaluator.mode,
            "hdi": lambda: evaluator.hdi(default_probability(argument)),
            "arcs": lambda: evaluator.arcs(default_probability(argument)),
        }
        return questions[name]()

    def _warned(self, estimate: Estimate) -> Estimate:
        """Warn of a doubt about this answer alone; one about the whole marginal has been reported already."""
        if self.reliable and not estimate.reliable:
            warn(f"{self.label}: {estimate.notes[0]}")
        return estimate
