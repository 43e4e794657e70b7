"""What a PyMC model says about its priors."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from postmarg.adapters.traces.trace import Trace
from postmarg.core.types import Array, Seed
from postmarg.posterior.inputs.draws import Draws

PRIOR_DRAWS = 40_000
BOUNDING = ("log", "logodds", "interval", "log_exp_m1")
# Other transforms, such as an ordering, change the prior that the distribution declares.
HARMLESS = (*BOUNDING, "circular", "simplex", "zerosum", "cholesky")


def with_priors(draws: Draws, trace: Trace, model: Any, data: dict[Any, Any]) -> Draws:
    """Attach exact priors where the model states them, and a way to draw from the rest.

    A Potential may belong to the prior or to the likelihood, so a variable that enters one has no known prior.
    """
    free = set(model.free_RVs)
    altered = {rv for rv in ancestors(model.potentials) if rv in free} | {rv for rv in free if _is_altered(model, rv)}
    # A cut that removes more of a variable's prior for some values of its parents changes their prior too.
    cut = [rv for rv in free if free & set(ancestors(rv.owner.inputs)) and _is_cut(model, rv)]
    altered |= free & set(ancestors(cut))
    variables = dict(draws.variables)
    for rv in free - altered:
        if getattr(rv.owner.op, "ndim_supp", None) == 0 and not free & set(ancestors(rv.owner.inputs)):
            variables[rv.name] = replace(variables[rv.name], log_prior=_log_prior(rv, variables[rv.name].shape, data))

    def prior_draws(rng: Seed) -> dict[str, Array]:
        nodes = [
            n
            for n in model.free_RVs + model.deterministics
            if n.name in variables and not altered & set(ancestors([n]))
        ]
        stored = trace.prior_tables()
        if stored or not nodes:
            return {node.name: stored[node.name] for node in nodes if node.name in stored}
        count = int(np.clip(5e7 / sum(variables[node.name].size for node in nodes), 1000, PRIOR_DRAWS))
        graphs = graph_replace(nodes, data, strict=False)
        values = pm.draw(graphs, draws=count, random_seed=np.random.default_rng(rng))
        return {node.name: np.reshape(value, (count, -1)) for node, value in zip(nodes, values, strict=True)}

    return replace(draws, variables=variables, prior_draws=prior_draws)


def why_prior_draws_differ(model: Any) -> str:
    """Say why simulating the model forwards does not give the density that it states for its free variables."""
    for rv in model.free_RVs:
        if set(model.observed_RVs) & set(ancestors([rv])):
            return f"{rv.name!r} depends on an observed variable, which prior draws simulate, so no gradient fits them."
        if _is_altered(model, rv) or _is_cut(model, rv):
            return f"PyMC's prior draws ignore the transform of {rv.name!r}, so the model's gradients do not fit them."
    return ""


def _is_altered(model: Any, rv: Any) -> bool:
    """Say whether a variable is improper, or has a transform that changes its law."""
    transform = model.rvs_to_transforms[rv]
    return isinstance(rv.owner.op, pm.Flat | pm.HalfFlat) or not (
        transform is None or transform.name.startswith(HARMLESS)
    )


def _is_cut(model: Any, rv: Any) -> bool:
    """Say whether a variable has another bounding transform than its distribution's own, which may cut it off."""
    transform = model.rvs_to_transforms[rv]
    if transform is None or not transform.name.startswith(BOUNDING):
        return False
    # PyMC has no public way to ask for the default. Without one, any such transform may be a cut.
    default = getattr(pm.distributions.transforms, "_default_transform", lambda op, rv: None)(rv.owner.op, rv)
    # Two interval transforms are the same if the same code computes their bounds.
    ours, theirs = (getattr(getattr(t, "args_fn", None), "__code__", None) for t in (transform, default))
    return type(default) is not type(transform) or ours is not theirs


def _log_prior(rv: Any, shape: tuple[int, ...], data: dict[Any, Any]) -> Callable[[int, Array], Array]:
    @cache
    def compiled() -> Any:
        value = rv.type()
        return pytensor.function([value], graph_replace(pm.logp(rv, value), data, strict=False), mode="FAST_COMPILE")

    return lambda element, x: np.array([np.ravel(compiled()(np.full(shape, at, dtype=rv.dtype)))[element] for at in x])
