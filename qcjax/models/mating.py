"""Random mating decides how many mates a queen has, and how many of them are mutant."""

import functools
import itertools
import math

import jax.numpy as jnp
import numpy as np
import scipy  # It loads scipy.special on first use.
from jaxtyping import Array, Float, Int

from qcjax.core.algebra import total
from qcjax.core.checks import is_traced
from qcjax.core.types import Floats, Scalar


def mating_groups(n: Scalar) -> list[tuple[Scalar, Scalar]]:
    """Return (mates, share of queens) for the one or two groups whose harmonic mean is n."""
    if not is_traced(n) and float(n).is_integer():
        return [(float(n), 1.0)]
    fewer = jnp.floor(n) if is_traced(n) else float(int(n))
    share_with_more = (n - fewer) * (fewer + 1) / n
    return [(fewer, 1 - share_with_more), (fewer + 1, share_with_more)]


def share_of(mutants: Floats, mates: Scalar) -> Float[Array, "..."]:
    """Return mutants / mates, and exactly 1 if all are mutant, which a compiled m / m can miss."""
    mutants = jnp.asarray(mutants, float)
    return jnp.where(mutants >= mates, 1.0, mutants / mates)


def binomial(mates: int, resident: Scalar, mutant: Scalar) -> Float[Array, " mutant_mates"]:
    """Return the chances of 0 to `mates` mutant mates, given the shares of the two kinds of drone.

    Both shares are passed, because 1 − y would lose a rare resident allele to rounding.
    """
    counts = np.arange(mates + 1)
    ways = np.array([float(math.comb(mates, m)) for m in range(mates + 1)])
    return powers(mutant, counts) * ways * powers(resident, mates - counts)


def other_carriers(mates: int, drones: Float[Array, " haplotype"]) -> Float[Array, " carriers"]:
    """Return `binomial` for the allele at the last locus."""
    return binomial(mates, drones[0::2].sum(), drones[1::2].sum())


def powers(base: Scalar, exponents: Int[np.ndarray, " power"]) -> Float[Array, " power"]:
    """Return the powers by repeated squaring, which unlike `**` has the right derivatives at 0."""
    result = jnp.where(exponents & 1 == 1, base, 1.0)
    for bit in range(1, int(exponents.max()).bit_length()):
        base = base * base
        result = result * jnp.where((exponents >> bit) & 1 == 1, base, 1.0)
    return result


def with_idle_mate(
    table: Float[Array, "*columns mutant_mates"], mates: Scalar
) -> Float[Array, "*columns mutant_mates"]:
    """Restate a table over m = 0 … `mates` for a queen with one more mate, who has no effect.

    The average under random mating is unchanged. The last axis is m, with a place to spare.
    """
    idle_is_mutant = jnp.minimum(np.arange(table.shape[-1], dtype=float) / (mates + 1), 1.0)
    idle_is_mutant = jnp.broadcast_to(idle_is_mutant, table.shape)
    return table * (1 - idle_is_mutant) + jnp.roll(table, 1, axis=-1) * idle_is_mutant


def as_few_mates(degree: int, n: Scalar) -> Float[Array, "share mutant_mates"]:
    """Return the matrix that restates a polynomial's mean over n mates as one over `degree` mates.

    The polynomial is in the share of mates that are mutant, and is given by its values at the
    shares i / degree. In Bernstein's form it is the mean of its coefficients over `degree` draws
    from the queen's mates, and those draws meet no more than `degree` different mates.
    """
    parts = (
        share * math.prod(1 - i / mates for i in range(met)) / mates ** (degree - met) * matrix
        for mates, share in mating_groups(n)
        for met, matrix in enumerate(_by_mates_met(degree), start=1)
    )
    return jnp.asarray(total(parts))


@functools.cache
def _by_mates_met(degree: int) -> Float[np.ndarray, "met share mutant_mates"]:
    """Return `as_few_mates` in parts, for the draws that meet 1, 2, … different mates."""
    counts = np.arange(degree + 1)
    ways, groupings = scipy.special.comb(degree, counts), scipy.special.stirling2
    parts = np.zeros((degree + 1,) * 3)
    for mutants, residents in itertools.product(counts, counts):
        if (idle := degree - mutants - residents) >= 0:
            draws = ways * groupings(counts, mutants) * groupings(degree - counts, residents)
            with_idle = scipy.special.comb(idle, counts - mutants) / ways
            parts[mutants + residents] += np.outer(draws, with_idle)
    shares = counts / degree
    basis = ways[:, None] * shares ** counts[:, None] * (1 - shares) ** (degree - counts[:, None])
    return np.linalg.solve(basis, parts[1:])
