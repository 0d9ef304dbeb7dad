"""Compute chunks on a Dask cluster."""

import contextlib
import functools
import logging
import pickle
import uuid
import zlib
from collections.abc import Iterable, Iterator
from typing import Any

import jax

from qcjax.core.errors import InputError
from qcjax.sweeps.devices import describe_devices, find_devices, share_gpu_memory
from qcjax.sweeps.kernel import Evaluator
from qcjax.sweeps.work import Report, Task, Work, in_order

TASKS_PER_THREAD = 3
CONNECTION_SECONDS = 15


def run_on_cluster(work: Work, tasks: Iterable[Task], client: Any, device: str) -> Iterator[Report]:
    import cloudpickle

    # Pickled once: a function unpickled afresh for each task would be compiled afresh too. It
    # travels with every task, so that nothing is lost with a worker.
    packed, run = cloudpickle.dumps(work), uuid.uuid4().hex

    def submit(task: Task) -> Any:
        return client.submit(_do, packed, pickle.dumps(task), device, key=f"qcjax-{run}-{task[0]}")

    yield from in_order(submit, tasks, lambda: TASKS_PER_THREAD * max(_threads(client), 1))


def describe_cluster(client: Any, device: str) -> str:
    """Wait for a worker, and ask it what it computes on."""
    if not hasattr(client, "submit") or not hasattr(client, "nthreads"):
        raise InputError(f"client must be a dask.distributed.Client, but is {client!r}")
    share_gpu_memory()
    where = client.submit(_describe, device, pure=False).result()
    return f"{where} on each of {len(client.nthreads())} Dask workers"


@contextlib.contextmanager
def connect(scheduler: str | None, workers: int | None) -> Iterator[Any]:
    """A client for a running scheduler, or for this many new workers on this machine, or None."""
    if scheduler is None and workers is None:
        yield None
        return
    if scheduler is not None and workers is not None:
        raise InputError("give either a scheduler or a number of workers, not both")
    try:
        import dask.config
        from distributed import Client, LocalCluster
    except ImportError:
        raise InputError(
            'a cluster needs the Dask extra: run pip install ".[dask]" in the qcjax folder'
        ) from None

    with contextlib.ExitStack() as stack:
        if scheduler is None:
            share_gpu_memory()
            # JAX runs threads, which a forked process would inherit in a broken state.
            stack.enter_context(
                dask.config.set({"distributed.worker.multiprocessing-method": "spawn"})
            )
            scheduler = stack.enter_context(
                LocalCluster(
                    n_workers=workers,
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address=None,
                    scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                    silence_logs=logging.CRITICAL,
                )
            )
        try:
            client = stack.enter_context(Client(scheduler, timeout=CONNECTION_SECONDS))
        except (OSError, ValueError) as error:
            raise InputError(f"no Dask scheduler answers at {scheduler}: {error}") from None
        yield client


def _threads(client: Any) -> int:
    return sum(client.nthreads().values())


def _describe(device: str) -> str:
    share_gpu_memory()
    return describe_devices(find_devices(device))


def _do(packed: bytes, task: bytes, device: str) -> Report:
    work, evaluators = _unpack(packed, device)
    unpacked: Task = pickle.loads(task)
    return work.do(unpacked, evaluators[unpacked[0] % len(evaluators)])


@functools.lru_cache(maxsize=4)
def _unpack(packed: bytes, device: str) -> tuple[Work, list[Evaluator]]:
    from distributed import get_worker

    share_gpu_memory()
    jax.config.update("jax_enable_x64", True)
    work, devices, worker = pickle.loads(packed), find_devices(device), get_worker()
    # Workers that see the same GPUs take them in turn, one for each of their threads.
    number = worker.name if isinstance(worker.name, int) else zlib.crc32(str(worker.name).encode())
    threads = min(worker.state.nthreads, len(devices))
    mine = [devices[(number * threads + i) % len(devices)] for i in range(threads)]
    return work, [work.evaluator(device) for device in mine]
