"""Settings as plain data, for a result to record and for two runs to be compared by."""

import dataclasses
import functools
import hashlib
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

LONGEST_LIST = 64


def kind_of(cls: type) -> str:
    """A class's name in configs: QueenControl is "queen_control"."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", cls.__name__).lower()


def describe(value: Any) -> Any:
    """`value` as JSON data. A long array is given by its ends and a checksum."""
    if value is None or isinstance(value, str | bool):
        return value
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = (f.name for f in dataclasses.fields(value) if f.name != "max_n" and f.compare)
        said = {f: describe(getattr(value, f)) for f in fields if not goes_unsaid(value, f)}
        return {"kind": kind_of(type(value))} | said
    if isinstance(value, Mapping):
        return {_key(key): describe(item) for key, item in value.items()}
    if isinstance(value, functools.partial):
        return {"function": describe(value.func), "with": describe([*value.args, value.keywords])}
    if callable(value):
        name = getattr(value, "__qualname__", type(value).__qualname__)
        return name if is_built_in(value) else f"user function {name}"
    if isinstance(value, list | tuple) and not all(isinstance(x, int | float) for x in value):
        return [describe(item) for item in value]
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        return type(value).__qualname__
    array = array.astype(float)
    if array.size <= LONGEST_LIST:
        return array.tolist()
    checksum = hashlib.sha256(array.tobytes()).hexdigest()
    return {"first": array.flat[0], "last": array.flat[-1], "count": array.size, "sha256": checksum}


def goes_unsaid(module: Any, name: str) -> bool:
    """Whether a field has the value that a description without it implies, as in older stores."""
    value = getattr(module, name)
    return isinstance(value, float) and value == getattr(module, "_implied", {}).get(name)


def is_built_in(value: Any) -> bool:
    return getattr(value, "__module__", "").startswith("qcjax.")


def differences(old: Any, new: Any, path: str = "") -> Iterator[str]:
    """Each place where two descriptions differ, in words."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key in {**old, **new}:
            yield from differences(old.get(key), new.get(key), f"{path}.{key}" if path else key)
    elif old != new:
        was, now = ("not set" if value is None else value for value in (old, new))
        yield f"{path} was {was} and is now {now}"


def _key(key: Any) -> str:
    return ", ".join(key) if isinstance(key, tuple) else str(key)
