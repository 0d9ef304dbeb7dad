"""A comparison of species that differ in mating number."""

from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy  # It loads scipy.stats, which is slow, on first use.
from jax.scipy.stats import norm
from scipy.special import ndtr

from qcjax.analysis.thresholds import threshold
from qcjax.core.checks import Number
from qcjax.core.errors import InputError
from qcjax.curves import Linear
from qcjax.fitting.efficiency import tilted
from qcjax.fitting.goodness import Residuals
from qcjax.fitting.likelihoods import censored_normal, small_sample_weight
from qcjax.fitting.records import species_records
from qcjax.fitting.response import shaping
from qcjax.fitting.target import Data, Nuisance, NuisanceValues
from qcjax.models.alleles import QueenControl, WorkerModel, WorkerResistance, WorkerSterility
from qcjax.models.base import Model
from qcjax.models.sizing import compiled

ASSUMPTIONS = (
    "Species are independent (no phylogeny), share the curves, and differ in n and by a random "
    "factor in their efficiency gain. Each is at z = 1 if that state is stable, else at z = 0.",
    "The efficiencies needed take each species' observed share as the state before the allele "
    "arrives, complete control by the queen (p' = 1), and straight lines for sterility.",
)
TILTS = (-60.0, 60.0)
GAINS = (0.25, 4.0)


class Species(Data):
    """One entry per species: its mating number, and the share of its males that are workers' sons.

    All species share p_z and r_z, except that each one's r_z is multiplied by exp(δ z), where δ is
    normal with standard deviation `species.spread`. A species is at z = 1 if that state is stable
    at its n, and at z = 0 otherwise. Its share is then 1 − p_z, with a normal error of standard
    deviation `species.sd` that is cut off at 0 and 1; sterile workers give exactly 0. Species are
    taken as independent, so related species make the intervals too narrow.

    Args:
        n: Each species' effective mating number.
        worker_share: The fraction of its males that are workers' sons.
        names: The species' names.
        places: What to call each entry in a message, such as its row in a file.
    """

    n: np.ndarray
    worker_share: np.ndarray
    distinct_n: np.ndarray
    which_n: np.ndarray
    left_out: np.ndarray
    weight: np.ndarray
    names: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        *,
        n: Any,
        worker_share: Any,
        names: Sequence[str] | None = None,
        places: Sequence[str] | None = None,
    ) -> None:
        records = species_records({"n": n, "worker_share": worker_share, "names": names}, places)
        self.n, self.worker_share = records.columns["n"], records.columns["worker_share"]
        self.distinct_n, self.which_n = np.unique(self.n, return_inverse=True)
        self.names = tuple(records.columns["names"])
        self.places, self.weight = tuple(records.places), np.ones(())
        if names is not None:
            self.places = tuple(map("{} at {}".format, self.names, self.places))
        self.left_out = np.asarray(len(records.left_out))

    def summary(self) -> str:
        left_out = f"; {self.left_out:,} left out for missing values" if self.left_out else ""
        return (
            f"{len(self.n):,} species with n from {self.n.min():.3g} to {self.n.max():.3g}, "
            f"{np.sum(self.worker_share == 0):,} of them with no workers' sons{left_out}"
        )

    def requirements(self, dominance: Any = "recessive") -> pd.DataFrame:
        """For each species, the efficiency ratio that each allele needs to invade or be stable.

        Its observed share is taken as the state before the allele arrives. Queen control is
        complete (p′ = 1), and sterility follows straight lines and has this dominance.
        """

        def needed(n: Number, p: Number) -> dict[str, Number]:
            queen = QueenControl(n=n, p=p, r=1, p_mut=1, r_mut=1, dominance=1)
            worker = WorkerSterility(n=n, p_z=Linear(p, 1), r_z=Linear(1, 1), dominance=dominance)
            alleles = {"queen_control": (queen, "r_mut"), "sterility": (worker, "r_z.end")}
            return {
                f"{allele}_{criterion}": threshold(model, criterion, parameter, GAINS).value
                for allele, (model, parameter) in alleles.items()
                for criterion in ("invasion", "stability")
            }

        ratios = jax.tree.map(np.asarray, jax.jit(jax.vmap(needed))(self.n, 1 - self.worker_share))
        observed = {"species": self.names, "n": self.n, "worker_share": self.worker_share}
        return pd.DataFrame(observed | ratios)

    def check(self, model: Model) -> None:
        if not isinstance(model, WorkerModel):
            raise InputError(f"species need a model with p_z and r_z, not {type(model).__name__}")

    def nuisance_parameters(self, model: Model) -> list[Nuisance]:
        return [Nuisance("species.spread", 0.3, 0.01, 3.0), Nuisance("species.sd", 0.3, 0.005, 3.0)]

    def sample(self) -> np.ndarray:
        return np.ones(len(self.n))

    def cost(self, model: Any, nuisance: NuisanceValues, sample: Number) -> Number:
        score = stability_score(model, self.distinct_n, nuisance["species.spread"])[self.which_n]
        at_0, at_1 = (
            censored_normal(self.worker_share, 1 - model.p_z(z), nuisance["species.sd"])
            for z in (0.0, 1.0)
        )
        weights = jnp.where(self._between(), self.weight, 1.0)
        at_0, at_1 = weights * at_0, weights * at_1
        if model._z_is_sterile:
            at_1 = jnp.where(self.worker_share == 0, 0.0, -jnp.inf)
        return -jnp.sum(
            sample * jnp.logaddexp(norm.logcdf(-score) + at_0, norm.logcdf(score) + at_1)
        )

    def unlabelled(self) -> Self:
        return self._with(places=(), names=())

    def tempered(self, free: Sequence[str]) -> Self:
        """Only the shares between 0 and 1 measure their scatter."""
        parameters = len(shaping("p_z", free))
        return self._with(weight=small_sample_weight(self._between().sum(), parameters))

    def residuals(self, model: Any, nuisance: NuisanceValues) -> list[Residuals]:
        score = np.asarray(stability_score(model, self.distinct_n, nuisance["species.spread"]))
        share, sd = self.worker_share, nuisance["species.sd"]
        expected = at_most = at_least = np.zeros(len(share))
        for z, chance in ((0.0, ndtr(-score)[self.which_n]), (1.0, ndtr(score)[self.which_n])):
            if z == 1 and model._z_is_sterile:
                at_most, at_least = at_most + chance, at_least + chance * (share == 0)
                continue
            law = scipy.stats.norm(1 - float(model.p_z(z)), sd)
            expected = expected + chance * law.sf(np.linspace(0.005, 0.995, 100)).mean()
            at_most = at_most + chance * np.where(share == 1, 1.0, law.cdf(share))
            at_least = at_least + chance * np.where(share == 0, 1.0, law.sf(share))
        advice = "Check those rows. The species may not be at two pure states, as is assumed"
        return [
            Residuals(
                "worker_share", "n", self.n, self.places, share, expected, at_most, at_least, advice
            )
        ]

    def _between(self) -> Number:
        return (self.worker_share > 0) & (self.worker_share < 1)


@compiled
def stability_score(model: Any, mating_numbers: Any, spread: Number) -> jax.Array:
    """For each n, the normal score of the chance that a species is stable at z = 1."""
    criterion = "invasion" if isinstance(model, WorkerResistance) else "stability"

    def score(n: Number) -> Number:
        return -threshold(
            tilted(model).replace({"n": n}), criterion, "r_z.tilt", TILTS, samples=9
        ).value

    return jax.vmap(score)(mating_numbers) / spread
