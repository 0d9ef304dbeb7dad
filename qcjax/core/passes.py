"""Derivatives of a loop of unknown length, by one forward pass for each parameter that is varied.

They need no memory of the path, and serve `grad` as well as `jacfwd`, to any order.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jax.tree_util import keystr

from qcjax.core.checks import is_traced
from qcjax.core.compiling import call
from qcjax.core.effort import batch_engine, fast_when_big

Stage = Callable[[Any], Any]


class Stages(NamedTuple):
    """`solve(prepare(pad(inputs)))`. The last two compile apart, and so do their derivatives.

    `adjoint` is given what was prepared, the paths of the inputs that are varied, and how many
    numbers those hold. It may return a `solve` whose derivatives all come from one pass.
    """

    pad: Stage
    prepare: Stage
    solve: Stage
    adjoint: Callable[[Any, frozenset[str], int], Stage | None] | None = None

    def __call__(self, inputs: Any) -> Any:
        return call(self.solve, call(self.prepare, self.pad(inputs)))


def by_forward_passes(stages: Stages, inputs: Any) -> Any:
    arrays, rest = eqx.partition(inputs, eqx.is_array)
    # Under `jit`, JAX fails if `vmap` hands a NumPy array straight to a `custom_jvp`.
    arrays = jax.tree.map(lambda x: jnp.copy(x) if is_traced(x) else x, arrays)
    return _passes(stages, rest, arrays)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _passes(stages: Stages, rest: Any, arrays: Any) -> Any:
    def run(arrays: Any) -> Any:
        return stages(eqx.combine(arrays, rest))

    return (
        run(arrays) if batch_engine.value or not is_traced(arrays) else fast_when_big(run)(arrays)
    )


@functools.partial(_passes.defjvp, symbolic_zeros=True)
def _passes_jvp(stages: Stages, rest: Any, primals: tuple, tangents: tuple) -> Any:
    varied = jax.tree.map(lambda change: not isinstance(change, SymbolicZero), tangents[0])
    paths = frozenset(keystr(path) for path, flag in jax.tree.leaves_with_path(varied) if flag)
    prepare = eqx.Partial(_prepare_slopes, stages.prepare, paths)
    with_slopes = Stages(stages.pad, prepare, eqx.Partial(_solve_slopes, stages, paths))
    values, slopes = _passes(with_slopes, rest, primals[0])
    changes = _chain(eqx.filter(tangents[0], varied), slopes)

    def tangent(value: jax.Array, change: jax.Array | None) -> Any:
        return np.zeros(value.shape, jax.dtypes.float0) if change is None else change

    return values, jax.tree.map(tangent, values, changes)


def _prepare_slopes(prepare: Stage, paths: frozenset[str], inputs: Any) -> Any:
    is_varied = jax.tree.map_with_path(lambda path, _: keystr(path) in paths, inputs)
    varied, fixed = eqx.partition(inputs, is_varied)
    point, unravel = ravel_pytree(varied)

    def floats(point: jax.Array) -> tuple[Any, Any]:
        prepared = prepare(eqx.combine(unravel(point), fixed))
        return eqx.filter(prepared, eqx.is_inexact_array), prepared

    return eqx.filter_jacfwd(floats, has_aux=True)(point)[::-1]


def _solve_slopes(
    stages: Stages, paths: frozenset[str], prepared_and_slopes: tuple[Any, Any]
) -> Any:
    prepared, slopes = prepared_and_slopes
    slopes = jax.tree.map(lambda slope: jnp.moveaxis(slope, -1, 0), slopes)
    count = len(jax.tree.leaves(slopes)[0])
    all_at_once = stages.adjoint and stages.adjoint(prepared, paths, count)

    def one_pass(row: Any) -> tuple[Any, Any]:
        values, slopes = eqx.filter_jvp(all_at_once or stages.solve, (prepared,), (row,))
        floats = eqx.filter(values, eqx.is_inexact_array)
        return values, eqx.combine(slopes, jax.tree.map(jnp.zeros_like, floats))

    values, slopes = jax.vmap(one_pass)(slopes) if all_at_once else jax.lax.map(one_pass, slopes)
    return jax.tree.map(lambda copies: copies[0], values), slopes


@jax.jit
def _chain(changes: Any, slopes: Any) -> Any:
    return jax.tree.map(lambda slope: jnp.tensordot(ravel_pytree(changes)[0], slope, 1), slopes)
