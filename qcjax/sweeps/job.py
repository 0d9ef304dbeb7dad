"""A job is what a sweep computes at each point, split into a structure and numbers."""

import dataclasses
import functools
import inspect
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from qcjax.compiling.dead_code import without_dead_code
from qcjax.compiling.settings import (
    BIG_BATCH,
    NO_EFFORT,
    Effort,
    Engine,
    Settings,
    declared_efforts,
    tracing_with,
)
from qcjax.compiling.sizing import sized, with_max_n
from qcjax.core.checks import MAX_MATES, tracing_users_code
from qcjax.core.errors import InputError, unknown_name
from qcjax.core.register import holds_users_code
from qcjax.core.result import first_status
from qcjax.core.status import Status
from qcjax.core.types import Scalar, Tree
from qcjax.models.base import Model, acts_in_queen, is_valid
from qcjax.sweeps.factors import Factor, Table
from qcjax.sweeps.plan import Plan
from qcjax.sweeps.variables import Output, Variable, missing_value, outputs

# In 32 bits, the extra output that marks the points to be done again in 64.
DOUBTFUL = "/doubtful"
# A sweep over n is done in groups, which end at these. A group's cheapest point then pays at most
# about three times its due.
GROUP_ENDS = (3, 10, 30, 80)
# Each group is compiled apart, which a smaller sweep would not repay.
FEWEST_POINTS_TO_GROUP = 4096

# The arrays among the leaves of the model and the options, with None for each of the others.
Numbers = Sequence[np.ndarray | Array | None]
Shapes = tuple[tuple[tuple[int, ...], np.dtype] | None, ...]
Point = Mapping[str, Scalar]


class Mates(NamedTuple):
    """These are the mates that a group's arrays hold, and whether all its points have so many."""

    most: int
    is_exact: bool = False


@dataclasses.dataclass(frozen=True)
class Structure:
    """A structure is all that a compiled kernel depends on. Its numbers are passed separately.

    Attributes:
        is_users: Whether the function or an option is a user's code, which may read any result.
        work: The efforts that the function declares.
    """

    function: Callable[..., Tree]
    is_users: bool
    swept: tuple[str, ...]
    tree: Tree
    constants: tuple[object, ...]
    mates: Mates | None
    fast_kernels: bool
    easing: int
    keep: tuple[str, ...] | None = None
    platform: str = "cpu"
    work: Effort = NO_EFFORT

    def __getstate__(self) -> dict[str, object]:
        # Equinox's tree definitions do not survive pickling, so an example of the tree travels.
        return vars(self) | {"tree": jax.tree.unflatten(self.tree, range(self.tree.num_leaves))}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, tree=jax.tree.structure(state["tree"]))

    @property
    def settings(self) -> Settings:
        engine = Engine.kernels_for(self.platform) if self.fast_kernels else Engine.PLAIN
        keeps_mean_p = self.keep is None or "mean_p" in self.keep or self.is_users
        return Settings(engine, self.easing, keeps_mean_p)

    def call(
        self, numbers: Numbers, point: Point, options: Mapping[str, Tree] | None
    ) -> tuple[Model, list[Output]]:
        """Return the model and the outputs at a point, with `options` for the fixed ones."""
        leaves = [c if x is None else x for x, c in zip(numbers, self.constants, strict=True)]
        model, fixed_options = jax.tree.unflatten(self.tree, leaves)
        own = model.parameters
        parameters = {name: point[name] for name in self.swept if name in own}
        swept_options = {name: point[name] for name in self.swept if name not in parameters}
        # A constant n spares padding the table, but a user's function may expect a JAX array.
        is_constant = self.mates and self.mates.is_exact and not self.is_users
        if self.mates and is_constant:
            parameters["n"] = self.mates.most
        model = model.replace(parameters)
        if self.mates and not is_constant:
            model = with_max_n(model, self.mates.most)
        with tracing_with(self.settings):
            returned = self.function(model, **{**(options or fixed_options), **swept_options})
        return model, outputs(returned)

    def evaluate(self, numbers: Numbers, point: Point) -> dict[str, Array]:
        """Return the kept variables and the status at one point."""
        return without_dead_code(lambda: self._evaluate(numbers, point))

    def _evaluate(self, numbers: Numbers, point: Point) -> dict[str, Array]:
        model, results = self.call(numbers, point, None)
        results = [result for result in results if "labels" not in result.metadata]
        values = {result.name: jnp.asarray(result.value) for result in results}
        valid = is_valid(model)

        statuses = [jnp.max(r.value) for r in results if r.metadata.get("codes") is Status]
        if not statuses:
            finite = (jnp.isfinite(value).all() for value in values.values())
            all_finite = functools.reduce(jnp.logical_and, finite, jnp.array(True))
            statuses = [first_status((~all_finite, Status.NOT_FINITE))]
        status = first_status((~valid, Status.INVALID_INPUT), *((s != 0, s) for s in statuses))

        kept = {
            name: jnp.where(valid, value, jnp.asarray(missing_value(value.dtype), value.dtype))
            for name, value in values.items()
            if self.keep is None or name in self.keep
        }
        if not jax.config.read("jax_enable_x64"):
            neutrals = (
                (r.value, getattr(r.metadata.get("codes"), "NEUTRAL", None)) for r in results
            )
            undecided = (
                jnp.any(value == code.value) for value, code in neutrals if code is not None
            )
            kept[DOUBTFUL] = functools.reduce(jnp.logical_or, undecided, status != 0)
        return kept | {"status": status}


@dataclasses.dataclass(frozen=True)
class Job:
    """A job is a traced sweep function, with the variables and coordinates that it gives.

    Attributes:
        holds_users_code: Whether the function, the model or an option does.
        groups: By their mates, if the points have a kernel for each group.
        tolerance: The function's option of that name, or 0.
    """

    structure: Structure
    numbers: Numbers
    variables: dict[str, Variable]
    coordinates: dict[str, np.ndarray]
    single_precision: bool
    holds_users_code: bool
    groups: list[Mates]
    tolerance: float

    @property
    def work(self) -> Effort:
        return self.structure.work

    @property
    def shapes(self) -> Shapes:
        return tuple(None if x is None else (x.shape, x.dtype) for x in self.numbers)

    def with_structure(self, **changes: Tree) -> Self:
        return dataclasses.replace(self, structure=dataclasses.replace(self.structure, **changes))

    def keeping(self, names: Sequence[str]) -> Self:
        """Return the job with only these variables and the status."""
        variables = {k: v for k, v in self.variables.items() if k in names or k == "status"}
        dims = {dim for variable in variables.values() for dim in variable.dims}
        coordinates = {dim: labels for dim, labels in self.coordinates.items() if dim in dims}
        fewer = dataclasses.replace(self, variables=variables, coordinates=coordinates)
        return fewer.with_structure(keep=tuple(variables))


def prepare(plan: Plan) -> Job:
    """Trace the plan's function, which runs all its own checks and compiles nothing."""
    function, model, factors, *_ = plan
    options = {name: _as_array(value) for name, value in plan.options.items()}
    leaves, tree = jax.tree.flatten((sized(model), _with_numpy_floats(function, options)))
    size, of_n = math.prod(map(len, factors)), next((f for f in factors if "n" in f.names), None)
    structure = Structure(
        function,
        holds_users_code((function, options)),
        plan.swept,
        tree,
        constants=tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves),
        mates=None if of_n is None else _all_in_one(of_n),
        fast_kernels=size >= BIG_BATCH if plan.fast_kernels is None else plan.fast_kernels,
        easing=plan.easing,
    )
    numbers = tuple(np.asarray(leaf) if eqx.is_array(leaf) else None for leaf in leaves)

    listed_options = {k: v for k, v in plan.listed.items() if k not in model.parameters}
    for pick in (np.max, np.min) if listed_options else (np.min,):
        extremes = {name: pick(values) for name, values in listed_options.items()}
        with declared_efforts() as efforts:
            variables, coordinates = _inspect(structure, numbers, options, extremes)
    work = functools.reduce(operator.or_, efforts, NO_EFFORT)
    is_users = structure.is_users or holds_users_code(model)
    # A built-in verb's result that has the name of a built-in model's parameter only repeats it.
    repeats = set() if is_users else variables.keys() & plan.swept & model.parameters.keys()
    for name in variables.keys() & {*plan.swept, *(factor.dim for factor in factors)} - repeats:
        raise InputError(f"the function returns {name!r}, which is also swept: rename the output")
    for name in variables.keys() & {dim for own in variables.values() for dim in own.dims}:
        raise InputError(f"the function returns {name!r}, which is also an axis: rename the output")
    for name in plan.keep or ():
        if name not in (*variables, *plan.swept):
            raise unknown_name("variable in keep", name, variables)

    is_single, tolerance = plan.precision == "float32", options.get("tolerance")
    is_grouped = size >= FEWEST_POINTS_TO_GROUP and Effort.SUMS_OVER_MATES in work
    job = Job(
        dataclasses.replace(structure, work=work),
        numbers,
        {name: own.narrowed() if is_single else own for name, own in variables.items()},
        coordinates,
        single_precision=is_single,
        holds_users_code=is_users,
        groups=in_groups(of_n) if of_n and is_grouped and not acts_in_queen(model) else [],
        tolerance=tolerance if isinstance(tolerance, float) else 0.0,
    )
    kept = [name for name in (variables if plan.keep is None else plan.keep) if name not in repeats]
    return job if plan.keep is None and not repeats else job.keeping(kept)


def in_groups(factor: Factor) -> list[Mates]:
    """Return the groups for the factor that sets n, in ascending order."""
    is_listed = isinstance(factor, Table)
    n = np.unique(factor.values()["n"]) if is_listed else np.arange(_all_in_one(factor).most) + 1
    groups = np.split(n, np.searchsorted(n, GROUP_ENDS, side="right"))
    return [
        Mates(int(np.ceil(group[-1])), bool(is_listed and group[0] == np.ceil(group[-1])))
        for group in groups
        if len(group)
    ]


def group_of(n: Float[np.ndarray, " point"], groups: list[Mates]) -> Int[np.ndarray, " point"]:
    return np.searchsorted([group.most for group in groups[:-1]], n)


def _all_in_one(factor: Factor) -> Mates:
    return Mates(int(np.ceil(np.clip(factor.largest("n"), 1, MAX_MATES))))


def _inspect(
    structure: Structure, numbers: Numbers, options: dict[str, Tree], known: Point
) -> tuple[dict[str, Variable], dict[str, np.ndarray]]:
    """Trace the function with its options known, so that its own checks of them run."""
    variables, coordinates = {}, {}

    def record(point: Point) -> None:
        for name, value, metadata in structure.call(numbers, {**point, **known}, options)[1]:
            if "labels" in metadata:
                labels: Tree = options.get(name, value)
                if not isinstance(labels, jax.core.Tracer):
                    labels = np.atleast_1d(labels)
                    numeric = labels.dtype.kind in "iuf"
                    coordinates[metadata["labels"]] = labels.astype(float) if numeric else labels
                continue
            array = jnp.asarray(value)
            dims = metadata.get("dims", ())
            if len(dims) != array.ndim:
                dims = tuple(f"{name}_axis{i}" for i in range(array.ndim))
            codes, is_field = metadata.get("codes"), "dims" in metadata
            variables[name] = Variable(dims, array.shape, array.dtype, codes, is_field)

    with tracing_users_code():
        jax.eval_shape(record, dict.fromkeys(structure.swept, np.float64(0)))
    dims = {dim for variable in variables.values() for dim in variable.dims}
    status = Variable((), (), np.dtype(np.int8), Status)
    return variables | {"status": status}, {k: v for k, v in coordinates.items() if k in dims}


def _as_array(option: Tree) -> Tree:
    is_list = isinstance(option, list | tuple | range) and len(option) > 0
    if is_list and all(isinstance(item, int | float | np.number) for item in option):
        return np.asarray(option)
    return option


def _with_numpy_floats(function: Callable[..., Tree], options: dict[str, Tree]) -> dict[str, Tree]:
    """Return options whose floats will be passed to the kernel, and not compiled into it."""
    arguments = inspect.signature(function).parameters
    counts = {name for name, argument in arguments.items() if isinstance(argument.default, int)}
    return {
        name: value
        if name in counts and not isinstance(value, np.generic)
        else jax.tree.map(lambda x: np.float64(x) if isinstance(x, float) else x, value)
        for name, value in options.items()
    }
