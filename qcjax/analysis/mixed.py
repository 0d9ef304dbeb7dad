"""Equilibria at which both alleles are present."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int8

from qcjax.analysis.balance import Balance, balance_of
from qcjax.analysis.roots import Bracket, as_root, refine, sign_changes
from qcjax.core.checks import Number
from qcjax.core.compiling import call
from qcjax.core.effort import Effort, declare
from qcjax.core.result import Result, first_status, variable
from qcjax.core.status import Status
from qcjax.core.undefined import with_undefined_slopes
from qcjax.models.base import Model, require_one_locus

# The most equilibria in a result, and the most dips that are searched for a pair within one cell.
ROOM, HIDDEN_PAIRS = 8, 2

# Log-odds of the drones' share: steps of 0.03 in the share at the middle, out to 7e-13 at the ends.
GRID = 28 * np.sinh(np.linspace(-3, 3, 129)) / np.sinh(3)


class Equilibria(Result):
    """The result of `equilibria`: arrays of length 8, in ascending order and padded with NaN.

    Attributes:
        allele_frequency: The mutant's frequency at each mixed equilibrium.
        mean_p: The mean share of males that are the queen's sons there.
        mean_r: The mean efficiency there.
        stable: Whether each is stable against every small change of the colony frequencies.
        count: How many there are.
        status: A `Status` code. NEUTRAL means that every frequency is an equilibrium.
    """

    allele_frequency: Float[Array, " equilibrium"] = variable("equilibrium")
    mean_p: Float[Array, " equilibrium"] = variable("equilibrium")
    mean_r: Float[Array, " equilibrium"] = variable("equilibrium")
    stable: Bool[Array, " equilibrium"] = variable("equilibrium")
    count: Int8[Array, ""] = variable()
    status: Int8[Array, ""] = variable(codes=Status)


class Roots(NamedTuple):
    """The equilibria as log-odds, padded with 0, and the sign of selection below them all."""

    log_odds: jax.Array
    found: jax.Array
    first_sign: jax.Array
    status: jax.Array

    def are_stable(self, balance: Balance) -> Bool[Array, " equilibrium"]:
        falls = (self.first_sign > 0) == (np.arange(ROOM) % 2 == 0)
        fixed, log_odds = jax.lax.stop_gradient((balance, self.log_odds))
        return self.found & jax.vmap(fixed.is_stable)(log_odds, falls)


def equilibria(model: Model) -> Equilibria:
    """Find every equilibrium at which both alleles are present, and whether it is stable.

    This includes pairs that the pure states give no hint of, and equilibria very near a pure
    state. The values are differentiable in the model's parameters.

    Returns:
        An `Equilibria`.
    """
    require_one_locus(model, "equilibria")
    declare(Effort.SUMS_OVER_MATES)
    return with_undefined_slopes(call(_equilibria, balance_of(model)), model)


# Compiled apart from the model's tables, so that all models of one size share it.
def _equilibria(balance: Balance) -> Equilibria:
    roots = find_roots(balance)
    states = jax.vmap(balance.state)(roots.log_odds)
    return Equilibria(
        **{name: jnp.where(roots.found, v, jnp.nan) for name, v in states._asdict().items()},
        stable=roots.are_stable(balance),
        count=jnp.sum(roots.found, dtype=jnp.int8),
        status=roots.status,
    )


@jax.jit
def find_roots(balance: Balance) -> Roots:
    fixed = jax.lax.stop_gradient(balance)
    xs, values = _sample(fixed)
    brackets, count = sign_changes(xs, values, ROOM)
    roots, statuses = jax.vmap(lambda b: refine(lambda x: fixed.selection(x).value, b))(brackets)
    found = jnp.arange(ROOM) < count
    # Selection is continuous, so a JUMP only means that rounding set a floor to its size.
    failed = found & (statuses != Status.OK.value) & (statuses != Status.JUMP.value)
    status = first_status(
        (~balance.valid, Status.INVALID_INPUT),
        (jnp.any(jnp.isnan(values)), Status.NOT_FINITE),
        (jnp.all(values == 0), Status.NEUTRAL),
        (count > ROOM, Status.TOO_MANY_EQUILIBRIA),
        (jnp.any(failed), Status.NOT_CONVERGED),
    )
    found &= status == Status.OK.value
    first_sign = jnp.sign(values[jnp.argmax(values != 0)])
    roots = as_root(_selection_at, jnp.where(found, roots, 0.0), (balance, found))
    return Roots(roots, found, first_sign, status)


def _selection_at(log_odds: Array, balance_and_found: tuple[Balance, Array]) -> Array:
    balance, found = balance_and_found
    return jnp.where(found, jax.vmap(balance.selection)(log_odds).value, log_odds)


def _sample(balance: Balance) -> tuple[jax.Array, jax.Array]:
    """Selection on the grid, and at each turning point that could hide two roots in a cell."""
    grid = jnp.asarray(GRID)
    margins, slopes = jax.vmap(balance.selection_and_slope)(grid)
    values = margins.resolved()

    side = jnp.sign(values[:-1] + values[1:])
    dips = (side * slopes[:-1] < 0) & (side * slopes[1:] > 0) & (values[:-1] * values[1:] >= 0)
    reach = jnp.diff(grid) * (abs(slopes[:-1]) + abs(slopes[1:]))
    closeness = jnp.where(dips, reach / abs(values[:-1] + values[1:]), 0.0)
    closeness, cells = jax.lax.top_k(closeness, HIDDEN_PAIRS)
    low = jnp.where(closeness > 0.25, grid[cells], jnp.nan)

    def turning_point(bracket: Bracket) -> Number:
        x, _ = refine(lambda x: balance.selection_and_slope(x)[1], bracket, newton=False)
        return jnp.where(jnp.isnan(x), grid[0], x)

    turns = jax.vmap(turning_point)(Bracket(low, grid[cells + 1], slopes[cells], slopes[cells + 1]))
    at_turns = jax.vmap(balance.selection)(turns).resolved()
    return jax.lax.sort_key_val(jnp.concatenate([grid, turns]), jnp.concatenate([values, at_turns]))
