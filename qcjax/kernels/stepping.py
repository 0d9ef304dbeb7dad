"""This is a step of Rodas5P and its control, on scalars and with no branches."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from qcjax.core.algebra import combination, total
from qcjax.core.types import Flags, Floats
from qcjax.dynamics.integrator import Run
from qcjax.dynamics.solvers import COUPLINGS, GAMMA, POSITIONS, at_least_zero
from qcjax.dynamics.step_size import (
    FIRST_STEP,
    amount_for_errors,
    error_test,
    longest_step,
    starting_shares,
)
from qcjax.kernels.system import BroodSystem, State
from qcjax.models.brood import Brood

STAGES = len(POSITIONS) + 1


class Control(eqx.Module):
    """The control is what stays the same throughout an integration, as in `ByAllele`."""

    system: BroodSystem
    relative_error: Floats
    starting_shares: Sequence[Floats]
    easing: int = eqx.field(static=True)

    def with_system(self, system: BroodSystem) -> "Control":
        return dataclasses.replace(self, system=system)


class Progress(NamedTuple):
    """The progress says, all in floats, where an integration is on its way to the next time."""

    time_left: Floats
    steps_left: Floats
    step_size: Floats
    state: State


class Step(NamedTuple):
    """This is the step that was kept, with the odds at each stage. With none kept, all are 0."""

    h: Floats
    odds: list[Floats]


def starting_point(
    system: BroodSystem, state: State, run: Run, easing: int
) -> tuple[Control, Progress]:
    """Return where an integration begins. An invalid run has no steps, and can never set off."""
    counts = _allele_counts(Brood(*state.brood))
    shares = [starting_shares(count, total(counts)) for count in counts]
    can_start = run.valid & jnp.isfinite(total(shares))
    # This gives each point its own copy of the error, which XLA would else make at every step.
    control = Control(system, jnp.where(can_start, run.relative_error, 0.0), shares, easing)
    first_step = FIRST_STEP / system.speed(state)
    time_left = jnp.where(can_start, 0.0, jnp.inf)
    progress = Progress(time_left, 0.0, first_step, state)
    return control, jax.tree.map(lambda value: jnp.asarray(value, float), progress)


def set_off(progress: Progress, duration: Floats, max_steps: int) -> Progress:
    """Head for the next time, if the last was reached."""
    steps_left = jnp.where(progress.time_left == 0, max_steps, 0).astype(float)
    return progress._replace(time_left=progress.time_left + duration, steps_left=steps_left)


def under_way(progress: Progress) -> Flags:
    return (progress.time_left > 0) & (progress.steps_left > 0)


def attempt_step(control: Control, progress: Progress) -> tuple[Step, Progress]:
    """Try a step, keep it if it is accurate, and choose the next one's size.

    A point is left as it is if it has arrived, or if its system faces the wrong allele.
    """
    time_left, steps_left, proposed, state = progress
    fixed_control, fixed_state = jax.lax.stop_gradient((control, state))
    speed = fixed_control.system.speed(fixed_state)

    proposed = jnp.minimum(jax.lax.stop_gradient(proposed), longest_step(speed))
    last = proposed >= time_left
    h = jnp.where(last, time_left, proposed)
    system, old = control.system.narrowed(state)
    positions, corrections = stages([system] * STAGES, old, h)
    new = combination([1.0, 1.0], [positions[-1], corrections[-1]])

    fixed_h, fixed_old, fixed_new, error = jax.lax.stop_gradient((h, old, new, corrections[-1]))
    weights = _weights(fixed_control.with_system(system), Brood(*fixed_state.brood))
    change = [a - b for a, b in zip(fixed_new.brood, fixed_old.brood, strict=True)]
    size, movement = (
        total((value * weight) ** 2 for value, weight in zip(values, weights, strict=True))
        for values in (error.brood, change)
    )
    accurate, at_rest, factor = error_test(
        size, movement, fixed_h * speed, fixed_control.relative_error
    )

    active = under_way(progress) & control.system.suits(state)
    accepted = active & accurate
    arrived = accepted & (last | at_rest)
    kept = jnp.where(accepted, h, 0.0)
    next_size = jnp.where(arrived, jnp.maximum(proposed, fixed_h * factor), fixed_h * factor)
    step = Step(kept, [jnp.where(accepted, position.odds, 0.0) for position in positions])
    return step, Progress(
        time_left=jnp.where(arrived, 0.0, time_left - kept),
        steps_left=jnp.where(active, steps_left - 1, steps_left),
        step_size=jnp.where(active, next_size, progress.step_size),
        state=jax.tree.map(
            lambda new, old: jnp.where(accepted, at_least_zero(new), old),
            system.widened(new),
            state,
        ),
    )


def stages(systems: list[BroodSystem], first: State, h: Floats) -> tuple[list[State], list[State]]:
    """Return the positions Y and corrections K of `Rodas5P.step`, in which K is h k:

    Y_i = y + Σ POSITIONS_ij K_j        (1/γ − h J) K_i = h f(Y_i) + Σ COUPLINGS_ij K_j
    """
    change, matrix = systems[0].linearise(first, 1 / GAMMA, h)
    solve = matrix.solver()
    positions, corrections = [first], [solve(change)]
    for system, weights, couplings in zip(systems[1:], POSITIONS, COUPLINGS, strict=True):
        positions.append(_position(weights, positions, corrections))
        coupled = combination(couplings, corrections)
        corrections.append(solve(system.change(positions[-1], h, plus=coupled)))
    return positions, corrections


def _position(weights: tuple[float, ...], earlier: list[State], corrections: list[State]) -> State:
    """Return a stage's position. The last two stages only add to the position before them."""
    if weights[-1] == 1:
        return combination([1.0, 1.0], [earlier[-1], corrections[len(weights) - 1]])
    return combination([1.0, *weights], [earlier[0], *corrections[: len(weights)]])


def _allele_counts(brood: Brood) -> tuple[Floats, Floats]:
    return 2 * brood.AA + brood.Aa + brood.A, 2 * brood.aa + brood.Aa + brood.a


def _weights(control: Control, brood: Brood) -> Sequence[Floats]:
    """Return what an error in each number of a narrowed brood counts for."""
    copies = total(counts := _allele_counts(brood))
    resident, mutant = (
        3 / amount_for_errors(count, copies * share, copies, control.easing)
        for count, share in zip(counts, control.starting_shares, strict=True)
    )
    either = jnp.maximum(resident, mutant)
    common, rare = control.system.either((resident, mutant), (mutant, resident))
    return [common, either, rare, either, common][: control.system.equations]
