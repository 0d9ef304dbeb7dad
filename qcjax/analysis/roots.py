"""Roots of a scalar function: find sign changes on a grid, then close in on each."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from qcjax.core.algebra import choose
from qcjax.core.checks import Number, rounding_unit
from qcjax.core.effort import burst
from qcjax.core.loops import in_bursts
from qcjax.core.result import first_status
from qcjax.core.status import Status

# At worst every second step halves the bracket, and 60 halvings exhaust a float.
MAX_ITERATIONS = 120

Function = Callable[[Number], Number]


class Bracket(NamedTuple):
    low: Number
    high: Number
    value_low: Number
    value_high: Number


def sign_changes(xs: jax.Array, values: jax.Array, room: int) -> tuple[Bracket, jax.Array]:
    """The first `room` brackets, padded with NaN, and how many there are. Skips 0 and NaN."""

    def visit(carry: Any, sample: tuple[Number, Number]) -> tuple[Any, None]:
        (last_x, last_value), brackets, count = carry
        x, value = sample
        changes = jnp.sign(value) * jnp.sign(last_value) < 0
        slot = changes & (jnp.arange(room) == count)
        found = Bracket(last_x, x, last_value, value)
        brackets = choose(slot, found, brackets)
        signed = abs(value) > 0
        last = jnp.where(signed, x, last_x), jnp.where(signed, value, last_value)
        return (last, brackets, jnp.where(changes, count + 1, count)), None

    nothing = Bracket(*[jnp.full(room, jnp.nan)] * 4)
    first: Any = ((xs[0], values[0]), nothing, 0)
    (_, brackets, count), _ = jax.lax.scan(visit, first, (xs[1:], values[1:]))
    return brackets, count


class _Search(NamedTuple):
    x: Number
    low: Number
    high: Number
    last_move: Number
    value: Number
    done: Number


def refine(function: Function, bracket: Bracket, newton: bool = True) -> tuple[Number, jax.Array]:
    """The root in a bracket, and a status. A bracket of NaN gives NaN at no cost.

    A Newton step is taken if it stays inside and is under half the step before; else the bracket
    is halved. Without `newton` it always is, which spares compiling the function's derivative.
    """
    unit, width = rounding_unit(), bracket.high - bracket.low
    small_value = unit**0.4 * jnp.maximum(abs(bracket.value_low), abs(bracket.value_high))

    def iterate(carry: tuple[_Search, int]) -> tuple[_Search, int]:
        search, iteration = carry
        x = search.x
        value, slope = jax.jvp(function, (x,), (jnp.ones_like(x),)) if newton else (function(x), 0)
        root_is_above = jnp.sign(value) == jnp.sign(bracket.value_low)
        low, high = (
            jnp.where(root_is_above, x, search.low),
            jnp.where(root_is_above, search.high, x),
        )

        proposal = jnp.where(value == 0, x, x - value / slope)
        move, scale = abs(proposal - x), abs(x) + 1e-3 * width
        trusted = (proposal >= low) & (proposal <= high) & (2 * move <= search.last_move)
        # Newton's error is the square of its step, so this stops at full precision.
        converged = (move <= unit**0.6 * scale) & (abs(value) <= small_value)
        following = jnp.where(trusted | converged, jnp.clip(proposal, low, high), (low + high) / 2)
        done = converged | (high - low <= 4 * unit * scale) | jnp.isnan(value)
        updated = _Search(following, low, high, abs(following - x), value, done)
        kept = choose(search.done, search, updated)
        return kept, iteration + 1

    secant = bracket.low + width * bracket.value_low / (bracket.value_low - bracket.value_high)
    x = jnp.where(jnp.isfinite(secant), secant, bracket.low + width / 2)
    first = _Search(x, bracket.low, bracket.high, 2 * width, 0 * width, ~(width > 0))
    search, _ = in_bursts(
        burst(), lambda carry: ~carry[0].done & (carry[1] < MAX_ITERATIONS), iterate, (first, 0)
    )
    return search.x, first_status(
        (jnp.isnan(search.value), Status.NOT_FINITE),
        (~search.done, Status.NOT_CONVERGED),
        (~(abs(search.value) <= small_value) | jnp.isinf(small_value), Status.JUMP),
    )


def implicit_root(
    function: Function, search: Callable[[], tuple[Number, jax.Array]]
) -> tuple[Number, jax.Array]:
    """The (root, status) that `search` finds, with derivatives by the implicit function theorem."""

    def solve(_: Function, guess: Number) -> tuple[Number, Number]:
        root, status = search()
        return root, status.astype(float)

    def divide(linear: Function, change: Number) -> Number:
        return change / linear(jnp.ones_like(change))

    root, status = jax.lax.custom_root(function, jnp.zeros(()), solve, divide, has_aux=True)
    return root, status.astype(jnp.int8)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def as_root(function: Callable[[Number, Any], Number], root: Number, parameters: Any) -> Number:
    """The root of an elementwise `function(x, parameters)`, with dx = −df / (∂f/∂x).

    Unlike `implicit_root`, it traces the function only if a derivative is asked for.
    """
    return root


@as_root.defjvp
def _as_root_jvp(function: Any, primals: tuple, tangents: tuple) -> tuple[Number, Number]:
    root, parameters = as_root(function, *primals), primals[1]
    _, slope = jax.jvp(lambda x: function(x, parameters), (root,), (jnp.ones_like(root),))
    _, change = jax.jvp(functools.partial(function, root), primals[1:], tangents[1:])
    return root, -change / slope
