"""A schedule is the order in which the points of a batch step towards the next time."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from qcjax.compiling.loops import in_bursts
from qcjax.core.types import Flags, Tree
from qcjax.kernels.fusion import Limits, fuse_differentiably, fuse_repeatedly
from qcjax.kernels.polynomials import Dense
from qcjax.kernels.stepping import Control, Progress, attempt_step, under_way

# A turn is for this fraction of the batch. A smaller one wastes fewer steps at the end, but needs
# a larger batch to fill a GPU.
TURNS = 4

Count = Int[Array, ""]


class Tuning(NamedTuple):
    """A tuning is what suits a kind of device.

    Attributes:
        limits: What a kernel may hold.
        backward_limits: The same for the adjoint's steps, which keep more numbers alive.
        unrolled_mates: Up to this many, the step's kernel holds the table.
        unrolled_steps: The copies of that kernel in its loop. XLA must copy the results of one back
            over its inputs, but not those of two.
        burst: The turns of the loop between two looks at which points have arrived.
        takes_turns: Whether the schedule is `in_turns`, and not `together`.
    """

    limits: Limits
    backward_limits: Limits
    unrolled_mates: int = 10
    unrolled_steps: int = 1
    burst: int = 1
    takes_turns: bool = False


def together(tuning: Tuning, control: Control, progress: Progress) -> Progress:
    """Step every point until the last has arrived."""

    def while_suited(control: Control, copies: int, progress: Progress) -> Progress:
        def goes_on(progress: Progress) -> Flags:
            return under_way(progress) & control.system.suits(progress.state)

        def steps(progress: Progress) -> Progress:
            for _ in range(copies):
                progress = _fused_step(tuning.limits, control, progress)
            return progress

        return in_bursts(tuning.burst, goes_on, steps, progress)

    if not isinstance(control.system.table, Dense):
        return while_suited(control, tuning.unrolled_steps, progress)

    # To turn a large table round costs as much as three stages, so that is done only when needed.
    def on_one_side(progress: Progress) -> Progress:
        return while_suited(control.with_system(control.system.facing(progress.state)), 1, progress)

    return in_bursts(1, under_way, on_one_side, progress)


def in_turns(tuning: Tuning, control: Control, progress: Progress) -> Progress:
    """Let the points still under way take turns at a burst of steps, with no derivatives."""

    @jax.custom_batching.custom_vmap
    def queue(points: tuple[Control, Progress]) -> Progress:
        return take_turns(tuning, *points)[0]

    @queue.def_vmap
    def one_queue(
        size: int, batched: list[Tree], points: tuple[Control, Progress]
    ) -> tuple[Progress, Tree]:
        def merged(is_batched: bool, x: jax.Array) -> jax.Array:
            x = x if is_batched else jnp.broadcast_to(x, (size, *x.shape))
            return x.reshape(-1, *x.shape[2:])

        final = queue(jax.tree.map(merged, batched[0], points))
        final = jax.tree.map(lambda x: x.reshape(size, -1, *x.shape[1:]), final)
        return final, jax.tree.map(lambda _: True, final)

    alone = jax.tree.map(lambda x: jnp.asarray(x)[None], (control, progress))
    return jax.tree.map(lambda x: x[0], queue(alone))


def turn_size(size: int) -> int:
    """Return the points in a turn. With an even number, XLA would give each thread several."""
    return size // TURNS | 1


def take_turns(tuning: Tuning, control: Control, progress: Progress) -> tuple[Progress, Count]:
    """Do as `in_turns` for points along the first axis, and count the turns that it takes."""
    size = jnp.size(progress.time_left)
    burst = functools.partial(fuse_repeatedly, _step, tuning.limits, tuning.burst)

    def turn(carry: tuple[Progress, Count, Count]) -> tuple[Progress, Count, Count]:
        progress, first, turns = carry
        # Each turn begins where the last one ended, so that no slow point is left until the end.
        waiting = jnp.roll(under_way(progress), -first)
        (places,) = jnp.nonzero(waiting, size=turn_size(size), fill_value=size)
        chosen = jnp.where(places < size, (places + first) % size, size)
        points = jax.tree.map(lambda x: x.at[chosen].get(mode="clip"), (control, progress))
        moved = jax.vmap(burst)(points)
        progress = jax.tree.map(lambda x, new: x.at[chosen].set(new, mode="drop"), progress, moved)
        return progress, (chosen[-1] + 1) % size, turns + 1

    first = progress, jnp.zeros((), int), jnp.zeros((), int)
    progress, _, turns = jax.lax.while_loop(lambda carry: jnp.any(under_way(carry[0])), turn, first)
    return progress, turns


def _step(control: Control, progress: Progress) -> Progress:
    return attempt_step(control, progress)[1]


@functools.partial(jax.jit, static_argnums=0)  # Traced once, and not for each copy.
def _fused_step(limits: Limits, control: Control, progress: Progress) -> Progress:
    return fuse_differentiably(_step, limits, (control, progress))
