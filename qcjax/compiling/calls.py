"""This is the one door to a compilation: `call` takes a function, settings and arguments.

`program` is the same door for those who hold a compiled function themselves.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable, Mapping
from typing import Concatenate, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from qcjax.compiling.cache import Program, cached
from qcjax.compiling.fingerprint import Fingerprint, fingerprint_of_models
from qcjax.compiling.notice import announced
from qcjax.compiling.outline import Outline
from qcjax.compiling.settings import Settings, current_settings, tracing_with
from qcjax.compiling.sizing import padded, sized
from qcjax.compiling.threads import TRACING, MadeOnce
from qcjax.core.checks import is_traced, tracing_users_code
from qcjax.core.derivatives import with_undefined_derivatives
from qcjax.core.result import Result
from qcjax.core.types import Tree
from qcjax.models.base import Model

Function = TypeVar("Function", bound=Callable[..., Tree])
Returned = TypeVar("Returned")

# Where XLA still has its older code generator for the CPU, that takes a third of the time.
OLDER_GENERATOR: dict[str, int | str] = {"xla_cpu_use_fusion_emitters": False}
# A loop that is one function cannot call XLA's library of kernels, and small arrays do not need it.
NO_LIBRARY: dict[str, int | str] = {"xla_cpu_experimental_ynn_fusion_type": ""}


def call(
    function: Callable[Concatenate[Settings, ...], Returned],
    settings: Settings,
    *arguments: Tree,
    code: Fingerprint | None = None,
) -> Returned:
    """Return `function(settings, *arguments)`, compiled once for each structure of its arguments.

    An argument that is a model is sized first. A NaN in a `Result` gets NaN derivatives. The
    program is cached on disk if it is a whole one, and all its code is ours and has a name.

    Args:
        function: The function.
        settings: Its settings.
        *arguments: Pytrees. Their arrays are traced, and all else in them is a constant.
        code: The fingerprint of all the user's code in them. By default, that of their models.
    """
    code = fingerprint_of_models(arguments) if code is None else code
    # Within a larger program nothing is shared, and constants make the arithmetic shorter.
    is_alone = is_outermost(settings, arguments)
    ready = [
        (padded(x, not code) if is_alone else sized(x)) if isinstance(x, Model) else x
        for x in arguments
    ]
    with tracing_users_code():
        # A user's code may close over traced values, so JAX must be left to place it.
        if is_alone and not code and not jax.config.values["jax_disable_jit"]:
            with jax.core.eval_context():
                (run, results), arrays = _program_for(function, settings, ready)
                return results.filled(run(arrays))
        with announced() if is_alone else contextlib.nullcontext():
            result = _traced(function, settings, code, *ready)
    return with_undefined_derivatives(result, arguments if isinstance(result, Result) else ())


def compiled(function: Function) -> Function:
    """Send every call of a function that reads no settings through `call`."""

    @functools.wraps(function)
    def compiled_function(*arguments: Tree) -> Tree:
        return call(_unwrapped, current_settings(), compiled_function, *arguments)

    return cast(Function, compiled_function)


def _unwrapped(settings: Settings, compiled_function: Tree, *arguments: Tree) -> Tree:
    """Call the function within. It is the wrapper that has a name by which the cache knows it."""
    return compiled_function.__wrapped__(*arguments)


def for_many_calls(function: Tree, settings: Settings) -> Callable[[np.ndarray], Tree]:
    """Return a function of one array, which is quicker to call again and again than `call` is.

    `function` is a pytree, such as an `equinox.Partial`, whose models have been sized.
    """
    programs: dict[tuple[int, ...], Program] = {}
    held = jax.device_put(Outline.of(function)[1])

    def run(array: np.ndarray) -> Tree:
        if array.shape not in programs:
            programs[array.shape] = _program_for(_applied, settings, [function, array])[0]
        compiled_function, results = programs[array.shape]
        return results.filled(compiled_function([*held, array]))

    return run


def _applied(settings: Settings, function: Callable[[Array], Tree], array: Array) -> Tree:
    return function(array)


def program(
    function: Callable[..., Tree],
    settings: Settings,
    options: Mapping[str, int | str] | None = None,
    suffix: str = "",
) -> jax.stages.Wrapped:
    """Return a function of arrays under `jax.jit`, which shares its trace with no other."""

    @functools.wraps(function)
    def traced(*arguments: Tree) -> Tree:
        with tracing_with(settings), tracing_users_code():
            return function(*arguments)

    traced.__name__ += suffix
    return jax.jit(traced, compiler_options=dict(options or {}))


def is_outermost(settings: Settings, arguments: Tree) -> bool:
    """Return whether a call with these arguments would be a whole program, and not part of one."""
    return not (settings.is_batch or is_traced(arguments))


@eqx.filter_jit
def _traced(
    function: Callable[..., Tree], settings: Settings, code: Fingerprint, *arguments: Tree
) -> Tree:
    """`code` is here only to be part of the key by which JAX finds the compiled function."""
    with tracing_with(settings):
        return function(settings, *arguments)


def _program_for(
    function: Callable[..., Tree], settings: Settings, arguments: list[Tree]
) -> tuple[Program, list[Array]]:
    """Return the whole program for this call, and the arrays to give it."""
    outline, arrays = Outline.of((function, arguments))
    # Python takes 1, 1.0 and True for one key.
    kinds = tuple(map(type, outline.leaves))
    context = jax.enable_x64.value, jax.default_device.value
    return _whole_program(outline, settings, kinds, *context).value(), arrays


@functools.lru_cache(maxsize=512)
def _whole_program(outline: Outline, settings: Settings, *context: Hashable) -> MadeOnce[Program]:
    """Return a program from arrays to arrays. The `context` is only for the key."""

    def build(suffix: str) -> Program:
        options = _options(settings)
        own = dataclasses.replace(settings, joins_loops=NO_LIBRARY.keys() <= options.keys())
        results = []

        def qcjax(arrays: list[Array]) -> list[Array]:
            function, arguments = outline.filled(arrays)
            returned, arrays = Outline.of(function(own, *arguments))
            results.append(returned)
            return arrays

        with TRACING:
            lowered = program(qcjax, own, options, suffix).lower(outline.shapes())
        return Program(lowered.compile(), *results)

    return MadeOnce(lambda: cached((outline, settings), jax.device_put(0).device, build))


def _options(settings: Settings) -> dict[str, int | str]:
    """Return XLA's options for these settings."""
    if settings.optimisation is None:
        return {}
    options = {"xla_backend_optimization_level": settings.optimisation} | older_generator()
    unwanted = NO_LIBRARY if settings.has_large_arrays else {}
    return {name: value for name, value in options.items() if name not in unwanted}


@functools.cache
def older_generator() -> dict[str, int | str]:
    """Return the options for that generator, or none if XLA does not have it for this device."""
    if jax.default_backend() == "cpu":
        options = OLDER_GENERATOR | NO_LIBRARY
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda x: x, compiler_options=options).lower(np.zeros(())).compile()
            return options
    return {}
