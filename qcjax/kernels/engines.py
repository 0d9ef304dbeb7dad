"""The fast engine, tuned for a CPU and for a GPU."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int8

from qcjax.core.algebra import total
from qcjax.core.effort import GPU_BURST
from qcjax.core.result import first_status
from qcjax.core.status import Status
from qcjax.dynamics.engine import Engine, Means, Run
from qcjax.kernels.adjoint import pull_back
from qcjax.kernels.fusion import Limits
from qcjax.kernels.schedules import Tuning, in_turns, together
from qcjax.kernels.stepping import Control, Progress, set_off, starting_point
from qcjax.kernels.system import BroodSystem, State, begin

Times = Float[Array, " time"]
Solved = tuple[Means, Int8[Array, ""]]

# LLVM vectorises no kernel of 4,000 operations, nor one that reads and writes over 250 arrays.
# Beyond ten mates, the table has more entries than that leaves room for.
CPU_TUNING = Tuning(10, 3, Limits(whole=3700, part=3700, slots=120), burst=1)
# A GPU's thread has registers for 127 numbers. These kernels spill less than 1 KB to memory.
GPU_TUNING = Tuning(10, 3, Limits(whole=2450, part=1300, slots=180), burst=GPU_BURST)
# With more times than this, most are only a step or two apart, and a burst would be wasted.
MOST_TIMES_FOR_BURSTS = 8


def advance(tuning: Tuning, begun: tuple[BroodSystem, State], run: Run) -> Solved:
    if len(run.times) > MOST_TIMES_FOR_BURSTS:
        tuning = tuning._replace(burst=1)
    solve = _solve_with_adjoint if run.backwards else _solve_with_forward_slopes
    return solve(
        tuning, run.max_steps, *starting_point(*begun, run), jnp.diff(run.times, prepend=0.0)
    )


CPU = Engine(begin, functools.partial(advance, CPU_TUNING), goes_backwards=True)
GPU = Engine(begin, functools.partial(advance, GPU_TUNING), goes_backwards=True)


def _solve(
    tuning: Tuning,
    max_steps: int,
    control: Control,
    first: Progress,
    durations: Times,
    with_slopes: bool = False,
) -> Solved:
    most_mates = tuning.unrolled_mates_with_slopes if with_slopes else tuning.unrolled_mates
    control = control._replace(system=control.system.for_kernels(most_mates))
    schedule = together if with_slopes or tuning.burst == 1 else in_turns

    def reach(progress: Progress, duration: Array) -> tuple[Progress, State]:
        progress = schedule(tuning, control, set_off(progress, duration, max_steps))
        return progress, progress.state

    count = len(durations)
    final, states = jax.lax.scan(reach, first, durations)
    finite = jnp.isfinite(total(jnp.sum(leaf) for leaf in jax.tree.leaves(final.state)))
    groups = [group.reshape(count, -1) for group in states.followers.get("colonies", [])]
    frequency = states.followers["frequency"]
    means = Means(
        r=total(states.brood[:3]),
        drones=jnp.stack(states.brood[3:], axis=1),
        haplotypes=jnp.stack([1 - frequency, frequency], axis=1),
        p=states.followers.get("p", jnp.full(count, jnp.nan)),
        colonies=jnp.hstack([jnp.empty((count, 0)), *groups]),
    )
    return means, first_status(
        (~finite | ~(final.step_size > 0), Status.NOT_FINITE),
        (final.time_left > 0, Status.TOO_MANY_STEPS),
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solve_with_forward_slopes(
    tuning: Tuning, max_steps: int, control: Control, first: Progress, durations: Times
) -> Solved:
    return _solve(tuning, max_steps, control, first, durations)


@_solve_with_forward_slopes.defjvp
def _forward_jvp(
    tuning: Tuning, max_steps: int, primals: tuple, tangents: tuple
) -> tuple[Solved, Any]:
    return jax.jvp(
        functools.partial(_solve, tuning, max_steps, with_slopes=True), primals, tangents
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solve_with_adjoint(
    tuning: Tuning, max_steps: int, control: Control, first: Progress, durations: Times
) -> Solved:
    """It has no derivative by the times, and none of the colonies."""
    return _solve(tuning, max_steps, control, first, durations)


@_solve_with_adjoint.defjvp
def _adjoint_jvp(
    tuning: Tuning, max_steps: int, primals: tuple, tangents: tuple
) -> tuple[Solved, Any]:
    """Each result has its own backward pass, which the compiler drops if nothing reads it."""
    control, first, durations = primals
    means, status = _solve_with_forward_slopes(tuning, max_steps, *primals)

    def slope(brood: tuple[int, ...] = (0, 0, 0, 0, 0), **follower: int) -> Times:
        weights = State(brood, follower or {"frequency": 0})
        weights = jax.tree.map(lambda weight: jnp.asarray(weight, float), weights)

        def needed(control: Control, progress: Progress) -> tuple[BroodSystem, State]:
            system = control.system.for_kernels(tuning.unrolled_mates, with_p="p" in follower)
            followers = {name: progress.state.followers[name] for name in weights.followers}
            return system, State(progress.state.brood, followers)

        system, state = needed(control, first)
        begun = control._replace(system=system), first._replace(state=state)
        gradients = jax.lax.map(
            lambda last: pull_back(tuning, max_steps, *begun, durations, last, weights),
            jnp.arange(len(durations)),
        )
        pairs = zip(*map(jax.tree.leaves, (gradients, needed(*tangents[:2]))), strict=True)
        return total(jnp.tensordot(gradient, change, change.ndim) for gradient, change in pairs)

    frequency = slope(frequency=1)
    slopes = Means(
        r=slope((1, 1, 1, 0, 0)),
        drones=jnp.stack([slope((0, 0, 0, 1, 0)), slope((0, 0, 0, 0, 1))], axis=1),
        haplotypes=jnp.stack([-frequency, frequency], axis=1),
        p=slope(p=1),
        colonies=jnp.zeros_like(means.colonies),
    )
    return (means, status), (slopes, np.zeros((), jax.dtypes.float0))
