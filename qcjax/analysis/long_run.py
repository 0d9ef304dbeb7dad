"""This finds what becomes of two loci in the end: a state of rest, or a cycle."""

import dataclasses
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Int8

from qcjax.analysis.endings import LongRunEnding
from qcjax.compiling.calls import call
from qcjax.compiling.loops import one_by_one
from qcjax.compiling.settings import Effort, Settings, current_settings, declare
from qcjax.compiling.sizing import sized
from qcjax.core import checks
from qcjax.core.errors import InputError
from qcjax.core.parameters import with_fields
from qcjax.core.register import built_in
from qcjax.core.result import Result, first_status, nan_unless, variable
from qcjax.core.status import Status
from qcjax.core.types import Scalar, Tree
from qcjax.dynamics.arguments import DEFAULT_START, GivenStart, Simulation, read_start
from qcjax.dynamics.engine import begin
from qcjax.dynamics.life_cycle import LifeCycle, State
from qcjax.dynamics.step_size import rarest_followed
from qcjax.dynamics.swings import HORIZON, Course, follow, log_odds
from qcjax.models.base import Model, is_valid
from qcjax.models.brood import efficiency, gyne_share
from qcjax.models.response import as_reported
from qcjax.models.two_loci import require_two_loci

# Changes in log-odds over the last nine tenths of the horizon: that of an allele at rest, at most,
# and that of one on its way out, at least.
RESTING, LEAVING = 1e-3, 0.1
# An allele on its way out must be this rare. One that is rarer than `GONE`, and than `RARE` times
# its start, counts as out even if it has stopped falling.
RARE, GONE = 1e-3, 1e-12
# A mode that grows faster than this, in a generation, is more than an error of its eigenvalue.
UNSTABLE = 1e-7


class LongRun(Result):
    """This is the result of `long_run`.

    Attributes:
        control_ending: A `LongRunEnding` code for the control allele.
        worker_ending: The same for the workers' allele.
        control_frequency: Its frequency at rest. This and the next four are NaN on a cycle.
        worker_frequency: The same for the workers' allele.
        mean_p: The mean share of males that are the queen's sons, at rest.
        mean_r: The mean efficiency, at rest.
        gyne_share: If the model gives f, the share of gynes in the whole population's brood.
        period: A cycle's length in generations; NaN at rest.
        control_low: The lowest frequency of control on a cycle, or its frequency at rest.
        control_high: The highest.
        worker_low: The same for the workers' allele.
        worker_high: The highest.
        status: A `Status` code. UNDECIDED means that it neither came to rest nor repeated itself.
    """

    control_ending: Int8[Array, ""] = variable(codes=LongRunEnding)
    worker_ending: Int8[Array, ""] = variable(codes=LongRunEnding)
    control_frequency: Float[Array, ""] = variable()
    worker_frequency: Float[Array, ""] = variable()
    mean_p: Float[Array, ""] = variable()
    mean_r: Float[Array, ""] = variable()
    gyne_share: Float[Array, ""] = variable(default=None, kw_only=True)
    period: Float[Array, ""] = variable()
    control_low: Float[Array, ""] = variable()
    control_high: Float[Array, ""] = variable()
    worker_low: Float[Array, ""] = variable()
    worker_high: Float[Array, ""] = variable()
    status: Int8[Array, ""] = variable(codes=Status)


@built_in
def long_run(
    model: Model, start: GivenStart = DEFAULT_START, *, max_steps: int = 3_000_000
) -> LongRun:
    """Say whether each of two alleles ends lost, fixed or mixed, or whether they cycle.

    It integrates for 1e11 generations, or until the swings repeat. It has no derivatives.

    Args:
        model: A model with two loci.
        start: As in `simulate`: like {"control": 0.01, "worker": 0.01}, or one frequency for both.
        max_steps: The most steps to try. Swings that die down or settle slowly need many,
            and a million take a second or two.

    Returns:
        A `LongRun`.

    Raises:
        InputError: If the model has one locus, `start` is no frequency, or a derivative is asked
            for.

    Examples:
        >>> from qcjax.curves import Linear
        >>> model = qc.ControlAndResistance(n=1, p_z=Linear(0.1, 1), r_z=Linear(1, 1.05))
        >>> qc.LongRunEnding(int(qc.long_run(model, start=0.01).worker_ending)).name
        'FIXED'
    """
    require_two_loci(model, "long_run", "outcome")
    # Idle mates would cost more in so many steps than compiling for each n does.
    simulation = Simulation(sized(model), np.array([HORIZON]), read_start(start, model))
    steps = np.float64(checks.as_count("max_steps", max_steps))
    declare(Effort.TIME_STEPS, Effort.SUMS_OVER_MATES)
    settings = current_settings()
    begun = _underived(call(_begin, settings, simulation, steps))
    found = call(_long_run, dataclasses.replace(settings, optimisation=2), *begun)
    return as_reported(model, found)


def _begin(
    settings: Settings, simulation: Simulation, max_steps: Scalar
) -> tuple[LifeCycle, State, Bool[Array, ""], Scalar]:
    valid = is_valid(simulation.model) & checks.all_hold(simulation.rules())
    # In 32 bits the horizon is out of reach, and a sweep then does the point again in 64.
    steps = jnp.where(valid & (checks.rounding_unit() < 1e-10), max_steps, 0.0)
    return *begin(settings, simulation), valid, steps


@jax.custom_jvp
def _underived(inputs: Tree) -> Tree:
    return inputs


@_underived.defjvp
def _refuse(primals: Tree, tangents: Tree) -> NoReturn:
    raise InputError("long_run has no derivatives: use growth_rate, or simulate to a late time")


def _long_run(
    settings: Settings, cycle: LifeCycle, first: State, valid: Bool[Array, ""], max_steps: Scalar
) -> LongRun:
    is_finite = jnp.isfinite(cycle.table).all()
    course = one_by_one(follow, settings, cycle, first, jnp.where(is_finite, max_steps, 0.0))
    cycles, endings = jnp.isfinite(course.period), _endings(cycle, first, course)
    rests = (course.time >= HORIZON) & jnp.all(endings != LongRunEnding.UNKNOWN.value)
    # jaxlib shares a batch of eigenvalue problems among XLA's threads, and holds one of them while
    # it waits. With such a batch on every thread, a sweep would wait for ever.
    is_stable = one_by_one(_is_stable, settings, cycle, first, course.state)
    status = first_status(
        (~valid, Status.INVALID_INPUT),
        (~is_finite, Status.NOT_FINITE),
        (~cycles & ~(rests & is_stable), Status.UNDECIDED),
    )
    good = status == Status.OK.value

    is_mixed, is_fixed = (endings == k.value for k in (LongRunEnding.MIXED, LongRunEnding.FIXED))
    at_rest = jnp.where(is_mixed, jax.nn.sigmoid(course.odds), jnp.where(is_fixed, 1.0, 0.0))
    ranges = nan_unless(good, jnp.where(cycles, jax.nn.sigmoid(course.last.ends), at_rest[None]))
    endings = jnp.where(cycles, LongRunEnding.CYCLE.value, endings)
    gynes, drones, _, p, _ = cycle.split(course.state)
    means = jnp.minimum(p[0], 1.0), efficiency(gynes.sum(), drones.sum())
    resting = jnp.append(at_rest, jnp.array(means))
    untold = jnp.where(course.widens, LongRunEnding.WIDENING.value, LongRunEnding.UNKNOWN.value)
    endings = jnp.where(good, endings, untold).astype(jnp.int8)
    resting = nan_unless(good & ~cycles, resting)
    found = LongRun(*[*endings, *resting, jnp.asarray(course.period), *ranges.T.ravel(), status])
    share = nan_unless(good & ~cycles, gyne_share(gynes.sum(), drones.sum()))
    return with_fields(found, gyne_share=share)


def _endings(cycle: LifeCycle, first: State, course: Course) -> Int[Array, " locus"]:
    """Return each locus's ending, from its trend at the horizon."""
    change, is_high = course.odds - course.earlier, course.odds > 0
    rarer, outwards = jax.nn.sigmoid(-abs(course.odds)), jnp.where(is_high, change, -change)
    rarest_start = jax.nn.sigmoid(-abs(log_odds(cycle, first)))
    is_gone = (rarer < jnp.minimum(GONE, RARE * rarest_start)) | (
        rarest_start < 4 * rarest_followed()
    )
    is_out = is_gone | ((rarer < RARE) & (outwards > LEAVING))
    edge = jnp.where(is_high, LongRunEnding.FIXED.value, LongRunEnding.LOST.value)
    inside = jnp.where(
        abs(change) < RESTING, LongRunEnding.MIXED.value, LongRunEnding.UNKNOWN.value
    )
    return jnp.where(is_out, edge, inside)


def _is_stable(settings: Settings, cycle: LifeCycle, first: State, state: State) -> Bool[Array, ""]:
    """Return whether nothing present at the start would grow, even if it is too rare to follow."""
    size, absent = len(cycle.copies), cycle.haplotype_counts(first) == 0
    present = ~jnp.any((cycle.copies > 0) & absent[None], axis=1)
    jacobian = jax.jacfwd(cycle.field)(state)[:size, :size]
    jacobian = jnp.where(present[:, None] & present[None], jnp.nan_to_num(jacobian), 0.0)
    return jnp.linalg.eigvals(jacobian).real.max() < UNSTABLE
