"""Where a sweep runs."""

import os
from typing import Any

import jax

from qcjax.core.errors import InputError, unknown_name
from qcjax.core.machine import usable_cores

DEVICES = ("auto", "cpu", "gpu")


def find_devices(device: str) -> list[Any]:
    if device not in DEVICES:
        raise unknown_name("device", device, DEVICES)
    try:
        return jax.local_devices(backend=None if device == "auto" else device)
    except RuntimeError as error:
        if device != "gpu":
            raise
        raise InputError(
            "device is 'gpu', but JAX finds no GPU. For an NVIDIA GPU, install the CUDA extra: "
            'run pip install ".[cuda]" in the qcjax folder, or ".[cuda12]" for an older card or '
            'driver. Or choose the device "cpu".'
        ) from error


def trusted_device() -> Any:
    """The CPU, unless JAX has been told to use only the GPU."""
    try:
        return find_devices("cpu")[0]
    except RuntimeError:
        return find_devices("auto")[0]


def platform_of(device: Any) -> str:
    """What kernels are tuned for. The tests replace this, to run a GPU's programs on a CPU."""
    return device.platform


def loops_for(devices: list[Any]) -> list[Any]:
    """A device for each thread. Two threads let a GPU compute while its last chunk is written."""
    each = -(-usable_cores() // len(devices)) if devices[0].platform == "cpu" else 2
    return devices * each


def describe_devices(devices: list[Any]) -> str:
    if devices[0].platform == "cpu":
        virtual = f" as {len(devices)} devices" if len(devices) > 1 else ""
        return f"cpu ({usable_cores()} cores{virtual})"
    return f"{devices[0].platform} ({len(devices)} x {devices[0].device_kind})"


def share_gpu_memory() -> None:
    """Stop JAX from claiming most of a GPU's memory, which other workers may need too."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
