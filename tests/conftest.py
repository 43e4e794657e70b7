import gc
import importlib.util
import os
import re

# Two test processes on two cores: more threads only fight each other.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
os.environ["MPLBACKEND"] = "Agg"
os.environ["POSTMARG_WORKERS"] = "1"  # a helper would not see what a test has patched

# With PyMC and JAX loaded, the collector would go over millions of objects again and again.
gc.set_threshold(50_000, 20, 100)

import pytest  # noqa: E402

SAMPLERS = (
    "bambi",
    "blackjax",
    "cmdstanpy",
    "cobaya",
    "emcee",
    "jax",
    "numpyro",
    "nutpie",
    "prophet",
    "pymc",
    "pytensor",
)
TOOLS = ("build", "dask", "distributed", "getdist", "pyarrow", "zarr")
MISSING = [name for name in (*SAMPLERS, *TOOLS) if not importlib.util.find_spec(name)]


def pytest_addoption(parser):
    parser.addoption(
        "--all-extras", action="store_true", help="Fail if an extra is missing, instead of skipping its tests."
    )


def pytest_configure(config):
    if config.getoption("--all-extras") and MISSING:
        raise pytest.UsageError(f"--all-extras needs {', '.join(MISSING)}. Install the test extra.")


def skipped_for_an_extra(report):
    """Turn a failure into a skip if it says that a package is missing, and that package is an extra."""
    said = str(report.longrepr) if report.failed else ""
    for name in MISSING:
        if re.search(rf"(No module named|pip install|optional dependency|`Import)\W+(postmarg\[)?{name}\b", said):
            report.outcome, report.longrepr = "skipped", (report.nodeid, 0, f"needs {name}")
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return skipped_for_an_extra((yield))


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport(item, call):
    return skipped_for_an_extra((yield))


@pytest.fixture(autouse=True, scope="session")
def compiled():
    """Have the notice of the first compilation out of the way, for the tests that read standard error."""
    import numpy as np

    import postmarg

    x = np.random.default_rng(0).normal(size=(4, 100))
    postmarg.marginals({"x": x}, gradients={"x": -x})


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture(scope="session")
def pima_trace():
    from postmarg.demo.run import paper_run

    return paper_run(rng=3)
