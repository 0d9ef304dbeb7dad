"""A colony's p and r as functions of z, for any allele that acts in workers."""

from collections.abc import Callable, Iterable

import jax.numpy as jnp

from qcjax.core.checks import Number
from qcjax.core.errors import unknown_name
from qcjax.core.parameters import with_fields
from qcjax.curves import Curve
from qcjax.models.base import Genotypes, Model, Phenotype

RESIDENT = Genotypes(AA=1.0, Aa=0.0, aa=0.0)


def responds_to_workers(model: Model) -> bool:
    return model._genetics.loci == 1 and not model._acts_in_queen


def response(model: Model, z: Number) -> Phenotype:
    """The colony of a resident queen, in which a share z of the workers show the mutant's trait.

    Where resident workers never lay, as before resistance, z is instead the share that are sterile.
    """
    # z is the colony's own, whatever levels the two alleles have.
    model = with_fields(model, **model._implied)
    reverse = model.phenotype(RESIDENT, RESIDENT).laying[0] == 0
    workers = Genotypes(jnp.where(reverse, z, 1 - z), 0 * z, jnp.where(reverse, 1 - z, z))
    p, r, laying = model.phenotype(RESIDENT, workers)
    return Phenotype(jnp.broadcast_to(p, jnp.shape(z)), jnp.broadcast_to(r, jnp.shape(z)), laying)


def curves_of(model: Model) -> dict[str, Curve]:
    return {name: value for name, value in vars(model).items() if isinstance(value, Curve)}


def functions_of_z(model: Model) -> dict[str, Callable[[Number], Number]]:
    """The model's curves. An allele with no p_z or r_z of its own has them in its phenotype."""
    implied = {"p_z": lambda z: response(model, z).p, "r_z": lambda z: response(model, z).r}
    return (implied if responds_to_workers(model) else {}) | curves_of(model)


def function_of_z(model: Model, name: str) -> Callable[[Number], Number]:
    functions = functions_of_z(model)
    if name not in functions:
        raise unknown_name("curve", name, functions or ["(this model has none)"])
    return functions[name]


def shaping(curve: str, names: Iterable[str]) -> list[str]:
    """Those of a model's parameters that can change this curve: all but another curve's."""
    genetic = ("n", "dominance", "z_resident", "z_mutant")
    return [k for k in names if k.startswith(f"{curve}.") or ("." not in k and k not in genetic)]
