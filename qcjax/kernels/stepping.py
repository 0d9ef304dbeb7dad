"""The fast engine: Rodas5P on scalars, with a step and its control as one kernel."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from qcjax.core.algebra import total
from qcjax.core.checks import Number
from qcjax.core.loops import in_any_lane
from qcjax.core.result import first_status
from qcjax.core.status import Status
from qcjax.dynamics.engine import Engine, Means, Run
from qcjax.dynamics.rosenbrock import COUPLINGS, GAMMA, POSITIONS, at_least_zero
from qcjax.dynamics.step_size import FIRST_STEP, judge, least_shares, longest_step
from qcjax.kernels.fusion import fuse_differentiably
from qcjax.kernels.system import BroodSystem, State, begin
from qcjax.models.brood import Brood


class Control(NamedTuple):
    """What stays the same throughout an integration, as in `ByAllele`."""

    system: BroodSystem
    relative_error: Number
    least_shares: list[Number]
    max_steps: Number


class Stop(NamedTuple):
    number: Number
    time: Number


class Progress(NamedTuple):
    """Where an integration is, all in floats. `steps` counts those tried since the last stop."""

    state: State
    time: Number
    step_size: Number
    steps: Number
    stops_reached: Number


def advance(begun: tuple[BroodSystem, State], run: Run) -> tuple[Means, jax.Array]:
    control, first = starting_point(*begun, run)

    def reach(progress: Progress, stop: Stop) -> tuple[Progress, State]:
        progress = jax.lax.while_loop(
            lambda progress: in_any_lane(_under_way(control, stop, progress)),
            lambda progress: fuse_differentiably(attempt_step, (control, stop, progress)),
            progress,
        )
        return progress, progress.state

    count = len(run.times)
    final, states = jax.lax.scan(reach, first, Stop(jnp.arange(1.0, count + 1), run.times))
    finite = jnp.isfinite(total(jnp.sum(leaf) for leaf in jax.tree.leaves(final.state)))
    brood, frequency = jnp.stack(states.brood, axis=1), states.allele_frequency
    groups = [jnp.empty((count, 0)), *(group.reshape(count, -1) for group in states.colonies)]
    haplotypes = jnp.stack([1 - frequency, frequency], axis=1)
    means = Means(brood[:, :3], brood[:, 3:], haplotypes, states.mean_p, jnp.hstack(groups))
    return means, first_status(
        (~finite | ~(final.step_size > 0), Status.NOT_FINITE),
        (final.stops_reached < count, Status.TOO_MANY_STEPS),
    )


FAST = Engine(begin, advance)


def starting_point(system: BroodSystem, state: State, run: Run) -> tuple[Control, Progress]:
    counts = _allele_counts(Brood(*state.brood))
    least = [least_shares(count, total(counts)) for count in counts]
    allowance = jnp.where(run.valid & jnp.isfinite(total(least)), float(run.max_steps), 0.0)
    floats = functools.partial(jnp.asarray, dtype=float)
    progress = Progress(state, *map(floats, [0, FIRST_STEP / system.speed(state), 0, 0]))
    return Control(system, run.relative_error, least, floats(allowance)), progress


def attempt_step(control: Control, stop: Stop, progress: Progress) -> Progress:
    """Try a step towards the stop, keep it if it is accurate, and choose the next one's size.

    It has no branches, and leaves a point that has arrived as it is.
    """
    state, time, proposed, steps, stops_reached = progress
    fixed_control, fixed_state = jax.lax.stop_gradient((control, state))
    speed = fixed_control.system.speed(fixed_state)

    proposed = jnp.minimum(jax.lax.stop_gradient(proposed), longest_step(speed))
    last = proposed >= stop.time - time
    h = jnp.where(last, stop.time - time, proposed)
    system, old = control.system.narrowed(state)
    new, error = _rodas(system, old, h)

    fixed_h, fixed_old, fixed_new, error = jax.lax.stop_gradient((h, old, new, error))
    weights = _weights(fixed_control, Brood(*fixed_state.brood))
    change = [a - b for a, b in zip(fixed_new.brood, fixed_old.brood, strict=True)]
    size, movement = (
        total((value * weight) ** 2 for value, weight in zip(values, weights, strict=True))
        for values in (error.brood, change)
    )
    accurate, at_rest, factor = judge(size, movement, fixed_h * speed, fixed_control.relative_error)

    active = _under_way(control, stop, progress)
    accepted = active & accurate
    arrived = accepted & (last | at_rest)
    next_size = jnp.where(arrived, jnp.maximum(proposed, fixed_h * factor), fixed_h * factor)
    return Progress(
        state=jax.tree.map(
            lambda new, old: jnp.where(accepted, at_least_zero(new), old),
            system.widened(new),
            state,
        ),
        time=jnp.where(arrived, stop.time, jnp.where(accepted, time + h, time)),
        step_size=jnp.where(active, next_size, progress.step_size),
        steps=jnp.where(arrived, 0.0, jnp.where(active, steps + 1, steps)),
        stops_reached=jnp.where(arrived, stop.number, stops_reached),
    )


def _under_way(control: Control, stop: Stop, progress: Progress) -> jax.Array:
    return (progress.stops_reached < stop.number) & (progress.steps < control.max_steps)


def _rodas(system: BroodSystem, first: State, h: Number) -> tuple[State, State]:
    """`Rodas5P.step`, unrolled. Its last two stages only add to the position before them."""
    field, solve = system.linearise(first, 1 / GAMMA, h)
    slopes, state = [solve(field)], first
    for positions, couplings in zip(POSITIONS, COUPLINGS, strict=True):
        if positions[-1] == 1:
            state = _add(state, [h], slopes[-1:])
        else:
            state = _add(first, [h * weight for weight in positions], slopes)
        slopes.append(solve(_add(system.field(state), couplings, slopes)))
    error = jax.tree.map(lambda slope: h * slope, slopes[-1])
    return jax.tree.map(lambda a, b: a + b, state, error), error


def _add(start: State, weights: Sequence[Number], slopes: Sequence[State]) -> State:
    def add(value: Number, *terms: Any) -> Number:
        return total([value, *(w * term for w, term in zip(weights, terms, strict=True))])

    return jax.tree.map(add, start, *slopes)


def _allele_counts(brood: Brood) -> tuple[Number, Number]:
    return 2 * brood.AA + brood.Aa + brood.A, 2 * brood.aa + brood.Aa + brood.a


def _weights(control: Control, brood: Brood) -> list[Number]:
    """What an error in each of the four numbers counts for."""
    copies = 3 * (brood.A + brood.a)
    resident, mutant = (
        3 / jnp.maximum(count, copies * least)
        for count, least in zip(_allele_counts(brood), control.least_shares, strict=True)
    )
    either = jnp.maximum(resident, mutant)
    return [resident, either, mutant, either]
