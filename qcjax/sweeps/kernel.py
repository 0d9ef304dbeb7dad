"""The compiled loop that evaluates a batch of points on one device."""

import functools
import importlib
import math
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qcjax.core.effort import Effort
from qcjax.core.garbage import collection_paused
from qcjax.sweeps.job import Job, Structure, shapes_of

Columns = dict[str, np.ndarray]

# Points advanced together on a CPU without the fast kernels. Few, as such sweeps are mostly small.
PLAIN_LANES = 16
# The most points in a launch, and the most bytes that they may return.
CPU_LAUNCH = (2**17, 2**22)
GPU_LAUNCH = (2**20, 2**28)
# The most bytes that a launch may need on a GPU, which two launches may share with other programs.
GPU_MEMORY = 1e9
# First guesses at the points that fit in that. A guess that is too high costs a compilation.
GPU_MANY_MATES, GPU_EQUILIBRIA = 2**18, 2**12
# A launch is given the rows that take about this long, so that progress shows and Ctrl-C is heard.
LAUNCH_SECONDS, FIRST_ROWS = 0.5, 1

_COMPILING = threading.Lock()


class Launch(NamedTuple):
    """A launch has room for `rows` of `lanes` points, and works through as many rows as needed."""

    rows: int
    lanes: int

    def halved(self) -> "Launch":
        """An odd number of lanes stays odd."""
        return Launch(max(self.rows // 2, 1), max(self.lanes // 2 | self.lanes % 2, 1))


def _tuning() -> ModuleType:
    return importlib.import_module("qcjax.kernels.batches")


def run_rows(structure: Structure, numbers: Any, points: Any, rows: Any) -> dict[str, jax.Array]:
    def at_point(point: dict[str, jax.Array]) -> dict[str, jax.Array]:
        if structure.fast_kernels:
            return _tuning().fused_if_short(structure.evaluate, numbers, point)
        return structure.evaluate(numbers, point)

    evaluate = jax.jit(jax.vmap(at_point))
    shapes = jax.eval_shape(evaluate, jax.tree.map(lambda values: values[0], points))
    room = len(next(iter(points.values())))

    def fill(row: Any, results: Any) -> Any:
        new = evaluate(jax.tree.map(lambda values: values[row], points))
        put = functools.partial(jax.lax.dynamic_update_index_in_dim, index=row, axis=0)
        return jax.tree.map(put, results, new)

    empty = jax.tree.map(lambda shape: jnp.zeros((room, *shape.shape), shape.dtype), shapes)
    return jax.lax.fori_loop(0, rows, fill, empty)


def lower_kernel(
    structure: Structure, shapes: tuple, launch: Launch, device: Any, x64: bool
) -> Any:
    is_tuned = structure.fast_kernels and device.platform == "cpu"
    options = _tuning().CPU_OPTIONS if is_tuned else None
    kernel = jax.jit(functools.partial(run_rows, structure), compiler_options=options)
    place = jax.sharding.make_single_device_sharding(device)
    on_device = functools.partial(jax.ShapeDtypeStruct, sharding=place)
    with jax.enable_x64(x64):
        numbers = [s and on_device(s[0], jax.dtypes.canonicalize_dtype(s[1])) for s in shapes]
        points = on_device(launch, np.float64 if x64 else np.float32)
        return kernel.lower(
            numbers, dict.fromkeys(structure.swept, points), on_device((), np.int32)
        )


@functools.lru_cache(maxsize=64)
def compile_kernel(
    structure: Structure, code: str | None, shapes: tuple, launch: Launch, device: Any, x64: bool
) -> Any:
    """`code`, the fingerprint of a user's function, is there only for the cache's key."""
    with collection_paused():
        return lower_kernel(structure, shapes, launch, device, x64).compile()


def memory_of(kernel: Any) -> int:
    """The bytes that a launch needs on its device."""
    sizes = kernel.memory_analysis()
    return sizes.temp_size_in_bytes + sizes.argument_size_in_bytes + sizes.output_size_in_bytes


def ignore(count: int) -> None:
    return None


class Launcher:
    """Runs one kernel over any number of points, in smaller launches if memory runs out."""

    def __init__(self, job: Job, code: str | None, device: Any, chunk_size: int, x64: bool) -> None:
        self._job, self._code, self._device, self._x64 = job, code, device, x64
        self.launch = _choose_launch(job, chunk_size)
        self._rows = FIRST_ROWS if job.work - {Effort.ROOT_SEARCH} else self.launch.rows
        self._numbers: list[Any] | None = None
        self._kernels: dict[Launch, Any] = {}

    def __call__(
        self, points: Mapping[str, np.ndarray], after_launch: Callable[[int], None] = ignore
    ) -> Columns:
        while True:
            try:
                pieces = list(self._launches(points, after_launch))
                if len(pieces) == 1:
                    return pieces[0]
                return {name: np.concatenate([p[name] for p in pieces]) for name in pieces[0]}
            except jax.errors.JaxRuntimeError as error:
                out_of_memory = error.error_code_string == "RESOURCE_EXHAUSTED"
                if not out_of_memory or self.launch == self.launch.halved():
                    raise
                self.launch = self.launch.halved()

    def kernel(self) -> Any:
        """The compiled kernel. On a GPU, its launch is first cut down to fit in `GPU_MEMORY`."""
        structure, shapes = self._job.structure, shapes_of(self._job.numbers)
        while self.launch not in self._kernels:
            launch = self.launch
            with _COMPILING:
                kernel = compile_kernel(
                    structure, self._code, shapes, launch, self._device, self._x64
                )
            needed = 0 if structure.platform == "cpu" else memory_of(kernel)
            for _ in range(math.ceil(math.log2(max(needed / GPU_MEMORY, 1)))):
                self.launch = self.launch.halved()
            if self.launch == launch:
                self._kernels[launch] = kernel
        return self._kernels[self.launch]

    def _launches(
        self, points: Mapping[str, np.ndarray], after_launch: Callable[[int], None]
    ) -> Iterator[Columns]:
        kernel = self.kernel()
        size, room, first = len(next(iter(points.values()))), math.prod(self.launch), 0
        while first < size:
            count = min(room, self._rows * self.launch.lanes, size - first)
            rows, began = -(-count // self.launch.lanes), time.perf_counter()
            batch = {k: self._padded(v[first : first + count], rows) for k, v in points.items()}
            with jax.enable_x64(self._x64):
                self._numbers = self._numbers or jax.device_put([*self._job.numbers], self._device)
                results = kernel(self._numbers, batch, np.int32(rows))
            yield {k: np.asarray(v).reshape(room, *v.shape[2:])[:count] for k, v in results.items()}
            self._rows = math.ceil(rows * LAUNCH_SECONDS / max(time.perf_counter() - began, 1e-6))
            first += count
            after_launch(count)

    def _padded(self, values: np.ndarray, rows: int) -> np.ndarray:
        dtype = np.float64 if self._x64 else np.float32
        if len(values) == math.prod(self.launch):
            return values.astype(dtype, copy=False).reshape(self.launch)
        padded = np.empty(math.prod(self.launch), dtype)
        padded[: len(values)] = values
        padded[len(values) : rows * self.launch.lanes] = values[-1]
        return padded.reshape(self.launch)


def _choose_launch(job: Job, chunk_size: int) -> Launch:
    """On a CPU this ignores the chunk size, so results agree to the last bit for any chunk size."""
    on_cpu = job.structure.platform == "cpu"
    most_points, most_bytes = CPU_LAUNCH if on_cpu else GPU_LAUNCH
    point_bytes = sum(variable.bytes for variable in job.variables.values())
    points = 2 ** max(min(most_points, most_bytes // point_bytes).bit_length() - 1, 0)
    if not on_cpu:
        if Effort.SUMS_OVER_MATES in job.work:
            points = min(
                points, GPU_MANY_MATES if Effort.TIME_STEPS in job.work else GPU_EQUILIBRIA
            )
        # With an even number, XLA gives each thread several points, and runs out of registers.
        return Launch(1, min(points, 2 ** (chunk_size - 1).bit_length()) | bool(job.work))
    lanes = min(
        points, _tuning().lanes_for(job.work) if job.structure.fast_kernels else PLAIN_LANES
    )
    return Launch(min(points // lanes, 64), lanes)
