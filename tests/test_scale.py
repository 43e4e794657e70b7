"""Traces on disk, clusters, memory and interruption."""

import os
import signal
import subprocess
import sys
import threading
import tracemalloc

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import postmarg
from postmarg import sums
from postmarg.adapters.files import trees
from postmarg.adapters.traces import spill
from postmarg.adapters.traces.trace import dataset_from_arrays
from tests.helpers import assert_agrees, banana, correlated_normal, normals

LOSS = sums.Sum([stats.lognorm(1), stats.gamma(2), stats.expon(), stats.expon()], sums.Gumbel(2))


@pytest.mark.parametrize("suffix", ["nc", "zarr"])
def test_a_trace_left_on_disk_gives_the_same_result(suffix, tmp_path, monkeypatch):
    x = normals(0, 7, 3)
    x[1, 5, 2, 0] = np.nan
    tree = xr.DataTree.from_dict(
        {"posterior": dataset_from_arrays({"x": x}), "gradients": dataset_from_arrays({"x": -x})}
    )
    path = tmp_path / f"trace.{suffix}"
    chunks = {f"/{group}": {"x": {"chunks": (1, 300, 2, 3)}} for group in tree.children}
    if suffix == "nc":
        tree.to_netcdf(path, engine="h5netcdf")
    else:
        tree.to_zarr(path, encoding=chunks, consolidated=False)
    monkeypatch.setattr(trees, "IN_MEMORY", 0)
    monkeypatch.setattr(spill, "BLOCK", 20_000)
    on_disk, in_memory = (postmarg.marginals(source, nan_policy="omit") for source in (path, tree))
    assert not isinstance(on_disk["x[2, 1]"].stored_draws, np.ndarray)
    assert on_disk["x[2, 1]"].draws.tolist() == in_memory["x[2, 1]"].draws.tolist()
    xr.testing.assert_allclose(
        on_disk.to_xarray().sel(field="density"), in_memory.to_xarray().sel(field="density"), rtol=1e-5
    )


@pytest.mark.parametrize(("shape", "dimension"), [((4, 1000), 600), ((4, 25_000), 40)])
def test_peak_memory_is_under_three_times_the_input(shape, dimension):
    draws, gradients = correlated_normal(0, dimension, shape=shape)
    postmarg.marginals(draws, gradients=gradients, var_names="x[0]")  # imports and compiles
    tracemalloc.start()
    result = postmarg.marginals(draws, gradients=gradients)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * 2 * draws["x"].nbytes
    assert_agrees(result["x[5]"].pdf([-1, 0.5]), stats.norm.pdf([-1, 0.5]), 4e-3)


def test_pooled_controls_stay_unbiased_with_more_variables_than_draws():
    mu, log_sd, noise = normals(0, 1), 0.2 * normals(1, 1), normals(2, 6000)
    pull = noise * np.exp(-log_sd)
    values = {"mu": mu, "log_sd": log_sd, "group": mu + noise * np.exp(log_sd)}
    gradients = {
        "mu": pull.sum(-1)[..., None] - mu,
        "log_sd": (noise**2 - 1).sum(-1)[..., None] - 25 * log_sd,
        "group": -pull,
    }
    result = postmarg.marginals(values, gradients=gradients, var_names=["mu", "group[7]"])
    x, variance = np.array([-1.5, 0, 2]), 1 + np.exp(0.4 * stats.norm.ppf(np.arange(0.5, 20_000) / 20_000))
    assert_agrees(result["mu[0]"].pdf(x), stats.norm.pdf(x), 5e-4)
    assert_agrees(result["group[7]"].pdf(x), stats.norm.pdf(x[:, None], 0, np.sqrt(variance)).mean(axis=1), 5e-3)


def test_a_long_run_whose_controls_are_fitted_on_few_draws_has_no_bias():
    draws, gradients = banana(0, shape=(4, 30_000))
    assert_agrees(postmarg.marginals(draws, gradients=gradients)["x"].pdf([-1, 0, 2]), stats.norm.pdf([-1, 0, 2]), 1e-3)


@pytest.fixture(scope="module")
def client():
    from dask.distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, scheduler_kwargs=scheduler, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


class KillsAWorker:
    """A client that kills a worker outright once some tasks are in flight."""

    def __init__(self, client):
        client.wait_for_workers(2, timeout=60)
        self.client, self.submitted, self.victim = client, 0, next(iter(client.run(os.getpid).values()))

    def submit(self, *arguments, **keywords):
        self.submitted += 1
        if self.submitted == 8:
            os.kill(self.victim, signal.SIGKILL)
        return self.client.submit(*arguments, **keywords)

    def __getattr__(self, name):
        return getattr(self.client, name)


def test_marginals_on_a_cluster_equal_a_serial_run_though_a_worker_dies(client):
    draws, gradients = correlated_normal(0, 100)
    killer = KillsAWorker(client)
    serial, parallel = (postmarg.marginals(draws, gradients=gradients, client=c).to_xarray() for c in (None, killer))
    assert killer.submitted > 8
    assert parallel.identical(serial)


def test_sums_on_a_cluster_equal_a_serial_run_though_a_worker_dies(client):
    killer, claims = KillsAWorker(client), sums.Compound(stats.poisson(5), stats.norm(1))
    for call, options in ((LOSS.pdf, {"method": "sensitivity"}), (LOSS.sf, {}), (claims.cdf, {})):
        serial, parallel = (call([4, 9], replications=2**17, rng=1, client=c, **options) for c in (None, killer))
        assert (parallel.value.tolist(), parallel.stderr.tolist()) == (serial.value.tolist(), serial.stderr.tolist())
    assert killer.submitted > 8


def test_ctrl_c_stops_work_that_would_take_days():
    code = """
from scipy import stats
from postmarg import sums
print(flush=True)
sums.Sum([stats.expon()] * 5).pdf(3, method="sensitivity", replications=1e12, sobol=False)
"""
    default_handler = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    with subprocess.Popen(
        [sys.executable, "-c", default_handler + code], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as run:
        run.stdout.readline()
        threading.Timer(1, run.send_signal, [signal.SIGINT]).start()
        try:
            assert b"KeyboardInterrupt" in run.communicate(timeout=60)[1]
        finally:
            run.kill()


def test_import_and_help_load_nothing_heavy():
    code = "import sys, postmarg.cli; assert not {'numpy', 'scipy', 'xarray', 'arviz', 'numba'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize(
    "call",
    [
        lambda: postmarg.marginals({"x": np.broadcast_to(0.0, (1, 100, 300_000))}),
        lambda: postmarg.marginals({"x": np.broadcast_to(0.0, (1, 30_000_000))}),
        lambda: LOSS.pdf(np.zeros(2_000_000)),
    ],
)
def test_requests_past_a_limit_are_refused(call):
    with pytest.raises(postmarg.InputError, match="past the limit"):
        call()


def test_a_log_density_on_a_cluster_gives_the_serial_result(client):
    x = np.random.default_rng(0).gumbel(size=(4, 500, 3))
    options = {"log_density": -np.sum(x + np.exp(-x), axis=-1), "derived": {"ratio": lambda p: p["x"][0] / p["x"][1]}}
    serial, spread = (postmarg.marginals({"x": x}, client=own, **options) for own in (None, client))
    assert (spread["x[0]"].method, spread.report()) == ("surrogate", serial.report())


def test_pairs_on_a_cluster_equal_a_serial_run(client):
    draws, gradients = correlated_normal(0, 3)
    serial, spread = (postmarg.pairs(draws, gradients=gradients, client=own).to_xarray(16) for own in (None, client))
    assert spread.identical(serial)
