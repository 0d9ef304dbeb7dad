"""A fit as one compiled function: from a batch of points to their costs, constraints and slopes."""

import collections
import math
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from qcjax.analysis.thresholds import varied
from qcjax.core.checks import Number
from qcjax.core.machine import usable_cores
from qcjax.fitting.space import Space, build_space, curves_of
from qcjax.fitting.target import Condition, Data, Extras, Target
from qcjax.models.base import Model, is_valid, sized

# Without data, moving a curve by this much costs as much as one standard error would.
DISTANCE_UNIT = 0.01
# Points in a batch, and the most rows of data that they may come to.
CPU_BATCH, GPU_BATCH = (64, 2**18), (4096, 2**26)

Samples = tuple[np.ndarray, ...]


class Values(NamedTuple):
    """For each point, the cost and then each constraint, and their gradients."""

    values: np.ndarray
    slopes: np.ndarray


class Objective(eqx.Module):
    """The cost and the constraints at a point. Fits of one structure share its compilation."""

    model: Model
    targets: tuple[Target, ...]
    scale: np.ndarray
    initial: np.ndarray
    free: tuple[str, ...] = eqx.field(static=True)
    extra_names: tuple[tuple[str, ...], ...] = eqx.field(static=True)
    most_mates: int | None = eqx.field(static=True)

    def split(self, point: Number) -> tuple[Model, list[Extras]]:
        """The model, and each target's own parameters."""
        numbers = iter(point)
        model = varied(self.model, {name: next(numbers) for name in self.free}, self.most_mates)
        return model, [{name: next(numbers) for name in names} for names in self.extra_names]

    def parts(self, point: Number, samples: Samples) -> tuple[Number, list[Number], list[Number]]:
        """The cost, the equalities and the inequalities."""
        model, extras = self.split(point)
        cost = 0.0 if samples else self._distance(model, point)
        equalities: list[Number] = []
        inequalities: list[Number] = []
        remaining = iter(samples)
        for target, own in zip(self.targets, extras, strict=True):
            if isinstance(target, Data):
                cost += target.cost(model, own, next(remaining))
            elif isinstance(target, Condition):
                zero, at_most_zero = target.constraints(model, own)
                equalities, inequalities = equalities + zero, inequalities + at_most_zero
        return jnp.where(is_valid(model), cost, jnp.inf), equalities, inequalities

    def _distance(self, model: Model, point: Number) -> Number:
        """How far the curves, and any other parameters, are from where they began."""
        z, distance = jnp.linspace(0.0, 1.0, 41), jnp.zeros(())
        for name, original in curves_of(self.model).items():
            unit = original(0.0) if name == "r_z" else 1.0
            distance += jnp.mean(((getattr(model, name)(z) - original(z)) / unit) ** 2)
        # A slight pull on a curve's parameters settles those that do not change its shape.
        weights = np.array([1e-6 if "." in name else 1.0 for name in self.free])
        moves = ((point - self.initial) / self.scale)[: len(self.free)]
        return (distance + jnp.sum(weights * moves**2)) / (2 * DISTANCE_UNIT**2)


@eqx.filter_jit
def _evaluate(objective: Objective, points: Number, samples: Samples) -> tuple[Number, Number]:
    def values(point: Number, samples: Samples) -> tuple[Number, Number]:
        cost, equalities, inequalities = objective.parts(point, samples)
        return (jnp.stack([cost, *equalities, *inequalities]),) * 2

    return jax.vmap(jax.jacrev(values, has_aux=True))(points, samples)[::-1]


class Problem:
    """A checked fit. Every stage of it calls `evaluate`, so only that is compiled."""

    def __init__(
        self,
        model: Model,
        free: list[str],
        targets: Sequence[Target],
        bounds: Mapping[str, Any],
        shapes: Mapping[str, Any],
    ) -> None:
        self.model, self.free, self.targets = model, free, tuple(targets)
        own = [target.extras(model) for target in targets]
        uses = collections.Counter(extra.name for extras in own for extra in extras)
        extras = [
            extra._replace(name=f"{extra.name}.{i}") if uses[extra.name] > 1 else extra
            for i, extras in enumerate(own)
            for extra in extras
        ]
        self.space: Space = build_space(model, free, extras, bounds, shapes)
        self.objective = Objective(
            sized(model),
            self.targets,
            self.space.polytope.scale,
            self.space.initial,
            tuple(free),
            extra_names=tuple(tuple(extra.name for extra in extras) for extras in own),
            most_mates=math.ceil(self.space.ranges[1, free.index("n")]) if "n" in free else None,
        )
        self.observed: Samples = tuple(t.sample()[None] for t in targets if isinstance(t, Data))

        self.is_equality = np.zeros(0, bool)
        if any(isinstance(target, Condition) for target in targets):
            first = tuple(sample[0] for sample in self.observed)
            _, zero, at_most_zero = jax.eval_shape(self.objective.parts, self.space.initial, first)
            self.is_equality = np.arange(len(zero) + len(at_most_zero)) < len(zero)

        most_points, most_rows = CPU_BATCH if jax.default_backend() == "cpu" else GPU_BATCH
        rows = max(sum(sample.size for sample in self.observed), 1)
        self.batch = max(min(most_points, most_rows // rows), 1)

    def model_at(self, point: np.ndarray) -> Model:
        return self.model.replace(dict(zip(self.free, point, strict=False)))

    def evaluate(self, points: np.ndarray, samples: Samples, which: np.ndarray) -> Values:
        """The values at each point, for the sample whose number `which` gives."""

        def batch(first: int) -> tuple[np.ndarray, ...]:
            rows = np.minimum(np.arange(first, first + self.batch), len(points) - 1)
            chosen = tuple(sample[which[rows]] for sample in samples)
            return tuple(map(np.asarray, _evaluate(self.objective, points[rows], chosen)))

        first, *rest = range(0, len(points), self.batch)
        batches = [batch(first)]
        if rest:
            with ThreadPoolExecutor(usable_cores()) as pool:
                batches += pool.map(batch, rest)
        return Values(*(np.concatenate(part)[: len(points)] for part in zip(*batches, strict=True)))
