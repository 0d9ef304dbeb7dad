"""Measurements of single colonies, which bear on p_z and r_z directly."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from qcjax.core.checks import Number
from qcjax.core.errors import InputError
from qcjax.fitting import likelihoods
from qcjax.fitting.records import MALE_COUNTS, WORKER_COUNTS, colony_records
from qcjax.fitting.target import Data, Extra, Extras
from qcjax.models.alleles import WorkerModel
from qcjax.models.base import Model


class Colonies(Data):
    """One entry per colony. Give what was measured; NaN marks a missing value.

    Every colony needs z, or two of the three counts of workers. z is taken as exact. The males
    then inform p_z, and the output informs r_z.

    Args:
        z: The fraction of workers that are sterile or, for `WorkerPolicing`, that police.
        workers: The number of workers examined.
        sterile_workers: How many of them were sterile.
        laying_workers: How many of them were laying.
        males: The number of males whose mother was identified.
        queen_sons: How many of them were the queen's.
        worker_sons: How many of them were workers'.
        output: The colony's production of sexuals, in any unit. It is expected in proportion to
            r_z, with the mean `output.mean` over these colonies.
        colony_size: For `per_worker`, the number of workers, if more than were examined.
        per_worker: Whether to expect output in proportion to the number of workers.
        output_type: "counts" (negative binomial), "poisson", or "continuous" (gamma). By default
            "counts" if every value is whole, and "continuous" otherwise.
        overdispersed: Whether the queen's share varies among colonies with the same z.
        places: What to call each entry in a message, such as its row in a file.
    """

    z: np.ndarray
    males: np.ndarray | None
    queen_sons: np.ndarray | None
    output: np.ndarray | None
    exposure: np.ndarray
    left_out: np.ndarray
    output_type: str | None = eqx.field(static=True)
    sons_without_layers: str | None = eqx.field(static=True)
    overdispersed: bool = eqx.field(static=True)
    per_worker: bool = eqx.field(static=True)

    def __init__(
        self,
        *,
        z: Any = None,
        workers: Any = None,
        sterile_workers: Any = None,
        laying_workers: Any = None,
        males: Any = None,
        queen_sons: Any = None,
        worker_sons: Any = None,
        output: Any = None,
        colony_size: Any = None,
        per_worker: bool = False,
        output_type: str | None = None,
        overdispersed: bool = False,
        places: Sequence[str] | None = None,
    ) -> None:
        given = {"z": z, "output": output, "colony_size": colony_size}
        given |= zip(WORKER_COUNTS, (workers, sterile_workers, laying_workers), strict=True)
        given |= zip(MALE_COUNTS, (males, queen_sons, worker_sons), strict=True)
        records = colony_records(given, places, per_worker, output_type)
        columns = records.columns
        self.z, self.left_out = columns["z"], np.asarray(len(records.left_out))
        self.males = self.queen_sons = self.output = self.sons_without_layers = None
        if np.any(columns.get("males", 0) > 0):
            self.males, self.queen_sons = (np.nan_to_num(columns[k]) for k in MALE_COUNTS[:2])
            for row in np.flatnonzero((self.z == 1) & (self.males > self.queen_sons))[:1]:
                self.sons_without_layers = records.places[row]
        self.exposure = np.ones(len(self.z))
        if np.any(columns.get("output", np.nan) >= 0):
            self.output = columns["output"]
            output_type = output_type or ("continuous" if np.any(self.output % 1 > 0) else "counts")
            if per_worker:
                self.exposure = np.where(np.isnan(self.output), 1.0, columns["colony_size"])
        self.output_type = output_type
        self.overdispersed, self.per_worker = bool(overdispersed), bool(per_worker)

    def summary(self) -> str:
        parts = [f"{len(self.z):,} colonies with z from {self.z.min():.3g} to {self.z.max():.3g}"]
        if self.males is not None and self.queen_sons is not None:
            parts.append(
                f"{self.queen_sons.sum():,.0f} queen's sons of {self.males.sum():,.0f} males"
            )
        if self.output is not None:
            per_worker = " per worker" if self.per_worker else ""
            parts.append(f"output{per_worker} ({self.output_type}) of {np.sum(self.output >= 0):,}")
        if self.left_out:
            parts.append(f"{self.left_out:,} left out for want of z or of anything else measured")
        return "; ".join(parts)

    def check(self, model: Model) -> None:
        if not isinstance(model, WorkerModel):
            raise InputError(
                f"colony data need a model with p_z and r_z, not {type(model).__name__}"
            )
        if model._z_is_sterile and self.sons_without_layers is not None:
            raise InputError(
                f"the colony at {self.sons_without_layers} has workers' sons although z is 1, so "
                "that no worker lays. Correct its z, or leave it out."
            )

    def extras(self, model: Any) -> list[Extra]:
        extras = []
        if self.males is not None and self.overdispersed:
            extras.append(Extra("males.correlation", 0.05, 1e-9, 0.999))
        if self.output is not None:
            extras.append(
                Extra("output.mean", np.nanmean(self.output / self.exposure), 0.0, np.inf)
            )
            if self.output_type == "counts":
                extras.append(Extra("output.dispersion", 0.2, 1e-9, np.inf))
            if self.output_type == "continuous":
                extras.append(Extra("output.variation", 0.3, 1e-4, np.inf))
        return extras

    def output_unit(self, model: Any, extras: Extras) -> Number:
        """The output at r = 1. Fitted directly, it would form a curved ridge with r_z."""
        measured = jnp.isfinite(self.output)  # type: ignore[arg-type]
        return extras["output.mean"] / jnp.mean(
            model.r_z(self.z) * jnp.ones_like(self.z), where=measured
        )

    def sample(self) -> np.ndarray:
        return np.ones(len(self.z))

    def cost(self, model: Any, extras: Extras, sample: Number) -> Number:
        fit: Number = 0.0
        if self.males is not None:
            correlation = extras.get("males.correlation")
            fit += likelihoods.binomial(self.queen_sons, self.males, model.p_z(self.z), correlation)
        if self.output is not None:
            measured = ~jnp.isnan(self.output)
            output = jnp.where(measured, self.output, 1.0)
            mean = self.output_unit(model, extras) * self.exposure * model.r_z(self.z)
            if self.output_type == "counts":
                terms = likelihoods.negative_binomial(output, mean, extras["output.dispersion"])
            elif self.output_type == "poisson":
                terms = likelihoods.poisson(output, mean)
            else:
                terms = likelihoods.gamma(output, mean, extras["output.variation"])
            fit += jnp.where(measured, terms, 0.0)
        return -jnp.sum(sample * fit)
