"""What a sweep computes at each point, checked and split into structure and numbers."""

import dataclasses
import functools
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from qcjax.core.checks import enforce, tracing_users_code
from qcjax.core.effort import (
    BIG_BATCH,
    PLAIN_ENGINE,
    SLACK,
    Effort,
    batch_engine,
    declared_work,
    fast_engine,
    keeps_mean_p,
    step_slack,
)
from qcjax.core.errors import InputError, unknown_name
from qcjax.core.fingerprint import holds_users_code
from qcjax.core.result import first_status
from qcjax.core.status import Status
from qcjax.models.base import Model, is_valid
from qcjax.models.sizing import sized, with_max_n
from qcjax.sweeps.factors import Factor, Table
from qcjax.sweeps.mates import FEWEST_POINTS_TO_GROUP, Mates, all_in_one, in_groups
from qcjax.sweeps.variables import Output, Variable, missing_value, outputs

# In 32 bits, the extra output that marks the points to be done again in 64.
DOUBTFUL = "_doubtful"


@dataclasses.dataclass(frozen=True)
class Structure:
    """All that a compiled kernel depends on. The numbers that fill it are passed separately."""

    function: Callable[..., Any]
    swept: tuple[str, ...]
    tree: Any
    constants: tuple[Any, ...]
    mates: Mates | None
    fast_kernels: bool
    keep: tuple[str, ...] | None = None
    platform: str = "cpu"
    slack: int = SLACK

    def __getstate__(self) -> dict[str, Any]:
        # Equinox's tree definitions do not survive pickling, so an example of the tree travels.
        return vars(self) | {"tree": jax.tree.unflatten(self.tree, range(self.tree.num_leaves))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, tree=jax.tree.structure(state["tree"]))

    def call(
        self, numbers: Sequence[Any], point: Mapping[str, Any], options: dict[str, Any] | None
    ) -> tuple[Model, list[Output]]:
        """The model and the outputs at a point, with `options` in place of the fixed ones."""
        leaves = [c if x is None else x for x, c in zip(numbers, self.constants, strict=True)]
        model, fixed_options = jax.tree.unflatten(self.tree, leaves)
        own = model.parameters
        parameters = {name: point[name] for name in self.swept if name in own}
        swept_options = {name: point[name] for name in self.swept if name not in parameters}
        # A constant n spares padding the table, but a user's function may expect a JAX array.
        if self.mates and self.mates.is_exact and not holds_users_code(self.function):
            parameters["n"] = self.mates.most
        model = model.replace(parameters)
        if self.mates is not None:
            model = with_max_n(model, self.mates.most)
        engine = fast_engine(self.platform) if self.fast_kernels else PLAIN_ENGINE
        is_ours = not holds_users_code(self.function) and not hasattr(self.function, "__wrapped__")
        needs_p = self.keep is None or "mean_p" in self.keep or not is_ours
        with batch_engine(engine), step_slack(self.slack), keeps_mean_p(needs_p):
            returned = self.function(model, **(options or fixed_options) | swept_options)
        return model, list(outputs(returned))

    def evaluate(self, numbers: Sequence[Any], point: Mapping[str, Any]) -> dict[str, jax.Array]:
        """The kept variables and the status at one point."""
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
    """A checked sweep function, and the variables and coordinates that it gives.

    Attributes:
        groups: By their mates, if the points have a kernel for each group.
        tolerance: The function's option of that name, or 0.
    """

    structure: Structure
    numbers: tuple[Any, ...]
    variables: dict[str, Variable]
    coordinates: dict[str, np.ndarray]
    single_precision: bool
    work: frozenset[Effort]
    groups: list[Mates]
    tolerance: float

    def with_structure(self, **changes: Any) -> "Job":
        return dataclasses.replace(self, structure=dataclasses.replace(self.structure, **changes))


def shapes_of(numbers: Sequence[Any]) -> tuple:
    return tuple(None if number is None else (number.shape, number.dtype) for number in numbers)


def prepare(
    function: Callable[..., Any],
    model: Model,
    factors: list[Factor],
    options: dict[str, Any],
    keep: Sequence[str] | None,
    single_precision: bool,
    fast_kernels: bool | None = None,
) -> Job:
    swept = tuple(name for factor in factors for name in factor.names)
    _check_names(function, model, swept, options)
    options = {name: _as_array(value) for name, value in options.items()}
    leaves, tree = jax.tree.flatten((sized(model), _with_numpy_floats(function, options)))
    size, of_n = math.prod(map(len, factors)), next((f for f in factors if "n" in f.names), None)
    structure = Structure(
        function,
        swept,
        tree,
        constants=tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves),
        mates=None if of_n is None else all_in_one(of_n),
        fast_kernels=size >= BIG_BATCH if fast_kernels is None else fast_kernels,
    )
    numbers = tuple(np.asarray(leaf) if eqx.is_array(leaf) else None for leaf in leaves)

    listed = {k: v for f in factors if isinstance(f, Table) for k, v in f.values().items()}
    for name in listed.keys() & model.parameters.keys():
        _check_parameter(model, name, listed[name])
    listed_options = {name: listed[name] for name in listed if name not in model.parameters}
    for pick in (np.max, np.min) if listed_options else (np.min,):
        extremes = {name: pick(values) for name, values in listed_options.items()}
        with declared_work() as work:
            variables, coordinates = _inspect(structure, numbers, options, extremes)

    for name in variables.keys() & {*swept, *(factor.dim for factor in factors)}:
        raise InputError(f"the function returns {name!r}, which is also swept: rename the output")
    if keep is not None:
        for name in keep:
            if name not in (*variables, *swept):
                raise unknown_name("variable in keep", name, variables)
        variables = {k: v for k, v in variables.items() if k in keep or k == "status"}
        structure = dataclasses.replace(structure, keep=tuple(variables))
    if single_precision:
        variables = {k: v._replace(dtype=_narrow(v.dtype)) for k, v in variables.items()}
    dims = {dim for variable in variables.values() for dim in variable.dims}
    coordinates = {dim: labels for dim, labels in coordinates.items() if dim in dims}
    is_grouped = size >= FEWEST_POINTS_TO_GROUP and Effort.SUMS_OVER_MATES in work
    groups = in_groups(of_n) if of_n is not None and is_grouped and not model._acts_in_queen else []
    tolerance = options.get("tolerance")
    return Job(
        structure,
        numbers,
        variables,
        coordinates,
        single_precision,
        frozenset(work),
        groups,
        tolerance if isinstance(tolerance, float) else 0.0,
    )


def _inspect(
    structure: Structure, numbers: Sequence[Any], options: dict[str, Any], known: dict[str, Any]
) -> tuple[dict[str, Variable], dict[str, np.ndarray]]:
    """Trace the function with its options known, so that its own checks of them run."""
    variables, coordinates = {}, {}

    def record(point: dict[str, Any]) -> None:
        for name, value, metadata in structure.call(numbers, point | known, options)[1]:
            if "labels" in metadata:
                labels = options.get(name, value)
                if not isinstance(labels, jax.core.Tracer):
                    labels = np.atleast_1d(labels)
                    numeric = labels.dtype.kind in "iuf"
                    coordinates[metadata["labels"]] = labels.astype(float) if numeric else labels
                continue
            array = jnp.asarray(value)
            dims = metadata.get("dims", ())
            if len(dims) != array.ndim:
                dims = tuple(f"{name}_axis{i}" for i in range(array.ndim))
            variables[name] = Variable(dims, array.shape, array.dtype, metadata.get("codes"))

    with tracing_users_code():
        jax.eval_shape(record, dict.fromkeys(structure.swept, np.float64(0)))
    return variables | {"status": Variable((), (), np.dtype(np.int8), Status)}, coordinates


def _check_names(function: Any, model: Model, swept: tuple[str, ...], options: dict) -> None:
    if not callable(function):
        raise InputError(f"sweep takes a function, such as qcjax.classify, but got {function!r}")
    arguments = list(inspect.signature(function).parameters.values())[1:]
    named = [a for a in arguments if a.kind not in (a.VAR_KEYWORD, a.VAR_POSITIONAL)]
    takes_any = any(argument.kind is argument.VAR_KEYWORD for argument in arguments)
    known = [argument.name for argument in named]
    for name in swept:
        if name in options:
            raise InputError(f"{name} is both swept and given as a fixed option")
        if name not in (*model.parameters, *known) and not takes_any:
            raise unknown_name("parameter", name, [*model.parameters, *known])
    for name in options:
        if name not in known and not takes_any:
            raise unknown_name("option", name, known or ["(this function has no options)"])
    for argument in named:
        if argument.default is argument.empty and argument.name not in (*options, *swept):
            raise InputError(f"the sweep needs the option {argument.name}")


def _check_parameter(model: Model, name: str, values: np.ndarray) -> None:
    """Raise if a value breaks one of the parameter's own rules. Others give a status instead."""
    for value in (values.min(), values.max()):
        leaves = (model.parameters | {name: value}).values()
        rules = jax.tree.unflatten(jax.tree.structure(model), leaves)._rules()
        enforce(rule for rule in rules if rule.name == name)


def _as_array(option: Any) -> Any:
    is_list = isinstance(option, list | tuple | range) and len(option) > 0
    if is_list and all(isinstance(item, int | float | np.number) for item in option):
        return np.asarray(option)
    return option


def _with_numpy_floats(function: Any, options: dict[str, Any]) -> dict[str, Any]:
    """Options whose floats will be passed to the kernel, and not compiled into it."""
    arguments = inspect.signature(function).parameters
    counts = {name for name, argument in arguments.items() if isinstance(argument.default, int)}
    return {
        name: value
        if name in counts and not isinstance(value, np.generic)
        else jax.tree.map(lambda x: np.float64(x) if isinstance(x, float) else x, value)
        for name, value in options.items()
    }


def _narrow(dtype: np.dtype) -> np.dtype:
    return np.dtype(f"{dtype.kind}4") if dtype.itemsize == 8 and dtype.kind in "fiu" else dtype
