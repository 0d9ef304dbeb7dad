"""A job's results at any points, on one device."""

import threading
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from qcjax.core.fingerprint import fingerprint, holds_users_code
from qcjax.core.status import Status
from qcjax.sweeps import devices
from qcjax.sweeps.first_launch import CheckedLauncher
from qcjax.sweeps.job import DOUBTFUL, Job
from qcjax.sweeps.kernel import Columns, Launcher
from qcjax.sweeps.mates import group_of
from qcjax.sweeps.variables import missing_value


class Evaluator:
    """Sends each point to the kernel for its number of mates and its precision.

    Attributes:
        cancelled: Set it to stop after the launch that is running.
        on_launch: Is told how many points each launch has done.
    """

    def __init__(self, job: Job, device: Any, chunk_size: int) -> None:
        self.job, self.device, self._chunk_size = job, device, chunk_size
        self.cancelled = threading.Event()
        self.on_launch: Callable[[int], None] = lambda count: None
        self._launchers: dict[tuple[int, bool], Launcher | CheckedLauncher] = {}
        structure, self._code = job.structure, None
        if holds_users_code((structure.function, structure.constants)):
            point = dict.fromkeys(structure.swept, np.float64(0))
            self._code = fingerprint(structure.evaluate, job.numbers, point)

    def __call__(self, points: Mapping[str, np.ndarray]) -> Columns:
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

    def exact(self, points: Mapping[str, np.ndarray]) -> Columns:
        return self._evaluate(points, x64=True)

    def _evaluate(self, points: Mapping[str, np.ndarray], x64: bool) -> Columns:
        def after_launch(count: int) -> None:
            if self.cancelled.is_set():
                raise InterruptedError("the sweep was stopped")
            self.on_launch(count if x64 != self.job.single_precision else 0)

        after_launch(0)
        if not self.job.groups:
            return self._launcher(0, x64)(points, after_launch)
        groups, results = group_of(points["n"], self.job.groups), {}
        for group in np.unique(groups):
            members = {name: values[groups == group] for name, values in points.items()}
            for name, values in self._launcher(group, x64)(members, after_launch).items():
                if name not in results:
                    results[name] = np.empty((len(groups), *values.shape[1:]), values.dtype)
                results[name][groups == group] = values
        return results

    def _launcher(self, group: int, x64: bool) -> Launcher | CheckedLauncher:
        if (group, x64) not in self._launchers:
            job, platform = self.job, devices.platform_of(self.device)
            mates = job.groups[group] if job.groups else job.structure.mates
            job = job.with_structure(mates=mates, platform=platform)
            kind = CheckedLauncher if platform != "cpu" and job.structure.fast_kernels else Launcher
            self._launchers[group, x64] = kind(job, self._code, self.device, self._chunk_size, x64)
        return self._launchers[group, x64]


def _rounds_to_an_end(values: np.ndarray) -> np.ndarray:
    """Where 32 bits turn a value into 0 or 1, which can change a model's order or validity."""
    rounded = values.astype(np.float32)
    return ((rounded == 1) | (abs(rounded) < np.finfo(np.float32).tiny)) & (
        (values != 0) & (values != 1)
    )
