"""A loop of unknown length is differentiated by one forward pass for each parameter that varies.

Such passes need no memory of the path, and serve `grad` as well as `jacfwd`, to any order.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from qcjax.compiling.calls import call
from qcjax.compiling.settings import BIG_BATCH, Engine, Settings
from qcjax.core.checks import is_traced
from qcjax.core.derivatives import chain_rule
from qcjax.core.types import Tree

Stage = Callable[[Settings, Tree], Tree]


class Stages(NamedTuple):
    """These compute `solve(prepare(pad(inputs)))`. The last two compile apart, as do derivatives.

    Attributes:
        adjoint: Is given the settings, what was prepared, and how many numbers vary. It may return
            a `solve` whose derivatives all come from one pass.
    """

    pad: Stage
    prepare: Stage
    solve: Stage
    adjoint: Callable[[Settings, Tree, int], Stage | None] | None = None

    def __call__(self, settings: Settings, inputs: Tree) -> Tree:
        prepared = call(self.prepare, settings, self.pad(settings, inputs))
        return call(self.solve, settings, prepared)


def by_forward_passes(stages: Stages, settings: Settings, inputs: Tree) -> Tree:
    """Return `stages(settings, inputs)`, which a big `vmap` gives to the fast kernels."""
    arrays, rest = eqx.partition(inputs, eqx.is_array)
    # Under `jit`, JAX fails if `vmap` hands a NumPy array straight to a `custom_jvp`.
    arrays = jax.tree.map(lambda x: jnp.copy(x) if is_traced(x) else x, arrays)
    return _passes(stages, settings, rest, arrays)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _passes(stages: Stages, settings: Settings, rest: Tree, arrays: Tree) -> Tree:
    def run(settings: Settings, arrays: Tree) -> Tree:
        return stages(settings, eqx.combine(arrays, rest))

    if settings.is_batch or not is_traced(arrays):
        return run(settings, arrays)
    batchable = jax.custom_batching.custom_vmap(lambda arrays: run(settings, arrays))

    @batchable.def_vmap
    def in_a_batch(size: int, batched: list[Tree], arrays: Tree) -> tuple[Tree, Tree]:
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, batched)
        kernels = dataclasses.replace(settings, engine=Engine.kernels_for(jax.default_backend()))
        chosen = functools.partial(run, kernels if size >= BIG_BATCH else settings)
        results = jax.vmap(chosen, tuple(axes), axis_size=size)(arrays)
        return results, jax.tree.map(lambda _: True, results)

    return batchable(arrays)


@functools.partial(_passes.defjvp, symbolic_zeros=True)
def _passes_jvp(
    stages: Stages, settings: Settings, rest: Tree, primals: Tree, tangents: Tree
) -> tuple[Tree, Tree]:
    varied = jax.tree.map(lambda change: not isinstance(change, SymbolicZero), tangents[0])
    paths = tuple(_dotted(path) for path, flag in jax.tree.leaves_with_path(varied) if flag)
    prepare = eqx.Partial(_prepare_jacobian, stages.prepare, paths)
    differentiated = Stages(stages.pad, prepare, eqx.Partial(_solve_jacobian, stages))
    settings = dataclasses.replace(settings, varied=settings.varied + paths)
    values, jacobian = _passes(differentiated, settings, rest, primals[0])
    changes = _chain(eqx.filter(tangents[0], varied), jacobian)

    def tangent(value: Array, change: Array | None) -> Array | np.ndarray:
        return np.zeros(value.shape, jax.dtypes.float0) if change is None else change

    return values, jax.tree.map(tangent, values, changes)


def _dotted(path: jax.tree_util.KeyPath) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _prepare_jacobian(
    prepare: Stage, paths: tuple[str, ...], settings: Settings, inputs: Tree
) -> tuple[Tree, Tree]:
    is_varied = jax.tree.map_with_path(lambda path, _: _dotted(path) in paths, inputs)
    varied, fixed = eqx.partition(inputs, is_varied)
    point, unravel = ravel_pytree(varied)

    def floats(point: Float[Array, " varied"]) -> tuple[Tree, Tree]:
        prepared = prepare(settings, eqx.combine(unravel(point), fixed))
        return eqx.filter(prepared, eqx.is_inexact_array), prepared

    return eqx.filter_jacfwd(floats, has_aux=True)(point)[::-1]


def _solve_jacobian(
    stages: Stages, settings: Settings, differentiated: tuple[Tree, Tree]
) -> tuple[Tree, Tree]:
    prepared, jacobian = differentiated
    rows = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), jacobian)
    count = len(jax.tree.leaves(rows)[0])
    all_at_once = stages.adjoint and stages.adjoint(settings, prepared, count)
    solve = functools.partial(all_at_once or stages.solve, settings)

    def one_pass(row: Tree) -> tuple[Tree, Tree]:
        values, changes = eqx.filter_jvp(solve, (prepared,), (row,))
        floats = eqx.filter(values, eqx.is_inexact_array)
        return values, eqx.combine(changes, jax.tree.map(jnp.zeros_like, floats))

    values, rows = jax.vmap(one_pass)(rows) if all_at_once else jax.lax.map(one_pass, rows)
    return jax.tree.map(lambda copies: copies[0], values), rows


@jax.jit
def _chain(changes: Tree, jacobian: Tree) -> Tree:
    return jax.tree.map(lambda rows: chain_rule(rows, ravel_pytree(changes)[0]), jacobian)
