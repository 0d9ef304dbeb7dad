"""Follow a population through time."""

import functools
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from qcjax.core import checks
from qcjax.core.algebra import total
from qcjax.core.checks import Number, Rule
from qcjax.core.loops import March, march
from qcjax.core.result import Result, first_status, labels, nan_unless, setting, variable
from qcjax.core.status import Status
from qcjax.dynamics.field import clock_rules, colony_types
from qcjax.dynamics.start import Start, initial_state, read_start, start_rules
from qcjax.dynamics.stepping import Control, Progress, Stop, allele_counts, attempt_step, under_way
from qcjax.dynamics.system import BroodSystem, State
from qcjax.models.base import Model, compiled, is_valid, require_model
from qcjax.models.brood import Brood, colony

DEFAULT_START = 1e-3
DEFAULT_TOLERANCE = 1e-7
DEFAULT_MAX_STEPS = 20_000


class Trajectory(Result):
    """The result of `simulate`. If the status is not OK, all values are NaN.

    Attributes:
        times: The times asked for.
        clock: What they count: "generations", or "paper" for the paper's t.
        allele_frequency: The mutant's share of the copies in queens and their stored sperm.
        mean_p: The share of males that are the queen's sons, averaged over colonies.
        mean_r: The efficiency, averaged over colonies.
        colonies: If asked for, the frequency of each type of colony, as [time, type].
        colony_types: The names of those types, such as "Aa,1".
        status: A `Status` code.
    """

    times: jax.Array = labels("time")
    clock: str = setting()
    allele_frequency: jax.Array = variable("time")
    mean_p: jax.Array = variable("time")
    mean_r: jax.Array = variable("time")
    colonies: jax.Array | None = variable("time", "colony")
    colony_types: tuple[str, ...] | None = labels("colony", static=True)
    status: jax.Array = variable(codes=Status)


def simulate(
    model: Model,
    times: Any,
    start: Any = DEFAULT_START,
    clock: str = "generations",
    *,
    colonies: bool = False,
    tolerance: float = DEFAULT_TOLERANCE,
    max_steps: int = DEFAULT_MAX_STEPS,
) -> Trajectory:
    """Follow the mutant allele from time 0. Long horizons and stiff cases need no settings.

    Args:
        model: The model.
        times: When to record the population, in ascending order.
        start: The mutant's frequency under random mating, or the frequencies of colony types, as
            in {"AA,0": 0.999, "AA,1": 0.001}. A type is the queen's genotype and her number of
            mutant mates.
        clock: "generations", or "paper" for the paper's time t, which needs a whole n.
        colonies: Whether to return the frequency of every type of colony too.
        tolerance: The absolute error to aim for in the frequencies. It is an aim, not a bound:
            a start next to an unstable equilibrium magnifies any error.
        max_steps: The most steps to try between two successive times before giving up.

    Returns:
        A `Trajectory`.
    """
    require_model(model)
    times = checks.as_floats("times", times)
    times = checks.as_vector("times", times if times.ndim else times[None])
    start = read_start(model, start)
    tolerance = checks.as_number("tolerance", tolerance)
    max_steps = checks.as_count("max_steps", max_steps)
    checks.enforce(_rules(model, times, start, clock, tolerance))
    types = colony_types(model) if colonies else None
    # Following X needs the number of mates when compiling, so a fractional n becomes a constant.
    model = eqx.tree_at(lambda model: model.n, model, float(model.n)) if colonies else model
    return _simulate(model, times, start, clock, types, tolerance, max_steps)


@compiled
def _simulate(
    model: Model,
    times: jax.Array,
    start: Start,
    clock: str,
    types: tuple[str, ...] | None,
    tolerance: Number,
    max_steps: int,
) -> Trajectory:
    state, status = integrate(model, times, start, clock, types is not None, tolerance, max_steps)
    good = status == Status.OK.value

    def share(value: jax.Array) -> jax.Array:
        # Rounding may pass 1. Unlike a clip, taking off the excess keeps the derivative.
        return nan_unless(good, value - jax.lax.stop_gradient(jnp.maximum(value - 1, 0.0)))

    groups = [group.reshape(len(times), -1) for group in state.colonies]
    return Trajectory(
        times=times,
        clock=clock,
        allele_frequency=share(state.allele_frequency),
        mean_p=share(state.mean_p),
        mean_r=nan_unless(good, total(state.brood[:3])),
        colonies=share(jnp.hstack(groups)) if groups else None,
        colony_types=types,
        status=status,
    )


def integrate(
    model: Model,
    times: jax.Array,
    start: Start,
    clock: str = "generations",
    colonies: bool = False,
    tolerance: Number = DEFAULT_TOLERANCE,
    max_steps: int = DEFAULT_MAX_STEPS,
) -> tuple[State, jax.Array]:
    """The state at each time, and a status for the whole run."""
    valid = is_valid(model) & checks.all_hold(_rules(model, times, start, clock, tolerance))
    # An invalid point gets no steps, so that it cannot hold up its batch.
    allowance = jnp.where(valid, float(max_steps), 0.0)
    varying, fixed = eqx.partition(
        (model, times, start, tolerance, allowance, clock, colonies), eqx.is_array
    )

    def begin(varying: Any) -> tuple[Control, Stop, Progress]:
        return begin_integration(*eqx.combine(varying, fixed))

    progress = march(March(begin, attempt_step, under_way), varying)
    final = jax.tree.map(lambda leaf: leaf[-1], progress)
    finite = jnp.isfinite(total(jnp.sum(leaf) for leaf in jax.tree.leaves(final.state)))
    # In 32 bits, the rounding of the field adds up to a visible drift within a long run.
    drifts = checks.rounding_unit() > 1e-10 and _generations(model, times, clock) > 1e3
    return progress.state, first_status(
        (~valid, Status.INVALID_INPUT),
        (~finite | ~(final.step_size > 0), Status.NOT_FINITE),
        (final.stops_reached < len(times), Status.TOO_MANY_STEPS),
        (drifts, Status.NOT_CONVERGED),
    )


def begin_integration(
    model: Model,
    times: jax.Array,
    start: Start,
    tolerance: Number,
    max_steps: Number,
    clock: str,
    colonies: bool,
) -> tuple[Control, Stop, Progress]:
    system = BroodSystem.of(model, clock, colonies)
    as_array = functools.partial(jnp.asarray, dtype=float)
    state = jax.tree.map(as_array, initial_state(model, system, start))

    # An early error shifts a later sweep in time, by an amount that grows with the horizon.
    relative_error = tolerance * 800 / (100 + _generations(model, times, clock))
    relative_error = jnp.clip(relative_error, max(1e-13, 50 * checks.rounding_unit()), 1e-3)
    least = jnp.finfo(state.mean_p.dtype).tiny ** 0.5
    counts = allele_counts(Brood(*state.brood))
    resident, mutant = (jnp.maximum(count / total(counts), least) for count in counts)
    allowance = jnp.where(jnp.isfinite(resident + mutant), max_steps, 0.0)
    control = Control(system, relative_error, (resident, mutant), as_array(allowance))

    first_size = as_array(0.3 / system.generations_per_time(state))
    zero = as_array(0.0)
    stops = Stop(jnp.arange(1.0, len(times) + 1), times)
    return control, stops, Progress(state, zero, first_size, zero, zero)


def _generations(model: Model, times: jax.Array, clock: str) -> Number:
    """Roughly how many generations the run lasts."""
    if clock == "generations":
        return times[-1]
    efficiency = functools.reduce(jnp.maximum, (colony(model, q, q).r for q in (0.0, 0.5, 1.0)))
    return times[-1] * efficiency ** (model.n + 1)


def _rules(model: Model, times: Any, start: Start, clock: str, tolerance: Number) -> Iterator[Rule]:
    yield from clock_rules(model, clock)
    yield from start_rules(model, start)
    yield checks.finite("an entry of times", times)
    yield Rule("an entry of times", times, times >= 0, "0 or more")
    ascending = "at least the entry before it: sort the times in ascending order"
    yield Rule("an entry of times", times[1:], times[1:] >= times[:-1], ascending)
    yield checks.positive("tolerance", tolerance)
