"""Input checks that raise when a value is known, and become a status when it is traced."""

import contextlib
import functools
import math
import operator
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from qcjax.core.errors import InputError

# A Python or NumPy number, a JAX array or a tracer. The mathematics is written once for them all.
Number: TypeAlias = Any


FRACTION = "between 0 and 1"


class Rule(NamedTuple):
    """One requirement on a value. `holds` is a boolean, traced if the value is."""

    name: str
    value: Number
    holds: Any
    expected: str


def is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def fraction(name: str, value: Number) -> Rule:
    return Rule(name, value, (value >= 0) & (value <= 1), FRACTION)


def positive(name: str, value: Number) -> Rule:
    return Rule(name, value, (value > 0) & (value < math.inf), "a finite number above 0")


def finite(name: str, value: Number) -> Rule:
    return Rule(name, value, abs(value) < math.inf, "a finite number")


def enforce(rules: Iterable[Rule]) -> None:
    """Raise for the first broken rule whose value is known."""
    for name, value, holds, expected in rules:
        if holds is True or holds is np.True_ or is_traced((value, holds)) or np.all(holds):
            continue
        values, fine = np.broadcast_arrays(value, holds)
        raise broken(name, values[~fine][0], expected)


def broken(name: str, value: float, expected: str, place: str = "") -> InputError:
    hint = " (a fraction, not a percentage)" if expected == FRACTION and 2 < value <= 100 else ""
    return InputError(f"{name} is {value:.15g}{place}, but must be {expected}{hint}")


def all_hold(rules: Iterable[Rule]) -> jax.Array:
    """Whether every rule holds, as a value that can be traced."""
    return functools.reduce(operator.and_, (jnp.all(rule.holds) for rule in rules), jnp.array(True))


def as_floats(name: str, value: Any) -> Any:
    """An array of floats: NumPy if the values are known, JAX if any is traced."""
    if is_traced(value):
        return jnp.asarray(value, dtype=float)
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O" and all(isinstance(item, int | float) for item in array.flat):
            array = array.astype(float)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "iuf":
        raise InputError(f"{name} must be numeric, but is {value!r}")
    return array.astype(float)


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
    try:
        yield
    except jax.errors.JAXTypeError as error:
        raise InputError(
            "your own function or curve must work under jax.jit: use jax.numpy and jnp.where in "
            f"place of NumPy, math, float() and if. JAX says: {str(error).splitlines()[0]}"
        ) from error


def rounding_unit() -> float:
    """The relative spacing of floats at the precision that JAX is now working in."""
    return float(jnp.finfo(jnp.result_type(float)).eps)
