"""The four kinds of allele."""

from collections.abc import Iterator
from typing import ClassVar

from qcjax.core.checks import Number, Rule
from qcjax.core.parameters import name_at, parameter
from qcjax.curves import Curve
from qcjax.models.base import Genotypes, Model, Phenotype


class QueenControl(Model):
    """An allele that acts in the queen, and changes how many of the males are her own sons.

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
    """

    p: Number = parameter("share", at=0)
    r: Number = parameter("efficiency", at=0)
    p_mut: Number = parameter("share", at=1)
    r_mut: Number = parameter("efficiency", at=1)

    @property
    def _acts_in_queen(self) -> bool:
        return type(self).phenotype is QueenControl.phenotype

    def phenotype(self, queen: Genotypes, workers: Genotypes) -> Phenotype:
        control = self.expression(queen)
        return Phenotype(
            p=self.p * (1 - control) + self.p_mut * control,
            r=self.r * (1 - control) + self.r_mut * control,
        )


class WorkerModel(Model):
    """An allele that acts in workers, so that p and r follow the fraction z that show a trait."""

    p_z: Curve = parameter("share")
    r_z: Curve = parameter("efficiency")

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        if self._z_is_sterile:
            name = name_at(self, "share", 1) if self.p_z._has_built_in_shape else None
            share = self.parameters[name] if name else self.p_z._sampled("p_z")[-1]
            reason = "1: when all workers are sterile, the queen lays every male"
            yield Rule(name or "p_z at z = 1", share, abs(share - 1) <= 1e-12, reason)


class WorkerSterility(WorkerModel):
    """An allele that makes the workers who carry it sterile.

    z is the sterile fraction of a colony's workers, so the resident has z = 0. Only the fertile
    workers lay. With straight lines, sterility spreads only if it raises the efficiency.

    Try `WorkerSterility(n=2, p_z=Linear(0.2, 1), r_z=Linear(1, 1.5), dominance="recessive")`,
    which fixes.

    Attributes:
        n: The number of mates, from 1 to 200; it may be fractional.
        dominance: The chance that a heterozygote is sterile, or "recessive" or "dominant".
        p_z: The share of males that are the queen's sons, as a curve in z. It must end at 1.
        r_z: The colony's efficiency, as a curve in z.
    """

    _z_is_sterile: ClassVar[bool] = True

    def phenotype(self, queen: Genotypes, workers: Genotypes) -> Phenotype:
        z = self.expression(workers)
        return Phenotype(self.p_z(z), self.r_z(z), laying=(1.0, 1 - self.dominance, 0.0))


class WorkerResistance(WorkerModel):
    """An allele that lets workers lay again, in a population whose queens have sterilised them.

    z is still the *sterile* fraction, so the resident has z = 1 and the curves are those of
    `WorkerSterility`. If resistance invades, the queens' control was coercive. If it does not,
    their signal was honest.

    Try `WorkerResistance(n=1, p_z=Linear(0.5, 1), r_z=Linear(1, 1.05), dominance="dominant")`,
    which fixes.

    Attributes:
        n: The number of mates, from 1 to 200; it may be fractional.
        dominance: The chance that a heterozygote lays, or "recessive" or "dominant".
        p_z: The share of males that are the queen's sons, as a curve in z. It must end at 1.
        r_z: The colony's efficiency, as a curve in z.
    """

    _z_is_sterile: ClassVar[bool] = True

    def phenotype(self, queen: Genotypes, workers: Genotypes) -> Phenotype:
        # Summed directly, as 1 - expression could round to just below 0.
        z = workers.AA + (1 - self.dominance) * workers.Aa
        return Phenotype(self.p_z(z), self.r_z(z), laying=(0.0, self.dominance, 1.0))


class WorkerPolicing(WorkerModel):
    """An allele that makes workers destroy the eggs of other workers.

    z is the policing fraction, so the resident has z = 0. All workers lay, police or not. At no
    cost in efficiency, policing is favoured when queens have more than two mates.

    Try `WorkerPolicing(n=3, p_z=Linear(0.3, 0.9), r_z=Linear(1, 1), dominance="dominant")`,
    which fixes.

    Attributes:
        n: The number of mates, from 1 to 200; it may be fractional.
        dominance: The chance that a heterozygote polices, or "recessive" or "dominant".
        p_z: The share of males that are the queen's sons, as a curve in z.
        r_z: The colony's efficiency, as a curve in z.
    """

    def phenotype(self, queen: Genotypes, workers: Genotypes) -> Phenotype:
        z = self.expression(workers)
        return Phenotype(self.p_z(z), self.r_z(z))
