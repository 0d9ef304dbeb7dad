"""One backward pass over the steps gives a result's derivative by every entry of the table.

It is the derivative of the very steps that were taken, as in forward mode.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from qcjax.compiling.loops import in_bursts
from qcjax.core.algebra import combination, dot
from qcjax.core.types import Flags, Tree
from qcjax.dynamics.solvers import COUPLINGS, GAMMA, POSITIONS
from qcjax.kernels.fusion import fuse_differentiably
from qcjax.kernels.polynomials import Local
from qcjax.kernels.schedules import Tuning
from qcjax.kernels.stepping import (
    STAGES,
    Control,
    Progress,
    Step,
    attempt_step,
    set_off,
    stages,
    under_way,
)
from qcjax.kernels.system import BroodSystem, State, StepMatrix

# The steps that are remembered at a time. Earlier ones are found by running again from the start.
TAPE_LENGTH = 128
MOST_MATES_IN_EVERY_KERNEL = 3


class Sensitivity(NamedTuple):
    """These are the derivatives of a result by the system, and by the state at some time."""

    system: BroodSystem
    state: State


class _Recording(NamedTuple):
    """A recording counts the batch's steps, and has the latest states and lengths in a ring."""

    progress: Progress
    steps: Int[Array, ""]
    tape: Float[Array, "step number"]


class _Unwinding(NamedTuple):
    """This has the derivatives so far, the steps still to be undone, and how many are on tape."""

    later: Sensitivity
    steps: Int[Array, ""]
    on_tape: Int[Array, ""]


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
    """Return the derivatives of weights · (the state at time `last`), by the system and start."""
    numbers, structure = jax.tree.flatten((first.state, Step(0.0, [0.0] * STAGES)))

    def record_step(so_far: _Recording) -> _Recording:
        progress, count, tape = so_far
        taken, moved = fuse_differentiably(attempt_step, tuning.limits, (control, progress))
        row = jnp.stack(jax.tree.leaves((progress.state, taken)))
        tape = jax.lax.dynamic_update_index_in_dim(tape, row, count % TAPE_LENGTH, 0)
        return _Recording(moved, count + 1, tape)

    def record(most_steps: Array) -> _Recording:
        def goes_on(so_far: _Recording) -> Flags:
            return under_way(so_far.progress) & (so_far.steps < most_steps)

        def reach(index: Array, so_far: _Recording) -> _Recording:
            progress = set_off(so_far.progress, durations[index], max_steps)
            return in_bursts(tuning.burst, goes_on, record_step, so_far._replace(progress=progress))

        blank = jnp.zeros((TAPE_LENGTH, len(numbers)))
        return jax.lax.fori_loop(0, last + 1, reach, _Recording(first, jnp.zeros((), int), blank))

    def stretch(rest: _Unwinding) -> _Unwinding:
        _, count, tape = record(rest.steps)

        def step(rest: _Unwinding) -> _Unwinding:
            index = rest.steps - 1
            state, taken = jax.tree.unflatten(structure, jnp.unstack(tape[index % TAPE_LENGTH]))
            arguments = control.system, state, taken, rest.later
            earlier = fuse_differentiably(step_back, tuning.backward_limits, arguments)
            return _Unwinding(earlier, index, rest.on_tape - 1)

        taped = _Unwinding(rest.later, count, jnp.minimum(count, TAPE_LENGTH))
        return in_bursts(tuning.burst, lambda rest: rest.on_tape > 0, step, taped)

    at_end = Sensitivity(jax.tree.map(jnp.zeros_like, control.system), weights)
    everything = _Unwinding(at_end, jnp.asarray(np.iinfo(np.int32).max, int), jnp.zeros((), int))
    # With one number in the condition, XLA would spend seconds trying to count this loop's turns.
    return jax.lax.while_loop(lambda rest: rest.steps > rest.on_tape, stretch, everything).later


def step_back(system: BroodSystem, state: State, step: Step, later: Sensitivity) -> Sensitivity:
    """Return λ before a step, given λ after it. With W = 1/γ − h J, and K and Y as in `stages`,

        Wᵀ u_i = b_i λ + Σ_{j>i} (POSITIONS_ji v_j + COUPLINGS_ji u_j)       v_i = h f′(Y_i)ᵀ u_i

    λ gains Σ v_i, and the derivative of −Σ u_i · W K_i. The system gains likewise.
    """
    h = step.h
    (systems, first), widen = jax.vjp(functools.partial(_by_stage, step), system, state)
    positions, corrections = stages(systems * (STAGES // len(systems)), first, h)
    matrix, pull_matrix = jax.vjp(lambda at, y: at.linearise(y, 1 / GAMMA, h)[1], systems[0], first)
    solve = jax.linear_transpose(matrix.solver(), first)
    (by_state,) = jax.linear_transpose(systems[0].widened, first)(later.state)

    right_sides = [combination([b], [by_state]) for b in (*POSITIONS[-1], 1.0)]
    by_systems: list[Tree] = [None] * len(systems)
    solved = list(positions)
    for i in reversed(range(STAGES)):
        (u,) = (solved[i],) = solve(right_sides[i])
        own = i % len(systems)
        by_system, v = jax.vjp(lambda at, y: at.change(y, h), systems[own], positions[i])[1](u)
        for j in range(i):
            factors = POSITIONS[i - 1][j], COUPLINGS[i - 1][j]
            right_sides[j] = combination([1.0, *factors], [right_sides[j], v, u])
        by_systems[own], by_state = _plus(by_systems[own], by_system), _plus(by_state, v)
    by_matrix = StepMatrix(
        -dot(jax.tree.leaves(solved), jax.tree.leaves(corrections)),
        [combination(parts, solved) for parts in zip(*(K.brood for K in corrections), strict=True)],
    )
    by_systems[0], by_state = _plus((by_systems[0], by_state), pull_matrix(by_matrix))
    by_system, by_state = widen((by_systems, by_state))
    return Sensitivity(_plus(later.system, by_system), by_state)


def _by_stage(step: Step, system: BroodSystem, state: State) -> tuple[list[BroodSystem], State]:
    """Return a small system for all stages or, of a large one, only what each stage reads."""
    narrow, first = system.narrowed(state)
    assert not isinstance(narrow.table, Local)
    if narrow.table.mates <= MOST_MATES_IN_EVERY_KERNEL:
        return [narrow], first
    # The first stage has the Jacobian too.
    tables = [Local.of(narrow.table, odds, 1 if i else 2) for i, odds in enumerate(step.odds)]
    return [dataclasses.replace(narrow, table=table) for table in tables], first


def _plus(so_far: Tree, more: Tree) -> Tree:
    return more if so_far is None else combination([1.0, 1.0], [so_far, more])
