"""A story lies in the plane of the paper's Figure 5: p without control, against the efficiency."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qcjax.core.algebra import choose
from qcjax.core.errors import InputError
from qcjax.core.parameters import name_at, parameter, with_fields
from qcjax.core.register import built_in
from qcjax.core.types import Floats, Scalar
from qcjax.curves import Curve
from qcjax.fitting.bootstrap import at_each
from qcjax.fitting.efficiency import Need, efficiency_ratio
from qcjax.fitting.evidence import PerModel
from qcjax.fitting.story import FitStory, evidence_behind, lacking, story_needs
from qcjax.models.alleles import WorkerModel
from qcjax.models.base import Model
from qcjax.models.response import efficiency_of, pure_phenotypes

# At p = 1 there is nothing to control.
RESIDENT_P = np.linspace(0.0, 0.999, 101)


@built_in
class Stretched(Curve):
    """This is a curve p_z, with the workers' share scaled to give it another start."""

    curve: Curve = parameter()
    start: Scalar = parameter("height")

    def __call__(self, z: Floats) -> Floats:
        first = 1 - self.curve(0.0)
        left = choose(first > 0, (1 - self.curve(z)) / first, 1 - z)
        return 1 - (1 - self.start) * left


class Plane(NamedTuple):
    """This is all that is drawn of a story.

    Attributes:
        shares: Values of p without control.
        needed: The efficiency that each of the story's criteria needs at each of them.
        p: That p at the estimate, and then in each replicate.
        ratio: The efficiency with control over that without, likewise, or NaN if it is unknown.
    """

    shares: Float[np.ndarray, " shares"]
    needed: dict[str, Float[np.ndarray, " shares"]]
    p: PerModel
    ratio: PerModel


def plane_of(story: FitStory) -> Plane:
    evidence = evidence_behind(story)
    model, efficiency = evidence.model, efficiency_of(evidence.model)
    first, last = (name_at(model, "share", end) for end in (0, 1))
    moved: Model
    if efficiency and isinstance(model, WorkerModel):
        moved = with_fields(model, p_z=Stretched(model.p_z, 0.0))
        values = {"p_z.start": RESIDENT_P}
    elif efficiency and first and last:
        controlled_p = 1 - (1 - RESIDENT_P) * (1 - max(story.z[0], 0))
        moved, values = model, {first: RESIDENT_P, last: controlled_p}
    else:
        raise InputError(
            "to be drawn, your own allele must declare its p and r, with at=0 and at=1"
        )
    dominances = np.float64(story.queen_dominance), np.float64(story.worker_dominance)
    needs: dict[str, Need] = at_each(moved, values, story_needs, *dominances)
    p, ratio = evidence.at_each(_position)[0]
    is_known = not {*lacking(evidence)} & {*efficiency.names}
    needed = {name: np.asarray(needs[name].needs) for name in story.requirements}
    return Plane(RESIDENT_P, needed, p, ratio if is_known else np.nan * ratio)


def _position(model: Model) -> tuple[Float[Array, ""], Float[Array, ""]]:
    p = model.p_z(0.0) if isinstance(model, WorkerModel) else pure_phenotypes(model)[0].p
    return jnp.asarray(p), efficiency_ratio(model)
