"""A comparison of species that differ in mating number."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.stats import norm

from qcjax.analysis.thresholds import threshold
from qcjax.core.checks import Number
from qcjax.core.errors import InputError
from qcjax.curves import Curve, Linear
from qcjax.fitting.likelihoods import censored_normal
from qcjax.fitting.records import species_records
from qcjax.fitting.target import Data, Extra, Extras
from qcjax.models.alleles import QueenControl, WorkerModel, WorkerResistance, WorkerSterility
from qcjax.models.base import Model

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

    def extras(self, model: Model) -> list[Extra]:
        return [Extra("species.spread", 0.3, 0.01, 3.0), Extra("species.sd", 0.3, 0.005, 3.0)]

    def sample(self) -> np.ndarray:
        return np.ones(len(self.n))

    def cost(self, model: Any, extras: Extras, sample: Number) -> Number:
        score = stability_score(model, self.distinct_n, extras["species.spread"])[self.which_n]
        at_0, at_1 = (
            censored_normal(self.worker_share, 1 - model.p_z(z), extras["species.sd"])
            for z in (0.0, 1.0)
        )
        if model._z_is_sterile:
            at_1 = jnp.where(self.worker_share == 0, 0.0, -jnp.inf)
        return -jnp.sum(
            sample * jnp.logaddexp(norm.logcdf(-score) + at_0, norm.logcdf(score) + at_1)
        )


def stability_score(model: Any, mating_numbers: Any, spread: Number) -> jax.Array:
    """For each n, the normal score of the chance that a species is stable at z = 1."""
    tilted = eqx.tree_at(lambda model: model.r_z, model, _Tilted(model.r_z, 0.0))
    criterion = "invasion" if isinstance(model, WorkerResistance) else "stability"

    def score(n: Number) -> Number:
        return -threshold(tilted.replace({"n": n}), criterion, "r_z.tilt", TILTS, samples=9).value

    return jax.vmap(score)(mating_numbers) / spread


class _Tilted(Curve):
    curve: Curve
    tilt: Number

    def __call__(self, z: Number) -> Number:
        return self.curve(z) * jnp.exp(self.tilt * z)

    def _extremes(self, name: str) -> dict[str, Number]:
        return self.curve._extremes(name)
