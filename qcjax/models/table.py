"""The brood table: a quantity for every type of colony, in a shape that does not depend on n."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qcjax.core.checks import Number, is_traced
from qcjax.models.base import Model
from qcjax.models.brood import Colony, colony, is_possible
from qcjax.models.mating import mating_groups, share_of, with_idle_mate
from qcjax.models.sizing import SIZES

Columns = Callable[[Colony], Sequence[Number]]
Table = Float[Array, "*columns mutant_mates"]


def tabulate(model: Model, columns: Columns, *, swapped: bool = False) -> Table:
    """`columns` of each one-locus colony, as an array [column, queen's genotype, mutant mates].

    For an allele that acts in the queen one mate is enough, so the columns must then be linear in
    `Colony.mates`, as the brood is.
    """
    return over_mates(
        model, lambda mates, room: tabulate_group(model, columns, mates, room, swapped=swapped)
    )


def tabulate_group(
    model: Model, columns: Columns, mates: Number, room: int, *, swapped: bool = False
) -> Table:
    """The table for queens with exactly this many mates, over m = 0 … `room`."""
    queen, mutant_mates = np.meshgrid([0.0, 0.5, 1.0], np.arange(room + 1.0), indexing="ij")
    rows = colony(model, jnp.asarray(queen), share_of(mutant_mates, mates), swapped=swapped)
    table = jnp.stack([jnp.broadcast_to(column, queen.shape) for column in columns(rows)])
    return jnp.where(is_possible(rows), table, jnp.nan)


def over_mates(
    model: Model,
    table_for: Callable[[Number, int], Table],
    known: int = 0,
    every_mate: bool = False,
) -> Table:
    """One table that serves the model's whole mating system, given one for each number of mates.

    The last axis counts the mutants among a fixed number of mates, so that its binomial mean is the
    mean over the population. Queens with fewer are given idle mates.

    Args:
        model: The model.
        table_for: (mates, room) -> their table, over 0 … `room` mutants.
        known: How many of a queen's mates have an axis of their own, and are not counted.
        every_mate: Whether the mates count one by one even for an allele that acts in the queen.
    """
    n, room = model.n, model._most_mates
    if model._acts_in_queen and not every_mate:
        n, room = 1.0, SIZES[0] if model._is_padded else 1
    elif not is_traced(n) and not model._is_padded:
        room = int(np.ceil(n))
    (mates, share), *more = mating_groups(n)
    if more and room > 1:
        table, with_more = jax.vmap(table_for, (0, None))(mates + np.arange(2.0), room - known)
        mixed = share * with_idle_mate(table, mates - known) + more[0][1] * with_more
        table, mates = jnp.where(mates < room, mixed, table), mates + 1
    else:
        table = table_for(mates, room - known)
    if not is_traced(mates) and mates >= room:
        return table

    def pad(table: Table, present: Number) -> tuple[Table, None]:
        return jnp.where(present >= mates, with_idle_mate(table, present - known), table), None

    return jax.lax.scan(pad, table, jnp.arange(1.0, room))[0]
