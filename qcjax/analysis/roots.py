"""Roots of a scalar function are found as sign changes on a grid, and then closed in on."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Int8

from qcjax.compiling.loops import in_bursts
from qcjax.core.algebra import tree_where
from qcjax.core.checks import rounding_unit
from qcjax.core.result import first_status
from qcjax.core.status import Status
from qcjax.core.types import Floats, Scalar, Tree

# At worst every second step halves the bracket, and 60 halvings exhaust a float.
MAX_ITERATIONS = 120

Function = Callable[[Scalar], Floats]
Root = tuple[Float[Array, ""], Int8[Array, ""]]


class Bracket(NamedTuple):
    """A bracket is an interval, or several, with a function's values at the ends."""

    low: Float[Array, "*brackets"]
    high: Float[Array, "*brackets"]
    value_low: Float[Array, "*brackets"]
    value_high: Float[Array, "*brackets"]


def sign_changes(
    xs: Float[Array, " sample"], values: Float[Array, " sample"], most: int
) -> tuple[Bracket, Int[Array, ""]]:
    """Return the first brackets, padded with NaN, and their number. 0 and NaN are skipped."""

    def visit(carry: Tree, sample: tuple[Array, Array]) -> tuple[Tree, None]:
        (last_x, last_value), brackets, count = carry
        x, value = sample
        changes = jnp.sign(value) * jnp.sign(last_value) < 0
        slot = changes & (jnp.arange(most) == count)
        found = Bracket(last_x, x, last_value, value)
        brackets = tree_where(slot, found, brackets)
        signed = abs(value) > 0
        last = jnp.where(signed, x, last_x), jnp.where(signed, value, last_value)
        return (last, brackets, jnp.where(changes, count + 1, count)), None

    nothing = Bracket(*[jnp.full(most, jnp.nan)] * 4)
    first: Tree = ((xs[0], values[0]), nothing, 0)
    (_, brackets, count), _ = jax.lax.scan(visit, first, (xs[1:], values[1:]))
    return brackets, count


class _Search(NamedTuple):
    x: Float[Array, ""]
    low: Float[Array, ""]
    high: Float[Array, ""]
    last_move: Float[Array, ""]
    value: Float[Array, ""]
    done: Bool[Array, ""]


def refine(function: Function, bracket: Bracket, burst: int, newton: bool = True) -> Root:
    """Return the root in a bracket, and a status. A bracket of NaN gives NaN at no cost.

    A Newton step is taken if it stays inside and is under half the step before; else the bracket
    is halved. Without `newton` it always is, which spares compiling the function's derivative.
    optimistix has each method alone, but not this guard, no test for a jump, and no bursts.
    """
    unit, width = rounding_unit(), bracket.high - bracket.low
    small_value = unit**0.4 * jnp.maximum(abs(bracket.value_low), abs(bracket.value_high))

    def iterate(carry: tuple[_Search, int]) -> tuple[_Search, int]:
        search, iteration = carry
        x = search.x
        value, rise = jax.jvp(function, (x,), (jnp.ones_like(x),)) if newton else (function(x), 0)
        root_is_above = jnp.sign(value) == jnp.sign(bracket.value_low)
        low, high = tree_where(root_is_above, (x, search.high), (search.low, x))

        proposal = jnp.where(value == 0, x, x - value / rise)
        move, scale = abs(proposal - x), abs(x) + 1e-3 * width
        trusted = (proposal >= low) & (proposal <= high) & (2 * move <= search.last_move)
        # Newton's error is the square of its step, so this stops at full precision.
        converged = (move <= unit**0.6 * scale) & (abs(value) <= small_value)
        following = jnp.where(trusted | converged, jnp.clip(proposal, low, high), (low + high) / 2)
        done = converged | (high - low <= 4 * unit * scale) | jnp.isnan(value)
        updated = _Search(following, low, high, abs(following - x), value, done)
        kept = tree_where(search.done, search, updated)
        return kept, iteration + 1

    secant = bracket.low + width * bracket.value_low / (bracket.value_low - bracket.value_high)
    x = jnp.where(jnp.isfinite(secant), secant, bracket.low + width / 2)
    first = _Search(x, bracket.low, bracket.high, 2 * width, 0 * width, ~(width > 0))
    search, _ = in_bursts(
        burst, lambda carry: ~carry[0].done & (carry[1] < MAX_ITERATIONS), iterate, (first, 0)
    )
    return search.x, first_status(
        (jnp.isnan(search.value), Status.NOT_FINITE),
        (~search.done, Status.NOT_CONVERGED),
        (~(abs(search.value) <= small_value) | jnp.isinf(small_value), Status.JUMP),
    )


def implicit_root(function: Function, search: Callable[[], tuple[Array, ...]]) -> tuple[Array, ...]:
    """Return the root that `search` finds and any codes after it, such as a status.

    The root has derivatives by the implicit function theorem.
    """

    def solve(_: Function, guess: Scalar) -> tuple[Scalar, list[Array]]:
        root, *codes = search()
        return root, [code.astype(float) for code in codes]

    def divide(linear: Function, change: Scalar) -> Floats:
        return change / linear(jnp.ones_like(change))

    root, codes = jax.lax.custom_root(function, jnp.zeros(()), solve, divide, has_aux=True)
    return root, *(code.astype(jnp.int8) for code in codes)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def as_root(
    function: Callable[[Array, Tree], Array], root: Float[Array, " root"], parameters: Tree
) -> Float[Array, " root"]:
    """Return the root of an elementwise `function(x, parameters)`, with dx = −df / (∂f/∂x).

    Unlike `implicit_root`, it traces the function only if a derivative is asked for.
    """
    return root


@as_root.defjvp
def _as_root_jvp(
    function: Callable[[Array, Tree], Array], primals: Tree, tangents: Tree
) -> tuple[Array, Array]:
    root, parameters = as_root(function, *primals), primals[1]
    _, by_root = jax.jvp(lambda x: function(x, parameters), (root,), (jnp.ones_like(root),))
    _, change = jax.jvp(functools.partial(function, root), primals[1:], tangents[1:])
    return root, -change / by_root
