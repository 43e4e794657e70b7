"""Bayes factors from a prior and a posterior marginal.

point null x = s:        BF10 = prior density(s) / posterior density(s)        (Savage–Dickey)
interval null x ∈ A:     BF10 = posterior odds against A / prior odds against A
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from postmarg.core.batches import BATCHES
from postmarg.core.errors import InputError
from postmarg.core.estimate import Estimate
from postmarg.core.support import Support
from postmarg.posterior.bayes.conditional import ConditionalDensity, LogValue
from postmarg.posterior.bayes.prior import ExactPrior, Prior
from postmarg.posterior.marginal import notebook
from postmarg.posterior.marginal.marginal import Marginal

MakeConditional = Callable[[], ConditionalDensity | None]

FEWEST_BEYOND_NULL = 10  # draws that must lie beyond a point for the curve to be trusted there
PRECISE = 0.01  # a relative error that conditional Monte Carlo is not asked to better
IMPRECISE = 0.3  # the relative error at which the log of an estimate is no longer near normal
NEGLIGIBLE_SIDE = -7  # the log of a share: a side that holds a thousandth of the other cannot spoil their sum
PICKLED_POINTS, LOG_ZERO = 1000, -1e3  # of a prior's table: finer than a plot, with a log whose exponential is zero
# A pole is sought between the nearest 2√n prior draws and eight times as many. A cusp is allowed its own rise.
INNER_DRAWS, WINDOWS, POLE_Z = 2.0, 8, 3.0
POLE = (
    "The prior seems to have a pole at {:g}, as that of a group effect τ·z has at zero, so the Savage–Dickey ratio "
    "does not exist. Test an interval instead, as in ref_val=(low, high)."
)
TOO_FAR = (
    "The null lies in the far tail of the {}, which has too few draws there: this value is extrapolated, "
    "and may be off by many orders of magnitude. {}"
)
REMEDY = {
    "posterior": "With model= or log_density=, draws can slide to a null on a parameter or a linear contrast.",
    "prior": "Pass prior= with the exact distribution.",
}


@dataclass(frozen=True, eq=False)
class BayesFactor:
    """The evidence against a null hypothesis about one scalar.

    Attributes
    ----------
    log_bf10 : Estimate
        The natural log of the Bayes factor of the alternative over the null.
    null : float or (float, float)
    posterior : Marginal
    """

    label: str
    null: float | tuple[float, float]
    log_bf10: Estimate
    posterior: Marginal = field(repr=False)
    prior: Prior = field(repr=False)

    @property
    def bf10(self) -> Estimate:
        """The Bayes factor of the alternative over the null."""
        return self._exponentiated(1)

    @property
    def bf01(self) -> Estimate:
        """The Bayes factor of the null over the alternative."""
        return self._exponentiated(-1)

    @property
    def method(self) -> str:
        """How the posterior was evaluated at the null."""
        return self.log_bf10.method

    @property
    def reliable(self) -> bool:
        """False if the value is in doubt; `notes` says why."""
        return self.log_bf10.reliable

    @property
    def notes(self) -> tuple[str, ...]:
        """Doubts first, and then where the prior came from."""
        return self.log_bf10.notes

    @property
    def cautions(self) -> tuple[str, ...]:
        """Reasons for care that concern the run as a whole."""
        return self.posterior.cautions

    def plot(self, *, ax: Any = None, prob: float = 0.95) -> Any:
        """Draw the prior against the posterior, with the null marked.

        Parameters
        ----------
        ax : Axes, optional
            By default a new figure is made.
        prob : float
            The confidence level of the band.

        Returns
        -------
        Axes

        Examples
        --------
        >>> x = np.random.default_rng(0).normal(size=(4, 1000))
        >>> evidence = postmarg.bayes_factor({"x": x}, "x", gradients={"x": -x}, prior=stats.norm(0, 3))
        >>> axes = evidence.plot()
        """
        from postmarg.plots.bayes_factor import plot_bayes_factor

        return plot_bayes_factor(self, ax, prob)

    def __reduce__(self) -> tuple[Any, ...]:
        # An exact prior may be a model's compiled code. A pickle holds a table of it, wide enough for the plot.
        prior = self.prior
        if isinstance(prior, ExactPrior):
            shown = np.append(self.posterior.grid(), [end for end in np.atleast_1d(self.null) if np.isfinite(end)])
            x = np.union1d(shown, np.linspace(shown.min() - np.ptp(shown), shown.max() + np.ptp(shown), PICKLED_POINTS))
            with np.errstate(all="ignore"):
                table: Any = partial(np.interp, xp=x, fp=np.nan_to_num(prior.logpdf(x), nan=LOG_ZERO, neginf=LOG_ZERO))
            prior = ExactPrior(table, prior.support, prior.source)
        return BayesFactor, (self.label, self.null, self.log_bf10, self.posterior, prior)

    def __str__(self) -> str:
        null = "in ({:g}, {:g})".format(*self.null) if isinstance(self.null, tuple) else f"= {self.null:g}"
        return f"Null: {self.label} {null}\nlog BF10 = {self.log_bf10}\nBF10 = {self.bf10}\nBF01 = {self.bf01}"

    def _repr_html_(self) -> str:
        rows = {
            "null": self.null,
            "log BF10": self.log_bf10,
            "BF10": self.bf10,
            "BF01": self.bf01,
            "method": self.method,
        }
        return notebook.facts(self.label, rows, self.reliable, self.notes, self.cautions)

    def _exponentiated(self, sign: int) -> Estimate:
        with np.errstate(over="ignore", invalid="ignore"):
            value = np.exp(sign * self.log_bf10.value)
            return replace(self.log_bf10, value=value, stderr=value * self.log_bf10.stderr)


def savage_dickey_ratio(
    posterior: Marginal,
    prior: Prior,
    null: float | tuple[float, float],
    side: int,
    conditional_density: MakeConditional,
) -> BayesFactor:
    """Return the Bayes factor. `side` restricts the alternative of a point null to values above (+1) or below (−1)."""
    conditioned: list[bool] = []

    def tracked() -> ConditionalDensity | None:
        made = conditional_density()
        conditioned.append(made is not None)
        return made

    if isinstance(null, tuple):
        parts = [(-1, _prior_odds(prior, null, posterior.label)), (1, _odds(posterior, null, tracked, "posterior"))]
    else:
        parts = [
            (1, _prior_density(prior, null, posterior.label)),
            (-1, _density(posterior, null, tracked, "posterior")),
        ]
        if side:
            if isinstance(prior, float):
                raise InputError("A one-sided alternative needs the whole prior. Pass a distribution or draws.")
            half = (null, math.inf) if side > 0 else (-math.inf, null)
            parts += [
                (1, _mass(posterior, half, tracked, "posterior")),
                (-1, _mass(prior, half, lambda: None, "prior")),
            ]

        if not isinstance(prior, ExactPrior | float) and _is_at_a_pole(posterior, null):
            parts[0] = 1, replace(parts[0][1], doubt=POLE.format(null))

    sources = [m for m in (posterior, prior) if isinstance(m, Marginal) and not m.reliable]
    doubts = [part.doubt for _, part in parts if part.doubt] + [note for m in sources for note in m.notes]
    source = prior.source if isinstance(prior, ExactPrior) else "prior=" if isinstance(prior, float) else "prior draws"
    log_bf10 = Estimate(
        sum(sign * part.value for sign, part in parts),
        math.hypot(*(part.stderr for _, part in parts)),
        "sliding" if any(conditioned) else posterior.method,
        not doubts,
        (*dict.fromkeys(doubts), f"The prior comes from {source}."),
        BATCHES - 1,
    )
    return BayesFactor(posterior.label, null, log_bf10, posterior, prior)


def _is_at_a_pole(posterior: Marginal, at: float) -> bool:
    """A likelihood makes no pole, so one in the posterior is the prior's."""
    if not getattr(posterior.density, "has_pole", False):
        return False
    return bool(np.abs(posterior.density.scale.draws(posterior.support.unconstrain(np.array([at]))))[0] < 1)


def _logged(estimate: Estimate, doubt: str) -> LogValue:
    value, stderr = float(estimate.value), float(estimate.stderr)
    if not 0 < value < math.inf:
        return LogValue(
            -math.inf if value <= 0 else math.inf, math.inf, doubt or "The density is zero or infinite at the null."
        )
    if not doubt and stderr > IMPRECISE * value:
        doubt = f"The density at the null is known to no better than {IMPRECISE:.0%}. Take more draws."
    return LogValue(math.log(value), stderr / value, doubt)


def _is_far(marginal: Marginal, low: float, high: float) -> bool:
    """Say whether an interval lies wholly in a tail or a gap that has next to no draws."""
    below, above = np.isfinite(marginal.density.scale.ends)
    below, above = below and high >= marginal.support.lower, above and low <= marginal.support.upper
    sparse_below = not below and np.count_nonzero(marginal.draws <= high) < FEWEST_BEYOND_NULL
    sparse_above = not above and np.count_nonzero(marginal.draws >= low) < FEWEST_BEYOND_NULL
    return bool(sparse_below or sparse_above or (low == high and marginal.density.unseen(np.array([low]))[0]))


def _density(marginal: Marginal, at: float, conditional_density: MakeConditional, role: str) -> LogValue:
    far = marginal.wraps_at is None and _is_far(marginal, at, at)
    direct = _logged(marginal.quietly("pdf", at), TOO_FAR.format(role, REMEDY[role]) if far else "")
    s = marginal.declared_support.unconstrain(np.array([at]))
    if (far or direct.stderr > PRECISE) and np.isfinite(s[0]) and (ready := conditional_density()):
        found = ready.average(ready.log_terms(s[0]))
        if far or (not found.doubt and found.stderr < direct.stderr):
            return replace(found, value=found.value - marginal.declared_support.log_jacobian(s)[0])
    return direct


def _mass(
    law: ExactPrior | Marginal, interval: tuple[float, float], conditional_density: MakeConditional, role: str
) -> LogValue:
    room = law.support if isinstance(law, ExactPrior) else law.declared_support if law.wraps_at is None else Support()
    low, high = max(interval[0], room.lower), min(interval[1], room.upper)
    if low >= high:
        return LogValue(-math.inf, 0.0)
    if isinstance(law, ExactPrior):
        return LogValue(float(np.log(law.probability(low, high))), 0.0)
    far = law.wraps_at is None and _is_far(law, low, high)
    if far and (ready := conditional_density()):
        near, beyond = sorted(room.unconstrain(np.array([low, high])), key=lambda s: abs(s - ready.x.mean()))
        return ready.log_mass(near, beyond)
    return _logged(law.quietly("probability", (low, high)), TOO_FAR.format(role, REMEDY[role]) if far else "")


def _odds(
    law: ExactPrior | Marginal, null: tuple[float, float], conditional_density: MakeConditional, role: str
) -> LogValue:
    """Return the log odds against an interval, from whichever side of it holds less mass."""
    inside = _mass(law, null, conditional_density, role)
    if inside.value < math.log(0.5):
        small, sign = inside, -1
    else:
        left, right = (
            _mass(law, part, conditional_density, role) for part in ((-math.inf, null[0]), (null[1], math.inf))
        )
        total, sign = float(np.logaddexp(left.value, right.value)), 1
        counted = [
            (math.exp(p.value - total), p)
            for p in (left, right)
            if p.value - total > NEGLIGIBLE_SIDE or total == -math.inf
        ]
        stderr = sum(share * part.stderr for share, part in counted)
        small = LogValue(total, stderr, next((part.doubt for _, part in counted if part.doubt), ""))
    rest = -math.expm1(small.value)
    return LogValue(sign * (small.value - math.log(rest)), small.stderr / rest, small.doubt)


def _prior_density(prior: Prior, at: float, label: str) -> LogValue:
    if isinstance(prior, Marginal):
        found = _density(prior, at, lambda: None, "prior")
        return replace(found, doubt=POLE.format(at)) if _rises_without_end(prior, at) else found
    log_density = float(np.log(prior) if isinstance(prior, float) else prior.logpdf(np.array([at]))[0])
    if not math.isfinite(log_density):
        raise InputError(
            f"The prior density of {label!r} at {at:g} is not positive and finite, so the Savage–Dickey ratio "
            "does not exist. Test an interval instead, as in ref_val=(low, high)."
        )
    return LogValue(log_density, 0.0)


def _rises_without_end(prior: Marginal, at: float) -> bool:
    """Say whether the prior draws are clearly denser next to a point than around it, as they are at a pole."""
    distances = np.sort(np.abs(prior.draws - at))
    inner = int(INNER_DRAWS * len(distances) ** 0.5)
    outer = min(WINDOWS * inner, len(distances) // 4)
    if inner >= outer:
        return False
    log_ratio = math.log(inner / outer * distances[outer] / (distances[inner] + 1e-300) + 1e-300)
    return log_ratio > POLE_Z * math.sqrt(1 / inner - 1 / outer) + math.log1p(outer / len(distances) / 2)


def _prior_odds(prior: Prior, null: tuple[float, float], label: str) -> LogValue:
    if isinstance(prior, float):
        odds = LogValue(float(np.log(np.float64(1 - prior) / prior)), 0.0)
    else:
        odds = _odds(prior, null, lambda: None, "prior")
    if not (math.isfinite(odds.value) or odds.doubt):
        raise InputError(
            f"The prior probability that {label!r} lies in {null} must be inside (0, 1). Choose another null."
        )
    return odds
