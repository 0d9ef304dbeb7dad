"""Requirements on numbers. They need no JAX, so that a data file can be checked in a moment."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from qcjax.core.errors import InputError

# A Python or NumPy number, a JAX array or a tracer. The mathematics is written once for them all.
Number: TypeAlias = Any

FRACTION = "between 0 and 1"
MAX_MATES = 200


class Rule(NamedTuple):
    """One requirement on a value. `holds` is a boolean, traced if the value is."""

    name: str
    value: Number
    holds: Any
    expected: str


def fraction(name: str, value: Number) -> Rule:
    return Rule(name, value, (value >= 0) & (value <= 1), FRACTION)


def positive(name: str, value: Number) -> Rule:
    return Rule(name, value, (value > 0) & (value < math.inf), "a finite number above 0")


def finite(name: str, value: Number) -> Rule:
    return Rule(name, value, abs(value) < math.inf, "a finite number")


def mates(n: Number, most: int = MAX_MATES) -> Rule:
    return Rule("n", n, (n >= 1) & (n <= most), f"between 1 and {most}")


def knot_rules(z: Sequence[Number], values: Sequence[Number], prefix: str) -> Iterator[Rule]:
    """For a curve through the points (z, values)."""
    if len(z) != len(values):
        raise InputError(f"Points has {len(z)} entries in z, but {len(values)} in values")
    yield Rule(f"{prefix}z.0", z[0], z[0] == 0, "0: the points start at z = 0")
    for i, (left, right) in enumerate(itertools.pairwise(z), start=1):
        yield Rule(f"{prefix}z.{i}", right, right > left, "above the z before it")
    yield Rule(f"{prefix}z.{len(z) - 1}", z[-1], z[-1] == 1, "1: the points end at z = 1")


def bounds_of(name: str, interval: Any) -> np.ndarray:
    """Unlike a range to search, they may be infinite."""
    ends = known_floats(f"the bounds of {name}", interval)
    if ends.shape != (2,) or not ends[0] < ends[1]:
        raise InputError(f"the bounds of {name} must be (low, high), but are {interval!r}")
    return ends


def broken(name: str, value: float, expected: str, place: str = "") -> InputError:
    hint = " (a fraction, not a percentage)" if expected == FRACTION and 2 < value <= 100 else ""
    return InputError(f"{name} is {value:.15g}{place}, but must be {expected}{hint}")


def require(rule: Rule) -> None:
    """Raise for the first value that breaks the rule."""
    if not np.all(rule.holds):
        values, fine = np.broadcast_arrays(rule.value, rule.holds)
        raise broken(rule.name, values[~fine][0], rule.expected)


def known_floats(name: str, value: Any) -> np.ndarray:
    """A NumPy array of floats. A masked entry becomes NaN, whatever number lies under its mask."""
    if isinstance(value, list | tuple):
        value = [np.nan if item is np.ma.masked else item for item in value]
    try:
        array = np.asarray(value)
        if isinstance(value, np.ma.MaskedArray) and array.dtype.kind in "iufO":
            array = np.where(np.ma.getmaskarray(value), np.nan, array)
        if array.dtype.kind == "O" and all(isinstance(item, int | float) for item in array.flat):
            array = array.astype(float)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "iuf":
        raise InputError(f"{name} must be numeric, but is {value!r}")
    return array.astype(float)
