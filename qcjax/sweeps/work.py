"""This module computes a sweep's chunks on this machine's devices, and shows the progress."""

import collections
import contextlib
import functools
import math
import queue
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Int, Shaped
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from qcjax.analysis.endings import LongRunEnding
from qcjax.sweeps.devices import loops_for
from qcjax.sweeps.evaluator import Evaluator
from qcjax.sweeps.factors import Columns, Factor
from qcjax.sweeps.job import Job
from qcjax.sweeps.layout import Chunk, Layout
from qcjax.sweeps.variables import Variable

TILE_ROWS = 8
# The endings that `long_run` gives. If the swings widen, both say so.
ENDINGS = ("control_ending", "worker_ending")

# A chunk's number, and the part of each factor that it covers.
Task = tuple[int, list[Factor]]


class Report(NamedTuple):
    """A report has a chunk's count of each status and of widening swings, and its delivery."""

    statuses: collections.Counter[int]
    widening: int
    payload: object


class Pending(Protocol):
    """This is a task that has been handed to a thread or to a cluster."""

    def result(self) -> Report: ...

    def cancel(self) -> object: ...


class Work(NamedTuple):
    """This holds all that is needed to do any task of a sweep, here or on another machine."""

    job: Job
    layout: Layout
    deliver: Callable[[Chunk], object]

    # `disable_jit` holds for one thread only, so each method that a thread enters JAX by sets it.
    @jax.disable_jit(False)
    def evaluator(self, device: jax.Device) -> Evaluator:
        return Evaluator(self.job, device, math.prod(self.layout.chunks.block))

    @jax.disable_jit(False)
    def do(self, task: Task, evaluate: Evaluator) -> Report:
        """Compute a task's chunk, deliver it, and return its report."""
        index, parts = task
        values = [part.values() for part in parts]
        results, ending = on_grid(self.job, values, evaluate), ending_among(self.job.variables)
        widening = int(np.sum(results[ending] == LongRunEnding.WIDENING)) if ending else 0
        kept = {name: results[name] for name in results if name in self.layout.variables}
        settings = {k: own[k] for own in values for k in own if k in self.layout.settings}
        payload = self.deliver(Chunk(index, kept, settings, widening))
        return Report(count_codes(results["status"]), widening, payload)


def on_grid(
    job: Job, values: list[Columns], evaluate: Evaluator
) -> dict[str, Shaped[np.ndarray, "..."]]:
    """Return the results at every combination of these factors' values, with an axis for each."""
    shape, points = tuple(len(next(iter(own.values()))) for own in values), {}
    for axis, own in enumerate(values):
        for name, column in own.items():
            along_axis = column.reshape(-1, *[1] * (len(shape) - axis - 1))
            points[name] = np.broadcast_to(along_axis, shape).ravel()
    if job.work and sum(length > 1 for length in shape) > 1:
        order, inverse = _in_tiles(shape)
        results = evaluate({name: column[order] for name, column in points.items()})
        results = {name: column[inverse] for name, column in results.items()}
    else:
        results = evaluate(points)
    return {name: v.reshape(*shape, *v.shape[1:]) for name, v in results.items()}


def ending_among(variables: Mapping[str, Variable]) -> str | None:
    """Return the name of a variable that shows where the swings widen, if there is one."""
    return next((k for k in ENDINGS if k in variables and variables[k].codes), None)


@functools.lru_cache(maxsize=2)
def _in_tiles(
    shape: tuple[int, ...],
) -> tuple[Int[np.ndarray, " points"], Int[np.ndarray, " points"]]:
    """Return an order of a block's points, and its inverse.

    It keeps near neighbours together, because they take about as many steps.
    """
    row, column = np.divmod(np.arange(math.prod(shape)), [n for n in shape if n > 1][-1])
    order = np.lexsort((column, row // TILE_ROWS))
    return order, np.argsort(order)


def count_codes(codes: Int[np.ndarray, "..."]) -> collections.Counter[int]:
    """Return how often each code occurs. Zeros, which most statuses are, are spared the sorting."""
    others, counts = np.unique(codes[codes != 0], return_counts=True)
    found = dict(zip(others.tolist(), counts.tolist(), strict=True))
    return collections.Counter({0: codes.size - sum(found.values())} | found)


def in_order(
    submit: Callable[[Task], Pending], tasks: Iterable[Task], window: Callable[[], int]
) -> Generator[Report, None, None]:
    """Yield the tasks' reports in order, with at most `window()` tasks in flight."""
    futures: collections.deque[Pending] = collections.deque()
    try:
        for task in tasks:
            while len(futures) >= window():
                yield futures[0].result()
                futures.popleft()
            futures.append(submit(task))
        while futures:
            yield futures[0].result()
            futures.popleft()
    finally:
        for future in futures:
            future.cancel()


def run_here(
    work: Work, tasks: Iterable[Task], devices: list[jax.Device], on_launch: Callable[[int], None]
) -> Generator[Report, None, None]:
    """Yield the tasks' reports. Each device does whole chunks, and never waits for another."""
    evaluators = [work.evaluator(device) for device in loops_for(devices)]
    idle: queue.SimpleQueue[Evaluator] = queue.SimpleQueue()
    for evaluator in evaluators:
        evaluator.on_launch = on_launch
        idle.put(evaluator)

    def do(task: Task) -> Report:
        evaluator = idle.get()
        try:
            return work.do(task, evaluator)
        finally:
            idle.put(evaluator)

    with ThreadPoolExecutor(len(evaluators)) as pool:
        try:
            yield from in_order(
                lambda task: pool.submit(do, task), tasks, lambda: 3 * len(evaluators)
            )
        finally:
            for evaluator in evaluators:
                evaluator.cancelled.set()


class Bar:
    """The progress bar counts launches as they end, and stored or remote chunks as they come."""

    def __init__(self, display: Progress, points: int, where: str) -> None:
        self._display, self._lock = display, threading.Lock()
        self._task = display.add_task(f"{points:,} points on {where}", total=points)
        self._launched = self._collected = 0

    def launched(self, count: int) -> None:
        with self._lock:
            self._launched += count
            self._display.update(self._task, completed=self._launched)

    def collected(self, count: int) -> None:
        self._collected += count
        self.launched(max(self._collected - self._launched, 0))


@contextlib.contextmanager
def progress_bar(wanted: bool | None, points: int, where: str) -> Iterator[Bar]:
    """Yield a progress bar. By default it is shown only in a terminal or a notebook."""
    console = Console(stderr=True)
    shown = console.is_terminal or console.is_jupyter if wanted is None else wanted
    columns = TextColumn("{task.description}"), BarColumn(), TaskProgressColumn()
    remaining = TimeRemainingColumn(elapsed_when_finished=True)
    with Progress(*columns, remaining, console=console, disable=not shown) as display:
        yield Bar(display, points, where)
