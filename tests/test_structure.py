"""The layout that docs/architecture.md describes."""

import ast
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats

import postmarg
from postmarg.cli import main
from postmarg.posterior.methods import kde
from postmarg.posterior.methods.base import Method
from postmarg.posterior.methods.table import METHODS
from tests.helpers import normals

ROOT = Path(postmarg.__file__).parents[1]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "postmarg").rglob("*.py")
}


def imported_by(source):
    """The package's modules that some source imports anywhere, inside functions too."""
    names = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            inner = [f"{node.module}.{alias.name}" for alias in node.names]
            names |= {name if name in MODULES else node.module for name in inner}
    return names & set(MODULES)


GRAPH = {name: imported_by(path.read_text(encoding="utf-8")) for name, path in MODULES.items()}


def parts(depth):
    """The imports between the folders at some depth."""
    graph = {}
    for name, imports in GRAPH.items():
        own, *others = (tuple(module.split(".")[:depth]) for module in (name, *imports))
        graph.setdefault(own, set()).update(set(others) - {own})
    return graph


def test_no_import_cycle_among_modules_or_among_folders():
    for graph in (GRAPH, parts(2), parts(3), parts(4)):
        TopologicalSorter(graph).prepare()


def test_negative_control_a_lazy_import_closes_a_cycle():
    lazy = imported_by("def f():\n    from postmarg.posterior.marginal.marginal import Marginal")
    with pytest.raises(CycleError):
        TopologicalSorter(GRAPH | {"postmarg.plots.diagnostic": lazy}).prepare()


def test_core_imports_nothing_else_and_only_a_sampled_sum_needs_the_marginals():
    graph = parts(2)
    assert graph["postmarg", "core"] == set()
    assert graph["postmarg", "sums"] == {("postmarg", "core"), ("postmarg", "plots"), ("postmarg", "api")}
    assert [name for name in GRAPH if "sums" in name and "postmarg.api" in GRAPH[name]] == ["postmarg.sums.sampled"]


def test_a_method_needs_only_its_entry_in_the_table(monkeypatch, tmp_path):
    def fits(job, settings):
        return (replace(fit, method="new") for fit in kde.KDE.fits(job, settings))

    monkeypatch.setitem(METHODS, "new", Method("new", "A new one", fits, uses_gradients=False, variance_allowed=1.0))
    postmarg.marginals({"x": normals(0)}, method="new").save(tmp_path / "result.nc")
    result = postmarg.load(tmp_path / "result.nc")
    assert result.summary()["method"]["x"] == "new"
    assert result["x"].pdf(0).value == pytest.approx(stats.norm.pdf(0), rel=0.1)
    assert result.plot()[0].lines[0].get_label().startswith("A new one")
    np.savetxt(tmp_path / "draws.csv", normals(0).ravel(), header="x", comments="")
    assert CliRunner().invoke(main, ["density", str(tmp_path / "draws.csv"), "--method", "new"]).exit_code == 0
    monkeypatch.delitem(METHODS, "new")
    with pytest.raises(postmarg.InputError, match=r"unknown method 'new'. Upgrade"):
        postmarg.load(tmp_path / "result.nc")
    with pytest.raises(postmarg.InputError, match="Did you mean 'kde'"):
        postmarg.marginals({"x": normals(0)}, method=["kde"])
