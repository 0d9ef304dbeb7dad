"""Species that differ in mating number can be compared, as each is at a level z that n favours."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy  # It loads scipy.stats, which is slow, on first use.
from jax.scipy.stats import norm
from jaxtyping import Array, Float, Int

from qcjax.analysis.gradient import corners, gradient_at, with_levels
from qcjax.analysis.thresholds import threshold
from qcjax.compiling.calls import compiled, program
from qcjax.compiling.settings import current_settings
from qcjax.core.checks import is_traced
from qcjax.core.errors import InputError
from qcjax.core.parameters import with_fields
from qcjax.core.types import FloatArray, Scalar
from qcjax.curves import Linear
from qcjax.fitting.efficiency import tilted
from qcjax.fitting.goodness import Residuals
from qcjax.fitting.likelihoods import TINY, censored_normal, small_sample_weight
from qcjax.fitting.records import species_records
from qcjax.fitting.target import Data, Measured, Nuisance, NuisanceValues, doubled
from qcjax.models.alleles import QueenControl, WorkerModel, WorkerSterility
from qcjax.models.base import Model, dominance_number, z_is_sterile
from qcjax.models.response import bearing_on, response

ERRORS = {"worker_share": "species.sd", "laying_share": "species.laying_sd"}
FEWEST_CELLS, MOST_CELLS = 64, 2048
# The change in log-likelihood, for the root of the number of species, that finer cells may make.
CELL_ERROR = 1e-3
GAINS = (0.25, 4.0)
TILTS = (-60.0, 60.0)


class Levels(NamedTuple):
    """These are levels of z in ascending order, and for each mating number the chance of each."""

    z: Float[Array, " level"]
    log_chance: Float[Array, "n level"]


@compiled
def pure_levels(model: WorkerModel, mating_numbers: Float[Array, " n"], spread: Scalar) -> Levels:
    """Return the chances of the alleles' two levels. A species is at the higher if it is stable."""
    resident, mutant, h = model.z_resident, model.z_mutant, model.dominance
    rising, falling = (resident, mutant, h), (mutant, resident, 1 - h)
    if is_traced((resident, mutant)):
        low, high, h = jnp.where(mutant > resident, jnp.array(rising), jnp.array(falling))
    else:
        low, high, h = rising if mutant > resident else falling
    upward = tilted(with_fields(model, z_resident=low, z_mutant=high, dominance=h))

    def needed(n: Scalar) -> Scalar:
        return threshold(upward.replace({"n": n}), "stability", "r_z.tilt", TILTS, samples=9).value

    score = jax.vmap(needed)(mating_numbers) / spread
    return Levels(jnp.array([low, high]), norm.logcdf(jnp.stack([score, -score], axis=1)))


@compiled
def evolved_levels(
    model: WorkerModel, mating_numbers: Float[Array, " n"], spread: Scalar, cells: int
) -> Levels:
    """Return the chances that `evolve` takes a species to 0, to 1, or to each cell between.

    The gradient is linear in δ, so each z is singular for one tilt δ*(z). A species climbs past z
    if its δ exceeds every δ* on the way there, and sinks to z if it is below them all. That gives
    the distribution of z with no search for a root, and smoothly in the parameters.
    """
    # The cells are narrowest at the ends, where the curves can be steepest.
    edges = jnp.asarray((1 - np.cos(np.linspace(0, np.pi, cells + 1))) / 2)
    edges = jnp.sort(jnp.append(edges, jnp.array(corners(model), float)))
    start = model.z_resident

    def singular_tilt(n: Scalar, z: Scalar) -> Float[Array, ""]:
        def gradient(tilt: Scalar) -> Scalar:
            return gradient_at(tilted(model).replace({"n": n, "r_z.tilt": tilt}), z).value

        untilted, per_tilt = jax.jvp(gradient, (0.0,), (1.0,))
        return -untilted / per_tilt

    def chances(n: Scalar) -> Float[Array, " level"]:
        tilts = jax.vmap(singular_tilt, (None, 0))(n, jnp.append(edges, start))
        on_the_way, at_start = tilts[:-1], tilts[-1]
        up = jax.lax.cummax(jnp.where(edges > start, on_the_way, at_start))
        down = jax.lax.cummin(jnp.where(edges < start, on_the_way, at_start), reverse=True)
        scores = jnp.where(edges > start, up, down) / spread
        # Each difference is taken in the nearer tail, to keep its digits.
        below, above = norm.cdf(scores), norm.cdf(-scores)
        between = jnp.where(scores[:-1] > 0, -jnp.diff(above), jnp.diff(below))
        return jnp.concatenate([below[:1], jnp.maximum(between, 0.0), above[-1:]])

    z = jnp.concatenate([jnp.zeros(1), (edges[:-1] + edges[1:]) / 2, jnp.ones(1)])
    return Levels(z, jnp.log(jax.vmap(chances)(mating_numbers) + TINY))


class Species(Data):
    """These data give each species' mating number, and the workers' share of its males.

    All species share p_z and r_z, except that each one's r_z is multiplied by exp(δ z), where δ is
    normal with standard deviation `species.spread`. A species is at the higher of `z_resident` and
    `z_mutant` if that state is stable at its n, and otherwise at the lower. Its share is then
    1 − p_z, with a normal error of standard deviation `species.sd` that is cut off at 0 and 1;
    wholly sterile workers give exactly 0. Species are taken as independent, so related species make
    the intervals too narrow.

    Args:
        n: Each species' effective mating number.
        worker_share: The fraction of its males that are workers' sons.
        laying_share: The fraction of its workers that lay, or NaN. It needs `evolved`, and is 1 − z
            with an error of the same kind, `species.laying_sd`.
        evolved: Whether each species is instead where `qcjax.evolve` takes it from `z_resident`.
        names: The species' names.
        places: What to call each entry in a message, such as its row in a file.
    """

    n: Float[np.ndarray, " species"]
    worker_share: Float[np.ndarray, " species"]
    laying_share: Float[np.ndarray, " species"] | None
    distinct_n: Float[np.ndarray, " n"]
    which_n: Int[np.ndarray, " species"]
    weights: dict[str, Float[np.ndarray, ""]]
    evolved: bool = eqx.field(static=True)
    cells: int = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        *,
        n: Measured,
        worker_share: Measured,
        laying_share: Measured | None = None,
        evolved: bool = False,
        names: Sequence[str] | None = None,
        places: Sequence[str] | None = None,
    ) -> None:
        if not isinstance(evolved, bool | np.bool_):
            raise InputError(f"evolved must be True or False, but is {evolved!r}")
        # The schema picks its columns from among the arguments.
        records = species_records(locals(), places, evolved)
        self.evolved, self.cells = bool(evolved), FEWEST_CELLS if evolved else 0
        laying = records.columns.get("laying_share", np.array(np.nan))
        self.laying_share = None if np.isnan(laying).all() else laying
        self.n, self.worker_share = records.columns["n"], records.columns["worker_share"]
        self.distinct_n, self.which_n = np.unique(self.n, return_inverse=True)
        self.names, self.places = tuple(records.columns["names"]), tuple(records.places)
        self.weights = dict.fromkeys(self._shares(), np.ones(()))
        if names is not None:
            self.places = tuple(map("{} at {}".format, self.names, self.places))
        self.left_out = np.asarray(len(records.left_out))

    def summary(self) -> str:
        left_out = f"; {self.left_out:,} left out for missing values" if self.left_out else ""
        evolved = "; each at its evolved level" * self.evolved
        if self.laying_share is not None:
            evolved += f", {np.sum(self.laying_share >= 0):,} with a share of laying workers"
        return (
            f"{len(self.n):,} species with n from {self.n.min():.3g} to {self.n.max():.3g}, "
            f"{np.sum(self.worker_share == 0):,} of them with no workers' sons{evolved}{left_out}"
        )

    def requirements(self, dominance: float | str = "recessive") -> pd.DataFrame:
        """Return the efficiency ratio that each allele needs in each species, by each criterion.

        Its observed share is taken as the state before the allele arrives. Queen control is
        complete (p′ = 1), and sterility follows straight lines and has this dominance.

        Raises:
            InputError: If the dominance is out of range.

        Examples:
            >>> synthetic = qc.targets.Species(n=[1, 2], worker_share=[0.8, 0.3])
            >>> print(synthetic.requirements().queen_control_invasion.round(3).tolist())
            [0.75, 0.919]
        """

        def needed(n: Scalar, p: Scalar) -> dict[str, Scalar]:
            queen = QueenControl(n=n, p=p, r=1, p_mut=1, r_mut=1, dominance=1)
            worker = WorkerSterility(
                n=n, p_z=Linear(p, 1), r_z=Linear(1, 1), dominance=dominance_number(dominance)
            )
            alleles = {"queen_control": (queen, "r_mut"), "sterility": (worker, "r_z.end")}
            return {
                f"{allele}_{criterion}": threshold(model, criterion, parameter, GAINS).value
                for allele, (model, parameter) in alleles.items()
                for criterion in ("invasion", "stability")
            }

        ratios = program(jax.vmap(needed), current_settings())(self.n, 1 - self.worker_share)
        observed = {"species": self.names, "n": self.n, "worker_share": self.worker_share}
        return pd.DataFrame(observed | jax.tree.map(np.asarray, ratios))

    def assumptions(self) -> tuple[str, str]:
        """Return in words what the fit assumes, and what `requirements` does."""
        where = (
            "where small steps from z_resident lead."
            if self.evolved
            else "at the higher of z_resident and z_mutant if that is stable, else at the lower."
        )
        return (
            "Species are independent (no phylogeny), share the curves, and differ in n and by a "
            f"random factor in their efficiency gain. Each is {where}",
            "The efficiencies needed take each species' observed share as the state before the "
            "allele arrives, complete control by the queen (p' = 1), and straight lines for "
            "all-or-nothing sterility.",
        )

    def check(self, model: Model) -> None:
        model = _worker_model(model)
        if self.evolved:
            with_levels(model)
        elif model.z_resident == model.z_mutant:
            raise InputError("species at pure states need z_resident and z_mutant to differ")
        if self.laying_share is not None and not z_is_sterile(model):
            raise InputError(f"laying_share says nothing of {type(model).__name__}, where all lay")

    def nuisance_parameters(self, model: Model) -> list[Nuisance]:
        errors = (Nuisance(ERRORS[quantity], 0.3, 0.005, 3.0) for quantity in self._shares())
        return [Nuisance("species.spread", 0.3, 0.01, 3.0), *errors]

    def terms(self) -> int:
        return len(self.n) + len(self.distinct_n) * self.cells

    def levels(self, model: Model, nuisance: NuisanceValues, n: Float[np.ndarray, " n"]) -> Levels:
        """Return the levels at which species with these mating numbers may be."""
        model = _worker_model(model)
        if self.evolved:
            return evolved_levels(model, jnp.asarray(n), nuisance["species.spread"], self.cells)
        return pure_levels(model, jnp.asarray(n), nuisance["species.spread"])

    def cost(
        self, model: Model, nuisance: NuisanceValues, sample: Float[Array, " species"]
    ) -> Scalar:
        return -jnp.sum(sample * _log_likelihoods(self, model, nuisance))

    def refined(self, model: Model, nuisance: NuisanceValues) -> tuple[Self, bool]:
        """Double the cells of z as needed: a small error in the shares calls for narrow ones."""
        if not self.evolved:
            return self, True

        def terms(species: Species) -> Float[np.ndarray, " species"]:
            return np.asarray(_log_likelihoods(species.unlabelled(), model, nuisance))

        return doubled(self, "cells", MOST_CELLS, CELL_ERROR, terms)

    def unlabelled(self) -> Self:
        return with_fields(self, places=(), names=())

    def tempered(self, model: Model, free: Sequence[str]) -> Self:
        """Weigh each quantity by its shares between 0 and 1, as only those measure its scatter."""
        parameters = len(bearing_on(model, "share", free))
        counts = {k: int(np.sum((share > 0) & (share < 1))) for k, share in self._shares().items()}
        weights = {k: small_sample_weight(count, parameters) for k, count in counts.items()}
        return with_fields(self, weights=weights)

    def residuals(self, model: Model, nuisance: NuisanceValues) -> list[Residuals]:
        z, log_chance = map(np.asarray, self.levels(model, nuisance, self.distinct_n))
        chance, none_lay = np.exp(log_chance)[self.which_n], (z == 1) & z_is_sterile(model)
        state = "their evolved levels" if self.evolved else "two pure states"
        advice = f"Check those rows. The species may not be at {state}, as is assumed"
        found = []
        for quantity, observed in self._shares().items():
            law = scipy.stats.norm(_means(model, z)[quantity], nuisance[ERRORS[quantity]])
            share, cuts = observed[:, None], np.linspace(0.005, 0.995, 100)[:, None]
            by_level = (
                np.where(none_lay, 0.0, law.sf(cuts).mean(axis=0)),
                np.where(none_lay | (share == 1), 1.0, law.cdf(share)),
                np.where(share == 0, 1.0, np.where(none_lay, 0.0, law.sf(share))),
            )
            expected, at_most, at_least = (np.sum(chance * x, axis=1) for x in by_level)
            rows = quantity, "n", self.n, self.places, observed
            found.append(Residuals(*rows, expected, at_most, at_least, advice))
        return found

    def _shares(self) -> dict[str, Float[np.ndarray, " species"]]:
        return {k: getattr(self, k) for k in ERRORS if getattr(self, k) is not None}


def _worker_model(model: Model) -> WorkerModel:
    if not isinstance(model, WorkerModel):
        raise InputError(
            "species need a model with p_z and r_z whose two alleles have the levels z_resident "
            "and z_mutant: WorkerSterility, WorkerResistance or WorkerPolicing, not "
            f"{type(model).__name__}"
        )
    return model


def _means(model: Model, z: FloatArray) -> dict[str, FloatArray]:
    return {"worker_share": 1 - jnp.asarray(response(model, z).p), "laying_share": 1 - z}


@compiled
def _log_likelihoods(
    species: Species, model: Model, nuisance: NuisanceValues
) -> Float[Array, " species"]:
    z, log_chance = species.levels(model, nuisance, species.distinct_n)
    terms, none_lay = log_chance[species.which_n], (z[None] == 1) & z_is_sterile(model)
    for quantity, observed in species._shares().items():
        known, share = ~jnp.isnan(observed)[:, None], jnp.nan_to_num(observed)[:, None]
        term = censored_normal(share, _means(model, z)[quantity][None], nuisance[ERRORS[quantity]])
        term *= jnp.where((share > 0) & (share < 1), species.weights[quantity], 1.0)
        term = jnp.where(none_lay, jnp.where(share == 0, 0.0, -jnp.inf), term)
        terms += jnp.where(known, term, 0.0)
    return jax.nn.logsumexp(terms, axis=1)
