"""A series follows one population through time."""

from collections.abc import Sequence
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Float
from scipy.special import ndtr

from qcjax.analysis.trajectory import simulate
from qcjax.core import checks
from qcjax.core.errors import InputError
from qcjax.core.parameters import with_fields
from qcjax.core.types import Floats, Given, Scalar
from qcjax.dynamics.arguments import GivenStart, clock_rules, read_start
from qcjax.fitting.goodness import Residuals
from qcjax.fitting.likelihoods import small_sample_weight
from qcjax.fitting.records import SERIES_QUANTITIES, series_records
from qcjax.fitting.target import Data, Measured, Nuisance, NuisanceValues, at_n, for_n, own_n
from qcjax.models.base import Model, genetics_of

# The first is tight enough that the optimiser does not feel the integrator's steps.
TOLERANCE, ROUGH_TOLERANCE = 1e-7, 1e-4
LEAST_SD = 1e-6
# A trajectory costs about as much as this many terms of another likelihood.
TERMS = 1500


class Series(Data):
    """These data are allele frequencies or mean p at known times, with independent normal errors.

    Args:
        times: When each value was observed, in any order.
        start: The population at time 0, as in `simulate`.
        allele_frequency: The mutant's frequency at each time; NaN where it is missing.
        control_frequency: With two loci, that of the control allele.
        worker_frequency: With two loci, that of the workers' allele.
        mean_p: The share of males that are the queen's sons at each time; NaN where it is missing.
        sd: The errors' standard deviation, or one for each time. If absent, it is estimated.
        clock: "generations" or "paper".
        n: The mating number of this population, if not the model's.
        places: What to call each entry in a message, such as its row in a file.
    """

    integrates: ClassVar[bool] = True

    times: Float[np.ndarray, " times"]
    observed: Float[np.ndarray, "quantities times"]
    sd: Float[np.ndarray, " times"] | None
    start: GivenStart
    weight: Float[np.ndarray, ""]
    # Unlike a Python float, this is an argument of what is compiled.
    tolerance: np.float64
    quantities: tuple[str, ...] = eqx.field(static=True)
    clock: str = eqx.field(static=True)
    n: float | None = eqx.field(static=True)

    def __init__(
        self,
        times: Measured,
        *,
        start: GivenStart,
        allele_frequency: Measured | None = None,
        control_frequency: Measured | None = None,
        worker_frequency: Measured | None = None,
        mean_p: Measured | None = None,
        sd: Measured | None = None,
        clock: str = "generations",
        n: float | None = None,
        places: Sequence[str] | None = None,
    ) -> None:
        # The schema picks its columns from among the arguments.
        records = series_records(locals(), places)
        order = np.argsort(records.columns["times"], kind="stable")
        columns = {name: values[order] for name, values in records.columns.items()}
        self.quantities = tuple(name for name in SERIES_QUANTITIES if name in columns)
        self.times, self.sd = columns["times"], columns.get("sd")
        self.observed = np.stack([columns[name] for name in self.quantities])
        self.places, self.weight = tuple(records.places[row] for row in order), np.ones(())
        self.left_out = np.asarray(len(records.left_out))
        self.tolerance = np.float64(TOLERANCE)
        self.start, self.clock, self.n = start, clock, own_n(n)

    def summary(self) -> str:
        left_out = f"; {self.left_out:,} left out for missing values" if self.left_out else ""
        quantities = " and ".join(self.quantities)
        return f"{quantities} at {len(self.times):,} times{for_n(self.n)}{left_out}"

    def check(self, model: Model) -> None:
        alleles = SERIES_QUANTITIES[:1] if genetics_of(model).loci == 1 else SERIES_QUANTITIES[1:3]
        for name in set(self.quantities) - {*alleles, "mean_p"}:
            raise InputError(
                f"the series has {name}, but {type(model).__name__} has {' and '.join(alleles)}"
            )
        model = at_n(model, self.n)
        read_start(self.start, model)
        checks.enforce(clock_rules(self.clock, model.n))

    def nuisance_parameters(self, model: Model) -> list[Nuisance]:
        return [Nuisance("series.sd", 0.05, LEAST_SD, np.inf)] if self.sd is None else []

    def predict(self, model: Model, times: Given) -> Float[Array, "quantities times"]:
        """Return what the model expects of each quantity at these times."""
        run = simulate(at_n(model, self.n), times, self.start, self.clock, tolerance=self.tolerance)
        return jnp.stack([getattr(run, name) for name in self.quantities])

    def sample(self) -> Float[np.ndarray, "quantities times"]:
        return np.nan_to_num(self.observed)

    def rough(self) -> Self:
        return with_fields(self, tolerance=np.float64(ROUGH_TOLERANCE))

    def terms(self) -> int:
        return TERMS

    def resample(
        self, model: Model, nuisance: NuisanceValues, generator: np.random.Generator, count: int
    ) -> Float[np.ndarray, "count quantities times"]:
        """Return new errors around the fitted curve: times are few, and were chosen, not drawn."""
        errors = generator.standard_normal((count, *self.observed.shape)) * self._sd(nuisance)
        return np.asarray(self.predict(model, self.times)) + errors

    def cost(
        self, model: Model, nuisance: NuisanceValues, sample: Float[Array, "quantities times"]
    ) -> Scalar:
        terms = norm.logpdf(sample, self.predict(model, self.times), self._sd(nuisance))
        return -self.weight * jnp.sum(jnp.where(jnp.isnan(self.observed), 0.0, terms))

    def sees_scale(self) -> bool:
        return self.clock == "paper"

    def tempered(self, model: Model, free: Sequence[str]) -> Self:
        if self.sd is not None:
            return self
        values = np.sum(~np.isnan(self.observed))
        return with_fields(self, weight=small_sample_weight(values, len(free)))

    def residuals(self, model: Model, nuisance: NuisanceValues) -> list[Residuals]:
        predicted = np.asarray(self.predict(model, self.times))
        advice = "Check those rows, the start and the clock. Then try other curves"
        advice += ", or let sd be estimated" * (self.sd is not None)
        is_fitted = bool(nuisance.get("series.sd", 0.0) > 2 * LEAST_SD)
        scores, found = (self.observed - predicted) / self._sd(nuisance), []
        for i, name in enumerate(self.quantities):
            rows = name, "time", self.times, self.places, self.observed[i]
            tails = ndtr(scores[i]), ndtr(-scores[i])
            found.append(Residuals(*rows, predicted[i], *tails, advice, is_fitted))
        return found

    def _sd(self, nuisance: NuisanceValues) -> Floats:
        return nuisance["series.sd"] if self.sd is None else self.sd[None]
