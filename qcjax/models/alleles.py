"""These are the built-in kinds of allele at one locus."""

from collections.abc import Iterator
from typing import ClassVar

import jax.numpy as jnp

from qcjax.core.checks import Rule, is_traced, near
from qcjax.core.errors import InputError
from qcjax.core.parameters import (
    name_at,
    optional_allocation,
    optional_share,
    parameter,
    parameter_fields,
)
from qcjax.core.register import built_in, is_built_in
from qcjax.core.types import Floats, Scalar
from qcjax.curves import Competition, Curve, degree_of, has_built_in_shape, sampled, slope_of
from qcjax.models.base import Model, curves_of
from qcjax.models.phenotype import EVEN, Genotypes, Phenotype
from qcjax.models.response import curves_with_role

ENDS_AT_ONE = "1: when all workers are sterile, the queen lays every male"


@built_in
class QueenControl(Model):
    """This allele acts in the queen, and changes how many of the males are her own sons.

    A mutant queen's colony has (`p_mut`, `r_mut`), the paper's p′ and r′, in place of (`p`, `r`).
    A heterozygous queen's lies between the two, in proportion to the dominance. Control can spread
    even when it costs some efficiency, and how it fares does not depend on n.

    Try `QueenControl(n=1, p=0.5, r=1, p_mut=1, r_mut=0.9, dominance="dominant")`, which fixes.
    With r_mut=0.866 the two alleles coexist.

    Attributes:
        n: The number of mates, from 1 to 200; it may be fractional.
        dominance: From 0 to 1, or "recessive" or "dominant".
        p: The share of males that are the queen's sons, under a resident queen.
        r: The efficiency of a resident queen's colony. Only r_mut / r affects the outcome.
        p_mut: The share of males that are the queen's sons, under a mutant queen.
        r_mut: The efficiency of a mutant queen's colony.
        f: The share of gynes in the output of a resident queen's colony. By default, ½.
        f_mut: That of a mutant queen's colony. By default, f.
    """

    p: Scalar = parameter("share", at=0)
    r: Scalar = parameter("efficiency", at=0)
    p_mut: Scalar = parameter("share", at=1)
    r_mut: Scalar = parameter("efficiency", at=1)
    f: Scalar | None = optional_allocation(at=0)
    f_mut: Scalar | None = optional_allocation(at=1, follows="f")

    @property
    def _acts_in_queen(self) -> bool:
        return type(self).phenotype is QueenControl.phenotype

    def phenotype(self, queen: Genotypes, workers: Genotypes) -> Phenotype:
        control = self.expression(queen)
        return Phenotype(
            p=self.p * (1 - control) + self.p_mut * control,
            r=self.r * (1 - control) + self.r_mut * control,
            f=shifted(allocation(self, "f"), allocation(self, "f_mut"), control),
        )


class WorkerModel(Model):
    """This allele acts in workers, so that p and r follow the fraction z that show a trait.

    An AA worker shows it with the chance `z_resident`, an aa worker with the chance `z_mutant`, and
    a heterozygote with z_resident + dominance · (z_mutant − z_resident).
    """

    p_z: Curve = parameter("share")
    r_z: Curve = parameter("efficiency")
    f_z: Curve | None = optional_allocation()
    z_resident: Scalar = optional_share(0.0)
    z_mutant: Scalar = optional_share(1.0)

    def phenotype(self, queen: Genotypes, workers: Genotypes) -> Phenotype:
        resident, mutant, h = self.z_resident, self.z_mutant, self.dominance
        z = _mean_level(self, workers)
        phenotype = Phenotype(self.p_z(z), self.r_z(z), f=allocation(self, "f_z", z))
        if not self._z_is_sterile:
            return phenotype
        laying = (1 - resident, _between(1 - resident, 1 - mutant, 1 - h, h), 1 - mutant)
        return phenotype._replace(laying=laying)

    def _sons_per_layer(self, layers: Floats) -> Floats | None:
        is_inherited = type(self).phenotype is WorkerModel.phenotype
        may_vary = is_inherited and is_traced((self.z_resident, self.z_mutant))
        return slope_of(self.p_z, 1 - layers / 2) if self._z_is_sterile and may_vary else None

    @property
    def _degree(self) -> int | None:
        degrees = [degree_of(curve) for curve in curves_of(self).values()]
        if not is_built_in(type(self)) or None in degrees:
            return None
        # The workers' eggs add one. If z is the sterile share, they are divided by 1 − z, which is
        # a factor of 1 − p_z.
        return sum(filter(None, degrees)) + (not self._z_is_sterile)

    def _rules(self) -> Iterator[Rule]:
        return curve_rules(self, super()._rules())


@built_in
class WorkerSterility(WorkerModel):
    """This allele makes the workers who carry it sterile.

    z is the sterile fraction of a colony's workers, so by default the resident has z = 0. Only the
    fertile workers lay. With straight lines, sterility spreads only if it raises the efficiency.

    Try `WorkerSterility(n=2, p_z=Linear(0.2, 1), r_z=Linear(1, 1.5), dominance="recessive")`,
    which fixes.

    Attributes:
        n: The number of mates, from 1 to 200; it may be fractional.
        dominance: How much of the effect a heterozygote shows, or "recessive" or "dominant".
        p_z: The share of males that are the queen's sons, as a curve in z. It must end at 1.
        r_z: The colony's efficiency, as a curve in z.
        f_z: The share of its output that is gynes, as a curve in z. By default, ½.
        z_resident: The chance that an AA worker is sterile. By default, 0.
        z_mutant: The chance that an aa worker is. By default, 1.
    """

    _z_is_sterile: ClassVar[bool] = True


@built_in
class WorkerResistance(WorkerModel):
    """This allele lets workers lay again, in a population whose queens have sterilised them.

    z is still the *sterile* fraction, so this is `WorkerSterility` with other defaults: the
    resident has z = 1, and the mutant 0. If resistance invades, the queens' control was coercive.
    If it does not, their signal was honest.

    Try `WorkerResistance(n=1, p_z=Linear(0.5, 1), r_z=Linear(1, 1.05), dominance="dominant")`,
    which fixes.

    Attributes:
        n: The number of mates, from 1 to 200; it may be fractional.
        dominance: How much of the effect a heterozygote shows, or "recessive" or "dominant".
        p_z: The share of males that are the queen's sons, as a curve in z. It must end at 1.
        r_z: The colony's efficiency, as a curve in z.
        f_z: The share of its output that is gynes, as a curve in z. By default, ½.
        z_resident: The chance that an AA worker is sterile. By default, 1.
        z_mutant: The chance that an aa worker is. By default, 0.
    """

    z_resident: Scalar = optional_share(1.0)
    z_mutant: Scalar = optional_share(0.0)

    _z_is_sterile: ClassVar[bool] = True


@built_in
class WorkerPolicing(WorkerModel):
    """This allele makes workers destroy the eggs of other workers.

    z is the policing fraction, so by default the resident has z = 0. All workers lay, police or
    not. At no cost in efficiency, policing is favoured when queens have more than two mates.

    Try `WorkerPolicing(n=3, p_z=Linear(0.3, 0.9), r_z=Linear(1, 1), dominance="dominant")`,
    which fixes.

    Attributes:
        n: The number of mates, from 1 to 200; it may be fractional.
        dominance: How much of the effect a heterozygote shows, or "recessive" or "dominant".
        p_z: The share of males that are the queen's sons, as a curve in z.
        r_z: The colony's efficiency, as a curve in z.
        f_z: The share of its output that is gynes, as a curve in z. By default, ½.
        z_resident: The chance that an AA worker polices. By default, 0.
        z_mutant: The chance that an aa worker does. By default, 1.
    """


class SexAllocation(Model):
    """This allele changes the share f of a colony's output that is gynes, and nothing else.

    A female's level z is the share that she would rear. A heterozygote's is
    z_resident + dominance · (z_mutant − z_resident).
    """

    p: Scalar = parameter("share", at=0)
    r: Scalar = parameter("efficiency", at=0, default=1.0, kw_only=True)
    z_resident: Scalar = parameter("allocation", at=0, default=EVEN, kw_only=True)
    z_mutant: Scalar = parameter("allocation", at=1, default=EVEN, kw_only=True)


@built_in
class WorkerSexAllocation(SexAllocation):
    """This allele acts in workers: a colony's share of gynes f is the mean of their levels z.

    Workers are more closely related to sisters than to brothers, so small steps end with more gynes
    than drones. That bias shrinks with more mates, and with more sons of workers.

    Try `evolve(WorkerSexAllocation(n=1, p=1, dominance=0.5))`, which ends at three gynes in four.

    Attributes:
        n: The number of mates, from 1 to 200; it may be fractional.
        dominance: How much of the effect a heterozygote shows, or "recessive" or "dominant".
        p: The share of males that are the queen's sons, in every colony.
        r: The efficiency of every colony, which sets only the paper's clock. By default, 1.
        z_resident: The share of gynes that AA workers would rear. By default, ½.
        z_mutant: The share that aa workers would. By default, ½.
    """

    def phenotype(self, queen: Genotypes, workers: Genotypes) -> Phenotype:
        return Phenotype(self.p, self.r, f=_mean_level(self, workers))

    @property
    def _degree(self) -> int | None:
        return 2 if is_built_in(type(self)) else None


@built_in
class QueenSexAllocation(SexAllocation):
    """This allele acts in the queen: a colony's share of gynes f is her own level z.

    Small steps end with as many gynes as drones, for any n and p.

    Try `evolve(QueenSexAllocation(n=1, p=1, dominance=0.5), start=0.75)`, which ends at ½.

    Attributes:
        n: The number of mates, from 1 to 200; it may be fractional.
        dominance: How much of the effect a heterozygote shows, or "recessive" or "dominant".
        p: The share of males that are the queen's sons, in every colony.
        r: The efficiency of every colony, which sets only the paper's clock. By default, 1.
        z_resident: The share of gynes under an AA queen. By default, ½.
        z_mutant: The share under an aa queen. By default, ½.
    """

    @property
    def _acts_in_queen(self) -> bool:
        return type(self).phenotype is QueenSexAllocation.phenotype

    def phenotype(self, queen: Genotypes, workers: Genotypes) -> Phenotype:
        return Phenotype(self.p, self.r, f=_mean_level(self, queen))


def curve_rules(model: Model, ranges: Iterator[Rule]) -> Iterator[Rule]:
    """Yield the parameters' own `ranges`, and what a built-in model asks of its curves besides."""
    curves = curves_of(model)
    for name in ("r_z", "r_z_mut", *curves_with_role(model, "allocation")):
        if isinstance(curves.get(name), Competition):
            raise InputError(
                f"{name} cannot be Competition, which is a share of males: use it for p_z"
            )
    yield from ranges
    for name in ("p_z", "p_z_mut") if model._z_is_sterile else ():
        if (curve := curves.get(name)) is None:
            continue
        # Sampling a curve compiles, which building a built-in model must not.
        is_ours = has_built_in_shape(curve)
        if end := is_ours and name_at(model, "share", 1, f"{name}."):
            share: Floats = model.parameters[end]
        else:
            share = curve(1.0) if is_ours else sampled(curve, name)[-1]
        yield Rule(end or f"{name} at z = 1", share, near(share, 1, 1e-12), ENDS_AT_ONE)


def allocation(model: Model, field: str, z: Floats = 0.0) -> Floats | None:
    """Return the share of gynes that a field gives, at z if it is a curve, or None if it is unset.

    A subclass's own field of the same name gives none, unless it is declared to be an allocation.
    """
    given = getattr(model, field) if parameter_fields(model)[field].role == "allocation" else None
    return given(z) if isinstance(given, Curve) else given


def shifted(f: Floats | None, f_mut: Floats | None, effect: Floats) -> Floats | None:
    """Return the share of gynes with this much of a mutant's effect, or None if none is given."""
    return f if f_mut is None else _between(EVEN if f is None else f, f_mut, 1 - effect, effect)


def _mean_level(model: WorkerModel | SexAllocation, females: Genotypes) -> Floats:
    # Summed directly, as 1 - expression could round to just below 0.
    of_resident = females.AA + (1 - model.dominance) * females.Aa
    return _between(model.z_resident, model.z_mutant, of_resident, model.expression(females))


def _between(first: Floats, second: Floats, of_first: Floats, of_second: Floats) -> Floats:
    """Return the mean of two chances, with weights that add to 1.

    It is exact if they are equal, so that all colonies then lie on one side of a curve's corner.
    """
    if isinstance(first, float) and isinstance(second, float) and {first, second} == {0, 1}:
        return of_first if first else of_second
    rising, falling = first + (second - first) * of_second, second + (first - second) * of_first
    return jnp.where(second >= first, rising, falling)
