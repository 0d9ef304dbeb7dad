"""A sweep is checked, laid out, computed and collected here."""

import collections
import contextlib
import json
import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import jax
import xarray as xr

from qcjax.compiling.settings import Effort
from qcjax.core.errors import InputError
from qcjax.core.files import user_path
from qcjax.core.parameters import meanings
from qcjax.core.status import Status
from qcjax.core.types import Tree
from qcjax.models.base import Model, genetics_of
from qcjax.sweeps.cluster import describe_cluster, run_on_cluster
from qcjax.sweeps.devices import describe_devices, find_devices
from qcjax.sweeps.factors import Design, is_axis
from qcjax.sweeps.folder import Folder
from qcjax.sweeps.identity import Identity, Probe, as_begun, without_newer_fields
from qcjax.sweeps.job import Job, prepare
from qcjax.sweeps.layout import Layout
from qcjax.sweeps.plan import Plan, read_plan
from qcjax.sweeps.sinks import MemorySink, Sink, StoreSink, SummarySink
from qcjax.sweeps.work import ENDINGS, Work, progress_bar, run_here

if TYPE_CHECKING:
    from distributed import Client
else:  # Dask is optional, and the annotations must still resolve.
    Client = object


# A sweep is a compiled loop, even while the user debugs other code without compiling.
@jax.disable_jit(False)
def sweep(
    function: Callable[..., Tree],
    model: Model,
    design: Design,
    *,
    store: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    keep: Sequence[str] | None = None,
    summarise: Sequence[str] | None = None,
    device: str = "auto",
    precision: str = "float64",
    chunk_size: int | None = None,
    client: Client | None = None,
    progress: bool | None = None,
    fast_kernels: bool | None = None,
    **options: Tree,
) -> xr.Dataset:
    """Apply a function to a model at every point of a design, on all cores or GPUs.

    Args:
        function: `simulate`, `classify`, `equilibria`, `outcome`, `threshold` or the like, or your
            own JAX function from a model to numbers or a dict of numbers.
        model: The model, for the parameters that are not swept.
        design: A grid, as in {"n": [1, 2], "r_z.end": values}, whose names are the model's
            parameters or the function's options. Or a design from `qcjax.designs`.
        store: A Zarr folder to stream the result to. The same call resumes an unfinished one.
        overwrite: Whether to discard what the store holds, and start afresh.
        keep: The variables to record, if not all. The status always is.
        summarise: Axes to keep, with shares and means over the others in place of the points.
            An empty list summarises everything.
        device: "auto", "cpu" or "gpu".
        precision: "float64", or "float32" for consumer GPUs. Points that fail in float32, or whose
            regime is too close to call, are done again in float64.
        chunk_size: The most points in a unit of work and of storage. Results do not depend on it.
        client: A `dask.distributed.Client`, whose workers then do the computing.
        progress: Whether to show a progress bar. By default, in a terminal or a notebook.
        fast_kernels: Whether to use them, and not the plain engine. By default, from 256 points.
        **options: The function's other arguments, such as `times`.

    Returns:
        An `xarray.Dataset` with a variable for each field of the function's result. Its attribute
        "failures" counts the points that failed, by cause, and "device" says where it ran.

    Raises:
        InputError: If a name or a listed value is wrong, the device is not there, the result would
            not fit, or the store holds another sweep or is in use. A point that fails has a status
            instead.
        ConnectionError: If a cluster is lost.

    Examples:
        >>> model = qc.QueenControl(n=1, p=0.5, r=1, p_mut=1, r_mut=0.866, dominance="dominant")
        >>> grid = {"p": np.linspace(0, 0.9, 50), "r_mut": np.linspace(0.6, 1.1, 50)}
        >>> regimes = qc.sweep(qc.classify, model, grid)
        >>> print(f"{(regimes.regime == qc.Regime.FIXATION).mean():.2f}")
        0.48
    """
    choices = keep, summarise, precision, chunk_size, fast_kernels
    plan, folder = read_plan(function, model, design, options, *choices), _folder(store, overwrite)
    devices = find_devices(device) if client is None else []
    where = describe_devices(devices) if client is None else describe_cluster(client, device)
    resumed = folder if folder and folder.is_store and not overwrite else None
    plan = as_begun(resumed, plan) if resumed else plan
    job = prepare(plan)
    job = without_newer_fields(resumed, job) if resumed and keep is None else job

    in_memory = "integration" if Effort.TIME_STEPS in job.work else "memory"
    on_cpu = in_memory if store is None and client is None else "store"
    use = on_cpu if where.startswith("cpu") else "gpu"
    layout = Layout.of(job, plan.factors, plan.keep, plan.chunk_size, use)
    is_probed = job.holds_users_code and (folder or client is not None)
    probe = Probe.of(job, plan.factors) if is_probed else None
    identity = Identity(plan, job, layout, probe)
    sink = _sink(identity, folder, is_here=client is None)
    with sink.opened(identity), progress_bar(progress, layout.points, where) as bar:
        work = Work(_with_endings(plan, job), sink.layout, sink.deliverer())
        indices = range(len(sink.layout.chunks))
        tasks = ((i, sink.layout.parts(i, plan.factors)) for i in indices if i not in sink.finished)
        if client is None:
            computed = run_here(work, tasks, devices, bar.launched)
        else:
            computed = run_on_cluster(work, tasks, client, device, probe)
        statuses, widening = collections.Counter[int](), 0
        with contextlib.closing(computed):
            # In order, so that sums come out the same after an interruption.
            for index in indices:
                report = sink.finished[index]() if index in sink.finished else next(computed)
                sink.collect(report.payload)
                statuses, widening = statuses + report.statuses, widening + report.widening
                bar.collected(report.statuses.total())
        # Swings that widen have no numbers, and so are UNDECIDED, but they are no failure.
        statuses -= collections.Counter({Status.UNDECIDED.value: widening})
        failures = {Status(code).name: count for code, count in sorted(statuses.items()) if code}
        attributes = {"complete": 1, "failures": json.dumps(failures), "device": where}
        return sink.finish(attributes | ({"widening": widening} if widening else {}))


def _with_endings(plan: Plan, job: Job) -> Job:
    """Return the job with any endings that `keep` leaves out, as widening swings are counted."""
    if plan.keep is None or not (genetics_of(plan.model).loci > 1 or job.structure.is_users):
        return job
    return prepare(plan._replace(keep=None)).keeping([*job.variables, *ENDINGS])


def _folder(store: object, overwrite: bool) -> Folder | None:
    if store is None:
        return None
    if not isinstance(store, str | os.PathLike) or "://" in str(store):
        raise InputError(f"store must be the path of a folder on disk, but is {store!r}")
    return Folder(user_path(store).absolute(), overwrite)


def _sink(identity: Identity, folder: Folder | None, is_here: bool) -> Sink:
    """Return the sink for a sweep, with the result's coordinates and attributes."""
    plan, job, layout, probe = identity
    axes = {f.dim: f.values()[f.dim] for f in plan.factors if is_axis(f)}
    skeleton = xr.Dataset(coords=axes | job.coordinates, attrs=identity.attributes)
    if folder and probe:
        skeleton.attrs["probe"] = json.dumps(probe.tail)
    for name, meaning in meanings(plan.model).items():
        if name in skeleton.coords:
            skeleton[name].attrs["meaning"] = meaning
    if plan.summarise is not None:
        return SummarySink(layout, skeleton, plan.summarise, folder)
    return StoreSink(layout, skeleton, folder) if folder else MemorySink(layout, skeleton, is_here)
