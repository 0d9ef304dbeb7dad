"""The numbers inside a model or a curve: their dotted names, their roles and their ranges."""

import copy
import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from qcjax.core.describe import goes_unsaid
from qcjax.core.errors import InputError, unknown_name
from qcjax.core.roles import RANGES, Declaration

Module = TypeVar("Module")


def parameter(
    role: str = "number",
    *,
    low: float = -math.inf,
    high: float = math.inf,
    at: int | None = None,
    label: str | None = None,
    **options: Any,
) -> Any:
    """Declare a field of your own allele or curve, as in `cost: float = parameter("share")`.

    Checks, fits and axis labels read it. A field with no declaration is any finite number.

    Args:
        role: "share" (0 to 1), "efficiency" or "exponent" (above 0), "ratio" (0 or more), "count"
            (1 to 200) or "number". In a curve, a "height" is one of its values, and takes the
            curve's own role.
        low: The least value, if the role's own is too low.
        high: The greatest value, likewise.
        at: 0 if this is the colony's p or r without the trait, and 1 if it is that with the trait.
        label: What an axis calls it.
        **options: Those of `dataclasses.field`, such as `default`.
    """
    if role not in RANGES:
        raise unknown_name("role", role, RANGES)
    low, high = max(low, RANGES[role][0]), min(high, RANGES[role][1])
    if not low < high or at not in (None, 0, 1):
        raise InputError(f"a {role} needs low < high in its range, and at = 0 or 1 if it is given")
    return eqx.field(metadata={"declared": Declaration(role, low, high, at, label)}, **options)


def parameter_fields(module: Any) -> dict[str, Declaration]:
    kind: type = type(module)
    return _fields_of(kind)


@functools.lru_cache(maxsize=256)
def _fields_of(kind: type) -> dict[str, Declaration]:
    """A subclass that restates a field, as to give it a default, keeps its declaration."""
    declared = {
        field.name: field.metadata["declared"]
        for cls in reversed(kind.__mro__)
        if dataclasses.is_dataclass(cls)
        for field in dataclasses.fields(cls)
        if "declared" in field.metadata
    }
    fields = (field for field in dataclasses.fields(kind) if not field.metadata.get("static"))
    return {field.name: declared.get(field.name, Declaration()) for field in fields}


def with_fields(module: Module, **fields: object) -> Module:
    """A copy with these fields changed, and nothing checked."""
    changed = copy.copy(module)
    vars(changed).update(fields)
    return changed


def without_derivatives(tree: Module) -> Module:
    """Like `stop_gradient`, but a constant stays a constant."""
    return jax.tree.map(lambda x: x if isinstance(x, float) else jax.lax.stop_gradient(x), tree)


def named_leaves(tree: Any) -> dict[str, Any]:
    leaves, structure = jax.tree.flatten(tree)
    return dict(zip(_declarations(structure), leaves, strict=True))


def declarations(module: Any) -> dict[str, Declaration]:
    """Each number's declaration, by its dotted name."""
    return _declarations(jax.tree.structure(module))


def meanings(module: Any) -> dict[str, str]:
    """Each parameter's label, or else its role if that says anything."""
    said = {k: own.label or own.role for k, own in declarations(module).items()}
    return {name: words for name, words in said.items() if words != "number"}


def name_at(module: Any, role: str, end: int, prefix: str = "") -> str | None:
    """The parameter that is p ("share") or r ("efficiency") at z = 0 or 1, if there is one."""
    found = (k for k, own in declarations(module).items() if (own.role, own.at) == (role, end))
    return next((name for name in found if name.startswith(prefix)), None)


@functools.lru_cache(maxsize=256)
def _declarations(structure: Any) -> dict[str, Declaration]:
    return dict(_walk(jax.tree.unflatten(structure, range(structure.num_leaves))))


def _walk(module: Any) -> Iterator[tuple[str, Declaration]]:
    # A subclass with a formula of its own may mean something else by the fields that it inherits.
    trusted = getattr(module, "_heights_are_values", True)
    for name, own in parameter_fields(module).items():
        value = getattr(module, name)
        own = own if trusted or own.role != "height" else Declaration()
        if isinstance(value, eqx.Module):
            yield from ((f"{name}.{k}", inner.within(own)) for k, inner in _walk(value))
        elif isinstance(value, tuple):
            ends = {0: 0, len(value) - 1: 1} if own.role == "height" else {}
            yield from ((f"{name}.{i}", own._replace(at=ends.get(i))) for i in range(len(value)))
        else:
            paths = (path for path, _ in jax.tree.leaves_with_path({name: value}))
            yield from ((jax.tree_util.keystr(p, simple=True, separator="."), own) for p in paths)


def constructor_call(module: Any) -> str:
    """A module as the call that would build it."""
    names = (name for name in parameter_fields(module) if not goes_unsaid(module, name))
    arguments = (f"{name}={_show(getattr(module, name))}" for name in names)
    return f"{type(module).__name__}({', '.join(arguments)})"


def _show(value: Any) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_show, value))}]"
    if isinstance(value, float | np.ndarray | jax.Array) and not isinstance(value, jax.core.Tracer):
        return f"{value:.10g}" if np.ndim(value) == 0 else f"<array {np.shape(value)}>"
    return repr(value)
