"""Synthetic colonies are drawn from a model, as a study that is being planned would find them."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from qcjax.core import checks
from qcjax.core.errors import InputError
from qcjax.core.types import Given, Tree
from qcjax.fitting.colonies import Colonies
from qcjax.fitting.records import Unfittable
from qcjax.fitting.target import Data
from qcjax.models.alleles import QueenControl
from qcjax.models.base import Model, acts_in_queen, allocates
from qcjax.models.response import pure_phenotypes, response

PerStudy = Float[np.ndarray, "studies colonies"]


def is_experiment(model: Model) -> bool:
    """Return whether a study of this model compares treated colonies with controls."""
    return isinstance(model, QueenControl) or acts_in_queen(model)


class Sizes(NamedTuple):
    colonies: int
    workers: int
    males: int
    output: float


class Protocol(NamedTuple):
    """A protocol is all but the sizes of a study. Its fields are arguments of `power`."""

    z: tuple[float, float]
    exact_z: bool
    treated: float
    detection: float
    correlation: float
    dispersion: float

    @classmethod
    def of(cls, z: Given, exact_z: bool, *values: float) -> Self:
        """Return the protocol, once its values have been checked."""
        low, high = map(float, checks.as_interval("z", z))
        numbers = map(checks.as_number, cls._fields[2:], values)
        treated, detection, correlation, dispersion = map(float, numbers)
        checks.enforce(
            [
                checks.fraction("z", np.array([low, high])),
                checks.fraction("treated", treated),
                checks.Rule("correlation", correlation, 0 <= correlation < 1, "from 0 to below 1"),
                checks.Rule("detection", detection, 0 < detection <= 1, "above 0 and at most 1"),
                checks.Rule("dispersion", dispersion, 0 <= dispersion < np.inf, "0 or more"),
            ]
        )
        return cls((low, high), bool(exact_z), treated, detection, correlation, dispersion)

    def words(self, model: Model) -> str:
        """Return those of the fields that bear on a study of this model."""
        unused = ("z", "exact_z") if is_experiment(model) else ("treated",)
        return ", ".join(f"{k}={value}" for k, value in self._asdict().items() if k not in unused)

    def studies(
        self, model: Model, sizes: Sizes, count: int, generator: np.random.Generator
    ) -> Iterator[Data | None]:
        """Yield this many studies as a fit takes them, or None for one with nothing to fit."""
        shape = count, sizes.colonies
        self._check(sizes, is_experiment(model))
        columns: dict[str, Tree] = {}
        if is_experiment(model):
            treated = np.arange(sizes.colonies) < round(self.treated * sizes.colonies)
            columns["treated"] = treated = np.broadcast_to(treated, shape)
            control, mutant = pure_phenotypes(model)
            p, gain = np.where(treated, mutant.p, control.p), (mutant.r / control.r) ** treated
            f = np.where(treated, mutant.f, control.f)
            if not sizes.males:
                sterile = self._counts(sizes.workers, p, generator)
                columns |= {"workers": sizes.workers, "sterile_workers": sterile}
        else:
            z = generator.uniform(*self.z, shape)
            colony = response(model, z)
            p, r, f = map(np.asarray, (colony.p, colony.r, colony.f))
            gain, sterile = r / float(response(model, 0.0).r), generator.binomial(sizes.workers, z)
            columns |= {"workers": sizes.workers, "sterile_workers": sterile}
            columns = {"z": z} if self.exact_z else columns
        if sizes.males:
            sons = self._counts(sizes.males, self.detection * np.clip(1 - p, 0, 1), generator)
            columns |= {"males": sizes.males, "worker_sons": sons, "detection": self.detection}
        if sizes.output:
            if self.dispersion:
                gain = gain * generator.gamma(1 / self.dispersion, self.dispersion, shape)
            columns["output"] = generator.poisson(sizes.output * gain)
            if allocates(model):
                columns["gynes"] = self._counts(columns["output"], f, generator)

        law = "counts" if self.dispersion else "poisson"
        for i in range(count):
            own = {name: x[i] if np.ndim(x) else x for name, x in columns.items()}
            try:
                colonies = Colonies(**own, overdispersed=self.correlation > 0, output_type=law)
            except Unfittable:
                yield None
            else:
                yield colonies.groups or colonies

    def _check(self, sizes: Sizes, is_experiment: bool) -> None:
        if is_experiment and not 0 < round(self.treated * sizes.colonies) < sizes.colonies:
            raise InputError(
                f"treating {self.treated:g} of {sizes.colonies} colonies leaves a group with none"
            )
        if is_experiment and not (sizes.workers or sizes.males):
            raise InputError("an experiment needs workers or males, but both are 0")
        if not is_experiment and not (sizes.workers or self.exact_z):
            raise InputError("workers is 0, so no colony's z is known: raise it, or set exact_z")
        if not is_experiment and not (sizes.males or sizes.output):
            raise InputError("a study of the curves needs males or output, but both are 0")

    def _counts(
        self, examined: int | PerStudy, chance: PerStudy, generator: np.random.Generator
    ) -> Int[np.ndarray, "studies colonies"]:
        if self.correlation:
            size = 1 / self.correlation - 1
            chance = generator.beta(size * chance + 1e-12, size * (1 - chance) + 1e-12)
        return generator.binomial(examined, chance)
