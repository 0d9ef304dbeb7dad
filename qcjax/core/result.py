"""All results have named fields that a sweep can label, and a short printed form."""

import dataclasses
from collections.abc import Mapping
from enum import IntEnum
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int8

from qcjax.core.checks import is_traced
from qcjax.core.status import Status
from qcjax.core.types import Flags, Floats, Tree

# One of an enum's codes, known or traced.
Code = Int8[Array, "..."] | int


def variable(*dims: str, codes: type[IntEnum] | None = None, **options: Any) -> Any:
    """Declare a field that a sweep records: its own axes, and the enum that its integers mean."""
    return eqx.field(metadata={"dims": dims, "codes": codes}, **options)


def labels(dim: str, *, static: bool = False) -> Any:
    """Declare a field that holds the coordinates of the axis `dim`."""
    return eqx.field(static=static, metadata={"labels": dim})


def setting() -> Any:
    """Declare a field that says how a result was made, and that a sweep does not record."""
    return eqx.field(static=True, metadata={"setting": True})


class Result(eqx.Module):
    """Every verb's result derives from this class. A field that was not asked for is None."""

    def __repr__(self) -> str:
        shown: dict[str, str] = {}
        for field in dataclasses.fields(self):
            if isinstance(value := getattr(self, field.name), dict):
                shown |= {f"{field.name}.{k}": _show(v, field.metadata) for k, v in value.items()}
            elif value is not None:
                shown[field.name] = _show(value, field.metadata)
        rows = [f"  {name:<{max(map(len, shown))}}  {text}" for name, text in shown.items()]
        return "\n".join([type(self).__name__, *rows])


def _show(value: Tree, metadata: Mapping[str, type[IntEnum] | None]) -> str:
    if isinstance(value, str):
        return value
    if is_traced(value):
        return f"traced, shape {jnp.shape(value)}"
    array = np.asarray(value)
    if array.ndim > 1:
        return f"array of shape {array.shape}"
    codes = metadata.get("codes")
    if codes is None or array.dtype.kind != "i":
        return np.array2string(array, precision=6, threshold=8, max_line_width=200)
    if array.ndim:
        found = zip(*np.unique(array, return_counts=True), strict=True)
        return ", ".join(f"{count} {codes(code).name}" for code, count in found)
    code = codes(int(array))
    return f"{code.name}: {code.message}" if isinstance(code, Status) and code else code.name


def first_status(*cases: tuple[Flags, Code]) -> Int8[Array, "..."]:
    """Return the status of the first (condition, status) pair whose condition holds, or else OK."""
    status = jnp.int8(Status.OK)
    for condition, code in reversed(cases):
        status = jnp.where(condition, jnp.asarray(code, jnp.int8), status)
    return status


def nan_unless(good: Flags, value: Floats) -> Float[Array, "..."]:
    """Return the value, or NaN where it is not good. See also `with_undefined_derivatives`."""
    return jnp.where(good, value, jnp.nan)
