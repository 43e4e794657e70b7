"""The interpreter for many draws at once, against PyTensor one draw at a time."""

import itertools

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

from models.gallery import pymc_models
from postmarg.adapters.samplers import pymc as adapter
from postmarg.adapters.samplers import pymc_batched
from postmarg.adapters.samplers.pymc_batched import batched

MODELS = [
    pymc_models.varying_slopes,
    pymc_models.radon,
    pymc_models.ordinal,
    pymc_models.censored,
    pymc_models.missing_data,
]


@pytest.mark.parametrize("build", MODELS, ids=lambda build: build.__name__)
def test_a_models_gradient_needs_no_compiler(build, monkeypatch):
    graphs = []
    monkeypatch.setattr(adapter, "batched", lambda *graph: graphs.append(graph) or batched(*graph))
    model = build(np.random.default_rng(0))
    point, inputs = model.initial_point(), model.continuous_value_vars
    start = np.concatenate([point[own.name].ravel() for own in inputs])
    table = start + np.random.default_rng(1).normal(0, 0.5, (40, len(start)))
    adapter._gradient(model, inputs, [point[own.name].shape for own in inputs], len(inputs), {}, False)
    flat, output = graphs[0]
    flags = pytensor.config.cxx, pytensor.config.linker
    fast = batched(flat, output)(table)
    assert (pytensor.config.cxx, pytensor.config.linker) == flags
    slow = pm.pytensorf.compile([flat], output, on_unused_input="ignore")
    assert fast == pytest.approx(np.array([slow(row) for row in table]), rel=1e-8, abs=1e-8, nan_ok=True)


def test_shared_data_is_read_afresh():
    x, data = pt.dvector(), pytensor.shared(np.array([1.0, 2]))
    function = batched(x, pt.softplus(x * data))
    function(np.ones((3, 2)))
    data.set_value(np.array([-800.0, 800]))
    assert function(np.ones((3, 2))).tolist() == [[0, 800]] * 3


def test_a_loop_a_large_graph_and_a_wrong_translation_are_left_to_the_compiler(monkeypatch):
    x, table = pt.dvector(), np.ones((3, 2))
    assert (
        batched(x, pytensor.scan(lambda a, b: a * b + 1, x, pt.ones((), "float64"), return_updates=False))(table)
        is None
    )
    assert batched(x, pt.exp(x[:, None] * np.linspace(0, 1, 50_000)).sum(axis=1))(table) is None
    monkeypatch.setitem(pymc_batched.UFUNCS, "Softplus", np.exp)
    assert batched(x, pt.softplus(x))(table) is None


def test_limits_that_cross_and_other_edges_are_translated_as_pytensor_has_them():
    x = pt.dvector()
    output = pt.stack([pt.clip(*(x[k] for k in range(3))), pt.softplus(x[0]), pt.log1mexp(-abs(x[1])), 1 / x[2]])
    table = np.array([[1.0, -1, 2], *itertools.product([-800, -1, 1e-9, 3, 800], repeat=3), [1, -1, 2]])
    slow = pm.pytensorf.compile([x], output)
    assert batched(x, output)(table) == pytest.approx(np.array([slow(row) for row in table]))


def test_larger_data_are_measured_again():
    x, data = pt.dvector(), pytensor.shared(np.ones(2))
    function = batched(x, pt.exp(x[0] * data).sum(keepdims=True))
    assert function(np.zeros((3, 1))).tolist() == [[2]] * 3
    data.set_value(np.ones(pymc_batched.MOST_OPERATIONS))
    assert function(np.zeros((3, 1))) is None
