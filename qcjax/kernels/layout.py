"""These operations change no value. They say how XLA is to lay out a batch of large tables.

`vmap` puts a batch's points on the first axis of an array. A processor can work on several points
at once only if they lie side by side, on the last.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float


def points_last(array: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return the array, with the points of any batch on its last axis."""
    return _POINTS_LAST.bind(array)


def entries(matrix: Float[Array, "row column"]) -> list[Float[Array, ""]]:
    """Return the entries, row by row. A CPU computes them in one kernel, and parts them in one."""
    return _ENTRIES.bind(matrix)


def _batch_last(arrays: Sequence[Array], axes: Sequence[int]) -> tuple[Array, int]:
    return points_last(jnp.moveaxis(arrays[0], axes[0], -1)), arrays[0].ndim - 1


def _batch_entries(arrays: Sequence[Array], axes: Sequence[int]) -> tuple[list[Array], list[int]]:
    matrices, axis = _batch_last(arrays, axes)
    parts = entries(matrices)
    return parts, [axis - 2] * len(parts)


def _unstacked(matrix: Array) -> list[Array]:
    return [*jax.lax.collapse(matrix, 0, 2)]


def _stacked(parts: Sequence[Array], matrix: Array) -> list[Array]:
    return [jnp.stack([*map(ad.instantiate_zeros, parts)]).reshape(matrix.aval.shape)]


def _from_one_kernel(arrays: Sequence[Array]) -> list[Array]:
    """Return the arrays as the results of a reduction, into which XLA fuses what computes them."""
    twice = [jnp.broadcast_to(array, (2, *array.shape)) for array in arrays]
    blanks = [array.dtype.type(np.nan) for array in arrays]
    return jax.lax.reduce(twice, blanks, lambda _, element: element, (0,))


def _in_two_kernels(matrix: Array) -> list[Array]:
    # In halves, because a kernel that has several results is never fused into the next.
    vector = jax.lax.collapse(matrix, 0, 2)
    half, is_odd = -(-len(vector) // 2), len(vector) % 2
    first, last = _from_one_kernel([vector[:half], vector[-half:]])
    return _from_one_kernel([*first, *last[is_odd:]])


_POINTS_LAST = Primitive("points_last")
_POINTS_LAST.def_impl(lambda array: array)
_POINTS_LAST.def_abstract_eval(lambda array: array)
mlir.register_lowering(_POINTS_LAST, lambda context, array: [array])
ad.deflinear(_POINTS_LAST, lambda cotangent: [points_last(cotangent)])
batching.primitive_batchers[_POINTS_LAST] = _batch_last

_ENTRIES = Primitive("entries")
_ENTRIES.multiple_results = True
_ENTRIES.def_impl(_unstacked)
_ENTRIES.def_abstract_eval(lambda x: [x.update(shape=x.shape[2:])] * (x.shape[0] * x.shape[1]))
mlir.register_lowering(_ENTRIES, mlir.lower_fun(_unstacked))
mlir.register_lowering(_ENTRIES, mlir.lower_fun(_in_two_kernels), platform="cpu")
ad.deflinear2(_ENTRIES, _stacked)
batching.primitive_batchers[_ENTRIES] = _batch_entries
