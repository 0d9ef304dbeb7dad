"""Step-size control: one attempt at a step, written without branches so that it is one kernel."""

from collections.abc import Sequence
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp

from qcjax.core.algebra import total
from qcjax.core.checks import Number, rounding_unit
from qcjax.dynamics.rosenbrock import Rodas5P
from qcjax.dynamics.system import BroodSystem, State
from qcjax.models.brood import Brood

TERM = diffrax.ODETerm(lambda t, state, system: system.field(state))
SOLVER = Rodas5P()

SAFETY = 0.9
SHRINK_LIMIT, GROWTH_LIMIT = 0.2, 6.0


class Control(NamedTuple):
    """What stays the same throughout an integration.

    Attributes:
        system: The equations.
        relative_error: What one step may be wrong by, relative to the amount of each allele.
        least_shares: Each allele's starting share. Below it, errors count as absolute: a rare
            invader is followed in full, but no effort goes into an allele that is dying out.
        max_steps: The most steps to try between two stops.
    """

    system: BroodSystem
    relative_error: Number
    least_shares: tuple[Number, Number]
    max_steps: Number


class Stop(NamedTuple):
    number: Number
    time: Number


class Progress(NamedTuple):
    """Where an integration has got to. `steps` counts those tried since the last stop."""

    state: State
    time: Number
    step_size: Number
    steps: Number
    stops_reached: Number


def under_way(control: Control, stop: Stop, progress: Progress) -> jax.Array:
    return (progress.stops_reached < stop.number) & (progress.steps < control.max_steps)


def attempt_step(control: Control, stop: Stop, progress: Progress) -> Progress:
    """Try a step towards the stop, keep it if it is accurate, and choose the next one's size."""
    state, time, proposed, steps, stops_reached = progress
    fixed_control, fixed_state = jax.lax.stop_gradient((control, state))
    speed = fixed_control.system.generations_per_time(fixed_state)

    # Beyond this many generations in a step, rounding would swamp the linear system.
    longest = 2e-4 / rounding_unit() / speed
    proposed = jnp.minimum(jax.lax.stop_gradient(proposed), longest)
    last = proposed >= stop.time - time
    h = jnp.where(last, stop.time - time, proposed)
    system, old = control.system.narrowed(state)
    new, error, *_ = SOLVER.step(TERM, 0.0, h, old, system, None, False)

    fixed_h, fixed_old, fixed_new, error = jax.lax.stop_gradient((h, old, new, error))
    weights = _weights(fixed_control, Brood(*fixed_state.brood))
    # No step can be more exact than the rounding of the field, summed over its length.
    allowed = fixed_control.relative_error + 4 * rounding_unit() * fixed_h * speed
    excess = _size(error.brood, weights) / allowed**2
    change = [a - b for a, b in zip(fixed_new.brood, fixed_old.brood, strict=True)]
    at_rest = (proposed == longest) & (_size(change, weights) <= fixed_control.relative_error**2)

    active = under_way(control, stop, progress)
    accepted = active & (excess <= 1)
    arrived = accepted & (last | at_rest)

    # The error's square goes as h^10. Its eighth root is near enough, and needs no logarithm.
    factor = SAFETY / jnp.sqrt(jnp.sqrt(jnp.sqrt(excess)))
    factor = jnp.where(factor > SHRINK_LIMIT, jnp.minimum(factor, GROWTH_LIMIT), SHRINK_LIMIT)
    next_size = jnp.where(arrived, jnp.maximum(proposed, fixed_h * factor), fixed_h * factor)

    def keep(new: Number, old: Number) -> Number:
        return jnp.where(accepted, new - jax.lax.stop_gradient(jnp.minimum(new, 0.0)), old)

    return Progress(
        state=jax.tree.map(keep, system.widened(new), state),
        time=jnp.where(arrived, stop.time, jnp.where(accepted, time + h, time)),
        step_size=jnp.where(active, next_size, progress.step_size),
        steps=jnp.where(arrived, 0.0, jnp.where(active, steps + 1, steps)),
        stops_reached=jnp.where(arrived, stop.number, stops_reached),
    )


def allele_counts(brood: Brood) -> tuple[Number, Number]:
    """The resident and the mutant allele in a brood, each out of three times its gynes."""
    return 2 * brood.AA + brood.Aa + brood.A, 2 * brood.aa + brood.Aa + brood.a


def _weights(control: Control, brood: Brood) -> list[Number]:
    """What an error in each of the four numbers counts for."""
    copies = 3 * (brood.A + brood.a)
    resident, mutant = (
        3 / jnp.maximum(count, copies * least)
        for count, least in zip(allele_counts(brood), control.least_shares, strict=True)
    )
    either = jnp.maximum(resident, mutant)
    return [resident, either, mutant, either]


def _size(values: Sequence[Number], weights: Sequence[Number]) -> Number:
    return total((value * weight) ** 2 for value, weight in zip(values, weights, strict=True))
