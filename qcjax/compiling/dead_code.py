"""Work whose results nobody reads is dropped here, before it has cost any time to compile."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir, partial_eval
from jaxtyping import Array

from qcjax.compiling.settings import Settings, current_settings, tracing_with
from qcjax.core.types import Tree

Returned = TypeVar("Returned")


def without_dead_code(function: Callable[[], Returned]) -> Returned:
    """Return `function()`, of which the trace around it gets only what those results need."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()
    jaxpr, _ = partial_eval.dce_jaxpr(traced.jaxpr, [True] * len(traced.out_avals))
    results = jax.core.eval_jaxpr(jaxpr, traced.consts)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


@dataclasses.dataclass(frozen=True)
class _OnLeaves:
    """This is a function of some constants and a tree, as one from and to lists of arrays."""

    function: Callable[..., Tree]
    constants: tuple[object, ...]
    structure: Tree
    settings: Settings

    def __call__(self, *leaves: Array) -> list[Array]:
        arguments = jax.tree.unflatten(self.structure, leaves)
        with tracing_with(self.settings):
            return jax.tree.leaves(self.function(*self.constants, *arguments))


def deferred(function: Callable[..., Tree], constants: tuple, arguments: tuple, like: Tree) -> Tree:
    """Return `function(*constants, *arguments)`, which has the shapes and types of `like`.

    The function is traced only once it is batched, differentiated or compiled. So within
    `without_dead_code`, it never is unless its results are read.
    """
    (leaves, structure), (results, tree) = map(jax.tree.flatten, (arguments, like))
    kinds = tuple(jax.typeof(result).update(weak_type=False) for result in results)
    call = _OnLeaves(function, constants, structure, current_settings())
    return jax.tree.unflatten(tree, _DEFERRED.bind(*leaves, call=call, kinds=kinds))


def _run(*leaves: Array, call: _OnLeaves, kinds: Tree) -> list[Array]:
    return call(*leaves)


def _batched(leaves: Sequence[Array], axes: Sequence[int], call: _OnLeaves, kinds: Tree) -> Tree:
    return jax.vmap(call, tuple(axes))(*leaves), [0] * len(kinds)


def _jvp(leaves: Sequence[Array], tangents: Sequence[Array], **parameters: Tree) -> Tree:
    changes = tuple(map(ad.instantiate_zeros, tangents))
    return jax.jvp(functools.partial(_run, **parameters), tuple(leaves), changes)


_DEFERRED = Primitive("deferred")
_DEFERRED.multiple_results = True
_DEFERRED.def_impl(_run)
_DEFERRED.def_abstract_eval(lambda *leaves, call, kinds: kinds)
mlir.register_lowering(_DEFERRED, mlir.lower_fun(_run))
batching.primitive_batchers[_DEFERRED] = _batched
ad.primitive_jvps[_DEFERRED] = _jvp
