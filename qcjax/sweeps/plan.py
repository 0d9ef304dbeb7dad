"""A plan is the arguments of a sweep, checked as far as they can be without tracing anything."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from qcjax.compiling.settings import Settings
from qcjax.core import checks
from qcjax.core.errors import InputError, unknown_name
from qcjax.core.types import Tree
from qcjax.models.base import Model, require_model, rules_of, with_named
from qcjax.sweeps.factors import Columns, Factor, Table, read_design

PRECISIONS = ("float64", "float32")


class Plan(NamedTuple):
    """A plan has the arguments of `sweep`, the design's `factors`, and `Settings.easing`."""

    function: Callable[..., Tree]
    model: Model
    factors: list[Factor]
    options: dict[str, Tree]
    keep: list[str] | None = None
    summarise: list[str] | None = None
    precision: str = "float64"
    chunk_size: int | None = None
    fast_kernels: bool | None = None
    easing: int = Settings.easing

    @property
    def swept(self) -> tuple[str, ...]:
        return tuple(name for factor in self.factors for name in factor.names)

    @property
    def listed(self) -> Columns:
        """Return the values of whatever is swept over a list, and not drawn."""
        tables = (factor for factor in self.factors if isinstance(factor, Table))
        return {name: values for table in tables for name, values in table.values().items()}


def read_plan(
    function: Callable[..., Tree],
    model: Model,
    design: object,
    options: Mapping[str, Tree],
    keep: Iterable[str] | None = None,
    summarise: Iterable[str] | None = None,
    precision: str = "float64",
    chunk_size: int | None = None,
    fast_kernels: bool | None = None,
) -> Plan:
    """Return the plan for these arguments of `sweep`, or raise if one is wrong."""
    require_model(model)
    if checks.is_traced((model, options)):
        raise InputError("a sweep cannot run under jit, vmap or grad: sweep the derivative instead")
    if precision not in PRECISIONS:
        raise unknown_name("precision", precision, PRECISIONS)
    if not isinstance(fast_kernels, bool | None):
        raise InputError(f"fast_kernels must be True, False or None, but is {fast_kernels!r}")
    chunk_size = None if chunk_size is None else checks.as_count("chunk_size", chunk_size)
    names = _names("keep", keep), _names("summarise", summarise)
    factors = read_design(design)
    plan = Plan(
        function, model, factors, dict(options), *names, precision, chunk_size, fast_kernels
    )
    plan = _with_checked_arguments(plan)
    for name, values in plan.listed.items():
        if name in plan.model.parameters:
            _check_parameter(plan.model, name, values)
    dims = [factor.dim for factor in factors]
    for name in plan.summarise or ():
        if name not in dims:
            raise unknown_name("axis in summarise", name, dims)
    return plan


def _names(argument: str, names: Iterable[str] | None) -> list[str] | None:
    if names is None or isinstance(names, str):
        return None if names is None else [names]
    if not np.iterable(names):
        raise InputError(f"{argument} must be a list of names, but is {names!r}")
    return list(names)


def _with_checked_arguments(plan: Plan) -> Plan:
    """Return the plan, in whose model any share of gynes that is swept is a parameter."""
    function, options = plan.function, plan.options
    if not callable(function):
        raise InputError(f"sweep takes a function, such as qcjax.classify, but got {function!r}")
    arguments = list(inspect.signature(function).parameters.values())[1:]
    named = [a for a in arguments if a.kind not in (a.VAR_KEYWORD, a.VAR_POSITIONAL)]
    takes_any = any(argument.kind is argument.VAR_KEYWORD for argument in arguments)
    known = [argument.name for argument in named]
    # A function that can take such a name, as any that was written before f could, keeps it.
    model = with_named(plan.model, () if takes_any else {*plan.swept} - {*known})
    parameters = model.parameters
    for name in plan.swept:
        if name in options:
            raise InputError(f"{name} is both swept and given as a fixed option")
        if name not in (*parameters, *known) and not takes_any:
            raise unknown_name("parameter", name, [*parameters, *known])
    for name in options:
        if name not in known and not takes_any:
            raise unknown_name("option", name, known or ["(this function has no options)"])
    for argument in named:
        if argument.default is argument.empty and argument.name not in (*options, *plan.swept):
            raise InputError(f"the sweep needs the option {argument.name}")
    return plan._replace(model=model)


def _check_parameter(model: Model, name: str, values: Float[np.ndarray, " points"]) -> None:
    """Raise if a value breaks one of the parameter's own rules. Others give a status instead."""
    for value in (values.min(), values.max()):
        leaves = (model.parameters | {name: value}).values()
        rules = rules_of(jax.tree.unflatten(jax.tree.structure(model), leaves))
        checks.enforce(rule for rule in rules if rule.name == name)
