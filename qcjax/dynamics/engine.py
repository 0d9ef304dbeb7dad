"""The plain integrator is the life cycle in diffrax."""

import dataclasses
import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int8

from qcjax.compiling.loops import as_one_function, one_by_one
from qcjax.compiling.settings import Settings
from qcjax.core.checks import rounding_unit
from qcjax.core.result import first_status
from qcjax.core.status import Status
from qcjax.core.types import Scalar
from qcjax.dynamics.arguments import Simulation
from qcjax.dynamics.integrator import Integrator, Means, Run, Solved
from qcjax.dynamics.life_cycle import LifeCycle, State, listed_means
from qcjax.dynamics.solvers import LONGEST_STABLE_STEP, LeanTsit5, Method, at_least_zero
from qcjax.dynamics.step_size import FIRST_STEP, ByAllele
from qcjax.dynamics.two_loci import TwoLocusCycle
from qcjax.models.base import genetics_of

TERM = diffrax.ODETerm(lambda t, state, cycle: cycle.field(state))

Begun = tuple[LifeCycle, State]
# The state, the next step and the status.
Carry = tuple[State, Scalar, Int8[Array, ""]]


def begin(settings: Settings, simulation: Simulation) -> Begun:
    model, start, colonies = simulation.model, simulation.start, simulation.colonies
    genetics = genetics_of(model)
    kind = LifeCycle if genetics.loci == 1 else TwoLocusCycle
    cycle = kind.of(model, simulation.clock, colonies, simulation.table_size)
    if isinstance(start, dict):
        return cycle, listed_means(model, start, colonies)
    gametes = genetics.unlinked(start if isinstance(start, tuple) else [start])
    gynes = genetics.daughters(gametes, gametes)
    return cycle, cycle.births(jnp.array(gynes), jnp.array(gametes))


def advance(settings: Settings, begun: Begun, run: Run) -> Solved:
    if run.loci == 1 or run.method:
        return _advance(settings, begun, run)
    return one_by_one(_advance_two_loci, settings, begun, run)


def _advance_two_loci(settings: Settings, begun: Begun, run: Run) -> Solved:
    implicit = functools.partial(_advance, settings, begun, run)
    explicit = functools.partial(implicit, Method(LeanTsit5()), LONGEST_STABLE_STEP)
    if isinstance(run.is_short, bool):
        return explicit() if run.is_short else implicit()
    return jax.lax.cond(run.is_short, explicit, implicit)


def _advance(
    settings: Settings,
    begun: Begun,
    run: Run,
    default: Method | None = None,
    longest: float = np.inf,
) -> Solved:
    """Solve from each time to the next, which keeps the solver's full order at those times.

    Each stretch is rescaled to run from 0 to 1. Its length is then a factor of the field, so every
    adjoint can differentiate by it.
    """
    (cycle, first), (solver, adjoint, pieces, _) = begun, run.method or default or Method()
    counts = cycle.haplotype_counts(jax.lax.stop_gradient(first))
    rtol = jax.lax.stop_gradient(run.relative_error)
    control = ByAllele.starting_from(counts, rtol, settings.easing, longest)

    def stretch(
        fixed: tuple[LifeCycle, ByAllele], carry: Carry, duration: Scalar
    ) -> tuple[Carry, State]:
        (cycle, control), (state, step, status) = fixed, carry
        pace = jnp.where(status == Status.OK.value, duration, 0.0)
        # On the paper's clock, a generation can shrink below the spacing of floats in time. Holding
        # it to hundreds of spacings still allows 1e13 generations, far more than matter.
        top_speed = jnp.maximum(2e-3 / rounding_unit() / pace, 2 * cycle.speed(state))
        solution = diffrax.diffeqsolve(
            TERM,
            solver,
            t0=0.0,
            t1=1.0,
            dt0=None,
            y0=state,
            args=dataclasses.replace(cycle, pace=pace, top_speed=jax.lax.stop_gradient(top_speed)),
            saveat=diffrax.SaveAt(t1=True, controller_state=True),
            stepsize_controller=jax.lax.stop_gradient(
                dataclasses.replace(control, first_step=step)
            ),
            adjoint=adjoint,
            max_steps=run.max_steps,
            throw=False,
        )
        status = first_status(
            (status != Status.OK.value, status),
            (solution.result == diffrax.RESULTS.max_steps_reached, Status.TOO_MANY_STEPS),
            (solution.result != diffrax.RESULTS.successful, Status.NOT_FINITE),
        )
        state = at_least_zero(solution.ys[0])
        return (state, jax.lax.stop_gradient(solution.controller_state), status), state

    def loop(
        fixed: tuple[LifeCycle, ByAllele], carry: Carry, durations: Array
    ) -> tuple[Carry, Array]:
        return jax.lax.scan(functools.partial(stretch, fixed), carry, durations)

    first_step = jax.lax.stop_gradient(FIRST_STEP / cycle.speed(first))
    carry = first, first_step, first_status((~run.valid, Status.INVALID_INPUT))
    durations = jnp.repeat(jnp.diff(run.times, prepend=0.0) / pieces, pieces)
    with jax.numpy_dtype_promotion("standard"):  # diffrax mixes integers with floats.
        arguments = (cycle, control), carry, durations
        solved = loop(*arguments) if run.method else as_one_function(loop, settings, *arguments)
    (*_, status), states = solved
    gynes, drones, haplotypes, p, colonies = cycle.split(states[pieces - 1 :: pieces])
    return Means(gynes.sum(axis=1), drones, haplotypes, p[:, 0], colonies), status


PLAIN = Integrator(begin, advance)
