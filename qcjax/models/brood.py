"""This file says what a colony rears. Dynamics and analysis know a model only through it."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from qcjax.core.algebra import choose, dot, total
from qcjax.core.checks import is_traced, rounding_unit
from qcjax.core.derivatives import in_forward_mode
from qcjax.core.parameters import without_derivatives
from qcjax.core.register import holds_users_code
from qcjax.core.result import nan_unless
from qcjax.core.types import Flags, Floats
from qcjax.curves import Power
from qcjax.models.base import Model, phenotype_of
from qcjax.models.genetics import ONE_LOCUS, Genetics
from qcjax.models.phenotype import Genotypes, Phenotype, is_possible

# Below this share of laying workers, dividing by it would cost the derivatives their digits.
FEW_LAYERS = 1e-3


class Behaviour(NamedTuple):
    """A behaviour is a phenotype in the terms that `rear` needs.

    Attributes:
        p: The share of the colony's drones that are the queen's sons.
        gynes: The rate at which it rears gynes.
        drones: The rate at which it rears drones.
        sons: Each genotype's laying, scaled to average 1 − p over the workers.
    """

    p: Floats
    gynes: Floats
    drones: Floats
    sons: tuple[Floats, ...]


def efficiency(gynes: Floats, drones: Floats) -> Floats:
    """Return r for a colony that rears at these rates, or its mean for a population that does."""
    return (gynes + drones) / 2


def gyne_share(gynes: Floats, drones: Floats) -> Floats:
    """Return f for a colony that rears at these rates, or that of a population's whole brood."""
    return gynes / (gynes + drones)


def rear(
    genetics: Genetics, eggs: Sequence[Floats], sperm: Sequence[Floats], behaviour: Behaviour
) -> list[Floats]:
    """Return the rates at which a colony rears each kind of gyne, and then each kind of drone.

        gynes · daughters(eggs, sperm)
        drones · [p · eggs + gametes(daughters × sons)]

    The brood is linear in the sperm, so one father's sperm gives his part of it.
    """
    p, gynes, drones, sons = behaviour
    daughters = genetics.daughters(eggs, sperm)
    laid = genetics.gametes([share * own for share, own in zip(daughters, sons, strict=True)])
    males = [p * egg + son for egg, son in zip(eggs, laid, strict=True)]
    return [gynes * share for share in daughters] + [drones * share for share in males]


def behaviour_of(
    model: Model, queen: Sequence[Floats], carriers: Floats, *, swapped: Flags = False
) -> Behaviour:
    """Return a colony's behaviour, when this share of the queen's mates carry the workers' allele.

    With `swapped`, the two alleles trade names in both the arguments and the result. That turns
    any question about a fixed mutant into the same question about a rare one.
    """

    def in_order(genotypes: Sequence[Floats]) -> Sequence[Floats]:
        return choose(swapped, genotypes[::-1], genotypes[:])

    genetics = model._genetics
    sperm = [1 - carriers, carriers] + [0.0] * (len(genetics.haplotypes) - 2)
    workers = genetics.daughters(genetics.gametes(queen), sperm)
    p, r, laying = phenotype = _phenotype(model, in_order(queen), in_order(workers))
    f = phenotype.given_f
    gynes, drones = (r, r) if f is None else (2 * r * f, 2 * r * (1 - f))
    return Behaviour(p, gynes, drones, _sons(model, workers, in_order(laying), 1 - p))


def _phenotype(model: Model, queen: Sequence[Floats], workers: Sequence[Floats]) -> Phenotype:
    """Return the phenotype, with NaN wherever a user's own code gives an impossible one."""
    parts = jax.tree.leaves(model, is_leaf=lambda part: isinstance(part, Power))
    if is_traced(model) and any(isinstance(part, Power) for part in parts):
        # It may be infinitely steep. The shares of genotypes depend on no parameter.
        inputs = model, without_derivatives(queen), without_derivatives(workers)
        own = in_forward_mode(lambda inputs: phenotype_of(*inputs), inputs)
    else:
        own = phenotype_of(model, queen, workers)
    if not holds_users_code(model):
        return own
    possible = is_possible(own)
    return own._replace(p=nan_unless(possible, own.p), r=nan_unless(possible, own.r))


def _sons(
    model: Model, workers: Sequence[Floats], laying: Sequence[Floats], share: Floats
) -> tuple[Floats, ...]:
    """Return each genotype's laying, scaled to average the workers' `share` of the drones."""
    layers = dot(workers, laying)
    divides = layers > 0

    # (1 − p) / layers is 0/0 where no worker lays. Its limit stands in, for as long as that
    # accounts for all the workers' sons to within rounding.
    limit = model._sons_per_layer(layers)
    if limit is not None:
        agrees = jnp.abs(share - limit * layers) <= 16 * rounding_unit() * (1 + jnp.abs(limit))
        holds = jnp.isfinite(limit) & (~divides | (agrees & (layers < FEW_LAYERS)))
        limit = jnp.where(holds, limit, 0.0)
        divides, share = divides & ~holds, share - limit * layers

    # With no limit, who would lay counts only in derivatives by dominance. The first to start
    # would be the heterozygotes.
    is_mixed = [copies == 1 for copies in model._genetics.mutant_copies(-1)]
    mixed = total(itertools.compress(workers, is_mixed))
    first = [1.0 if one else jnp.where(mixed > 0, 0.0, 1.0) for one in is_mixed]
    per_layer = share / jnp.where(divides, layers, jnp.where(mixed > 0, mixed, 1.0))
    sons = [jnp.where(divides, *pair) * per_layer for pair in zip(laying, first, strict=True)]
    if limit is None:
        return tuple(sons)
    return tuple(own + limit * lays for own, lays in zip(sons, laying, strict=True))


class Brood(NamedTuple):
    """These are the rates at which one locus's three kinds of gyne and two of drone are reared."""

    AA: Floats
    Aa: Floats
    aa: Floats
    A: Floats
    a: Floats


class Surplus(NamedTuple):
    """This is what a colony rears beyond what its parents would if it behaved like the resident.

    Each part is relative to the resident's total of that sex, and is exactly 0 if the two behave
    alike. The mutant parts count a heterozygote as half.
    """

    gynes: Floats
    drones: Floats
    mutant_gynes: Floats
    mutant_drones: Floats


class Colony(NamedTuple):
    """A colony is a row of the one-locus brood table or, with array fields, many rows.

    Attributes:
        queen: The share of the queen's two copies that are mutant.
        mates: The share of her mates that are mutant.
        p: The share of the colony's drones that are her sons.
        gynes: The rate at which it rears gynes of all kinds.
        drones: The same for drones.
        laying_bias: How much more often a drone is mutant than if every worker laid alike.
        brood: The rate for each kind of gyne and drone.
    """

    queen: Floats
    mates: Floats
    p: Floats
    gynes: Floats
    drones: Floats
    laying_bias: Floats
    brood: Brood

    @property
    def r(self) -> Floats:
        return efficiency(self.gynes, self.drones)

    @property
    def magnification(self) -> Floats:
        """Return by how much rounding in f is magnified in the drones, as it is when f nears 1."""
        return jnp.maximum(self.gynes * (1 / self.drones), 1.0)

    @property
    def daughters(self) -> Floats:
        """Return the mutant's share of the copies in the queen's daughters."""
        return (self.queen + self.mates) / 2

    def surplus_over(self, resident: Self) -> Surplus:
        """Return the surplus, from differences of behaviour, so that nothing in it cancels."""
        gynes = (self.gynes - resident.gynes) * (1 / resident.gynes)
        drones = (self.drones - resident.drones) * (1 / resident.drones)
        if_alike = resident.p * self.queen + (1 - resident.p) * self.daughters
        shift = (self.p - resident.p) * (self.queen - self.daughters) + self.laying_bias
        mutant_drones = drones * if_alike + self.drones * (1 / resident.drones) * shift
        return Surplus(gynes, drones, gynes * self.daughters, mutant_drones)


def colony(model: Model, queen: Floats, mates: Floats, *, swapped: Flags = False) -> Colony:
    """Return the colony of a queen with these mutant shares in herself and among her mates."""
    heterozygous = 4 * queen * (1 - queen)
    mother = Genotypes(1 - queen - heterozygous / 2, heterozygous, queen - heterozygous / 2)
    eggs, sperm = (1 - queen, queen), (1 - mates, mates)
    p, gynes, drones, sons = behaviour = behaviour_of(model, mother, mates, swapped=swapped)

    # The covariance of laying with genotype, in a form that is exactly 0 when all lay alike.
    workers, mutant = ONE_LOCUS.daughters(eggs, sperm), ONE_LOCUS.copies[:, 1].tolist()
    bias = total(
        workers[i] * workers[j] * (sons[j] - sons[i]) * ((mutant[j] - mutant[i]) / 2)
        for i, j in itertools.combinations(range(3), 2)
    )
    brood = Brood(*rear(ONE_LOCUS, eggs, sperm, behaviour))
    return Colony(queen, mates, p, gynes, drones, bias, brood)
