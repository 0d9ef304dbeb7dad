"""A condition for loops of unknown length that batches cheaply."""

from typing import Any

import jax
import jax.numpy as jnp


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
