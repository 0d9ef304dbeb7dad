"""The life cycle, for any genetics.

In generations, the colony frequencies obey dX/dτ = births − X. Births depend on X only through the
population's brood, which is a mean over colonies. So the brood obeys a closed equation of the same
form for any n, and every other mean follows it.
"""

from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qcjax.core.algebra import total
from qcjax.core.checks import Number
from qcjax.models.base import Model
from qcjax.models.brood import behaviour, is_possible, rear
from qcjax.models.genetics import Genetics
from qcjax.models.mating import mating_groups, other_carriers, share_of
from qcjax.models.table import over_mates

# Means over colonies: the brood, the haplotypes in queens and their sperm, p, and perhaps X itself.
State = Float[Array, " mean"]


class LifeCycle(eqx.Module):
    """A model's equations. They hold numbers alone, so all models of one size share compiled code.

    Attributes:
        table: What a colony adds to each mean. A colony is told by its queen, by one father of her
            daughters, and by how many of her other mates carry the workers' allele.
        clock_exponent: n + 1 on the paper's clock, where φ = r̄^(n+1), and 0 or None in generations.
        loci: The number of loci.
        pace: How much of the clock's time passes in a unit of the solver's.
        top_speed: A limit on `speed`.
    """

    table: Float[Array, "mean queen father other_carriers"]
    clock_exponent: Float[Array, ""] | None
    loci: int = eqx.field(static=True)
    pace: Number = 1.0
    top_speed: Number = np.inf

    @classmethod
    def of(cls, model: Model, clock: str, colonies: bool) -> Self:
        def table_for(mates: Number, room: int) -> Array:
            sizes = len(model._genetics.genotypes), len(model._genetics.haplotypes), room + 1
            queen, father, others = np.indices(sizes)
            return colony_means(model, queen, father, others + father % 2, mates, colonies)

        exponent = jnp.asarray(model.n + 1 if clock == "paper" else 0.0)
        return cls(over_mates(model, table_for, 1, colonies), exponent, model._genetics.loci)

    def births(self, gynes: Float[Array, " queen"], drones: Float[Array, " father"]) -> State:
        """The means over the colonies that these gynes and drones found, by mating at random.

        births = Σ x[queen] · y[father] · Binomial(k; n − 1, carriers' share) · table[…, k]
        """
        gynes, drones = gynes / gynes.sum(), drones / drones.sum()
        others = other_carriers(self.table.shape[-1] - 1, drones)
        return self.table @ others @ drones @ gynes

    def field(self, state: State) -> State:
        gynes, drones, *_ = self.split(state)
        return self.pace * self.speed(state) * (self.births(gynes, drones) - state)

    def speed(self, state: State) -> Number:
        """Generations in a unit of the clock's time."""
        if self.clock_exponent is None:
            return 1.0
        return jnp.minimum(self.split(state)[0].sum() ** self.clock_exponent, self.top_speed)

    @property
    def copies(self) -> Float[np.ndarray, "brood haplotype"]:
        return Genetics(self.loci).haplotype_copies

    def haplotype_counts(self, state: State) -> Float[Array, " haplotype"]:
        """The copies of each haplotype in the brood."""
        return state[: len(self.copies)] @ self.copies

    def split(self, state: Float[Array, "*time mean"]) -> list[Array]:
        """The gynes, the drones, the haplotypes, p and X."""
        genetics = Genetics(self.loci)
        genotypes, haplotypes = len(genetics.genotypes), len(genetics.haplotypes)
        return jnp.split(state, np.cumsum([genotypes, haplotypes, haplotypes, 1]), axis=-1)

    def linear_solver(self, state: State, shift: float, h: Number) -> Callable[[State], State]:
        """Solves (shift − h J) x = b for the Jacobian J. Only the brood's block needs inverting."""
        size = len(self.copies)
        columns = h * jax.jacfwd(lambda brood: self.field(state.at[:size].set(brood)))(state[:size])
        inverse = _inverse(shift * jnp.eye(size) - columns[:size])
        diagonal = shift + h * self.pace * self.speed(state)

        def solve(right_side: State) -> State:
            brood = inverse @ right_side[:size]
            return jnp.append(brood, (right_side[size:] + columns[size:] @ brood) / diagonal)

        return solve


def colony_means(
    model: Model,
    queen: np.ndarray,
    father: np.ndarray,
    carriers: np.ndarray,
    mates: Number,
    colonies: bool,
) -> Float[Array, " mean *colonies"]:
    """What colonies add to a `State`, by the numbers of their queen's and one father's types."""
    genetics = model._genetics
    mother = [(queen == i) * 1.0 for i in range(len(genetics.genotypes))]
    sperm = [(father == i) * 1.0 for i in range(len(genetics.haplotypes))]
    eggs, phenotype = genetics.gametes(mother), behaviour(model, mother, share_of(carriers, mates))
    inherited = genetics._replace(recombination=0.0).gametes(mother)
    haplotypes = [(2 * hers + his) / 3 for hers, his in zip(inherited, sperm, strict=True)]
    means = jnp.stack(
        jnp.broadcast_arrays(*rear(genetics, eggs, sperm, phenotype), *haplotypes, phenotype.p)
    )
    if colonies:
        types = [
            (queen == g) & (carriers == m) & (mates == size) & np.isin(father, fathers)
            for size, _ in mating_groups(model.n)
            for g, m, fathers in colony_kinds(genetics, int(size))
        ]
        means = jnp.concatenate([means, jnp.array(types, float)])
    return jnp.where(is_possible(phenotype), means, jnp.nan)


def listed_means(model: Model, start: dict[tuple[int, int], Number], colonies: bool) -> State:
    """The means over the types of colony that a start lists."""
    terms = []
    for (queen, carriers), frequency in start.items():
        types = np.array([[queen] * 2, [0, 1], [carriers] * 2])
        for mates, queens in mating_groups(model.n):
            by_father = colony_means(model, *types, mates, colonies)  # type: ignore[call-arg]
            share = share_of(carriers, mates)
            terms.append(frequency * queens * by_father @ jnp.array([1 - share, share]))
    return total(terms) / total(start.values())


def colony_kinds(genetics: Genetics, mates: int) -> list[tuple[int, int, tuple[int, ...]]]:
    """The entries of X: (queen's genotype, mates that carry the workers' allele, fathers).

    With two loci the count leaves the mates' control alleles open. So each type of colony is split
    by the haplotype of a father drawn from among them.
    """
    types = np.ndindex(len(genetics.genotypes), mates + 1)
    if genetics.loci == 1:
        return [(g, m, (0, 1)) for g, m in types]
    fathers = range(len(genetics.haplotypes))
    return [(g, m, (f,)) for g, m in types for f in fathers if 0 <= m - f % 2 < mates]


def _inverse(matrix: Float[Array, "brood brood"]) -> Float[Array, "brood brood"]:
    """By Gauss and Jordan. Pivoting would mix a common allele's rounding into a rare one's row."""
    size = len(matrix)

    def eliminate(table: Array, k: Array) -> tuple[Array, None]:
        row = table[k, None] / table[k, k]
        return jnp.where(jnp.arange(size)[:, None] == k, row, table - table[:, k, None] * row), None

    table, _ = jax.lax.scan(eliminate, jnp.hstack([matrix, jnp.eye(size)]), jnp.arange(size))
    return table[:, size:]
