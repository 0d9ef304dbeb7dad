"""The life cycle of one locus, as arithmetic on scalars.

There are as many drones as gynes, so four numbers are enough: the three kinds of gyne, and
whichever kind of drone is rarer. The rarer, because a difference would lose a rare allele.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from qcjax.core.algebra import dot, total
from qcjax.core.checks import Number
from qcjax.core.effort import FEW_MATES
from qcjax.dynamics.start import Start, listed_colonies
from qcjax.kernels import algebra
from qcjax.models.base import Model
from qcjax.models.brood import Brood, colony
from qcjax.models.genetics import ONE_LOCUS
from qcjax.models.mating import binomial, mating_groups
from qcjax.models.table import tabulate

# Beyond `FEW_MATES` and up to this many, the powers of the drones' shares are still unrolled into
# the step's kernels. That runs faster but compiles more slowly.
UNROLLED_POWERS = 24


class State(NamedTuple):
    """Means over colonies.

    Attributes:
        brood: The fields of a `Brood` or, within a step, its three gynes and one of its drones.
        allele_frequency: As in `Trajectory`.
        mean_p: As in `Trajectory`.
        colonies: X itself, as a [3, mates + 1] array for each mating group, if it is followed.
    """

    brood: tuple[Number, ...]
    allele_frequency: Number
    mean_p: Number
    colonies: list[jax.Array]


class BroodSystem(eqx.Module):
    """The field of a `State`, and its linearisation.

    Attributes:
        columns: The brood table, then p. Each column is by queen and mutant mates: an array or,
            if it is small, a dict of the entries that can differ from 0.
        clock_exponent: n + 1 on the paper's clock, where φ = r̄^(n+1); None in generations.
        group_shares: The share of queens in each mating group whose colonies are followed.
        group_mates: The number of mates in each of those groups.
        follows_mutant: After `narrowed`, whether the drones in the state are the mutant ones.
    """

    columns: list[Any]
    clock_exponent: Number | None
    group_shares: tuple[Number, ...]
    group_mates: tuple[int, ...] = eqx.field(static=True)
    follows_mutant: Number | None = None

    def narrowed(self, state: State) -> tuple["BroodSystem", State]:
        """The system and the state with only the rarer drones, as `field` takes them."""
        brood = Brood(*state.brood)
        mutant = brood.a <= brood.A
        *gynes, resident_drones, mutant_drones, p = self.columns
        drones = jax.tree.map(lambda a, A: jnp.where(mutant, a, A), mutant_drones, resident_drones)
        system = BroodSystem(
            [*gynes, drones, p], self.clock_exponent, self.group_shares, self.group_mates, mutant
        )
        return system, state._replace(brood=(*brood[:3], jnp.where(mutant, brood.a, brood.A)))

    def widened(self, state: State) -> State:
        """The inverse of `narrowed`."""
        *gynes, drones = state.brood
        return state._replace(brood=(*gynes, *self._both(drones, total(gynes) - drones)))

    def speed(self, state: State) -> Number:
        if self.clock_exponent is None:
            return 1.0
        return total(state.brood[:3]) ** self.clock_exponent

    def births(self, gynes: list[Number], resident: Number, mutant: Number) -> State:
        """The means over colonies founded by these shares of gynes and of the two drones."""
        return self._mix(gynes, self._by_queen(resident, mutant))

    def field(self, state: State) -> State:
        _, (*gynes, drones) = _shares(state)
        births = self.births(gynes, *self._both(drones, 1 - drones))
        return self._on_clock(jax.tree.map(_minus, births, state), self.speed(state))

    def linearise(
        self, state: State, shift: float, h: Number
    ) -> tuple[State, Callable[[State], State]]:
        """The field, and a function that solves (shift − h J) x = b for its Jacobian J."""
        per_gyne, (*gynes, drones) = _shares(state)
        by_queen, by_queen_slope = jax.jvp(
            lambda drones: self._by_queen(*self._both(drones, 1 - drones)),
            (drones,),
            (jnp.ones_like(drones),),
        )
        births, slope = self._mix(gynes, by_queen), self._mix(gynes, by_queen_slope)
        change = jax.tree.map(_minus, births, state)
        speed = self.speed(state)

        # J is −1 on its diagonal, plus a column for each part of the brood. A gyne brings the
        # births of her own kind, and dilutes all shares; on the paper's clock she raises φ too.
        diluted = jax.tree.map(lambda mean, slope: mean + drones * slope, births, slope)
        if self.clock_exponent is not None:
            diluted = jax.tree.map(lambda a, b: a - self.clock_exponent * b, diluted, change)
        columns = [*(jax.tree.map(_minus, own, diluted) for own in by_queen), slope]
        scale, diagonal = h * speed * per_gyne, shift + h * speed
        return self._on_clock(change, speed), _solver(columns, scale, diagonal)

    def _both(self, followed: Number, other: Number) -> tuple[Number, Number]:
        """(resident, mutant) drones."""
        mutant: Any = self.follows_mutant
        return jnp.where(mutant, other, followed), jnp.where(mutant, followed, other)

    def _on_clock(self, change: State, speed: Number) -> State:
        if self.clock_exponent is None:
            return change
        return jax.tree.map(lambda value: value * speed, change)

    def _by_queen(self, resident: Number, mutant: Number) -> list[State]:
        """The means over new colonies, for each genotype of queen."""
        *brood, p = _average_over_mates(self.columns, resident, mutant)
        groups = zip(self.group_shares, self.group_mates, strict=True)
        chances = [share * binomial(mates, resident, mutant) for share, mates in groups]
        from_mates = mutant * (1 / 3)
        return [
            State(
                tuple(column[g] for column in brood),
                allele_frequency=from_mates + g / 3,
                mean_p=p[g],
                colonies=[jnp.outer(jnp.eye(3)[g], chance) for chance in chances],
            )
            for g in range(3)
        ]

    @staticmethod
    def _mix(gynes: list[Number], by_queen: list[State]) -> State:
        def mix(*values: Number) -> Number:
            terms = zip(gynes, values, strict=True)
            return total(share * v for share, v in terms if not isinstance(v, float) or v != 0)

        return jax.tree.map(mix, *by_queen)


def begin(model: Model, start: Start, clock: str, colonies: bool) -> tuple[BroodSystem, State]:
    table = tabulate(model, lambda row: [*row.brood, row.p])
    groups = mating_groups(model.n) if colonies else []
    system = BroodSystem(
        _entries(table) if table.shape[-1] <= FEW_MATES + 1 else list(table),
        clock_exponent=jnp.asarray(model.n + 1) if clock == "paper" else None,
        group_shares=tuple(jnp.asarray(share) for _, share in groups),
        group_mates=tuple(int(mates) for mates, _ in groups),
    )
    if isinstance(start, dict):
        weights, states = [], []
        for weight, g, m, mates, share in listed_colonies(model, start):
            row = colony(model, g / 2, share)
            X = [jnp.zeros((3, k + 1)).at[g, m].set(float(k == mates)) for k in system.group_mates]
            weights.append(weight)
            states.append(State(tuple(row.brood), (g + share) / 3, row.p, X))
        state = system._mix(weights, states)
    else:
        state = system.births(ONE_LOCUS.daughters(*[(1 - start, start)] * 2), 1 - start, start)
    return system, jax.tree.map(lambda value: jnp.asarray(value, float), state)


def _solver(columns: list[State], scale: Number, diagonal: Number) -> Callable[[State], State]:
    """Solve (diagonal − scale · columns) x = b. Only the brood's own block needs factorising."""
    per_diagonal, negated = 1 / diagonal, -scale
    block = [[negated * column.brood[i] for column in columns] for i in range(len(columns))]
    for i, row in enumerate(block):
        row[i] += diagonal
    factors = algebra.factorise(block)
    effects = jax.tree.map(lambda value: scale * value, [column[1:] for column in columns])

    def solve(right_side: State) -> State:
        brood = algebra.solve(factors, right_side.brood)
        followers = jax.tree.map(
            lambda value, *row: (value + dot(row, brood)) * per_diagonal, right_side[1:], *effects
        )
        return State(tuple(brood), *followers)

    return solve


def _entries(table: jax.Array) -> list[list[dict[int, Number]]]:
    """The table's entries times their binomial coefficients, less those that Mendel rules out."""
    mates = table.shape[-1] - 1
    entries: list[list[dict[int, Number]]] = [[{}, {}, {}] for _ in table]
    for column, g, m in itertools.product(*map(range, table.shape)):
        if column >= 3 or ONE_LOCUS.daughters((2 - g, g), (mates - m, m))[column]:
            entries[column][g][m] = table[column, g, m] * math.comb(mates, m)
    return entries


def _average_over_mates(columns: list[Any], resident: Number, mutant: Number) -> list[list[Number]]:
    mates = len(columns[-1][0]) - 1
    if mates > UNROLLED_POWERS:
        chances = binomial(mates, resident, mutant)
        return [list(column @ chances) for column in columns]
    powers = [resident**mates]
    powers += [mutant**m * resident ** (mates - m) for m in range(1, mates)] + [mutant**mates]
    if mates > FEW_MATES:
        chances = jnp.stack([power * float(math.comb(mates, m)) for m, power in enumerate(powers)])
        return [list(column @ chances) for column in columns]
    return [
        [total(powers[m] * entry for m, entry in row.items()) if row else 0.0 for row in column]
        for column in columns
    ]


def _shares(state: State) -> tuple[Number, list[Number]]:
    """1 / the number of gynes, and the brood as shares."""
    per_gyne = 1 / total(state.brood[:3])
    return per_gyne, [count * per_gyne for count in state.brood]


def _minus(a: Number, b: Number) -> Number:
    return a - b
