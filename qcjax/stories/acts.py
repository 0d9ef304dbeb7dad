"""A fitted model tells of two acts: queen control, and then the workers' resistance to it."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from qcjax.analysis.margins import both_margins
from qcjax.core.algebra import choose
from qcjax.core.checks import Rule
from qcjax.core.errors import InputError
from qcjax.core.parameters import optional_allocation, parameter, with_fields
from qcjax.core.register import built_in
from qcjax.core.types import Floats, Scalar, Tree
from qcjax.models.alleles import QueenControl, SexAllocation, WorkerModel, shifted
from qcjax.models.base import Model, require_one_locus, z_is_sterile
from qcjax.models.phenotype import Genotypes, Phenotype
from qcjax.models.response import pure_phenotypes
from qcjax.stories.verdicts import RESISTANCE_ENDINGS, Story, control_from_zero, two_acts


@built_in
class StraightResistance(Model):
    """This allele takes a controlled colony along straight lines, back to where it was before.

    It is `WorkerResistance` from z = (p_mut − p) / (1 − p) to 0. That model would need its lines to
    go on to z = 1, where the efficiency might be negative.
    """

    p: Scalar = parameter("share")
    r: Scalar = parameter("efficiency")
    p_mut: Scalar = parameter("share")
    r_mut: Scalar = parameter("efficiency")
    f: Scalar | None = optional_allocation()
    f_mut: Scalar | None = optional_allocation()

    def phenotype(self, queen: Genotypes, workers: Genotypes) -> Phenotype:
        def freed(share: Floats, controlled: Floats, free: Floats) -> Floats:
            return controlled * (1 - share) + free * share

        share = self.expression(workers)
        laying = tuple(freed(own, 1 - self.p_mut, 1 - self.p) for own in (0.0, self.dominance, 1.0))
        p, r = freed(share, self.p_mut, self.p), freed(share, self.r_mut, self.r)
        return Phenotype(p, r, laying, shifted(self.f_mut, self.f, share))


class Acts(NamedTuple):
    """These are the two alleles of the paper's first story.

    Attributes:
        control: The queen's allele.
        resistance: The workers' allele.
        rise: How much control raises the queen's share of males.
        z: The sterile share of the workers under control, and then under resistance.
    """

    control: Model
    resistance: Model
    rise: Floats
    z: tuple[Floats, Floats]

    def margins(self) -> Float[Array, "5"]:
        """Return the rise, and then the invasion and the stability margin of each allele."""
        margins = (*both_margins(self.control), *both_margins(self.resistance))
        return jnp.stack([self.rise, *(margin.value for margin in margins)])

    def story(self) -> Story:
        """Return how they end, which is UNKNOWN if the control suppresses no worker."""
        suppresses = Rule("the rise in p", self.rise, self.rise > 0, "above 0")
        return two_acts(self.control, self.resistance, RESISTANCE_ENDINGS, suppresses)


def acts_of(model: Model, queen_dominance: Scalar, worker_dominance: Scalar) -> Acts:
    """Return the acts that follow from the workers' curves, or else from an allele for control."""
    if isinstance(model, WorkerModel):
        levels = jnp.array([model.z_resident, model.z_mutant])
        high, low = levels.max(), levels.min()
        workers = with_fields(model, z_resident=high, z_mutant=low, dominance=worker_dominance)
        queen = control_from_zero(workers, queen_dominance)
        return Acts(queen, workers, queen.p_mut - queen.p, (high, low))

    free, controlled = pure_phenotypes(model)
    states: dict[str, Tree] = {"f": free.given_f, "f_mut": controlled.given_f}
    states |= {"p": free.p, "r": free.r, "p_mut": controlled.p, "r_mut": controlled.r}
    reply = StraightResistance(n=model.n, max_n=model.max_n, dominance=worker_dominance, **states)
    z, rise = sterilised_share(free.p, controlled.p), controlled.p - free.p
    return Acts(with_fields(model, dominance=queen_dominance), reply, rise, (z, 0 * z))


def sterilised_share(p: Floats, p_mut: Floats) -> Floats:
    """Return the share of the laying workers that control sterilises, or 0 if there are none."""
    return (p_mut - p) / choose(p == 1, 1.0, 1 - p)


def require_story(model: Model, has_groups: bool = False) -> None:
    """Raise unless the model is an allele for control, or has curves in the sterile share.

    A user's allele counts as control if it was fitted to an experiment's two groups.
    """
    require_one_locus(model, "a story of two successive alleles")
    is_control = isinstance(model, QueenControl) or (
        has_groups and not isinstance(model, SexAllocation)
    )
    if not (z_is_sterile(model) if isinstance(model, WorkerModel) else is_control):
        raise InputError(
            "a story needs QueenControl, or the curves of WorkerSterility or WorkerResistance, "
            f"but the model is {type(model).__name__}"
        )
