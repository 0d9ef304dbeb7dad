"""A phenotype is all that an allele has to say: how a colony with given genotypes behaves."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from qcjax.core.errors import InputError
from qcjax.core.types import Floats, Tree

# The paper's share of gynes in every colony.
EVEN = 0.5
# A share may pass its limits by this much, for rounding in 32 bits.
OVERSHOOT = 1e-6


class Genotypes(NamedTuple):
    """This has a number for each genotype of female. A is the resident allele and a the mutant."""

    AA: Floats
    Aa: Floats
    aa: Floats


RESIDENT, MUTANT = Genotypes(AA=1.0, Aa=0.0, aa=0.0), Genotypes(AA=0.0, Aa=0.0, aa=1.0)


class _Unpacked(NamedTuple):
    p: Floats
    r: Floats
    laying: tuple[Floats, ...]


@jax.tree_util.register_pytree_node_class
class Phenotype(_Unpacked):
    """A phenotype says how a colony behaves. As a tuple, it unpacks into p, r and laying.

    Attributes:
        p: The share of its males that are the queen's sons.
        r: Its efficiency: the mean of the rates at which it rears gynes and drones.
        laying: The chance that a worker of genotype AA, Aa and aa lays eggs.
        f: The share of its output that is gynes, which is ½ unless it is given.
    """

    given_f: Floats | None = None

    def __new__(
        cls, p: Floats, r: Floats, laying: tuple[Floats, ...] = (1.0,) * 3, f: Floats | None = None
    ) -> Self:
        self = super().__new__(cls, p, r, laying)
        self.given_f = f
        return self

    @property
    def f(self) -> Floats:
        return EVEN if self.given_f is None else self.given_f

    def _asdict(self) -> dict[str, Tree]:
        return super()._asdict() | ({} if self.given_f is None else {"f": self.given_f})

    def _replace(self, /, **changes: Tree) -> Self:
        return type(self)(**self._asdict() | changes)

    def __repr__(self) -> str:
        return f"Phenotype({', '.join(f'{k}={v!r}' for k, v in self._asdict().items())})"

    def __eq__(self, other: object) -> bool:
        return super().__eq__(other) is True and bool(self.f == getattr(other, "f", EVEN))

    __ne__, __hash__ = object.__ne__, _Unpacked.__hash__

    def tree_flatten(self) -> tuple[tuple[Tree, ...], None]:
        return (*self, self.given_f), None

    @classmethod
    def tree_unflatten(cls, _: None, parts: tuple[Tree, ...]) -> Self:
        return cls(*parts)


def as_phenotype(returned: object) -> Phenotype:
    """Return what a model's `phenotype` gave, once it is seen to have the right form."""
    if not isinstance(returned, tuple | list) or len(returned) != len(Phenotype._fields):
        raise InputError(f"phenotype must return a qcjax.Phenotype, but returned {returned!r}")
    p, r, laying = returned
    chances = tuple(laying) if np.iterable(laying) else ()
    if len(chances) != len(Genotypes._fields):
        raise InputError("a phenotype's laying must be three chances, for AA, Aa and aa workers")
    return Phenotype(p, r, chances, getattr(returned, "given_f", None))


def is_possible(phenotype: Phenotype) -> Bool[Array, "..."]:
    """Return where a phenotype makes sense. A user's own allele has no other check."""
    possible = jnp.asarray((phenotype.r > 0) & (phenotype.r < jnp.inf))
    for share in (phenotype.p, phenotype.f):
        possible &= (share >= -OVERSHOOT) & (share <= 1 + OVERSHOOT)
    for chance in phenotype.laying:
        possible &= (chance >= -OVERSHOOT) & (chance < jnp.inf)
    return possible
