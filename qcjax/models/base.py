"""What a model is: a mating number, a dominance, and a phenotype for each kind of colony."""

import abc
import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, ParamSpec, Self, TypeVar

import equinox as eqx
import jax
import numpy as np

from qcjax.core import checks
from qcjax.core.checks import Number, Rule
from qcjax.core.errors import InputError, unknown_name
from qcjax.core.fingerprint import fingerprint, holds_users_code
from qcjax.core.parameters import constructor_call, named_leaves, parameter_fields
from qcjax.core.result import Result
from qcjax.core.rules import MAX_MATES as MAX_MATES
from qcjax.core.rules import mates
from qcjax.core.undefined import with_undefined_slopes
from qcjax.curves import Curve

DOMINANCE_WORDS = {"recessive": 0.0, "dominant": 1.0}

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


class Genotypes(NamedTuple):
    """One number for each genotype of female. A is the resident allele and a the mutant."""

    AA: Number
    Aa: Number
    aa: Number


class Phenotype(NamedTuple):
    """How a colony behaves.

    Attributes:
        p: The share of its males that are the queen's sons.
        r: Its efficiency: the rate at which it rears gynes and drones.
        laying: The chance that a worker of genotype AA, Aa and aa lays eggs.
    """

    p: Number
    r: Number
    laying: tuple[Number, Number, Number] = (1.0, 1.0, 1.0)


class Model(eqx.Module):
    """The base of all models. To add a kind of allele, subclass it and write `phenotype`.

    A model is an immutable pytree whose leaves are its parameters. Known values are checked at
    once. Traced values cannot be, so an invalid one gives results with `Status.INVALID_INPUT`.

    Attributes:
        n: The number of males that each queen mates with, from 1 to 200. A fractional n is a
            population of queens mated ⌊n⌋ and ⌈n⌉ times, whose harmonic mean is n.
        dominance: How much of the mutant phenotype a heterozygote shows: a number from 0 to 1,
            or "recessive" (0) or "dominant" (1).
        max_n: Matters only when n is traced, as under `jax.vmap` over n. Arrays are then sized
            for this many mates, so a lower bound runs faster.
    """

    n: Number = eqx.field(kw_only=True)
    dominance: Number = eqx.field(kw_only=True)
    max_n: int = eqx.field(default=MAX_MATES, static=True, kw_only=True)

    # Set on the way into a compilation: a bound on n that is tighter than `max_n` or that a search
    # needs, and the fingerprint of a user's own allele or curves.
    _room: int | None = eqx.field(default=None, static=True, init=False, compare=False)
    _code: str | None = eqx.field(default=None, static=True, init=False, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "max_n", checks.as_count("max_n", self.max_n))
        vars(self).update(_room=None, _code=None)
        numbers = {field.name for field in dataclasses.fields(self) if field.type is Number}
        for name in parameter_fields(self):
            value = getattr(self, name)
            if name in numbers or not isinstance(value, Curve):
                object.__setattr__(self, name, self._convert(name, value))

    def __check_init__(self) -> None:
        checks.enforce(self._rules())

    def __repr__(self) -> str:
        return constructor_call(self)

    @abc.abstractmethod
    def phenotype(self, queen: Genotypes, workers: Genotypes) -> Phenotype:
        """How a colony behaves, given the genotype shares of its queen and of her workers.

        Each has the fields AA, Aa and aa, which may be arrays; for the queen, one of them is 1.
        Let dominance act through `expression`.
        """

    def expression(self, females: Genotypes) -> Number:
        """The share of these females that show the mutant phenotype."""
        return self.dominance * females.Aa + females.aa

    @property
    def parameters(self) -> dict[str, Number]:
        """Every parameter's value by its dotted name, such as "r_z.end"."""
        return named_leaves(self)

    def replace(self, values: Mapping[str, Any]) -> Self:
        """A copy with other parameters or curves: `model.replace({"n": 3, "r_z.end": 1.4})`."""
        if not isinstance(values, Mapping):
            raise InputError(f'replace takes a dict such as {{"n": 3}}, but got {values!r}')
        curves = {name: value for name, value in values.items() if isinstance(value, Curve)}
        if curves and curves.keys() <= set(parameter_fields(self)):
            rest = {name: value for name, value in values.items() if name not in curves}
            return dataclasses.replace(self, **curves).replace(rest)  # type: ignore[arg-type]
        parameters = self.parameters
        for name, value in values.items():
            if name not in parameters:
                raise unknown_name("parameter", name, parameters)
            parameters[name] = self._convert(name, value)
        model = jax.tree.unflatten(jax.tree.structure(self), parameters.values())
        if "n" in values:
            object.__setattr__(model, "_room", None)
        if not all(map(checks.is_traced, values.values())):
            checks.enforce(model._rules())
        return model

    @property
    def _most_mates(self) -> int:
        return self._room or self.max_n

    @property
    def _acts_in_queen(self) -> bool:
        """Whether the phenotype surely ignores the workers, so the brood is linear in the mates."""
        return False

    def _convert(self, name: str, value: Any) -> Number:
        number = checks.as_number(name, dominance_number(value) if name == "dominance" else value)
        # Equinox compiles Python floats in as constants. A whole n, or a dominance of 0 or 1,
        # makes much of the arithmetic vanish, which is worth a compilation of its own.
        if name in ("n", "dominance") and not checks.is_traced(number) and number.is_integer():
            return float(number)
        return number

    def _rules(self) -> Iterator[Rule]:
        most = min(self._most_mates, MAX_MATES) if checks.is_traced(self.n) else MAX_MATES
        yield mates(self.n, most)
        yield checks.fraction("dominance", self.dominance)
        for name in parameter_fields(self):
            value = getattr(self, name)
            if isinstance(value, Curve):
                yield from value._rules(f"{name}.")
            else:
                yield checks.finite(name, value)


def dominance_number(dominance: Any) -> Any:
    if not isinstance(dominance, str):
        return dominance
    if dominance.lower() not in DOMINANCE_WORDS:
        raise unknown_name("dominance", dominance, [*DOMINANCE_WORDS, "a number from 0 to 1"])
    return DOMINANCE_WORDS[dominance.lower()]


def require_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise InputError(
            f"model must be a model, such as qcjax.QueenControl(...), but is {model!r}"
        )
    # JAX and Equinox can rebuild a model around new leaves, without its constructor's checks.
    for name, value in model.parameters.items():
        if not isinstance(value, float):
            checks.as_number(name, value)
    if not checks.is_traced(model):
        checks.enforce(model._rules())


def is_valid(model: Model) -> jax.Array:
    """Whether every parameter is in range, as a value that can be traced."""
    return checks.all_hold(model._rules())


def with_max_n(model: Returned, largest: Number) -> Returned:
    """The model with arrays sized for up to `largest` mates, if that number is known."""
    if checks.is_traced(largest):
        return model
    bounded = copy.copy(model)
    object.__setattr__(bounded, "_room", math.ceil(largest))
    return bounded


def sized(model: Model) -> Model:
    """The model ready to be passed into a compilation, with arrays no larger than its n needs."""
    model = copy.copy(with_max_n(model, model.n))
    if holds_users_code(model):
        shares = Genotypes(*np.ones(3))
        object.__setattr__(
            model, "_code", fingerprint(type(model).phenotype, model, shares, shares)
        )
    return model


def compiled(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Compile a function whose arguments include models, once for each structure of model."""
    jitted: Callable[..., Returned] = eqx.filter_jit(function)

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        with checks.tracing_users_code():
            result = jitted(*(sized(x) if isinstance(x, Model) else x for x in args), **kwargs)
        return with_undefined_slopes(result, args) if isinstance(result, Result) else result

    return call
