"""On any device but a CPU, the fast kernels must show that they work before they are believed."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from qcjax.sweeps.devices import trusted_device
from qcjax.sweeps.job import DOUBTFUL, Job
from qcjax.sweeps.kernel import Columns, Launcher, ignore

CHECKED_POINTS = 8
# The engines may differ by this, relative to 1 + |value|, in 64 bits and in 32. Each keeps its own
# error near the tolerance, so a loose tolerance widens it.
ALLOWED, ALLOWED_IN_32_BITS, TOLERANCES_ALLOWED = 1e-5, 1e-2, 100


class CheckedLauncher:
    """A `Launcher` that turns to the plain engine if its first results are not that engine's."""

    def __init__(self, job: Job, code: str | None, device: Any, chunk_size: int, x64: bool) -> None:
        self._job, self._device, self._x64, self._is_checked = job, device, x64, False
        self._launcher = Launcher(job, code, device, chunk_size, x64)
        plain = job.with_structure(fast_kernels=False)
        self._fallback = Launcher(plain, code, device, chunk_size, x64)
        on_cpu = plain.with_structure(platform="cpu")
        self._reference = Launcher(on_cpu, code, trusted_device(), CHECKED_POINTS, x64=True)

    def __call__(
        self, points: Mapping[str, np.ndarray], after_launch: Callable[[int], None] = ignore
    ) -> Columns:
        if self._is_checked:
            return self._launcher(points, after_launch)
        try:
            results = self._launcher(points, after_launch)
            fault = self._disagreement(points, results)
        except (jax.errors.JaxRuntimeError, NotImplementedError) as error:
            fault = f"they did not compile or run ({str(error).strip().splitlines()[0][:200]})"
        # In this order, as the threads of a Dask worker may share a launcher.
        self._launcher = self._launcher if fault is None else self._fallback
        self._is_checked = True
        if fault is None:
            return results
        warnings.warn(
            f"The fast kernels do not work on {self._device.device_kind}: {fault}. The sweep goes "
            "on with the plain engine, which is slower. Please send us what `qcjax check` prints.",
            RuntimeWarning,
            stacklevel=1,
        )
        return self._launcher(points, lambda count: after_launch(0))

    def _disagreement(self, points: Mapping[str, np.ndarray], results: Columns) -> str | None:
        picks = np.linspace(0, len(results["status"]) - 1, CHECKED_POINTS).astype(int)
        points = {name: values[picks] for name, values in points.items()}
        tolerance = np.max(points.get("tolerance", self._job.tolerance))
        allowed = max(ALLOWED if self._x64 else ALLOWED_IN_32_BITS, TOLERANCES_ALLOWED * tolerance)
        # What is doubtful in 32 bits will be done again in 64.
        is_final = np.ones(CHECKED_POINTS, bool) if self._x64 else ~results[DOUBTFUL][picks]
        for name, expected in self._reference(points).items():
            found, expected = results[name][picks][is_final], expected[is_final]
            slack = allowed if expected.dtype.kind == "f" else 0
            differs = ~np.isclose(found, expected, rtol=slack, atol=slack, equal_nan=True)
            if differs.any():
                pair = found[differs][0], expected[differs][0]
                return (
                    f"{name} came out as {pair[0]:.9g}, where the plain engine gives {pair[1]:.9g}"
                )
        return None
