"""This finds where a population ends up, without integrating all the way there.

A short integration lets the fast modes die away. From then on the population moves along one line,
and the equilibria on that line say where it stops.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int8

from qcjax.analysis.balance import RestingState, balance_of
from qcjax.analysis.endings import Ending
from qcjax.analysis.integration import integrate
from qcjax.analysis.mixed import MOST_EQUILIBRIA, destination, find_roots
from qcjax.analysis.roots import Bracket, Root, implicit_root, refine
from qcjax.analysis.thresholds import Threshold, finished_threshold
from qcjax.compiling.calls import call
from qcjax.compiling.settings import Effort, Settings, current_settings, declare
from qcjax.core.parameters import without_derivatives
from qcjax.core.register import built_in
from qcjax.core.result import Result, first_status, nan_unless, variable
from qcjax.core.status import Status
from qcjax.core.types import Floats, Scalar
from qcjax.dynamics.arguments import DEFAULT_START, GivenStart, Simulation, Start, read_start
from qcjax.models.base import Model, require_one_locus
from qcjax.models.response import as_reported

# The fast modes fall by a factor of e or more in a generation or two, so this leaves only rounding.
SETTLING_GENERATIONS = 40.0
SETTLING_TOLERANCE = 1e-10

# How far, in log-odds, a critical start is sought from its unstable equilibrium. Settling moves
# the odds by a factor of the order of the efficiencies' ratio, and this allows for 1e5.
CRITICAL_REACH = 12.0


class Outcome(Result):
    """This is the result of `outcome`: the state that the population tends to.

    Attributes:
        allele_frequency: The mutant's final frequency.
        mean_p: The final mean share of males that are the queen's sons.
        mean_r: The final mean efficiency.
        gyne_share: If the model gives f, the share of gynes in the whole population's brood.
        ending: An `Ending` code.
        status: A `Status` code. UNDECIDED means a start on the edge between two endings, or one
            that leads to no stable equilibrium.
    """

    allele_frequency: Float[Array, ""] = variable()
    mean_p: Float[Array, ""] = variable()
    mean_r: Float[Array, ""] = variable()
    gyne_share: Float[Array, ""] = variable(default=None, kw_only=True)
    ending: Int8[Array, ""] = variable(codes=Ending)
    status: Int8[Array, ""] = variable(codes=Status)


@built_in
def outcome(model: Model, start: GivenStart = DEFAULT_START) -> Outcome:
    """Find the state that the population tends to, however long it takes to get there.

    Args:
        model: The model.
        start: The mutant's frequency, or the frequencies of colony types, as in `simulate`.

    Returns:
        An `Outcome`.

    Raises:
        InputError: If the model has two loci, or `start` is no frequency.

    Examples:
        >>> model = qc.QueenControl(n=1, p=0.5, r=1, p_mut=1, r_mut=0.866, dominance="dominant")
        >>> print(f"{qc.outcome(model, start=0.01).allele_frequency:.3f}")
        0.299
    """
    require_one_locus(model, "outcome")
    declare(Effort.SUMS_OVER_MATES, Effort.TIME_STEPS, Effort.ROOT_SEARCH)
    return as_reported(model, call(_outcome, current_settings(), model, read_start(start, model)))


@built_in
def critical_start(model: Model) -> Threshold:
    """Find the starting frequency, under random mating, above which the ending is a higher one.

    It is close to the unstable equilibrium's frequency, but not equal: a randomly mated population
    is not yet in balance. The value is differentiable in the model's parameters.

    Returns:
        A `Threshold`, with the status NO_ROOT if every mixed start ends alike.

    Raises:
        InputError: If the model has two loci.

    Examples:
        >>> from qcjax.curves import Linear
        >>> model = qc.WorkerSterility(n=2, p_z=Linear(0.2, 1), r_z=Linear(1, 1.5), dominance=0)
        >>> bistable = model.replace({"r_z.end": 1.39})
        >>> print(f"{qc.critical_start(bistable).value:.3f}")
        0.383
    """
    require_one_locus(model, "critical_start")
    declare(Effort.SUMS_OVER_MATES, Effort.TIME_STEPS, Effort.ROOT_SEARCH)
    return call(_critical_start, current_settings(), model)


def _outcome(settings: Settings, model: Model, start: Start) -> Outcome:
    balance = balance_of(model)
    roots = find_roots(balance, settings.burst)
    resident, mutant, settled = _settle(settings, *without_derivatives((model, start)))
    lost, fixed, log_odds, undecided = destination(
        balance, roots, jnp.log(mutant) - jnp.log(resident)
    )
    status = first_status(
        (settled != Status.OK.value, settled),
        (roots.status != Status.OK.value, roots.status),
        (undecided, Status.UNDECIDED),
    )
    good = status == Status.OK.value

    def choose(if_lost: Floats, if_mixed: Floats, if_fixed: Floats) -> Array:
        return jnp.where(lost, if_lost, jnp.where(fixed, if_fixed, if_mixed))

    pure = [
        RestingState.of(1.0 * i, c.p, c.gynes, c.drones) for i, c in enumerate(balance.residents)
    ]
    state = jax.tree.map(choose, pure[0], balance.state(log_odds), pure[1])
    ending = choose(Ending.LOST.value, Ending.MIXED.value, Ending.FIXED.value)
    return Outcome(
        **{name: nan_unless(good, value) for name, value in state._asdict().items()},
        ending=jnp.where(good, ending, Ending.UNKNOWN.value).astype(jnp.int8),
        status=status,
    )


def _critical_start(settings: Settings, model: Model) -> Threshold:
    roots = find_roots(balance_of(model), settings.burst)
    repelling = roots.found & ((roots.first_sign < 0) == (jnp.arange(MOST_EQUILIBRIA) % 2 == 0))
    divide = roots.log_odds[jnp.argmax(repelling)]

    def side(start_log_odds: Scalar) -> Scalar:
        """Return from −1, for a population that settles far below the divide, to 1 far above."""
        resident, mutant, status = _settle(settings, model, jax.nn.sigmoid(start_log_odds))
        above, below = mutant * jax.nn.sigmoid(-divide), resident * jax.nn.sigmoid(divide)
        return nan_unless(status == Status.OK.value, (above - below) / (above + below))

    def search() -> Root:
        centre = jnp.where(jnp.any(repelling), divide, jnp.nan)
        sides = jnp.array([-1.0, 1.0])
        bracket = Bracket(*(centre + CRITICAL_REACH * sides), *sides)
        return refine(side, bracket, settings.burst, newton=False)

    root, searched = implicit_root(side, search)
    status = first_status(
        (roots.status != Status.OK.value, roots.status),
        (~jnp.any(repelling), Status.NO_ROOT),
        (searched != Status.OK.value, Status.NOT_CONVERGED),
        (jnp.sum(repelling) > 1, Status.SEVERAL_ROOTS),
    )
    return finished_threshold(jax.nn.sigmoid(root), status)


def _settle(
    settings: Settings, model: Model, start: Start
) -> tuple[Float[Array, ""], Float[Array, ""], Int8[Array, ""]]:
    """Return the resident and the mutant drones once the fast modes have gone, and a status."""
    times = np.array([SETTLING_GENERATIONS])
    solution = integrate(settings, Simulation(model, times, start, SETTLING_TOLERANCE))
    return solution.drones[0, 0], solution.drones[0, 1], solution.status
