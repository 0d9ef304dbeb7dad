"""Where a population ends up, without integrating all the way there.

A short integration lets the fast modes die away. From then on the population moves along one line,
and the equilibria on that line say where it stops.
"""

from enum import IntEnum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int8

from qcjax.analysis.balance import RestingState, balance_of
from qcjax.analysis.destinations import destination
from qcjax.analysis.mixed import ROOM, find_roots
from qcjax.analysis.roots import Bracket, implicit_root, refine
from qcjax.analysis.thresholds import Threshold, finished_threshold
from qcjax.core.checks import Number
from qcjax.core.effort import Effort, declare
from qcjax.core.parameters import without_derivatives
from qcjax.core.result import Result, first_status, nan_unless, variable
from qcjax.core.status import Status
from qcjax.dynamics.arguments import Start, read_start
from qcjax.dynamics.integration import Request, integrate
from qcjax.dynamics.trajectory import DEFAULT_START
from qcjax.models.base import Model, require_one_locus
from qcjax.models.sizing import compiled

# The fast modes fall by a factor of e or more in a generation or two, so this leaves only rounding.
SETTLING_GENERATIONS = 40.0
SETTLING_TOLERANCE = 1e-10

# How far, in log-odds, a critical start is sought from its unstable equilibrium. Settling moves
# the odds by a factor of the order of the efficiencies' ratio, and this allows for 1e5.
CRITICAL_REACH = 12.0


class Ending(IntEnum):
    """What becomes of the mutant allele in the long run. With UNKNOWN, the status says why."""

    UNKNOWN = -1
    LOST = 0
    MIXED = 1
    FIXED = 2


class Outcome(Result):
    """The result of `outcome`: the state that the population tends to.

    Attributes:
        allele_frequency: The mutant's final frequency.
        mean_p: The final mean share of males that are the queen's sons.
        mean_r: The final mean efficiency.
        ending: An `Ending` code.
        status: A `Status` code. UNDECIDED means a start on the edge between two endings, or one
            that leads to no stable equilibrium.
    """

    allele_frequency: Float[Array, ""] = variable()
    mean_p: Float[Array, ""] = variable()
    mean_r: Float[Array, ""] = variable()
    ending: Int8[Array, ""] = variable(codes=Ending)
    status: Int8[Array, ""] = variable(codes=Status)


def outcome(model: Model, start: Any = DEFAULT_START) -> Outcome:
    """Find the state that the population tends to, however long it takes to get there.

    Args:
        model: The model.
        start: The mutant's frequency, or the frequencies of colony types, as in `simulate`.

    Returns:
        An `Outcome`.
    """
    require_one_locus(model, "outcome")
    declare(Effort.SUMS_OVER_MATES)
    return _outcome(model, read_start(start, model.n, model._genetics.loci))


def critical_start(model: Model) -> Threshold:
    """Find the starting frequency, under random mating, above which the ending is a higher one.

    It is close to the unstable equilibrium's frequency, but not equal: a randomly mated population
    is not yet in balance. The value is differentiable in the model's parameters.

    Returns:
        A `Threshold`, with the status NO_ROOT if every mixed start ends alike.
    """
    require_one_locus(model, "critical_start")
    declare(Effort.SUMS_OVER_MATES)
    return _critical_start(model)


@compiled
def _outcome(model: Model, start: Start) -> Outcome:
    balance = balance_of(model)
    roots = find_roots(balance)
    resident, mutant, settled = _settle(*without_derivatives((model, start)))
    lost, fixed, log_odds, undecided = destination(
        balance, roots, jnp.log(mutant) - jnp.log(resident)
    )
    status = first_status(
        (settled != Status.OK.value, settled),
        (roots.status != Status.OK.value, roots.status),
        (undecided, Status.UNDECIDED),
    )
    good = status == Status.OK.value

    def choose(if_lost: Number, if_mixed: Number, if_fixed: Number) -> Number:
        return jnp.where(lost, if_lost, jnp.where(fixed, if_fixed, if_mixed))

    pure = [RestingState(float(i), side.p, side.r) for i, side in enumerate(balance.residents)]
    state = jax.tree.map(choose, pure[0], balance.state(log_odds), pure[1])
    ending = choose(Ending.LOST.value, Ending.MIXED.value, Ending.FIXED.value)
    return Outcome(
        **{name: nan_unless(good, value) for name, value in state._asdict().items()},
        ending=jnp.where(good, ending, Ending.UNKNOWN.value).astype(jnp.int8),
        status=status,
    )


@compiled
def _critical_start(model: Model) -> Threshold:
    roots = find_roots(balance_of(model))
    repelling = roots.found & ((roots.first_sign < 0) == (jnp.arange(ROOM) % 2 == 0))
    divide = roots.log_odds[jnp.argmax(repelling)]

    def side(start_log_odds: Number) -> Number:
        """From −1, for a population that settles far below the divide, to 1 for far above."""
        resident, mutant, status = _settle(model, jax.nn.sigmoid(start_log_odds))
        above, below = mutant * jax.nn.sigmoid(-divide), resident * jax.nn.sigmoid(divide)
        return nan_unless(status == Status.OK.value, (above - below) / (above + below))

    def search() -> tuple[Number, jax.Array]:
        centre = jnp.where(jnp.any(repelling), divide, jnp.nan)
        bracket = Bracket(centre - CRITICAL_REACH, centre + CRITICAL_REACH, -1.0, 1.0)
        return refine(side, bracket, newton=False)

    root, searched = implicit_root(side, search)
    status = first_status(
        (roots.status != Status.OK.value, roots.status),
        (~jnp.any(repelling), Status.NO_ROOT),
        (searched != Status.OK.value, Status.NOT_CONVERGED),
        (jnp.sum(repelling) > 1, Status.SEVERAL_ROOTS),
    )
    return finished_threshold(jax.nn.sigmoid(root), status)


def _settle(model: Model, start: Start) -> tuple[Number, Number, jax.Array]:
    """The resident and the mutant drones once the fast modes have gone, and a status."""
    path = integrate(Request(model, np.array([SETTLING_GENERATIONS]), start, SETTLING_TOLERANCE))
    return path.drones[0, 0], path.drones[0, 1], path.status
