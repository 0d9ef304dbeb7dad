"""What an engine is given and returns, and the plain one: the life cycle in `diffeqsolve`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int8

from qcjax.core.checks import Number, rounding_unit
from qcjax.core.compiling import as_one_function, one_by_one
from qcjax.core.result import first_status
from qcjax.core.status import Status
from qcjax.dynamics.arguments import Start
from qcjax.dynamics.explicit import LONGEST_STABLE_STEP, LeanTsit5
from qcjax.dynamics.life_cycle import LifeCycle, State, listed_means
from qcjax.dynamics.methods import Method
from qcjax.dynamics.rosenbrock import at_least_zero
from qcjax.dynamics.step_size import FIRST_STEP, ByAllele
from qcjax.dynamics.two_loci import TwoLocusCycle
from qcjax.models.base import Model

TERM = diffrax.ODETerm(lambda t, state, cycle: cycle.field(state))


class Run(NamedTuple):
    """All that an integration needs besides its model. An invalid one gets no steps.

    `backwards` asks for derivatives by the engine's own adjoint. `is_short` says that an explicit
    solver would be the quicker.
    """

    times: Float[Array, " time"]
    relative_error: Number
    valid: Number
    max_steps: int
    method: Method | None
    backwards: bool = False
    loci: int = 1
    is_short: Number = False


class Means(NamedTuple):
    """Means over colonies at each time."""

    r: Float[Array, " time"]
    drones: Float[Array, "time haplotype"]
    haplotypes: Float[Array, "time haplotype"]
    p: Float[Array, " time"]
    colonies: Float[Array, "time colony"]


class Engine(NamedTuple):
    """An integrator, in two parts that compile apart.

    Attributes:
        begin: (model, start, clock, whether to follow X) -> its equations and first state.
        advance: (those, a `Run`) -> the means, and a status.
        goes_backwards: Whether it has an adjoint of its own.
    """

    begin: Callable[[Model, Start, str, bool], Any]
    advance: Callable[[Any, Run], tuple[Means, Int8[Array, ""]]]
    goes_backwards: bool = False


def begin(model: Model, start: Start, clock: str, colonies: bool) -> tuple[LifeCycle, State]:
    cycle = (LifeCycle if model._genetics.loci == 1 else TwoLocusCycle).of(model, clock, colonies)
    if isinstance(start, dict):
        return cycle, listed_means(model, start, colonies)
    gametes = model._genetics.unlinked(start if isinstance(start, tuple) else [start])
    gynes = model._genetics.daughters(gametes, gametes)
    return cycle, cycle.births(jnp.array(gynes), jnp.array(gametes))


def advance(begun: tuple[LifeCycle, State], run: Run) -> tuple[Means, Int8[Array, ""]]:
    if run.loci == 1 or run.method:
        return _advance(begun, run)
    return one_by_one(_advance_two_loci, begun, run)


def _advance_two_loci(begun: tuple[LifeCycle, State], run: Run) -> tuple[Means, Int8[Array, ""]]:
    implicit = functools.partial(_advance, begun, run)
    explicit = functools.partial(implicit, Method(LeanTsit5()), LONGEST_STABLE_STEP)
    if isinstance(run.is_short, bool):
        return explicit() if run.is_short else implicit()
    return jax.lax.cond(run.is_short, explicit, implicit)


def _advance(
    begun: tuple[LifeCycle, State], run: Run, default: Method | None = None, longest: float = np.inf
) -> tuple[Means, Int8[Array, ""]]:
    """Solve from each time to the next, which keeps the solver's full order at those times.

    Each stretch is rescaled to run from 0 to 1. Its length is then a factor of the field, so every
    adjoint can differentiate by it.
    """
    (cycle, first), (solver, adjoint, pieces) = begun, run.method or default or Method()
    counts = cycle.haplotype_counts(jax.lax.stop_gradient(first))
    rtol = jax.lax.stop_gradient(run.relative_error)
    control = ByAllele.starting_from(counts, rtol, longest)

    def stretch(
        fixed: tuple[LifeCycle, ByAllele], carry: Any, duration: Number
    ) -> tuple[Any, State]:
        (cycle, control), (state, step, status) = fixed, carry
        pace = jnp.where(status == Status.OK.value, duration, 0.0)
        # On the paper's clock, a generation can shrink below the spacing of floats in time. Holding
        # it to hundreds of spacings still leaves room for 1e13 generations, far more than matter.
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

    def loop(fixed: tuple[LifeCycle, ByAllele], carry: Any, durations: Array) -> Any:
        return jax.lax.scan(functools.partial(stretch, fixed), carry, durations)

    first_step = jax.lax.stop_gradient(FIRST_STEP / cycle.speed(first))
    carry = first, first_step, first_status((~run.valid, Status.INVALID_INPUT))
    durations = jnp.repeat(jnp.diff(run.times, prepend=0.0) / pieces, pieces)
    with jax.numpy_dtype_promotion("standard"):  # diffrax mixes integers with floats.
        arguments = (cycle, control), carry, durations
        (*_, status), states = loop(*arguments) if run.method else as_one_function(loop, *arguments)
    gynes, drones, haplotypes, p, colonies = cycle.split(states[pieces - 1 :: pieces])
    return Means(gynes.sum(axis=1), drones, haplotypes, p[:, 0], colonies), status


PLAIN = Engine(begin, advance)
