"""Compile single calls quickly."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import primal_dtype_to_tangent_dtype
from jax.flatten_util import ravel_pytree

from qcjax.core.cache import keep_compiled_code
from qcjax.core.checks import is_traced
from qcjax.core.effort import CPU_ENGINE, batch_engine
from qcjax.core.fingerprint import holds_users_code
from qcjax.core.garbage import collection_paused
from qcjax.core.notice import announce_long_compilations

Returned = TypeVar("Returned")

# Where XLA still has its older code generator for the CPU, that takes a third of the time. It
# cannot call the library of matrix kernels, which our arrays are too small to gain from.
OLDER_GENERATOR = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_experimental_ynn_fusion_type": ""}
# Whether `as_one_function` may act: with that generator, or on a loop written for `one_by_one`.
_joins_loops = jax.make_user_context(default_value=False)
_least_level = contextvars.ContextVar("least_level", default=0)

keep_compiled_code()
announce_long_compilations()


@collection_paused()
def call(
    function: Callable[..., Returned], *arguments: object, optimise: int | None = 0
) -> Returned:
    """`function(*arguments)`, compiled once for each structure of its arguments.

    One model is solved in milliseconds, so by default its machine code is not optimised. With
    `optimise=None` XLA does its utmost.
    """
    # Only an outermost program takes options, and users' code may close over traced values.
    if optimise is None or is_within_a_program(arguments) or holds_users_code(arguments):
        return _jitted(None)(function, *arguments)
    with jax.core.eval_context():
        return _jitted(max(optimise, _least_level.get()))(function, *arguments)


@contextlib.contextmanager
def optimising(level: int) -> Iterator[None]:
    """Within this, `call` optimises at least so far."""
    token = _least_level.set(level)
    try:
        yield
    finally:
        _least_level.reset(token)


def is_within_a_program(arguments: object) -> bool:
    return batch_engine.value is not None or is_traced(arguments)


def as_one_function(loop: Callable[..., Returned], *arguments: object) -> Returned:
    """`loop(*arguments)`. Within `call` or `one_by_one`, XLA makes it one function.

    On small arrays that compiles and runs sooner than a kernel for each operation. It must hold
    only our own plain arithmetic, and close over no array.
    """
    if not _joins_loops.value:
        return loop(*arguments)
    # As one vector, because XLA can abort the process if the function ignores an argument.
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    vector, unravel = ravel_pytree(arrays)
    results = jax.jit(lambda vector: loop(*eqx.combine(unravel(vector), rest)))(vector)
    return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")


def one_by_one(function: Callable[..., Returned], *arguments: object) -> Returned:
    """`function(*arguments)`. On a CPU, `vmap` takes its points in turn.

    None then waits for the slowest, and each one's arrays stay in the processor's nearest cache.
    A loop that it passes to `as_one_function` must hold no product of two matrices, which XLA
    could give to a library that one function cannot call.
    """
    if batch_engine.value != CPU_ENGINE and jax.default_backend() != "cpu":
        return function(*arguments)
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    return _in_turn(lambda arrays: function(*eqx.combine(arrays, rest)), arrays)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _in_turn(function: Callable[[Any], Any], arrays: Any) -> Any:
    @jax.custom_batching.custom_vmap
    def alone(arrays: Any) -> Any:
        with _joins_loops(True):
            return function(arrays)

    @alone.def_vmap
    def in_a_batch(size: int, batched: list, arrays: Any) -> tuple[Any, Any]:
        own, shared = eqx.partition(arrays, batched[0])
        results = jax.lax.map(lambda own: alone(eqx.combine(own, shared)), own)
        return results, jax.tree.map(lambda _: True, results)

    return alone(arrays)


@_in_turn.defjvp
def _in_turn_jvp(function: Callable[[Any], Any], primals: tuple, tangents: tuple) -> Any:
    """Each point's derivative is taken in its turn. That serves forward mode only."""
    pair = primals, eqx.filter(tangents, eqx.is_inexact_array)
    values, slopes = _in_turn(lambda pair: eqx.filter_jvp(function, *pair), pair)
    zeros = jax.tree.map(
        lambda x: np.zeros(x.shape, primal_dtype_to_tangent_dtype(x.dtype)), values
    )
    return values, eqx.combine(eqx.filter(slopes, eqx.is_inexact_array), zeros)


@functools.cache
def _jitted(optimise: int | None) -> Callable[..., Any]:
    options: dict[str, object] = {"xla_backend_optimization_level": optimise}
    is_older = optimise is not None and _takes(options | OLDER_GENERATOR)

    def qcjax(function: Callable[..., Returned], *arguments: object) -> Returned:
        with _joins_loops(is_older or _joins_loops.value):
            return function(*arguments)

    options |= OLDER_GENERATOR if is_older else {}
    return eqx.filter_jit(qcjax, compiler_options=None if optimise is None else options)  # type: ignore[call-overload]


def _takes(options: dict[str, object]) -> bool:
    with contextlib.suppress(jax.errors.JaxRuntimeError):
        jax.jit(lambda x: x, compiler_options=options).lower(np.zeros(())).compile()
        return jax.default_backend() == "cpu"
    return False
