"""This is the life cycle of one locus, as arithmetic on scalars.

If every colony rears as many drones as gynes, four numbers are enough: the three kinds of gyne, and
one kind of drone. It is the rarer kind, because a difference would lose a rare allele.
"""

import dataclasses
import operator
from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qcjax.compiling.settings import Settings
from qcjax.core.algebra import combination, inverse, total, tree_where
from qcjax.core.types import Flags, Floats, Tree
from qcjax.dynamics.arguments import Simulation
from qcjax.dynamics.life_cycle import generation_rate, listed_means
from qcjax.kernels.layout import points_last
from qcjax.kernels.polynomials import Dense, Local, Unrolled
from qcjax.models.brood import Brood
from qcjax.models.genetics import ONE_LOCUS
from qcjax.models.mating import binomial, mating_groups

Same = TypeVar("Same")

# By the queen's genotype and then the father's: the chance of each kind of daughter.
MENDEL = [[ONE_LOCUS.daughters((1 - u, u), (1 - s, s)) for s in (0.0, 1.0)] for u in (0, 0.5, 1)]


class State(NamedTuple):
    """A state holds means over colonies.

    Attributes:
        brood: The fields of a `Brood`. Once narrowed, its gynes by their copies of the rarer
            allele, the drones that have it and, if they are no mere difference, the other drones.
        followers: Those wanted of "frequency", "p" and "colonies", which the brood drives. The
            last is X itself, as a [3, mates + 1] array for each mating group.
    """

    brood: tuple[Floats, ...]
    followers: dict[str, Tree]

    @property
    def is_rare(self) -> Flags:
        """Return whether the mutant is the rarer allele among the drones."""
        return Brood(*self.brood).a <= Brood(*self.brood).A

    @property
    def totals(self) -> tuple[Floats, Floats]:
        """Return all the gynes, and all the drones."""
        gynes, drones = total(self.brood[:3]), self.brood[3:]
        return gynes, total(drones) if len(drones) > 1 else gynes

    @property
    def drones(self) -> tuple[Floats, Floats]:
        """Return the rarer drones and the others, once the state is narrowed."""
        rare, *common = self.brood[3:]
        return rare, common[0] if common else self.totals[0] - rare

    @property
    def odds(self) -> Floats:
        """Return the odds of the rarer drones, once the state is narrowed."""
        return operator.truediv(*self.drones)


class StepMatrix(NamedTuple):
    """This is 1/γ − h J for the Jacobian J: a diagonal, less a column per kind of brood."""

    diagonal: Floats
    columns: list[State]

    def solver(self) -> Callable[[State], State]:
        """Return the solver of this matrix. Only the brood's own block needs inverting."""
        block = [[-value for value in column.brood] for column in self.columns]
        for i, column in enumerate(block):
            column[i] += self.diagonal
        inverted, per_diagonal = inverse(block), 1 / self.diagonal
        effects = [column.followers for column in self.columns]

        def solve(right_side: State) -> State:
            brood = combination(right_side.brood, inverted)
            driven = combination([1.0, *brood], [right_side.followers, *effects])
            return State(tuple(brood), combination([per_diagonal], [driven]))

        return solve


class BroodSystem(eqx.Module):
    """A system gives the field of a `State`, and its linearisation.

    Attributes:
        table: What the colonies rear.
        clock_mates: n on the paper's clock, and None in generations.
        group_shares: The share of queens in each mating group whose colonies are followed.
        group_mates: The number of mates in each of those groups.
        equations: The length of a narrowed brood, which is 4 or 5.
        mutant_is_rare: Once narrowed, 1 if the rare allele is the mutant, and else 0.
    """

    table: Dense | Unrolled | Local
    clock_mates: Floats | None
    group_shares: tuple[Floats, ...]
    group_mates: tuple[int, ...] = eqx.field(static=True)
    equations: int = eqx.field(static=True)
    mutant_is_rare: Floats | None = None

    def for_kernels(self, most_mates: int, with_p: bool = True) -> Self:
        """Return the system with its table as scalars, unless it has more mates than this."""
        assert isinstance(self.table, Dense)
        table = self.table if with_p else self.table.without_p()
        unrolls = table.mates <= most_mates
        return dataclasses.replace(self, table=Unrolled.of(table) if unrolls else table)

    def facing(self, state: State) -> Self:
        """Return the system as it is seen from the side of the state's rarer allele."""
        assert not isinstance(self.table, Local)
        system = dataclasses.replace(self, mutant_is_rare=jnp.where(state.is_rare, 1.0, 0.0))
        table = system.either(self.table, self.table.swapped())
        table = Dense(points_last(table.coefficients)) if isinstance(table, Dense) else table
        return dataclasses.replace(system, table=table)

    def suits(self, state: State) -> Flags:
        """Return whether the system faces the state's rarer allele, or has yet to face either."""
        return self.mutant_is_rare is None or (self.mutant_is_rare > 0) == state.is_rare

    def narrowed(self, state: State) -> tuple[Self, State]:
        """Return the system and the state from the rarer allele's side, as `change` takes them."""
        system = self.facing(state) if self.mutant_is_rare is None else self
        (AA, Aa, aa, A, a), kept = state.brood, self.equations
        brood = system.either((AA, Aa, aa, a, A)[:kept], (aa, Aa, AA, A, a)[:kept])
        return system, state._replace(brood=brood)

    def widened(self, state: State) -> State:
        """Undo `narrowed`."""
        gynes, (rare, common) = state.brood[:3], state.drones
        five = self.either((*gynes, common, rare), (*gynes[::-1], rare, common))
        return state._replace(brood=five)

    def speed(self, state: State) -> Floats:
        return 1.0 if self.clock_mates is None else generation_rate(*state.totals, self.clock_mates)

    def change(self, state: State, h: Floats, plus: State | None = None) -> State:
        """Return h · field + plus, with its terms in the order in which their factors are known."""
        gynes, (rare, common) = state.brood[:3], state.drones
        per_gyne, per_drone = _reciprocals(state)
        generations = combination([h], [self.speed(state)])
        weight = generations * per_gyne * (common * per_drone) ** self.table.mates
        weights = [-generations, *(count * weight for count in gynes)]
        terms = [state, *self._by_queen(state.odds, state)]
        if "frequency" in state.followers:
            # Its sum over queens comes to less arithmetic than its terms do.
            for term in terms[1:]:
                term.followers["frequency"] = 0.0
            direct = jax.tree.map(lambda _: 0.0, state)
            direct.followers["frequency"] = self._frequency(
                (gynes[1] + 2 * gynes[2]) * per_gyne + rare * per_drone
            )
            weights, terms = [*weights, generations], [*terms, direct]
        if plus is None:
            return combination(weights, terms)
        return combination([1.0, *weights], [plus, *terms])

    def linearise(self, state: State, shift: float, h: Floats) -> tuple[State, StepMatrix]:
        """Return h · field, and shift − h J."""
        per_gyne, per_drone = _reciprocals(state)
        gynes, rare = [count * per_gyne for count in state.brood[:3]], state.brood[3] * per_drone
        generations = combination([h], [self.speed(state)])
        odds, weight = rare / (1 - rare), (1 - rare) ** self.table.mates
        by_queen, derivatives = jax.jvp(
            lambda odds: self._by_queen(odds, state), (odds,), (jnp.ones_like(odds),)
        )
        births, by_odds = (combination(gynes, values) for values in (by_queen, derivatives))
        change = combination([generations * weight, -generations], [births, state])

        # A rare drone changes the odds, and the weight. A gyne brings the births of her own kind.
        # Each sex dilutes its own shares, and on the paper's clock raises φ too.
        of_gyne, of_drone = (generations * weight * each for each in (per_gyne, per_drone))
        per_common = 1 + odds
        by_rare = combination(
            [of_drone * per_common**2, -self.table.mates * of_drone * per_common], [by_odds, births]
        )
        by_sex = [combination([-of_gyne], [births]), combination([-rare], [by_rare])]
        if self.clock_mates is not None:
            rises = zip((per_gyne, self.clock_mates * per_drone), by_sex, strict=True)
            by_sex = [combination([1.0, rise], [own, change]) for rise, own in rises]
        if self.equations == 4:  # A drone is reared with each gyne.
            by_any_gyne, by_drones = combination([1.0, 1.0], by_sex), [by_rare]
        else:
            by_any_gyne, by_any_drone = by_sex
            by_drones = [combination([1.0, 1.0], [by_rare, by_any_drone]), by_any_drone]
        by_gynes = [combination([1.0, of_gyne], [by_any_gyne, own]) for own in by_queen]
        return change, StepMatrix(shift + generations, [*by_gynes, *by_drones])

    def _by_queen(self, odds: Floats, like: State) -> list[State]:
        """Return the means over the new colonies of each genotype of queen, over (1 − y)^n."""
        per_weight = (1 + odds) ** self.table.mates
        states = []
        for queen, (by_common, by_rare, drones, *more) in enumerate(self.table.at(odds)):
            frequency = self._frequency(queen + odds / (1 + odds)) * per_weight
            followers = {"frequency": frequency, "p": more and more[0]}
            if "colonies" in like.followers:
                followers["colonies"] = combination([per_weight], [self._colonies(queen, odds)])
            brood = (*combination([by_common, by_rare], MENDEL[queen]), drones, *more[1:])
            states.append(State(brood, {name: followers[name] for name in like.followers}))
        return states

    def _frequency(self, rare_copies: Floats) -> Floats:
        """Return the mutant's frequency, given the rare allele's copies in a queen and one mate."""
        sign, offset = self.either((1 / 3, 0.0), (-1 / 3, 1.0))
        return offset + sign * rare_copies

    def _colonies(self, queen: int, odds: Floats) -> list[Float[Array, "queen mutant_mates"]]:
        shares = 1 / (1 + odds), odds / (1 + odds)
        own, drones = self.either((np.eye(3)[queen], shares), (np.eye(3)[2 - queen], shares[::-1]))
        groups = zip(self.group_shares, self.group_mates, strict=True)
        return [jnp.outer(own, binomial(mates, *drones)) * share for share, mates in groups]

    def either(self, if_mutant: Same, if_resident: Same) -> Same:
        """Return the first if the mutant is the rarer allele, and else the second."""
        assert self.mutant_is_rare is not None
        return tree_where(self.mutant_is_rare > 0, if_mutant, if_resident)


def _reciprocals(state: State) -> tuple[Floats, Floats]:
    """Return 1 over all the gynes, and 1 over all the drones."""
    gynes, drones = state.totals
    per_gyne = 1 / gynes
    return per_gyne, per_gyne if drones is gynes else 1 / drones


def begin(settings: Settings, simulation: Simulation) -> tuple[BroodSystem, State]:
    model, start, colonies = simulation.model, simulation.start, simulation.colonies
    table, groups = Dense.of(model, settings), mating_groups(model.n) if colonies else []
    system = BroodSystem(
        table,
        clock_mates=jnp.asarray(model.n) if simulation.clock == "paper" else None,
        group_shares=tuple(jnp.asarray(share) for _, share in groups),
        group_mates=tuple(int(mates) for mates, _ in groups),
        equations=4 + table.has_common_drones,
    )
    if isinstance(start, dict):
        state = _listed(system, listed_means(model, start, colonies))
    else:
        assert not isinstance(start, tuple)
        state = _mated(system, start)
    if not settings.keeps_mean_p:
        del state.followers["p"]
        system = dataclasses.replace(system, table=table.without_p())
    return system, jax.tree.map(lambda value: jnp.asarray(value, float), state)


def _mated(system: BroodSystem, frequency: Floats) -> State:
    """Return the means over the colonies that random mating founds."""
    gametes = 1 - frequency, frequency
    system, parents = system.narrowed(State((*ONE_LOCUS.daughters(gametes, gametes), *gametes), {}))
    *gynes, rare = parents.brood[:4]
    wanted = dict.fromkeys(["frequency", "p", *["colonies"] * bool(system.group_mates)])
    by_queen = system._by_queen(rare / (1 - rare), parents._replace(followers=wanted))
    weight = (1 - rare) ** system.table.mates
    return system.widened(combination([share * weight for share in gynes], by_queen))


def _listed(system: BroodSystem, means: Float[Array, " mean"]) -> State:
    """Return the state that has the plain engine's means."""
    *brood, _, frequency, p = means[:8]
    ends = np.cumsum([3 * (mates + 1) for mates in system.group_mates], dtype=int)
    X = [group.reshape(3, -1) for group in jnp.split(means[8:], ends)[:-1]]
    return State(tuple(brood), {"frequency": frequency, "p": p} | ({"colonies": X} if X else {}))
