"""Loops of unknown length that batch cheaply."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

Carry = TypeVar("Carry")


def in_bursts(
    burst: int, goes_on: Callable[[Carry], Any], step: Callable[[Carry], Carry], first: Carry
) -> Carry:
    """Step while any lane goes on, looking only after each `burst` of steps.

    A GPU runs a loop of known length without waiting for its host.
    """

    def steps(carry: Carry) -> Carry:
        return jax.lax.fori_loop(0, burst, lambda _, carry: step(carry), carry)

    body = step if burst == 1 else steps
    return jax.lax.while_loop(lambda carry: in_any_lane(goes_on(carry)), body, first)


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
