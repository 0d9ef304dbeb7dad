"""These models have queen control at one locus, and the workers' reply at another."""

import abc
from collections.abc import Iterator, Sequence
from typing import ClassVar, NoReturn, Self

import equinox as eqx

from qcjax.core.checks import Rule
from qcjax.core.errors import InputError
from qcjax.core.parameters import optional_allocation, parameter
from qcjax.core.register import built_in
from qcjax.core.types import Floats, Scalar
from qcjax.curves import Curve, slope_of
from qcjax.models.alleles import allocation, curve_rules, shifted
from qcjax.models.base import Model, require_model
from qcjax.models.genetics import ONE_LOCUS, Genetics
from qcjax.models.phenotype import Genotypes, Phenotype, as_phenotype

# What users call the two loci, in order.
LOCI = ("control", "worker")


class TwoLocusModel(Model):
    """Models with two loci derive from this class. To add one, subclass it and write `phenotype`.

    The control allele acts in the queen, and the workers' allele in her workers. Every female
    carries both loci, and they recombine whenever a queen or a worker lays.

    Attributes:
        n: The number of mates, from 1 to 200; it may be fractional.
        control_dominance: That of the control allele: 0 to 1, or "recessive" or "dominant".
        worker_dominance: That of the workers' allele.
        recombination: The chance that an egg has its two loci from different grandparents: from 0
            to 0.5, which is that for loci on different chromosomes.
    """

    # Each locus has its own, so this is not a field.
    dominance: ClassVar[None] = None  # type: ignore[misc, assignment]
    control_dominance: Scalar = parameter("share", default=1.0, kw_only=True)
    worker_dominance: Scalar = parameter("share", default=0.0, kw_only=True)
    recombination: Scalar = parameter("share", high=0.5, default=0.5, kw_only=True)

    _dominances: ClassVar[tuple[str, ...]] = tuple(f"{locus}_dominance" for locus in LOCI)

    @abc.abstractmethod
    def phenotype(self, queen: Genotypes, workers: Genotypes) -> Phenotype:
        """Return how a colony behaves, given its queen's and its workers' genotypes at their loci.

        Each has the shares AA, Aa and aa, where a is that locus's mutant allele. The phenotype's
        `laying` is by the workers' locus too. Let dominance act through `control_expression` and
        `worker_expression`.
        """

    def control_expression(self, queen: Genotypes) -> Floats:
        """Return how much of the control allele's effect this queen shows."""
        return self.control_dominance * queen.Aa + queen.aa

    def worker_expression(self, workers: Genotypes) -> Floats:
        """Return the mean of how much of their allele's effect these workers show."""
        return self.worker_dominance * workers.Aa + workers.aa

    def expression(self, females: Genotypes) -> NoReturn:
        raise InputError("with two loci, use control_expression or worker_expression")

    @property
    def _genetics(self) -> Genetics:
        return Genetics(len(LOCI), self.recombination)

    def _phenotype_of(self, queen: Sequence[Floats], workers: Sequence[Floats]) -> Phenotype:
        genetics = self._genetics
        own = super()._phenotype_of(genetics.at_locus(0, queen), genetics.at_locus(1, workers))
        return own._replace(laying=tuple(own.laying[k] for k in genetics.mutant_copies(1)))


@built_in
class ControlAndResistance(TwoLocusModel):
    """Queens that sterilise their workers, and workers that resist, evolve at once.

    With c the queen's expression of control and s her workers' mean expression of resistance, the
    sterile fraction is z = c (1 − s). Then p = p_z(z), f = f_z(z), and
    r = r_z(z) (1 − control_cost · c) (1 − worker_cost · s).

    Try `ControlAndResistance(n=1, p_z=Linear(0.1, 1), r_z=Linear(1, 1.05), worker_dominance=1)`,
    in which control spreads and resistance then undoes it.

    Attributes:
        n: The number of mates, from 1 to 200; it may be fractional.
        p_z: The share of males that are the queen's sons, as a curve in z. It must end at 1.
        r_z: The colony's efficiency, as a curve in z.
        f_z: The share of its output that is gynes, as a curve in z. By default, ½.
        control_dominance: From 0 to 1, or "recessive" or "dominant". By default, 1.
        worker_dominance: That of resistance. By default, 0.
        recombination: From 0 to 0.5, which is the default.
        control_cost: The share of its efficiency that a colony loses by its queen's control.
        worker_cost: The share that it loses if all its workers resist, with control or without.
    """

    p_z: Curve = parameter("share")
    r_z: Curve = parameter("efficiency")
    f_z: Curve | None = optional_allocation()
    control_cost: Scalar = parameter("share", default=0.0, kw_only=True)
    worker_cost: Scalar = parameter("share", default=0.0, kw_only=True)

    _z_is_sterile: ClassVar[bool] = True

    def phenotype(self, queen: Genotypes, workers: Genotypes) -> Phenotype:
        c, s = self.control_expression(queen), self.worker_expression(workers)
        h = self.worker_dominance
        # Summed directly, as 1 - s could round to just below 0.
        z = c * (workers.AA + (1 - h) * workers.Aa)
        r = self.r_z(z) * (1 - self.control_cost * c) * (1 - self.worker_cost * s)
        return Phenotype(
            self.p_z(z), r, laying=(1 - c, 1 - c + c * h, 1.0), f=allocation(self, "f_z", z)
        )

    def _sons_per_layer(self, layers: Floats) -> Floats | None:
        is_inherited = type(self).phenotype is ControlAndResistance.phenotype
        return slope_of(self.p_z, 1 - layers / 2) if is_inherited else None

    def _rules(self) -> Iterator[Rule]:
        yield from curve_rules(self, super()._rules())
        for name in ("control_cost", "worker_cost"):
            cost = getattr(self, name)
            yield Rule(name, cost, cost < 1, "below 1, or the colony would rear nothing")


@built_in
class ControlAndSterility(TwoLocusModel):
    """Queens that take a larger share of the males, and sterile workers, evolve at once.

    With c the queen's expression of control and z the sterile fraction of her workers,
    p = (1 − c) p_z(z) + c p_z_mut(z), and r and f likewise. Only the fertile workers lay.

    Try `ControlAndSterility(n=1, p_z=Linear(0, 1), r_z=Linear(1, 1.3), p_z_mut=Linear(0.8, 1),
    r_z_mut=Linear(1, 1.3), worker_dominance=1)`, in which sterility spreads only after control has.

    Attributes:
        n: The number of mates, from 1 to 200; it may be fractional.
        p_z: A resident queen's share of males, as a curve in z. It must end at 1.
        r_z: The efficiency of her colony, as a curve in z.
        p_z_mut: The same as p_z, for a queen with control.
        r_z_mut: The same as r_z, for a queen with control.
        f_z: The share of gynes in a resident queen's output, as a curve in z. By default, ½.
        f_z_mut: The same, for a queen with control. By default, f_z.
        control_dominance: From 0 to 1, or "recessive" or "dominant". By default, 1.
        worker_dominance: That of sterility. By default, 0.
        recombination: From 0 to 0.5, which is the default.
    """

    p_z: Curve = parameter("share")
    r_z: Curve = parameter("efficiency")
    p_z_mut: Curve = parameter("share")
    r_z_mut: Curve = parameter("efficiency")
    f_z: Curve | None = optional_allocation()
    f_z_mut: Curve | None = optional_allocation(follows="f_z")

    _z_is_sterile: ClassVar[bool] = True

    def phenotype(self, queen: Genotypes, workers: Genotypes) -> Phenotype:
        c, z = self.control_expression(queen), self.worker_expression(workers)
        return Phenotype(
            p=(1 - c) * self.p_z(z) + c * self.p_z_mut(z),
            r=(1 - c) * self.r_z(z) + c * self.r_z_mut(z),
            laying=(1.0, 1 - self.worker_dominance, 0.0),
            f=shifted(allocation(self, "f_z", z), allocation(self, "f_z_mut", z), c),
        )

    def _rules(self) -> Iterator[Rule]:
        return curve_rules(self, super()._rules())


@built_in
class OneLocus(Model):
    """This is one locus of a two-locus model, when the other has only allele 0 or 1, the mutant."""

    both: TwoLocusModel = eqx.field(kw_only=True)
    locus: int = eqx.field(static=True, kw_only=True)
    other_allele: int = eqx.field(static=True, kw_only=True)

    @classmethod
    def of(cls, both: TwoLocusModel, locus: int, other_allele: int) -> Self:
        dominance = getattr(both, both._dominances[locus])
        shared = {"n": both.n, "max_n": both.max_n, "dominance": dominance}
        return cls(both=both, locus=locus, other_allele=other_allele, **shared)

    def __post_init__(self) -> None:
        """Convert nothing, as `both` has."""

    def phenotype(self, queen: Genotypes, workers: Genotypes) -> Phenotype:
        gametes = 1.0 - self.other_allele, float(self.other_allele)
        pure = Genotypes(*ONE_LOCUS.daughters(gametes, gametes))
        if self.locus == 1:
            return self.both.phenotype(pure, workers)
        return as_phenotype(self.both.phenotype(queen, pure))._replace(laying=(1.0,) * 3)

    @property
    def _acts_in_queen(self) -> bool:
        return self.locus == 0

    def _rules(self) -> Iterator[Rule]:
        return self.both._rules()


def require_two_loci(model: Model, what: str, instead: str) -> None:
    require_model(model)
    if not isinstance(model, TwoLocusModel):
        raise InputError(
            f"{what} is for two loci, but the model is {type(model).__name__}, which has one: "
            f"use {instead}"
        )
