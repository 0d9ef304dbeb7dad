"""Turn whatever a swept function returns into named variables."""

import dataclasses
from collections.abc import Iterator, Mapping
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import numpy as np

from qcjax.core.errors import InputError
from qcjax.core.status import Status
from qcjax.models.base import Model


class Variable(NamedTuple):
    """What one point contributes to a variable. `codes` is the enum that its integers mean."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    codes: type[IntEnum] | None = None

    @property
    def bytes(self) -> int:
        return int(np.prod(self.shape)) * self.dtype.itemsize

    @property
    def attributes(self) -> dict[str, Any]:
        """The meaning of the codes, in the CF convention."""
        if self.codes is None:
            return {}
        return {
            "flag_values": [code.value for code in self.codes],
            "flag_meanings": " ".join(code.name for code in self.codes),
        }


class Output(NamedTuple):
    name: str
    value: Any
    metadata: Mapping[str, Any]


def missing_value(dtype: np.dtype) -> Any:
    """What stands where there is no result. For the one-byte codes it is UNKNOWN or UNFINISHED."""
    if dtype.kind in "fc":
        return np.nan
    if dtype.kind == "b":
        return False
    if dtype.kind == "u":
        return np.iinfo(dtype).max
    return -1 if dtype.itemsize == 1 else np.iinfo(dtype).min


def code_names(attributes: Mapping[str, Any]) -> dict[int, str]:
    """The word for each code of a variable with these attributes; empty if it has no codes."""
    values = np.atleast_1d(attributes.get("flag_values", []))
    return dict(zip(map(int, values), attributes.get("flag_meanings", "").split(), strict=True))


def outputs(returned: Any, name: str = "", metadata: Any = None) -> Iterator[Output]:
    """The arrays in a result, dict or tuple, with nested names joined by dots."""
    prefix = f"{name}." if name else ""
    metadata = metadata or {}
    if returned is None or "setting" in metadata:
        return
    if "labels" in metadata or isinstance(
        returned, jax.Array | np.ndarray | np.generic | int | float
    ):
        yield Output(name or "value", returned, metadata)
    elif isinstance(returned, Model):  # A gradient: its names must not be those of the axes.
        yield from outputs(returned.parameters, name or "value")
    elif dataclasses.is_dataclass(returned):
        for field in dataclasses.fields(returned):
            yield from outputs(getattr(returned, field.name), prefix + field.name, field.metadata)
    elif isinstance(returned, Mapping) or hasattr(returned, "_asdict"):
        items = returned if isinstance(returned, Mapping) else returned._asdict()
        for key, item in items.items():
            yield from outputs(item, f"{prefix}{key}", {"codes": Status} if key == "status" else {})
    elif isinstance(returned, list | tuple):
        for i, item in enumerate(returned):
            yield from outputs(item, f"{name or 'value'}_{i}")
    else:
        raise InputError(
            "a swept function must return numbers, or a dict or result of them, but "
            f"{name or 'its result'} is a {type(returned).__name__}"
        )
