"""Several devices, and a real Dask cluster on loopback."""

import os
import subprocess
import sys
import threading
import time

import numpy as np
import psutil
import pytest
import xarray as xr
from reference import WORKER

import qcjax as qc
from qcjax.sweeps.cluster import connect
from qcjax.sweeps.work import in_order

GRID = {"p_z.start": np.linspace(0, 1, 300), "r_z.end": np.linspace(0.8, 1.6, 100)}

ON_FOUR_DEVICES = """
import sys, numpy as np, qcjax as qc
from qcjax.curves import Linear
from qcjax.sweeps.kernel import compile_kernel
model = qc.WorkerSterility(n=2, p_z=Linear(0.2, 1), r_z=Linear(1, 1.5), dominance=0)
grid = {"p_z.start": np.linspace(0, 1, 300), "r_z.end": np.linspace(0.8, 1.6, 100)}
qc.sweep(qc.classify, model, grid, store=sys.argv[1], chunk_size=500)
print(compile_kernel.cache_info().misses)
"""


def test_every_device_runs_its_own_kernel(tmp_path):
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "4"}
    kernels = subprocess.check_output(
        [sys.executable, "-c", ON_FOUR_DEVICES, tmp_path / "s"], env=environment
    )
    stored = xr.open_zarr(tmp_path / "s")
    assert int(kernels) == 4
    assert "4 devices" in stored.device
    xr.testing.assert_equal(stored, qc.sweep(qc.classify, WORKER, GRID))


def test_tasks_in_flight_are_bounded():
    in_flight, most = set(), []

    class Future:
        def __init__(self, task):
            self.task = task
            in_flight.add(task)
            most.append(len(in_flight))

        def result(self):
            in_flight.remove(self.task)
            return self.task

    assert list(in_order(Future, range(50), lambda: 4)) == list(range(50))
    assert max(most) == 4


@pytest.fixture(scope="module")
def client():
    with connect(None, workers=2) as client:
        yield client


def test_a_killed_worker_costs_nothing(client, tmp_path):
    store, victim, finished_before = tmp_path / "s", next(iter(client.run(os.getpid).values())), []

    def kill_in_mid_run():
        deadline = time.monotonic() + 120
        while len(list(store.glob("status/c/*"))) < 10 and time.monotonic() < deadline:
            time.sleep(0.005)
        psutil.Process(victim).kill()
        finished_before.append(len(list(store.glob("status/c/*"))))

    killer = threading.Thread(target=kill_in_mid_run)
    killer.start()
    result = qc.sweep(qc.classify, WORKER, GRID, store=store, client=client, chunk_size=100)
    killer.join()
    assert 10 <= finished_before[0] < 300
    assert victim not in client.run(os.getpid).values()
    assert "Dask workers" in result.device
    xr.testing.assert_equal(result, qc.sweep(qc.classify, WORKER, GRID))


def test_workers_run_own_functions_in_float64(client):
    result = qc.sweep(lambda model: model.r_z.end + 1e-12, WORKER, GRID, client=client)
    np.testing.assert_array_equal(result.value[0], GRID["r_z.end"] + 1e-12)


def test_the_command_line_reaches_a_scheduler(client, command, tmp_path):
    (tmp_path / "draws.toml").write_text(command("example", "draws")[1])
    code, output = command("sweep", "draws.toml", "--scheduler", client.scheduler.address)
    assert (code, "Dask workers" in output) == (0, True)
    shares = xr.open_zarr("results/draws/result.zarr").regime_share
    np.testing.assert_allclose(shares.sum("regime"), 1)
