"""Compute chunks on a Dask cluster."""

import collections
import contextlib
import itertools
import logging
import pickle
import socket
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import CancelledError
from typing import Any

from qcjax import __version__
from qcjax.core.errors import InputError
from qcjax.core.machine import SOURCE_CHECKSUM
from qcjax.sweeps.devices import share_gpu_memory
from qcjax.sweeps.probe import Probe
from qcjax.sweeps.work import Report, Task, Work, in_order

TASKS_PER_THREAD = 3
CONNECTION_SECONDS = 15
RESUMING = "A sweep with a store keeps its finished chunks: run it again, without overwriting."


def run_on_cluster(
    work: Work, tasks: Iterable[Task], client: Any, device: str, probe: Probe | None
) -> Iterator[Report]:
    import cloudpickle

    # Pickled once: a function unpickled afresh for each task would be compiled afresh too. It
    # travels with every task, so that nothing is lost with a worker.
    packed, run = cloudpickle.dumps((work, probe)), uuid.uuid4().hex
    call, ranks = _on_worker(), dict[str, int]()

    def window() -> int:
        nonlocal ranks
        threads = client.nthreads()
        ranks = rank_on_hosts(threads, ranks)
        return TASKS_PER_THREAD * max(sum(threads.values()), 1)

    def submit(task: Task) -> Any:
        arguments = run, packed, pickle.dumps(task), device, pickle.dumps(ranks)
        return client.submit(call, "do_task", *arguments, key=f"qcjax-{run}-{task[0]}")

    with _explaining_failures(client):
        yield from in_order(submit, tasks, window)


def describe_cluster(client: Any, device: str) -> str:
    """Wait for a worker, check that all have this qcjax, and ask one what it computes on."""
    if not hasattr(client, "submit") or not hasattr(client, "nthreads"):
        raise InputError(f"client must be a dask.distributed.Client, but is {client!r}")
    share_gpu_memory()
    with _explaining_failures(client):
        where = client.submit(_on_worker(), "describe_worker", device, pure=False).result()
        for answer in client.run(_on_worker(), None, on_error="return").values():
            if isinstance(answer, ImportError):  # Not so for a worker that has just left.
                raise answer
        return f"{where} on each of {len(client.nthreads())} Dask workers"


def rank_on_hosts(addresses: Iterable[str], known: Mapping[str, int]) -> dict[str, int]:
    """Number the workers of each host from 0. Each keeps its rank as others come and go."""
    from distributed.comm import get_address_host

    ranks = {address: known[address] for address in addresses if address in known}
    if newcomers := sorted({*addresses} - {*ranks}):
        taken = collections.defaultdict(set)
        for address, rank in ranks.items():
            taken[get_address_host(address)].add(rank)
        for address in newcomers:
            here = taken[get_address_host(address)]
            ranks[address] = next(rank for rank in itertools.count() if rank not in here)
            here.add(ranks[address])
    return ranks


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
        # A client that has lost its scheduler logs a traceback as it closes. We say it in words.
        log = logging.getLogger("distributed.client")
        stack.callback(log.setLevel, log.level)
        log.setLevel(logging.CRITICAL)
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


def _on_worker() -> Callable[..., Any]:
    """Calls a function of `workers` by name, if the worker's qcjax is the same as this one.

    Being nested, it is pickled whole, and so runs where there is another qcjax or none.
    """
    version, checksum = __version__, SOURCE_CHECKSUM

    def call(name: str | None, *arguments: Any) -> Any:
        from importlib import import_module

        try:
            same = checksum == import_module("qcjax.core.machine").SOURCE_CHECKSUM
        except (ImportError, AttributeError):
            same = False
        if not same:
            raise ImportError(
                f"a Dask worker on {socket.gethostname()} does not run the same qcjax as this "
                f"process, which has version {version} with the checksum {checksum}. Install the "
                "same copy everywhere, and restart the workers."
            )
        return name and getattr(import_module("qcjax.sweeps.workers"), name)(*arguments)

    return call


@contextlib.contextmanager
def _explaining_failures(client: Any) -> Iterator[None]:
    from distributed import KilledWorker
    from distributed.comm import CommClosedError

    try:
        yield
    except ImportError as error:
        raise InputError(f"the cluster cannot run this sweep: {error}") from None
    except KilledWorker:
        raise ConnectionError(
            f"Dask workers died again and again on one chunk, perhaps out of memory. {RESUMING}"
        ) from None
    except Exception as error:
        # What a client raises without its scheduler depends on what it was doing at the time.
        if client.status == "running" and not isinstance(error, CancelledError | CommClosedError):
            raise
        raise ConnectionError(
            f"the Dask scheduler was lost, or it cancelled the sweep. {RESUMING}"
        ) from None
