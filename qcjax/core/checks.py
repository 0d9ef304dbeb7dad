"""Input checks that raise when a value is known, and become a status when it is traced.

They import JAX only for a traced value, so that a config is checked without waiting for it.
"""

import contextlib
import functools
import operator
import sys
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from qcjax.core.errors import InputError
from qcjax.core.rules import Number as Number
from qcjax.core.rules import Rule as Rule
from qcjax.core.rules import finite as finite
from qcjax.core.rules import fraction as fraction
from qcjax.core.rules import known_floats, require
from qcjax.core.rules import positive as positive


def is_traced(value: Any) -> bool:
    if "jax" not in sys.modules:
        return False
    import jax

    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def enforce(rules: Iterable[Rule]) -> None:
    """Raise for the first broken rule whose value is known."""
    for rule in rules:
        if rule.holds is not True and rule.holds is not np.True_ and not is_traced(rule[1:3]):
            require(rule)


def all_hold(rules: Iterable[Rule]) -> Number:
    """Whether every rule holds, as a value that can be traced."""
    import jax.numpy as jnp

    return functools.reduce(operator.and_, (jnp.all(rule.holds) for rule in rules), jnp.array(True))


def as_floats(name: str, value: Any) -> Any:
    """An array of floats: NumPy if the values are known, JAX if any is traced."""
    if is_traced(value):
        import jax.numpy as jnp

        return jnp.asarray(value, dtype=float)
    return known_floats(name, value)


def as_number(name: str, value: Any) -> Number:
    array = as_floats(name, value)
    if array.ndim:
        raise InputError(
            f"{name} must be one number, but has shape {array.shape}; "
            "to try many values, use qcjax.sweep or jax.vmap"
        )
    return array[()]


def as_vector(name: str, value: Any, shortest: int = 1) -> Any:
    array = as_floats(name, value)
    if array.ndim != 1 or len(array) < shortest:
        raise InputError(f"{name} must be a list of {shortest} or more numbers, but is {value!r}")
    return array


def as_count(name: str, value: Any, least: int = 1) -> int:
    """A whole number that fixes a shape or a loop's length, and so cannot be traced."""
    number = as_number(name, value)
    if is_traced(number):
        raise InputError(f"{name} must be a fixed whole number; it cannot be swept or traced")
    if not (number >= least and float(number).is_integer()):
        raise InputError(f"{name} is {value!r}, but must be a whole number, {least} or more")
    return int(number)


def as_interval(name: str, value: Any) -> tuple[Number, Number]:
    ends = as_floats(name, value)
    if ends.shape != (2,):
        raise InputError(f"{name} must be two numbers, (low, high), but is {value!r}")
    enforce(interval_rules(name, ends[0], ends[1]))
    return ends[0], ends[1]


def interval_rules(name: str, low: Number, high: Number) -> list[Rule]:
    return [
        finite(f"the low end of {name}", low),
        finite(f"the high end of {name}", high),
        Rule(f"the high end of {name}", high, high > low, "above its low end"),
    ]


@contextlib.contextmanager
def tracing_users_code() -> Iterator[None]:
    """Turn JAX's complaints about code that it cannot trace into advice."""
    import jax

    try:
        yield
    except jax.errors.JAXTypeError as error:
        raise InputError(
            "your own function or curve must work under jax.jit: use jax.numpy and jnp.where in "
            f"place of NumPy, math, float() and if. JAX says: {str(error).splitlines()[0]}"
        ) from error


def rounding_unit() -> float:
    """The relative spacing of floats at the precision that JAX is now working in."""
    is_single = "jax" in sys.modules and not sys.modules["jax"].config.jax_enable_x64
    return float(np.finfo(np.float32 if is_single else np.float64).eps)
