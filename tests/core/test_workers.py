"""Work that is shared with other processes."""

import os
import subprocess
import sys
import time

import pytest

import postmarg
from postmarg.core import workers
from tests.helpers import normals


def slowly(task):
    number, home, fails_elsewhere = task
    if fails_elsewhere and os.getpid() != home:
        os._exit(1)
    time.sleep(0.02)
    return number, os.getpid()


def wait_for_a_helper(module):
    (probe,) = workers._helpers(1, 10, module)[1]
    probe.result(timeout=120)


@pytest.mark.parametrize("helper_dies", [False, True])
def test_results_come_in_order_even_if_a_helper_dies(helper_dies):
    wait_for_a_helper(__name__)
    tasks = [(number, os.getpid(), helper_dies) for number in range(50)]
    numbers, processes = zip(*workers.shared_map(slowly, tasks, 2, 1.0), strict=True)
    assert (numbers, len(set(processes))) == (tuple(range(50)), 1 if helper_dies else 2)


def test_any_number_of_workers_gives_the_same_result(monkeypatch):
    wait_for_a_helper("postmarg.joint")
    handed, submitted = [], workers._submitted

    def waiting(pool, task):
        """Wait for each task, so that how many the helper gets does not depend on who is faster."""
        handed.append(task)
        (future := submitted(pool, task)).result(timeout=120)
        return future

    monkeypatch.setattr(workers, "_submitted", waiting)
    x = normals(0, 30)
    one, two = (postmarg.marginals({"x": x}, gradients={"x": -x}, method="stein", workers=count) for count in (1, 2))
    assert two.to_xarray().identical(one.to_xarray())
    assert two.summary().equals(one.summary())
    few = {"x": normals(0, 4)}
    one, two = (postmarg.pairs(few, gradients={"x": -few["x"]}, workers=count).to_xarray(8) for count in (1, 2))
    assert two.identical(one)
    assert len(handed) > 60


def test_the_number_of_workers(monkeypatch):
    monkeypatch.setenv(workers.VARIABLE, "3")
    assert (workers.count_workers(None), workers.count_workers(2)) == (3, 2)
    monkeypatch.setenv(workers.VARIABLE, "many")
    for given, name in ((None, "POSTMARG_WORKERS"), (0, "workers"), (1.5, "workers")):
        with pytest.raises(postmarg.InputError, match=f"{name} must be a whole number"):
            postmarg.marginals({"x": normals(0)}, workers=given)


def test_a_long_call_says_so_at_the_start(capsys, monkeypatch):
    monkeypatch.setattr("postmarg.posterior.marginal.pipeline.LONG_SECONDS", 0.01)
    draws = {"a": normals(0), "rows": normals(1, 3)}
    for options in ({"progress": False}, {"var_names": "a"}, {}):
        postmarg.marginals(draws, gradients={name: -own for name, own in draws.items()}, **options)
        assert ("3 of them are 'rows'" in capsys.readouterr().err) == (not options)


def test_the_first_call_ever_says_why_it_waits(tmp_path):
    """The script has no guard for its main module, which a helper must not run again."""
    (script := tmp_path / "script.py").write_text(
        "import numpy, postmarg.core.workers\nprint('once')\n"
        "x = numpy.random.default_rng(0).normal(size=(4, 200, 200))\n"
        "postmarg.core.workers.SECONDS_TO_START = 0.1\npostmarg.marginals({'x': x}, method='kde', workers=2)"
    )
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    runs = [
        subprocess.run([sys.executable, script], env=variables, capture_output=True, text=True, check=True)
        for _ in range(2)
    ]
    assert [(run.stdout, "is compiling" in run.stderr) for run in runs] == [("once\n", True), ("once\n", False)]


def test_without_semaphores_this_process_works_alone(monkeypatch):
    def missing(*arguments, **keywords):
        raise OSError(38, "Function not implemented")

    monkeypatch.setattr("loky.ProcessPoolExecutor", missing)
    monkeypatch.setattr(workers, "_POOLS", {})
    assert list(workers.shared_map(abs, [-1, -2], 2, 10)) == [1, 2]


@pytest.mark.skipif(os.name != "posix", reason="needs a signal")
def test_helpers_let_go_of_the_pipes_of_a_parent_that_was_killed():
    code = "from postmarg.core.workers import *; from postmarg.core.workers import _helpers"
    code += "; _helpers(1, 10, 'os')[1][0].result(); print('ready', flush=True); os.kill(os.getpid(), 9)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, timeout=workers.IDLE_SECONDS / 2)
    assert (done.returncode, done.stdout) == (-9, b"ready\n")


@pytest.mark.skipif(os.name != "posix", reason="needs a limit on the size of files")
@pytest.mark.parametrize("variable", ["NUMBA_DISABLE_JIT", "NUMBA_CACHE_DIR"])
def test_a_loop_runs_without_the_compiler_and_with_a_full_cache(variable, tmp_path):
    lines = ["import resource", "from postmarg.core.jit import compiled, must_compile"]
    lines += ["resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))", "def f(x): return x + 1"]
    (tmp_path / "loop.py").write_text("\n".join([*lines, "g = compiled(f)", "print(must_compile(), g(1))"]))
    environment = os.environ | {variable: "1" if "JIT" in variable else str(tmp_path)}
    done = subprocess.run([sys.executable, tmp_path / "loop.py"], capture_output=True, text=True, env=environment)
    assert done.stdout.split() == [str("JIT" not in variable), "2"], done.stderr
