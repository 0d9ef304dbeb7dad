"""Dotted names for the numbers inside a model or a curve."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np


def named_leaves(tree: Any) -> dict[str, Any]:
    leaves, structure = jax.tree.flatten(tree)
    return dict(zip(_names(structure), leaves, strict=True))


@functools.lru_cache(maxsize=256)
def _names(structure: Any) -> list[str]:
    example = jax.tree.unflatten(structure, range(structure.num_leaves))
    paths = (path for path, _ in jax.tree.leaves_with_path(example))
    return [jax.tree_util.keystr(path, simple=True, separator=".") for path in paths]


def parameter_fields(module: Any) -> list[str]:
    return [f.name for f in dataclasses.fields(module) if not f.metadata.get("static")]


def constructor_call(module: Any) -> str:
    """A module as the call that would build it."""
    arguments = (f"{name}={_show(getattr(module, name))}" for name in parameter_fields(module))
    return f"{type(module).__name__}({', '.join(arguments)})"


def _show(value: Any) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_show, value))}]"
    if isinstance(value, float | np.ndarray | jax.Array) and not isinstance(value, jax.core.Tracer):
        return f"{value:.10g}" if np.ndim(value) == 0 else f"<array {np.shape(value)}>"
    return repr(value)
