"""The chance of each level z, for a species whose r_z is multiplied by exp(δ z) with δ normal."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Float

from qcjax.analysis.gradient import corners, gradient_at
from qcjax.analysis.thresholds import threshold
from qcjax.core.checks import Number, is_traced
from qcjax.core.parameters import with_fields
from qcjax.fitting.efficiency import tilted
from qcjax.fitting.likelihoods import TINY
from qcjax.models.alleles import WorkerModel
from qcjax.models.sizing import compiled

TILTS = (-60.0, 60.0)


class Levels(NamedTuple):
    """Levels of z in ascending order, and for each mating number the chance of each."""

    z: Float[Array, " level"]
    log_chance: Float[Array, "n level"]


@compiled
def pure_levels(model: WorkerModel, mating_numbers: Float[Array, " n"], spread: Number) -> Levels:
    """A species is at the higher of the alleles' levels if that is stable, or else at the lower."""
    resident, mutant, h = model.z_resident, model.z_mutant, model.dominance
    rising, falling = (resident, mutant, h), (mutant, resident, 1 - h)
    if is_traced((resident, mutant)):
        low, high, h = jnp.where(mutant > resident, jnp.array(rising), jnp.array(falling))
    else:
        low, high, h = rising if mutant > resident else falling
    upward = tilted(with_fields(model, z_resident=low, z_mutant=high, dominance=h))

    def needed(n: Number) -> Number:
        return threshold(upward.replace({"n": n}), "stability", "r_z.tilt", TILTS, samples=9).value

    score = jax.vmap(needed)(mating_numbers) / spread
    return Levels(jnp.array([low, high]), norm.logcdf(jnp.stack([score, -score], axis=1)))


@compiled
def evolved_levels(
    model: WorkerModel, mating_numbers: Float[Array, " n"], spread: Number, cells: int
) -> Levels:
    """A species is where `evolve` takes it: at 0, at 1, or in one of the cells between.

    The gradient is linear in δ, so each z is singular for one tilt δ*(z). A species climbs past z
    if its δ exceeds every δ* on the way there, and sinks to z if it is below them all. That gives
    the distribution of z with no search for a root, and smoothly in the parameters.
    """
    # The cells are narrowest at the ends, where the curves can be steepest.
    edges = jnp.asarray((1 - np.cos(np.linspace(0, np.pi, cells + 1))) / 2)
    edges = jnp.sort(jnp.append(edges, jnp.array(corners(model), float)))
    start = model.z_resident

    def singular_tilt(n: Number, z: Number) -> Number:
        def gradient(tilt: Number) -> Number:
            return gradient_at(tilted(model).replace({"n": n, "r_z.tilt": tilt}), z).value

        untilted, per_tilt = jax.jvp(gradient, (0.0,), (1.0,))
        return -untilted / per_tilt

    def chances(n: Number) -> Float[Array, " level"]:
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
