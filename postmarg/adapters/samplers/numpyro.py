"""NumPyro's MCMC object. Gradients are recomputed from its model.

The model runs at the precision that JAX is set to. JAX remembers the precision at which it first saw each NumPy
array, so running the model once in double precision would break it for its owner.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from numpyro import handlers
from numpyro.distributions import Independent
from numpyro.infer import MCMC, Predictive, util

from postmarg.adapters.samplers.matching import element_order
from postmarg.adapters.samplers.model_based import model_draws, without_infinities
from postmarg.adapters.traces.alignment import in_trace_order
from postmarg.adapters.traces.trace import SAMPLE_DIMS, Trace, dataset_from_arrays
from postmarg.core.errors import InputError, own_filters
from postmarg.core.types import Array, Seed
from postmarg.posterior.inputs.draws import Draws, Variable

AT_ONCE = 256  # draws; more would cost memory for a large data set
PRIOR_DRAWS = 40_000
STATISTICS = {"diverging": "diverging", "hmc_state.diverging": "diverging", "potential_energy": "lp"}
OTHER_DATA = (
    "The MCMC object last ran on other data than this trace's, or on the same in another order. "
    "Pass the object that produced the trace."
)
OTHER_RUN = (
    "These draws are not those of the MCMC object, and the trace has no observed_data to check against it. "
    "The gradients are right only if the object last ran on the same data, with the elements in the same order."
)


def trace_of(mcmc: Any) -> Trace:
    """Return the draws and statistics of a finished run."""
    if not isinstance(mcmc, MCMC) or mcmc.last_state is None:
        raise InputError("Pass NumPyro's MCMC object, after calling its run().")
    samples, extra = mcmc.get_samples(group_by_chain=True), mcmc.get_extra_fields(group_by_chain=True)
    statistics = {
        ours: (SAMPLE_DIMS, np.asarray(extra[theirs])) for theirs, ours in STATISTICS.items() if theirs in extra
    }
    posterior = dataset_from_arrays(samples if isinstance(samples, dict) else {"x": samples}, shapes_are_known=True)
    return Trace({"posterior": posterior, "sample_stats": xr.Dataset(statistics)})


def from_numpyro(trace: Trace, mcmc: Any) -> Draws:
    """Return the draws on the sampler's scale, with the gradients of the run's model."""
    if not isinstance(mcmc, MCMC):
        raise InputError("For NumPyro, pass the MCMC object, which holds the model and its arguments.")
    own, reported = mcmc.get_samples() if mcmc.last_state is not None else {}, trace.variables()
    own = {name: np.asarray(own[name]) for name in reported if isinstance(own, dict) and name in own}
    found = {name: element_order(np.asarray(reported[name].values), a.reshape(len(a), -1)) for name, a in own.items()}
    orders = {name: order for name, order in found.items() if order is not None}
    variables = {
        name: _as_sampled(variable, own[name].shape[1:], orders[name]) if name in orders else variable
        for name, variable in reported.items()
    }
    draws = _from_run(trace, variables, mcmc, set(orders))
    return in_trace_order(draws, reported, {n: order for n, order in orders.items() if variables[n] is not reported[n]})


def _as_sampled(variable: Variable, shape: tuple[int, ...], order: Array) -> Variable:
    """Return a variable whose elements are in the model's order. The model has no labels."""
    if shape == variable.shape and (np.diff(order) == 1).all():
        return variable
    coords = {f"axis {axis}": np.arange(size) for axis, size in enumerate(shape)}
    return replace(variable, coords=coords, values=np.asarray(variable.values)[:, np.argsort(order)])


def _has_the_same_data(trace: Trace, sites: dict[str, Any]) -> bool | None:
    """Say whether the trace's observations are the model's, or return None if it holds none."""
    observed: Any = trace.groups.get("observed_data", {})
    pairs = [(np.ravel(observed[name]), np.ravel(site["value"])) for name, site in sites.items() if name in observed]
    return all(a.shape == b.shape and np.allclose(a, b, 1e-6, 0, equal_nan=True) for a, b in pairs) if pairs else None


def _from_run(trace: Trace, variables: dict[str, Variable], mcmc: Any, matched: set[str]) -> Draws:
    """`matched` names the variables whose draws were found in the run."""
    # A Gibbs sampler wraps the kernel that holds the model. The arguments have no public name.
    model = getattr(mcmc.sampler, "model", None)
    args, kwargs = getattr(mcmc, "_args", None), getattr(mcmc, "_kwargs", None)
    if args is None or kwargs is None:
        advice = "This version of NumPyro does not reveal the model's arguments. Pass gradients= instead."
        return Draws(variables, trace.chain_lengths, advice=advice)
    sites = _sites(model, args, kwargs, variables, 0) if model else {}
    if any(site["type"] == "plate" and len(site["value"]) < site["args"][0] for site in sites.values()):
        advice = "The model subsamples its data, so it gives no exact gradients. Pass gradients= instead."
        return Draws(variables, trace.chain_lengths, advice=advice)
    latent = [name for name, site in sites.items() if site["type"] == "sample" and not site["is_observed"]]
    continuous = [name for name in latent if not sites[name]["fn"].support.is_discrete]
    if not continuous or not set(latent) <= set(variables):
        advice = "This run has no model whose latent variables were all stored. Pass gradients= instead."
        return Draws(variables, trace.chain_lengths, advice=advice)

    is_this_run = set(continuous) <= matched
    if not is_this_run and _has_the_same_data(trace, sites) is False:
        return Draws(variables, trace.chain_lengths, advice=OTHER_DATA)

    def stored(names: list[str], dtype: Any) -> dict[str, Array]:
        return {n: np.asarray(variables[n].values, dtype).reshape(-1, *variables[n].shape) for n in names}

    held = stored([name for name in latent if name not in continuous], int)
    forward = _over_draws(lambda y, k: util.unconstrain_fn(handlers.condition(model, k), args, kwargs, y))
    unconstrained = forward(stored(continuous, float), held)
    shapes = [unconstrained[name].shape[1:] for name in continuous]
    positions = {
        name: without_infinities(unconstrained[name].reshape(len(unconstrained[name]), -1)) for name in continuous
    }

    def value(name: str | None, flat: Any, discrete: dict[str, Any]) -> Any:
        pieces = jnp.split(flat, np.cumsum([int(np.prod(shape)) for shape in shapes])[:-1])
        point = {n: piece.reshape(shape) for n, piece, shape in zip(continuous, pieces, shapes, strict=True)}
        fixed = handlers.condition(model, discrete)
        if name is None:
            return -util.potential_energy(fixed, args, kwargs, point)
        return util.constrain_fn(fixed, args, kwargs, point, return_deterministic=True)[name]

    @cache
    def compiled(name: str | None) -> Callable[..., Any]:
        if name is None:
            with_gradient = jax.value_and_grad(partial(value, None))
            return _over_draws(lambda flat, discrete: jnp.hstack(with_gradient(flat, discrete)))
        return _over_draws(lambda flat, discrete: jnp.ravel(value(name, flat, discrete)))

    draws = model_draws(
        trace,
        variables,
        positions,
        _padded(compiled(None), np.hstack(list(positions.values())), held),
        lambda name, at, rows: _padded(compiled(name), at, {n: values[rows] for n, values in held.items()}),
        continuous + [name for name, site in sites.items() if site["type"] == "deterministic"],
        single=jnp.zeros(()).dtype == np.float32,
    )
    if not is_this_run and _has_the_same_data(trace, sites) is None:
        draws = replace(draws, cautions=(OTHER_RUN,))
    return _with_priors(draws, model, args, kwargs, sites)


def _with_priors(draws: Draws, model: Any, args: Any, kwargs: Any, sites: dict[str, Any]) -> Draws:
    """Attach exact priors for sites whose law is the same at two draws, and a way to draw from the rest."""
    laws = {name: site["fn"] for name, site in sites.items() if site["type"] == "sample"}
    if any(type(law).__name__ in ("Unit", "ImproperUniform") for law in laws.values()):
        return draws  # a factor may belong to the prior, and an improper prior gives no Bayes factor
    variables = dict(draws.variables)
    other = _sites(model, args, kwargs, variables, draws.count // 2 + 1)
    for name in set(laws) & set(variables):
        law, shape = laws[name], variables[name].shape
        while isinstance(law, Independent):
            law = law.base_dist
        if not law.event_shape and np.array_equal(
            *(fn.log_prob(sites[name]["value"]) for fn in (laws[name], other[name]["fn"]))
        ):
            variables[name] = replace(variables[name], log_prior=partial(_log_prior, law, shape))

    def prior_draws(rng: Seed) -> dict[str, Array]:
        key = jax.random.key(np.random.default_rng(rng).integers(2**31))
        sampled = Predictive(model, num_samples=PRIOR_DRAWS, return_sites=list(variables))(key, *args, **kwargs)
        return {
            name: np.reshape(np.asarray(values, dtype=float), (PRIOR_DRAWS, -1)) for name, values in sampled.items()
        }

    return replace(draws, variables=variables, prior_draws=prior_draws)


def _log_prior(law: Any, shape: tuple[int, ...], element: int, x: Array) -> Array:
    values = np.broadcast_to(np.reshape(x, (-1, *[1] * len(shape))), (len(x), *shape))
    inside = np.asarray(law.support(values)) | np.asarray(law.support(np.nextafter(values, np.inf) + 1e-30))
    with own_filters():
        warnings.simplefilter("ignore")  # values outside the support are expected
        log_density = np.asarray(
            law.log_prob(np.where(np.asarray(law.support(values)), values, values + 1e-30)), dtype=float
        )
    return np.where(inside, log_density, -np.inf).reshape(len(x), -1)[:, element]


def _sites(model: Any, args: Any, kwargs: Any, variables: dict[str, Any], row: int) -> dict[str, Any]:
    """Run the model at one draw."""
    values = {
        name: jnp.array(np.asarray(variable.values)[row].reshape(variable.shape))
        for name, variable in variables.items()
    }
    return handlers.trace(handlers.substitute(handlers.seed(model, 0), values)).get_trace(*args, **kwargs)


def _over_draws(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Compile a function of one draw into one of many, which takes and returns NumPy arrays."""
    mapped = jax.jit(lambda *tables: jax.lax.map(lambda pair: function(*pair), tables, batch_size=AT_ONCE))
    return lambda first, second: jax.tree.map(lambda result: np.array(result, dtype=float), mapped(first, second))


def _padded(function: Callable[[Any, Any], Any], at: Array, held: dict[str, Array]) -> Array:
    """Call on blocks of one length, since JAX compiles anew for every shape."""
    blocks = np.minimum(np.arange(-(-len(at) // AT_ONCE) * AT_ONCE), len(at) - 1).reshape(-1, AT_ONCE)
    parts = [function(at[rows], {name: values[rows] for name, values in held.items()}) for rows in blocks]
    return np.concatenate(parts)[: len(at)]
