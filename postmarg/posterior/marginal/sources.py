"""Where the score samples of a call come from: the trace's own gradients, or a surrogate of its log density."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from postmarg.core.types import Array
from postmarg.posterior.checks import cuts
from postmarg.posterior.inputs import reweighting
from postmarg.posterior.inputs.draws import Block, Draws
from postmarg.posterior.inputs.selection import Selection, coordinate_labels
from postmarg.posterior.marginal.jobs import Member, Skipped, gradients_of
from postmarg.posterior.marginal.surrogate_source import SurrogateSource
from postmarg.posterior.methods.base import Job, Method
from postmarg.posterior.scores.joint import Joint
from postmarg.posterior.scores.simulation.build import Simulation, simulation_of
from postmarg.posterior.scores.surrogate import checks
from postmarg.posterior.scores.surrogate.fit import Surrogate, surrogate_of

OTHER_METHOD = 'The log density serves only method="auto" and method="surrogate".'
ILL_CONDITIONED = (
    "the parameters are too nearly functions of each other. Leave out any that was not sampled, or else sample "
    "parameters that straighten the ridge"
)
NOT_AS_ASSUMED = (
    "the run does not store its whole log posterior, and what seemed to be that does not fit the draws. Pass the "
    "likelihood plus your log prior as log_density=, with bounds="
)
TOO_NARROW = (
    " A nested run does this too if it cut off some of each contour: use more live points, or a lower efficiency."
)
CONSTRAINED = (
    "the draws reach the constraint, and gradients cannot see across it. "
    "Pass log_density= without gradients or a model, which can"
)


class Source(Protocol):
    """What the estimators need of any gradients, whether a model's, stored ones or a surrogate's."""

    @property
    def draws(self) -> Draws:
        """The posterior's draws. They have no blocks if there are no gradients."""

    @property
    def fitted_draws(self) -> int:
        """The number of draws that each marginal is fitted to."""

    @property
    def control_weights(self) -> Array | float:
        """What Stein controls from the gradients in `draws` must be multiplied by, to have mean zero."""

    def jobs(self, selection: Selection) -> Iterator[Job | Skipped]:
        """Yield a job for each selected element, or the reason why it has no density."""

    def joint(self, members: Sequence[Member]) -> Joint | None:
        """Return what the gradients give for two of those jobs together, if anything."""


def source_of(draws: Draws, method: Method) -> Source:
    """Return the best source that a method can use."""
    if draws.log_values is None:
        return gradients_of(_within_cuts(draws) if draws.blocks and method.uses_gradients else draws, method)
    if not method.uses_log_density:
        return gradients_of(draws.without_gradients(OTHER_METHOD), method)
    if not draws.independent and checks.starts_far_out(draws.log_values, draws.chain_lengths):
        draws = replace(draws, cautions=(*draws.cautions, checks.WARM_UP))
    try:
        with np.errstate(all="ignore"):
            draws, surrogate, simulation = _simulated(draws)
            u, gradient = surrogate.u, surrogate.gradient
    except checks.UnusableError as error:
        if error.is_wrong and not draws.assumption:
            return gradients_of(_wrong(draws, _follower(draws) + str(error) + TOO_NARROW * draws.independent), method)
        return gradients_of(draws.alone(NOT_AS_ASSUMED if error.is_wrong else str(error)), method)
    except np.linalg.LinAlgError:
        return gradients_of(draws.alone(ILL_CONDITIONED), method)
    blocks = tuple(
        Block(block.name, u[start:stop].T, gradient[start:stop].T)
        for block, start, stop in zip(draws.blocks, draws.offsets, draws.offsets[1:], strict=False)
    )
    draws = replace(draws, blocks=blocks, cautions=(*draws.cautions, draws.assumption, *simulation.cautions))
    return SurrogateSource(draws, method, simulation)


def _simulated(draws: Draws) -> tuple[Draws, Surrogate, Simulation]:
    """Fit and sample a surrogate. Its sample shows whether the log density lacks the caller's weights."""
    try:
        simulation = simulation_of(draws, surrogate := surrogate_of(draws))
    except checks.UnusableError as error:
        if draws.unsettled is None:
            raise
        try:
            return _simulated(reweighting.moved(draws))
        except checks.UnusableError:
            raise error from None
    if draws.unsettled is None and draws.importance is not None and not (draws.independent or draws.is_reweighted):
        terms = checks.centred_moments(surrogate.z, simulation.sample.z) * surrogate.ratios
        if reweighting.lacks_a_tilt(terms, draws):
            raise checks.UnusableError(reweighting.TILTED)
    if draws.unsettled is not None:
        terms = checks.centred_moments(surrogate.z, simulation.sample.z) * surrogate.ratios
        odds = reweighting.odds_of_the_weights(terms, draws, draws.unsettled)
        if odds < -reweighting.DECISIVE:
            return _simulated(reweighting.moved(draws))
        if odds < reweighting.DECISIVE:
            raise checks.UnusableError(reweighting.UNDECIDED.format("the log density is that from"))
    return draws, surrogate, simulation


def _follower(draws: Draws) -> str:
    """Describe a column that was taken for a sampled parameter, but seems to be derived."""
    j = checks.nearly_derived(draws.read(np.arange(draws.dimension))[0])
    return "" if j is None else checks.FOLLOWS.format(coordinate_labels(draws)[j])


def _within_cuts(draws: Draws) -> Draws:
    """Give up gradients at a cut, where the identities fail. One that was not declared is a fault."""
    if draws.constraint is not None and cuts.reach_the_constraint(draws):
        return draws.alone(CONSTRAINED, "The gradients were")
    if draws.gradients_from_model or draws.gradient_fault:
        return draws
    return replace(draws, gradient_fault=cuts.undeclared_cut(draws))


def _wrong(draws: Draws, fault: str) -> Draws:
    """Either the log density or the draws are at fault, and nothing says which. So the marginals are flagged."""
    return replace(draws.without_gradients("The log density failed a check."), problems=(fault, *draws.problems))
