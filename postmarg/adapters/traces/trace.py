"""The groups of a trace, whatever container they came in."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import xarray as xr

from postmarg.adapters.traces import alignment
from postmarg.adapters.traces.spill import Spilled
from postmarg.adapters.traces.stacked import unstacked
from postmarg.core.batches import Z_LIMIT
from postmarg.core.errors import InputError, first_line, listing, unknown_name
from postmarg.core.types import Array
from postmarg.posterior.inputs.draws import Table, Variable

SAMPLE_DIMS = ("chain", "draw")
WEIGHT, LOG_DENSITY = "postmarg_weight", "postmarg_log_density"  # variables among the sampler's statistics
ADDED = {"weights": "postmarg_added_weight", "log_weights": "postmarg_added_log_weight"}  # the same, by argument
# An unlabelled array is refused at this many times more chains than draws: if its chains are short, or have no memory.
SUSPECT_SHAPE, ABSURD_SHAPE = 4, 20
FEWEST_STEPS = 20  # of a chain that is not "short"
STAYS_ON_DISK = "postmarg_stays_on_disk"  # an attribute of a variable that is too large to load


@dataclass(frozen=True, eq=False)
class Trace:
    """Datasets by group name. The group "gradients" holds gradients on the scale of the posterior's values.

    Chains of unequal `lengths` are stored end to end as one. `statistics` names the variables that are the
    sampler's own, and `suspects` has a caution for each variable that looks as if it were no parameter.
    `weighted_by` is the column that gave the weights, if one did. Some sources also say which variables are
    `derived`, and give `bounds`, the `periods` of angles, `titles` in LaTeX, and their own `advice` on gradients.
    A sampler that writes its warm-up into the chains `keeps_warm_up`, and may say how many rows of each were `tuning`.
    Rows that are no chain, as a nested sampler's, are `independent`. `omitted` says why a column of the source gets no
    density, and `assumption` is what the log density rests on, if the files do not state it all. `problems` make every
    marginal unreliable. Weights that were `guessed` from a column's name may be missing from the gradients.
    """

    groups: Mapping[str, xr.Dataset]
    lengths: tuple[int, ...] = ()
    statistics: tuple[str, ...] = ()
    suspects: Mapping[str, str] = field(default_factory=dict)
    weighted_by: str = ""
    advice: str = ""
    derived: tuple[str, ...] = ()
    bounds: Mapping[str, tuple[float | None, float | None]] = field(default_factory=dict)
    periods: Mapping[str, float] = field(default_factory=dict)
    titles: Mapping[str, str] = field(default_factory=dict)
    keeps_warm_up: bool = False
    cautions: tuple[str, ...] = ()
    format: str = ""
    tuning: tuple[int, ...] = ()
    independent: bool = False
    omitted: Mapping[str, str] = field(default_factory=dict)
    assumption: str = ""
    problems: tuple[str, ...] = ()
    guessed: bool = False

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
        if "gradients" not in self.groups:
            return None
        stored = self.groups["gradients"]
        known = [name for name in stored.data_vars if name in self.posterior]
        return xr.Dataset(
            {name: alignment.like(stored[name], self.posterior[name], f"the gradients of {name!r}") for name in known}
        )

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
                coords = {str(dim): _labels(array, dim) for dim in array.dims if dim not in SAMPLE_DIMS}
                found[str(name)] = free_variable(str(name), coords, table(array))
                if name in self.titles:
                    found[str(name)] = replace(found[str(name)], titles={0: self.titles[str(name)]})
        return found

    def prior_tables(self) -> dict[str, Table]:
        """Return the prior draws that the trace holds."""
        prior = self.groups.get("prior", xr.Dataset())
        tables = {}
        for name, array in prior.items():
            if set(SAMPLE_DIMS) <= set(array.dims):
                if name in self.posterior:  # its own chains and draws are not those of the posterior
                    template = self.posterior[name].drop_vars(SAMPLE_DIMS, errors="ignore")
                    array = alignment.like(array, template, f"the prior draws of {name!r}")
                tables[str(name)] = table(array)
        return tables

    def diverging(self) -> Array | None:
        """Return whether the sampler diverged at each draw, if it says."""
        if "diverging" not in self.stats or not set(SAMPLE_DIMS) <= set(self.stats["diverging"].dims):
            return None
        return np.asarray(table(self.stats["diverging"])).max(axis=1) > 0

    def weights(self) -> Array | None:
        """Return the importance weight of each draw, if the trace has any."""
        return table(self.stats[WEIGHT])[:, 0] if WEIGHT in self.stats else None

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
                name: group.sel(wanted) if name in SAMPLED_GROUPS and group.sizes else group
                for name, group in self.groups.items()
            }
        except KeyError as error:
            raise InputError(f"coords asks for chains or draws that the trace lacks: {thinning}.") from error
        return replace(self, groups=groups)

    def shortened(self, discard: float, thin: int) -> "Trace":
        """Drop the first draws of each chain, a number or a fraction, and keep one in `thin` of the rest."""
        if not isinstance(discard, Real) or not (0 <= float(discard) < 1 or (discard >= 1 and discard % 1 == 0)):
            raise InputError(f"discard must be a number of draws, or a fraction under 1, but got {discard!r}.")
        if not isinstance(thin, Integral) or thin < 1:
            raise InputError(f"thin must be a whole number of at least 1, but got {thin!r}.")
        if not discard and thin == 1:
            return self
        lengths = self.lengths or self.chain_lengths[:1]
        kept = [np.arange(round(discard * length if discard < 1 else discard), length, thin) for length in lengths]
        if not all(map(len, kept)):
            raise InputError(f"discard={discard:g} leaves nothing of a chain of {min(lengths):,} draws. Lower it.")
        return self._with_rows(kept, lengths)

    def without_starts(self, counts: Sequence[int]) -> "Trace":
        """Drop a number of draws from the start of each chain. Chains of one length all lose the largest."""
        lengths, counts = (self.lengths, counts) if self.lengths else (self.chain_lengths[:1], [max(counts)])
        return self._with_rows([np.arange(*ends) for ends in zip(counts, lengths, strict=True)], lengths)

    def _with_rows(self, kept: Sequence[Array], lengths: Sequence[int]) -> "Trace":
        rows = np.concatenate([own + start for own, start in zip(kept, np.cumsum([0, *lengths]), strict=False)])
        groups = {
            name: group.isel(draw=rows) if name in SAMPLED_GROUPS and "draw" in group.dims else group
            for name, group in self.groups.items()
        }
        return replace(self, groups=groups, lengths=tuple(map(len, kept)) if self.lengths else ())


SAMPLED_GROUPS = ("posterior", "sample_stats", "gradients", "unconstrained_posterior", "stan_position", "stan_gradient")
OTHER_GROUPS = ("prior", "observed_data", "constant_data")


def _labels(array: xr.DataArray, dim: Any) -> Array:
    index = array.indexes.get(dim)
    # Older versions of xarray turn dates with a time zone into integers.
    return index.to_numpy() if index is not None and getattr(index, "tz", None) else array[dim].to_numpy()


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


def as_trace(source: Any, gradients: Any = None, group: str = "posterior") -> Trace:
    """Read an InferenceData, a DataTree, a Dataset, a DataArray or a dict of arrays, with gradients given as arrays.

    Another `group` takes the place of the posterior, and the posterior's companions are dropped.
    """
    trace = source if isinstance(source, Trace) else Trace(_groups(source, group))
    groups = dict(trace.groups)
    if group not in groups:
        raise InputError(
            f"The trace has no {group} group (it has: {listing(groups) or 'none of the usual groups'}). "
            f"Pass the result of sampling the {group}, or name another with group=."
        )
    if group != "posterior":
        groups = {name: groups[name] for name in (group, *OTHER_GROUPS) if name in groups}
        groups["posterior"] = groups[group]
    groups.update({name: unstacked(groups[name]) for name in SAMPLED_GROUPS if name in groups})
    posterior = groups["posterior"]
    if not posterior.data_vars or "draw" not in posterior.dims:
        raise InputError(
            f"The {group} has no variables with a 'draw' or a 'sample' dimension (it has: {listing(posterior.dims)}). "
            "Rename the dimensions that number the draws to 'chain' and 'draw'."
        )
    if "chain" not in posterior.dims:
        groups.update({name: groups[name].expand_dims("chain") for name in SAMPLED_GROUPS if name in groups})
    if gradients is not None and not callable(gradients):
        groups["gradients"] = _gradient_dataset(gradients, groups["posterior"], posterior.dims)
    return replace(trace, groups=groups)


def _groups(source: Any, group: str) -> dict[str, xr.Dataset]:
    wanted = (*SAMPLED_GROUPS, *OTHER_GROUPS, group)
    if isinstance(source, xr.DataTree):
        if not source.children and source.data_vars:
            return {group: source.to_dataset()}
        return {name: source[name].to_dataset() for name in wanted if name in source.children}
    if type(source).__name__ == "InferenceData":
        return {name: source[name] for name in wanted if name in source.groups()}
    if isinstance(source, xr.DataArray):
        return {group: source.to_dataset(name="x" if source.name is None else source.name)}
    if isinstance(source, xr.Dataset):
        return {group: source}
    if isinstance(source, Mapping):
        return {group: dataset_from_arrays(source)}
    raise InputError(
        f"Cannot read draws from a {type(source).__name__}. Pass an InferenceData, a DataTree, a path, a DataFrame, "
        'or a dict such as {"beta": array shaped (chain, draw, ...)}.'
    )


def dataset_from_arrays(arrays: Mapping[str, Any], shapes_are_known: bool = False) -> xr.Dataset:
    """Label arrays shaped (chain, draw, ...) as ArviZ would. A flat array is one chain."""
    data: dict[str, Any] = {}
    first: tuple[str, tuple[int, ...]] | None = None
    values: Any
    for name, given in arrays.items():
        given = unstacked(given) if isinstance(given, xr.DataArray) else given
        if isinstance(given, xr.DataArray) and "draw" in given.dims:
            given = given if "chain" in given.dims else given.expand_dims("chain")
            data[name] = values = given.transpose(*SAMPLE_DIMS, ...)
        else:
            values = np.atleast_2d(_as_array(name, given))
            data[name] = ((*SAMPLE_DIMS, *(f"{name}_dim_{i}" for i in range(values.ndim - 2))), values)
            if not shapes_are_known and _lacks_a_chain_axis(values):
                raise InputError(
                    f"{name!r} has shape {values.shape}, which reads as {len(values)} chains of only "
                    f"{values.shape[1]} draws. If its first axis is the draws, pass array[None], or "
                    "array.swapaxes(0, 1) if its second is the walkers. If they really are "
                    "chains, pass a DataArray with the dimensions 'chain' and 'draw'."
                )
        first = first or (name, values.shape[:2])
        if values.shape[:2] != first[1]:
            raise InputError(
                f"{name!r} has (chain, draw) shape {values.shape[:2]}, but {first[0]!r} has {first[1]}. "
                "Shape every array (chain, draw, ...), from the same run."
            )
    try:
        return xr.Dataset(data)
    except ValueError as error:
        raise InputError(f"These arrays do not fit together ({first_line(error)}). Rename one.") from error


def _lacks_a_chain_axis(values: Array) -> bool:
    """Say whether an array is more likely shaped (draw, element) than (chain, draw).

    Many short chains do occur. But they have the same law at every step, and the elements of a vector seldom do.
    """
    chains, draws = values.shape[:2]
    if chains <= draws or values.dtype.kind not in "biuf" or not values.size:
        return False
    first = np.nan_to_num(values.reshape(chains, draws, -1)[..., 0].astype(float))
    if chains > SUSPECT_SHAPE * draws and draws < FEWEST_STEPS:
        return True
    if chains >= ABSURD_SHAPE * draws and not _remembers_its_last_step(first):
        return True
    central = np.quantile(first, [0.25, 0.75])
    shares = np.array([(first < central[0]).mean(axis=0), (first > central[1]).mean(axis=0)])
    # Each share of independent chains has a standard error under 0.5 / √chains. Warm-up spoils only early steps.
    return bool(
        np.median(np.abs(shares - shares.mean(axis=1, keepdims=True)).max(axis=0)) > max(0.15, 3 / np.sqrt(chains))
    )


def _remembers_its_last_step(values: Array) -> bool:
    """Say whether neighbours along the rows are correlated, as draws are, and more so than down the columns."""
    signs = np.sign(values - np.median(values))
    along, down = abs(np.mean(signs[:, 1:] * signs[:, :-1])), abs(np.mean(signs[1:] * signs[:-1]))
    # In a chain the correlation fades, which that of exchangeable elements does not.
    far = abs(np.mean(signs[:, 0] * signs[:, -1]))
    return bool(along > max(down, far) + Z_LIMIT / np.sqrt(values.size))


def _as_array(name: str, given: Any) -> Any:
    try:
        return np.asarray(given)
    except ValueError as error:
        raise InputError(f"{name!r} is ragged. Cut its chains to the same length.") from error


def _gradient_dataset(gradients: Any, posterior: xr.Dataset, dims_given: Any) -> xr.Dataset:
    if isinstance(gradients, xr.DataTree):
        gradients = gradients.to_dataset()
    if isinstance(gradients, xr.DataArray) and (gradients.name is not None or len(posterior.data_vars) == 1):
        gradients = {next(iter(posterior.data_vars)) if len(posterior.data_vars) == 1 else gradients.name: gradients}
    if not isinstance(gradients, Mapping):
        raise InputError(
            f"gradients must be a dict of arrays or a function of one draw, but got a {type(gradients).__name__}."
        )
    data = {}
    for name, given in gradients.items():
        if name not in posterior.data_vars:
            raise unknown_name(name, posterior.data_vars, "variable, named in gradients=,")
        like = posterior[name].transpose(*SAMPLE_DIMS, ...)
        if isinstance(given, xr.DataArray):
            given = unstacked(given)
            given = given.expand_dims("chain") if "draw" in given.dims and "chain" not in given.dims else given
            given = alignment.like(given, like, f"the gradients of {name!r}")
        values = _as_array(name, given)
        values = values[None] if values.ndim == 1 or ("chain" not in dims_given and values.ndim < like.ndim) else values
        if values.shape != like.shape:
            raise InputError(
                f"The gradients of {name!r} have shape {np.shape(given)}, but its draws have shape {like.shape}. "
                "Pass one gradient for each value."
            )
        data[name] = like.copy(data=values)
    return xr.Dataset(data)
