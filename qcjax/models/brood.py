"""Mendel's rules: what a colony rears. Dynamics and analysis know a model only through this."""

from typing import NamedTuple

import jax.numpy as jnp

from qcjax.core.checks import Number
from qcjax.models.base import Genotypes, Model


class Brood(NamedTuple):
    """The rates at which gynes of three genotypes and drones of two are reared."""

    AA: Number
    Aa: Number
    aa: Number
    A: Number
    a: Number


class Colony(NamedTuple):
    """A row of the brood table or, with array fields, many rows.

    Attributes:
        queen: The share of the queen's two copies that are mutant.
        mates: The share of her mates that are mutant.
        p: The share of the colony's drones that are her sons.
        r: The colony's efficiency.
        laying_bias: How much more often a worker's son is mutant than if every worker laid.
        brood: What the colony rears.
    """

    queen: Number
    mates: Number
    p: Number
    r: Number
    laying_bias: Number
    brood: Brood


def colony(model: Model, queen: Number, mates: Number, *, swapped: bool = False) -> Colony:
    """The colony of a queen with these mutant shares in herself and among her mates.

    With `swapped`, the two alleles trade names in both the arguments and the result. That turns
    any question about a fixed mutant into the same question about a rare one.
    """
    order = -1 if swapped else 1
    heterozygous = 4 * queen * (1 - queen)
    mother = Genotypes(1 - queen - heterozygous / 2, heterozygous, queen - heterozygous / 2)
    daughters = Genotypes(
        AA=(1 - queen) * (1 - mates), Aa=queen * (1 - mates) + (1 - queen) * mates, aa=queen * mates
    )
    p, r, laying = model.phenotype(Genotypes(*mother[::order]), Genotypes(*daughters[::order]))
    sons_A, sons_a, bias = _workers_sons(daughters, Genotypes(*laying[::order]))
    brood = Brood(
        AA=r * daughters.AA,
        Aa=r * daughters.Aa,
        aa=r * daughters.aa,
        A=r * (p * (1 - queen) + (1 - p) * sons_A),
        a=r * (p * queen + (1 - p) * sons_a),
    )
    return Colony(queen, mates, p, r, bias, brood)


def is_possible(row: Colony) -> Number:
    """Whether a phenotype makes sense. A user's own allele has no other check."""
    slack = 1e-6
    return jnp.all((row.p >= -slack) & (row.p <= 1 + slack) & (row.r > 0) & (row.r < jnp.inf))


def _workers_sons(workers: Genotypes, laying: Genotypes) -> tuple[Number, Number, Number]:
    """The shares of A and a among workers' sons, and the bias in the share of a."""
    AA, Aa, aa = (share * lays for share, lays in zip(workers, laying, strict=True))
    total = AA + Aa + aa
    anyone = total > 0
    per_layer = 1 / jnp.where(anyone, total, 1.0)

    # Where no worker lays, p is 1 and the shares count only in derivatives by dominance. The
    # first to start laying would be the heterozygotes.
    mendelian = workers.Aa / 2 + workers.aa
    limit = jnp.where(workers.Aa > 0, 0.5, mendelian)

    # The covariance of laying with genotype, in a form that is exactly 0 when all lay alike.
    covariance = (
        workers.AA * workers.Aa * (laying.Aa - laying.AA) / 2
        + workers.Aa * workers.aa * (laying.aa - laying.Aa) / 2
        + workers.AA * workers.aa * (laying.aa - laying.AA)
    )
    return (
        jnp.where(anyone, (AA + Aa / 2) * per_layer, 1 - limit),
        jnp.where(anyone, (Aa / 2 + aa) * per_layer, limit),
        jnp.where(anyone, covariance * per_layer, limit - mendelian),
    )
