"""Loops of unknown length that batch cheaply, and that `grad` can pass through."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from qcjax.core.fusion import fuse


@jax.custom_batching.custom_vmap
def in_any_lane(flag: jax.Array) -> jax.Array:
    """Whether the flag is set anywhere in the batch.

    As a loop's condition, it spares `vmap` from masking every carried value at every step. The
    body must then leave a finished lane as it is.
    """
    return flag


@in_any_lane.def_vmap
def _in_any_lane_batched(size: int, batched: list[bool], flags: jax.Array) -> tuple[Any, bool]:
    return in_any_lane(jnp.any(flags)), False


class March(NamedTuple):
    """A loop that steps towards each of a series of stops in turn. All its values are floats.

    Attributes:
        begin: parameters -> (constants, stops, carry), with the stops stacked on a first axis.
        step: (constants, stop, carry) -> carry. It leaves a carry that has arrived as it is.
        under_way: (constants, stop, carry) -> whether another step is needed.
    """

    begin: Callable[[Any], tuple[Any, Any, Any]]
    step: Callable[[Any, Any, Any], Any]
    under_way: Callable[[Any, Any, Any], jax.Array]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def march(loop: March, parameters: Any) -> Any:
    """The carry at each stop.

    Derivatives march alongside it, one for each parameter that is being varied. So they need no
    memory of the path, and serve `grad` as well as `jacfwd`.
    """
    constants, stops, first = loop.begin(parameters)

    def reach(carry: Any, stop: Any) -> tuple[Any, Any]:
        carry = jax.lax.while_loop(
            lambda carry: in_any_lane(loop.under_way(constants, stop, carry)),
            lambda carry: _fused(loop.step, (constants, stop, carry)),
            carry,
        )
        return carry, carry

    return jax.lax.scan(reach, first, stops)[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _fused(step: Callable[..., Any], arguments: tuple) -> Any:
    """`grad` strips `march` of its own rule, so a second derivative arrives here instead."""
    return fuse(step, *arguments)


@_fused.defjvp
def _fused_jvp(step: Callable[..., Any], primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    # Two calls, because a batch of tangents would make everything in their kernel a batch.
    slope = _fused(lambda *pair: jax.jvp(step, *pair)[1], (primals[0], tangents[0]))
    return _fused(step, primals[0]), slope


def _march_jvp(loop: March, primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    leaves, structure = jax.tree.flatten(primals[0])
    changes = jax.tree.leaves(tangents[0], is_leaf=lambda leaf: isinstance(leaf, SymbolicZero))
    varied = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
    change, unravel = ravel_pytree([changes[i] for i in varied])

    def begin(extended: tuple[list, jax.Array]) -> Any:
        leaves, direction = extended

        def begin_from(values: list) -> Any:
            updated = dict(enumerate(leaves)) | dict(zip(varied, values, strict=True))
            return loop.begin(jax.tree.unflatten(structure, updated.values()))

        start, slopes = jax.jvp(begin_from, ([leaves[i] for i in varied],), (unravel(direction),))
        return tuple(zip(start, slopes, strict=True))

    def step(*pairs: tuple) -> tuple:
        values, slopes = zip(*pairs, strict=True)
        return jax.jvp(loop.step, values, slopes)

    def under_way(*pairs: tuple) -> jax.Array:
        return loop.under_way(*(value for value, _ in pairs))

    with_slope = March(begin, step, under_way)
    carries, slopes = jax.lax.map(
        lambda row: march(with_slope, (leaves, row)), jnp.eye(len(change))
    )
    return (
        jax.tree.map(lambda copies: copies[0], carries),
        jax.tree.map(lambda slope: jnp.tensordot(change, slope, axes=1), slopes),
    )


march.defjvp(_march_jvp, symbolic_zeros=True)
