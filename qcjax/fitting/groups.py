"""An experiment compares treated colonies, which stand in for the mutant's, with controls.

Colonies of one block, such as the halves of a split colony, share a normal effect on the probit of
each share and on the log of their output. Each of those effects is integrated out on its own.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from qcjax.compiling.calls import compiled
from qcjax.core.errors import InputError
from qcjax.core.parameters import with_fields
from qcjax.core.types import Floats, Scalar
from qcjax.fitting.dissections import GROUP_MEANS, group_means
from qcjax.fitting.goodness import Residuals
from qcjax.fitting.measurements import Males, Measurement, Mixture, Ovaries, PerColony, PerNode
from qcjax.fitting.records import Records
from qcjax.fitting.target import Data, Nuisance, NuisanceValues, doubled, times_drawn
from qcjax.models.alleles import WorkerModel
from qcjax.models.base import Model
from qcjax.models.phenotype import is_possible
from qcjax.models.response import pure_phenotypes

FEWEST_NODES, MOST_NODES = 8, 128
# The error allowed in the log-likelihood, over the root of the number of blocks.
QUADRATURE_ERROR = 2e-3
# One measurement of one colony costs about this many terms of another likelihood.
TERMS = 4
# A z that is given without counts is fitted as if this many workers had been dissected.
AS_IF_DISSECTED = 1000
# The parameters that follow from the two groups' z, if no son was typed.
GROUP_SHARES = ("p", "p_mut")

# Each block's log-likelihood, and each colony's levels with their chances given its block's data.
Integral = tuple[Float[Array, " blocks"], PerNode, PerNode]


class Groups(Data):
    """These are the colonies of an experiment, as `Colonies` gives them to a fit of queen control.

    Attributes:
        treated: 1 for each treated colony, and 0 for each control.
        blocks: Each colony's block, counted from 0, or None if no two share one.
        measurements: What was measured.
        p_0: The queen's share of males with no sterile worker, which turns z into p. It is None
            unless there are ovaries and no sons.
        knows_p_0: Whether the user gave that.
        nodes: The number of points in the quadrature over a block's effect.
    """

    treated: PerColony
    blocks: Int[np.ndarray, " colonies"] | None
    measurements: tuple[Measurement, ...]
    p_0: Float[np.ndarray, ""] | None
    knows_p_0: bool = eqx.field(static=True)
    block_count: int = eqx.field(static=True)
    nodes: int = eqx.field(static=True)

    def __init__(self, records: Records, measured: list[Measurement], p_0: float | None) -> None:
        columns, self.places = records.columns, tuple(records.places)
        self.treated, self.left_out = columns["treated"], np.asarray(len(records.left_out))
        # A colony with no label is a block of its own.
        labels = enumerate(columns.get("block", [""] * len(self.treated)))
        blocks, distinct = pd.factorize(np.array([label or i for i, label in labels], object))
        is_blocked = len(distinct) < len(blocks)
        self.blocks, self.block_count = (blocks, len(distinct)) if is_blocked else (None, 0)
        self.nodes = FEWEST_NODES if is_blocked else 1
        self.p_0, self.knows_p_0 = None, p_0 is not None
        if np.any((z := columns.get("z", np.array(np.nan))) >= 0):
            examined = columns["workers"] if "sterile_workers" in columns else AS_IF_DISSECTED
            examined = np.where(z >= 0, examined, 0.0)
            if not any(isinstance(measurement, Males) for measurement in measured):
                self.p_0 = np.asarray(p_0 or 0.0)
            measured = [Ovaries.of(examined, np.round(examined * z), 1.0, True), *measured]
        self.measurements = tuple(measured)

    def summary(self) -> str:
        treated = self.treated.sum()
        colonies = f"{treated:,.0f} treated and {len(self.treated) - treated:,.0f} control colonies"
        parts = [colonies + f" in {self.block_count:,} blocks" * (self.blocks is not None)]
        parts += [measurement.summary() for measurement in self.measurements]
        parts += [f"{self.left_out:,} left out for missing values"] * bool(self.left_out)
        return "; ".join(parts)

    def check(self, model: Model) -> None:
        if isinstance(model, WorkerModel):
            raise InputError("these are the groups of another fit: give the Colonies themselves")

    def determined(self) -> dict[str, tuple[float, float]]:
        return {} if self.p_0 is None else dict.fromkeys(GROUP_SHARES, (float(self.p_0), 1.0))

    def derived(self, values: Mapping[str, float]) -> dict[str, float]:
        if self.p_0 is None:
            return {}
        return {
            k: float(self.z_at(values[p])) for k, p in zip(GROUP_MEANS, GROUP_SHARES, strict=True)
        }

    def z_at(self, p: Floats) -> Floats:
        """Return the z at which the straight line from `p_0` to 1 has this share."""
        assert self.p_0 is not None
        return (p - self.p_0) / (1 - self.p_0)

    def remarks(self, nuisance: NuisanceValues) -> Iterator[str]:
        if self.p_0 is not None:
            yield (
                "no son was typed, so only z is measured: p and p_mut are p_0 + (1 − p_0) z, "
                f"with p_0 = {self.p_0:g} assumed"
            )
        for measurement in self.measurements:
            yield from measurement.remarks("the treatment", self.treated)

    def nuisance_parameters(self, model: Model) -> list[Nuisance]:
        found, is_blocked = [], self.blocks is not None
        for measurement in self.measurements:
            if isinstance(measurement, Ovaries) and self.p_0 is None:
                found += group_means(measurement.examined, measurement.counted, self.treated)
            found += measurement.nuisance_parameters(is_blocked)
            variance = Nuisance(f"{measurement.prefix}.block_variance", 0.1, 1e-6, 25.0)
            found += [variance] * is_blocked
        # Drawing all these from the likelihood would take most of a bootstrap's time.
        return [parameter._replace(is_replicated=False) for parameter in found]

    def terms(self) -> int:
        return TERMS * self.nodes * len(self.treated) * len(self.measurements)

    def tempered(self, model: Model, free: Sequence[str]) -> Self:
        """Weigh each measurement by the fewer values: those within blocks, or those between."""

        def tempered(measurement: Measurement) -> Measurement:
            measured = ~np.isnan(measurement.observed())
            count = int(measured.sum())
            if self.blocks is None:
                return measurement.tempered(count * measurement.has_fitted_scatter, 2)
            blocks = len(np.unique(self.blocks[measured]))
            within = count - blocks if measurement.has_fitted_scatter else 0
            # If no block has both groups, both means rest on the blocks.
            is_nested = not np.any(self._strata() == 2)
            return measurement.tempered(
                blocks if is_nested else min(blocks, within or blocks), 1 + is_nested
            )

        return with_fields(self, measurements=tuple(map(tempered, self.measurements)))

    def sample(self) -> Float[np.ndarray, " blocks"]:
        return np.ones(self.block_count or len(self.treated))

    def resample(
        self, model: Model, nuisance: NuisanceValues, generator: np.random.Generator, count: int
    ) -> Float[np.ndarray, "count blocks"]:
        """Draw whole blocks, and as many of each kind as the experiment had."""
        strata = self._strata()
        samples = np.zeros((count, len(strata)))
        for rows in (strata == stratum for stratum in np.unique(strata)):
            samples[:, rows] = times_drawn(int(rows.sum()), generator, count)
        return samples

    def cost(
        self, model: Model, nuisance: NuisanceValues, sample: Float[Array, " blocks"]
    ) -> Scalar:
        pairs = zip(self.measurements, self._integrals(model, nuisance), strict=True)
        terms = sum(measurement.weight * integral[0] for measurement, integral in pairs)
        # Nothing else keeps a user's own allele to a share p and a positive r.
        resident, mutant = map(is_possible, pure_phenotypes(model))
        return jnp.where(resident & mutant, -jnp.sum(sample * terms), jnp.inf)

    def refined(self, model: Model, nuisance: NuisanceValues) -> tuple[Self, bool]:
        if self.blocks is None:
            return self, True

        def terms(groups: Groups) -> Float[np.ndarray, " blocks"]:
            return np.sum([integral[0] for integral in groups._evaluated(model, nuisance)], axis=0)

        return doubled(self, "nodes", MOST_NODES, QUADRATURE_ERROR, terms)

    def residuals(self, model: Model, nuisance: NuisanceValues) -> list[Residuals]:
        pairs = zip(self.measurements, self._evaluated(model, nuisance), strict=True)
        return [
            measurement.residuals(level, weights, nuisance, "treated", self.treated, self.places)
            for measurement, (_, level, weights) in pairs
        ]

    def mixture(self, model: Model, nuisance: NuisanceValues) -> Mixture:
        """Return each colony's z, p, r and f, which are its group's."""
        is_treated = self.treated[None] > 0
        resident, mutant = pure_phenotypes(model)
        p, r, f = (jnp.where(is_treated, getattr(mutant, k), getattr(resident, k)) for k in "prf")
        if self.p_0 is None:
            control, treated = (nuisance.get(name, np.nan) for name in GROUP_MEANS)
            z = jnp.where(is_treated, treated, control)
        else:
            z = jnp.asarray(self.z_at(p))
        return Mixture(z, jnp.ones(p.shape), p, r, f)

    def _strata(self) -> Int[np.ndarray, " blocks"]:
        """Return 0 for each block of controls, 1 for a treated one, and 2 for one with both."""
        blocks = np.arange(len(self.treated)) if self.blocks is None else self.blocks
        share = np.bincount(blocks, self.treated) / np.bincount(blocks)
        return np.where(share % 1 > 0, 2, share).astype(int)

    def _evaluated(self, model: Model, nuisance: NuisanceValues) -> list[Integral]:
        return jax.tree.map(np.asarray, _integrals(self.unlabelled(), model, nuisance))

    def _integrals(self, model: Model, nuisance: NuisanceValues) -> list[Integral]:
        mixture = self.mixture(model, nuisance)
        return [self._integral(m, m.level(mixture, nuisance), nuisance) for m in self.measurements]

    def _integral(
        self, measurement: Measurement, level: PerNode, nuisance: NuisanceValues
    ) -> Integral:
        """Integrate over each block's effect, by Gauss and Hermite around where its data put it."""
        if self.blocks is None:
            return measurement.log_likelihood(level, nuisance)[0], level, jnp.ones(level.shape)
        member = (self.blocks[:, None] == np.arange(self.block_count)[None]).astype(float)
        variance = nuisance[f"{measurement.prefix}.block_variance"]
        effect, precision = measurement.block_effect(level, variance, nuisance)
        # The effects are in units of their standard deviation.
        sd, narrowing = jnp.sqrt(variance), (1 + variance * (precision @ member))[None]
        points, weights = (x[:, None] for x in np.polynomial.hermite_e.hermegauss(self.nodes))
        scores = sd * ((effect * precision[None]) @ member) / narrowing + points / narrowing**0.5
        prior = np.log(weights / weights.sum()) + (points**2 - scores**2 - jnp.log(narrowing)) / 2
        levels = measurement.in_block(level, sd * scores[:, self.blocks], variance)
        terms = prior + measurement.log_likelihood(levels, nuisance) @ member
        total = jax.nn.logsumexp(terms, axis=0)
        return total, levels, jnp.exp(terms - total[None])[:, self.blocks]


@compiled
def _integrals(groups: Groups, model: Model, nuisance: NuisanceValues) -> list[Integral]:
    return groups._integrals(model, nuisance)
