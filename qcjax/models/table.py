"""A brood table has a quantity for every type of colony, whatever the queens' numbers of mates."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qcjax.core.algebra import dot
from qcjax.core.checks import is_traced
from qcjax.core.types import Floats, Scalar
from qcjax.models.base import Model, acts_in_queen
from qcjax.models.brood import Colony, colony
from qcjax.models.mating import as_few_mates, mating_groups, share_of, with_idle_mate

ColumnsOf = Callable[[Colony], Sequence[Floats]]
BroodTable = Float[Array, "*columns mutant_mates"]


def tabulate(
    model: Model, columns: ColumnsOf, size: int | None = None, *, swapped: bool = False
) -> Float[Array, "column queen mutant_mates"]:
    """Return the `columns` of each one-locus colony. For `size`, see `over_mates`.

    For an allele that acts in the queen one mate is enough, so the columns must then be linear in
    `Colony.mates`, as the brood is.
    """
    return over_mates(
        model, lambda mates, most: tabulate_group(model, columns, mates, most, swapped), size
    )


def tabulate_polynomials(
    model: Model, columns: ColumnsOf, degree: int
) -> Float[Array, "column queen mutant_mates"]:
    """Return a table for `degree` mates, whose means are those of the model's own for any n.

    The columns must be polynomials in `Colony.mates`, of no higher degree.
    """
    values, matrix = tabulate_group(model, columns, degree, degree), as_few_mates(degree, model.n)
    return jnp.asarray(dot(jnp.split(values, degree + 1, axis=-1), matrix[:, None, None]))


def tabulate_group(
    model: Model, columns: ColumnsOf, mates: Scalar, most: int, swapped: bool = False
) -> Float[Array, "column queen mutant_mates"]:
    """Return the table for queens with exactly this many mates, for 0 to `most` mutant ones."""
    queen, mutant_mates = np.meshgrid([0.0, 0.5, 1.0], np.arange(most + 1.0), indexing="ij")
    rows = colony(model, jnp.asarray(queen), share_of(mutant_mates, mates), swapped=swapped)
    return jnp.stack([jnp.broadcast_to(column, queen.shape) for column in columns(rows)])


def most_mates(model: Model) -> int:
    """Return the most mates that a queen can have."""
    return model.max_n if is_traced(model.n) else math.ceil(model.n)


def over_mates(
    model: Model,
    table_for: Callable[[Scalar, int], BroodTable],
    size: int | None = None,
    known: int = 0,
    every_mate: bool = False,
) -> BroodTable:
    """Return one table for the model's whole mating system, given one for each number of mates.

    The last axis counts the mutants among a fixed number of mates, so that its binomial mean is the
    mean over the population. Queens with fewer are given idle mates.

    Args:
        model: The model.
        table_for: (mates, most) -> their table, for 0 to `most` mutants.
        size: That fixed number of mates. By default it is the fewest that will do.
        known: How many of a queen's mates have an axis of their own, and are not counted.
        every_mate: Whether the mates count one by one even for an allele that acts in the queen.
    """
    is_one_enough = acts_in_queen(model) and not every_mate
    size = size or (1 if is_one_enough else most_mates(model))
    (mates, share), *more = mating_groups(1.0 if is_one_enough else model.n)
    if more and size > 1:
        table, with_more = jax.vmap(table_for, (0, None))(mates + np.arange(2.0), size - known)
        mixed = share * with_idle_mate(table, mates - known) + more[0][1] * with_more
        table, mates = jnp.where(mates < size, mixed, table), mates + 1
    else:
        table = table_for(mates, size - known)
    if not is_traced(mates) and mates >= size:
        return table

    def pad(table: BroodTable, present: Scalar) -> tuple[BroodTable, None]:
        return jnp.where(present >= mates, with_idle_mate(table, present - known), table), None

    return jax.lax.scan(pad, table, jnp.arange(1.0, size))[0]
