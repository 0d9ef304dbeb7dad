"""Measurements of single colonies bear on p_z, r_z and f_z directly.

Where z is known only from `dissections`, the likelihood of a colony's males and output is averaged
over it. Treated and control colonies go to a fit of queen control as `groups`.
"""

from collections.abc import Iterator, Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qcjax.compiling.calls import compiled
from qcjax.core import checks
from qcjax.core.errors import InputError
from qcjax.core.parameters import with_fields
from qcjax.core.types import Scalar
from qcjax.fitting.dissections import Dissections
from qcjax.fitting.goodness import Residuals
from qcjax.fitting.groups import Groups
from qcjax.fitting.measurements import (
    Males,
    Measurement,
    Mixture,
    Output,
    PerColony,
    PerNode,
    of_the_brood,
    span,
)
from qcjax.fitting.records import colony_records
from qcjax.fitting.target import Data, Measured, Nuisance, NuisanceValues, doubled
from qcjax.models.alleles import QueenControl, WorkerModel
from qcjax.models.base import Model, z_is_sterile
from qcjax.models.phenotype import is_possible
from qcjax.models.response import RESPONSES, bearing_on, responds_to_workers, response

FEWEST_NODES, MOST_NODES = 24, 1536
MOST_TERMS = 2**24
# The error allowed in the log-likelihood, over the root of the number of colonies. It moves an
# estimate by a small fraction of its standard error.
QUADRATURE_ERROR = 2e-4


class Colonies(Data):
    """These data have one entry per colony. NaN, None or a mask marks a missing value.

    For the workers' curves, every colony needs z, or two of the three counts of workers. The males
    then inform p_z, the output r_z, and the gynes f_z. A given z is exact. Counts are a sample of
    the workers, unless `colony_size` says that there are no more: z then varies among colonies
    as a beta distribution, with the fitted `z.mean` and `z.correlation`, and the likelihood is
    integrated over it.

    For `QueenControl`, the colonies need `treated`. The controls then inform p, r and f, and the
    treated p_mut, r_mut and f_mut. If no male was typed, p and p_mut follow from z and an assumed
    `p_0`. Colonies with `gynes`, and with neither z nor `treated`, are all controls.

    Args:
        treated: 1 or True for a colony given queen pheromone, and 0 or False for a control.
        block: A label that colonies share if they were split from one colony, or paired.
        z: The fraction of workers that are sterile or, for `WorkerPolicing`, that police.
        workers: The number of workers examined.
        sterile_workers: How many of them were sterile.
        laying_workers: How many of them were laying.
        males: The number of males whose mother was identified.
        queen_sons: How many of them were the queen's.
        worker_sons: How many of them were workers'.
        detection: The chance that a worker's son is recognised as one. With l informative loci it
            is 1 − 2^−l. Those who are not pass for the queen's.
        output: The colony's production of sexuals, in any unit. It is expected in proportion to
            r_z, with the mean `output.mean` over these colonies.
        gynes: How many of that output were gynes, if it is a count.
        colony_size: The number of workers in the whole colony.
        per_worker: Whether to expect output in proportion to `colony_size`, or else to `workers`.
        size_power: Whether to expect output as a power of that size, `output.size_power`.
        output_type: "counts" (negative binomial), "poisson", or "continuous" (gamma, or Tweedie
            if any value is 0). By default "counts" if every value is whole, else "continuous".
        overdispersed: Whether the queen's share of males, and the share of gynes, vary among
            colonies with the same z or treatment.
        exact_z: Whether to take the sterile share of those examined as the colony's exact z. With
            few workers examined, that flattens the curves and makes their intervals too narrow.
        p_0: For an experiment with no typed males, the queen's share of males if no worker were
            sterile. If it is not given, the fit takes 0, and the story must hold from 0 to 0.9.
        places: What to call each entry in a message, such as its row in a file.
    """

    z: PerColony
    dissections: Dissections | None
    measurements: tuple[Measurement, ...]
    groups: Groups | None
    nodes: int = eqx.field(static=True)
    ignores_blocks: bool = eqx.field(static=True, default=False)

    def __init__(
        self,
        *,
        treated: Measured | None = None,
        block: Sequence[object] | None = None,
        z: Measured | None = None,
        workers: Measured | None = None,
        sterile_workers: Measured | None = None,
        laying_workers: Measured | None = None,
        males: Measured | None = None,
        queen_sons: Measured | None = None,
        worker_sons: Measured | None = None,
        detection: Measured | None = None,
        output: Measured | None = None,
        gynes: Measured | None = None,
        colony_size: Measured | None = None,
        per_worker: bool = False,
        size_power: bool = False,
        output_type: str | None = None,
        overdispersed: bool = False,
        exact_z: bool = False,
        p_0: float | None = None,
        places: Sequence[str] | None = None,
    ) -> None:
        # The schema picks its columns from among the arguments.
        records = colony_records(locals(), places, per_worker, size_power, output_type)
        columns, self.groups = records.columns, None
        options = bool(overdispersed), None if size_power else int(per_worker), output_type
        if "treated" in columns:
            self.groups = Groups(records, of_the_brood(columns, *options), _checked(p_0))
        if p_0 is not None and (self.groups is None or self.groups.p_0 is None):
            raise InputError(
                "p_0 is only for treated and control colonies with z and no typed males"
            )

        # Of an experiment's colonies, only these can inform the curves.
        absent = np.full(len(records.places), np.nan)
        along_z, males, reared = (columns.get(name, absent) for name in ("z", "males", "output"))
        rows = np.flatnonzero((along_z >= 0) & ((males > 0) | (reared >= 0)))
        columns = {name: column[rows] for name, column in columns.items()}
        self.z, self.places = along_z[rows], tuple(records.places[row] for row in rows.tolist())
        self.left_out = np.asarray(len(records.left_out) + len(absent) - len(rows))
        self.measurements = tuple(of_the_brood(columns, *options))

        self.dissections, self.nodes = None, 1
        if "sterile_workers" in columns and not exact_z:
            size = np.nan if colony_size is None else columns["colony_size"]
            others = np.where(size >= columns["workers"], size - columns["workers"], np.inf)
            if others.any():
                counts = columns["workers"], columns["sterile_workers"], others
                self.dissections = Dissections(*counts, columns.get("treated"))
                self.nodes = FEWEST_NODES

    @property
    def males(self) -> PerColony | None:
        return next((m.examined for m in self.measurements if isinstance(m, Males)), None)

    @property
    def queen_sons(self) -> PerColony | None:
        return next((m.counted for m in self.measurements if isinstance(m, Males)), None)

    @property
    def output(self) -> PerColony | None:
        return next((m.output for m in self.measurements if isinstance(m, Output)), None)

    def summary(self) -> str:
        if self.groups is not None:
            return self.groups.summary()
        source = "taken as exact"
        if self.dissections is not None:
            source = f"in samples of {span(self.dissections.examined, ',.0f')} workers"
        colonies = "1 colony" if len(self.z) == 1 else f"{len(self.z):,} colonies"
        z = span(self.z, ".3g")
        parts = [f"{colonies} with z {'from' if 'to' in z else '='} {z}, {source}"]
        parts += [measurement.summary() for measurement in self.measurements]
        if self.left_out:
            parts.append(f"{self.left_out:,} left out for want of z or of anything else measured")
        return "; ".join(parts)

    def check(self, model: Model) -> None:
        if self._compares_groups(model):
            return
        if not responds_to_workers(model):
            raise InputError(
                "colony data need a model with p_z and r_z, or your own allele that acts in "
                f"workers, not {type(model).__name__}. For an experiment, say which colonies were "
                "treated: in a config, with columns.treated"
            )
        if not len(self.z):
            raise InputError(
                f"the curves of {type(model).__name__} need colonies with z, and with males or "
                "output. To compare the treated with the controls, fit QueenControl"
            )
        if self.males is None or not z_is_sterile(model):
            return

        is_exact = True if self.dissections is None else self.dissections.unexamined == 0
        for row in np.flatnonzero(is_exact & (self.z == 1) & (self.males > self.queen_sons))[:1]:
            raise InputError(
                f"the colony at {self.places[row]} has workers' sons although z is 1, so that no "
                "worker lays. If its layers may have been missed or have died, give the counts of "
                "workers as a sample: without z, exact_z, or a colony_size equal to workers."
            )

    def for_model(self, model: Model) -> Data:
        if self.groups is not None and self._compares_groups(model):
            return self.groups
        dissections = self.dissections and self.dissections.with_modes()
        is_blocked = self.groups is not None and self.groups.blocks is not None
        return with_fields(self, groups=None, dissections=dissections, ignores_blocks=is_blocked)

    def _compares_groups(self, model: Model) -> bool:
        """Return whether the treated stand in for mutants, as for a user's allele with no z."""
        if self.groups is None or isinstance(model, WorkerModel):
            return False
        has_curves = len(self.z) and responds_to_workers(model)
        return isinstance(model, QueenControl) or not (has_curves or self.groups.determined())

    def remarks(self, nuisance: NuisanceValues) -> Iterator[str]:
        if self.ignores_blocks:
            yield "blocks count only in a fit of queen control: here each colony stands alone"
        if self.dissections is not None and self.dissections.gaps is not None:
            (_, low), (_, high) = self.dissections.modes(nuisance)
            yield (
                f"z has two modes, near {low:.2f} and {high:.2f}, and each was given a beta "
                "distribution. If they are treated and control colonies, give treated"
            )
        for measurement in self.measurements:
            yield from measurement.remarks("z", self.z)

    def nuisance_parameters(self, model: Model) -> list[Nuisance]:
        of_z = [] if self.dissections is None else self.dissections.nuisance_parameters()
        return [p for m in self.measurements for p in m.nuisance_parameters(bool(of_z))] + of_z

    def terms(self) -> int:
        has_two_modes = self.dissections is not None and self.dissections.gaps is not None
        return self.nodes * len(self.z) * (1 + has_two_modes)

    def tempered(self, model: Model, free: Sequence[str]) -> Self:
        def tempered(measurement: Measurement) -> Measurement:
            values = np.sum(~np.isnan(measurement.observed())) * measurement.has_fitted_scatter
            fitted = bearing_on(model, RESPONSES[measurement.curve], free)
            return measurement.tempered(values, len(fitted) + isinstance(measurement, Output))

        return with_fields(self, measurements=tuple(map(tempered, self.measurements)))

    def cost(
        self, model: Model, nuisance: NuisanceValues, sample: Float[Array, " colonies"]
    ) -> Scalar:
        terms = self._mixed(model, nuisance)[0]
        if self.dissections is not None:
            terms += self.dissections.log_likelihood(nuisance)
        # Nothing else keeps a user's own allele to a share p and a positive r.
        possible = is_possible(response(model, jnp.linspace(0.0, 1.0, 17))).all()
        return jnp.where(possible, -jnp.sum(sample * terms), jnp.inf)

    def refined(self, model: Model, nuisance: NuisanceValues) -> tuple[Self, bool]:
        """Double the nodes as needed: many males can pin z far more narrowly than dissections."""
        if self.dissections is None:
            return self, True
        most = min(MOST_NODES, MOST_TERMS / len(self.z))
        return doubled(
            self, "nodes", most, QUADRATURE_ERROR, lambda data: data._evaluated(model, nuisance)[0]
        )

    def mixture(self, model: Model, nuisance: NuisanceValues) -> Mixture:
        """Return what each colony may be like, given its dissections."""
        return self._evaluated(model, nuisance)[1]

    def residuals(self, model: Model, nuisance: NuisanceValues) -> list[Residuals]:
        mixture = self.mixture(model, nuisance)
        rows = mixture.weights, nuisance, "z", self.z, self.places
        return [
            m.residuals(np.asarray(m.level(mixture, nuisance)), *rows) for m in self.measurements
        ]

    def _evaluated(self, model: Model, nuisance: NuisanceValues) -> tuple[PerColony, Mixture]:
        return jax.tree.map(np.asarray, _mixed(self.unlabelled(), model, nuisance))

    def _mixed(
        self, model: Model, nuisance: NuisanceValues
    ) -> tuple[Float[Array, " colonies"], Mixture]:
        """Return each colony's log-likelihood given its dissections, and the mixture behind it."""
        z: PerNode = self.z[None]
        weights: PerNode = jnp.ones((1, len(self.z)))
        if self.dissections is not None:
            z, weights = self.dissections.nodes(nuisance, self.nodes)
        phenotype = response(model, z)
        mixture = Mixture(z, weights, *map(jnp.asarray, (phenotype.p, phenotype.r, phenotype.f)))
        terms = jnp.asarray(
            sum(
                m.weight * m.log_likelihood(m.level(mixture, nuisance), nuisance)
                for m in self.measurements
            )
        )
        mean = terms[0]
        if self.nodes > 1:
            highest = jax.lax.stop_gradient(terms.max(axis=0))
            mean = highest + jnp.log(jnp.sum(weights * jnp.exp(terms - highest[None]), axis=0))
        return mean, mixture


def _checked(p_0: float | None) -> float | None:
    if p_0 is None:
        return None
    share = float(checks.as_number("p_0", p_0))
    checks.enforce([checks.fraction("p_0", share), checks.Rule("p_0", share, share < 1, "below 1")])
    return share


@compiled
def _mixed(
    data: Colonies, model: Model, nuisance: NuisanceValues
) -> tuple[Float[Array, " colonies"], Mixture]:
    return data._mixed(model, nuisance)
