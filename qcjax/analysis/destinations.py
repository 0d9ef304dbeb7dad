"""Which equilibrium of one locus a population heads for, once its fast modes have died away."""

from typing import NamedTuple

import jax.numpy as jnp

from qcjax.analysis.balance import Balance
from qcjax.analysis.mixed import ROOM, Roots
from qcjax.core.checks import Number, rounding_unit


class Destination(NamedTuple):
    """Unless the mutant is lost or fixed, the drones come to rest at `log_odds`."""

    is_lost: Number
    is_fixed: Number
    log_odds: Number
    is_undecided: Number


def destination(balance: Balance, roots: Roots, position: Number) -> Destination:
    """`position` is the log-odds of the mutant drones, which is infinite at a pure state."""
    passed = jnp.sum(roots.found & (roots.log_odds < position))
    rising = (roots.first_sign > 0) == (passed % 2 == 0)
    target = jnp.where(rising, passed, passed - 1)
    lost = (position == -jnp.inf) | ((target < 0) & (position < jnp.inf))
    fixed = ~lost & ((position == jnp.inf) | (target >= jnp.sum(roots.found)))

    stable = roots.are_stable(balance)
    near = abs(roots.log_odds - position) < max(1e-8, 1e3 * rounding_unit())
    target = jnp.clip(target, 0, ROOM - 1)
    undecided = jnp.any(roots.found & ~stable & near) | (~lost & ~fixed & ~stable[target])
    return Destination(lost, fixed, roots.log_odds[target], undecided)
