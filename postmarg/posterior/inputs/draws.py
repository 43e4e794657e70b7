"""What every adapter produces and every estimator reads."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from postmarg.core.support import TURN, Support
from postmarg.core.types import Array, Seed

# A table has a row per draw, chain after chain. Only `table[:, columns]` and `table[rows]` are
# asked of it, so it can be a view of the user's array.
Table = Any
Function = Callable[[Array, Array], Array]
VIEW_WIDTH = 1024  # columns of a view: a batch of them stays in cache
TILE = 512  # draws that are transposed at a time, so that each row is fetched from memory once


def read_columns(table: Table, columns: Array, out: Array | None = None) -> Array:
    """Return some columns of a table as contiguous float64 rows, in `out` if that is given."""
    consecutive = len(columns) and np.array_equal(columns, np.arange(columns[0], columns[0] + len(columns)))
    picked = np.asarray(table[:, slice(columns[0], columns[-1] + 1) if consecutive else columns])
    out = np.empty(picked.shape[::-1]) if out is None else out
    step = len(picked) if picked.flags.f_contiguous else TILE
    for start in range(0, len(picked), max(step, 1)):
        out[:, start : start + step] = picked[start : start + step].T
    return out


@dataclass(frozen=True, eq=False)
class Column:
    """One column of a table on disk, which is read whenever it is needed."""

    table: Table
    index: int

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return read_columns(self.table, np.array([self.index]))[0]

    def __reduce__(self) -> tuple[Any, ...]:
        # The file is temporary, so a pickle holds the values.
        return np.array, (np.asarray(self),)


@dataclass(frozen=True, eq=False)
class Variable:
    """A named array on the user's scale.

    Attributes
    ----------
    coords : mapping
        The labels along each of its own dimensions, in order.
    values : table, shape (draws, size)
    bounds : ndarray, shape (size, 2)
    coordinates : ndarray of int, shape (size,)
        The unconstrained coordinate that each element is the `Support` map of, or −1.
    function : callable, optional
        `function(positions, rows)` computes the table at other unconstrained positions. `rows`
        picks the draws whose discrete variables are held fixed.
    inputs : ndarray of int, optional
        The coordinates that `function` takes, if not all.
    wraps_at : float, optional
        For an angle, where its stored range starts. `values` are then unwrapped from a cut where they are sparse.
    log_prior : callable, optional
        `log_prior(element, x)`, if the model states the marginal prior exactly.
    period : float
        A full turn of an angle.
    sampled_bounds : ndarray, shape (size, 2), optional
        For an angle whose sampler cut the circle elsewhere: the bounds that its coordinates refer to.
    note : str
        Why gradients cannot serve it, if that is known beforehand.
    titles : mapping
        LaTeX for plots, by element.
    levels : mapping
        For a factor's coefficients: the weights along `level_dim` that give each level's effect.
    is_added : bool
        Whether it is the user's function of the others, and not in the trace.
    in_python : bool
        Whether `function` makes a Python call for each draw, so that evaluations are dear.
    """

    name: str
    coords: Mapping[str, Array]
    values: Table
    bounds: Array
    coordinates: Array
    function: Function | None = None
    inputs: Array | None = None
    wraps_at: float | None = None
    log_prior: Callable[[int, Array], Array] | None = None
    period: float = TURN
    sampled_bounds: Array | None = None
    note: str = ""
    in_python: bool = False
    titles: Mapping[int, str] = field(default_factory=dict)
    levels: Mapping[str, Array] = field(default_factory=dict)
    level_dim: str = ""
    is_added: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one draw."""
        return tuple(len(labels) for labels in self.coords.values())

    @property
    def size(self) -> int:
        """The number of elements."""
        return math.prod(self.shape)

    def support(self, element: int) -> Support:
        """Return the support of one element."""
        return Support(*self.bounds[element].tolist())

    def sampled_support(self, element: int) -> Support:
        """Return the support that an element's coordinate refers to. Only for an angle can it differ from its own."""
        return Support(*(self.bounds if self.sampled_bounds is None else self.sampled_bounds)[element].tolist())


def with_values(variables: Mapping[str, Variable], tables: Mapping[str, Table]) -> dict[str, Variable]:
    """Return those variables that have other draws, such as the prior's, with those and no coordinates."""
    return {
        name: replace(own, values=tables[name], function=None, coordinates=np.full(own.size, -1))
        for name, own in variables.items()
        if name in tables
    }


@dataclass(frozen=True, eq=False)
class Block:
    """A named run of the sampler's coordinates, with the gradient of the log density.

    If `bounds` is given, both tables are still on the bounded scale and are mapped as they are read.
    """

    name: str
    position: Table
    gradient: Table
    bounds: Array | None = None

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return self.position.shape[1]

    def by_draw(self, limit: int) -> Iterator[tuple[Array, Array, Array]]:
        """Yield columns with their positions and gradients, a row per draw: views, or copies of `limit` values."""
        in_memory = isinstance(self.position, np.ndarray) and isinstance(self.gradient, np.ndarray)
        views = in_memory and (self.bounds is None or not np.isfinite(self.bounds).any())
        width = VIEW_WIDTH if views else max(limit // len(self.position), 1)
        for start in range(0, self.size, width):
            columns = np.arange(start, min(start + width, self.size))
            position, gradient = (
                (self.position[:, start : start + width], self.gradient[:, start : start + width])
                if views
                else (rows.T for rows in self.read(columns))
            )
            yield columns, position, gradient

    def read(self, columns: Array, out: Array | None = None) -> tuple[Array, Array]:
        """Return unconstrained positions and gradients, a row per column asked for."""
        position, gradient = (None, None) if out is None else out
        position, gradient = (
            read_columns(self.position, columns, position),
            read_columns(self.gradient, columns, gradient),
        )
        if self.bounds is not None:
            for row in np.flatnonzero(np.isfinite(self.bounds[columns]).any(axis=1)):
                support = Support(*self.bounds[columns[row]].tolist())
                position[row] = support.unconstrain(support.inside(position[row]))
                gradient[row] = support.unconstrained_score(position[row], gradient[row])
        return position, gradient


@dataclass(frozen=True, eq=False)
class Draws:
    """A trace, free of its source.

    Attributes
    ----------
    blocks : tuple of Block
        Empty when there are no gradients.
    problems : tuple of str
        Notes that make every marginal unreliable, such as a dominant weight.
    gradient_fault : str
        Why the gradients must not be trusted, if the adapter knows.
    advice : str
        Why gradients are missing, and how to get them from this source.
    log_density : callable, optional
        `log_density(positions, rows)`, Jacobians included.
    gradient : callable, optional
        `gradient(positions, rows)`, its gradient as a table.
    prior_draws : callable, optional
        `prior_draws(rng)` gives tables of prior draws by variable.
    log_values : ndarray, optional
        The log density at each draw, on the scale of the blocks' tables, whose gradients are then zeros or a
        surrogate's.
    constraint : callable, optional
        A function of one draw, which is true where the prior allows it.
    rows : ndarray of int, optional
        The source's row of each draw, when some were dropped or moved.
    diverging : ndarray of bool, optional
        The draws at which the sampler reported a divergence.
    cautions : tuple of str
        Notes about the run as a whole, which leave its marginals reliable.
    gradients_from_model : bool
        Whether a model or its sampler gave the gradients, and not the user.
    single_precision : bool
        Whether the variables' functions compute in it.
    statistics : tuple of str
        The variables that are the sampler's own. They are estimated only if they are asked for by name.
    source : str
        A line that says what was read.
    omitted : mapping
        Why a column of the source gets no density.
    independent : bool
        Whether the order of the draws means nothing, as in a nested run.
    assumption : str
        What the log density rests on, if the source does not state it all.
    describes_the_run : bool, optional
        Whether the gradients or the log density belong to the draws as they came, or else to those with the caller's
        weights. None if that is not known.
    unsettled : ndarray, optional
        The logs of the caller's weights, while the gradients or the log density may lack them.
    is_reweighted : bool
        Whether the target is another than the one that any model describes.
    new_cut : callable, optional
        A constraint that a reweighting has added.
    """

    variables: Mapping[str, Variable]
    chain_lengths: tuple[int, ...]
    blocks: tuple[Block, ...] = ()
    problems: tuple[str, ...] = ()
    gradient_fault: str = ""
    advice: str = ""
    importance: Array | None = None
    log_density: Function | None = field(default=None, repr=False)
    prior_draws: Callable[[Seed], Mapping[str, Table]] | None = field(default=None, repr=False)
    rows: Array | None = None
    diverging: Array | None = None
    cautions: tuple[str, ...] = ()
    gradients_from_model: bool = False
    single_precision: bool = False
    statistics: tuple[str, ...] = ()
    gradient: Function | None = field(default=None, repr=False)
    log_values: Array | None = None
    constraint: Callable[..., Any] | None = field(default=None, repr=False)
    source: str = ""
    omitted: Mapping[str, str] = field(default_factory=dict)
    independent: bool = False
    assumption: str = ""
    describes_the_run: bool | None = None
    unsettled: Array | None = None
    is_reweighted: bool = False
    new_cut: Callable[..., bool] | None = field(default=None, repr=False)

    @property
    def count(self) -> int:
        """The number of draws in all chains."""
        return sum(self.chain_lengths)

    @cached_property
    def weights(self) -> Array:
        """Importance weights with mean one."""
        return np.ones(self.count) if self.importance is None else self.importance / self.importance.mean()

    @cached_property
    def offsets(self) -> Array:
        """The first coordinate of each block, then the number of coordinates."""
        return np.cumsum([0, *(block.size for block in self.blocks)])

    @property
    def dimension(self) -> int:
        """The number of unconstrained coordinates."""
        return int(self.offsets[-1])

    @property
    def source_rows(self) -> Array:
        """The `rows` argument that stands for all draws."""
        return np.arange(self.count) if self.rows is None else self.rows

    def inputs_of(self, variable: Variable) -> Array:
        """Return the coordinates that a variable's function takes."""
        return np.arange(self.dimension) if variable.inputs is None else variable.inputs

    def read(self, coordinates: Array) -> tuple[Array, Array]:
        """Return positions and gradients, a row per coordinate asked for."""
        owner = np.searchsorted(self.offsets, coordinates, side="right") - 1
        if len(owner) and owner.min() == owner.max():
            return self.blocks[owner[0]].read(coordinates - self.offsets[owner[0]])
        out = np.empty((2, len(coordinates), self.count))
        for index in np.unique(owner):
            mine = np.flatnonzero(owner == index)
            if np.ptp(mine) < len(mine):  # they lie side by side, and need no second copy
                self.blocks[index].read(coordinates[mine] - self.offsets[index], out[:, mine[0] : mine[-1] + 1])
            else:
                out[0, mine], out[1, mine] = self.blocks[index].read(coordinates[mine] - self.offsets[index])
        return out[0], out[1]

    def without_gradients(self, advice: str) -> "Draws":
        """Return the draws alone, with their bounds."""
        variables = {
            name: replace(var, coordinates=np.full(var.size, -1), function=None, inputs=None, sampled_bounds=None)
            for name, var in self.variables.items()
        }
        bare = replace(self, log_density=None, gradient=None, log_values=None)
        return replace(bare, variables=variables, blocks=(), gradient_fault="", advice=advice)

    def alone(self, reason: str, what: str = "The log density was") -> "Draws":
        """Return the draws alone, with a note on each variable that says why."""
        bare, note = (
            self.without_gradients(f"{what} not used: {reason}."),
            f"Estimated from draws alone, because {reason}.",
        )
        return replace(bare, variables={name: replace(own, note=note) for name, own in bare.variables.items()})

    def take(self, rows: Array, chain_lengths: tuple[int, ...]) -> "Draws":
        """Return some of the draws, as chains of the given lengths."""
        return replace(
            self,
            variables={name: replace(var, values=var.values[rows]) for name, var in self.variables.items()},
            blocks=tuple(replace(b, position=b.position[rows], gradient=b.gradient[rows]) for b in self.blocks),
            importance=None if self.importance is None else self.importance[rows],
            diverging=None if self.diverging is None else self.diverging[rows],
            log_values=None if self.log_values is None else self.log_values[rows],
            unsettled=None if self.unsettled is None else self.unsettled[rows],
            chain_lengths=chain_lengths,
            rows=self.source_rows[rows],
        )
