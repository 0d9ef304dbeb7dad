"""This finds the equilibria at which both alleles are present, and which one a start leads to."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int8

from qcjax.analysis.balance import Balance, balance_of
from qcjax.analysis.roots import Bracket, as_root, refine, sign_changes
from qcjax.compiling.calls import call, is_outermost
from qcjax.compiling.settings import Effort, Settings, current_settings, declare
from qcjax.compiling.sizing import shared_size
from qcjax.core.checks import rounding_unit
from qcjax.core.derivatives import with_undefined_derivatives
from qcjax.core.register import built_in
from qcjax.core.result import Result, first_status, variable
from qcjax.core.status import Status
from qcjax.core.types import Scalar
from qcjax.models.base import Model, require_one_locus
from qcjax.models.response import as_reported

# The most equilibria in a result, and the most dips that are searched for a pair within one cell.
MOST_EQUILIBRIA, HIDDEN_PAIRS = 8, 2


class Equilibria(Result):
    """This is the result of `equilibria`. Its arrays ascend, and are padded with NaN to 8.

    Attributes:
        allele_frequency: The mutant's frequency at each mixed equilibrium.
        mean_p: The mean share of males that are the queen's sons there.
        mean_r: The mean efficiency there.
        gyne_share: If the model gives f, the share of gynes in the whole population's brood.
        stable: Whether each is stable against every small change of the colony frequencies.
        count: How many there are.
        status: A `Status` code. NEUTRAL means that every frequency is an equilibrium.
    """

    allele_frequency: Float[Array, " equilibrium"] = variable("equilibrium")
    mean_p: Float[Array, " equilibrium"] = variable("equilibrium")
    mean_r: Float[Array, " equilibrium"] = variable("equilibrium")
    gyne_share: Float[Array, " equilibrium"] = variable("equilibrium", default=None, kw_only=True)
    stable: Bool[Array, " equilibrium"] = variable("equilibrium")
    count: Int8[Array, ""] = variable()
    status: Int8[Array, ""] = variable(codes=Status)


class Roots(NamedTuple):
    """These are the equilibria as log-odds, padded with 0, and selection's sign below them all."""

    log_odds: Float[Array, " equilibrium"]
    found: Bool[Array, " equilibrium"]
    first_sign: Float[Array, ""]
    status: Int8[Array, ""]

    def are_stable(self, balance: Balance) -> Bool[Array, " equilibrium"]:
        falls = (self.first_sign > 0) == (np.arange(MOST_EQUILIBRIA) % 2 == 0)
        fixed, log_odds = jax.lax.stop_gradient((balance, self.log_odds))
        return self.found & jax.vmap(fixed.is_stable)(log_odds, falls)


@built_in
def equilibria(model: Model) -> Equilibria:
    """Find every equilibrium at which both alleles are present, and whether it is stable.

    This includes pairs that the pure states give no hint of, and equilibria very near a pure
    state. The values are differentiable in the model's parameters.

    Returns:
        An `Equilibria`.

    Raises:
        InputError: If the model has two loci.

    Examples:
        >>> model = qc.QueenControl(n=1, p=0.5, r=1, p_mut=1, r_mut=0.866, dominance="dominant")
        >>> mixed = qc.equilibria(model)
        >>> print(mixed.count, f"{mixed.allele_frequency[0]:.3f}", mixed.stable[0])
        1 0.299 True
    """
    require_one_locus(model, "equilibria")
    declare(Effort.SUMS_OVER_MATES)
    settings = current_settings()
    balance = balance_of(model, shared_size(model) if is_outermost(settings, model) else None)
    found = as_reported(model, call(_equilibria, settings, balance))
    return with_undefined_derivatives(found, model)


# Compiled apart from the model's tables, so that all models of one size share it.
def _equilibria(settings: Settings, balance: Balance) -> Equilibria:
    roots = find_roots(balance, settings.burst)
    states = jax.vmap(balance.state)(roots.log_odds)
    return Equilibria(
        **{name: jnp.where(roots.found, v, jnp.nan) for name, v in states._asdict().items()},
        stable=roots.are_stable(balance),
        count=jnp.sum(roots.found, dtype=jnp.int8),
        status=roots.status,
    )


@jax.jit(static_argnums=1)  # Traced once for all the verbs that use it.
def find_roots(balance: Balance, burst: int) -> Roots:
    fixed = jax.lax.stop_gradient(balance)
    xs, values = _sample(fixed, burst)
    brackets, count = sign_changes(xs, values, MOST_EQUILIBRIA)
    roots, statuses = jax.vmap(lambda b: refine(lambda x: fixed.selection(x).value, b, burst))(
        brackets
    )
    found = jnp.arange(MOST_EQUILIBRIA) < count
    # Selection is continuous, so a JUMP only means that rounding set a floor to its size.
    failed = found & (statuses != Status.OK.value) & (statuses != Status.JUMP.value)
    status = first_status(
        (~balance.valid, Status.INVALID_INPUT),
        (jnp.any(jnp.isnan(values)), Status.NOT_FINITE),
        (jnp.all(values == 0), Status.NEUTRAL),
        (count > MOST_EQUILIBRIA, Status.TOO_MANY_EQUILIBRIA),
        (jnp.any(failed), Status.NOT_CONVERGED),
    )
    found &= status == Status.OK.value
    first_sign = jnp.sign(values[jnp.argmax(values != 0)])
    roots = as_root(_selection_at, jnp.where(found, roots, 0.0), (balance, found))
    return Roots(roots, found, first_sign, status)


def _selection_at(log_odds: Array, balance_and_found: tuple[Balance, Array]) -> Array:
    balance, found = balance_and_found
    return jnp.where(found, jax.vmap(balance.selection)(log_odds).value, log_odds)


def _sample(balance: Balance, burst: int) -> tuple[Float[Array, " x"], Float[Array, " x"]]:
    """Return selection on a grid, and at each turning point that could hide two roots in a cell."""
    # Log-odds of the drones' share: steps of 0.03 in the share at the middle, out to 7e-13.
    grid = jnp.asarray(28 * np.sinh(np.linspace(-3, 3, 129)) / np.sinh(3))
    margins, slopes = jax.vmap(balance.selection_and_derivative)(grid)
    values = margins.resolved()

    side = jnp.sign(values[:-1] + values[1:])
    dips = (side * slopes[:-1] < 0) & (side * slopes[1:] > 0) & (values[:-1] * values[1:] >= 0)
    reach = jnp.diff(grid) * (abs(slopes[:-1]) + abs(slopes[1:]))
    closeness = jnp.where(dips, reach / abs(values[:-1] + values[1:]), 0.0)
    closeness, cells = jax.lax.top_k(closeness, HIDDEN_PAIRS)
    low = jnp.where(closeness > 0.25, grid[cells], jnp.nan)

    def turning_point(bracket: Bracket) -> Scalar:
        x, _ = refine(
            lambda x: balance.selection_and_derivative(x)[1], bracket, burst, newton=False
        )
        return jnp.where(jnp.isnan(x), grid[0], x)

    turns = jax.vmap(turning_point)(Bracket(low, grid[cells + 1], slopes[cells], slopes[cells + 1]))
    at_turns = jax.vmap(balance.selection)(turns).resolved()
    return jax.lax.sort_key_val(jnp.concatenate([grid, turns]), jnp.concatenate([values, at_turns]))


class Destination(NamedTuple):
    """Unless the mutant is lost or fixed, the drones come to rest at `log_odds`."""

    is_lost: Bool[Array, ""]
    is_fixed: Bool[Array, ""]
    log_odds: Float[Array, ""]
    is_undecided: Bool[Array, ""]


def destination(balance: Balance, roots: Roots, position: Float[Array, ""]) -> Destination:
    """Return where a population heads, once its fast modes have died away.

    `position` is the log-odds of its mutant drones, which is infinite at a pure state.
    """
    passed = jnp.sum(roots.found & (roots.log_odds < position))
    rising = (roots.first_sign > 0) == (passed % 2 == 0)
    target = jnp.where(rising, passed, passed - 1)
    lost = (position == -jnp.inf) | ((target < 0) & (position < jnp.inf))
    fixed = ~lost & ((position == jnp.inf) | (target >= jnp.sum(roots.found)))

    stable = roots.are_stable(balance)
    near = abs(roots.log_odds - position) < max(1e-8, 1e3 * rounding_unit())
    target = jnp.clip(target, 0, MOST_EQUILIBRIA - 1)
    undecided = jnp.any(roots.found & ~stable & near) | (~lost & ~fixed & ~stable[target])
    return Destination(lost, fixed, roots.log_odds[target], undecided)
