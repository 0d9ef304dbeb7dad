"""Compile single calls quickly."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from qcjax.core.cache import keep_compiled_code
from qcjax.core.checks import is_traced
from qcjax.core.effort import batch_engine
from qcjax.core.fingerprint import holds_users_code
from qcjax.core.notice import announce_long_compilations

Returned = TypeVar("Returned")

keep_compiled_code()
announce_long_compilations()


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
        return _jitted(optimise)(function, *arguments)


def is_within_a_program(arguments: object) -> bool:
    return batch_engine.value is not None or is_traced(arguments)


@functools.cache
def _jitted(optimise: int | None) -> Callable[..., Any]:
    def qcjax(function: Callable[..., Returned], *arguments: object) -> Returned:
        return function(*arguments)

    if optimise is None:
        return eqx.filter_jit(qcjax)
    options: dict[str, object] = {"xla_backend_optimization_level": optimise}
    # Where XLA still has its older code generator, that takes a third of the time.
    older = options | {"xla_cpu_use_fusion_emitters": False}
    with contextlib.suppress(jax.errors.JaxRuntimeError):
        jax.jit(lambda x: x, compiler_options=older).lower(np.zeros(())).compile()
        options = older
    return eqx.filter_jit(qcjax, compiler_options=options)  # type: ignore[call-overload]
