"""Evaluate a PyTensor graph on many draws at once with NumPy, which needs no compiler.

Compiling a model's gradient takes seconds, and most models need far less than that for all their draws. So the graph is
given a leading axis and interpreted, a NumPy call for each node. One that does not suit this is left to the compiler.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile import Mode, SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Constant, FunctionGraph
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.replace import graph_replace, vectorize_graph
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise
from scipy import special

from postmarg.core.errors import own_filters
from postmarg.core.types import Array

VALUES_AT_ONCE = 2**16  # in the largest intermediate array, which then stays in cache
# The cost of one draw, in elementwise operations. At this limit, 4,000 draws take a third as long as compiling.
MOST_OPERATIONS = 80_000
PER_LOOP = 4_000  # such operations cost as much as a node that NumPy can only run draw by draw
AGREEMENT = 1e-9  # with PyTensor's own evaluation, relative to the largest output

MOVERS = ("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1", "Join")
# The scalar operations for which PyTensor names no NumPy function, or a slow one.
UFUNCS: dict[str, Callable[..., Any]] = {
    "Softplus": lambda x: np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x))),
    "Log1mexp": lambda x: np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
    "Second": lambda x, y: np.broadcast_arrays(x, y)[1],
    "Identity": lambda x: x,
    "Cast": lambda x: x,
    "Reciprocal": lambda x: 1 / x,
    "Clip": lambda x, low, high: np.where(x < low, low, np.where(x > high, high, x)),  # NumPy's differs if they cross
    "TriGamma": lambda x: special.polygamma(1, x),
}


def batched(flat: Any, output: Any) -> Callable[[Array], Array | None]:
    """Return a function from a table of the vector `flat` to one of `output`. It gives None if a compiler is needed."""
    program: list[_Program | None] = []

    def evaluate(table: Array) -> Array | None:
        # Without these flags, folding a constant would call the compiler after all.
        with own_filters(), pytensor.config.change_flags(cxx="", linker="py"):
            warnings.simplefilter("ignore")
            try:
                if not program or (program[0] and program[0].is_stale):
                    program[:] = [_checked(flat, output, table)]
                return program[0].run(table) if program[0] else None
            except MemoryError:
                raise
            except Exception:  # PyTensor cannot vectorise every graph, and the compiled one reports any real fault
                program[:] = [None]
                return None

    return evaluate


def _checked(flat: Any, output: Any, table: Array) -> "_Program | None":
    """Return the program, if it is cheap and agrees with PyTensor at two draws."""
    rewrites = RewriteDatabaseQuery(
        include=["fast_compile", "canonicalize", "stabilize"], exclude=["inplace", "cxx_only", "BlasOpt"]
    )
    one_draw = pm.pytensorf.compile([flat], output, mode=Mode("py", rewrites), on_unused_input="ignore")
    (given, *stand_ins), (rewritten,) = one_draw.maker.fgraph.inputs, one_draw.maker.fgraph.outputs
    shared = {stand_in: own.variable for stand_in, own in zip(stand_ins, one_draw.maker.inputs[1:], strict=True)}
    many = pt.dmatrix("draws")
    program, few = _Program(many, vectorize_graph(_inlined(rewritten), {given: many}), shared), table[[0, -1]]
    found = program.measure(few)
    if program.operations > MOST_OPERATIONS:
        return None
    expected = np.array([one_draw(row) for row in few])
    tolerance = AGREEMENT * np.abs(np.nan_to_num(expected, posinf=0, neginf=0)).max()
    return (
        program
        if found.shape == expected.shape and np.allclose(found, expected, 0, tolerance, equal_nan=True)
        else None
    )


def _inlined(output: Any) -> Any:
    """Replace each operation that only wraps a graph, such as a log-sum-exp, by that graph."""
    from pytensor.tensor.rewriting.ofg import inline_ofg_node  # if it moves, such a graph is compiled instead

    while node := next(
        (own for own in FunctionGraph(outputs=[output], clone=False).toposort() if isinstance(own.op, OpFromGraph)),
        None,
    ):
        inner = inline_ofg_node(node)
        output = graph_replace(output, dict(zip(node.outputs, inner, strict=True)), strict=False)
    return output


class _Program:
    """The nodes of a graph in order, each with the NumPy function that runs it."""

    def __init__(self, draws: Any, output: Any, shared: dict[Any, SharedVariable]) -> None:
        self.draws, self.output, self.shared = draws, output, shared
        self.steps = [(node, _function_of(node)) for node in FunctionGraph(outputs=[output], clone=False).toposort()]
        self.operations, self.rows, self.shapes = 0, 1, self._shapes()

    @property
    def is_stale(self) -> bool:
        """Whether the data have changed in size since the cost was measured."""
        return self.shapes != self._shapes()

    def _shapes(self) -> list[tuple[int, ...]]:
        return [np.shape(own.get_value(borrow=True)) for own in self.shared.values()]

    def measure(self, table: Array) -> Array:
        """Run a few draws, and note their cost and how many can go at once."""
        values = self._values(table)
        sizes = [np.size(values[own]) // len(table) for node, _ in self.steps for own in node.outputs]
        self.operations = sum(sizes) + PER_LOOP * sum(_loops(node) for node, _ in self.steps)
        self.rows = max(VALUES_AT_ONCE // max([1, *sizes]), 2)
        return values[self.output]

    def run(self, table: Array) -> Array:
        """Return the output for every row."""
        return np.concatenate(
            [self._values(part)[self.output] for part in np.array_split(table, -(-len(table) // self.rows))]
        )

    def _values(self, table: Array) -> dict[Any, Any]:
        values = {self.draws: table} | {stand_in: own.get_value(borrow=True) for stand_in, own in self.shared.items()}
        for node, function in self.steps:
            found = function(*(own.data if isinstance(own, Constant) else values[own] for own in node.inputs))
            values.update(zip(node.outputs, found, strict=True))
        return values


def _loops(node: Any) -> bool:
    return isinstance(node.op, Blockwise) and not _takes_a_last_axis(node) and not _has_gufunc(node)


def _has_gufunc(node: Any) -> bool:
    return bool(node.op.gufunc_spec or getattr(node.op.core_op, "gufunc_spec", None))


def _tables(node: Any) -> list[bool]:
    """Say which inputs of an indexing or joining node are its values, and not its indices or its axis."""
    if type(node.op.core_op).__name__ == "Join":
        return [own.ndim > 1 for own in node.inputs]
    return [index < 2 for index in range(len(node.inputs))]


def _takes_a_last_axis(node: Any) -> bool:
    """Say whether a node only moves values about in the same way for every draw, and so ignores a further axis."""
    if type(node.op.core_op).__name__ not in MOVERS or node.op.batch_ndim(node) != 1:
        return False
    return all(is_table or own.broadcastable[0] for own, is_table in zip(node.inputs, _tables(node), strict=True))


def _performed(node: Any, *inputs: Any) -> list[Any]:
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, inputs, storage)
    return [own[0] for own in storage]


def _blockwise(node: Any) -> Callable[..., list[Any]]:
    """Return the function of a node that repeats a core operation over the draws. PyTensor's own would compile that."""
    axes = node.op.batch_ndim(node)
    core = node.op.core_op.make_node(*(own.type.clone(shape=own.type.shape[axes:])() for own in node.inputs))

    def along_a_last_axis(*inputs: Any) -> list[Any]:
        count = max(map(len, inputs))
        moved = [
            np.moveaxis(np.broadcast_to(own, (count, *own.shape[1:])), 0, -1) if is_table else own[0]
            for own, is_table in zip(inputs, _tables(node), strict=True)
        ]
        return [np.moveaxis(own, -1, 0) for own in _performed(core, *moved)]

    def one_by_one(*inputs: Any) -> list[Any]:
        shape = np.broadcast_shapes(*(own.shape[:axes] for own in inputs))
        whole = [np.broadcast_to(own, shape + own.shape[axes:]) for own in inputs]
        found = [_performed(core, *(own[index] for own in whole)) for index in np.ndindex(shape)]
        return [np.reshape(own, shape + np.shape(own[0])) for own in zip(*found, strict=True)]

    return along_a_last_axis if _takes_a_last_axis(node) else one_by_one


def _function_of(node: Any) -> Callable[..., list[Any]]:
    """Return a function from a node's inputs to its outputs."""
    if isinstance(getattr(node.op, "core_op", node.op), HasInnerGraph):
        raise NotImplementedError("A loop needs the compiler.")
    if isinstance(node.op, Blockwise) and not _has_gufunc(node):
        return _blockwise(node)
    if not isinstance(node.op, Elemwise):
        return partial(_performed, node)
    scalar, dtype = node.op.scalar_op, node.outputs[0].dtype
    name, count = getattr(scalar, "nfunc_spec", ("", 0))[:2]
    # An operation with no NumPy function raises here, since PyTensor would run it element by element.
    ufunc = UFUNCS.get(type(scalar).__name__) or getattr(special if "special" in name else np, name.rpartition(".")[2])

    def elementwise(*inputs: Any) -> list[Any]:
        # Python's integers become NumPy's narrowest, whose exponential would be in half precision.
        inputs = tuple(
            own.astype(dtype) if dtype.startswith("float") and own.dtype.kind in "iu" else own
            for own in map(np.asarray, inputs)
        )
        value = ufunc(*inputs[:count] if count else inputs)
        for further in inputs[count:] if count else ():  # a sum or a product may have any number of terms
            value = ufunc(value, further)
        return [np.asarray(value, dtype)]

    return elementwise
