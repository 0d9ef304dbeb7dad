"""The brood table: a quantity for every type of colony, in a shape that does not depend on n."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from qcjax.core.checks import Number, is_traced
from qcjax.models.base import Model
from qcjax.models.brood import Colony, colony, is_possible
from qcjax.models.mating import mating_groups, with_idle_mate

QUEENS = ("AA", "Aa", "aa")

Columns = Callable[[Colony], Sequence[Number]]


def tabulate(model: Model, columns: Columns, *, swapped: bool = False) -> jax.Array:
    """`columns` of each colony type, as an array [column, queen's genotype, mutant mates].

    The last axis has a fixed number of mates, and averaging over it with binomial weights gives
    the mean under the model's own mating system. For an allele that acts in the queen one mate is
    enough, so the columns must then be linear in `Colony.mates`, as the brood is.
    """
    if model._acts_in_queen:
        return tabulate_group(model, columns, 1.0, 1, swapped=swapped)
    room = model._most_mates if is_traced(model.n) else int(np.ceil(model.n))
    groups = mating_groups(model.n)
    tables = [tabulate_group(model, columns, mates, room, swapped=swapped) for mates, _ in groups]
    if len(groups) == 1 or room == 1:
        return tables[0]

    (fewer, share_with_fewer), (more, share_with_more) = groups
    mixed = share_with_fewer * with_idle_mate(tables[0], fewer) + share_with_more * tables[1]

    def pad(table: jax.Array, mates: jax.Array) -> tuple[jax.Array, None]:
        return jnp.where(mates >= more, with_idle_mate(table, mates), table), None

    padded, _ = jax.lax.scan(pad, mixed, jnp.arange(2.0, room))
    return jnp.where(fewer >= room, tables[0], padded)


def tabulate_group(
    model: Model, columns: Columns, mates: Number, room: int, *, swapped: bool = False
) -> jax.Array:
    """The table for queens with exactly this many mates, over m = 0 … `room`."""
    queen, mutant_mates = np.meshgrid([0.0, 0.5, 1.0], np.arange(room + 1.0), indexing="ij")
    # Dividing would not do: compiled as a product with 1 / mates, m / m can miss 1.
    share = jnp.where(mutant_mates >= mates, 1.0, mutant_mates / mates)
    rows = colony(model, jnp.asarray(queen), share, swapped=swapped)
    table = jnp.stack([jnp.broadcast_to(column, queen.shape) for column in columns(rows)])
    return jnp.where(is_possible(rows), table, jnp.nan)
