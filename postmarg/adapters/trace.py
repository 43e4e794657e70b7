"""The groups of a trace, whatever container they came in."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from postmarg.adapters.spill import Spilled
from postmarg.core.errors import InputError, listing, unknown_name
from postmarg.core.types import Array
from postmarg.posterior.draws import Table, Variable

SAMPLE_DIMS = ("chain", "draw")
STAYS_ON_DISK = "postmarg_stays_on_disk"  # an attribute of a variable that is too large to load


@dataclass(frozen=True, eq=False)
class Trace:
    """Datasets by group name. The group "gradients" holds gradients on the scale of the posterior's values.

    Chains of unequal `lengths` are stored end to end as one.
    """

    groups: Mapping[str, xr.Dataset]
    lengths: tuple[int, ...] = ()

    @property
    def posterior(self) -> xr.Dataset:
        """The draws."""
        return self.groups["posterior"]

    @property
    def stats(self) -> xr.Dataset:
        """The sampler's statistics, possibly none."""
        return self.groups.get("sample_stats", xr.Dataset())

    @property
    def gradients(self) -> xr.Dataset | None:
        """The gradients, if the trace has them."""
        return self.groups.get("gradients")

    @property
    def chain_lengths(self) -> tuple[int, ...]:
        """The number of draws in each chain."""
        return self.lengths or (self.posterior.sizes["draw"],) * self.posterior.sizes["chain"]

    def variables(self) -> dict[str, Variable]:
        """Return each sampled variable, with no bounds and no coordinates yet."""
        found = {}
        for name, array in self.posterior.data_vars.items():
            # Names such as sigma_log__ are a sampler's own copies.
            if set(SAMPLE_DIMS) <= set(array.dims) and not str(name).endswith("__"):
                coords = {str(dim): array[dim].to_numpy() for dim in array.dims if dim not in SAMPLE_DIMS}
                found[str(name)] = free_variable(str(name), coords, table(array))
        return found

    def prior_tables(self) -> dict[str, Table]:
        """Return the prior draws that the trace holds."""
        prior = self.groups.get("prior", xr.Dataset())
        return {str(name): table(array) for name, array in prior.items() if set(SAMPLE_DIMS) <= set(array.dims)}

    def diverging(self) -> Array | None:
        """Return whether the sampler diverged at each draw, if it says."""
        if "diverging" not in self.stats or not set(SAMPLE_DIMS) <= set(self.stats["diverging"].dims):
            return None
        return (np.asarray(table(self.stats["diverging"])) > 0).any(axis=1)

    def thinned(self, thinning: Mapping[str, Any] | None) -> "Trace":
        """Return some chains or draws, chosen by their labels."""
        if not thinning:
            return self
        if self.lengths:
            raise InputError(
                "coords cannot select chains or draws when the chains differ in length. Select rows beforehand."
            )
        wanted = {dim: [pick] if np.isscalar(pick) else pick for dim, pick in thinning.items()}
        try:
            groups = {
                name: group.sel(wanted) if name in SAMPLED_GROUPS else group for name, group in self.groups.items()
            }
        except KeyError as error:
            raise InputError(f"coords asks for chains or draws that the trace lacks: {thinning}.") from error
        return replace(self, groups=groups)


SAMPLED_GROUPS = ("posterior", "sample_stats", "gradients", "unconstrained_posterior", "stan_position", "stan_gradient")
OTHER_GROUPS = ("prior", "observed_data", "constant_data")


def free_variable(name: str, coords: Mapping[str, Array], values: Table) -> Variable:
    """Return a variable with no bounds and no coordinates."""
    size = values.shape[1]
    return Variable(name, coords, values, np.tile([-np.inf, np.inf], (size, 1)), np.full(size, -1))


def table(array: xr.DataArray) -> Table:
    """Return a row per draw, chain after chain; a view where the layout allows it."""
    if array.dtype.kind not in "biuf":
        raise InputError(f"{array.name!r} holds {array.dtype} values, not real numbers. Convert or remove it.")
    if array.attrs.get(STAYS_ON_DISK):
        return Spilled(array.transpose(*SAMPLE_DIMS, ...))
    values = array.transpose(*SAMPLE_DIMS, ...).to_numpy()
    return values.reshape(values.shape[0] * values.shape[1], int(np.prod(values.shape[2:])))


def as_trace(source: Any, gradients: Any = None) -> Trace:
    """Read an InferenceData, a DataTree, a Dataset or a dict of arrays, with gradients given as arrays."""
    groups = dict(source.groups) if isinstance(source, Trace) else _groups(source)
    if "posterior" not in groups:
        raise InputError(
            f"The trace has no posterior group (it has: {listing(groups) or 'none of the usual groups'}). "
            "Pass the result of sampling the posterior."
        )
    posterior = groups["posterior"]
    if not posterior.data_vars or "draw" not in posterior.dims:
        raise InputError(
            "The posterior has no variables with a 'draw' dimension. Pass draws shaped (chain, draw, ...); "
            "unstack a 'sample' dimension first."
        )
    if "chain" not in posterior.dims:
        groups.update({name: groups[name].expand_dims("chain") for name in SAMPLED_GROUPS if name in groups})
    if gradients is not None and not callable(gradients):
        groups["gradients"] = _gradient_dataset(gradients, groups["posterior"], posterior.dims)
    return Trace(groups, source.lengths if isinstance(source, Trace) else ())


def _groups(source: Any) -> dict[str, xr.Dataset]:
    wanted = SAMPLED_GROUPS + OTHER_GROUPS
    if isinstance(source, xr.DataTree):
        if not source.children and source.data_vars:
            return {"posterior": source.to_dataset()}
        return {name: source[name].to_dataset() for name in wanted if name in source.children}
    if type(source).__name__ == "InferenceData":
        return {name: source[name] for name in wanted if name in source.groups()}
    if isinstance(source, xr.Dataset):
        return {"posterior": source}
    if isinstance(source, Mapping):
        return {"posterior": dataset_from_arrays(source)}
    raise InputError(
        f"Cannot read draws from a {type(source).__name__}. Pass an InferenceData, a DataTree, a path, a DataFrame, "
        'or a dict such as {"beta": array shaped (chain, draw, ...)}.'
    )


def dataset_from_arrays(arrays: Mapping[str, Any]) -> xr.Dataset:
    """Label arrays shaped (chain, draw, ...) as ArviZ would. A flat array is one chain."""
    data: dict[str, Any] = {}
    first: tuple[str, tuple[int, ...]] | None = None
    values: Any
    for name, given in arrays.items():
        if isinstance(given, xr.DataArray) and set(SAMPLE_DIMS) <= set(given.dims):
            data[name] = values = given.transpose(*SAMPLE_DIMS, ...)
        else:
            values = np.atleast_2d(_as_array(name, given))
            data[name] = ((*SAMPLE_DIMS, *(f"{name}_dim_{i}" for i in range(values.ndim - 2))), values)
        first = first or (name, values.shape[:2])
        if values.shape[:2] != first[1]:
            raise InputError(
                f"{name!r} has (chain, draw) shape {values.shape[:2]}, but {first[0]!r} has {first[1]}. "
                "Shape every array (chain, draw, ...), from the same run."
            )
    if first and first[1][0] > 4 * first[1][1] and first[1][1] < 20:
        raise InputError(
            f"{first[0]!r} has shape {first[1]}, which reads as {first[1][0]} chains with too few draws each. "
            "Shape it (chain, draw, ...); for one chain, pass array[None]."
        )
    return xr.Dataset(data)


def _as_array(name: str, given: Any) -> Any:
    try:
        return np.asarray(given)
    except ValueError as error:
        raise InputError(f"{name!r} is ragged. Cut its chains to the same length.") from error


def _gradient_dataset(gradients: Any, posterior: xr.Dataset, dims_given: Any) -> xr.Dataset:
    if isinstance(gradients, xr.DataTree):
        gradients = gradients.to_dataset()
    if not isinstance(gradients, Mapping):
        raise InputError(
            f"gradients must be a dict of arrays or a function of one draw, but got a {type(gradients).__name__}."
        )
    data = {}
    for name, given in gradients.items():
        if name not in posterior.data_vars:
            raise unknown_name(name, posterior.data_vars, "variable, named in gradients=,")
        like = posterior[name].transpose(*SAMPLE_DIMS, ...)
        if isinstance(given, xr.DataArray) and set(given.dims) == set(like.dims):
            given = given.transpose(*like.dims)
        values = _as_array(name, given)
        values = values[None] if values.ndim == 1 or "chain" not in dims_given else values
        if values.shape != like.shape:
            raise InputError(
                f"The gradients of {name!r} have shape {np.shape(given)}, but its draws have shape {like.shape}. "
                "Pass one gradient for each value."
            )
        data[name] = like.copy(data=values)
    return xr.Dataset(data)
