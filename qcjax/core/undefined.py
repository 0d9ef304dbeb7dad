"""A value that is NaN has a derivative that is NaN.

`jnp.where` would give it a derivative of 0. A product with NaN would spoil the gradient of every
valid entry beside it, since 0 · NaN is NaN. What is needed maps 0 to 0, and all else to NaN.
"""

import functools
import math
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

Tree = TypeVar("Tree")


def with_undefined_slopes(results: Tree, inputs: object) -> Tree:
    """The results, in which each NaN has the derivative NaN by every input that is traced."""
    traced = [x for x in jax.tree.leaves(inputs) if _is_float(x) and isinstance(x, jax.core.Tracer)]
    if not traced:
        return results
    return _all_marked(results, traced)


@jax.jit
def _all_marked(results: Tree, inputs: list[jax.Array]) -> Tree:
    return jax.tree.map(lambda x: _marked(x, inputs) if _is_float(x) else x, results)


def _is_float(value: object) -> bool:
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jnp.floating)


@jax.custom_jvp
def _marked(value: jax.Array, inputs: list[jax.Array]) -> jax.Array:
    return value


@functools.partial(_marked.defjvp, symbolic_zeros=True)
def _marked_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    (value, inputs), (slope, changes) = primals, tangents
    missing = jnp.isnan(value)
    slope = jnp.where(missing, 0.0, 0.0 if isinstance(slope, SymbolicZero) else slope)
    # Irrational weights, so that changes in two inputs do not cancel.
    varied = [x for x in changes if not isinstance(x, SymbolicZero)]
    change = sum(math.log(i + 2) * jnp.sum(x).astype(value.dtype) for i, x in enumerate(varied))
    # Anything but 0 overflows, and infinity less infinity is NaN. Unlike a test for 0, this is
    # linear, so it can be transposed for reverse mode.
    huge = jnp.where(missing, jnp.finfo(value.dtype).max, 0.0).astype(value.dtype)
    first, second = (change * huge * huge * huge for _ in range(2))
    return _marked(value, inputs), slope + (first - second)
