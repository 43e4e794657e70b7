"""A sum that is known through the user's own draws and gradients, with no model."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from postmarg.core.errors import InputError, PostmargWarning, own_filters, warn
from postmarg.core.estimate import Estimate, check_points, check_probability
from postmarg.core.types import Array
from postmarg.sums import labels as by_label
from postmarg.sums.estimators import from_draws
from postmarg.sums.requests.results import distinct

FEWEST_DRAWS = 100
_POINTS, _WEIGHTS = special.roots_sh_legendre(4)


class SampledSum:
    """S = Σ w_i X_i, known through draws of X and the gradient of its log density at each.

    It is the marginal that ``postmarg.marginals(..., contrasts=)`` gives, with the same checks. The normalising
    constant is not needed, and the standard errors allow for autocorrelation, so MCMC output will do.

    Parameters
    ----------
    draws, gradients : array or DataFrame, shape (draws, terms) or (chains, draws, terms)
        The columns of DataFrames are paired by label, with each other and with any Series below.
    weights : array, shape (terms,), optional
        Of either sign, or zero. By default all are one.
    bounds : (lower, upper), optional
        Each None, a number, or an array with a bound for each term.

    References
    ----------
    Laub, Salomone and Botev (2017), Monte Carlo estimation of the density of the sum of dependent random variables.

    Examples
    --------
    >>> x = np.random.default_rng(1).normal(size=(20_000, 2))
    >>> total = sums.SampledSum(x, gradients=-x)
    >>> print(np.round(total.pdf(0).value, 3))
    0.282
    """

    def __init__(
        self, draws: ArrayLike, gradients: ArrayLike, weights: ArrayLike | None = None, bounds: Any = None
    ) -> None:
        x, gradient = _table(draws, "draws"), _table(gradients, "gradients")
        if x.shape != gradient.shape:
            raise InputError(
                f"draws has shape {np.shape(draws)}, but gradients has {np.shape(gradients)}. Pass one for each."
            )
        count = x.shape[-1]
        try:
            lower, upper = (None, None) if bounds is None else bounds
            given = {"weights": weights, "the lower bounds": lower, "the upper bounds": upper}
            w = np.ones(count) if weights is None else np.array(by_label.values_of(weights), float).reshape(count)
            rows = w, _side(lower, -np.inf, count), _side(upper, np.inf, count)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"weights, and each side of bounds=(lower, upper), need {count} numbers: one per term."
            ) from error
        columns = {"draws": getattr(draws, "columns", None), "gradients": getattr(gradients, "columns", None)}
        inputs = columns | {name: by_label.labels_of(own) for name, own in given.items()}
        orders = by_label.aligned(inputs, ["draws"] if columns["draws"] is None else [])[1]
        w, lower, upper = (row[orders.get(name, ...)] for name, row in zip(given, rows, strict=True))
        if not (np.isfinite(w).all() and w.any()):
            raise InputError("weights must be finite, and not all zero.")
        outside = ((x < lower) | (x > upper)).sum(axis=(0, 1))
        if outside.any():
            raise InputError(
                f"Term {outside.argmax()} has {outside.max()} draw(s) outside its bounds. Correct bounds=."
            )
        self._x, self._gradient = x, gradient[..., orders.get("gradients", slice(None))]
        self._weights, self._bounds, self.total = w, (lower, upper), (x @ w).ravel()
        if np.ptp(self.total) <= 1e-12 * np.abs(x * w).max():
            raise InputError("The weighted sum is constant, so it has no density. Check the weights.")

    @cached_property
    def _marginal(self) -> Any:
        from postmarg.api import marginals

        terms = {f"x[{i}]": weight for i, weight in enumerate(self._weights.tolist()) if weight}
        with own_filters():
            warnings.simplefilter("ignore", PostmargWarning)  # each answer gives its own
            result = marginals(
                {"x": self._x},
                gradients={"x": self._gradient},
                bounds={"x": self._bounds},
                contrasts={"sum": terms},
                var_names=["sum"],
                workers=1,
            )
        if "sum" not in result:
            raise InputError(f"The sum has no density: {result.skipped['sum']}.")
        return result["sum"]

    def _answer(self, name: str, argument: Any = None) -> Estimate:
        found: Estimate = self._marginal.quietly(name, argument)
        return found

    def pdf(self, x: ArrayLike, shift: float | str = "auto") -> Estimate:
        """Estimate the density.

        Parameters
        ----------
        x : array_like
            Any points.
        shift : float or "auto"
            A number asks for the published estimator with that linear shift, which is less precise.
            That also serves where the marginal cannot use the gradients, as at a kink.

        Returns
        -------
        Estimate
            Shaped like the argument.

        Examples
        --------
        >>> x = np.random.default_rng(1).normal(size=(4000, 2))
        >>> print(np.round(sums.SampledSum(x, gradients=-x).pdf(1).value, 2))
        0.22
        """
        if shift == "auto" and self._marginal.rests_on != "draws":
            return _warned(self._answer("pdf", check_points(x)))
        (points, order), used = distinct(check_points(x)), self._weights != 0
        w, bounds = self._weights[used], np.array(self._bounds)[:, used]
        terms, gradient = (own.reshape(len(self.total), -1)[:, used] for own in (self._x, self._gradient))
        given = (terms * w).T, (gradient / w).T, np.sort(bounds * w, axis=0)
        return _warned(from_draws.density(*given, points, np.inf if shift == "auto" else float(shift)).estimate(order))

    def cdf(self, x: ArrayLike) -> Estimate:
        """Estimate P(S ≤ x).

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
        >>> x = np.random.default_rng(1).normal(size=(4000, 2))
        >>> print(np.round(sums.SampledSum(x, gradients=-x).cdf(1).value, 2))
        0.76
        """
        return _warned(self._answer("probability", (None, check_points(x))))

    def sf(self, x: ArrayLike) -> Estimate:
        """Estimate P(S > x).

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
        >>> x = np.random.default_rng(1).normal(size=(4000, 2))
        >>> print(np.round(sums.SampledSum(x, gradients=-x).sf(1).value, 2))
        0.24
        """
        return _warned(self._answer("probability", (check_points(x), None)))

    def quantile(self, level: ArrayLike) -> Estimate:
        """Estimate the value at risk.

        Parameters
        ----------
        level : array_like
            Strictly between 0 and 1.

        Returns
        -------
        Estimate
            Shaped like the argument.

        Examples
        --------
        >>> x = np.random.default_rng(1).normal(size=(4000, 2))
        >>> print(np.round(sums.SampledSum(x, gradients=-x).quantile(0.9).value, 2))
        1.81
        """
        return _warned(self._answer("quantile", check_probability(level, "The level")))

    def stop_loss(self, retention: ArrayLike) -> Estimate:
        """Estimate the stop-loss premium E(S − retention)⁺, as the integral of `sf`.

        Parameters
        ----------
        retention : array_like
            Any amounts.

        Returns
        -------
        Estimate
            Shaped like the argument.

        Examples
        --------
        >>> x = np.random.default_rng(1).normal(size=(4000, 2))
        >>> print(np.round(sums.SampledSum(x, gradients=-x).stop_loss(1).value, 2))
        0.2
        """
        return _warned(self._excess(check_points(retention)))

    def expected_shortfall(self, level: ArrayLike) -> Estimate:
        """Estimate q + E(S − q)⁺ / (1 − level) at the value at risk q.

        Parameters
        ----------
        level : array_like
            Strictly between 0 and 1.

        Returns
        -------
        Estimate
            Shaped like the argument.

        Examples
        --------
        >>> x = np.random.default_rng(1).normal(size=(4000, 2))
        >>> print(np.round(sums.SampledSum(x, gradients=-x).expected_shortfall(0.9).value, 2))
        2.48
        """
        levels = check_probability(level, "The level")
        quantile = self._answer("quantile", levels)
        excess = self._excess(quantile.value)
        value, stderr = quantile.value + excess.value / (1 - levels), excess.stderr / (1 - levels)
        return _warned(replace(excess if quantile.reliable else quantile, value=value, stderr=stderr))

    def _excess(self, x: Array) -> Estimate:
        """Integrate the tail, and its error too, as if that were the same in sign throughout."""
        ordered, scale = np.sort(self.total), self.total.std()
        ranks = np.unique(np.geomspace(1, len(ordered), 60).astype(np.intp))
        beyond = np.minimum(ordered[-1] + scale * 2.0 ** np.arange(-6, 12), self._marginal.support.upper)
        points = np.clip(x, ordered[0] - 10 * scale, beyond[-1])
        edges = np.unique(np.concatenate([ordered[-ranks], ordered[ranks - 1], beyond, np.ravel(points)]))
        tails = self._marginal.quietly("probability", (edges[:-1] + np.multiply.outer(_POINTS, np.diff(edges)), None))

        def from_above(heights: Array) -> Callable[[Any], Array]:
            integrals = np.append(np.cumsum((_WEIGHTS @ heights * np.diff(edges))[::-1])[::-1], 0)
            return lambda at: integrals[np.searchsorted(edges, at)]

        value = from_above(tails.value)(points) + np.maximum(points - x, 0)
        # Beyond the draws the curve is an extrapolation, whose whole integral is in doubt.
        errors = np.where(edges[:-1] < ordered[-1], tails.stderr, tails.value)
        stderr = from_above(errors)(points)
        # A heavy tail leaves the mean in doubt, and so this too.
        there, mean = self._answer("probability", (np.maximum(x, np.median(ordered)), None)), self._answer("mean")
        return replace(there if mean.reliable else mean, value=value, stderr=stderr, dof=there.dof)

    def plot(self, x: ArrayLike | None = None, *, ax: Any = None, prob: float = 0.95) -> Any:
        """Draw the density with its band, by default over the bulk of the sum.

        Parameters
        ----------
        x : array_like, optional
            The points to draw.
        ax : Axes, optional
            By default a new figure is made.
        prob : float
            The confidence level of the band.

        Returns
        -------
        Axes

        Examples
        --------
        >>> x = np.random.default_rng(1).normal(size=(20_000, 2))
        >>> total = sums.SampledSum(x, gradients=-x)
        >>> axes = total.plot()
        """
        from postmarg.plots.sums import bulk, plot_density

        points = bulk(self.total) if x is None else np.unique(check_points(x))
        return plot_density(points, self.pdf(points), ax, prob)


def _warned(estimate: Estimate) -> Estimate:
    if not estimate.reliable:
        warn(estimate.notes[0])
    return estimate


def _table(array: ArrayLike, name: str) -> Array:
    values = np.asarray(array, dtype=float)
    if values.ndim not in (2, 3) or values.size < FEWEST_DRAWS * values.shape[-1] or not values.size:
        raise InputError(
            f"{name} must be shaped (draws, terms) or (chains, draws, terms), with at least {FEWEST_DRAWS} draws, "
            f"but has shape {values.shape}."
        )
    if not np.isfinite(values).all():
        raise InputError(f"{name} holds {(~np.isfinite(values)).sum()} NaN or infinite value(s). Drop those draws.")
    return values.reshape(-1, *values.shape[-2:])


def _side(bound: Any, default: float, count: int) -> Array:
    values = np.array(np.broadcast_to(by_label.values_of(bound), count), dtype=float)  # None becomes NaN
    return np.where(np.isnan(values), default, values)
