"""Derivatives of a loop of unknown length, by one forward pass for each parameter that is varied.

They need no memory of the path, and serve `grad` as well as `jacfwd`, to any order.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from qcjax.core.compiling import call

Stage = Callable[[Any], Any]


def by_forward_passes(prepare: Stage, solve: Stage, inputs: Any) -> Any:
    """`solve(prepare(inputs))`. The two compile apart, and so do their derivatives."""
    arrays, rest = eqx.partition(inputs, eqx.is_array)
    return _passes(prepare, solve, rest, arrays)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _passes(prepare: Stage, solve: Stage, rest: Any, arrays: Any) -> Any:
    return call(solve, call(prepare, eqx.combine(arrays, rest)))


@functools.partial(_passes.defjvp, symbolic_zeros=True)
def _passes_jvp(prepare: Stage, solve: Stage, rest: Any, primals: tuple, tangents: tuple) -> Any:
    varied = jax.tree.map(lambda change: not isinstance(change, SymbolicZero), tangents[0])
    which = tuple(jax.tree.leaves(varied))
    stages = eqx.Partial(_prepare_slopes, prepare, which), eqx.Partial(_solve_slopes, solve)
    values, slopes = _passes(*stages, rest, primals[0])
    changes = _chain(eqx.filter(tangents[0], varied), slopes)

    def tangent(value: jax.Array, change: jax.Array | None) -> Any:
        dtype = value.dtype if eqx.is_inexact_array(value) else jax.dtypes.float0
        return np.zeros(value.shape, dtype) if change is None else change

    return values, jax.tree.map(tangent, values, changes)


def _prepare_slopes(prepare: Stage, which: tuple[bool, ...], inputs: Any) -> Any:
    arrays, rest = eqx.partition(inputs, eqx.is_array)
    varied, fixed = eqx.partition(arrays, jax.tree.unflatten(jax.tree.structure(arrays), which))
    point, unravel = ravel_pytree(varied)

    def floats(point: jax.Array) -> tuple[Any, Any]:
        prepared = prepare(eqx.combine(unravel(point), fixed, rest))
        return eqx.filter(prepared, eqx.is_inexact_array), prepared

    return eqx.filter_jacfwd(floats, has_aux=True)(point)[::-1]


def _solve_slopes(solve: Stage, prepared_and_slopes: tuple[Any, Any]) -> Any:
    prepared, slopes = prepared_and_slopes
    slopes = jax.tree.map(lambda slope: jnp.moveaxis(slope, -1, 0), slopes)
    values, slopes = jax.lax.map(lambda row: eqx.filter_jvp(solve, (prepared,), (row,)), slopes)
    return jax.tree.map(lambda copies: copies[0], values), slopes


@jax.jit
def _chain(changes: Any, slopes: Any) -> Any:
    return jax.tree.map(lambda slope: jnp.tensordot(ravel_pytree(changes)[0], slope, 1), slopes)
