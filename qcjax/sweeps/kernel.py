"""The compiled loop that evaluates a batch of points on one device."""

import functools
import importlib
import math
import threading
from collections.abc import Iterator, Mapping
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qcjax.core.fingerprint import fingerprint, holds_users_code
from qcjax.core.status import Status
from qcjax.sweeps.job import DOUBTFUL, Job, Structure, shapes_of
from qcjax.sweeps.variables import missing_value

# Points advanced together on a CPU without the fast kernels. Few, as such sweeps are mostly small.
PLAIN_LANES = 16
# The most points in a launch, and the most bytes that they may return.
CPU_LAUNCH = (2**17, 2**22)
GPU_LAUNCH = (2**20, 2**28)

_COMPILING = threading.Lock()


class Launch(NamedTuple):
    """A launch has room for `rows` of `lanes` points, and works through as many rows as needed."""

    rows: int
    lanes: int

    def halved(self) -> "Launch":
        return Launch(max(self.rows // 2, 1), max(self.lanes // 2, 1))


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


@functools.lru_cache(maxsize=64)
def compile_kernel(
    structure: Structure, code: str | None, shapes: tuple, launch: Launch, device: Any, x64: bool
) -> Any:
    """`code`, the fingerprint of a user's function, is there only for the cache's key."""
    options = _tuning().CPU_OPTIONS if structure.fast_kernels and device.platform == "cpu" else None
    kernel = jax.jit(functools.partial(run_rows, structure), compiler_options=options)
    place = jax.device_put(0, device).sharding
    numbers = [shape and jax.ShapeDtypeStruct(*shape, sharding=place) for shape in shapes]
    points = jax.ShapeDtypeStruct(launch, np.float64 if x64 else np.float32, sharding=place)
    rows = jax.ShapeDtypeStruct((), np.int32, sharding=place)
    return kernel.lower(numbers, dict.fromkeys(structure.swept, points), rows).compile()


class Evaluator:
    """Evaluates a job's points on one device, with smaller launches if its memory runs out."""

    def __init__(self, job: Job, device: Any, chunk_size: int) -> None:
        self.job, self.device = job, device
        lanes = _tuning().lanes_for(job.work) if job.structure.fast_kernels else PLAIN_LANES
        self.waits_for_slowest = bool(job.work)
        self.launch = _choose_launch(job, device.platform, chunk_size, lanes)
        self._kernels: dict[tuple[bool, Launch], tuple[Any, list[Any]]] = {}
        self.cancelled = threading.Event()
        structure, self._code = job.structure, None
        if holds_users_code((structure.function, structure.constants)):
            point = dict.fromkeys(structure.swept, np.float64(0))
            self._code = fingerprint(structure.evaluate, job.numbers, point)

    def __call__(self, points: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Each variable at these points, with the points on its first axis."""
        if not self.job.single_precision:
            return self.exact(points)
        results = {k: v.copy() for k, v in self._evaluate(points, x64=False).items()}
        doubtful = results.pop(DOUBTFUL)
        for number in self.job.numbers:
            doubtful |= number is not None and _rounds_to_an_end(number).any()
        for values in points.values():
            doubtful |= _rounds_to_an_end(values)
        if doubtful.any():
            exact = self.exact({name: values[doubtful] for name, values in points.items()})
            for name, values in exact.items():
                if results[name].dtype == np.int32:  # The 64-bit mark for no value would become 0.
                    invalid, values = exact["status"] == Status.INVALID_INPUT, values.copy()
                    values[invalid] = missing_value(results[name].dtype)
                results[name][doubtful] = values
        return results

    def exact(self, points: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return self._evaluate(points, x64=True)

    def kernel(self, x64: bool = True) -> tuple[Any, list[Any]]:
        """The compiled kernel, and the job's numbers on its device."""
        if (x64, self.launch) not in self._kernels:
            with _COMPILING, jax.enable_x64(x64):
                numbers = jax.device_put(list(self.job.numbers), self.device)
                signature = self._code, shapes_of(numbers), self.launch, self.device, x64
                kernel = compile_kernel(self.job.structure, *signature)
                self._kernels[x64, self.launch] = kernel, numbers
        return self._kernels[x64, self.launch]

    def _evaluate(self, points: Mapping[str, np.ndarray], x64: bool) -> dict[str, np.ndarray]:
        while True:
            try:
                pieces = list(self._launches(points, x64))
                if len(pieces) == 1:
                    return pieces[0]
                return {name: np.concatenate([p[name] for p in pieces]) for name in pieces[0]}
            except jax.errors.JaxRuntimeError as error:
                out_of_memory = error.error_code_string == "RESOURCE_EXHAUSTED"
                if not out_of_memory or self.launch == self.launch.halved():
                    raise
                self.launch = self.launch.halved()

    def _launches(self, points: Mapping[str, np.ndarray], x64: bool) -> Iterator[dict]:
        kernel, numbers = self.kernel(x64)
        size, room = len(next(iter(points.values()))), math.prod(self.launch)
        for first in range(0, size, room):
            if self.cancelled.is_set():
                raise InterruptedError("the sweep was stopped")
            count = min(room, size - first)
            rows = -(-count // self.launch.lanes)
            batch = {
                k: self._padded(v[first : first + count], rows, x64) for k, v in points.items()
            }
            with jax.enable_x64(x64):
                results = kernel(numbers, batch, np.int32(rows))
            yield {k: np.asarray(v).reshape(room, *v.shape[2:])[:count] for k, v in results.items()}

    def _padded(self, values: np.ndarray, rows: int, x64: bool) -> np.ndarray:
        dtype = np.float64 if x64 else np.float32
        if len(values) == math.prod(self.launch):
            return values.astype(dtype, copy=False).reshape(self.launch)
        padded = np.empty(math.prod(self.launch), dtype)
        padded[: len(values)] = values
        padded[len(values) : rows * self.launch.lanes] = values[-1]
        return padded.reshape(self.launch)


def _choose_launch(job: Job, platform: str, chunk_size: int, lanes: int) -> Launch:
    """On a CPU this ignores the chunk size, so results agree to the last bit for any chunk size."""
    most_points, most_bytes = CPU_LAUNCH if platform == "cpu" else GPU_LAUNCH
    point_bytes = sum(variable.bytes for variable in job.variables.values())
    points = 2 ** max(min(most_points, most_bytes // point_bytes).bit_length() - 1, 0)
    if platform != "cpu":
        return Launch(1, min(points, 2 ** (chunk_size - 1).bit_length()))
    lanes = min(points, lanes)
    return Launch(min(points // lanes, 64), lanes)


def _rounds_to_an_end(values: np.ndarray) -> np.ndarray:
    """Where 32 bits turn a value into 0 or 1, which can change a model's order or validity."""
    rounded = values.astype(np.float32)
    return ((rounded == 1) | (abs(rounded) < np.finfo(np.float32).tiny)) & (
        (values != 0) & (values != 1)
    )
