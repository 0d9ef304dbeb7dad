"""Arithmetic on a handful of scalars, unrolled so that it batches as elementwise work."""

import functools
import operator
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp

from qcjax.core.checks import Number


def total(terms: Iterable[Number]) -> Number:
    """Like `sum`, without the leading `0 +`, which a compiler must keep because of −0."""
    return functools.reduce(operator.add, terms)


def dot(left: Iterable[Number], right: Iterable[Number]) -> Number:
    return total(a * b for a, b in zip(left, right, strict=True))


def choose(condition: Number, if_so: Any, if_not: Any) -> Any:
    """`jnp.where`, for each leaf of two trees."""
    return jax.tree.map(lambda yes, no: jnp.where(condition, yes, no), if_so, if_not)
