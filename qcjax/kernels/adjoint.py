"""The derivative of one result by every entry of the table, in one backward pass over the steps.

It is the derivative of the very steps that were taken, as in forward mode.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from qcjax.core.algebra import dot
from qcjax.core.checks import Number
from qcjax.core.loops import in_bursts
from qcjax.dynamics.rosenbrock import COUPLINGS, GAMMA, POSITIONS
from qcjax.kernels.algebra import combination
from qcjax.kernels.fusion import fuse_differentiably
from qcjax.kernels.schedules import Tuning
from qcjax.kernels.stepping import Control, Progress, attempt_step, set_off, stages, under_way
from qcjax.kernels.system import BroodSystem, State, StepMatrix

# The steps that are remembered at a time. Earlier ones are found by running again from the start.
TAPE_LENGTH = 128


class Sensitivity(NamedTuple):
    """The derivatives of a result by the system, and by the state at some time."""

    system: BroodSystem
    state: State


class _Recording(NamedTuple):
    """How many steps the batch has taken, and the state and length of the latest, in a ring."""

    progress: Progress
    steps: Int[Array, ""]
    tape: Float[Array, "step number"]


@functools.partial(jax.jit, static_argnums=(0, 1))
def pull_back(
    tuning: Tuning,
    max_steps: int,
    control: Control,
    first: Progress,
    durations: Float[Array, " time"],
    last: Int[Array, ""],
    weights: State,
) -> Sensitivity:
    """The derivatives of weights · (the state at time number `last`), by the system and start."""
    numbers, structure = jax.tree.flatten((first.state, 0.0))

    def record_step(so_far: _Recording) -> _Recording:
        progress, count, tape = so_far
        h, moved = fuse_differentiably(attempt_step, tuning.limits, (control, progress))
        row = jnp.stack(jax.tree.leaves((progress.state, h)))
        tape = jax.lax.dynamic_update_index_in_dim(tape, row, count % TAPE_LENGTH, 0)
        return _Recording(moved, count + 1, tape)

    def record(most_steps: Array) -> _Recording:
        def goes_on(so_far: _Recording) -> Array:
            return under_way(so_far.progress) & (so_far.steps < most_steps)

        def reach(index: Array, so_far: _Recording) -> _Recording:
            progress = set_off(so_far.progress, durations[index], max_steps)
            return in_bursts(tuning.burst, goes_on, record_step, so_far._replace(progress=progress))

        blank = jnp.zeros((TAPE_LENGTH, len(numbers)))
        return jax.lax.fori_loop(0, last + 1, reach, _Recording(first, jnp.zeros((), int), blank))

    def stretch(carry: tuple[Sensitivity, Array]) -> tuple[Sensitivity, Array]:
        _, count, tape = record(carry[1])

        def step(carry: tuple[Sensitivity, Array]) -> tuple[Sensitivity, Array]:
            later, index = carry[0], carry[1] - 1
            state, h = jax.tree.unflatten(structure, list(tape[index % TAPE_LENGTH]))
            arguments = control.system, state, h, later
            return fuse_differentiably(step_back, tuning.limits, arguments), index

        earliest = jnp.maximum(count - TAPE_LENGTH, 0)
        return in_bursts(tuning.burst, lambda carry: carry[1] > earliest, step, (carry[0], count))

    at_end = Sensitivity(jax.tree.map(jnp.zeros_like, control.system), weights)
    everything = jnp.asarray(jnp.iinfo(jnp.int32).max, int)
    return jax.lax.while_loop(lambda carry: carry[1] > 0, stretch, (at_end, everything))[0]


def step_back(system: BroodSystem, state: State, h: Number, later: Sensitivity) -> Sensitivity:
    """From λ after a step to λ before it. With W = 1/γ − h J, and K and Y as in `stages`,

        Wᵀ u_i = b_i λ + Σ_{j>i} (POSITIONS_ji v_j + COUPLINGS_ji u_j)       v_i = h f′(Y_i)ᵀ u_i

    λ gains Σ v_i, and the derivative of −Σ u_i · W K_i. The system gains likewise.
    """
    (narrow, first), widen = jax.vjp(BroodSystem.narrowed, system, state)
    positions, corrections = stages(narrow, first, h)
    matrix, pull_matrix = jax.vjp(lambda at, y: at.linearise(y, 1 / GAMMA, h)[1], narrow, first)
    solve = jax.linear_transpose(matrix.solver(), first)
    (result,) = jax.linear_transpose(narrow.widened, first)(later.state)

    right_sides = [combination([b], [result]) for b in (*POSITIONS[-1], 1.0)]
    gained, by_matrix = (None, result), None
    for i in reversed(range(len(positions))):
        (u,) = solve(right_sides[i])
        by_system, v = jax.vjp(lambda at, y: at.change(y, h), narrow, positions[i])[1](u)
        for j in range(i):
            factors = POSITIONS[i - 1][j], COUPLINGS[i - 1][j]
            right_sides[j] = combination([1.0, *factors], [right_sides[j], v, u])
        gained = _plus(gained[0], by_system), _plus(gained[1], v)
        K = corrections[i]
        along = dot(jax.tree.leaves(u), jax.tree.leaves(K))
        by_matrix = _plus(by_matrix, StepMatrix(-along, [combination([k], [u]) for k in K.brood]))
    by_system, by_state = widen(_plus(gained, pull_matrix(by_matrix)))
    return Sensitivity(_plus(later.system, by_system), by_state)


def _plus(so_far: Any, more: Any) -> Any:
    return more if so_far is None else combination([1.0, 1.0], [so_far, more])
