"""Four things are measured in a colony: its typed males, ovaries, output and gynes."""

import abc
from collections.abc import Iterator, Mapping
from typing import ClassVar, NamedTuple, Self, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy  # It loads scipy.stats, which is slow, on first use.
from jax.scipy.special import ndtr, ndtri
from jax.scipy.stats import norm, poisson
from jaxtyping import Array, Float

from qcjax.core.parameters import with_fields
from qcjax.core.types import FloatArray, Floats, Scalar
from qcjax.fitting import likelihoods
from qcjax.fitting.goodness import POOR, Residuals
from qcjax.fitting.records import RowValues
from qcjax.fitting.target import Nuisance, NuisanceValues

PerColony: TypeAlias = Float[np.ndarray, " colonies"]
PerNode: TypeAlias = Float[Array | np.ndarray, "nodes colonies"]
# The mean, and the chances of at most and of at least the observed value, at each node.
Prediction: TypeAlias = tuple[PerNode, PerNode, PerNode]
# Keeps a share off 0 and 1, where its probit is infinite.
INSET = 1e-9
# Below this rank correlation with z, size can bias an efficiency only slightly.
CONFOUNDED = 0.5


class Mixture(NamedTuple):
    """A mixture lists what each colony may be like. If nothing is in doubt, it has one node.

    Attributes:
        z: The values that its z may have.
        weights: The chance of each, given the dissections.
        p: The queen's share of males there.
        r: The efficiency there.
        f: The share of gynes there.
    """

    z: PerNode
    weights: PerNode
    p: PerNode
    r: PerNode
    f: PerNode


class Measurement(eqx.Module):
    """A measurement is one quantity in every colony.

    Its distribution is set by a *level*, which is a share or a mean count. Its log-likelihood is to
    be multiplied by `weight`, and its nuisance parameters' names begin with `prefix`. It informs
    the `curve` of that name.
    """

    name: ClassVar[str]
    prefix: ClassVar[str]
    curve: ClassVar[str]
    weight: Float[np.ndarray, ""]

    @abc.abstractmethod
    def summary(self) -> str:
        """Return the values in a few words."""

    @abc.abstractmethod
    def advice(self, has_curves: bool) -> str:
        """Return what to try, if the model does not fit."""

    @abc.abstractmethod
    def observed(self) -> PerColony:
        """Return the values, with NaN where there is none."""

    @abc.abstractmethod
    def nuisance_parameters(self, is_integrated: bool) -> list[Nuisance]:
        """Return the parameters of its distribution."""

    @property
    @abc.abstractmethod
    def has_fitted_scatter(self) -> bool:
        """Return whether one of those parameters is its scatter."""

    @abc.abstractmethod
    def level(self, mixture: Mixture, nuisance: NuisanceValues) -> PerNode:
        """Return each colony's level at each of its nodes."""

    @abc.abstractmethod
    def log_likelihood(self, level: PerNode, nuisance: NuisanceValues) -> PerNode:
        """Return each colony's log-likelihood at each level."""

    @abc.abstractmethod
    def predict(self, level: PerNode, nuisance: NuisanceValues) -> Prediction:
        """Return each colony's fitted distribution at each level."""

    @abc.abstractmethod
    def in_block(self, level: PerNode, effect: PerNode, variance: Scalar) -> PerNode:
        """Return the level in a block with this effect, among effects of this variance."""

    @abc.abstractmethod
    def block_effect(
        self, level: PerNode, variance: Scalar, nuisance: NuisanceValues
    ) -> tuple[PerNode, FloatArray]:
        """Return roughly the block's effect that each colony points to, and 1 / its variance."""

    def tempered(self, values: int, parameters: int) -> Self:
        """Return the measurement with the weight that so few values call for."""
        return with_fields(self, weight=likelihoods.small_sample_weight(values, parameters))

    def residuals(
        self,
        level: PerNode,
        weights: PerNode,
        nuisance: NuisanceValues,
        against: str,
        x: PerColony,
        places: tuple[str, ...],
    ) -> Residuals:
        """Return the residuals of colonies that have these levels with these chances."""
        predicted = (np.sum(weights * part, axis=0) for part in self.predict(level, nuisance))
        expected, at_most, at_least = predicted
        rows = self.name, against, x, places, self.observed()
        advice = self.advice(has_curves=against == "z")
        return Residuals(*rows, expected, at_most, at_least, advice, size=self.sizes())

    def sizes(self) -> PerColony | None:
        """Return the colonies' sizes, if they differ and the values might follow them."""
        return None

    def remarks(self, against: str, x: PerColony) -> Iterator[str]:
        """Yield what limits the meaning of its trend along `x`."""
        yield from ()


class Counts(Measurement):
    """The count among those examined is binomial, or beta-binomial if it is overdispersed.

    One that should not be counted is seen for what it is only with the chance `detection`.
    """

    examined: PerColony
    counted: PerColony
    detection: PerColony
    overdispersed: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls, examined: PerColony, counted: PerColony, detection: Floats, overdispersed: bool
    ) -> Self:
        """Return the counts, in which a missing value is a colony with none examined."""
        counts = np.nan_to_num(examined), np.nan_to_num(counted)
        return cls(np.ones(()), *counts, np.where(examined > 0, detection, 1.0), overdispersed)

    def observed(self) -> PerColony:
        return np.where(self.examined > 0, self.counted, np.nan)

    def shares(self) -> PerColony:
        """Return the level that each colony's own counts point to, or NaN."""
        return 1 - (1 - self.observed() / np.maximum(self.examined, 1)) / self.detection

    def nuisance_parameters(self, is_integrated: bool) -> list[Nuisance]:
        correlation = Nuisance(f"{self.prefix}.correlation", 0.05, 1e-9, 0.999, (0.0, 1.0))
        return [correlation] if self.overdispersed else []

    @property
    def has_fitted_scatter(self) -> bool:
        return self.overdispersed

    def log_likelihood(self, level: PerNode, nuisance: NuisanceValues) -> PerNode:
        correlation = nuisance.get(f"{self.prefix}.correlation")
        counted, examined = self.counted[None], self.examined[None]
        return likelihoods.binomial(counted, examined, self._chance(level), correlation)

    def predict(self, level: PerNode, nuisance: NuisanceValues) -> Prediction:
        counted, examined, p = self.counted, self.examined, np.clip(self._chance(level), 0.0, 1.0)
        if not self.overdispersed:
            law = scipy.stats.binom(examined, p)
            return examined * p, law.cdf(counted), law.sf(counted - 1)
        # SciPy's beta-binomial loses its digits as it nears the binomial.
        size = min(1 / nuisance[f"{self.prefix}.correlation"] - 1, 1e7)
        a, b = size * p + 1e-12, size * (1 - p) + 1e-12
        tails = np.zeros((2, *p.shape))
        for i in range(len(examined)):
            counts = np.arange(examined[i] + 1)[:, None]
            chances = scipy.stats.betabinom.pmf(counts, examined[i], a[:, i], b[:, i])
            tails[:, :, i] = [
                chances.sum(0, where=s) for s in (counts <= counted[i], counts >= counted[i])
            ]
        return examined * p, tails[0], tails[1]

    def in_block(self, level: PerNode, effect: PerNode, variance: Scalar) -> PerNode:
        return ndtr(_probit(level, variance) + effect)

    def block_effect(
        self, level: PerNode, variance: Scalar, nuisance: NuisanceValues
    ) -> tuple[PerNode, FloatArray]:
        def inside(share: FloatArray, examined: FloatArray) -> FloatArray:
            """Return the share with half a count on each side, so that its probit stays gentle."""
            return (examined * share + 0.5) / (examined + 1)

        rest = inside(1 - self.counted / jnp.maximum(self.examined, 1), self.examined)
        share = jnp.maximum(1 - rest / self.detection, inside(0 * rest, self.examined))
        inflation = 1 + (self.examined - 1) * nuisance.get(f"{self.prefix}.correlation", 0.0)
        slope = norm.pdf(probit := ndtri(share)) * self.detection
        precision = slope**2 * self.examined / (rest * (1 - rest) * inflation)
        return probit[None] - _probit(inside(level, self.examined[None]), variance), precision

    def _chance(self, level: PerNode) -> PerNode:
        return level + (1 - level) * (1 - self.detection)[None]


def _probit(share: PerNode, variance: Scalar) -> PerNode:
    """Return the probit around which effects of this variance leave the mean share as it is."""
    return jnp.sqrt(1 + variance) * ndtri(INSET + (1 - 2 * INSET) * share)


class Males(Counts):
    """These are the males that were typed, and those of them that pass for the queen's sons."""

    name: ClassVar[str] = "queen_sons"
    prefix: ClassVar[str] = "males"
    curve: ClassVar[str] = "p_z"

    def summary(self) -> str:
        said = f"{self.counted.sum():,.0f} queen's sons of {self.examined.sum():,.0f} males"
        detection = self.detection[self.examined > 0]
        return said + f", with a detection of {span(detection, '.3g')}" * bool(detection.min() < 1)

    def advice(self, has_curves: bool) -> str:
        if not has_curves:
            return "Check those rows and detection" + ". Then try overdispersed" * (
                not self.overdispersed
            )
        return (
            "Check those rows, and that workers is the number examined and not the colony's size. "
            f"Then try another curve for p_z{', or overdispersed' * (not self.overdispersed)}"
        )

    def level(self, mixture: Mixture, nuisance: NuisanceValues) -> PerNode:
        return mixture.p


class Gynes(Counts):
    """These are the sexuals that were reared, and those of them that were gynes."""

    name: ClassVar[str] = "gynes"
    prefix: ClassVar[str] = "gynes"
    curve: ClassVar[str] = "f_z"

    def summary(self) -> str:
        return f"{self.counted.sum():,.0f} gynes of {self.examined.sum():,.0f} sexuals"

    def advice(self, has_curves: bool) -> str:
        advice = f"Check those rows, and that {'f_z' if has_curves else 'f'} is free"
        return advice + ". Then try overdispersed" * (not self.overdispersed)

    def level(self, mixture: Mixture, nuisance: NuisanceValues) -> PerNode:
        return mixture.f


class Ovaries(Counts):
    """These are the workers that were dissected in an experiment, and those that were sterile."""

    name: ClassVar[str] = "sterile_workers"
    prefix: ClassVar[str] = "z"

    def summary(self) -> str:
        return f"z of {span(self.shares()[self.examined > 0], '.3g')}"

    def advice(self, has_curves: bool) -> str:
        return "Check those rows, and that workers is the number examined"

    def level(self, mixture: Mixture, nuisance: NuisanceValues) -> PerNode:
        return mixture.z


class Output(Measurement):
    """The sexuals reared are expected in proportion to r, and to a power of the colony's size.

    Attributes:
        output: Each colony's output, or NaN.
        size: Its size, or NaN.
        power: That power, or None if it is fitted.
        law: The distribution around the mean.
    """

    name: ClassVar[str] = "output"
    prefix: ClassVar[str] = "output"
    curve: ClassVar[str] = "r_z"
    output: PerColony
    size: PerColony
    power: int | None = eqx.field(static=True)
    law: str = eqx.field(static=True)

    def __init__(
        self, output: PerColony, size: PerColony, power: int | None, kind: str | None
    ) -> None:
        self.output, self.weight, self.power = output, np.ones(()), power
        self.size = np.where(np.isnan(output), np.nan, size)
        kind = kind or ("continuous" if np.any(output % 1 > 0) else "counts")
        self.law = "continuous, with zeros" if kind == "continuous" and 0 in output else kind

    def summary(self) -> str:
        by_size = {0: "", 1: " per worker", None: " as a power of size"}[self.power]
        return f"output{by_size} ({self.law}) of {np.sum(self.output >= 0):,}"

    def advice(self, has_curves: bool) -> str:
        remedies = ["another curve for r_z"] * has_curves
        remedies += ['output_type "counts"'] * (self.law == "poisson")
        remedies += ["per_worker or size_power if colonies differ in size"] * (self.power == 0)
        return "Check those rows" + f". Then try {', or '.join(remedies)}" * bool(remedies)

    def observed(self) -> PerColony:
        return self.output

    def nuisance_parameters(self, is_integrated: bool) -> list[Nuisance]:
        typical = np.nanmean(self.output / self.size if self.power else self.output)
        found = [Nuisance("output.mean", float(typical), 0.0, np.inf)]
        if self.power is None:
            found.append(Nuisance("output.size_power", 1.0, -10.0, 10.0, (-np.inf, np.inf)))
        if self.law == "poisson":
            return found
        if self.law == "counts":
            return [*found, Nuisance("output.dispersion", 0.2, 1e-9, np.inf)]
        # An output with no noise would pin z more narrowly than any quadrature resolves.
        return [*found, Nuisance("output.variation", 0.3, 0.01 if is_integrated else 1e-4, np.inf)]

    @property
    def has_fitted_scatter(self) -> bool:
        return self.law != "poisson"

    def tempered(self, values: int, parameters: int) -> Self:
        return super().tempered(values, parameters + (self.power is None))

    def unit(self, mixture: Mixture, nuisance: NuisanceValues) -> FloatArray:
        """Return the output at r = 1. Fitted directly, it would form a curved ridge with r_z."""
        expected_r = (mixture.weights * mixture.r).sum(axis=0).mean(where=self.output >= 0)
        return nuisance["output.mean"] / expected_r * self._exposure(nuisance)

    def level(self, mixture: Mixture, nuisance: NuisanceValues) -> PerNode:
        return self.unit(mixture, nuisance)[None] * mixture.r

    def log_likelihood(self, level: PerNode, nuisance: NuisanceValues) -> PerNode:
        measured = ~jnp.isnan(self.output)[None]
        output = jnp.where(measured, self.output[None], 1.0)
        if self.law == "poisson":
            terms = poisson.logpmf(output, level)
        elif self.law == "counts":
            terms = likelihoods.negative_binomial(output, level, nuisance["output.dispersion"])
        elif self.law == "continuous":
            terms = likelihoods.gamma(output, level, nuisance["output.variation"])
        else:
            terms = likelihoods.tweedie(output, level, self._tweedie_dispersion(nuisance))
        return jnp.where(measured, terms, 0.0)

    def predict(self, level: PerNode, nuisance: NuisanceValues) -> Prediction:
        output, mean = np.nan_to_num(self.output), level
        if self.law == "poisson":
            law, step = scipy.stats.poisson(mean), 1
        elif self.law == "counts":
            dispersion = nuisance["output.dispersion"]
            law, step = scipy.stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean)), 1
        elif self.law == "continuous":
            variation = nuisance["output.variation"]
            law, step = scipy.stats.gamma(variation**-2, scale=mean * variation**2), 0
        else:
            # A Poisson number of exponential parts is a noncentral χ² with no degrees of freedom.
            dispersion = np.asarray(self._tweedie_dispersion(nuisance))
            parts, part = 2 * np.sqrt(mean) / dispersion, dispersion * np.sqrt(mean) / 2
            dual = scipy.stats.ncx2(2, 2 * output / part)
            return mean, dual.sf(2 * parts), np.where(output == 0, 1.0, dual.cdf(2 * parts))
        return mean, law.cdf(output), law.sf(output - step)

    def in_block(self, level: PerNode, effect: PerNode, variance: Scalar) -> PerNode:
        return level * jnp.exp(effect)

    def block_effect(
        self, level: PerNode, variance: Scalar, nuisance: NuisanceValues
    ) -> tuple[PerNode, FloatArray]:
        output = jnp.nan_to_num(self.output)
        noise: Floats
        if self.law == "continuous, with zeros":
            dispersion = self._tweedie_dispersion(nuisance)
            output = output + dispersion**2 / 4
            noise = dispersion / jnp.sqrt(output)
        elif self.law == "continuous":
            output, noise = jnp.where(output > 0, output, 1.0), nuisance["output.variation"] ** 2
        else:
            output = output + 0.5
            noise = 1 / output + nuisance.get("output.dispersion", 0.0)
        return jnp.log(output[None] / level), jnp.where(self.output >= 0, 1 / noise, 0.0)

    def remarks(self, against: str, x: PerColony) -> Iterator[str]:
        """Yield a warning if size goes with `x`, as no check of residuals can then part them."""
        known = self.size > 0
        if self.power == 0 and self.sizes() is not None and known.sum() > 2 and np.ptp(x[known]):
            correlation, p_value = scipy.stats.spearmanr(self.size[known], x[known])
            if abs(correlation) > CONFOUNDED and p_value < POOR:
                yield (
                    f"colony size goes with {against} (rank correlation {correlation:.2f}), so its "
                    "effect on output would pass for efficiency: set size_power to allow for it"
                )

    def sizes(self) -> PerColony | None:
        return self.size if len(np.unique(self.size[self.size > 0])) > 1 else None

    def _exposure(self, nuisance: NuisanceValues) -> FloatArray:
        """Return the factor for size. With a fitted power it is 1 at the sizes' geometric mean."""
        if self.power == 0:
            return np.ones(len(self.output))
        size = jnp.where(self.output >= 0, self.size, 1.0)
        if self.power == 1:
            return size
        relative = jnp.log(size) - jnp.log(size).mean(where=self.output >= 0)
        return jnp.exp(nuisance["output.size_power"] * relative)

    def _tweedie_dispersion(self, nuisance: NuisanceValues) -> Scalar:
        """Return the dispersion at which `output.variation` is that of an average colony."""
        exposure = jnp.mean(self._exposure(nuisance), where=self.output >= 0)
        return nuisance["output.variation"] ** 2 * (nuisance["output.mean"] * exposure) ** 0.5


def of_the_brood(
    columns: Mapping[str, RowValues], overdispersed: bool, power: int | None, kind: str | None
) -> list[Measurement]:
    """Return those of the measurements of males, output and gynes that some colony has."""
    found: list[Measurement] = []
    if np.any(columns.get("males", 0) > 0):
        detection = columns.get("detection", 1.0)
        found.append(Males.of(columns["males"], columns["queen_sons"], detection, overdispersed))
    if np.any(columns.get("output", -1) >= 0):
        size = columns.get("colony_size", columns.get("workers", np.nan * columns["output"]))
        found.append(Output(columns["output"], size, power, kind))
    if "gynes" in columns and np.any((sexed := columns["output"] + 0 * columns["gynes"]) > 0):
        found.append(Gynes.of(sexed, columns["gynes"], 1.0, overdispersed))
    return found


def span(values: PerColony, form: str) -> str:
    """Return the least and the greatest of the values in words, or just one if they are alike."""
    return " to ".join(dict.fromkeys(f"{end:{form}}" for end in (values.min(), values.max())))
