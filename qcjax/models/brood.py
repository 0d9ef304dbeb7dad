"""What a colony rears. Dynamics and analysis know a model only through this."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp

from qcjax.core.algebra import dot, total
from qcjax.core.checks import Number, rounding_unit
from qcjax.models.base import Genotypes, Model, Phenotype
from qcjax.models.genetics import ONE_LOCUS, Genetics

# Below this share of laying workers, dividing by it would cost the derivatives their digits.
FEW_LAYERS = 1e-3


class Behaviour(NamedTuple):
    """A phenotype, with each genotype's laying scaled to average 1 − p over the workers."""

    p: Number
    r: Number
    sons: tuple[Number, ...]


def rear(
    genetics: Genetics, eggs: Sequence[Number], sperm: Sequence[Number], phenotype: Behaviour
) -> list[Number]:
    """The rates at which a colony rears each kind of gyne, and then each kind of drone.

        gynes = r · daughters(eggs, sperm)
        drones = r · [p · eggs + gametes(daughters × sons)]

    The brood is linear in the sperm, so one father's sperm gives his part of it.
    """
    p, r, sons = phenotype
    daughters = genetics.daughters(eggs, sperm)
    laid = genetics.gametes([share * own for share, own in zip(daughters, sons, strict=True)])
    drones = [p * egg + son for egg, son in zip(eggs, laid, strict=True)]
    return [r * share for share in [*daughters, *drones]]


def behaviour(
    model: Model, queen: Sequence[Number], carriers: Number, *, swapped: bool = False
) -> Behaviour:
    """The phenotype for `rear`, when this share of the queen's mates carry the workers' allele.

    With `swapped`, the two alleles trade names in both the arguments and the result. That turns
    any question about a fixed mutant into the same question about a rare one.
    """
    genetics, order = model._genetics, -1 if swapped else 1
    sperm = [1 - carriers, carriers] + [0.0] * (len(genetics.haplotypes) - 2)
    workers = genetics.daughters(genetics.gametes(queen), sperm)
    p, r, laying = model._phenotype_of(queen[::order], workers[::order])
    laying = laying[::order]
    layers = dot(workers, laying)
    divides, left = layers > 0, 1 - p

    # (1 − p) / layers is 0/0 where no worker lays. Its limit stands in, for as long as that
    # accounts for all the workers' sons to within rounding.
    limit = model._sons_per_layer(layers)
    if limit is not None:
        agrees = abs(left - limit * layers) <= 16 * rounding_unit() * (1 + abs(limit))
        holds = jnp.isfinite(limit) & (~divides | (agrees & (layers < FEW_LAYERS)))
        limit = jnp.where(holds, limit, 0.0)
        divides, left = divides & ~holds, left - limit * layers

    # With no limit, who would lay counts only in derivatives by dominance. The first to start
    # would be the heterozygotes.
    is_mixed = [copies == 1 for copies in genetics.mutant_copies(-1)]
    mixed = total(itertools.compress(workers, is_mixed))
    first = [1.0 if one else jnp.where(mixed > 0, 0.0, 1.0) for one in is_mixed]
    per_layer = left / jnp.where(divides, layers, jnp.where(mixed > 0, mixed, 1.0))
    sons = [jnp.where(divides, *pair) * per_layer for pair in zip(laying, first, strict=True)]
    if limit is not None:
        sons = [own + limit * lays for own, lays in zip(sons, laying, strict=True)]
    return Behaviour(p, r, tuple(sons))


class Brood(NamedTuple):
    """For one locus, the rates at which gynes of three genotypes and drones of two are reared."""

    AA: Number
    Aa: Number
    aa: Number
    A: Number
    a: Number


class Colony(NamedTuple):
    """A row of the one-locus brood table or, with array fields, many rows.

    Attributes:
        queen: The share of the queen's two copies that are mutant.
        mates: The share of her mates that are mutant.
        p: The share of the colony's drones that are her sons.
        r: The colony's efficiency.
        laying_bias: How much more often a drone is mutant than if every worker laid alike.
        brood: What the colony rears.
    """

    queen: Number
    mates: Number
    p: Number
    r: Number
    laying_bias: Number
    brood: Brood


def colony(model: Model, queen: Number, mates: Number, *, swapped: bool = False) -> Colony:
    """The colony of a queen with these mutant shares in herself and among her mates."""
    heterozygous = 4 * queen * (1 - queen)
    mother = Genotypes(1 - queen - heterozygous / 2, heterozygous, queen - heterozygous / 2)
    eggs, sperm = (1 - queen, queen), (1 - mates, mates)
    p, r, sons = phenotype = behaviour(model, mother, mates, swapped=swapped)

    # The covariance of laying with genotype, in a form that is exactly 0 when all lay alike.
    workers, mutant = ONE_LOCUS.daughters(eggs, sperm), ONE_LOCUS.copies[:, 1].tolist()
    bias = total(
        workers[i] * workers[j] * (sons[j] - sons[i]) * ((mutant[j] - mutant[i]) / 2)
        for i, j in itertools.combinations(range(3), 2)
    )
    return Colony(queen, mates, p, r, bias, Brood(*rear(ONE_LOCUS, eggs, sperm, phenotype)))


def is_possible(row: Colony | Behaviour | Phenotype) -> Number:
    """Whether a phenotype makes sense. A user's own allele has no other check."""
    slack = 1e-6  # For rounding in 32 bits.
    return jnp.all((row.p >= -slack) & (row.p <= 1 + slack) & (row.r > 0) & (row.r < jnp.inf))
