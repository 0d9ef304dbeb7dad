"""The fast kernels are joined here into an integrator, tuned for a CPU and for a GPU."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qcjax.compiling.dead_code import deferred
from qcjax.compiling.settings import GPU_BURST, Engine, Settings
from qcjax.core.algebra import total
from qcjax.core.result import first_status
from qcjax.core.status import Status
from qcjax.core.types import Tree
from qcjax.dynamics.integrator import Integrator, Means, Run, Solved
from qcjax.kernels.adjoint import Sensitivity, pull_back
from qcjax.kernels.fusion import Limits
from qcjax.kernels.schedules import Tuning, in_turns, together
from qcjax.kernels.stepping import Control, Progress, set_off, starting_point
from qcjax.kernels.system import BroodSystem, State, begin

Times = Float[Array, " time"]
Primals = tuple[Control, Progress, Times]

# LLVM vectorises no kernel of 4,000 operations, nor one that reads and writes over 250 arrays.
CPU_LIMITS = Limits(whole=3700, part=3700, slots=120)
CPU_TUNING = Tuning(CPU_LIMITS, CPU_LIMITS, unrolled_steps=2)
# A GPU's thread has registers for 127 numbers. Longer kernels than these spill over 1 KB of them.
GPU_TUNING = Tuning(
    limits=Limits(whole=2450, part=2200, slots=240),
    backward_limits=Limits(whole=2450, part=1300, slots=180),
    burst=GPU_BURST,
    takes_turns=True,
)
# Derivatives double the table.
UNROLLED_MATES_WITH_DERIVATIVES = 3
# With more times than this, most are only a step or two apart, and a burst would be wasted.
MOST_TIMES_FOR_BURSTS = 8


def advance(settings: Settings, begun: tuple[BroodSystem, State], run: Run) -> Solved:
    tuning = CPU_TUNING if settings.engine is Engine.CPU_KERNELS else GPU_TUNING
    if len(run.times) > MOST_TIMES_FOR_BURSTS:
        tuning = tuning._replace(burst=1, takes_turns=False)
    solve = _solve_with_adjoint if run.backwards else _solve_in_forward_mode
    control, first = starting_point(*begun, run, settings.easing)
    return solve(tuning, run.max_steps, control, first, jnp.diff(run.times, prepend=0.0))


KERNELS = Integrator(begin, advance, has_adjoint=True)


def _solve(
    tuning: Tuning, max_steps: int, control: Control, first: Progress, durations: Times
) -> Solved:
    control = control.with_system(control.system.for_kernels(tuning.unrolled_mates))
    schedule = in_turns if tuning.takes_turns else together

    def reach(progress: Progress, duration: Array) -> tuple[Progress, State]:
        progress = schedule(tuning, control, set_off(progress, duration, max_steps))
        return progress, progress.state

    count = len(durations)
    final, states = jax.lax.scan(reach, first, durations)
    finite = jnp.isfinite(total(jnp.sum(leaf) for leaf in jax.tree.leaves(final.state)))
    groups = [group.reshape(count, -1) for group in states.followers.get("colonies", [])]
    frequency = states.followers["frequency"]
    means = Means(
        gynes=jnp.asarray(total(states.brood[:3])),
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
def _solve_in_forward_mode(
    tuning: Tuning, max_steps: int, control: Control, first: Progress, durations: Times
) -> Solved:
    return _solve(tuning, max_steps, control, first, durations)


@_solve_in_forward_mode.defjvp
def _forward_jvp(
    tuning: Tuning, max_steps: int, primals: Primals, tangents: Primals
) -> tuple[Solved, Tree]:
    tuning = tuning._replace(
        unrolled_mates=UNROLLED_MATES_WITH_DERIVATIVES, unrolled_steps=1, takes_turns=False
    )
    return jax.jvp(functools.partial(_solve, tuning, max_steps), primals, tangents)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solve_with_adjoint(
    tuning: Tuning, max_steps: int, control: Control, first: Progress, durations: Times
) -> Solved:
    """Solve with derivatives by the adjoint, which has none by the times or of the colonies."""
    return _solve(tuning, max_steps, control, first, durations)


@_solve_with_adjoint.defjvp
def _adjoint_jvp(
    tuning: Tuning, max_steps: int, primals: Primals, tangents: Primals
) -> tuple[Solved, Tree]:
    """Give each result its own backward pass, which is dropped if nothing reads it."""
    tuning, (control, first, durations) = tuning._replace(unrolled_steps=1), primals
    means, status = _solve_in_forward_mode(tuning, max_steps, *primals)

    def change_in(brood: tuple[int, ...] = (0, 0, 0, 0, 0), **follower: int) -> Times:
        weights = State(brood, follower or {"frequency": 0})
        weights = jax.tree.map(lambda weight: jnp.asarray(weight, float), weights)

        def needed(control: Control, progress: Progress) -> tuple[BroodSystem, State]:
            system = control.system.for_kernels(tuning.unrolled_mates, with_p="p" in follower)
            followers = {name: progress.state.followers[name] for name in weights.followers}
            return system, State(progress.state.brood, followers)

        system, state = needed(control, first)
        begun = control.with_system(system), first._replace(state=state)

        def gradient(last: Array) -> Sensitivity:
            arguments, like = (*begun, durations, last, weights), Sensitivity(system, state)
            return deferred(pull_back, (tuning, max_steps), arguments, like)

        gradients = jax.lax.map(gradient, jnp.arange(len(durations)))
        pairs = zip(*map(jax.tree.leaves, (gradients, needed(*tangents[:2]))), strict=True)
        products = (jnp.tensordot(g, t, t.ndim, precision="highest") for g, t in pairs)
        return jnp.asarray(total(products))

    frequency = change_in(frequency=1)
    changes = Means(
        gynes=change_in((1, 1, 1, 0, 0)),
        drones=jnp.stack([change_in((0, 0, 0, 1, 0)), change_in((0, 0, 0, 0, 1))], axis=1),
        haplotypes=jnp.stack([-frequency, frequency], axis=1),
        p=change_in(p=1),
        colonies=jnp.zeros_like(means.colonies),
    )
    return (means, status), (changes, np.zeros((), jax.dtypes.float0))
