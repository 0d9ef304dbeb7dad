"""A model says here how its colonies respond to z, and what its efficiency is.

Both follow from the model's `phenotype`, and from the roles that it declares with `parameter`.
Fits, verdicts and commands ask here, and never go by a parameter's name.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp

from qcjax.core.errors import unknown_name
from qcjax.core.parameters import implied_values, name_at, parameter_fields, with_fields
from qcjax.core.types import Floats, Scalar
from qcjax.curves import Curve, Linear, Power, has_built_in_shape
from qcjax.models.base import Model, allocates, curves_of, phenotype_of
from qcjax.models.phenotype import MUTANT, RESIDENT, Genotypes, Phenotype

# The names for a colony's response, and the role of each.
RESPONSES = {"p_z": "share", "r_z": "efficiency", "f_z": "allocation"}

SomeResult = TypeVar("SomeResult")


class Efficiency(NamedTuple):
    """This is a model's efficiency without its trait and with it.

    Attributes:
        values: The two efficiencies.
        names: The parameters that hold them or, if `curve` is given, their symbols.
        ratio: The symbol for the second over the first.
        curve: The curve whose ends they are, if no parameter moves its end and keeps its shape.
    """

    values: tuple[Scalar, Scalar]
    names: tuple[str, str]
    ratio: str
    curve: str | None = None


def responds_to_workers(model: Model) -> bool:
    """Return whether one number z can describe the model's colonies."""
    return model._genetics.loci == 1 and not model._acts_in_queen


def response(model: Model, z: Floats) -> Phenotype:
    """Return the phenotype of a resident queen's colony, in which a share z of workers is mutant.

    Where resident workers never lay, as before resistance, z is instead the share that is sterile.
    """
    # z is the colony's own, whatever levels the two alleles have.
    model = with_fields(model, **implied_values(model))
    reverse = model.phenotype(RESIDENT, RESIDENT).laying[0] == 0
    workers = Genotypes(jnp.where(reverse, z, 1 - z), 0 * z, jnp.where(reverse, 1 - z, z))
    phenotype, shape = model.phenotype(RESIDENT, workers), jnp.shape(z)
    return phenotype._replace(**{k: jnp.broadcast_to(getattr(phenotype, k), shape) for k in "prf"})


def pure_phenotypes(model: Model) -> tuple[Phenotype, Phenotype]:
    """Return the phenotype of a wholly resident colony, and of a wholly mutant one."""
    return phenotype_of(model, RESIDENT, RESIDENT), phenotype_of(model, MUTANT, MUTANT)


def curves_with_role(model: Model, role: str) -> dict[str, Curve]:
    """Return the model's curves that have this role, by name."""
    return {name: curve for name, curve in curves_of(model).items() if role_of(model, name) == role}


def role_of(model: Model, curve: str) -> str:
    """Return a curve's declared role. If it has none, that of p_z, r_z or f_z is by its name."""
    declared = parameter_fields(model).get(curve)
    if declared is None or declared.role == "number":
        return RESPONSES.get(curve, "number")
    return declared.role


def function_of_z(model: Model, name: str) -> Callable[[Floats], Floats]:
    """Return a curve of the model's own, or the p_z, r_z or f_z that its phenotype implies."""
    curves, implied = curves_of(model), RESPONSES if responds_to_workers(model) else {}
    if name not in (known := implied | curves):
        raise unknown_name("curve", name, known or ["(this model has none)"])
    return curves.get(name) or (lambda z: getattr(response(model, z), name.removesuffix("_z")))


def bearing_on(model: Model, role: str, parameters: Iterable[str]) -> list[str]:
    """Return those of the parameters that may change the response that has this role."""
    unrelated = {"n", *model._dominances, *implied_values(model)}
    unrelated |= {
        k for k in curves_of(model) if role_of(model, k) in {*RESPONSES.values()} - {role}
    }
    return [name for name in parameters if field_of(name) not in unrelated]


def shaping(model: Model, curve: str, parameters: Iterable[str]) -> list[str]:
    """Return those of the parameters that may change `function_of_z(model, curve)`."""
    if curve in curves_of(model):
        return [name for name in parameters if field_of(name) == curve]
    return bearing_on(model, RESPONSES[curve], parameters)


def field_of(parameter: str) -> str:
    """Return the model's field that holds a parameter: "r_z" for "r_z.end"."""
    return parameter.partition(".")[0]


def as_reported(model: Model, result: SomeResult) -> SomeResult:
    """Return a verb's result, without its `gyne_share` if the model can only give ½."""
    return result if allocates(model) else with_fields(result, gyne_share=None)


def efficiency_of(model: Model) -> Efficiency | None:
    """Return the model's efficiency, or None if it declares none."""
    for name, curve in curves_with_role(model, "efficiency").items():
        symbols = ("r_0", "r_1") if name in RESPONSES else (f"{name}(0)", f"{name}(1)")
        values, ratio = (curve(0.0), curve(1.0)), "{1}/{0}".format(*symbols)
        if isinstance(curve, Linear | Power) and has_built_in_shape(curve):
            return Efficiency(values, (f"{name}.start", f"{name}.end"), ratio)
        return Efficiency(values, symbols, ratio, curve=name)
    first, last = (name_at(model, "efficiency", end) for end in (0, 1))
    if first is None or last is None:
        return None
    values = model.parameters[first], model.parameters[last]
    return Efficiency(values, (first, last), f"{last}/{first}")
