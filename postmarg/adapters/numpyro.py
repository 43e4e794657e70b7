"""NumPyro's MCMC object. Gradients are recomputed from its model, in double precision."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from numpyro import handlers
from numpyro.infer import MCMC, util

from postmarg.adapters.model_based import model_draws, without_infinities
from postmarg.adapters.trace import SAMPLE_DIMS, Trace, dataset_from_arrays
from postmarg.core.errors import InputError
from postmarg.core.types import Array
from postmarg.posterior.draws import Draws

AT_ONCE = 256  # draws; more would cost memory for a large data set
STATISTICS = {"diverging": "diverging", "hmc_state.diverging": "diverging", "potential_energy": "lp"}


def trace_of(mcmc: Any) -> Trace:
    """Return the draws and statistics of a finished run."""
    if not isinstance(mcmc, MCMC) or mcmc.last_state is None:
        raise InputError("Pass NumPyro's MCMC object, after calling its run().")
    samples, extra = mcmc.get_samples(group_by_chain=True), mcmc.get_extra_fields(group_by_chain=True)
    statistics = {
        ours: (SAMPLE_DIMS, np.asarray(extra[theirs])) for theirs, ours in STATISTICS.items() if theirs in extra
    }
    posterior = dataset_from_arrays(samples if isinstance(samples, dict) else {"x": samples})
    return Trace({"posterior": posterior, "sample_stats": xr.Dataset(statistics)})


def from_numpyro(trace: Trace, mcmc: Any) -> Draws:
    """Return the draws on the sampler's scale, with the gradients of the run's model."""
    if not isinstance(mcmc, MCMC):
        raise InputError("For NumPyro, pass the MCMC object, which holds the model and its arguments.")
    variables = trace.variables()
    # A Gibbs sampler wraps the kernel that holds the model. The arguments have no public name.
    model = getattr(mcmc.sampler, "model", None)
    args, kwargs = mcmc._args, mcmc._kwargs
    sites = (
        handlers.trace(handlers.substitute(handlers.seed(model, 0), _first(variables))).get_trace(*args, **kwargs)
        if model
        else {}
    )
    latent = [name for name, site in sites.items() if site["type"] == "sample" and not site["is_observed"]]
    continuous = [name for name in latent if not sites[name]["fn"].support.is_discrete]
    if not continuous or not set(latent) <= set(variables):
        advice = "This run has no model whose latent variables were all stored. Pass gradients= instead."
        return Draws(variables, trace.chain_lengths, problems=trace.problems(), advice=advice)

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
        return _over_draws(lambda flat, discrete: jnp.ravel(value(name, flat, discrete)))

    with_gradient = _over_draws(jax.value_and_grad(lambda flat, discrete: value(None, flat, discrete)))
    return model_draws(
        trace,
        variables,
        positions,
        np.column_stack(with_gradient(np.hstack(list(positions.values())), held)),
        lambda name, at, rows: _padded(compiled(name), at, {n: values[rows] for n, values in held.items()}),
        continuous + [name for name, site in sites.items() if site["type"] == "deterministic"],
    )


def _first(variables: dict[str, Any]) -> dict[str, Any]:
    return {name: jnp.asarray(variable.values[0].reshape(variable.shape)) for name, variable in variables.items()}


def _over_draws(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Compile a function of one draw into one of many, which takes and returns NumPy arrays."""
    mapped = jax.jit(lambda *tables: jax.lax.map(lambda pair: function(*pair), tables, batch_size=AT_ONCE))

    def call(first: Any, second: Any) -> Any:
        with jax.enable_x64(True):
            return jax.tree.map(np.array, mapped(first, second))

    return call


def _padded(function: Callable[[Any, Any], Any], at: Array, held: dict[str, Array]) -> Array:
    """Call on blocks of one length, since JAX compiles anew for every shape."""
    blocks = np.minimum(np.arange(-(-len(at) // AT_ONCE) * AT_ONCE), len(at) - 1).reshape(-1, AT_ONCE)
    parts = [function(at[rows], {name: values[rows] for name, values in held.items()}) for rows in blocks]
    return np.concatenate(parts)[: len(at)]
