"""A model is a mating number, a dominance, and a phenotype for each kind of colony.

Its public names are those that a user needs. Other layers ask the functions at the end of this
file.
"""

import abc
import dataclasses
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import ClassVar, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from qcjax.core import checks
from qcjax.core.algebra import total
from qcjax.core.checks import MAX_MATES, Rule
from qcjax.core.errors import InputError, unknown_name
from qcjax.core.parameters import (
    Parametrised,
    declarations,
    implied_values,
    named_leaves,
    parameter,
    parameter_fields,
    unset_allocations,
    with_fields,
)
from qcjax.core.register import holds_users_code
from qcjax.core.types import Floats, Scalar, Tree
from qcjax.curves import Curve, as_curve, has_built_in_shape, sampled, shape_rules, with_list
from qcjax.models.genetics import ONE_LOCUS, Genetics
from qcjax.models.phenotype import EVEN, RESIDENT, Genotypes, Phenotype, as_phenotype

DOMINANCE_WORDS = {"recessive": 0.0, "dominant": 1.0}

SomeModel = TypeVar("SomeModel", bound="Model")


class Model(Parametrised):
    """All models derive from this class. To add an allele, subclass it and write `phenotype`.

    A model is an immutable pytree whose leaves are its parameters. Known values are checked at
    once. Traced values cannot be, so an invalid one gives results with `Status.INVALID_INPUT`.

    Attributes:
        n: The number of males that each queen mates with, from 1 to 200. A fractional n is a
            population of queens mated ⌊n⌋ and ⌈n⌉ times, whose harmonic mean is n.
        dominance: How much of the mutant phenotype a heterozygote shows: a number from 0 to 1,
            or "recessive" (0) or "dominant" (1).
        max_n: Matters only when n is traced, as under `jax.vmap` over n. Arrays are then sized
            for this many mates, so a lower bound runs faster. `replace` keeps the bound, unless
            the n that it replaces is itself traced.
    """

    n: Scalar = parameter("count", kw_only=True)
    dominance: Scalar = parameter("share", kw_only=True)
    max_n: int = eqx.field(default=MAX_MATES, static=True, kw_only=True)

    # The field that holds each locus's dominance.
    _dominances: ClassVar[tuple[str, ...]] = ("dominance",)
    # True where z counts sterile workers, so that only the queen lays at z = 1.
    _z_is_sterile: ClassVar[bool] = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "max_n", checks.as_count("max_n", self.max_n))
        unset = unset_allocations(self)
        for name in (name for name in parameter_fields(self) if name not in unset):
            object.__setattr__(self, name, self._convert(name, getattr(self, name)))

    def __check_init__(self) -> None:
        checks.enforce(self._rules())

    @abc.abstractmethod
    def phenotype(self, queen: Genotypes, workers: Genotypes) -> Phenotype:
        """Return how a colony behaves, given the genotype shares of its queen and of her workers.

        Each has the fields AA, Aa and aa, which may be arrays; for the queen, one of them is 1.
        Let dominance act through `expression`.
        """

    def expression(self, females: Genotypes) -> Floats:
        """Return the share of these females that show the mutant phenotype."""
        return self.dominance * females.Aa + females.aa

    @property
    def parameters(self) -> dict[str, Scalar]:
        """Return every parameter's value by its dotted name, such as "r_z.end"."""
        return named_leaves(self)

    def replace(self, values: Mapping[str, object]) -> Self:
        """Return a copy with other parameters: `model.replace({"n": 3, "r_z.end": 1.4})`.

        A name may also be that of a whole curve, or of a whole list such as "r_z.coefficients",
        or that of a share of gynes that the model has not been given yet.

        Raises:
            InputError: If a name is unknown, or a value is out of range.

        Examples:
            >>> model = qc.QueenControl(n=1, p=0.5, r=1, p_mut=1, r_mut=0.866, dominance="dominant")
            >>> model.replace({"n": 3, "p": 0.25})
            QueenControl(n=3, dominance=1, p=0.25, r=1, p_mut=1, r_mut=0.866)
        """
        if not isinstance(values, Mapping):
            raise InputError(f'replace takes a dict such as {{"n": 3}}, but got {values!r}')
        model, single = self, {}
        for name in sorted(values, key=lambda name: "." in str(name)):
            (field, _, inner), model = str(name).partition("."), with_named(model, [name])
            old = vars(model).get(field)
            if isinstance(old, Curve) and not inner:
                model = with_fields(model, **{field: as_curve(name, values[name])})
            elif isinstance(old, Curve) and isinstance(vars(old).get(inner), tuple):
                model = with_fields(model, **{field: with_list(old, inner, values[name])})
            else:
                single[name] = self._convert(name, values[name])
        parameters = model.parameters
        for name in single.keys() - parameters.keys():
            raise unknown_name("parameter", name, parameters)
        model = jax.tree.unflatten(jax.tree.structure(model), (parameters | single).values())
        if "n" in values and checks.is_traced(self.n):
            # A sweep or a search bounds the n that it traces, which says nothing of the new one.
            model = with_fields(model, max_n=MAX_MATES)
        if len(single) < len(values) or not all(map(checks.is_traced, values.values())):
            checks.enforce(model._rules())
        return model

    @property
    def _genetics(self) -> Genetics:
        return ONE_LOCUS

    def _phenotype_of(self, queen: Sequence[Floats], workers: Sequence[Floats]) -> Phenotype:
        return _phenotype(self, queen, workers)

    @property
    def _acts_in_queen(self) -> bool:
        return False

    @property
    def _degree(self) -> int | None:
        return None

    def _sons_per_layer(self, layers: Floats) -> Floats | None:
        """Return the limit of (1 − p) / layers as few workers lay, if derivatives need it."""
        return None

    def _convert(self, name: str, value: Tree) -> Scalar | Curve:
        kind = next((f.type for f in dataclasses.fields(self) if f.name == name), Scalar)
        is_curve = kind in (Curve, "Curve", Curve | None)
        if is_curve or (kind is not Scalar and isinstance(value, Curve)):
            return as_curve(name, value)
        number = checks.as_number(name, dominance_number(value) if is_dominance(name) else value)
        # Equinox compiles a Python float in as a constant, and whole values of these simplify much.
        simplifies = name in ("n", *self._dominances, *implied_values(self))
        if simplifies and isinstance(number, float) and number.is_integer():
            return float(number)
        return number

    def _rules(self) -> Iterator[Rule]:
        if checks.is_traced(self.n):
            yield checks.mates(self.n, min(self.max_n, MAX_MATES))
        values = self.parameters
        yield from (own.rule(name, values[name]) for name, own in declarations(self).items())
        for name, curve in curves_of(self).items():
            yield from shape_rules(curve, name)
            own = parameter_fields(self)[name]
            if own.role != "number" and not has_built_in_shape(curve):
                yield own.rule(f"{name} at some z", sampled(curve, name))
        shares = [values[k] for k, own in declarations(self).items() if own.role == "allocation"]
        if shares and not holds_users_code(self):
            even = [EVEN for own in unset_allocations(self).values() if not own.follows]
            yield from _both_sexes(shares + even)


def _both_sexes(shares: Sequence[Floats]) -> Iterator[Rule]:
    """Require that some colony rears each sex, given shares of gynes that span all colonies'."""
    mean = total(shares) / len(shares)
    yield Rule("f in every colony", mean, mean > 0, "above 0 in some, or no gyne would be reared")
    yield Rule("f in every colony", mean, mean < 1, "below 1 in some, or no drone would be reared")


def _phenotype(model: Model, queen: Sequence[Floats], workers: Sequence[Floats]) -> Phenotype:
    return as_phenotype(model.phenotype(Genotypes(*queen), Genotypes(*workers)))


def _sampled_allocations(model: Model) -> Floats:
    """Return f for each genotype of queen, with each of many kinds of workers."""
    own, eggs, sperm = np.meshgrid([0, 1, 2], [0, 0.5, 1], np.linspace(0, 1, 11))
    queen = [jnp.asarray(own == copies, float) for copies in range(3)]
    workers = [*map(jnp.asarray, ONE_LOCUS.daughters((1 - eggs, eggs), (1 - sperm, sperm)))]
    return _phenotype(model, queen, workers).f


def allocates(model: Model) -> bool:
    """Return whether the model gives an f, and so may rear more of one sex than of the other."""
    if not holds_users_code(model):
        return any(own.role == "allocation" for own in declarations(model).values())
    return jax.eval_shape(lambda own: _phenotype(model, own, own), RESIDENT).given_f is not None


def with_named(model: SomeModel, names: Iterable[object]) -> SomeModel:
    """Return an equal model, in which any share of gynes among these names is a parameter."""
    fields, given = {str(name).partition(".")[0] for name in names}, {}
    for name, own in unset_allocations(model).items():
        if name in fields:
            followed = getattr(model, own.follows) if own.follows else None
            given[name] = model._convert(name, EVEN if followed is None else followed)
    return with_fields(model, **given) if given else model


def dominance_number(dominance: Scalar | str) -> Scalar:
    """Return the number for "recessive" or "dominant", and anything else as it is."""
    if not isinstance(dominance, str):
        return dominance
    if dominance.lower() not in DOMINANCE_WORDS:
        raise unknown_name("dominance", dominance, [*DOMINANCE_WORDS, "a number from 0 to 1"])
    return DOMINANCE_WORDS[dominance.lower()]


def is_dominance(name: str) -> bool:
    return name in ("dominance", "control_dominance", "worker_dominance")


def require_model(model: object) -> None:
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
        if holds_users_code(model) and allocates(model):
            checks.enforce(_both_sexes([jnp.mean(_sampled_allocations(model))]))


def require_one_locus(model: Model, what: str) -> None:
    require_model(model)
    if model._genetics.loci > 1:
        raise InputError(
            f"{what} is for one locus, but the model is {type(model).__name__}, which has two. "
            "For two loci there are simulate, growth_rate and long_run."
        )


def rules_of(model: Model) -> Iterator[Rule]:
    """Return all that the model's parameters must satisfy."""
    return model._rules()


def is_valid(model: Model) -> Bool[Array, ""]:
    """Return whether every parameter is in range, as a value that can be traced."""
    return checks.all_hold(model._rules())


def genetics_of(model: Model) -> Genetics:
    return model._genetics


def phenotype_of(model: Model, queen: Sequence[Floats], workers: Sequence[Floats]) -> Phenotype:
    """Return the phenotype, from the shares of the genotypes that `genetics_of` lists."""
    return model._phenotype_of(queen, workers)


def curves_of(model: Model) -> dict[str, Curve]:
    fields = {name: getattr(model, name) for name in parameter_fields(model)}
    return {name: value for name, value in fields.items() if isinstance(value, Curve)}


def dominances_of(model: Model) -> dict[str, Scalar]:
    """Return the dominance at each locus, by the name of its parameter."""
    return {name: getattr(model, name) for name in model._dominances}


def acts_in_queen(model: Model) -> bool:
    """Return whether the phenotype surely ignores the workers, so that n has no effect."""
    return model._acts_in_queen


def brood_degree(model: Model) -> int | None:
    """Return the degree of a colony's brood in its share of mutant mates, if it surely has one."""
    return model._degree


def z_is_sterile(model: Model) -> bool:
    """Return whether z counts sterile workers, so that only the queen lays at z = 1."""
    return model._z_is_sterile
