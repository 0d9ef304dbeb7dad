"""A kernel is the compiled loop that evaluates a batch of points on one device."""

import functools
import math
import threading
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from qcjax.compiling.cache import Program, cached
from qcjax.compiling.calls import older_generator, program
from qcjax.compiling.fingerprint import Fingerprint
from qcjax.compiling.settings import Effort
from qcjax.core.types import Tree
from qcjax.kernels.fusion import CPU_OPTIONS, fused_if_short
from qcjax.sweeps.factors import Columns
from qcjax.sweeps.job import Job, Numbers, Point, Shapes, Structure

Batch = dict[str, Array]

# The points that advance together on a CPU, by the first of these efforts that the function has. A
# fused step should stay in cache, sums over many mates take many small kernels, a search waits for
# its slowest lane, and a formula wants long vectors. 72 floats are an odd number of cache lines, so
# that a step's many arrays do not all compete for the same few places in the cache.
LANES = {Effort.TIME_STEPS: 72, Effort.SUMS_OVER_MATES: 128, Effort.ROOT_SEARCH: 512}
LANES_OTHERWISE = 2048
# The same without the fast kernels. They are few, as such sweeps are mostly small.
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
    """A launch can hold `rows` of `lanes` points, and works through as many rows as needed."""

    rows: int
    lanes: int

    def halved(self) -> "Launch":
        """Return a launch of half the size, in which an odd number of lanes stays odd."""
        return Launch(max(self.rows // 2, 1), max(self.lanes // 2 | self.lanes % 2, 1))


@functools.lru_cache(maxsize=64)
def compile_kernel(
    structure: Structure,
    code: Fingerprint,
    shapes: Shapes,
    launch: Launch,
    device: jax.Device,
    x64: bool,
) -> jax.stages.Compiled:
    """Return the kernel. `code`, the fingerprint of a user's code, is only for the cache's key."""

    def build(suffix: str) -> Program:
        return Program(trace_kernel(structure, shapes, launch, device, suffix).lower().compile())

    with jax.enable_x64(x64):
        return cached((structure, code, shapes, launch), device, build).run


def trace_kernel(
    structure: Structure, shapes: Shapes, launch: Launch, device: jax.Device, suffix: str = ""
) -> jax.stages.Traced:
    def at_point(numbers: Numbers, point: Point) -> Batch:
        if structure.fast_kernels:
            return fused_if_short(structure.evaluate, numbers, point)
        return structure.evaluate(numbers, point)

    def run_rows(numbers: Numbers, points: Batch, rows: Int[Array, ""]) -> Batch:
        evaluate = jax.jit(jax.vmap(functools.partial(at_point, numbers)))
        results = jax.eval_shape(evaluate, jax.tree.map(lambda values: values[0], points))

        def fill(row: Int[Array, ""], results: Batch) -> Batch:
            new = evaluate(jax.tree.map(lambda values: values[row], points))
            put = functools.partial(jax.lax.dynamic_update_index_in_dim, index=row, axis=0)
            return jax.tree.map(put, results, new)

        empty = jax.tree.map(lambda x: jnp.zeros((launch.rows, *x.shape), x.dtype), results)
        return jax.lax.fori_loop(0, rows, fill, empty)

    is_tuned = structure.fast_kernels and device.platform == "cpu"
    # The older generator compiles time steps sooner, but its searches run at half the speed.
    only_steps = Effort.TIME_STEPS in structure.work and Effort.ROOT_SEARCH not in structure.work
    options = CPU_OPTIONS | (older_generator() if only_steps else {})
    kernel = program(run_rows, structure.settings, options if is_tuned else None, suffix)
    place = jax.sharding.make_single_device_sharding(device)
    on_device = functools.partial(jax.ShapeDtypeStruct, sharding=place)
    numbers = [s and on_device(s[0], jax.dtypes.canonicalize_dtype(s[1])) for s in shapes]
    points = dict.fromkeys(structure.swept, on_device(launch, jnp.result_type(float)))
    return kernel.trace(numbers, points, on_device((), np.int32))


def memory_of(kernel: jax.stages.Compiled) -> int:
    """Return the bytes that a launch needs on its device."""
    sizes: Tree = kernel.memory_analysis()
    return sizes.temp_size_in_bytes + sizes.argument_size_in_bytes + sizes.output_size_in_bytes


def ignore(count: int) -> None:
    return None


class Launcher:
    """A launcher runs one kernel over any number of points, in smaller launches if need be."""

    def __init__(
        self, job: Job, code: Fingerprint, device: jax.Device, chunk_size: int, x64: bool
    ) -> None:
        self._job, self._code, self._device, self._x64 = job, code, device, x64
        self.launch = _choose_launch(job, chunk_size)
        self._rows = FIRST_ROWS if job.work & ~Effort.ROOT_SEARCH else self.launch.rows
        self._numbers: Numbers | None = None
        self._kernels: dict[Launch, jax.stages.Compiled] = {}

    def __call__(self, points: Columns, after_launch: Callable[[int], None] = ignore) -> Columns:
        while True:
            try:
                pieces = list(self._launches(points, after_launch))
                if len(pieces) == 1:
                    return pieces[0]
                return {name: np.concatenate([p[name] for p in pieces]) for name in pieces[0]}
            except (jax.errors.JaxRuntimeError, ValueError, MemoryError) as error:
                if not _is_out_of_memory(error) or self.launch == self.launch.halved():
                    raise
                self.launch = self.launch.halved()

    def kernel(self) -> jax.stages.Compiled:
        """Return the kernel. On a GPU, its launch is first cut down to fit in `GPU_MEMORY`."""
        structure, shapes = self._job.structure, self._job.shapes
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

    def _launches(self, points: Columns, after_launch: Callable[[int], None]) -> Iterator[Columns]:
        kernel = self.kernel()
        size, most, first = len(next(iter(points.values()))), math.prod(self.launch), 0
        while first < size:
            count = min(most, self._rows * self.launch.lanes, size - first)
            rows, began = -(-count // self.launch.lanes), time.perf_counter()
            batch = {k: self._padded(v[first : first + count], rows) for k, v in points.items()}
            with jax.enable_x64(self._x64):
                self._numbers = self._numbers or self._on_device(self._job.numbers)
                results = kernel(self._numbers, batch, np.int32(rows))
            yield {k: np.asarray(v).reshape(most, *v.shape[2:])[:count] for k, v in results.items()}
            self._rows = math.ceil(rows * LAUNCH_SECONDS / max(time.perf_counter() - began, 1e-6))
            first += count
            after_launch(count)

    def _on_device(self, numbers: Numbers) -> Numbers:
        # JAX 0.10 keeps the precision in which it last saw an array, so each is made anew.
        fresh = jax.tree.map(lambda x: x.astype(jax.dtypes.canonicalize_dtype(x.dtype)), [*numbers])
        return jax.device_put(fresh, self._device)

    def _padded(
        self, values: Float[np.ndarray, " points"], rows: int
    ) -> Float[np.ndarray, "row lane"]:
        dtype = np.float64 if self._x64 else np.float32
        if len(values) == math.prod(self.launch):
            return values.astype(dtype, copy=False).reshape(self.launch)
        padded = np.empty(math.prod(self.launch), dtype)
        padded[: len(values)] = values
        padded[len(values) : rows * self.launch.lanes] = values[-1]
        return padded.reshape(self.launch)


def _is_out_of_memory(error: Exception) -> bool:
    """Return whether an allocation failed. JAX may say so only in the text of a ValueError."""
    return isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error)


def _choose_launch(job: Job, chunk_size: int) -> Launch:
    """Return the launch. On a CPU it ignores the chunk size, so that no result depends on that."""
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
    tuned = next((lanes for effort, lanes in LANES.items() if effort in job.work), LANES_OTHERWISE)
    lanes = min(points, tuned if job.structure.fast_kernels else PLAIN_LANES)
    return Launch(min(points // lanes, 64), lanes)
