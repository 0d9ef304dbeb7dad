"""A scenario follows one mutation after another, as a single trajectory."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import TypeGuard

import numpy as np
from jaxtyping import Float, Int

from qcjax.analysis.trajectory import simulate
from qcjax.core import checks
from qcjax.core.errors import InputError
from qcjax.core.parameters import name_at, unset_allocations
from qcjax.core.status import Status
from qcjax.dynamics.arguments import DEFAULT_START, GivenStart
from qcjax.models.alleles import WorkerModel
from qcjax.models.base import Model, allocates, require_one_locus, z_is_sterile
from qcjax.models.phenotype import EVEN, Phenotype
from qcjax.models.response import RESPONSES, pure_phenotypes, response

# An allele above this frequency counts as fixed. A dominant one nears 1 only as 1 / time.
FIXED_ABOVE = 0.98

# A colony's p, r and f, or a population's.
Means = Float[np.ndarray, "3"]


@dataclasses.dataclass(frozen=True)
class Stage:
    """A stage is one mutation in a `scenario`.

    Attributes:
        model: Its model. After the first stage, the resident's p, r and f come from the stage
            before. If a worker's `z_resident` is between 0 and 1, her curves are kept, and must
            agree with that stage.
        duration: The time until the next mutation arrives, or the scenario ends.
        start: Its frequency on arrival, or the frequencies of colony types, as in `simulate`.
    """

    model: Model
    duration: float
    start: GivenStart = DEFAULT_START

    def __post_init__(self) -> None:
        require_one_locus(self.model, "a stage of a scenario")
        checks.enforce([checks.positive("duration", checks.as_number("duration", self.duration))])


@dataclasses.dataclass(frozen=True)
class Chain:
    """This is the result of `scenario`. The time at which a mutation arrives is listed twice.

    Attributes:
        times: The time since the first mutation.
        clock: What it counts: "generations", or "paper" for the paper's t.
        stage: Which stage each time belongs to, from 0.
        allele_frequency: The frequency of that stage's allele.
        mean_p: The share of males that are the queen's sons, averaged over colonies.
        models: Each stage's model, with the resident that it was given.
        warnings: One for each allele that had not fixed when the next arrived.
        status: OK, or why a stage failed; the chain then ends with that stage, as NaN.
    """

    times: Float[np.ndarray, " time"]
    clock: str
    stage: Int[np.ndarray, " time"]
    allele_frequency: Float[np.ndarray, " time"]
    mean_p: Float[np.ndarray, " time"]
    models: tuple[Model, ...]
    warnings: tuple[str, ...]
    status: Status

    def __repr__(self) -> str:
        lines = [f"Chain: {self.status.name}"]
        for i, model in enumerate(self.models):
            first, last = np.flatnonzero(self.stage == i)[[0, -1]]
            lines.append(
                f"{type(model).__name__} from time {self.times[first]:g} to {self.times[last]:g}: "
                f"allele frequency ends at {self.allele_frequency[last]:.6g}, mean p goes from "
                f"{self.mean_p[first]:.6g} to {self.mean_p[last]:.6g}"
            )
        return "\n  ".join(lines + [f"warning: {warning}" for warning in self.warnings])


def scenario(stages: Sequence[Stage], clock: str = "generations", *, samples: int = 201) -> Chain:
    """Follow successive mutations, each arriving in the population that the one before has left.

    Each stage follows one locus. If the earlier allele has not fixed, its population is replaced by
    a uniform one with the same p, r and f. That is an approximation, and a warning says so.

    Args:
        stages: The mutations, in order.
        clock: "generations" or "paper", as in `simulate`.
        samples: The number of evenly spaced times to record in each stage.

    Returns:
        A `Chain`, which `qcjax.plots.chain` draws.

    Raises:
        InputError: If a stage cannot follow the one before, as resistance cannot follow partial
            control.

    Examples:
        >>> from qcjax.curves import Linear
        >>> control = qc.QueenControl(n=1, p=0.5, r=1, p_mut=1, r_mut=1.05, dominance=1)
        >>> reply = qc.WorkerResistance(n=1, p_z=Linear(0.5, 1), r_z=1, dominance=1)
        >>> run = qc.scenario([qc.Stage(control, 1000), qc.Stage(reply, 1000)])
        >>> print(run.mean_p[[0, 200, -1]].round(2))
        [0.5 1.  0.5]
    """
    if not np.iterable(stages) or not stages or not all(isinstance(s, Stage) for s in stages):
        raise InputError(f"stages must be a list of qcjax.Stage, but is {stages!r}")
    samples = checks.as_count("samples", samples, least=2)
    models: list[Model] = []
    parts: list[tuple[np.ndarray, ...]] = []
    notes, arrival, left = [], 0.0, np.full(3, np.nan)
    for i, stage in enumerate(stages):
        model = _with_resident(stage.model, models[-1], left) if i else stage.model
        # Divided last, so that a time is the decimal that a person would type.
        times = np.arange(samples) * stage.duration / (samples - 1)
        run = simulate(model, times, stage.start, clock)
        f = np.full(samples, EVEN) if run.gyne_share is None else run.gyne_share
        means = np.column_stack([run.mean_p, run.mean_r, f])
        if i and _resists_control(model):
            # Where the queen has no control there is none to resist, and workers lay regardless.
            free = _state(response(model, 0.0))
            controlled = np.clip((left[0] - free[0]) / (1 - free[0]), 0, 1) if free[0] < 1 else 1.0
            means = free + controlled * (means - free)
        models.append(model)
        frequency = np.asarray(run.allele_frequency)
        parts.append((arrival + times, np.full(samples, i), frequency, means[:, 0]))
        arrival, left, status = arrival + stage.duration, means[-1], Status(int(run.status))
        if status != Status.OK:
            break
        if i + 1 < len(stages) and frequency[-1] < FIXED_ABOVE:
            notes.append(
                f"the allele of stage {i + 1} ({type(model).__name__}) has not fixed when the next "
                f"arrives: its frequency is {frequency[-1]:.4g}, "
                "so the chain is an approximation"
            )
            warnings.warn(notes[-1], stacklevel=2)
    times, which, frequency, mean_p = map(np.concatenate, zip(*parts, strict=True))
    return Chain(times, clock, which, frequency, mean_p, tuple(models), tuple(notes), status)


def _resists_control(model: Model) -> TypeGuard[WorkerModel]:
    return isinstance(model, WorkerModel) and z_is_sterile(model) and bool(model.z_resident == 1)


def _state(phenotype: Phenotype) -> Means:
    return np.array([phenotype.p, phenotype.r, phenotype.f], float)


def _with_resident(model: Model, previous: Model, left: Means) -> Model:
    """Return the model, with its resident colony set to the population that the last stage left."""
    fixed = _state(pure_phenotypes(previous)[1])
    if _resists_control(model):
        if not checks.near(fixed[0], 1, 1e-9):
            raise InputError(
                f"resistance follows complete control, but the stage before has p = {fixed[0]:g}"
            )
        left = np.append(1.0, fixed[1:])
    if allocates(previous) and not allocates(model):
        model = model.replace(dict.fromkeys([*unset_allocations(model)][:1], left[2]))

    # Between the ends of its curves, no one parameter is the resident's p, r or f.
    z = model.z_resident if isinstance(model, WorkerModel) else 0
    names = [name_at(model, role, int(z)) if z in (0, 1) else None for role in RESPONSES.values()]
    model = model.replace({k: v for k, v in zip(names, left, strict=True) if k})

    resident = _state(pure_phenotypes(model)[0])
    # An allele that has not quite fixed may still hand over the state that it was heading for.
    if not np.isclose(resident, [left, fixed] if 0 < z < 1 else [left], 1e-3, 1e-3).all(1).any():
        kind = type(model).__name__
        whose = f"{kind}, at z = {z:g}," if isinstance(model, WorkerModel) else f"your own {kind}"
        has_f = allocates(model) or allocates(previous)
        words = "p = {:g}, r = {:g} and f = {:g}" if has_f else "p = {:g} and r = {:g}"
        raise InputError(
            f"the resident of {whose} has {words.format(*resident)}, "
            f"but the stage before leaves {words.format(*left)}: make them agree"
        )
    return model
