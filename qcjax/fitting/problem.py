"""A fit is one compiled function, from a batch of points to their costs and constraints."""

import collections
import copy
import dataclasses
import math
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from qcjax.analysis.thresholds import varied
from qcjax.compiling.calls import call, compiled
from qcjax.compiling.fingerprint import fingerprint_of_models
from qcjax.compiling.settings import Settings
from qcjax.compiling.sizing import padded
from qcjax.core import checks
from qcjax.core.errors import unknown_name
from qcjax.core.machine import usable_cores
from qcjax.core.types import Scalar, Tree
from qcjax.fitting.polytope import Point, PointBatch
from qcjax.fitting.space import Space
from qcjax.fitting.target import Condition, Data, Nuisance, NuisanceValues, Target
from qcjax.models.base import Model, curves_of, is_valid, with_named
from qcjax.models.response import field_of, role_of

# Without data, moving a curve by this much costs as much as one standard error would.
DISTANCE_UNIT = 0.01
# Points in a batch, and the most terms of a likelihood that they may come to. Most stages of a
# fit have few points, so on a CPU a larger batch is mostly padding.
CPU_BATCH, GPU_BATCH = (64, 24 * 1024), (4096, 2**26)

# The indices of some points, such as those that are still being worked on.
Lanes: TypeAlias = Int[np.ndarray, " points"]


class Study(NamedTuple):
    """A study is a sample that has data of its own, to take the place of the target's."""

    data: Data
    sample: Float[Array, "..."]


# For each data target, a stack of samples, or one `Study` whose arrays are stacks.
Samples: TypeAlias = tuple[Tree, ...]
# For each data target, the one sample that a point is fitted to.
OwnSamples: TypeAlias = tuple[Float[Array, "..."] | Study, ...]


class Values(NamedTuple):
    """These are each point's cost and then each of its constraints, and their gradients."""

    values: Float[np.ndarray, "points terms"]
    gradients: Float[np.ndarray, "points terms parameters"]


class Objective(eqx.Module):
    """This gives a point's cost and constraints. Fits of one structure share its compilation."""

    model: Model
    targets: tuple[Target, ...]
    units: Point
    initial: Point
    free: tuple[str, ...] = eqx.field(static=True)
    nuisance_names: tuple[tuple[str, ...], ...] = eqx.field(static=True)
    most_mates: int | None = eqx.field(static=True)

    def split(
        self, point: Float[Array | np.ndarray, " parameters"]
    ) -> tuple[Model, list[NuisanceValues]]:
        """Return the model, and each target's own parameters."""
        numbers = iter(point)
        model = varied(self.model, {name: next(numbers) for name in self.free}, self.most_mates)
        return model, [{name: next(numbers) for name in names} for names in self.nuisance_names]

    def parts(
        self, point: Float[Array, " parameters"], samples: OwnSamples
    ) -> tuple[Scalar, list[Scalar], list[Scalar]]:
        """Return the cost, the equalities and the inequalities."""
        model, nuisance = self.split(point)
        cost = 0.0 if samples else self._distance(model, point)
        equalities: list[Scalar] = []
        inequalities: list[Scalar] = []
        remaining = iter(samples)
        for target, own in zip(self.targets, nuisance, strict=True):
            if isinstance(target, Data):
                sample = next(remaining)
                data, sample = sample if isinstance(sample, Study) else (target, sample)
                cost += data.cost(model, own, sample)
            elif isinstance(target, Condition):
                zero, at_most_zero = target.constraints(model, own)
                equalities, inequalities = equalities + zero, inequalities + at_most_zero
        return jnp.where(is_valid(model), cost, jnp.inf), equalities, inequalities

    def _distance(self, model: Model, point: Float[Array, " parameters"]) -> Scalar:
        """Return how far the curves, and any other parameters, are from where they began."""
        z, distance = jnp.linspace(0.0, 1.0, 41), jnp.zeros(())
        curves = curves_of(self.model)
        for name, original in curves.items():
            unit = original(0.0) if role_of(model, name) == "efficiency" else 1.0
            distance += jnp.mean(((getattr(model, name)(z) - original(z)) / unit) ** 2)
        # A slight penalty on a curve's parameters settles those that do not change its shape.
        weights = np.array([1e-6 if field_of(name) in curves else 1.0 for name in self.free])
        moves = ((point - self.initial) / self.units)[: len(self.free)]
        return (distance + jnp.sum(weights * moves**2)) / (2 * DISTANCE_UNIT**2)


def _evaluate(
    settings: Settings,
    objective: Objective,
    points: Float[Array, "points parameters"],
    samples: OwnSamples,
    count: Int[Array, ""] | None,
) -> tuple[Float[Array, "points terms"], Float[Array, "points terms parameters"]]:
    """Return the values and gradients of all points together, or of the first `count` in turn."""

    def values(
        point: Float[Array, " parameters"], samples: OwnSamples
    ) -> tuple[Float[Array, " terms"], ...]:
        cost, equalities, inequalities = objective.parts(point, samples)
        return (jnp.stack([cost, *equalities, *inequalities]),) * 2

    at = jax.jit(jax.jacrev(values, has_aux=True))
    if count is None:
        return jax.vmap(at)(points, samples)[::-1]
    shapes = at.eval_shape(*jax.tree.map(lambda stack: stack[0], (points, samples)))

    def row(inputs: tuple[Array, Array, OwnSamples]) -> tuple[Array, Array]:
        i, *arguments = inputs
        nothing = jax.tree.map(jnp.zeros_like, shapes)
        return jax.lax.cond(i < count, at, lambda *_: nothing, *arguments)

    return jax.lax.map(row, (jnp.arange(len(points)), points, samples))[::-1]


@compiled
def _log_likelihood(
    objective: Objective,
    values: list[Scalar],
    held: dict[str, Scalar],
    samples: OwnSamples,
    ends: Float[np.ndarray, "nuisance 2"],
) -> Float[Array, ""]:
    point = jnp.array(values)
    changed = dataclasses.replace(objective, model=objective.model.replace(held))
    nuisance = point[len(objective.free) :]
    is_inside = jnp.all((nuisance > ends[:, 0]) & (nuisance < ends[:, 1]))
    return jnp.where(is_inside, -changed.parts(point, samples)[0], -jnp.inf)


def numbered(groups: Sequence[Sequence[str]]) -> list[str]:
    """Return the names in these groups. A name that several have gets its group's index."""
    uses = collections.Counter(name for group in groups for name in group)
    return [
        f"{name}.{i}" if uses[name] > 1 else name
        for i, group in enumerate(groups)
        for name in group
    ]


def numbered_nuisance(model: Model, targets: Sequence[Target]) -> list[Nuisance]:
    """Return the parameters that the targets bring, each with a name of its own."""
    own = [target.nuisance_parameters(model) for target in targets]
    names = numbered([[parameter.name for parameter in group] for group in own])
    flat = [parameter for group in own for parameter in group]
    return [p._replace(name=name) for p, name in zip(flat, names, strict=True)]


class Problem:
    """A problem is a checked fit. Every stage of it calls `evaluate`, so only that is compiled."""

    def __init__(self, model: Model, space: Space, targets: Sequence[Target]) -> None:
        free = space.names[: space.free]
        self.model, self.space, self.free, self.targets = model, space, free, tuple(targets)
        self.integrates = any(target.integrates for target in targets)
        own = [target.nuisance_parameters(model) for target in targets]
        initial, width = space.initial, np.diff(space.ranges, axis=0)[0]
        self.objective = Objective(
            padded(model),
            tuple(target.unlabelled() for target in targets),
            np.where(width <= 1, width, np.minimum(np.where(initial, abs(initial), 1.0), width)),
            initial,
            tuple(free),
            nuisance_names=tuple(tuple(parameter.name for parameter in group) for group in own),
            most_mates=math.ceil(space.ranges[1, free.index("n")]) if "n" in free else None,
        )
        # Taken once, as code that cannot be shown to be unchanged would compile at every step.
        self._code = fingerprint_of_models(self.objective)
        self.observed: Samples = tuple(target.sample()[None] for target in self.data)

        self.is_equality = np.zeros(0, bool)
        if any(isinstance(target, Condition) for target in targets):
            first = tuple(sample[0] for sample in self.observed)
            _, zero, at_most_zero = jax.eval_shape(self.objective.parts, initial, first)
            self.is_equality = np.arange(len(zero) + len(at_most_zero)) < len(zero)

    def with_data(self, data: Sequence[Data]) -> "Problem":
        """Return the same fit, with these in place of its data targets."""
        changed, replacements = copy.copy(self), iter(data)
        changed.targets = tuple(
            next(replacements) if isinstance(t, Data) else t for t in self.targets
        )
        unlabelled = tuple(target.unlabelled() for target in changed.targets)
        changed.objective = dataclasses.replace(self.objective, targets=unlabelled)
        return changed

    def tempered(self) -> "Problem":
        """Return the problem to profile for intervals: this one, unless a sample is small."""
        changed = self.with_data([target.tempered(self.model, self.free) for target in self.data])
        leaves = (jax.tree.leaves(problem.targets) for problem in (self, changed))
        same = all(np.array_equal(a, b, equal_nan=True) for a, b in zip(*leaves, strict=True))
        return self if same else changed

    @property
    def data(self) -> list[Data]:
        return [target for target in self.targets if isinstance(target, Data)]

    def model_at(self, point: Point) -> Model:
        return self.model.replace(dict(zip(self.free, point, strict=False)))

    def data_at(self, point: Point) -> list[tuple[Data, NuisanceValues]]:
        """Return each data target, with the values of its own parameters."""
        pairs = zip(self.targets, self.objective.split(point)[1], strict=True)
        return [(target, own) for target, own in pairs if isinstance(target, Data)]

    def log_likelihood(self, point: Point, changes: Mapping[str, object]) -> Float[Array, ""]:
        """Return the log-likelihood at a point with these changes, or −∞ outside their ranges."""
        known = dict.fromkeys([*with_named(self.model, changes).parameters, *self.space.names])
        for name in changes.keys() - known:
            raise unknown_name("parameter", name, (k for k in known if not k.startswith("_")))
        held = {name: checks.as_number(name, value) for name, value in changes.items()}
        values = [held.pop(name, own) for name, own in zip(self.space.names, point, strict=True)]
        ends = np.array([own.ends for own in numbered_nuisance(self.model, self.targets)])
        samples = tuple(sample[0] for sample in self.observed)
        return _log_likelihood(self.objective, values, held, samples, ends.reshape(-1, 2))

    def parameters_at(self, point: Point) -> int:
        """Return how many parameters are free there, less those that equalities fix."""
        rows = self.space.polytope.rows
        # Two opposite shapes, such as concave and convex, are an equality.
        opposed = [row for row in rows if (rows == -row).all(axis=1).any()]
        gradients = self.evaluate(point[None]).gradients[0, 1:]
        normals = np.vstack([gradients[self.is_equality], *opposed]) * self.space.polytope.scale
        if not normals.size:
            return len(point)
        return len(point) - int(np.linalg.matrix_rank(normals, tol=1e-8))

    def evaluate(
        self, points: PointBatch, samples: Samples | None = None, which: Lanes | None = None
    ) -> Values:
        """Return the values at each point, for the data or for the sample that `which` names."""
        if samples is None or which is None:
            samples, which = self.observed, np.zeros(len(points), int)
        on_cpu = jax.default_backend() == "cpu"
        most_points, most_terms = CPU_BATCH if on_cpu else GPU_BATCH
        terms = max(sum(target.terms() for target in self.data), 1)
        size = max(min(most_points, most_terms // terms), 1)
        # On a CPU, trajectories gain nothing from a batch, and would wait for its slowest.
        in_turn = on_cpu and self.integrates
        settings = Settings(optimisation=1 if on_cpu else None, has_large_arrays=not in_turn)

        def batch(first: int) -> tuple[Float[np.ndarray, "points ..."], ...]:
            rows = np.minimum(np.arange(first, first + size), len(points) - 1)
            chosen = jax.tree.map(lambda stack: stack[which[rows]], samples)
            count = np.asarray(len(points) - first) if in_turn else None
            arguments = self.objective, points[rows], chosen, count
            found = call(_evaluate, settings, *arguments, code=self._code)
            return tuple(map(np.asarray, found))

        first, *rest = range(0, len(points), size)
        batches = [batch(first)]
        if rest:
            with ThreadPoolExecutor(usable_cores()) as pool:
                batches += pool.map(batch, rest)
        return Values(*(np.concatenate(part)[: len(points)] for part in zip(*batches, strict=True)))
